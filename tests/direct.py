"""The paper's estimators as float64 sums over every pair. Nothing here comes from pairspec."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.special import eval_legendre, spherical_jn

TOLERANCE = 5e-3  # of the Poisson σ


@dataclass
class Pairs:
    """Ordered pairs, with weights already divided by the norm of the count."""

    r: np.ndarray
    mu: np.ndarray
    w: np.ndarray
    auto: bool

    def in_order(self):
        """The same pairs by rising r, at which splines are many times quicker to evaluate."""
        order = np.argsort(self.r)
        return Pairs(self.r[order], self.mu[order], self.w[order], self.auto)


def pairs(first, second, radius, los="midpoint", box=None):
    """`first` and `second` are rows of x y z w; an auto count has no `second`."""
    auto = second is None
    a, b = first, first if auto else second
    if box is None:
        trees = KDTree(a[:, :3]), KDTree(b[:, :3])
    else:
        box = np.broadcast_to(np.asarray(box, float), 3)
        trees = [KDTree(x[:, :3] % box % box, boxsize=box) for x in (a, b)]
    found = trees[0].sparse_distance_matrix(trees[1], radius * 1.001, output_type="ndarray")
    i, j = found["i"], found["j"]
    d = b[j, :3] - a[i, :3]
    if box is not None:
        d -= box * np.round(d / box)
    r = np.linalg.norm(d, axis=1)
    i, j, d, r = (x[(r > 0) & (r < radius)] for x in (i, j, d, r))

    if los in "xyz":
        sight = np.eye(3)[["xyz".index(los)]]
    else:
        sight = a[i, :3] + {"midpoint": 0.5, "firstpoint": 0}[los] * d
    mu = np.sum(d * sight, axis=1) / r / np.linalg.norm(sight, axis=1)
    norm = a[:, 3].sum() * b[:, 3].sum() - (np.sum(a[:, 3] ** 2) if auto else 0)
    return Pairs(r, mu, a[i, 3] * b[j, 3] / norm, auto)


def landy_szalay(data, randoms, radius, los="midpoint", data2=None, randoms2=None):
    """The signed terms of (D − R)(D − R)."""
    terms = [(1, pairs(data, data2, radius, los)), (1, pairs(randoms, randoms2, radius, los))]
    if data2 is None and los == "midpoint":
        return [*terms, (-2, pairs(data, randoms, radius, los))]
    return [
        *terms,
        (-1, pairs(data, randoms if randoms2 is None else randoms2, radius, los)),
        (-1, pairs(randoms, data if data2 is None else data2, radius, los)),
    ]


def window(x):
    a, b = 2 * x - 1, x - 1
    a3, b3 = a * a * a, b * b * b  # NumPy's powers of negative numbers are very slow
    pieces = [1, 1 - 8 * a3 + 8 * a3 * a, -64 * b3 - 128 * b3 * b]
    return np.select([x < 0.5, x < 0.75, x < 1], pieces)


def mean_bessel(ell, low, high, r):
    """By quadrature in k at each r."""
    x, weights = np.polynomial.legendre.leggauss(12 + int((high - low) * np.max(r) / 2))
    k = low + (high - low) * (x + 1) / 2
    return spherical_jn(ell, np.outer(r, k)) @ (weights * k**2) / np.sum(weights * k**2)


def phase(ell):
    """(−i)^ℓ for an even ℓ, and its imaginary part for an odd one."""
    return ((-1j) ** ell).real + ((-1j) ** ell).imag


def power_kernels(bins, ells, r0):
    """The radial part of each kernel, as [ℓ][bin]."""

    def kernel(ell, low, high, radius):
        grid = np.linspace(0, radius, 200 + int(10 * high * radius))
        spline = CubicSpline(grid, mean_bessel(ell, low, high, grid))  # good to 1e-6
        return lambda r: phase(ell) * spline(r) * window(r / radius)

    radii = np.broadcast_to(r0, len(bins))
    return [[kernel(ell, *b, x) for b, x in zip(bins, radii, strict=True)] for ell in ells]


def power(terms, bins, ells, r0, density, box=None):
    """P[ℓ, bin] and its Poisson σ. `density` is F(r, μ) for arrays of pairs."""
    kernels = power_kernels(bins, ells, r0)
    values, sigma = summed(terms, ells, kernels, density)
    if box is not None and 0 in ells:
        for a, radius in enumerate(np.broadcast_to(r0, len(bins))):
            r = np.linspace(0, radius, 20001)
            values[ells.index(0), a] -= np.trapezoid(
                4 * np.pi * r**2 * kernels[ells.index(0)][a](r), r
            )
    return values, sigma


def xi_kernels(bins, ells):
    def shell(low, high):
        return lambda r: ((r >= low) & (r < high)) / (4 * np.pi / 3 * (high**3 - low**3))

    return [[shell(*b) for b in bins]] * len(ells)


def xi(terms, bins, ells, density, box=None):
    values, sigma = summed(terms, ells, xi_kernels(bins, ells), density)
    if box is not None and 0 in ells:
        values[ells.index(0)] -= 1
    return values, sigma


def summed(terms, ells, kernels, density):
    values, variance = np.zeros((2, len(ells), len(kernels[0])))
    for sign, unsorted in terms:
        term = unsorted.in_order()
        weight = sign * term.w / density(term.r, term.mu)
        for i, ell in enumerate(ells):
            angular = weight * (2 * ell + 1) * eval_legendre(ell, term.mu)
            for a, kernel in enumerate(kernels[i]):
                each = angular * kernel(term.r)
                values[i, a] += each.sum()
                variance[i, a] += np.sum(each**2) * (2 if term.auto else 1)
    return values, np.sqrt(variance)


def quadratic_density(rr, radius):
    """The paper's fit: F_0, F_2, F_4 as quadratics in r, by least squares weighted by volume."""
    n = np.arange(3)
    gram = 4 * np.pi * radius**3 / (n[:, None] + n + 3)
    powers = (rr.r / radius) ** n[:, None]
    fits = {
        ell: np.linalg.solve(gram, powers @ (rr.w * (2 * ell + 1) * eval_legendre(ell, rr.mu)))
        for ell in (0, 2, 4)
    }
    return lambda r, mu: sum(
        np.polyval(fit[::-1], r / radius) * eval_legendre(ell, mu) for ell, fit in fits.items()
    )


