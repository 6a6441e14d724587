"""Makes a `TheoryCovariance` from a survey's windows, and calibrates it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.catalog import Box
from pairspec.covariance import gaussian
from pairspec.covariance.calibration import Calibration, fit_connected
from pairspec.covariance.gaussian import Empirical, TheoryCovariance
from pairspec.covariance.jackknife import JackknifeCovariance
from pairspec.covariance.matrix import SINGULAR, correlation_of, redundancy
from pairspec.covariance.windows.clustering import at_zero
from pairspec.covariance.windows.kernels import Target
from pairspec.covariance.windows.terms import Windows, WindowTerms
from pairspec.estimators import Estimator, PowerEstimator
from pairspec.plan.differences import THEORY, compare

_IF_NEGATIVE = (
    "The power spectrum is the cause: with the shot noise it falls below zero, or two tracers "
    "correlate more than fully. Give another power, or more galaxies to measure it from"
)
_REPEATING = 1e-3  # if the shot noise alone has a lower eigenvalue, the bins are the cause
_NEAR_R0 = 20.0, 50.0  # Mpc/h; the range of R0 for a jackknife of the near pairs
_NEAR_BINS = 5  # it has at least so many bins, which is more than the templates of one ℓ


def window_theory(
    windows: Windows,
    targets: Mapping[str, Target],
    alpha: float | None = None,
    estimate: Empirical | None = None,
    calibrate: bool = False,
    strict: bool = True,
) -> TheoryCovariance:
    """Returns the covariance of these blocks, in the order in which they are given.

    `alpha`, `estimate` and `calibrate` are as for `gaussian.theory`. A jackknife cannot have far
    pairs, so for those it gives only the connected part. Unless `strict`, a matrix that is not
    positive definite, or that no α fits, gives only a warning.
    """
    terms, result = _terms_of(windows, targets)
    try:
        _check_positive(result, alpha or 1.0)
        if isinstance(estimate, JackknifeCovariance) and any(x.far for x in targets.values()):
            calibration = _from_near_pairs(windows, targets, terms, estimate, alpha or 1.0)
            result, estimate = replace(result, calibration=calibration), None
        elif estimate is None and alpha is None:
            used = {name for x in targets.values() for name in x.block.treatments or ()}
            gaussian.check_pair_weights(bool(used - {"shifted"}))
        return gaussian.completed(
            result, lambda _: terms.templates(), alpha, estimate, calibrate, _IF_NEGATIVE
        )
    except InputError as error:
        if strict:
            raise
        warn(f"this theory is only Gaussian, and was not compared with samples: {error}")
        return gaussian.with_matrices(result, alpha, _IF_NEGATIVE)


def checked_terms(
    windows: Windows, targets: Mapping[str, Target]
) -> tuple[WindowTerms, TheoryCovariance]:
    """Returns the terms of these blocks, and their theory without its matrices, or refuses them."""
    terms, result = _terms_of(windows, targets)
    _check_positive(result, 1.0)
    return terms, result


def _terms_of(
    windows: Windows, targets: Mapping[str, Target]
) -> tuple[WindowTerms, TheoryCovariance]:
    for target in targets.values():
        _check_power(target, windows)
    terms = WindowTerms(windows, list(targets.values()))
    return terms, _of_terms(targets, terms, windows)


def near_request(
    requests: Mapping[str, Estimator[Any]], near_radius: float, box: Box | None
) -> PowerEstimator:
    """Returns the spectrum whose jackknife gives the connected part of these requests."""
    r0 = min(float(np.clip(near_radius, *_NEAR_R0)), min(box or [np.inf]) / 4)
    each = (
        x.bins.max() if x.result.variable == "k" else min(3 / np.diff(x.bins).min(), 1)
        for x in requests.values()
    )
    edges, last = [0.0], max(each)
    while edges[-1] < last * (1 - 1e-9) or len(edges) <= _NEAR_BINS:
        edges.append(edges[-1] + max(3 / r0, edges[-1] / 4))
    ells = tuple(sorted({ell for x in requests.values() for ell in x.ells}))
    return PowerEstimator(np.column_stack([edges[:-1], edges[1:]]), ells, "spline", r0)


def _of_terms(
    targets: Mapping[str, Target], terms: WindowTerms, windows: Windows
) -> TheoryCovariance:
    """Returns the theory without its matrices, which depend on α."""
    blocks, empty = {name: x.block for name, x in targets.items()}, np.empty((0, 0))
    others: dict[str, Any] = {"noise": 0.0, "omega": None, "comparison": None, "windows": windows}
    others |= terms.gaussian() | {"super_sample": terms.super_sample()}
    return TheoryCovariance(blocks, empty, empty, None, 1.0, **others)


def _from_near_pairs(
    windows: Windows,
    targets: Mapping[str, Target],
    terms: WindowTerms,
    jackknife: JackknifeCovariance,
    alpha: float,
) -> Calibration:
    """Fits the connected part to a jackknife of other bins, and carries it over to the `targets`.

    Each template is a change of the clustering itself, and so has the same amplitude in both.
    """
    near, only = {}, next(iter(windows.counts)) if len(windows.counts) == 1 else None
    for name, block in jackknife.blocks.items():
        pair = only or name[-2:]
        if block.symbol != "P" or block.phi == "none" or pair not in windows.counts:
            raise InputError(
                "without r0, the jackknife must hold only spectra with an r0 and with Φ, of the "
                f"theory's tracers. Its {name} is not one"
            )
        ours = next((x.block for x in targets.values() if x.pair == pair), block)
        own = {"near_radius": None, "mesh": None, "survey correction": None}
        compare(THEORY, ("the theory", ours.facts | own), ("the jackknife", block.facts))
        near[name] = Target(block, pair, windows.counts[pair], None)
    of_near = WindowTerms(windows, list(near.values()))
    _check_positive(theory := _of_terms(near, of_near, windows), alpha)
    theirs = of_near.templates()
    found = fit_connected(theory.at(alpha), theirs, gaussian.deviations_of(jackknife))
    scales = np.linalg.norm(theirs / np.sqrt(np.diag(theory.at(alpha)))[:, None], axis=0).clip(
        1e-300
    )
    mixture = np.linalg.lstsq(theirs / scales, found.templates, rcond=1e-8)[0] / scales[:, None]
    calibration = replace(found, templates=terms.templates(of_near.orders) @ mixture)
    gaussian.report_calibration(calibration, "jackknife regions")
    return calibration


def _check_power(target: Target, windows: Windows) -> None:
    """Refuses a spectrum that no galaxies can have, and warns of bins beyond its table."""
    clustering, block = windows.clustering[target.pair], target.block
    if block.symbol != "P":
        return
    k, known = block.bins.mean(axis=1), clustering.known
    if known and (k[0] < known[0] / 2 or k[-1] > 1.2 * known[1]):
        warn(
            f"the table of the power covers k from {known[0]:.3g} to {known[1]:.3g}, and the bins "
            "go beyond that. There the spectrum is given a typical shape"
        )
    # A lattice comes close to this limit, and its measured spectrum may pass it by a little.
    noise = windows.shot_noise(target.pair) / at_zero(target.counts, windows.density(target.pair))
    if not target.counts.is_cross and (is_low := clustering.at(k)[0] < -1.2 * noise).any():
        raise InputError(
            f"at k = {k[is_low][0]:.3g} the power is below minus the shot noise, {noise:.4g}. No "
            "galaxies can have that: check the power or ξ, and subtract the shot noise only once"
        )


def _check_positive(result: TheoryCovariance, alpha: float) -> None:
    """Refuses a matrix that is not positive definite, and names the cause."""

    def least(matrix: Floats) -> float:
        is_varying = np.diag(matrix).min() > 0
        return float(np.linalg.eigvalsh(correlation_of(matrix))[0]) if is_varying else -1.0

    if not np.isfinite(matrix := result.at(alpha)).all():
        raise InputError("the covariance is not finite: check the power, and the weights")
    if (smallest := least(matrix)) >= SINGULAR:
        return
    fault, noise = "the covariance is not positive definite", np.diag(result.two)
    if noise.min() <= 1e-9 * np.abs(np.diag(matrix))[empty := int(np.argmin(noise))]:
        places = (
            f"{x}, ℓ = {ell}, from {low:g} to {high:g}"
            for x, y in result.blocks.items()
            for ell in y.ells
            for low, high in y.bins
        )
        raise InputError(
            f"{fault}: the bin of {[*places][empty]} holds no pairs, or only modes that give it "
            "zero. Drop that bin, or make it wider"
        )
    if smallest > -_REPEATING or 0 <= least(result.two) + _REPEATING <= 2 * _REPEATING:
        raise InputError(f"{fault}: {redundancy(smallest)}")
    raise InputError(f"{fault}. {_IF_NEGATIVE}")
