"""The Fourier modes of a mesh, in thin shells of |k|."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.mesh.grid import Grid, Values

Amplitudes: TypeAlias = NDArray[np.complex64]  # as [brick, mode]


@dataclass(frozen=True, eq=False)
class Modes:
    """Of k and −k only one is held, since the fields are real."""

    index: NDArray[np.intp]  # of each mode in the flat transform of one brick
    shell: NDArray[np.intp]  # of each mode. The first shell holds k = 0 alone.
    k: Floats  # the mean of each shell

    @classmethod
    def between(cls, grid: Grid, edges: Floats) -> "Modes":
        """All modes up to the last edge. The edges rise from zero, and empty shells are dropped."""
        x, y, z = (k.astype(np.float32) ** 2 for k in _wavenumbers(grid))
        squares = (x[:, None, None] + y[:, None] + z).ravel()
        index = np.flatnonzero(squares < edges[-1] ** 2)
        k = np.sqrt(squares[index], dtype=np.float64)
        shell = np.searchsorted(edges, k)
        filled = np.bincount(shell) > 0
        shell = (np.cumsum(filled) - 1)[shell]
        return cls(index, shell, np.bincount(shell, k) / np.bincount(shell))

    def of(self, values: Values, threads: int) -> Amplitudes:
        """Σ values exp(−i k·x) in each brick."""
        from scipy.fft import rfftn  # slow to import

        transform = rfftn(values, axes=(1, 2, 3), workers=threads)
        return np.asarray(transform.reshape(len(values), -1).take(self.index, axis=1))

    def sums(self, values: NDArray[np.floating]) -> Floats:
        """Over each shell."""
        return np.asarray(np.bincount(self.shell, values, len(self.k)), np.float64)

    def cross(self, first: Amplitudes, second: Amplitudes) -> Floats:
        """The sum of Re(first* second) over each shell, in all bricks."""
        products = (first.view(np.float32) * second.view(np.float32)).reshape(len(first), -1, 2)
        return self.sums((products[..., 0] + products[..., 1]).sum(axis=0))

    def directions(self, grid: Grid) -> NDArray[np.float32]:
        """Unit vectors, as [axis of the grid, mode]."""
        vectors = self._by_axis(_wavenumbers(grid))
        vectors /= np.sqrt(np.einsum("ij,ij->j", vectors, vectors)).clip(min=1e-30)
        return vectors

    def copies(self, grid: Grid) -> NDArray[np.float32]:
        """How many modes each stands for: two, except in the plane that holds both k and −k."""
        return np.where(self.index % (grid.sides[2] // 2 + 1), np.float32(2), np.float32(1))

    def point_power(self, grid: Grid) -> NDArray[np.float32]:
        """The mean power of one painted point, with all its aliases (Jing 2005, equation 20).

        Dividing by it undoes the spline, and makes shot noise exactly flat.
        """
        sines = (np.sin(k * grid.cell / 2) ** 2 for k in _wavenumbers(grid))
        factors = [1 - 4 / 3 * s + 2 / 5 * s**2 - 4 / 315 * s**3 for s in sines]
        return np.asarray(self._by_axis(factors).prod(axis=0))

    def _by_axis(self, tables: list[Floats]) -> NDArray[np.float32]:
        """Looks each mode up in three tables, one along each axis."""
        rest, values = self.index, np.empty((3, len(self.index)), np.float32)
        for axis in (2, 1, 0):
            rest, place = np.divmod(rest, len(tables[axis]))
            values[axis] = tables[axis][place]
        return values


def _wavenumbers(grid: Grid) -> list[Floats]:
    (x, y, z), step = grid.sides, grid.cell / (2 * np.pi)
    along = np.fft.fftfreq(x, step), np.fft.fftfreq(y, step), np.fft.rfftfreq(z, step)
    return [np.asarray(k, np.float64) for k in along]
