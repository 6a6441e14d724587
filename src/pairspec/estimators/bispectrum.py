"""The windowed, isotropic bispectrum multipoles (§7 and appendix D)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError, positive
from pairspec.catalog import Box
from pairspec.counting import PairCounts, TripleLayout, check_randoms_match
from pairspec.counting.checks import check_collisions
from pairspec.estimators.correction import SurveyCorrection, fit_correction
from pairspec.estimators.kernels import binned_bessel
from pairspec.estimators.multipoles import Multipoles
from pairspec.estimators.three_point import ThreePoint
from pairspec.estimators.triangles import Triangles, windowed_rule
from pairspec.estimators.triple_correction import TripleCorrection, fit_triple_correction
from pairspec.estimators.windowed import PowerEstimator
from pairspec.plan import rules

MOST_BINS = 200
_TAIL = 200  # the transform of a bin kernel is negligible this many 1 / R0 past its bin


@dataclass(frozen=True, eq=False, repr=False)
class Bispectrum(ThreePoint, Multipoles):
    """B_ℓ(k1, k2; R0) of Eq. 7.13, in (Mpc/h)⁶. It has no shot noise.

    `multipoles` is indexed by ℓ, k1 and k2.

    Attributes:
        r0: The truncation radius, in Mpc/h.
        triple_correction: The fit of Φ(r1, r2, cos θ) that was applied.
    """

    variable = "k"
    symbol = "B"

    r0: float
    triple_correction: TripleCorrection

    @property
    def k(self) -> Floats:
        """The middle of each bin, in h/Mpc."""
        return self.centres

    @property
    def header(self) -> dict[str, object]:
        """What the header of a text file adds."""
        return {"r0": self.r0, "los": None}


class BispectrumEstimator:
    """A request for B_ℓ(k1, k2), and the method that turns triples and pairs into its result.

    Attributes:
        sides: The request for P_0 with the same bins and R0, which has the kernel of each side.
    """

    result = Bispectrum

    def __init__(
        self, bins: Floats, ells: tuple[Any, ...], phi: str, r0: float, diagonal: bool = False
    ) -> None:
        if len(bins) > MOST_BINS:
            raise InputError(f"k: {len(bins)} bins are more than the limit of {MOST_BINS}")
        self.bins, self.ells, self.phi, self.diagonal = bins, ells, phi, diagonal
        self.r0 = self.radius = positive(r0, "r0")
        self.sides = PowerEstimator(bins, (0,), phi, self.radius)
        self.features = {rules.TRIPLES} | (self.sides.features & {rules.NO_PHI})

    def triple_layout(self, box: Box | None) -> TripleLayout:
        """Returns the smallest layout of a triple table that suits this request."""
        return TripleLayout.for_request(self.radius, float(self.bins.max()), max(self.ells), box)

    def pairs(self, box: Box | None) -> PowerEstimator:
        """Returns the request for which pairs must be counted, beside the triples.

        In a survey the fit of Φ starts from them. In a box they are counted to 2 R0, and give all
        the terms that would need randoms.
        """
        self.triple_layout(box)  # refuses an R0 that is too large for the box
        estimator = PowerEstimator(self.bins, (0,), self.phi, self.radius * (2 if box else 1))
        estimator.smallest_r0 = self.radius
        if box:  # the noise of the pairs must cancel that of DDD, which needs finer radial cells
            estimator.k_max *= 2
        return estimator

    def usable(self, saved: PairCounts) -> PairCounts:
        """Returns the saved counts, or refuses them if their triples do not suit the request."""
        if saved.triples is None:
            raise InputError("these counts hold no triples: measure again from the catalogues")
        if not (counted := saved.triples.layout).covers(wanted := self.triple_layout(counted.box)):
            raise InputError(
                f"these triples serve R0 = {counted.radius:g} alone, ℓ up to {counted.ell_max} and "
                f"k up to {counted.k_max:.3g}, but the request has R0 = {wanted.radius:g}, ℓ up to "
                f"{wanted.ell_max} and k up to {self.bins.max():g}: measure again from the "
                "catalogues"
            )
        return saved

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> Bispectrum:
        """Returns B_ℓ from whole counts (Eqs. 7.11, 7.13 and D.3). `correction` is the pairs' Φ.

        It differs from the paper in three ways. The numerator is (D − R)³ with all eight terms,
        Φ is applied once, and B_ℓ has the factor 2ℓ + 1 of a Legendre series.
        """
        triples = self.usable(counts).triples
        assert triples is not None
        layout = triples.layout
        grid = Triangles(self.radius, layout.radial, layout.orders)
        if layout.box is None:
            check_randoms_match(counts)
            check_collisions(counts, self.sides.smallest_separation)
            fitted = fit_triple_correction(counts, triples.whole("RRR"), correction)
            inverse_density = fitted.inverse_density(grid.r, grid.r, grid.cosines)
            sums = self._sums(grid, grid.weights(triples.excess()) * inverse_density)
        else:
            ddd, volume = triples.whole("DDD"), math.prod(layout.box)
            fitted = TripleCorrection.uniform(self.radius, volume**2)
            sums = self._sums(grid, grid.weights(ddd) * volume**2 - grid.volumes())
            coincident = volume * ddd.coincident_weight / counts.whole("DD").norm
            pairs = self.pairs(layout.box)
            correction = fit_correction(counts, pairs.radius, self.phi)
            r, volumes, (xi,), _ = pairs.landy_szalay(counts, correction)
            sums -= self._two_point(r, volumes * xi, coincident)
        ells = np.array(self.ells)[:, None, None]
        multipoles = (-1.0) ** ells * (2 * ells + 1) * (sums + sums.transpose(0, 2, 1)) / 2
        return Bispectrum(self.bins, self.ells, multipoles, correction, counts, self.radius, fitted)

    def bessels(self, ell: int, r: Floats) -> Floats:
        """Returns j_ℓ(kr) averaged over each k bin, as [bin, r]."""
        return np.array([binned_bessel(ell, low, high, r) for low, high in self.bins])

    def _sums(self, grid: Triangles, weights: Floats) -> Floats:
        """Sums the kernel of Eq. D.3, j_ℓ(k1 r1) j_ℓ(k2 r2) L_ℓ(cos θ), over the triangles.

        The sums are indexed by ℓ, k1 and k2.
        """
        by_order = np.tensordot(legendre.legvander(grid.cosines, max(self.ells)).T, weights, 1)
        bessels = {ell: self.bessels(ell, grid.r) for ell in self.ells}
        return np.array([j @ by_order[ell] @ j.T for ell, j in bessels.items()])

    def _two_point(self, r: Floats, excess: Floats, coincident: float) -> Floats:
        """Returns what ξ along the three sides adds to DDD in a box. `excess` is ξ(r) d³r."""
        from scipy.special import spherical_jn  # slow to import

        # The integrand's transform ends at 4 R0, so with this step the trapezoid rule is exact.
        step = 1.5 / self.radius
        k = np.arange(step, self.bins.max() + _TAIL / self.radius, step)
        power = np.sinc(np.outer(k, r) / np.pi) @ excess + coincident
        modes = power * k**2 * step / (2 * np.pi**2)

        nodes, volumes = windowed_rule(self.radius, 4 * math.ceil(k[-1] * self.radius / 16))
        sums = []
        for ell in self.ells:
            kernels = self.bessels(ell, nodes) * volumes
            transforms = kernels @ spherical_jn(ell, np.outer(nodes, k))
            sums.append((transforms * modes) @ transforms.T)
            if ell == 0:  # the sides that meet at the centre
                monopole = self.sides.transform(r, excess, np.ones((1, len(r))))[0]
                sides = np.outer(monopole, kernels.sum(axis=1))
                sums[-1] += sides + sides.T
        return np.array(sums)
