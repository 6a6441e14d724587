"""The Gaussian covariance of the bispectrum in a periodic box, with itself and with P or ξ.

The paper has no such covariance. We follow its method for P (§5.1): the product of two estimates is
a sum over points, which we split by the number of points that the two estimates share.

The estimator is B = (1/V) ∫ K δ δ δ over three distinct points, where K is the symmetric kernel of
`triangle_kernel.py`. A shared point gives a factor (1 + δ) / n, and any other point gives δ. Wick's
theorem then pairs the factors of δ. The terms that pair two unshared points of the same estimate
are left out. They only follow the mean density of the box, and the estimator divides by that.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from pairspec.base import Floats
from pairspec.catalog import Box
from pairspec.covariance.basis import bessel
from pairspec.covariance.periodic import power_of
from pairspec.covariance.triangle_kernel import Slice, TriangleGrid, TriangleKernel, spline
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators import BispectrumEstimator, Estimator
from pairspec.estimators.kernels import window
from pairspec.quadrature import angular_rule, degeneracy, even_legendre, radial_rule

_REACH = 5.0  # between two bispectra, ξ falls smoothly to zero at _REACH / (the step in k)


def triple_terms(
    first: BispectrumEstimator,
    second: BispectrumEstimator | Estimator[Any],
    xi: XiModel,
    box: Box,
    shot_noise: float,
) -> Floats:
    """Returns the Gaussian covariance of a bispectrum with a bispectrum, P or ξ, for one tracer.

    The shape is [p, element of `first`, element of `second`], where p = 0, 1, 2, 3 is the number of
    shared points. The covariance is Σ_p α^p terms[p], as in Eq. 5.5. The elements are in the order
    of each result's `vector`.

    `box` holds the three sides, and `shot_noise` is 1/n = V Σw² / (Σw)². Integrals replace the sums
    over the box's modes, so the box enters only through its volume V.
    """
    xi = _without_empty_orders(xi)
    if isinstance(second, BispectrumEstimator):
        integrals = _with_bispectrum(first, second, xi)
    else:
        integrals = _with_pairs(first, second, xi)
    return np.asarray(integrals * shot_noise ** np.arange(4)[:, None, None] / math.prod(box))


def _with_bispectrum(
    first: BispectrumEstimator, second: BispectrumEstimator, xi: XiModel
) -> Floats:
    """Returns V n^p times the terms between two bispectra, whose kernels are K and K'.

    With N = P + 1/n, V times the covariance is the sum of three integrals:

        6 ∫ K K' N(k1) N(k2) N(k)     over all triangles of wavevectors,
        (18 / n²) ∫ K K' ξ(r) N(k)    over the separation r of two shared points, and over k,
        (36 / n²) ∫ U(k) U'(k)        over k, where U is from `_response`.
    """
    grid = TriangleGrid([first, second])
    ours, theirs = TriangleKernel(first, grid), TriangleKernel(second, grid)
    power = spline(grid.table, power_of(_tapered(xi, _REACH / grid.step), grid.table))
    xi_r = xi.at(grid.r)
    orders = xi_r.shape[1]
    inverse = 1 / degeneracy(orders)  # the mean of L_ℓ² over all directions

    terms = np.zeros((4, len(ours), len(theirs)))
    for triangles in grid.slices():
        left = ours(triangles)
        right = left if second is first else theirs(triangles)
        products = _power_products(triangles, power(triangles.lengths))
        for p, product in enumerate(products):
            terms[p] += 6 * _integral(left, right, product * triangles.modes)

        left = triangles.to_separations(left)
        right = left if second is first else triangles.to_separations(right)
        # By the addition theorem, the mean over lines of sight couples only equal multipoles.
        angular = even_legendre(triangles.cosines, orders).T
        xi_times_power = angular @ (xi_r * power(triangles.k) * inverse).T
        measure = triangles.volumes * triangles.weight
        terms[2] += 18 * _integral(left, right, xi_times_power * measure)
        terms[3] += 18 * _integral(left, right, xi_r[:, 0] * measure)

        left, right = _response(triangles, left, xi_r), _response(triangles, right, xi_r)
        terms[2] += 36 * _integral(left, right, inverse * triangles.weight)
    return terms


def _with_pairs(first: BispectrumEstimator, second: Estimator[Any], xi: XiModel) -> Floats:
    """Returns V n^p times the terms between a bispectrum and P or ξ.

    V times the covariance is (12 / n) ∫ U(k) A(k) (P(k) + 1/n) d³k / (2π)³. Here U is from
    `_response`, and A is the Fourier transform of the bin kernel of P or ξ. The term with no shared
    point has five factors of δ, so it is zero. A pair cannot share three points.
    """
    grid = TriangleGrid([first])
    kernel, xi_r = TriangleKernel(first, grid), xi.at(grid.r)
    coarse = np.array([_response(x, x.to_separations(kernel(x)), xi_r) for x in grid.slices()])

    # U is smooth, but A and P need a finer step. With this step the trapezoid rule is exact.
    step = 1.8 * np.pi / (2 * first.radius + second.radius + xi.reach)
    k = np.arange(step, grid.k[-1], step)
    even = np.concatenate([coarse[::-1], coarse])  # U is even in k, which guides the spline at 0
    response = spline(np.concatenate([-grid.k[::-1], grid.k]), even)(k)

    orders = xi_r.shape[1]
    mu, weights = angular_rule(orders + max(second.ells) // 2)
    angular = even_legendre(mu, orders)
    modes = np.outer(k**2 * step / (2 * np.pi**2), weights)
    factors = {1: power_of(xi, k) @ angular * modes, 2: modes}

    terms = np.zeros((4, len(kernel), len(second.ells), len(second.bins)))
    for i, ell in enumerate(second.ells):
        if ell % 2:  # an odd multipole of one tracer is zero in a box
            continue
        projector = (2 * ell + 1) * even_legendre(mu, ell // 2 + 1)[-1] * angular
        transforms = _pair_transforms(second, ell, k)
        for p, factor in factors.items():
            multipole = np.einsum("kl,kle->ek", factor @ projector.T, response)
            terms[p, :, i] = 12 * multipole @ transforms
    return terms.reshape(4, len(kernel), -1)


def _response(triangles: Slice, kernel: Floats, xi_r: Floats) -> Floats:
    """Returns the multipoles of U(k) = ∫ K(k1, k2, k) P(k1) d³k1 / (2π)³, as [order, element].

    The shot noise ties B to the power in each mode k, and U is the strength of that tie. `kernel`
    is K as [cosine, r, element], and `xi_r` holds the multipoles of ξ as [r, order].
    """
    # This phase moves the origin from the middle of the pair to one of its points.
    phase = np.cos(triangles.k * np.outer(triangles.cosines, triangles.grid.r) / 2)
    angular = even_legendre(triangles.cosines, xi_r.shape[1])
    weights = angular[:, :, None] * xi_r.T[:, None] * phase * triangles.volumes
    return np.tensordot(weights, kernel, 2)


def _power_products(triangles: Slice, multipoles: Floats) -> list[Floats]:
    """Returns the coefficients of 1/n^p in N(k1) N(k2) N(k), averaged over all lines of sight.

    `multipoles` holds those of P on each side, as [side, cosine, q, order]. The kernels do not
    depend on the line of sight, so this average is all that remains of the anisotropy.
    """
    orders = multipoles.shape[-1]
    # The product has the degree 6 (orders − 1), and these directions integrate that exactly.
    heights, weights = angular_rule(3 * (orders - 1) // 2 + 1)
    turns = 3 * orders - 2
    azimuths = np.pi * np.arange(turns) / turns
    sights = np.kron([np.cos(azimuths), np.sin(azimuths)], np.sqrt(1 - heights**2))
    weights = np.tile(weights, turns) / turns

    to_powers = np.zeros((orders, orders))  # from Legendre polynomials to powers of μ²
    for order in range(orders):
        to_powers[: order + 1, order] = legendre.leg2poly(np.eye(2 * order + 1)[-1])[::2]
    series = (np.tensordot(to_powers, x, (1, 2))[..., None] for x in multipoles)
    sides = zip(triangles.directions, series, strict=True)
    a, b, c = (polynomial.polyval((unit @ sights) ** 2, x, tensor=False) for unit, x in sides)
    monopoles = multipoles[..., 0].sum(axis=0)
    cubic, quadratic = a * b * c @ weights, (a * b + (a + b) * c) @ weights
    return [cubic, quadratic, monopoles, np.ones_like(monopoles)]


def _integral(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Sums left × right × weights over the nodes, for each element of `left` and of `right`."""
    return (left.reshape(weights.size, -1).T * weights.ravel()) @ right.reshape(weights.size, -1)


