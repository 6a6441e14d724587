"""The three- and four-point Ω in a periodic box, which need no sampling."""

import math
from collections.abc import Mapping

import numpy as np

from pairspec.base import Floats, warn
from pairspec.covariance.basis import Basis, bessel
from pairspec.covariance.omega import CycleTerms
from pairspec.covariance.survey import Cycle, Survey, pair_of
from pairspec.covariance.xi_model import XiModel
from pairspec.quadrature import angular_rule, degeneracy, even_legendre, radial_rule

_LAST_KH = 5.0  # the integrals end at k = _LAST_KH / h, where h is the median radial cell's width


def closed_form(survey: Survey, basis: Basis) -> Mapping[Cycle, CycleTerms]:
    """Returns the integrals of Eq. 5.13 for each cycle, in a periodic box.

    In Fourier space each is one integral over k, of the transforms of two basis functions times
    P(k, μ) for each factor of ξ. The integral replaces the sum over the box's modes, which is
    accurate only for separations much smaller than the box.
    """
    assert survey.box is not None
    if 4 * basis.radius > min(survey.box):
        warn(
            f"r = {basis.radius:g} is over a quarter of this box, but the theory assumes a much "
            "larger box. The variance of the outer ξ bins and of the first k bins may be wrong by "
            "30% or more: use a smaller R0 or r"
        )
    volume, reach = math.prod(survey.box), max(xi.reach for xi in survey.xi.values())
    k = wavenumbers(basis, reach)
    mu, weights = angular_rule(32)
    legendre = degeneracy(basis.orders)[:, None] * even_legendre(mu, basis.orders)
    power = {
        pair: power_of(xi, k) @ even_legendre(mu, xi.multipoles.shape[1])
        for pair, xi in survey.xi.items()
    }
    transforms = basis.transforms(k)

    def integral(product: Floats) -> Floats:
        modes = product * weights * (k**2 * k[0] / (2 * np.pi**2) / volume)[:, None]
        coupled = np.einsum("km,pm,qm->pqk", modes, legendre, legendre, optimize=True)
        orders = range(basis.orders)
        rows = [[transforms[p] * coupled[p, q] @ transforms[q].T for q in orders] for p in orders]
        return np.block(rows)[None]

    terms = {}
    for _, cycle, _ in survey.cycles():
        ik, jl = power[pair_of(cycle[0], cycle[2])], power[pair_of(cycle[1], cycle[3])]
        terms[cycle] = CycleTerms(integral(ik * jl), integral(volume * jl), integral(volume * ik))
    return terms


def wavenumbers(basis: Basis, reach: float) -> Floats:
    """Returns the evenly spaced k for integrals of the basis with a ξ that ends at `reach`."""
    # The integrand's Fourier transform is zero beyond 2 (radius + reach). So with this step in k,
    # the trapezoid rule is exact.
    step = 0.9 * math.pi / (basis.radius + reach)
    return np.arange(step, _LAST_KH / np.median(np.diff(basis.edges)), step)


def power_of(xi: XiModel, k: Floats) -> Floats:
    """Returns P_ℓ(k), the Fourier transform of ξ_ℓ(r) (Eq. B.2), as [k, order]."""
    even = np.linspace(0, xi.reach, math.ceil(xi.reach * k[-1] / 4) + 1)
    r, volumes = (x.ravel() for x in radial_rule(np.union1d(even, xi.r[:: len(xi.r) // 32]), 6))
    weighted = xi.at(r) * volumes[:, None]
    largest = np.abs(weighted).max()
    power = np.zeros((len(k), weighted.shape[1]))
    for order in np.flatnonzero(np.abs(weighted).max(axis=0) > 1e-9 * largest):
        for rows in np.array_split(np.arange(len(k)), 1 + len(k) * len(r) // 2**22):
            power[rows, order] = bessel(int(order), k[rows], r) @ weighted[:, order]
    return power
