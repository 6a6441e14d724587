"""Paints points onto a mesh, so that a `Field` can transform them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting.tree import Tree
from pairspec.mesh.assignment import KAISER_BESSEL
from pairspec.mesh.grid import Grid, Values
from pairspec.mesh.modes import Lattice

Planes: TypeAlias = Callable[[slice], NDArray[np.float32]]


class Painter(ABC):
    """Gives the planes of a painted mesh. The planes of all its bricks are numbered in turn.

    Attributes:
        shape: The shape of the painted array, as [brick, i, j, k]. It may be a little longer than
            one period of the mesh, because a point reaches four mesh cells along each axis.
        corner: The place of the array's first element, in mesh cells from the origin.
        directions: The unit vectors from the observer to the points, along the axes of the mesh,
            with shape (3, points). Only the multipoles of a field need them and the `distances`.
        distances: The distance of each point from the observer, in Mpc/h.
    """

    shape: tuple[int, ...]
    corner: Floats = np.zeros(3)

    @abstractmethod
    def planes(self, factor: Any) -> Planes:
        """Paints the weights times `factor`, and returns a function that gives some planes."""

    def _set_directions(self, positions: NDArray[np.float32]) -> None:
        self.distances = np.sqrt(np.einsum("ij,ij->j", positions, positions))
        self.directions = np.divide(positions, self.distances.clip(min=1e-30), out=positions)


class BrickPainter(Painter):
    """Gives bricks that `Grid.paint` has painted already."""

    def __init__(self, values: Values) -> None:
        self.shape, self._values = values.shape, values.reshape(-1, *values.shape[2:])

    def planes(self, factor: Any) -> Planes:
        return lambda planes: factor * self._values[planes]


class CellPainter(BrickPainter):
    """Treats each filled mesh cell of painted bricks as a point. It overwrites the bricks."""

    def __init__(self, values: Values, grid: Grid) -> None:
        super().__init__(values)
        self._cells = np.flatnonzero(values)
        self.weights = values.take(self._cells)
        bricks, *places = np.unravel_index(self._cells, values.shape)
        corners = grid.corners.T.astype(np.float32).take(bricks, axis=1)
        self._set_directions((np.array(places, np.float32) + corners) * np.float32(grid.cell))

    def planes(self, factor: Any) -> Planes:
        self._values.reshape(-1)[self._cells] = self.weights * factor
        return self._values.__getitem__


class BoxPainter(Painter):
    """Paints the points of a periodic box, with a total weight of 1. They need not be sorted."""

    def __init__(self, points: Tree | Catalog, lattice: Lattice, threads: int) -> None:
        self._points, self._box, self._threads = points, lattice.lengths.tolist(), threads
        self.corner, self.shape = np.full(3, -1.0), (1, *(side + 4 for side in lattice.sides))
        self._placement = np.diag(lattice.sides / lattice.lengths), self.corner[None], KAISER_BESSEL

    def planes(self, factor: Any) -> Planes:
        points, values = self._points, np.zeros(self.shape, np.float32)
        mesh, threads = (values, self._placement), self._threads
        if isinstance(points, Tree):
            _core.paint(*mesh, [points], factor / points.total_weight, threads, None)
        else:
            scale = factor / points.summary.total_weight
            _core.paint_unsorted(*mesh, points.positions, points.weights, self._box, scale, threads)
        return lambda planes: values[0, planes]


class SurveyPainter(Painter):
    """Paints the points of a survey, with a total weight of `scale`.

    The points are painted many times, so they are first sorted by their row of the mesh. Only the
    part of the mesh that has points is filled.
    """

    def __init__(self, tree: Tree, lattice: Lattice, scale: float = 1.0) -> None:
        points, weights = tree.points
        self.corner, places = np.empty(3), np.empty((3, len(tree)), np.float32)
        for axis, side in enumerate(lattice.sides):
            along = lattice.axes[axis] / lattice.cells[axis] @ points.T
            self.corner[axis] = np.floor(along.min()) - 1
            along -= self.corner[axis] + 1
            places[axis] = along - side * np.floor(along / side) + 1
        self.shape = 1, *(int(x) + 3 for x in places.max(axis=1))
        # NumPy sorts small integers in linear time.
        order = np.lexsort(places[1::-1].astype(np.min_scalar_type(max(self.shape[:3]))))
        self._places = places.take(order, axis=1)
        self._weights = weights[order] * np.float32(scale * tree.weight_unit / tree.total_weight)
        for axis, direction in enumerate(lattice.axes):  # the unsorted places are no longer needed
            places[axis] = (direction @ points.T).astype(np.float32).take(order)
        self._set_directions(places)

    def planes(self, factor: Any) -> Planes:
        weights = (self._weights * factor).astype(np.float32, copy=False)

        # Planes are painted only when they are asked for, so that they are still in the cache.
        def painted(planes: slice) -> NDArray[np.float32]:
            values = np.zeros((len(range(self.shape[1])[planes]), *self.shape[2:]), np.float32)
            _core.paint_placed(values, KAISER_BESSEL, self._places, weights, planes.start)
            return values

        return painted
