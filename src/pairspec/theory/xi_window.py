"""The matrix that turns a model's ξ_ℓ(r) into what the estimator of ξ_ℓ measures."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from pairspec.base import Floats, InputError
from pairspec.estimators import CorrelationFunction
from pairspec.estimators.theta_cut import CUT_ELLS
from pairspec.quadrature import CHECKING, Model, multipoles_of, shell_volumes
from pairspec.theory import doubts
from pairspec.theory.matter import MatterPower
from pairspec.theory.window_matrix import Mixing, WindowMatrix, applied, check_entries
from pairspec.transforms import power_to_xi

_SHELLS = 32  # the model is needed in this many shells of each bin
_PER_E_FOLD = 100  # a model P(k, μ) is needed at this many k in each e-fold, to follow the BAO
_NEEDED = 0.3, 15.0  # the range of k r that a table of P(k) must cover; it is continued beyond
_REACH = 30.0  # a model P(k, μ) is needed up to this k times the middle of the first bin
_TOO_ROUGH = "the model changes too fast within a bin. Make it smooth, or use narrower bins"
_TOO_ROUGH_IN_K = (
    "the model has a step, a spike or noise in k, or rises at high k. Make it smooth, and damp it"
)


@dataclass(frozen=True, eq=False, repr=False)
class XiWindow:
    """The window matrix of ξ_ℓ(r). It averages a model over each bin, and applies any θ cut.

    Without Φ it also applies the survey's geometry. Call it with a model.

    Attributes:
        bins: The measured bins in Mpc/h, as rows of (low, high).
        ells: The measured values of ℓ.
        shells: The thin shells in whose middles the model is needed, as rows of (low, high).
            They are thinnest at the edges of each bin.
        theory_ells: The values of ℓ for which the model is needed.
        matrix: The rows run over `ells` and then over `bins`. The columns run over `theory_ells`
            and then over `shells`.
        templates: As for a `WindowMatrix`.
        left_out: As for a `WindowMatrix`.
    """

    bins: Floats
    ells: tuple[int, ...]
    shells: Floats
    theory_ells: tuple[int, ...]
    matrix: Floats
    templates: Floats | None = None
    left_out: float | None = None

    @property
    def r(self) -> Floats:
        """The separations at which the model is needed, in Mpc/h."""
        return np.asarray(self.shells.mean(axis=1))

    def __call__(self, theory: Model | ArrayLike) -> Floats:
        """Returns the binned multipoles as [ℓ, bin], from a function ξ(r, μ) or from [ℓ, r].

        A function gives a warning if the matrix's columns cannot follow it to 0.1% of its size.
        """
        if callable(theory):
            theory, sizes = multipoles_of(theory, self.r, self.theory_ells)
            self._check(theory, sizes)
        return applied(self.matrix, theory, self.r, self.theory_ells).reshape(len(self.ells), -1)

    def of_power(self, model: Model) -> Floats:
        """Returns the binned multipoles of ξ as [ℓ, bin], for a model P(k, μ)."""
        low, high = 0.01 / self.r.max(), max(20.0, 3 / self.r.min(), _REACH / self.bins[0].mean())
        k = np.geomspace(low, high, 2 * round(_PER_E_FOLD / 2 * np.log(high / low)) + 1)
        ells = tuple(sorted({0, *self.theory_ells}))
        if not np.isfinite(power := multipoles_of(model, k, ells)[0]).all():
            return np.full((len(self.ells), len(self.bins)), np.nan)
        each = zip(power, ells, strict=True)
        xi = np.array([power_to_xi(k, values, self.r, ell) for values, ell in each])
        sizes = np.abs(xi / (2 * np.array(ells)[:, None] + 1)).max(axis=0)  # below the mean of |ξ|
        # The monopole is transformed again, from every second k and only to half the last k.
        coarse, ours = slice(0, -round(_PER_E_FOLD * np.log(2)), 2), xi[-len(self.theory_ells) :]
        change = np.zeros_like(ours)
        change[0] = xi[0] - power_to_xi(k[coarse], power[0, coarse], self.r)
        self._check(ours, sizes, doubts.Doubt(_TOO_ROUGH_IN_K, change))
        return self(ours)

    def _check(self, xi: Floats, sizes: Floats, *others: doubts.Doubt) -> None:
        """Warns if the columns cannot follow the multipoles `xi` of a model of these `sizes`."""
        if not CHECKING.get():
            return
        volumes = shell_volumes(*self.shells.T).reshape(-1, _SHELLS)
        means = np.average(sizes.reshape(volumes.shape), 1, volumes)
        # The rough part of r² ξ is what a polynomial in each bin leaves over.
        (low, high), scaled = self.bins[0], (xi * self.r**2).reshape(-1, _SHELLS)
        nodes = (2 * self.r[:_SHELLS] - low - high) / (high - low)
        smooth, _ = np.linalg.qr(legendre.legvander(nodes, _SHELLS * 3 // 4))
        left = (scaled - scaled @ smooth @ smooth.T).reshape(xi.shape) / self.r**2
        rough = doubts.Doubt(_TOO_ROUGH, doubts.alternating(left))
        cut = [doubts.in_ell(xi, CUT_ELLS)] if self.theory_ells == CUT_ELLS else []
        doubts.check(self.matrix, [rough, *cut, *others], means, self.bins, "r")

    def check_covered(self, matter: MatterPower, rows: NDArray[np.intp]) -> None:
        """Raises an `InputError` if these rows need P(k) outside the k range of `matter`."""
        centres = self.bins[rows % len(self.bins)].mean(axis=1)
        low, high = _NEEDED[0] / centres.max(), _NEEDED[1] / centres.min()
        if matter.k[0] > low or matter.k[-1] < high:
            raise InputError(
                f"{matter.name} covers k from {matter.k[0]:.3g} to {matter.k[-1]:.3g}, but these "
                f"bins of ξ need {low:.3g} to {high:.3g}"
            )


def predicted(window: WindowMatrix | XiWindow, model: Model) -> Floats:
    """Returns the mean of a data vector of P or of ξ, for a model P(k, μ)."""
    return (window.of_power(model) if isinstance(window, XiWindow) else window(model)).ravel()


def xi_window_of(result: CorrelationFunction) -> XiWindow:
    mixing, bins, ells = Mixing.of(result, float(result.bins.max())), result.bins, result.ells
    theory_ells = mixing.theory_ells(ells)
    check_entries(result.vector.size * len(bins) * _SHELLS * len(theory_ells), remedy="")
    # The middles of these shells are Chebyshev nodes. Their weights are those that integrate every
    # polynomial r² ξ of a degree below their number.
    ends = -np.cos(np.linspace(0, np.pi, _SHELLS + 1))
    polynomials = legendre.legvander((ends[1:] + ends[:-1]) / 2, _SHELLS - 1)
    edges = bins[:, :1] + np.diff(bins) * (ends + 1) / 2
    shells = np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
    means = np.kron(
        np.diag(np.diff(bins)[:, 0] / shell_volumes(*bins.T)), np.linalg.inv(polynomials)[0]
    )
    shares = means * 4 * np.pi * shells.mean(axis=1) ** 2
    coupling = mixing.coupling(shells.mean(axis=1), ells, theory_ells)
    matrix = np.einsum("bs,slt->lbts", shares, coupling).reshape(result.vector.size, -1)
    return XiWindow(bins, ells, shells, theory_ells, matrix)
