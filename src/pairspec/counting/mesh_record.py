"""What counts keep of the mesh that gave their DR and RD. `pairspec.mesh` makes it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats
from pairspec.counting.table import MomentTable


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """The mesh, its low-pass filter g, and the randoms' own pairs on it."""

    cell: float  # in Mpc/h
    shape: tuple[int, ...]  # the number of bricks, and then the cells along each side of one
    k_pass: float  # g is one up to this wavenumber
    k_stop: float  # and zero from this one on
    k: Floats
    footprint_power: Floats  # as [set of randoms, k], in units of those randoms' shot noise
    # For DR and RD: the same term with the randoms in place of the data. It is their mean value.
    baselines: dict[str, MomentTable]
    near_share: float = 0.0  # of the pairs' weight, that lies within the radius of the observer

    def filter(self, k: Floats) -> Floats:
        """g(k), which falls as a squared cosine."""
        fallen = np.clip((k - self.k_pass) / (self.k_stop - self.k_pass), 0, 1)
        return np.asarray((1 + np.cos(np.pi * fallen)) / 2)

    def missed_power(self, k: Floats, ratios: Sequence[float]) -> Floats:
        """The footprint's power that the filter leaves, in units of the randoms' shot noise.

        It is the mean over the tracers, weighted by their `ratios` of galaxies to randoms. Beyond
        the last measured k it is taken to fall as k⁻⁴, as that of sharp edges does.
        """
        each = np.broadcast_to(self.footprint_power, (len(ratios), len(self.k)))
        power = np.interp(k, self.k, np.average(each, 0, ratios))
        tail = (self.k[-1] / np.maximum(k, self.k[-1])) ** 4
        return np.asarray((1 - self.filter(k)) ** 2 * power * tail)
