"""Estimates the weight of the pairs at zero separation, without counting any pairs.

A count leaves these pairs out (§2.4), but a mesh includes them. So they must be subtracted from
what the mesh gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats

_SAMPLE = 2**15  # about this many points are picked from a large catalogue
_BLOCK = 2**20  # rows that are hashed at a time
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # the multiplier of the hash


@dataclass(frozen=True, eq=False)
class HashedSample:
    """Some points of a catalogue, picked by a hash of their x coordinate.

    The choice depends only on the position. So if two catalogues share a point, and pick the same
    share of their points, both pick it or neither does.

    Attributes:
        share: The chance that a point is picked.
        rows: x, y, z and w / Σw of the picked points, with shape (4, points).
        shot_noise: Σw² / (Σw)² of the whole catalogue.
    """

    share: float
    rows: Floats
    shot_noise: float

    @classmethod
    def of(
        cls, positions: Floats, weights: NDArray[np.floating], size: float = _SAMPLE
    ) -> "HashedSample":
        """Picks about `size` of the points."""
        share, total = min(1.0, size / len(weights)), weights.sum(dtype=np.float64)
        picked = _picked(positions[:, 0], share)
        rows = np.vstack([positions[picked].T, weights[picked] / total])
        squares = np.einsum("i,i", weights, weights, dtype=np.float64)
        return cls(share, rows, float(squares / total**2))

    def overlap(self, other: "HashedSample") -> float:
        """Estimates Σ w_i w_j / (Σw₁ Σw₂) over the pairs of two catalogues at zero separation.

        For a catalogue with itself this is `shot_noise`, or more if it repeats positions. Two
        catalogues may share any part of their points, and their rows need not be sorted alike.
        """
        low, high = sorted([other, self], key=lambda x: x.share)  # `high` is thinned to low.share
        ours, theirs = high.rows[:, _picked(high.rows[0], low.share)], low.rows
        if not ours[3].any():
            return self.shot_noise * (other is self)
        points = np.hstack([ours, theirs])
        by_position = np.lexsort(points[:3])
        places = np.empty(len(by_position), np.intp)  # equal positions get the same number
        places[by_position] = np.append(0, np.cumsum(np.diff(points[:3, by_position]).any(axis=0)))
        a = np.bincount(places[: ours.shape[1]], ours[3], len(places))
        b = np.bincount(places[ours.shape[1] :], theirs[3], len(places))
        return float(high.shot_noise * np.sum(a * b) / np.sum(ours[3] ** 2))


def exact_overlap(catalogs: Sequence[tuple[Floats, NDArray[np.floating]]]) -> float:
    """Returns what `HashedSample.overlap` estimates, for one catalogue with itself or for two.

    Each catalogue is given as its positions and weights. All points are compared only if a small
    sample shows that different points share a position, which is rare.
    """
    if len(catalogs) == 2:
        if not _share_a_position(*sorted((positions for positions, _ in catalogs), key=len)):
            return 0.0
    else:
        sample = HashedSample.of(*catalogs[0], _SAMPLE / 8)
        if math.isclose(sample.overlap(sample), sample.shot_noise, rel_tol=1e-6):
            return sample.shot_noise
    samples = [HashedSample.of(*each, np.inf) for each in catalogs]
    return samples[0].overlap(samples[-1])


def _share_a_position(small: Floats, large: Floats) -> bool:
    """Says whether any point in a sample of the smaller catalogue is also in the larger one."""
    share = min(1.0, _SAMPLE / 8 / len(small))
    ours, rows = small[_picked(small[:, 0], share)], _picked(large[:, 0], share)
    theirs = large[rows[np.isin(large[rows, 0], ours[:, 0])]]
    return not set(map(tuple, ours.tolist())).isdisjoint(map(tuple, theirs.tolist()))


def _picked(x: Floats, share: float) -> NDArray[np.intp]:
    """Returns the indices of the values whose hash lies in the lowest `share` of its range."""
    bits, limit = x.view(np.uint64), np.uint64(share * 2**63)
    starts = range(0, max(len(bits), 1), _BLOCK)
    blocks = (i + np.flatnonzero(bits[i : i + _BLOCK] * _SCRAMBLE >> 1 < limit) for i in starts)
    return np.concatenate(list(blocks))
