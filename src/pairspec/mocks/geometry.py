"""The volumes in which mocks are drawn: a periodic box, or a survey cone.

A mock is made in two steps. First, points fill a box around the volume at the peak density. Then
`observe` keeps the points that a survey would see.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from pairspec.base import Floats, InputError, positive, whole
from pairspec.catalog import Catalog, Cosmology, as_box
from pairspec.catalog.cosmology import MAX_REDSHIFT, spherical, unit_vectors

MOST_POINTS = 1e9


def generator(seed: int, stream: int) -> Generator:
    """Returns the random number generator for a seed and a stream.

    Mocks, randoms, holes and fibres each have their own stream, so they are independent even if
    they have the same seed.
    """
    return np.random.default_rng([whole(seed, "seed", 0), stream])


def check_size(points: float) -> float:
    """Returns the number of points, or raises an `InputError` if it is too large to draw."""
    if points > MOST_POINTS:
        raise InputError(f"this mock would draw {points:.2g} points; the limit is {MOST_POINTS:g}")
    return points


class PeriodicBox:
    """A periodic box with one corner at the origin. The line of sight is the z axis.

    Args:
        sides: One length for a cube, or three lengths, in Mpc/h.
        density: The mean number density of a mock, in (h/Mpc)³.
    """

    def __init__(self, sides: str | ArrayLike, density: float) -> None:
        self.sides = as_box(sides)
        self.peak_density = positive(density, "density")

    def region(self, margin: float) -> tuple[Floats, Floats]:
        """Returns the lower corner and the sides of the box. A periodic box ignores `margin`."""
        return np.zeros(3), np.array(self.sides)

    def line_of_sight(self, positions: Floats) -> Floats:
        """Returns the unit vector along z, as one row that holds for all positions."""
        return np.array([[0.0, 0.0, 1.0]])

    def nearby(self, positions: Floats, margin: float) -> Floats:
        """Returns all the positions, since every part of a periodic box is seen."""
        return positions

    def observe(self, positions: Floats, rng: Generator, name: str) -> Catalog:
        """Returns a catalogue of all the points, wrapped into the box."""
        return Catalog(positions % self.sides, name=name)


@dataclass(frozen=True)
class Cone:
    """A survey volume: a range of RA and Dec with round holes, an n(z), and FKP weights.

    Attributes:
        ra: The limits in right ascension, in degrees. The lower limit may be negative.
        dec: The limits in declination, in degrees.
        redshifts: The increasing redshifts at which n(z) is given.
        densities: n(z) in (h/Mpc)³. It is linear between the redshifts, and zero outside them.
        cosmology: The cosmology that turns redshifts into distances.
        holes: The number of circles on the sky that are masked.
        hole_radius: The radius of each hole, in degrees.
        hole_seed: The seed that places the holes.
        fkp_power: P0 in the weights 1 / (1 + n P0), in (Mpc/h)³. With zero, all weights are 1.
    """

    ra: tuple[float, float]
    dec: tuple[float, float]
    redshifts: Sequence[float]
    densities: Sequence[float]
    cosmology: Cosmology
    holes: int = 0
    hole_radius: float = 0.5
    hole_seed: int = 0
    fkp_power: float = 1e4

    def __post_init__(self) -> None:
        if not 0 < self.ra[1] - self.ra[0] <= 360:
            raise InputError(
                f"ra must rise, by 360 degrees at most, as in (-10, 10); it is {self.ra}"
            )
        if not -90 <= self.dec[0] < self.dec[1] <= 90:
            raise InputError(f"dec must rise, and stay within ±90 degrees; it is {self.dec}")
        z, n = np.asarray(self.redshifts), np.asarray(self.densities)
        if len(z) < 2 or not (np.all(np.diff(z) > 0) and z[0] >= 0 and z[-1] <= MAX_REDSHIFT):
            raise InputError(f"n(z) needs two or more rising redshifts in 0 to {MAX_REDSHIFT:g}")
        if n.shape != z.shape or not (n.min() >= 0 and 0 < n.max() < np.inf):
            raise InputError(
                "n(z) needs one finite density ≥ 0 for each redshift, and not all zero"
            )
        whole(self.holes, "holes", 0)
        positive(self.hole_radius, "hole_radius")
        positive(self.fkp_power, "fkp_power", or_zero=True)

    @property
    def peak_density(self) -> float:
        """The largest value of n(z), in (h/Mpc)³."""
        return float(np.max(self.densities))

    def region(self, margin: float) -> tuple[Floats, Floats]:
        """Returns the lower corner and the sides of a box around the cone, in Mpc/h.

        The box extends beyond the cone by `margin` on every side.
        """
        # x, y and z are extreme at the limits of RA and Dec, or at multiples of 90° between them.
        ra = np.append(np.arange(math.ceil(self.ra[0] / 90) * 90, self.ra[1], 90), self.ra)
        dec = np.clip([-90, 0, 90], *self.dec)
        directions = unit_vectors(*(grid.ravel() for grid in np.meshgrid(ra, dec)))
        corners = np.vstack([distance * directions for distance in self._radial[0][[0, -1]]])
        return corners.min(axis=0) - margin, np.ptp(corners, axis=0) + 2 * margin

    def line_of_sight(self, positions: Floats) -> Floats:
        """Returns the unit vector from the observer to each position, as [point, 3]."""
        return np.asarray(positions / np.linalg.norm(positions, axis=1, keepdims=True))

    def nearby(self, positions: Floats, margin: float) -> Floats:
        """Drops the positions that are nearer or further than the cone by more than `margin`."""
        near, far = self._radial[0][[0, -1]]
        distance = np.sqrt(np.einsum("ij,ij->i", positions, positions))
        return np.asarray(positions[(distance > near - margin) & (distance < far + margin)])

    def observe(self, positions: Floats, rng: Generator, name: str) -> Catalog:
        """Returns a catalogue of the points that the survey sees, with their FKP weights.

        `positions` must have the peak density. Points are dropped at random to give n(z), and all
        points outside the footprint or inside a hole are dropped.
        """
        ra, dec, distance = spherical(positions)
        nbar = self._density(distance)
        seen = rng.random(len(positions)) * self.peak_density < nbar
        seen &= (ra - self.ra[0]) % 360 < self.ra[1] - self.ra[0]
        seen &= (dec >= self.dec[0]) & (dec < self.dec[1])
        seen[seen] = self._unmasked(self.line_of_sight(positions[seen]))
        return self._catalog(positions[seen], nbar[seen], name)

    def randoms(
        self, factor: float, seed: int = 0, redshifts_from: Catalog | None = None
    ) -> Catalog:
        """Draws randoms with the cone's footprint and n(z), `factor` times as dense as a mock.

        With `redshifts_from`, each random has the distance and the weight of one of its points.
        That gives the radial integral constraint, as in the catalogues of BOSS and DESI.
        """
        rng = generator(seed, stream=1)
        distances, enclosed = self._radial
        size = round(check_size(positive(factor, "factor") * enclosed[-1]))
        positions, nbar, filled = np.empty((size, 3)), np.empty(size), 0
        for start in range(0, size, 2**18):
            directions = self._directions(min(2**18, size - start), rng)
            directions = directions[self._unmasked(directions)]
            distance = np.interp(rng.random(len(directions)) * enclosed[-1], enclosed, distances)
            rows = slice(filled, filled := filled + len(distance))
            positions[rows], nbar[rows] = directions * distance[:, None], self._density(distance)
        if redshifts_from is None:
            return self._catalog(positions[:filled], nbar[:filled], "randoms")
        drawn = redshifts_from.take(rng.integers(len(redshifts_from), size=filled))
        distance = np.linalg.norm(drawn.positions, axis=1)
        positions = self.line_of_sight(positions[:filled]) * distance[:, None]
        return Catalog(positions, drawn.weights, self._density(distance), name="randoms")

    def _catalog(self, positions: Floats, nbar: Floats, name: str) -> Catalog:
        return Catalog(positions, 1 / (1 + nbar * self.fkp_power), nbar, name=name)

    def _density(self, distance: Floats) -> Floats:
        """Returns n(z) at these comoving distances."""
        redshift = self.cosmology.redshift(distance)
        return np.interp(redshift, self.redshifts, self.densities, left=0, right=0)

    @cached_property
    def _radial(self) -> tuple[Floats, Floats]:
        """A grid of distances, and the mean number of points within each, ignoring the holes."""
        near, far = self.cosmology.distance(np.asarray(self.redshifts)[[0, -1]])
        edges = np.linspace(near, far, 2**14)
        solid_angle = np.radians(np.ptp(self.ra)) * np.ptp(np.sin(np.radians(self.dec)))
        shells = solid_angle * np.diff(edges**3) / 3 * self._density((edges[1:] + edges[:-1]) / 2)
        return edges, np.append(0, np.cumsum(shells))

    def _directions(self, size: int, rng: Generator) -> Floats:
        """Draws unit vectors uniformly within the limits of RA and Dec."""
        low, high = np.sin(np.radians(self.dec))
        dec = np.degrees(np.arcsin(rng.uniform(low, high, size)))
        return unit_vectors(rng.uniform(self.ra[0], self.ra[1], size), dec)

    def _unmasked(self, directions: Floats) -> NDArray[np.bool_]:
        """Returns True for each unit vector that lies outside all holes."""
        if not self.holes:
            return np.ones(len(directions), dtype=bool)
        chord = 2 * math.sin(math.radians(min(self.hole_radius, 180)) / 2)
        distance, _ = self._hole_centres.query(directions, distance_upper_bound=chord)
        return np.asarray(np.isinf(distance))

    @cached_property
    def _hole_centres(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self._directions(self.holes, generator(self.hole_seed, stream=2)))


Geometry: TypeAlias = PeriodicBox | Cone


def _cmass_north(ra: tuple[float, float], dec: tuple[float, float]) -> Cone:
    """Returns a cone with the n(z) of BOSS CMASS North, and the cosmology of §6.2.1."""
    z = 0.4275 + 0.02 * np.arange(15)
    n = [0.93, 2.26, 3.37, 3.96, 4.25, 3.97, 3.53, 3.10, 2.42, 1.99, 1.49, 1.15, 0.81, 0.58, 0.40]
    cut = z.clip(0.43, 0.70)
    densities = 0.9478e-4 * np.interp(cut, z, n)  # scaled to 640,000 galaxies on 7,400 deg²
    return Cone(ra, dec, tuple(cut.tolist()), tuple(densities.tolist()), Cosmology(omega_m=0.29))


BOSS = _cmass_north(ra=(110, 260), dec=(-3, 54))  # 7,400 deg²
BOSS_PATCH = _cmass_north(ra=(167.5, 192.5), dec=(-12.5, 12.5))
