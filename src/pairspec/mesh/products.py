"""Sums over closed triangles of modes, as means of the product of three fields on a mesh."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.mesh.modes import Lattice, blocks
from pairspec.mesh.shells import Waves
from pairspec.threads import in_order


class ProductMesh:
    """The coarsest mesh on which no three modes close a false triangle.

    Args:
        lattice: Gives the sides of the mesh.
        perimeter: The largest sum of the wavenumbers of three modes, in h/Mpc.
        threads: The number of threads.
    """

    def __init__(self, lattice: Lattice, perimeter: float, threads: int) -> None:
        from scipy.fft import next_fast_len  # slow to import

        fewest = perimeter * lattice.lengths / (2 * np.pi) + 1.001
        self.sides = tuple(next_fast_len(int(x), real=axis == 2) for axis, x in enumerate(fewest))
        self._threads = threads

    def field(self, waves: Waves, amplitudes: Any) -> Any:
        """Returns a field that is transformed along x alone, as [x, k_y, k_z].

        It holds only the k_y and k_z of its modes, so a shell at low k needs little memory.
        """
        from scipy import fft  # slow to import

        x, y, z = waves.numbers.T
        shape = self.sides[0], 2 * int(y.max(initial=0)) + 1, int(z.max(initial=0)) + 1
        modes = np.zeros(shape, np.complex64)
        modes[x, y, z] = amplitudes
        return fft.ifft(modes, axis=0, norm="forward", overwrite_x=True, workers=self._threads)

    def values(self, fields: Sequence[Any], planes: slice) -> Any:
        """Finishes the transform of some planes of the `fields`, and returns [field, mesh cell]."""
        from scipy import fft  # slow to import

        _, rows, columns = self.sides
        values = np.empty((len(fields), len(fields[0][planes]), rows, columns), np.float32)
        for own, field in zip(values, fields, strict=True):
            last, modes = field.shape[1] // 2, np.zeros((*own.shape[:2], field.shape[2]), "c8")
            modes[:, : last + 1] = field[planes, : last + 1]
            modes[:, rows - last :] = field[planes, last + 1 :]
            modes = fft.ifft(modes, axis=1, norm="forward", overwrite_x=True)
            own[:] = fft.irfft(modes, columns, norm="forward", overwrite_x=True)
        return values.reshape(len(fields), -1)

    def mean(self, of_planes: Callable[[slice], Any]) -> Floats:
        """Returns the mean over the mesh, from a function that sums over some of its planes."""
        each = in_order(
            of_planes, blocks(self.sides[0], 2 * math.prod(self.sides[1:])), self._threads
        )
        return np.asarray(sum(np.asarray(x, np.float64) for x in each) / math.prod(self.sides))

    def triangles(
        self, first: Sequence[Any], second: Sequence[Any], third: Sequence[Any]
    ) -> Floats:
        """Returns the sums for each three shells [a, b, c], of which none lies above c."""

        def of_planes(planes: slice) -> Floats:
            a, c = self.values(first, planes), self.values(third, planes)
            b, sums = a if second is first else self.values(second, planes), np.zeros([len(a)] * 3)
            for last, values in enumerate(c, 1):
                sums[:last, :last, last - 1] = (a[:last] * values) @ b[:last].T
            return sums

        return self.mean(of_planes)
