"""The functions that share a point's weight among four mesh cells along each axis.

Each is stored as `Shares` of cpp/paint.hpp: four polynomials in t, the point's place within its
mesh cell. The array is indexed as [power, mesh cell], with the highest power first.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pairspec.base import Floats

_DEGREE = 5

_CUBIC = [[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]
CUBIC_SPLINE: Floats = np.vstack([np.zeros((2, 4)), _CUBIC]) / 6


def _kaiser_bessel(beta: float) -> Floats:
    """Returns polynomials that follow the function I_0(β √(1 − x² / 4)), for x in mesh cells."""
    t = (chebyshev.chebpts1(32) + 1) / 2
    x = t[:, None] - np.arange(-1, 3)
    values = np.i0(beta * np.sqrt(1 - x**2 / 4))
    return np.asarray(np.polyfit(t, values / values.sum(axis=1).mean(), _DEGREE))


# At 0.8 of the Nyquist wavenumber, this function aliases a tenth as much as the cubic spline.
KAISER_BESSEL = _kaiser_bessel(7.4)


def point_power(shares: Floats, phases: Floats) -> Floats:
    """Returns the mean power of one painted point along one axis, including all aliases.

    `phases` are wavenumbers times the side of a mesh cell. Dividing by this power removes the
    smoothing by the painting, and makes shot noise exactly flat (Jing 2005, equation 20).
    """
    powers = np.arange(_DEGREE, -1, -1)
    means = 1 / (powers[:, None] + powers + 1)  # over t, of each two of its powers
    products = shares.T @ means @ shares  # the same for each two mesh cells
    return np.asarray(sum(products.trace(lag) * np.cos(lag * phases) for lag in range(-3, 4)))


def spread(shares: Floats, density: float) -> float:
    """Returns the variance of a cell's points about their centroid, along one axis.

    It is in squared mesh cells, for this `density` of points per mesh cell. With few points the
    centroid moves towards them, which lowers the variance.
    """
    x, weights = legendre.leggauss(2 * _DEGREE)
    t, weights = (x[:, None] + 1) / 2, weights[:, None] / 2
    values, squares = np.vander(t[:, 0], _DEGREE + 1) @ shares, (t - np.arange(-1, 3)) ** 2
    moved = np.sum(weights * values**2 * squares) * np.sum(weights * values**2) ** 2 / density
    return max(float(np.sum(weights * values * squares) - moved), 0.0)
