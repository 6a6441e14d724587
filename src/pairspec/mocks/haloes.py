"""Mocks of galaxies in haloes, in the manner of the QPM mocks of §6.2.1.

Haloes form at random places where a smooth linear field is high, and then move with its Zel'dovich
displacement. Each gets a central galaxy, and a Poisson number of satellites.

A place's height ν is a Gaussian number of unit variance, which has the correlation ρ with the field
there. A halo forms if ν is above a threshold, and its mass rises with ν. Haloes of height ν then
have the linear bias 1 + ρ ν / σ, where σ is the field's standard deviation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pairspec.base import Floats, InputError, positive
from pairspec.catalog import Catalog
from pairspec.mocks.field import SmoothField
from pairspec.mocks.geometry import Geometry, check_size, generator
from pairspec.mocks.grid import MARGIN
from pairspec.mocks.spectrum import smooth_power

MASS_SCATTER = 0.9  # the standard deviation of ln M
RADIUS = 0.7  # the comoving virial radius of the median halo, in Mpc/h; of about 2e13 M_sun/h
CONCENTRATION = 5.0  # of the satellites' NFW profile
CENTRAL_SPEED = 0.4  # the velocity dispersion of a central, over that of its satellites
_MOST_CORRELATION = 0.9  # the largest ρ
_THRESHOLDS = np.linspace(0, 2.5, 51)  # a higher one gives a larger bias, but takes longer
_PLACES = 2**18  # the places that are tried at once, which fit in the cache


@dataclass(frozen=True)
class Haloes:
    """Mocks with central and satellite galaxies in haloes. The defaults resemble BOSS CMASS.

    Attributes:
        matter_power: A function that gives the linear P(k) in (Mpc/h)³ for an array of k. The
            default is that of `Lognormal`.
        bias: The linear bias b of the galaxies.
        beta: The Kaiser parameter β = f / b.
        satellites: The share of the galaxies that are satellites.
        sigma_virial: The r.m.s. shift along the line of sight of a satellite in a halo of the
            median mass, in Mpc/h. It grows as the cube root of the mass.
    """

    matter_power: Callable[[Floats], Floats] | None = None
    bias: float = 2.0
    beta: float = 0.4
    satellites: float = 0.1
    sigma_virial: float = 3.0

    def __post_init__(self) -> None:
        positive(self.bias, "bias")
        positive(self.beta, "beta", or_zero=True)
        positive(self.sigma_virial, "sigma_virial", or_zero=True)
        if positive(self.satellites, "satellites", or_zero=True) >= 1:
            raise InputError(f"satellites is a share below 1, not {self.satellites:g}")

    def sample(self, geometry: Geometry, seed: int = 0) -> Catalog:
        """Draws one mock in a `PeriodicBox` or a `Cone`. The same seed gives the same mock."""
        rng = generator(seed, stream=0)
        field = SmoothField(self.matter_power or smooth_power, *geometry.region(MARGIN), rng)
        places, masses = self._haloes(field, geometry, rng)
        moved = field.displacement(places)
        centres = places + moved
        flow = self.beta * self.bias * np.sum(moved * geometry.line_of_sight(centres), axis=1)

        per_mass = self.satellites / (1 - self.satellites) * math.exp(-(MASS_SCATTER**2) / 2)
        haloes = np.arange(len(masses))
        hosts = np.append(haloes, np.repeat(haloes, rng.poisson(per_mass * masses)))
        positions, sizes = centres[hosts], np.cbrt(masses[hosts])
        satellites = slice(len(haloes), None)
        positions[satellites] += _nfw_offsets(RADIUS * sizes[satellites], rng)
        virial = self.sigma_virial * sizes * rng.standard_normal(len(hosts))
        virial[: len(haloes)] *= CENTRAL_SPEED
        positions += (flow[hosts] + virial)[:, None] * geometry.line_of_sight(positions)
        return geometry.observe(positions, rng, f"halo mock {seed}")

    def _haloes(
        self, field: SmoothField, geometry: Geometry, rng: Generator
    ) -> tuple[Floats, Floats]:
        """Returns the place where each halo forms, and its mass over the median mass."""
        from scipy.special import ndtr, ndtri  # slow to import

        threshold, correlation = self._threshold(field.sigma)
        corner, sides = geometry.region(MARGIN)
        share = ndtr(-threshold)
        tried = check_size(geometry.peak_density * (1 - self.satellites) * sides.prod() / share)
        slabs, found = math.ceil(tried / _PLACES), []
        for slab in range(slabs):
            fractions = rng.random((rng.poisson(tried / slabs), 3))
            fractions[:, 0] = (slab + fractions[:, 0]) / slabs
            places = geometry.nearby(corner + sides * fractions, MARGIN)
            heights = math.sqrt(1 - correlation**2) * rng.standard_normal(len(places))
            if correlation:
                heights += correlation / field.sigma * field.density(places)
            found.append(np.column_stack([places, heights])[heights > threshold])
        haloes = np.vstack(found)
        higher = ndtr(-haloes[:, 3]) / share  # the share of the haloes that are higher than each
        return haloes[:, :3], np.exp(-MASS_SCATTER * ndtri(higher))

    def _threshold(self, sigma: float) -> tuple[float, float]:
        """Returns the lowest threshold that can give the galaxies their bias, and the ρ for it."""
        from scipy.special import ndtr, ndtri  # slow to import

        x, weights = np.polynomial.hermite_e.hermegauss(32)  # x is ln M over its scatter
        satellites = np.exp(MASS_SCATTER * x - MASS_SCATTER**2 / 2)
        galaxies = weights / weights.sum() * (1 - self.satellites + self.satellites * satellites)
        mean_heights = -ndtri(np.outer(ndtr(-_THRESHOLDS), ndtr(-x))) @ galaxies
        correlations = (self.bias - 1) * sigma / mean_heights
        if not (possible := np.abs(correlations) <= _MOST_CORRELATION).any():
            most = 1 + _MOST_CORRELATION * mean_heights[-1] / sigma
            raise InputError(f"with this matter_power, haloes have a bias of at most {most:.2g}")
        return float(_THRESHOLDS[possible][0]), float(correlations[possible][0])


def _nfw_offsets(radii: Floats, rng: Generator) -> Floats:
    """Draws one point from an NFW profile (Navarro et al. 1997) within each of these radii."""
    x = CONCENTRATION * np.linspace(0, 1, 1025) ** 2
    enclosed = np.log1p(x) - x / (1 + x)
    distances = np.interp(rng.random(len(radii)), enclosed / enclosed[-1], x / CONCENTRATION)
    directions = rng.standard_normal((len(radii), 3))
    scales = distances * radii / np.linalg.norm(directions, axis=1)
    return np.asarray(directions * scales[:, None])
