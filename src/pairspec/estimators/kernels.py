"""The two factors of a bin kernel: the window W (Eq. 3.1) and the bin average of j_ℓ (Eq. A.7)."""

import math
from typing import Any

import numpy as np

from pairspec.base import Floats


def window(r: Floats, r0: float | Floats) -> Floats:
    """Returns the window W(r; R0) of Eq. 3.1.

    It is 1 up to R0/2, and then falls to 0 at R0. Its first two derivatives are continuous. Here
    y = 2x − 1, where x = r / R0, and the paper's two polynomials are factorised.
    """
    y = np.clip(2 * r / r0 - 1, 0, 1)
    return np.where(y < 0.5, 1 - 8 * y**3 * (1 - y), 8 * (1 - y) ** 3 * y)


def binned_bessel(ell: int, k_min: Any, k_max: Any, r: Floats) -> Floats:
    """Returns j_ℓ(kr) at each r, averaged over the volume of the shell k_min ≤ k < k_max.

    For even ℓ, the paper's kernel A (Eq. A.7) is this times (−1)^(ℓ/2) (2ℓ + 1) L_ℓ(μ). For
    ℓ = 0 this is Eq. 2.10. The edges are numbers, or arrays that broadcast with `r`.
    """
    inner = (k_min / k_max) ** 3
    outer = _ball_average(ell, k_max * r)
    return np.asarray((outer - inner * _ball_average(ell, k_min * r)) / (1 - inner))


def _ball_average(ell: int, x: Floats) -> Floats:
    """Returns 3 D_ℓ(x) / x³, the mean of j_ℓ over a ball of radius x.

    D_ℓ(x) is the integral of y² j_ℓ(y) from 0 to x (Eq. A.5).
    """
    # The closed form cancels at small x and the series at large x; both hold 1e-13 at the joint.
    small = x < ell + 1
    average = np.empty_like(x)
    average[small] = _series(ell, x[small])
    average[~small] = _closed_form(ell, x[~small])
    return average


def _series(ell: int, x: Floats) -> Floats:
    """Returns 3 D_ℓ(x) / x³ from its power series (Eq. A.5 and Eq. A.6), for small x.

    The Pochhammer symbol in Eq. A.6 must be the rising one, a (a + 1) ... (a + n − 1).
    """
    n = np.arange(28)
    terms = np.cumprod(np.append(1, -0.5 / (n[1:] * (2 * ell + 2 * n[1:] + 1))))
    coefficients = 3 * terms / (ell + 2 * n + 3) / math.prod(range(1, 2 * ell + 2, 2))
    return np.asarray(x**ell * np.polyval(coefficients[::-1], x * x))


def _closed_form(ell: int, x: Floats) -> Floats:
    """Returns 3 D_ℓ(x) / x³ from sines, cosines and the sine integral, for large x.

    This extends Eq. A.8 to any ℓ. Bessel's equation gives D_ℓ = ℓ (ℓ + 1) ∫ j_ℓ − x² j_ℓ', and a
    recurrence gives ∫ j_ℓ, starting from ℓ = 0 or 1.
    """
    from scipy.special import sici  # slow to import, and jobs that only count never need it

    j = [np.sin(x) / x]
    j.append((j[0] - np.cos(x)) / x)
    for n in range(1, ell + 1):
        j.append((2 * n + 1) / x * j[n] - j[n - 1])
    integral = 1 - j[0] if ell % 2 else sici(x)[0] if ell else 0.0
    for n in range(1 + ell % 2, ell, 2):
        integral = (n * integral - (2 * n + 1) * j[n]) / (n + 1)
    derivative = ell / x * j[ell] - j[ell + 1]
    return np.asarray(3 * (ell * (ell + 1) * integral - x**2 * derivative) / x**3)
