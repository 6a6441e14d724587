"""Chooses the cell and the filter.

A mode that the mesh holds adds the randoms' shot noise to the estimate. A mode that it leaves out
adds the footprint's power instead. So the filter should end where the second falls below the first.
"""

from collections.abc import Sequence

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import CatalogSummary
from pairspec.counting import Engine, Layout, MeshRecord
from pairspec.counting.tree import Tree
from pairspec.memory import available_memory
from pairspec.mesh.grid import Grid, sample_of
from pairspec.mesh.modes import Modes

PASS, STOP = 0.55, 0.95  # where the filter starts and ends its fall, over the Nyquist wavenumber

# The filter is at one half where the footprint has this power, over the randoms' shot noise. It is
# below one because the power of edges is strongest along the line of sight, where L_ℓ is largest.
_CROSSING = 0.4
_BANDS = np.append(0, np.geomspace(1 / 16, 1, 25))  # over the Nyquist wavenumber
_CELLS_PER_RANDOM = 0.5  # the mesh then takes about as much memory as the randoms' tree
_ALWAYS_AFFORDABLE = 2**21  # cells
_FEWEST_CELLS = 2**12  # a grid of very wide cells still has its margins


def choose_mesh(
    randoms: Sequence[Tree],
    wholes: Sequence[CatalogSummary],
    layout: Layout,
    cell: float | None,
    engine: Engine,
) -> tuple[Grid, MeshRecord]:
    """For the randoms of one or two tracers. The record has no Wiener filter or baselines yet.

    The trees may be random samples of the `wholes`.
    """
    points = sample_of(randoms)
    grid = finest_grid(points, layout, max(x.size for x in wholes), cell)
    check_memory(grid, points, layout, len(randoms), available_memory())  # no choice needs more

    modes = Modes.between(grid, grid.nyquist * _BANDS)
    k = modes.k[1:]
    each = zip(randoms, wholes, strict=True)
    power = np.array([_footprint_power(x, grid, modes, engine) * y.size / len(x) for x, y in each])
    if cell is None:
        beyond = max(np.flatnonzero(power.max(axis=0) > _CROSSING), default=-1) + 1
        wide = _rounded(np.pi * (PASS + STOP) / 2 / k[beyond]) if beyond < len(k) else 0
        if wide > grid.cell:
            grid = min(Grid.covering(points, layout.radius, wide), grid, key=lambda x: x.size)
    filtered = PASS * grid.nyquist, STOP * grid.nyquist
    return grid, MeshRecord(grid.cell, grid.shape, *filtered, k, power)


def finest_grid(points: Floats, layout: Layout, randoms: int, cell: float | None) -> Grid:
    """That of the user's cell. Else the finest that the request needs and the randoms are worth."""
    if cell is not None:
        low, high = 1e-6 * layout.radius, max(np.ptp(points, axis=0).max(), layout.radius)
        if not low <= cell <= high:
            raise InputError(f"mesh_cell must be from {low:.2g} to {high:.0f} here, not {cell:g}")
        return Grid.covering(points, layout.radius, cell)
    most_cells = max(_CELLS_PER_RANDOM * randoms, _ALWAYS_AFFORDABLE)
    return _widened(points, layout.radius, np.pi * PASS / layout.k_max, most_cells)


def degrees_for(layout: Layout) -> list[int]:
    """The multipoles of the randoms that the mesh holds.

    The even ones go past the table's largest ℓ, since Φ couples them to it. The odd ones move the
    line of sight; see `terms.py`.
    """
    largest = layout.ell_max
    return [*range(0, min(largest + 4, 2 * layout.orders - 2) + 1, 2), *range(1, largest + 2, 2)]


def stored_bytes(cells: float, layout: Layout, tracers: int) -> float:
    """Of the smoothed randoms: for each mode, two indices and an amplitude of each degree."""
    modes = np.pi / 12 * STOP**3 * cells
    return modes * (16 + 8 * len(degrees_for(layout)) * tracers)


def memory_needed(cells: float, layout: Layout, tracers: int) -> float:
    """In bytes, to make the smoothed randoms."""
    return stored_bytes(cells, layout, tracers) + (40 + 12 * tracers) * cells


def check_memory(grid: Grid, points: Floats, layout: Layout, tracers: int, room: float) -> None:
    """Refuses a grid that needs more bytes than the room, and names a cell that fits."""
    if (needed := memory_needed(grid.size, layout, tracers)) <= room:
        return
    most_cells = 0.8 * room / needed * grid.size
    wider = _widened(points, layout.radius, grid.cell, max(most_cells, _FEWEST_CELLS))
    bricks = f"{len(grid.corners):,} bricks of " * (len(grid.corners) > 1)
    raise InputError(
        f"a mesh of {bricks}{' × '.join(map(str, grid.sides))} cells of {grid.cell:g} Mpc/h needs "
        f"{needed / 1e9:,.2f} GB of memory, and there are {room / 1e9:,.2f} GB at most: set "
        f"--mesh-cell (`mesh_cell`) to {wider.cell:g} or more"
    )


def _widened(points: Floats, radius: float, cell: float, most_cells: float) -> Grid:
    """The grid of this cell, or of one that is wide enough to keep within the number."""
    while (grid := Grid.covering(points, radius, _rounded(cell))).size > most_cells:
        cell = grid.cell * float(np.clip(np.cbrt(grid.size / most_cells), 1.06, 4))
    return grid


def _footprint_power(randoms: Tree, grid: Grid, modes: Modes, engine: Engine) -> Floats:
    """The randoms' power in each shell but the first, over their shot noise and without it."""
    values, threads = grid.zeros(), engine.thread_count
    grid.paint(values, randoms, randoms.total_weight, engine, "choosing the mesh")
    around = cores = modes.of(values, threads)
    if any(grid.halo):
        grid.clear_halos(values)
        cores = modes.of(values, threads)
    shot_noise = randoms.squared_weight / randoms.total_weight**2
    ratio = modes.cross(around, cores) / modes.sums(modes.point_power(grid)) / shot_noise
    return np.maximum(ratio[1:] - 1, 0)


def _rounded(cell: float) -> float:
    """To two digits, so that the choice does not turn on how a machine rounds."""
    return float(f"{cell:.2g}")
