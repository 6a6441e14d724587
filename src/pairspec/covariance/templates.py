"""The shapes in which the connected part of a covariance moves a data vector."""

from collections.abc import Mapping

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.omega import Omega
from pairspec.covariance.periodic import power_of, wavenumbers
from pairspec.covariance.projection import Request

POWERS = (4, 3, 2)  # the number of templates for ℓ = 0, for ℓ = 2, and for each higher ℓ
K_HALO = 1.0  # in h/Mpc; about one over the size of a halo


def templates_of(omega: Omega, requests: Mapping[str, Request]) -> Floats:
    """Returns the templates of a data vector, as [element, template].

    Each is a change of one multipole of one pair of tracers, δP_ℓ(k) = P_0(k) lnⁿ(1 + k / K_HALO).
    It goes through the bin kernels of every statistic. So it changes P and ξ together, as a real
    change of the clustering does.
    """
    pairs = sorted({pair for _, pair in requests.values()})
    changes = {pair: _changes(omega, pair) for pair in pairs}
    rows = [(omega.basis.project(estimator), pair) for estimator, pair in requests.values()]
    return np.block([[row @ changes[x] * (x == pair) for x in pairs] for row, pair in rows])


def _changes(omega: Omega, pair: str) -> Floats:
    """Returns the integral of each δξ times each basis function, as [function, template]."""
    from scipy.linalg import block_diag  # slow to import

    basis, xi = omega.basis, omega.xi[pair]
    k = wavenumbers(basis, xi.reach)
    fading = np.exp(-((1.6 * k / k[-1]) ** 6))  # a sharp end would make δξ ring
    modes = power_of(xi, k)[:, 0] * fading * k**2 * k[0] / (2 * np.pi**2)
    shapes = modes[:, None] * np.log1p(k / K_HALO)[:, None] ** np.arange(max(POWERS))
    counts = [POWERS[min(order, len(POWERS) - 1)] for order in range(basis.orders)]
    each = (x @ shapes[:, :n] for x, n in zip(basis.transforms(k), counts, strict=True))
    return np.asarray(block_diag(*each))
