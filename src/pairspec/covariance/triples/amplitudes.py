"""Fits the terms of a bispectrum's covariance that no smooth template can describe.

Haloes add variance between the bins of B that share a side. It has nearly the form of the response
and of the Gaussian terms, so the mocks need only give a model of B and three amplitudes.
"""

from collections.abc import Callable

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.calibration import beside

_PRIOR = 1.0  # the σ of the prior on each amplitude, which are logarithms


def fit_model(shapes: Floats, covariance: Floats, mean: Floats, mocks: int) -> Floats:
    """Returns the factors on the `shapes` [element, shape] that fit the mean of some mocks.

    Few bins cannot tell the shapes apart. So a prior says that each alone is about as large as the
    mean, or as its noise.
    """
    root = np.linalg.cholesky(covariance / mocks)
    shapes, mean = np.linalg.solve(root, shapes), np.linalg.solve(root, mean)
    sizes = np.linalg.norm(shapes, axis=0)
    sizes[sizes == 0] = 1  # a spectrum of zero leaves only the constant
    shapes, prior = shapes / sizes, np.eye(len(sizes)) / (1 + mean @ mean)
    return np.asarray(np.linalg.solve(shapes.T @ shapes + prior, shapes.T @ mean) / sizes)


def fit_amplitudes(
    matrix_at: Callable[[Floats], Floats], templates: Floats, deviations: Floats
) -> Floats:
    """Returns the three most likely arguments of a matrix, from what no template can describe.

    `deviations` holds each mock's data vector minus the mean.
    """
    from scipy.optimize import minimize  # slow to import

    outside = beside(matrix_at(np.zeros(3)), templates)
    rest, degrees = (deviations @ outside).T, len(deviations) - 1

    def cost(amplitudes: Floats) -> float:
        """Returns −2 ln of the likelihood and the prior, for each mock."""
        root = np.linalg.cholesky(outside.T @ matrix_at(amplitudes) @ outside)
        squares = np.sum(np.linalg.solve(root, rest) ** 2) + np.sum((amplitudes / _PRIOR) ** 2)
        return float(squares / degrees + 2 * np.log(np.diag(root)).sum())

    bounds = [(-3 * _PRIOR, 3 * _PRIOR)] * 3
    return np.asarray(minimize(cost, np.zeros(3), bounds=bounds, tol=1e-7).x)
