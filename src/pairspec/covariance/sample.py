"""The sample covariance of a suite of mocks, and its inverse (§6.3.1)."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.covariance.matrix import (
    Block,
    Covariance,
    check_one_near_radius,
    check_size,
    correlation_of,
    inverse,
    scatter_of,
)
from pairspec.estimators import Measurement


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
    def hartlap(self) -> float:
        """The factor in Eq. 6.10 that makes the precision matrix unbiased (Hartlap et al. 2007)."""
        mocks, size = len(self.ids), len(self.mean)
        return (mocks - size - 2) / (mocks - 1)


def sample_covariance(
    results: Iterable[Measurement] | Mapping[str, Iterable[Measurement]],
    ids: Sequence[str] | None = None,
) -> SampleCovariance:
    """Returns the mean, covariance, correlation and precision of a suite of mocks.

    These are Eqs. 6.7, 6.8, 6.9 and 6.10.

    Args:
        results: One result for each mock. For a joint covariance, such as that of P and ξ, give a
            mapping from names to such lists. Each list must have the mocks in the same order.
        ids: The names of the mocks. By default they are "0", "1", and so on.
    """
    blocks, vectors, shared = {}, [], True
    for name, suite in (results if isinstance(results, Mapping) else {"": results}).items():
        block, samples, randoms = _gather(suite)
        shared &= randoms == 1
        blocks[name or block.symbol] = block
        vectors.append(samples)
    sizes = {len(samples) for samples in vectors} | ({len(ids)} if ids is not None else set())
    if not vectors or len(sizes) != 1:
        raise InputError("a covariance needs one result of each statistic, and one id, per mock")
    names = tuple(map(str, range(sizes.pop()) if ids is None else ids))
    return _of_samples(blocks, names, np.hstack(vectors), shared)


def join(parts: Sequence[SampleCovariance]) -> SampleCovariance:
    """Returns the joint covariance of several statistics that were measured on the same mocks."""
    if len({part.ids for part in parts}) != 1:
        raise InputError("a joint covariance needs the same mocks in each statistic")
    blocks = {name: block for part in parts for name, block in part.blocks.items()}
    samples = np.hstack([part.samples for part in parts])
    return _of_samples(blocks, parts[0].ids, samples, all(x.shared_randoms for x in parts))


def _gather(suite: Iterable[Measurement]) -> tuple[Block, Floats, int]:
    """Returns a suite's block, its data vectors [mock, element], and its number of sets of randoms.

    The results themselves are not kept, so thousands of mocks fit in memory.
    """
    seen = [(Block.of(x), x.vector, x.counts.catalogs.get("randoms")) for x in suite]
    if len(seen) < 2:
        raise InputError(f"a covariance needs at least two mocks, not {len(seen)}")
    blocks, vectors, randoms = zip(*seen, strict=True)
    if not all(block.has_bins_of(blocks[0]) and block.phi == blocks[0].phi for block in blocks):
        raise InputError("the mocks' results must share their statistic, bins, ells, R0 and phi")
    if len({(block.theta_cut, block.treatments) for block in blocks}) > 1:
        raise InputError(
            "the mocks' results must share their theta_cut, and all or none must have bitweights, "
            "angular_weights or shifted randoms"
        )
    check_one_near_radius(blocks, "the mocks' results")
    fingerprints = tuple(block.fingerprints[0] for block in blocks)
    distinct = len({each and each.fingerprint for each in randoms})
    return replace(blocks[0], fingerprints=fingerprints), np.array(vectors), distinct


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
            "fewer bins. This concerns only the sample covariance, and not a calibrated theory"
        )
    elif (precision := inverse(covariance)) is not None:
        return replace(result, precision=result.hartlap * precision)
    return result
