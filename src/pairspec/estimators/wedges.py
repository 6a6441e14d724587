"""The statistics in slices of μ: ξ(s, μ), and the wedges of ξ and of P."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any, Required, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError, warn, whole
from pairspec.bins import as_wedges
from pairspec.catalog import Box
from pairspec.counting import BinLayout, PairCounts
from pairspec.counting.far_pairs import fading
from pairspec.counting.options import CountOptions
from pairspec.estimators.binned import Binned, BinnedEstimator, SBins
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.joined import JoinedEstimator
from pairspec.estimators.joining import far_pairs_of
from pairspec.estimators.measurement import Sliced
from pairspec.estimators.multipoles import Estimator
from pairspec.estimators.power import PowerOptions, power_estimator, truncation_header
from pairspec.estimators.statistic import Statistic
from pairspec.estimators.windowed import PowerEstimator, PowerSpectrum
from pairspec.mesh.join import PHASE_PER_ORDER, ExactWedges
from pairspec.options import Option
from pairspec.plan import rules
from pairspec.quadrature import grid_for, onto_grid, radial_rule, shell_volumes, signs_of

_MU_BINS = 24  # the default, and the fewest in which wedges are counted
_MOST_FOR_WEDGES, _MOST_EXACT = 2000, 200
_LARGEST_LAST = 0.15  # over P_0; in linear theory P_4 is under 0.1 of P_0, and P_6 is 0
_SIGNIFICANCE = 5.0

Wedges: TypeAlias = Annotated[
    Any,
    Option(
        "The wedges: their number, for equal ones from μ = 0 to 1, or their edges between -1 and "
        "1.",
        "N|EDGES",
        default=3,
        parse=as_wedges,
    ),
]


class SMuOptions(CountOptions, total=False):
    s: Required[SBins]
    mu_bins: Annotated[
        int | None,
        Option(
            f"The number of bins in μ, from -1 to 1. By default {_MU_BINS}; for wedges, the next "
            "number whose bins have the wedges' edges.",
            limits={"gt": 0},
        ),
    ]


class XiWedgeOptions(SMuOptions, total=False):
    wedges: Wedges


class PowerWedgeOptions(PowerOptions, total=False):
    wedges: Wedges
    exact: Annotated[
        bool | None,
        Option(
            "In a box, take each wedge from the modes and near pairs, with no cut in ℓ.",
            default=False,
        ),
    ]


@dataclass(frozen=True, eq=False, repr=False)
class XiSMu(Binned):
    """ξ(s, μ). Its `bins` are in s, in Mpc/h, and its `slices` in μ."""

    variable = "s"
    symbol = "xi_smu"

    def multipole(self, ell: int) -> Floats:
        """Returns ξ_ℓ as DESI forms it: a sum over the slices that have random pairs."""
        weights = _legendre_means(self.slices, (whole(ell, "ell", 0),)) * ~np.isnan(self.values)
        defined = np.sum(~np.isnan(self.values), axis=0)
        total = np.sum(weights * np.nan_to_num(self.values), axis=0)
        return np.asarray((2 * ell + 1) * total / np.where(defined > 0, defined, np.nan))


@dataclass(frozen=True, eq=False, repr=False)
class XiWedges(Binned):
    """The mean of ξ(s, μ) in wedges of μ, which are its `slices`. Its `bins` are in s, in Mpc/h."""

    variable = "s"
    symbol = "xi_wedges"


@dataclass(frozen=True, eq=False, repr=False)
class PowerWedges(Sliced):
    """The mean of P(k, μ) in wedges of μ, in (Mpc/h)³.

    Attributes:
        spectrum: The multipoles. Unless the wedges are exact, P(k, μ) is their sum, and a model
            must be cut to the same ℓ.
        modes: If the wedges are exact, the number of the box's modes in them, as [slice, bin].
            Unless a wedge has negative μ, that is the number at both signs of μ. Where the wedges
            come from pairs, it is the number that their volume holds.
    """

    variable = "k"
    symbol = "P_wedges"
    quantity = "P"
    _is_even = True

    spectrum: PowerSpectrum
    modes: Floats | None = None

    @property
    def counts(self) -> PairCounts:
        """The counts of the spectrum."""
        return self.spectrum.counts


class SMuEstimator(BinnedEstimator[XiSMu]):
    result = XiSMu

    def __init__(self, bins: Floats, mu_bins: int | None) -> None:
        super().__init__(bins, None, mu_bins)

    def default_slices(self) -> int:
        return _MU_BINS


class XiWedgeEstimator(BinnedEstimator[XiWedges]):
    result = XiWedges

    def __init__(self, bins: Floats, mu_bins: int | None, wedges: Any) -> None:
        super().__init__(bins, None, mu_bins)
        self._wedges = np.array(wedges)

    def default_slices(self) -> int:
        if not (unit := _equal_parts((self._wedges + 1) / 2, _MOST_FOR_WEDGES)):
            raise InputError(
                f"wedges: no {_MOST_FOR_WEDGES} or fewer equal bins in μ have these edges. Give "
                "rounder edges, or mu_bins, whose bins then go to the wedge that has their middle"
            )
        return unit * math.ceil(_MU_BINS / unit)

    def groups(self, layout: BinLayout) -> Floats:
        return self._wedges


class PowerWedgeEstimator:
    """A request for wedges of P. `power` is the request for their multipoles."""

    def __init__(self, power: PowerEstimator, wedges: Any) -> None:
        if any(ell % 2 for ell in power.ells):
            raise InputError(
                "wedges of P are sums of even multipoles, since odd ones are imaginary"
            )
        self.power, self.wedges = power, np.array(wedges)
        self.radius, self.phi = power.radius, power.phi
        self.features = power.features | {rules.WEDGES}
        self.matrix = _legendre_means(self.wedges, power.ells)  # [wedge, ℓ]

    def pairs(self, box: Box | None) -> Estimator[Any]:
        return self.power.pairs(box)

    def triple_layout(self, box: Box | None) -> None:
        return None

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> PowerWedges:
        return self.of(self.power.estimate(counts, correction))

    def of(self, spectrum: PowerSpectrum) -> PowerWedges:
        """Returns the wedges of a spectrum that `power` has given."""
        _check_convergence(spectrum)
        return PowerWedges(spectrum.bins, self.wedges, self.matrix @ spectrum.multipoles, spectrum)


class ExactWedgeEstimator(PowerWedgeEstimator):
    """A request for the means of P over a box's modes in wedges, with no cut in ℓ.

    Beyond the last k of the mesh they come from the near pairs, with all their angular orders.
    """

    def __init__(self, power: PowerEstimator, wedges: Any) -> None:
        if not isinstance(power, JoinedEstimator) or power.longest < np.inf:
            raise InputError("exact wedges are not truncated, so they take no r0")
        super().__init__(power, wedges)
        self.features |= {rules.EXACT}
        power.mu_slices = _equal_parts(np.abs(self.wedges), _MOST_EXACT)
        if not power.mu_slices:
            raise InputError(
                f"wedges: no {_MOST_EXACT} or fewer equal bins in |μ| have these edges. Give "
                "rounder edges, or fewer wedges"
            )
        edges = np.union1d(np.rint(np.abs(self.wedges) * power.mu_slices), [0, power.mu_slices])
        power.wedges = ExactWedges(power.k_needed, float(np.diff(edges).min()) / power.mu_slices)

    def of(self, spectrum: PowerSpectrum) -> PowerWedges:
        far, box = far_pairs_of(spectrum.counts), spectrum.counts.layout.box
        stored = far.modes
        assert box
        assert stored
        assert stored.sliced is not None
        slices = stored.sliced.shape[1]
        middles, low, high = (np.arange(slices) + 0.5) / slices, *self.wedges.T[..., None]
        # A slice of |μ| has half of its modes at each sign of μ.
        shares = sum(((low < x) & (x < high)) / 2 for x in (middles, -middles))
        signs = 1 + (low.min() >= 0)  # such wedges also stand for the other sign
        modes, power = signs * shares @ stored.in_bins(stored.sliced, spectrum.bins)
        if (rows := spectrum.bins[:, 1] > far.join.k_mesh * (1 + 1e-9)).any():
            beyond = spectrum.bins[rows].clip(min=far.join.k_mesh)
            by_volume = shell_volumes(*beyond.T) * np.prod(box) / (2 * np.pi) ** 3
            added = signs * (high - low) / 2 * by_volume
            modes[:, rows] += added
            power[:, rows] += added * _of_near_pairs(spectrum.counts, beyond, self.wedges)
        if (empty := np.count_nonzero(modes == 0)) and not self.power.keeps.empty_bins:
            warn(
                f"{empty} of the {modes.size} bins in k and μ hold no mode of the box, and are NaN"
            )
        values = power / np.where(modes > 0, modes, np.nan) + (spectrum.kept_shot_noise or 0)
        return PowerWedges(spectrum.bins, self.wedges, values, spectrum, modes)


def _of_near_pairs(counts: PairCounts, bins: Floats, wedges: Floats) -> Floats:
    """Returns the means of P over the volume of each wedge and bin in a box, as [wedge, bin].

    They are sums over all angular orders of the counts. The series ends by itself near
    ℓ = k × near radius. If that lies beyond the last order, the terms are made to fall as they
    would with a smaller radius, because a sudden end would spread the fingers' ridge to all μ.
    """
    from scipy.interpolate import CubicSpline  # slow to import
    from scipy.special import spherical_jn

    layout, join, k_max = counts.layout, far_pairs_of(counts).join, float(bins.max())
    assert layout.box
    ells, radius = tuple(range(0, 2 * layout.orders, 2)), join.near_radius
    r, volumes = (x.ravel() for x in radial_rule(layout.breaks(radius)))
    xi = counts.excess(r).T * np.prod(layout.box) * volumes * join.near_window(r)
    xi = onto_grid(r, xi, grid := grid_for(radius, 2 * k_max)) * signs_of(ells)[:, None]
    x = grid_for(k_max * radius, 4)
    bessel = CubicSpline(x, spherical_jn(ells, x[:, None]))
    last, degrees = PHASE_PER_ORDER * layout.orders, np.array(ells, float)

    def multipoles(k: float) -> Floats:
        falling = fading(degrees, 0, last) / fading(degrees, 0, max(k * radius, last))
        return np.asarray(falling * np.einsum("lr,rl->l", xi, bessel(k * grid)))

    def of_bin(low: float, high: float) -> Floats:
        parts = np.linspace(low, high, math.ceil((high - low) * radius / 4) + 1)
        k, weights = (each.ravel() for each in radial_rule(parts, 5))
        return np.asarray(np.average(list(map(multipoles, k)), axis=0, weights=weights))

    return np.asarray(_legendre_means(wedges, ells) @ np.transpose([of_bin(*x) for x in bins]))


def _power_wedge_estimator(
    bins: Floats, wedges: Any, exact: bool | None, **options: Any
) -> PowerWedgeEstimator:
    kind = ExactWedgeEstimator if exact else PowerWedgeEstimator
    return kind(power_estimator(bins, **options), wedges)


def _equal_parts(shares: Floats, most: int) -> int | None:
    """Returns the fewest equal parts of 1 that have these edges, or None if that is over `most`."""
    fractions = [Fraction(x).limit_denominator(most) for x in shares.ravel()]
    parts = math.lcm(*(x.denominator for x in fractions))
    is_close = np.allclose(np.array(fractions, float), shares.ravel(), 0, 1e-7)
    return parts if parts <= most and is_close else None


def _check_convergence(spectrum: PowerSpectrum) -> None:
    """Warns if the last multipole is large beyond its noise, since the next will be large too.

    A series that ends before ℓ = 4 does not even hold linear theory, so the user has chosen that.
    """
    ell = max(spectrum.ells)
    if ell < 4 or 0 not in spectrum.ells or not (effective := spectrum.effective).volume:
        return
    last, monopole = np.abs(spectrum.multipole(ell)), np.abs(spectrum.multipole(0))
    modes = effective.volume * shell_volumes(*spectrum.bins.T) / (2 * np.pi) ** 3
    noise = (monopole + (effective.shot_noise or 0)) * np.sqrt(2 * (2 * ell + 1) / modes)
    if (is_large := last > _LARGEST_LAST * monopole + _SIGNIFICANCE * noise).any():
        remedy = "give --exact (`exact`)" if spectrum.counts.layout.box else "give more ells"
        warn(
            f"these wedges are a series that ends at ℓ = {ell}, and from k = "
            f"{spectrum.bins[is_large].min():.3g} it has not converged: P_{ell} reaches "
            f"{np.max(last[is_large] / monopole[is_large]):.0%} of P_0. Cut a model at the same ℓ, "
            f"or {remedy}"
        )


def _legendre_means(slices: Floats, ells: tuple[int, ...]) -> Floats:
    """Returns the mean of L_ℓ(μ) over each slice, as [slice, ℓ]."""
    integrals = np.array([legendre.Legendre.basis(ell).integ()(slices) for ell in ells])
    return np.asarray((np.diff(integrals) / np.diff(slices))[..., 0].T)


def _header(result: PowerWedges) -> dict[str, object]:
    own = {"ells": result.spectrum.ells} if result.modes is None else {"exact": True}
    return {**own, **truncation_header(result.spectrum)}


XI_SMU = Statistic(
    name="xi-smu",
    config_key="xi_smu",
    title="correlation function in s and μ",
    options=SMuOptions,
    estimator=SMuEstimator,
    result=XiSMu,
    latex=r"\xi",
    is_map=True,
)
XI_WEDGES = Statistic(
    name="xi-wedges",
    config_key="xi_wedges",
    title="wedges of the correlation function",
    options=XiWedgeOptions,
    estimator=XiWedgeEstimator,
    result=XiWedges,
    latex=r"\xi",
    header=lambda result: {"mu_bins": result.counts.layout.slices},
)
POWER_WEDGES = Statistic(
    name="power-wedges",
    config_key="power_wedges",
    title="wedges of the power spectrum",
    options=PowerWedgeOptions,
    estimator=_power_wedge_estimator,
    result=PowerWedges,
    latex="P",
    plot_power=1,
    truncated=True,
    header=_header,
)
