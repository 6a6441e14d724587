"""The matrix that turns a model's ξ_ℓ(r) into what the estimator of ξ_ℓ measures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError
from pairspec.estimators import CorrelationFunction
from pairspec.quadrature import shell_volumes
from pairspec.theory.window_matrix import MOST_ENTRIES, Mixing, multipoles_of

_SHELLS = 32  # the model is needed in this many shells of each bin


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

    def __call__(self, theory: Callable[[Floats, Floats], Floats] | ArrayLike) -> Floats:
        """Returns the binned multipoles as [ℓ, bin], from a function ξ(r, μ) or from [ℓ, r]."""
        if callable(theory):
            theory = multipoles_of(theory, self.r, self.theory_ells)
        if np.shape(theory) != (shape := (len(self.theory_ells), len(self.shells))):
            raise InputError(f"the theory must have shape {shape}, not {np.shape(theory)}")
        return np.asarray(self.matrix @ np.ravel(theory)).reshape(len(self.ells), -1)


def xi_window_of(result: CorrelationFunction) -> XiWindow:
    mixing, bins, ells = Mixing.of(result, float(result.bins.max())), result.bins, result.ells
    theory_ells = mixing.theory_ells(ells)
    if result.vector.size * len(bins) * _SHELLS * len(theory_ells) > MOST_ENTRIES:
        raise InputError(
            f"this window matrix is over the limit of {MOST_ENTRIES:,} entries: use fewer bins"
        )
    edges = np.linspace(bins[:, 0], bins[:, 1], _SHELLS + 1, axis=1)
    shells = np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
    shares = np.kron(np.diag(1 / shell_volumes(*bins.T)), np.ones(_SHELLS)) * shell_volumes(
        *shells.T
    )
    rows, columns = ([ell // 2 for ell in x] for x in (ells, theory_ells))
    coupling = mixing.coupling(shells.mean(axis=1))[:, rows][..., columns]
    matrix = np.einsum("bs,slt->lbts", shares, coupling).reshape(result.vector.size, -1)
    return XiWindow(bins, ells, shells, theory_ells, matrix)
