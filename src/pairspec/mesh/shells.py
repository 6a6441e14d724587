"""The shells of k from which a bispectrum is made, and the mesh that they need.

In a box a shell holds the box's own modes. A survey has no modes of its own, so its shells are made
to be independent of the mesh. The kernel j_ℓ(kr) of a bin is faded out at a large *reach*, and the
mesh is padded by about as much. That softens the edges of the shell a little.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Box
from pairspec.harmonics import harmonics
from pairspec.mesh.lattices import axes_for
from pairspec.mesh.modes import Lattice, bessel_sums
from pairspec.quadrature import bin_rule

# The modes reach this share of the Nyquist wavenumber. Aliases then add a noise of about 0.01 σ.
_NYQUIST_SHARE = 0.8
_FINE_SHARE = 0.35  # a box that can afford this share has a tenth of that noise
_REACH_PHASE = 20.0  # the kernel of a bin has 3% of its square beyond this number over Δk
_FADING = 0.15  # the kernel fades like a Gaussian's integral, with this σ over the reach
_SOFTNESS = 2 / _FADING  # a shell's edge is this wide in k, times the reach
_LEAST_PADDING = 150.0  # Mpc/h; triples that wrap round a mesh with this padding add only noise
_USUAL_CELLS = 2**26  # the padding is cut to keep the mesh below this size
# It is 1.5 times a survey's diameter on a mesh of few cells. Otherwise 0.7 times that is enough.
_PADDINGS, _FEW_CELLS = (1.5, 0.7), 2**20
_SIDE_OF_REACH = 1.4  # no side of the mesh is shorter than this, so a kernel never meets itself


def faded(r: Floats, reach: float) -> Floats:
    """Returns the factor on a survey's bin kernels. It falls to 1/2 at the `reach`."""
    from scipy.special import ndtr  # slow to import

    return np.asarray(ndtr((1 - r / reach) / _FADING))


class Waves(NamedTuple):
    """Some modes of a lattice, which have k_z ≥ 0.

    Attributes:
        rows: The place of each in the lattice's list of modes.
        numbers: Their wavenumbers over the lowest one, as [mode, axis].
        k: Their lengths, in h/Mpc.
    """

    rows: Any
    numbers: Any
    k: Any

    def take(self, rows: Any) -> "Waves":
        return Waves(*(x[rows] for x in self))

    def below(self, k: float) -> "Waves":
        return self if k > self.k.max() else self.take(np.flatnonzero(self.k < k))

    @property
    def copies(self) -> Floats:
        """2 for a mode that also stands for −k, and else 1."""
        return np.asarray(1.0 + (self.numbers[:, 2] > 0))


class Shell(NamedTuple):
    """The modes of one bin.

    Attributes:
        waves: The modes.
        vectors: Their wavevectors, with the polar axis first.
        weights: The weight of each, which is about 1 within the bin.
        by_degree: In a survey, the weights for harmonics of a degree above 0 differ a little.
    """

    waves: Waves
    vectors: Any
    weights: Any
    by_degree: dict[int, Any]

    def harmonics(self, ell: int) -> Any:
        """Returns the weights times each harmonic, as [harmonic, mode]."""
        weights = self.by_degree.get(ell, self.weights)
        return harmonics(ell, self.vectors) * (weights * ((self.waves.k > 0) | (ell == 0)))


