"""Computes the pairs of a survey at all separations, on one padded mesh for each band."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Engine, FarPairs, Join, Weighting
from pairspec.counting.changes import Changes, SkyRandoms
from pairspec.counting.far_pairs import Band
from pairspec.counting.overlap import overlap_in_norm
from pairspec.counting.tree import Tree
from pairspec.mesh.bands import as_on_mesh
from pairspec.mesh.lattices import Meshes
from pairspec.mesh.modes import Modes
from pairspec.mesh.spectra import BandRandoms, Sum, modes_of, pairs_of, spectra_of
from pairspec.mesh.window import rough_rr
from pairspec.threads import beside

_MANY_RANDOMS = 1_000_000  # fewer are transformed apart, which needs no rough RR


@dataclass(frozen=True, eq=False)
class FarRandoms:
    """Everything that is needed from the randoms, or the shifted ones, to give a mock's far pairs.

    Attributes:
        join: How the pairs are divided.
        diameter: The largest separation in the footprint, in Mpc/h.
        bands: The randoms on each band's mesh.
        overlap: The normalised weight of the pairs of RR at zero separation.
        window: `FarPairs.randoms` for this one region, unless another part gives it.
        on_sky: What a θ cut or upweights need of the randoms.
    """

    join: Join
    diameter: float
    bands: dict[str, BandRandoms]
    overlap: float
    window: Floats | None = None
    on_sky: SkyRandoms | None = None

    @staticmethod
    def of(
        randoms: Sequence[Tree | Catalog],
        overlap: float,
        meshes: Meshes,
        engine: Engine,
        weighting: Weighting,
        once: bool,
        window: Floats | None = None,
    ) -> "FarRandoms":
        """Prepares one set of randoms, or one for each tracer if they differ.

        If many randoms serve only `once`, they are later transformed together with the data.
        """
        join, diameter, lattices = meshes
        on_sky = None
        if engine.share == 0:
            on_sky = _changes(join, diameter, engine).prepared(randoms, overlap, weighting)
        if once and len(randoms[0]) >= _MANY_RANDOMS:
            known = overlap, window, on_sky
            return _OwnRandoms(join, diameter, {}, *known, points=randoms, meshes=meshes)
        bands, stored = join.bands(diameter), {}
        for index, (band, lattice) in enumerate(zip(bands, lattices, strict=True)):
            mesh, step = modes_of(lattice, band, engine), engine.step(index, len(bands))
            stored[str(index)] = BandRandoms.of(randoms, mesh, join.ells, overlap, step)
        return FarRandoms(join, diameter, stored, overlap, window, on_sky)

    def count(
        self, data: Sequence[Tree], overlaps: Sequence[float], engine: Engine, weighting: Weighting
    ) -> FarPairs:
        """Returns the far pairs of one tracer, or between two, for the engine's share.

        `overlaps` are the normalised weights at zero separation of DD, DR and RD.
        """
        join, bands = self.join, self.join.bands(self.diameter)
        own, mixed = overlaps[0], sum(overlaps[1:])
        # The norms of DD and RR leave out the pairs at zero separation. For DD that is done by
        # scaling the data's field, and the right multiple of RR is restored afterwards.
        overlaps = [overlap_in_norm(data, own), *overlaps[1:]]
        scale = 1 / (1 - overlaps[0])
        overlap = own * scale**2 - mixed * scale + self.overlap
        restored = 1 / (1 - self.overlap) - 1 / scale - mixed

        ells, r, shapes = join.ells, join.separations(join.samples(bands[-1])), []
        tracers = [[(tree, scale)] for tree in data]

        def of_band(index: int, band: Band) -> Floats:
            mesh, spectra = self._spectra(index, tracers, overlap, engine.step(index, len(bands)))
            shapes.append(mesh.lattice.sides)
            return pairs_of(mesh, spectra * band.filter(mesh.k), ells, r, band)

        is_last = engine.share == engine.shares - 1  # the first share has the remedies to count
        rr, pairs = beside(
            lambda: self._rr(bands, r, engine) if is_last else 0,
            lambda: np.array([of_band(*each) for each in enumerate(bands)]),
            engine.thread_count,
        )
        total = pairs / scale + restored * rr
        if engine.share == 0:
            changes = _changes(join, self.diameter, engine)
            if (change := changes.total(data, self.on_sky, overlaps, weighting)).any():
                total += np.array([as_on_mesh(x, ells, changes.r, change, r) for x in bands])
        total *= (data[0].mean_value or 1) * (data[-1].mean_value or 1)
        return FarPairs(join, np.array(shapes), None, self.diameter, total, self.window)

    def _spectra(
        self, index: int, tracers: Sequence[Sum], overlap: float, engine: Engine
    ) -> tuple[Modes, Floats]:
        """Returns the modes of a band, and the spectra of the tracers minus their randoms."""
        randoms = self.bands[str(index)]
        how = randoms.mesh, self.join.ells, overlap, engine, "far pairs"
        return randoms.mesh, spectra_of(tracers, *how, minus=randoms)

    def _rr(self, bands: Sequence[Band], r: Floats, engine: Engine) -> Floats:
        """Returns RR as [band, ℓ, r]."""
        each = zip(bands, self.bands.values(), strict=True)
        filtered = ((x, y.mesh, y.spectra * x.filter(y.mesh.k)) for x, y in each)
        return np.array([pairs_of(mesh, y, self.join.ells, r, x) for x, mesh, y in filtered])


@dataclass(frozen=True, eq=False)
class _OwnRandoms(FarRandoms):
    """Randoms that serve one mock. D − R is then one field, which needs half the transforms."""

    points: Sequence[Tree | Catalog] = field(kw_only=True)
    meshes: Meshes = field(kw_only=True)

    def _spectra(
        self, index: int, tracers: Sequence[Sum], overlap: float, engine: Engine
    ) -> tuple[Modes, Floats]:
        mesh = modes_of(self.meshes.lattices[index], self.join.bands(self.diameter)[index], engine)
        both = zip(tracers, (self.points[0], self.points[-1]), strict=False)
        fields = [[*tracer, (randoms, -1.0)] for tracer, randoms in both]
        return mesh, spectra_of(fields, mesh, self.join.ells, overlap, engine, "far pairs")

    def _rr(self, bands: Sequence[Band], r: Floats, engine: Engine) -> Floats:
        """The multiple of RR that is restored is tiny, so only its lowest k matter."""
        rr = rough_rr(self.points, self.meshes, engine)
        return np.array([rr * band.window(r) for band in bands])


def _changes(join: Join, diameter: float, engine: Engine) -> Changes:
    return Changes(join, diameter, join.bands(diameter)[0].k_stop, engine)
