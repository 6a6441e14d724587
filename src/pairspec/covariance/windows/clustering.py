"""The power spectrum that goes into a covariance: a model, or the data's own, smoothed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pairspec.base import Floats, InputError, PairspecWarning
from pairspec.counting import FarPairs, PairCounts
from pairspec.counting.far_pairs import fading
from pairspec.covariance.windows.functions import REMOVED
from pairspec.covariance.windows.rays import COSINES, SHARES
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators import fit_correction
from pairspec.estimators.constraint import typical_power
from pairspec.estimators.correction import uniform_correction
from pairspec.estimators.joined import JoinedEstimator
from pairspec.estimators.layers import Layer
from pairspec.quadrature import (
    Model,
    degeneracy,
    even_legendre,
    multipoles_of,
    radial_rule,
    shell_volumes,
    unchecked,
)
from pairspec.transforms import power_to_xi, xi_to_power

# F at any separations, as [r, cosine].
Density = Callable[[Floats], Floats]

K = np.geomspace(1e-5, 1e3, 1200)  # h/Mpc; every spectrum is tabulated at these wavenumbers
_R = 1 / K[::-1]
_ORDERS = 9  # the even multipoles that are kept of a model
_NEGLIGIBLE = 1e-5  # a multipole that stays below this share of the largest is dropped

# A measured spectrum is a typical one, times a spline in ln k whose knots have this spacing.
_KNOT_STEP = 0.12
_ROUGHNESS = 0.4, 0.3, 0.1  # the expected slope of that spline, and of P_2 / P_0 and P_4 / P_0
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Clustering:
    """The spectrum of one pair of tracers, without shot noise.

    Attributes:
        multipoles: P_0, P_2, ... in (Mpc/h)³, as [order, k]. The k are those of `K`.
        known: The range of k of the table that it comes from, if there was one.
    """

    multipoles: Floats
    known: tuple[float, float] | None = None

    @classmethod
    def of_model(cls, model: Model) -> "Clustering":
        """Tabulates a function P(k, μ)."""
        with unchecked(), np.errstate(all="ignore"):
            multipoles, _ = multipoles_of(model, K, tuple(range(0, 2 * _ORDERS, 2)))
        if not np.isfinite(multipoles).all():
            bad = K[np.argmin(np.isfinite(multipoles).all(axis=0))]
            raise InputError(f"power must be finite at every k, and at k = {bad:.3g} it is not")
        sizes = np.abs(multipoles).max(axis=1)
        return cls(multipoles[: 1 + np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())[-1]])

    @classmethod
    def of_table(cls, k: Floats, multipoles: Floats) -> "Clustering":
        """Interpolates multipoles [k, order]. Beyond its ends, a table gets a typical shape."""
        from scipy.interpolate import Akima1DInterpolator  # slow to import

        k, multipoles = k[k > 0], multipoles[k > 0]
        if len(k) < 4:
            raise InputError("a table of the power needs four or more rows with k above 0")
        ratios = Akima1DInterpolator(np.log(k), multipoles / typical_power(k)[:, None])
        known = float(k[0]), float(k[-1])
        return cls(
            ratios(np.log(K).clip(*np.log(known)), extrapolate=True).T * typical_power(K), known
        )

    @classmethod
    def of_xi(cls, xi: XiModel) -> "Clustering":
        return cls(_to_power(xi.at(_R).T))

    def at(self, k: Floats) -> Floats:
        """Returns the multipoles at these wavenumbers, as [order, ...]."""
        from scipy.interpolate import CubicSpline  # slow to import

        return np.asarray(CubicSpline(np.log(K), self.multipoles, 1)(np.log(k.clip(K[0], K[-1]))))

    def __call__(self, k: Floats, mu: Floats) -> Floats:
        """Returns P as [k, μ]."""
        return self.at(k).T @ even_legendre(mu, len(self.multipoles))

    def xi(self, r: Floats, k_last: float = K[-1] / 5) -> Floats:
        """Returns the multipoles of ξ as [r, order], smoothed on the scale 1 / `k_last`."""
        damped = self.multipoles * np.exp(-((K / min(k_last, K[-1] / 5)) ** 4))
        r = r.clip(2 * _R[0], _R[-1] / 2)
        return np.column_stack([power_to_xi(K, x, r, 2 * i) for i, x in enumerate(damped)])

    def pairs(self, r: Floats, density: Density, k_last: float = np.inf) -> Floats:
        """Returns the mean of DD − 2 DR + RR as [r, cosine], in a footprint of this `density`.

        It is F ξ, minus the constant that the integral constraint takes from ξ.
        """
        both = np.append(_R, r)
        f = density(both)
        pairs = f * (self.xi(both, k_last) @ even_legendre(COSINES, len(self.multipoles)))
        of_xi, of_one = (_R**3 @ x[: len(_R)] @ SHARES for x in (pairs, f))
        return np.asarray((pairs - of_xi / of_one * f)[len(_R) :])

    def seen_through(self, density: Density) -> "Clustering":
        """Returns the Fourier transform of `pairs`, which is the source of the window W.

        On small scales it is F(0) P. It falls to zero at k = 0, by the integral constraint.
        """
        orders, f = len(self.multipoles) + 2, float(density(np.zeros(1))[0] @ SHARES)
        projector = degeneracy(orders)[:, None] * even_legendre(COSINES, orders) * SHARES
        # Only the change is transformed, since ξ cannot hold a P that stays flat at high k.
        change = projector @ self.pairs(_R, density).T
        change[:-2] -= f * self.xi(_R).T
        return Clustering(_to_power(change) + f * np.pad(self.multipoles, [(0, 2), (0, 0)]))


def lost_to_constraint(density: Density) -> Clustering:
    """Returns what the integral constraint adds to a shot noise of 1. At k = 0 that is −1."""
    f = density(_R)
    projector = degeneracy(3)[:, None] * even_legendre(COSINES, 3) * SHARES
    power = _to_power(projector @ f.T)
    return Clustering(-power / power[0, np.searchsorted(K, 10 * K[0])])


def at_zero(counts: PairCounts, density: Density | None) -> float:
    """Returns F(0), which is one over the volume. A box has no `density`."""
    box = counts.layout.box or ()
    return float(density(np.zeros(1))[0] @ SHARES if density else 1 / np.prod(box))


def measured(counts: PairCounts, shot_noise: float, density: Density | None) -> Clustering:
    """Returns the smoothed spectrum of the counts, with the pairs of any θ cut put back.

    The near pairs give a smooth ξ, and so high k. Far pairs, if there are any, give low k.
    `shot_noise` is that of `RegionWindows`, and `density` is None in a box.
    """
    far, radius, uncut = counts.far, counts.layout.radius, counts
    if counts.theta_cut:  # DD gets its pairs back. The other terms need only their mean.
        dd, lost, mean = (counts.whole(x) for x in ("DD", REMOVED, "RR_change"))
        moments = dd.moments + dd.norm * (mean.moments / mean.norm - lost.moments / lost.norm)
        uncut = replace(counts, tables=counts.tables | {"DD": replace(dd, moments=moments)})
    with warnings.catch_warnings(action="ignore", category=PairspecWarning):  # results give them
        if far and not far.join.near_radius:
            return _fitted(counts, uncut, far, shot_noise, density)
        correction = fit_correction(counts, radius, "spline", near=True)
        near = Clustering.of_xi(XiModel.measured(uncut, correction, radius))
        if not far:
            return near
        low = _fitted(counts, uncut, far, shot_noise, density).multipoles
    orders, last = max(len(low), len(near.multipoles)), _last_k(counts, far)
    low, high = (np.pad(x, [(0, orders - len(x)), (0, 0)]) for x in (low, near.multipoles))
    return Clustering(high + fading(K, 0.9 * last, 1.5 * last) * (low - high))


def _last_k(counts: PairCounts, far: FarPairs) -> float:
    join = far.join
    return min(join.k_max or join.k_mesh, counts.layout.k_max if join.near_radius else np.inf)


def _fitted(
    counts: PairCounts, uncut: PairCounts, far: FarPairs, shot_noise: float, density: Density | None
) -> Clustering:
    """Fits a smooth spectrum to the one that is measured without Φ, through the footprint.

    Where the bins have few modes, the fit keeps the shape of a typical spectrum.
    """
    last, radius = _last_k(counts, far), counts.layout.radius
    f = at_zero(counts, density)
    step = min(np.pi * f ** (1 / 3), last / 12)  # half of the lowest k
    edges = np.geomspace(21 * step, last + 20 * step, 60) - 20 * step
    ells = tuple(ell for ell in (0, 2, 4) if ell in far.join.ells)
    estimator = JoinedEstimator(
        np.column_stack([edges[:-1], edges[1:]]), ells, "none", None, far.join.near_radius
    )
    result = estimator.estimate(counts, uniform_correction("none", radius, f))
    values, bins, k = result.multipoles, result.bins, result.k
    if counts.theta_cut:
        r, volumes = (x.ravel() for x in radial_rule(counts.layout.edges))
        restored = (uncut.excess(r) - counts.excess(r)).T[: len(ells)] * volumes / f
        values = values + Layer(bins, (0, last), radius, np.ones_like, None).transform(
            ells, r, restored
        )

    modes, noise = shell_volumes(*bins.T) / (2 * np.pi) ** 3 / f, shot_noise / f
    size = np.average(np.abs(values[0]) / typical_power(k), weights=modes * typical_power(k) ** 2)
    smooth = Clustering(np.eye(len(ells), 1) * size * typical_power(K))
    for _ in range(_ROUNDS):  # each round takes off what the footprint does to the last fit
        true = smooth.at(k)
        seen = smooth.seen_through(density).at(k)[: len(ells)] / f if density else true
        targets, weights = true + values - seen, modes / (2 * (np.abs(true[0]) + noise) ** 2)
        monopole = _spline(k, targets[0], weights, size * typical_power(K), _ROUGHNESS[0])
        shape = np.maximum(monopole, 0.1 * size * typical_power(K))
        each = zip(ells[1:], targets[1:], _ROUGHNESS[1:], strict=False)
        others = (_spline(k, x, weights / (2 * ell + 1), shape, y) for ell, x, y in each)
        smooth = Clustering(np.array([monopole, *others]))
    return smooth


def _spline(k: Floats, values: Floats, weights: Floats, shape: Floats, roughness: float) -> Floats:
    """Fits a `shape` times a spline in ln k to the `values`, and returns it at the wavenumbers `K`.

    `weights` are their inverse variances. The spline's slope is expected to be about `roughness`,
    and its curvature three times that. Beyond the `k` it is constant.
    """
    from scipy.interpolate import BSpline  # slow to import

    low, high = np.log(k[[0, -1]])
    knots = low + _KNOT_STEP * np.arange(-3, (high - low) / _KNOT_STEP + 4)
    at_bins, everywhere = (
        BSpline.design_matrix(np.log(x).clip(low, high), knots, 3, True).toarray()
        * np.interp(x, K, shape)[:, None]
        for x in (k, K)
    )
    matrix = at_bins.T * weights @ at_bins
    for order, size in ((1, roughness), (2, 3 * roughness)):
        slopes = np.diff(np.eye(len(matrix)), order, axis=0) / (_KNOT_STEP**order * size)
        matrix += _KNOT_STEP * slopes.T @ slopes
    return np.asarray(everywhere @ np.linalg.solve(matrix, at_bins.T @ (weights * values)))


def _to_power(xi: Floats) -> Floats:
    """Transforms multipoles [order, `_R`] to the wavenumbers `K`."""
    k = K.clip(2 * K[0], K[-1] / 2)
    return np.array([xi_to_power(_R, x, k, 2 * i) for i, x in enumerate(xi)])
