"""The selection function of a survey's catalogue, in a form that is small enough to be stored."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats
from pairspec.catalog.density import in_bulk, polar, sample_rows
from pairspec.catalog.footprint import patch_keys
from pairspec.threads import row_blocks

_THIN = 2e-5  # the width of a thin shell in ln(distance): 0.03 Mpc/h at z = 0.5
_SHIFT = 7  # a shell holds 2⁷ thin shells
_FOLDED = 1024  # the thin shells are folded into this many bins
_SAMPLE = 2**16  # the points that give the patches
_WIDE_SHELLS = 40  # in a product of densities, the noise of thinner shells would add up
_PATCHES = 1500


@dataclass(frozen=True, eq=False)
class Selection:
    """How the weight of one region is spread in distance and on the sky.

    All catalogues have the same shells, which are even in ln(distance) from 1 Mpc/h on.

    Attributes:
        first: The index of the nearest shell that holds a point.
        weights: Σw in each shell, from that one on.
        squares: Σw² in the same shells.
        folded: Σw in far thinner shells, which are folded into a few bins. The smooth n(z) cancels
            in it, and the noise of the single distances stays.
        patches: For randoms, the patches on the sky, as rows of a unit vector and its share of Σw.
        side: The side of a patch, in radians.
    """

    first: int
    weights: Floats
    squares: Floats
    folded: Floats
    patches: Floats | None = None
    side: float | None = None

    @classmethod
    def of(cls, positions: Floats, weights: Floats, with_sky: bool) -> "Selection":
        """Returns the selection of (N, 3) positions. It has `patches` only `with_sky`."""
        shells = int(math.log(1e31) / _THIN) >> _SHIFT
        sums, squares, folded = np.zeros(shells), np.zeros(shells), np.zeros(_FOLDED)
        for rows in row_blocks(len(weights)):
            x, w = positions[rows], weights[rows]
            thin = (np.log(np.einsum("ij,ij->i", x, x).clip(min=1)) / (2 * _THIN)).astype(np.intp)
            folded += np.bincount(thin & (_FOLDED - 1), w, _FOLDED)
            thin >>= _SHIFT
            for total, values in ((sums, w), (squares, w * w)):
                found = np.bincount(thin, values)
                total[: len(found)] += found
        first, last = np.flatnonzero((sums != 0) | (squares != 0))[[0, -1]]
        sky = _patches(positions, weights) if with_sky else (None, None)
        return cls(int(first), sums[first : last + 1], squares[first : last + 1], folded, *sky)

    @property
    def edges(self) -> Floats:
        """The edges of the shells, in Mpc/h."""
        return np.asarray(
            np.exp(_THIN * 2**_SHIFT * (self.first + np.arange(len(self.weights) + 1)))
        )

    @property
    def span(self) -> Floats:
        """The least and the greatest distance in Mpc/h, without any stray points."""
        edges, sizes = self.edges, np.abs(self.weights)
        held = np.flatnonzero(in_bulk(edges[1:], sizes) & (self.squares > 0))
        return np.asarray(edges[[held[0], held[-1] + 1]])

    def share_within(self, distances: Floats) -> Floats:
        """Returns the share of Σw that lies within each of these distances."""
        below = np.append(0, np.cumsum(self.weights)) / self.weights.sum()
        return np.asarray(np.interp(distances, self.edges, below))

    def has_distances_of(self, data: "Selection") -> bool:
        """Says whether these randoms take their distances from the `data`.

        Independent randoms differ from the data by the shot noise of both. Randoms that have the
        data's distances differ only by their own noise, since they share that of the data.
        """
        (ours, our_noise), (theirs, noise) = (
            (x.folded / x.weights.sum(), x.squares.sum() / x.weights.sum() ** 2)
            for x in (self, data)
        )
        steps = np.diff(ours - theirs, append=ours[0] - theirs[0])
        found = steps @ steps / 2
        # Rounded redshifts fill only some of the bins, and then chance can do more.
        filled = max(int(np.count_nonzero(ours)), 1)
        by_chance = (our_noise + noise) * math.exp(-4.5 * math.sqrt(3 / filled))
        return bool(found < min(our_noise + noise / 2, by_chance))


def overlap_of(
    first: Collection[Selection], second: Collection[Selection], weights: Collection[float]
) -> tuple[Floats, Floats, Floats]:
    """Returns distances, their d² Δd, and W = n₁ n₂ there, for a footprint of one steradian.

    Each tracer's n is its weighted density, with an integral of 1. The selections are those of the
    regions, which have these total `weights`.
    """
    edges = np.histogram_bin_edges([x.span for x in (*first, *second)], _WIDE_SHELLS)
    volumes = np.diff(edges**3) / 3
    ours, theirs = (
        np.average([np.diff(x.share_within(edges)) for x in each], 0, list(weights)) / volumes
        for each in (first, second)
    )
    return (edges[1:] + edges[:-1]) / 2, volumes, ours * theirs


def _patches(positions: Floats, weights: Floats) -> tuple[Floats, float]:
    """Returns `Selection.patches` and their side."""
    rows = sample_rows(len(weights), _SAMPLE)
    directions, w = polar(positions[rows])[0], weights[rows]
    side = max(float(np.ptp(directions, axis=0).max()), 1e-3) / 200
    while (found := len(np.unique(patch_keys(directions[:8192], side)))) > _PATCHES:
        side *= 1.05 * math.sqrt(found / _PATCHES)
    _, patch = np.unique(patch_keys(directions, side), return_inverse=True)
    centres = polar(np.transpose([np.bincount(patch, x * np.abs(w)) for x in directions.T]))[0]
    return np.column_stack([centres, np.bincount(patch, w) / (w.sum() or 1)]), side
