"""The correlation function multipoles, from the same counts as the power spectrum (Eq. 5.7)."""

from dataclasses import dataclass
from typing import Required

import numpy as np

from pairspec.base import Floats, warn
from pairspec.counting import PairCounts
from pairspec.counting.grading import OUTER_SHARE_FOR_XI
from pairspec.counting.options import CountOptions
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.multipoles import Estimator, Multipoles
from pairspec.estimators.statistic import AnyElls, Phi, RBins, Statistic
from pairspec.quadrature import shell_volumes


class XiOptions(CountOptions, total=False):
    r: Required[RBins]
    ells: AnyElls
    phi: Phi


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationFunction(Multipoles):
    """ξ_ℓ(r) of Eq. 5.7, averaged over the volume of each shell.

    Attributes:
        exact: Whether every edge of a bin is also an edge of a radial cell of the counts.
    """

    variable = "r"
    symbol = "xi"

    exact: bool

    @property
    def r(self) -> Floats:
        """The middle of each bin, in Mpc/h."""
        return self.centres


class XiEstimator(Estimator[CorrelationFunction]):
    """A request for ξ_ℓ(r) in these `bins`."""

    result = CorrelationFunction

    def __init__(self, bins: Floats, ells: tuple[int, ...], phi: str) -> None:
        super().__init__(bins, ells, phi, float(bins.max()))
        self.r_edges = np.unique(bins)

    def kernel(self, ell: int, index: int, r: Floats) -> Floats:
        """Returns one over the volume of the shell inside the bin, and zero outside (Eq. 5.7)."""
        low, high = self.bins[index]
        return np.asarray(((r >= low) & (r < high)) / shell_volumes(low, high))

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> CorrelationFunction:
        r, _, _, multipoles = self.landy_szalay(counts, correction)
        shells = [slice(*rows) for rows in np.searchsorted(r, self.bins)]

        exact = counts.layout.follows(self.r_edges)
        if not exact:
            warn(
                "these ξ bins are approximate: their edges cut through the radial cells of the "
                "saved counts. Measure from the catalogues for exact bins"
            )
        if "RR" in counts.tables:
            randoms = counts.tables["RR"].density(r)[:, 0]
            empty = [
                f"{low:.4g}–{high:.4g}"
                for (low, high), shell in zip(self.bins, shells, strict=True)
                if not randoms[shell].any()
            ]
            if empty:
                warn(f"no random pairs at r = {', '.join(empty)}: ξ there rests on the fit of Φ")
        self._check_thinning(counts)
        self._check_cut(counts)
        return CorrelationFunction(self.bins, self.ells, multipoles, correction, counts, exact)

    def _check_cut(self, counts: PairCounts) -> None:
        """Warns of the bins from which a θ cut removes every pair."""
        if not counts.theta_cut or not counts.randoms or counts.randoms.depths is None:
            return
        nearest = np.radians(counts.theta_cut) * counts.randoms.depths[:, 0].min()
        if emptied := int(np.sum(self.bins[:, 1] <= nearest)):
            warn(
                f"the θ cut leaves no pairs below r = {nearest:.3g}, so ξ is zero in {emptied} of "
                "the bins, whatever the clustering: start at a larger r"
            )

    def _check_thinning(self, counts: PairCounts) -> None:
        """Warns if RR was thinned for a spectrum, which leaves it noisy at large r."""
        randoms = counts.randoms
        if not randoms or (randoms.outer_share or 1) >= OUTER_SHARE_FOR_XI:
            return
        outer, second, *_ = randoms.tiers
        if self.radius > (start := second.reach * counts.layout.radius):
            warn(
                f"these counts were made for a spectrum, and beyond r = {start:.3g} their RR holds "
                f"{len(outer.subsets)} of {randoms.subsets} subsets. That adds "
                f"{1 / len(outer.subsets):.0%} to the variance of ξ's shot noise there: for less, "
                "measure ξ from the catalogues; in a workflow, delete its manifest.json"
            )


STATISTIC = Statistic(
    name="xi",
    config_key="correlations",
    title="correlation function multipoles",
    options=XiOptions,
    estimator=XiEstimator,
    result=CorrelationFunction,
    latex=r"\xi",
    header=lambda result: {"exact": result.exact},
)
