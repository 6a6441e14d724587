"""Transforms between P_ℓ(k) and ξ_ℓ(r) (Eq. B.2), with the FFTLog algorithm."""

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError
from pairspec.units import LENGTH, NUMBER, POWER, WAVENUMBER, in_unit

_PER_E_FOLD = 400  # the grid points in each e-fold, which is a step of 1 in ln k or ln r
_PADDING = 12  # the e-folds added on each side, because the FFT treats the grid as periodic
_FADE = 2  # the e-folds over which the extrapolated values fade to zero


def power_to_xi(k: ArrayLike, power: ArrayLike, r: ArrayLike, ell: int = 0) -> Floats:
    """Returns ξ_ℓ at the separations `r`, from P_ℓ tabulated at increasing `k` (Eq. B.2, inverted).

    Beyond each end, the tabulated values are continued as a power law that fades to zero. For an
    accurate result, `k` should extend far below and far above 1/r.
    """
    k, r = in_unit(k, WAVENUMBER, "k"), in_unit(r, LENGTH, "r")
    power = in_unit(power, POWER, "power")
    return _hankel(k, power, r, ell, "k", "r") / (2 * np.pi**2)


def xi_to_power(r: ArrayLike, xi: ArrayLike, k: ArrayLike, ell: int = 0) -> Floats:
    """Returns P_ℓ at the wavenumbers `k`, from ξ_ℓ tabulated at rising `r` (Eqs. 3.8 and B.2).

    The ends are treated as in `power_to_xi`.
    """
    k, r = in_unit(k, WAVENUMBER, "k"), in_unit(r, LENGTH, "r")
    xi = in_unit(xi, NUMBER, "xi")
    return 4 * np.pi * _hankel(r, xi, k, ell, "r", "k")


def _hankel(x: ArrayLike, f: ArrayLike, y: ArrayLike, ell: int, x_name: str, y_name: str) -> Floats:
    """Returns i^ℓ ∫ x² f(x) j_ℓ(xy) dx at each y. The two names are for error messages."""
    from scipy.fft import fht  # slow to import
    from scipy.interpolate import CubicSpline

    x, f, y = (np.asarray(values, dtype=np.float64) for values in (x, f, y))
    if ell < 0 or ell % 2:
        raise InputError(f"ell must be even, not {ell}")
    if x.ndim != 1 or x.shape != f.shape or len(x) < 4 or not np.isfinite([x, f]).all():
        raise InputError(f"the transform needs four or more finite values, one for each {x_name}")
    if x[0] <= 0 or np.any(np.diff(x) <= 0):
        raise InputError(f"{x_name} must be positive and increasing")
    if not np.all((y >= 1 / x[-1]) & (y <= 1 / x[0])):
        raise InputError(
            f"the range of {x_name} from {x[0]:.3g} to {x[-1]:.3g} gives only {y_name} from "
            f"{1 / x[-1]:.3g} to {1 / x[0]:.3g}"
        )
    logs = np.log(x)
    grid = np.arange(logs[0] - _PADDING, logs[-1] + _PADDING, 1 / _PER_E_FOLD)
    values = CubicSpline(logs, f)(grid.clip(logs[0], logs[-1]))
    for end, inner, side in ((0, 1, -1), (-1, -2, 1)):
        beyond = (side * (grid - logs[end])).clip(min=0)
        ratio = f[end] / f[inner] if f[inner] else 0
        slope = np.log(ratio) / abs(logs[end] - logs[inner]) if ratio > 0 else 0
        values *= np.exp(min(slope, 2 if side < 0 else 0) * beyond - (beyond / _FADE) ** 4)

    transform = fht(values * np.exp(1.5 * grid), 1 / _PER_E_FOLD, ell + 0.5)
    sought = CubicSpline(-grid[::-1], transform)(np.log(y))
    return np.asarray((-1) ** (ell // 2) * np.sqrt(np.pi / 2) * sought / y**1.5)
