"""The window matrix, which turns a model's P_ℓ(k) into what the estimator measures (§3.2, §4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError
from pairspec.bins import MAX_ELL
from pairspec.covariance.basis import bessel
from pairspec.estimators import Multipoles, PowerEstimator, fit_correction
from pairspec.quadrature import (
    angular_rule,
    bin_rule,
    even_legendre,
    legendre_projector,
    radial_rule,
)
from pairspec.theory.matter import MatterPower
from pairspec.theory.theta_cut import CUT_ELLS, ThetaCut, cut_response

Model: TypeAlias = Callable[[Floats, Floats], Floats]  # P(k, μ); the two arrays must broadcast

MOST_ENTRIES = 50_000_000
LARGEST_STEP = 0.002  # the largest step in k, in h/Mpc; only ξ beyond 3000 Mpc/h is then aliased
MARGIN = 150  # the model's k extends beyond the last bin by this number divided by R0
_UNCOVERED = 2e-3  # the share of a row's weight that may lie beyond each end of a tabulated P(k)
_BLOCKS = 8  # the Bessel functions are computed for this many ranges of k, to save memory
_ANGLES = 48  # the number of quadrature nodes in μ
_ANGLES_WITH_CUT = 192  # at its high k, fingers of God confine P to small μ


@dataclass(frozen=True, eq=False, repr=False)
class WindowMatrix:
    """The matrix that turns a model's multipoles into the mean of the estimator.

    It applies the window (Eq. 3.9) and averages over each k bin. For a spectrum that is measured
    without Φ, it also applies the survey's geometry (Eq. 4.4). For one without R0, it also has the
    integral constraint and the wide-angle terms, or a box's own modes. It applies any θ cut. Call
    it with a model.

    Attributes:
        bins: The measured k bins in h/Mpc, as rows of (low, high).
        ells: The measured values of ℓ.
        r0: The truncation radius of each bin, in Mpc/h.
        k: The wavenumbers at which the model is needed, in h/Mpc.
        theory_ells: The values of ℓ for which the model is needed.
        matrix: The rows run over `ells` and then over `bins`. The columns run over `theory_ells`
            and then over `k`. In both, ℓ changes more slowly.
    """

    bins: Floats
    ells: tuple[int, ...]
    r0: Floats
    k: Floats
    theory_ells: tuple[int, ...]
    matrix: Floats

    def __call__(self, theory: Model | ArrayLike) -> Floats:
        """Returns the windowed and binned multipoles of a model, as [ℓ, bin].

        `theory` is a function P(k, μ), or an array of its multipoles with one row for each of
        `theory_ells` and one column for each of `k`.
        """
        if callable(theory):
            theory = multipoles_of(theory, self.k, self.theory_ells)
        values = np.asarray(theory)
        if values.shape != (shape := (len(self.theory_ells), len(self.k))):
            raise InputError(f"the theory must have shape {shape}, not {values.shape}")
        return np.asarray(self.matrix @ values.ravel()).reshape(len(self.ells), -1)

    def check_covered(self, matter: MatterPower, rows: ArrayLike | slice = slice(None)) -> None:
        """Raises an `InputError` if these rows need P(k) outside the k range of `matter`.

        A θ cut needs a far higher k, but depends little on it. The table is continued there.
        """
        weights = np.abs(self.matrix[rows]).reshape(-1, len(self.theory_ells), len(self.k)).sum(1)  # type: ignore[index]
        if max(self.theory_ells) > MAX_ELL:
            weights[:, self.k > self.bins.max() + MARGIN / self.r0.min()] = 0
        below = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
        low = self.k[np.argmax(below.max(axis=0) > _UNCOVERED)]
        high = self.k[np.argmax(below.min(axis=0) > 1 - _UNCOVERED)]
        if matter.k[0] > low or matter.k[-1] < high:
            raise InputError(
                f"{matter.name} covers k from {matter.k[0]:.3g} to {matter.k[-1]:.3g}, but the "
                f"window of these bins needs {low:.3g} to {high:.3g}"
            )


class Mixing(NamedTuple):
    """What mixes the multipoles of ξ in a measurement. Either part may be missing.

    Attributes:
        geometry: For a result without Φ, a function that gives 1/Φ as [r, μ], by which ξ is
            multiplied.
        cut: The θ cut.
    """

    geometry: Callable[[Floats, Floats], Floats] | None = None
    cut: ThetaCut | None = None

    @classmethod
    def of(cls, result: Multipoles, radius: float) -> "Mixing":
        """Returns the mixing of a result whose pairs reach this `radius`."""
        if any(ell % 2 for ell in result.ells):
            raise InputError(
                "window matrices and fits are for even multipoles: leave the odd ells out"
            )
        cut = ThetaCut.of(result.counts)
        if result.correction.method != "none":
            return cls(None, cut)
        fitted = fit_correction(result.counts, radius, "spline").pair_density
        return cls(lambda r, mu: fitted(r, mu) / result.correction.pair_density(r, mu), cut)

    def theory_ells(self, ells: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the multipoles of the model that add to the measured `ells`."""
        if self.cut:
            return CUT_ELLS
        return tuple(range(0, MAX_ELL + 1, 2)) if self.geometry else tuple(sorted(ells))

    def coupling(self, r: Floats) -> Floats:
        """Returns how much each multipole of ξ adds to a measured one, as [r, measured, of ξ]."""
        if not self.cut:
            return coupling_of(self.geometry, r)
        kept = self.cut.coupling(r)[:, : MAX_ELL // 2 + 1]
        return kept @ coupling_of(self.geometry, r, len(CUT_ELLS)) if self.geometry else kept


def window_of(estimator: PowerEstimator, mixing: Mixing = Mixing()) -> WindowMatrix:
    """Returns the estimator's window matrix (Eq. 3.9, or Eq. 4.4 if the `mixing` has a geometry).

    The matrix transforms P_ℓ(k) to ξ_ℓ(r) (Eq. B.2, inverted), and integrates that against each bin
    kernel.
    """
    bins, ells = estimator.bins, estimator.ells
    theory_ells, cut, radius = mixing.theory_ells(ells), mixing.cut, estimator.radius
    step, last = min(LARGEST_STEP, 0.5 / radius), estimator.k_max + MARGIN / estimator.r0.min()
    k = theory_wavenumbers(
        step, last, len(ells) * len(bins), len(ells if cut else theory_ells), radius
    )
    # No shell crosses a joint between two pieces of W, or the edge of a θ cut.
    joints = np.outer([0.5, 0.75, 1], np.unique(estimator.r0)).ravel()
    if cut:
        k, widths = cut.wavenumbers(step, last, radius)
        last, joints = k[-1], np.append(joints, cut.radii(np.linspace(0, 1, 9)).clip(max=radius))
        _check_entries(max(len(ells) * len(bins) * len(theory_ells), last * radius) * len(k))
    r, volumes = separations(radius, last + estimator.k_max, joints)
    kernels = np.array([[estimator.kernel(ell, a, r) for a in range(len(bins))] for ell in ells])
    weights = kernels * volumes, mixing.coupling(r)[:, [ell // 2 for ell in ells]]
    matrix = cut_response(*weights, r, k, widths) if cut else response(*weights, r, k, theory_ells)
    return WindowMatrix(
        bins, ells, estimator.r0, k, theory_ells, matrix.reshape(-1, k.size * len(theory_ells))
    )


def theory_wavenumbers(step: float, last: float, rows: int, ells: int, radius: float) -> Floats:
    """Returns the k of a matrix's columns, or refuses a matrix that would be too large."""
    _check_entries(max(rows, 2 * last * radius / _BLOCKS) * ells * last / step)
    return np.arange(step / 2, last, step)


def _check_entries(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"this window matrix is over the limit of {MOST_ENTRIES:,} entries: use fewer bins, "
            "or lower k, R0 or near_radius"
        )


def separations(radius: float, frequency: float, joints: ArrayLike = ()) -> tuple[Floats, Floats]:
    """Returns radii and their d³r, for an integral to `radius` of waves up to this `frequency`."""
    shells = np.linspace(0, radius, math.ceil(frequency * radius / 6) + 1)
    r, volumes = radial_rule(np.union1d(shells, joints), 7)
    return r.ravel(), volumes.ravel()


def coupling_of(
    geometry: Callable[[Floats, Floats], Floats] | None, r: Floats, orders: int = MAX_ELL // 2 + 1
) -> Floats:
    """Returns how much each multipole of ξ adds to each of ξ / Φ, as [r, of ξ / Φ, of ξ].

    This integral over μ equals the sum over Wigner 3j symbols in Eq. 4.3 and Eq. 4.4.
    """
    mu, _ = angular_rule(_ANGLES)
    inverse_phi = geometry(r, mu) if geometry else np.ones((len(r), len(mu)))
    products = inverse_phi[:, None] * even_legendre(mu, orders)
    return (products @ legendre_projector(_ANGLES, orders)).swapaxes(1, 2)


def response(
    kernels: Floats, coupling: Floats, r: Floats, k: Floats, theory_ells: tuple[int, ...]
) -> Floats:
    """Returns how the model at the evenly spaced `k` adds to bins, as [ℓ, bin, theory's ℓ, k].

    `kernels` are [ℓ, bin, r], and include d³r. `coupling` is [r, ℓ, order of ξ].

    The factor i^ℓ of Eq. B.2 is inside `bessel`, which takes ℓ/2. That function depends only on the
    product kr, so r is passed first to get an array [r, k].
    """
    blocks, volumes = [], k**2 * (k[1] - k[0]) / (2 * np.pi**2)
    for order in (ell // 2 for ell in theory_ells):
        coupled = kernels * coupling[:, :, order].T[:, None]
        parts = [coupled @ bessel(order, r, part) for part in np.array_split(k, _BLOCKS)]
        blocks.append(np.concatenate(parts, axis=-1) * volumes)
    return np.stack(blocks, axis=2)


def multipoles_of(model: Model, k: Floats, ells: tuple[int, ...]) -> Floats:
    """Returns the Legendre multipoles of a model P(k, μ) (Eq. 6.3), as [ℓ, k]. Each ℓ is even."""
    angles = _ANGLES if max(ells) <= MAX_ELL else _ANGLES_WITH_CUT
    mu, _ = angular_rule(angles)
    values = np.broadcast_to(model(k[:, None], mu), (len(k), len(mu)))
    return (values @ legendre_projector(angles, max(ells) // 2 + 1)).T[[ell // 2 for ell in ells]]


def binned(model: Model, bins: Floats, ells: tuple[int, ...]) -> Floats:
    """Returns the model's multipoles in bins, without the window, as [ℓ, bin].

    Each value is the average over a k bin, weighted by k².
    """
    k, weights = bin_rule(bins, 64)
    values = multipoles_of(model, k.ravel(), ells).reshape(len(ells), *k.shape)
    return np.asarray(np.sum(values * weights, axis=-1))
