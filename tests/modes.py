"""The bispectrum as float64 sums over modes, and over triples. Nothing here comes from pairspec."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, spherical_jn
from scipy.stats import qmc


def sugiyama(name, a, b, n):
    """The basis function times 1 / ⟨S²⟩, for unit vectors [..., axis] that broadcast."""
    ab, an, bn = (np.sum(x * y, axis=-1) for x, y in ((a, b), (a, n), (b, n)))
    return {
        "000": lambda: 1 + 0 * ab,
        "110": lambda: 3 * ab,
        "220": lambda: 7.5 * ab * ab - 2.5,
        "202": lambda: 5 * eval_legendre(2, an) + 0 * ab,
        "022": lambda: 5 * eval_legendre(2, bn) + 0 * ab,
        "112": lambda: 6 * (3 * an * bn - ab) / 2,
        "404": lambda: 9 * eval_legendre(4, an) + 0 * ab,
    }[name]()


class BoxModes:
    """The amplitudes of w and of w² at all modes up to twice the largest k."""

    def __init__(self, rows, box, bins, values=1):
        self.box, self.bins = np.array(box, float), np.asarray(bins)
        w = rows[:, 3] / rows[:, 3].sum()
        self.norm = (1 - 3 * np.sum(w**2) + 2 * np.sum(w**3)) / self.box.prod() ** 2
        w = w * values
        self.last = np.ceil(2 * self.bins.max() * self.box / (2 * np.pi)).astype(int)
        axes = [np.arange(-n, n + 1) for n in self.last]
        each = zip(axes, rows.T, self.box, strict=False)
        x, y, z = (np.exp(-2j * np.pi * np.outer(n, at) / side) for n, at, side in each)
        self.field, self.squares = (np.array([y * a * w**p @ z.T for a in x]) for p in (1, 2))
        self.cubes = np.sum(w**3)
        self.numbers = np.array([*itertools.product(*axes)])

    def vectors(self, numbers):
        return 2 * np.pi * numbers / self.box

    def shell(self, index):
        k, (low, high) = np.linalg.norm(self.vectors(self.numbers), axis=1), self.bins[index]
        return self.numbers[(k >= low) & (k < high) & (k > 0)]

    def triangles(self, a, b):
        """The three wavevectors of each closed triangle, and its sum over distinct triples."""
        first, second = (
            x.reshape(-1, 3) for x in np.broadcast_arrays(self.shell(a)[:, None], self.shell(b))
        )
        closed = (first + second).any(axis=1)
        sides = [first[closed], second[closed], -(first + second)[closed]]
        places = [tuple((x + self.last).T) for x in sides]
        noise = sum(self.field[x] * self.squares[x].conj() for x in places) - 2 * self.cubes
        products = np.prod([self.field[x] for x in places], axis=0)
        return list(map(self.vectors, sides)), (products - noise).real / self.norm

    def of_two_sides(self, names, sight):
        values = np.zeros((len(names), len(self.bins), len(self.bins)))
        for a, b in np.ndindex(values.shape[1:]):
            sides, sums = self.triangles(a, b)
            values[:, a, b] = [
                np.mean(sugiyama(x, *map(unit, sides[:2]), sight) * sums) for x in names
            ]
        return values

    def of_three_sides(self, ells, sight, a, b, c):
        (_, _, third), sums = self.triangles(a, b)
        k = np.linalg.norm(third, axis=1)
        inside = (k >= self.bins[c, 0]) & (k < self.bins[c, 1])
        mu = unit(third[inside]) @ sight
        return [np.mean((2 * x + 1) * eval_legendre(x, mu) * sums[inside]) for x in ells]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def bin_bessels(ell, bins, r):
    """j_ℓ(kr) averaged over the volume of each bin, as [r, bin]."""
    x, weights = np.polynomial.legendre.leggauss(24)
    k = bins.mean(axis=1)[:, None] + np.diff(bins) * x / 2
    weights = weights * k**2 / np.sum(weights * k**2, axis=1, keepdims=True)
    grid = np.linspace(0, r.max(), 2000)
    table = np.sum(spherical_jn(ell, grid[:, None, None] * k) * weights, axis=-1)
    return np.column_stack([np.interp(r, grid, column) for column in table.T])


def over_triples(rows, bins, names):
    """The sum over all distinct triples of signed weights, as [multipole, k1, k2]."""
    total = np.zeros((len(names), len(bins), len(bins)))
    gaps = rows[None, :, :3] - rows[:, None, :3]
    r = np.linalg.norm(gaps, axis=-1)
    factors = (rows[:, 3] * (r > 0))[..., None]
    ells = {int(x) for name in names for x in name[:2]}
    legs = {x: bin_bessels(x, bins, r.ravel()).reshape(*r.shape, -1) * factors for x in ells}
    for centre, row in enumerate(rows):
        u = gaps[centre] / r[centre].clip(min=1e-30)[:, None]
        for own, name in zip(total, names, strict=True):
            first, second = int(name[0]), int(name[1])
            angular = sugiyama(name, u[:, None], u, unit(row[:3])) * (1 - np.eye(len(rows)))
            sign = (-1) ** ((first + second) // 2)
            own += sign * row[3] * legs[first][centre].T @ angular @ legs[second][centre]
    return total


def sampled_triangles(bins, samples):
    """Quasi-random closed triangles whose sides lie in three bins, and the weight of each."""
    uniform = qmc.Sobol(6, seed=0).random(samples).T
    k1, k2, k3 = (low + (high - low) * x for (low, high), x in zip(bins, uniform, strict=False))
    cosine = (k1**2 - k2**2 - k3**2) / (2 * k2 * k3)
    weights, cosine = k1 * k2 * k3 * (np.abs(cosine) < 1), cosine.clip(-1, 1)
    angles = 2 * np.pi * uniform[3], np.arccos(2 * uniform[4] - 1), 2 * np.pi * uniform[5]
    turn = Rotation.from_euler("ZYZ", np.column_stack(angles))
    second = turn.apply(np.column_stack([np.sqrt(1 - cosine**2), 0 * k1, cosine])) * k2[:, None]
    third = turn.apply([0, 0, 1.0]) * k3[:, None]
    return np.array([-second - third, second, third]), weights


def over_triples_in_three_bins(rows, bins):
    """Scoccimarro's ℓ = 0 and 2 of signed weights."""
    vectors, weights = sampled_triangles(bins, 2**14)
    a, b, c = (rows[:, 3] * np.exp(-1j * x @ rows[:, :3].T) for x in vectors)
    mu, means = unit(vectors[2]) @ unit(rows[:, :3]).T, []
    for ell in (0, 2):
        d = c * (2 * ell + 1) * eval_legendre(ell, mu)
        sums = [x.sum(axis=1) for x in (a, b, d, a * b, a * d, b * d, a * b * d)]
        distinct = sums[0] * sums[1] * sums[2] + 2 * sums[6]
        distinct -= sums[3] * sums[2] + sums[4] * sums[1] + sums[5] * sums[0]
        means.append(np.average(distinct.real, weights=weights))
    return np.array(means)
