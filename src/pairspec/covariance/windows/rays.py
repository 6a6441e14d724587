"""Measures the correlation functions of a survey's windows, which are painted on a mesh.

Rays start at the randoms, and read the mesh at each separation. A ray keeps the distance of its
start, and its angle to the line of sight there. Those two numbers fix the line of sight at its
other end too, so wide angles are exact.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Catalog
from pairspec.counting import Engine
from pairspec.counting.overlap import points_of
from pairspec.counting.tree import Tree
from pairspec.mesh.modes import Lattice
from pairspec.quadrature import shell_volumes
from pairspec.threads import in_order

ByWindows: TypeAlias = dict[tuple[str, str], Floats]  # by the windows at the start and at the end

COSINES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
SHARES = _WEIGHTS / 2  # of all directions, at each of the `COSINES`
_UPPER = 2 * np.cumsum(SHARES) - 1  # each cosine stands for the directions up to this one

_SHELLS = 8  # the rays start in this many shells of distance, which have equal weight
_RAYS = 768  # for each shell and each cosine
_PAIRS = 400_000  # among which the false ones are looked for
_MOST_CELLS = 2**23
_PATCHES = 1300


@dataclass(frozen=True, eq=False)
class Patches:
    """A survey that is cut into equal cubes.

    Attributes:
        side: The side of a cube, in Mpc/h.
        positions: The centroid of the randoms in each cube that has any, as [patch, axis].
        windows: The integral of each window over each patch.
    """

    side: float
    positions: Floats
    windows: dict[str, Floats]


class WindowMesh:
    """The windows of each tracer's randoms, on a mesh whose cells have at least this side.

    Attributes:
        cell: The side of a mesh cell, in Mpc/h.
        diameter: No two randoms are further apart than this.
    """

    def __init__(self, randoms: Mapping[str, Tree | Catalog], cell: float) -> None:
        from scipy.ndimage import uniform_filter  # slow to import

        if any(points_of(x)[1].min() < 0 for x in randoms.values()):
            raise InputError("the window functions need randoms without negative weights")
        self._axes = np.linalg.eigh(np.cov(points_of(next(iter(randoms.values())))[0].T))[1]
        self._points = {
            tracer: (positions @ self._axes, weights / weights.sum(dtype=np.float64))
            for tracer, (positions, weights) in zip(
                randoms, map(points_of, randoms.values()), strict=True
            )
        }
        ends = np.array([[(x.min(), x.max()) for x in y.T] for y, _ in self._points.values()])
        low, sides = ends.min(axis=(0, 2)), np.ptp(ends, axis=(0, 2))
        while np.prod(sides / cell + 3) > _MOST_CELLS:
            cell *= 1.05
        # A layer of empty cells surrounds the survey. A ray that has left the mesh reads those.
        self.cell, self._corner, self._shape = (
            cell,
            low - 1.001 * cell,
            (sides / cell).astype(int) + 4,
        )
        self.diameter = float(np.linalg.norm(sides + cell))

        def smoothed(values: Any) -> Any:
            return uniform_filter(values.reshape(self._shape), 3, mode="constant").ravel()

        # Each window is m times a smooth factor, so that the noise of the mesh is never squared.
        self._m, self._factors = {}, {}
        for tracer, (positions, weights) in self._points.items():
            cells = self._cells(positions.T)
            painted = (np.bincount(cells, x, self._shape.prod()) for x in (weights, weights**2))
            m, squares = (x.astype(np.float32) for x in painted)
            self._m[tracer] = m
            self._factors[f"m{tracer}"] = np.ones_like(m)
            self._factors[f"S{tracer}"] = smoothed(squares) / smoothed(m).clip(
                1e-3 * weights.mean()
            )
        for first, second in itertools.combinations_with_replacement(self._m, 2):
            m = self._m[second]  # empty cells are left out of the mean, so that edges stay sharp
            self._factors[f"W{first}{second}"] = smoothed(m) / smoothed(np.sign(m)).clip(0.01)
            self._factors[f"W{first}{second}"] *= m != 0  # the first tracer may reach further
        for name, factor in self._factors.items():  # two tracers may have no volume in common
            factor /= np.sum(self._m[name[1]] * factor) or 1

    def rays(self, tracer: str, steps: Floats, engine: Engine) -> tuple[Floats, ByWindows]:
        """Returns the distances of the shells, and Q [step, shell, cosine] from this tracer."""
        rng, (positions, weights) = np.random.default_rng(0), self._points[tracer]
        lengths, shape = np.linalg.norm(positions, axis=1), (_SHELLS, len(COSINES), _RAYS)
        rows, factors = self._drawn(tracer, np.argsort(lengths), int(np.prod(shape)))
        order = rng.permuted(np.arange(len(rows)).reshape(_SHELLS, -1), axis=1).reshape(shape)
        rows, at_start = rows[order], np.stack([x[order] for x in factors.values()], axis=-2)
        starts = np.moveaxis(positions[rows], -1, 0)
        directions = _directions(starts / lengths[rows].clip(1e-30), rng).astype(np.float32)
        starts, own = starts.astype(np.float32, order="C"), weights[rows].astype(np.float32)
        home = self._cells(starts)

        def read(s: float) -> Any:
            cells = self._cells(starts + np.float32(s) * directions)
            m = {name: x.take(cells) for name, x in self._m.items()}
            m[tracer] -= own * (cells == home)  # a point makes no pair with itself
            each = [m[name[1]] * x.take(cells) for name, x in self._factors.items()]
            return at_start @ np.stack(each, axis=-1) / (_SHELLS * _RAYS * self.cell**3)

        sums = []
        for found in in_order(read, steps.tolist(), engine.thread_count):
            sums.append(found)
            engine.report("the survey's windows", len(sums) / len(steps))
        functions = np.moveaxis(np.array(sums), (3, 4), (0, 1)).reshape(-1, len(steps), *shape[:2])
        names = itertools.product(factors, self._factors)
        return lengths[rows].mean(axis=(1, 2)), dict(zip(names, functions, strict=True))

    def false_pairs(self, lattice: Lattice, edges: Floats) -> ByWindows:
        """Returns Q between the survey and its copies on a periodic mesh, in shells of separation.

        It is indexed as [shell, cosine at the end, cosine at the start].
        """
        rng, found, turn = np.random.default_rng(0), {}, self._axes.T @ lattice.axes.T
        shape = len(edges) - 1, len(COSINES), len(COSINES)
        scale = 1 / (_PAIRS * shell_volumes(edges[:-1], edges[1:])[:, None, None] * SHARES)
        for tracers in itertools.product(self._points, repeat=2):
            ends = [
                self._drawn(x, rng.permutation(len(self._points[x][1])), _PAIRS) for x in tracers
            ]
            x, y = (
                self._points[t][0][rows] @ turn for t, (rows, _) in zip(tracers, ends, strict=True)
            )
            nearest, pairs, places = np.rint((y - x) / lattice.lengths), [], []
            for step in itertools.product((-1, 0, 1), repeat=3):
                s = y - x - (copies := nearest + step) * lattice.lengths
                lengths = np.sqrt(np.einsum("ij,ij->i", s, s))
                rows = np.flatnonzero(lengths < edges[-1])
                rows = rows[copies[rows].any(axis=1)]
                along = (
                    np.sum(s[rows] * z[rows], axis=1) / np.linalg.norm(z[rows], axis=1)
                    for z in (y, x)
                )
                cosines = (np.searchsorted(_UPPER[:-1], z / lengths[rows]) for z in along)
                shells = np.searchsorted(edges[1:], lengths[rows])
                pairs.append(rows)
                places.append(np.ravel_multi_index((shells, *cosines), shape))
            rows, cells = np.concatenate(pairs), np.concatenate(places)
            for (start, a), (end, b) in itertools.product(ends[0][1].items(), ends[1][1].items()):
                sums = np.bincount(cells, a[rows] * b[rows], np.prod(shape))
                found[start, end] = sums.reshape(shape) * scale
        return found

    def patches(self) -> Patches:
        """Joins the mesh cells into the smallest cubes of which there are few enough."""
        weights = np.sum([*self._m.values()], axis=0)
        filled = np.flatnonzero(weights)
        places = np.array(np.unravel_index(filled, self._shape))
        for size in itertools.count(max(int(np.cbrt(len(filled) / _PATCHES)), 1)):
            cubes, patch = np.unique(
                np.ravel_multi_index((places - 1) // size, self._shape), return_inverse=True
            )
            if len(cubes) <= _PATCHES:
                break
        sums = [np.bincount(patch, x * weights[filled]) for x in (1, *(places + 0.5))]
        positions = self._corner + self.cell * np.transpose(sums[1:] / sums[0])
        each = self._factors.items()
        windows: Any = {x: np.bincount(patch, self._m[x[1]][filled] * y[filled]) for x, y in each}
        return Patches(size * self.cell, positions, windows)

    def _drawn(self, tracer: str, order: Any, size: int) -> tuple[Any, dict[str, Any]]:
        """Picks randoms evenly by weight, in this `order`. Returns their rows, and their windows.

        The mean over the picked points of a window times a function is the integral of the two.
        """
        positions, weights = self._points[tracer]
        below = np.cumsum(weights[order])
        rows = order[np.searchsorted(below, (np.arange(size) + 0.5) / size * below[-1])]
        cells = self._cells(positions[rows].T)
        ours = (name for name in self._factors if name[1] == tracer)
        return rows, {name: self._factors[name][cells] for name in ours}

    def _cells(self, positions: Any) -> Any:
        """Returns the index in the flattened mesh of each of the `positions` [axis, ...]."""
        cells: Any = 0
        for x, corner, side in zip(positions, self._corner, self._shape.tolist(), strict=True):
            place = (x - np.float32(corner)) * np.float32(1 / self.cell)
            cells = cells * side + place.clip(0, side - 1).astype(np.int32)
        return cells


def _directions(sight: Floats, rng: np.random.Generator) -> Floats:
    """Draws a unit vector for each line of `sight` [axis, shell, cosine, ray], near its cosine."""
    mu = _UPPER[:, None] - 2 * SHARES[:, None] * (np.arange(_RAYS) + 0.5) / _RAYS
    across = np.cross(sight, rng.standard_normal(sight.shape), axis=0)
    across /= np.linalg.norm(across, axis=0).clip(1e-30)
    return np.asarray(mu * sight + np.sqrt(1 - mu**2) * across)
