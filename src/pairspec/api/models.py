"""Predicts what the estimator measures, for a given model of the power spectrum."""

from functools import partial
from typing import Annotated, Any, Unpack, cast

from pairspec.api.measure import power_spectrum
from pairspec.base import InputError, check_type, positive
from pairspec.bins import as_ells
from pairspec.estimators import (
    Bispectrum,
    CorrelationFunction,
    MeshBispectrum,
    Multipoles,
    PowerEstimator,
    PowerSpectrum,
    SurveyCorrection,
    fit_correction,
)
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, R0dk
from pairspec.estimators.theta_cut import ThetaCut
from pairspec.files import resolve_bins
from pairspec.options import Option, with_options
from pairspec.quadrature import Model
from pairspec.theory import Forecast, MatterPower, WindowMatrix
from pairspec.theory.bispectrum import bispectrum_window
from pairspec.theory.forecast import forecast_of, forecast_through
from pairspec.theory.result_window import WindowOptions, window_for
from pairspec.theory.window_matrix import Mixing, window_of


@with_options
def window_matrix(
    result: PowerSpectrum | CorrelationFunction | Bispectrum | MeshBispectrum | None = None,
    *,
    r0: R0 | None = None,
    k: KBins | None = None,
    ells: EvenElls = DEFAULT_ELLS,
    r0_dk: R0dk = None,
    survey: Multipoles | SurveyCorrection | None = None,
    **options: Unpack[WindowOptions],
) -> Any:
    """Returns the `WindowMatrix` that takes a model's P_ℓ(k) to the mean of the estimate (Eq. 3.9).

    Args:
        result: A measured spectrum, whose bins and settings are used. Without it, give `r0` and
            `k`. A measured ξ_ℓ gives an `XiWindow`, which takes a model's ξ_ℓ(r), and a
            measured bispectrum gives a `BispectrumWindow`.
        survey: A result or a survey correction, if the spectrum is measured without Φ in that
            survey (Eq. 4.4). With `k` and no `r0`, a spectrum that was measured without `r0`. A
            result's θ cut is applied too.
    """
    if result is not None and all(x is None for x in (r0, k, r0_dk, survey)):
        if isinstance(result, Bispectrum | MeshBispectrum):
            if any(options.values()):
                raise InputError(
                    "the window of a bispectrum has no short form or radial constraint"
                )
            return bispectrum_window(result)
        if not isinstance(result, PowerSpectrum | CorrelationFunction):
            raise InputError(
                "only measured multipoles of P, ξ or B have a window matrix, and the first "
                f"argument is a {type(result).__name__}"
            )
        return window_for(result, **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} needs a measured result as the only other argument")
    if result is None and k is not None and (r0 is None or _needs_far_pairs(survey, r0)):
        return _joined_window(survey, k=k, ells=ells, r0=r0, r0_dk=r0_dk)
    if result is not None or r0 is None or k is None:
        raise InputError("give either a measured spectrum, or r0 and k")
    estimator = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), "spline", r0, r0_dk)
    correction = _correction(survey, estimator.radius)
    geometry = correction.inverse_phi if correction else None
    return window_of(estimator, Mixing(geometry, _cut(survey)))


@with_options
def forecast(
    model: MatterPower | Model,
    *,
    r0: R0 | None = None,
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
        survey: A result or a survey correction, to show the effect of leaving Φ out. Without `r0`
            it must be a spectrum that was measured without `r0`, whose window is then applied.
            A result's θ cut is applied too.
    """
    galaxies: dict[str, Any] = {
        "bias": positive(bias, "bias"),
        "beta": positive(beta, "beta", or_zero=True),
        "sigma_fog": positive(sigma_fog, "sigma_fog", or_zero=True),
    }
    matter = model if isinstance(model, MatterPower) else None
    if not matter and (not callable(model) or (bias, beta, sigma_fog) != (1, 0, 0)):
        raise InputError(
            "give a MatterPower with bias, beta and sigma_fog, or a function P(k, μ) alone"
        )
    function = partial(matter.kaiser, **galaxies) if matter else cast(Model, model)
    if r0 is None or _needs_far_pairs(survey, r0):
        window = _joined_window(survey, k=k, ells=ells, r0=r0, r0_dk=r0_dk)
        return forecast_through(window, function, matter, accuracy)
    estimator = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), "spline", r0, r0_dk)
    correction = _correction(survey, estimator.radius)
    return forecast_of(function, matter, estimator, correction, accuracy, k_from, _cut(survey))


def _cut(survey: object) -> ThetaCut | None:
    return ThetaCut.of(survey.counts) if isinstance(survey, Multipoles) else None


def _needs_far_pairs(survey: object, r0: float) -> bool:
    """Says whether a spectrum with this `r0` reaches beyond the pairs that `survey` counted."""
    if not isinstance(survey, Multipoles) or not survey.counts.far:
        return False
    return survey.counts.layout.box is None and r0 > survey.counts.layout.radius


def _joined_window(survey: object, **request: Any) -> WindowMatrix:
    """Returns the window matrix that the far pairs of `survey` have for another request."""
    if not isinstance(survey, Multipoles) or not survey.counts.far:
        raise InputError(
            "give r0, or else give as survey a spectrum that was measured without r0, and not "
            "only its counts: the window then depends on its footprint or box"
        )
    phi = "spline" if survey.counts.layout.box else survey.correction.method
    return window_for(power_spectrum(survey, phi=phi, **request))


def _correction(
    survey: Multipoles | SurveyCorrection | None, radius: float
) -> SurveyCorrection | None:
    """Returns Φ of the survey. For a result it is fitted again, since that may have had none."""
    if isinstance(survey, Multipoles):
        return fit_correction(survey.counts, radius, "spline")
    if survey is not None:
        check_type(survey, "survey", SurveyCorrection)
    return survey
