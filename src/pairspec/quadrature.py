"""Rules for integrals over r and μ.

r is the separation of a pair, and μ is the cosine of its angle to the line of sight.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats

GRID_PHASE = 0.6

_gauss = cache(legendre.leggauss)


def shell_volumes(low: Floats, high: Floats) -> Floats:
    """Returns the volumes 4π (high³ − low³) / 3, in a form that stays accurate for thin shells."""
    return 4 * np.pi / 3 * (high - low) * (high**2 + high * low + low**2)


def radial_rule(edges: Floats, nodes: int = 3) -> tuple[Floats, Floats]:
    """Returns radii and weights for ∫ 4π r² dr over each shell between two `edges`.

    Both have shape (shells, nodes). The integral of f over a shell is Σ weights × f(radii).
    """
    x, weights = _gauss(nodes)
    half_width = np.diff(edges)[:, None] / 2
    r = edges[:-1, None] + half_width * (x + 1)
    return r, 4 * np.pi * r**2 * half_width * weights


def bin_rule(bins: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Returns radii and weights for the mean over the volume of each bin, as [bin, node].

    `bins` has rows of (low, high). Of the shells between all these edges, every second one is a
    bin, and the others are the gaps between bins.
    """
    r, volumes = (array[::2] for array in radial_rule(bins.ravel(), nodes))
    return r, volumes / volumes.sum(axis=1, keepdims=True)


def onto_grid(x: Floats, weights: Floats, grid: Floats) -> Floats:
    """Moves `weights`, indexed as [..., x], to the nodes of an evenly spaced `grid`.

    A sum of weights × f(x) keeps its value, if f is smooth. Each weight is shared among six nodes
    as in Lagrange's interpolation. For a wave f whose phase grows by GRID_PHASE from one node to
    the next, the error is 2e-4. A sum over the grid is then quicker, if it has fewer nodes.
    """
    place = (x - grid[0]) / (grid[1] - grid[0])
    first = (np.floor(place).astype(np.intp) - 2).clip(0, len(grid) - 6)
    offsets = place - first - np.arange(6)[:, None]
    rows = weights.reshape(-1, len(x))
    moved = np.zeros((len(rows), len(grid)))
    for node in range(6):
        others = np.delete(np.arange(6), node)
        share = offsets[others].prod(axis=0) / np.prod(node - others)
        moved += [np.bincount(first + node, row * share, len(grid)) for row in rows]
    return moved.reshape(*weights.shape[:-1], len(grid))


def grid_for(end: float, frequency: float) -> Floats:
    """Returns a grid for `onto_grid`, from 0 to `end`, for waves up to this `frequency`."""
    return np.linspace(0, end, int(end * frequency / GRID_PHASE) + 7)


@cache
def angular_rule(nodes: int) -> tuple[Floats, Floats]:
    """Returns `nodes` values of μ in (0, 1), and weights, for the mean of an even function of μ.

    The weights sum to 1. The rule is exact for polynomials of degree below 4 × nodes.
    """
    mu, weights = legendre.leggauss(2 * nodes)
    return mu[nodes:], weights[nodes:]


def even_legendre(mu: Floats, orders: int) -> Floats:
    """Returns the Legendre polynomials L_0, L_2, L_4, ... with shape (orders, len(mu))."""
    return np.asarray(legendre.legvander(mu, 2 * orders - 2).T[::2], dtype=np.float64)


def degeneracy(orders: int) -> Floats:
    """Returns 2ℓ + 1 for the first `orders` even multipoles, ℓ = 0, 2, 4, ..."""
    return 4.0 * np.arange(orders) + 1


def legendre_projector(nodes: int, orders: int) -> Floats:
    """Returns the matrix that turns a function of μ into its even multipoles (Eq. 6.3).

    It has shape (nodes, orders). If `values` holds the function at the μ of `angular_rule(nodes)`,
    the multipoles are `values @ matrix`.
    """
    mu, weights = angular_rule(nodes)
    return (even_legendre(mu, orders) * weights).T * degeneracy(orders)
