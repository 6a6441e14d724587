"""Turns the options of a covariance into the estimators of its data vector."""

from typing import Any

from pairspec.base import InputError
from pairspec.bins import as_ells
from pairspec.covariance.matrix import NEEDS_R0
from pairspec.estimators import (
    Binned,
    Bispectrum,
    CorrelationFunction,
    Estimator,
    Measurement,
    PowerEstimator,
    PowerSpectrum,
    PowerWedgeEstimator,
    PowerWedges,
    XiEstimator,
    statistic_of,
)
from pairspec.estimators.bispectrum import BispectrumEstimator
from pairspec.estimators.statistic import R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.files import resolve_bins


def statistics_of(
    r0: R0 | None, k: KBins | None, r: RBins | None, ells: EvenElls, phi: Phi, r0_dk: R0dk
) -> dict[str, Any]:
    """Returns the estimators of the data vector's blocks, by name."""
    if r0 is None and k is not None:
        raise InputError(f"give r0 with k: {NEEDS_R0}")
    if (r0 is None) != (k is None) or (k is None and (r is None or r0_dk is not None)):
        raise InputError("give r0 and k for the power spectrum, r for ξ, or all three")
    statistics: dict[str, Estimator[Any]] = {}
    if r0 is not None and k is not None:
        statistics["P"] = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), phi, r0, r0_dk)
    if r is not None:
        statistics["xi"] = XiEstimator(resolve_bins(r, "r"), as_ells(ells), phi)
    return statistics


def estimator_like(result: Measurement) -> Any:
    """Returns the estimator that has the statistic and the bins of a result."""
    if isinstance(result, Binned):
        return statistic_of(result.symbol).estimator_for(result.request)
    if isinstance(result, PowerWedges):
        return PowerWedgeEstimator(estimator_like(result.spectrum), result.slices)
    if isinstance(result, CorrelationFunction):
        return XiEstimator(result.bins, result.ells, _phi_of(result))
    if isinstance(result, Bispectrum):
        return BispectrumEstimator(result.bins, result.ells, "spline", result.r0)
    assert isinstance(result, PowerSpectrum)
    estimator = PowerEstimator.of(result)
    estimator.phi = _phi_of(result)
    return estimator


def _phi_of(result: CorrelationFunction | PowerSpectrum) -> str:
    """Returns the option `phi` that gives a result's Φ. In a box, any value gives the same."""
    return "spline" if result.counts.layout.box else result.correction.method
