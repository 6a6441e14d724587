"""The terms of the estimator as histograms, for w_p, ξ(r_p, π), ξ(s, μ) and its wedges."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pairspec.base import Floats
from pairspec.counting.histogram import BinLayout, Histogram
from pairspec.counting.kernel import Engine
from pairspec.counting.random_pairs import count_subset, count_subsets
from pairspec.counting.randoms import SplitRandoms, Subset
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
        rr = self.completed()["RR"].normalised
        return np.asarray(self.excess() / np.where(rr == 0, np.nan, rr))

    def excess(self) -> Floats:
        """Returns DD − DR − RD + RR as [bin, slice]."""
        terms = {term: table.normalised for term, table in self.completed().items()}
        x = "S" if self.is_shifted else "R"
        excess = terms["DD"] - terms[f"D{x}"] - terms[f"{x}D"] + terms[x + x]
        return np.asarray(self.value_scale * excess)


def inner_and_outer(layout: BinLayout, subsets: int) -> tuple[BinLayout | None, BinLayout | None]:
    """Divides the bins of RR into those that get all pairs, and those that get the subsets'."""
    edges = layout.edges
    inner = int(np.sum(edges[:-1] < ALL_PAIRS_BELOW)) if subsets > 1 else len(edges) - 1
    both = edges[: inner + 1], edges[inner:]
    first, second = (replace(layout, edges=x) if x[1:].size else None for x in both)
    return first, second


def bin_randoms(
    counter: Callable[..., Histogram],
    everything: Subset,
    split: SplitRandoms,
    layout: BinLayout,
    engine: Engine,
    term: str,
) -> Histogram:
    """Counts RR or SS as a histogram. The arguments are as in `count_subsets`."""
    parts, (inner, outer) = [], inner_and_outer(layout, split.how.subsets)
    if inner:
        size = len(everything[0])
        parts.append(count_subset(counter, split.how, size, everything, inner, engine, term))
    if outer:
        parts.append(count_subsets(counter, everything, split, outer, engine, f"{term} in subsets"))
    return reduce(Histogram.followed_by, parts)
