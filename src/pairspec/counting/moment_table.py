"""The moment table: all that the kernel keeps of the pairs."""

from dataclasses import dataclass, replace

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.counting.layout import Layout
from pairspec.quadrature import degeneracy, radial_rule


@dataclass(frozen=True, eq=False)
class MomentTable:
    """Sums over ordered pairs. Tables add: over ranks, chunks and random subsets.

    `moments[c, n, m]` is Σ w_i w_j tⁿ L_2m(μ) over the pairs in radial cell c, where n is 0 or 1
    and t runs from −1/2 to 1/2 across the cell.
    """

    layout: Layout
    moments: Floats
    norm: float  # Σ w_i w_j over all pairs, at any separation
    pairs: int  # in the table
    coincident: int  # at zero separation, and left out
    squared_weight: float  # Σ (w_i w_j)² over the pairs in the table

    @classmethod
    def of_density(
        cls, layout: Layout, r: Floats, volumes: Floats, density: Floats, norm: float
    ) -> "MomentTable":
        """The inverse of `density`, from its values at quadrature radii. It has no `pairs`."""
        cell = np.searchsorted(layout.edges[1:-1], r, side="right")
        t = (r - layout.edges[cell]) / np.diff(layout.edges)[cell] - 0.5
        sums = density * volumes[:, None] * norm / degeneracy(layout.orders)
        moments = np.zeros((len(layout.edges) - 1, 2, layout.orders))
        np.add.at(moments, cell, np.stack([sums, sums * t[:, None]], axis=1))
        return cls(layout, moments, norm, 0, 0, 0.0)

    def __add__(self, other: "MomentTable") -> "MomentTable":
        if self.layout != other.layout:
            raise InputError("tables with different cells, orders or geometry cannot be added")
        return MomentTable(
            self.layout,
            self.moments + other.moments,
            self.norm + other.norm,
            self.pairs + other.pairs,
            self.coincident + other.coincident,
            self.squared_weight + other.squared_weight,
        )

    @property
    def fraction(self) -> float:
        """Of the weight of all pairs, that lies within the table's radius."""
        return float(self.moments[:, 0, 0].sum() / self.norm)

    def scaled(self, factor: float) -> "MomentTable":
        """The same pairs, each with this many times its weight."""
        return replace(
            self,
            moments=self.moments * factor,
            norm=self.norm * factor,
            squared_weight=self.squared_weight * factor**2,
        )

    def recut(self, layout: Layout) -> "MomentTable":
        """The same pairs in other cells, to a radius no larger. It is exact for smooth counts."""
        r, volumes = (
            x.ravel() for x in radial_rule(self.layout.breaks(layout.radius, layout.edges))
        )
        moments = self.of_density(layout, r, volumes, self.density(r), self.norm).moments
        kept = moments[:, 0, 0].sum() / self.moments[:, 0, 0].sum() if self.pairs else 0
        pairs, squared_weight = round(self.pairs * kept), self.squared_weight * kept
        return MomentTable(layout, moments, self.norm, pairs, self.coincident, squared_weight)

    def density(self, r: Floats) -> Floats:
        """Multipoles of the normalised pairs per unit volume of separation, as (len(r), orders).

        In each cell this is the straight line that has the table's moments. Integrating a
        function against it therefore sums, over the pairs, that function's least-squares line.
        """
        edges = self.layout.edges
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        nodes, volumes = radial_rule(edges)
        t = (nodes - centres[:, None]) / widths[:, None]
        powers = np.stack([np.ones_like(t), t], axis=1)
        gram = np.einsum("cnq,cmq,cq->cnm", powers, powers, volumes)
        lines = np.linalg.inv(gram) @ self.moments * degeneracy(self.layout.orders) / self.norm

        cell = np.searchsorted(edges[1:-1], r, side="right")
        offset = (r - centres[cell]) / widths[cell]
        return np.asarray(lines[cell, 0] + offset[:, None] * lines[cell, 1], dtype=np.float64)

    def weighted_pairs(self, edges: Floats) -> Floats:
        """Σ w_i w_j between rising edges, which must be edges of the table's cells."""
        edges = np.asarray(edges, dtype=np.float64)
        if not self.layout.follows(edges):
            raise InputError("exact pair counts need edges that the table was counted for")
        cells = np.searchsorted(self.layout.edges, edges * (1 - 1e-9))
        return np.add.reduceat(np.append(self.moments[:, 0, 0], 0), cells)[:-1]
