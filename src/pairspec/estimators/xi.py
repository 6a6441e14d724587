"""The correlation function multipoles, from the same tables as the power spectrum."""

from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats, warn
from pairspec.counting import PairCounts
from pairspec.counting.grading import OUTER_SHARE_FOR_XI
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.multipoles import Estimator, Multipoles
from pairspec.quadrature import shell_volumes


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationFunction(Multipoles):
    """ξ_ℓ(r), averaged over the volume of each shell."""

    variable = "r"
    symbol = "xi"

    exact: bool  # whether the bins' edges are edges of the table's cells

    @property
    def r(self) -> Floats:
        return self.centres


class XiEstimator(Estimator[CorrelationFunction]):
    def __init__(self, bins: Floats, ells: tuple[int, ...], phi: str) -> None:
        super().__init__(bins, ells, phi, float(bins.max()))
        self.r_edges = np.unique(bins)

    def kernel(self, ell: int, index: int, r: Floats) -> Floats:
        low, high = self.bins[index]
        return np.asarray(((r >= low) & (r < high)) / shell_volumes(low, high))

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> CorrelationFunction:
        r, _, _, multipoles = self.landy_szalay(counts, correction)
        shells = [slice(*rows) for rows in np.searchsorted(r, self.bins)]

        exact = counts.layout.follows(self.r_edges)
        if not exact:
            warn(
                "these ξ bins are approximate: their edges cut through the cells of the saved "
                "counts. Measure from the catalogues for exact bins"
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
        return CorrelationFunction(self.bins, self.ells, multipoles, correction, counts, exact)

    def _check_thinning(self, counts: PairCounts) -> None:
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
