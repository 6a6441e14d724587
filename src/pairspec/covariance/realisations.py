"""Counts all the terms of a box, or of one region of a survey, apart by jackknife region."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from pairspec.catalog.bits import check_alike
from pairspec.counting import (
    BinLayout,
    BinnedCounts,
    Engine,
    Histogram,
    Layout,
    PairCounts,
    Weighting,
    default_subsets,
    roles_of,
    split_randoms,
    terms_of,
)
from pairspec.counting.angular import CHANGE, Angular
from pairspec.counting.binned import inner_and_outer
from pairspec.counting.counts import record_of
from pairspec.counting.depths import depths_of
from pairspec.counting.kernel import Ends, bin_sum, count_sum
from pairspec.counting.random_pairs import RandomPairs, count_subset
from pairspec.counting.randoms import subset_labels
from pairspec.counting.tree import sort
from pairspec.covariance.cut_box import CutBox
from pairspec.covariance.cuts import Cut, Labels
from pairspec.covariance.tally import Tally, Trees


class Counted(NamedTuple):
    """The `whole` counts, and a function that gives the counts `without` one jackknife region."""

    whole: Any
    without: Callable[[int], Any]


class CutCounter:
    """Counts the terms of one pair of tracers in one `cut`. See `jackknife` for the arguments."""

    def __init__(
        self, cut: Cut, weighting: Weighting, subsets: int | None, seed: int, engine: Engine
    ) -> None:
        self._cut, self._weighting, self._engine = cut, weighting, engine
        self._catalogs = catalogs = cut.catalogs
        self._is_cross = "data2" in catalogs
        tracers = ("", "2")[: 1 + self._is_cross]
        ours, theirs = (catalogs["data" + x].bitweights for x in (tracers[0], tracers[-1]))
        if ours and theirs:
            check_alike(ours.settings, theirs.settings, "the two tracers")
        self._splits = {}
        for kind in catalogs.keys() & {"randoms", "shifted"}:
            ratios = [len(catalogs[kind + x]) / len(catalogs["data" + x]) for x in tracers]
            number = default_subsets(*ratios) if subsets is None else subsets
            split = split_randoms(catalogs[kind], catalogs.get(kind + "2"), number, seed)
            self._splits[kind] = split.how

    def count(self, layout: Layout | BinLayout, share: float) -> Counted:
        """Counts every term. A realisation drops the `share` of the pairs that leave its region."""
        terms = terms_of(layout, self._is_cross, "shifted" in self._catalogs)
        factors = {term: self._weighting.factor(term) for term in terms}
        if isinstance(layout, Layout) and not layout.box:
            # Φ needs all of RR, so what a θ cut removes from it is a term of its own.
            factors["RR"] = Angular()
            if self._weighting.theta_cut:
                factors["RR" + CHANGE] = self._weighting.factor("RR" + CHANGE)
        tallies = {term: self._tallies(term, layout, x) for term, x in factors.items()}

        def tables(table_of: Callable[[Tally[Any]], Any]) -> dict[str, Any]:
            return {x: reduce(Histogram.followed_by, map(table_of, y)) for x, y in tallies.items()}

        whole = self._counts(tables(lambda tally: tally.total), layout)
        if not layout.box:
            return Counted(
                whole, lambda i: replace(whole, tables=tables(lambda x: x.without(i, share)))
            )
        box = CutBox(self._cut, layout, share)

        @cache
        def without(index: int) -> Any:
            rest = tables(lambda tally: box.without(tally, index))
            return replace(whole, tables=box.as_whole_box(rest, index))

        return Counted(whole, without)

    def _counts(self, tables: Mapping[str, Any], layout: Layout | BinLayout) -> Any:
        """Returns the `tables` with the record of how they were counted."""
        summaries = {role: catalog.summary for role, catalog in self._catalogs.items()}
        record = record_of(tables, summaries, Engine(), self._weighting)
        if isinstance(layout, BinLayout):
            return BinnedCounts(**record)
        return PairCounts(**record, randoms=None if layout.box else self._close_pairs())

    def _close_pairs(self) -> RandomPairs:
        """Counts the close pairs of all the randoms. Only the whole survey's Φ needs them."""
        how, engine = self._splits["randoms"], self._engine
        roles = roles_of("RR", self._is_cross)
        first, *others = (sort(self._catalogs[x], None, engine.thread_count) for x in roles)
        trees, layout = (first, others[0] if others else None), Layout.for_request(how.close_radius)
        close = count_subset(count_sum, how, len(first), trees, layout, engine, "close RR")
        depths = depths_of(*trees) if self._weighting.theta_cut else None
        return RandomPairs(how.subsets, how.seed, how.shared, close, depths=depths)

    def _tallies(self, term: str, layout: Layout | BinLayout, factor: Angular) -> list[Tally[Any]]:
        """Counts a term. A histogram of RR or SS may come in two parts; see `inner_and_outer`."""
        kind = roles_of(term, cross=False)[0]
        subsets = self._splits[kind].subsets if term[:2] in ("RR", "SS") else 1
        if isinstance(layout, Layout):
            return [self._tally(count_sum, term, layout, factor, subsets)]
        parts = zip(inner_and_outer(layout, subsets), (1, subsets), strict=True)
        return [self._tally(bin_sum, term, x, factor, number) for x, number in parts if x]

    def _tally(
        self,
        counter: Callable[..., Any],
        term: str,
        layout: Layout | BinLayout,
        factor: Angular,
        subsets: int,
    ) -> Tally[Any]:
        """Counts a term within this number of `subsets`, which are those of `split_randoms`."""
        roles, seeds, own_norms = roles_of(term, self._is_cross), [0, 0], None
        if term[:2] in ("RR", "SS"):
            how = self._splits[roles[0]]
            seeds = [how.seed, how.seed + (not how.shared)]
            if how.own_norm is not None:
                products = self._catalogs[roles[0]].weights * self._catalogs[roles[1]].weights
                sums = np.bincount(self._cut.labels[roles[0]], products, self._cut.number)
                own_norms = sums.astype(float)
            elif how.shared:
                roles = roles[:1]
        ends = []
        for role, seed in zip(roles, seeds, strict=False):
            labels = subset_labels(len(self._catalogs[role]), subsets, seed)
            rows = (np.flatnonzero(labels == i) for i in range(subsets))
            ends.append([self._trees(role, some, layout) for some in rows])
        each = [(x[0], x[1] if x[1:] else None) for x in zip(*ends, strict=True) if all(x)]

        def counted(pairs: Sequence[Ends], engine: Engine) -> Any:
            return counter(pairs, layout, engine, term, factor)

        return Tally(counted, layout, self._engine, self._cut.number, term, each, own_norms)

    def _trees(self, role: str, rows: Labels, layout: Layout | BinLayout) -> Trees:
        """Sorts these rows of a catalogue into one tree for each jackknife region that has any."""
        catalog, labels = self._catalogs[role], self._cut.labels[role]
        rows = rows[np.argsort(labels[rows], kind="stable")]
        groups = np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1)
        return {int(labels[x[0]]): sort(catalog.take(x), layout.box) for x in groups if len(x)}
