"""The matrix that turns a model's multipoles into the mean of a measured bispectrum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError
from pairspec.estimators.three_point import Indices
from pairspec.harmonics import Degrees, basis, inverse_norm

# B as a function of the three sides k1, k2 and k3, and of μ1 and μ2.
TriangleModel: TypeAlias = Callable[[Floats, Floats, Floats, Floats, Floats], Any]

_STEPS = 0.003, 0.01  # h/Mpc; the range of the step between nodes, where they follow the BAO
_BAO_END = 0.35
_GROWTH = 1 / 8  # otherwise a step is this share of k
_ANGLES = 48, 16, 12  # the nodes in the angle between two sides, in μ1, and in the azimuth


@dataclass(frozen=True, eq=False, repr=False)
class BispectrumWindow:
    """The window matrix of a bispectrum. Call it with a model, to get the mean of its `vector`.

    It averages over the bins, and applies the footprint, the window W of an R0, or the modes of a
    box. Between the nodes `k`, the model is taken to be a cubic spline.

    Attributes:
        bins: The measured k bins in h/Mpc, as rows of (low, high).
        ells: The measured multipoles.
        elements: For each row, the index of its multipole and those of its bins.
        k: The wavenumbers at which the model is needed along each of two sides, in h/Mpc.
        theory_ells: The multipoles that are needed of the model, as rows of ℓ1, ℓ2 and L. One with
            ℓ1 > ℓ2 also stands for the one whose sides are swapped.
        matrix: The columns run over `theory_ells`, then over k1, and then over k2.
    """

    bins: Floats
    ells: tuple[Any, ...]
    elements: Indices
    k: Floats
    theory_ells: Indices
    matrix: Floats

    def __call__(self, theory: TriangleModel | ArrayLike) -> Floats:
        """Returns the windowed and binned model, in the order of the result's `vector`.

        `theory` is a function B(k1, k2, k3, μ1, μ2), which must take arrays that broadcast. It may
        also be an array of its multipoles, as [theory_ells, k1, k2].
        """
        values = self.multipoles_of(theory) if callable(theory) else np.asarray(theory)
        if values.shape != (shape := (len(self.theory_ells), len(self.k), len(self.k))):
            raise InputError(f"the theory must have shape {shape}, not {values.shape}")
        return np.asarray(self.matrix @ values.ravel())

    def multipoles_of(self, model: TriangleModel) -> Floats:
        """Returns the multipoles of a function that the matrix takes, as [theory_ells, k1, k2]."""
        first, second, shares = orientations(*_ANGLES)
        projector = projectors(self.theory_ells.tolist(), first, second, shares)
        cosines, k2 = np.sum(first * second, axis=1), self.k[:, None]

        def row(k1: Floats) -> Any:
            k3 = np.sqrt(k1**2 + k2**2 + 2 * k1 * k2 * cosines)
            values = np.broadcast_to(model(k1, k2, k3, first[:, 0], second[:, 0]), k3.shape)
            return projector @ values.T

        return np.stack([row(np.array([k1])) for k1 in self.k], axis=1)


def orientations(angles: int, cosines: int, azimuths: int) -> tuple[Floats, Floats, Floats]:
    """Returns pairs of unit vectors and their shares, for the mean of a function with even parity.

    The line of sight is the polar axis. The nodes are denser where the two vectors are opposite or
    parallel, since the third side of a triangle is then short.
    """
    (x, by_angle), (mu, by_mu) = legendre.leggauss(angles), legendre.leggauss(2 * cosines)
    turns = np.pi * (np.arange(azimuths) + 0.5) / azimuths
    grid = np.meshgrid(np.pi * (x + 1) / 2, mu[cosines:], turns, indexing="ij")
    angle, mu, turn = (each.ravel() for each in grid)
    first, across = (np.column_stack([a, b, 0 * a]) for a, b in _turned(mu))
    sideways = across * np.cos(turn)[:, None] + np.outer(np.sin(turn), [0, 0, 1])
    second = first * np.cos(angle)[:, None] + sideways * np.sin(angle)[:, None]
    shares = np.outer(by_angle, by_mu[cosines:]).repeat(azimuths) * np.sin(angle)
    return first, second, shares / shares.sum()


def _turned(mu: Floats) -> list[tuple[Floats, Floats]]:
    """Returns the unit vectors in a plane that have this cosine, and those at right angles."""
    sine = np.sqrt(1 - mu**2)
    return [(mu, sine), (-sine, mu)]


def projectors(multipoles: Sequence[Any], first: Floats, second: Floats, shares: Floats) -> Floats:
    """Returns the matrix that takes values at these `orientations` to their multipoles."""
    each: list[Degrees] = list(map(tuple, multipoles))
    return np.array([inverse_norm(x) * shares * basis(x, first, second) for x in each])


def nodes_for(last_bin: float, last: float) -> Floats:
    """Returns the `k` of a window, which end at `last` or just beyond."""
    k = [_STEPS[0] / 3]
    while k[-1] < last or len(k) < 4:
        follows_bao = k[-1] < min(last_bin + 5 * _STEPS[1], _BAO_END)
        k.append(k[-1] + np.clip(_GROWTH * k[-1], _STEPS[0], _STEPS[1] if follows_bao else np.inf))
    return np.array(k)


def splines(nodes: Floats, x: Floats) -> Floats:
    """Returns the matrix [x, node] that interpolates values at the `nodes` with a cubic spline."""
    from scipy.interpolate import CubicSpline  # slow to import

    return np.asarray(CubicSpline(nodes, np.eye(len(nodes)))(x))
