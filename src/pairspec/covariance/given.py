"""A covariance matrix that the user has made in another way."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats, InputError, whole
from pairspec.covariance.matrix import SINGULAR, Block, Covariance, check_size, correlation_of
from pairspec.estimators import Measurement

_ROUNDING = 1e-3  # a matrix in text may differ from its transpose by this much, as a correlation


@dataclass(frozen=True, eq=False, repr=False)
class GivenCovariance(Covariance):
    """The user's own matrix. It has no `precision`, since a fit inverts only the bins that it uses.

    Attributes:
        samples: The number of mocks that it was estimated from, or 0 if it has no such noise.
    """

    samples: int

    @property
    def mocks(self) -> int:
        return self.samples


def given_covariance(
    matrix: Floats, results: Mapping[str, Measurement], mocks: int, name: str
) -> GivenCovariance:
    """Checks a matrix for the data vectors of these results. `name` is for the messages."""
    blocks, mocks = {x: Block.of(y) for x, y in results.items()}, whole(mocks, "mocks", 0)
    check_size(size := sum(map(len, blocks.values())))
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} has the shape {matrix.shape}, but the data vector has {size} elements: "
            f"{'; and '.join(map(str, blocks.values()))}. The matrix needs all of them, ℓ by ℓ"
        )
    if not (is_valid := np.isfinite(matrix).all(axis=1) & (np.diag(matrix) > 0)).all():
        row = np.argmin(is_valid) + 1
        raise InputError(f"{name}, row {row}: values must be finite, and the variance positive")
    correlation = correlation_of(matrix)
    if (gaps := np.abs(correlation - correlation.T)).max() > _ROUNDING:
        row, column = np.add(np.unravel_index(np.argmax(gaps), gaps.shape), 1)
        raise InputError(f"{name} is not symmetric, in row {row} and column {column}")
    if size > 1 and np.allclose(np.diag(matrix), 1):
        raise InputError(
            f"{name} has ones on its diagonal: give the covariance, not the correlation"
        )
    matrix, correlation = (matrix + matrix.T) / 2, (correlation + correlation.T) / 2
    # With too few mocks it is singular, but a fit to fewer bins may still use it.
    limit = -_ROUNDING if 0 < mocks <= size else SINGULAR
    if (smallest := np.linalg.eigvalsh(correlation)[0]) < limit:
        raise InputError(
            f"{name} is not positive definite: its correlation matrix has an eigenvalue of "
            f"{smallest:.1g}. It may have too few mocks or digits, or bins that repeat each other"
        )
    return GivenCovariance(blocks, matrix, correlation, None, mocks)
