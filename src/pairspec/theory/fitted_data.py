"""The data of a fit: its results, their fitted bins, their windows, and their covariance."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type
from pairspec.bins import Ells, as_ells
from pairspec.covariance import (
    Block,
    Covariance,
    JackknifeCovariance,
    TheoryCovariance,
)
from pairspec.estimators import CorrelationFunction, Measurement
from pairspec.plan import rules
from pairspec.plan.differences import FIT, RESULT, compare
from pairspec.theory.matter import MatterPower
from pairspec.theory.result_window import Fitted, Window, WindowOptions, window_for
from pairspec.theory.window_matrix import Model, WindowMatrix
from pairspec.theory.xi_window import XiWindow, predicted

Ranges: TypeAlias = Sequence[float] | Mapping[int, Sequence[float]]  # one range, or one for each ℓ

_SPARE_MOCKS = 5  # with fewer mocks beyond the bins, the errors of the parameters are infinite


@dataclass(frozen=True, eq=False)
class Curves:
    """One result of a fit, with its errors and the best model. The fields are those of `Fit`."""

    block: Block
    used: NDArray[np.bool_]
    data: Floats
    sigma: Floats
    model: Floats


class FittedData:
    """One or more results as a single data vector. The arguments are those of `fit_model`.

    Attributes:
        vector: The data vectors of the results, one after the other.
        used: True for each element that is fitted.
        windows: The window matrix of each result.
    """

    def __init__(
        self,
        results: Fitted | Sequence[Fitted],
        ranges: Mapping[str, Ranges | None],
        ells: Ells | None,
        blocks: str | Sequence[str | None] | None,
        windows: Window | Sequence[Window] | None,
        matter: MatterPower | None,
        options: WindowOptions,
    ) -> None:
        self._results = _listed(results)
        for each in self._results or [results]:
            if not isinstance(each, Fitted):
                kind = type(each).__name__
                raise InputError(
                    f"a fit takes a PowerSpectrum or a CorrelationFunction, not a {kind}"
                )
        for variable in ranges.keys() - {x.variable for x in self._results}:
            if ranges[variable] is not None:
                raise InputError(f"{variable}_range is given, but no result has bins in {variable}")
        self._blocks = self._for_each(blocks, "block")
        chosen = [
            bins_to_fit(x.bins, x.ells, x.variable, ranges[x.variable], ells) for x in self._results
        ]
        each = zip(self._results, self._for_each(windows, "window"), chosen, strict=True)
        self.windows = [_checked_window(*x, matter, options) for x in each]
        self.vector = np.concatenate([x.vector for x in self._results])
        self.used = np.concatenate([x.ravel() for x in chosen])

    def predict(self, model: Model) -> Floats:
        """Returns the mean of the data vector for a model P(k, μ)."""
        return np.concatenate([predicted(x, model) for x in self.windows])

    def templates(self, shot_noise: bool) -> Floats:
        """Returns what is marginalised, as [template, element]. Each prior has a width of 1.

        These are the templates of short windows, and perhaps a constant in each spectrum of one
        tracer. The prior of that constant is as wide as the shot noise.
        """
        from scipy.linalg import block_diag  # slow to import

        blocks = []
        for result, window in zip(self._results, self.windows, strict=True):
            rows = [] if window.templates is None else list(window.templates)
            if shot_noise and isinstance(window, WindowMatrix):
                if (noise := result.effective.shot_noise) is None:
                    raise InputError(
                        "this result is too old to know its shot noise: measure it again"
                    )
                constant = np.repeat(np.equal(window.theory_ells, 0), len(window.k))
                rows.append(noise * window.matrix @ constant)
            blocks.append(np.reshape(rows, (len(rows), result.vector.size)))
        return np.asarray(block_diag(*blocks))

    def rows_in(self, covariance: Covariance, strict: bool = True) -> NDArray[np.intp]:
        """Returns the index of each element in the data vector of a covariance.

        If `strict`, the covariance must be able to weight the fit. Otherwise it is only compared
        with. The name of a block is then ignored if this covariance does not use it, as it is if
        this covariance has only one block.
        """
        is_named = strict and len(covariance.blocks) > 1
        names = (x if is_named or x in covariance.blocks else None for x in self._blocks)
        found = blocks_for(self._results, covariance, names)
        # Blocks of the same catalogues need results of one catalogue. Other blocks do not.
        facts = [Block.of(result).facts for result in self._results]
        for each, name in zip(facts, found, strict=True):
            if covariance.blocks[name].fingerprints != covariance.blocks[found[0]].fingerprints:
                del each["fingerprint"]
        compare(FIT, *((f"the result for {x}", y) for x, y in zip(found, facts, strict=True)))
        if strict:
            self._check_weights(covariance)
        return covariance.rows_of(found)

    def _check_weights(self, covariance: Covariance) -> None:
        """Refuses a covariance without a usable inverse. The remedy suits these results."""
        has_theory = not any(ell % 2 for x in self._results for ell in x.ells)
        if isinstance(covariance, JackknifeCovariance):
            remedy = "fit a theory covariance to it, and use that" if has_theory else "use mocks"
            raise InputError(f"a jackknife has no unbiased inverse: {remedy}")
        mocks, bins = covariance.mocks, int(self.used.sum())
        if mocks and (cause := lack_of_mocks(bins, mocks, has_theory)):
            raise InputError(cause)

    def curves(self, sigma: Floats, model: Floats) -> list[Curves]:
        """Splits these two vectors, and the data, into the multipoles of each result."""
        ends = np.cumsum([x.vector.size for x in self._results])[:-1]
        pieces = (np.split(x, ends) for x in (self.used, self.vector, sigma, model))
        return [
            Curves(Block.of(result), *(x.reshape(result.multipoles.shape) for x in own))
            for result, *own in zip(self._results, *pieces, strict=True)
        ]

    def _for_each(self, given: Any, name: str) -> list[Any]:
        count = len(self._results)
        if len(values := [None] * count if given is None else _listed(given)) != count:
            raise InputError(f"give one {name} for each of the {count} results, not {len(values)}")
        return values


def lack_of_mocks(bins: int, mocks: int, has_theory: bool) -> str | None:
    """Says why a sample covariance of so many mocks cannot weight a fit, or returns None.

    `has_theory` says whether the results could have a theory covariance instead.
    """
    if (missing := bins + _SPARE_MOCKS - mocks) <= 0:
        return None
    remedies = [f"Add {missing} or more mocks", *["fit fewer bins"] * (mocks > _SPARE_MOCKS + 1)]
    remedies += ["use a theory covariance"] * has_theory
    return (
        f"the covariance is singular or too noisy: fitting {bins} bins needs at least "
        f"{bins + _SPARE_MOCKS} mocks, and there are {mocks}. {', or '.join(remedies)}"
    )


def blocks_for(
    results: Sequence[Measurement], covariance: Covariance, blocks: Iterable[str | None]
) -> list[str]:
    """Returns `block_for` of each result. No two results may have the same block."""
    names = [block_for(x, covariance, y) for x, y in zip(results, blocks, strict=True)]
    if len({*names}) < len(names):
        raise InputError("two of the results belong to the same block of the covariance")
    return names


def block_for(result: Measurement, covariance: Covariance, block: str | None = None) -> str:
    """Returns the name of a result's block in a covariance, after comparing the two.

    `block` names the result's block. It is needed only if several blocks have the same bins.
    """
    check_type(covariance, "covariance", Covariance)
    ours, from_omega = (
        Block.of(result),
        isinstance(covariance, TheoryCovariance) and covariance.omega,
    )
    if ours.near_radius is not None and (from_omega or isinstance(covariance, JackknifeCovariance)):
        rules.check({rules.FAR, rules.OMEGA if from_omega else rules.JACKKNIFE})
    names = [x for x, y in covariance.blocks.items() if y.has_bins_of(ours) and block in (None, x)]
    alike = [x for x in names if covariance.blocks[x].facts["tracers"] == ours.facts["tracers"]]
    if len(names := alike or names) != 1:
        held = "; ".join(map(str, covariance.blocks.values()))
        fault = f"is not among them. It holds {ours}, and they hold {held}"
        fault = f"could be {' or '.join(names)}: name the block, with --block" if names else fault
        raise InputError(
            f"the covariance holds {', '.join(covariance.blocks)}, and a result with these bins, "
            f"ells and R0 {fault}"
        )
    theirs = covariance.blocks[names[0]].facts
    if from_omega:
        theirs["los"] = None  # Ω serves for both lines of sight of a survey
    compare(RESULT, ("the result", ours.facts), ("the covariance", theirs))
    return names[0]


def bins_to_fit(
    bins: Floats, measured: tuple[int, ...], variable: str, ranges: Ranges | None, ells: Ells | None
) -> NDArray[np.bool_]:
    """Returns True for each bin to fit, as [ℓ, bin]. A bin must lie fully within its range.

    `measured` holds the multipoles of the result, and `ells` those to fit.
    """
    if not isinstance(ranges, Mapping):
        ranges = dict.fromkeys(measured, ranges or (0, np.inf))
    used = np.zeros((len(measured), len(bins)), bool)
    for ell in ranges if ells is None else as_ells(ells):
        if ell not in measured or len(ranges.get(ell, ())) != 2:
            raise InputError(
                f"a fitted ℓ must be one of {measured} and have two numbers in {variable}_range, "
                f"but ℓ = {ell} does not"
            )
        low, high = ranges[ell]
        is_within = (bins[:, 0] >= low * (1 - 1e-9)) & (bins[:, 1] <= high * (1 + 1e-9))
        used[measured.index(ell)] = is_within
    if not used.any():
        span = f"the bins run from {bins.min():g} to {bins.max():g}"
        raise InputError(f"no bin lies fully within {variable}_range: {span}")
    return used


def _checked_window(
    result: Fitted,
    window: Window | None,
    used: NDArray[np.bool_],
    matter: MatterPower | None,
    options: WindowOptions,
) -> Window:
    """Returns the window matrix of a result, if the table of `matter` covers its `used` bins."""
    if window and any(x is not None for x in options.values()):
        raise InputError("give either a window, or the options that make one")
    window = window or window_for(result, **options)
    if isinstance(result, CorrelationFunction):
        check_type(window, "the window of ξ", XiWindow)
    else:
        check_type(window, "the window of P", WindowMatrix)
    if matter:
        window.check_covered(matter, np.flatnonzero(used))
    return window


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
