"""Turns a triple table into a quadrature rule over triangles (r1, r2, cos θ).

A triple table holds the sums of polynomials in r1, r2 and cos θ over the counted triples, each
weighted by the windows W(r1) W(r2). Any polynomial of the same degrees is fixed by its values on a
grid of nodes. So its sum over the triples, as in Eq. 7.12, is a weighted sum of those values.

Below, L_ℓ are Legendre polynomials of cos θ, and T_n are Chebyshev polynomials of 2 r / R0 − 1.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pairspec.base import Floats
from pairspec.counting import TripleTable
from pairspec.estimators.kernels import window
from pairspec.harmonics import Degrees, basis, directions, inverse_norm, is_coupled, sphere_rule
from pairspec.quadrature import radial_rule


@dataclass(frozen=True)
class Triangles:
    """A grid of triangles, with Chebyshev nodes in r1 and r2, and Gauss-Legendre nodes in cos θ.

    Arrays on the grid have the shape [cos θ, r1, r2].

    Attributes:
        radius: R0, the upper limit of r1 and r2, in Mpc/h.
        radial: The number of nodes in each of r1 and r2.
        orders: The number of nodes in cos θ, which is also the number of angular orders.
    """

    radius: float
    radial: int
    orders: int

    @cached_property
    def r(self) -> Floats:
        return self.radius * (chebyshev.chebpts1(self.radial) + 1) / 2

    @cached_property
    def cosines(self) -> Floats:
        return legendre.leggauss(self.orders)[0]

    def sides(self) -> list[Floats]:
        """Returns the lengths r1, r2 and r3 of the three sides, each on the whole grid."""
        cosines, r1, r2 = np.meshgrid(self.cosines, self.r, self.r, indexing="ij")
        return [r1, r2, np.sqrt(r1**2 + r2**2 - 2 * r1 * r2 * cosines)]

    def series(self, values: Floats) -> Floats:
        """Returns the coefficients [ℓ, n, m] of the series in L_ℓ T_n T_m through these values."""
        angular, radial = self._interpolation
        return np.tensordot(angular, radial @ values @ radial.T, 1)

    def weights(self, table: TripleTable) -> Floats:
        """Returns the weight of each node, for sums over the normalised triples of a triple table.

        Any degrees of the triple table that are too high for this grid are ignored.
        """
        moments = table.moments[: self.orders, : self.radial, : self.radial] / table.norm
        return self._weights(moments)

    def weights_times(self, table: TripleTable, degrees: Degrees) -> Floats:
        """Returns the `weights` of the triples, each multiplied by S of these `degrees`, L > 0."""
        products = _products(degrees, self.orders).items()
        moments = sum(np.multiply.outer(factors, table.sums(x)) for x, factors in products)
        return self._weights(np.asarray(moments) / table.norm)

    def volumes(self) -> Floats:
        """Returns the weight of each node, for integrals over W(r1) W(r2) d³r1 d³r2."""
        r, volumes = windowed_rule(self.radius, 4 * self.radial)
        integrals = volumes @ chebyshev.chebvander(2 * r / self.radius - 1, self.radial - 1)
        isotropic = np.arange(self.orders)[:, None, None] == 0
        return self._weights(isotropic * np.outer(integrals, integrals))

    def _weights(self, moments: Floats) -> Floats:
        """Converts the sums of L_ℓ T_n T_m, given as [ℓ, n, m], to weights of the nodes."""
        angular, radial = self._interpolation
        return np.tensordot(angular.T, radial.T @ moments @ radial, 1)

    @cached_property
    def _interpolation(self) -> tuple[Floats, Floats]:
        """The two matrices that turn values at the nodes into coefficients, in cos θ and in r."""
        angular = legendre.legvander(self.cosines, self.orders - 1)
        radial = chebyshev.chebvander(2 * self.r / self.radius - 1, self.radial - 1)
        return np.linalg.inv(angular).astype(float), np.linalg.inv(radial).astype(float)


@cache
def _products(degrees: Degrees, orders: int) -> dict[Degrees, Floats]:
    """Writes L_j(cos θ) S as a sum of multipoles. It returns the factor [j] on each, j < `orders`.

    L_j does not change if both sides turn together, so all of them have the same L.
    """
    *sides, sight = degrees
    degree = 2 * (max(sides) + orders - 1)
    mu, weights = legendre.leggauss(degree // 2 + 1)
    second, shares = sphere_rule(degree)
    first, second = np.broadcast_arrays(directions(mu, 0)[:, None], second)
    weighted = basis(degrees, first, second) * np.outer(weights / 2, shares)
    products = legendre.legvander(np.sum(first * second, axis=-1), orders - 1) * weighted[..., None]
    near = [range(max(0, ell - orders + 1), ell + orders) for ell in sides]
    coupled = [(a, b, sight) for a in near[0] for b in near[1] if is_coupled(a, b, sight)]
    return {x: inverse_norm(x) * np.tensordot(basis(x, first, second), products) for x in coupled}


def windowed_rule(radius: float, shells: int) -> tuple[Floats, Floats]:
    """Returns the radii and weights of a quadrature rule for ∫ W(r; R0) f(r) d³r, R0 = `radius`.

    `shells` should be a multiple of four, so that the pieces of W (Eq. 3.1) join at shell edges.
    """
    r, volumes = (x.ravel() for x in radial_rule(np.linspace(0, radius, shells + 1), 12))
    return r, volumes * window(r, radius)
