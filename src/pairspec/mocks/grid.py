"""The periodic grid on which the random field of a mock is drawn."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError

MOST_CELLS = 2**28
MARGIN = 60.0  # in Mpc/h; without it, the periodic grid would correlate opposite sides of a cone


class MockGrid:
    """A periodic grid for FFTs.

    Attributes:
        shape: The number of grid points along each axis.
        cell: The spacing along each axis, in Mpc/h.
        axes: The three components of the wavevector, as arrays that broadcast together.
    """

    def __init__(
        self, sides: Floats, largest_cell: float, remedy: str = "use a larger cell"
    ) -> None:
        from scipy.fft import next_fast_len

        if (cells := np.prod(np.ceil(sides / largest_cell))) > MOST_CELLS:
            raise InputError(
                f"cell = {largest_cell:g} needs a grid of {cells:.2g} cells, over the limit of "
                f"{MOST_CELLS:.2g}: {remedy}"
            )
        self.shape = [next_fast_len(int(n), real=True) for n in np.ceil(sides / largest_cell)]
        self.cell = sides / self.shape
        frequencies = (np.fft.fftfreq, np.fft.fftfreq, np.fft.rfftfreq)
        per_axis = zip(frequencies, self.shape, self.cell, strict=True)
        self.axes = np.ix_(*(2 * np.pi * f(n, spacing) for f, n, spacing in per_axis))

    @cached_property
    def k(self) -> Floats:
        """The length of the wavevector of each mode, in h/Mpc."""
        return np.asarray(np.sqrt(sum(k**2 for k in self.axes)))

    def real(self, modes: ArrayLike) -> Floats:
        """Returns the field in real space that has these Fourier modes."""
        return np.fft.irfftn(modes, self.shape, axes=(0, 1, 2))
