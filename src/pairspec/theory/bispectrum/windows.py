"""Fills the window matrix of a measured bispectrum.

The mean of every estimator is an integral over triangles in real space: ζ, times the bin kernels,
times the three-point function Q of the survey's density. Q couples the multipoles of ζ (Sugiyama et
al. 2019, equation 63). Only a box without R0 differs, since its bins are sums over its own modes.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.bessels import by_recurrence
from pairspec.bins import MULTIPOLES
from pairspec.counting.mesh_triples import MeshRegion
from pairspec.estimators import Bispectrum, MeshBispectrum, fit_correction
from pairspec.estimators.kernels import binned_bessel, window
from pairspec.estimators.triple_correction import fit_triple_correction
from pairspec.harmonics import Degrees, basis, couplings, degrees_of, harmonics, inverse_norm
from pairspec.mesh.shells import Shells, faded
from pairspec.quadrature import radial_rule, signs_of
from pairspec.theory.bispectrum.matrix import (
    BispectrumWindow,
    nodes_for,
    orientations,
    projectors,
    splines,
)
from pairspec.theory.window_matrix import check_entries

# The multipoles of Q, and those of ζ that they mix into the measured ones.
_COUPLED = sorted(map(degrees_of, MULTIPOLES))
_MIXED = [x for x in _COUPLED if x[0] >= x[1]]
_BEYOND = 1.0, 60.0  # the model's k passes the bins by this, or by this over R0 if that is more
_FADED_AT = 1.5  # times the reach
_RADII = 24  # at which Q is given
_ANGLES = 24, 8, 10  # for `orientations`
_FINEST = 5e-4  # h/Mpc; the largest step of an integral over the splines


class _Geometry(NamedTuple):
    """What multiplies ζ in one region.

    Attributes:
        radius: The largest separation from the centre of a triple, in Mpc/h.
        taper: Gives the factor on a bin kernel at each r.
        scale: Q is given at separations that are evenly spaced in asinh(r / scale).
        ratio: Takes those separations and two arrays of directions, and gives Q over the norm as
            [r1, r2, direction]. It is None if that is 1.
    """

    radius: float
    taper: Callable[[Floats], Floats]
    scale: float
    ratio: Callable[[Floats, Floats, Floats], Floats] | None = None


def lack_of_window(result: Bispectrum | MeshBispectrum) -> str | None:
    """Says why a result has no window matrix, or returns None if it has one."""
    if result.sides.shape[1] == 3:
        return "bins in three sides have no window matrix: measure multipoles in two sides"
    if np.isnan(result.multipoles).any():
        return "this result has bins without a triangle, which no window matrix can describe"
    return None


def bispectrum_window(result: Bispectrum | MeshBispectrum) -> BispectrumWindow:
    if lack := lack_of_window(result):
        raise InputError(lack)
    is_mesh, box, last = isinstance(result, MeshBispectrum), result.method.box, result.bins.max()
    own = [(max(x[:2]), min(x[:2]), x[2]) for x in map(degrees_of, result.ells)]
    theory = list(dict.fromkeys(own if box and not is_mesh else [*_MIXED, *own]))
    k = nodes_for(last, last + (0 if box and is_mesh else max(_BEYOND[0], _BEYOND[1] / result.r0)))
    shape = len(elements := result.elements), len(theory), len(k), len(k)
    check_entries(math.prod(shape), ", fewer multipoles or only the diagonal")
    matrix = np.zeros(shape)
    found = BispectrumWindow(
        result.bins, result.ells, elements, k, np.array(theory), matrix.reshape(len(matrix), -1)
    )
    if isinstance(result, Bispectrum):
        _add_integral(found, _of_counted(result))
    elif box:
        _add_modes(found, result)
    else:
        for region in result.counts.regions.values():
            _add_integral(found, _of_mask(region, result.counts.norm))
    return found


def _of_mask(region: MeshRegion, norm: float) -> _Geometry:
    mask = region.mask

    def ratio(r: Floats, first: Floats, second: Floats) -> Floats:
        series = np.array([basis(x, first, second) for x in _COUPLED])
        return np.tensordot(mask.three_point(r, _COUPLED), series, (0, 0)) * share

    share, radius = region.norm / norm / mask.cubed, _FADED_AT * region.reach
    return _Geometry(radius, lambda r: faded(r, region.reach), 5 * mask.resolution, ratio)


def _of_counted(result: Bispectrum) -> _Geometry:
    """Φ has divided out the isotropic part of Q, unless it is "none". The rest follows from RR.

    As in the fit of Φ, Q is taken to follow the square root of F along each of the three sides.
    """
    from scipy.interpolate import RegularGridInterpolator  # slow to import

    r0, counts = result.r0, result.counts
    plain = _Geometry(r0, lambda r: window(r, r0), r0 / 4)
    if counts.layout.box:
        return plain
    assert counts.triples
    pairs, applied = fit_correction(counts, r0, "spline"), result.triple_correction
    fitted = applied
    if result.correction.method == "none":
        fitted = fit_triple_correction(counts, counts.triples.whole("RRR"), pairs)

    grid = np.linspace(0, r0, 65), np.linspace(0, 1, 33)
    roots = RegularGridInterpolator(grid, np.sqrt(pairs.pair_density(*grid).clip(min=1e-300)))

    def ratio(r: Floats, first: Floats, second: Floats) -> Floats:
        r, cosines = r.clip(max=r0), np.sum(first * second, axis=1)
        isotropic = applied.inverse_density(r, r, cosines) / fitted.inverse_density(r, r, cosines)
        ends = r[:, None, None, None] * first, r[:, None, None] * second
        shape: Any = 1
        for side in (*ends, ends[0] - ends[1]):
            length = np.linalg.norm(side, axis=-1).clip(min=1e-9)
            shape = shape * roots((length.clip(max=r0), np.abs(side[..., 0] / length).clip(max=1)))
        # Each angle between the two sides has its own mean over the triangle's orientations.
        shape, shares = shape.reshape(len(r), len(r), _ANGLES[0], -1), orientations(*_ANGLES)[2]
        shape /= np.average(shape, -1, shares[: shape.shape[-1]], keepdims=True)
        return np.asarray(np.moveaxis(isotropic, 0, -1) * shape.reshape(len(r), len(r), -1))

    return plain._replace(ratio=ratio)


def _add_integral(found: BispectrumWindow, geometry: _Geometry) -> None:
    """Adds the integral over r1 and r2. With Q as a spline, it is a product of two single ones."""
    radius, last = geometry.radius, found.k[-1]
    shells = 4 * math.ceil((last + found.bins.max()) * radius / 24)  # W has joints at its quarters
    r, volumes = (x.ravel() for x in radial_rule(np.linspace(0, radius, shells + 1), 7))
    nodes = np.linspace(0, np.arcsinh(radius / geometry.scale), _RADII)
    pieces = splines(nodes, np.arcsinh(r / geometry.scale)).T * volumes * geometry.taper(r)

    step = last / math.ceil(last / min(_FINEST, 1.5 / radius))
    k = np.arange(step / 2, last, step)
    modes = splines(found.k, k) * (k**2 * step / (2 * np.pi**2))[:, None]
    ells = sorted({*found.theory_ells[:, :2].ravel().tolist()})
    parts = np.array_split(r, math.ceil(r.size * k.size / 2**20))
    each = ([x @ modes for x in by_recurrence(ells, np.outer(part, k))] for part in parts)
    unsigned = np.concatenate(list(each), axis=1) * signs_of(ells)[:, None, None]
    of_nodes = dict(zip(ells, unsigned, strict=True))

    @cache
    def along(measured: int, ell: int) -> Floats:
        """Returns the integral along one side, as [bin, r of Q, k of the model]."""
        kernels = binned_bessel(measured, found.bins[:, :1], found.bins[:, 1:], r)
        return np.array([pieces * kernel @ of_nodes[ell] for kernel in kernels])

    first, second, shares = orientations(*_ANGLES)
    ratio: Any = np.ones((_RADII, _RADII, 1))
    if geometry.ratio:
        ratio = geometry.ratio(geometry.scale * np.sinh(nodes), first, second)
    for ours, theirs, (a, b), block in _couples(found):
        weights = projectors([ours], first, second, shares)[0] * basis(theirs, first, second)
        coupling = ratio @ (weights if geometry.ratio else [float(ours == theirs)])
        sign = (-1) ** ((sum(ours[:2]) + sum(theirs[:2])) // 2)
        left = along(ours[0], theirs[0]).swapaxes(1, 2) @ (sign * coupling)
        block[:] += left[a] @ along(ours[1], theirs[1])[b]


def _add_modes(found: BispectrumWindow, result: MeshBispectrum) -> None:
    """Adds the means over a box's pairs of modes, without those of two opposite modes."""
    layout = result.counts.layout
    assert layout.box
    shells = Shells.of_box(found.bins, float(found.bins.max()), layout.box)
    each = list(shells.each(shells.waves()[0], "xyz".index(layout.los), ()))
    models = [splines(found.k, x.waves.k) for x in each]
    weighted = [y * x.waves.copies[:, None] for x, y in zip(each, models, strict=True)]
    modes = np.array([x.waves.copies.sum() for x in each])

    @cache
    def along(measured: int, ell: int) -> Floats:
        """Returns the sums over each shell, as [bin, harmonic, harmonic, k of the model]."""
        products = (x.harmonics(measured)[:, None] * harmonics(ell, x.vectors) for x in each)
        return np.array(
            [x @ y * ((measured + ell) % 2 == 0) for x, y in zip(products, weighted, strict=True)]
        )

    for ours, theirs, (a, b), block in _couples(found):
        factors = couplings(ours)[..., 0], couplings(theirs)[..., 0]
        left = np.einsum("aikp,ij,kl->apjl", along(ours[0], theirs[0]), *factors)
        right = along(ours[1], theirs[1]).reshape(len(each), -1, len(found.k))
        sums = left.reshape(*left.shape[:2], -1)[a] @ right[b]
        for row in np.flatnonzero(a == b):
            vectors = each[a[row]].vectors
            opposite = basis(ours, vectors, -vectors) * basis(theirs, vectors, -vectors)
            sums[row] -= weighted[a[row]].T * opposite @ models[a[row]]
        block[:] += sums * inverse_norm(ours) / (modes[a] * (modes[b] - (a == b)))[:, None, None]


def _couples(found: BispectrumWindow) -> Iterator[tuple[Degrees, Degrees, Any, Floats]]:
    """Yields each measured multipole with each of the model's, and the two bins of its rows.

    The last item is their part of the matrix, as a view [row, k1, k2].
    """
    blocks = found.matrix.reshape(len(found.matrix), len(found.theory_ells), len(found.k), -1)
    theory: Sequence[Degrees] = list(map(tuple, found.theory_ells.tolist()))
    for (index, ours), (column, theirs) in itertools.product(
        enumerate(found.ells), enumerate(theory)
    ):
        if len(rows := np.flatnonzero(found.elements[:, 0] == index)):
            block, bins = blocks[rows[0] : rows[-1] + 1, column], found.elements[rows, 1:].T
            yield degrees_of(ours), theirs, bins, block
            if theirs != _swapped(theirs):
                yield degrees_of(ours), _swapped(theirs), bins, block.swapaxes(1, 2)


def _swapped(degrees: Degrees) -> Degrees:
    return degrees[1], degrees[0], degrees[2]
