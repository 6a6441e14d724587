"""Counts the terms of the estimator as histograms, for w_p, ξ(r_p, π), ξ(s, μ) and its wedges."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pairspec.base import Floats
from pairspec.counting.angular import Weighting
from pairspec.counting.counts import Prepared, record_of, trees_of
from pairspec.counting.histogram import BinLayout, Histogram
from pairspec.counting.kernel import Engine, bin_sum
from pairspec.counting.random_pairs import count_subset, count_subsets
from pairspec.counting.randoms import SplitRandoms
from pairspec.counting.terms import Terms, mixed_terms_of

# Mpc/h. The subsets of the randoms have too few pairs in small bins. So in a bin whose lower edge
# is below this separation, RR holds all pairs of randoms, as in DESI's analysis.
ALL_PAIRS_BELOW = 20.0


@dataclass(frozen=True, eq=False)
class BinnedCounts(Terms[Histogram]):
    """The histograms of one measurement, by term. The fields are as in `PairCounts`.

    Each of the `tables` has `sums`, as [bin, slice], and a `norm`. Its `layout` has the `edges` in
    s or r_p, and the `slice_edges` in μ or π.
    """

    tables: dict[str, Histogram]

    def __add__(self, other: "BinnedCounts") -> "BinnedCounts":
        return BinnedCounts(**self._added(other))

    @property
    def layout(self) -> BinLayout:
        return next(iter(self.tables.values())).layout

    @property
    def is_symmetric(self) -> bool:
        """Whether the counts do not change if μ or π changes its sign."""
        return not self.is_cross and self.layout.los != "firstpoint"

    def completed(self) -> dict[str, Histogram]:
        """Returns every term of the estimator, also those that need no count."""
        layout = self.layout
        uniform = Histogram.uniform(layout) if layout.box else None
        tables = {"DD": self.whole("DD"), "RR": uniform or self.whole("RR")}
        if uniform and not self.is_shifted:
            return tables | {"DR": uniform, "RD": uniform}
        first, *others = mixed_terms_of(layout, self.is_cross, self.is_shifted)
        tables[first] = self.whole(first)
        tables[first[::-1]] = self.whole(others[0]) if others else tables[first].reversed()
        return tables | ({"SS": self.whole("SS")} if self.is_shifted else {})

    def landy_szalay(self) -> Floats:
        """Returns (DD − DR − RD + RR) / RR as [bin, slice]. It is NaN where RR is empty."""
        terms = {term: table.normalised for term, table in self.completed().items()}
        x, rr = "S" if self.is_shifted else "R", terms["RR"]
        excess = terms["DD"] - terms[f"D{x}"] - terms[f"{x}D"] + terms[x + x]
        return np.asarray(excess / np.where(rr == 0, np.nan, rr))


def inner_and_outer(layout: BinLayout, subsets: int) -> tuple[BinLayout | None, BinLayout | None]:
    """Divides the bins of RR into those that get all pairs, and those that get the subsets'."""
    edges = layout.edges
    inner = int(np.sum(edges[:-1] < ALL_PAIRS_BELOW)) if subsets > 1 else len(edges) - 1
    first, second = (
        replace(layout, edges=x) if x[1:].size else None
        for x in (edges[: inner + 1], edges[inner:])
    )
    return first, second


def count_binned_term(
    term: str,
    catalogs: Mapping[str, Prepared],
    layout: BinLayout,
    engine: Engine,
    split: SplitRandoms | None = None,
    weighting: Weighting = Weighting(),
    counter: Callable[..., Histogram] = bin_sum,
) -> BinnedCounts:
    """Counts one term as a histogram. The arguments are those of `count_term`."""
    trees, counter = trees_of(term, catalogs), partial(counter, angular=weighting.factor(term))
    if term in ("RR", "SS"):
        assert split is not None
        parts, (inner, outer) = [], inner_and_outer(layout, split.how.subsets)
        if inner:
            size = len(trees[0])
            parts.append(count_subset(counter, split.how, size, trees, inner, engine, term))
        if outer:
            parts.append(count_subsets(counter, trees, split, outer, engine, f"{term} in subsets"))
        table = reduce(Histogram.followed_by, parts)
    else:
        table = counter([trees], layout, engine, term)
    summaries = {role: catalog.summary for role, catalog in catalogs.items()}
    return BinnedCounts(**record_of({term: table}, summaries, engine, weighting))
