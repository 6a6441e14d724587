"""Compares the weighted density of the data with that of the randoms, in distance and on the sky.

The sky is cut into patches that hold equal weights of the randoms. Within each patch, the weight is
expanded in Legendre polynomials of the distance's rank among the randoms. The coefficients of
D − R then fall into three groups:

- Order 0 shows a difference on the sky.
- The higher orders, averaged over the patches, show a difference in distance.
- The scatter of the higher orders among the patches shows neither. It is shot noise and real
  clustering, and so measures how large the first two groups may be by chance.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, warn

_SAMPLE = 2**16  # at most this many points of a catalogue are used
_ORDERS = 4  # the polynomials in distance, after the constant one
_LEVELS = range(3, 7)  # there are 8 to 64 patches
_FEWEST = 50  # points in a patch, on average; with fewer, the noise is far from Gaussian
_LARGE = 150.0  # Mpc/h; the clustering of larger regions than this is nearly independent
_REDNESS = 2.0, 6.0  # the range of `_redness`, from halo and lognormal mocks of many shapes
_CHANCE = 1e-4  # of a false warning, for Gaussian noise with a flat spectrum
_HARMLESS = 0.03  # a smaller r.m.s. difference changes the amplitude by under 0.1%
_TAIL = 1e-3  # at most this share of the weight, at each end of a range, may be strays


class _Sample(NamedTuple):
    """Some points of a catalogue, with weights that add up to 1."""

    directions: Floats
    distances: Floats
    weights: Floats

    @classmethod
    def of(cls, positions: Floats, weights: Any) -> "_Sample":
        rows = sample_rows(len(positions), _SAMPLE)
        w = weights[rows].astype(np.float64)
        return cls(*polar(positions[rows]), w / (w.sum() or 1))


@dataclass(frozen=True, eq=False)
class Density:
    """How the weight of the randoms is spread through a survey.

    Attributes:
        cuts: The planes that halve the sky again and again, as rows of a normal and an offset. The
            two halves of row i are cut by the rows 2i + 1 and 2i + 2.
        distances: Distances, in Mpc/h, that divide the weight into equal parts.
        moments: The coefficients of the randoms, as [patch, order].
        width: The width of a patch in the near part of the survey, in Mpc/h.
    """

    cuts: Floats
    distances: Floats
    moments: Floats
    width: float

    @classmethod
    def of(cls, positions: Floats, weights: Any) -> "Density":
        """Returns the density of randoms at these (N, 3) positions."""
        sample = _Sample.of(positions, weights)
        sizes, cuts, patches = np.abs(sample.weights), [], [np.arange(len(sample.weights))]
        distances = _quantiles(sample.distances, sizes, np.linspace(0, 1, 129))
        for level in range(_LEVELS.stop):
            spreads = [np.linalg.eigh(_spread(sample.directions[x], sizes[x])) for x in patches]
            width = np.median([math.sqrt(12 * abs(x[-1])) for x, _ in spreads]) * distances[25]
            can_halve = width > 1.5 * _LARGE and len(sizes) > 20 * _FEWEST * len(patches)
            if level in _LEVELS and not (can_halve and level + 1 in _LEVELS):
                break
            halves = []
            for rows, (_, axes) in zip(patches, spreads, strict=True):
                along = sample.directions[rows] @ axes[:, -1]
                cuts.append([*axes[:, -1], middle := _quantiles(along, sizes[rows], 0.5)])
                halves += [rows[along <= middle], rows[along > middle]]
            patches = halves
        planes = np.array(cuts)
        return cls(planes, distances, _moments(sample, planes, distances), float(width))

    def differences(self, positions: Floats, weights: Any) -> tuple[Floats, Floats]:
        """Returns the r.m.s. of D / R − 1, and the largest r.m.s. that chance can explain.

        Each array has two values: in distance, and on the sky.
        """
        from scipy.special import fdtri  # slow to import

        patches = len(self.moments)
        excess = _moments(_Sample.of(positions, weights), self.cuts, self.distances) - self.moments
        radial, freedom = excess[:, 1:].mean(axis=0), (patches - 1) * _ORDERS
        noise = np.sum((excess[:, 1:] - radial) ** 2) / freedom
        squares = np.array([patches * radial @ radial, excess[:, 0] @ excess[:, 0]])

        depth = float(self.distances[112] - self.distances[16]) * 4 / 3
        modes, redness = np.array([_ORDERS, patches - 1]), _redness(self.width, depth)
        limits = noise * modes * redness * fdtri(modes, freedom, 1 - _CHANCE)
        is_testable = len(positions) >= _FEWEST * patches and depth > 1e-6 * self.distances[-1]
        return np.sqrt(patches * squares), np.sqrt(patches * limits) + (
            0 if is_testable else np.inf
        )

    def check(self, positions: Floats, weights: Any, data: str, randoms: str) -> None:
        """Warns if the data follow another density. `data` and `randoms` are their names."""
        causes = {"in distance": "n(z), the same range of redshifts", "on the sky": "mask"}
        for where, found, limit in zip(causes, *self.differences(positions, weights), strict=True):
            if found > max(limit, _HARMLESS):
                warn(
                    f"the weighted distributions of {data} and {randoms} differ {where} by "
                    f"{found:.0%} r.m.s., which is more than clustering can explain. That biases "
                    f"the result on all scales: give both the same {causes[where]} and the same "
                    "kind of weights, such as FKP weights"
                )


def sample_rows(size: int, most: int) -> Any:
    """Returns an index of all rows or, if there are more than `most`, of a fixed random choice."""
    if size <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(size, most, replace=False))


def in_bulk(values: Floats, weights: Floats | None = None) -> Any:
    """Returns False for each stray value, which lies far from nearly all the weight.

    Strays add nothing to a product of densities, but bins that reach them would be too coarse.
    """
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    margin = (high - low) / 4
    return (values >= low - margin) & (values <= high + margin)


def polar(positions: Floats) -> tuple[Floats, Floats]:
    """Returns the unit vectors of (N, 3) positions, and their distances from the observer."""
    distances = np.sqrt(np.einsum("ij,ij->i", positions, positions))
    return positions / np.maximum(distances, 1e-300)[:, None], distances


def _redness(width: float, depth: float) -> Floats:
    """Returns by how much a difference in distance, and one on the sky, may exceed the noise.

    These are factors on the variance. The noise is measured on smaller scales than either
    difference, and galaxies have less power there, above all if the survey is narrow or shallow.
    """
    return np.clip(_LARGE / np.maximum([width, depth / _ORDERS], 1e-9), *_REDNESS)


def _moments(sample: _Sample, cuts: Floats, distances: Floats) -> Floats:
    """Returns the sums of the weights times each normalised polynomial, as [patch, order]."""
    nodes, patches = np.zeros(len(sample.weights), np.intp), len(cuts) + 1
    for _ in range(patches.bit_length() - 1):
        planes = cuts.take(nodes, axis=0)
        nodes = (
            2 * nodes + 1 + (np.einsum("ij,ij->i", sample.directions, planes[:, :3]) > planes[:, 3])
        )
    ranks = np.interp(sample.distances, distances, np.linspace(-1, 1, len(distances)))
    values = legendre.legvander(ranks, _ORDERS).T * sample.weights
    sums = np.transpose([np.bincount(nodes - len(cuts), x, patches) for x in values])
    return np.asarray(sums * np.sqrt(2 * np.arange(_ORDERS + 1) + 1))


def _quantiles(values: Floats, weights: Floats, shares: Any) -> Any:
    """Returns the values below which these shares of the weight lie, or 0 if there are none."""
    if not len(values):
        return 0.0
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def _spread(directions: Floats, weights: Floats) -> Floats:
    """Returns the weighted covariance matrix of some unit vectors."""
    if len(weights) < 2:
        return np.zeros((3, 3))
    return np.asarray(np.cov(directions.T, aweights=weights, bias=True))
