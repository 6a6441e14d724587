"""Fits the BAO scale to a measured P or ξ, and to each mock of a suite."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Unpack

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type, positive, warn
from pairspec.bins import Ells, as_ells
from pairspec.counting import Progress
from pairspec.covariance import Covariance, SampleCovariance
from pairspec.options import Option, with_options
from pairspec.theory.bao.likelihood import LIMITS, BaoLikelihood
from pairspec.theory.bao.model import NUISANCE, BaoModel, broadband
from pairspec.theory.bao.wiggles import split_template
from pairspec.theory.fit_errors import weights_of
from pairspec.theory.fitted_data import Curves, FittedData, Ranges, bins_to_fit, lack_of_mocks
from pairspec.theory.matter import MatterPower
from pairspec.theory.result_window import Fitted, Window, WindowOptions
from pairspec.threads import without_blas_threads

RANGES = {"k": (0.02, 0.3), "r": (50.0, 150.0)}  # the defaults, in h/Mpc and in Mpc/h
_DAMPING = {False: (9.0, 4.5), True: (6.0, 3.0)}  # Σ_∥ and Σ_⊥, before and after reconstruction
_NAMES = {1: ("alpha_iso",), 2: ("alpha_par", "alpha_perp")}
_SPARE_BINS = 3  # each fitted ℓ needs this many bins beyond the terms of its broadband
_DETECTED = 2.0  # σ; below this significance the profile of χ² is far from a parabola
_REACH = 4.0  # the profile of χ² extends this many σ from the best α
_POWERS = {"alpha_iso": (1 / 3, 2 / 3), "alpha_ap": (1, -1)}  # of α_∥ and α_⊥


@dataclass(frozen=True, eq=False)
class BaoSuite:
    """The BAO fits of the mocks of a suite. Each dictionary goes by the name of an α.

    Attributes:
        ids: The name of each mock.
        values: The best α of each mock.
        errors: Its quoted error.
        chi2: The χ² of each mock.
        of_mean: The best α of the mean of the mocks.
    """

    ids: tuple[str, ...]
    values: dict[str, Floats]
    errors: dict[str, Floats]
    chi2: Floats
    of_mean: dict[str, float]

    @property
    def at_limits(self) -> int:
        """The number of mocks whose best α lies at a limit, because their BAO were not found."""
        fitted = [self.values[x] for x in _NAMES[1 + ("alpha_par" in self.values)]]
        return int(
            np.isclose(np.array(fitted)[..., None], LIMITS, atol=1e-3).any(axis=(0, 2)).sum()
        )

    @property
    def summary(self) -> dict[str, tuple[float, float, float]]:
        """The mean of each α, its scatter among the mocks, and the r.m.s. of its quoted errors."""
        quoted = {name: float(np.sqrt(np.mean(x**2))) for name, x in self.errors.items()}
        return {
            x: (float(y.mean()), float(y.std(ddof=1)), quoted[x]) for x, y in self.values.items()
        }


@dataclass(frozen=True, eq=False, repr=False)
class BaoFit:
    """The BAO scale of one result. α is a distance over the sound horizon, over its fiducial value.

    Attributes:
        parameters: The best `alpha_iso`; or `alpha_par` and `alpha_perp`, followed by the
            `alpha_iso` = α_∥^(1/3) α_⊥^(2/3) and the `alpha_ap` = α_∥ / α_⊥ that they give.
        errors: For each fitted α, half the width of its interval with Δχ² < 1 in the `profile`.
        correlation: The correlation coefficient of α_∥ and α_⊥, or None.
        nuisance: The best bias, β and lengths of damping.
        chi2: The least χ², with the priors.
        degrees: The fitted bins, minus the terms of the broadband and the fitted α.
        p_value: The chance of a larger χ² if the model is right.
        significance: The square root of the rise of χ² without wiggles.
        inflation: As in `Fit`. The errors, the significance and the profile allow for it.
        axes: The values of each fitted α at which the profile is given.
        profile: The least χ² there, above `chi2`. It has one dimension for each of the `axes`.
        curves: The data, their errors, and the best model with its broadband.
        smooth: That model without its wiggles, as [ℓ, bin].
        redshift: The effective redshift, if the result has one.
        suite: The fits of the mocks, if a suite was given.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    correlation: float | None
    nuisance: dict[str, float]
    chi2: float
    degrees: int
    p_value: float
    significance: float
    inflation: float
    axes: dict[str, Floats]
    profile: Floats
    curves: Curves
    smooth: Floats
    redshift: float | None = None
    suite: BaoSuite | None = None

    def __repr__(self) -> str:
        values = (f"{x} = {y:.4f} ± {self.errors[x]:.4f}" for x, y in self.parameters.items())
        lines = [
            f"{', '.join(values)}; χ² = {self.chi2:.1f} for {self.degrees} degrees of freedom; "
            f"the BAO have {self.significance:.1f} σ"
        ]
        for name, (mean, scatter, quoted) in self.suite.summary.items() if self.suite else ():
            lines.append(
                f"{name} of the mocks: mean {mean:.4f}, scatter {scatter:.4f}, "
                f"quoted error {quoted:.4f}"
            )
        if self.suite and self.suite.at_limits:
            lines.append(f"{self.suite.at_limits} of the mocks have an α at its limit")
        return "\n".join(lines)


