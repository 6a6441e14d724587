"""Forecasts how the window and the survey's geometry change a spectrum (§3.3, §4)."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np

from pairspec.base import Floats, InputError, positive
from pairspec.estimators import PowerEstimator, SurveyCorrection
from pairspec.estimators.theta_cut import ThetaCut
from pairspec.quadrature import Model, binned, unchecked
from pairspec.theory.matter import MatterPower
from pairspec.theory.window_matrix import Mixing, WindowMatrix, window_of

RESOLUTION = 3.0  # the width of the window in k is this number divided by R0 (§6.1)
CONVERGED = 25.0  # where k R0 is above this, the window changes a smooth spectrum by under 1%
RADII = (5, 7, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 100, 120, 140, 160, 180, 200, 250, 300)


@dataclass(frozen=True)
class Advice:
    """The R0 and the bin width that keep the effect of the window below a given accuracy.

    Attributes:
        accuracy: The largest allowed change of any multipole, as a fraction of P_0.
        k_from: The wavenumber from which that accuracy is wanted, in h/Mpc.
        r0: The smallest R0 in `RADII` that reaches the accuracy, in Mpc/h, or None if none does.
        width: The width of the narrowest useful k bins for that R0: 3/R0, rounded up (§6.1).
    """

    accuracy: float
    k_from: float
    r0: float | None
    width: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What the estimator will measure, on average, if a model is true.

    The arrays of multipoles have the shape [ℓ, bin], and are in (Mpc/h)³.

    Attributes:
        bins: The k bins in h/Mpc, as rows of (low, high).
        ells: The values of ℓ.
        r0: The truncation radius of each bin, in Mpc/h.
        multipoles: The windowed multipoles, which the estimator measures (Eq. 3.9).
        true: The multipoles of the model, averaged over each bin but not windowed.
        uncorrected: The windowed multipoles if Φ is not applied (Eq. 4.4). It is None if no survey
            correction was given.
        radii: Three values of R0 to compare: half, once and twice the largest `r0`. It is empty
            for a spectrum without R0.
        by_radius: The windowed multipoles for each of `radii`, as [radius, ℓ, bin].
        advice: The R0 and the bin width that are recommended.
    """

    bins: Floats
    ells: tuple[int, ...]
    r0: Floats
    multipoles: Floats
    true: Floats
    uncorrected: Floats | None
    radii: Floats
    by_radius: Floats
    advice: Advice

    @property
    def truncation_bias(self) -> Floats:
        """The windowed over the true multipoles, minus 1. It is NaN where the true one is zero."""
        vanishes = np.abs(self.true) < 1e-9 * np.abs(self.true).max(axis=0)
        return np.asarray(self.multipoles / np.where(vanishes, np.nan, self.true) - 1)


def forecast_of(
    model: Model,
    matter: MatterPower | None,
    estimator: PowerEstimator,
    correction: SurveyCorrection | None,
    accuracy: float,
    k_from: float | None,
    cut: ThetaCut | None = None,
) -> Forecast:
    """Returns the forecast of a model for the estimator's bins.

    If the model is built on a tabulated `matter` power spectrum, its range in k is checked. If a
    survey `correction` is given, the spectrum without Φ is forecast too. For `accuracy` and
    `k_from`, see `Advice`. The advice and the comparison of radii ignore the θ `cut`.
    """
    bins, ells = estimator.bins, estimator.ells
    ours = _windowed(window_of(estimator, Mixing(None, cut)), model, matter)
    uncorrected = None
    if correction is not None:
        without_phi = window_of(estimator, Mixing(correction.inverse_phi, cut))
        uncorrected = _windowed(without_phi, model, matter)
    radii = estimator.radius * np.array([0.5, 1, 2])
    start = max(bins[0, 0], CONVERGED / estimator.radius) if k_from is None else k_from
    with unchecked():  # a warning on a trial would name bins that the user never asked for
        by_radius = np.array(
            [window_of(PowerEstimator(bins, ells, "spline", x))(model) for x in radii]
        )
        advice = _advise(model, ells, positive(accuracy, "accuracy"), positive(start, "k_from"))
    true = binned(model, bins, ells)
    return Forecast(bins, ells, estimator.r0, ours, true, uncorrected, radii, by_radius, advice)


def forecast_through(
    window: WindowMatrix, model: Model, matter: MatterPower | None, accuracy: float
) -> Forecast:
    """Returns the forecast for a spectrum without R0. It compares no radii, and advises none."""
    ours, true = _windowed(window, model, matter), binned(model, window.bins, window.ells)
    nothing, advice = np.empty((0, *true.shape)), Advice(accuracy, 0.0, None, None)
    return Forecast(
        window.bins, window.ells, window.r0, ours, true, None, np.empty(0), nothing, advice
    )


def _windowed(window: WindowMatrix, model: Model, matter: MatterPower | None) -> Floats:
    if matter:
        window.check_covered(matter)
    if not np.isfinite(values := window(model)).all():
        raise InputError("the model is not finite everywhere within the window of these bins")
    return values


def _advise(model: Model, ells: tuple[int, ...], accuracy: float, k_from: float) -> Advice:
    """Finds the smallest R0 at which the ten bins above `k_from` all reach the accuracy.

    The error oscillates with R0. So a radius is accepted only if the next two in `RADII` also reach
    the accuracy, as far as the list goes.
    """
    passed: list[tuple[float, float]] = []
    for r0 in (x for x in RADII if x * k_from >= 2):
        width = float(Context(1, ROUND_CEILING).create_decimal(f"{RESOLUTION / r0:.6g}"))
        edges = k_from + width * np.arange(11)
        bins = np.column_stack([edges[:-1], edges[1:]])
        windowed = window_of(PowerEstimator(bins, ells, "spline", r0))(model)
        error = windowed - binned(model, bins, ells)
        within = np.all(np.abs(error) <= accuracy * np.abs(binned(model, bins, (0,))))
        passed = [*passed, (r0, width)] if within else []
        if len(passed) == 3:
            break
    return Advice(accuracy, k_from, *(passed[0] if passed else (None, None)))


def cautions(estimator: PowerEstimator) -> list[str]:
    """Returns remarks for the user on k bins that are too narrow or too low for their R0."""
    bins, r0, remarks = estimator.bins, estimator.r0, []
    if (narrow := np.diff(bins).ravel() * r0 < RESOLUTION * (1 - 1e-9)).any():
        remarks.append(
            f"{narrow.sum()} of the k bins are narrower than 3/R0 = "
            f"{RESOLUTION / r0[narrow].max():.2g}, and so largely repeat their neighbours"
        )
    if (low := bins[:, 0] * r0 < CONVERGED * (1 - 1e-9)).any():
        remarks.append(
            f"truncation at R0 changes the bins below k = {bins[low, 1].max():.3g} by a per cent "
            "or more: compare them only with a windowed model, as pairspec fit does"
        )
    return remarks
