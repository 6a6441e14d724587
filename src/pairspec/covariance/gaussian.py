"""The theory covariance (Eq. 5.5 and Eq. 5.8), computed from Ω for any bins."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, log, positive, warn
from pairspec.covariance import comparison
from pairspec.covariance.comparison import Comparison
from pairspec.covariance.jackknife import JackknifeCovariance
from pairspec.covariance.matrix import (
    SINGULAR,
    Block,
    Covariance,
    check_size,
    correlation_of,
    inverse,
    redundancy,
)
from pairspec.covariance.omega import Omega, Terms
from pairspec.covariance.sample import SampleCovariance
from pairspec.estimators import Estimator

_IF_NEGATIVE = (
    "Either the sampling noise is too high for these bins: ask for a lower noise. "
    "Or ξ falls below −1, which is impossible for real galaxies: check ξ"
)


class Request(NamedTuple):
    """One statistic of the data vector.

    Attributes:
        estimator: The estimator of P or ξ, which holds the bins and multipoles.
        pair: The two tracers that are correlated: "11", "12" or "22".
    """

    estimator: Estimator[Any]
    pair: str = "11"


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
            cause.
        omega: The Ω integrals, from which the covariance of other bins can be computed.
        comparison: The comparison with mocks or a jackknife, or None if none was made.
    """

    alpha: float
    four: Floats
    three: Floats
    two: Floats
    three_randoms: Floats
    two_dr: Floats
    two_rr: Floats
    noise: float
    omega: Omega
    comparison: Comparison | None

    def at(self, alpha: float, shared_randoms: bool = False) -> Floats:
        """Returns the covariance matrix for any α (Eq. 5.5, plus the noise of the randoms).

        With `shared_randoms` the noise of RR is left out, because that noise is the same in all
        mocks that have the same randoms.
        """
        randoms = self.three_randoms + alpha * self.two_dr + (not shared_randoms) * self.two_rr
        return self.four + alpha * self.three + alpha**2 * self.two + randoms


def theory(
    omega: Omega,
    requests: Mapping[str, Request],
    alpha: float | None = None,
    estimate: SampleCovariance | JackknifeCovariance | None = None,
) -> TheoryCovariance:
    """Returns the theory covariance of the requests, in the order in which they are given.

    If an `estimate` is given, the result is compared with it. If `alpha` is None, α is fitted to
    the estimate. With neither, α is 1.
    """
    terms = _projected(omega, requests)
    for estimator, pair in requests.values():
        for caution in omega.xi[pair].cautions(estimator):
            warn(caution)
    blocks = {
        name: Block.of_request(estimator, omega.catalogs[pair[0]].fingerprint, omega.mesh)
        for name, (estimator, pair) in requests.items()
    }
    means = {**vars(terms), "four": terms.four.mean(axis=0), "three": terms.three.mean(axis=0)}
    empty = np.empty((0, 0))
    result = TheoryCovariance(
        blocks, empty, empty, None, 1.0, **means, noise=_noise(terms), omega=omega, comparison=None
    )
    if alpha is None and estimate is None and any(x.pip for x in omega.catalogs.values()):
        warn(
            "the theory lacks the noise that PIP weights add to close pairs, so its errors at "
            "small scales may be too small by tens of per cent: compare it with mocks or a "
            "jackknife"
        )
    fitted = alpha is None and estimate is not None
    if estimate is not None:
        _check_alike(result, estimate)
        shared = isinstance(estimate, SampleCovariance) and estimate.shared_randoms
        theory_at = partial(result.at, shared_randoms=shared)
    if fitted and estimate is not None and np.isfinite(result.noise):
        alpha = comparison.fit_alpha(theory_at, estimate.covariance)
    alpha = 1.0 if alpha is None else positive(alpha, "alpha")

    matrix = result.at(alpha)
    correlation, precision = correlation_of(matrix), inverse(matrix, _IF_NEGATIVE)
    result = replace(
        result, alpha=alpha, covariance=matrix, correlation=correlation, precision=precision
    )
    if estimate is None or precision is None:
        return result
    psi = inverse(theory_at(alpha), _IF_NEGATIVE) if shared else precision
    if psi is None:
        return result
    samples, by_mocks = len(estimate.samples), isinstance(estimate, SampleCovariance)
    discriminant = comparison.discriminant(psi, estimate.covariance)
    compared = Comparison(
        "mocks" if by_mocks else "jackknife",
        samples,
        shared,
        estimate.sigma,
        comparison.alpha_error(theory_at, alpha, samples) if fitted else None,
        *comparison.divergences(discriminant, samples),
        discriminant,
        None if estimate.precision is None else estimate.precision - psi,
    )
    log.info("%s", describe(alpha, compared))
    return replace(result, comparison=compared)


