"""The statistics across and along the line of sight: ξ(r_p, π), and its projection w_p(r_p)."""

import math
from dataclasses import dataclass
from typing import Annotated, Required, TypeAlias

import numpy as np

from pairspec.base import Floats, positive
from pairspec.counting import BinLayout, BinnedCounts
from pairspec.counting.options import CountOptions
from pairspec.estimators.binned import Binned, BinnedEstimator, Result, RpBins
from pairspec.estimators.measurement import edge_names
from pairspec.estimators.statistic import Statistic
from pairspec.options import Option
from pairspec.units import LENGTH, in_unit

_MOST_DEFAULT_SLICES = 1000

PiMax: TypeAlias = Annotated[
    float, Option("The largest separation along the line of sight, in Mpc/h.", limits={"gt": 0})
]


class RpPiOptions(CountOptions, total=False):
    rp: Required[RpBins]
    pi_max: Required[PiMax]
    pi_bins: Annotated[
        int | None,
        Option(
            "The number of bins in π, from -pi_max to pi_max. By default each is about 1 Mpc/h "
            "wide.",
            limits={"gt": 0},
        ),
    ]


@dataclass(frozen=True, eq=False, repr=False)
class XiRpPi(Binned):
    """ξ(r_p, π). Its `bins` are in r_p and its `slices` in π, both in Mpc/h."""

    variable = "rp"
    symbol = "xi_rppi"
    across = "pi"


@dataclass(frozen=True, eq=False, repr=False)
class ProjectedCorrelation(Binned):
    """w_p(r_p) in Mpc/h: the integral of ξ(r_p, π) from −π_max to π_max, which is its one slice."""

    variable = "rp"
    symbol = "wp"
    across = "pi"

    @property
    def rp(self) -> Floats:
        """The middle of each bin, in Mpc/h."""
        return self.centres

    @property
    def wp(self) -> Floats:
        """The value in each bin."""
        return self.vector

    @property
    def rows(self) -> tuple[Floats, Floats]:
        return self.bins, self.values.T

    @property
    def columns(self) -> list[str]:
        return [*edge_names("rp"), "wp"]


class _InRpAndPi(BinnedEstimator[Result]):
    pi_max: float

    def __init__(self, bins: Floats, pi_max: float, pi_bins: int | None) -> None:
        super().__init__(bins, positive(in_unit(pi_max, LENGTH, "pi_max"), "pi_max"), pi_bins)

    def default_slices(self) -> int:
        return min(2 * math.ceil(self.pi_max), _MOST_DEFAULT_SLICES)


class RpPiEstimator(_InRpAndPi[XiRpPi]):
    result = XiRpPi


class WpEstimator(_InRpAndPi[ProjectedCorrelation]):
    result = ProjectedCorrelation

    def groups(self, layout: BinLayout) -> Floats:
        return np.array([[-self.pi_max, self.pi_max]])

    def values(self, counts: BinnedCounts) -> Floats:
        return 2 * self.pi_max * super().values(counts)


def _header(result: Binned) -> dict[str, object]:
    return {"pi_max": result.counts.layout.pi_max, "pi_bins": result.counts.layout.slices}


WP = Statistic(
    name="wp",
    config_key="wp",
    title="projected correlation function w_p(r_p)",
    options=RpPiOptions,
    estimator=WpEstimator,
    result=ProjectedCorrelation,
    latex="w_p",
    plot_power=1,
    header=_header,
)
XI_RPPI = Statistic(
    name="xi-rppi",
    config_key="xi_rppi",
    title="correlation function in r_p and π",
    options=RpPiOptions,
    estimator=RpPiEstimator,
    result=XiRpPi,
    latex=r"\xi",
    is_map=True,
    header=_header,
)
