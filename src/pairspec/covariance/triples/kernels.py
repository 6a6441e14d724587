"""Integrates the kernels of a bispectrum's bins over all triangles.

k is cut into *cells*, and each bin is a weighted sum of those. The integrals are first made for
*base* elements, which are one multipole and the cell of each binned side.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.matrix import Block
from pairspec.covariance.windows.clustering import Clustering, K
from pairspec.estimators.three_point import Indices
from pairspec.harmonics import Degrees, basis, degrees_of, inverse_norm
from pairspec.quadrature import angular_rule, even_legendre

ORDERS = 3  # B responds to the multipoles 0, 2 and 4 of the power
SHAPES = 3  # a model of B is a sum of P1 P2 + P2 P3 + P3 P1, of P1 + P2 + P3, and of a constant
_FEWEST_CELLS = 8  # up to the last bin
_BEYOND = 3  # a footprint mixes so many more cells into the last bins
_NODES = 3  # along each side, within a cell
_CHUNK = 200  # triples of cells that are integrated at once
_TURNS = list(itertools.permutations(range(3)))


class Integrals(NamedTuple):
    """The integrals of a block's kernels, in a unit volume.

    Attributes:
        gaussian: Those of K K N1 N2 N3, as [power of a shot noise of 1, element, element].
        responses: Those of K times a shape and L_ℓ(μ), over the triangles that have a side in one
            cell, as [shape, element, cell, ℓ / 2]. After the `SHAPES` comes the sum of the power
            of the two other sides.
        monopoles: The plain mean of each of the `SHAPES` in the bins, as [shape, element].
    """

    gaussian: Floats
    responses: Floats
    monopoles: Floats


def cell_edges(bins: Floats) -> Floats:
    """Returns cells that hold the bins, the gaps between them, and a few more beyond the last."""
    last, widths = bins.max(), np.diff(bins)[:, 0]
    step = min(widths.max(), last / _FEWEST_CELLS)
    beyond = last + min(step, widths[-1]) * np.arange(1, _BEYOND + 1)
    ends = np.unique(np.concatenate([[0], bins.ravel(), beyond]).round(12))
    # A bin is only split if it is over twice as wide as the step.
    each = (np.linspace(a, b, max(int((b - a) / step), 1) + 1) for a, b in itertools.pairwise(ends))
    return np.unique(np.concatenate([*each]))


def with_third_sides(edges: Floats) -> Floats:
    """Adds the wider cells that only a triangle's third side reaches."""
    return np.append(edges, edges[-1] * np.linspace(1, 2, _FEWEST_CELLS + 1)[1:])


def members(bins: Floats, edges: Floats) -> Floats:
    """Returns 1 for each [bin, cell] in which the cell is part of the bin, and else 0."""
    middles = (edges[1:] + edges[:-1]) / 2
    return np.asarray((middles > bins[:, :1]) & (middles < bins[:, 1:]), np.float64)


