"""Fits a model to a measured P, ξ or both, after windowing and binning the model (§6.2.4)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Unpack

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type, warn
from pairspec.bins import Ells
from pairspec.covariance import Block, Covariance, JackknifeCovariance, SampleCovariance
from pairspec.options import Option, with_options
from pairspec.quadrature import unchecked
from pairspec.theory.fit_errors import (
    Evidence,
    calibration_inflation,
    estimate_within,
    inverse_fisher,
    scatter_ratios,
    weights_of,
)
from pairspec.theory.fitted_data import Curves, FittedData, Ranges
from pairspec.theory.matter import MatterPower
from pairspec.theory.result_window import Fitted, Window, WindowOptions

KAISER_START = {"bias": 2.0, "beta": 0.4, "sigma_fog": 3.0}
MOST_EVALUATIONS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of fitting a model to a power spectrum, a correlation function, or several.

    The arrays of multipoles have the shape [ℓ, bin], and include the bins that were not fitted.
    They are those of the first result.

    Attributes:
        parameters: The best value of each free parameter.
        errors: The standard error of each free parameter (Eq. 6.5).
        fixed: The parameters that were held fixed, with their values.
        covariance: The covariance of the free parameters: the inverse of the Fisher matrix
            (Eq. 6.6), times `inflation`.
        inflation: The factor that allows for the noise in a precision matrix from mocks (Percival
            et al. 2014), or in a calibration. It is 1 for a Gaussian theory covariance.
        chi2: The χ² of the best fit.
        degrees: The degrees of freedom: the fitted bins minus the free parameters, and minus
            the marginalised templates that the data constrain.
        p_value: The chance of a larger χ² if the model is right.
        block: The bins, multipoles and R0 of the result.
        used: True for each bin that was fitted.
        data: The measured multipoles.
        sigma: The standard deviations of the measured multipoles.
        model: The multipoles of the best model, windowed and binned, with any templates.
        others: The same five fields for each further result, under "1", "2" and so on, or None.
        scatter: The scatter of each parameter among mocks or in a jackknife, over its error. It is
            None if there were none to compare with.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    fixed: dict[str, float]
    covariance: Floats
    inflation: float
    chi2: float
    degrees: int
    p_value: float
    block: Block
    used: NDArray[np.bool_]
    data: Floats
    sigma: Floats
    model: Floats
    others: dict[str, Curves] | None = None
    scatter: dict[str, float] | None = None

    @property
    def curves(self) -> list[Curves]:
        """The data and the best model of every result."""
        first = Curves(self.block, self.used, self.data, self.sigma, self.model)
        return [first, *(self.others or {}).values()]

    def __repr__(self) -> str:
        values = (f"{x} = {self.parameters[x]:.4g} ± {self.errors[x]:.2g}" for x in self.parameters)
        return f"{', '.join(values)}; χ² = {self.chi2:.1f} for {self.degrees} degrees of freedom"


@with_options
def fit_model(
    result: Fitted | Sequence[Fitted],
    covariance: Covariance,
    model: MatterPower | Callable[..., Floats],
    *,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    k_range: Ranges | None = None,
    r_range: Ranges | None = None,
    ells: Ells | None = None,
    block: str | Sequence[str | None] | None = None,
    window: Window | Sequence[Window] | None = None,
    compare: SampleCovariance | JackknifeCovariance | None = None,
    mean: SampleCovariance | None = None,
    shot_noise: Annotated[
        bool, Option("Marginalise over a constant in P, whose prior is as wide as the shot noise.")
    ] = False,
    **options: Unpack[WindowOptions],
) -> Fit:
    """Finds the parameters that minimise χ² (Eq. 6.4), and their errors (Eq. 6.5 and Eq. 6.6).

    χ² is computed from the data minus the model, where Eq. 6.4 has the model alone. The model is
    first windowed and binned in the same way as the data. For ξ it is Fourier transformed.

    Args:
        result: The measured power spectrum or correlation function, or a list of such results that
            are fitted together.
        covariance: A sample covariance or a theory covariance with the same bins.
        model: A `MatterPower`, to fit `bias`, `beta` and `sigma_fog` of the Kaiser model with
            Lorentzian fingers of God (Eq. 6.2). Or your own function `P(k, mu, **parameters)`,
            which must accept arrays that broadcast together.
        start: The starting values of the free parameters. They are required for your own function.
        fixed: The parameters to hold fixed, with their values.
        k_range: Only the bins of P within (low, high), in h/Mpc, are fitted. A mapping from ℓ to
            (low, high) gives each multipole its own range.
        r_range: The same for the bins of ξ, in Mpc/h.
        ells: The multipoles to fit. By default they are those in the mapping `k_range` or
            `r_range`, or else all.
        block: The name of the result's block in a joint covariance, or a list with one for each
            result. It is needed only if several blocks have the same bins.
        window: The result's window matrix, or a list of them. Pass it to save time when you fit
            many times. The fit marginalises over the templates of a short one.
        compare: A covariance of mocks or of a jackknife, against which the errors are checked. They
            are always checked against the one that a theory covariance was compared with.
        mean: A suite of mocks, whose mean is fitted in place of the result. The result then gives
            only the window matrix, and the errors are still those of one catalogue.
    """
    from scipy.optimize import least_squares  # slow to import
    from scipy.special import chdtrc

    matter = model if isinstance(model, MatterPower) else None
    data = FittedData(result, {"k": k_range, "r": r_range}, ells, block, window, matter, options)
    if mean is not None:
        check_type(mean, "mean", SampleCovariance)
        data.vector = mean.mean[data.rows_in(mean, strict=False)]
    everything = data.rows_in(covariance)
    rows, fixed, function = everything[data.used], dict(fixed or {}), model
    matrix = covariance.covariance[np.ix_(rows, rows)]
    estimates = estimate_within(covariance, rows) + _further_estimate(compare, data)
    if isinstance(model, MatterPower):
        if unknown := (fixed.keys() | dict(start or {})) - KAISER_START.keys():
            raise InputError(f"the model has {', '.join(KAISER_START)}, and no {unknown.pop()}")
        function, start = model.kaiser, KAISER_START | dict(start or {})
    free = {name: value for name, value in (start or {}).items() if name not in fixed}
    if not 0 < len(free) < len(rows):
        raise InputError(
            "a fit needs free parameters in `start`, and more bins than free parameters. "
            f"This fit has {len(free)} free parameters and {len(rows)} bins"
        )
    # To marginalise over an amplitude with a Gaussian prior is to add its variance to the matrix.
    templates = data.templates(shot_noise)
    matrix = matrix + (fitted := templates[:, data.used]).T @ fitted
    whiten, inflation = weights_of(matrix, covariance.mocks, len(free))

    def predicted(values: Floats) -> Floats:
        return data.predict(partial(function, **dict(zip(free, values, strict=True)), **fixed))

    def residuals(values: Floats) -> Floats:
        return np.asarray(whiten @ (predicted(values) - data.vector)[data.used])

    first = np.array(list(free.values()), dtype=np.float64)
    # The best model is predicted again below, and its accuracy is checked there.
    with unchecked():
        if not np.isfinite(residuals(first)).all():
            raise InputError(
                f"the model is not finite at the starting values {free}: change `start`"
            )
        found = least_squares(residuals, first, "3-point", x_scale="jac", max_nfev=MOST_EVALUATIONS)
    if not found.success:
        reached = ", ".join(f"{x} = {y:.3g}" for x, y in zip(free, found.x, strict=True))
        raise InputError(
            f"the fit did not converge in {MOST_EVALUATIONS} steps, and had reached {reached}: "
            "try another start, or fix a parameter"
        )
    jacobian = np.asarray(found.jac)
    spread, slopes = inverse_fisher(jacobian, list(free)), np.linalg.solve(whiten, jacobian)
    inflation *= calibration_inflation(covariance, rows, slopes)
    errors = dict(zip(free, np.sqrt(np.diag(inflation * spread)).tolist(), strict=True))
    # Eq. 6.2 depends only on the squares of bias and sigma_fog, so both are reported as positive.
    signs = np.where([bool(matter) and name != "beta" for name in free], np.copysign(1, found.x), 1)
    whitened = fitted @ whiten.T  # a template that the data constrain takes a degree of freedom
    chi2, degrees = 2 * float(found.cost), len(rows) - len(free) - round(np.sum(whitened**2))
    amplitudes = np.linalg.solve(matrix, fitted.T).T @ -np.linalg.solve(whiten, found.fun)
    if (p_value := float(chdtrc(degrees, chi2))) < 1e-4:
        warn(
            f"χ² = {chi2:.0f} for {degrees} degrees of freedom: "
            "the model does not fit, so the errors of its parameters are not reliable"
        )
    curve, *others = data.curves(
        covariance.sigma[everything], predicted(found.x) + amplitudes @ templates
    )
    return Fit(
        dict(zip(free, (signs * found.x).tolist(), strict=True)),
        errors,
        fixed,
        inflation * spread * np.outer(signs, signs),
        inflation,
        chi2,
        degrees,
        p_value,
        **vars(curve),
        others={str(i): x for i, x in enumerate(others, 1)} or None,
        scatter=scatter_ratios(errors, matrix, slopes, estimates),
    )


def _further_estimate(compare: Covariance | None, data: FittedData) -> list[Evidence]:
    """Returns the fitted bins of the covariance `compare`, if there is one."""
    if compare is None:
        return []
    if not isinstance(compare, SampleCovariance | JackknifeCovariance):
        raise InputError("compare must be a covariance of mocks or of a jackknife")
    rows = data.rows_in(compare, strict=False)[data.used]
    noun = "mocks" if isinstance(compare, SampleCovariance) else "jackknife regions"
    return [Evidence(compare.covariance[np.ix_(rows, rows)], len(compare.samples), noun)]
