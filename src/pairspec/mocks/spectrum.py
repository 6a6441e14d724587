"""The matter power spectrum of the mocks, if the user gives none."""

from functools import cache

import numpy as np

from pairspec.base import Floats, InputError


def checked_power(power: Floats) -> Floats:
    """Returns the values of a spectrum, or refuses them if no random field can have them."""
    if not np.all((power >= 0) & (power < np.inf)):
        raise InputError("matter_power must be finite and not negative")
    return power


def smooth_power(k: Floats) -> Floats:
    """Returns the default matter power spectrum, in (Mpc/h)³."""
    return _smooth_amplitude() * _smooth_shape(k)


def _smooth_shape(k: Floats) -> Floats:
    """Returns k^0.97 times the squared transfer function of Bardeen et al. (1986), for Γ = 0.17."""
    q = np.maximum(k, 1e-12) / 0.17
    polynomial = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    return np.asarray(k**0.97 * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(polynomial))


@cache
def _smooth_amplitude() -> float:
    """Returns the factor on `_smooth_shape` that gives σ8 = 0.6."""
    k = np.geomspace(1e-3, 30, 4000)
    top_hat = 3 * (np.sin(8 * k) - 8 * k * np.cos(8 * k)) / (8 * k) ** 3
    variance = np.trapezoid(k**2 * _smooth_shape(k) * top_hat**2, k) / (2 * np.pi**2)
    return float(0.6**2 / variance)
