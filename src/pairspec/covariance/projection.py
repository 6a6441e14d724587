"""Projects Ω onto the bins of a data vector, and finds the sampling noise in those bins."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.covariance.matrix import SINGULAR, check_size, correlation_of, redundancy
from pairspec.covariance.omega import Omega, OmegaTerms
from pairspec.estimators import BispectrumEstimator

_LEAST_VARIANCE = 0.5  # in any direction, as a share of the shot noise; see `sampling_noise`


class Request(NamedTuple):
    """One statistic of the data vector.

    Attributes:
        estimator: The estimator of P, ξ or B, which holds the bins and multipoles.
        pair: The two tracers that are correlated: "11", "12" or "22".
    """

    estimator: Any
    pair: str = "11"

    @property
    def is_bispectrum(self) -> bool:
        return isinstance(self.estimator, BispectrumEstimator)


def projected(omega: Omega, requests: Mapping[str, Request]) -> OmegaTerms:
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

    each = ([[between(x.name, *a, *b) for b in rows] for a in rows] for x in fields(OmegaTerms))
    terms = OmegaTerms(*map(np.block, each))
    # The two-point term is not sampled, so if it is singular, more sampling cannot help.
    if np.diag(terms.two).min() > 0:
        smallest = float(np.linalg.eigvalsh(correlation_of(terms.two))[0])
        if abs(smallest) < SINGULAR:
            raise InputError(f"these bins have no usable covariance: {redundancy(smallest)}")
    return terms


def sampling_noise(terms: OmegaTerms) -> float:
    """Returns the Kullback-Leibler divergence that the sampling noise is expected to cause.

    A small error δC in the covariance causes a divergence of tr[(Ψ δC)²] / 4, where Ψ is the
    precision matrix. The scatter between the independent groups of the sampling gives δC.

    Clustering only adds variance to the shot noise. So a direction with far less variance comes
    from the sampling noise itself, or from an impossible ξ. Ψ is limited there, which keeps the
    result finite, and lets it fall with more sampling in either case.
    """
    sampled, shot_noise = terms.four + terms.three, terms.two + terms.two_dr + terms.two_rr
    mean, groups = sampled.mean(axis=0), len(sampled)
    scale = np.sqrt(np.abs(np.diag(shot_noise)))
    values, vectors = np.linalg.eigh(shot_noise / np.outer(scale, scale))
    whiten = (vectors / np.sqrt(np.abs(values).clip(min=SINGULAR))).T / scale
    values, vectors = np.linalg.eigh(whiten @ (mean + shot_noise) @ whiten.T)
    whiten = (vectors / np.sqrt(values.clip(min=_LEAST_VARIANCE))).T @ whiten
    scatter = whiten @ (sampled - mean) @ whiten.T
    return float(np.sum(scatter**2) / 4 / max(groups * (groups - 1), 1))
