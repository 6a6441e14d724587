"""Fits the connected part of a covariance to a few mocks, or to a jackknife.

The Gaussian theory lacks the connected three- and four-point functions (§5.1). They make many bins
rise and fall together, in shapes that are smooth in k. A few templates span these shapes. α is
fitted to what the templates cannot describe. Within their span, the variance that the samples have
beyond the theory is added to the theory. So the samples need only give a small matrix.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.covariance import comparison

ENOUGH = 0.15  # there are enough samples if every error bar is known to this fraction
FALSE_ALARMS = 0.01  # the chance that each of two tests takes noise for a connected part
REPLICAS = 100
_DISTINCT = 1e-3  # a template that differs from the others by less than this fraction is dropped
_LOOSEST_ALPHA = 0.2  # α is not fitted if its error would be larger than this
_TRIALS = 4000  # the sets of Gaussian samples that give the chance of a false alarm


@dataclass(frozen=True, eq=False)
class Calibration:
    """The connected part of a covariance, T E Tᵀ, as it was fitted to mocks or to a jackknife.

    Attributes:
        templates: T, as [element, template]. Under the Gaussian theory, the amplitudes of these
            templates are independent and have unit variance.
        amplitudes: The amplitudes that were found, as [sample, template]. Their mean is zero.
        excess: E, the positive part of the amplitudes' covariance minus the unit matrix. It is zero
            if noise alone could well have caused it.
        uncertainty: The fractional error of the calibrated σ, in the direction where it is largest.
    """

    templates: Floats
    amplitudes: Floats
    excess: Floats
    uncertainty: float

    @property
    def connected(self) -> Floats:
        """The matrix that is added to the Gaussian theory. It has no negative eigenvalue."""
        return self.templates @ self.excess @ self.templates.T

    @property
    def factor(self) -> float:
        """The largest factor by which the calibration raises an error bar."""
        return math.sqrt(1 + np.linalg.eigvalsh(self.excess).max(initial=0))

    @property
    def allowed(self) -> float:
        """The largest factor on an error bar that the samples show, with their noise."""
        return math.sqrt(1 + np.linalg.eigvalsh(_excess(self.amplitudes)).max(initial=0))

    @property
    def enough(self) -> int:
        """The number of samples at which the `uncertainty` is `ENOUGH`."""
        return math.ceil((len(self.amplitudes) - 1) * (self.uncertainty / ENOUGH) ** 2) + 1

    def of(self, rows: NDArray[np.intp]) -> "Calibration":
        """Returns the calibration of these elements of the data vector."""
        return replace(self, templates=self.templates[rows])

    def replicas(self) -> Iterator[Floats]:
        """Yields the connected parts that other samples might have given, if this one is right.

        Each comes from as many Gaussian samples as would leave the same `uncertainty`. So a suite
        in which a few samples hold most of the variance counts as a smaller suite. It keeps
        enough samples to span the templates, as the real suite does.
        """
        if not self.excess.any():
            return
        degrees = max(round(1 / (2 * self.uncertainty**2)), len(self.excess))
        rng, samples = np.random.default_rng(0), min(degrees + 1, len(self.amplitudes))
        root = np.linalg.cholesky(self.excess + np.eye(len(self.excess)))
        for _ in range(REPLICAS):
            amplitudes = rng.standard_normal((samples, len(root))) @ root.T
            excess = _excess(amplitudes - amplitudes.mean(axis=0))
            yield self.templates @ excess @ self.templates.T


def beside(theory: Floats, templates: Floats) -> Floats:
    """Returns the combinations of bins to which no template adds, as [element, combination].

    Under the `theory` they are independent and have unit variance.
    """
    root = np.linalg.cholesky(theory)
    inside = _span(np.linalg.solve(root, templates))
    rest = np.linalg.qr(inside, "complete")[0][:, inside.shape[1] :]
    return np.asarray(np.linalg.solve(root.T, rest))


def fit_alpha_beside(
    theory_at: Callable[[float], Floats], templates: Floats, deviations: Floats
) -> tuple[float, float | None]:
    """Returns α and its error, from the combinations of bins to which no template adds.

    `deviations` holds each sample's data vector minus the mean. If those combinations are too few
    to fix α, the result is 1 and None.
    """
    outside = beside(theory_at(1.0), templates)
    samples, rest = len(deviations), deviations @ outside

    def rest_at(alpha: float) -> Floats:
        return outside.T @ theory_at(alpha) @ outside

    if not rest.size or comparison.alpha_error(rest_at, 1.0, samples) > _LOOSEST_ALPHA:
        return 1.0, None
    alpha = comparison.fit_alpha(rest_at, rest.T @ rest / (samples - 1))
    return alpha, comparison.alpha_error(rest_at, alpha, samples)


def fit_connected(gaussian: Floats, templates: Floats, deviations: Floats) -> Calibration:
    """Returns the most likely connected part within the span of the `templates`.

    `gaussian` is the theory's matrix, and `deviations` holds each sample's data vector minus the
    mean. The first template must be the overall amplitude of the clustering.
    """
    root = np.linalg.cholesky(gaussian)
    span = _span(np.linalg.solve(root, templates))
    amplitudes = np.linalg.solve(root, deviations.T).T @ span
    excess = _excess(amplitudes)
    overall = span.T @ np.linalg.solve(root, templates[:, 0])
    if not (_is_significant(excess, len(amplitudes)) or _varies_too_much(amplitudes, overall)):
        excess = np.zeros_like(excess)
    return Calibration(root @ span, amplitudes, excess, _uncertainty(amplitudes, excess))


def _span(columns: Floats) -> Floats:
    """Returns orthonormal columns that span the same space as these."""
    lengths = np.linalg.norm(columns, axis=0)
    vectors, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
    return np.asarray(vectors[:, sizes > _DISTINCT])


def _excess(amplitudes: Floats) -> Floats:
    values, vectors = np.linalg.eigh(amplitudes.T @ amplitudes / (len(amplitudes) - 1))
    return np.asarray(vectors * (values - 1).clip(min=0) @ vectors.T)


def _is_significant(excess: Floats, samples: int) -> bool:
    """Says whether an excess raises the likelihood (Eq. 6.11) more than noise is likely to."""

    def gain(values: Any) -> Any:
        return np.sum(values.clip(min=0) - np.log1p(values.clip(min=0)), axis=-1)

    # These are the covariances of Gaussian samples, by Bartlett's decomposition.
    rng, degrees, size = np.random.default_rng(0), samples - 1, len(excess)
    diagonal = np.arange(rank := min(size, degrees))
    roots = np.tril(rng.standard_normal((_TRIALS, size, rank)), -1)
    roots[:, diagonal, diagonal] = rng.chisquare(degrees - diagonal, (_TRIALS, rank)) ** 0.5
    noise = gain(np.linalg.eigvalsh(roots.swapaxes(1, 2) @ roots) / degrees - 1)
    return bool(gain(np.linalg.eigvalsh(excess)) > np.quantile(noise, 1 - FALSE_ALARMS))


def _varies_too_much(amplitudes: Floats, direction: Floats) -> bool:
    """Says whether the amplitudes vary more in one direction than noise is likely to cause.

    The connected part is usually largest in the overall amplitude. A test of that one direction
    sees a smaller excess than the test of all directions can.
    """
    from scipy.special import chdtri  # slow to import

    limit = chdtri(len(amplitudes) - 1, FALSE_ALARMS)
    return bool(np.sum((amplitudes @ direction) ** 2) > limit * (direction @ direction))


def _uncertainty(amplitudes: Floats, excess: Floats) -> float:
    """Returns the fractional error of σ along the eigenvector of the excess where it is largest.

    It is 1 / √(2 (N − 1)) for N Gaussian samples. It is larger if a few samples hold most of the
    variance, as when a rare halo raises the power of one mock.
    """
    values, vectors = np.linalg.eigh(excess)
    squares = (amplitudes @ vectors[:, values > 1e-9]) ** 2
    spread = np.var(squares / squares.mean(axis=0), axis=0).max(initial=2)
    return math.sqrt(spread / (4 * (len(amplitudes) - 1)))