@with_options
def fit_bao(
    result: Fitted,
    covariance: Covariance,
    template: MatterPower,
    *,
    suite: SampleCovariance | None = None,
    k_range: Ranges | None = None,
    r_range: Ranges | None = None,
    ells: Ells | None = None,
    block: str | None = None,
    window: Window | None = None,
    isotropic: Annotated[
        bool, Option("Fit α_iso to the monopole. By default α_∥ and α_⊥ are fitted to ℓ = 0 and 2.")
    ] = False,
    sigma_par: Annotated[
        float | None,
        Option(
            "The expected damping along the line of sight, in Mpc/h. By default 9, or 6 after "
            "reconstruction.",
            limits={"ge": 0},
        ),
    ] = None,
    sigma_perp: Annotated[
        float | None, Option("The same across it. By default 4.5, or 3.", limits={"ge": 0})
    ] = None,
    reciso_smoothing: Annotated[
        float | None,
        Option("After RecIso, its smoothing in Mpc/h. A config that reconstructs knows it."),
    ] = None,
    progress: Progress | None = None,
    **options: Unpack[WindowOptions],
) -> BaoFit:
    """Fits the BAO scale to the multipoles of P or of ξ, through their window matrix.

    The wiggles of the template are damped and moved by α. A broadband is marginalised analytically.

    Args:
        result: The measured power spectrum or correlation function.
        covariance: A covariance with the same bins.
        template: The linear matter power of the fiducial cosmology.
        suite: A sample covariance, each of whose mocks is fitted too. If it is `covariance` itself,
            each mock is fitted with the covariance of the others, as the data are.
        k_range: The bins of P to fit, as in `fit_model`. By default from 0.02 to 0.3 h/Mpc.
        r_range: The same for ξ. By default from 50 to 150 Mpc/h.
        ells: The multipoles to fit. With the monopole alone, the fit is isotropic.
        block: The name of the result's block in a joint covariance, if several have its bins.
        window: The result's window matrix. Pass it to save time when you fit many times.
        progress: A function that is called with a task's name and the fraction done.
    """
    from scipy.special import chdtrc  # slow to import

    if not isinstance(result, Fitted):
        kind = type(result).__name__
        raise InputError(f"a BAO fit takes one PowerSpectrum or CorrelationFunction, not a {kind}")
    variable, is_shifted = result.variable, result.counts.is_shifted
    if reciso_smoothing is not None:
        positive(reciso_smoothing, "reciso_smoothing")
        if not is_shifted:
            raise InputError("reciso_smoothing is for a result with shifted randoms")
    ranges: dict[str, Any] = {"k": k_range, "r": r_range}
    used, terms = bins_for_bao(
        result.bins, result.ells, variable, ranges[variable], ells, isotropic
    )
    ranges[variable] = ranges[variable] or RANGES[variable]
    fitted = [ell for ell, own in zip(result.ells, used, strict=True) if own.any()]
    parts, names = split_template(template), _NAMES[1 if isotropic or fitted == [0] else 2]
    data = FittedData(result, ranges, fitted, block, window, None, options)
    everything, vectors = data.rows_in(covariance), _vectors_of(suite, data)
    rows, templates = everything[data.used], data.templates(False)[:, data.used]
    matrix, added = covariance.covariance[np.ix_(rows, rows)], templates.T @ templates
    given = zip((sigma_par, sigma_perp), _DAMPING[is_shifted], strict=True)
    par, perp = (y if x is None else positive(x, "the damping", or_zero=True) for x, y in given)
    model, linear = BaoModel(parts, data.windows[0], reciso_smoothing), terms.shape[1] + len(names)

    def fit_of(vector: Floats, matrix: Floats, mocks: int) -> tuple[BaoLikelihood, float]:
        whiten, inflation = weights_of(matrix + added, mocks, linear)
        how = data.used, whiten, terms, (par, perp), len(names)
        return BaoLikelihood(model, vector, *how), inflation

    with without_blas_threads():
        likelihood, inflation = fit_of(data.vector, matrix, covariance.mocks)
        values, errors, correlation = _alphas(likelihood, inflation, names)
        axes = {name: _axis(values[name], errors[name], len(names)) for name in names}
        nodes = (dict(enumerate(x)) for x in itertools.product(*axes.values()))
        profile = np.reshape(list(map(likelihood.profile, nodes)), list(map(len, axes.values())))
        chi2, degrees, (whole, smooth) = (
            likelihood.best.chi2,
            len(rows) - linear,
            likelihood.curves(),
        )
        fit = BaoFit(
            values,
            errors,
            correlation,
            dict(zip(NUISANCE, _signed(likelihood.best.values[len(names) :]), strict=True)),
            chi2,
            degrees,
            float(chdtrc(degrees, chi2)),
            float(np.sqrt(max(likelihood.without_wiggles() - chi2, 0) / inflation)),
            inflation,
            axes,
            profile / inflation,
            data.curves(covariance.sigma[everything], whole)[0],
            smooth.reshape(used.shape),
            result.effective.redshift,
        )
        _check(fit)
        if suite is None:
            return fit
        fit_each = partial(_fit_of_mock, fit_of, vectors, data.used, matrix, covariance, suite)
        of_mean = _alphas(*fit_of(vectors.mean(axis=0), matrix, covariance.mocks), names)[0]
        return replace(fit, suite=_suite(fit_each, suite.ids, names, of_mean, progress))


