"""The Gaussian covariance with rescaled shot noise (paper §5.1), from Ω and any bins."""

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
    "Either the sampling noise is too high for these bins, so ask for less; or ξ falls below −1, "
    "which no catalogue's does"
)


class Request(NamedTuple):
    estimator: Estimator[Any]
    pair: str = "11"  # of tracers


@dataclass(frozen=True, eq=False, repr=False)
class TheoryCovariance(Covariance):
    """four + α three + α² two, and the noise of finite randoms."""

    alpha: float
    four: Floats
    three: Floats
    two: Floats
    three_randoms: Floats
    two_dr: Floats
    two_rr: Floats
    noise: float  # of the sampling, as the KL divergence that it is expected to cause
    omega: Omega
    comparison: Comparison | None

    def at(self, alpha: float, shared_randoms: bool = False) -> Floats:
        """The matrix for another α. Mocks that share their randoms do not scatter by RR's noise."""
        randoms = self.three_randoms + alpha * self.two_dr + (not shared_randoms) * self.two_rr
        return self.four + alpha * self.three + alpha**2 * self.two + randoms


def theory(
    omega: Omega,
    requests: Mapping[str, Request],
    alpha: float | None = None,
    estimate: SampleCovariance | JackknifeCovariance | None = None,
) -> TheoryCovariance:
    """Without an `alpha`, it is fitted to the `estimate`, or else 1."""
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
    fitted = alpha is None and estimate is not None
    if estimate is not None:
        _check_alike(result, estimate)
        shared = isinstance(estimate, SampleCovariance) and estimate.shared_randoms
        model = partial(result.at, shared_randoms=shared)
    if fitted and estimate is not None and np.isfinite(result.noise):
        alpha = comparison.fit_alpha(model, estimate.covariance)
    alpha = 1.0 if alpha is None else positive(alpha, "alpha")

    matrix = result.at(alpha)
    precision = inverse(matrix, _IF_NEGATIVE)
    result = replace(
        result,
        alpha=alpha,
        covariance=matrix,
        correlation=correlation_of(matrix),
        precision=precision,
    )
    if estimate is None or precision is None:
        return result
    theirs = inverse(model(alpha), _IF_NEGATIVE) if shared else precision
    if theirs is None:
        return result
    samples, by_mocks = len(estimate.samples), isinstance(estimate, SampleCovariance)
    discriminant = comparison.discriminant(theirs, estimate.covariance)
    compared = Comparison(
        "mocks" if by_mocks else "jackknife",
        samples,
        shared,
        estimate.sigma,
        comparison.alpha_error(model, alpha, samples) if fitted else None,
        *comparison.divergences(discriminant, samples),
        discriminant,
        None if estimate.precision is None else estimate.precision - theirs,
    )
    log.info("%s", describe(alpha, compared))
    return replace(result, comparison=compared)


def describe(alpha: float, compared: Comparison) -> str:
    error = "" if compared.alpha_error is None else f" ± {compared.alpha_error:.3f}"
    source = "mocks" if compared.against == "mocks" else "jackknife regions"
    text = f"α = {alpha:.3f}{error} against {compared.samples} {source}"
    if compared.divergence is None:
        return text
    expected = f"{compared.expected_divergence:.3g}"
    return f"{text}; KL = {compared.divergence:.3g}, where {expected} is expected"


def noise_of(omega: Omega, requests: Mapping[str, Request]) -> float:
    return _noise(_projected(omega, requests))


def _projected(omega: Omega, requests: Mapping[str, Request]) -> Terms:
    """The same terms, between the elements of a data vector."""
    check_size(sum(len(x.estimator.ells) * len(x.estimator.bins) for x in requests.values()))
    rows = [(omega.basis.project(estimator), pair) for estimator, pair in requests.values()]

    def between(name: str, left: Floats, ours: str, right: Floats, theirs: str) -> Floats:
        if ours > theirs:
            return np.swapaxes(between(name, right, theirs, left, ours), -1, -2)
        if (block := omega.blocks.get(f"{ours}x{theirs}")) is None:
            raise InputError("this Ω lacks one of the tracers: compute it from the catalogues")
        return np.asarray(left @ getattr(block, name) @ right.T)

    terms = Terms(
        *(np.block([[between(x.name, *a, *b) for b in rows] for a in rows]) for x in fields(Terms))
    )
    # This term is exact, so if it is singular no sampling could help.
    if np.diag(terms.two).min() > 0:
        smallest = float(np.linalg.eigvalsh(correlation_of(terms.two))[0])
        if abs(smallest) < SINGULAR:
            raise InputError(f"these bins have no usable covariance: {redundancy(smallest)}")
    return terms


def _noise(terms: Terms) -> float:
    """A small error δC causes a divergence of tr (Ψ δC)² / 4. The groups' scatter gives δC."""
    sampled = terms.four + terms.three
    mean, groups = sampled.mean(axis=0), len(sampled)
    try:
        root = np.linalg.cholesky(mean + terms.two + terms.two_dr + terms.two_rr)
    except np.linalg.LinAlgError:
        return np.inf
    whiten = np.linalg.inv(root)
    return float(
        np.sum((whiten @ (sampled - mean) @ whiten.T) ** 2) / 4 / max(groups * (groups - 1), 1)
    )


def _check_alike(model: Covariance, estimate: Covariance) -> None:
    ours, theirs = list(model.blocks.values()), list(estimate.blocks.values())
    if len(ours) != len(theirs) or not all(map(Block.has_bins_of, ours, theirs)):
        raise InputError(
            f"the covariance to compare with, of {', '.join(estimate.blocks)}, must have the same "
            "statistics, bins, ells and R0, in the same order"
        )
    if any(block.phi == "none" for block in theirs):
        raise InputError("the theory is of spectra with Φ, and cannot be compared with phi = none")