def _pair_transforms(estimator: Estimator[Any], ell: int, k: Floats) -> Floats:
    """Returns the Fourier transforms (Eq. B.2) of the bin kernels of P or ξ, as [k, bin]."""
    radius = estimator.radius
    shells = 16 + math.ceil(radius * (k[-1] + estimator.k_max) / 4)
    edges = np.union1d(np.linspace(0, radius, shells + 1), estimator.r_edges)
    r, volumes = (x.ravel() for x in radial_rule(edges, 6))
    kernels = np.array([estimator.kernel(ell, a, r) for a in range(len(estimator.bins))])
    return np.asarray(bessel(ell // 2, k, r) @ (kernels * volumes).T)


def _without_empty_orders(xi: XiModel) -> XiModel:
    """Returns ξ without its highest multipoles, if those are zero apart from rounding."""
    sizes = np.abs(xi.multipoles).max(axis=0)
    last = np.flatnonzero(sizes > 1e-9 * sizes.max()).max(initial=0)
    return XiModel(xi.r, xi.multipoles[:, : last + 1])


def _tapered(xi: XiModel, reach: float) -> XiModel:
    """Returns ξ(r) W(r; `reach`). Its P has no detail that is too fine for the grid."""
    r = xi.r * min(1, reach / xi.reach)
    return XiModel(r, xi.at(r) * window(r, reach)[:, None])
