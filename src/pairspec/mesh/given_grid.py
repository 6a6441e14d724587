"""The Fourier modes of a field that the user gives on a grid."""

from typing import Any

import numpy as np

from pairspec.base import InputError, warn
from pairspec.catalog import Box
from pairspec.catalog.grid_field import ASSIGNMENTS, GridField
from pairspec.mesh.box import BoxTransform
from pairspec.mesh.modes import Lattice

_SIGNIFICANCE = 6.0  # of the phases that show a grid to be half a cell off
_MOST_MODES = 2**20  # are enough to see that


def check_nyquist(name: str, shape: tuple[int, ...], box: Box, k_max: float) -> None:
    """Refuses bins beyond the wavenumber up to which a grid has all the modes of its box."""
    if k_max > (nyquist := float(np.pi * np.min(np.divide(shape, box)))) * (1 + 1e-9):
        raise InputError(
            f"{name} is a grid of {' × '.join(map(str, shape))} cells, so its Nyquist wavenumber "
            f"is {nyquist:.6g} h/Mpc: end the bins below that, and not at {k_max:g}"
        )


def transform_of_grid(grid: GridField, lattice: Lattice, threads: int) -> BoxTransform:
    """Returns the grid's amplitudes, times the smoothing that painted points would have."""
    from scipy import fft  # slow to import

    shape, (_, k_y, k_z) = grid.values.shape, lattice.k
    indices, factors = [], []
    each = zip(lattice.k, lattice.gains(lattice.box_shares), lattice.lengths, shape, strict=True)
    for k, gain, length, cells in each:
        waves = np.rint(k * length / (2 * np.pi)).astype(np.intp)
        window = np.sinc((waves / cells).clip(-0.5, 0.5)) ** ASSIGNMENTS.index(grid.assignment)
        indices.append(waves % cells)
        factors.append(np.exp(-1j * np.pi * grid.centred * waves / cells) / window / np.sqrt(gain))
    # Only the wanted k_z are kept, so a fine grid needs little more memory than it has.
    precision: Any = np.complex64 if grid.values.itemsize <= 4 else np.complex128
    modes = np.empty((shape[0], len(k_y), len(k_z)), precision)
    # Numbers in cgs units may be too small or too large for their squares to fit float32.
    unit = max(abs(float(grid.values.min())), abs(float(grid.values.max()))) or 1.0
    for own, plane in zip(modes, grid.values, strict=True):
        along_z = fft.rfft(np.asarray(plane / np.float64(unit), modes.real.dtype), norm="forward")[
            :, indices[2].clip(max=shape[2] // 2)
        ]
        own[:] = fft.fft(along_z, axis=0, norm="forward")[indices[1]]
    modes = fft.fft(modes, axis=0, norm="forward", overwrite_x=True, workers=threads)
    amplitudes = np.empty(lattice.slabs[-1].place.stop, np.complex64)
    for slab in lattice.slabs:
        x, y, z = slab.select(factors)
        block = modes[indices[0], slab.rows, : z.size] * (x * (y * z))
        amplitudes[slab.place] = block[slab.wanted]
    return BoxTransform(amplitudes, unit)


def check_origin(grid: GridField, own: BoxTransform, other: BoxTransform, lattice: Lattice) -> None:
    """Warns if the phases of a cross spectrum show that the grid lies half a cell off."""
    sums, half = np.zeros(3), lattice.lengths / grid.values.shape / 2
    for place, k, _, _ in lattice.modes():
        products = own.amplitudes[place].conj() * other.amplitudes[place]
        phases = products / np.abs(products).clip(min=1e-30)
        moved = phases * np.exp((-1j if grid.centred else 1j) * (half @ k))
        sums += phases.real.sum(), moved.real.sum(), np.sum((moved - phases).real ** 2)
        if place.stop > _MOST_MODES:
            break
    if abs(sums[1]) - abs(sums[0]) > _SIGNIFICANCE * np.sqrt(sums[2]):
        remedy = "leave out" if grid.centred else "give"
        warn(
            f"{grid.name} matches the other field better if it is moved by half a cell, so the "
            f"cross spectrum is too low at high k: {remedy} --centred (`centred`)"
        )
