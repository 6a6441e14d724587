"""What the counts record of the far pairs, which are not counted. `pairspec.mesh` computes them.

A spectrum without truncation needs the pairs at all separations. The "near" ones are counted, and
give every k. The "far" ones matter only at low k, so a mesh can give them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pairspec.base import Floats

# A window that falls over a length L changes a smooth spectrum by under 0.15% from k = PHASE / L.
PHASE = 28.0
BAO_RADIUS = 130.0  # Mpc/h; the acoustic peak of ξ lies within this separation
HOLDS_BAO = 300.0  # Mpc/h; from this near radius on, the near window is 1 up to BAO_RADIUS
_TAPER = 0.06  # a band's filter falls from 1 to 0 within this fraction on each side of its k
_RINGING = 150.0  # the filter spreads a pair over this many radians in k r; the window holds them
_OVER_EXACT = 1.13  # the last band's k over k_exact, so that its filter is 1 a little beyond


def fading(r: Floats, flat: float, radius: float) -> Floats:
    """Returns a window that is 1 up to `flat`, and falls to 0 at `radius`.

    Five of its derivatives vanish at both ends. So its Fourier transform falls much faster than
    that of the paper's W, and a smaller radius gives the same accuracy.
    """
    from scipy.special import betainc  # slow to import

    return np.asarray(betainc(6, 6, np.clip((radius - r) / (radius - flat), 0, 1)))


class Band(NamedTuple):
    """The wavenumbers and separations that one mesh of a survey gives.

    Attributes:
        k: The wavenumber at which the low-pass filter is 1/2, in h/Mpc.
        flat: Pairs have their full weight up to this separation, in Mpc/h.
        radius: Pairs have no weight from this separation on.
    """

    k: float
    flat: float
    radius: float

    @property
    def k_stop(self) -> float:
        """The low-pass filter is 0 from this wavenumber on."""
        return self.k * (1 + _TAPER)

    def filter(self, k: Floats) -> Floats:
        return fading(k, self.k * (1 - _TAPER), self.k_stop)

    def window(self, r: Floats) -> Floats:
        return fading(r, self.flat, self.radius)


@dataclass(frozen=True)
class Join:
    """How the pairs are divided between the count and the meshes.

    Attributes:
        near_radius: Pairs are counted to this separation, in Mpc/h. With 0, none are counted.
        k_mesh: The meshes reach this wavenumber, in h/Mpc. Beyond it the near pairs are enough.
        k_exact: Up to this wavenumber the meshes hold all pairs. In a box it equals `k_mesh`.
        ell_max: The largest multipole that the meshes give.
    """

    near_radius: float
    k_mesh: float
    k_exact: float
    ell_max: int

    def __str__(self) -> str:
        radius, k = f"near_radius = {self.near_radius:g}", f"k_exact = {self.k_exact:.3g}"
        return f"{radius}, {k} and ℓ ≤ {self.ell_max}"

    @property
    def orders(self) -> int:
        return self.ell_max // 2 + 1

    @property
    def step(self) -> float:
        """The spacing of the separations at which a survey's far pairs are stored, in Mpc/h.

        It is fine enough for the product of the far pairs with a bin kernel up to 1.5 `k_mesh`.
        """
        return 2 / max(self.k_mesh, _OVER_EXACT * self.k_exact)

    def separations(self, count: int) -> Floats:
        """Returns the first `count` separations at which a survey's far pairs are stored."""
        return self.step * (np.arange(count) + 0.5)

    def near_window(self, r: Floats) -> Floats:
        """Returns the weight of a counted pair."""
        return fading(r, BAO_RADIUS * (self.near_radius >= HOLDS_BAO), self.near_radius)

    def bands(self, diameter: float) -> list[Band]:
        """Returns the bands of a survey in which no two points are further apart than `diameter`.

        A mesh must be padded by the largest separation that it gives. So the last band, which has
        all separations, is coarse. The first band is finer, and ends a little beyond the BAO.
        """
        k = _OVER_EXACT * self.k_exact
        fine = Band(self.k_mesh, BAO_RADIUS, max(BAO_RADIUS + PHASE / k, self.near_radius))
        flat = max(diameter, fine.radius)
        coarse = Band(k, flat, max(flat + PHASE / k, _RINGING / k))
        return [fine, coarse] if self.k_mesh > k else [coarse]

    def samples(self, band: Band) -> int:
        """Returns the number of separations at which a band is stored."""
        return math.ceil(band.radius / self.step)


@dataclass(frozen=True, eq=False)
class BoxModes:
    """The power of a periodic box's own Fourier modes, summed in thin shells of wavenumber.

    Attributes:
        edges: The edges of the shells, in h/Mpc.
        modes: The number of modes in each shell.
        k: The sum of their wavenumbers.
        power: The sum of (2ℓ + 1) L_ℓ(μ) P(k) over the modes, without shot noise, as [order,
            shell].
    """

    edges: Floats
    modes: Floats
    k: Floats
    power: Floats

    def shells_in(self, bins: Floats) -> list[slice]:
        """Returns the shells of each bin. A shell belongs to the bin that holds its mean k."""
        means = np.where(self.modes > 0, self.k / self.modes.clip(min=1), self.edges[:-1])
        return [slice(*span) for span in np.searchsorted(means, bins)]


@dataclass(frozen=True, eq=False)
class FarPairs:
    """What the meshes give. A box has `modes`, and a survey has the other fields.

    Attributes:
        join: How the pairs are divided.
        shapes: The number of mesh cells along each side of each mesh, as [band, axis].
        modes: The Fourier modes of a box.
        diameter: The largest separation in the survey, in Mpc/h.
        pairs: The multipoles of DD − DR − RD + RR per unit volume of separation, after each band's
            filter and window. They are indexed as [band, order, separation].
        randoms: The same for RR, as [region, ℓ, separation], to ℓ = 2 `join.ell_max` + 1. For an
            odd ℓ, each pair is also divided by the distance of its first point from the observer.
    """

    join: Join
    shapes: Floats
    modes: BoxModes | None = None
    diameter: float | None = None
    pairs: Floats | None = None
    randoms: Floats | None = None

    @property
    def bands(self) -> list[Band]:
        assert self.diameter is not None
        return self.join.bands(self.diameter)

    @property
    def r(self) -> Floats:
        """The separations of `pairs` and `randoms`, in Mpc/h."""
        return self.join.separations(self.join.samples(self.bands[-1]))

    @property
    def volumes(self) -> Floats:
        """The d³r of each separation."""
        return 4 * np.pi * self.r**2 * self.join.step

    @classmethod
    def of_regions(cls, regions: Sequence["FarPairs"], shares: Sequence[float]) -> "FarPairs":
        """Adds the far pairs of a survey's regions, each multiplied by its share of the norm."""
        widest = max(regions, key=lambda region: region.diameter or 0)

        def scaled(values: Floats | None, share: float) -> Floats:
            assert values is not None
            return share * np.pad(values, [(0, 0), (0, 0), (0, len(widest.r) - values.shape[2])])

        both = list(zip(regions, shares, strict=True))
        pairs = np.sum([scaled(region.pairs, share) for region, share in both], axis=0)
        randoms = np.concatenate([scaled(region.randoms, share) for region, share in both])
        return cls(widest.join, widest.shapes, None, widest.diameter, pairs, randoms)
