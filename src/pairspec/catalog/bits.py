"""The bits from which pairwise inverse probability (PIP) weights are made.

A survey repeats its fibre assignment many times, and sets one bit of a galaxy for each run in which
that galaxy got a fibre. A pair's weight is the inverse of the share of the runs in which both got
one (Bianchi & Percival 2017). The settings and their names are those of pycorr.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairspec.base import Floats, InputError, one_of, positive, warn, whole

NORMALIZATIONS = ("total", "counter")
_MANY_ROWS = 100  # among so many galaxies, every run of the fibre assignment has served some


@dataclass(frozen=True)
class PipSettings:
    """How bits become weights. `BitWeights` explains the fields. `length` is the number of bits."""

    length: int
    nrealizations: int
    noffset: int
    nalways: int
    default_value: float
    normalization: str

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in vars(self).items())

    def weight(self, set_bits: ArrayLike) -> Floats:
        """Returns N / (o + c), the weight of a galaxy or of a pair that has c `set_bits`."""
        return self._ratio(self.nrealizations, self.noffset + np.asarray(set_bits, np.float64))

    def factors(self, first: ArrayLike, second: ArrayLike) -> tuple[Floats, Floats]:
        """Returns two factors for pairs of galaxies with these numbers of set bits, as matrices.

        A catalogue's weights already hold each galaxy's own weight u. The first factor, times the
        pair's `weight`, turns their product into the PIP weight. The second does so for the norm.
        """
        rows, columns = (tuple(np.asarray(x).tolist()) for x in (first, second))
        unrelated = _unrelated(self, rows, columns)
        if self.normalization == "counter":
            return self._ratio(1.0, unrelated), np.ones_like(unrelated)
        inverse = 1 / np.outer(self.weight(first), self.weight(second))
        return inverse, unrelated * inverse

    def _ratio(self, above: float, below: Floats) -> Floats:
        result = np.full(below.shape, self.default_value)
        return np.asarray(np.divide(above, below, out=result, where=below != 0))


@lru_cache(maxsize=8)
def _unrelated(settings: PipSettings, first: tuple[int, ...], second: tuple[int, ...]) -> Floats:
    """Returns G(c₁, c₂), the mean weight of a pair whose two galaxies got fibres independently.

    The number of bits that such a pair shares has a hypergeometric distribution.
    """
    always = settings.nalways
    runs = settings.nrealizations - settings.noffset - always
    log_factorials = np.array([math.lgamma(n + 1) for n in range(runs + 1)])

    def log_choose(n: int, k: NDArray[np.intp]) -> Floats:
        held = k.clip(0, n)
        logs = log_factorials[n] - log_factorials[held] - log_factorials[n - held]
        return np.where(k == held, logs, -np.inf)

    theirs, rows = np.array(second)[:, None] - always, []
    for ours in (count - always for count in first):
        shared = np.arange(ours + 1)
        logs = log_choose(ours, shared) + log_choose(runs - ours, theirs - shared)
        rows.append(np.exp(logs - log_choose(runs, theirs)) @ settings.weight(always + shared))
    return np.array(rows)


class BitWeights:
    """One string of bits for each galaxy, and the settings that turn them into PIP weights.

    A galaxy with c set bits has the weight u = N / (o + c). A pair that shares c set bits has the
    weight p = N / (o + c).

    Args:
        bits: Integers or booleans, with shape (galaxies,) or (galaxies, columns). An integer holds
            as many bits as its type has.
        nrealizations: N. By default it is the number of bits plus 1, for the survey's real run.
        noffset: o.
        nalways: The number of bits that are set in every galaxy.
        default_value: The value of any ratio whose denominator is zero.
        normalization: With "total" the norm of DD holds the mean p of unrelated galaxies, G. With
            "counter" each pair is divided by its own G instead, as DESI does.
    """

    def __init__(
        self,
        bits: ArrayLike,
        nrealizations: int | None = None,
        noffset: int = 1,
        nalways: int = 0,
        default_value: float = 0.0,
        normalization: str = "total",
    ) -> None:
        packed, length = bytes_of(bits, "bitweights")
        self.words: NDArray[np.uint64] = np.zeros((len(packed), -(-length // 64)), np.uint64)
        self.words.view(np.uint8)[:, : packed.shape[1]] = packed
        self.settings = PipSettings(
            length,
            whole(length + 1 if nrealizations is None else nrealizations, "nrealizations", 1),
            whole(noffset, "noffset", 0),
            whole(nalways, "nalways", 0),
            positive(default_value, "default_value", or_zero=True),
            one_of(normalization, "normalization", NORMALIZATIONS),
        )
        counts, most = self.set_bits, self.settings.nrealizations - noffset
        if len(counts) and not nalways <= counts.min() <= counts.max() <= most:
            raise InputError(
                f"the bitweights have from {counts.min()} to {counts.max()} set bits, but must "
                f"have from nalways = {nalways} to nrealizations − noffset = {most}"
            )
        self._check_length(np.asarray(bits), nrealizations is not None)

    def _check_length(self, given: NDArray[Any], has_runs: bool) -> None:
        """Looks for signs that the number of runs differs from the one that the settings imply."""
        length, runs = self.settings.length, self.settings.nrealizations - self.settings.noffset
        if has_runs and runs > length:
            warn(f"nrealizations − noffset is {runs}, but the bitweights have only {length} bits")
        if has_runs or len(self) < _MANY_ROWS:
            return
        if given.dtype != bool and 0 <= given.min() <= given.max() <= 1:
            raise InputError("the bitweights are all 0 or 1: if each is one bit, give booleans")
        if (used := int(np.bitwise_count(np.bitwise_or.reduce(self.words)).sum())) < length:
            warn(
                f"only {used} of the {length} bits of the bitweights are ever set. If the fibre "
                f"assignment had {used} runs, give nrealizations = {used + 1}"
            )

    @classmethod
    def of_words(cls, words: NDArray[np.uint64], settings: PipSettings) -> "BitWeights":
        """Returns bits that were checked before, from their `words` and `settings`."""
        bits = cls.__new__(cls)
        bits.words, bits.settings = words, settings
        return bits

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, rows: Any) -> "BitWeights":
        return self.of_words(np.ascontiguousarray(self.words[rows]), self.settings)

    @cached_property
    def set_bits(self) -> NDArray[np.intp]:
        """The number of set bits of each galaxy."""
        return np.asarray(np.bitwise_count(self.words).sum(axis=1, dtype=np.intp))

    @property
    def individual(self) -> Floats:
        """The weight u of each galaxy on its own: its individual inverse probability (IIP)."""
        return self.settings.weight(self.set_bits)


def bytes_of(bits: ArrayLike, name: str) -> tuple[NDArray[np.uint8], int]:
    """Returns integers or booleans as rows of bytes, and the number of bits in a row."""
    try:
        values = np.asarray(bits)
    except ValueError:
        raise InputError(f"{name}: the rows have bits of unequal length") from None
    if np.ma.is_masked(bits):
        raise InputError(f"{name}: some of the bits are masked")
    values = values[:, None] if values.ndim == 1 else values
    if values.dtype.kind not in "iub" or values.ndim != 2 or not values.shape[1]:
        raise InputError(
            f"{name} must be integers, with the same number of them in each row; floats lose bits"
        )
    if values.dtype == bool:
        return np.packbits(values, axis=1, bitorder="little"), values.shape[1]
    rows = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).view(np.uint8)
    return rows, 8 * rows.shape[1]


def check_alike(first: PipSettings, second: PipSettings, whose: str) -> None:
    """Refuses two sets of bits that cannot come from the same runs of the fibre assignment."""
    if first.length != second.length:
        raise InputError(
            f"{whose} have bits of unequal length, {first.length} and {second.length}. PIP weights "
            "need the same runs of the fibre assignment in both"
        )
    if first != second:
        raise InputError(f"{whose} have different settings for their bits: {first}; and {second}")
