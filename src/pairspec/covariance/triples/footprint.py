"""What a box or a survey does to the covariance of a bispectrum: its volumes, and its modes."""

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.bessels import by_recurrence
from pairspec.covariance.triples.kernels import members
from pairspec.covariance.windows.clustering import Clustering, at_zero
from pairspec.covariance.windows.functions import RegionWindows
from pairspec.covariance.windows.rays import SHARES
from pairspec.covariance.windows.terms import Windows
from pairspec.mesh.box import lattice_of_box, modes_in_shells
from pairspec.quadrature import shell_volumes

_SHELLS = 24  # of equal weight; thinner ones would raise the noise of n(z) to the sixth power
_PHASE = 0.02  # the step in k r of the integral that gives a cell its kernel
_FAINT = 1e-3  # a bin takes no cell that has a lower weight


def inverse_volumes(windows: Windows) -> Floats:
    """Returns ∫ W^(3 − p) S^p dV / (∫ m³ dV)² for p from 0 to 3.

    m is the density of the weights, W is m², and S is the density of their squares, with those of
    the randoms. In a box this is the p-th power of the shot noise, over the volume.
    """
    regions, powers = windows.regions.values(), np.arange(4)
    noises = [x.shot_noise["11"] + x.random_noise["11"] for x in regions]
    if box := windows.counts["11"].layout.box:
        return np.asarray((noises[0] * np.prod(box)) ** powers / np.prod(box))
    assert windows.cubed
    totals = np.array([x.counts["11"].catalogs["data"].total_weight for x in regions])
    each = zip(regions, noises, totals / totals.sum(), strict=True)
    sums = np.sum([share**6 * y**powers * _moments(x) for x, y, share in each], axis=0)
    return np.asarray(sums / windows.cubed**2)


def _moments(region: RegionWindows) -> Floats:
    """Returns ∫ W^(3 − p) S^p dV of one region, whose m and S have integrals of 1.

    Both depend only on the distance, within the area that gives the counted ∫ m² dV.
    """
    assert region.pairs
    if not (selections := region.counts["11"].catalogs["randoms"].selections):
        raise InputError("these saved windows lack the n(z) of the randoms: give the catalogues")
    (selection,) = selections.values()
    weights, squares = (np.append(0, x.cumsum()) for x in (selection.weights, selection.squares))
    edges = np.interp(np.linspace(0, weights[-1], _SHELLS + 1), weights, selection.edges)
    edges = edges.clip(*selection.span)
    volumes = shell_volumes(edges[:-1], edges[1:])
    squared = region.pairs.pair_density("11", np.zeros(1))[0] @ SHARES
    volumes *= np.sum(1 / volumes) / _SHELLS**2 / squared
    m = 1 / _SHELLS / volumes
    s = np.diff(np.interp(edges, selection.edges, squares)) / squares[-1] / volumes
    return np.array([volumes @ (m ** (6 - 2 * p) * s**p) for p in range(4)])


def seen_power(windows: Windows) -> Clustering:
    """Returns the spectrum as the footprint leaves it. Small holes lower it beside the noise."""
    clustering = windows.clustering["11"]
    if not (density := windows.density("11")):
        return clustering
    seen = clustering.seen_through(density).multipoles[: max(len(clustering.multipoles), 3)]
    return Clustering(seen / at_zero(windows.counts["11"], density))


def mixing_of(windows: Windows, bins: Floats, edges: Floats, ell: int) -> Floats:
    """Returns the weight of each cell of k in each bin, as [bin, cell], for a side of degree ℓ.

    With these weights, the bins of an endless volume have the variances and the correlations that
    the footprint gives them. A box only has more or fewer modes in a bin than its volume says.
    """
    inside, modes = members(bins, edges), shell_volumes(edges[:-1], edges[1:]) / (2 * np.pi) ** 3
    layout = windows.counts["11"].layout
    if box := layout.box:
        each = modes_in_shells(lattice_of_box(box, edges[-1]), edges, layout.los)
        own = inside @ np.sum([np.bincount(x[1], x[4], len(modes)) for x in each], axis=0)
        if not own.all():
            low, high = bins[np.argmin(own)]
            raise InputError(
                f"the bin of B from {low:g} to {high:g} holds no mode of the box: leave it out"
            )
        return np.asarray(inside * np.sqrt(inside @ modes * np.prod(box) / own)[:, None])

    step, last = 0.5 / edges[-1], max(x.pairs.s[-1] for x in windows.regions.values() if x.pairs)
    r, x = np.arange(step / 2, last, step), np.arange(0, edges[-1] * last + 2 * _PHASE, _PHASE)
    (bessels,) = by_recurrence([ell], x + _PHASE / 2)
    integrals = np.append(0, np.cumsum((x + _PHASE / 2) ** 2 * bessels * _PHASE)[:-1])
    kernels = np.diff(np.interp(np.outer(edges, r), x, integrals), axis=0) / (2 * np.pi**2 * r**3)
    kernels /= np.sqrt(modes)[:, None]
    overlaps = root_of(kernels * (4 * np.pi * r**2 * step * _kept(windows, r)) @ kernels.T)
    overlaps[np.abs(overlaps) < _FAINT] = 0
    return np.asarray(inside @ (overlaps * np.sqrt(modes[:, None] / modes)))


def _kept(windows: Windows, r: Floats) -> Floats:
    """Returns q(r), such that a share q(r1) q(r2) of the triangles lies within the footprint.

    If both ends left it independently, q would be F(r) / F(0). That holds for holes and for large
    triangles. A small one crosses an edge as often as a pair whose separation is half its
    perimeter. With two sides r at a random angle, that is 5/6 of 2 r.
    """
    density = windows.density("11")
    assert density
    shares = SHARES / at_zero(windows.counts["11"], density)
    return np.asarray(density(r * (1 - density(r) @ shares / 6)) @ shares)


def root_of(matrix: Floats) -> Floats:
    """Returns the symmetric square root of a matrix, without any negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
