"""The noise that a finite number of randoms adds to the theory covariance.

The paper leaves this noise out. Its size is set by the noise ratio: the shot noise of the randoms
over that of the data. Let ²C₀ be the two-point term without its factor 1 + ξ. In a plain count,
which has no tiers and no mesh:

- DR adds (noise ratio) × (³C + 2 ²C₀).
- RR adds (number of subsets) × (noise ratio)² × ²C₀.

Tiers raise both at the separations where they use fewer subsets. A mesh multiplies the noise of DR
by H², where H is its low-pass filter times its Wiener filter. It also adds the part of the
footprint's power that H removes, which is (1 − H) S (1 − H). Here S is the footprint's power over
the shot noise of the randoms. In the code, `h`, `squared` and `missed` are H, H² and that part.
"""

import numpy as np

from pairspec.base import Floats
from pairspec.counting import PairCounts
from pairspec.counting.grading import noise_factor, tiers_of
from pairspec.covariance.basis import Basis

_LAST_KH = 5.0  # filters end by k = _LAST_KH / h, where h is the widest radial cell's width


class RandomNoise:
    """Converts the noise terms of a plain count to those of a count with tiers or a mesh.

    `counts` belong to one pair of tracers, and must hold RR. All terms are matrices between the
    functions of `basis`.
    """

    def __init__(self, counts: PairCounts, basis: Basis) -> None:
        assert counts.randoms is not None
        self._subsets = counts.randoms.subsets
        tiers = tiers_of(self._subsets) if counts.randoms.graded else counts.randoms.tiers
        x = (basis.edges[1:] + basis.edges[:-1]) / 2 / counts.layout.radius
        self._tiers = noise_factor(tiers, np.tile(x.repeat(2), basis.orders))
        self._filters = None
        if mesh := counts.mesh:
            step = min(np.pi / 4 / basis.radius, mesh.k_stop / 32)
            last = min(6 * mesh.k_stop, _LAST_KH * basis.k_max)
            k = np.arange(1, last // step + 2) * step
            self._filters = basis.filters(k, mesh.responses(k, counts.galaxies_per_random))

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
        With N_s subsets, and T for the factor from the tiers, `plain` is then multiplied by

            T [N_s − 4 H + 2 H² + 2 (1 − H) S (1 − H)] + 2 H².

        N_s is the noise of RR, −4 H is the correlation, and the rest is the noise of the baseline.
        """
        if self._filters is None:
            return self._tiers * self._subsets * plain
        h, squared, missed = ((x.T @ plain + plain @ x) / 2 for x in self._filters)
        within_tiers = self._subsets * plain - 4 * h + 2 * squared + 2 * missed
        return np.asarray(self._tiers * within_tiers + 2 * squared)
