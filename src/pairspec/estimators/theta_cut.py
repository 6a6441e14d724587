"""How a θ cut mixes the multipoles of ξ.

A pair with separation r, whose mid-point is at the distance d, is removed if |μ| is above a limit.
So the multipoles that are left follow from the distribution of d, without any noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats
from pairspec.counting import PairCounts
from pairspec.counting.depths import pairs_by_distance

# The cut removes a thin cylinder along the line of sight, where ξ needs many multipoles.
CUT_ELLS = tuple(range(0, 49, 2))
_FADES_FROM = 0.5  # against ringing, ℓ and k are faded out from this share of their range
_K_REACH = 30.0  # the model is needed up to this number over the radius of the removed cylinder,
_LARGEST_K = 40.0  # but not beyond this k, in h/Mpc
_BAO_END = 0.8  # the steps in k start to grow at this k, in h/Mpc,
_STEPS_OF_CHANGE = 20  # and take about this many steps to reach their full size
_ANGLES = 2001  # the number of limits of μ at which the integrals are tabulated


@dataclass(frozen=True, eq=False)
class ThetaCut:
    """A θ cut of this many `degrees`, in a survey with these `depths` (see `depths_of`)."""

    degrees: float
    depths: Floats

    @classmethod
    def of(cls, counts: PairCounts) -> "ThetaCut | None":
        if not counts.theta_cut:
            return None
        assert counts.randoms
        assert counts.randoms.depths is not None
        return cls(counts.theta_cut, counts.randoms.depths)

    def radii(self, shares: Floats) -> Floats:
        """Returns the radii of the removed cylinder, in Mpc/h, at these quantiles of the pairs."""
        distances, weights = pairs_by_distance(self.depths, np.zeros(1))
        rising = np.argsort(distances)
        below = np.cumsum(weights[0, rising])
        return np.asarray(np.radians(self.degrees) * np.interp(shares, below, distances[rising]))

    def coupling(self, r: Floats, kept: Sequence[int], ells: Sequence[int]) -> Floats:
        """Returns how much the multipoles `ells` of ξ add to the `kept` ones, as [r, kept, ℓ]."""
        distances, shares = pairs_by_distance(self.depths, r)
        tangent, lengths = np.tan(np.radians(self.degrees)), r[:, None]
        sines = tangent * (distances**2 - lengths**2 / 4) / (lengths * distances)
        # Share each limit between the two nearest nodes of an even grid in the angle arccos μ.
        places = np.arcsin(sines.clip(0, 1)) / (np.pi / 2) * (_ANGLES - 1)
        lower, integrals = (
            places.astype(np.intp).clip(max=_ANGLES - 2),
            _removed_integrals(kept, ells),
        )
        # The integrals grow as the square of a small angle, so the shares follow that square.
        upper_share = (places**2 - lower**2) / (2 * lower + 1)
        weights, rows = np.zeros((len(r), _ANGLES)), np.arange(len(r))[:, None]
        np.add.at(weights, (rows, lower), shares * (1 - upper_share))
        np.add.at(weights, (rows, lower + 1), shares * upper_share)
        removed = np.tensordot(weights, integrals, 1) * _fade(np.divide(ells, CUT_ELLS[-1] + 2))
        return np.asarray(np.equal.outer(kept, ells) - removed)

    def wavenumbers(self, step: float, last: float, radius: float) -> tuple[Floats, Floats]:
        """Returns the k at which a model is needed, and their dk, for pairs up to this `radius`.

        Without a cut they would have one `step`, and end at `last`. The edge of the cut needs far
        higher k. The model is smooth there, so the steps grow until they would alias ξ.
        """
        median_radius = float(self.radii(np.array([0.5]))[0])
        end = max(min(_K_REACH / median_radius, _LARGEST_K), last / _FADES_FROM)
        growth = max(4 / (radius + 50) - step, 0)
        nodes = np.arange(0.5, _BAO_END / step + end / (step + growth) + 10 * _STEPS_OF_CHANGE)
        x = (nodes - _BAO_END / step) / _STEPS_OF_CHANGE
        k = step * nodes + growth * _STEPS_OF_CHANGE * np.logaddexp(0, x)
        widths = (step + growth * (1 + np.tanh(x / 2)) / 2) * _fade(k / end)
        return k[k < end], widths[k < end]


def _fade(x: Floats) -> Floats:
    return np.asarray(np.cos(np.pi / 2 * ((x - _FADES_FROM) / (1 - _FADES_FROM)).clip(0, 1)) ** 2)


def _removed_integrals(kept: Sequence[int], ells: Sequence[int]) -> Floats:
    """Returns (2ℓ + 1) ∫ L_ℓ L_ℓ' dμ from each limit to 1, as [limit, ℓ, ℓ'].

    The cut is the same at μ and −μ, so it does not mix even multipoles with odd ones.
    """
    widths = 1 - np.cos(np.linspace(0, np.pi / 2, _ANGLES))[:, None]
    x, weights = legendre.leggauss(CUT_ELLS[-1] + 1)
    values = legendre.legvander(1 - widths * (x + 1) / 2, max(*kept, *ells))
    scaled = values[..., kept] * (2 * np.array(kept) + 1) * (widths * weights / 2)[..., None]
    return np.asarray(
        scaled.swapaxes(1, 2) @ values[..., ells] * (np.add.outer(kept, ells) % 2 == 0)
    )
