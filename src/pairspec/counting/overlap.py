"""The pairs at zero separation, which a mesh holds and a count leaves out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats

_SAMPLE = 2**15
_BLOCK = 2**20
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class HashedSample:
    """Points of a catalogue, picked by a hash of x. Any catalogue then picks the same points."""

    share: float
    rows: Floats  # x, y, z, and the weight over Σw
    shot_noise: float  # Σw² / (Σw)² of the whole catalogue

    @classmethod
    def of(cls, positions: Floats, weights: NDArray[np.floating]) -> "HashedSample":
        share, total = min(1.0, _SAMPLE / len(weights)), weights.sum(dtype=np.float64)
        picked = _picked(positions[:, 0], share)
        rows = np.vstack([positions[picked].T, weights[picked] / total])
        squares = np.einsum("i,i", weights, weights, dtype=np.float64)
        return cls(share, rows, float(squares / total**2))

    def overlap(self, other: "HashedSample") -> float:
        """Σ w_i w_j over the pairs at one position, over Σw Σw of the two catalogues.

        With itself that is the shot noise, unless the catalogue repeats positions. Two catalogues
        may share any part of their points, in any order.
        """
        fewer, more = sorted([self, other], key=lambda x: -x.share)
        ours, theirs = fewer.rows[:, _picked(fewer.rows[0], more.share)], more.rows
        if not ours[3].any():
            return self.shot_noise * (other is self)
        points = np.hstack([ours, theirs])
        order = np.lexsort(points[:3])
        places = np.empty(len(order), np.intp)  # equal positions get the same number
        places[order] = np.append(0, np.cumsum(np.diff(points[:3, order]).any(axis=0)))
        a, b = (
            np.bincount(own, rows[3], len(places))
            for own, rows in zip(np.split(places, [ours.shape[1]]), (ours, theirs), strict=True)
        )
        return float(fewer.shot_noise * np.sum(a * b) / np.sum(ours[3] ** 2))


def _picked(x: Floats, share: float) -> NDArray[np.intp]:
    bits, limit = x.view(np.uint64), np.uint64(share * 2**63)
    starts = range(0, max(len(bits), 1), _BLOCK)
    blocks = (i + np.flatnonzero(bits[i : i + _BLOCK] * _SCRAMBLE >> 1 < limit) for i in starts)
    return np.concatenate(list(blocks))
