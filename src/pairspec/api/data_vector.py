"""Turns the options of a covariance into the estimators of its data vector."""

from collections.abc import Mapping
from typing import Any

from pairspec.base import InputError
from pairspec.bins import as_any_ells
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
from pairspec.estimators.power import power_estimator
from pairspec.estimators.statistic import R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.files import resolve_bins


def statistics_of(
    r0: R0 | None, k: KBins | None, r: RBins | None, ells: EvenElls, phi: Phi, r0_dk: R0dk
) -> dict[str, Any]:
    """Returns the estimators of the data vector's blocks, by name."""
    if k is None and (r is None or r0 is not None or r0_dk is not None):
        raise InputError("give r0 and k for the power spectrum, r for ξ, or all three")
    statistics: dict[str, Estimator[Any]] = {}
    if k is not None:
        bins = resolve_bins(k, "k")
        statistics["P"] = power_estimator(bins, as_any_ells(ells), phi, r0, r0_dk, None)
    if r is not None:
        statistics["xi"] = XiEstimator(resolve_bins(r, "r"), as_any_ells(ells), phi)
    return statistics


def block_endings(two_tracers: bool) -> dict[str, str]:
    """Returns the ending of the name of each block of a statistic, with its pair of tracers."""
    return {f"_{pair}": pair for pair in ("11", "12", "22")} if two_tracers else {"": "11"}


def all_features(statistics: Mapping[str, Any]) -> set[str]:
    """Returns the features of all the requests of a data vector."""
    return {feature for estimator in statistics.values() for feature in estimator.features}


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
