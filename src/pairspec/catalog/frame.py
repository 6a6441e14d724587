"""The frame in which a periodic box is measured: turned to a line of sight, and stretched."""

from typing import NamedTuple

import numpy as np

from pairspec.base import Floats
from pairspec.catalog.box import Box


class Frame(NamedTuple):
    """How a box is seen along one axis.

    Attributes:
        box: The sides of the box as it was simulated, in Mpc/h.
        axis: The line of sight in that box.
        is_turned: Whether the box is turned so that this axis becomes z. The counts along
            several axes then have one layout, and can be averaged.
        stretch: q_∥ and q_⊥, by which lengths along and across that axis are divided.
    """

    box: Box
    axis: str
    is_turned: bool = False
    stretch: tuple[float, float] = 1.0, 1.0

    @property
    def los(self) -> str:
        return "z" if self.is_turned else self.axis

    @property
    def order(self) -> list[int]:
        """The old axis of each new one."""
        if not self.is_turned:
            return [0, 1, 2]
        last = "xyz".index(self.axis)
        return [*sorted({0, 1, 2} - {last}, key=lambda i: (self.box[i], i)), last]

    @property
    def sides(self) -> Box:
        x, y, z = self.seen(np.array([self.box]))[0].tolist()
        return x, y, z

    def seen(self, positions: Floats) -> Floats:
        """Returns (N, 3) positions in this frame."""
        if self.order == [0, 1, 2] and self.stretch == (1, 1):
            return positions
        seen = positions.take(self.order, axis=1)
        seen /= [self.stretch[axis != self.los] for axis in "xyz"]
        return seen
