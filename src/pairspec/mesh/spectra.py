"""The spectra of a survey's catalogues on one mesh, and their transform to pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Engine
from pairspec.counting.far_pairs import Band
from pairspec.counting.tree import Tree
from pairspec.mesh.assignment import KAISER_BESSEL
from pairspec.mesh.bands import band_pairs
from pairspec.mesh.field import Field, reports
from pairspec.mesh.modes import Amplitudes, Lattice, Modes
from pairspec.mesh.painting import SurveyPainter
from pairspec.quadrature import grid_for, onto_grid

# Some catalogues, and the total weight of each.
Sum: TypeAlias = Sequence[tuple[Tree | Catalog, float]]

# A harmonic is smooth across a mesh cell that is ℓ times this many cells from the observer.
SMOOTH_CELLS = 6.0
_SHELL_PHASE = 0.004  # a shell's width in k times the band's radius


@dataclass(frozen=True, eq=False)
class BandRandoms:
    """The randoms on the mesh of one band.

    Attributes:
        mesh: The modes of the mesh.
        first: R_ℓ(k) of the first tracer, as [ℓ, mode].
        second: R_0(k) of the second tracer, if its randoms differ.
        spectra: RR in each shell, as [ℓ, shell].
    """

    mesh: Modes
    first: Amplitudes
    second: Amplitudes | None
    spectra: Floats

    @classmethod
    def of(
        cls,
        randoms: Sequence[Tree | Catalog],
        mesh: Modes,
        ells: Sequence[int],
        overlap: float,
        engine: Engine,
    ) -> "BandRandoms":
        """Transforms one set of randoms, or one for each tracer."""
        second = _field([(randoms[1], 1)], mesh, engine).amplitudes() if randoms[1:] else None
        field = _field([(randoms[0], 1)], mesh, engine, SMOOTH_CELLS * max(ells))
        first = field.multipoles(ells, engine, "far randoms")
        other = first[0] if second is None else second
        spectra = mesh.spectra(first, other, ells, overlap, threads=engine.thread_count)
        return cls(mesh, first[:, 0], None if second is None else second[0], spectra)


def modes_of(lattice: Lattice, band: Band, engine: Engine) -> Modes:
    """Returns the modes of a band, with their wavenumbers rounded to multiples of a small step."""
    step = _SHELL_PHASE / band.radius

    def shell_of(*k: Floats) -> Floats:
        x, y, z = ((each / step) ** 2 for each in k)
        return np.asarray(np.sqrt(x + (y + z)) + 0.5)

    modes = Modes.of(lattice, KAISER_BESSEL, shell_of, engine.thread_count)
    return replace(modes, k=step * np.rint(modes.k / step))


def spectra_of(
    tracers: Sequence[Sum],
    mesh: Modes,
    ells: Sequence[int],
    overlap: float,
    engine: Engine,
    task: str,
    minus: BandRandoms | None = None,
    nearest: Sequence[float] = (),
    smooth_cells: float = SMOOTH_CELLS,
) -> Floats:
    """Returns the spectra of one tracer, or between two, as [ℓ, shell].

    They are a sum over spherical harmonics, and each of the engine's shares takes only its own.

    Args:
        tracers: The field of each tracer.
        mesh: The modes.
        ells: The multipoles, of which 0 is the first.
        overlap: The weight of the pairs at zero separation, which are removed.
        engine: The threads, the share and the progress display.
        task: The name under which the progress is shown.
        minus: Transformed randoms, which are subtracted from each field.
        nearest: For each ℓ, the argument of `Field.multipole`. By default it is 0.
        smooth_cells: Times the largest ℓ, this is `nearest_cells` of `SurveyPainter`.
    """
    nearest, spectra, is_first = nearest or [0] * len(ells), [], engine.share == 0
    second = _field(tracers[1], mesh, engine).amplitudes() if tracers[1:] else None
    field = _field(tracers[0], mesh, engine, smooth_cells * max(ells))
    is_plain = second is None and not nearest[0]  # then A_0 and B_0 are the same
    second = field.amplitudes() if second is None else second
    if minus:
        second -= minus.first[0] if minus.second is None else minus.second
    each = zip(ells, _own_orders(ells, engine), reports(ells, engine, task), strict=True)
    for index, (ell, orders, report) in enumerate(each):  # one at a time, to save memory
        if is_plain and index == 0:
            first = second if is_first else np.zeros_like(second)
        else:
            first = field.multipole(ell, nearest[index], report, orders)
            if minus and is_first:
                first -= minus.first[index]
        own, threads = overlap * is_first, engine.thread_count
        spectra.append(mesh.spectra(first[None], second, [ell], own, threads=threads))
        del first
    engine.report(task, 1.0)
    return np.vstack(spectra)


def pairs_of(mesh: Modes, spectra: Floats, ells: Sequence[int], r: Floats, band: Band) -> Floats:
    """Turns filtered `spectra` [ℓ, shell] into the band's (2ℓ + 1) p_ℓ(r), as [ℓ, r]."""
    k = grid_for(band.k_stop, band.radius)
    sums = onto_grid(mesh.k, spectra, k) * (2 * np.array(ells)[:, None] + 1) / mesh.lattice.volume
    return band_pairs(band, sums, ells, k, r)


def _field(tracer: Sum, mesh: Modes, engine: Engine, nearest_cells: float = 0) -> Field:
    painter = SurveyPainter(tracer, mesh.lattice, engine, nearest_cells)
    return Field(mesh.lattice, painter, engine.thread_count)


def _own_orders(ells: Sequence[int], engine: Engine) -> list[list[int]]:
    """Returns the orders m of each ℓ that the engine's share transforms. The first has ℓ = 0."""
    orders: list[list[int]] = [[0] * (engine.share == 0), *([] for _ in ells[1:])]
    loads = np.zeros(engine.shares)
    for own, ell in zip(orders[1:], ells[1:], strict=True):
        for m in range(ell, -1, -1):
            loads[share := int(np.argmin(loads))] += 2 if m else 1
            own[:0] = [m] * (share == engine.share)
    return orders
