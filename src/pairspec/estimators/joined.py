"""The power spectrum from near pairs and meshes together, which needs no truncation radius.

The near pairs give P at high k, with a window whose effect is negligible there. In a box, the
bins at low k are means over the box's own modes. In a survey, each mesh adds what is still missing
below its k: its own pairs, minus the low-k part of the pairs that are included already.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Box
from pairspec.counting import FarPairs, Layout, PairCounts
from pairspec.counting.far_pairs import BoxModes
from pairspec.counting.layout import among
from pairspec.estimators.constraint import check_constraint
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.joining import NO_PAIRS, Joined, far_pairs_of
from pairspec.estimators.layers import Layer, layers_of
from pairspec.estimators.multipoles import Estimator
from pairspec.estimators.windowed import LARGE_R0, PowerEstimator, PowerSpectrum
from pairspec.mesh.bands import missing_pairs
from pairspec.mesh.box import flat_power
from pairspec.mesh.resolution import check_resolution
from pairspec.quadrature import grid_for, onto_grid, shell_volumes

_WINDOW_SPREAD = 6.0  # the paper's W mixes wavenumbers within this number over R0
FAR_REACH = 1.5  # Φ spreads the far pairs in k, but not beyond this multiple of k_mesh


class JoinedEstimator(Joined[PowerSpectrum], PowerEstimator):
    """A request for P_ℓ(k) whose far pairs come from meshes. Without `r0` it is not truncated."""

    def __init__(
        self,
        bins: Floats,
        ells: tuple[int, ...],
        phi: str,
        r0: float | None,
        near_radius: float | None,
        like: Any = None,
    ) -> None:
        PowerEstimator.__init__(self, bins, ells, phi, near_radius or NO_PAIRS)
        self.near_radius, self.like, self._r0 = near_radius, like, r0
        self.k_bins, self.k_needed, self.longest = bins, float(bins.max()), r0 or np.inf
        self.r0 = np.full(len(bins), self.longest)
        if not near_radius:
            self.k_max, self.smallest_r0 = 0.0, None
        if r0 and near_radius and near_radius > r0:
            raise InputError(f"near_radius must not be above r0 = {r0:g}")

    @property
    def keeps_shot_noise(self) -> bool:
        return self.keeps.shot_noise

    def with_near_radius(self, near_radius: float) -> "JoinedEstimator":
        chosen = JoinedEstimator(self.bins, self.ells, self.phi, self._r0, near_radius, self.like)
        chosen.keeps, chosen.mu_slices, chosen.wedges = self.keeps, self.mu_slices, self.wedges
        return chosen

    @property
    def fewest_orders(self) -> int:
        return self.wedges.orders(self.near_radius or 0) if self.wedges else 0

    def check(self, layout: Layout) -> None:
        Estimator.check(self, layout)  # the bin kernels here are quick, however many there are
        if layout.box and self._r0:
            raise InputError("in a box, give r0 or near_radius, and not both")

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> PowerSpectrum:
        far = self._far_of(counts)
        if not self._r0:  # an R0 has its own limit
            check_resolution(far.join, self.bins, bool(far.modes))
        far_correction = None if far.modes else FarCorrection(far, correction)
        layers = layers_of(self.bins, self.r0, far, correction, far_correction)
        bins, r0, power = self.bins, self.r0, self._sum_of(layers, counts, far, far_correction)
        if far.modes and (box := counts.layout.box):
            sums = far.modes.in_bins(far.modes.power[far.join.rows(self.ells)], bins)
            modes, by_volume = modes_in_bins(bins, far.modes, box, layers)
            self._check_box_bins(filled := modes > 0, far.modes, max(box))
            kept = filled | self.keeps.empty_bins
            power = ((sums + by_volume * power) / np.where(filled, modes, np.nan))[:, kept]
            bins, r0 = bins[kept], r0[kept]
        reach = (far_correction.radius or None) if far_correction else None
        if far_correction:
            check_constraint(layers[-1], self.ells, far, r0[0])
        k_exact = far.join.k_exact - _WINDOW_SPREAD / float(r0[0])
        geometry = f", and the geometry is divided out to r = {reach:g}" if reach else ""
        log.info("all pairs are included up to k = %.3g%s", k_exact, geometry)
        record = far.join.near_radius, max(k_exact, 0.0), reach
        result = PowerSpectrum(bins, self.ells, power, correction, counts, r0, *record)
        return self._with_shot_noise(result)

    def _flat(self, result: PowerSpectrum) -> Floats:
        flat, far = super()._flat(result), far_pairs_of(result.counts)
        if far.modes:
            sums = flat_power(far.modes, result.counts.layout, far.join)[far.join.rows(self.ells)]
            means = far.modes.in_bins(sums, result.bins) / np.asarray(result.modes).clip(min=1e-9)
            flat = np.where(flat, flat, means)
        return flat

    def _sum_of(
        self,
        layers: list[Layer],
        counts: PairCounts,
        far: FarPairs,
        corrected: FarCorrection | None,
    ) -> Floats:
        """Returns the sum of the layers, as [ℓ, bin]."""
        if not layers:
            return np.zeros((len(self.ells), len(self.bins)))
        near, *bands = layers
        assert isinstance(near.correction, SurveyCorrection)
        r, volumes, xi = self._near_xi(counts, near.correction, corrected)
        grid = grid_for(near.radius, near.k_range[1])
        power = near.transform(self.ells, grid, onto_grid(r, xi * volumes * near.window(r), grid))

        # A box has no bands, so only a survey goes on from here.
        for layer, pairs in zip(bands, missing_pairs(counts), strict=False):
            # The mesh has filtered these pairs already, so a wider range of k takes all of them.
            wider = layer._replace(k_range=(0, FAR_REACH * bands[0].k_range[1]))
            power += wider.from_mesh(self.ells, far, pairs, self.r0[0])
        return power

    def _check_box_bins(self, filled: NDArray[np.bool_], stored: BoxModes, side: float) -> None:
        """Warns of bins without a mode, and of bins that the stored shells do not follow."""
        if empty := np.count_nonzero(~filled):
            cause = f"no mode of the box, whose lowest k is {2 * np.pi / side:.3g}"
            if not filled.any():
                raise InputError(f"k: these bins hold {cause}")
            if not self.keeps.empty_bins:
                warn(f"{empty} of the k bins hold {cause}. They are left out of the result")
        if not among(self.bins[self.bins < stored.edges[-1]], stored.edges).all():
            warn(
                "these k bins are approximate: their edges cut through the saved shells, so a mode "
                f"within {np.diff(stored.edges).max():.1g} of an edge may be in the wrong bin. "
                "Measure from the catalogues for exact bins"
            )


def modes_in_bins(
    bins: Floats, stored: BoxModes, box: Box, layers: list[Layer]
) -> tuple[Floats, Floats]:
    """Returns the number of a box's modes in each bin, and the number that the bin's volume holds.

    The two are equal in the range of the near pairs, because those have no modes to count.
    """
    by_volume = shell_volumes(*bins.T) * np.prod(box) / (2 * np.pi) ** 3
    counted = stored.in_bins(stored.modes, bins)
    return counted + by_volume * sum(layer.shares for layer in layers), by_volume


def beyond_near_pairs(counts: PairCounts, radius: float) -> str:
    """Returns the message for a request that needs counted pairs beyond the near radius."""
    near = far_pairs_of(counts).join.near_radius
    held = f"are valid for separations up to {near:g}" if near else "hold no counted pairs"
    large = f", or for a spectrum with r0 ≥ {LARGE_R0:g}" * (counts.layout.box is None)
    return (
        f"these counts {held}, and r = {radius:g} is needed. They are for a spectrum without "
        f"r0{large}: measure again from the catalogues"
    )
