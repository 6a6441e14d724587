"""Fits a model to a measured power spectrum, after windowing and binning the model (§6.2.4)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type, warn
from pairspec.bins import Ells, as_ells
from pairspec.covariance import Block, Covariance, JackknifeCovariance, SampleCovariance
from pairspec.covariance.matrix import (
    NEEDS_R0,
    SINGULAR,
    WIDER_BINS,
    check_one_near_radius,
    check_treated_alike,
    correlation_of,
)
from pairspec.estimators import Multipoles, PowerEstimator, PowerSpectrum
from pairspec.theory.joined_window import joined_window
from pairspec.theory.matter import MatterPower
from pairspec.theory.window_matrix import Mixing, WindowMatrix, window_of

Range: TypeAlias = Sequence[float]

KAISER_START = {"bias": 2.0, "beta": 0.4, "sigma_fog": 3.0}
MOST_EVALUATIONS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of fitting a model to a power spectrum.

    The arrays of multipoles have the shape [ℓ, bin], and include the bins that were not fitted.

    Attributes:
        parameters: The best value of each free parameter.
        errors: The standard error of each free parameter (Eq. 6.5).
        fixed: The parameters that were held fixed, with their values.
        covariance: The covariance of the free parameters: the inverse of the Fisher matrix
            (Eq. 6.6), times `inflation`.
        inflation: The factor that allows for the noise in a precision matrix from mocks (Percival
            et al. 2014). It is 1 for a theory covariance.
        chi2: The χ² of the best fit.
        degrees: The degrees of freedom: the fitted bins minus the free parameters.
        p_value: The chance of a larger χ² if the model is right.
        block: The bins, multipoles and R0 of the power spectrum.
        used: True for each bin that was fitted.
        data: The measured multipoles, in (Mpc/h)³.
        sigma: The standard deviations of the measured multipoles.
        model: The multipoles of the best model, windowed and binned.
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

    def __repr__(self) -> str:
        values = (f"{x} = {self.parameters[x]:.4g} ± {self.errors[x]:.2g}" for x in self.parameters)
        return f"{', '.join(values)}; χ² = {self.chi2:.1f} for {self.degrees} degrees of freedom"


def window_for(result: PowerSpectrum) -> WindowMatrix:
    """Returns the window matrix of a measured power spectrum.

    If the spectrum was measured without Φ, the matrix includes the survey's geometry (Eq. 4.4).
    """
    if result.near_radius is not None:
        return joined_window(result)
    estimator = PowerEstimator.of(result)
    return window_of(estimator, Mixing.of(result, estimator.radius))


def part_for(result: Multipoles, covariance: Covariance, block: str | None = None) -> Floats:
    """Returns the rows and columns of a covariance matrix that belong to this result.

    `block` names the result's block. It is needed only if several blocks have the same bins.
    """
    check_type(covariance, "covariance", Covariance)
    ours = Block.of(result)
    names = [x for x, y in covariance.blocks.items() if y.has_bins_of(ours) and block in (None, x)]
    if (
        ours.r0 is not None
        and np.isinf(ours.r0).any()
        and not isinstance(covariance, SampleCovariance)
    ):
        raise InputError(NEEDS_R0)
    if len(names) != 1:
        fault = f"could be {' or '.join(names)}: name the block" if names else "is not among them"
        raise InputError(
            f"the covariance holds {', '.join(covariance.blocks)}, and a result with these bins, "
            f"ells and R0 {fault}"
        )
    if (covariance.blocks[names[0]].phi == "none") != (ours.phi == "none"):
        raise InputError("phi = none must be used for both spectrum and covariance, or for neither")
    check_treated_alike(ours, covariance.blocks[names[0]])
    check_one_near_radius([covariance.blocks[names[0]], ours], "the spectrum and the covariance")
    if covariance.blocks[names[0]].mesh != ours.mesh:
        ratio = sum(result.counts.galaxies_per_random) if result.counts.randoms else 0
        warn(
            "of the spectrum and the covariance, only one was made with a mesh. The randoms' noise "
            f"differs between the two, by up to about {2 * ratio:.0%} of the variance"
        )
    rows = covariance.rows_of(names)
    return covariance.covariance[np.ix_(rows, rows)]


def fit_model(
    result: PowerSpectrum,
    covariance: Covariance,
    model: MatterPower | Callable[..., Floats],
    *,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    k_range: Range | Mapping[int, Range] | None = None,
    ells: Ells | None = None,
    block: str | None = None,
    window: WindowMatrix | None = None,
) -> Fit:
    """Finds the parameters that minimise χ² (Eq. 6.4), and their errors (Eq. 6.5 and Eq. 6.6).

    χ² is computed from the data minus the model, where Eq. 6.4 has the model alone. The model is
    first windowed and binned in the same way as the data.

    Args:
        result: The measured power spectrum.
        covariance: A sample covariance or a theory covariance with the same bins.
        model: A `MatterPower`, to fit `bias`, `beta` and `sigma_fog` of the Kaiser model with
            Lorentzian fingers of God (Eq. 6.2). Or your own function `P(k, mu, **parameters)`,
            which must accept arrays that broadcast together.
        start: The starting values of the free parameters. They are required for your own function.
        fixed: The parameters to hold fixed, with their values.
        k_range: Only the bins within (low, high), in h/Mpc, are fitted. A mapping from ℓ to (low,
            high) gives each multipole its own range.
        ells: The multipoles to fit. By default they are those in the mapping `k_range`, or else
            all.
        block: The name of the result's block in a joint covariance. It is needed only if several
            blocks have the same bins.
        window: The result's window matrix. Pass it to save time when you fit many times.
    """
    from scipy.optimize import least_squares  # slow to import
    from scipy.special import chdtrc

    check_type(result, "the first argument", PowerSpectrum)
    matrix, used = part_for(result, covariance, block), _selection(result, k_range, ells)
    window, rows = window or window_for(result), np.flatnonzero(used)
    fixed, function = dict(fixed or {}), model
    if isinstance(model, MatterPower):
        window.check_covered(model, rows)
        if unknown := (fixed.keys() | dict(start or {})) - KAISER_START.keys():
            raise InputError(f"the model has {', '.join(KAISER_START)}, and no {unknown.pop()}")
        function, start = model.kaiser, KAISER_START | dict(start or {})
    free = {name: value for name, value in (start or {}).items() if name not in fixed}
    if not 0 < len(free) < len(rows):
        raise InputError(
            "a fit needs free parameters in `start`, and more bins than free parameters. "
            f"This fit has {len(free)} free parameters and {len(rows)} bins"
        )
    whiten, inflation = _weights(matrix[np.ix_(rows, rows)], covariance, len(free))

    def predicted(values: Floats) -> Floats:
        return window(partial(function, **dict(zip(free, values, strict=True)), **fixed))

    def residuals(values: Floats) -> Floats:
        return np.asarray(whiten @ (predicted(values) - result.multipoles)[used])

    first = np.array(list(free.values()), dtype=np.float64)
    if not np.isfinite(residuals(first)).all():
        raise InputError(f"the model is not finite at the starting values {free}: change `start`")
    found = least_squares(residuals, first, "3-point", x_scale="jac", max_nfev=MOST_EVALUATIONS)
    if not found.success:
        reached = ", ".join(f"{x} = {y:.3g}" for x, y in zip(free, found.x, strict=True))
        raise InputError(
            f"the fit did not converge in {MOST_EVALUATIONS} steps, and had reached {reached}: "
            "try another start, or fix a parameter"
        )
    errors = inflation * _inverse_fisher(found.jac, list(free))
    # Eq. 6.2 depends only on the squares of bias and sigma_fog, so both are reported as positive.
    even = [isinstance(model, MatterPower) and name != "beta" for name in free]
    signs = np.where(even, np.copysign(1, found.x), 1)
    chi2, degrees = 2 * float(found.cost), len(rows) - len(free)
    if (p_value := float(chdtrc(degrees, chi2))) < 1e-4:
        warn(
            f"χ² = {chi2:.0f} for {degrees} degrees of freedom: "
            "the model does not fit, so the errors of its parameters are not reliable"
        )
    return Fit(
        dict(zip(free, (signs * found.x).tolist(), strict=True)),
        dict(zip(free, np.sqrt(np.diag(errors)).tolist(), strict=True)),
        fixed,
        errors * np.outer(signs, signs),
        inflation,
        chi2,
        degrees,
        p_value,
        Block.of(result),
        used,
        result.multipoles,
        np.sqrt(np.diag(matrix)).reshape(used.shape),
        predicted(found.x),
    )


def _selection(
    result: PowerSpectrum, k_range: Range | Mapping[int, Range] | None, ells: Ells | None
) -> NDArray[np.bool_]:
    """Returns True for each bin to fit, as [ℓ, bin]. A bin must lie fully within its k range."""
    if not isinstance(k_range, Mapping):
        k_range = dict.fromkeys(result.ells, k_range or (0, np.inf))
    used = np.zeros(result.multipoles.shape, bool)
    for ell in k_range if ells is None else as_ells(ells):
        if ell not in result.ells or len(k_range.get(ell, ())) != 2:
            raise InputError(
                f"a fitted ℓ must be one of {result.ells} and have a k range of two numbers, "
                f"but ℓ = {ell} does not"
            )
        low, high = k_range[ell]
        inside = (result.bins[:, 0] >= low * (1 - 1e-9)) & (result.bins[:, 1] <= high * (1 + 1e-9))
        used[result.ells.index(ell)] = inside
    return used


def _weights(matrix: Floats, source: Covariance, parameters: int) -> tuple[Floats, float]:
    """Returns a square root of the precision matrix, and the factor on the parameters' covariance.

    `matrix` is the covariance of the fitted bins, taken from `source`. If it comes from mocks, the
    precision matrix includes the Hartlap factor for these bins (Eq. 6.10), and the second value is
    m₁ of Percival et al. (2014). Otherwise the second value is 1.
    """
    if isinstance(source, JackknifeCovariance):
        raise InputError(
            "a jackknife has no unbiased inverse: fit a theory covariance to it, and use that"
        )
    size, hartlap, inflation = len(matrix), 1.0, 1.0
    if isinstance(source, SampleCovariance):
        if (extra := len(source.ids) - size) < 5:
            raise InputError(
                f"the covariance is singular or too noisy: fitting {size} bins needs at least "
                f"{size + 5} mocks, and there are {len(source.ids)}. Fit fewer bins, or use "
                "a theory covariance"
            )
        hartlap, a = (extra - 2) / (len(source.ids) - 1), 2 / ((extra - 1) * (extra - 4))
        b = a * (extra - 2) / 2
        inflation = (1 + b * (size - parameters)) / (1 + a + b * (parameters + 1))
    if np.diag(matrix).min() <= 0 or np.linalg.eigvalsh(correlation_of(matrix))[0] < SINGULAR:
        raise InputError(
            f"the covariance of the fitted bins is singular: use fewer bins, or {WIDER_BINS}"
        )
    return np.sqrt(hartlap) * np.linalg.inv(np.linalg.cholesky(matrix)), inflation


def _inverse_fisher(jacobian: Any, names: list[str]) -> Floats:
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
