"""What P_ℓ(k) and ξ_ℓ(r) share: each is a radial integral of (DD − DR − RD + RR) / F."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from pairspec.base import Floats, InputError, one_of, warn
from pairspec.counting import (
    Layout,
    PairCounts,
    check_mesh,
    check_observer,
    check_randoms_match,
    terms_of,
)
from pairspec.counting.layout import MOST_ORDERS, ORDERS
from pairspec.estimators.correction import PHI_METHODS, SurveyCorrection
from pairspec.quadrature import (
    angular_rule,
    degeneracy,
    even_legendre,
    legendre_projector,
    radial_rule,
)

# The r.m.s. error allowed for cutting the Legendre series of L_ℓ Φ, in units of Poisson scatter.
ANGULAR_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Multipoles:
    """Multipoles in bins, with the survey correction and the counts that they come from."""

    variable: ClassVar[str]
    symbol: ClassVar[str]

    bins: Floats  # rows of [low, high)
    ells: tuple[int, ...]
    multipoles: Floats  # [ℓ, bin]
    correction: SurveyCorrection
    counts: PairCounts

    def __repr__(self) -> str:
        span = f"{self.bins[0, 0]:g} ≤ {self.variable} < {self.bins[-1, 1]:g}"
        return f"<{type(self).__name__}: ℓ = {self.ells}, {len(self.bins)} bins in {span}>"

    @property
    def centres(self) -> Floats:
        """The middle of each bin. The values are averages over the bin, weighted by volume."""
        return np.asarray(self.bins.mean(axis=1))

    @property
    def vector(self) -> Floats:
        """The data vector: all bins of the first ℓ, then all of the next."""
        return self.multipoles.ravel()

    @property
    def rows(self) -> tuple[Floats, Floats]:
        """As in a table: each bin's edges, and its value for each ℓ."""
        return self.bins, self.multipoles.T

    def multipole(self, ell: int) -> Floats:
        if ell not in self.ells:
            raise InputError(f"this result holds ℓ = {self.ells}, not {ell}")
        return np.asarray(self.multipoles[self.ells.index(ell)])


Result = TypeVar("Result", bound=Multipoles)


class Estimator(ABC, Generic[Result]):
    """A request for multipoles: what it needs of a table, and how it reads one."""

    def __init__(self, bins: Floats, ells: tuple[int, ...], phi: str, radius: float) -> None:
        self.bins, self.ells, self.radius = bins, ells, radius
        self.phi = one_of(phi, "phi", PHI_METHODS)
        self.supports = bins  # the separations to which each bin's kernel is confined
        self.k_max = 0.0
        self.smallest_r0: float | None = None
        self.r_edges: Floats = np.empty(0)

    @abstractmethod
    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> Result: ...

    @abstractmethod
    def kernel(self, ell: int, index: int, r: Floats) -> Floats:
        """What a bin's value weights ξ_ℓ(r) d³r with."""

    def transform(self, r: Floats, volumes: Floats, xi: Floats) -> Floats:
        """The multipoles [ℓ, bin], from what `corrected` gives; ξ may have further leading axes."""
        values, weighted = np.empty((*xi.shape[:-1], len(self.bins))), xi * volumes
        for a, span in enumerate(np.searchsorted(r, self.supports)):
            for i, ell in enumerate(self.ells):
                values[..., i, a] = weighted[..., i, slice(*span)] @ self.kernel(
                    ell, a, r[slice(*span)]
                )
        return values

    def taper(self, r: Floats) -> Floats:
        """How much of an error at each separation can reach a bin."""
        return np.ones_like(r)

    def check(self, layout: Layout) -> None:
        layout.require(self.radius, max(self.ells), self.k_max, self.smallest_r0)

    def orders_needed(self, correction: SurveyCorrection) -> int:
        """The fewest angular orders in which a table can apply this correction accurately."""
        r = np.linspace(0, self.radius, 129)
        nodes = 2 * MOST_ORDERS
        mu, weights = angular_rule(nodes)
        density = correction.pair_density(r, mu)
        kernels = self._legendre(mu)[:, None] / density
        series = kernels @ legendre_projector(nodes, MOST_ORDERS)
        size = (kernels**2 * density) @ weights
        for orders in ORDERS:
            residual = kernels - series[..., :orders] @ even_legendre(mu, orders)
            error = np.sqrt((residual**2 * density) @ weights / size) * self.taper(r)
            if error.max() <= ANGULAR_TOLERANCE:
                return orders
        raise InputError(
            f"R0 = {self.radius:g} is too large for this footprint: in some directions it holds "
            "next to no pairs so far apart"
        )

    def correlation(
        self, counts: PairCounts, correction: SurveyCorrection
    ) -> tuple[Floats, Floats, Floats]:
        """The unbinned Landy-Szalay estimate: quadrature radii, their volumes, and ξ[ℓ, radius]."""
        self.check(counts.layout)
        check_randoms_match(counts)
        check_mesh(counts)
        if any(self.ells):
            check_observer(counts)
        return self.corrected(counts.layout, partial(_excess_density, counts), correction)

    def corrected(
        self, layout: Layout, density: Callable[[Floats], Floats], correction: SurveyCorrection
    ) -> tuple[Floats, Floats, Floats]:
        """The same for any multipoles of pairs per unit volume, such as those of a single term."""
        if (needed := self.orders_needed(correction)) > layout.orders:
            warn(
                f"Φ is too steep for the {layout.orders} angular orders of these counts, so the "
                f"result may be off by more than 0.005 σ: count again with mu_orders = {needed}"
            )
        breaks = layout.breaks(self.radius, self.r_edges)
        r, volumes = (array.ravel() for array in radial_rule(breaks))

        mu, weights = angular_rule(layout.orders + 2 * needed + 16)
        excess = density(r) @ even_legendre(mu, layout.orders)
        xi = excess / correction.pair_density(r, mu)
        return r, volumes, (self._legendre(mu) * weights) @ xi.T

    def _legendre(self, mu: Floats) -> Floats:
        """(2ℓ + 1) L_ℓ(μ) for each ℓ of the request."""
        orders = max(self.ells) // 2 + 1
        scaled = degeneracy(orders)[:, None] * even_legendre(mu, orders)
        return scaled.take([ell // 2 for ell in self.ells], axis=0)


def _excess_density(counts: PairCounts, r: Floats) -> Floats:
    """The multipoles of DD − DR − RD + RR, per unit volume of separation."""
    layout = counts.layout
    density = {term: counts.density(term, r) for term in terms_of(layout, counts.is_cross)}
    if layout.box is not None:  # where DR, RD and RR are all exactly 1/V
        return np.asarray(density["DD"] - np.eye(1, layout.orders) / np.prod(layout.box))
    return density["DD"] - density["DR"] - density.get("RD", density["DR"]) + density["RR"]


def demand_of(estimators: Sequence[Estimator[Any]]) -> dict[str, Any]:
    """The arguments of `Layout.serving` for all of these requests at once."""
    return {
        "radius": max(each.radius for each in estimators),
        "k_max": max(each.k_max for each in estimators),
        "ell_max": max(max(each.ells) for each in estimators),
        "smallest_r0": min((x.smallest_r0 for x in estimators if x.smallest_r0), default=None),
        "r_edges": np.unique(np.concatenate([each.r_edges for each in estimators])).tolist(),
    }
