"""What counts keep of the mesh that gave their DR and RD. `pairspec.mesh` makes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pairspec.base import Floats
from pairspec.counting.moment_table import MomentTable


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """The mesh, its low-pass filter g, its Wiener filter W, and the randoms' own pairs on it.

    Every power is in units of the randoms' shot noise.
    """

    cell: float  # in Mpc/h
    shape: tuple[int, ...]  # the number of bricks, and then the cells along each side of one
    k_pass: float  # g is one up to this wavenumber
    k_stop: float  # and zero from this one on
    k: Floats
    footprint_power: Floats  # as [set of randoms, k]
    # S and W of `mesh/wiener.py`, as [set of randoms, k evenly from 0 to k_stop, order, order].
    multipole_power: Floats = field(default_factory=lambda: np.empty(0))
    wiener: Floats = field(default_factory=lambda: np.empty(0))
    # For DR and RD: the same term with the randoms in place of the data. It is their mean value.
    baselines: dict[str, MomentTable] = field(default_factory=dict)
    near_share: float = 0.0  # of the pairs' weight, that lies within the radius of the observer

    def filter(self, k: Floats) -> Floats:
        """g(k), which falls as a squared cosine."""
        fallen = np.clip((k - self.k_pass) / (self.k_stop - self.k_pass), 0, 1)
        return np.asarray((1 + np.cos(np.pi * fallen)) / 2)

    def at(self, k: Floats, matrices: Floats) -> Floats:
        """Interpolates S or W of one set of randoms."""
        nodes = np.linspace(0, self.k_stop, len(matrices))
        return np.asarray(np.apply_along_axis(lambda x: np.interp(k, nodes, x), 0, matrices))

    def missed_power(self, k: Floats, ratios: Sequence[float]) -> Floats:
        """The footprint's power that g leaves.

        It is the mean over the tracers, weighted by their `ratios` of galaxies to randoms. Beyond
        the last measured k it is taken to fall as k⁻⁴, as that of sharp edges does.
        """
        power = np.interp(k, self.k, _mean(self.footprint_power, ratios))
        tail = (self.k[-1] / np.maximum(k, self.k[-1])) ** 4
        return np.asarray((1 - self.filter(k)) ** 2 * power * tail)

    def responses(self, k: Floats, ratios: Sequence[float]) -> tuple[Floats, Floats, Floats]:
        """The whole filter G = g W, its square, and the power that it leaves, (1 − G) S (1 − G).

        Each is [k, order, order], and a mean over the tracers as in `missed_power`.
        """
        g, one = self.filter(k)[:, None, None], np.eye(self.wiener.shape[-1])
        whole = g * np.array([self.at(k, x) for x in self.wiener])
        power = np.array([self.at(k, x) for x in self.multipole_power])
        # S ends at k_stop, so the part that g alone leaves is taken from the footprint's power.
        missed = (one - whole) @ power @ (one - whole) - (1 - g) ** 2 * power
        missed += self.missed_power(k, ratios)[:, None, None] * one
        return _mean(whole, ratios), _mean(whole @ whole, ratios), _mean(missed, ratios)


def _mean(by_set: Floats, ratios: Sequence[float]) -> Floats:
    """Two tracers may share one set of randoms."""
    each = np.broadcast_to(by_set, (len(ratios), *by_set.shape[1:]))
    return np.asarray(np.average(each, 0, ratios))
