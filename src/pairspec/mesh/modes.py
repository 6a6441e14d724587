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

from pairspec.base import Floats
from pairspec.mesh.assignment import KAISER_BESSEL, point_power

Amplitudes: TypeAlias = NDArray[np.complex64]  # Fourier amplitudes; the last index is the mode

POLAR_ANGLES = np.linspace(0, np.pi, 2**14)  # each mode's angle to the x axis is rounded to these
_BLOCK = 2**17  # numbers that are processed together; it also sets the order of stored modes


class Slab(NamedTuple):
    """The modes of some neighbouring values of k_y."""

    rows: slice  # those values of k_y
    wanted: NDArray[np.bool_]  # True for the modes below k_stop, as [k_x, k_y, k_z]
    place: slice  # their place in the list of all modes


@dataclass(frozen=True, eq=False)
class Lattice:
    """The geometry of a periodic mesh: a box, one band of a survey, or one brick of a `Grid`.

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
            wanted = x[:, None, None] ** 2 < room[:, room.max(axis=0) > 0]
            if count := int(np.count_nonzero(wanted)):
                slabs.append(Slab(rows, wanted, slice(size, size + count)))
                size += count
        return slabs

    def modes(
        self, shares: Floats = KAISER_BESSEL
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yields the modes of each slab: their place, their vectors [axis, mode], copies and gains.

        A mode has 2 copies if it also stands for −k, and else 1. A product of two amplitudes must
        be multiplied by the gain, to undo the smoothing by a painting with these `shares`.
        """
        k = self.k
        gains = [1 / point_power(shares, phases) for phases in map(np.multiply, k, self.cells)]
        for rows, wanted, place in self.slabs:
            parts: Any = np.s_[:, None, None], np.s_[rows, None], np.s_[: wanted.shape[2]]
            vectors = np.empty((3, place.stop - place.start))
            for axis, part in enumerate(parts):
                vectors[axis] = np.broadcast_to(k[axis][part], wanted.shape)[wanted]
            x, y, z = (gain[part] for gain, part in zip(gains, parts, strict=True))
            yield place, vectors, 1.0 + (vectors[2] > 0), (x * (y * z))[wanted]


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a lattice, grouped into thin shells of wavenumber.

    Attributes:
        lattice: The geometry of the mesh.
        k: The wavenumber of each shell, in h/Mpc.
        copies: The number of modes in each shell, counting both k and −k.
        shells: The shell of each mode.
        angles: For each mode, the index of its angle in `POLAR_ANGLES`.
        weights: For each mode, its copies times its gain; see `Lattice.modes`.
    """

    lattice: Lattice
    k: Floats
    copies: Floats
    shells: NDArray[np.int32]
    angles: NDArray[np.uint16]
    weights: NDArray[np.float32]

    @classmethod
    def of(
        cls, lattice: Lattice, shares: Floats, count: int, shell_of: Callable[[Floats], Any]
    ) -> "Modes":
        """Groups the modes into `count` shells, and drops the empty ones.

        `shell_of` takes vectors [axis, mode], and returns their shells. `shares` set the gains.
        """
        size, sums = lattice.slabs[-1].place.stop, np.zeros((3, count))
        shells, angles, weights = (np.empty(size, x) for x in (np.int32, np.uint16, np.float32))
        for place, vectors, copies, gains in lattice.modes(shares):
            shells[place], weights[place] = shell_of(vectors), copies * gains
            angles[place] = polar_angles(vectors) / POLAR_ANGLES[1] + 0.5
            each = np.ones(len(copies)), np.sqrt(np.einsum("ij,ij->j", vectors, vectors)), copies
            for total, values in zip(sums, each, strict=True):
                np.add.at(total, shells[place], values)
        number, k, copies = sums[:, filled := sums[0] > 0]
        shells = (np.cumsum(filled, dtype=np.int32) - 1)[shells]
        return cls(lattice, k / number, copies, shells, angles, weights)

    def spectra(
        self, a: Amplitudes, b: Amplitudes, ells: Sequence[int], overlap: float, raw: bool = False
    ) -> Floats:
        """Returns Re[i^ℓ A_ℓ* B_0] as [ℓ, shell], from `a` [ℓ, brick, mode] and `b` [brick, mode].

        The pairs at zero separation, whose normalised weight is `overlap`, are removed. They affect
        only the monopole. A `raw` sum leaves out the modes' `weights`.
        """
        sums = np.zeros((len(ells), len(self.k)))
        for place in blocks(len(self.shells), 2 * len(b)):
            weighted = b[:, place] if raw else b[:, place] * self.weights[place]
            shells = self.shells[place].astype(np.intp)
            for total, ell, field in zip(sums, ells, a[..., place], strict=True):
                # Re[A* B] is a dot product of real and imaginary parts, which is quicker.
                both = (x.view(np.float32) for x in (field, 1j * weighted if ell % 2 else weighted))
                parts = np.einsum("bm,bm->m", *both)
                np.add.at(total, shells, (parts[::2] + parts[1::2]).astype(np.float64))
        column = np.array(ells)[:, None]
        return np.asarray((-1) ** (column // 2) * sums - (column == 0) * overlap * self.copies)

    def raw_shot_noise(self, shares: Floats) -> Floats:
        """Returns the mean raw spectrum of one point that is painted with these `shares`."""
        gains = np.concatenate([gains for *_, gains in self.lattice.modes(shares)])
        return np.asarray(np.bincount(self.shells, 1 / gains), np.float64)


def polar_angles(vectors: Floats) -> Floats:
    """Returns the angle of each of these vectors [axis, mode] to the x axis."""
    return np.asarray(np.arctan2(np.sqrt(vectors[1] ** 2 + vectors[2] ** 2), vectors[0]))


def bessel_sums(spectra: Floats, ells: Sequence[int], k: Floats, r: Floats) -> Floats:
    """Returns Σ_k j_ℓ(kr) × `spectra` [ℓ, k], as [ℓ, r]. Swap k and r to transform back."""
    from scipy.special import spherical_jn  # slow to import

    each = zip(ells, spectra, strict=True)
    return np.array([spherical_jn(ell, np.outer(r, k)) @ spectrum for ell, spectrum in each])


def blocks(count: int, size: int, fewest: int = 1) -> list[slice]:
    """Cuts `count` items of `size` numbers each into blocks that fit in the processor's cache."""
    step = max(fewest, _BLOCK // size)
    return [slice(start, start + step) for start in range(0, count, step)]
