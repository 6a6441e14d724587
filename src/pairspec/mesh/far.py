"""Computes the pairs of a survey at all separations, on one padded mesh for each band."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Engine, FarPairs, Join
from pairspec.counting.far_pairs import Band, fading
from pairspec.counting.overlap import HashedSample, exact_overlap
from pairspec.counting.randoms import subset_labels
from pairspec.counting.tree import Tree, sort
from pairspec.mesh.band_mesh import BandMesh, Fields
from pairspec.mesh.grid import sample_of
from pairspec.mesh.lattice import Amplitudes, Lattice

_NYQUIST_SHARE = 0.9  # a band's filter ends at this share of the Nyquist wavenumber
_WINDOW_RANDOMS = 2_000_000  # RR at large separations needs no more randoms than this
_FALSE_PAIRS = 0.003  # the share of the first band's pairs that may be with a copy of the survey
_FEW = 2000  # points that are enough to measure that share
_DIRECTIONS = 200  # along which the diameter is looked for


def lattices_for(points: Floats, join: Join) -> tuple[float, list[Lattice]]:
    """Returns the diameter of a footprint that these (N, 3) points fill, and each band's mesh."""
    directions = np.cos(np.outer(np.arange(_DIRECTIONS), [1, 2**0.5, 3**0.5]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    diameter = float(f"{1.03 * np.ptp(points @ directions.T, axis=0).max():.3g}")
    principal = np.ascontiguousarray(np.linalg.eigh(np.cov(points.T))[1].T)
    axes = min(principal, np.eye(3), key=lambda axes: np.ptp(points @ axes.T, axis=0).prod())
    axes = axes[np.argsort(np.ptp(points @ axes.T, axis=0))]  # then the FFT skips the most rows
    points, lattices = points @ axes.T, []
    for band in join.bands(diameter):
        # A periodic mesh repeats the survey. With these lengths, no copy is within the radius.
        lengths = np.maximum(np.ptp(points, axis=0) + band.radius, 2 * band.radius - band.flat)
        if band.flat < diameter:
            lengths = _shortened(lengths, points, (band.flat + band.radius) / 2)
        lattices.append(Lattice.reaching(band.k_stop, _NYQUIST_SHARE, lengths, axes))
    return diameter, lattices


def _shortened(lengths: Floats, points: Floats, reach: float) -> Floats:
    """Returns shorter sides for a periodic mesh, on which few pairs within `reach` are false.

    A false pair joins the survey to a copy of itself. It adds noise, but no bias. The copies of a
    curved survey fit into each other like bowls, so a side may be shorter than the survey.
    """
    few = points[:: math.ceil(len(points) / _FEW)].astype(np.float32)
    first, second = np.triu_indices(len(few), 1)
    apart = [axis[first] - axis[second] for axis in few.T]

    def squares(axis: int, side: float) -> Floats:
        """The squared distance along one axis, to the nearest copy."""
        return np.asarray((apart[axis] - side * np.rint(apart[axis] / side)) ** 2)

    sides = lengths.tolist()
    parts = [squares(axis, side) for axis, side in enumerate(sides)]
    most = np.count_nonzero(sum(parts) < reach**2) * (1 + _FALSE_PAIRS)
    for factor, axis in itertools.product((0.7, 0.85, 0.92, 0.96), range(3)):
        if (side := sides[axis] * factor) > 2.2 * reach:
            trial = squares(axis, side)
            if np.count_nonzero(trial + parts[axis - 1] + parts[axis - 2] < reach**2) <= most:
                sides[axis], parts[axis] = side, trial
    return np.array(sides)


@dataclass(frozen=True, eq=False)
class BandRandoms:
    """The randoms on the mesh of one band.

    Attributes:
        mesh: The mesh.
        first: R_ℓ(k) of the first tracer, as [order, mode].
        second: R_0(k) of the second tracer, if its randoms differ.
        spectra: RR in each shell, as [order, shell].
    """

    mesh: BandMesh
    first: Amplitudes
    second: Amplitudes | None
    spectra: Floats


@dataclass(frozen=True, eq=False)
class FarRandoms:
    """Everything that is needed from the randoms to give a mock's far pairs.

    Attributes:
        join: How the pairs are divided.
        diameter: The largest separation in the footprint, in Mpc/h.
        bands: The randoms on each band's mesh.
        overlap: The normalised weight of the pairs of RR at zero separation.
        window: `FarPairs.randoms` for this one region.
    """

    join: Join
    diameter: float
    bands: dict[str, BandRandoms]
    overlap: float
    window: Floats

    @classmethod
    def of(cls, randoms: Sequence[Tree], join: Join, engine: Engine) -> "FarRandoms":
        """Transforms the randoms: one set, or one for each tracer if they differ."""
        diameter, lattices = lattices_for(sample_of(randoms), join)
        overlap, bands = exact_overlap([tree.points for tree in randoms]), join.bands(diameter)
        ells, stored = range(0, join.ell_max + 1, 2), {}
        for index, (band, lattice) in enumerate(zip(bands, lattices, strict=True)):
            mesh, step = BandMesh.of(lattice, band), engine.step(index, len(bands))
            second = Fields(mesh, randoms[1], engine.thread_count)(0) if randoms[1:] else None
            first = np.empty((join.orders, len(mesh.shells)), np.complex64)
            for ell, field in _each_field(mesh, randoms[0], ells, step, "far randoms"):
                first[ell // 2] = field
            other = first[0] if second is None else second
            spectra = [mesh.spectrum(x, other, 2 * m, overlap) for m, x in enumerate(first)]
            stored[str(index)] = BandRandoms(mesh, first, second, np.array(spectra))
        window = _window(randoms, mesh, bands[-1], join, engine)
        return cls(join, diameter, stored, overlap, window)

    def count(
        self, data: Sequence[Tree], samples: Mapping[str, HashedSample], engine: Engine
    ) -> FarPairs:
        """Returns the far pairs of one tracer, or between two. `samples` are the randoms'."""
        join, bands = self.join, self.join.bands(self.diameter)
        # The norms of DD and RR leave out the pairs at zero separation. For DD that is done by
        # scaling the data's field, and the right multiple of RR is restored afterwards.
        own, mixed = exact_overlap([tree.points for tree in data]), 0.0
        for tree, role in ((data[0], "randoms2"), (data[-1], "randoms")):
            mixed += HashedSample.of(*tree.points).overlap(samples.get(role, samples["randoms"]))
        scale = 1 / (1 - own)
        overlap = own * scale**2 - mixed * scale + self.overlap
        restored = 1 / (1 - self.overlap) - 1 / scale - mixed

        ells, r, pairs = range(0, join.ell_max + 1, 2), join.separations(self.window.shape[2]), []
        for index, (band, randoms) in enumerate(zip(bands, self.bands.values(), strict=True)):
            mesh, step, spectra = randoms.mesh, engine.step(index, len(bands)), []
            other = None
            if data[1:]:
                other = Fields(mesh, data[1], engine.thread_count)(0, scale)
                other -= randoms.first[0] if randoms.second is None else randoms.second
            for ell, field in _each_field(mesh, data[0], ells, step, "far pairs", scale):
                field -= randoms.first[ell // 2]
                other = field if other is None else other
                spectra.append(mesh.spectrum(field, other, ell, overlap))
            nn = np.array(spectra) / scale + restored * randoms.spectra
            pairs.append(mesh.pairs(nn * band.filter(mesh.k), ells, r, band))
        shapes = np.array([randoms.mesh.lattice.sides for randoms in self.bands.values()])
        return FarPairs(join, shapes, None, self.diameter, np.array(pairs), self.window)


def _each_field(
    mesh: BandMesh,
    points: Tree,
    ells: range,
    engine: Engine,
    task: str,
    scale: float = 1.0,
    nearest: float = 0.0,
) -> Iterator[tuple[int, Amplitudes]]:
    """Yields each ℓ with its A_ℓ times `scale`, and shows progress.

    For an odd ℓ, each point is also divided by its distance, or by `nearest` if that is larger.
    """
    fields, done = Fields(mesh, points, engine.thread_count), 0
    for ell in ells:
        engine.report(task, done / sum(2 * x + 1 for x in ells))
        yield ell, fields(ell, scale / fields.distances.clip(min=nearest) if ell % 2 else scale)
        done += 2 * ell + 1
    engine.report(task, 1.0)


def _window(
    randoms: Sequence[Tree], mesh: BandMesh, band: Band, join: Join, engine: Engine
) -> Floats:
    """Returns RR at all separations, as `FarPairs.randoms` holds it."""
    some = [_thinned(tree, engine) for tree in randoms]
    overlap, ells = exact_overlap([tree.points for tree in some]), range(2 * join.ell_max + 2)
    second = Fields(mesh, some[-1], engine.thread_count)(0)
    # The series in r / d fails close to the observer, so d is kept above the near radius.
    fields = _each_field(
        mesh, some[0], ells, engine, "the survey's window", nearest=join.near_radius
    )
    spectra = np.array([mesh.spectrum(field, second, ell, overlap) for ell, field in fields])
    spectra *= fading(mesh.k, 0.1 * band.k_stop, band.k_stop)  # a gentle filter rings less
    return mesh.pairs(spectra, ells, join.separations(join.samples(band)), band)[None] / (
        1 - overlap
    )


def _thinned(tree: Tree, engine: Engine) -> Tree:
    """Returns a random part of a large tree."""
    if (parts := len(tree) // _WINDOW_RANDOMS) < 2:
        return tree
    rows = subset_labels(len(tree), parts, 0) == 0
    return sort(Catalog(*(values[rows] for values in tree.points)), None, engine.thread_count)
