"""The sample covariance of a suite of mocks, and its inverse (§6.3.1)."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.covariance.matrix import (
    Block,
    Covariance,
    check_size,
    compare_blocks,
    correlation_of,
    inverse,
    scatter_of,
)
from pairspec.estimators import Measurement
from pairspec.plan.differences import SUITE

_ONE_EACH = "a covariance needs one result of each statistic, and one id, per mock"


@dataclass(frozen=True, eq=False, repr=False)
class SampleCovariance(Covariance):
    """The covariance of a data vector, estimated from a suite of mocks (Eq. 6.7).

    It is the covariance of one mock, not of the mean of the mocks. Its `precision` includes the
    Hartlap factor (Eq. 6.10).

    Attributes:
        ids: The name of each mock.
        samples: The data vectors, as [mock, element].
        mean: The mean data vector (Eq. 6.8).
        shared_randoms: Whether all mocks have the same randoms. The covariance then lacks the noise
            of RR.
    """

    ids: tuple[str, ...]
    samples: Floats
    mean: Floats
    shared_randoms: bool

    @property
    def mocks(self) -> int:
        return len(self.ids)

    @property
    def hartlap(self) -> float:
        """The factor in Eq. 6.10 that makes the precision matrix unbiased (Hartlap et al. 2007)."""
        mocks, size = len(self.ids), len(self.mean)
        return (mocks - size - 2) / (mocks - 1)


def sample_covariance(
    results: Iterable[Measurement] | Mapping[str, Iterable[Measurement]],
    ids: Sequence[str] | None = None,
) -> SampleCovariance:
    """Returns the mean, covariance, correlation and precision of a suite of mocks.

    These are Eqs. 6.7, 6.8, 6.9 and 6.10. Mocks that differ in their method or their sample are
    refused, or give a warning.

    Args:
        results: One result for each mock. For a joint covariance, such as that of P and ξ, give a
            mapping from names to such lists. Each list must have the mocks in the same order.
        ids: The names of the mocks. By default they are "0", "1", and so on.
    """
    blocks, vectors, shared = {}, [], True
    for name, suite in (results if isinstance(results, Mapping) else {"": results}).items():
        # The results themselves are not kept, so thousands of mocks fit in memory.
        seen = [(Block.of(x), x.vector, x.catalogs.get("randoms")) for x in suite]
        if len(seen) < 2:
            raise InputError(f"a covariance needs at least two mocks, not {len(seen)}")
        ids = tuple(map(str, range(len(seen)) if ids is None else ids))
        if len(seen) != len(ids):
            raise InputError(_ONE_EACH)
        each, samples, randoms = zip(*seen, strict=True)
        compare_blocks(SUITE, *((f"mock {x}", y) for x, y in zip(ids, each, strict=True)))
        fingerprints = tuple(block.fingerprints[0] for block in each)
        blocks[name or each[0].symbol] = replace(each[0], fingerprints=fingerprints)
        shared &= len({x and x.fingerprint for x in randoms}) == 1
        vectors.append(samples)
    if not vectors:
        raise InputError(_ONE_EACH)
    return _of_samples(blocks, tuple(ids or ()), np.hstack(vectors), shared)


def join(parts: Sequence[SampleCovariance]) -> SampleCovariance:
    """Returns the joint covariance of several statistics that were measured on the same mocks."""
    if len({part.ids for part in parts}) != 1:
        raise InputError("a joint covariance needs the same mocks in each statistic")
    blocks = {name: block for part in parts for name, block in part.blocks.items()}
    samples = np.hstack([part.samples for part in parts])
    return _of_samples(blocks, parts[0].ids, samples, all(x.shared_randoms for x in parts))


def _check_order(blocks: Mapping[str, Block], ids: Sequence[str]) -> None:
    """Refuses two blocks that share catalogues, unless they have the same one for every mock.

    Blocks that share none may be of other tracers or regions, so nothing is known of their order.
    """
    for (first, a), (second, b) in itertools.combinations(blocks.items(), 2):
        others = [x for x, y, z in zip(ids, a.fingerprints, b.fingerprints, strict=True) if y != z]
        if others and set(a.fingerprints) & set(b.fingerprints):
            raise InputError(
                f"mock {others[0]} of {first} and mock {others[0]} of {second} are different "
                "catalogues: give every statistic the same mocks, in the same order"
            )


def _of_samples(
    blocks: dict[str, Block], ids: tuple[str, ...], samples: Floats, shared_randoms: bool
) -> SampleCovariance:
    """Computes Eq. 6.7–6.10 from the data vectors, which are given as [mock, element]."""
    if bad := [name for name in blocks if "/" in name or name == "."]:
        raise InputError(
            f"a statistic cannot be named {bad[0]!r}: '.' and names with '/' are invalid"
        )
    mocks, size = samples.shape
    check_size(size)
    _check_order(blocks, ids)
    fingerprints = next(iter(blocks.values())).fingerprints
    repeats = Counter(fingerprints)
    if twins := [id_ for id_, x in zip(ids, fingerprints, strict=True) if repeats[x] > 1]:
        warn(f"some mocks are copies of each other, which biases a covariance: {', '.join(twins)}")

    covariance = scatter_of(samples, "mock")
    correlation, mean = correlation_of(covariance), samples.mean(axis=0)
    result = SampleCovariance(
        blocks, covariance, correlation, None, ids, samples, mean, shared_randoms
    )
    if result.hartlap <= 0:
        warn(
            f"there is no precision matrix: for {size} bins the Hartlap factor needs at least "
            f"{size + 3} mocks, and there are {mocks}. Add {size + 3 - mocks} or more, or use "
            "fewer bins. This concerns only the sample covariance"
        )
    elif (precision := inverse(covariance)) is not None:
        return replace(result, precision=result.hartlap * precision)
    return result