def integrate(
    block: Block, edges: Floats, mixing: Callable[[int], Floats], power: Clustering
) -> Integrals:
    """Integrates a block. `mixing` gives the weights [bin, cell] of a side that has a degree ℓ."""
    from scipy import sparse  # slow to import

    which, sides, inner = block.elements[:, 0], block.elements[:, 1:], len(edges) - 1
    multipoles = [(0, 0, 0), *map(degrees_of, block.ells)]
    if (legs := sides.shape[1]) == 3:  # L_ℓ is that of the last side, which now comes first
        multipoles, sides = [(x, 0, x) for x in (0, *block.ells)], sides[:, ::-1]
    distinct, edges = sorted({*multipoles}), with_third_sides(edges)
    cells = len(edges) - 1
    shape, table = (len(distinct), *[cells] * legs), power.at(K)
    size, columns = int(np.prod(shape)), (SHAPES + 1, cells, ORDERS)
    gaussian = [sparse.csr_array((size, size)) for _ in range(4)]
    responses = sparse.csr_array((size, int(np.prod(columns))))

    def scattered(values: Floats, rows: Indices, places: Indices, like: Any) -> Any:
        rows, places = np.broadcast_arrays(rows[:, :, None], places[:, None])
        return sparse.csr_array((values.ravel(), (rows.ravel(), places.ravel())), like.shape)

    for triples in _triples(edges, inner, legs):
        k, vectors, weights = _nodes(edges, triples, max(x[2] for x in distinct))
        each = list(itertools.product(range(len(distinct)), _TURNS))
        rows = np.stack(
            [np.ravel_multi_index((i, *triples.T[[*x[:legs]]]), shape) for i, x in each]
        )
        kernels = np.stack([_kernel(distinct[i], vectors[x[0]], vectors[x[1]]) for i, x in each], 1)
        weighted, mu = kernels * weights[:, None], vectors[..., 0]
        legendres = even_legendre(mu.ravel(), max(len(table), ORDERS)).reshape(-1, *mu.shape)
        at_nodes = (np.interp(k, K, x).repeat(mu.shape[2] // k.shape[2], 2) for x in table)
        p = np.sum([x * y for x, y in zip(at_nodes, legendres, strict=False)], axis=0)
        by_noise = [p.prod(axis=0), np.sum(p * np.roll(p, 1, 0), 0), p.sum(axis=0), p[0] ** 0]
        for index, product in enumerate(by_noise):
            values = weighted * product[:, None] @ kernels.swapaxes(1, 2)
            gaussian[index] += scattered(values, rows.T, rows.T, gaussian[index])
        for side in range(3):
            shapes = np.array([*by_noise[1:], by_noise[2] - p[side]])[:, None]
            terms = (shapes * legendres[:ORDERS, side]).reshape(-1, *weights.shape)
            places = np.arange(responses.shape[1]).reshape(columns)[:, triples[:, side]]
            places = places.swapaxes(0, 1).reshape(len(triples), -1)
            responses += scattered(weighted @ terms.transpose(1, 2, 0), rows.T, places, responses)

    def elements(weights: Callable[[int], Floats], indices: Indices) -> Any:
        """Returns the weight of each base element in each element."""
        padded = cache(lambda ell: np.pad(weights(ell), [(0, 0), (0, cells - inner)]))

        def row(index: int, bins: Indices) -> Any:
            each = (padded(x)[y] for x, y in zip((*distinct[index][:2], 0), bins, strict=False))
            return sparse.csr_array(_product([np.eye(len(distinct))[index], *each])[None])

        return sparse.vstack(list(map(row, indices, sides)), "csr")

    inside = members(block.bins, edges[: inner + 1])
    plain = (elements(lambda _: inside, 0 * which) @ responses).toarray()
    sums = plain.reshape(-1, *columns)[:, :SHAPES, :, 0].sum(axis=2).T / 3
    # The last shape is the constant 1, so its integral is the number of triangles.
    indices = np.array([distinct.index(x) for x in multipoles[1:]])[which]
    mixed = sparse.diags_array(1 / sums[-1]) @ elements(mixing, indices)
    matrices = np.array([(mixed @ x @ mixed.T).toarray() for x in gaussian])
    found = (mixed @ responses).toarray().reshape(-1, *columns).swapaxes(0, 1)
    return Integrals((matrices + matrices.swapaxes(1, 2)) / 2, found, sums / sums[-1])


def _product(vectors: list[Floats]) -> Floats:
    """Returns each product of one entry of each vector, with the last changing fastest."""
    return reduce(lambda x, y: np.outer(x, y).ravel(), vectors)


def _kernel(degrees: Degrees, first: Floats, second: Floats) -> Floats:
    if not any(degrees):
        return np.ones(first.shape[:-1])
    return inverse_norm(degrees) * basis(degrees, first, second)


def _triples(edges: Floats, inner: int, legs: int) -> Iterator[Indices]:
    """Yields the cells a ≤ b ≤ c that hold triangles, of which `legs` sides are `inner` cells."""
    every = np.array([*itertools.combinations_with_replacement(range(len(edges) - 1), 3)])
    a, b, c = every.T
    kept = every[(edges[c] < edges[a + 1] + edges[b + 1] - 1e-9) & (every[:, legs - 1] < inner)]
    yield from np.array_split(kept, len(kept) // _CHUNK + 1)


def _nodes(edges: Floats, triples: Indices, sight: int) -> tuple[Floats, Floats, Floats]:
    """Returns a rule for ∫ d³k1 d³k2 / (2π)⁶ that takes each triangle in these cells once.

    It has the lengths [side, triple, shape], the unit vectors [side, triple, node, axis] and the
    weights [triple, node]. A node is a shape and an orientation, and the latter changes fastest.
    `sight` is the kernels' largest degree in the line of sight, which is the first axis.
    """
    x, shares = np.polynomial.legendre.leggauss(_NODES)
    steps = (x[np.indices([_NODES] * 3).reshape(3, -1)] + 1) / 2
    low, high = edges[triples.T, None], edges[triples.T + 1, None]
    k1, k2 = low[:2] + (high - low)[:2] * steps[:2, None]
    first, last = np.maximum(low[2], np.abs(k1 - k2)), np.minimum(high[2], k1 + k2)
    k3 = first + (last - first) * steps[2]
    volumes = (high - low)[:2].prod(axis=0) * (last - first).clip(min=0) * k1 * k2 * k3
    repeats = np.array([1, 2, 6])[(np.diff(triples) == 0).sum(axis=1), None]
    weights = volumes * _product([shares / 2] * 3) / repeats / (8 * np.pi**4)

    # The triangle lies in a plane, whose normal has the cosines `normal` to the line of sight.
    angle = np.arccos(((k3**2 - k1**2 - k2**2) / (2 * k1 * k2)).clip(-1, 1))
    closing = np.angle(-k1 - k2 * np.exp(1j * angle))
    normal, tilts = angular_rule(order := max(3, 2 + sight // 2))
    turns = np.pi * np.arange(2 * order)[:, None] / (2 * order)
    phases = (np.array([0 * angle, angle, closing])[..., None, None] + turns).astype(np.float32)
    along, across = np.cos(phases), np.sin(phases)
    vectors = np.stack(np.broadcast_arrays(along * (1 - normal**2) ** 0.5, across, along * normal))
    weights = weights[..., None] * np.tile(tilts, len(turns)) / len(turns)
    flat = np.moveaxis(vectors, 0, -1).reshape(3, len(triples), -1, 3)
    return np.array([k1, k2, k3]), flat, weights.reshape(len(triples), -1)
