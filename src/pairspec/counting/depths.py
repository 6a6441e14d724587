"""How the randoms are spread in distance. The window of a θ cut depends on that."""

import math
from collections.abc import Sequence

import numpy as np

from pairspec.base import Floats
from pairspec.catalog.density import in_bulk
from pairspec.counting.tree import Tree

_SHELLS = 128
_SAMPLE = 1_000_000  # at most about this many points of a catalogue are used


def depths_of(first: Tree, second: Tree | None) -> Floats:
    """Returns the depth profile of one region, with shape (1, 3, shells).

    Its three rows are the distances from the observer, in Mpc/h, and the weighted densities n₁ and
    n₂ of the two tracers' randoms there. They are scaled so that Σ d² n₁ n₂ is 1. Regions are
    joined along the first axis, and that sum is then each region's share of the close pairs.
    """
    samples = []
    for tree in (first, second or first):
        positions, weights = (x[:: math.ceil(len(tree) / _SAMPLE)] for x in tree.points)
        samples.append((np.linalg.norm(positions, axis=1), weights.astype(np.float64)))
    edges = np.histogram_bin_edges(np.concatenate([x[in_bulk(x)] for x, _ in samples]), _SHELLS)
    distances = (edges[1:] + edges[:-1]) / 2
    ours, theirs = (np.histogram(x, edges, weights=w)[0] / distances**2 for x, w in samples)
    return np.array([[distances, ours / (np.sum(distances**2 * ours * theirs) or 1), theirs]])


def joined_depths(profiles: Sequence[Floats], shares: Sequence[float]) -> Floats:
    """Joins the profiles of regions that have these `shares` of the close pairs."""
    factors = (np.array([[1], [share / sum(shares)], [1]]) for share in shares)
    return np.concatenate([x * y for x, y in zip(profiles, factors, strict=True)])


def pairs_by_distance(profile: Floats, r: Floats) -> tuple[Floats, Floats]:
    """Returns distances of a pair's mid-point, and their shares of the pairs as [r, distance].

    The pairs lie along the line of sight, and have the separations `r`. The density is taken to be
    a function of direction times a function of distance.
    """
    shares = []
    for distances, ours, theirs in profile:
        near, far = (distances + sign * r[:, None] / 2 for sign in (-1, 1))
        a, b, c, d = (np.interp(x, distances, n, 0, 0) for n in (ours, theirs) for x in (near, far))
        shares.append(distances**2 * (a * d + b * c))
    joined = np.hstack(shares)
    totals = joined.sum(axis=1, keepdims=True)
    return profile[:, 0].ravel(), joined / np.where(totals > 0, totals, np.inf)