class Shells(NamedTuple):
    """The bins of a bispectrum, on their mesh.

    Attributes:
        bins: The bins, as rows of [low, high).
        lattice: The mesh on which points are painted. It reaches the third side of every triangle.
        reach: In a survey, the separation at which the kernels fade, in Mpc/h. In a box it is None.
    """

    bins: Floats
    lattice: Lattice
    reach: float | None = None

    @classmethod
    def of_box(cls, bins: Floats, k_third: float, box: Box) -> "Shells":
        """`k_third` is the largest wavenumber of a triangle's third side."""
        fine, usual = (
            Lattice.reaching(k_third, share, np.array(box), np.eye(3))
            for share in (_FINE_SHARE, _NYQUIST_SHARE)
        )
        return cls(bins, replace(fine, is_cubic=True) if fine.size <= _USUAL_CELLS else usual)

    @classmethod
    def of_survey(cls, bins: Floats, k_third: float, points: Floats) -> "Shells":
        """Does the same for a survey that these (N, 3) points fill."""
        axes = axes_for(points)
        sizes = np.ptp(points @ axes.T, axis=0)
        longest = _REACH_PHASE / np.diff(bins).min()
        padding, enough = (
            max(min(x * float(np.linalg.norm(sizes)), longest), _LEAST_PADDING) for x in _PADDINGS
        )
        while True:
            reach = min(max(padding, enough), (sizes.min() + padding) / _SIDE_OF_REACH)
            k_stop = k_third + _SOFTNESS / reach
            lattice = Lattice.reaching(k_stop, _NYQUIST_SHARE, sizes + padding, axes)
            most, least = (
                (_FEW_CELLS, enough) if padding > enough else (_USUAL_CELLS, _LEAST_PADDING)
            )
            if lattice.size <= most or padding <= _LEAST_PADDING:
                return cls(bins, lattice, float(reach))
            padding = max(0.9 * padding, least)

    @property
    def softness(self) -> float:
        """A shell has modes up to this far beyond its bin, in h/Mpc."""
        return _SOFTNESS / self.reach if self.reach else 0.0

    def waves(self) -> tuple[Waves, Any]:
        """Returns all the modes, and the factor on each amplitude that undoes the painting."""
        lattice = self.lattice
        size = lattice.slabs[-1].place.stop
        numbers, (k, gains) = np.empty((size, 3), np.int16), np.empty((2, size), np.float32)
        for place, vectors, _, squares in lattice.modes(lattice.box_shares):
            numbers[place] = np.rint(vectors.T * (lattice.lengths / (2 * np.pi)))
            k[place] = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
            gains[place] = np.sqrt(squares)
        return Waves(np.arange(size, dtype=np.min_scalar_type(size)), numbers, k.copy()), gains

    def each(self, waves: Waves, polar_axis: int, degrees: Collection[int]) -> Iterator[Shell]:
        """Yields the shell of each bin, for harmonics of these degrees about one of the axes."""
        waves = waves.below((self.bins.max() + self.softness) * (1 + 1e-6))
        vectors = np.roll(waves.numbers * (2 * np.pi / self.lattice.lengths), -polar_axis, axis=1)
        # A mode on an edge belongs to the shell above that edge, as it does in a power spectrum.
        k = np.sqrt(np.einsum("ij,ij->i", vectors, vectors)) * (1 + 1e-12)
        for low, high in self.bins:
            inside = (k >= low - self.softness) & (k < high + self.softness)
            rows = np.flatnonzero(inside if self.reach else inside & (k > 0))
            weights = {0: np.ones(len(rows), np.float32)}
            if self.reach:
                weights = self._softened(low, high, sorted({0, *degrees}), k[rows])
            yield Shell(waves.take(rows), np.float32(vectors[rows]), weights.pop(0), weights)

    def _softened(self, low: float, high: float, ells: list[int], k: Floats) -> dict[int, Any]:
        """Returns the Fourier transform of a bin's faded kernel at these k, for each ℓ."""
        from scipy.interpolate import CubicSpline  # slow to import

        assert self.reach
        first, last = max(low - self.softness, 0), high + self.softness
        r = np.arange(1, math.ceil(2 * self.reach * last)) / last
        (nodes,), shares = bin_rule(np.array([[low, high]]), 6 + int(self.reach * (high - low)))
        volume = 4 * np.pi * r**2 / last * (high**3 - low**3) / (6 * np.pi**2)
        kernels = bessel_sums(shares.repeat(len(ells), 0), ells, nodes, r) * faded(r, self.reach)
        grid = np.linspace(first, last, math.ceil(3 * self.reach * (last - first)) + 4)
        weights = CubicSpline(grid, bessel_sums(kernels * volume, ells, r, grid), axis=1)(k)
        return dict(zip(ells, weights.astype(np.float32), strict=True))
