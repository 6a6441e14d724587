"""The rows of a bispectrum's window, as sums of Sugiyama's multipoles in two sides.

A row in that basis is one such multipole. A bin in three sides limits the angle between the first
two, so it is a long series of them. Its factors change across a bin, which is cut in parts.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats
from pairspec.estimators.three_point import Indices, ThreePoint
from pairspec.harmonics import Degrees, basis, degrees_of, is_coupled
from pairspec.theory.bispectrum.matrix import orientations

_FINEST = 0.01  # h/Mpc; a series follows a model that changes over this range of the third side
_DEGREES = 8, 20  # the range of its largest degree
_PART_WIDTH, _PARTS = 0.005, (3, 8)  # a part of a bin in h/Mpc, and the range of their number
_SAMPLES = 12  # in a bin, at least
_ANGLES = 192, 5, 5  # for `orientations`


class RowGroup(NamedTuple):
    """What one multipole adds to some rows.

    Attributes:
        degrees: The multipole.
        rows: The rows.
        bins: The bins of their first two sides, as [side, row].
        factors: The factor on the multipole in each two parts of those bins, as [row, part, part].
    """

    degrees: Degrees
    rows: slice
    bins: Indices
    factors: Floats


def parts_of_bins(result: ThreePoint) -> Floats:
    """Returns the edges of the parts of each bin, as [bin, edge]."""
    parts = int(np.clip(math.ceil(np.diff(result.bins).max() / _PART_WIDTH - 1e-9), *_PARTS))
    low, high = result.bins.T
    return np.linspace(low, high, 1 + (parts if result.sides.shape[1] == 3 else 1), axis=1)


def rows_of(result: ThreePoint) -> Iterator[RowGroup]:
    for index, ell in enumerate(result.ells):
        if not len(found := np.flatnonzero(result.elements[:, 0] == index)):
            continue
        rows, bins = slice(found[0], found[-1] + 1), result.elements[found, 1:3].T
        if result.sides.shape[1] == 2:
            yield RowGroup(degrees_of(ell), rows, bins, np.ones((len(found), 1, 1)))
        else:
            last = int(np.clip(math.ceil(result.bins.max() / _FINEST), *_DEGREES))
            pairs = itertools.product(range(last + 1), repeat=2)
            series = [(a, b, ell) for a, b in pairs if is_coupled(a, b, ell)]
            for degrees, factors in zip(series, _factors(result, ell, series), strict=True):
                yield RowGroup(degrees, rows, bins, factors)


def _factors(result: ThreePoint, ell: int, series: list[Degrees]) -> Floats:
    """Returns the mean of (2ℓ + 1) L_ℓ(μ3) S over each row's triangles, as [S, row, part, part]."""
    first, second, shares = orientations(*_ANGLES)
    functions = np.array([basis(x, first, second) for x in series])
    parts = parts_of_bins(result).shape[1] - 1
    samples = math.ceil(_SAMPLES / parts)
    steps = (np.arange(parts * samples) + 0.5) / (parts * samples)
    k, cosines = result.bins[:, :1] + np.diff(result.bins) * steps, np.sum(first * second, axis=1)
    factors = []
    for (a, b), rows in itertools.groupby(result.sides.tolist(), lambda sides: sides[:2]):
        k1, k2 = k[a, :, None, None], k[b, :, None]
        k3, volumes = np.sqrt(k1**2 + k2**2 + 2 * k1 * k2 * cosines), (k1 * k2) ** 2 * shares
        mu = (k1 * first[:, 0] + k2 * second[:, 0]) / k3
        projector = (2 * ell + 1) * legendre.Legendre.basis(ell)(mu)
        for low, high in (result.bins[c] for _, _, c in rows):
            inside = volumes * ((k3 >= low) & (k3 < high))
            values = (inside * projector).reshape(parts, samples, parts, samples, -1)
            factors.append(values.sum(axis=(1, 3)) @ functions.T / inside.sum())
    return np.moveaxis(np.array(factors), -1, 0)
