"""Mocks made of Gaussian clusters (a Thomas process).

Their power spectrum has a closed form at every k, and drawing them needs no grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from pairspec.base import Floats, positive
from pairspec.bins import as_bins, as_bispectrum_ells, as_ells
from pairspec.catalog import Catalog
from pairspec.mocks.geometry import Geometry, check_size, generator
from pairspec.quadrature import angular_rule, bin_rule, legendre_projector
from pairspec.units import WAVENUMBER


@dataclass(frozen=True)
class Clusters:
    """Mocks with uniformly random centres, each with a Gaussian cloud of galaxies around it.

    The number of galaxies in a cloud has a Poisson distribution.

    Attributes:
        density: The number density of the centres, in (h/Mpc)³. The power at k = 0 is its inverse.
        sigma_perp: The r.m.s. size of a cloud along each axis across the line of sight, in Mpc/h.
        sigma_par: The r.m.s. size of a cloud along the line of sight, in Mpc/h.
    """

    density: float = 1e-4
    sigma_perp: float = 1.5
    sigma_par: float = 3.0

    def __post_init__(self) -> None:
        positive(self.density, "the density of clusters")
        positive(self.sigma_perp, "sigma_perp")
        positive(self.sigma_par, "sigma_par")

    def power(self, k: ArrayLike, mu: ArrayLike) -> Floats:
        """Returns the exact P(k, μ) in (Mpc/h)³, without shot noise."""
        variance = self.sigma_perp**2 + (self.sigma_par**2 - self.sigma_perp**2) * np.square(mu)
        return np.asarray(np.exp(-np.square(k) * variance) / self.density)

    def multipoles(self, k: str | ArrayLike, ells: Sequence[int] = (0, 2, 4)) -> Floats:
        """Returns the exact P_ℓ averaged over the bins `k`, as [ℓ, bin].

        This is what `power_spectrum` measures if R0 is more than ten times the larger σ, because
        the window is then close to 1 across a whole cloud.
        """
        orders, nodes = np.array(as_ells(ells)) // 2, 64
        mu, _ = angular_rule(nodes)
        averages = []
        for wavenumbers, weights in zip(*bin_rule(as_bins(k, "k", WAVENUMBER), nodes), strict=True):
            averages.append(weights @ self.power(wavenumbers[:, None], mu))
        return np.asarray(averages @ legendre_projector(nodes, orders.max() + 1)[:, orders]).T

    def bispectrum(self, k: str | ArrayLike, ells: Sequence[int] = (0, 1, 2, 3, 4)) -> Floats:
        """Returns the exact B_ℓ, averaged over orientations and over the bins `k`, as [ℓ, k1, k2].

        As in `multipoles`, the window is not applied.
        """
        from scipy.special import i0e  # slow to import

        nodes, ells = 32, as_bispectrum_ells(ells)
        wavenumbers, volumes = bin_rule(as_bins(k, "k", WAVENUMBER), nodes // 2)
        cosines, weights = legendre.leggauss(2 * nodes)
        projector = legendre.legvander(cosines, max(ells)) * (np.arange(max(ells) + 1) + 0.5)
        projector = projector[:, ells] * weights[:, None]

        # B is the exponential of a quadratic form in the line of sight. Its mean over rotations
        # about the triangle's normal is the Bessel function I_0, so only μ is integrated here.
        mu, mu_weights = angular_rule(nodes // 2)
        stretch = (self.sigma_par**2 - self.sigma_perp**2) * (1 - mu**2) / 4
        rows = []
        for first, first_volumes in zip(wavenumbers, volumes, strict=True):
            k1, k2 = first[:, None, None, None, None], wavenumbers[..., None, None]
            trace = 2 * (k1**2 + k2**2 + k1 * k2 * cosines[:, None])
            squared_gap = trace**2 - 12 * (k1 * k2) ** 2 * (1 - cosines[:, None] ** 2)
            swing = np.abs(stretch) * np.sqrt(np.maximum(squared_gap, 0))
            values = np.exp(swing - trace * (self.sigma_perp**2 / 2 + stretch)) * i0e(swing)
            multipoles = values @ mu_weights @ projector
            rows.append(np.einsum("i,bj,ibjl->lb", first_volumes, volumes, multipoles))
        return np.asarray(np.stack(rows, axis=1) / self.density**2)

    def sample(self, geometry: Geometry, seed: int = 0) -> Catalog:
        """Draws one mock in a `PeriodicBox` or a `Cone`. The same seed gives the same mock."""
        rng = generator(seed, stream=0)
        corner, sides = geometry.region(margin=6 * max(self.sigma_perp, self.sigma_par))
        check_size(max(self.density, geometry.peak_density) * sides.prod())
        centres = corner + sides * rng.random((rng.poisson(self.density * sides.prod()), 3))
        members = rng.poisson(geometry.peak_density / self.density, len(centres))
        positions = np.repeat(centres, members, axis=0)

        sight = geometry.line_of_sight(positions)
        scatter = rng.standard_normal(positions.shape)
        along = np.sum(scatter * sight, axis=1, keepdims=True)
        positions += self.sigma_perp * scatter + (self.sigma_par - self.sigma_perp) * along * sight
        return geometry.observe(positions, rng, f"cluster mock {seed}")
