"""A smooth Gaussian random field, which has a value at every position and not only on a grid."""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from numpy.random import Generator

from pairspec.base import Floats
from pairspec.mocks.grid import MockGrid
from pairspec.mocks.spectrum import checked_power

K_SMOOTH = 0.42  # in h/Mpc; shorter waves than this are the inner structure of a halo
CELL = 6.0  # in Mpc/h; the smoothing leaves under 0.1% of the power at this grid's Nyquist k
_ORDER: Final = 3  # of the B-splines that interpolate the grid


class SmoothField:
    """The linear density δ in a periodic box, times exp[−(k / K_SMOOTH)⁶] in Fourier space.

    It is stored as the coefficients of cubic B-splines. The smoothing is the same in all
    directions, and removes the waves that the grid cannot hold. So the grid leaves no trace.

    Attributes:
        sigma: The standard deviation of δ.
    """

    def __init__(
        self, power: Callable[[Floats], Floats], corner: Floats, sides: Floats, rng: Generator
    ) -> None:
        self._grid = grid = MockGrid(sides, CELL, "make a smaller mock")
        self._origin = corner + grid.cell * rng.random(3)
        k = np.geomspace(2 * np.pi / sides.max(), 1.5 * K_SMOOTH, 2048)
        smoothed = checked_power(power(k)) * np.exp(-2 * (k / K_SMOOTH) ** 6)
        self.sigma = float(np.sqrt(np.trapezoid(k**2 * smoothed, k) / (2 * np.pi**2)))

        x, y, z = grid.axes
        noise = rng.standard_normal((x.size, y.size, z.size, 2), np.float32)
        self._modes = noise.view(np.complex64)[..., 0]
        # The inverse FFT keeps only half of the variance in the plane k_z = 0.
        self._modes[..., 0] *= np.sqrt(np.float32(2))
        amplitude = np.sqrt(smoothed / sides.prod() / 2)
        splines = [
            np.sinc(a * h / (2 * np.pi)) ** -(_ORDER + 1)
            for a, h in zip(grid.axes, grid.cell, strict=True)
        ]
        across, splines_across = (y**2 + z**2)[0], (splines[1] * splines[2])[0]
        for plane, along, spline in zip(self._modes, x.ravel(), splines[0].ravel(), strict=True):
            length = np.sqrt(along**2 + across)
            plane *= np.interp(length, k, amplitude, right=0) * spline * splines_across
        self._modes[0, 0, 0] = 0
        self._density = self._coefficients(self._modes.copy())

    def density(self, positions: Floats) -> Floats:
        """Returns δ at each position."""
        return self._at(self._density, positions)

    def displacement(self, positions: Floats) -> Floats:
        """Returns the Zel'dovich displacement, whose divergence is −δ, as [point, 3] in Mpc/h."""
        axes = [k.astype(np.float32) for k in self._grid.axes]
        squared = axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2
        squared[0, 0, 0] = 1
        potential = self._modes * (1 / squared)
        each = (self._at(self._coefficients(1j * k * potential), positions) for k in axes)
        return np.column_stack(list(each))

    def _coefficients(self, modes: Any) -> Any:
        from scipy.fft import irfftn  # slow to import

        return irfftn(modes, self._grid.shape, norm="forward", overwrite_x=True)

    def _at(self, coefficients: Any, positions: Floats) -> Floats:
        from scipy.ndimage import map_coordinates  # slow to import

        where = ((positions - self._origin) / self._grid.cell).T
        values = map_coordinates(
            coefficients, where, np.float64, _ORDER, "grid-wrap", prefilter=False
        )
        return np.asarray(values)
