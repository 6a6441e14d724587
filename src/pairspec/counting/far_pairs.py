"""What the counts record of the far pairs, which are not counted. `pairspec.mesh` computes them.

A spectrum without truncation needs the pairs at all separations. The "near" ones are counted, and
give every k. The "far" ones matter only at low k, so a mesh can give them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    def k_pass(self) -> float:
        """The low-pass filter is 1 up to this wavenumber."""
        return self.k * (1 - _TAPER)

    @property
    def k_stop(self) -> float:
        """The low-pass filter is 0 from this wavenumber on."""
        return self.k * (1 + _TAPER)

    def filter(self, k: Floats) -> Floats:
        return fading(k, self.k_pass, self.k_stop)

    def window(self, r: Floats) -> Floats:
        return fading(r, self.flat, self.radius)


@dataclass(frozen=True)
class Join:
    """How the pairs are divided between the count and the meshes.

    Attributes:
        near_radius: Pairs are counted to this separation, in Mpc/h. With 0, none are counted.
        k_mesh: The meshes reach this wavenumber, in h/Mpc. Beyond it the near pairs are enough.
        k_exact: Up to this wavenumber the meshes hold all pairs. In a box it equals `k_mesh`.
        ell_max: The largest even multipole that the meshes give.
        odd: True if they also give the odd multipoles below it, and else None.
        reach: If narrow bins need it, the separation up to which the fine band holds all pairs.
        extent: A survey has few pairs beyond this separation, which limits how narrow bins can be.
        k_max: If the counts are made only for bins up to this wavenumber, in h/Mpc. The meshes then
            give all those bins, and end just beyond. The near pairs use only some of the randoms.
        tube: What a remedy for fibre collisions changes is counted within this angle, in degrees,
            to any depth. In a box it is a distance across the line of sight. Files of formats 1 to
            3 lack this field and the four before it.
        mu_slices: If exact wedges are wanted, a box's modes are also summed in this many equal
            slices of |μ|.
        for_lattices: True if a box's mesh is made for points on a lattice, and else None.
    """

    near_radius: float
    k_mesh: float
    k_exact: float
    ell_max: int
    odd: bool | None = None
    reach: float | None = None
    extent: float | None = None
    tube: float | None = None
    k_max: float | None = None
    mu_slices: int | None = None
    for_lattices: bool | None = None

    def __str__(self) -> str:
        radius, k = f"near_radius = {self.near_radius:g}", f"k_exact = {self.k_exact:.3g}"
        narrow = f", with pairs to {self.reach:g} Mpc/h for narrow bins" if self.reach else ""
        only = f", for k up to {self.k_max:g}" if self.k_max else ""
        return f"{radius}, {k} and ℓ ≤ {self.ell_max}{narrow}{only}"

    @property
    def ells(self) -> tuple[int, ...]:
        """The multipoles that the meshes give: first the even ones, and then any odd ones."""
        return *range(0, self.ell_max + 1, 2), *range(1, self.ell_max * bool(self.odd), 2)

    def rows(self, ells: Sequence[int]) -> list[int]:
        """Returns the place of each of these multipoles in `ells`."""
        return [self.ells.index(ell) for ell in ells]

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

    @property
    def near_band(self) -> Band:
        """The counted pairs, as a band that has every k."""
        return Band(math.inf, BAO_RADIUS * (self.near_radius >= HOLDS_BAO), self.near_radius)

    def near_window(self, r: Floats) -> Floats:
        """Returns the weight of a counted pair."""
        return self.near_band.window(r)

    def bands(self, diameter: float) -> list[Band]:
        """Returns the bands of a survey in which no two points are further apart than `diameter`.

        A mesh must be padded by the largest separation that it gives. So the last band, which has
        all separations, is coarse. The first band is finer. It ends a little beyond the BAO, or
        beyond the `reach` that narrow bins need.
        """
        k, inner = _OVER_EXACT * self.k_exact, self.reach or BAO_RADIUS
        fine = Band(self.k_mesh, inner, max(inner + PHASE / k, self.near_radius))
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
        power: The sum of (2ℓ + 1) L_ℓ(μ) P(k) over the modes, without shot noise, as [ℓ, shell].
            The ℓ are `Join.ells`. For an odd one it is the imaginary part of P.
        shot_noise: What was subtracted from each mode. Files of formats 1 to 3 lack it.
        sliced: With `Join.mu_slices`, the number of modes and the sum of their P(k), each as
            [slice, shell].
    """

    edges: Floats
    modes: Floats
    k: Floats
    power: Floats
    shot_noise: float | None = None
    sliced: Floats | None = None

    def in_bins(self, sums: Floats, bins: Floats) -> Floats:
        """Adds up `sums` [..., shell] in each of the `bins`."""
        return np.stack([sums[..., span].sum(axis=-1) for span in self.shells_in(bins)], axis=-1)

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
            filter and window. They are indexed as [band, ℓ of `join.ells`, separation].
        randoms: The same for RR, as [region, ℓ, separation], to ℓ = 2 `join.ell_max` + 1. For an
            odd ℓ, each pair is also divided by the distance of its first point from the observer.
            With `join.odd` as many rows follow, in which only the even ℓ are divided.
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

    def random_multipoles(self, over_distance: bool = False) -> Floats:
        """Returns RR as [region, ℓ, separation], for every ℓ. Those that are not known are 0.

        With `over_distance`, each pair is divided by the distance of its first point.
        """
        assert self.randoms is not None
        usual, others = np.split(self.randoms, [2 * self.join.ell_max + 2], axis=1)
        multipoles, parity = usual.copy(), int(not over_distance)
        multipoles[:, parity::2] = others[:, parity::2] if self.join.odd else 0
        return multipoles

    def __add__(self, other: "FarPairs") -> "FarPairs":
        """Adds the `pairs` of two parts, and takes the `randoms` of one. Either may be missing."""
        if self.modes:
            return self
        ours, theirs = (other, self) if self.pairs is None else (self, other)
        wider = replace(ours, diameter=max(x.diameter or 0 for x in (self, other)))
        pairs = [wider._padded(x.pairs) for x in (ours, theirs) if x.pairs is not None]
        randoms = [wider._padded(x.randoms) for x in (ours, theirs) if x.randoms is not None]
        return replace(wider, pairs=np.sum(pairs, axis=0), randoms=next(iter(randoms), None))

    def _padded(self, values: Floats | None) -> Floats:
        """Continues the values of a smaller survey with zeros, to all these separations."""
        assert values is not None
        return np.pad(values, [(0, 0), (0, 0), (0, len(self.r) - values.shape[2])])

    @classmethod
    def of_regions(cls, regions: Sequence["FarPairs"], shares: Sequence[float]) -> "FarPairs":
        """Adds the far pairs of a survey's regions, each multiplied by its share of the norm."""
        widest = max(regions, key=lambda region: region.diameter or 0)
        both = list(zip(regions, shares, strict=True))
        pairs = np.sum([share * widest._padded(x.pairs) for x, share in both], axis=0)
        randoms = np.concatenate([share * widest._padded(x.randoms) for x, share in both])
        return replace(widest, pairs=pairs, randoms=randoms)
