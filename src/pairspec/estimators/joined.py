"""The power spectrum from near pairs and meshes together, which needs no truncation radius.

The near pairs give P at high k, with a window whose effect is negligible there. In a box, the
bins at low k are means over the box's own modes. In a survey, each mesh adds what is still missing
below its k: its own pairs, minus the low-k part of the pairs that are included already.
"""

from typing import NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Box
from pairspec.counting import FarPairs, Join, Layout, PairCounts, check_counts
from pairspec.counting.far_pairs import Band, BoxModes
from pairspec.counting.layout import among
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.kernels import binned_bessel, window
from pairspec.estimators.windowed import LARGE_R0, PowerEstimator, PowerSpectrum
from pairspec.plan import rules
from pairspec.quadrature import grid_for, onto_grid, shell_volumes

_NO_PAIRS = 1e-6  # Mpc/h; the radius of the moment table if no pair is to be counted
_WINDOW_SPREAD = 6.0  # the paper's W mixes wavenumbers within this number over R0
_FAR_REACH = 1.5  # Φ spreads the far pairs in k, but not beyond this multiple of k_mesh


class Part(NamedTuple):
    """The part of each k bin that lies in some range of k.

    Attributes:
        rows: The indices of the bins that have such a part.
        bins: The edges of those parts.
        shares: The share of each bin's volume that its part holds.
    """

    rows: np.ndarray
    bins: Floats
    shares: Floats

    @classmethod
    def of(cls, bins: Floats, low: float, high: float) -> "Part":
        clipped = bins.clip(low, high)
        rows = np.flatnonzero(clipped[:, 1] > clipped[:, 0] * (1 + 1e-9))
        shares = shell_volumes(*clipped[rows].T) / shell_volumes(*bins[rows].T)
        return cls(rows, clipped[rows], shares)

    def kernels(self, ell: int, r: Floats) -> Floats:
        """Returns each part's share of its bin kernel, without a window, as [part, r]."""
        bessel = binned_bessel(ell, self.bins[:, :1], self.bins[:, 1:], r)
        return np.asarray((-1) ** (ell // 2) * self.shares[:, None] * bessel)


class BoxBins(NamedTuple):
    """How the bins of a box are made from its modes and from the near pairs.

    Attributes:
        filled: The indices of the bins that hold a mode. The other fields are for these only.
        shells: The shells of each bin.
        modes: The number of modes in each bin, which above k_mesh follows from the bin's volume.
        near: The parts of the bins above k_mesh, with their shares of the modes.
    """

    filled: np.ndarray
    shells: list[slice]
    modes: Floats
    near: Part

    @classmethod
    def of(cls, bins: Floats, stored: BoxModes, k_mesh: float, box: Box) -> "BoxBins":
        shells, near = stored.shells_in(bins), Part.of(bins, k_mesh, np.inf)
        modes = np.array([stored.modes[span].sum() for span in shells])
        above = shell_volumes(*near.bins.T) * np.prod(box) / (2 * np.pi) ** 3
        modes[near.rows] += above
        filled = np.flatnonzero(modes)
        near = Part(np.searchsorted(filled, near.rows), near.bins, above / modes[near.rows])
        return cls(filled, [shells[i] for i in filled], modes[filled], near)


class JoinedEstimator(PowerEstimator):
    """A request for P_ℓ(k) whose far pairs come from meshes.

    Without `r0` the spectrum is not truncated. If `near_radius` is None it is still to be chosen,
    and `with_near_radius` then gives the estimator that can be used.
    """

    def __init__(
        self,
        bins: Floats,
        ells: tuple[int, ...],
        phi: str,
        r0: float | None,
        near_radius: float | None,
    ) -> None:
        super().__init__(bins, ells, phi, near_radius or _NO_PAIRS)
        self.near_radius, self._r0 = near_radius, r0
        self.r0 = np.full(len(bins), r0 or np.inf)
        if not near_radius:
            self.k_max, self.smallest_r0 = 0.0, None
        if r0 and near_radius and near_radius > r0:
            raise InputError(f"near_radius must not be above r0 = {r0:g}")

    @property
    def features(self) -> set[str]:
        return super().features | {rules.FAR}

    def with_near_radius(self, near_radius: float) -> "JoinedEstimator":
        return JoinedEstimator(self.bins, self.ells, self.phi, self._r0, near_radius)

    def truncation(self, r: Floats) -> Floats:
        """Returns the paper's window W at each r, or 1 if the request has no R0."""
        return window(r, self._r0) if self._r0 else np.ones_like(r)

    def check(self, layout: Layout) -> None:
        layout.require(self.radius, max(self.ells), self.k_max, self.smallest_r0)
        if layout.box and self._r0:
            raise InputError("in a box, give r0 or near_radius, and not both")

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> PowerSpectrum:
        far = self._far_of(counts)
        check_counts(counts, anisotropic=False)  # the far pairs mend the line of sight of DR's mesh
        if far.modes:
            filled, power = self._in_box(counts, far.join, far.modes, correction)
            bins, r0, reach = self.bins[filled], self.r0[filled], None
        else:
            corrected = FarCorrection(far, correction)
            power = self._in_survey(counts, far, correction, corrected)
            bins, r0, reach = self.bins, self.r0, corrected.radius or None
        k_exact = far.join.k_exact - _WINDOW_SPREAD / float(r0[0])
        log.info(
            "all pairs are included up to k = %.3g%s",
            k_exact,
            f", and the geometry is divided out to r = {reach:g}" if reach else "",
        )
        record = far.join.near_radius, max(k_exact, 0.0), reach
        return PowerSpectrum(bins, self.ells, power, correction, counts, r0, *record)

    def _far_of(self, counts: PairCounts) -> FarPairs:
        """Returns the far pairs of the counts, and refuses counts that cannot give this request."""
        self.check(counts.layout)
        far = far_pairs_of(counts)
        k_max = np.inf if far.join.near_radius else far.join.k_mesh
        if far.join.near_radius != self.near_radius:
            raise InputError(f"saved counts have already fixed {far.join}")
        for asked, name, limit in (
            (max(self.ells), "ℓ", far.join.ell_max),
            (self.bins.max(), "k", k_max),
        ):
            if asked > limit * (1 + 1e-9):
                raise InputError(
                    f"these counts are valid for {name} up to {limit:g}, not {asked:g}: measure "
                    "again from the catalogues"
                )
        return far

    def _in_box(
        self, counts: PairCounts, join: Join, stored: BoxModes, correction: SurveyCorrection
    ) -> tuple[np.ndarray, Floats]:
        """Returns the indices of the bins that hold a mode, and their multipoles."""
        assert counts.layout.box
        bins = BoxBins.of(self.bins, stored, join.k_mesh, counts.layout.box)
        self._check_box_bins(bins, stored, max(counts.layout.box))
        rows = stored.power[[ell // 2 for ell in self.ells]]
        power = np.transpose([rows[:, span].sum(axis=1) for span in bins.shells]) / bins.modes
        if len(bins.near.rows):
            r, volumes, nn = self.excess_pairs(counts)
            weights = volumes * join.near_window(r)
            power[:, bins.near.rows] += self._binned(bins.near, r, weights, nn, correction)
        return bins.filled, power

    def _check_box_bins(self, bins: BoxBins, stored: BoxModes, side: float) -> None:
        """Warns of bins without a mode, and of bins that the stored shells do not follow."""
        if empty := len(self.bins) - len(bins.filled):
            cause = f"no mode of the box, whose lowest k is {2 * np.pi / side:.3g}"
            if not len(bins.filled):
                raise InputError(f"k: these bins hold {cause}")
            warn(f"{empty} of the k bins hold {cause}. They are left out of the result")
        if not among(self.bins[self.bins < stored.edges[-1]], stored.edges).all():
            warn(
                "these k bins are approximate: their edges cut through the saved shells, so a mode "
                f"within {np.diff(stored.edges).max():.1g} of an edge may be in the wrong bin. "
                "Measure from the catalogues for exact bins"
            )

    def _in_survey(
        self, counts: PairCounts, far: FarPairs, near: SurveyCorrection, corrected: FarCorrection
    ) -> Floats:
        """Returns the multipoles as [ℓ, bin]."""
        r, volumes, nn = self.excess_pairs(counts)
        weights = volumes * far.join.near_window(r)
        whole = Part.of(self.bins, 0, np.inf)
        power = self._binned(whole, r, weights * self.truncation(r), nn, near)

        missing = _missing_pairs(far, r, nn.T[: far.join.orders] * weights)
        xi = np.einsum("rab,br->ar", corrected.inverse(far.r), missing)
        xi *= far.volumes * self.truncation(far.r)
        part = Part.of(self.bins, 0, _FAR_REACH * far.bands[0].k)
        power[:, part.rows] += [part.kernels(ell, far.r) @ xi[ell // 2] for ell in self.ells]
        return power

    def _binned(
        self, part: Part, r: Floats, weights: Floats, nn: Floats, correction: SurveyCorrection
    ) -> Floats:
        """Returns the multipoles [ℓ, part] of the near pairs `nn`. `weights` include d³r."""
        grid = grid_for(self.radius, part.bins.max())
        xi = onto_grid(r, self._divide_by_f(nn, r, correction) * weights, grid)
        return np.array([part.kernels(ell, grid) @ x for ell, x in zip(self.ells, xi, strict=True)])


def far_pairs_of(counts: PairCounts) -> FarPairs:
    """Returns the far pairs of saved counts, or refuses counts that have none."""
    if counts.far is None:
        raise InputError(
            f"these counts end at r = {counts.layout.radius:g}: give r0, or measure again from "
            "the catalogues without r0"
        )
    return counts.far


def beyond_near_pairs(counts: PairCounts, radius: float) -> str:
    """Returns the message for a request that needs counted pairs beyond the near radius."""
    near = far_pairs_of(counts).join.near_radius
    held = f"are valid for separations up to {near:g}" if near else "hold no counted pairs"
    large = f", or for a spectrum with r0 ≥ {LARGE_R0:g}" * (counts.layout.box is None)
    return (
        f"these counts {held}, and r = {radius:g} is needed. They are for a spectrum without "
        f"r0{large}: measure again from the catalogues"
    )


def _missing_pairs(far: FarPairs, r: Floats, near: Floats) -> Floats:
    """Returns the NN that the meshes add to the near pairs, as [order, far.r].

    `near` holds the windowed near pairs as [order, r], multiplied by d³r.
    """
    assert far.pairs is not None
    grid = grid_for(far.join.near_radius, far.bands[0].k_stop)
    near, missing = onto_grid(r, near, grid), np.zeros(far.pairs.shape[1:])
    for band, pairs in zip(far.bands, far.pairs, strict=True):
        known = np.hstack([near, missing * far.volumes])
        missing += pairs - _as_on_mesh(band, np.append(grid, far.r), known, far.r)
    return missing


def _as_on_mesh(band: Band, r: Floats, pairs: Floats, at: Floats) -> Floats:
    """Returns what the mesh of a band would give for these `pairs` [order, r], as [order, at]."""
    from scipy.special import spherical_jn  # slow to import

    step, used, inside = 1 / band.radius, pairs.any(axis=0), at < band.radius
    k, result = np.arange(step / 2, band.k_stop, step), np.zeros((len(pairs), len(at)))
    weights = band.filter(k) * k**2 * step / (2 * np.pi**2)
    for m, each in enumerate(pairs):
        spectrum = spherical_jn(2 * m, np.outer(k, r[used])) @ each[used]
        result[m, inside] = spherical_jn(2 * m, np.outer(at[inside], k)) @ (weights * spectrum)
    return result * band.window(at)
