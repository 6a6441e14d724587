"""The shapes in which the connected part of a covariance moves a data vector."""

from collections.abc import Mapping

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.omega import Omega
from pairspec.covariance.periodic import power_of, wavenumbers
from pairspec.covariance.projection import Request
from pairspec.estimators import BispectrumEstimator

# The number of templates for the first multipole, for the second, and for each later one.
POWERS = 4, 3, 2
K_HALO = 1.0  # in h/Mpc; about one over the size of a halo


def templates_of(omega: Omega, requests: Mapping[str, Request], mean: Floats) -> Floats:
    """Returns the templates of a data vector, as [element, template].

    Each is a change of one multipole of one pair of tracers, δP_ℓ(k) = P_0(k) lnⁿ(1 + k / K_HALO).
    It goes through the bin kernels of P and of ξ. So it changes both together, as a real change of
    the clustering does. A bispectrum has templates of its own, from the samples' `mean`.
    """
    pairs = sorted({x.pair for x in requests.values() if not x.is_bispectrum})
    changes = {pair: _changes(omega, pair) for pair in pairs}
    of_pairs = {pair: np.zeros((len(mean), x.shape[1])) for pair, x in changes.items()}
    of_bispectra, start = [], 0
    for request in requests.values():
        if request.is_bispectrum:
            part = _of_bispectrum(request.estimator, mean[start:])
            of_bispectra.append(np.pad(part, [(start, len(mean) - start - len(part)), (0, 0)]))
        else:
            part = omega.basis.project(request.estimator) @ changes[request.pair]
            of_pairs[request.pair][start : start + len(part)] = part
        start += len(part)
    return np.hstack([*of_pairs.values(), *of_bispectra])


def _of_bispectrum(estimator: BispectrumEstimator, mean: Floats) -> Floats:
    """Returns each B_ℓ times low powers of ln(1 + k / K_HALO) of its two sides."""
    logs = np.log1p(estimator.bins.mean(axis=1) / K_HALO)
    first, second = (logs[x] for x in np.triu_indices(len(logs)))
    shapes = np.column_stack([first**0, first + second, first * second, (first + second) ** 2])
    multipoles = mean[: len(estimator.ells) * len(shapes)].reshape(-1, len(shapes), 1)
    return _each_multipole(multipoles * shapes)


def _each_multipole(shapes: Floats) -> Floats:
    """Makes templates from the first `POWERS` of the shapes [multipole, row, power]."""
    from scipy.linalg import block_diag  # slow to import

    kept = (x[:, : POWERS[min(i, len(POWERS) - 1)]] for i, x in enumerate(shapes))
    return np.asarray(block_diag(*kept))


def _changes(omega: Omega, pair: str) -> Floats:
    """Returns the integral of each δξ times each basis function, as [function, template]."""
    basis, xi = omega.basis, omega.xi[pair]
    k = wavenumbers(basis, xi.reach)
    fading = np.exp(-((1.6 * k / k[-1]) ** 6))  # a sharp end would make δξ ring
    modes = power_of(xi, k)[:, 0] * fading * k**2 * k[0] / (2 * np.pi**2)
    shapes = modes[:, None] * np.log1p(k / K_HALO)[:, None] ** np.arange(max(POWERS))
    return _each_multipole(basis.transforms(k) @ shapes)
