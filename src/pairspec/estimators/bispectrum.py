"""The windowed, isotropic bispectrum multipoles (paper §7 and appendix D)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError, positive
from pairspec.catalog import Box
from pairspec.counting import PairCounts, TripleCounts, TripleLayout, check_randoms_match
from pairspec.estimators.correction import SurveyCorrection, fit_correction
from pairspec.estimators.kernels import binned_bessel
from pairspec.estimators.multipoles import Multipoles
from pairspec.estimators.power import PowerEstimator
from pairspec.estimators.triangles import Triangles, windowed_rule
from pairspec.estimators.triple_correction import TripleCorrection, fit_triple_correction

MOST_BINS = 200
_TAIL = 200  # in k R0: so far past the last bin, the window has left nothing of its kernel


@dataclass(frozen=True, eq=False, repr=False)
class Bispectrum(Multipoles):
    """B_ℓ(k1, k2; R0) in (Mpc/h)⁶, free of shot noise. `multipoles` is [ℓ, k1, k2]."""

    variable = "k"
    symbol = "B"

    r0: float
    triple_correction: TripleCorrection

    @property
    def k(self) -> Floats:
        return self.centres

    @property
    def vector(self) -> Floats:
        """For each ℓ the bins with k1 ≤ k2, k2 fastest. The others would repeat them."""
        return self.multipoles[:, *np.triu_indices(len(self.bins))].ravel()

    @property
    def rows(self) -> tuple[Floats, Floats]:
        edges = self.bins[np.indices([len(self.bins)] * 2).reshape(2, -1).T].reshape(-1, 4)
        return edges, self.multipoles.reshape(len(self.ells), -1).T


class BispectrumEstimator:
    """A request for multipoles: what it needs of triples and pairs, and how it reads them."""

    def __init__(self, bins: Floats, ells: tuple[int, ...], phi: str, r0: float) -> None:
        if len(bins) > MOST_BINS:
            raise InputError(f"k: {len(bins)} bins are more than the limit of {MOST_BINS}")
        self.bins, self.ells, self.phi, self.radius = bins, ells, phi, positive(r0, "r0")
        self._power = PowerEstimator(bins, (0,), phi, self.radius)

    def layout(self, box: Box | None) -> TripleLayout:
        return TripleLayout.serving(self.radius, float(self.bins.max()), max(self.ells), box)

    def pairs(self, box: Box | None) -> PowerEstimator:
        """In a survey they shape Φ. In a box, out to 2 R0, they stand in for all the randoms."""
        self.layout(box)
        estimator = PowerEstimator(self.bins, (0,), self.phi, self.radius * (2 if box else 1))
        estimator.smallest_r0 = self.radius
        if box:  # finer cells, since the noise of these pairs must cancel most of that of DDD
            estimator.k_max *= 2
        return estimator

    def check(self, counts: PairCounts) -> TripleCounts:
        if (triples := counts.triples) is None:
            raise InputError("these counts hold no triples: measure again from the catalogues")
        if not (counted := triples.layout).serves(self.layout(counted.box)):
            raise InputError(
                f"these triples serve R0 = {counted.radius:g} alone, ℓ up to {counted.ell_max}, "
                "and k little beyond that of the first request: measure again from the catalogues"
            )
        return triples

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> Bispectrum:
        """`correction` is that of the pairs."""
        triples = self.check(counts)
        layout = triples.layout
        grid = Triangles(self.radius, layout.radial, layout.orders)
        if layout.box is None:
            check_randoms_match(counts)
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

    def _bessels(self, ell: int, r: Floats) -> Floats:
        return np.array([binned_bessel(ell, low, high, r) for low, high in self.bins])

    def _sums(self, grid: Triangles, weights: Floats) -> Floats:
        """Σ j_ℓ(k1 r1) j_ℓ(k2 r2) L_ℓ(cos θ) over the triangles, as [ℓ, k1, k2]."""
        by_order = np.tensordot(legendre.legvander(grid.cosines, max(self.ells)).T, weights, 1)
        bessels = {ell: self._bessels(ell, grid.r) for ell in self.ells}
        return np.array([j @ by_order[ell] @ j.T for ell, j in bessels.items()])

    def _two_point(self, r: Floats, excess: Floats, coincident: float) -> Floats:
        """What ξ along each of the three sides adds to DDD in a box. `excess` is ξ(r) d³r."""
        from scipy.special import spherical_jn  # slow to import

        # The integrand's transform ends at 4 R0, so with this step the trapezoid rule is exact.
        step = 1.5 / self.radius
        k = np.arange(step, self.bins.max() + _TAIL / self.radius, step)
        power = np.sinc(np.outer(k, r) / np.pi) @ excess + coincident
        modes = power * k**2 * step / (2 * np.pi**2)

        nodes, volumes = windowed_rule(self.radius, 4 * math.ceil(k[-1] * self.radius / 16))
        sums = []
        for ell in self.ells:
            kernels = self._bessels(ell, nodes) * volumes
            transforms = kernels @ spherical_jn(ell, np.outer(nodes, k))
            sums.append((transforms * modes) @ transforms.T)
            if ell == 0:  # the sides that meet at the centre
                monopole = self._power.transform(r, excess, np.ones((1, len(r))))[0]
                sides = np.outer(monopole, kernels.sum(axis=1))
                sums[-1] += sides + sides.T
        return np.array(sums)
