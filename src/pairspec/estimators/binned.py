"""The estimator of the statistics that come from histograms: Landy-Szalay, bin by bin.

Each of them is a mean of ξ over some slices of the histogram. F and Φ play no part.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any, Generic, TypeAlias, TypeVar

import numpy as np

from pairspec.base import Floats, InputError, warn, whole
from pairspec.bins import FORMS, BinSpec
from pairspec.catalog import Box
from pairspec.counting import BinLayout, BinnedCounts, check_randoms_match, roles_of
from pairspec.counting.checks import check_collisions
from pairspec.counting.layout import default_sight
from pairspec.estimators.measurement import Sliced, distinct_slices
from pairspec.options import Option
from pairspec.plan import rules

SBins: TypeAlias = Annotated[BinSpec, Option(f"The bins in s, in Mpc/h: {FORMS}.", "BINS")]
RpBins: TypeAlias = Annotated[BinSpec, Option(f"The bins in r_p, in Mpc/h: {FORMS}.", "BINS")]

_FEWEST_PAIRS = 20  # of randoms in one bin and slice; fewer give a warning


@dataclass(frozen=True, eq=False, repr=False)
class Binned(Sliced):
    """A statistic of ξ that comes from histograms.

    Attributes:
        counts: The histograms, from which wider bins can be estimated without counting.
    """

    counts: BinnedCounts

    @property
    def request(self) -> dict[str, Any]:
        """The options with which this statistic was asked for."""
        layout = self.counts.layout
        own = {"pi_max": layout.pi_max} if layout.pi_max else {"wedges": self.slices}
        return {self.variable: self.bins, f"{self.across}_bins": layout.slices, **own}


Result = TypeVar("Result", bound=Binned)


class BinnedEstimator(ABC, Generic[Result]):
    """A request for a statistic that comes from histograms.

    Attributes:
        bins: The bins in s or r_p.
        pi_max: The largest |π|, or None for a statistic in s and μ.
        slices: The number of slices to count, or None to choose it.
    """

    result: type[Result]
    features = frozenset({rules.HISTOGRAMS})

    def __init__(self, bins: Floats, pi_max: float | None, slices: int | None) -> None:
        self.bins, self.pi_max = bins, pi_max
        self.slices = None if slices is None else whole(slices, f"{self.result.across}_bins", 1)

    @abstractmethod
    def default_slices(self) -> int:
        """Returns the number of slices to count, if the request gives none."""

    def groups(self, layout: BinLayout) -> Floats:
        """Returns the slices of the result, as rows of [low, high). By default those counted."""
        return np.column_stack([layout.slice_edges[:-1], layout.slice_edges[1:]])

    def layout(self, los: str | None, box: Box | None) -> BinLayout:
        """Returns the layout of the histograms that must be counted."""
        slices = self.slices or self.default_slices()
        los = los or default_sight(box)
        layout = BinLayout(np.unique(self.bins), slices, self.pi_max, los, box)
        self._members(layout)
        return layout

    def elements(self, layout: BinLayout, cross: bool) -> int:
        """Returns the length of the data vector. `cross` says whether there are two tracers."""
        groups, is_symmetric = self._slices(layout), not cross and layout.los != "firstpoint"
        return len(self.bins) * len(groups[distinct_slices(groups, is_symmetric)])

    def usable(self, saved: object) -> BinnedCounts:
        """Returns saved counts in the bins of this request, or refuses them."""
        if not isinstance(saved, BinnedCounts):
            raise InputError(
                "these counts are moment tables, which give no sharp edges in μ or r_p: measure "
                "again from the catalogues"
            )
        old = saved.layout
        if (old.pi_max is None) != (self.pi_max is None):
            raise InputError(
                "counts in (s, μ) and in (r_p, π) cannot give each other: measure again from the "
                "catalogues"
            )
        kept = round(old.slices * (self.pi_max or 1) / (old.pi_max or 1)) or 1
        layout = replace(
            old, edges=np.unique(self.bins), slices=self.slices or kept, pi_max=self.pi_max
        )
        if not old.holds(layout):
            first, second = ("rp", "π") if old.pi_max else ("s", "μ")
            raise InputError(
                f"these counts have {len(old.edges) - 1} bins in {first} from {old.edges[0]:g} to "
                f"{old.edges[-1]:g}, and {old.slices} in {second} within ±{old.pi_max or 1:g}. "
                "Each new edge must be one of theirs: or else measure again from the catalogues"
            )
        if not self.slices and not np.allclose(self._slices(layout), self.groups(layout), 0, 1e-7):
            raise InputError(
                f"these counts have {old.slices} bins in μ, which lack the edges of the wedges: "
                f"measure again from the catalogues, or give mu_bins = {old.slices} for the "
                "nearest edges"
            )
        return replace(saved, tables={x: table.recut(layout) for x, table in saved.tables.items()})

    def estimate(self, counts: BinnedCounts) -> Result:
        """Returns the result from whole counts, and warns of bins without random pairs."""
        check_randoms_match(counts)
        check_collisions(counts, float(self.bins.min()))
        result = self.result(self.bins, self._slices(counts.layout), self.values(counts), counts)
        self._check_empty(counts, result)
        return result

    def values(self, counts: BinnedCounts) -> Floats:
        """Returns the mean of ξ over a group's slices that have random pairs, as [group, bin]."""
        xi, members = self._xi(counts), self._members(counts.layout)
        defined = members @ ~np.isnan(xi)
        return np.asarray(members @ np.nan_to_num(xi) / np.where(defined > 0, defined, np.nan))

    def _xi(self, counts: BinnedCounts) -> Floats:
        """Returns ξ as [slice, bin]. A gap between two bins was counted too, and is dropped."""
        edges = counts.layout.edges
        rows = np.searchsorted((edges[1:] + edges[:-1]) / 2, self.bins[:, 0])
        return counts.landy_szalay()[rows].T

    def _slices(self, layout: BinLayout) -> Floats:
        """Returns the true edges of the groups, which are those of their counted slices."""
        members, edges = self._members(layout), layout.slice_edges
        first = members.argmax(axis=1)
        return np.column_stack([edges[first], edges[first + members.sum(axis=1).astype(int)]])

    def _members(self, layout: BinLayout) -> Floats:
        """Returns 1 where a counted slice has its middle in a group, as [group, slice]."""
        edges, groups = layout.slice_edges, self.groups(layout)
        middles = (edges[1:] + edges[:-1]) / 2
        members = (middles >= groups[:, :1]) & (middles < groups[:, 1:])
        if not members.any(axis=1).all():
            raise InputError(
                f"a wedge is narrower than the {layout.slices} bins in μ: raise mu_bins"
            )
        return np.asarray(members, np.float64)

    def _check_sparse(self, counts: BinnedCounts, name: str, across: str) -> None:
        """Warns if RR is so noisy that dividing by it gives a bias."""
        if "RR" not in counts.tables:
            return
        sizes = [counts.catalogs[role].size for role in roles_of("RR", counts.is_cross)]
        pairs = np.median(counts.whole("RR").normalised, axis=1) * sizes[0] * sizes[-1]
        if (is_sparse := pairs < _FEWEST_PAIRS).any():
            warn(
                f"up to {name} = {counts.layout.edges[1:][is_sparse].max():.3g}, a bin in {name} "
                f"and {across} holds as few as {pairs.min():.0f} random pairs. With N of them, ξ "
                f"is biased by about (ξ − 1) / N: start at a larger {name}, or use more randoms or "
                f"a lower {across}_bins"
            )

    def _check_empty(self, counts: BinnedCounts, result: Result) -> None:
        empty = np.isnan(self._xi(counts)[self._members(counts.layout).any(axis=0)])
        name, across = result.variable, result.across
        if not empty.any():
            self._check_sparse(counts, name, across)
            return
        cause = "the θ cut or too few randoms leave" if counts.theta_cut else "the randoms leave"
        effects = []
        if undefined := np.isnan(result.values).sum():
            effects.append(f"{undefined} of the values are undefined, and are NaN")
        if empty.sum() > undefined:
            effects.append(f"a mean over {across} uses only the others")
        warn(
            f"{cause} {empty.sum()} of the {empty.size} bins in {name} and {across} without random "
            f"pairs, up to {name} = {self.bins[empty.any(axis=0), 1].max():.3g}. So "
            f"{', and '.join(effects)}. Start at a larger {name}, or use more randoms or a lower "
            f"{across}_bins"
        )
