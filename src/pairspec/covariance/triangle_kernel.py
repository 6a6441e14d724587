"""The bispectrum's kernel (Eq. D.3) in Fourier space, on a grid of triangles.

A triangle of wavevectors has the sides k1 = q − k/2, k2 = −q − k/2 and k. The kernel depends only
on its shape: on the lengths of k and q, and on the cosine of the angle between them. It is even in
that cosine, because a change of sign only swaps k1 and k2.

A Fourier transform over q alone turns q into r, the separation of the first two points.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError
from pairspec.covariance.basis import bessel
from pairspec.estimators import BispectrumEstimator
from pairspec.estimators.triangles import windowed_rule
from pairspec.quadrature import angular_rule, even_legendre, legendre_projector, radial_rule

_STEP = 1.0  # the largest step in k and q, in units of 1 / R0
_TAIL = 28  # the grid ends this many 1 / R0, plus ℓ / R0, past the largest triangle of the bins
_FEWEST_STEPS = 64  # with a small R0, this many steps in k keep the shape of P
_NODE_WORK = 10_000  # the fixed cost of one triangle equals that of this many matrix elements
_MOST_WORK = 2e12  # triangles times matrix elements; so many take about half an hour


class TriangleGrid:
    """The nodes in k, q and r that resolve the kernels of all these `estimators`.

    Attributes:
        step: The spacing of k and of q, in h/Mpc. Their integrals use the mid-point rule.
        table: Finer wavenumbers that cover every side, on which functions of k are tabulated.
        r: The separations. Two points of a triple are at most 2 R0 apart.
        volumes: The weights of `r`, for ∫ d³r.
        hankel: The matrices [order, r, q] that turn even multipoles in q into those in r.
        work: About the number of multiplications that the covariance takes.
    """

    def __init__(self, estimators: Sequence[BispectrumEstimator]) -> None:
        radius = max(x.radius for x in estimators)
        self.ell_max = max(max(x.ells) for x in estimators)
        # If two sides are shorter than k_max, then k < 2 k_max and q < 1.5 k_max.
        k_end, q_end = (
            max(factor * x.bins.max() + (_TAIL + self.ell_max) / x.radius for x in estimators)
            for factor in (2, 1.5)
        )
        self.step = float(min(_STEP / radius, k_end / _FEWEST_STEPS))
        self.k, self.q = (np.arange(self.step / 2, end, self.step) for end in (k_end, q_end))
        elements = max(len(x.ells) * math.comb(len(x.bins) + 1, 2) for x in estimators)
        triangles = len(self.q) * sum(map(self.angles, self.k))
        self.work = triangles * (elements**2 + _NODE_WORK)
        if self.work > _MOST_WORK:
            raise InputError(
                f"the theory covariance of {elements:,} bispectrum bins would need {triangles:,} "
                "triangles, which takes too long: use fewer bins or ells, or a lower R0 or k"
            )
        self.table = np.arange(0, q_end + k_end / 2 + self.step, self.step / 2)
        (self.r,), (self.volumes,) = radial_rule(np.array([0, 2 * radius]), len(self.q))
        orders = range(self.angles(self.k[-1]))
        self.hankel = np.array([bessel(x, self.r, self.q) * self.modes(self.q) for x in orders])

    def modes(self, k: Any) -> Any:
        """Returns the weights of the nodes `k`, for ∫ d³k / (2π)³."""
        return k**2 * self.step / (2 * np.pi**2)

    def angles(self, k: float) -> int:
        """Returns the number of cosines at this k. The kernel has multipoles up to k R0 + ℓ."""
        return math.ceil(float(k / self.step + self.ell_max) / 2) + 8

    def slices(self) -> Iterator["Slice"]:
        return (Slice(self, k) for k in self.k)


def seconds_for(estimator: BispectrumEstimator) -> float:
    """Returns about the core-seconds that its covariance takes, or infinity if that is refused."""
    try:
        return 1800 * TriangleGrid([estimator]).work / _MOST_WORK
    except InputError:
        return math.inf


class Slice:
    """The triangles of a grid whose third side has the length `k`.

    Attributes:
        weight: The weight of this k, for ∫ d³k / (2π)³.
        modes: The weights [cosine, q], for the integral over both k and q.
        volumes: The weights [cosine, r], for ∫ d³r.
        lengths: The lengths of the three sides, as [side, cosine, q].
        directions: Their unit vectors in the plane of the triangle, as [side, cosine, q, 2].
    """

    def __init__(self, grid: TriangleGrid, k: float) -> None:
        self.grid, self.k, self.weight = grid, k, grid.modes(k)
        self.cosines, weights = angular_rule(grid.angles(k))
        self.modes = np.outer(weights, grid.modes(grid.q)) * self.weight
        self.volumes = np.outer(weights, grid.volumes)

        unit = np.column_stack([self.cosines, np.sqrt(1 - self.cosines**2)])
        q, third = unit[:, None] * grid.q[:, None], np.array([k, 0])
        sides = np.array(np.broadcast_arrays(q - third / 2, -q - third / 2, third))
        self.lengths = np.linalg.norm(sides, axis=-1)
        self.directions = sides / self.lengths[..., None]

    def to_separations(self, kernel: Floats) -> Floats:
        """Fourier transforms a kernel from [cosine, q, element] to [cosine, r, element]."""
        orders = len(self.cosines)
        multipoles = np.tensordot(legendre_projector(orders, orders).T, kernel, 1)
        transformed = self.grid.hankel[:orders] @ multipoles
        return np.tensordot(even_legendre(self.cosines, orders).T, transformed, 1)


class TriangleKernel:
    """The kernel K of each element of a bispectrum's data vector.

    The estimator singles out the centre of a triple. Its kernel in Fourier space is
    (2ℓ + 1) F_ℓ^a(k1) F_ℓ^b(k2) L_ℓ(cos θ), where F_ℓ^a(k) = ∫ W(r) j_ℓ^a(r) j_ℓ(kr) d³r. Each
    point takes its turn as the centre, so K is the mean of this over the six orders of the sides.
    """

    def __init__(self, estimator: BispectrumEstimator, grid: TriangleGrid) -> None:
        from scipy.special import spherical_jn  # slow to import

        self.ells = np.array(estimator.ells)
        self.a, self.b = np.triu_indices(len(estimator.bins))
        phase = (grid.table[-1] + estimator.bins.max()) * estimator.radius
        r, volumes = windowed_rule(estimator.radius, 4 * math.ceil(phase / 40))
        kr = np.outer(grid.table, r)
        each = [spherical_jn(x, kr) @ (estimator.bessels(x, r) * volumes).T for x in estimator.ells]
        self.transforms = spline(grid.table, np.stack(each, axis=1))

    def __len__(self) -> int:
        return len(self.ells) * len(self.a)

    def __call__(self, triangles: Slice) -> Floats:
        """Returns K on these triangles, as [cosine, q, element]."""
        # Each side is paired with the one before it. The matrix product sums over the three sides.
        cosines = np.sum(triangles.directions * np.roll(triangles.directions, 1, axis=0), axis=-1)
        angular = legendre.legvander(cosines, self.ells.max())[..., self.ells] * (2 * self.ells + 1)
        radial = self.transforms(triangles.lengths)  # [side, cosine, q, ℓ, bin]
        ours = np.moveaxis(radial * angular[..., None], 0, -1)
        products = ours @ np.moveaxis(np.roll(radial, 1, axis=0), 0, -2)
        kernel = (products[..., self.a, self.b] + products[..., self.b, self.a]) / 6
        return np.asarray(kernel.reshape(*kernel.shape[:2], -1))


def spline(k: Floats, values: Floats) -> Callable[[Any], Floats]:
    """Returns a quintic spline through `values`, whose first axis follows `k`."""
    from scipy.interpolate import make_interp_spline  # slow to import

    return make_interp_spline(k, values, 5)
