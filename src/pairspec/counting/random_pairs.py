"""Counts the pairs that involve subsets of the randoms: RR, and a graded DR."""

import itertools
import operator
from dataclasses import dataclass, replace
from functools import reduce

from pairspec.base import InputError
from pairspec.counting.grading import (
    Tier,
    blend,
    tiers_of,
)
from pairspec.counting.kernel import Engine, count
from pairspec.counting.layout import Layout
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.randoms import SplitRandoms, Subset
from pairspec.counting.tree import Tree


@dataclass(frozen=True, eq=False)
class RandomPairs:
    """What goes with the RR table."""

    subsets: int
    seed: int
    shared: bool  # both ends of a pair come from one set of points, so it is held twice
    close: MomentTable  # all pairs at small separations, not only those within subsets
    graded: MomentTable | None = None  # RR blended as DR is. Φ is still fitted to all of RR.
    outer_share: float | None = None  # of the subsets, that a thinned RR holds out to the radius

    @property
    def tiers(self) -> list[Tier]:
        """Those in which RR was counted."""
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
    """The sum of the pairs within each subset, and what goes with it.

    `size` is the number of the first randoms. With a dense sample, `everything` is not used.
    """
    how, everything = split.how, split.dense or everything
    if how.shared and how.own_norm is None:
        everything = everything[0], None

    def counted(subset: Subset, cells: Layout, running: Engine, task: str) -> MomentTable:
        """A point that stands in both catalogues makes no pair with itself."""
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
    close = counted(
        everything, Layout.serving(how.close_radius, los=layout.los), engine, "close RR"
    )
    return within, RandomPairs(how.subsets, how.seed, how.shared, close, graded, how.outer_share)


def count_graded(
    term: str, data: Tree, split: SplitRandoms, layout: Layout, engine: Engine
) -> MomentTable:
    """DR, which has the second randoms, or RD."""
    tiers, tables = tiers_of(split.how.subsets), []
    for index, (tier, (first, second)) in enumerate(zip(tiers, split.tiers, strict=True)):
        ends = (data, second or first) if term == "DR" else (first, data)
        tables.append(count(*ends, tier.layout(layout), engine.step(index, len(tiers)), term))
    return blend(tiers, tables)
