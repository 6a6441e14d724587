"""The theory covariance (Eq. 5.5 and Eq. 5.8), its terms from Ω, and its fit to an estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError, log, positive, warn
from pairspec.covariance import advice, comparison
from pairspec.covariance.calibration import ENOUGH, Calibration, fit_alpha_beside, fit_connected
from pairspec.covariance.comparison import Comparison
from pairspec.covariance.jackknife import JackknifeCovariance
from pairspec.covariance.joint_terms import terms_of
from pairspec.covariance.matrix import (
    Block,
    Covariance,
    compare_blocks,
    correlation_of,
    inverse,
    is_positive,
    radii_of,
)
from pairspec.covariance.omega import Omega
from pairspec.covariance.projection import Request
from pairspec.covariance.sample import SampleCovariance
from pairspec.covariance.templates import templates_of
from pairspec.covariance.windows.terms import Windows
from pairspec.plan.differences import THEORY

Empirical: TypeAlias = SampleCovariance | JackknifeCovariance

NEEDS_SAMPLES = "calibrate needs mocks or a jackknife to compare with"
_IF_CONVERGED = (
    "Sampling is not the cause. Either ξ falls below −1 or has a negative power spectrum, which is "
    "impossible for real galaxies, or it was measured from too few of them: give a better ξ"
)
_IF_BISPECTRUM = (
    "With strong clustering, the Gaussian terms alone tie B too closely to P: calibrate the "
    "covariance on mocks. Bins of B may also repeat each other: use fewer"
)
_NOISY = 0.1  # a sampling noise above this is taken as the cause of a negative variance
_ROUGH = 0.3  # a calibration whose uncertainty is above this gives a warning


@dataclass(frozen=True, eq=False, repr=False)
class TheoryCovariance(Covariance):
    """The Gaussian covariance ⁴C + α ³C + α² ²C (Eq. 5.5), plus the noise of the randoms.

    The paper assumes infinitely many randoms, so it lacks the three terms for their noise. Every
    term is a matrix between the elements of the data vector.

    Attributes:
        alpha: α, the factor on the shot noise.
        four: The four-point term ⁴C of Eq. 5.4, without the connected four-point function.
        three: The three-point term ³C of Eq. 5.4, without the three-point function.
        two: The two-point term ²C of Eq. 5.4.
        three_randoms: The three-point term in which the shared point is a random.
        two_dr: The two-point term from the noise of DR. It is multiplied by α.
        two_rr: The two-point term from the noise of RR.
        noise: The sampling noise of Ω, as the Kullback-Leibler divergence that it is expected to
            cause. The window functions have none.
        omega: The Ω integrals, from which the covariance of other bins can be computed. It is None
            if the terms come from the window functions.
        comparison: The comparison with mocks or a jackknife, or None if none was made.
        calibration: The connected part that was fitted to them and added, or None.
        triples: The term in which two bispectra share three points, or None without a bispectrum.
            It is multiplied by α³. With 0, 1 and 2 shared points they are in the three terms above.
        windows: The window functions and the spectrum, which give other bins and other models. It
            is None if the terms come from Ω.
        super_sample: The super-sample and local-average terms, or None without a linear power.
        response: For a bispectrum from a mesh, the terms by which it follows the power of its
            sides. They hold all of its covariance with P. They are computed at the result's α.
        scales: If that bispectrum was calibrated, the factor on each σ of the Gaussian terms.
    """

    alpha: float
    four: Floats
    three: Floats
    two: Floats
    three_randoms: Floats
    two_dr: Floats
    two_rr: Floats
    noise: float
    omega: Omega | None
    comparison: Comparison | None
    calibration: Calibration | None = None
    triples: Floats | None = None
    windows: Windows | None = None
    super_sample: Floats | None = None
    response: Floats | None = None
    scales: Floats | None = None

    def at(self, alpha: float, shared_randoms: bool = False) -> Floats:
        """Returns the covariance matrix for any α (Eq. 5.5, plus the noise of the randoms).

        It includes any connected part. With `shared_randoms` the noise of RR is left out, because
        that noise is the same in all mocks that have the same randoms.
        """
        randoms = self.three_randoms + alpha * self.two_dr + (not shared_randoms) * self.two_rr
        matrix = self.four + alpha * self.three + alpha**2 * self.two + randoms
        if self.triples is not None:
            matrix += alpha**3 * self.triples
        if self.scales is not None:
            matrix *= np.outer(self.scales, self.scales)
        if self.response is not None:
            matrix += self.response
        if self.super_sample is not None:
            matrix += self.super_sample
        return matrix + self.calibration.connected if self.calibration else matrix


def theory(
    omega: Omega,
    requests: Mapping[str, Request],
    alpha: float | None = None,
    estimate: Empirical | None = None,
    calibrate: bool = False,
    target: float | None = None,
) -> TheoryCovariance:
    """Returns the theory covariance of the requests, in the order in which they are given.

    If an `estimate` is given, the result is compared with it. If `alpha` is None, α is fitted to
    the estimate. With neither, α is 1. With `calibrate`, a connected part is fitted to it too.
    `target` is the noise to which Ω was sampled. Twice that noise in these bins gives a warning.
    """
    result = _gaussian(omega, requests, calibrate)
    missed = target is not None and result.noise > 2 * target
    remedy = _IF_CONVERGED if result.triples is None else _IF_BISPECTRUM
    if missed or result.noise > _NOISY:
        on_noise = advice.on_noise(omega, requests, result.noise, target)
        remedy = on_noise if result.noise > _NOISY else remedy

    if estimate is None and alpha is None:
        check_pair_weights(any(x.pip for x in omega.catalogs.values()))
    templates = partial(templates_of, omega, requests)
    result = completed(result, templates, alpha, estimate, calibrate, remedy)
    if missed and result.precision is not None:  # otherwise the remedy has been given already
        warn(f"the covariance is noisier than was asked for. {on_noise}")
    return result


def check_pair_weights(are_used: bool) -> None:
    if are_used:
        warn(
            "the theory lacks the noise that PIP weights add to close pairs, as upweights do. Its "
            "errors at small scales may be too small by tens of per cent: compare it with mocks or "
            "a jackknife"
        )


def completed(
    result: TheoryCovariance,
    templates_for: Callable[[Floats], Floats],
    alpha: float | None,
    estimate: Empirical | None,
    calibrate: bool,
    remedy: str,
) -> TheoryCovariance:
    """Gives the terms of a theory their α, any calibration and comparison, and the matrices.

    `templates_for` takes the estimate's mean, and returns the templates of a connected part.
    `remedy` is for a matrix that is not positive definite. The others are as in `theory`.
    """
    if estimate is None:
        return with_matrices(result, alpha, remedy)
    check_alike(result, estimate)
    shared = isinstance(estimate, SampleCovariance) and estimate.shared_randoms
    theory_at, error = partial(result.at, shared_randoms=shared), None

    def checked_at(alpha: float) -> Floats:
        if not is_positive(matrix := theory_at(alpha)):
            fault = "the theory is not positive definite, so it cannot be calibrated"
            raise InputError(f"{fault}. {remedy}")
        return matrix

    if calibrate:
        deviations, templates = deviations_of(estimate), templates_for(estimate.mean)
        if alpha is None:
            checked_at(1.0)
            alpha, error = fit_alpha_beside(theory_at, templates, deviations)
        gaussian = checked_at(positive(alpha, "alpha"))
        result = replace(result, calibration=fit_connected(gaussian, templates, deviations))
    elif alpha is None and is_positive(theory_at(1.0)):
        try:
            alpha = comparison.fit_alpha(theory_at, estimate.covariance)
            error = comparison.alpha_error(theory_at, alpha, len(estimate.samples))
        except InputError:
            if result.triples is None:
                raise
            warn("no α lets the Gaussian theory describe this bispectrum, so α is 1: calibrate it")
    return with_comparison(with_matrices(result, alpha, remedy), estimate, shared, error, remedy)


def check_alike(result: TheoryCovariance, estimate: Empirical) -> None:
    """Refuses an estimate whose data vector is not that of the theory."""
    if len(result.blocks) != len(estimate.blocks):
        raise InputError(
            f"the theory holds {', '.join(result.blocks)}, but the covariance to compare with "
            f"holds {', '.join(estimate.blocks)}. They must have the same statistics, in one order"
        )
    for ours, (name, theirs) in zip(result.blocks.values(), estimate.blocks.items(), strict=True):
        compare_blocks(THEORY, ("the theory", ours), (f"the compared {name}", theirs))


def describe(alpha: float, compared: Comparison) -> str:
    """Returns one line of text with α and the Kullback-Leibler (KL) divergence."""
    error = "" if compared.alpha_error is None else f" ± {compared.alpha_error:.3f}"
    text = f"α = {alpha:.3f}{error} against {compared.samples} {compared.noun}"
    if compared.divergence is None:
        return text
    expected = f"{compared.expected_divergence:.3g}"
    return f"{text}; KL = {compared.divergence:.3g}, where {expected} is expected"


def describe_calibration(calibration: Calibration, noun: str) -> str:
    """Returns one line of text on the connected part, and on how many samples are enough.

    `noun` is the word for the samples.
    """
    samples = f"{len(calibration.amplitudes)} {noun}"
    if not calibration.excess.any():
        return (
            f"no connected part stands out from the noise of {samples}. They still allow one that "
            f"raises errors by up to {calibration.allowed:.2f} times"
        )
    verb = "were" if calibration.enough <= len(calibration.amplitudes) else "would be"
    return (
        f"the connected part raises errors by up to {calibration.factor:.2f} times. With "
        f"{samples}, errors are known to {calibration.uncertainty:.0%}; {calibration.enough} "
        f"{verb} enough for {ENOUGH:.0%}"
    )


def _gaussian(omega: Omega, requests: Mapping[str, Request], calibrate: bool) -> TheoryCovariance:
    """Returns the terms of the theory. The matrices that depend on α are still empty."""
    blocks = {name: _block_of(request, omega) for name, request in requests.items()}
    terms, noise = terms_of(omega, requests, blocks, calibrate)
    for request in requests.values():
        estimator = request.estimator.sides if request.is_bispectrum else request.estimator
        for caution in (
            *omega.xi[request.pair].cautions(estimator),
            *advice.on_multipoles(omega, request),
        ):
            warn(caution)
    empty = np.empty((0, 0))
    others: dict[str, Any] = {**terms, "noise": noise, "omega": omega, "comparison": None}
    return TheoryCovariance(blocks, empty, empty, None, 1.0, **others)


def _block_of(request: Request, omega: Omega) -> Block:
    """Returns the block for the data vector that a request would give in the survey of Ω."""
    estimator, catalogs = request.estimator, omega.catalogs_of(request.pair)
    r0 = radii_of(symbol := estimator.result.symbol, estimator)
    fingerprints = (omega.catalogs[request.pair[0]].fingerprint,)
    block = Block(symbol, estimator.bins, estimator.ells, r0, estimator.phi, fingerprints)
    known = replace(block, los=omega.los, box=omega.box, graded=omega.graded, catalogs=catalogs)
    return replace(known if catalogs else block, mesh=omega.mesh)


def with_matrices(result: TheoryCovariance, alpha: float | None, remedy: str) -> TheoryCovariance:
    """Fills in the matrices for this α. If there is no inverse, the warning has this `remedy`."""
    alpha = 1.0 if alpha is None else positive(alpha, "alpha")
    matrix = result.at(alpha)
    correlation, precision = correlation_of(matrix), inverse(matrix, remedy)
    return replace(
        result, alpha=alpha, covariance=matrix, correlation=correlation, precision=precision
    )


def with_comparison(
    result: TheoryCovariance,
    estimate: Empirical,
    shared: bool,
    alpha_error: float | None,
    remedy: str,
) -> TheoryCovariance:
    """Adds the comparison with an estimate. `shared` says whether its mocks share their randoms."""
    psi = result.precision
    if shared and psi is not None:
        psi = inverse(result.at(result.alpha, shared), remedy)
    if psi is None:
        return result
    samples, by_mocks = len(estimate.samples), isinstance(estimate, SampleCovariance)
    discriminant = comparison.discriminant(psi, estimate.covariance)
    compared = Comparison(
        "mocks" if by_mocks else "jackknife",
        samples,
        shared,
        estimate.sigma,
        alpha_error,
        *comparison.divergences(discriminant, samples),
        discriminant,
        None if estimate.precision is None else estimate.precision - psi,
    )
    log.info("%s", describe(result.alpha, compared))
    if result.calibration:
        report_calibration(result.calibration, compared.noun)
    return replace(result, comparison=compared)


def report_calibration(calibration: Calibration, noun: str) -> None:
    remark = describe_calibration(calibration, noun)
    if calibration.uncertainty > _ROUGH:
        warn(f"the calibration is rough: {remark}")
    else:
        log.info("%s", remark)


def deviations_of(estimate: Empirical) -> Floats:
    """Returns vectors of zero mean, as [sample, element], that have the estimate's covariance."""
    deviations = estimate.samples - estimate.samples.mean(axis=0)
    if not np.isfinite(deviations).all():
        raise InputError("the covariance to calibrate on has bins that are NaN: drop them")
    spread = deviations.std(axis=0, ddof=1)  # that of a jackknife is far below its σ
    return np.asarray(deviations * estimate.sigma / np.where(spread > 0, spread, 1))
