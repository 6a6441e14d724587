"""Puts the Gaussian terms of P, ξ and B together, for a data vector that holds any of them."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError
from pairspec.covariance.bispectrum import triple_terms
from pairspec.covariance.matrix import Block, check_size, correlation_of
from pairspec.covariance.omega import Omega, OmegaTerms
from pairspec.covariance.projection import Request, projected, sampling_noise

_BY_SHARED_POINTS = "four", "three", "two", "triples"
_MOST_CORRELATION = 0.9  # between B and the other statistics, in a matrix that will be calibrated


def terms_of(
    omega: Omega, requests: Mapping[str, Request], blocks: Mapping[str, Block], calibrate: bool
) -> tuple[dict[str, Floats], float]:
    """Returns the terms of a `TheoryCovariance` by name, and their sampling noise.

    With strong clustering, the Gaussian terms tie B so closely to P that the matrix is not safely
    positive definite. If it is to be calibrated, that tie is then left to the calibration.
    """
    pairs = {name: x for name, x in requests.items() if not x.is_bispectrum}
    if len(pairs) == len(requests):
        terms = projected(omega, requests)
        means = {"four": terms.four.mean(axis=0), "three": terms.three.mean(axis=0)}
        return vars(terms) | means, sampling_noise(terms)
    if omega.box is None or omega.shot_noise is None or len(omega.catalogs) > 1:
        raise InputError("a bispectrum needs an Ω that records one tracer in a periodic box")

    owners = np.repeat(list(blocks), [len(block) for block in blocks.values()])
    check_size(size := len(owners))
    names = [*(x.name for x in fields(OmegaTerms)), "triples"]
    whole, of_pairs = {name: np.zeros((size, size)) for name in names}, np.isin(owners, [*pairs])
    for name, term in terms_of(omega, pairs, blocks, calibrate)[0].items() if pairs else ():
        whole[name][np.ix_(of_pairs, of_pairs)] = term
    bispectra = [name for name in requests if name not in pairs]
    for last, ours in enumerate(bispectra, 1):
        for theirs in [*pairs, *bispectra[:last]]:
            first, second = requests[ours].estimator, requests[theirs].estimator
            found = triple_terms(first, second, omega.xi["11"], omega.box, omega.shot_noise)
            for name, term in zip(_BY_SHARED_POINTS, found, strict=True):
                whole[name][np.ix_(owners == ours, owners == theirs)] = term
                whole[name][np.ix_(owners == theirs, owners == ours)] = term.T
    if calibrate and pairs and _is_tied(np.sum([*whole.values()], axis=0), of_pairs):
        whole = {name: term * np.equal.outer(of_pairs, of_pairs) for name, term in whole.items()}
    return whole, 0.0


def _is_tied(matrix: Floats, part: NDArray[np.bool_]) -> bool:
    """Says whether a combination of the elements in `part` nearly equals one of the others."""
    scaled = correlation_of(matrix)
    relative = np.linalg.solve(scaled * np.equal.outer(part, part), scaled)
    return bool(np.linalg.eigvals(relative).real.min() < 1 - _MOST_CORRELATION)
