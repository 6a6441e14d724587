"""The noise that a finite number of randoms adds to the theory covariance.

The paper leaves this noise out. Its size is set by the noise ratio: the shot noise of the randoms
over that of the data. Let ²C₀ be the two-point term without its factor 1 + ξ. In a plain count,
which has no tiers and no mesh:

- DR adds (noise ratio) × (³C + 2 ²C₀).
- RR adds (number of subsets) × (noise ratio)² × ²C₀.

Tiers raise both at the separations where they use fewer subsets. A mesh multiplies the noise of DR
by G², where G is its low-pass filter times its Wiener filter. It also adds the part of the
footprint's power that G removes.
"""

from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats
from pairspec.counting import MeshRecord, PairCounts
from pairspec.counting.grading import Tier, noise_factor, tiers_of
from pairspec.covariance.basis import Basis

_PHASE = 5.0  # a filter is applied until k times the width of the widest radial cell is this


@dataclass(frozen=True, eq=False)
class Counting:
    """How the randoms of one pair of tracers were counted.

    Attributes:
        subsets: The number of subsets of the randoms.
        tiers: The tiers in which the subsets were counted.
        radius: The radius of the counts, in Mpc/h. The reach of a tier is a fraction of it.
        mesh: The record of the mesh that gave DR, or None if DR was counted in pairs.
        galaxies_per_random: The ratio of galaxies to randoms, for each tracer.
    """

    subsets: int
    tiers: list[Tier]
    radius: float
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
    """Converts the noise terms of a plain count to those of a count with tiers or a mesh.

    All terms are matrices between basis functions.
    """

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
        """Returns the noise of DR, given that of a plain count.

        The rows belong to this pair of tracers, and the columns to the pair of `other`.
        """
        if self._filters is None or other._filters is None:
            return self._tiers * plain
        ours, theirs = (squared + missed for _, squared, missed in (self._filters, other._filters))
        return np.asarray((ours.T @ plain + plain @ theirs) / 2)

    def of_rr(self, plain: Floats) -> Floats:
        """Returns the noise of RR, given that of a plain count with one subset.

        With a mesh, this includes the noise of the mesh's baseline (DR with the randoms in place of
        the data). The baseline has pairs of the same randoms as RR, so the two are correlated.
        """
        if self._filters is None:
            return self._tiers * self._subsets * plain
        g, squared, missed = ((x.T @ plain + plain @ x) / 2 for x in self._filters)
        within_tiers = self._subsets * plain - 4 * g + 2 * squared + 2 * missed
        return np.asarray(self._tiers * within_tiers + 2 * squared)
