"""The windowed bispectrum from counted triples (§7 and appendix D), also about a line of sight."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError, positive
from pairspec.catalog import Box
from pairspec.counting import PairCounts, TripleLayout, TripleTable, check_randoms_match
from pairspec.counting.checks import check_collisions, check_observer
from pairspec.estimators.correction import SurveyCorrection, fit_correction
from pairspec.estimators.kernels import binned_bessel, window
from pairspec.estimators.multipoles import Multipoles
from pairspec.estimators.three_point import ThreePoint
from pairspec.estimators.triangles import Triangles, windowed_rule
from pairspec.estimators.triple_correction import TripleCorrection, fit_triple_correction
from pairspec.estimators.windowed import PowerEstimator
from pairspec.harmonics import Degrees, degrees_of, inverse_norm
from pairspec.plan import rules

MOST_BINS = 200
_TAIL = 200  # the transform of a bin kernel is negligible this many 1 / R0 past its bin


@dataclass(frozen=True, eq=False, repr=False)
class Bispectrum(ThreePoint, Multipoles):
    """B_ℓ(k1, k2; R0) of Eq. 7.13, in (Mpc/h)⁶. It has no shot noise.

    `multipoles` is indexed by ℓ or a name such as "202", and then by k1 and k2; see `ThreePoint`.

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
        layout, is_sighted = self.counts.layout, any(degrees_of(x)[2] for x in self.ells)
        los = layout.los if layout.box else "centre"
        return {"r0": self.r0, "los": los if is_sighted else None}


