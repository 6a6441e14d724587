"""Keeps the pair counts of one term apart by jackknife region."""

import copy
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import Generic, TypeAlias

import numpy as np

from pairspec.base import Floats
from pairspec.counting import BinLayout, Engine, Layout
from pairspec.counting.kernel import Ends
from pairspec.counting.sums import added
from pairspec.counting.terms import Table
from pairspec.counting.tree import Tree

Trees: TypeAlias = dict[int, Tree]  # the tree of each jackknife region


class Tally(Generic[Table]):
    """The pairs of one term in the whole survey, `total`, and in each jackknife region.

    Args:
        counter: Takes pairs of trees and the keyword `engine`, and returns the sum of their pairs.
        layout: The layout that the `counter` uses.
        engine: How to run the count. Each MPI rank has a share, and their tallies add.
        regions: The number of jackknife regions.
        task: The name under which progress is shown.
        subsets: For each subset, its first points, and its second points if those differ.
        own_norms: Σ w₁ w₂ in each jackknife region, if the first and the second points are the
            same points with other weights. A point makes no pair with itself, so the realisations
            leave these out of their norms. For `total`, `count_subset` does that.
    """

    def __init__(
        self,
        counter: Callable[..., Table],
        layout: Layout | BinLayout,
        engine: Engine,
        regions: int,
        task: str,
        subsets: Sequence[tuple[Trees, Trees | None]],
        own_norms: Floats | float = 0,
    ) -> None:
        norms: Floats = reduce(operator.add, (_norms(*x, regions) for x in subsets))
        # For each jackknife region: the pairs within it, and those with only one end in it.
        between = np.sum(norms, 0) + np.sum(norms, 1) - 2 * np.diag(norms)
        self._norms = np.diag(norms) - own_norms, between
        self._tables: dict[tuple[int, bool], Table] = {}
        near: dict[tuple[int, int], list[Ends]] = defaultdict(list)
        # Within one catalogue a visit gives both (i, j) and (j, i), unless their μ differ in size.
        once = not subsets[0][1] and layout.los != "firstpoint"
        for first, second in subsets:
            for a, b in _neighbours(first, second or first, layout):
                if a <= b or not once:
                    partners = (second or first)[b] if second or a != b else None
                    near[a, b].append((first[a], partners))

        def counted(pair: tuple[int, int]) -> Table:
            table = counter(near[pair], engine=Engine(1, engine.isa))
            return table + table.reversed() if once and pair[0] != pair[1] else table

        pairs = list(near)[engine.share :: engine.shares]
        total: list[Table] = []
        with ThreadPoolExecutor(engine.thread_count) as pool:
            step = 8 * engine.thread_count  # small steps save memory and let Ctrl-C work
            for start in range(0, len(pairs), step):
                some = pairs[start : start + step]
                tables: list[Table] = list(pool.map(counted, some))
                for (a, b), table in zip(some, tables, strict=True):
                    self._tables = added(self._tables, {(a, a != b): table, (b, a != b): table})
                total[:] = [reduce(operator.add, total + tables)]
                engine.report(task, (start + len(some)) / len(pairs))
        if not total:  # this rank has no pairs, or the catalogues are far apart
            first, second = subsets[0]
            ends = next(iter(first.values())), next(iter((second or first).values()))
            empty = counter([ends], engine=Engine(1, engine.isa)).scaled(0)
            total = [replace(empty, pairs=0, coincident=0)]
        self.total: Table = replace(total[0], norm=float(np.sum(norms)) / engine.shares)

    def __add__(self, other: "Tally[Table]") -> "Tally[Table]":
        both = copy.copy(self)
        both.total, both._tables = self.total + other.total, added(self._tables, other._tables)
        return both

    def without(self, region: int, share: float) -> Table:
        """Returns the table without one jackknife region.

        Of the pairs that have only one end in that region, the fraction `share` is dropped.
        """
        table = self.total
        for between, dropped in ((False, 1.0), (True, share)):
            if (region, between) in self._tables:
                table = table + self._tables[region, between].scaled(-dropped)
        return replace(table, norm=self.norm_without(region, share))

    def norm_without(self, region: int, share: float) -> float:
        """Returns the norm of the table that `without` gives."""
        within, between = self._norms
        return float(within.sum() + between.sum() / 2 - within[region] - share * between[region])


def _norms(first: Trees, second: Trees | None, regions: int) -> Floats:
    """Returns `pair_norm` of every two jackknife regions, as a matrix."""
    own, theirs = list(first), second or first
    bits = [tree.bits for trees in (first, theirs) for tree in trees.values()]
    kinds = np.unique(np.concatenate([x.set_bits for x in bits if x])) if all(bits) else None
    factors = (
        np.ones((1, 1))
        if kinds is None or not bits[0]
        else bits[0].settings.factors(kinds, kinds)[1]
    )

    def sums(trees: Trees) -> Floats:
        """Σw and Σw², as [2, jackknife region, kind]. Without PIP weights there is one kind."""
        result = np.zeros((2, regions, len(factors)))
        for region, tree in trees.items():
            if kinds is not None and tree.bits:
                result[:, region, np.searchsorted(kinds, tree.bits.set_bits)] = tree.bits.sums
            else:
                result[:, region, 0] = tree.total_weight, tree.squared_weight
        return result

    ours = sums(first)
    norms = ours[0] @ factors @ sums(theirs)[0].T
    norms[own, own] -= 0 if second else ours[1, own] @ np.diag(factors)
    return np.asarray(norms)


def _neighbours(first: Trees, second: Trees, layout: Layout | BinLayout) -> list[tuple[int, int]]:
    """Returns the pairs of jackknife regions whose trees have bounds within the layout's radius."""
    ours, theirs = (
        np.array([x.bounds for x in trees.values()]).reshape(-1, 2, 3) for trees in (first, second)
    )
    gaps = np.maximum(ours[:, None, 0] - theirs[:, 1], theirs[:, 0] - ours[:, None, 1]).clip(min=0)
    if layout.box:  # the way across the faces of the box may be shorter
        spans = np.maximum(ours[:, None, 1] - theirs[:, 0], theirs[:, 1] - ours[:, None, 0])
        gaps = np.minimum(gaps, (layout.box - spans).clip(min=0))
    near = (np.linalg.norm(gaps, axis=-1) < layout.radius).ravel()
    return list(itertools.compress(itertools.product(first, second), near))
