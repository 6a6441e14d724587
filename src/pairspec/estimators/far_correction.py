"""The survey correction of the far pairs.

The meshes give only a few multipoles of NN, so NN cannot be divided by F at each μ. Instead the
multipoles of NN = F ξ are solved for those of ξ, at each r (Slepian & Eisenstein 2015 do the same
for triples). That is exact if ξ has no higher multipoles, as in linear theory.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats
from pairspec.counting import FarPairs
from pairspec.counting.far_pairs import fading
from pairspec.estimators.correction import SurveyCorrection
from pairspec.quadrature import legendres

MU, _WEIGHTS = legendre.leggauss(48)  # a rule for all μ, from −1 to 1
_LEAST_DENSITY = 0.25  # Φ is followed outwards until F falls below this share of F(0)


class FarCorrection:
    """F at all separations, and the matrices that divide the far pairs by it.

    Args:
        far: The far pairs of a survey.
        applied: The correction of the near pairs. With the method "none", F is not divided out.
        fitted: A fit of the true F within the near radius, if `applied` is not one.
        least: The share of F(0) that sets the `radius`.

    Attributes:
        applied: The correction of the near pairs.
        at_zero: F at zero separation, in (h/Mpc)³.
        fitted: The true F within the near radius.
        radius: F is divided out up to this separation, in Mpc/h. Beyond it the footprint holds few
            pairs in some direction, and Φ keeps the value that it has there. It is 0 without Φ.
    """

    def __init__(
        self,
        far: FarPairs,
        applied: SurveyCorrection,
        fitted: SurveyCorrection | None = None,
        least: float = _LEAST_DENSITY,
    ) -> None:
        self._far, self.applied, self._ells = far, applied, far.join.ells
        self._plain, self._over_distance = (far.random_multipoles(x).sum(0) for x in (False, True))
        self.fitted = replace(fitted or applied, last=None)
        self.at_zero, self.radius = float(applied.multipoles(0)[0, 0]), 0.0
        if applied.method != "none":
            even = self._ells[: far.join.orders]
            scale = np.sqrt(2 * np.array(even) + 1)  # this makes the matrices symmetric
            matrices = self.coupling(far.r, even)[:, : len(even)] * scale / scale[:, None]
            is_low = np.linalg.eigvalsh(matrices)[:, 0] < least * self.at_zero
            self.radius = float(f"{far.r[max(int(np.argmax(is_low)) - 1, 0)]:.3g}")

    def pair_density(self, r: Floats, mu: Floats) -> Floats:
        """Returns the part of F that is even in μ, as [r, μ].

        The mesh blurs F at small r. So the fit to the counted RR takes its place there.
        """
        density, join = self._series(self._plain, r, mu, 0), self._far.join
        near = r < join.near_radius
        difference = self.fitted.pair_density(r[near], mu) - density[near]
        share = fading(r[near], join.near_radius / 2, join.near_radius)
        density[near] += share[:, None] * difference
        return density

    def odd_density(self, r: Floats, mu: Floats) -> Floats:
        """Returns the part of F that is odd in μ, as [r, μ]. Only odd multipoles need it."""
        return self._series(self._plain, r, mu, 1)

    def coupling(self, r: Floats, ells: Sequence[int]) -> Floats:
        """Returns how much the multipoles `ells` of ξ add to those of NN, as [r, NN's, ξ's]."""
        density = self.pair_density(r, MU) + self.odd_density(r, MU)
        return projected(density, legendres(MU, ells), self._ells)

    def wide_angle(self, r: Floats, ells: Sequence[int]) -> Floats:
        """Returns what must be added to `coupling`, to first order in r / d."""
        return projected(self.leaning(r), slopes(ells), self._ells)

    def leaning(self, r: Floats) -> Floats:
        """Returns what multiplies dξ/dμ in NN, as [r, MU].

        ξ is a function of μ at the pair's mid-point. If the first point is at the distance d, that
        is larger than μ at the first point by (r / 2d)(1 − μ²). The change of an even ξ is odd in
        μ, so it reaches the even multipoles of NN only through the odd part of F.
        """
        density = sum(self._series(self._over_distance, r, MU, parity) for parity in (0, 1))
        return np.asarray(r[:, None] / 2 * (1 - MU**2) * density)

    def inverse(self, r: Floats) -> Floats:
        """Returns the matrices that turn the multipoles of NN into ξ's, as [r, ξ's, NN's].

        The even multipoles use only the even ones of NN, so they are the same with or without odd.
        """
        if self.applied.method == "none":
            return np.tile(np.eye(len(self._ells)) / self.at_zero, (len(r), 1, 1))
        matrices, even = self.coupling(r.clip(max=self.radius), self._ells), self._far.join.orders
        matrices[:, :even, even:] = 0
        return np.asarray(np.linalg.inv(matrices))

    def between(self, r: Floats, ells: Sequence[int], of_pairs: Sequence[int]) -> Floats:
        """Returns `inverse` from the multipoles `of_pairs` to these `ells` of ξ, as [r, ℓ, L]."""
        rows = self.inverse(r)[:, self._far.join.rows(ells)]
        return np.asarray(rows @ np.equal.outer(self._ells, of_pairs))

    def _series(self, multipoles: Floats, r: Floats, mu: Floats, parity: int) -> Floats:
        """Returns the sum of the even (0) or the odd (1) `multipoles` [ℓ, far.r], as [r, μ]."""
        values = [np.interp(r, self._far.r, row) for row in multipoles[parity::2]]
        return np.asarray(np.transpose(values) @ legendres(mu, range(parity, len(multipoles), 2)))


def slopes(ells: Sequence[int]) -> Floats:
    """Returns dL_ℓ/dμ as [ℓ, MU]."""
    return np.array([legendre.Legendre.basis(ell).deriv()(MU) for ell in ells])


def projected(factor: Floats, functions: Floats, ells: Sequence[int]) -> Floats:
    """Returns the multipoles `ells` of `factor` [r, MU] times `functions` [i, MU], as [r, ℓ, i].

    If the functions are Legendre polynomials, this integral equals the sum over Wigner 3j symbols
    in Eq. 4.3 and Eq. 4.4.
    """
    projector = legendres(MU, ells) * (np.array(ells)[:, None] + 0.5) * _WEIGHTS
    return np.asarray(np.tensordot(factor, projector[:, None] * functions, (1, 2)))
