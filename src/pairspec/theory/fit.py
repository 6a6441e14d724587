"""Fits a windowed and binned model to measured multipoles (paper §6.2.4)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type, warn
from pairspec.bins import Ells, as_ells
from pairspec.covariance import Block, Covariance, JackknifeCovariance, SampleCovariance
from pairspec.covariance.matrix import SINGULAR, correlation_of
from pairspec.estimators import PowerEstimator, PowerSpectrum, fit_correction
from pairspec.theory.matter import MatterPower
from pairspec.theory.window import WindowMatrix, window_of

Range: TypeAlias = Sequence[float]

KAISER_START = {"bias": 2.0, "beta": 0.4, "sigma_fog": 3.0}
MOST_EVALUATIONS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Multipoles are [ℓ, bin], and cover all bins, fitted or not."""

    parameters: dict[str, float]
    errors: dict[str, float]
    fixed: dict[str, float]
    covariance: Floats  # of the parameters, with `inflation` in it
    inflation: float  # of that covariance, for the noise of a sample's precision matrix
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
    """With the survey's geometry in it, if the result was measured without Φ."""
    estimator = PowerEstimator.of(result)
    if result.correction.method != "none":
        return window_of(estimator)
    geometry = fit_correction(result.counts, estimator.radius, "spline")
    return window_of(
        estimator,
        lambda r, mu: geometry.pair_density(r, mu) / result.correction.pair_density(r, mu),
    )


def part_for(result: PowerSpectrum, covariance: Covariance, block: str | None = None) -> Floats:
    """The part of a covariance that concerns this result."""
    check_type(covariance, "covariance", Covariance)
    ours = Block.of(result)
    names = [x for x, y in covariance.blocks.items() if y.has_bins_of(ours) and block in (None, x)]
    if len(names) != 1:
        fault = f"could be {' or '.join(names)}: name the block" if names else "is not among them"
        raise InputError(
            f"the covariance is of {', '.join(covariance.blocks)}, and a spectrum with these bins, "
            f"ells and R0 {fault}"
        )
    if (covariance.blocks[names[0]].phi == "none") != (ours.phi == "none"):
        raise InputError("of the spectrum and the covariance, only one was made with phi = none")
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
    """Finds the parameters of least χ², and their errors from the Fisher matrix.

    Args:
        result: The measured spectrum.
        covariance: Of mocks or from theory, for the same bins.
        model: The matter power, to fit `bias`, `beta` and `sigma_fog` of the Kaiser model with
            Lorentzian fingers of God. Or your own function P(k, μ, **parameters), for arrays that
            broadcast.
        start: The free parameters' first values. Your own model needs them.
        fixed: Parameters that are held at these values.
        k_range: The bins within (low, high) are fitted. A mapping gives each ℓ its own.
        ells: The multipoles that are fitted; by default all.
        block: Which block of a joint covariance is the result's, where its bins do not tell.
        window: The result's window matrix, to spare its time in many fits.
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
            "a fit needs free parameters in `start`, and more bins: "
            f"it has {len(free)} and {len(rows)}"
        )
    whiten, inflation = _weights(matrix[np.ix_(rows, rows)], covariance, len(free))

    def predicted(values: Floats) -> Floats:
        return window(partial(function, **dict(zip(free, values, strict=True)), **fixed))

    def residuals(values: Floats) -> Floats:
        return np.asarray(whiten @ (predicted(values) - result.multipoles)[used])

    first = np.array(list(free.values()), dtype=np.float64)
    if not np.isfinite(residuals(first)).all():
        raise InputError(f"the model is not finite at its start, {free}")
    found = least_squares(residuals, first, "3-point", x_scale="jac", max_nfev=MOST_EVALUATIONS)
    if not found.success:
        reached = ", ".join(f"{x} = {y:.3g}" for x, y in zip(free, found.x, strict=True))
        raise InputError(
            f"the fit did not converge in {MOST_EVALUATIONS} steps, and had reached {reached}: "
            "try another start, or fix a parameter"
        )
    errors = inflation * _inverse_fisher(found.jac, list(free))
    # The built-in model holds only the squares of these.
    even = [isinstance(model, MatterPower) and name != "beta" for name in free]
    signs = np.where(even, np.copysign(1, found.x), 1)
    chi2, degrees = 2 * float(found.cost), len(rows) - len(free)
    if (p_value := float(chdtrc(degrees, chi2))) < 1e-4:
        warn(
            f"χ² = {chi2:.0f} for {degrees} degrees of freedom: "
            "the model does not fit, so the errors mean little"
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
    ranges = (
        k_range
        if isinstance(k_range, Mapping)
        else dict.fromkeys(result.ells, k_range or (0, np.inf))
    )
    used = np.zeros(result.multipoles.shape, bool)
    for ell in ranges if ells is None else as_ells(ells):
        if ell not in result.ells or len(ranges.get(ell, ())) != 2:
            raise InputError(
                f"ℓ = {ell} needs a k range of two numbers, and a place among {result.ells}"
            )
        low, high = ranges[ell]
        inside = (result.bins[:, 0] >= low * (1 - 1e-9)) & (result.bins[:, 1] <= high * (1 + 1e-9))
        used[result.ells.index(ell)] = inside
    return used


def _weights(matrix: Floats, source: Covariance, parameters: int) -> tuple[Floats, float]:
    """The root of the precision matrix, and the factor on the parameters' covariance.

    Hartlap's factor is that of the fitted bins alone. The other is m₁ of Percival et al. (2014).
    """
    if isinstance(source, JackknifeCovariance):
        raise InputError(
            "a jackknife has no unbiased inverse: fit a theory covariance to it, and use that"
        )
    size, hartlap, inflation = len(matrix), 1.0, 1.0
    if isinstance(source, SampleCovariance):
        if (spare := len(source.ids) - size) < 5:
            raise InputError(
                f"the covariance is singular or too noisy: fitting {size} bins needs at least "
                f"{size + 5} mocks, and there are {len(source.ids)}. Fit fewer bins, or use "
                "the theory's"
            )
        hartlap, a = (spare - 2) / (len(source.ids) - 1), 2 / ((spare - 1) * (spare - 4))
        b = a * (spare - 2) / 2
        inflation = (1 + b * (size - parameters)) / (1 + a + b * (parameters + 1))
    if np.diag(matrix).min() <= 0 or np.linalg.eigvalsh(correlation_of(matrix))[0] < SINGULAR:
        raise InputError(
            "the covariance of the fitted bins is singular: use fewer, or wider than 3/R0"
        )
    return np.sqrt(hartlap) * np.linalg.inv(np.linalg.cholesky(matrix)), inflation


def _inverse_fisher(jacobian: Any, names: list[str]) -> Floats:
    fisher = jacobian.T @ jacobian
    values, vectors = np.linalg.eigh(correlation_of(fisher))
    if values[0] < 1e-10:
        loose = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.1]
        raise InputError(
            f"the fit did not converge to one point, since these bins leave {' with '.join(loose)} "
            "free: fix a parameter, or fit more multipoles"
        )
    return np.asarray(np.linalg.inv(fisher), dtype=np.float64)
