"""Predicts what the estimator measures, for a given model of the power spectrum."""

from functools import partial
from typing import Annotated, Any

from pairspec.base import InputError, check_type, positive
from pairspec.bins import as_ells
from pairspec.estimators import (
    Multipoles,
    PowerEstimator,
    PowerSpectrum,
    SurveyCorrection,
    fit_correction,
)
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, R0dk
from pairspec.files import resolve_bins
from pairspec.options import Option, with_options
from pairspec.theory import Forecast, MatterPower, WindowMatrix
from pairspec.theory.fit import window_for
from pairspec.theory.forecast import forecast_of
from pairspec.theory.window_matrix import Model, window_of


@with_options
def window_matrix(
    result: PowerSpectrum | None = None,
    *,
    r0: R0 | None = None,
    k: KBins | None = None,
    ells: EvenElls = DEFAULT_ELLS,
    r0_dk: R0dk = None,
    survey: Multipoles | SurveyCorrection | None = None,
) -> WindowMatrix:
    """Returns the matrix that takes a model's P_ℓ(k) to the mean of what is measured (Eq. 3.9).

    Args:
        result: A measured spectrum, whose bins and settings are used. Without it, give `r0` and
            `k`.
        survey: A result or a survey correction, if the spectrum is measured without Φ in that
            survey (Eq. 4.4).
    """
    if result is not None and all(x is None for x in (r0, k, r0_dk, survey)):
        check_type(result, "the first argument", PowerSpectrum)
        return window_for(result)
    if result is not None or r0 is None or k is None:
        raise InputError("give either a measured spectrum, or r0 and k")
    estimator = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), "spline", r0, r0_dk)
    correction = _correction(survey, estimator.radius)
    return window_of(estimator, correction.inverse_phi if correction else None)


@with_options
def forecast(
    model: MatterPower | Model,
    *,
    r0: R0,
    k: KBins,
    ells: EvenElls = DEFAULT_ELLS,
    r0_dk: R0dk = None,
    bias: Annotated[float, Option("The linear bias b (Eq. 6.2).", limits={"gt": 0})] = 1.0,
    beta: Annotated[float, Option("The Kaiser parameter β = f / b.", limits={"ge": 0})] = 0.0,
    sigma_fog: Annotated[
        float, Option("The length of the fingers of God, in Mpc/h.", limits={"ge": 0})
    ] = 0.0,
    survey: Multipoles | SurveyCorrection | None = None,
    accuracy: Annotated[
        float, Option("Advise the smallest R0 that biases no multipole by this fraction of P_0.")
    ] = 0.01,
    k_from: Annotated[
        float | None,
        Option("The accuracy is needed from this k on. By default 25 / R0, or the first bin."),
    ] = None,
) -> Forecast:
    """Predicts the measured multipoles and their bias from truncation, and advises an R0.

    Args:
        model: The matter power, with `bias`, `beta` and `sigma_fog`; or a function P(k, μ).
        survey: A result or a survey correction, to show the effect of leaving Φ out.
    """
    estimator = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), "spline", r0, r0_dk)
    galaxies: dict[str, Any] = {
        "bias": positive(bias, "bias"),
        "beta": positive(beta, "beta", or_zero=True),
        "sigma_fog": positive(sigma_fog, "sigma_fog", or_zero=True),
    }
    rest = estimator, _correction(survey, estimator.radius), accuracy, k_from
    if isinstance(model, MatterPower):
        return forecast_of(partial(model.kaiser, **galaxies), model, *rest)
    if not callable(model) or (bias, beta, sigma_fog) != (1, 0, 0):
        raise InputError(
            "give a MatterPower with bias, beta and sigma_fog, or a function P(k, μ) alone"
        )
    return forecast_of(model, None, *rest)


def _correction(
    survey: Multipoles | SurveyCorrection | None, radius: float
) -> SurveyCorrection | None:
    """Returns Φ of the survey. For a result it is fitted again, since that may have had none."""
    if isinstance(survey, Multipoles):
        return fit_correction(survey.counts, radius, "spline")
    if survey is not None:
        check_type(survey, "survey", SurveyCorrection)
    return survey
