"""A linear spectrum with BAO, whose smooth part and wiggles are known apart."""

import numpy as np

from pairspec import MatterPower
from pairspec.mocks.spectrum import smooth_power

K = np.geomspace(1e-4, 20, 3000)


def wiggles(k):
    """They follow those of ΛCDM roughly: a sound horizon of 104 Mpc/h, and Silk damping."""
    return smooth_power(k) * 0.13 * np.sin(104 * k) * -np.expm1(-((k / 0.04) ** 2)) * silk(k)


def silk(k):
    return np.exp(-((k / 0.14) ** 1.3))


LINEAR = MatterPower(K, smooth_power(K) + wiggles(K))


def write_linear(path):
    np.savetxt(path, np.column_stack([LINEAR.k, LINEAR.power]), header="k P")