def describe(alpha: float, compared: Comparison) -> str:
    """Returns one line of text with α and the Kullback-Leibler (KL) divergence."""
    error = "" if compared.alpha_error is None else f" ± {compared.alpha_error:.3f}"
    source = "mocks" if compared.against == "mocks" else "jackknife regions"
    text = f"α = {alpha:.3f}{error} against {compared.samples} {source}"
    if compared.divergence is None:
        return text
    expected = f"{compared.expected_divergence:.3g}"
    return f"{text}; KL = {compared.divergence:.3g}, where {expected} is expected"


def noise_of(omega: Omega, requests: Mapping[str, Request]) -> float:
    """Returns the sampling noise of Ω for these requests, as a Kullback-Leibler divergence."""
    return _noise(_projected(omega, requests))


def _projected(omega: Omega, requests: Mapping[str, Request]) -> Terms:
    """Integrates Ω against the bin kernels (Eq. 5.10 and Eq. 5.12).

    Returns the terms as matrices between the elements of the data vector. P and ξ differ only in
    their bin kernels, so this also gives their cross covariance (Eq. 5.8). Ours has the second
    factor V⟨n²w²⟩ that is missing from the denominators of Eq. 5.8.
    """
    check_size(sum(len(x.estimator.ells) * len(x.estimator.bins) for x in requests.values()))
    rows = [(omega.basis.project(estimator), pair) for estimator, pair in requests.values()]

    def between(name: str, left: Floats, ours: str, right: Floats, theirs: str) -> Floats:
        """Returns the term `name` between two requests, each given by coefficients and tracers."""
        if ours > theirs:
            return np.swapaxes(between(name, right, theirs, left, ours), -1, -2)
        if (block := omega.blocks.get(f"{ours}x{theirs}")) is None:
            raise InputError("this Ω lacks one of the tracers: compute a new Ω from the catalogues")
        return np.asarray(left @ getattr(block, name) @ right.T)

    terms = Terms(
        *(np.block([[between(x.name, *a, *b) for b in rows] for a in rows]) for x in fields(Terms))
    )
    # The two-point term is not sampled, so if it is singular, more sampling cannot help.
    if np.diag(terms.two).min() > 0:
        smallest = float(np.linalg.eigvalsh(correlation_of(terms.two))[0])
        if abs(smallest) < SINGULAR:
            raise InputError(f"these bins have no usable covariance: {redundancy(smallest)}")
    return terms


def _noise(terms: Terms) -> float:
    """Returns the Kullback-Leibler divergence that the sampling noise is expected to cause.

    A small error δC in the covariance causes a divergence of tr[(Ψ δC)²] / 4, where Ψ is the
    precision matrix. The scatter between the independent groups of the sampling gives δC. The
    result is infinite if the covariance is not positive definite.
    """
    sampled = terms.four + terms.three
    mean, groups = sampled.mean(axis=0), len(sampled)
    try:
        root = np.linalg.cholesky(mean + terms.two + terms.two_dr + terms.two_rr)
    except np.linalg.LinAlgError:
        return np.inf
    whiten = np.linalg.inv(root)
    scatter = whiten @ (sampled - mean) @ whiten.T
    return float(np.sum(scatter**2) / 4 / max(groups * (groups - 1), 1))


def _check_alike(gaussian: Covariance, estimate: Covariance) -> None:
    """Raises an `InputError` unless the two covariances describe the same data vector."""
    ours, theirs = list(gaussian.blocks.values()), list(estimate.blocks.values())
    if len(ours) != len(theirs) or not all(map(Block.has_bins_of, ours, theirs)):
        raise InputError(
            f"the covariance to compare with holds {', '.join(estimate.blocks)}. It must have the "
            "same statistics, bins, ells and R0 as the theory covariance, in the same order"
        )
    if any(block.theta_cut for block in theirs):
        raise InputError("the theory has no θ cut, so it cannot be compared with results that do")
    if any(block.phi == "none" for block in theirs):
        raise InputError("the theory includes Φ, so it cannot be compared with phi = none results")
