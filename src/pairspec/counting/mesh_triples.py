"""What is recorded of the triples that come from a mesh. `pairspec.mesh` computes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError
from pairspec.catalog import Box, CatalogSummary
from pairspec.catalog.mask import Mask
from pairspec.counting.terms import Terms


@dataclass(frozen=True, eq=False)
class ShellLayout:
    """The bins and the multipoles of a bispectrum from a mesh.

    Attributes:
        bins: The bins in k, as rows of [low, high).
        ells: Names such as "202" or numbers ℓ, as in `ThreePoint`.
        sides: The index of each side's bin, as [row, side]. Triangles have three sides.
        los: The line of sight: "firstpoint" in a survey, and an axis in a box.
        box: The sides of the periodic box, or None for a survey.
    """

    bins: Floats
    ells: tuple[Any, ...]
    sides: NDArray[np.intp]
    los: str
    box: Box | None

    @property
    def has_three_sides(self) -> bool:
        return bool(self.sides.shape[1] == 3)

    @property
    def is_diagonal(self) -> bool:
        return not self.has_three_sides and len(self.sides) == len(self.bins)

    def __eq__(self, other: object) -> bool:
        each = zip(vars(self).values(), vars(other).values(), strict=False)
        return isinstance(other, ShellLayout) and all(np.array_equal(*x) for x in each)


@dataclass(frozen=True, eq=False)
class MeshRegion:
    """One region of a survey.

    Attributes:
        mask: Its density.
        norm: ∫ n³ dV, where n is the density of the data's weights.
        reach: The separation at which the bin kernels fade, in Mpc/h; see `mesh.shells`.
        shape: The number of mesh cells along each side of its mesh.
    """

    mask: Mask
    norm: float
    reach: float
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class MeshTriples(Terms[Any]):
    """The sums of a bispectrum from a mesh. No pairs are counted, so `tables` is empty.

    Attributes:
        layout: The bins and the multipoles.
        values: The normalised sums, as [multipole, row]. A row without a triangle is NaN.
        triangles: The number of closed triangles of modes in each row. In a survey it is the number
            for a box of 1 (Gpc/h)³.
        regions: In a survey, its regions under "0", "1" and so on.
    """

    layout: ShellLayout
    values: Floats
    triangles: Floats
    regions: dict[str, MeshRegion]

    @property
    def norm(self) -> float:
        """∫ n³ dV, by which the sums were divided."""
        if self.layout.box:
            return float(self.catalogs["data"].total_weight ** 3 / np.prod(self.layout.box) ** 2)
        return sum(x.norm for x in self.regions.values())

    @classmethod
    def of_regions(
        cls, parts: Sequence["MeshTriples"], catalogs: dict[str, CatalogSummary]
    ) -> "MeshTriples":
        """Adds the triples of a survey's regions, which together have these `catalogs`."""
        if any(x.layout != parts[0].layout for x in parts):
            raise InputError("regions must be measured alike: with the same bins and multipoles")
        values = np.average([x.values for x in parts], 0, [x.norm for x in parts])
        regions = {str(i): x for i, x in enumerate(y for x in parts for y in x.regions.values())}
        return replace(parts[0], catalogs=catalogs, values=values, regions=regions)
