"""Keeps the pair counts of one term apart by jackknife region."""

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
from pairspec.counting.terms import Table
from pairspec.counting.tree import Tree

Trees: TypeAlias = dict[int, Tree]  # the tree of each jackknife region


class Tally(Generic[Table]):
    """The pairs of one term in the whole survey, `total`, and in each jackknife region.

    Args:
        counter: Takes pairs of trees and an engine, and returns the sum of their pairs.
        layout: The layout that the `counter` uses.
        engine: How to run the count.
        regions: The number of jackknife regions.
        task: The name under which progress is shown.
        subsets: For each subset, its first points, and its second points if those differ.
        own_norms: Σ w₁ w₂ in each jackknife region, if the first and the second points are the
            same points with other weights. A point makes no pair with itself.
    """

    def __init__(
        self,
        counter: Callable[[Sequence[Ends], Engine], Table],
        layout: Layout | BinLayout,
        engine: Engine,
        regions: int,
        task: str,
        subsets: Sequence[tuple[Trees, Trees | None]],
        own_norms: Floats | None = None,
    ) -> None:
        norms: Floats = reduce(operator.add, (_norms(*x, regions) for x in subsets))
        if own_norms is not None:
            norms -= np.diag(own_norms)
        # For each jackknife region: the pairs within it, and those with only one end in it.
        self._norms = np.diag(norms), np.sum(norms, 0) + np.sum(norms, 1) - 2 * np.diag(norms)
        self._tables: dict[tuple[int, bool], Table] = {}
        near: dict[tuple[int, int], list[Ends]] = defaultdict(list)
        for first, second in subsets:
            for a, b in _neighbours(first, second or first, layout):
                if second or a <= b:
                    near[a, b].append((first[a], (second or first)[b] if second or a < b else None))

        def counted(pair: tuple[int, int]) -> Table:
            table = counter(near[pair], Engine(1, engine.isa))
            is_whole = subsets[0][1] or pair[0] == pair[1]
            return table if is_whole else table + table.reversed()  # ij and ji

        pairs = list(near)
        total: list[Table] = []
        with ThreadPoolExecutor(engine.thread_count) as pool:
            step = 8 * engine.thread_count  # small steps save memory and let Ctrl-C work
            for start in range(0, len(pairs), step):
                some = pairs[start : start + step]
                tables: list[Table] = list(pool.map(counted, some))
                for (a, b), table in zip(some, tables, strict=True):
                    for key in {(a, a != b), (b, a != b)}:
                        self._tables[key] = (
                            self._tables[key] + table if key in self._tables else table
                        )
                total[:] = [reduce(operator.add, total + tables)]
                engine.report(task, (start + len(some)) / len(pairs))
        if not total:  # the two catalogues are far apart, as the checks of the counts will say
            first, second = subsets[0]
            ends = next(iter(first.values())), next(iter((second or first).values()))
            total = [counter([ends], Engine(1, engine.isa))]
        self.total: Table = replace(total[0], norm=float(np.sum(norms)))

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
        return float(self.total.norm - within[region] - share * between[region])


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
