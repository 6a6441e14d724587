"""The window matrix, which turns a model's P_ℓ(k) into what the estimator measures (§3.2, §4)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError
from pairspec.bessels import by_recurrence, from_table
from pairspec.bins import MAX_ELL
from pairspec.counting.far_pairs import fading
from pairspec.estimators import Multipoles, PowerEstimator, fit_correction
from pairspec.estimators.correction import SPLINE_ORDERS
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.layers import Layer, layers_of
from pairspec.estimators.theta_cut import CUT_ELLS, ThetaCut
from pairspec.estimators.windowed import LARGE_R0
from pairspec.plan import rules
from pairspec.quadrature import (
    CHECKING,
    Model,
    angular_rule,
    beyond_last,
    legendres,
    multipoles_of,
    radial_rule,
)
from pairspec.theory import doubts
from pairspec.theory.matter import MatterPower

MOST_ENTRIES = 50_000_000
LARGEST_STEP = 0.002  # the largest step in k, in h/Mpc; only ξ beyond 3000 Mpc/h is then aliased
XI_REACH = 1000.0  # Mpc/h; ξ is negligible beyond this separation, and so may be aliased
MARGIN = 150  # the model's k extends beyond the last bin by this number divided by R0
_FADED = 0.25  # against ringing, the columns fade out over this last share of that margin
_LATTICE = 2.0  # a safety factor on the error in a box, which was set by sums over its modes
_UNCOVERED = 2e-3  # the share of a row's weight that may lie beyond each end of a tabulated P(k)
_BLOCKS = 8  # to save memory, the Bessel functions are computed in at least this many ranges of k
_ANGLES = 48  # the number of nodes in μ for the survey's geometry, which is smooth
_TOO_ROUGH = "the model has a step, a spike or noise in k, which the columns miss. Make it smooth"
_TOO_HIGH = (
    "the model has too much power near the matrix's last k, {:.3g}, and beyond. Damp it there, or "
    "leave out those bins"
)


@dataclass(frozen=True, eq=False, repr=False)
class WindowMatrix:
    """The matrix that turns a model's multipoles into the mean of the estimator.

    It applies the window (Eq. 3.9) and averages over each k bin. For a spectrum that is measured
    without Φ, it also applies the survey's geometry (Eq. 4.4). For one without R0, it also has the
    integral constraint and the wide-angle terms, or a box's own modes. It applies any θ cut, and
    any radial constraint. Call it with a model.

    Attributes:
        bins: The measured k bins in h/Mpc, as rows of (low, high).
        ells: The measured values of ℓ.
        r0: The truncation radius of each bin, in Mpc/h.
        k: The wavenumbers at which the model is needed, in h/Mpc.
        theory_ells: The values of ℓ for which the model is needed. Any odd ones come last. They
            are the imaginary part of P, which only two tracers can have.
        matrix: The rows run over `ells` and then over `bins`. The columns run over `theory_ells`
            and then over `k`. In both, ℓ changes more slowly.
        offset: With the radial constraint, the shot noise that it removes, for each row. A call
            adds it to the product of `matrix` and the model. Otherwise it is None.
        templates: For a short window, what it leaves out, as [template, row]. Add each to the model
            with a free amplitude, whose prior is a Gaussian of mean 0 and width 1. It is None if
            the window leaves out too little to matter.
        left_out: For a short window, the largest √Δχ² of a typical spectrum without the templates,
            for the cosmic variance of 10 (Gpc/h)³ or of the survey, whichever is larger.
    """

    bins: Floats
    ells: tuple[int, ...]
    r0: Floats
    k: Floats
    theory_ells: tuple[int, ...]
    matrix: Floats
    offset: Floats | None = None
    templates: Floats | None = None
    left_out: float | None = None

    @property
    def blocks(self) -> Floats:
        """A view of the matrix, as [ℓ, bin, theory's ℓ, k]."""
        return self.matrix.reshape(len(self.ells), len(self.bins), len(self.theory_ells), -1)

    def __call__(self, theory: Model | ArrayLike) -> Floats:
        """Returns the windowed and binned multipoles of a model, as [ℓ, bin].

        `theory` is a function P(k, μ), or an array of its multipoles with one row for each of
        `theory_ells` and one column for each of `k`. A function gives a warning if these columns
        cannot follow it to 0.1% of P_0.
        """
        if not callable(theory):
            mean = applied(self.matrix, theory, self.k, self.theory_ells)
            return (mean if self.offset is None else mean + self.offset).reshape(len(self.ells), -1)
        values, sizes = multipoles_of(theory, self.k, self.theory_ells)
        if np.isfinite(windowed := self(values)).all() and CHECKING.get() and self.left_out is None:
            own = np.interp(self.bins.mean(axis=1), self.k, sizes)
            sizes = np.maximum(own, np.abs(windowed[0]))
            doubts.check(self.matrix, self._doubts(values), sizes, self.bins, "k")
        return windowed

    def _doubts(self, values: Floats) -> list[doubts.Doubt]:
        """Returns the parts of a model's multipoles that the columns can barely follow."""
        rough = doubts.alternating(np.pad(np.diff(values, 6) / 2**6, [(0, 0), (3, 3)]))
        high = values * (1 - _fade(self.k, self.bins.max(), 2 * _FADED))
        found = [doubts.Doubt(_TOO_ROUGH, rough), doubts.Doubt(_TOO_HIGH.format(self.k[-1]), high)]
        even = tuple(ell for ell in self.theory_ells if ell % 2 == 0)
        if even == CUT_ELLS:
            found.append(doubts.in_ell(values, even))
        elif self.r0.min() >= LARGE_R0 and max(even) > MAX_ELL:
            # The far pairs mix in all multipoles. A box's modes do so however high those are.
            in_bins = values[: len(even), np.searchsorted(self.k, self.bins.mean(axis=1))]
            found.append(doubts.in_ell(values, even, _LATTICE * beyond_last(in_bins, even)))
        return found

    def check_covered(self, matter: MatterPower, rows: ArrayLike | slice = slice(None)) -> None:
        """Raises an `InputError` if these rows need P(k) outside the k range of `matter`.

        A θ cut needs a far higher k, but depends little on it. The table is continued there.
        """
        weights = np.abs(self.matrix[rows]).reshape(-1, len(self.theory_ells), len(self.k)).sum(1)  # type: ignore[index]
        if CUT_ELLS[-1] in self.theory_ells:
            weights[
                :,
                self.k
                > self.bins.max()
                + MARGIN / (self.r0.min() if np.isfinite(self.r0).all() else LARGE_R0),
            ] = 0
        below = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
        low = self.k[np.argmax(below.max(axis=0) > _UNCOVERED)]
        high = self.k[np.argmax(below.min(axis=0) > 1 - _UNCOVERED)]
        if matter.k[0] > low or matter.k[-1] < high:
            raise InputError(
                f"{matter.name} covers k from {matter.k[0]:.3g} to {matter.k[-1]:.3g}, but the "
                f"window of these bins needs {low:.3g} to {high:.3g}"
            )


class Mixing(NamedTuple):
    """What mixes the multipoles of ξ in a measurement. Any part may be missing.

    Attributes:
        geometry: For a result without Φ, a function that gives 1/Φ as [r, μ], by which ξ is
            multiplied.
        cut: The θ cut.
        is_radial: Whether the radial constraint will be added, which needs P at μ = 1.
    """

    geometry: Callable[[Floats, Floats], Floats] | None = None
    cut: ThetaCut | None = None
    is_radial: bool = False

    @classmethod
    def of(cls, result: Multipoles, radius: float) -> "Mixing":
        """Returns the mixing of a result whose pairs reach this `radius`."""
        if any(ell % 2 for ell in result.ells):
            rules.check({rules.ODD, rules.WINDOW})
        cut, counts = ThetaCut.of(result.counts), result.counts
        if result.correction.method != "none":
            return cls(None, cut)
        if counts.far and result.method.far:
            near = fit_correction(counts, counts.far.join.near_radius, "spline", near=True)
            true = FarCorrection(counts.far, result.correction, near)
            return cls(lambda r, mu: true.pair_density(r, mu) / true.at_zero, cut)
        fitted = fit_correction(result.counts, radius, "spline").pair_density
        return cls(lambda r, mu: fitted(r, mu) / result.correction.pair_density(r, mu), cut)

    def theory_ells(self, ells: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the multipoles of the model that add to the measured `ells`."""
        if self.cut:
            return CUT_ELLS
        own = {*ells, 0, 2, 4} if self.is_radial else ells
        return mixed_ells(ells) if self.geometry else tuple(sorted(own))

    def coupling(self, r: Floats, measured: Sequence[int], ells: Sequence[int]) -> Floats:
        """Returns how much the multipoles `ells` of ξ add to the `measured`, as [r, measured, ℓ].

        This integral equals the sum over Wigner 3j symbols in Eq. 4.3 and Eq. 4.4.
        """
        kept = CUT_ELLS if self.cut else measured
        mixed = np.tile(np.equal.outer(kept, ells).astype(float), (len(r), 1, 1))
        if self.geometry:
            mu, weights = angular_rule(_ANGLES)
            projector = legendres(mu, kept) * (2 * np.array(kept)[:, None] + 1) * weights
            mixed = np.tensordot(
                self.geometry(r, mu), projector[:, None] * legendres(mu, ells), (1, 2)
            )
        return self.cut.coupling(r, measured, kept) @ mixed if self.cut else mixed


def mixed_ells(ells: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the multipoles of a model that the fit of F mixes into the measured `ells`."""
    return tuple(range(0, max(ells) + 2 * SPLINE_ORDERS, 2))


def window_of(estimator: PowerEstimator, mixing: Mixing = Mixing()) -> WindowMatrix:
    """Returns the estimator's window matrix (Eq. 3.9, or Eq. 4.4 if the `mixing` has a geometry).

    The matrix transforms P_ℓ(k) to ξ_ℓ(r) (Eq. B.2, inverted), and integrates that against each bin
    kernel.
    """
    bins, ells, r0, radius = estimator.bins, estimator.ells, estimator.r0, estimator.radius
    theory_ells, cut, rows = mixing.theory_ells(ells), mixing.cut, len(ells) * len(bins)
    step, last = min(LARGEST_STEP, 0.5 / radius), estimator.k_max + MARGIN / r0.min()
    k = theory_wavenumbers(step, last, rows, len(ells if cut else theory_ells), radius)
    # No shell crosses a joint between two pieces of W, or the edge of a θ cut.
    joints = np.outer([0.5, 0.75, 1], np.unique(r0)).ravel()
    widths = step * _fade(k, estimator.k_max, _FADED)
    if cut:
        k, widths = cut.wavenumbers(step, last, radius)
        joints = np.append(joints, cut.radii(np.linspace(0, 1, 9)).clip(max=radius))
        check_entries(max(rows * len(theory_ells), k[-1] * radius) * len(k))
    window = zero_window(bins, ells, r0, k, theory_ells)
    for layer in layers_of(bins, r0):
        add_layer(window, layer, mixing.coupling, joints, widths)
    return window


def zero_window(
    bins: Floats, ells: tuple[int, ...], r0: Floats, k: Floats, theory_ells: tuple[int, ...]
) -> WindowMatrix:
    """Returns a matrix of zeros, to which layers can be added."""
    zeros = np.zeros((len(ells) * len(bins), len(theory_ells) * len(k)))
    return WindowMatrix(bins, ells, r0, k, theory_ells, zeros)


def add_layer(
    window: WindowMatrix,
    layer: Layer,
    coupling: Callable[[Floats, Sequence[int], Sequence[int]], Floats],
    joints: ArrayLike = (),
    widths: Floats | None = None,
) -> None:
    """Adds a layer to the matrix. `widths` are the dk of its columns, if those are not all equal.

    `coupling` is as that of `Mixing`. No radial shell crosses one of the `joints`.
    """
    k = window.k[window.k < layer.k_stop]
    # A radial shell spans 6 radians of the fastest wave, which 7 nodes integrate well.
    count = math.ceil((k[-1] + layer.k_range[1]) * layer.radius / 6)
    edges = np.union1d(np.linspace(0, layer.radius, count + 1), joints)
    r, volumes = (x.ravel() for x in radial_rule(edges, 7))
    kernels = np.array([layer.kernels(ell, r) for ell in window.ells]) * layer.window(r) * volumes
    mixed = coupling(r, window.ells, window.theory_ells)
    modes = k**2 * (k[1] - k[0] if widths is None else widths[: len(k)]) / (2 * np.pi**2)
    parts = np.array_split(np.arange(len(k)), max(_BLOCKS, len(r) * len(k) // 2**18))
    least = 1e-12 * np.abs(mixed).max()  # a multipole that is not coupled needs no Bessel functions
    sizes = zip(window.theory_ells, np.abs(mixed).max(axis=(0, 1)), strict=True)
    ells = sorted(ell for ell, size in sizes if size > least)
    bessels = (
        from_table(ells, r.max() * k[-1])
        if max(ells) == CUT_ELLS[-1]
        else partial(by_recurrence, ells)
    )
    for part in parts:
        for ell, values in zip(ells, bessels(np.outer(r, k[part])), strict=True):
            column = window.theory_ells.index(ell)
            coupled = kernels * mixed[:, :, column].T[:, None]
            window.blocks[:, :, column, part] += coupled @ values * modes[part]


def theory_wavenumbers(step: float, last: float, rows: int, ells: int, radius: float) -> Floats:
    """Returns the k of a matrix's columns, or refuses a matrix that would be too large."""
    check_entries(max(rows, 2 * last * radius / _BLOCKS) * ells * last / step)
    return np.arange(step / 2, last, step)


def check_entries(entries: float, remedy: str = ", or lower k, R0 or near_radius") -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"this window matrix is over the limit of {MOST_ENTRIES:,} entries: use fewer bins"
            + remedy
        )


def applied(matrix: Floats, multipoles: ArrayLike, x: Floats, ells: tuple[int, ...]) -> Floats:
    """Returns a matrix times a model's `multipoles` [ℓ, x]. Odd ℓ and ℓ > 8 may be left out."""
    values, usual = np.asarray(multipoles), sum(ell <= MAX_ELL and ell % 2 == 0 for ell in ells)
    if values.shape not in ((shape := (len(ells), len(x))), (usual, len(x))):
        raise InputError(f"the theory must have shape {shape}, not {values.shape}")
    return np.asarray(matrix[:, : values.size] @ values.ravel())


def _fade(k: Floats, last_bin: float, share: float) -> Floats:
    """Returns a factor that falls from 1 to 0 over this last `share` of the `k` beyond the bins."""
    return fading(k, k[-1] - share * (k[-1] - last_bin), k[-1])
