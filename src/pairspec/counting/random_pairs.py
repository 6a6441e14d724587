"""Counts the terms that use subsets of the randoms: RR, and a graded DR or RD."""

import itertools
import operator
from dataclasses import dataclass, replace
from functools import reduce

from pairspec.base import InputError
from pairspec.counting.grading import Tier, blend, tiers_of
from pairspec.counting.kernel import Engine, count
from pairspec.counting.layout import Layout
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.randoms import SplitRandoms, Subset
from pairspec.counting.tree import Tree


@dataclass(frozen=True, eq=False)
class RandomPairs:
    """How RR was counted, and the other moment tables that were counted with it.

    Attributes:
        subsets: The number of subsets into which the randoms were split.
        seed: The seed of that split.
        shared: Whether both ends of a pair come from one set of points. Each pair is then in the
            moment table twice, as (i, j) and (j, i).
        close: The pairs at small separations, both within and between subsets, for the fit of Φ.
        graded: For graded randoms, RR with the same weights of the tiers as DR. Φ is still fitted
            to all of RR.
        outer_share: For a thinned RR, the share of the subsets that is counted to the full radius.
    """

    subsets: int
    seed: int
    shared: bool
    close: MomentTable
    graded: MomentTable | None = None
    outer_share: float | None = None

    @property
    def tiers(self) -> list[Tier]:
        """The tiers in which RR was counted. There is only one, unless RR was thinned."""
        return tiers_of(self.subsets, self.outer_share or 1.0)

    def __add__(self, other: "RandomPairs") -> "RandomPairs":
        ours, theirs = ((x.subsets, x.seed, not x.graded, x.outer_share) for x in (self, other))
        if ours != theirs:
            raise InputError("parts of RR with different subsets, seeds or grading cannot be added")
        graded = self.graded + other.graded if self.graded and other.graded else None
        return replace(self, close=self.close + other.close, graded=graded)


def count_randoms(
    everything: Subset, size: int, split: SplitRandoms, layout: Layout, engine: Engine
) -> tuple[MomentTable, RandomPairs]:
    """Counts RR as the sum of the pairs within each subset (§6.2.1), and also the close pairs.

    Args:
        everything: All the randoms, for the close pairs, and for RR if there is only one subset. If
            only some subsets give the close pairs, `split.dense` holds those, and is used instead.
        size: The number of randoms of the first tracer.
        split: The subsets.
        layout: The layout of RR.
        engine: How to run the count, and which part of it.
    """
    how, everything = split.how, split.dense or everything
    if how.shared and how.own_norm is None:
        everything = everything[0], None

    def counted(subset: Subset, cells: Layout, running: Engine, task: str) -> MomentTable:
        """Counts one subset. A point in both catalogues makes no pair with itself (§2.4).

        Only the first part of a divided count subtracts the number of such pairs. That part is
        chunk 0 on MPI rank 0; `engine.share` is the index of the rank.
        """
        table, (first, second) = count(*subset, cells, running, task), subset
        if how.own_norm is None or second is None:
            return table
        own_pairs = len(first) if engine.chunk == engine.share == 0 else 0
        norm = table.norm - how.own_norm * len(first) / size / engine.parts
        return replace(table, norm=norm, coincident=table.coincident - own_pairs)

    layouts = [tier.layout(layout) for tier in how.tiers for _ in tier.subsets]
    tables = (
        counted(subset, layouts[index], engine.step(index, how.subsets), "RR")
        for index, subset in enumerate(split.subsets if how.subsets > 1 else [everything])
    )
    graded = None
    if how.graded or how.outer_share:
        tiers = tiers_of(how.subsets, how.outer_share)
        parts = [reduce(operator.add, itertools.islice(tables, len(x.subsets))) for x in tiers]
        blended = blend(tiers, parts)
        graded, within = (blended, reduce(operator.add, parts)) if how.graded else (None, blended)
    else:
        within = reduce(operator.add, tables)
    close_layout = Layout.for_request(how.close_radius, los=layout.los)
    close = counted(everything, close_layout, engine, "close RR")
    return within, RandomPairs(how.subsets, how.seed, how.shared, close, graded, how.outer_share)


def count_graded(
    term: str, data: Tree, split: SplitRandoms, layout: Layout, engine: Engine
) -> MomentTable:
    """Counts DR or RD one tier at a time, and blends the tiers into one moment table.

    With two tracers, DR uses the randoms of the second tracer, and RD those of the first.
    """
    tiers, tables = tiers_of(split.how.subsets), []
    for index, (tier, (first, second)) in enumerate(zip(tiers, split.tiers, strict=True)):
        ends = (data, second or first) if term == "DR" else (first, data)
        tables.append(count(*ends, tier.layout(layout), engine.step(index, len(tiers)), term))
    return blend(tiers, tables)
