"""The pairs at zero separation, which a mesh holds and a count leaves out."""

import math

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog

_SAMPLE = 2**15
_BLOCK = 2**20
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def overlap(first: Catalog, second: Catalog) -> float:
    """Σ w_i w_j over the pairs at one position, over Σw Σw of the two catalogues.

    For one catalogue that is Σw² / (Σw)², unless it repeats positions. Two catalogues may share
    any part of their points, in any order. Large ones are judged from a sample.
    """
    share = min(1, _SAMPLE / max(len(first), len(second)))
    ours = _sample(first, share)
    theirs = ours if second is first else _sample(second, share)
    weights = first.weights, second.weights
    shot_noise = math.prod(math.sqrt(np.einsum("i,i", w, w)) / float(w.sum()) for w in weights)
    if not (ours.size and theirs.size):
        return shot_noise * (second is first)

    points = np.hstack([ours, theirs])
    order = np.lexsort(points[:3])
    places = np.empty(len(order), np.intp)  # equal positions get the same number
    places[order] = np.append(0, np.cumsum(np.diff(points[:3, order]).any(axis=0)))
    a, b = (
        np.bincount(own, sample[3], len(places)) / np.linalg.norm(sample[3])
        for own, sample in zip(np.split(places, [ours.shape[1]]), (ours, theirs), strict=True)
    )
    return float(shot_noise * np.sum(a * b))


def _sample(points: Catalog, share: float) -> Floats:
    """Rows of x, y, z and w. A hash of x picks the points, so all copies of one are picked."""
    bits, limit = points.positions[:, 0].view(np.uint64), np.uint64(share * 2**63)
    starts = range(0, len(bits), _BLOCK)
    picked = (i + np.flatnonzero(bits[i : i + _BLOCK] * _SCRAMBLE >> 1 < limit) for i in starts)
    rows = np.concatenate(list(picked))
    return np.vstack([points.positions[rows].T, points.weights[rows]])
