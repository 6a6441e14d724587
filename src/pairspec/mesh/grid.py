"""Where a mesh lies, and how points are painted on it.

A mesh is one or more bricks of the same shape, turned to follow the footprint. Most surveys take
one. A thin or far-flung footprint takes many small ones, and the empty space between them has none.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.counting import Engine
from pairspec.counting.tree import Tree

Values: TypeAlias = NDArray[np.float32]  # as [brick, i, j, k]

_SAMPLE = 2**14  # points that stand for a footprint
_MARGIN = 6  # cells beyond the radius, for the spline and the tail of the filter
_MOST_CUTS = 2**20  # along one axis, so that a brick's three numbers fit in one integer


@dataclass(frozen=True, eq=False)
class Grid:
    """Each brick has a core, and the cores do not overlap. A halo holds the core's neighbours."""

    cell: float
    axes: Floats  # the unit vectors of a brick's sides, in rows
    corners: Floats  # of each brick, along those axes and in units of cells
    sides: tuple[int, ...]  # of a brick, in cells
    halo: tuple[int, ...]  # the cells at each end of a side that are not core

    @classmethod
    def covering(cls, points: Floats, radius: float, cell: float) -> "Grid":
        """The smallest grid that is found to hold these points' pairs, out to the radius."""
        _, principal = np.linalg.eigh(np.cov(points.T))
        frames = np.ascontiguousarray(principal.T[::-1]), np.eye(3)
        grids = (grid for axes in frames for grid in _candidates(points, radius, cell, axes))
        return min(grids, key=lambda grid: grid.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.corners), *self.sides

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nyquist(self) -> float:
        return math.pi / self.cell

    def zeros(self) -> Values:
        return np.zeros(self.shape, np.float32)

    def paint(self, values: Values, points: Tree, total: float, engine: Engine, task: str) -> None:
        """Adds the points' weights, over `total`, to the values."""
        report = partial(engine.progress, task) if engine.progress else None
        axes, threads = self.axes / self.cell, engine.thread_count
        _core.paint(values, points, 1 / total, axes, self.corners, threads, report)
        if report:
            report(1.0)

    def clear_halos(self, values: Values) -> None:
        """Leaves each place in one brick only."""
        for axis, (side, halo) in enumerate(zip(self.sides, self.halo, strict=True), 1):
            planes = np.moveaxis(values, axis, 0)
            planes[:halo] = planes[side - halo :] = 0

    def positions(self, cells: NDArray[np.intp]) -> NDArray[np.float32]:
        """Of the cells with these flat indices, from the observer, as [axis of the grid, cell]."""
        positions = np.empty((3, len(cells)), np.float32)
        for axis in (2, 1, 0):
            cells, positions[axis] = np.divmod(cells, self.sides[axis])
        for axis in range(3):
            positions[axis] += self.corners[cells, axis]
        positions *= self.cell
        return positions


def sample_of(trees: Sequence[Tree]) -> Floats:
    """Points spread evenly through each catalogue, in rows."""
    return np.vstack([x.axes[:, : len(x) : math.ceil(len(x) / _SAMPLE)].T for x in trees])


def _candidates(points: Floats, radius: float, cell: float, axes: Floats) -> Iterator[Grid]:
    """First a single brick, and then ever smaller ones."""
    from scipy.fft import next_fast_len  # slow to import

    places = np.ascontiguousarray(axes @ points.T / cell)
    low, high = places.min(axis=1), places.max(axis=1)
    extent, reach = high - low + 2, math.ceil(radius / cell) + _MARGIN
    widest = extent.max()
    while True:
        cuts = np.ceil(extent / widest).clip(max=_MOST_CUTS)
        # A transform joins the ends of a side, so a side that is not cut needs one gap only.
        halo = np.where(cuts > 1, reach, 0)
        lengths = np.ceil(extent / cuts) + np.where(cuts > 1, 2 * reach, reach)
        sides = tuple(next_fast_len(int(min(x, 2.0**50)), real=True) for x in lengths)
        core = sides - 2 * halo
        start = ((low + high - cuts * core + 1) / 2)[:, None]
        i, j, k = bricks = ((places - start + 0.5) // core[:, None]).astype(np.int64)
        _, first = np.unique((i * _MOST_CUTS + j) * _MOST_CUTS + k, return_index=True)
        corners = start.T + bricks.T[first] * core - halo
        yield Grid(cell, axes, corners, sides, tuple(halo.tolist()))
        # The sample must find every brick that has more than a stray point.
        if (widest := widest / 1.5) < reach or len(first) > _SAMPLE / 16:
            return
