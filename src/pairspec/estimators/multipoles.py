"""The central estimator, `Estimator.landy_szalay`, and the class of all multipoles.

P_ℓ(k) and ξ_ℓ(r) are both radial integrals of (DD − DR − RD + RR) / F. They differ only in their
bin kernels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError, one_of, warn
from pairspec.catalog import Box
from pairspec.counting import (
    Layout,
    PairCounts,
    TripleLayout,
    check_counts,
)
from pairspec.counting.checks import check_collisions
from pairspec.counting.layout import MOST_ORDERS, ORDERS
from pairspec.estimators.correction import PHI_METHODS, SurveyCorrection, fit_correction
from pairspec.estimators.effective import Effective
from pairspec.estimators.measurement import Measurement, edge_names
from pairspec.estimators.odd import check_odd_part, odd_pair_density, odd_xi_times_mu
from pairspec.plan import rules
from pairspec.quadrature import (
    angular_rule,
    even_legendre,
    legendre_projector,
    radial_rule,
)

# The r.m.s. error allowed for cutting the Legendre series of L_ℓ Φ, in units of Poisson scatter.
ANGULAR_TOLERANCE = 1e-3
_RESOLVED = 4.0  # a spectrum is sensitive to separations down to about this number over k


@dataclass(frozen=True, eq=False)
class Multipoles(Measurement):
    """Multipoles in bins, with the survey correction and the counts that they come from.

    Attributes:
        ells: The multipoles ℓ.
        multipoles: The values, indexed by ℓ and then by bin.
        correction: The fit of Φ that was applied.
        counts: The moment tables, from which other bins can be estimated without counting.
    """

    ells: tuple[int, ...]
    multipoles: Floats
    correction: SurveyCorrection
    counts: PairCounts

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: ℓ = {self.ells}, {self._span()}>"

    @property
    def vector(self) -> Floats:
        """The data vector: all bins of the first ℓ, then all of the next."""
        return self.multipoles.ravel()

    @property
    def rows(self) -> tuple[Floats, Floats]:
        """The rows of a text file, as two arrays: the edges of each bin, and its values by ℓ."""
        return self.bins, self.multipoles.T

    @property
    def columns(self) -> list[str]:
        return [*edge_names(self.variable), *(f"{self.symbol}{ell}" for ell in self.ells)]

    @property
    def effective(self) -> Effective:
        """The effective `redshift` and `volume` of the sample, its `norm` and its `shot_noise`."""
        at_zero = float(self.correction.multipoles(0)[0, 0])
        return Effective.of(self.counts.catalogs, self.counts.layout.box, at_zero)

    def multipole(self, ell: int) -> Floats:
        """Returns the values of one multipole ℓ."""
        if ell not in self.ells:
            raise InputError(f"this result holds ℓ = {self.ells}, not {ell}")
        return np.asarray(self.multipoles[self.ells.index(ell)])


class Estimate(NamedTuple):
    """What the central estimator gives: ξ_ℓ at each radius, and the multipoles in their bins."""

    r: Floats
    volumes: Floats  # d³r of each radius
    xi: Floats  # [ℓ, r]
    multipoles: Floats  # [ℓ, bin]


Result = TypeVar("Result", bound=Multipoles)


class Estimator(ABC, Generic[Result]):
    """A request for a two-point statistic, and the method that turns counts into its result.

    A subclass gives the class of its `result` and its bin `kernel`.

    Attributes:
        radius: The largest separation that the request needs.
        supports: For each bin, the range [low, high) of separations where its kernel is not zero.
        k_max: The largest wavenumber in a bin kernel. It sets the width of the radial cells.
        smallest_r0: The smallest truncation radius, which the radial cells must resolve too.
        r_edges: The separations at which a bin kernel jumps. They become edges of radial cells.
        has_odd: Whether any ℓ is odd.
    """

    result: type[Result]

    def __init__(self, bins: Floats, ells: tuple[int, ...], phi: str, radius: float) -> None:
        self.bins, self.ells, self.radius = bins, ells, radius
        self.phi = one_of(phi, "phi", PHI_METHODS)
        self.supports = bins
        self.k_max = 0.0
        self.smallest_r0: float | None = None
        self.r_edges: Floats = np.empty(0)
        self.has_odd = any(ell % 2 for ell in ells)

    @property
    def features(self) -> set[str]:
        """What the `rules` must know of this request."""
        has = {rules.ODD: self.has_odd, rules.NO_PHI: self.phi == "none"}
        return {feature for feature in has if has[feature]}

    @property
    def fewest_orders(self) -> int:
        """The angular orders that it needs for more than its multipoles, or else 0."""
        return 0

    @property
    def smallest_separation(self) -> float:
        """About the smallest separation to which the bins are sensitive, in Mpc/h."""
        return _RESOLVED / self.k_max if self.k_max else float(self.bins.min())

    @abstractmethod
    def kernel(self, ell: int, index: int, r: Floats) -> Floats:
        """Returns the bin kernel at each r. The value of bin `index` is ∫ kernel ξ_ℓ(r) d³r."""

    def fit(self, counts: PairCounts) -> SurveyCorrection:
        """Returns the fit of Φ that this request needs."""
        return fit_correction(counts, self.radius, self.phi, rules.FAR in self.features)

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> Result:
        """Returns the result, from whole counts and the fit of Φ."""
        multipoles = self.landy_szalay(counts, correction).multipoles
        return self.result(self.bins, self.ells, multipoles, correction, counts)

    def landy_szalay(self, counts: PairCounts, correction: SurveyCorrection) -> Estimate:
        """Computes the multipoles in each bin: Eq. 3.2 for P_ℓ(k), and Eq. 5.7 for ξ_ℓ(r).

        This is the central estimator. It forms NN = DD − DR − RD + RR from the counts, and divides
        NN by F, the smooth fit of RR in `correction`. That gives ξ(r, μ). It then takes the
        multipoles of ξ, with the factor (2ℓ + 1) L_ℓ(μ) of Eq. A.7, and integrates them against
        each bin's `kernel`. It returns the binned multipoles, and also ξ_ℓ(r) before binning.

        The paper multiplies each pair by its kernel A, by Φ and by the window W (Eq. 3.3). Here
        the pairs are summed first, in moment tables, and the same factors are applied to the sums.
        The steps below are those of Eq. 2.12 and Eq. 2.1. Our 1 / F is the paper's Φ / (V ⟨n²w²⟩),
        where V is the survey's volume and ⟨n²w²⟩ is the mean square of the weighted density.
        """
        self.check(counts.layout)
        check_counts(counts, anisotropic=any(self.ells))
        r, volumes, nn = self.excess_pairs(counts)  # the numerator of Eq. 2.12
        odd = counts if self.has_odd else None
        xi = self._divide_by_f(nn, r, correction, odd)  # Eq. 2.1, with the fit F in place of RR

        # Each bin is the integral of ξ_ℓ(r) times that bin's kernel. For P this is Eq. 3.9.
        return Estimate(r, volumes, xi, self.transform(r, volumes, xi))

    def excess_pairs(self, counts: PairCounts) -> tuple[Floats, Floats, Floats]:
        """Returns radii, their d³r, and NN = DD − DR − RD + RR there, as [r, order].

        The terms are normalised pairs per unit volume of separation, as multipoles in μ (Eq. 2.2).
        """
        check_collisions(counts, self.smallest_separation)
        r, volumes = self._radial_nodes(counts.layout)
        return r, volumes, counts.excess(r)

    def transform(self, r: Floats, volumes: Floats, xi: Floats) -> Floats:
        """Integrates ξ[..., ℓ, r] against each bin kernel, and returns multipoles [..., ℓ, bin]."""
        values, weighted = np.empty((*xi.shape[:-1], len(self.bins))), xi * volumes
        for a, (low, high) in enumerate(np.searchsorted(r, self.supports)):
            for i, ell in enumerate(self.ells):
                values[..., i, a] = weighted[..., i, low:high] @ self.kernel(ell, a, r[low:high])
        return values

    def taper(self, r: Floats) -> Floats:
        """Returns the fraction of an error at each separation that can reach a bin."""
        return np.ones_like(r)

    def pairs(self, box: Box | None) -> "Estimator[Any]":
        """Returns the request for which pairs must be counted. Here that is this request."""
        return self

    def triple_layout(self, box: Box | None) -> TripleLayout | None:
        """Returns the layout of the triples that must be counted. Here there are none."""
        return None

    def usable(self, saved: PairCounts) -> PairCounts:
        """Returns the part of saved counts that the request needs, or refuses them."""
        self.check(saved.layout)
        return replace(saved, triples=None)

    def check(self, layout: Layout) -> None:
        """Refuses a layout that is too short or too coarse for this request."""
        layout.require(self.radius, max(self.ells), self.k_max, self.smallest_r0)
        if layout.orders < self.fewest_orders:
            raise InputError(
                f"these counts hold {layout.orders} angular orders, and these wedges need "
                f"{self.fewest_orders}: measure again from the catalogues"
            )
        if self.has_odd and not layout.odd:
            raise InputError(
                "these counts hold no odd multipoles: measure again from the catalogues, with "
                "odd ells"
            )

    def orders_needed(self, correction: SurveyCorrection, counts: PairCounts | None = None) -> int:
        """Returns the fewest angular orders that hold L_ℓ Φ to within ANGULAR_TOLERANCE.

        For odd ℓ, Φ has an odd part too. That is fitted to RR in the `counts`, and is checked here.
        """
        r = np.linspace(0, self.radius, 129)
        nodes = 2 * MOST_ORDERS
        mu, weights = angular_rule(nodes)
        density = correction.pair_density(r, mu)
        kernels = self._legendre(mu)[:, None] / density
        if counts and rules.ODD in self.features:
            check_odd_part(counts, correction, self.radius)
            odd_f, rows = odd_pair_density(counts, correction, r, mu), np.array(self.ells) % 2 == 1
            # The factor on NN_e is the imaginary part, so that its error adds in quadrature.
            kernels = kernels.astype(complex)
            kernels[rows] *= density * (density - 1j * mu * odd_f) / (density**2 - odd_f**2)
        series = kernels @ legendre_projector(nodes, MOST_ORDERS)
        size = (np.abs(kernels) ** 2 * density) @ weights
        for orders in ORDERS:
            residual = kernels - series[..., :orders] @ even_legendre(mu, orders)
            error = np.sqrt((np.abs(residual) ** 2 * density) @ weights / size) * self.taper(r)
            if error.max() <= ANGULAR_TOLERANCE:
                return orders
        raise InputError(
            f"R0 = {self.radius:g} is too large for this footprint: in some directions it holds "
            "next to no pairs so far apart"
        )

    def corrected(
        self, layout: Layout, density: Callable[[Floats], Floats], correction: SurveyCorrection
    ) -> tuple[Floats, Floats, Floats]:
        """Returns r, d³r and ξ_ℓ(r) as `landy_szalay` does, for any pairs in place of NN.

        `density` gives their multipoles per unit volume. A jackknife needs this, for example.
        """
        r, volumes = self._radial_nodes(layout)
        return r, volumes, self._divide_by_f(density(r), r, correction)

    def _radial_nodes(self, layout: Layout) -> tuple[Floats, Floats]:
        """Returns the radii at which the integral over r is evaluated, and the volume of each."""
        r, volumes = radial_rule(layout.breaks(self.radius, self.r_edges))
        return r.ravel(), volumes.ravel()

    def _divide_by_f(
        self, pairs: Floats, r: Floats, correction: SurveyCorrection, odd: PairCounts | None = None
    ) -> Floats:
        """Divides multipoles [r, order] of pairs by F(r, μ), and returns multipoles [ℓ, r].

        Odd ℓ need the counts themselves, as `odd`.
        """
        orders = pairs.shape[1]
        if (needed := self.orders_needed(correction, odd)) > orders:
            warn(
                f"Φ is too steep for the {orders} angular orders of these counts, so the "
                f"result may be off by more than 0.005 σ: count again with mu_orders = {needed}"
            )
        mu, weights = angular_rule(orders + 2 * needed + 16)
        nn, f = pairs @ even_legendre(mu, orders), correction.pair_density(r, mu)
        projector = self._legendre(mu) * weights
        xi = projector @ (nn / f).T
        if odd:
            rows = np.array(self.ells) % 2 == 1
            odd_nn = odd.excess(r, odd=True) @ even_legendre(mu, orders)
            odd_f = odd_pair_density(odd, correction, r, mu)
            xi[rows] = projector[rows] @ odd_xi_times_mu(nn, odd_nn, f, odd_f, mu).T
        return np.asarray(xi)

    def _legendre(self, mu: Floats) -> Floats:
        """Returns (2ℓ + 1) L_ℓ(μ) for each ℓ of the request. For an odd ℓ it is divided by μ."""
        ells = np.array(self.ells)
        values = legendre.legvander(mu, ells.max())[:, ells] * (2 * ells + 1)
        return np.asarray((values / mu[:, None] ** (ells % 2)).T)


def layout_settings(estimators: Sequence[Estimator[Any]]) -> dict[str, Any]:
    """Returns the arguments of `Layout.for_request` for one count that suits all requests."""
    rare: dict[str, Any] = {"odd": True} if any(each.has_odd for each in estimators) else {}
    if orders := max(each.fewest_orders for each in estimators):
        rare["fewest_orders"] = orders
    return rare | {
        "radius": max(each.radius for each in estimators),
        "k_max": max(each.k_max for each in estimators),
        "ell_max": max(max(each.ells) for each in estimators),
        "smallest_r0": min((x.smallest_r0 for x in estimators if x.smallest_r0), default=None),
        "r_edges": np.unique(np.concatenate([each.r_edges for each in estimators])).tolist(),
    }
