"""Sums what a factor on the angle θ changes in the pairs of a survey, at all separations."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting.angular import Angular
from pairspec.counting.kernel import Engine
from pairspec.counting.overlap import points_of, total_of
from pairspec.counting.tree import Tree
from pairspec.quadrature import grid_for, onto_grid

_MOST_STRIPS = 4096  # on each face
_STEP_PHASE = 0.02  # separations are rounded to this over k, which lowers a wave by 2e-5
_NOISE = 0.007  # thinning may add this much to a bin, in units of the galaxies' Poisson scatter
_BIN_WIDTH = 0.05  # h/Mpc; that holds for bins this wide, and narrower ones get less
_FEWEST_THINNED = 200_000  # a galaxy is paired with a part of the randoms that is at least as large
_RINGS = (1 / 16, 1 / 4, 1)  # the outer edges of the rings, as fractions of the widest angle


@dataclass(frozen=True, eq=False)
class Sky:
    """The points of a survey, sorted into strips on the sky (see cpp/sky.hpp).

    Attributes:
        points: Two components of each point's direction, its distance, and w / Σw.
        strips: The raw bytes of the C++ strips, as [face, strip, word].
        starts: The first point of each cell of the strips.
        effective_size: (Σw)² / Σw².
    """

    points: NDArray[np.float32]
    strips: NDArray[np.uint32]
    starts: NDArray[np.uint32]
    effective_size: float

    @classmethod
    def of(cls, points: Tree | Catalog, angle: float, threads: int) -> "Sky":
        """Sorts the points into strips about `angle` radians wide. It affects only the speed."""
        positions, weights = points_of(points)
        total = total_of(points)
        per_face = min(math.ceil(math.sqrt(2) / angle), _MOST_STRIPS)
        arrays = _core.sort_on_sky(positions, weights, total, per_face, threads)
        return cls(*arrays, total**2 / float(np.einsum("i,i", weights, weights, dtype=np.float64)))


class Ring(NamedTuple):
    """A range of θ in radians, in which a point is paired with one in `stride` of its partners."""

    inner: float
    outer: float
    stride: int = 1


def widest_angle(factor: Angular) -> float:
    """Returns the angle from which the factor is 1."""
    return float(factor.nodes.max(initial=factor.cut))


def thinned_rings(data: Sky, randoms: Sky, factor: Angular, k_max: float) -> list[Ring]:
    """Returns rings for DR, with the largest strides whose noise is negligible up to `k_max`.

    Take the pairs within a distance b of each galaxy's line of sight. In a bin of width Δk, their
    Poisson variance is up to about b² k Δk / 2 of that of all pairs, for any ℓ. With m randoms
    for each galaxy, a stride s in DR and RD adds 2 (s − 1) (factor − 1)² / m times as much.
    """
    widest, most = widest_angle(factor), max(len(randoms.points) // _FEWEST_THINNED, 1)
    distances = data.points[:, 2]
    depth2 = np.einsum("i,i", distances, distances, dtype=np.float64) / len(distances)
    unit = depth2 * k_max * _BIN_WIDTH * data.effective_size / randoms.effective_size
    edges = sorted({0, factor.cut, *(max(x * widest, factor.cut) for x in _RINGS)})
    allowed, rings = _NOISE**2 / (len(edges) - 1), list[Ring]()
    for inner, outer in itertools.pairwise(edges):
        variance = unit * _squared_change(factor, inner, outer)
        stride = most if variance * most <= allowed else 1 + int(allowed / variance)
        is_same = rings and rings[-1].stride == stride
        rings.append(Ring(rings.pop().inner if is_same else inner, outer, stride))
    return rings


def _squared_change(factor: Angular, inner: float, outer: float) -> float:
    """Returns about ∫ (factor − 1)² dθ², in a ring on one side of the cut."""
    if outer <= factor.cut:
        return outer**2 - inner**2
    nodes = factor.nodes.clip(inner, outer)
    squares = (np.interp(-np.cos(nodes), -np.cos(factor.nodes), factor.values) - 1) ** 2
    return float(np.diff(nodes**2) @ (squares[1:] + squares[:-1]) / 2)


def changed_pairs(
    ends: tuple[Sky, Sky | None],
    sights: tuple[float, float],
    factor: Angular,
    rings: list[Ring],
    ells: tuple[int, ...],
    radius: float,
    k_max: float,
    engine: Engine,
    task: str,
) -> Floats:
    """Returns Σ w_i w_j (factor − 1) (2ℓ + 1) L_ℓ(μ), as [ℓ, r] on `grid_for(radius, k_max)`.

    Each pair is added twice, with the line of sight at its first point and at its second. `sights`
    are the weights of the two. Without a second catalogue, each two points are one pair.
    """
    r = np.arange(0, radius, step := _STEP_PHASE / k_max)
    is_odd = any(ell % 2 for ell in ells)
    rise = 1 if is_odd else 2
    powers = rise * np.arange(4 * (max(ells) // rise // 4 + 1))  # the kernel adds four at once
    sums = np.zeros((len(r), len(powers)))
    for index, ring in enumerate(rings):
        table = step, len(r), len(powers), is_odd
        counter = partial(_core.count_on_sky, *ends, factor, (*ring, sights, *table))
        sums += engine.step(index, len(rings)).call(counter, None, task)
    in_powers = np.zeros((len(ells), powers[-1] + 1))
    for row, ell in zip(in_powers, ells, strict=True):
        row[: ell + 1] = (2 * ell + 1) * legendre.leg2poly(np.eye(ell + 1)[ell])
    used = slice(np.flatnonzero(sums.any(axis=1)).max(initial=0) + 1)
    return onto_grid(r[used], in_powers[:, powers] @ sums[used].T, grid_for(radius, k_max))