def bins_for_bao(
    bins: Floats,
    measured: tuple[int, ...],
    variable: str,
    span: Ranges | None,
    ells: Ells | None,
    isotropic: bool,
) -> tuple[NDArray[np.bool_], Floats]:
    """Returns the bins to fit as [ℓ, bin], and their broadband. It refuses too few bins."""
    if ells is None and not isinstance(span, dict):
        ells = [0] if isotropic or 2 not in measured else [0, 2]
    fitted = as_ells(ells) if ells is not None else tuple(span or ())
    if 0 not in fitted:
        raise InputError("a BAO fit needs the monopole among its ells")
    used = bins_to_fit(bins, measured, variable, span or RANGES[variable], ells)
    for ell, own in zip(measured, used, strict=True):
        needed = broadband(variable, bins.mean(axis=1), own[None]).shape[1] + _SPARE_BINS
        if ell in fitted and own.sum() < needed:
            raise InputError(
                f"ℓ = {ell} has {own.sum()} bins within {variable}_range, and a BAO fit needs "
                f"{needed}: use bins of 0.01 h/Mpc in k or 5 Mpc/h in r, or narrower ones"
            )
    return used, broadband(variable, bins.mean(axis=1), used)


def _vectors_of(suite: SampleCovariance | None, data: FittedData) -> Floats:
    """Returns each mock's data vector of the fitted result, as [mock, element]."""
    if suite is None:
        return np.empty((0, len(data.vector)))
    check_type(suite, "suite", SampleCovariance)
    try:
        return suite.samples[:, data.rows_in(suite, strict=False)]
    except InputError as error:
        raise InputError(f"suite: {error}") from None


