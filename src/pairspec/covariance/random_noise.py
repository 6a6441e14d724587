"""How the way of counting changes the noise that finite randoms add to a covariance.

With β the randoms' shot noise over the data's, a plain count has β (³C + 2 ²C₀) from DR, and
M β² ²C₀ from RR in M subsets. Tiers raise both where they use fewer subsets. A mesh passes only
G² of the first, and adds the footprint's power that its filter G misses.
"""

from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats
from pairspec.counting import MeshRecord, PairCounts
from pairspec.counting.grading import Tier, noise_factor, tiers_of
from pairspec.covariance.basis import Basis

_PHASE = 5.0  # k h, in the widest cell, up to which the basis can follow a filter


@dataclass(frozen=True, eq=False)
class Counting:
    """How the randoms of one pair of tracers were used."""

    subsets: int
    tiers: list[Tier]
    radius: float  # of the counts, to which the tiers refer
    mesh: MeshRecord | None
    galaxies_per_random: list[float]

    @classmethod
    def of(cls, counts: PairCounts) -> "Counting":
        randoms = counts.randoms
        assert randoms is not None
        tiers = tiers_of(randoms.subsets) if randoms.graded else randoms.tiers
        return cls(
            randoms.subsets, tiers, counts.layout.radius, counts.mesh, counts.galaxies_per_random
        )


class RandomNoise:
    """Turns the terms of a plain count, as matrices between basis functions, into this one's."""

    def __init__(self, counting: Counting, basis: Basis) -> None:
        self._subsets = counting.subsets
        x = (basis.edges[1:] + basis.edges[:-1]) / 2 / counting.radius
        self._tiers = noise_factor(counting.tiers, np.tile(x.repeat(2), basis.orders))
        self._filters = None
        if mesh := counting.mesh:
            step = min(np.pi / 4 / basis.radius, mesh.k_stop / 32)
            last = min(6 * mesh.k_stop, _PHASE * basis.k_max)
            k = np.arange(1, last // step + 2) * step
            self._filters = basis.filters(k, mesh.responses(k, counting.galaxies_per_random))

    def of_dr(self, plain: Floats, other: "RandomNoise") -> Floats:
        """Between this pair of tracers, in the rows, and another."""
        if self._filters is None or other._filters is None:
            return self._tiers * plain
        ours, theirs = (squared + missed for _, squared, missed in (self._filters, other._filters))
        return np.asarray((ours.T @ plain + plain @ theirs) / 2)

    def of_rr(self, plain: Floats) -> Floats:
        """`plain` is that of a single subset. A mesh's baseline has pairs of the same randoms."""
        if self._filters is None:
            return self._tiers * self._subsets * plain
        g, squared, missed = ((x.T @ plain + plain @ x) / 2 for x in self._filters)
        within_tiers = self._subsets * plain - 4 * g + 2 * squared + 2 * missed
        return np.asarray(self._tiers * within_tiers + 2 * squared)
