"""Splits the randoms into subsets, so that the cost of RR is linear in their number.

RR is counted within disjoint subsets (§6.2.1). That leaves few pairs at small separations, where Φ
must follow the holes in the footprint. So, unlike the paper, we also count the pairs between
subsets at those separations. These are the "close pairs".

With a mesh, these two counts are the main cost of the randoms, so a large catalogue is thinned. RR
then uses fewer subsets at large separations (see `pairspec.counting.grading`). If ξ is not wanted,
the close pairs use only some of the subsets, which are merged into the "dense" part.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import InputError, log, whole
from pairspec.catalog import Box, Catalog
from pairspec.counting.grading import (
    ONLY_FOR_PHI,
    OUTER_SHARE_FOR_POWER,
    OUTER_SHARE_FOR_XI,
    Tier,
    tiers_of,
)
from pairspec.counting.overlap import points_of
from pairspec.counting.tree import Tree, sort
from pairspec.threads import beside, by_blocks, in_order

MOST_SUBSETS = 1000
CLOSE_NEIGHBOURS = 32  # close pairs per point; counting them takes about as long as sorting
_PROBES = 20_000  # points that are used to choose the radius of the close pairs
_SMALLEST_GRADED = 50  # graded subsets need this many points on average, so that none is empty
FEWEST_THINNED = 1_000_000  # with fewer randoms, all of RR takes a few seconds at most
_DENSE_SHARE = 0.4  # the share of the subsets that is in the dense part
_FEWEST_DENSE = 20  # 20 subsets of the data's size have 400 times as many close pairs as the data
_DENSE_FOR_PHI = 8  # if only Φ needs the close pairs, this many subsets give them
_SUBSETS_PER_THREAD = 4  # so at most about a quarter of the subsets are in memory at once

Subset: TypeAlias = tuple[Tree, Tree | None]  # the randoms of the first tracer, and of the second


@dataclass(frozen=True)
class Split:
    """How the randoms were split, and what a count of one subset must know about all of them.

    Attributes:
        subsets: The number of subsets.
        seed: The seed from which each point's subset was drawn.
        shared: Whether both ends of a pair come from one set of points.
        own_norm: Σ w₁ w₂ over the points, if two tracers have the same randoms with different
            weights. These self-counts are subtracted from the norm of RR.
        close_radius: The largest separation of the close pairs, in Mpc/h.
        graded: Whether the randoms are graded.
        outer_share: For a thinned RR, the share of the subsets that is counted to the full radius.
    """

    subsets: int
    seed: int
    shared: bool
    own_norm: float | None
    close_radius: float
    graded: bool
    outer_share: float | None = None

    @property
    def tiers(self) -> list[Tier]:
        """The tiers in which RR is counted. There is only one, unless RR is thinned."""
        return tiers_of(self.subsets, self.outer_share or 1.0)


class SplitRandoms(NamedTuple):
    """The randoms, split into subsets. The iterables may allow only one pass.

    Attributes:
        how: The description of the split.
        subsets: The trees of each subset. With one subset there is nothing to split, so this is
            empty.
        tiers: The trees of each tier, if the randoms are graded.
        dense: The trees of the dense part, if the close pairs do not use all the randoms.
    """

    how: Split
    subsets: Iterable[Subset]
    tiers: Iterable[Subset]
    dense: Subset | None = None


def default_subsets(*ratios: float) -> int:
    """Returns the default number of subsets, from each tracer's number of randoms per galaxy.

    Each subset is then about as large as the data, as in §6.2.1, which makes RR as noisy as DR.
    """
    return min(max(round(min(ratios)), 1), MOST_SUBSETS)


def outer_share_for(
    wants_xi: bool,
    k_max: float | None = None,
    subsets: int | None = None,
    smoothed: bool = True,
    shifted: bool = False,
) -> float | None:
    """Returns the share of the subsets that RR counts to the full radius, or None for all of them.

    RR is thinned if DR comes from the `smoothed` randoms, and ξ needs a larger share than P does.
    If the join has a `k_max`, meshes give every bin. RR is then only for Φ, unless the user has
    given the number of `subsets`. With `shifted` randoms that holds too, and SS is thinned alike.
    """
    if k_max and not subsets and (smoothed or shifted):
        return ONLY_FOR_PHI
    if not smoothed:
        return None
    return OUTER_SHARE_FOR_XI if wants_xi else OUTER_SHARE_FOR_POWER


def dense_subsets(subsets: int, outer_share: float | None) -> int:
    """Returns how many subsets give the close pairs. The smallest bins of ξ need all of them."""
    if outer_share is None or outer_share >= OUTER_SHARE_FOR_XI:
        return subsets
    if outer_share == ONLY_FOR_PHI:
        return min(subsets, _DENSE_FOR_PHI)
    return min(subsets, max(round(_DENSE_SHARE * subsets), _FEWEST_DENSE))


def subset_labels(
    size: int, subsets: int, seed: int, threads: int = 1
) -> NDArray[np.unsignedinteger[Any]]:
    """Returns the subset of each of `size` rows.

    Each is drawn at random, because the rows of a file are often sorted by position.
    """
    labels = np.empty(size, np.min_scalar_type(subsets))

    def draw(rows: slice) -> None:
        # NumPy never changes the raw stream, so a seed means the same split in every release.
        raw = np.random.PCG64(seed).advance(rows.start).random_raw(len(labels[rows]))
        np.remainder(raw, subsets, out=labels[rows], casting="unsafe")

    by_blocks(draw, size, threads)
    return labels


def random_part(points: Tree | Catalog, size: int) -> Tree | Catalog:
    """Returns a random part of a large catalogue, of between `size` and twice as many points."""
    if (parts := len(points) // size) < 2:
        return points
    # One point of each group of rows is enough, even if the rows are sorted by position.
    rows = parts * np.arange(len(points) // parts) + subset_labels(len(points) // parts, parts, 0)
    positions, weights = points_of(points)
    return Catalog(positions[rows], weights[rows])


def split_randoms(
    first: Catalog,
    second: Catalog | None,
    subsets: int | None,
    seed: int,
    threads: int = 1,
    graded: bool = False,
    outer_share: float | None = None,
    box: Box | None = None,
    probe_radius: float | None = None,
    sizes: Sequence[int] = (),
) -> SplitRandoms:
    """Splits the randoms into subsets. Each is sorted only when it is needed, to save memory.

    Args:
        first: The randoms of the first tracer.
        second: The randoms of the second tracer, or None.
        subsets: The number of subsets, or None for `default_subsets`.
        seed: The seed from which each point's subset is drawn.
        threads: The number of threads for sorting.
        graded: Whether to group the subsets into tiers for DR.
        outer_share: The value of `outer_share_for`. Unless it is None, RR is thinned if there
            are several subsets and at least `FEWEST_THINNED` randoms.
        box: The periodic box, if these are its shifted randoms.
        probe_radius: If it is given, each tree is `probed` with this radius.
        sizes: The number of data points of each tracer, which sets the default subsets.
    """
    if subsets is None:
        tracers = zip(filter(None, [first, second]), sizes, strict=True)
        subsets = default_subsets(*(len(randoms) / size for randoms, size in tracers))
    subsets, seed = whole(subsets, "subsets", 1), whole(seed, "seed", 0)
    fewest, most = sorted([first, second or first], key=len)
    smallest = _SMALLEST_GRADED if graded else 2
    if subsets > (limit := max(1, min(MOST_SUBSETS, len(fewest) // smallest))):
        raise InputError(f"subsets: {fewest.name} splits into at most {limit}, not {subsets}")
    if second and second.summary.fingerprint == first.summary.fingerprint:
        second = None  # counting one catalogue with itself visits each pair only once
    # Tracers may share their randoms, though with weights of their own.
    shared = second is None or np.array_equal(first.positions, second.positions)
    own_norm = float(np.sum(first.weights * second.weights)) if second and shared else None

    labelled = cache(subset_labels)

    def each(groups: Sequence[range]) -> Iterator[Subset]:
        """Yields the sorted randoms of each group of subsets, and skips an empty group."""
        labels = others = labelled(len(first), subsets, seed, threads)
        if second and not shared:
            others = labelled(len(second), subsets, seed + 1, threads)
        together = max(min(threads, len(groups) // _SUBSETS_PER_THREAD), 1)
        own = threads // together  # the threads of one group

        def tree_of(randoms: Catalog, rows: NDArray[np.intp]) -> Tree:
            tree = sort(_taken(randoms, rows, own), box, own)
            return tree.probed(probe_radius, box, len(groups)) if probe_radius else tree

        def sorted_group(group: range) -> Subset | None:
            rows = _rows_in(labels, group, own)
            partners = rows if shared else _rows_in(others, group, own)
            if not (len(rows) and len(partners)):
                return None
            return tree_of(first, rows), tree_of(second, partners) if second else None

        yield from filter(None, in_order(sorted_group, groups, together))

    thinned = outer_share if subsets > 1 and len(fewest) >= FEWEST_THINNED else None
    used = tiers_of(subsets, thinned or 1.0)[-1].subsets.stop
    if thinned == ONLY_FOR_PHI:
        log.info("RR is needed only for Φ: it has %d of the %d subsets", used, subsets)
    elif thinned:
        log.info("RR is thinned: %.0f%% of the subsets reach the largest r", 100 * thinned)
    dense = dense_subsets(subsets, thinned)
    graded = graded and subsets > 1

    def described() -> Split:
        radius = _close_radius(most, dense / subsets)
        return Split(subsets, seed, shared, own_norm, radius, graded, thinned)

    if subsets == 1:
        return SplitRandoms(described(), (), ())
    tiers = each([tier.subsets for tier in tiers_of(subsets)]) if graded else ()
    how, sample = beside(
        described, lambda: next(each([range(dense)])) if dense < subsets else None, threads
    )
    return SplitRandoms(how, each([range(i, i + 1) for i in range(used)]), tiers, sample)


def _rows_in(
    labels: NDArray[np.unsignedinteger[Any]], group: range, threads: int
) -> NDArray[np.intp]:
    """Returns the rows whose label is in the group."""

    def inside(rows: slice) -> Any:
        return _core.rows_between(labels[rows], group[0], group[-1]) + rows.start

    return np.concatenate(by_blocks(inside, len(labels), threads))


def _taken(randoms: Catalog, rows: NDArray[np.intp], threads: int) -> Catalog:
    """Returns the positions and weights of these rows."""
    positions, weights = np.empty((len(rows), 3)), np.empty(len(rows))

    def take(block: slice) -> None:
        outputs = positions[block], weights[block]
        _core.take_rows(randoms.positions, randoms.weights, rows[block], *outputs)

    by_blocks(take, len(rows), threads)
    return Catalog(positions, weights, name=randoms.name)


def _close_radius(randoms: Catalog, share: float) -> float:
    """Returns roughly the radius, in Mpc/h, within which a point has `CLOSE_NEIGHBOURS` others.

    `share` is the share of the randoms that will be counted.
    """
    from scipy.spatial import KDTree  # slow to import, and saved counts never need it

    probes = randoms.positions
    if len(randoms) > _PROBES:
        probes = probes[np.random.PCG64(0).random_raw(_PROBES) % len(randoms)]
    probes = np.unique(probes, axis=0)
    # The probes are sparser than the randoms, so they have fewer neighbours within that radius.
    neighbours = min(CLOSE_NEIGHBOURS / share / len(randoms), 1 / 20) * len(probes)
    rank = math.ceil(neighbours)
    distances, _ = KDTree(probes).query(probes, k=[rank + 1])
    radius = np.quantile(distances, neighbours / rank / 2, method="lower")
    return float(f"{np.clip(radius, 1e-9, 1e9):.2g}")
