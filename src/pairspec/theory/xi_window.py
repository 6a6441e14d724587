"""The matrix that turns a model's ξ_ℓ(r) into what the estimator of ξ_ℓ measures."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairspec.base import Floats, InputError
from pairspec.estimators import CorrelationFunction
from pairspec.quadrature import shell_volumes
from pairspec.theory.matter import MatterPower
from pairspec.theory.transforms import power_to_xi
from pairspec.theory.window_matrix import Mixing, Model, applied, check_entries, multipoles_of

_SHELLS = 32  # the model is needed in this many shells of each bin
_PER_E_FOLD = 100  # a model P(k, μ) is needed at this many k in each e-fold, to follow the BAO
_NEEDED = 0.3, 15.0  # the range of k r that a table of P(k) must cover; it is continued beyond


@dataclass(frozen=True, eq=False, repr=False)
class XiWindow:
    """The window matrix of ξ_ℓ(r). It averages a model over each bin, and applies any θ cut.

    Without Φ it also applies the survey's geometry. Call it with a model.

    Attributes:
        bins: The measured bins in Mpc/h, as rows of (low, high).
        ells: The measured values of ℓ.
        shells: The thin shells in whose middles the model is needed, as rows of (low, high).
        theory_ells: The values of ℓ for which the model is needed.
        matrix: The rows run over `ells` and then over `bins`. The columns run over `theory_ells`
            and then over `shells`.
    """

    bins: Floats
    ells: tuple[int, ...]
    shells: Floats
    theory_ells: tuple[int, ...]
    matrix: Floats

    @property
    def r(self) -> Floats:
        """The separations at which the model is needed, in Mpc/h."""
        return np.asarray(self.shells.mean(axis=1))

    def __call__(self, theory: Model | ArrayLike) -> Floats:
        """Returns the binned multipoles as [ℓ, bin], from a function ξ(r, μ) or from [ℓ, r]."""
        return applied(self.matrix, theory, self.r, self.theory_ells).reshape(len(self.ells), -1)

    def of_power(self, model: Model) -> Floats:
        """Returns the binned multipoles of ξ as [ℓ, bin], for a model P(k, μ)."""
        low, high = 0.01 / self.r.max(), max(20.0, 2 / self.r.min())
        k = np.geomspace(low, high, round(_PER_E_FOLD * np.log(high / low)))
        if not np.isfinite(power := multipoles_of(model, k, self.theory_ells)).all():
            return np.full((len(self.ells), len(self.bins)), np.nan)
        each = zip(power, self.theory_ells, strict=True)
        return self([power_to_xi(k, values, self.r, ell) for values, ell in each])

    def check_covered(self, matter: MatterPower, rows: NDArray[np.intp]) -> None:
        """Raises an `InputError` if these rows need P(k) outside the k range of `matter`."""
        centres = self.bins[rows % len(self.bins)].mean(axis=1)
        low, high = _NEEDED[0] / centres.max(), _NEEDED[1] / centres.min()
        if matter.k[0] > low or matter.k[-1] < high:
            raise InputError(
                f"{matter.name} covers k from {matter.k[0]:.3g} to {matter.k[-1]:.3g}, but these "
                f"bins of ξ need {low:.3g} to {high:.3g}"
            )


def xi_window_of(result: CorrelationFunction) -> XiWindow:
    mixing, bins, ells = Mixing.of(result, float(result.bins.max())), result.bins, result.ells
    theory_ells = mixing.theory_ells(ells)
    check_entries(result.vector.size * len(bins) * _SHELLS * len(theory_ells), remedy="")
    edges = np.linspace(bins[:, 0], bins[:, 1], _SHELLS + 1, axis=1)
    shells = np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
    means = np.kron(np.diag(1 / shell_volumes(*bins.T)), np.ones(_SHELLS))
    shares = means * shell_volumes(*shells.T)
    rows, columns = ([ell // 2 for ell in x] for x in (ells, theory_ells))
    coupling = mixing.coupling(shells.mean(axis=1))[:, rows][..., columns]
    matrix = np.einsum("bs,slt->lbts", shares, coupling).reshape(result.vector.size, -1)
    return XiWindow(bins, ells, shells, theory_ells, matrix)
