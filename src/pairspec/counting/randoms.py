"""Pairs of randoms, at a cost that is linear in their number.

RR is counted within disjoint random subsets (paper §6.2.1). That leaves few pairs at small
separations, where Φ must follow the mask's holes, so there all pairs are counted as well.

With a mesh these are the randoms' main cost, so a large catalogue is thinned: RR has fewer subsets
at large separations, and for a spectrum the close pairs come from a dense sample of the subsets.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import InputError, log, whole
from pairspec.catalog import Catalog
from pairspec.counting.grading import (
    OUTER_SHARE_FOR_POWER,
    OUTER_SHARE_FOR_XI,
    Tier,
    tiers_of,
)
from pairspec.counting.overlap import HashedSample
from pairspec.counting.tree import Tree, sort

MOST_SUBSETS = 1000
CLOSE_NEIGHBOURS = 32  # counting so many for each point costs about as much as sorting it
_PROBES = 20_000
_SMALLEST_GRADED = 50  # points in a subset, so that none is empty
FEWEST_THINNED = 1_000_000  # randoms; with fewer, the whole of RR takes a few seconds at most
_DENSE_SHARE, _FEWEST_DENSE = 0.4, 20  # subsets; 20 have 400 times the data's close pairs
_BLOCK = 2**18

Subset: TypeAlias = tuple[Tree, Tree | None]  # of the first randoms, and of the second


@dataclass(frozen=True)
class Split:
    """How the randoms were split, and what else a count needs to know of them as a whole."""

    subsets: int
    seed: int
    shared: bool  # both ends of a pair come from one set of points
    own_norm: float | None  # Σ w₁ w₂ of the points with themselves, if those weights differ
    close_radius: float
    graded: bool
    outer_share: float | None = None  # of the subsets, that a thinned RR counts to the radius
    samples: dict[str, HashedSample] | None = None  # for a mesh, by role

    @property
    def tiers(self) -> list[Tier]:
        """Those in which RR is counted."""
        return tiers_of(self.subsets, self.outer_share or 1.0)


class SplitRandoms(NamedTuple):
    how: Split
    subsets: Iterable[Subset]
    tiers: Iterable[Subset]  # of graded randoms
    dense: Subset | None = None  # what stands for all the randoms in the close pairs


def default_subsets(*ratios: float) -> int:
    """From each tracer's randoms per galaxy. Subsets of the data's size make RR as noisy as DR."""
    return min(max(round(min(ratios)), 1), MOST_SUBSETS)


def outer_share_for(xi: bool) -> float:
    """How far a measurement with a mesh may thin RR, if it is for ξ or only for spectra."""
    return OUTER_SHARE_FOR_XI if xi else OUTER_SHARE_FOR_POWER


def dense_subsets(subsets: int, outer_share: float | None) -> int:
    """How many subsets give the close pairs. The smallest bins of ξ need them all."""
    if outer_share is None or outer_share >= OUTER_SHARE_FOR_XI:
        return subsets
    return min(subsets, max(round(_DENSE_SHARE * subsets), _FEWEST_DENSE))


def subset_labels(size: int, subsets: int, seed: int) -> NDArray[np.unsignedinteger[Any]]:
    """Each row's subset, drawn independently: files are often sorted by position."""
    # NumPy never changes the raw stream, so a seed means the same split in every release.
    stream = np.random.PCG64(seed)
    labels = np.empty(size, np.min_scalar_type(subsets))
    for block in np.array_split(labels, 1 + size // 2**20):
        block[:] = stream.random_raw(len(block)) % subsets
    return labels


def split_randoms(
    first: Catalog,
    second: Catalog | None,
    subsets: int,
    seed: int,
    threads: int = 1,
    graded: bool = False,
    outer_share: float | None = None,
) -> SplitRandoms:
    """Subsets and tiers are sorted one at a time, as they are asked for. A single one is none.

    An `outer_share` is given for a mesh. RR is then thinned, if that is worth its noise.
    """
    subsets, seed = whole(subsets, "subsets", 1), whole(seed, "seed", 0)
    fewest, most = sorted([first, second or first], key=len)
    smallest = _SMALLEST_GRADED if graded else 2
    if subsets > (limit := max(1, min(MOST_SUBSETS, len(fewest) // smallest))):
        raise InputError(f"subsets: {fewest.name} splits into at most {limit}, not {subsets}")
    if second and second.summary.fingerprint == first.summary.fingerprint:
        second = None  # an auto count visits each pair only once
    # Tracers may share their randoms, though with weights of their own.
    shared = second is None or np.array_equal(first.positions, second.positions)
    own_norm = float(np.sum(first.weights * second.weights)) if second and shared else None

    def each(groups: Iterable[range]) -> Iterator[Subset]:
        labels = others = subset_labels(len(first), subsets, seed)
        if second and not shared:
            others = subset_labels(len(second), subsets, seed + 1)
        for group in groups:
            rows = _rows_in(labels, group)
            partners = rows if shared else _rows_in(others, group)
            if len(rows) and len(partners):
                ours = sort(first.take(rows), None, threads)
                yield ours, sort(second.take(partners), None, threads) if second else None

    thinned = outer_share if subsets > 1 and len(fewest) >= FEWEST_THINNED else None
    if thinned:
        log.info("RR is thinned: %.0f%% of the subsets reach the largest r", 100 * thinned)
    dense = dense_subsets(subsets, thinned)
    radius, graded = _close_radius(most, dense / subsets), graded and subsets > 1
    samples = None
    if outer_share:
        roles = {"randoms": first, "randoms2": second}
        samples = {role: HashedSample.of(x.positions, x.weights) for role, x in roles.items() if x}
    how = Split(subsets, seed, shared, own_norm, radius, graded, thinned, samples)
    if subsets == 1:
        return SplitRandoms(how, (), ())
    tiers = each(tier.subsets for tier in tiers_of(subsets)) if graded else ()
    sample = next(each([range(dense)])) if dense < subsets else None
    return SplitRandoms(how, each(range(i, i + 1) for i in range(subsets)), tiers, sample)


def _rows_in(labels: NDArray[np.unsignedinteger[Any]], group: range) -> NDArray[np.intp]:
    """A block at a time, to stay in the cache. Labels below the group wrap round to above it."""
    starts = range(0, len(labels), _BLOCK)
    inside = (labels[i : i + _BLOCK] - group.start < len(group) for i in starts)
    return np.concatenate([np.flatnonzero(x) + i for x, i in zip(inside, starts, strict=True)])


def _close_radius(randoms: Catalog, share: float) -> float:
    """Roughly where a typical point has CLOSE_NEIGHBOURS others, in this share of the randoms."""
    from scipy.spatial import KDTree  # slow to import, and saved counts never need it

    probes = randoms.positions
    if len(randoms) > _PROBES:
        probes = probes[np.random.PCG64(0).random_raw(_PROBES) % len(randoms)]
    probes = np.unique(probes, axis=0)
    neighbours = min(CLOSE_NEIGHBOURS / share / len(randoms), 1 / 20) * len(probes)  # of probes
    rank = math.ceil(neighbours)
    distances, _ = KDTree(probes).query(probes, k=[rank + 1])
    radius = np.quantile(distances, neighbours / rank / 2, method="lower")
    return float(f"{np.clip(radius, 1e-9, 1e9):.2g}")
