"""A periodic mesh, and the Fourier amplitudes of points on it.

Only the modes within a sphere are wanted, and a survey fills only a corner of its padded mesh. So
the transform goes one axis at a time, and skips the rows that are empty or not wanted.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.mesh.assignment import KAISER_BESSEL, point_power
from pairspec.mesh.painting import BoxPainter, SurveyPainter

Amplitudes: TypeAlias = NDArray[np.complex64]

_BLOCK = 2**17  # mesh cells that are transformed together, so that they stay in the cache
_FEWEST_PLANES = 10  # in a block, since a point near the face of a block is painted twice


@dataclass(frozen=True, eq=False)
class Lattice:
    """The geometry of a periodic mesh that has a mesh cell at the origin.

    Attributes:
        axes: The unit vectors along its three sides, one in each row.
        lengths: The lengths of the sides, in Mpc/h.
        sides: The number of mesh cells along each side.
        k_stop: Only the modes below this wavenumber are used, in h/Mpc.
    """

    axes: Floats
    lengths: Floats
    sides: tuple[int, ...]
    k_stop: float

    @classmethod
    def reaching(cls, k_stop: float, share: float, lengths: Floats, axes: Floats) -> "Lattice":
        """Returns a mesh on which `k_stop` is at most this `share` of the Nyquist wavenumber."""
        from scipy.fft import next_fast_len  # slow to import

        fewest = np.ceil(lengths * k_stop / (share * np.pi)).clip(8, 2.0**40)
        sides = tuple(next_fast_len(int(x), real=axis == 2) for axis, x in enumerate(fewest))
        return cls(axes, lengths, sides, k_stop)

    @property
    def size(self) -> int:
        return math.prod(self.sides)

    @property
    def cells(self) -> Floats:
        """The sides of one mesh cell, in Mpc/h."""
        return self.lengths / self.sides

    @property
    def volume(self) -> float:
        return float(self.lengths.prod())


class _Slab(NamedTuple):
    """The wanted modes of some neighbouring values of k_y."""

    rows: slice  # of k_y
    wanted: NDArray[np.bool_]  # [k_x, k_y, k_z]
    modes: slice  # their place among all wanted modes


class Spectrum:
    """The wanted modes of a lattice. Fields are real, so only the modes with k_z ≥ 0 are kept.

    Attributes:
        k: The wavenumbers along each axis, in h/Mpc.
        size: The number of wanted modes.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        x, y, z = (np.rint(np.fft.fftfreq(side) * side) for side in lattice.sides)
        x, y, z = (n * 2 * np.pi / L for n, L in zip((x, y, z), lattice.lengths, strict=True))
        self.k = x, y, (z := z[(z >= 0) & (z < lattice.k_stop)])
        self.slabs, self.size = [], 0
        for rows in _blocks(len(y), len(x) * len(z)):
            room = lattice.k_stop**2 - y[rows, None] ** 2 - z**2
            wanted = x[:, None, None] ** 2 < room[:, room.max(axis=0) > 0]
            if count := int(np.count_nonzero(wanted)):
                self.slabs.append(_Slab(rows, wanted, slice(self.size, self.size + count)))
                self.size += count

    def modes(self) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yields the modes in groups: their place, their vectors [axis, mode], copies and gains.

        A mode has 2 copies if it also stands for −k, and else 1. A product of two amplitudes must
        be multiplied by the gain, to undo the smoothing by the painting.
        """
        cells = self.lattice.cells
        gains = [1 / point_power(KAISER_BESSEL, k * h) for k, h in zip(self.k, cells, strict=True)]
        for rows, wanted, modes in self.slabs:
            parts: Any = np.s_[:, None, None], np.s_[rows, None], np.s_[: wanted.shape[2]]
            vectors = np.empty((3, modes.stop - modes.start))
            for axis, part in enumerate(parts):
                vectors[axis] = np.broadcast_to(self.k[axis][part], wanted.shape)[wanted]
            x, y, z = (gain[part] for gain, part in zip(gains, parts, strict=True))
            yield modes, vectors, 1.0 + (vectors[2] > 0), (x * (y * z))[wanted]


class Transform:
    """Computes Fourier amplitudes Σ w exp(−i k·x) / Σw of some points, with further weights.

    `add` transforms along z and y, and `finish` transforms the sum of what was added along x.
    """

    def __init__(
        self, spectrum: Spectrum, painter: BoxPainter | SurveyPainter, threads: int
    ) -> None:
        self._spectrum, self._painter, self._threads = spectrum, painter, threads
        self._sum = np.empty((painter.shape[0], *map(len, spectrum.k[1:])), np.complex64)
        self._is_empty = True
        _, y, z = map(np.multiply, spectrum.k, painter.corner * spectrum.lattice.cells)
        self._shift = np.exp(-1j * (y[:, None] + z)).astype(np.complex64)  # to the origin

    def add(self, factor: Any = 1.0, across: Amplitudes | None = None) -> None:
        """Adds the transform of the points, with their weights multiplied by `factor`.

        The transform is multiplied by `across`, which is indexed as [k_y, k_z].
        """
        from scipy import fft  # slow to import

        painted = self._painter.planes(factor)
        _, y, z = self._spectrum.lattice.sides
        across = self._shift if across is None else self._shift * across

        def transform(planes: slice) -> None:
            block = fft.rfft(_folded(_folded(painted(planes), 1, y), 2, z), z)
            block = fft.fft(block[..., : self._sum.shape[2]], y, axis=1, overwrite_x=True)
            if self._is_empty:
                np.multiply(block, across, out=self._sum[planes])
            else:
                block *= across
                self._sum[planes] += block

        self._each(transform, _blocks(len(self._sum), y * z // 2, _FEWEST_PLANES))
        self._is_empty = False

    def finish(self, amplitudes: Amplitudes, along: Callable[[slice], Any] | None = None) -> None:
        """Adds the transform to the `amplitudes` of the wanted modes, and starts a new sum.

        `along` takes the place of some modes, and returns a factor for each.
        """
        from scipy import fft  # slow to import

        def transform(slab: _Slab) -> None:
            block = self._sum[:, slab.rows, : slab.wanted.shape[2]]
            block = _wrapped(block, int(self._painter.corner[0]), len(slab.wanted))
            values = fft.fft(block, axis=0, overwrite_x=True)[slab.wanted]
            if along:
                values *= along(slab.modes)
            amplitudes[slab.modes] += values

        self._each(transform, self._spectrum.slabs)
        self._is_empty = True

    def plain(self) -> Amplitudes:
        """Returns the amplitudes of the wanted modes, with no further weights."""
        self.add()
        self.finish(amplitudes := np.zeros(self._spectrum.size, np.complex64))
        return amplitudes

    def _each(self, work: Callable[[Any], None], parts: Iterable[Any]) -> None:
        with ThreadPoolExecutor(self._threads) as pool:
            list((pool.map if self._threads > 1 else map)(work, parts))


def _blocks(count: int, size: int, fewest: int = 1) -> list[slice]:
    """Cuts `count` planes of `size` mesh cells each into blocks."""
    step = max(fewest, _BLOCK // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def _folded(values: Any, axis: int, side: int) -> Any:
    """Adds the mesh cells beyond one period of `side` to the first ones. Returns that period."""
    view = values.swapaxes(0, axis)
    view[: len(view[side:])] += view[side:]
    return view[:side].swapaxes(0, axis)


def _wrapped(values: Amplitudes, start: int, side: int) -> Amplitudes:
    """Returns one period of `side` planes, with `values` from the plane `start` on."""
    values, start = _folded(values, 0, side), start % side
    whole, fitting = np.zeros((side, *values.shape[1:]), values.dtype), side - start
    whole[start : start + len(values)] = values[:fitting]
    whole[: len(values[fitting:])] = values[fitting:]
    return whole
