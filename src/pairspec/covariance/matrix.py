"""What every covariance has: the layout of its data vector, and an inverse that is checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type, warn
from pairspec.estimators import Bispectrum, Estimator, Multipoles, PowerEstimator, PowerSpectrum

# Eigenvalues of the correlation matrix. The tables hold a bin to about 1e-3 σ, so that below the
# first a mode's variance may be mostly their error, and below the second it is rounding.
DOUBTFUL, SINGULAR = 1e-6, 1e-11
MOST_ELEMENTS = 5000  # of a data vector; each matrix then takes 200 MB


@dataclass(frozen=True, eq=False)
class Block:
    """One statistic of a data vector: all bins of its first ℓ, then those of the next."""

    symbol: str  # "P", "xi" or "B"
    bins: Floats
    ells: tuple[int, ...]
    r0: Floats | None  # of each bin of a spectrum
    phi: str
    fingerprints: tuple[str, ...]  # of the data of each mock, or of the one catalogue
    mesh: bool | None = None  # true if DR is from a mesh

    @classmethod
    def of(cls, result: Multipoles) -> "Block":
        check_type(result, "each mock's result", Multipoles)
        r0 = None
        if isinstance(result, PowerSpectrum | Bispectrum):
            r0 = np.full(len(result.bins), result.r0)
        fingerprint, phi = result.counts.catalogs["data"].fingerprint, result.correction.method
        mesh = bool(result.counts.mesh) or None
        return cls(result.symbol, result.bins, result.ells, r0, phi, (fingerprint,), mesh)

    @classmethod
    def of_request(
        cls, estimator: Estimator[Any], fingerprint: str, mesh: bool | None = None
    ) -> "Block":
        r0 = estimator.r0 if isinstance(estimator, PowerEstimator) else None
        symbol = "xi" if r0 is None else "P"
        return cls(symbol, estimator.bins, estimator.ells, r0, estimator.phi, (fingerprint,), mesh)

    def __len__(self) -> int:
        return len(self.ells) * len(self.cells)

    @property
    def cells(self) -> Floats:
        """The edges of each element of one ℓ. A bispectrum's are those of two bins, k1 ≤ k2."""
        if self.symbol != "B":
            return self.bins
        return np.hstack([self.bins[index] for index in np.triu_indices(len(self.bins))])

    def has_bins_of(self, other: "Block") -> bool:
        return (
            (self.symbol, self.ells) == (other.symbol, other.ells)
            and np.array_equal(self.bins, other.bins)
            and np.array_equal(np.asarray(self.r0), np.asarray(other.r0))
        )


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """Of one survey's data vector, in which the blocks follow in order."""

    blocks: dict[str, Block]
    covariance: Floats
    correlation: Floats
    precision: Floats | None  # None where there is no usable inverse

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.blocks)}: {len(self.sigma)} bins>"

    @property
    def sigma(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def rows_of(self, names: Sequence[str]) -> NDArray[np.intp]:
        """Where these blocks stand in the data vector."""
        sizes = {name: len(block) for name, block in self.blocks.items()}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        return np.concatenate([starts[name] + np.arange(sizes[name]) for name in names])


def check_size(elements: int) -> None:
    if elements > MOST_ELEMENTS:
        raise InputError(
            f"a covariance of {elements:,} bins is over the limit of {MOST_ELEMENTS:,}"
        )


def correlation_of(covariance: Floats) -> Floats:
    """Zero in the rows and columns of bins that do not vary."""
    variance = np.diag(covariance)
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    return np.asarray(covariance / np.outer(scale, scale))


def redundancy(smallest: float) -> str:
    return (
        f"the correlation matrix has an eigenvalue of {smallest:.0e}, so some bins repeat others. "
        "Use k bins wider than 3/R0, and fewer bins where P and ξ cover the same scales"
    )


def inverse(covariance: Floats, if_negative: str = "") -> Floats | None:
    """None, with a warning that says why, unless the matrix is safely positive definite."""
    correlation, variance = correlation_of(covariance), np.diag(covariance)
    smallest = float(np.linalg.eigvalsh(correlation)[0])
    if variance.min() < 0 or smallest < -SINGULAR:
        fault = f"the covariance is not positive definite. {if_negative}"
    elif not variance.all():
        fault = f"element {np.argmin(variance)} of the data vector never varies. Drop that bin"
    elif smallest < SINGULAR:
        fault = redundancy(smallest)
    else:
        if smallest < DOUBTFUL:
            warn(f"the precision matrix is doubtful: {redundancy(smallest)}")
        result = np.linalg.inv(correlation) / np.sqrt(np.outer(variance, variance))
        return np.asarray((result + result.T) / 2)
    warn(f"there is no precision matrix: {fault}")
    return None
