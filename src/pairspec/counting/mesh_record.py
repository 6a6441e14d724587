"""What the counts record of the mesh that gave their DR and RD. `pairspec.mesh` makes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pairspec.base import Floats
from pairspec.counting.moment_table import MomentTable


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """A description of a mesh, with its low-pass filter g and its Wiener filter.

    Wavenumbers are in h/Mpc. Every power is in units of the shot noise of the randoms. There is one
    set of randoms, or two if two tracers have different randoms.

    Attributes:
        cell: The side of a mesh cell, in Mpc/h.
        shape: The number of bricks (see `pairspec.mesh.grid`), and then the number of mesh cells
            along each side of a brick.
        k_pass: The low-pass filter is 1 up to this wavenumber.
        k_stop: The low-pass filter is 0 from this wavenumber on.
        k: The wavenumbers at which `footprint_power` was measured.
        footprint_power: The power spectrum of the footprint, indexed as [set of randoms, k].
        multipole_power: The matrix S of `pairspec.mesh.wiener`, indexed as [set of randoms,
            wavenumber, order, order]. These wavenumbers are evenly spaced from 0 to `k_stop`.
        wiener: The Wiener filter, indexed like `multipole_power`.
        baselines: For DR and RD, what the mesh gives with the randoms in place of the data. That is
            the expected value of the term.
        near_share: The share of the pairs' weight that lies near the observer, within the radius of
            the count.
    """

    cell: float
    shape: tuple[int, ...]
    k_pass: float
    k_stop: float
    k: Floats
    footprint_power: Floats
    multipole_power: Floats = field(default_factory=lambda: np.empty(0))
    wiener: Floats = field(default_factory=lambda: np.empty(0))
    baselines: dict[str, MomentTable] = field(default_factory=dict)
    near_share: float = 0.0

    def filter(self, k: Floats) -> Floats:
        """Returns the low-pass filter g(k), which falls from 1 to 0 as a squared cosine."""
        fallen = np.clip((k - self.k_pass) / (self.k_stop - self.k_pass), 0, 1)
        return np.asarray((1 + np.cos(np.pi * fallen)) / 2)

    def at(self, k: Floats, matrices: Floats) -> Floats:
        """Interpolates `multipole_power[i]` or `wiener[i]` to `k`, as [k, order, order]."""
        nodes = np.linspace(0, self.k_stop, len(matrices))
        return np.asarray(np.apply_along_axis(lambda x: np.interp(k, nodes, x), 0, matrices))

    def missed_power(self, k: Floats, ratios: Sequence[float]) -> Floats:
        """Returns the power of the footprint that the mesh misses, (1 − g)² times the whole power.

        It is the mean over the tracers, weighted by their `ratios` of galaxies to randoms. Beyond
        the last measured k, the power is assumed to fall as k⁻⁴, like the power of sharp edges.
        """
        power = np.interp(k, self.k, _mean(self.footprint_power, ratios))
        tail = (self.k[-1] / np.maximum(k, self.k[-1])) ** 4
        return np.asarray((1 - self.filter(k)) ** 2 * power * tail)

    def responses(self, k: Floats, ratios: Sequence[float]) -> tuple[Floats, Floats, Floats]:
        """Returns H, H² and (1 − H) S (1 − H), which the theory covariance needs.

        H is the low-pass filter times the Wiener filter, so the third matrix is the power of the
        footprint that the two filters remove. Each is indexed as [k, order, order], and is a mean
        over the tracers as in `missed_power`.
        """
        g, one = self.filter(k)[:, None, None], np.eye(self.wiener.shape[-1])
        whole = g * np.array([self.at(k, x) for x in self.wiener])
        power = np.array([self.at(k, x) for x in self.multipole_power])
        # S is known only to k_stop, so the part that g alone removes comes from `missed_power`.
        missed = (one - whole) @ power @ (one - whole) - (1 - g) ** 2 * power
        missed += self.missed_power(k, ratios)[:, None, None] * one
        return _mean(whole, ratios), _mean(whole @ whole, ratios), _mean(missed, ratios)


def _mean(by_set: Floats, ratios: Sequence[float]) -> Floats:
    """Returns the mean over the tracers, weighted by `ratios`. They may share a set of randoms."""
    each = np.broadcast_to(by_set, (len(ratios), *by_set.shape[1:]))
    return np.asarray(np.average(each, 0, ratios))
