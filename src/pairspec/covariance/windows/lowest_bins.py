"""The covariance of the bins whose waves are about as long as the survey.

For them the range of ξ is not short, and the integral constraint is strong. But so long a wave
needs only about a thousand patches of the survey. Between those, the kernels K and the field's
covariance C are plain matrices, and Cov(a, b) = 2 tr(K_a C K_b C) holds with no approximation.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.counting.far_pairs import fading
from pairspec.covariance.matrix import is_positive
from pairspec.covariance.survey import pair_of
from pairspec.covariance.windows.clustering import Clustering, K
from pairspec.covariance.windows.functions import RegionWindows
from pairspec.covariance.windows.rays import SHARES
from pairspec.covariance.windows.sources import Source, SourceKind
from pairspec.covariance.windows.survey import SurveyKernel
from pairspec.estimators.theta_cut import ThetaCut

_RESOLVED = 1.7  # the patches resolve the bins up to this k, times their side
_WHITE = 2.0, 4.0  # between these k, times that side, the power goes over into white noise
_MOST_BINS = 10  # each element needs a matrix between all patches
_TABLE = 2048  # the separations at which a function is tabulated


def lowest_elements(kernel: SurveyKernel, regions: Sequence[RegionWindows]) -> list[int]:
    """Returns the elements of a block that the patches of all regions resolve."""
    block, side = kernel.target.block, max(x.patches.side for x in regions if x.patches)
    if not kernel.target.far or block.r0 is None:
        return []
    if (cut := ThetaCut.of(kernel.target.counts)) and cut.radii(np.array([0.5])) > side / 4:
        return []  # the patches have no θ cut, and this one is wide enough to matter to them
    is_low = (block.bins[:, 1] * side < _RESOLVED) & np.isinf(block.r0)
    is_low[_MOST_BINS:] = False
    return list(np.flatnonzero(np.tile(is_low, len(block.ells))))


def on_patches(
    region: RegionWindows,
    clustering: Mapping[str, Clustering],
    elements: Sequence[tuple[SurveyKernel, int]],
) -> Floats:
    """Returns the covariance that one region gives to these elements of some blocks."""
    patches, pairs = region.patches, region.pairs
    assert patches
    assert pairs
    x = patches.positions.astype(np.float32)
    s, twice_middle = x - x[:, None], x + x[:, None]
    r = np.linalg.norm(s, axis=-1)
    table, places = (
        np.linspace(0, r.max(), _TABLE),
        np.rint(r / r.max() * (_TABLE - 1)).astype(np.intp),
    )

    @cache
    def legendre(ell: int, at_first: bool) -> Any:
        sight = np.broadcast_to(x[:, None], s.shape) if at_first else twice_middle
        mu = np.einsum("ijk,ijk->ij", s, sight) / (r * np.linalg.norm(sight, axis=-1)).clip(1e-30)
        return np.polynomial.legendre.legval(mu, np.eye(ell + 1, dtype=np.float32)[ell])

    def between_patches(multipoles: Floats, ells: Sequence[int], at_first: bool) -> Any:
        each = zip(multipoles.astype(np.float32), ells, strict=True)
        return sum(row.take(places) * legendre(ell, at_first) for row, ell in each)

    @cache
    def field(first: str, second: str) -> Any:
        """Returns the covariance of D − R between two tracers."""
        pair, (m1, m2) = pair_of(first, second), (patches.windows[f"m{t}"] for t in (first, second))
        power, (low, high) = clustering[pair].multipoles[:3], np.divide(_WHITE, patches.side)
        white = np.eye(len(power), 1) * np.interp(low, K, power[0])
        xi = Clustering((power - white) * fading(K, low, high)).xi(table).T
        matrix = np.outer(m1, m2) * between_patches(xi, range(0, 2 * len(xi), 2), False)
        # That white noise has a range of about 1 / k, so it sees F beyond the smallest holes.
        f = pairs.pair_density(pair, np.array([1 / high]))[0] @ SHARES
        noises = (Source.of(x, pair, region) for x in (SourceKind.GALAXIES, SourceKind.RANDOMS))
        noise = sum(x.size * patches.windows[x.window] for x in noises)
        matrix += np.diag(f * white[0] * patches.windows[f"W{pair}"] + noise)
        matrix -= np.outer(m1, matrix.sum(axis=0))  # the integral constraint of each tracer
        return (matrix - np.outer(matrix.sum(axis=1), m2)).astype(np.float32)

    def kernel_of(index: int) -> Any:
        kernel, element = elements[index]
        assert kernel.target.far
        ells = [ell for ell in kernel.ells if ell in kernel.target.far.join.ells]
        matrix = between_patches(kernel.of_meshes(element, ells, table), ells, True)
        return matrix if kernel.target.counts.is_cross else (matrix + matrix.T) / 2

    @cache
    def product(index: int, flipped: bool, tracer: str) -> Any:
        """Returns K C, where C links the second point of the kernel's pair to this tracer."""
        matrix, pair = kernel_of(index), elements[index][0].target.pair
        return matrix.T @ field(pair[0], tracer) if flipped else matrix @ field(pair[1], tracer)

    covariance = np.zeros((len(elements), len(elements)))
    for a, b in itertools.combinations_with_replacement(range(len(elements)), 2):
        ours, theirs = (elements[i][0].target.pair for i in (a, b))
        flips = (False, True)[: len({*theirs})]  # with one tracer at both ends, the two are equal
        for flipped in flips:
            left, right = product(a, False, theirs[flipped]), product(b, flipped, ours[0])
            covariance[a, b] += (
                np.einsum("ij,ji->i", left, right).sum(dtype=np.float64) * 2 / len(flips)
            )
        covariance[b, a] = covariance[a, b]
    return covariance


def transport(rough: Floats, exact: Floats) -> Floats:
    """Returns the matrix A that changes the elements least, and for which A rough Aᵀ is `exact`.

    Applied to rows and columns of a larger covariance, it keeps that positive definite. If the
    elements repeat each other, A changes only their variances.
    """
    sigma, wanted = (np.sqrt(np.abs(np.diag(x))) for x in (rough, exact))
    rough, exact = rough / np.outer(sigma, sigma), exact / np.outer(wanted, wanted)
    if not all(is_positive(x - 1e-3 * np.eye(len(x))) for x in (rough, exact)):
        return np.diag(wanted / sigma)
    root = _root(rough)
    change = np.linalg.solve(root, np.linalg.solve(root, _root(root @ exact @ root)).T)
    return np.asarray(wanted[:, None] * change / sigma)


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values) @ vectors.T)
