"""Estimates from its points where a catalogue lies, on the sky and in distance."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, warn
from pairspec.catalog.cosmology import spherical
from pairspec.catalog.density import Density, polar, sample_rows

_SAMPLE = 200_000  # at most this many points of a catalogue are used
_FEW = 8192  # points; they give an outline to about 1% of its size
_FINEST = 2.0**-14  # the smallest side of a patch, in radians
_MOST_ALONE = 0.1  # patches grow until at most this share of the points is alone in its patch


@dataclass(frozen=True, eq=False)
class Footprint:
    """A rough map of a survey, which is used to find data that do not match their randoms.

    The sky is divided into patches, by a cubic grid over the unit vectors of the directions.

    Attributes:
        side: The side of a patch, roughly in radians.
        cells: The sorted keys of the patches that hold points.
        nearest: The smallest distance from the observer, minus a margin, in Mpc/h.
        farthest: The largest distance, plus a margin, in Mpc/h.
        strays: The two fractions that `outside` is expected to give by chance, for new points from
            the same survey.
        density: How the weight is spread within the footprint, if that is known.
    """

    side: float
    cells: NDArray[np.int64]
    nearest: float
    farthest: float
    strays: tuple[float, float]
    density: Density | None = None

    @classmethod
    def of(cls, positions: Floats, weights: Floats | None = None) -> "Footprint":
        """Returns the footprint of (N, 3) positions. With `weights` it has their density too.

        A tenth of the points is not used for the patches. It measures how often a point of the
        survey falls outside them by chance.
        """
        directions, distances = _polar_sample(positions)
        fitted, held_back = directions[np.arange(len(directions)) % 10 != 1], directions[1::10]
        side = max(_FINEST, float(np.ptp(directions, axis=0).max()) / np.sqrt(len(directions)))
        while True:
            cells, numbers = np.unique(patch_keys(fitted, side), return_counts=True)
            if np.sum(numbers == 1) <= _MOST_ALONE * len(fitted) or side > 1:
                break
            side *= 1.5
        margin = np.ptp(distances) * (1e-3 + 10 / len(distances))
        span = float(distances.min() - margin), float(distances.max() + margin)
        strays = (_apart(held_back, cells, side).sum() + 1) / max(len(held_back), 1)
        density = None if weights is None else Density.of(positions, weights)
        return cls(side, cells, *span, (float(strays), 2 / len(distances)), density)

    def outside(self, positions: Floats) -> tuple[float, float]:
        """Returns the fractions of the points that lie outside: on the sky, and in distance."""
        directions, distances = _polar_sample(positions)
        beyond = (distances < self.nearest) | (distances > self.farthest)
        return float(_apart(directions, self.cells, self.side).mean()), float(beyond.mean())

    def covers(self, positions: Floats) -> NDArray[np.bool_]:
        """Returns True for each position whose direction is in the footprint, or next to it."""
        return np.asarray(~_apart(polar(positions)[0], self.cells, self.side))

    def check(self, positions: Floats, weights: Any, data: str, randoms: str) -> None:
        """Warns if more points lie outside than chance can explain, or if their density differs.

        `data` and `randoms` are the names of the two catalogues, for the message. The limit is
        generous, because galaxies cluster.
        """
        size, places = min(len(positions), _SAMPLE), ("footprint on the sky", "range of redshifts")
        fractions, is_inside = self.outside(positions), True
        for fraction, chance, where in zip(fractions, self.strays, places, strict=True):
            if fraction > 3 * chance + 4 * np.sqrt(chance / size):
                share = f"{fraction:.1%}" if fraction > 0.01 else f"{fraction:.2%}"
                warn(f"{share} of {data} lies outside the {where} of {randoms}")
                is_inside &= fraction < 0.01
        if self.density and is_inside:  # otherwise the cause has been named already
            self.density.check(positions, weights, data, randoms)


@dataclass(frozen=True)
class Outline:
    """Where a catalogue lies, in a few numbers that are weighted means over its points.

    Attributes:
        direction: The mean of the unit vectors. It is shorter for a wider footprint.
        distance: The mean distance from the observer, in Mpc/h.
        depth: The standard deviation of the distances, in Mpc/h.
    """

    direction: tuple[float, float, float]
    distance: float
    depth: float

    @classmethod
    def of(cls, positions: Floats, weights: Floats) -> "Outline":
        """Returns the outline of (N, 3) positions, from at most `_FEW` of them."""
        size = len(weights)
        rows = np.random.default_rng(0).choice(size, min(size, _FEW), replace=False)
        return cls._mean(*_polar_sample(positions[rows]), 0, weights[rows])

    @classmethod
    def joined(cls, parts: Sequence["Outline"], weights: Sequence[float]) -> "Outline":
        """Returns the outline of several regions, which have these total weights."""
        directions, distances, depths = zip(*map(astuple, parts), strict=True)
        return cls._mean(directions, distances, depths, weights)

    @classmethod
    def _mean(cls, directions: Any, distances: Any, depths: Any, weights: Any) -> "Outline":
        """Returns the outline of points or of regions. Each argument has a row for each of them."""
        mean = partial(np.average, axis=0, weights=np.abs(weights))
        variance = mean(np.square(depths) + np.square(distances - mean(distances)))
        return cls(tuple(mean(directions).tolist()), float(mean(distances)), math.sqrt(variance))

    @property
    def radius(self) -> float:
        """The r.m.s. distance of the unit vectors from their mean: about an angle in radians."""
        return math.sqrt(max(1 - math.hypot(*self.direction) ** 2, 0))

    @property
    def texts(self) -> tuple[str, str, str]:
        """The place on the sky, the radius on the sky, and the distances, in words."""
        (ra,), (dec,), _ = spherical(np.array([self.direction]))
        distances = f"{self.distance:.0f} +- {self.depth:.0f} Mpc/h"
        return f"RA {ra:.1f}, Dec {dec:.1f}", f"{math.degrees(self.radius):.3g} deg", distances


def effective_area(positions: Floats) -> float:
    """Estimates the area on the sky that the points cover, in steradians.

    It is the area in which the same number of uniform points would have as many close pairs.
    """
    directions, _ = _polar_sample(positions)
    longitude = np.arctan2(directions[:, 1], directions[:, 0])
    for side in 1.5 ** np.arange(-24.0, 2):  # the side of patches of equal area
        cells = np.floor(longitude / side) * 2**20 + np.floor(directions[:, 2] / side)
        numbers = np.unique(cells, return_counts=True)[1]
        if (pairs := int(np.sum(numbers * (numbers - 1)))) > 3 * len(directions):
            return float(min(side**2 * len(cells) * (len(cells) - 1) / pairs, 4 * np.pi))
    return 4 * np.pi


def _polar_sample(positions: Floats) -> tuple[Floats, Floats]:
    """Returns the unit vectors and the distances from the observer of at most `_SAMPLE` positions.

    If there are more, they are chosen at random with a fixed seed.
    """
    return polar(positions[sample_rows(len(positions), _SAMPLE)])


def patch_keys(directions: Floats, side: float) -> Any:
    """Returns the key of the patch that holds each direction."""
    return _key(np.floor(directions / side).astype(np.int64))


def _key(indices: Any) -> Any:
    """Packs the three grid indices of each patch into one integer."""
    return indices[..., 0] * 2**40 + indices[..., 1] * 2**20 + indices[..., 2]


def _apart(directions: Floats, cells: NDArray[np.int64], side: float) -> Any:
    """Returns True for each direction that is neither in nor next to any of the patches `cells`."""
    own = patch_keys(directions, side)
    apart = np.ones(len(own), bool)
    for step in _key(np.array(list(itertools.product([0, -1, 1], repeat=3)))):
        sought = own[apart] + step
        apart[apart] = cells.take(np.searchsorted(cells, sought), mode="clip") != sought
    return apart