def _alphas(
    likelihood: BaoLikelihood, inflation: float, names: tuple[str, ...]
) -> tuple[dict[str, float], dict[str, float], float | None]:
    """Returns the fields `parameters`, `errors` and `correlation` of a fit."""
    best, sigma = likelihood.best.values[: len(names)], likelihood.errors() * np.sqrt(inflation)
    values, errors = (dict(zip(names, x.tolist(), strict=True)) for x in (best, sigma))
    if len(names) == 1:
        return values, errors, None
    spread = np.linalg.pinv(likelihood.best.fisher)
    rho = float(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]))
    for name, powers in _POWERS.items():
        values[name], (a, b) = float(np.prod(best ** np.array(powers))), powers * sigma / best
        errors[name] = values[name] * float(np.sqrt(a**2 + b**2 + 2 * rho * a * b))
    return values, errors, rho


def _axis(value: float, error: float, alphas: int) -> Floats:
    """Returns the values of one α for the profile. That of α_iso also shows any other minimum."""
    low, high = max(value - _REACH * error, LIMITS[0]), min(value + _REACH * error, LIMITS[1])
    near = np.linspace(low, high, 21)
    return near if alphas == 2 else np.unique(np.append(near, np.linspace(*LIMITS, 81)).round(9))


def _signed(nuisance: Floats) -> list[float]:
    """The model has only the squares of the bias and of the lengths, so those are made positive."""
    return [
        x if name == "beta" else abs(x) for name, x in zip(NUISANCE, nuisance.tolist(), strict=True)
    ]


def _check(fit: BaoFit) -> None:
    """Warns if the errors of α cannot be taken as those of a Gaussian."""
    each = ((fit.parameters[name], fit.errors[name]) for name in fit.axes)
    if fit.significance < _DETECTED:
        warn(
            f"the BAO are detected at only {fit.significance:.1f} σ, so α and its error mean "
            "little: use the profile of χ²"
        )
    if any(min(x - LIMITS[0], LIMITS[1] - x) < 2 * error for x, error in each):
        warn(
            "α is within two errors of its limits, {:g} and {:g}: use the profile of χ², fit "
            "α_iso alone, or check the cosmology and the units of the template".format(*LIMITS)
        )
    if fit.p_value < 1e-4:
        warn(
            f"χ² = {fit.chi2:.0f} for {fit.degrees} degrees of freedom: the BAO model does not "
            "fit, so the errors of α are not reliable"
        )


def _fit_of_mock(
    fit_of: Callable[[Floats, Floats, int], tuple[BaoLikelihood, float]],
    vectors: Floats,
    used: NDArray[np.bool_],
    matrix: Floats,
    covariance: Covariance,
    suite: SampleCovariance,
    index: int,
) -> tuple[BaoLikelihood, float]:
    """Fits one mock. A covariance that holds the mock would make its α scatter too little."""
    mocks = covariance.mocks
    if isinstance(covariance, SampleCovariance):
        ours, theirs = ({x.fingerprints for x in y.blocks.values()} for y in (suite, covariance))
        if ours & theirs:
            if cause := lack_of_mocks(len(matrix), mocks - 1, True):
                raise InputError(f"each mock is fitted with the covariance of the others: {cause}")
            offset = (vectors[index] - vectors.mean(axis=0))[used]
            scatter = (mocks - 1) * matrix - mocks / (mocks - 1) * np.outer(offset, offset)
            matrix, mocks = scatter / (mocks - 2), mocks - 1
    return fit_of(vectors[index], matrix, mocks)


def _suite(
    fit_each: Callable[[int], tuple[BaoLikelihood, float]],
    ids: tuple[str, ...],
    names: tuple[str, ...],
    of_mean: dict[str, float],
    progress: Progress | None,
) -> BaoSuite:
    fits, chi2 = [], []
    for index in range(len(ids)):
        likelihood, inflation = fit_each(index)
        fits.append(_alphas(likelihood, inflation, names))
        chi2.append(likelihood.best.chi2)
        if progress:
            progress("fitting the mocks", (index + 1) / len(ids))
    values = {name: np.array([x[name] for x, _, _ in fits]) for name in of_mean}
    errors = {name: np.array([x[name] for _, x, _ in fits]) for name in of_mean}
    return BaoSuite(ids, values, errors, np.array(chi2), of_mean)
