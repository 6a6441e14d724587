"""The correlation function multipoles, from the same counts as the power spectrum (Eq. 5.7)."""

from dataclasses import dataclass
from typing import Annotated, Any, Required, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError, positive, warn
from pairspec.counting import FarPairs, Layout, PairCounts
from pairspec.counting.far_pairs import Band, fading
from pairspec.counting.grading import ONLY_FOR_PHI, OUTER_SHARE_FOR_XI
from pairspec.counting.options import CountOptions
from pairspec.estimators.correction import LEAST_DENSITY, SurveyCorrection
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.joining import NO_PAIRS, Joined, Like, NearRadius
from pairspec.estimators.multipoles import Estimator, Multipoles
from pairspec.estimators.statistic import AnyElls, Phi, RBins, Statistic
from pairspec.mesh.bands import box_xi, missing_pairs
from pairspec.options import Option
from pairspec.quadrature import bin_rule, shell_volumes

_RESOLVING = 0.15  # where a window is lower than this, its pairs no longer tell bins apart


class XiOptions(CountOptions, total=False):
    r: Required[RBins]
    ells: AnyElls
    phi: Phi


FarXi: TypeAlias = Annotated[
    bool | None,
    Option(
        "Take the far pairs of ξ from meshes, as a spectrum without r0 does. That is quicker for "
        "large r. near_radius and like imply it."
    ),
]


class CorrelationOptions(XiOptions, total=False):
    far_pairs: FarXi
    near_radius: NearRadius
    like: Like


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationFunction(Multipoles):
    """ξ_ℓ(r) of Eq. 5.7, averaged over the volume of each shell.

    Attributes:
        exact: Whether every edge of a bin is also an edge of a radial cell of the counts.
        near_radius: If the far pairs came from meshes, pairs were counted to this separation, in
            Mpc/h. Otherwise it is None.
    """

    variable = "r"
    symbol = "xi"

    exact: bool
    near_radius: float | None = None

    @property
    def r(self) -> Floats:
        """The middle of each bin, in Mpc/h."""
        return self.centres


class XiEstimator(Estimator[CorrelationFunction]):
    """A request for ξ_ℓ(r) in these `bins`."""

    result = CorrelationFunction

    def __init__(self, bins: Floats, ells: tuple[int, ...], phi: str) -> None:
        super().__init__(bins, ells, phi, float(bins.max()))
        self.r_edges = np.unique(bins)

    def kernel(self, ell: int, index: int, r: Floats) -> Floats:
        """Returns one over the volume of the shell inside the bin, and zero outside (Eq. 5.7)."""
        low, high = self.bins[index]
        return np.asarray(((r >= low) & (r < high)) / shell_volumes(low, high))

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> CorrelationFunction:
        r, _, _, multipoles = self.landy_szalay(counts, correction)
        shells = [slice(*rows) for rows in np.searchsorted(r, self.bins)]

        exact = self._is_exact(counts.layout)
        if "RR" in counts.tables:
            randoms = counts.tables["RR"].density(r)[:, 0]
            empty = [
                f"{low:.4g}–{high:.4g}"
                for (low, high), shell in zip(self.bins, shells, strict=True)
                if not randoms[shell].any()
            ]
            if empty:
                warn(f"no random pairs at r = {', '.join(empty)}: ξ there rests on the fit of Φ")
        self._check_thinning(counts)
        self._check_cut(counts)
        return CorrelationFunction(self.bins, self.ells, multipoles, correction, counts, exact)

    def _is_exact(self, layout: Layout) -> bool:
        if not (exact := layout.follows(self.r_edges)):
            warn(
                "these ξ bins are approximate: their edges cut through the radial cells of the "
                "saved counts. Measure from the catalogues for exact bins"
            )
        return exact

    def _check_cut(self, counts: PairCounts) -> None:
        """Warns of the bins from which a θ cut removes every pair."""
        if not counts.theta_cut or not counts.randoms or counts.randoms.depths is None:
            return
        nearest = np.radians(counts.theta_cut) * counts.randoms.depths[:, 0].min()
        if emptied := int(np.sum(self.bins[:, 1] <= nearest)):
            warn(
                f"the θ cut leaves no pairs below r = {nearest:.3g}, so ξ is zero in {emptied} of "
                "the bins, whatever the clustering: start at a larger r"
            )

    def _check_thinning(self, counts: PairCounts) -> None:
        """Warns if RR was thinned for a spectrum, which leaves it noisy at large r."""
        randoms = counts.randoms
        if not randoms or not ONLY_FOR_PHI < (randoms.outer_share or 1) < OUTER_SHARE_FOR_XI:
            return  # `check_counts` warns of an RR that was made only for Φ
        outer, second, *_ = randoms.tiers
        if self.radius > (start := second.reach * counts.layout.radius):
            warn(
                f"these counts were made for a spectrum, and beyond r = {start:.3g} their RR holds "
                f"{len(outer.subsets)} of {randoms.subsets} subsets. That adds "
                f"{1 / len(outer.subsets):.0%} to the variance of ξ's shot noise there: for less, "
                "measure ξ from the catalogues; in a workflow, delete its manifest.json"
            )


