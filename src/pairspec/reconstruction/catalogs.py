"""Moves galaxies and randoms back along the displacement Ψ."""

from typing import NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, log, whole
from pairspec.catalog import Box, Catalog
from pairspec.catalog.footprint import Footprint
from pairspec.counting import Engine
from pairspec.counting.checks import check_rsd_axis
from pairspec.memory import available_memory
from pairspec.reconstruction.displacement import displacement_in_box, displacement_in_survey
from pairspec.reconstruction.options import Settings
from pairspec.reconstruction.periodic_mesh import PeriodicMesh
from pairspec.threads import by_blocks, without_blas_threads

_RANDOM_BYTES = 64  # for each shifted random of a box


class Reconstructed(NamedTuple):
    """The catalogues after reconstruction. Each keeps the order and the weights of its rows.

    Attributes:
        data: The displaced galaxies.
        shifted: The displaced randoms. A measurement takes them as `shifted`.
    """

    data: Catalog
    shifted: Catalog


class Reconstruction:
    """The displacement of one catalogue, with which any points can be moved.

    Args:
        data: The galaxies.
        randoms: The randoms of a survey, or None in a box.
        box: The sides of the periodic box, or None for a survey.
        los: In a box, the axis of the line of sight.
        settings: The bias, the growth rate, the smoothing and the convention.
        engine: The threads and the progress display.
    """

    def __init__(
        self,
        data: Catalog,
        randoms: Catalog | None,
        box: Box | None,
        los: str,
        settings: Settings,
        engine: Engine,
    ) -> None:
        settings.check(box is not None)
        for catalog in (x for x in (data, randoms) if x and x.is_reconstructed):
            raise InputError(f"{catalog.name} is reconstructed already: give the original one")
        self._box, self._settings, self._threads = box, settings, engine.thread_count
        room = self._threads, available_memory()
        self.mesh = mesh = PeriodicMesh.holding(randoms, box, settings.smoothing, *room)
        sides = " × ".join(map(str, mesh.lattice.sides))
        log.info("reconstructing on %s mesh cells of %.3g Mpc/h", sides, mesh.lattice.cells.max())
        if randoms:
            _check_randoms(data, randoms)
            self._psi = displacement_in_survey(mesh, data, randoms, settings, engine)
            return
        check_rsd_axis(data, los)
        self._axis = "xyz".index(los)
        self._psi = displacement_in_box(mesh, data, settings, self._axis)
        # Files have their box from 0 to L, or from −L / 2 to L / 2. Moved points stay within it.
        half = mesh.lattice.lengths / 2
        self._origin = half * np.round(data.positions.mean(axis=0) / half - 1)

    def moved(self, positions: Floats, are_randoms: bool) -> Floats:
        """Returns x − Ψ − f (Ψ·x̂) x̂ for (N, 3) positions. RecIso moves randoms to x − Ψ."""
        is_isotropic = are_randoms and self._settings.convention == "reciso"
        growth, moved = 0 if is_isotropic else self._settings.growth_rate, np.empty_like(positions)

        def move(rows: slice) -> None:
            x = positions[rows]
            psi = self.mesh.read(self._psi, x)
            if self._box:
                psi[:, self._axis] *= 1 + growth
                moved[rows] = (x - psi - self._origin) % self._box + self._origin
            else:
                squares = np.einsum("ij,ij->i", x, x).clip(min=1e-300)
                along = np.einsum("ij,ij->i", psi, x) / squares
                moved[rows] = x * (1 - growth * along)[:, None] - psi

        with without_blas_threads():
            by_blocks(move, len(positions), self._threads)
        return moved

    def uniform_randoms(self, data: Catalog, seed: int) -> Catalog:
        """Draws the randoms of a box. Each catalogue gets its own, so a suite has their noise."""
        assert self._box
        size = self._settings.randoms_for(len(data))
        if (needed := _RANDOM_BYTES * size) > (memory := available_memory()):
            raise InputError(
                f"{size:,} shifted randoms need {needed / 1e9:,.1f} GB of memory, and there are "
                f"{memory / 1e9:,.1f} GB: give a smaller random_factor"
            )
        rng = np.random.default_rng([whole(seed, "seed", 0), int(data.summary.fingerprint, 16)])
        return Catalog(rng.random((size, 3)) * self._box + self._origin, name="uniform randoms")

    def catalogs(self, data: Catalog, randoms: Catalog | None, seed: int) -> Reconstructed:
        """Moves both catalogues. In a box the randoms are drawn from the `seed`."""
        randoms = randoms or self.uniform_randoms(data, seed)
        return Reconstructed(
            data.moved(self.moved(data.positions, False), f"{data.name}, reconstructed"),
            randoms.moved(self.moved(randoms.positions, True), f"{randoms.name}, shifted"),
        )


def _check_randoms(data: Catalog, randoms: Catalog) -> None:
    """Warns of randoms that do not follow the data, since their ratio would give false flows."""
    if len(data) == len(randoms) and np.array_equal(data.positions, randoms.positions):
        raise InputError(f"the randoms, {randoms.name}, are the data themselves")
    footprint = Footprint.of(randoms.positions, randoms.weights)
    if max(footprint.outside(data.positions)) > 0.99:
        raise InputError(f"{data.name} lies outside {randoms.name}: the footprints differ")
    footprint.check(data.positions, data.weights, data.name, randoms.name)
