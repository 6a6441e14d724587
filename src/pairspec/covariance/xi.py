"""The correlation function that a theory covariance takes as input."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.counting import PairCounts
from pairspec.estimators import Estimator, SurveyCorrection, XiEstimator
from pairspec.estimators.kernels import window
from pairspec.quadrature import angular_rule, even_legendre, legendre_projector, radial_rule

REACH = 400.0  # Mpc/h; ξ is tapered to zero from half of this
_RADII = 1025
_ORDERS = 8
_KNOTS = 12
_CORE_PAIRS = 400
_LONG_TAIL = 0.05  # galaxies' ξ falls below this near 40 Mpc/h


@dataclass(frozen=True, eq=False)
class XiModel:
    """Even multipoles on a grid that is even in the root of r, and zero beyond it."""

    r: Floats
    multipoles: Floats  # [r, order]
    known: tuple[float, float] | None = None  # the radii beyond which a table was continued

    def __call__(self, r: Floats, mu: Floats) -> Floats:
        """At every r (rows) and μ (columns)."""
        return self.at(r) @ even_legendre(mu, self.multipoles.shape[1])

    def at(self, r: Floats) -> Floats:
        columns = (np.interp(np.sqrt(r), np.sqrt(self.r), x, right=0) for x in self.multipoles.T)
        return np.column_stack(list(columns))

    @property
    def reach(self) -> float:
        return float(self.r[-1])

    @classmethod
    def of_function(cls, xi: Callable[[Floats, Floats], Floats]) -> "XiModel":
        """From ξ(r, μ), for arrays that broadcast."""
        mu, _ = angular_rule(4 * _ORDERS)
        projector = legendre_projector(len(mu), _ORDERS)
        return cls._tabulated(
            lambda r: np.broadcast_to(xi(r[:, None], mu), (len(r), len(mu))) @ projector, REACH
        )

    @classmethod
    def of_table(cls, radii: Floats, multipoles: Floats) -> "XiModel":
        """`radii` may also be rows of (low, high): shells, over which the table gives means."""
        if len(radii) < 2:
            raise InputError("a table of ξ needs at least two rows")
        known = float(np.max(radii[0])), float(radii.max())
        if radii.ndim == 2:
            radii, multipoles = _unbinned(radii, multipoles)
        model = cls._tabulated(_continued(radii, multipoles), min(2 * radii[-1], REACH))
        return replace(model, known=known)

    def cautions(self, estimator: Estimator[Any]) -> Iterator[str]:
        """Where a covariance of these bins would rest on the continuation of a table."""
        if self.known is None:
            return
        inner, outer = self.known
        finest = 2 / estimator.k_max if estimator.k_max else estimator.bins[0, 1]
        if inner > finest * (1 + 1e-9):
            yield (
                f"the table of ξ resolves nothing below r = {inner:.3g}, but these bins depend on "
                f"r down to {finest:.3g}: give a finer table, or a .h5 result"
            )
        edge = self.at(np.array([outer]))[0, 0]
        if not estimator.k_max and estimator.radius > outer / 2 and edge > _LONG_TAIL:
            yield (
                f"ξ is known only to r = {outer:.3g}, where it is still {edge:.2g}, so the outer ξ "
                "bins' variance may be low by tens of per cent: give a ξ that reaches further"
            )

    @classmethod
    def measured(cls, counts: PairCounts, correction: SurveyCorrection, radius: float) -> "XiModel":
        """A least-squares spline through the unbinned estimate, with knots even in log r."""
        from scipy.interpolate import BSpline  # slow to import

        ells = tuple(range(0, counts.layout.ell_max + 1, 2))
        estimator = XiEstimator(np.array([[0, radius]]), ells, "spline")
        r, volumes, xi, _ = estimator.landy_szalay(counts, correction)

        dd = counts.whole("DD")
        enclosed = np.cumsum(dd.moments[:, 0, 0]) / dd.moments[:, 0, 0].sum() * dd.pairs
        core = np.clip(np.interp(_CORE_PAIRS, enclosed, dd.layout.edges[1:]), radius / 2000, radius)
        span = np.log1p(radius / core)
        knots = np.linspace(0, span, max(_KNOTS, int(3 * span)) if core < radius / 5 else 4)

        def design(r: Floats) -> Floats:
            functions = BSpline.design_matrix(np.log1p(r / core), np.pad(knots, 3, "edge"), 3, True)
            return np.asarray(functions.toarray() / (r[:, None] ** 2 + core**2))

        scale = np.sqrt(volumes)[:, None]
        fit = np.linalg.lstsq(design(r) * scale, xi.T * scale)[0]
        radii = radius * np.linspace(0, 1, _RADII) ** 2
        return cls.of_table(radii, design(radii) @ fit)

    @classmethod
    def _tabulated(cls, multipoles: Callable[[Floats], Floats], reach: float) -> "XiModel":
        def on_grid(end: float) -> "XiModel":
            r = end * np.linspace(0, 1, _RADII) ** 2
            values = multipoles(r.clip(min=r[1] / 2)) * window(r, reach)[:, None]
            if not np.isfinite(values).all():
                raise InputError(f"ξ must be finite from r = 0 to {reach:g}")
            return cls(r, values)

        # A short-ranged ξ gets a finer grid, and spares the sampler its empty tail.
        whole = on_grid(reach)
        tail = np.cumsum((np.abs(whole.multipoles).sum(axis=1) * whole.r**2.5)[::-1])[::-1]
        return on_grid(float(whole.r[np.sum(tail > 1e-6 * tail[0]).clip(1, _RADII - 1)]))


def _continued(radii: Floats, multipoles: Floats) -> Callable[[Floats], Floats]:
    """Inside the table ξ goes on as a power law, and outside as r⁻³."""
    from scipy.interpolate import CubicSpline  # slow to import

    soft = radii[1] ** 2  # r² ξ is smoother than ξ, but must not hide the values near r = 0
    spline = CubicSpline(radii, multipoles * (radii[:, None] ** 2 + soft))
    slope = 0.0
    if radii[0] > 0 and multipoles[0, 0] > multipoles[1, 0] > 0:
        rise = np.log(multipoles[1, 0] / multipoles[0, 0]) / np.log(radii[1] / radii[0])
        slope = max(float(rise), -1.8)

    def extended(r: Floats) -> Floats:
        within = r.clip(radii[0], radii[-1])
        beyond = (r / within) ** np.where(r < within, slope, -3)
        return np.asarray(spline(within) * (beyond / (within**2 + soft))[:, None])

    return extended


def _unbinned(shells: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Values at the shells' mean radii, whose continuation has the shells' means."""
    r, weights = (
        np.concatenate(x) for x in zip(*(radial_rule(x, 24) for x in shells), strict=True)
    )
    weights /= weights.sum(axis=1, keepdims=True)
    radii, values = np.sum(r * weights, axis=1), means
    for _ in range(40):
        curve = _continued(radii, values)(r.ravel()).reshape(*r.shape, -1)
        values = values + (means - np.einsum("sq,sql->sl", weights, curve)) / 2
    return radii, values
