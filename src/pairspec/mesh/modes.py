"""The Fourier modes of a periodic mesh, their sums in shells of k, and the transform to r.

Let A and B be two fields on a mesh of volume V, and let the line of sight point at A's point. The
pairs of A and B per unit volume of separation, each weighted by L_ℓ(μ), are then

    p_ℓ(r) = (1 / V) Σ_k g(k) j_ℓ(kr) Re[i^ℓ A_ℓ*(k) B_0(k)],

where g is a low-pass filter, and A_ℓ and B_0 come from `pairspec.mesh.field`. With A = B = D − R
this is the estimator of Yamamoto et al. (2006), before it is binned in k.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.mesh.assignment import CUBIC_SPLINE, KAISER_BESSEL, point_power
from pairspec.threads import in_order

Amplitudes: TypeAlias = NDArray[np.complex64]  # Fourier amplitudes; the last index is the mode

_BLOCK = 2**17  # numbers that are processed together; it also sets the order of stored modes
_SUMMED = 2**20  # modes whose shell sums one thread makes


class Slab(NamedTuple):
    """The modes of some neighbouring values of k_y."""

    rows: slice  # those values of k_y
    lengths: NDArray[np.int32]  # the number of k_z that give a mode below k_stop, as [k_x, k_y]
    place: slice  # their place in the list of all modes

    @property
    def wanted(self) -> NDArray[np.bool_]:
        """True for the modes, as [k_x, k_y, k_z]."""
        return np.arange(self.lengths.max(), dtype=np.int32) < self.lengths[..., None]

    def select(self, k: Sequence[Floats]) -> list[Floats]:
        """Takes one array for each axis, and returns its part as a factor of the shape `wanted`."""
        return [k[0][:, None, None], k[1][self.rows, None], k[2][: self.lengths.max()]]


@dataclass(frozen=True, eq=False)
class Lattice:
    """The geometry of a periodic mesh: a box, one band of a survey, or one brick of a `Grid`.

    Attributes:
        axes: The unit vectors along its three sides, one in each row.
        lengths: The lengths of the sides, in Mpc/h.
        sides: The number of mesh cells along each side.
        k_stop: Only the modes below this wavenumber are used, in h/Mpc.
        is_cubic: True if a box's points are painted with the cubic spline, and else None.
    """

    axes: Floats
    lengths: Floats
    sides: tuple[int, ...]
    k_stop: float
    is_cubic: bool | None = None

    @classmethod
    def reaching(cls, k_stop: float, share: float, lengths: Floats, axes: Floats) -> "Lattice":
        """Returns a mesh on which `k_stop` is at most this `share` of the Nyquist wavenumber."""
        from scipy.fft import next_fast_len  # slow to import

        fewest = np.ceil(lengths * k_stop / (share * np.pi)).clip(8, 2.0**40)
        sides = tuple(next_fast_len(int(x), real=axis == 2) for axis, x in enumerate(fewest))
        return cls(axes, lengths, sides, k_stop)

    @property
    def box_shares(self) -> Floats:
        """The function with which a box's points are painted."""
        return CUBIC_SPLINE if self.is_cubic else KAISER_BESSEL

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

    @property
    def k(self) -> tuple[Floats, Floats, Floats]:
        """The wavenumbers along each axis, in h/Mpc. Fields are real, so only k_z ≥ 0 is kept."""
        x, y, z = (np.rint(np.fft.fftfreq(side) * side) for side in self.sides)
        x, y, z = (n * 2 * np.pi / L for n, L in zip((x, y, z), self.lengths, strict=True))
        return x, y, z[(z >= 0) & (z < self.k_stop)]

    @cached_property
    def slabs(self) -> list[Slab]:
        """The list of all modes. Every array of modes has this order."""
        (x, y, z), slabs, size = self.k, [], 0
        for rows in blocks(len(y), len(x) * len(z)):
            room = self.k_stop**2 - y[rows, None] ** 2 - z**2
            lengths = np.array([np.searchsorted(-each, -(x**2)) for each in room], np.int32).T
            if count := int(lengths.sum()):
                slabs.append(Slab(rows, lengths.copy(), slice(size, size + count)))
                size += count
        return slabs

    def modes(
        self, shares: Floats = KAISER_BESSEL
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yields the modes of each slab: their place, their vectors [axis, mode], copies and gains.

        A mode has 2 copies if it also stands for −k, and else 1. A product of two amplitudes must
        be multiplied by the gain, to undo the smoothing by a painting with these `shares`.
        """
        k, gains = self.k, self.gains(shares)
        for slab in self.slabs:
            wanted, (x, y, z) = slab.wanted, slab.select(gains)
            vectors = np.array([np.broadcast_to(x, wanted.shape)[wanted] for x in slab.select(k)])
            yield slab.place, vectors, 1.0 + (vectors[2] > 0), (x * (y * z))[wanted]

    def gains(self, shares: Floats) -> list[Floats]:
        """Returns the factor that each axis adds to the gain of a mode; see `modes`."""
        return [1 / point_power(shares, phases) for phases in map(np.multiply, self.k, self.cells)]


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a lattice, grouped into thin shells of wavenumber.

    Attributes:
        lattice: The geometry of the mesh.
        k: The wavenumber of each shell, in h/Mpc.
        copies: The number of modes in each shell, counting both k and −k.
        shells: The shell of each mode.
        weights: For each mode, its copies times its gain; see `Lattice.modes`.
    """

    lattice: Lattice
    k: Floats
    copies: Floats
    shells: NDArray[np.int32]
    weights: NDArray[np.float32]

    @classmethod
    def of(
        cls, lattice: Lattice, shares: Floats, shell_of: Callable[..., Any], threads: int = 1
    ) -> "Modes":
        """Groups the modes into shells, and drops the empty ones.

        `shell_of` takes k_x, k_y and k_z, which broadcast, and returns their shells. `shares` set
        the gains.
        """
        size, k, gains = lattice.slabs[-1].place.stop, lattice.k, lattice.gains(shares)
        gains[2] *= 1 + (k[2] > 0)
        shells, weights = np.empty(size, np.int32), np.empty(size, np.float32)

        def listed(slab: Slab) -> tuple[Any, Any, Any]:
            """Fills in a slab. Returns its modes' shells and k, and the shells of its k_z = 0."""
            wanted, (x, y, z), (gain_x, gain_y, gain_z) = slab.wanted, *map(slab.select, (k, gains))
            every = shell_of(x, y, z).astype(np.intp)
            shells[slab.place] = own = every[wanted]
            weights[slab.place] = (gain_x * (gain_y * gain_z))[wanted]
            return own, np.sqrt((x**2 + (y**2 + z**2))[wanted]), every[..., 0][wanted[..., 0]]

        count = int(shell_of(*np.array([lattice.k_stop, 0, 0]))) + 2
        number, total, single = np.zeros((3, count))
        for own, lengths, in_plane in in_order(listed, lattice.slabs, threads):
            np.add.at(number, own, 1.0)
            np.add.at(total, own, lengths)
            np.add.at(single, in_plane, 1.0)
        places = np.cumsum(filled := number > 0, dtype=np.int32) - 1
        for block in blocks(size, 1):
            shells[block] = places.take(shells[block])
        mean, copies = total[filled] / number[filled], (2 * number - single)[filled]
        return cls(lattice, mean, copies, shells, weights)

    def spectra(
        self,
        a: Amplitudes,
        b: Amplitudes,
        ells: Sequence[int],
        overlap: float,
        raw: bool = False,
        threads: int = 1,
    ) -> Floats:
        """Returns Re[i^ℓ A_ℓ* B_0] as [ℓ, shell], from `a` [ℓ, brick, mode] and `b` [brick, mode].

        The pairs at zero separation, whose normalised weight is `overlap`, are removed. They affect
        only the monopole. A `raw` sum leaves out the modes' `weights`.
        """

        def summed(start: int) -> Floats:
            place = slice(start, start + _SUMMED)
            modes = b[:, place], self.shells[place], None if raw else self.weights[place]
            each = zip(a[..., place], ells, strict=True)
            return np.array(
                [_core.shell_sums(x, *modes, bool(n % 2), len(self.k)) for x, n in each]
            )

        sums = sum(in_order(summed, range(0, len(self.shells), _SUMMED), threads))
        column = np.array(ells)[:, None]
        return np.asarray((-1) ** (column // 2) * sums - (column == 0) * overlap * self.copies)

    def raw_shot_noise(self, shares: Floats) -> Floats:
        """Returns the mean raw spectrum of one point that is painted with these `shares`."""
        gains = np.concatenate([gains for *_, gains in self.lattice.modes(shares)])
        return np.asarray(np.bincount(self.shells, 1 / gains), np.float64)


def bessel_sums(spectra: Floats, ells: Sequence[int], k: Floats, r: Floats) -> Floats:
    """Returns Σ_k j_ℓ(kr) × `spectra` [ℓ, k], as [ℓ, r]. Swap k and r to transform back."""
    from scipy.special import spherical_jn  # slow to import

    x, sums, last = np.outer(r, k), {}, max(ells)
    # The recurrence in ℓ is far quicker than SciPy's function, but is stable only for x > ℓ.
    inverse, small = 1 / x.clip(min=last + 1), x <= last + 1
    before, bessel, rows = np.cos(x) * inverse, np.sin(x) * inverse, list(ells)
    for ell in range(last + 1):
        if ell in rows:
            values = bessel.copy()
            values[small] = spherical_jn(ell, x[small])
            sums[ell] = values @ spectra[rows.index(ell)]
        before, bessel = bessel, (2 * ell + 1) * inverse * bessel - before
    return np.array([sums[ell] for ell in ells])


def blocks(count: int, size: int, fewest: int = 1) -> list[slice]:
    """Cuts `count` items of `size` numbers each into blocks that fit in the processor's cache."""
    step = max(fewest, _BLOCK // size)
    return [slice(start, start + step) for start in range(0, count, step)]
