"""Finds the weight of the pairs at zero separation, without counting any pairs.

A count leaves these pairs out (§2.4), but a mesh includes them. So they must be subtracted from
what the mesh gives.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import Box, Catalog
from pairspec.counting.tree import Tree
from pairspec.threads import row_blocks


@dataclass(frozen=True, eq=False)
class Places:
    """The distinct positions of a catalogue, and its weight at each of them.

    Attributes:
        keys: A hash of each position, in rising order. With 64 bits, two positions are never
            confused in practice.
        weights: The sum of w / Σw at each position.
    """

    keys: NDArray[np.uint64]
    weights: NDArray[np.float32]

    @classmethod
    def of(cls, points: Tree | Catalog, box: Box | None = None, threads: int = 1) -> "Places":
        """Lists all the points. In a periodic box they are wrapped first."""
        positions, weights = points_of(points)
        shares = np.empty(len(weights), np.float32)
        np.divide(weights, np.float64(total_of(points)), out=shares)
        return cls.of_shares(positions, shares, box, threads)

    @classmethod
    def of_shares(
        cls, positions: Floats, shares: NDArray[np.float32], box: Box | None, threads: int
    ) -> "Places":
        """Does the same for points whose weights are normalised already."""
        keys, shares = _core.places(positions, shares, box, threads)
        if (is_new := keys[1:] != keys[:-1]).all():
            return cls(keys, shares)
        starts = np.flatnonzero(np.append(True, is_new))
        return cls(keys[starts], np.add.reduceat(shares, starts, dtype=float).astype(np.float32))

    def overlap(self, other: "Places") -> float:
        """Returns Σ w_i w_j / (Σw₁ Σw₂) over the pairs of two catalogues at zero separation.

        For a catalogue with itself this is Σw² / (Σw)², or more if it repeats positions.
        """
        if other is self:
            return float(np.einsum("i,i", self.weights, self.weights, dtype=np.float64))
        few, many = sorted([self, other], key=lambda places: len(places.keys))
        total = 0.0
        for rows in row_blocks(len(few.keys)):
            found = np.searchsorted(many.keys[:-1], few.keys[rows])
            shared = many.keys[found] == few.keys[rows]
            total += few.weights[rows][shared] @ many.weights[found[shared]].astype(np.float64)
        return float(total)


def overlap_of(
    tracers: Sequence[Tree | Catalog], box: Box | None = None, threads: int = 1
) -> float:
    """Returns `Places.overlap` for one catalogue with itself, or for two."""
    places = [Places.of(points, box, threads) for points in tracers]
    return places[0].overlap(places[-1])


def points_of(points: Tree | Catalog) -> tuple[Floats, Any]:
    """Returns the (N, 3) positions, and the weights times any values. Their scale is arbitrary."""
    return points.points if isinstance(points, Tree) else (points.positions, points.field_weights)


def total_of(points: Tree | Catalog) -> float:
    """Returns the number by which the weights of `points_of` are divided to normalise them."""
    if isinstance(points, Catalog):
        return float(points.weights.sum()) * (points.mean_value or 1)
    if points.mean_value:  # the sum of its weights may be lost in their rounding
        return points.total_weight / points.weight_unit
    return float(points.points[1].sum(dtype=np.float64))


def overlap_in_norm(tracers: Sequence[Tree], overlap: float) -> float:
    """Returns the part of DD's norm that lies at zero separation, where DD has this `overlap`.

    The two differ if the points carry values, since those do not enter the norm.
    """
    if not any(x.mean_value for x in tracers):
        return overlap
    return 0.0 if tracers[1:] else tracers[0].squared_weight / tracers[0].total_weight ** 2