class JoinedXi(Joined[CorrelationFunction], XiEstimator):
    """A request for ξ_ℓ(r) whose far pairs come from meshes.

    The meshes hold all the signal of those pairs, but their noise only up to `k_mesh`.
    """

    def __init__(
        self,
        bins: Floats,
        ells: tuple[int, ...],
        phi: str,
        near_radius: float | None = None,
        like: Any = None,
    ) -> None:
        XiEstimator.__init__(self, bins, ells, phi)
        self.near_radius, self.like, self.radius = near_radius, like, near_radius or NO_PAIRS
        self.r_edges = self.r_edges[self.r_edges < self.radius]

    def with_near_radius(self, near_radius: float) -> "JoinedXi":
        return JoinedXi(self.bins, self.ells, self.phi, near_radius, self.like)

    @property
    def finest(self) -> float:
        """Bins need a mesh to k = π / width, and a mesh ends a little beyond its `k_max`."""
        return float(0.87 * np.pi / np.diff(self.bins).min())

    def taper(self, r: Floats) -> Floats:
        return fading(r, self.radius / 2, self.radius)

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if layout.box and 2 * self.bins.max() > min(layout.box):
            raise InputError(f"r: this box holds pairs to half its side, {min(layout.box) / 2:g}")

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> CorrelationFunction:
        far = self._far_of(counts)
        corrected = None if far.modes else FarCorrection(far, correction, least=LEAST_DENSITY)
        last = min(corrected.radius, correction.last or np.inf) if corrected else 0
        if 0 < last < self.bins.max():  # beyond it, Φ is frozen for the far pairs or for the near
            warn(
                "in some directions this footprint holds few pairs beyond "
                f"{np.floor(10 * last) / 10:g} Mpc/h. It is not divided out there, so ξ and its "
                "window matrix are wrong: end the r bins there"
            )
        r, volumes, xi = self._near_xi(counts, correction, corrected)
        multipoles = self.transform(r, volumes, xi * far.join.near_window(r))

        widest = np.diff(self.bins).max()
        nodes, shares = bin_rule(self.bins, 4 + int(widest * far.join.k_mesh))
        r = nodes.ravel()
        xi = _survey_xi(counts, far, corrected, r) if corrected else box_xi(counts, r)
        multipoles += np.sum(xi[far.join.rows(self.ells)].reshape(-1, *nodes.shape) * shares, -1)
        self._check_widths(far)
        self._check_cut(counts)
        record = self._is_exact(counts.layout), far.join.near_radius
        return CorrelationFunction(self.bins, self.ells, multipoles, correction, counts, *record)

    def _check_widths(self, far: FarPairs) -> None:
        """Warns of bins that are narrower than the meshes resolve, where few pairs are counted."""
        starts, join = self.bins[:-1, 0], far.join
        k = np.full(len(starts), 0.0)
        for band in [Band(join.k_mesh, 1e9, 2e9)] if far.modes else far.bands[::-1]:
            k[band.window(starts) > _RESOLVING] = band.k_stop
        is_far = join.near_window(starts) < _RESOLVING
        if (narrow := is_far & (np.diff(self.bins.mean(axis=1)) * k < np.pi)).any():
            warn(
                f"{narrow.sum()} of the r bins mostly repeat their neighbours, so their covariance "
                f"will be nearly singular. From r = {starts[narrow][0]:g} on, independent bins are "
                f"at least {np.pi / k[narrow].min():.1f} wide: widen them, or give a smaller "
                "near_radius, which has finer meshes"
            )


def _survey_xi(counts: PairCounts, far: FarPairs, corrected: FarCorrection, r: Floats) -> Floats:
    """Returns what the bands of a survey add to ξ, as [ℓ of the join, r]."""
    from scipy.interpolate import make_interp_spline  # slow to import

    # The pairs have no wavenumber above the fine band's, so a spline of high degree follows them.
    pairs, signs = np.sum(list(missing_pairs(counts)), axis=0), (-1) ** np.array(far.join.ells)
    mirrored = np.append(-far.r[::-1], far.r), np.hstack([signs[:, None] * pairs[:, ::-1], pairs])
    between = make_interp_spline(*mirrored, k=9, axis=1)(r.clip(max=far.r[-1]))
    return np.asarray(np.einsum("rab,br->ar", corrected.inverse(r), between))


def xi_estimator(
    bins: Floats,
    ells: tuple[int, ...],
    phi: str,
    far_pairs: bool | None,
    near_radius: float | None,
    like: Any,
) -> XiEstimator:
    """Returns the estimator that counts all pairs, or the one that takes far pairs from meshes."""
    if not far_pairs and near_radius is None and like is None:
        return XiEstimator(bins, ells, phi)
    near_radius = None if near_radius is None else positive(near_radius, "near_radius")
    return JoinedXi(bins, ells, phi, near_radius, like)


STATISTIC = Statistic(
    name="xi",
    config_key="correlations",
    title="correlation function multipoles",
    options=CorrelationOptions,
    estimator=xi_estimator,
    result=CorrelationFunction,
    latex=r"\xi",
    header=lambda result: {"exact": result.exact, "near_radius": result.near_radius},
)
