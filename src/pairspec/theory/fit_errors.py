"""The weights of a fit, the errors of its parameters, and a check of those errors.

Near the best fit, the parameters are linear in the data. `slopes` is the derivative of the model by
each parameter, as [bin, parameter], and all matrices here hold only the fitted bins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, warn
from pairspec.covariance import Covariance, TheoryCovariance
from pairspec.covariance.matrix import SINGULAR, WIDER_BINS, correlation_of

UNDERSTATED = 1.2  # a fit warns if the samples scatter by this many times its error
_BY_CHANCE = 0.05  # it warns only if chance gives so large a scatter less often than this


class Evidence(NamedTuple):
    """A covariance from samples, the number of those samples, and the word for them."""

    matrix: Floats
    samples: int
    noun: str


def weights_of(matrix: Floats, mocks: int, parameters: int) -> tuple[Floats, float]:
    """Returns a square root of the precision matrix, and the factor on the parameters' covariance.

    `matrix` is the covariance of the fitted bins. If it comes from a number of `mocks`, the
    precision matrix includes the Hartlap factor for these bins (Eq. 6.10), and the second value is
    m₁ of Percival et al. (2014). Otherwise the second value is 1.
    """
    size, hartlap, inflation = len(matrix), 1.0, 1.0
    if mocks:
        extra = mocks - size  # `FittedData.rows_in` has refused too few mocks
        hartlap, a = (extra - 2) / (mocks - 1), 2 / ((extra - 1) * (extra - 4))
        b = a * (extra - 2) / 2
        inflation = (1 + b * (size - parameters)) / (1 + a + b * (parameters + 1))
    if np.diag(matrix).min() <= 0 or np.linalg.eigvalsh(correlation_of(matrix))[0] < SINGULAR:
        raise InputError(
            f"the covariance of the fitted bins is singular: use fewer bins, or {WIDER_BINS}"
        )
    return np.sqrt(hartlap) * np.linalg.inv(np.linalg.cholesky(matrix)), inflation


def inverse_fisher(jacobian: Floats, names: list[str]) -> Floats:
    """Returns the inverse of the Fisher matrix (Eq. 6.6), from the whitened residuals' Jacobian."""
    fisher = jacobian.T @ jacobian
    values, vectors = np.linalg.eigh(correlation_of(fisher))
    if values[0] < 1e-10:
        loose = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.1]
        raise InputError(
            f"the fit did not converge to one point, since these bins leave {' with '.join(loose)} "
            "free: fix a parameter, or fit more multipoles"
        )
    return np.asarray(np.linalg.inv(fisher), dtype=np.float64)


def calibration_inflation(source: Covariance, rows: NDArray[np.intp], slopes: Floats) -> float:
    """Returns the factor on the parameters' covariance that allows for a calibration's noise.

    The fit is repeated with each replica of the calibration. The factor is the mean true variance
    of a parameter over the mean variance that those fits would quote. That is how Percival et al.
    (2014) define m₁ for a sample covariance. It is averaged over the parameters.
    """
    if not isinstance(source, TheoryCovariance) or not source.calibration:
        return 1.0
    calibration, true = source.calibration.of(rows), source.covariance[np.ix_(rows, rows)]
    gaussian, variances = true - calibration.connected, []
    for connected in calibration.replicas():
        response = _response(assumed := gaussian + connected, slopes)
        variances.append([_variances(response, x) for x in (true, assumed)])
    if not variances:
        return 1.0
    actual, quoted = np.mean(variances, axis=0)
    return max(float(np.mean(actual / quoted)), 1.0)


def scatter_ratios(
    errors: dict[str, float], matrix: Floats, slopes: Floats, estimates: Sequence[Evidence]
) -> dict[str, float] | None:
    """Returns the scatter of each parameter over its error, and warns if an error is too small.

    `matrix` is the covariance that weighted the fit. With several `estimates`, the largest scatter
    is returned.
    """
    from scipy.special import chdtrc  # slow to import

    if not estimates:
        return None
    response, found = _response(matrix, slopes), []
    for estimate, samples, noun in estimates:
        found.append(ratios := np.sqrt(_variances(response, estimate)) / list(errors.values()))
        chances = chdtrc(samples - 1, (samples - 1) * ratios**2)
        seen = (ratios > UNDERSTATED) & (chances < _BY_CHANCE)
        each = zip(errors, ratios, seen, strict=True)
        if factors := [f"{name} by a factor of {x:.2f}" for name, x, is_seen in each if is_seen]:
            warn(
                f"{samples} {noun} show that this covariance understates the error of "
                f"{', and of '.join(factors)}. Multiply the errors by that, or use a "
                "calibrated covariance of enough mocks, or the sample covariance of many"
            )
    return dict(zip(errors, np.max(found, axis=0).tolist(), strict=True))


def estimate_within(source: Covariance, rows: NDArray[np.intp]) -> list[Evidence]:
    """Returns the estimate that a theory was compared with, if there is one."""
    if not isinstance(source, TheoryCovariance) or not (compared := source.comparison):
        return []
    alike = source.at(source.alpha, compared.shared_randoms)
    whole = compared.estimate(alike) + source.covariance - alike  # with any noise of RR
    return [Evidence(whole[np.ix_(rows, rows)], compared.samples, compared.noun)]


def _response(matrix: Floats, slopes: Floats) -> Floats:
    """Returns the change of the best parameters for a change of each bin, as [parameter, bin]."""
    scale = np.sqrt(np.diag(matrix))[:, None]
    weighted = np.linalg.solve(correlation_of(matrix), slopes / scale) / scale
    return np.asarray(np.linalg.solve(slopes.T @ weighted, weighted.T), dtype=np.float64)


def _variances(response: Floats, matrix: Floats) -> Floats:
    return np.asarray(np.sum(response @ matrix * response, axis=1))
