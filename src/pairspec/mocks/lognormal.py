"""Lognormal mocks (Coles & Jones 1991), with Kaiser and fingers-of-God distortions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError, positive
from pairspec.catalog import Catalog
from pairspec.distortions import kaiser_lorentzian
from pairspec.mocks.geometry import Geometry, check_size, generator
from pairspec.mocks.grid import MARGIN, MockGrid
from pairspec.mocks.spectrum import checked_power, smooth_power


@dataclass(frozen=True)
class Lognormal:
    """Mocks whose galaxies are Poisson draws from a lognormal density field on a grid.

    Attributes:
        matter_power: A function that gives P(k) in (Mpc/h)³ for an array of k. The default is a
            smooth ΛCDM-like spectrum with σ8 = 0.6, which is the value near z = 0.57.
        bias: The linear bias b.
        beta: The Kaiser parameter β = f / b.
        sigma_fog: The scale of the fingers of God, in Mpc/h.
        cell: The largest allowed grid spacing, in Mpc/h. The mocks have little clustering beyond k
            = π / cell.
    """

    matter_power: Callable[[Floats], Floats] | None = None
    bias: float = 2.0
    beta: float = 0.4
    sigma_fog: float = 3.0
    cell: float = 6.0

    def __post_init__(self) -> None:
        positive(self.bias, "bias")
        positive(self.beta, "beta", or_zero=True)
        positive(self.sigma_fog, "sigma_fog", or_zero=True)
        positive(self.cell, "cell")

    def power(self, k: ArrayLike, mu: ArrayLike) -> Floats:
        """Returns the model P(k, μ) of Eq. 6.2, in (Mpc/h)³.

        The mocks follow its Kaiser factor only on large scales, where linear theory holds.
        """
        k, mu = np.asarray(k, dtype=np.float64), np.asarray(mu, dtype=np.float64)
        distortion = kaiser_lorentzian(k, mu, self.bias, self.beta, self.sigma_fog)
        return np.asarray((self.matter_power or smooth_power)(k) * distortion)

    def sample(self, geometry: Geometry, seed: int = 0) -> Catalog:
        """Draws one mock in a `PeriodicBox` or a `Cone`. The same seed gives the same mock."""
        rng = generator(seed, stream=0)
        corner, sides = geometry.region(MARGIN)
        check_size(geometry.peak_density * sides.prod())
        grid = MockGrid(sides, self.cell)
        density = self._density(grid, rng)

        occupancy = rng.poisson(density * geometry.peak_density * grid.cell.prod()).ravel()
        cells = np.repeat(np.arange(occupancy.size), occupancy)
        indices = np.column_stack(np.unravel_index(cells, grid.shape))
        positions = corner + grid.cell * (indices + rng.random(indices.shape))

        # In linear theory, the shift to redshift space comes from a field with divergence −β δ.
        potential = self.beta * np.fft.rfftn(density) / np.where(grid.k > 0, grid.k, np.inf) ** 2
        shift = np.column_stack([grid.real(1j * k * potential).ravel()[cells] for k in grid.axes])
        sight = geometry.line_of_sight(positions)
        along = np.sum(shift * sight, axis=1)
        # A shift by the product of two Gaussian numbers gives exactly the Lorentzian of Eq. 6.2.
        along += self.sigma_fog * rng.standard_normal((2, len(cells))).prod(axis=0)
        return geometry.observe(positions + along[:, None] * sight, rng, f"lognormal mock {seed}")

    def _density(self, grid: MockGrid, rng: Generator) -> Floats:
        """Draws 1 + δ on the grid.

        It is the exponential of a Gaussian field, whose spectrum is chosen so that δ has the wanted
        correlation function in real space.
        """
        power = np.zeros(grid.k.shape)
        power[grid.k > 0] = checked_power(self.power(grid.k[grid.k > 0], 0))
        for k, spacing in zip(grid.axes, grid.cell, strict=True):
            power /= np.sinc(k * spacing / (2 * np.pi)) ** 2  # undoes the grid's smoothing
        xi = grid.real(power) / grid.cell.prod()
        if xi.min() <= -1:
            raise InputError("no lognormal field has this spectrum: its ξ falls below −1")
        gaussian_power = np.fft.rfftn(np.log1p(xi)).real.clip(min=0)
        noise = np.fft.rfftn(rng.standard_normal(grid.shape))
        variance = grid.real(gaussian_power)[0, 0, 0]
        return np.asarray(np.exp(grid.real(noise * np.sqrt(gaussian_power)) - variance / 2))