def stored_density(correction):
    """F from a correction's stored coefficients, by the formula in docs/formats.md."""

    def density(r, mu):
        x = r / correction.radius
        basis = [x**n for n in range(4)] + [np.maximum(1 - x / k, 0) ** 3 for k in correction.knots]
        multipoles = correction.coefficients.T @ basis
        return sum(row * eval_legendre(2 * m, mu) for m, row in enumerate(multipoles))

    return density


def uniform_density(box):
    return lambda r, mu: 1 / np.prod(np.broadcast_to(box, 3))


def worst(result, expected):
    """The largest deviation, in units of σ."""
    values, sigma = expected
    return np.max(np.abs(result.multipoles - values) / sigma)


def smoothed(term, kernels, ells, radius, mesh):
    """Σ w K(r, μ) as [ℓ, bin], for the filtered K = (2ℓ + 1) L_ℓ(μ) kernels[ℓ][bin](r).

    The filter g falls from one to zero as a squared cosine, and the mesh's recorded W mixes the
    multipoles. They act through Hankel transforms.
    """
    r = (np.arange(1200) + 0.5) * radius / 1200
    k = (np.arange(600) + 0.5) * mesh.k_stop / 600
    g = np.cos(np.pi / 2 * np.clip((k - mesh.k_pass) / (mesh.k_stop - mesh.k_pass), 0, 1)) ** 2
    term, wiener = term.in_order(), mesh.wiener[0]
    nodes, far = np.linspace(0, mesh.k_stop, len(wiener)), np.linspace(0, term.r.max(), 800)
    volumes = 4 * np.pi * r**2 * (r[1] - r[0])
    transforms = [
        spherical_jn(ell, np.outer(k, r)) * volumes @ np.transpose([kernel(r) for kernel in each])
        for ell, each in zip(ells, kernels, strict=True)
    ]
    values = np.zeros((len(ells), len(kernels[0])))
    for other in range(0, 2 * wiener.shape[-1], 2):
        back = spherical_jn(other, np.outer(far, k)) * g * k**2 * (k[1] - k[0]) / (2 * np.pi**2)
        angular = term.w * eval_legendre(other, term.mu)
        for i, ell in enumerate(ells):
            mixing = np.interp(k, nodes, wiener[:, ell // 2, other // 2])
            mixing *= (-1) ** ((ell + other) // 2) * np.sqrt((2 * ell + 1) * (2 * other + 1))
            if mixing.any():
                values[i] += angular @ CubicSpline(far, back * mixing @ transforms[i])(term.r)
    return values
