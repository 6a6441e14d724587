"""Fits α, and compares a theory covariance with an estimate (§6.3.2 and §6.3.3).

The estimate is a covariance from mocks or from a jackknife. Its samples are the mocks or the
jackknife regions. Below, C is the estimate, and Ψ is the inverse of the theory covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats, InputError, warn

ALPHAS = (0.02, 50.0)  # the range in which α is searched for


@dataclass(frozen=True, eq=False)
class Comparison:
    """How well a theory covariance agrees with an estimate C from mocks or a jackknife.

    Below, Ψ is the inverse of the theory covariance.

    Attributes:
        against: The source of the estimate: "mocks" or "jackknife".
        samples: The number of mocks or of jackknife regions.
        shared_randoms: Whether all mocks have the same randoms. The estimate then lacks the noise
            of RR, so the comparison leaves that noise out of the theory covariance too.
        sigma: The estimate's standard deviation of each element of the data vector.
        alpha_error: The error of α, from the Fisher information. It is None if α was not fitted.
        divergence: The Kullback-Leibler divergence (Eq. 6.11). It is None unless there are more
            samples than bins.
        expected_divergence: The mean divergence if the theory is right and the samples are Gaussian
            (the exact form of Eq. 6.12).
        discriminant: The matrix √Ψᵀ C √Ψ − 1 (Eq. 6.14), which is zero for perfect agreement.
        residual_precision: The estimate's precision matrix minus Ψ, or None if the estimate has no
            precision matrix. Eq. 6.13 has the opposite sign, and divides by the k of both bins.
    """

    against: str
    samples: int
    shared_randoms: bool
    sigma: Floats
    alpha_error: float | None
    divergence: float | None
    expected_divergence: float | None
    discriminant: Floats
    residual_precision: Floats | None

    @property
    def noun(self) -> str:
        """The word for the samples."""
        return "mocks" if self.against == "mocks" else "jackknife regions"

    def estimate(self, theory: Floats) -> Floats:
        """Returns the estimate's matrix C, given the matrix that it was compared with."""
        scale = np.outer(*[np.sqrt(np.diag(theory))] * 2)
        inverse_root = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(theory / scale)))
        whitened = self.discriminant + np.eye(len(theory))
        return np.asarray(inverse_root.T @ whitened @ inverse_root * scale)


def fit_alpha(theory_at: Callable[[float], Floats], estimate: Floats) -> float:
    """Returns the α that maximises the likelihood L1 (Eq. 6.11).

    `theory_at` gives the theory covariance for any α. L1 needs no inverse of the noisy `estimate`,
    so the fit works with few samples.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    scale = np.sqrt(np.outer(*[np.diag(theory_at(1.0))] * 2))

    def cost(log_alpha: float) -> float:
        """Returns −log L1, without the terms that do not depend on α."""
        values, vectors = np.linalg.eigh(theory_at(np.exp(log_alpha)) / scale)
        if values[0] <= 0:
            return 1e100
        return float(np.sum((estimate / scale @ vectors) * vectors / values) + np.log(values).sum())

    grid = np.log(np.geomspace(*ALPHAS, 41))
    best = int(np.argmin([cost(x) for x in grid]))
    if best in (0, len(grid) - 1):
        raise InputError(
            f"no α from {ALPHAS[0]:g} to {ALPHAS[1]:g} fits the covariance to compare with: check "
            "that it has the same survey and density as the theory, and that ξ is of these galaxies"
        )
    alpha = float(np.exp(minimize_scalar(cost, bounds=(grid[best - 1], grid[best + 1])).x))
    if not 0.5 < alpha < 2:
        warn(
            f"α = {alpha:.2f} is far from 1, so the Gaussian theory describes this survey poorly. "
            "Unless you calibrate it, its errors may be far too small"
        )
    return alpha


def alpha_error(theory_at: Callable[[float], Floats], alpha: float, samples: int) -> float:
    """Returns the error of a fitted α, from the Fisher information of Gaussian samples."""
    step = 1e-3 * alpha
    derivative = (theory_at(alpha + step) - theory_at(alpha - step)) / (2 * step)
    change = np.linalg.solve(theory_at(alpha), derivative)
    return float(max((samples - 1) / 2 * np.sum(change * change.T), 1e-300) ** -0.5)


def discriminant(precision: Floats, estimate: Floats) -> Floats:
    """Returns the discriminant matrix √Ψᵀ C √Ψ − 1 (Eq. 6.14)."""
    root = np.linalg.cholesky(precision)
    return np.asarray(root.T @ estimate @ root - np.eye(len(root)))


def divergences(discriminant: Floats, samples: int) -> tuple[float | None, float | None]:
    """Returns the Kullback-Leibler divergence (Eq. 6.11), and its mean if the theory is right.

    The mean is exact for Gaussian samples. For p bins and many samples N it tends to p (p + 1) / 4N
    (Eq. 6.12). Both values are None if the estimate is singular.
    """
    from scipy.special import digamma  # slow to import

    size, degrees = len(discriminant), samples - 1
    excess = np.linalg.eigvalsh(discriminant)
    if degrees < size or excess[0] <= -1:
        return None, None
    logs = digamma((degrees - np.arange(size)) / 2) + np.log(2 / degrees)
    return float(np.sum(excess - np.log1p(excess)) / 2), float(-logs.sum() / 2)
