"""The mesh of one band of a survey, and the pairs of two fields on it.

The line of sight points at the first point of a pair. For two fields A and B on a mesh of volume V,
the multipoles of the pairs per unit volume of separation are then

    p_ℓ(r) = (2ℓ + 1) (1 / V) Σ_k g(k) j_ℓ(kr) Re[i^ℓ A_ℓ*(k) B_0(k)],
    A_ℓ(k) = Σ w L_ℓ(k̂·x̂) exp(−i k·x),

where g is a low-pass filter. With A = B = D − R this is the estimator of Yamamoto et al. (2006),
before it is binned in k.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.counting.far_pairs import Band
from pairspec.counting.tree import Tree
from pairspec.mesh.harmonics import harmonics
from pairspec.mesh.lattice import Amplitudes, Lattice, Spectrum, Transform
from pairspec.mesh.painting import SurveyPainter
from pairspec.quadrature import grid_for, onto_grid

_SHELL_PHASE = 0.004  # a shell's width in k times the band's radius
_POLAR_ANGLES = np.linspace(0, np.pi, 2**14)  # each mode's angle to the x axis is rounded to these
_BLOCK = 2**16  # modes that are multiplied together, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class BandMesh:
    """The mesh of one band, with what is needed of each of its modes.

    Attributes:
        lattice: The geometry of the mesh.
        k: The wavenumber of each thin shell, in h/Mpc.
        copies: The number of modes in each shell.
        shells: The shell of each mode.
        angles: For each mode, the index of its angle to the x axis.
        weights: For each mode, its copies times its gain; see `Spectrum.modes`.
    """

    lattice: Lattice
    k: Floats
    copies: Floats
    shells: NDArray[np.int32]
    angles: NDArray[np.uint16]
    weights: NDArray[np.float32]

    @classmethod
    def of(cls, lattice: Lattice, band: Band) -> "BandMesh":
        spectrum, step = Spectrum(lattice), _SHELL_PHASE / band.radius
        k = step * np.arange(int(band.k_stop / step) + 2.0)
        each = (np.empty(spectrum.size, kind) for kind in (np.int32, np.uint16, np.float32))
        mesh = cls(lattice, k, np.zeros(len(k)), *each)  # type: ignore[arg-type]
        for place, (x, y, z), copies, gains in spectrum.modes():
            across = np.sqrt(y**2 + z**2)
            mesh.shells[place] = np.sqrt(x**2 + across**2) / step + 0.5
            mesh.angles[place] = np.arctan2(across, x) / _POLAR_ANGLES[1] + 0.5
            mesh.weights[place] = copies * gains
            np.add.at(mesh.copies, mesh.shells[place], copies)
        return mesh

    def spectrum(self, first: Amplitudes, second: Amplitudes, ell: int, overlap: float) -> Floats:
        """Returns Re[i^ℓ A_ℓ* B_0] summed in each shell, without the pairs at zero separation.

        `overlap` is the normalised weight of those pairs. They affect only the monopole.
        """
        sums = np.zeros(len(self.k))
        for place in (slice(i, i + _BLOCK) for i in range(0, len(first), _BLOCK)):
            products = first[place].conj() * second[place]
            values = (products.imag if ell % 2 else products.real) * self.weights[place]
            np.add.at(sums, self.shells[place], values.astype(np.float64))
        return np.asarray((-1) ** ((ell + 1) // 2) * sums - (ell == 0) * overlap * self.copies)

    def pairs(self, spectra: Floats, ells: Sequence[int], r: Floats, band: Band) -> Floats:
        """Turns filtered `spectra` [ℓ, shell] into p_ℓ(r) times the band's window, as [ℓ, r]."""
        from scipy.special import spherical_jn  # slow to import

        pairs = np.zeros((len(ells), len(r)))
        k, inside = grid_for(self.k[-1], band.radius), r < band.radius
        sums = onto_grid(self.k, spectra, k) / self.lattice.volume
        for row, ell, each in zip(pairs, ells, sums, strict=True):
            row[inside] = (2 * ell + 1) * spherical_jn(ell, np.outer(r[inside], k)) @ each
        return pairs * band.window(r)


class Fields:
    """Computes A_ℓ(k) / Σw for the points of a tree.

    L_ℓ(k̂·x̂) is a sum over 2ℓ + 1 spherical harmonics, and the points are painted once for each.
    The polar axis is the mesh's x axis. So the two harmonics of one m differ only by a function of
    k_y and k_z, and share their transform along x.
    """

    def __init__(self, mesh: BandMesh, points: Tree, threads: int) -> None:
        self._mesh, self._spectrum = mesh, Spectrum(mesh.lattice)
        lattice = mesh.lattice
        painter = SurveyPainter(points, lattice.axes / lattice.cells[:, None], lattice.sides)
        self._transform = Transform(self._spectrum, painter, threads)
        self._azimuths = np.arctan2(self._spectrum.k[2], self._spectrum.k[1][:, None])
        axes = np.roll(lattice.axes, -1, axis=0)  # `harmonics` takes its polar axis last
        directions = np.array([(x @ points.points[0].T).astype(np.float32) for x in axes])
        directions = directions.take(painter.order, axis=1)
        self.distances = np.sqrt(np.einsum("ij,ij->j", directions, directions))
        self._directions = np.divide(directions, self.distances.clip(min=1e-30), out=directions)

    def __call__(self, ell: int, factor: NDArray[np.float32] | float = 1.0) -> Amplitudes:
        """Returns A_ℓ of each mode. The points' weights are multiplied by `factor`."""
        field, angles = np.zeros(self._spectrum.size, np.complex64), self._mesh.angles
        meridian = np.array([np.sin(_POLAR_ANGLES), 0 * _POLAR_ANGLES, np.cos(_POLAR_ANGLES)])
        in_k = [values.astype(np.complex64) for _, values in harmonics(meridian, [ell])]
        in_space = (factor * values for _, values in harmonics(self._directions, [ell]))
        for m in range(ell + 1):
            for wave in (np.cos, np.sin) if m else (None,):
                across = wave(m * self._azimuths).astype(np.complex64) if wave else None
                self._transform.add(next(in_space), across)
            table = in_k[max(2 * m - 1, 0)]  # the harmonic with cos mφ, at φ = 0
            self._transform.finish(field, lambda modes, table=table: table.take(angles[modes]))  # type: ignore[misc]
        return field
