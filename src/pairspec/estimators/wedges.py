"""The statistics in slices of μ: ξ(s, μ), and the wedges of ξ and of P."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any, Required, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from pairspec.base import Floats, InputError, whole
from pairspec.bins import as_wedges
from pairspec.catalog import Box
from pairspec.counting import BinLayout, PairCounts
from pairspec.counting.options import CountOptions
from pairspec.estimators.binned import Binned, BinnedEstimator, SBins
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.measurement import Sliced
from pairspec.estimators.multipoles import Estimator
from pairspec.estimators.power import PowerOptions, power_estimator, truncation_header
from pairspec.estimators.statistic import Statistic
from pairspec.estimators.windowed import PowerEstimator, PowerSpectrum
from pairspec.options import Option
from pairspec.plan import rules

_MU_BINS = 24  # the default, and the fewest in which wedges are counted
_MOST_FOR_WEDGES = 2000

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
    """The mean of P(k, μ) in wedges of μ, in (Mpc/h)³. P(k, μ) is a sum of multipoles.

    Attributes:
        spectrum: Those multipoles. A model must be cut to the same ℓ.
    """

    variable = "k"
    symbol = "P_wedges"
    quantity = "P"
    _is_even = True

    spectrum: PowerSpectrum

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
        shares = (self._wedges.ravel() + 1) / 2
        fractions = [Fraction(x).limit_denominator(_MOST_FOR_WEDGES) for x in shares]
        unit = math.lcm(*(x.denominator for x in fractions))
        if unit > _MOST_FOR_WEDGES or not np.allclose(np.array(fractions, float), shares, 0, 1e-7):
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
        return PowerWedges(spectrum.bins, self.wedges, self.matrix @ spectrum.multipoles, spectrum)


def _power_wedge_estimator(bins: Floats, wedges: Any, **options: Any) -> PowerWedgeEstimator:
    return PowerWedgeEstimator(power_estimator(bins, **options), wedges)


def _legendre_means(slices: Floats, ells: tuple[int, ...]) -> Floats:
    """Returns the mean of L_ℓ(μ) over each slice, as [slice, ℓ]."""
    integrals = np.array([legendre.Legendre.basis(ell).integ()(slices) for ell in ells])
    return np.asarray((np.diff(integrals) / np.diff(slices))[..., 0].T)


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
    header=lambda x: {"ells": x.spectrum.ells, **truncation_header(x.spectrum)},
)