class BispectrumEstimator:
    """A request for B_ℓ(k1, k2), and the method that turns triples and pairs into its result.

    Attributes:
        sides: The request for P_0 with the same bins and R0, which has the kernel of each side.
        degrees: ℓ1, ℓ2 and L of each multipole.
        orders: All their ℓ1 and ℓ2.
        sight: Their largest L.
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
        if diagonal or isinstance(ells[0], str):
            self.features.add(rules.SIGHTED)
        self.degrees = list(map(degrees_of, ells))
        self.orders: set[int] = {ell for degrees in self.degrees for ell in degrees[:2]}
        self.sight = max(sight for *_, sight in self.degrees)

    def triple_layout(self, box: Box | None) -> TripleLayout:
        """Returns the smallest layout of a triple table that suits this request."""
        k_max = float(self.bins.max())
        return TripleLayout.for_request(self.radius, k_max, max(self.orders), box, self.sight)

    def pairs(self, box: Box | None) -> PowerEstimator:
        """Returns the request for which pairs must be counted, beside the triples.

        In a survey the fit of Φ starts from them. In a box they are counted to 2 R0, and give all
        the terms that would need randoms.
        """
        self.triple_layout(box)  # refuses an R0 that is too large for the box
        ells = tuple(range(0, self.sight + 1, 2)) if box else (0,)
        estimator = PowerEstimator(self.bins, ells, self.phi, self.radius * (2 if box else 1))
        estimator.smallest_r0 = self.radius
        if box:  # the noise of the pairs must cancel that of DDD, which needs finer radial cells
            estimator.k_max *= 2
        return estimator

    def usable(self, saved: PairCounts) -> PairCounts:
        """Returns the saved counts, or refuses them if their triples do not suit the request."""
        if saved.triples is None:
            raise InputError("these counts hold no triples: measure again from the catalogues")
        counted = saved.triples.layout
        wanted = self.triple_layout(counted.box).along(saved.layout.los)
        if counted.covers(wanted):
            return saved
        if counted.edges:
            cause = "were counted in bins of r, for ζ"
        elif self.sight > (counted.sight or 0):
            cause = f"serve L up to {counted.sight or 0}, but the request has L = {self.sight}"
        else:
            cause = (
                f"serve R0 = {counted.radius:g} alone, ℓ up to {counted.ell_max} and k up to "
                f"{counted.k_max:.3g}, but the request has R0 = {wanted.radius:g}, ℓ up to "
                f"{wanted.ell_max} and k up to {self.bins.max():g}"
            )
        raise InputError(f"these triples {cause}: measure again from the catalogues")

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> Bispectrum:
        """Returns B from whole counts (Eqs. 7.11, 7.13 and D.3). `correction` is the pairs' Φ.

        It differs from the paper in three ways. The numerator is (D − R)³ with all eight terms,
        Φ is applied once, and B_ℓ has the factor 2ℓ + 1 of a Legendre series.
        """
        triples = self.usable(counts).triples
        assert triples is not None
        if (box := triples.layout.box) is None:
            check_randoms_match(counts)
            check_collisions(counts, self.sides.smallest_separation)
            if self.sight:
                check_observer(counts)
            fitted = fit_triple_correction(counts, triples.whole("RRR"), correction)
            sums = self._sums(triples.excess(), fitted)
        else:
            ddd, volume = triples.whole("DDD"), math.prod(box)
            fitted = TripleCorrection.uniform(self.radius, volume**2)
            coincident = volume * ddd.coincident_weight / counts.whole("DD").norm
            pairs = self.pairs(box)
            correction = fit_correction(counts, pairs.radius, self.phi)
            r, volumes, xi, _ = pairs.landy_szalay(counts, correction)
            sums = self._sums(ddd, fitted) - self._two_point(r, volumes * xi, coincident)
        multipoles = np.array(list(map(_normalised, self.degrees, sums)))
        if self.diagonal:
            multipoles = np.diagonal(multipoles, axis1=1, axis2=2).copy()
        return Bispectrum(self.bins, self.ells, multipoles, correction, counts, self.radius, fitted)

    def bessels(self, ell: int, r: Floats) -> Floats:
        """Returns j_ℓ(kr) averaged over each k bin, as [bin, r]."""
        return np.array([binned_bessel(ell, low, high, r) for low, high in self.bins])

    def _sums(self, table: TripleTable, fitted: TripleCorrection) -> Floats:
        """Sums the kernel of Eq. D.3, j_ℓ1(k1 r1) j_ℓ2(k2 r2) S, over the triples divided by G.

        The sums are indexed by multipole, k1 and k2. In a box, those of uniform points are removed.
        """
        layout = table.layout
        grid = Triangles(self.radius, layout.radial, layout.orders)
        weights = grid.weights(table) * fitted.inverse_density(grid.r, grid.r, grid.cosines)
        weights -= grid.volumes() if layout.box else 0
        by_order = np.tensordot(legendre.legvander(grid.cosines, max(self.orders)).T, weights, 1)

        coarse = replace(grid, orders=len(fitted.coefficients))  # it need only follow Φ
        inverse_density = fitted.inverse_density(grid.r, grid.r, coarse.cosines)
        bessels, sums = {ell: self.bessels(ell, grid.r) for ell in self.orders}, []
        for degrees in self.degrees:
            first, second, sight = degrees
            radial = by_order[first]
            if sight:
                radial = np.sum(coarse.weights_times(table, degrees) * inverse_density, axis=0)
            sums.append(bessels[first] @ radial @ bessels[second].T)
        return np.array(sums)

    def _two_point(self, r: Floats, excess: Floats, coincident: float) -> Floats:
        """Returns what ξ along the three sides adds to DDD in a box.

        `excess` is ξ_L(r) d³r for L = 0, 2, ... Only ξ_L adds to a multipole with that L.
        """
        from scipy.special import spherical_jn  # slow to import

        # The integrand's transform ends at 4 R0, so with this step the trapezoid rule is exact.
        step = 1.5 / self.radius
        k = np.arange(step, self.bins.max() + _TAIL / self.radius, step)
        nodes, volumes = windowed_rule(self.radius, 4 * math.ceil(k[-1] * self.radius / 16))
        kernels = {ell: self.bessels(ell, nodes) * volumes for ell in self.orders}
        transforms = {ell: x @ spherical_jn(ell, np.outer(nodes, k)) for ell, x in kernels.items()}

        means, modes = {}, {}  # the means of ξ and of P times L_L(μ), with their volumes
        for sight in {sight for *_, sight in self.degrees}:
            means[sight], phases = excess[sight // 2] / (2 * sight + 1), np.outer(k, r)
            waves = spherical_jn(sight, phases) if sight else np.sinc(phases / np.pi)
            power = (-1) ** (sight // 2) * waves @ means[sight] + coincident * (sight == 0)
            modes[sight] = power * k**2 * step / (2 * np.pi**2)

        sums = []
        for first, second, sight in self.degrees:
            third_side = (transforms[first] * modes[sight]) @ transforms[second].T
            sums.append((-1) ** (abs(first - second) // 2) * third_side)
            if first == 0 or second == 0:  # the sides that meet at the centre
                side = self.bessels(sight, r) @ (window(r, self.radius) * means[sight])
                sides = np.outer(side, kernels[0].sum(axis=1))
                sums[-1] += sides * (second == 0) + sides.T * (first == 0)
        return np.array(sums)


def _normalised(degrees: Degrees, sums: Floats) -> Floats:
    """Turns the sums [k1, k2] of a kernel into a multipole of B."""
    first, second, sight = degrees
    factor = (-1) ** ((first + second) // 2) * (inverse_norm(degrees) if sight else 2 * first + 1)
    return np.asarray(factor * ((sums + sums.T) / 2 if first == second else sums))
