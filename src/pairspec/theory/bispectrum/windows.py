"""Fills the window matrix of a measured bispectrum.

The mean of every estimator is an integral over triangles in real space: ζ, times the bin kernels,
times the three-point function Q of the survey's density. Q couples the multipoles of ζ (Sugiyama et
al. 2019, equation 63). A box's mesh differs, since its bins in two sides are sums over its modes.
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
    splines,
)
from pairspec.theory.bispectrum.rows import RowGroup, parts_of_bins, rows_of
from pairspec.theory.window_matrix import check_entries

# The multipoles of Q, and those of ζ that they mix into the measured ones.
_COUPLED = sorted(map(degrees_of, MULTIPOLES))
_MIXED = [x for x in _COUPLED if x[0] >= x[1]]
_BEYOND = 1.0, 60.0  # the model's k passes the bins by this, or by this over R0 if that is more
_FADED_AT = 1.5  # times the reach
_FAR = 1500.0  # Mpc/h; the reach of the integral that stands for the modes of a box
_NEGLIGIBLE = 1e-4  # a coupling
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


def bispectrum_window(result: Bispectrum | MeshBispectrum) -> BispectrumWindow:
    """Returns the matrix that takes a model's multipoles to the mean of Eq. 7.14."""
    if np.isnan(result.multipoles).any():
        raise InputError(
            "this result has bins without a triangle, which no window can describe: leave them "
            "out, or use wider bins"
        )
    is_mesh, box, last = isinstance(result, MeshBispectrum), result.method.box, result.bins.max()
    has_modes = bool(is_mesh and box and result.sides.shape[1] == 2)
    k = nodes_for(last, last if is_mesh and box else last + max(_BEYOND[0], _BEYOND[1] / result.r0))
    _check_size(len(elements := result.elements) * len(k) ** 2)
    rows = list(rows_of(result))
    own = sorted({(max(x.degrees[:2]), min(x.degrees[:2]), x.degrees[2]) for x in rows})
    theory = sorted({*own, *_MIXED}) if has_modes or not box else own
    _check_size(len(elements) * len(k) ** 2 * len(theory))
    matrix = np.zeros((len(elements), len(theory) * len(k) ** 2))
    found = BispectrumWindow(result.bins, result.ells, elements, k, np.array(theory), matrix)
    if isinstance(result, Bispectrum):
        geometries = [_of_counted(result)]
    elif has_modes:
        _add_modes(found, rows, result)
        return found
    else:
        regions = result.counts.regions.values()
        whole = _Geometry(_FADED_AT * _FAR, lambda r: faded(r, _FAR), _FAR)
        geometries = [_of_mask(x, result.counts.norm) for x in regions] or [whole]
    for geometry in geometries:
        _add_integral(found, rows, parts_of_bins(result), geometry)
    return found


def _check_size(entries: int) -> None:
    check_entries(entries, ", fewer multipoles or only the diagonal")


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
        shares = orientations(1, *_ANGLES[1:])[2]
        shape = shape.reshape(len(r), len(r), -1, len(shares))
        shape /= (shape @ shares)[..., None]
        return np.asarray(np.moveaxis(isotropic, 0, -1) * shape.reshape(len(r), len(r), -1))

    return plain._replace(ratio=ratio)


def _add_integral(
    found: BispectrumWindow, rows: Sequence[RowGroup], parts: Floats, geometry: _Geometry
) -> None:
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
    pieces_of_r = np.array_split(r, math.ceil(r.size * k.size / 2**20))
    each = ([x @ modes for x in by_recurrence(ells, np.outer(part, k))] for part in pieces_of_r)
    unsigned = np.concatenate(list(each), axis=1) * signs_of(ells)[:, None, None]
    of_nodes = dict(zip(ells, unsigned, strict=True))

    @cache
    def kernels(ell: int) -> Floats:
        return binned_bessel(ell, parts[:, :-1].reshape(-1, 1), parts[:, 1:].reshape(-1, 1), r)

    @cache
    def along(measured: int, ell: int) -> Floats:
        """Returns the integral along one side, as [bin, part, r of Q, k of the model]."""
        each = np.array([pieces * kernel @ of_nodes[ell] for kernel in kernels(measured)])
        return each.reshape(len(parts), -1, *each.shape[1:])

    first, second, shares = orientations(_ANGLES[0] + 2 * max(ells[-1] - 4, 0), *_ANGLES[1:])
    functions = cache(lambda degrees: basis(degrees, first, second))
    ratio = geometry.ratio and geometry.ratio(geometry.scale * np.sinh(nodes), first, second)
    for (ours, _, (a, b), factors), theirs, block in _couples(found, rows):
        coupling = np.full((_RADII, _RADII), float(ours == theirs))
        if ratio is not None and max(np.abs(np.subtract(ours, theirs))) <= _COUPLED[-1][0]:
            coupling = ratio @ (inverse_norm(ours) * shares * functions(ours) * functions(theirs))
        if np.abs(coupling).max() > _NEGLIGIBLE:
            sign = (-1) ** ((sum(ours[:2]) + sum(theirs[:2])) // 2)
            left = (sign * coupling.T @ along(ours[0], theirs[0]))[a].reshape(
                len(a), -1, len(found.k)
            )
            right = factors @ along(ours[1], theirs[1])[b].reshape(*factors.shape[:2], -1)
            block[:] += left.swapaxes(1, 2) @ right.reshape(left.shape)


def _add_modes(found: BispectrumWindow, rows: Sequence[RowGroup], result: MeshBispectrum) -> None:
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

    for (ours, _, (a, b), _), theirs, block in _couples(found, rows):
        factors = couplings(ours)[..., 0], couplings(theirs)[..., 0]
        left = np.einsum("aikp,ij,kl->apjl", along(ours[0], theirs[0]), *factors)
        right = along(ours[1], theirs[1]).reshape(len(each), -1, len(found.k))
        sums = left.reshape(*left.shape[:2], -1)[a] @ right[b]
        for row in np.flatnonzero(a == b):
            vectors = each[a[row]].vectors
            opposite = basis(ours, vectors, -vectors) * basis(theirs, vectors, -vectors)
            sums[row] -= weighted[a[row]].T * opposite @ models[a[row]]
        block[:] += sums * inverse_norm(ours) / (modes[a] * (modes[b] - (a == b)))[:, None, None]


def _couples(
    found: BispectrumWindow, rows: Sequence[RowGroup]
) -> Iterator[tuple[RowGroup, Degrees, Floats]]:
    """Yields each of the `rows` with each multipole of the model, and a view [row, k1, k2]."""
    blocks = found.matrix.reshape(len(found.matrix), len(found.theory_ells), len(found.k), -1)
    theory: Sequence[Degrees] = list(map(tuple, found.theory_ells.tolist()))
    for own, (column, theirs) in itertools.product(rows, enumerate(theory)):
        yield own, theirs, blocks[own.rows, column]
        if theirs != _swapped(theirs):
            yield own, _swapped(theirs), blocks[own.rows, column].swapaxes(1, 2)


def _swapped(degrees: Degrees) -> Degrees:
    return degrees[1], degrees[0], degrees[2]
