"""The bispectrum from a mesh, in the basis of Sugiyama et al. (2019) or of Scoccimarro (2015)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.catalog import Box
from pairspec.counting import check_randoms_match
from pairspec.counting.layout import check_sight
from pairspec.counting.mesh_triples import MeshTriples, ShellLayout
from pairspec.estimators.three_point import Indices, ThreePoint, sides_of
from pairspec.harmonics import degrees_of
from pairspec.plan import rules

MOST_ROWS = 50_000
_LARGEST_ELL = 4


@dataclass(frozen=True, eq=False, repr=False)
class MeshBispectrum(ThreePoint):
    """The bispectrum without truncation, in (Mpc/h)⁶. It has no shot noise.

    In a survey it still has the footprint's window. For triangles, `multipoles` is indexed by ℓ and
    by the rows of `sides`, and L_ℓ is that of the longest side.

    Attributes:
        counts: The sums, with the catalogues' summaries and a survey's mask.
    """

    variable = "k"
    symbol = "B"
    r0 = np.inf

    counts: MeshTriples

    @property
    def k(self) -> Floats:
        """The middle of each bin, in h/Mpc."""
        return self.centres

    @property
    def ells(self) -> tuple[Any, ...]:
        """The multipoles: names such as "202", or numbers ℓ."""
        return self.counts.layout.ells

    @property
    def sides(self) -> Indices:
        return self.counts.layout.sides

    @property
    def multipoles(self) -> Floats:
        """The values as [multipole, k1, k2], or for the diagonal and triangles [multipole, row]."""
        is_square = self.sides.shape[1] == 2 and len(self.sides) > len(self.bins)
        values = self.counts.values
        return values.reshape(len(values), len(self.bins), -1) if is_square else values

    @property
    def header(self) -> dict[str, object]:
        """What the header of a text file adds."""
        regions = self.counts.regions.values()
        meshes = {"mesh_shapes": [x.shape for x in regions], "reach": [x.reach for x in regions]}
        return {"r0": self.r0, "norm": self.counts.norm} | (meshes if regions else {})


class MeshBispectrumEstimator:
    """A request for a bispectrum from a mesh."""

    result = MeshBispectrum

    def __init__(
        self, bins: Floats, ells: tuple[Any, ...], diagonal: bool, triangles: bool
    ) -> None:
        self.bins, self.ells = bins, ells
        self.features = {rules.TRIPLES, rules.MESH_TRIPLES}
        if triangles and not {*ells} <= {0, 2, 4}:
            raise InputError(f"triangles have the ells 0, 2 and 4, and not {ells}")
        if max(max(degrees_of(x)) for x in ells) > _LARGEST_ELL:
            raise InputError(f"without r0, ells may be at most {_LARGEST_ELL}")
        size = len(bins)
        if (rows := _closing(bins).sum() if triangles else size ** (2 - diagonal)) > MOST_ROWS:
            remedy = "use wider bins or a lower k" + ", or only the diagonal" * (not triangles)
            raise InputError(
                f"k: {size} bins make {rows:,} triangles, over the limit of {MOST_ROWS:,}: {remedy}"
            )
        self.sides = _triangles(bins) if triangles else sides_of(size, diagonal)

    def layout(self, los: str, box: Box | None) -> ShellLayout:
        check_sight(los, box)
        return ShellLayout(self.bins, self.ells, self.sides, los if box else "firstpoint", box)

    def usable(self, saved: object) -> MeshTriples:
        """Returns the part of saved sums that this request needs, or refuses them."""
        if not isinstance(saved, MeshTriples):
            raise InputError(
                "these counts hold no triples from a mesh: give the r0 of any counted triples, or "
                "measure again from the catalogues"
            )
        held = saved.layout

        def keys(bins: Floats, sides: Indices) -> list[tuple[float, ...]]:
            return list(map(tuple, bins[sides].reshape(len(sides), -1).round(12).tolist()))

        rows = {key: row for row, key in enumerate(keys(held.bins, held.sides))}
        ells, wanted = list(map(degrees_of, held.ells)), keys(self.bins, self.sides)
        if not (rows.keys() >= {*wanted} and {*ells} >= {*map(degrees_of, self.ells)}):
            raise InputError(
                f"these sums hold ℓ = {held.ells} in their own {len(rows)} triangles, and can only "
                "give some of those: measure again from the catalogues"
            )
        chosen = [rows[key] for key in wanted]
        values = saved.values[np.ix_([ells.index(degrees_of(x)) for x in self.ells], chosen)]
        layout = self.layout(held.los, held.box)
        return replace(saved, layout=layout, values=values, triangles=saved.triangles[chosen])

    def estimate(self, counts: MeshTriples) -> MeshBispectrum:
        check_randoms_match(counts)
        if empty := int(np.isnan(counts.values[0]).sum()):
            cause = "no closed triangle of the box's modes"
            if empty == len(self.sides):
                raise InputError(f"k: these bins hold {cause}")
            warn(f"{empty} of the {len(self.sides)} bins in k hold {cause}, and are NaN")
        return MeshBispectrum(self.bins, counts)


def _closing(bins: Floats) -> Indices:
    """For each two bins a ≤ b, returns the number of bins from b on that can be the third side.

    As is usual, three bins make a triangle if their middles do.
    """
    k = bins.mean(axis=1)
    ends = np.searchsorted(k, np.add.outer(k, k) * (1 + 1e-9), side="right")
    return np.asarray(np.triu(ends - np.arange(len(k))))


def _triangles(bins: Floats) -> Indices:
    """Returns the bins a ≤ b ≤ c of each triangle, with c changing fastest."""
    each = np.ndenumerate(_closing(bins))
    return np.array([(a, b, b + step) for (a, b), number in each for step in range(number)])
