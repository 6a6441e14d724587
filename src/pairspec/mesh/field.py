"""The Fourier transform of painted points. Every FFT of a measurement is made here.

Only the modes within a sphere are wanted, and a survey fills only a corner of its padded mesh. So
the transform goes one axis at a time, and skips the rows that are empty or not wanted.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pairspec import _core
from pairspec.counting import Engine
from pairspec.mesh.grid import Values
from pairspec.mesh.modes import Amplitudes, Lattice, Slab, blocks
from pairspec.mesh.painting import BoxPainter, BrickPainter, Harmonic, Painter, SpentPainter


class Field:
    """A painter's points on a lattice, and their amplitudes A_ℓ(k) = Σ w L_ℓ(k̂·x̂) exp(−i k·x)."""

    def __init__(self, lattice: Lattice, painter: Painter, threads: int) -> None:
        self._lattice, self._painter, self._threads = lattice, painter, threads
        self._shape, (_, y, z) = (painter.shape[0], lattice.slabs[-1].place.stop), lattice.k
        # The transform along z and y, as [brick, x, k_y, k_z].
        self._partial = painter.room((*painter.shape[:2], len(y), len(z)))
        self._azimuths = np.arctan2(z, y[:, None])
        _, y_corner, z_corner = painter.corner * lattice.cells
        self._to_origin = np.exp(-1j * (y[:, None] * y_corner + z * z_corner)).astype(np.complex64)

    def amplitudes(self) -> Amplitudes:
        """Returns A_0 as [brick, mode]."""
        self._add(amplitudes := np.zeros(self._shape, np.complex64), Harmonic())
        return amplitudes

    def multipole(
        self, ell: int, nearest: float, report: Callable[[float], None], orders: Any = None
    ) -> Amplitudes:
        """Returns A_ℓ as [brick, mode], and reports the fraction that is done.

        L_ℓ(k̂·x̂) is a sum over spherical harmonics. With some `orders` m, only those are added.

        If `nearest` is not 0, each point is also divided by its distance d from the observer, to
        serve a series in r / d. That series fails close to the observer, so d is never taken below
        `nearest`.
        """
        amplitudes = np.zeros(self._shape, np.complex64)
        for m in range(ell + 1) if orders is None else orders:
            self._add(amplitudes, Harmonic(ell, m, nearest=nearest))
            report((2 * m + 1) / (2 * ell + 1))
        return amplitudes

    def multipoles(
        self, ells: Sequence[int], engine: Engine, task: str, nearest: float = 0.0
    ) -> Amplitudes:
        """Returns A_ℓ as [ℓ, brick, mode]. The odd ℓ get `nearest`, as in `multipole`."""
        fields = np.empty((len(ells), *self._shape), np.complex64)
        for field, ell, report in zip(fields, ells, reports(ells, engine, task), strict=True):
            field[:] = self.multipole(ell, nearest * (ell % 2), report)
        return fields

    def _add(self, amplitudes: Amplitudes, harmonic: Harmonic) -> None:
        """Adds the one or two harmonics that have the ℓ and m of this one.

        The two differ only by a function of k_y and k_z, so they share their transform along x.
        """
        from scipy import fft  # slow to import

        (_, y, z), k = self._lattice.sides, [x.astype(np.float32) for x in self._lattice.k]
        partial = self._partial.reshape(-1, *self._to_origin.shape)
        waves = (np.cos, np.sin) if harmonic.m else (np.cos,)
        turns = [self._to_origin * np.float32(x(harmonic.m * self._azimuths)) for x in waves]

        def along_z_and_y(planes: slice) -> None:
            for index, turn in enumerate(turns):
                block: Any = self._painter.planes(planes, harmonic._replace(sine=bool(index)))
                block = fft.rfft(folded(folded(block, 1, y), 2, z), z)
                block = fft.fft(block[..., : turn.shape[1]], y, axis=1, overwrite_x=True)
                if index:
                    block *= turn
                    partial[planes] += block
                else:
                    np.multiply(block, turn, out=partial[planes])

        def along_x(part: tuple[slice, Slab]) -> None:
            bricks, (rows, lengths, place) = part
            block = self._partial[bricks, :, rows, : lengths.max()]
            block = _wrapped(block, int(self._painter.corner[0]), len(lengths))
            block = fft.fft(block, axis=1, overwrite_x=True)
            wavenumbers = k[0], k[1][rows], k[2]
            _core.add_modes(amplitudes[bricks, place], block, lengths, wavenumbers, harmonic)

        self._each(along_z_and_y, self._painter.blocks(len(partial), y * z))
        bricks = blocks(len(amplitudes), self._partial[0].size)
        self._each(along_x, itertools.product(bricks, self._lattice.slabs))

    def _each(self, work: Callable[[Any], None], parts: Iterable[Any]) -> None:
        with ThreadPoolExecutor(self._threads) as pool:
            list((pool.map if self._threads > 1 else map)(work, parts))


def last_amplitudes(painter: BoxPainter, lattice: Lattice, threads: int) -> Amplitudes:
    """Returns A_0 of a box as [mode]. It is computed in the painter's mesh, which is then lost."""
    return np.asarray(Field(lattice, SpentPainter(painter), threads).amplitudes()[0])


def amplitudes_of(values: Values, lattice: Lattice, engine: Engine) -> Amplitudes:
    """Returns A_0 of bricks that are painted already, as [brick, mode]."""
    return Field(lattice, BrickPainter(values), engine.thread_count).amplitudes()


def reports(ells: Sequence[int], engine: Engine, task: str) -> list[Callable[[float], None]]:
    """Returns a function for each ℓ that shows its part of the progress of one task."""
    ends = np.cumsum([0, *(2 * ell + 1 for ell in ells)])

    def part(start: float, end: float) -> Callable[[float], None]:
        return lambda done: engine.report(task, (start + done * (end - start)) / ends[-1])

    return list(itertools.starmap(part, itertools.pairwise(ends.tolist())))


def folded(values: Any, axis: int, side: int) -> Any:
    """Adds the mesh cells beyond one period of `side` to the first ones. Returns that period."""
    view = values.swapaxes(0, axis)
    view[: len(view[side:])] += view[side:]
    return view[:side].swapaxes(0, axis)


def _wrapped(values: Amplitudes, start: int, side: int) -> Amplitudes:
    """Returns one period of `side` planes per brick, with `values` from the plane `start` on.

    The `values` are overwritten.
    """
    if max(side - values.shape[1], -side) <= start <= 0:  # they hold that period, so need no copy
        values[:, side : side - start] += values[:, :-start]
        return np.asarray(folded(values[:, -start:], 1, side))
    values, start = folded(values, 1, side), start % side
    whole = np.zeros((len(values), side, *values.shape[2:]), values.dtype)
    fitting = min(side - start, values.shape[1])
    whole[:, start : start + fitting] = values[:, :fitting]
    whole[:, : values.shape[1] - fitting] = values[:, fitting:]
    return whole
