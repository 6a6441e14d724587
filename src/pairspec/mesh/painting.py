"""Paints points onto a mesh, so that a `Field` can transform them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Engine
from pairspec.counting.overlap import points_of, total_of
from pairspec.counting.tree import Tree
from pairspec.mesh.assignment import KAISER_BESSEL, spread
from pairspec.mesh.grid import Grid, Values
from pairspec.mesh.modes import Amplitudes, Lattice, blocks
from pairspec.threads import by_blocks

Planes: TypeAlias = NDArray[np.float32]  # the value in each mesh cell, as [plane, j, k]
# Each row is a weight, and its three coordinates along the axes of the mesh.
Sources: TypeAlias = NDArray[np.float32]

_CELLS_PER_POINT = 4  # with more mesh cells for each point, it is quicker to paint every harmonic
_FEWEST_PLANES = 10  # in a block, since a point near the face of a block is painted twice


class Harmonic(NamedTuple):
    """A real spherical harmonic, whose polar axis is x; see cpp/field.hpp.

    If `nearest` is not 0, it is divided by the distance, which is never taken below that.
    """

    ell: int = 0
    m: int = 0
    sine: bool = False
    nearest: float = 0.0


class Cells(NamedTuple):
    """The filled cells of a painted mesh, each of which stands for its points.

    Attributes:
        indices: The rising index of each in the flattened mesh.
        sources: The weight and the position of each.
        variance: That of a cell's points about that position, along one axis, in (Mpc/h)².
    """

    indices: NDArray[np.int64]
    sources: Sources
    variance: float = 0.0

    def add_to(self, values: Planes, start: int, harmonic: Harmonic) -> None:
        """Adds the weights times a harmonic to `values`, which are the planes from `start` on."""
        first = start * values[0].size
        own = slice(*np.searchsorted(self.indices, [first, first + values.size]))
        weights = _core.weigh(self.sources[own], harmonic, self.variance)
        _core.add_at(values, self.indices[own], first, weights)


class Painter(ABC):
    """Gives the planes of a painted mesh. The planes of all its bricks are numbered in turn.

    Attributes:
        shape: The shape of the painted array, as [brick, i, j, k]. It may be a little longer than
            one period of the mesh, because a point reaches four mesh cells along each axis.
        corner: The place of the array's first element, in mesh cells from the origin.
    """

    shape: tuple[int, ...]
    corner: Floats = np.zeros(3)

    @abstractmethod
    def planes(self, planes: slice, harmonic: Harmonic) -> Planes:
        """Returns some planes, with each weight times a harmonic. The caller may overwrite them."""

    def blocks(self, count: int, cells: int) -> list[slice]:
        """Groups `count` planes, of this many `cells` each, for the calls of `planes`."""
        return blocks(count, cells // 2, _FEWEST_PLANES)

    def room(self, shape: tuple[int, ...]) -> Amplitudes:
        """Returns an array [brick, i, k_y, k_z] that can take the transforms of the planes."""
        return np.empty(shape, np.complex64)


class BrickPainter(Painter):
    """Gives bricks that `Grid.paint` has painted already. They have only a monopole."""

    def __init__(self, values: Values) -> None:
        self.shape, self._values = values.shape, values.reshape(-1, *values.shape[2:])

    def planes(self, planes: slice, harmonic: Harmonic) -> Planes:
        return self._values[planes].copy()


class BoxPainter(BrickPainter):
    """Paints the points of a periodic box. They may come in pieces, and need not be sorted."""

    def __init__(self, lattice: Lattice, threads: int) -> None:
        self.corner, self._box, self._threads = np.full(3, -1.0), lattice.lengths.tolist(), threads
        # `np.zeros` would be slower. Each of its pages faults twice: when read, and when written.
        values = np.full((1, *(side + 4 for side in lattice.sides)), 0, np.float32)
        axes = np.diag(lattice.sides / lattice.lengths)
        self._mesh = values, (axes, self.corner[None], lattice.box_shares)
        super().__init__(values)

    def add(self, positions: Floats, weights: Floats, factor: float) -> None:
        """Adds some points, whose weights are multiplied by the `factor`."""
        _core.paint_unsorted(*self._mesh, positions, weights, self._box, factor, self._threads)

    def add_all(self, points: Tree | Catalog) -> None:
        """Adds a whole catalogue, and normalises its weights."""
        if isinstance(points, Tree):
            _core.paint(*self._mesh, [points], 1 / points.total_weight, self._threads, None)
        else:
            self.add(*points_of(points), 1 / total_of(points))


class SpentPainter(Painter):
    """Gives the planes of a painted box once. The transform of each plane then takes its place."""

    def __init__(self, box: BoxPainter) -> None:
        self.shape, self.corner, self._values = box.shape, box.corner, box._values

    def planes(self, planes: slice, harmonic: Harmonic) -> Planes:
        return self._values[planes]

    def blocks(self, count: int, cells: int) -> list[slice]:
        return blocks(count, 2 * cells)

    def room(self, shape: tuple[int, ...]) -> Amplitudes:
        planes = self._values.reshape(shape[1], -1)[:, : 2 * shape[2] * shape[3]]
        return planes.view(np.complex64).reshape(shape)


class CellPainter(Painter):
    """Treats each filled mesh cell of painted bricks as a point."""

    def __init__(self, values: Values, grid: Grid) -> None:
        self.shape, indices = values.shape, np.flatnonzero(values)
        bricks, *places = np.unravel_index(indices, values.shape)
        sources = np.empty((len(indices), 4), np.float32)
        sources[:, 0] = values.take(indices)
        for axis, place in enumerate(places):
            sources[:, 1 + axis] = (place + grid.corners[:, axis].take(bricks)) * grid.cell
        self.cells = Cells(indices, sources)

    def planes(self, planes: slice, harmonic: Harmonic) -> Planes:
        count = len(range(self.shape[0] * self.shape[1])[planes])
        values = np.zeros((count, *self.shape[2:]), np.float32)
        self.cells.add_to(values, planes.start, harmonic)
        return values


class SurveyPainter(Painter):
    """Paints the sum of some catalogues of a survey. Only the part that has points is filled.

    A dense catalogue is painted once, and each mesh cell then stands for its points, at their
    centroid. Other points are painted again for each harmonic. So are those near the observer.

    Args:
        catalogs: Each catalogue, with the total weight that it gets. That may be negative.
        lattice: The geometry of the mesh.
        engine: The threads and the progress display.
        nearest_cells: The least distance of a centroid from the observer, in mesh cells.
    """

    def __init__(
        self,
        catalogs: Sequence[tuple[Tree | Catalog, float]],
        lattice: Lattice,
        engine: Engine,
        nearest_cells: float,
    ) -> None:
        self._lattice, threads = lattice, engine.thread_count
        every = [points_of(points) for points, _ in catalogs]
        low, high, gap = bounds_of([x for x, _ in every], lattice.axes, threads)
        self.corner = np.floor(low / lattice.cells - 0.01) - 1
        spans = np.minimum(high / lattice.cells + 0.01 - self.corner, np.add(lattice.sides, 1))
        self.shape = 1, *(int(x) + 3 for x in spans)
        self._centroids: list[Cells] = []
        self._width = max(self.shape[3], lattice.sides[2])  # the transform then needs no copy
        nearest, rest = nearest_cells * lattice.cells.max(), []
        for (positions, weights), (points, total) in zip(every, catalogs, strict=True):
            shares = np.empty(len(weights), np.float32)
            np.divide(weights, np.float64(total_of(points) / len(weights)), out=shares)
            scale, close = total / len(shares), slice(None)
            if len(shares) * _CELLS_PER_POINT > np.prod(self.shape) and shares.min() >= 0:
                self._centroids.append(self._painted(positions, shares, scale, nearest, engine))
                close = _within(positions, nearest, threads) if gap < nearest else slice(0)
            rest.append((positions[close], shares[close] * np.float32(scale)))
        self._places, self._sources = self._sorted(*map(np.concatenate, zip(*rest, strict=True)))

    def planes(self, planes: slice, harmonic: Harmonic) -> Planes:
        count = len(range(self.shape[1])[planes])
        values = np.zeros((count, self.shape[2], self._width), np.float32)
        for centroids in self._centroids:
            centroids.add_to(values, planes.start, harmonic)
        # A point reaches the plane before its own, and two after it.
        limits = np.array([planes.start - 2, planes.start + count + 1], np.float32)
        points = slice(*np.searchsorted(self._places[0], limits))
        weights = _core.weigh(self._sources[points], harmonic, 0)
        _core.paint_placed(values, KAISER_BESSEL, self._places[:, points], weights, planes.start)
        return values

    def _painted(
        self, positions: Floats, weights: Any, scale: float, nearest: float, engine: Engine
    ) -> Cells:
        """Returns the weight and the centroid of each mesh cell."""
        lattice, cells = self._lattice, np.zeros((*self.shape[1:], 4), np.float32)
        frame = lattice.axes, lattice.cells, self.corner, lattice.sides, self._width, nearest
        report = partial(engine.progress, "painting") if engine.progress else None
        points = positions, weights, scale
        filled = _core.paint_centroids(
            cells, frame, KAISER_BESSEL, *points, engine.thread_count, report
        )
        engine.report("painting", 1.0)
        cells.resize((len(filled), 4), refcheck=False)  # this frees the rest without a copy
        variance = spread(KAISER_BESSEL, len(weights) / max(len(filled), 1))
        return Cells(filled, cells, variance * float(np.mean(lattice.cells**2)))

    def _sorted(self, positions: Floats, weights: Any) -> tuple[NDArray[np.float32], Sources]:
        """Returns the places [axis, point] and the sources, sorted by their row of the mesh."""
        lattice = self._lattice
        places, sources = np.empty((3, len(weights)), np.float32), np.empty((len(weights), 4), "f4")
        sources[:, 0] = weights
        for axis, side in enumerate(lattice.sides):
            sources[:, 1 + axis] = along = np.einsum("ij,j->i", positions, lattice.axes[axis])
            along = along / lattice.cells[axis] - (self.corner[axis] + 1)
            places[axis] = along - side * np.floor(along / side) + 1
        # NumPy sorts small integers in linear time.
        order = np.lexsort(places[1::-1].astype(np.min_scalar_type(max(self.shape[:3]))))
        return places.take(order, axis=1), sources.take(order, axis=0)


def bounds_of(
    catalogs: Sequence[Floats], axes: Floats, threads: int
) -> tuple[Floats, Floats, float]:
    """Returns the lowest and highest coordinates along the axes, and the least distance."""

    def of_block(positions: Floats, rows: slice) -> list[Any]:
        # These parts are small enough to stay in the cache.
        parts = (axes @ positions[rows][x].T for x in blocks(len(positions[rows]), 8))
        return [[*x.min(1), *-x.max(1), np.einsum("ij,ij->j", x, x).min()] for x in parts]

    each = (by_blocks(partial(of_block, x), len(x), threads) for x in catalogs)
    least = np.vstack([block for catalog in each for block in catalog]).min(axis=0)
    return least[:3], -least[3:6], float(np.sqrt(least[6]))


def _within(positions: Floats, distance: float, threads: int) -> Any:
    """Returns the rows that are closer to the observer than this distance."""

    def of_block(rows: slice) -> Any:
        squares = np.einsum("ij,ij->i", positions[rows], positions[rows])
        return np.flatnonzero(squares < distance**2) + rows.start

    return np.concatenate(by_blocks(of_block, len(positions), threads))
