"""The model of a BAO fit, as in DESI's analysis (Chen et al. 2024).

    P(k, μ) = b² [1 + β μ² (1 − S)]² [P_smooth(k) / (1 + k²μ²Σ_s² / 2)² + P_wiggles(q) e^(−D / 2)]

Here q has the components k_∥ / α_∥ and k_⊥ / α_⊥, and D = q_∥² Σ_∥² + q_⊥² Σ_⊥². Only the
wiggles move with α, so the shape of the spectrum does not bear on it. S is the Gaussian of RecIso,
and is 0 otherwise.
"""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.counting.far_pairs import fading
from pairspec.mesh.modes import bessel_sums
from pairspec.theory.bao.wiggles import LAST_WIGGLE, Template
from pairspec.theory.result_window import Window
from pairspec.theory.xi_window import XiWindow

NUISANCE = "bias", "beta", "sigma_par", "sigma_perp", "sigma_fog"
# The model fades out between these k, in h/Mpc. What that changes is smooth, and so is broadband.
_FADING = 0.6, 3.0
_K = np.concatenate(
    [
        np.geomspace(1e-4, 0.02, 14, endpoint=False),
        np.arange(0.02, LAST_WIGGLE, 0.005),
        np.geomspace(LAST_WIGGLE + 0.005, _FADING[1], 14),
    ]
)
_LAST_ELL, _ANGLES = 8, 7
_BROADBAND_STEP = 0.06  # h/Mpc; a spline with knots one wiggle apart cannot imitate the wiggles
_BROADBAND_POWERS = 0, -1, -2  # of r


class BaoModel:
    """Predicts a data vector, for many sets of parameters at once.

    The window matrix and the transform to ξ are linear. So they are folded into one small matrix,
    which takes P(k, μ) at fixed nodes.

    Args:
        template: The linear spectrum.
        window: The window matrix of P or of ξ.
        reciso_smoothing: The smoothing of a RecIso reconstruction, in Mpc/h, or None.
    """

    def __init__(self, template: Template, window: Window, reciso_smoothing: float | None) -> None:
        mu, weights = (x[_ANGLES:] for x in legendre.leggauss(2 * _ANGLES))
        ells = [ell for ell in window.theory_ells if ell % 2 == 0 and ell <= _LAST_ELL]
        projector = (legendre.legvander(mu, _LAST_ELL) * weights[:, None]).T[ells]
        projector *= 2 * np.array(ells)[:, None] + 1
        matrix = np.einsum("rlk,lm->rkm", _response(window, ells), projector)
        self._matrix, self._template = matrix.reshape(len(matrix), -1), template
        k, mu = (x.ravel() for x in np.meshgrid(_K, mu, indexing="ij"))
        self._along, self._across = (k * mu) ** 2, k**2 * (1 - mu**2)
        removed = np.exp(-((k * reciso_smoothing) ** 2) / 2) if reciso_smoothing else 0
        self._distortion = mu**2 * (1 - removed)
        self._smooth = np.interp(k, template.k, template.smooth)
        offset = getattr(window, "offset", None)
        self._offset = 0 if offset is None else offset

    def __call__(self, alphas: Floats, nuisance: Floats, wiggles: bool = True) -> Floats:
        """Returns data vectors [set, element], from α [set, 1 or 2] and `NUISANCE` [set, 5]."""
        bias, beta, sigma_par, sigma_perp, sigma_fog = nuisance.T[..., None]
        power = self._smooth / (1 + self._along * sigma_fog**2 / 2) ** 2
        if wiggles:
            along, across = self._along / alphas[:, :1] ** 2, self._across / alphas[:, -1:] ** 2
            moved = np.interp(np.sqrt(along + across), self._template.k, self._template.wiggles)
            power = power + moved * np.exp(-(along * sigma_par**2 + across * sigma_perp**2) / 2)
        power *= (bias * (1 + beta * self._distortion)) ** 2
        return np.asarray(power @ self._matrix.T + self._offset)


def _response(window: Window, ells: list[int]) -> Floats:
    """Returns the data vector's response to P_ℓ at each of the nodes in k, as [row, ℓ, node]."""
    from scipy.interpolate import CubicSpline  # slow to import

    blocks = window.matrix.reshape(len(window.matrix), len(window.theory_ells), -1)
    blocks = blocks[:, [window.theory_ells.index(ell) for ell in ells]]
    if isinstance(window, XiWindow):
        step = min(1 / window.r.max(), 0.002)
        k = np.arange(step / 2, _FADING[1], step)
        each = (bessel_sums(blocks[:, i].T[None], [x], window.r, k) for i, x in enumerate(ells))
        blocks = np.stack([(-1) ** (x // 2) * y[0].T for x, y in zip(ells, each, strict=True)], 1)
        blocks *= k**2 * step / (2 * np.pi**2)
    else:
        k = window.k[is_used := window.k < _FADING[1]]
        blocks = blocks[..., is_used]
    between = CubicSpline(_K, np.eye(len(_K)))(k.clip(min=_K[0]))
    return np.asarray(blocks @ (between * fading(k, *_FADING)[:, None]))


def broadband(variable: str, centres: Floats, used: NDArray[np.bool_]) -> Floats:
    """Returns the smooth terms that are marginalised, as [element, term]. Each ℓ has its own.

    `variable` is "k" or "r", and `used` says which bins are fitted, as [ℓ, bin]. The terms of P are
    cubic B-splines, and those of ξ are powers of r.
    """
    from scipy.interpolate import BSpline  # slow to import
    from scipy.linalg import block_diag

    blocks = []
    for own in used:
        fitted, terms = centres[own], np.empty((len(centres), 0))
        if fitted.size and variable == "r":
            terms = (centres[:, None] / fitted.mean()) ** np.array(_BROADBAND_POWERS, float)
        elif fitted.size:
            pieces, span = max(round(np.ptp(fitted) / _BROADBAND_STEP), 1), np.ptp(fitted) or 1.0
            knots = fitted.min() + span / pieces * np.arange(-3, pieces + 4)
            terms = BSpline.design_matrix(centres, knots, 3, extrapolate=True).toarray()
        blocks.append(terms)
    return np.asarray(block_diag(*blocks))
