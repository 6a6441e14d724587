"""Histograms of pairs in (s, μ) or in (r_p, π), for the statistics whose bins have sharp edges.

s is the separation, π = s μ is its part along the line of sight, and r_p is its part across it. A
"bin" is a range of s or r_p, and a "slice" is a range of μ or π. Both μ and π have a sign.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Box, as_box
from pairspec.counting.layout import among, check_sight
from pairspec.counting.sums import table_sum

MOST_CELLS = 2_000_000  # bins times slices


@dataclass(frozen=True, eq=False)
class BinLayout:
    """The bins, slices and geometry of a histogram.

    Attributes:
        edges: The rising edges in s or r_p, in Mpc/h.
        slices: The number of equal slices: in μ from −1 to 1, or in π from −`pi_max` to `pi_max`.
        pi_max: The largest |π| in Mpc/h, or None for a histogram in (s, μ).
        los: The line of sight, as in `Layout`.
        box: The sides of the periodic box, or None for a survey.
    """

    edges: Floats
    slices: int
    pi_max: float | None
    los: str
    box: Box | None

    def __post_init__(self) -> None:
        check_sight(self.los, self.box)
        if (size := (len(self.edges) - 1) * self.slices) > MOST_CELLS:
            raise InputError(
                f"{size:,} bins in two dimensions are over the limit of {MOST_CELLS:,}"
            )
        largest = float(self.edges[-1])
        if not all(1e-9 <= x <= 1e9 for x in (largest, self.pi_max or largest)):
            raise InputError("the largest separation must lie between 1e-9 and 1e9 Mpc/h")
        for axis, side in zip("xyz", self.box or (), strict=False):
            name, reach = "rp" if self.pi_max else "s", largest
            if self.pi_max and axis == self.los:
                name, reach = "pi_max", self.pi_max
            if 2 * reach > side:
                raise InputError(
                    f"{name} = {reach:g} is too large for this box: along {axis}, pairs can be "
                    f"counted to half its side, {side / 2:g}"
                )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BinLayout) and self.settings == other.settings

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "BinLayout":
        """Makes the layout from what its `settings` gave."""
        edges, box = np.array(settings["edges"]), settings["box"] and as_box(settings["box"])
        return cls(edges, settings["slices"], settings["pi_max"], settings["los"], box)

    @property
    def settings(self) -> dict[str, object]:
        """The fields, in types that JSON can hold."""
        return vars(self) | {"edges": self.edges.tolist()}

    @property
    def radius(self) -> float:
        """The largest separation in any bin, in Mpc/h."""
        return math.hypot(self.edges[-1], self.pi_max or 0)

    @property
    def slice_edges(self) -> Floats:
        return (self.pi_max or 1) * (2 * np.arange(self.slices + 1) - self.slices) / self.slices

    @property
    def volumes(self) -> Floats:
        """The volume of separation in each bin and slice, in (Mpc/h)³."""
        radial = np.diff(self.edges**2) if self.pi_max else 2 / 3 * np.diff(self.edges**3)
        return np.asarray(np.pi * np.outer(radial, np.diff(self.slice_edges)))

    def holds(self, other: "BinLayout") -> bool:
        """Says whether each bin and slice of a layout of this kind is a sum of some of ours."""
        shift = 2 * (self.pi_max or 1)  # `among` needs positive values
        pairs = (other.edges, self.edges), (other.slice_edges + shift, self.slice_edges + shift)
        return all(among(theirs, ours).all() for theirs, ours in pairs)


@dataclass(frozen=True, eq=False)
class Histogram:
    """Σ w_i w_j over the ordered pairs in each bin and slice. Histograms add, as moment tables do.

    Attributes:
        layout: The bins, slices and geometry.
        sums: The sums, as [bin, slice]. They include any weights of pairs.
        norm: The same sum over all pairs, at any separation.
        pairs: The number of ordered pairs within the largest edges.
        coincident: The number of ordered pairs at zero separation, which are left out.
    """

    layout: BinLayout
    sums: Floats
    norm: float
    pairs: int
    coincident: int

    @classmethod
    def uniform(cls, layout: BinLayout) -> "Histogram":
        """Returns the RR of a periodic box, which is known exactly."""
        return cls(layout, layout.volumes / math.prod(layout.box or ()), 1.0, 0, 0)

    def __add__(self, other: "Histogram") -> "Histogram":
        if self.layout != other.layout:
            raise InputError("cannot add histograms with different bins or geometry")
        return table_sum(self, other)

    @property
    def normalised(self) -> Floats:
        return self.sums / self.norm

    @property
    def fraction(self) -> float:
        """The fraction of the weight of all pairs that lies in the bins."""
        return float(self.normalised.sum())

    def scaled(self, factor: float) -> "Histogram":
        """Returns a copy with each pair's weight, and the norm, multiplied by `factor`."""
        return replace(self, sums=self.sums * factor, norm=self.norm * factor)

    def reversed(self) -> "Histogram":
        """Returns the histogram with the two points of each pair swapped, for the same sight."""
        return replace(self, sums=self.sums[:, ::-1].copy())

    def recut(self, layout: BinLayout) -> "Histogram":
        """Returns the same pairs in the wider bins and slices of a layout that ours `holds`."""
        sums, old = self.sums, self.layout
        each = (old.edges, layout.edges), (old.slice_edges, layout.slice_edges)
        for axis, (fine, coarse) in enumerate(each):
            places = np.searchsorted((fine[1:] + fine[:-1]) / 2, coarse)
            sums = np.add.reduceat(sums.take(range(places[-1]), axis), places[:-1], axis)
        return replace(self, layout=layout, sums=sums)

    def followed_by(self, outer: "Histogram") -> "Histogram":
        """Returns our bins, and then those of `outer` scaled to our norm."""
        layout = replace(self.layout, edges=np.append(self.layout.edges, outer.layout.edges[1:]))
        sums = np.vstack([self.sums, outer.normalised * self.norm])
        return replace(self, layout=layout, sums=sums, pairs=self.pairs + outer.pairs)
