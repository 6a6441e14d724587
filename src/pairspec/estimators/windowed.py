"""The windowed power spectrum multipoles (§2.3 and §3.1)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, positive, warn
from pairspec.counting import Layout, PairCounts
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.kernels import window
from pairspec.estimators.layers import layers_of
from pairspec.estimators.multipoles import Estimator, Multipoles
from pairspec.plan import rules
from pairspec.quadrature import shell_volumes

LARGE_R0 = 200.0  # Mpc/h; with a mesh, pairs are not counted to an R0 of this size or more
_FEWEST_LOW_MODES = 300
MOST_BIN_CELLS = 50_000_000  # bins times radial cells; so many bin kernels take about a minute


@dataclass(frozen=True, eq=False, repr=False)
class PowerSpectrum(Multipoles):
    """P_ℓ(k) in (Mpc/h)³, or P_ℓ(k; R0) of Eq. 3.2. It has no shot noise (§2.4).

    An odd multipole is imaginary, and its imaginary part is given.

    Attributes:
        r0: The truncation radius of each bin, in Mpc/h. It is infinite if none was given.
        near_radius: If the far pairs came from a mesh, pairs were counted to this separation, in
            Mpc/h. Otherwise this attribute and the next two are None.
        k_exact: Up to this wavenumber, in h/Mpc, the result equals the sum over all pairs.
        phi_radius: A survey's geometry is divided out up to this separation, in Mpc/h. It is None
            in a box, and without Φ.
        kept_shot_noise: If the shot noise was kept, its amount in (Mpc/h)³, and else None.
    """

    variable = "k"
    symbol = "P"

    r0: Floats
    near_radius: float | None = None
    k_exact: float | None = None
    phi_radius: float | None = None
    kept_shot_noise: float | None = None

    @property
    def k(self) -> Floats:
        """The middle of each bin, in h/Mpc."""
        return self.centres

    @property
    def modes(self) -> Floats | None:
        """In a box, the number of modes in each bin, with k and −k as two. In a survey it is None.

        Where the bins come from pairs, it is the number that their volume holds.
        """
        box = self.counts.layout.box
        return self._mode_sums()[0] * np.prod(box) if box else None

    @property
    def k_mean(self) -> Floats:
        """The mean k of each bin, in h/Mpc: over the modes of a box, and else over its volume."""
        modes, k = self._mode_sums()
        return np.asarray(k / np.where(modes > 0, modes, np.nan))

    def _mode_sums(self) -> Floats:
        """Returns the modes per unit volume in each bin, and the sum of their k."""
        far, box = self.counts.far, self.counts.layout.box
        stored = far.modes if far and self.near_radius is not None else None
        low, high = self.bins.clip(min=far.join.k_mesh if far and stored else 0).T
        sums = np.array([shell_volumes(low, high), np.pi * (high**4 - low**4)]) / (2 * np.pi) ** 3
        if stored and box:
            sums += stored.in_bins(np.array([stored.modes, stored.k]), self.bins) / np.prod(box)
        return sums


class Keeps(NamedTuple):
    """What a spectrum keeps that is usually left out. `PowerOptions` explains both."""

    shot_noise: bool = False
    empty_bins: bool = False


class PowerEstimator(Estimator[PowerSpectrum]):
    """A request for P_ℓ(k) in these `bins`. With `r0_dk`, each bin has an R0 of its own."""

    result = PowerSpectrum
    keeps = Keeps()

    def __init__(
        self, bins: Floats, ells: tuple[int, ...], phi: str, r0: float, r0_dk: float | None = None
    ) -> None:
        widths = bins[:, 1] - bins[:, 0]
        if np.any(widths < 1e-8 * bins[:, 1]):
            raise InputError("k: bins must be wider than 1e-8 of their k, or their kernels cancel")
        radii = np.full(len(bins), positive(r0, "r0"))
        if r0_dk is not None:  # a smaller R0 blurs P more, which a wider bin tolerates (§6.1)
            radii = np.minimum(radii, positive(r0_dk, "r0_dk") / widths)
        super().__init__(bins, ells, phi, float(radii.max()))
        self.k_max = float(bins.max())
        self._truncate(radii)

    @classmethod
    def of(cls, result: PowerSpectrum) -> "PowerEstimator":
        """Returns a request with the bins, multipoles and R0 of this result.

        Its `phi` is always "spline". The fit that the result used is in `result.correction`.
        """
        estimator = cls(result.bins, result.ells, "spline", float(result.r0.max()))
        estimator._truncate(result.r0)
        estimator.keeps = Keeps(result.kept_shot_noise is not None)
        return estimator

    def _truncate(self, r0: Floats) -> None:
        self.r0: Floats = r0
        self.supports = np.column_stack([0 * r0, r0])
        self.smallest_r0 = float(r0.min())

    @property
    def features(self) -> set[str]:
        is_large = self.radius >= LARGE_R0 and len(set(self.r0)) == 1 and not self.has_odd
        return super().features | ({rules.LARGE} if is_large else set())

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if (work := int(np.searchsorted(layout.edges, self.r0).sum())) > MOST_BIN_CELLS:
            raise InputError(
                f"k: bins times radial cells come to {work:,}, over the limit of "
                f"{MOST_BIN_CELLS:,}: use fewer bins, or a lower R0 or k"
            )

    def taper(self, r: Floats) -> Floats:
        return window(r, self.radius)

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> PowerSpectrum:
        power = self.landy_szalay(counts, correction).multipoles
        result = PowerSpectrum(self.bins, self.ells, power, correction, counts, self.r0)
        return self._with_shot_noise(result)

    def _with_shot_noise(self, result: PowerSpectrum) -> PowerSpectrum:
        """Adds the shot noise if it is to be kept. Otherwise it warns if the points have none."""
        stored = result.counts.far.modes if result.counts.far else None
        known = stored.shot_noise if stored else None
        if not self.keeps.shot_noise:
            _check_not_negative(result)
            return result
        if (noise := result.effective.shot_noise if known is None else known) is None:
            raise InputError("these counts are too old to know their shot noise: measure again")
        added = noise * self._flat(result)
        return replace(result, multipoles=result.multipoles + added, kept_shot_noise=noise)

    def _flat(self, result: PowerSpectrum) -> Floats:
        """Returns the multipoles of a flat spectrum of 1, as [ℓ, bin]."""
        return np.outer(np.equal(self.ells, 0), np.ones(len(result.bins)))

    def kernel(self, ell: int, index: int, r: Floats) -> Floats:
        """Returns the paper's A (Eqs. 2.15 and A.7) times the window W, without (2ℓ + 1) L_ℓ(μ).

        Eq. 5.9 separates A in the same way. The angular factor is in ξ_ℓ(r) already. For an odd
        ℓ, the factor (−i)^ℓ makes P_ℓ imaginary, and this gives its imaginary part.
        """
        (layer,) = layers_of(self.bins[[index]], self.r0[[index]])
        return (layer.kernels(ell, r.ravel()) * layer.window(r.ravel())).reshape(r.shape)


def _check_not_negative(result: PowerSpectrum) -> None:
    """Warns if a box's P_0 is nearly as low as minus its shot noise, as that of a lattice is."""
    if not (
        result.counts.layout.box and 0 in result.ells and (noise := result.effective.shot_noise)
    ):
        return
    modes, monopole = np.asarray(result.modes), result.multipole(0)
    is_low = monopole < -noise / 2
    # The power of a Poisson sample is below half of its mean in a few modes, but not in so many.
    if modes[is_low].sum() > _FEWEST_LOW_MODES and modes[is_low].max() > _FEWEST_LOW_MODES / 2:
        warn(
            f"P_0 falls to {np.nanmin(monopole):.3g}, since a shot noise of {noise:.3g} was "
            "removed that these points do not have. For a lattice or a glass, as in initial "
            "conditions, give --keep-shot-noise (`keep_shot_noise`)"
        )
