"""Paints the points of a box or of a survey onto a periodic mesh.

A painter gives the planes of an array of its `shape`, whose first element is the mesh cell at its
`corner`. The array may be a little longer than one period, because a point reaches four mesh cells
along each axis.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting.tree import Tree
from pairspec.mesh.assignment import KAISER_BESSEL

Planes: TypeAlias = Callable[[slice], NDArray[np.float32]]


class BoxPainter:
    """Paints the points of a periodic box, which need not be sorted."""

    def __init__(
        self, points: Tree | Catalog, lengths: Floats, sides: tuple[int, ...], threads: int
    ) -> None:
        self._points, self._box, self._threads = points, lengths.tolist(), threads
        self.corner, self.shape = np.full(3, -1.0), tuple(side + 4 for side in sides)
        self._placement = np.diag(sides / lengths), self.corner[None], KAISER_BESSEL

    def planes(self, factor: Any) -> Planes:
        """Paints each point's share of the total weight, times the number `factor`."""
        points, values = self._points, np.zeros(self.shape, np.float32)
        mesh, threads = (values[None], self._placement), self._threads
        if isinstance(points, Tree):
            _core.paint(*mesh, [points], factor / points.total_weight, threads, None)
        else:
            scale = factor / points.summary.total_weight
            _core.paint_unsorted(*mesh, points.positions, points.weights, self._box, scale, threads)
        return values.__getitem__


class SurveyPainter:
    """Paints the points of a survey many times, so it first sorts them by their row of the mesh.

    Only the part of the mesh that has points is filled. Each row of `scales` is an axis of the
    mesh, divided by the side of a mesh cell.

    Attributes:
        order: The index in the tree of each sorted point.
    """

    def __init__(self, tree: Tree, scales: Floats, sides: tuple[int, ...]) -> None:
        positions, weights = tree.points
        self.corner, places = np.empty(3), np.empty((3, len(tree)), np.float32)
        for axis, side in enumerate(sides):
            along = scales[axis] @ positions.T
            self.corner[axis] = np.floor(along.min()) - 1
            along -= self.corner[axis] + 1
            places[axis] = along - side * np.floor(along / side) + 1
        self.shape = tuple(int(x) + 3 for x in places.max(axis=1))
        # NumPy sorts small integers in linear time.
        self.order = np.lexsort(places[1::-1].astype(np.min_scalar_type(max(self.shape[:2]))))
        self._places = places.take(self.order, axis=1)
        self._weights = weights[self.order] * np.float32(tree.weight_unit / tree.total_weight)

    def planes(self, factor: Any) -> Planes:
        """Paints each point's share of the total weight, times its `factor`, in the sorted order.

        Planes are painted only when they are asked for, so that they are still in the cache.
        """
        weights = (self._weights * factor).astype(np.float32, copy=False)

        def painted(planes: slice) -> NDArray[np.float32]:
            values = np.zeros((len(range(self.shape[0])[planes]), *self.shape[1:]), np.float32)
            _core.paint_placed(values, KAISER_BESSEL, self._places, weights, planes.start)
            return values

        return painted
