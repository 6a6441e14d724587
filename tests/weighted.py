"""Sums over every pair in float64, with the weights of pairs. Nothing here comes from pairspec."""

from dataclasses import dataclass

import direct
import numpy as np
from scipy.stats import hypergeom

ROUNDING = 3e-5  # Mpc/h; float32 may move a pair of these catalogues this far


@dataclass
class Points:
    """Rows of x y z w. `bits` are booleans as [point, run], and `pip` has pycorr's settings."""

    rows: np.ndarray
    bits: np.ndarray | None = None
    pip: dict | None = None

    def inverse(self, shared):
        below = self.pip.get("noffset", 1) + np.asarray(shared, float)
        runs = self.pip.get("nrealizations", self.bits.shape[1] + 1)
        return np.where(below > 0, runs / np.maximum(below, 1), self.pip.get("default_value", 0))

    @property
    def own(self):
        return self.rows[:, 3] * (1 if self.bits is None else self.inverse(self.bits.sum(axis=1)))


def unrelated(a, b):
    """G for each pair of points."""
    always = a.pip.get("nalways", 0)
    runs = a.pip.get("nrealizations", a.bits.shape[1] + 1) - a.pip.get("noffset", 1) - always
    (ours, i), (theirs, j) = (
        np.unique(x.bits.sum(1) - always, return_inverse=True) for x in (a, b)
    )
    shared = np.arange(runs + 1)
    chances = np.exp(hypergeom.logpmf(shared, runs, ours[:, None, None], theirs[:, None]))
    return (chances @ a.inverse(always + shared))[np.ix_(i, j)]


def pair_weights(a, b, auto):
    """The weight of each pair as a matrix, and their norm."""
    weights = norms = np.outer(a.own, b.own)
    if a.bits is not None and b.bits is not None:
        plain = np.outer(a.rows[:, 3], b.rows[:, 3])
        p = a.inverse(a.bits.astype(float) @ b.bits.T)
        if a.pip.get("normalization") == "counter":
            weights = weights * p / unrelated(a, b)
        else:
            weights, norms = plain * p, plain * unrelated(a, b)
    return weights, norms.sum() - auto * np.trace(norms)


@dataclass
class Pairs(direct.Pairs):
    theta: np.ndarray  # in degrees
    norm: float


def pairs(first, second, radius, los="midpoint", box=None, cut=0, table=None):
    """Ordered pairs with normalised weights. `table` holds θ and A."""
    a, b = first, second or first
    weights, norm = pair_weights(a, b, second is None)
    d = b.rows[None, :, :3] - a.rows[:, None, :3]
    if box is not None:
        d -= np.multiply(box, np.round(d / box))
    r = np.sqrt(np.einsum("ijk,ijk->ij", d, d))
    i, j = np.nonzero((r > 0) & (r < radius))
    d, r, w, x, y = d[i, j], r[i, j], weights[i, j], a.rows[i, :3], b.rows[j, :3]
    sight = np.eye(3)[["xyz".index(los)]] if box else x + d * (los == "midpoint") / 2
    mu = np.sum(d * sight, axis=1) / r / np.linalg.norm(sight, axis=1)
    theta = np.degrees(np.arctan2(np.linalg.norm(np.cross(x, y), axis=1), np.sum(x * y, axis=1)))
    if table is not None:
        w = w * np.interp(-np.cos(np.radians(theta)), -np.cos(np.radians(table[0])), table[1], 1, 1)
    kept = theta >= cut
    return Pairs(r[kept], mu[kept], w[kept] / norm, second is None, theta[kept], norm)


def terms(data, randoms, radius, data2=None, randoms2=None, tables=None, **how):
    """DD, DR, RD and RR by name. `tables` has the angular upweights of some terms."""
    ends = {"DD": (data, data2), "DR": (data, randoms2 or randoms), "RD": (randoms, data2 or data)}
    ends["RR"] = randoms, randoms2
    return {x: pairs(*y, radius, **how, table=(tables or {}).get(x)) for x, y in ends.items()}


def signed(by_name):
    """The terms as `direct.power` takes them."""
    return [(1 if name[0] == name[1] else -1, each) for name, each in by_name.items()]


def distance_to(edges, x):
    """The distance from each x to the nearest of the sorted edges."""
    edges = np.asarray(edges)
    return np.abs(x - edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, x)])


def histogram(each, edges, slices, pi_max=None):
    """The normalised sums, and the weight of the pairs that float32 may put in another bin."""
    across, along = each.r, each.mu
    if pi_max:
        across, along = each.r * np.sqrt(1 - each.mu**2), each.r * each.mu
    cuts = np.linspace(-1, 1, slices + 1) * (pi_max or 1)
    sums = np.histogram2d(
        across, along.clip(-1, 1) if not pi_max else along, [edges, cuts], weights=each.w
    )[0]
    near = distance_to(edges, across) < ROUNDING
    inner = cuts if pi_max else cuts[1:-1]
    if len(inner):
        near |= distance_to(inner, along) * (1 if pi_max else each.r) < ROUNDING
    return sums, np.abs(each.w[near]).sum()


def assert_histogram(table, each):
    layout = table.layout
    sums, doubtful = histogram(each, layout.edges, layout.slices, layout.pi_max)
    assert doubtful < 1e-3 * np.abs(sums).sum()
    assert np.abs(table.normalised - sums).sum() <= 2 * doubtful + 2e-6 * np.abs(sums).sum()


def random_bits(size, length, seed):
    """Bits that are correlated between points. A fifth of the points have them all set."""
    rng = np.random.default_rng(seed)
    chances = rng.uniform(0.3, 1, (size, 1)).round(1) * rng.uniform(0.6, 1, length)
    return (rng.random((size, length)) < chances) | (rng.random((size, 1)) < 0.2)
