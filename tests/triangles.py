"""The bispectrum and ζ as float64 sums over every triple. Nothing here comes from pairspec."""

import itertools
from math import factorial, prod, sqrt

import numpy as np
from direct import mean_bessel, window
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.spatial import KDTree
from scipy.special import eval_chebyt, eval_legendre, lpmv

TOLERANCE = 1e-4  # of the largest bin


def degrees(ell):
    return tuple(map(int, ell)) if isinstance(ell, str) else (ell, ell, 0)


def three_j(a, b, c, m):
    """Wigner's symbol for the orders m, −m and 0, by Racah's formula."""
    above = a + b - c, a - b + c, b + c - a, a + m, a - m, b + m, b - m, c, c
    total = 0
    for t in range(a + b - c + 1):
        below = t, c - b + t + m, c - a + t + m, a + b - c - t, a - t - m, b - t - m
        total += (-1) ** t / prod(map(factorial, below)) if min(below) >= 0 else 0
    return (-1) ** (a - b) * total * sqrt(prod(map(factorial, above)) / factorial(a + b + c + 1))


def shape(ell, cosines, mu1, mu2):
    """Sugiyama's S, from the cosines between the two sides, and of each to the line of sight."""
    a, b, c = degrees(ell)
    if c == 0:
        return eval_legendre(a, cosines)
    sines = np.sqrt((1 - mu1**2) * (1 - mu2**2))
    azimuths = np.arccos(np.clip((cosines - mu1 * mu2) / np.maximum(sines, 1e-300), -1, 1))
    total = 0
    for m in range(min(a, b) + 1):
        norm = sqrt(factorial(a - m) * factorial(b - m) / factorial(a + m) / factorial(b + m))
        factor = (-1) ** m * (2 if m else 1) * norm * three_j(a, b, c, m) / three_j(a, b, c, 0)
        total += factor * lpmv(m, a, mu1) * lpmv(m, b, mu2) * np.cos(m * azimuths)
    return total


def inverse_norm(ell):
    return prod(2 * x + 1 for x in degrees(ell)) * three_j(*degrees(ell), 0) ** 2


def radial_kernels(bins, ells, r0):
    """For each multipole and each side, a function of r that gives W j_ℓ as [r, bin]."""
    grid = np.linspace(0, r0, 200 + int(20 * np.max(bins) * r0))

    def of(ell):
        spline = CubicSpline(grid, np.column_stack([mean_bessel(ell, *b, grid) for b in bins]))
        return lambda r: spline(r) * window(r / r0)[..., None]

    return {ell: tuple(map(of, degrees(ell)[:2])) for ell in ells}


def separations(centre, rows, box):
    d = rows[:, :3] - centre[:3]
    return d if box is None else d - box * np.round(d / box)


def triple_sum(centres, first, second, kernels, r0, inverse_density, box=None, axis=2):
    """Σ w w w K / G as [ℓ, a, b]. Neighbours from the same array are distinct rows of it."""
    total = 0
    for centre in centres:
        legs = []
        for rows in (first, second):
            d = separations(centre, rows, box)
            r = np.linalg.norm(d, axis=1)
            near = (r > 0) & (r < r0)
            legs.append((d[near] / r[near, None], r[near], rows[near, 3]))
        (u, r1, w1), (v, r2, w2) = legs
        sight = centre[:3] / np.linalg.norm(centre[:3]) if box is None else np.eye(3)[axis]
        cosines, mu1, mu2 = (x.clip(-1, 1) for x in (u @ v.T, u @ sight[:, None], v @ sight))
        weights = centre[3] * np.outer(w1, w2) * inverse_density(r1, r2, cosines)
        if first is second:
            np.fill_diagonal(weights, 0)
        total += np.array(
            [
                f(r1).T @ (weights * shape(ell, cosines, mu1, mu2)) @ g(r2)
                for ell, (f, g) in kernels.items()
            ]
        )
    return total


def distinct_norm(*catalogs):
    """Σ w w w over triples in which no row stands twice."""
    norm = 1
    for rows in {id(x): x for x in catalogs}.values():
        elementary = first_symmetric_sums(rows[:, 3])
        times = sum(x is rows for x in catalogs)
        norm *= [1, 1, 2, 6][times] * elementary[times]
    return norm


