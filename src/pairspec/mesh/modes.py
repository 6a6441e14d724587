"""The Fourier modes of a mesh, in thin shells of wavenumber."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.mesh.grid import Grid, Values

Amplitudes: TypeAlias = NDArray[np.complex64]  # Fourier amplitudes, as [brick, mode]


@dataclass(frozen=True, eq=False)
class Modes:
    """The Fourier modes of one brick that are used, grouped into shells of wavenumber.

    The fields are real, so usually only one of k and −k is kept; see `copies`.

    Attributes:
        index: The index of each mode in the flattened FFT of one brick.
        shell: The shell of each mode. The first shell holds only k = 0.
        k: The mean wavenumber of each shell, in h/Mpc.
    """

    index: NDArray[np.intp]
    shell: NDArray[np.intp]
    k: Floats

    @classmethod
    def between(cls, grid: Grid, edges: Floats) -> "Modes":
        """Returns the modes in the shells between `edges`, which must rise from 0.

        Empty shells are dropped.
        """
        x, y, z = (k.astype(np.float32) ** 2 for k in _wavenumbers(grid))
        squares = (x[:, None, None] + y[:, None] + z).ravel()
        index = np.flatnonzero(squares < edges[-1] ** 2)
        k = np.sqrt(squares[index], dtype=np.float64)
        shell = np.searchsorted(edges, k)
        filled = np.bincount(shell) > 0
        shell = (np.cumsum(filled) - 1)[shell]
        return cls(index, shell, np.bincount(shell, k) / np.bincount(shell))

    def of(self, values: Values, threads: int) -> Amplitudes:
        """Returns the amplitudes Σ values × exp(−i k·x) of these modes, in each brick."""
        from scipy.fft import rfftn  # slow to import

        transform = rfftn(values, axes=(1, 2, 3), workers=threads)
        return np.asarray(transform.reshape(len(values), -1).take(self.index, axis=1))

    def sums(self, values: NDArray[np.floating]) -> Floats:
        """Takes one value for each mode, and returns the sum in each shell."""
        return np.asarray(np.bincount(self.shell, values, len(self.k)), np.float64)

    def cross(self, first: Amplitudes, second: Amplitudes) -> Floats:
        """Returns the sum of Re(conj(first) × second) in each shell, over all bricks."""
        products = (first.view(np.float32) * second.view(np.float32)).reshape(len(first), -1, 2)
        return self.sums((products[..., 0] + products[..., 1]).sum(axis=0))

    def directions(self, grid: Grid) -> NDArray[np.float32]:
        """Returns each mode's unit vector, along the axes of the grid, with shape (3, modes)."""
        vectors = self._by_axis(_wavenumbers(grid))
        vectors /= np.sqrt(np.einsum("ij,ij->j", vectors, vectors)).clip(min=1e-30)
        return vectors

    def copies(self, grid: Grid) -> NDArray[np.float32]:
        """Returns how many modes each stands for: 2, or 1 if both k and −k are kept (k_z = 0)."""
        return np.where(self.index % (grid.sides[2] // 2 + 1), np.float32(2), np.float32(1))

    def point_power(self, grid: Grid) -> NDArray[np.float32]:
        """Returns the mean power of one painted point in each mode, including all aliases.

        See Jing (2005), equation 20. Dividing by it removes the smoothing by the spline, and makes
        shot noise exactly flat.
        """
        sines = (np.sin(k * grid.cell / 2) ** 2 for k in _wavenumbers(grid))
        factors = [1 - 4 / 3 * s + 2 / 5 * s**2 - 4 / 315 * s**3 for s in sines]
        return np.asarray(self._by_axis(factors).prod(axis=0))

    def _by_axis(self, per_axis: list[Floats]) -> NDArray[np.float32]:
        """Takes one array for each axis, and returns each mode's entry in each, as [axis, mode]."""
        rest, values = self.index, np.empty((3, len(self.index)), np.float32)
        for axis in (2, 1, 0):
            rest, place = np.divmod(rest, len(per_axis[axis]))
            values[axis] = per_axis[axis][place]
        return values


def _wavenumbers(grid: Grid) -> list[Floats]:
    """Returns the wavenumbers of a brick's real FFT along each of its three axes, in h/Mpc."""
    (x, y, z), step = grid.sides, grid.cell / (2 * np.pi)
    along = np.fft.fftfreq(x, step), np.fft.fftfreq(y, step), np.fft.rfftfreq(z, step)
    return [np.asarray(k, np.float64) for k in along]
