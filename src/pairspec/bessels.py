"""The functions i^ℓ j_ℓ(kr) of Eq. B.2 for many ℓ at once. A window matrix needs them.

For an odd ℓ they have one more factor i, since a window matrix takes the imaginary part of P_ℓ.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pairspec.base import Floats
from pairspec.quadrature import signs_of

_PHASE_STEP = 0.02  # the step in kr of the table


def by_recurrence(ells: list[int], x: Floats) -> Iterator[Floats]:
    """Yields i^ℓ j_ℓ(x) for each of the rising `ells`. Each order follows from the two below it."""
    inverse = 1 / x.clip(min=1)
    below, values = np.cos(x) * inverse, np.sin(x) * inverse
    for ell in range(ells[-1] + 1):
        if ell in ells:
            signed, small = signs_of([ell]) * values, x < max(ell, 1)
            signed[small] = _signed(ell, x[small])  # the recurrence fails there
            yield signed
        below, values = values, (2 * ell + 1) * inverse * values - below


def from_table(ells: list[int], last: float) -> Callable[[Floats], Iterator[Floats]]:
    """Returns a function that yields i^ℓ j_ℓ(x) for each of the `ells`, for any x up to `last`.

    It interpolates a table. That is less accurate, but quicker for the high ℓ of a θ cut.
    """
    phases = np.arange(0, last + 3 * _PHASE_STEP, _PHASE_STEP)
    tables = [_signed(ell, phases) for ell in ells]
    slopes = np.diff(tables)

    def interpolated(x: Floats) -> Iterator[Floats]:
        share, whole = np.modf(x / _PHASE_STEP)
        lower = whole.astype(np.intp)
        return (
            table[lower] + share * slope[lower] for table, slope in zip(tables, slopes, strict=True)
        )

    return interpolated


def _signed(ell: int, x: Floats) -> Floats:
    from scipy.special import spherical_jn  # slow to import

    return np.asarray(signs_of([ell]) * spherical_jn(ell, x))
