"""Makes the `TheoryCovariance` of a bispectrum from a mesh, after any block of P."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, log, positive, warn
from pairspec.covariance import comparison, gaussian
from pairspec.covariance.calibration import fit_alpha_beside, fit_connected
from pairspec.covariance.gaussian import Empirical, TheoryCovariance
from pairspec.covariance.matrix import Block, check_size, is_positive
from pairspec.covariance.sample import SampleCovariance
from pairspec.covariance.triples.amplitudes import fit_amplitudes, fit_model
from pairspec.covariance.triples.kernels import SHAPES
from pairspec.covariance.triples.terms import TripleTerms
from pairspec.covariance.windows.kernels import Target
from pairspec.covariance.windows.sources import TERMS
from pairspec.covariance.windows.terms import Windows, WindowTerms
from pairspec.covariance.windows.theory import checked_terms
from pairspec.estimators import Estimator, MeshBispectrum, PowerSpectrum
from pairspec.estimators.power import power_estimator
from pairspec.estimators.statistic import DEFAULT_ELLS
from pairspec.plan import Method
from pairspec.plan.differences import THEORY, compare, facts_of

_BY_ALPHA = "four", "three", "two", "triples"  # the terms that take α⁰, α¹, α² and α³
_REMEDY = (
    "Either the power with its shot noise falls below zero, or some bins of B repeat others: give "
    "another power, or use wider bins"
)


def joint_refusal(others: Sequence[Any]) -> str | None:
    """Says why a bispectrum from a mesh has no joint theory with these estimators, or None."""
    if len(others) < 2 and all(x.result is PowerSpectrum and np.isinf(x.r0).all() for x in others):
        return None
    return (
        "the theory joins a bispectrum without r0 only to one power spectrum without r0: use the "
        "sample covariance of mocks"
    )


def spectrum_beside(k_max: float) -> Estimator[Any]:
    """Returns a spectrum that reaches the third side of the triangles whose bins end at `k_max`."""
    wide = k_max * np.array([[0.5, 1], [1, 2]])
    return power_estimator(wide, DEFAULT_ELLS, "spline", None, None, None)


def check_geometry(like: MeshBispectrum, is_box: bool) -> None:
    """Refuses the bispectrum of a box for the covariance of a survey, and the reverse."""
    if is_box != bool(like.method.box):
        kinds = ("a survey", "a box")[:: 1 if is_box else -1]
        raise InputError("like is a bispectrum of {}, but this covariance is of {}".format(*kinds))


def following(windows: Windows, like: MeshBispectrum) -> tuple[Windows, Block]:
    """Returns the windows with the norm of a bispectrum, and its block for their catalogues."""
    counts, block = windows.counts["11"], Block.of(like)
    box, catalogs = counts.layout.box, counts.catalogs
    check_geometry(like, bool(box))
    if not box and len(like.counts.regions) != len(windows.regions):
        raise InputError(
            f"like is a bispectrum of {len(like.counts.regions)} regions, but this covariance has "
            f"{len(windows.regions)}: give the same survey_regions"
        )
    of_pairs = dict.fromkeys(["theta_cut", "mesh", "los"])
    ours = facts_of(Method.of(counts), catalogs) | of_pairs
    compare(THEORY, ("the theory", ours), ("like", block.facts))
    cubed = None if box else like.counts.norm / like.catalogs["data"].total_weight ** 3
    block = replace(block, box=box, catalogs=catalogs, fingerprints=(catalogs["data"].fingerprint,))
    return replace(windows, cubed=cubed), block


def triple_theory(
    windows: Windows,
    parts: Mapping[str, Target | Block],
    alpha: float | None = None,
    estimate: Empirical | None = None,
    calibrate: bool = False,
) -> TheoryCovariance:
    """Returns the covariance of one block of B and at most one target of P, in the given order.

    `alpha`, `estimate` and `calibrate` are as for `gaussian.theory`. But only P can give α.
    """
    joint = _Joint(windows, parts)
    if estimate is None:
        used = {name for x in joint.gaussian.blocks.values() for name in x.treatments or ()}
        gaussian.check_pair_weights(alpha is None and bool(used - {"shifted"}))
        alpha = positive(1.0 if alpha is None else alpha, "alpha")
        return gaussian.with_matrices(joint.theory(alpha), alpha, _REMEDY)
    gaussian.check_alike(joint.gaussian, estimate)
    shared, error = isinstance(estimate, SampleCovariance) and estimate.shared_randoms, None
    if alpha is None:
        alpha, error = joint.fit_alpha(estimate, shared, calibrate)
    alpha = positive(alpha, "alpha")
    result = joint.calibrated(alpha, estimate, shared) if calibrate else joint.theory(alpha)
    result = gaussian.with_matrices(result, alpha, _REMEDY)
    return gaussian.with_comparison(result, estimate, shared, error, _REMEDY)


class _Joint:
    """The terms of P and of B, in one data vector.

    Attributes:
        gaussian: The theory without the response, and without its matrices.
    """

    def __init__(self, windows: Windows, parts: Mapping[str, Target | Block]) -> None:
        blocks = {name: x if isinstance(x, Block) else x.block for name, x in parts.items()}
        check_size(size := sum(map(len, blocks.values())))
        targets = {name: x for name, x in parts.items() if isinstance(x, Target)}
        (name,) = blocks.keys() - targets.keys()
        block, self._is_b = (
            blocks[name],
            np.concatenate([[x == name] * len(y) for x, y in blocks.items()]),
        )
        self._of_b, self._of_p = (np.ix_(x, x) for x in (self._is_b, ~self._is_b))
        terms: dict[str, Any] = {x: np.zeros((size, size)) for x in {*TERMS.values(), *_BY_ALPHA}}
        self._power: tuple[WindowTerms, TheoryCovariance] | None = None
        if targets:
            (target,) = targets.values()
            if block.box and target.block.los != block.los and not block.is_isotropic:
                raise InputError(
                    f"P has the line of sight {target.block.los}, but B has {block.los}: a joint "
                    "theory needs the same one"
                )
            self._power = checked_terms(windows, targets)
            for key in (*TERMS.values(), "super_sample"):
                if (term := getattr(self._power[1], key)) is not None:
                    terms.setdefault(key, np.zeros((size, size)))[self._of_p] = term
        if windows.linear:
            warn("pk gives super-sample terms only to P. Those of B need a calibration on mocks")
        self._triples = TripleTerms(windows, block)
        for key, term in zip(_BY_ALPHA, self._triples.gaussian, strict=True):
            terms[key][self._of_b] = term
        terms |= {"noise": 0.0, "omega": None, "comparison": None, "windows": windows}
        empty = np.empty((0, 0))
        self.gaussian = TheoryCovariance(blocks, empty, empty, None, 1.0, **terms)

    def theory(self, alpha: float) -> TheoryCovariance:
        """Returns the theory of a Gaussian field, which has no B of its own."""
        across, within = self._response(alpha, np.zeros(SHAPES))
        return replace(self.gaussian, response=across + within)

    def fit_alpha(
        self, estimate: Empirical, shared: bool, calibrate: bool
    ) -> tuple[float, float | None]:
        """Returns the α that P alone would get, and its error. Without P it is 1."""
        if not self._power:
            return 1.0, None
        terms, theory_at = self._power[0], partial(self._power[1].at, shared_randoms=shared)
        if calibrate:
            deviations = gaussian.deviations_of(estimate)[:, ~self._is_b]
            return fit_alpha_beside(theory_at, terms.templates(), deviations)
        alpha = comparison.fit_alpha(theory_at, estimate.covariance[self._of_p])
        return alpha, comparison.alpha_error(theory_at, alpha, len(estimate.samples))

    def calibrated(self, alpha: float, estimate: Empirical, shared: bool) -> TheoryCovariance:
        """Fits the model of B, then three amplitudes, and then the connected part."""
        from scipy.linalg import block_diag  # slow to import

        deviations, triples, is_b = gaussian.deviations_of(estimate), self._triples, self._is_b
        if not is_positive(plain := self.gaussian.at(alpha, shared)):
            fault = "the theory is not positive definite, so it cannot be calibrated"
            raise InputError(f"{fault}. {_REMEDY}")
        model = fit_model(triples.shapes, plain[self._of_b], estimate.mean[is_b], len(deviations))
        across, within = self._response(alpha, model)
        slope = triples.lengths / triples.lengths.max() - 0.5

        def theory_at(amplitudes: Floats) -> TheoryCovariance:
            scales, gain = np.ones(len(is_b)), np.exp(amplitudes[2] / 2)
            scales[is_b] = np.exp((amplitudes[0] + amplitudes[1] * slope) / 2)
            return replace(self.gaussian, scales=scales, response=gain * across + gain**2 * within)

        # The templates of P come first, since `fit_connected` tests the first one apart.
        of_power = [self._power[0].templates()] if self._power else []
        stacked = block_diag(*of_power, triples.templates(model))
        templates = np.empty_like(stacked)
        templates[np.argsort(is_b, kind="stable")] = stacked
        found = fit_amplitudes(lambda x: theory_at(x).at(alpha, shared), templates, deviations)
        log.info(
            "the mocks multiply the Gaussian variance of B by %.2f, and its response by %.2f",
            *np.exp(found[::2]),
        )
        result = theory_at(found)
        connected = fit_connected(result.at(alpha, shared), templates, deviations)
        return replace(result, calibration=connected)

    def _response(self, alpha: float, model: Floats) -> tuple[Floats, Floats]:
        """Returns the response's covariance between B and P, and that within B."""
        changes = self._triples.response(alpha, model)
        across, within = np.zeros((2, *self.gaussian.four.shape))
        within[self._of_b] = changes @ changes.T
        if self._power:
            power = replace(self._power[1], super_sample=None)
            (block,), matrix = power.blocks.values(), power.at(alpha, shared_randoms=True)
            with_power = self._triples.with_power(block, matrix, alpha)
            across[np.ix_(self._is_b, ~self._is_b)] = changes @ with_power
        return across + across.T, within
