"""The mesh of a reconstruction: its geometry, its transforms, and how it is painted and read.

Cubic B-splines do both the painting and the reading, and their smoothing is undone in Fourier
space. So the result does not depend on the mesh cells, which can be nearly as wide as the Gaussian.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pairspec import _core
from pairspec.base import Floats, InputError, warn
from pairspec.catalog import Box, Catalog
from pairspec.mesh.assignment import CUBIC_SPLINE
from pairspec.mesh.field import folded
from pairspec.mesh.grid import Values, outline_of
from pairspec.mesh.join import stray_in
from pairspec.mesh.lattices import axes_for
from pairspec.mesh.modes import Amplitudes, Lattice
from pairspec.mesh.painting import bounds_of

_CELL = 2 / 3  # times the smoothing; the Gaussian is then 1e-5 at the Nyquist wavenumber
_PADDING = 1.2  # a survey's mesh is this many times longer than the survey, as in DESI,
_LEAST_GAP = 14.0  # or longer by this many times the smoothing, if that is more
CELL_BYTES = 44  # at the peak


@dataclass(frozen=True, eq=False)
class PeriodicMesh:
    """A periodic mesh that is a box, or that holds a survey with a gap around it.

    Attributes:
        lattice: Its axes, lengths and mesh cells.
        corner: The place of its first mesh cell along those axes, in Mpc/h.
        is_box: Whether the points themselves are periodic.
        threads: The number of threads.
    """

    lattice: Lattice
    corner: Floats
    is_box: bool
    threads: int

    @classmethod
    def holding(
        cls,
        footprint: Catalog | None,
        box: Box | None,
        smoothing: float,
        threads: int,
        memory: float,
    ) -> "PeriodicMesh":
        """Chooses a mesh of at most `memory` bytes, for a box or for the points of a footprint."""
        axes, corner, lengths = np.eye(3), np.zeros(3), np.array(box)
        if footprint:
            axes = axes_for(outline := outline_of([footprint.positions], threads=threads))
            if stray := stray_in(outline):
                warn(f"the mesh of the reconstruction is much larger than it need be: {stray}")
            low, high, _ = bounds_of([footprint.positions], axes, threads)
            lengths = np.maximum(_PADDING * (high - low), high - low + _LEAST_GAP * smoothing)
            corner = (low + high - lengths) / 2
        lattice = Lattice.reaching(math.pi / (_CELL * smoothing), 1.0, lengths, axes)
        if (needed := CELL_BYTES * lattice.size) > memory:
            sides = " × ".join(f"{x:,.0f}" for x in lengths)
            raise InputError(
                f"a smoothing of {smoothing:g} Mpc/h on a mesh of {sides} Mpc/h needs "
                f"{needed / 1e9:,.1f} GB of memory, and there are {memory / 1e9:,.1f} GB: check "
                "the units, remove any stray points, or reconstruct each region apart"
            )
        return cls(lattice, corner, box is not None, threads)

    @property
    def k(self) -> list[Values]:
        """The three components of each mode's wavevector, as arrays that broadcast together."""
        frequencies = np.fft.fftfreq, np.fft.fftfreq, np.fft.rfftfreq
        each = zip(frequencies, self.lattice.sides, self.lattice.cells, strict=True)
        return _broadcasting([2 * np.pi * along(side, cell) for along, side, cell in each])

    @property
    def places(self) -> list[Values]:
        """The three coordinates of each mesh cell along the axes, in the same form."""
        each = zip(self.corner, self.lattice.sides, self.lattice.cells, strict=True)
        return _broadcasting([corner + cell * np.arange(side) for corner, side, cell in each])

    def painted(self, catalog: Catalog, smoothing: float) -> Amplitudes:
        """Returns the modes of a catalogue's smoothed density, whose mean on the mesh is 1."""
        values = np.zeros((1, *(side + 4 for side in self.lattice.sides)), np.float32)
        box = self.lattice.lengths * self.is_box
        points = catalog.positions, catalog.weights, box.tolist()
        scale = self.lattice.size / catalog.weights.sum()
        _core.paint_unsorted(values, self._placement(1), *points, scale, self.threads)
        values = values[0]
        for axis, side in enumerate(self.lattice.sides):
            values = folded(values, axis, side)
        # The painted array begins one mesh cell before the corner.
        each = zip(self.k, self.lattice.cells.tolist(), self._gains, strict=True)
        x, y, z = (g * np.exp(1j * k * h - (k * smoothing) ** 2 / 2) for k, h, g in each)
        modes = self.forward(values)
        modes *= x
        modes *= y * z
        return modes

    def forward(self, values: Values) -> Amplitudes:
        from scipy import fft  # slow to import

        return np.asarray(fft.rfftn(values, workers=self.threads))

    def backward(self, modes: Amplitudes) -> Values:
        """Returns the field that has these modes, which are overwritten."""
        from scipy import fft  # slow to import

        modes = fft.ifftn(modes, axes=(0, 1), overwrite_x=True, workers=self.threads)
        return np.asarray(fft.irfft(modes, self.lattice.sides[2], workers=self.threads))

    def gradient(self, modes: Amplitudes) -> Values:
        """Returns the gradient of the field that has these modes, in the form that `read` takes."""
        vectors, (x, y, z) = np.zeros((*self.lattice.sides, 4), np.float32), self._gains
        modes = modes * (1j * x) * (y * z)
        for axis, k in enumerate(self.slopes):
            vectors[..., axis] = self.backward(modes * k)
        return vectors

    @property
    def slopes(self) -> list[Values]:
        """`k` for one derivative. A Nyquist mode stands for both ±k, and so has no slope."""
        each = zip(self.k, self.lattice.cells, strict=True)
        return [k * (np.abs(k) * cell < math.pi * (1 - 1e-5)) for k, cell in each]

    def read(self, vectors: Values, positions: Floats) -> Floats:
        """Returns a `gradient` at (N, 3) positions, along x, y and z."""
        return _core.vectors_at(vectors, self._placement(0), positions) @ self.lattice.axes

    @property
    def _gains(self) -> list[Values]:
        """For each axis, the factor that undoes the smoothing by one cubic B-spline."""
        each = zip(self.k, self.lattice.cells.tolist(), strict=True)
        return [np.sinc(k * (cell / (2 * math.pi))) ** -4 for k, cell in each]

    def _placement(self, before: int) -> tuple[Floats, Floats, Floats]:
        """Describes to the C++ core an array that begins so many mesh cells `before` the corner."""
        cells = self.lattice.cells
        return self.lattice.axes / cells[:, None], self.corner[None] / cells - before, CUBIC_SPLINE


def _broadcasting(axes: Sequence[Any]) -> list[Values]:
    return list(np.ix_(*(x.astype(np.float32) for x in axes)))
