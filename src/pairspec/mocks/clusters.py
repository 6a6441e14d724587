"""Mocks made of Gaussian clusters (a Thomas process).

Their power spectrum has a closed form at every k, and drawing them needs no grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from pairspec.base import Floats, positive
from pairspec.bins import as_bins, as_bispectrum_ells, as_ells
from pairspec.catalog import Catalog
from pairspec.mocks.geometry import Geometry, check_size, generator
from pairspec.quadrature import bin_rule, binned, integral, refined
from pairspec.units import WAVENUMBER

_K_NODES = 4, 8, 16, 32, 64, 128  # in each bin of a bispectrum, until it has converged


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
        return binned(self.power, as_bins(k, "k", WAVENUMBER), as_ells(ells))

    def triangles(self, k1: Floats, k2: Floats, k3: Floats, mu1: Floats, mu2: Floats) -> Floats:
        """Returns the exact B in (Mpc/h)⁶, from three sides and the cosines of the first two."""
        along = (k1 * mu1) ** 2 + (k2 * mu2) ** 2 + (k1 * mu1 + k2 * mu2) ** 2
        across = k1**2 + k2**2 + k3**2 - along
        spread = self.sigma_perp**2 * across + self.sigma_par**2 * along
        return np.asarray(np.exp(-spread / 2) / self.density**2)

    def bispectrum(self, k: str | ArrayLike, ells: Sequence[int] = (0, 1, 2, 3, 4)) -> Floats:
        """Returns the exact B_ℓ, averaged over orientations and over the bins `k`, as [ℓ, k1, k2].

        As in `multipoles`, the window is not applied.
        """
        bins, ells = as_bins(k, "k", WAVENUMBER), as_bispectrum_ells(ells)
        values = np.empty((len(ells), len(bins), len(bins)))
        for a, b in combinations_with_replacement(range(len(bins)), 2):
            estimates = (self._in_two_bins(bins[[a, b]], ells, nodes) for nodes in _K_NODES)
            values[:, a, b] = values[:, b, a] = refined(estimates, "k")[:-1]
        return values / self.density**2

    def _in_two_bins(self, bins: Floats, ells: tuple[int, ...], nodes: int) -> Floats:
        """Returns density² × B_ℓ, and then its size, from this many `nodes` in each of two bins."""
        (k1, k2), (first, second) = bin_rule(bins, nodes)

        def sums(x: Floats, weights: Floats) -> Floats:
            cosines = 2 * x - 1
            values = first @ np.array([second @ self._triangles(k, k2, cosines) for k in k1])
            projector = legendre.legvander(cosines, max(ells)) * (2 * np.arange(max(ells) + 1) + 1)
            return np.asarray(values * weights @ projector[:, [*ells, 0]])

        return integral(sums, "the angle between k1 and k2")

    def _triangles(self, k1: float, k2: Floats, cosines: Floats) -> Floats:
        """Returns density² × B, averaged over orientations, as [k2, cosine].

        B is the exponential of a quadratic form in the line of sight. Its mean over rotations about
        the triangle's normal is the Bessel function I_0, so only μ is integrated here.
        """
        from scipy.special import i0e  # slow to import

        k2, cosines = k2[:, None, None], cosines[:, None]
        trace = 2 * (k1**2 + k2**2 + k1 * k2 * cosines)
        gap = np.sqrt(np.maximum(trace**2 - 12 * (k1 * k2) ** 2 * (1 - cosines**2), 0))

        def sums(mu: Floats, weights: Floats) -> Floats:
            stretch = (self.sigma_par**2 - self.sigma_perp**2) * (1 - mu**2) / 4
            swing = np.abs(stretch) * gap
            values = np.exp(swing - trace * (self.sigma_perp**2 / 2 + stretch)) * i0e(swing)
            return np.array([values @ weights] * 2)  # B is positive, so it is its own size

        return np.asarray(integral(sums, "μ")[0])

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