def first_symmetric_sums(weights):
    sums = np.array([1.0, 0, 0, 0])
    for weight in weights:
        sums[1:] += weight * sums[:-1]
    return sums


def convention(ells):
    factors = [(-1) ** (sum(degrees(ell)[:2]) // 2) * inverse_norm(ell) for ell in ells]
    return np.array(factors)[:, None, None]


def survey(data, subsets, bins, ells, r0, inverse_density):
    kernels = radial_kernels(bins, ells, r0)
    return convention(ells) * excess(data, subsets, kernels, r0, inverse_density)


def excess(data, subsets, kernels, r0, inverse_density):
    """All eight terms of (D − R)³, each summed over the subsets and divided by its summed norm."""
    total = 0
    for letters in itertools.product("DR", repeat=3):
        choices = [[data if x == "D" else subset for x in letters] for subset in subsets]
        sums = sum(triple_sum(*fields, kernels, r0, inverse_density) for fields in choices)
        norm = sum(distinct_norm(*fields) for fields in choices)
        total += (-1) ** letters.count("R") * sums / norm
    return total


def periodic(data, box, bins, ells, r0, nodes, axis=2):
    """The random terms are integrals over uniform points, done in configuration space."""
    box = np.broadcast_to(np.asarray(box, float), 3)
    kernels, volume = radial_kernels(bins, ells, r0), box.prod()
    ddd = triple_sum(data, data, data, kernels, r0, lambda *_: volume**2, box, axis)
    total = ddd / distinct_norm(data, data, data)

    i, j = KDTree(data[:, :3] % box, boxsize=box).query_pairs(2 * r0, output_type="ndarray").T
    d = data[j, :3] - data[i, :3]
    d -= box * np.round(d / box)
    s = np.linalg.norm(d, axis=1)
    pairs = 2 * data[i, 3] * data[j, 3] * volume / distinct_norm(data, data)
    for index, (ell, kernel) in enumerate(kernels.items()):
        first, second, sight = degrees(ell)
        # Each integral has the axis of its pair, so only L_L of that pair's μ can multiply it.
        weights = pairs * eval_legendre(sight, d[:, axis] / np.maximum(s, 1e-300))
        weights *= (s > 0) | (sight == 0)
        total[index] -= np.tensordot(weights, overlap(ell, kernel, r0, np.max(bins), nodes)(s), 1)
        if first == 0 or second == 0:
            inner, outer = kernel if first == 0 else kernel[::-1]
            r = np.linspace(0, r0, 4001)
            integrals = simpson(4 * np.pi * r[:, None] ** 2 * inner(r), x=r, axis=0)
            near = (s > 0) & (s < r0)
            ddr = np.outer(weights[near] @ outer(s[near]), integrals)
            total[index] += 2 * np.outer(integrals, integrals) * (sight == 0)
            total[index] -= ddr * (second == 0) + ddr.T * (first == 0)
    return convention(ells) * total


def overlap(ell, kernel, r0, k_max, nodes):
    """∫ d³x K over centres, for two points s apart: in spheroidal coordinates about them."""
    (x, dx), (y, dy) = (np.polynomial.legendre.leggauss(n) for n in (nodes, 2 * nodes // 3))
    grid, values = np.linspace(0, 2 * r0, int(41 + 3 * k_max * r0)), []
    for s in grid:
        mean = (s / 2 + (r0 - s / 2) * (x + 1) / 2)[:, None]  # of the two distances
        r1, r2 = mean + s * y / 2, mean - s * y / 2
        cosines = ((r1**2 + r2**2 - s**2) / (2 * r1 * r2)).clip(-1, 1)
        mu1, mu2 = (mean * y + s / 2) / r1, (mean * y - s / 2) / r2
        volumes = np.pi * r1 * r2 * np.outer(dx * (r0 - s / 2), dy) * shape(ell, cosines, mu1, mu2)
        first, second = (
            f(np.minimum(r.ravel(), r0)) for f, r in zip(kernel, (r1, r2), strict=True)
        )
        values.append((first.T * volumes.ravel()) @ second)
    return make_interp_spline(grid, values, k=9)


def sharp_kernels(bins, ells):
    """As `radial_kernels`, but 1 inside each bin of r and 0 outside."""

    def inside(r):
        return (bins[:, 0] <= r[:, None]) & (r[:, None] < bins[:, 1])

    return dict.fromkeys(ells, (inside, inside))


def survey_zeta(data, subsets, bins, orders):
    """Solves the coupling of Slepian & Eisenstein (2015), with Wigner's symbols."""
    ells = np.arange(orders)
    rest = sharp_kernels(bins, ells.tolist()), bins.max(), lambda *_: 1
    nnn = excess(data, subsets, *rest)
    rrr = sum(triple_sum(x, x, x, *rest) for x in subsets)
    rrr /= sum(distinct_norm(x, x, x) for x in subsets)
    squares = np.zeros([orders] * 3)
    for j, k, ell in np.ndindex(squares.shape):
        if abs(j - k) <= ell <= j + k:
            squares[j, k, ell] = three_j(j, k, ell, 0) ** 2
    coupling = np.einsum("j,jab,jkl->abkl", 2 * ells + 1, rrr, squares)
    return np.linalg.solve(coupling, nnn.T[..., None])[..., 0].T


def periodic_zeta(data, box, bins, ells):
    """The terms with a random centre are integrals about each pair, by `shell_overlap`."""
    box, kernels = np.asarray(box, float), sharp_kernels(bins, ells)
    total = triple_sum(data, data, data, kernels, bins.max(), lambda *_: box.prod() ** 2, box)
    total /= distinct_norm(data, data, data)

    tree = KDTree(data[:, :3] % box, boxsize=box)
    i, j = tree.query_pairs(2 * bins.max(), output_type="ndarray").T
    d = data[j, :3] - data[i, :3]
    s = np.linalg.norm(d - box * np.round(d / box), axis=1)
    weights = 2 * data[i, 3] * data[j, 3] * box.prod() / distinct_norm(data, data)
    shells = 4 * np.pi / 3 * np.diff(bins**3)[:, 0]
    ddr = np.outer(weights[s > 0] @ kernels[ells[0]][0](s[s > 0]), shells)
    grid = np.linspace(0, 2 * bins.max(), 601)
    for index, ell in enumerate(ells):
        overlaps = make_interp_spline(grid, shell_overlap(ell, bins, grid))
        total[index] -= np.tensordot(weights, overlaps(s), 1)
        total[index] += (2 * np.outer(shells, shells) - ddr - ddr.T) * (ell == 0)
    return total / np.outer(shells, shells) * (2 * np.array(ells) + 1)[:, None, None]


def shell_overlap(ell, bins, s):
    """∫ L_ℓ d³x over centres, as [s, bin, bin]: in spherical coordinates about the first point.

    The rule in r1 has many equal steps and knows nothing of the kinks. The second bin limits μ.
    """
    y, dy = np.polynomial.legendre.leggauss(12)
    values, s = np.zeros((len(s), len(bins), len(bins))), np.maximum(s, 1e-6)[:, None]
    for a, b in itertools.combinations_with_replacement(range(len(bins)), 2):
        step = (bins[a, 1] - bins[a, 0]) / 200  # the weight of each of Gauss's two nodes
        r1 = bins[a, 0] + step * np.add.outer(np.arange(1, 200, 2), [-(3**-0.5), 3**-0.5]).ravel()
        high, low = (((r1**2 + s**2 - r2**2) / (2 * r1 * s)).clip(-1, 1) for r2 in bins[b])
        along = s[..., None] * (low[..., None] + (high - low)[..., None] * (y + 1) / 2)
        r2 = np.sqrt((r1**2 + s**2)[..., None] - 2 * r1[:, None] * along + 1e-12)
        means = eval_legendre(ell, (r1[:, None] - along) / r2) @ dy * (high - low) / 2
        values[:, a, b] = values[:, b, a] = means @ (2 * np.pi * r1**2 * step)
    return values


def stored_inverse_density(correction):
    """1 / G from the stored coefficients, by the formula in docs/formats.md."""

    def inverse_density(r1, r2, cosines):
        degrees = np.arange(correction.coefficients.shape[1])
        t1, t2 = (eval_chebyt(degrees, 2 * r[:, None] / correction.radius - 1) for r in (r1, r2))
        terms = enumerate(correction.coefficients)
        return sum(eval_legendre(ell, cosines) * (t1 @ c @ t2.T) for ell, c in terms)

    return inverse_density


def worst(result, expected):
    return np.abs(result.multipoles - expected).max() / np.abs(expected).max()
