"""The inputs of the Ω integrals: the tracers, their ξ, and their survey corrections."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pairspec.base import warn
from pairspec.catalog import Box, CatalogSummary
from pairspec.counting import Layout, PairCounts, Prepared
from pairspec.counting.tree import Tree
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators import SurveyCorrection, fit_correction
from pairspec.estimators.correction import uniform_correction

Cycle: TypeAlias = tuple[str, str, str, str]  # the tracers of the points i, j, k and l


@dataclass(frozen=True, eq=False)
class Tracer:
    """What Ω needs to know about one tracer.

    Attributes:
        data: The summary of its data catalogue.
        shot_noise: Σw² / (Σw)² of the data.
        randoms: The tree of its randoms, or None if it has none, as in a periodic box.
    """

    data: CatalogSummary
    shot_noise: float
    randoms: Tree | None = None

    @property
    def noise_ratio(self) -> float:
        """The shot noise of the randoms over that of the data: about the galaxies per random."""
        if self.randoms is None:
            return 0.0
        return self.randoms.squared_weight / self.randoms.total_weight**2 / self.shot_noise


@dataclass(frozen=True, eq=False)
class Survey:
    """Everything that Ω depends on.

    The tracers are named "1" and "2", and the pairs of tracers "11", "12" and "22".

    Attributes:
        tracers: Each tracer, by its name.
        xi: The correlation function of each pair of tracers.
        corrections: The survey correction of each pair of tracers.
        counts: The counts of each pair of tracers that has randoms. They say how RR was counted.
        box: The sides of the periodic box in Mpc/h, or None for a survey.
        los: The line of sight that the theory assumes. In a survey it is always the mid-point.
    """

    tracers: Mapping[str, Tracer]
    xi: Mapping[str, XiModel]
    corrections: Mapping[str, SurveyCorrection]
    counts: Mapping[str, PairCounts]
    box: Box | None = None
    los: str = "midpoint"

    def cycles(self) -> Iterator[tuple[str, Cycle, int]]:
        """Yields (name of a block of Ω, cycle, factor) for every cycle that must be integrated.

        A cycle is one way to link the points of one pair to those of another (Eq. 5.13). There are
        two ways. If either pair has one tracer at both ends they are equal, and have the factor 2.
        """
        for ours, theirs in itertools.combinations_with_replacement(sorted(self.corrections), 2):
            s, t, u, v = list(ours + theirs)
            both = [(s, t, u, v), (s, t, v, u)]
            for cycle in both if s != t and u != v else both[:1]:
                yield f"{s}{t}x{u}{v}", cycle, 1 if s != t and u != v else 2


def survey_of(
    catalogs: Mapping[str, Prepared],
    counts: Mapping[str, PairCounts | None],
    models: Mapping[str, XiModel],
    layout: Layout,
) -> Survey:
    """Collects what Ω depends on, and fits the survey corrections.

    Args:
        catalogs: The catalogues, by role.
        counts: The counts of each pair of tracers. They need only RR if that pair has a ξ in
            `models`, and in a periodic box they may then be None.
        models: The ξ of each pair of tracers. A missing ξ is measured from the counts.
        layout: The layout of the counts, which gives the radius and the box.
    """
    tracers = {}
    for name in sorted(set("".join(counts))):
        data, randoms = (catalogs.get(x + "2" * (name == "2")) for x in ("data", "randoms"))
        assert data is not None
        shot_noise = data.tree.squared_weight / data.tree.total_weight**2
        tracers[name] = Tracer(data.summary, shot_noise, randoms.tree if randoms else None)
    xi, corrections = dict(models), {}
    for pair, counted in counts.items():
        if counted is None:
            volume = float(np.prod(layout.box or ()))
            corrections[pair] = uniform_correction("periodic", layout.radius, 1 / volume)
        else:
            corrections[pair] = fit_correction(counted, layout.radius, "spline")
            xi[pair] = xi.get(pair) or XiModel.measured(counted, corrections[pair], layout.radius)
    crossed = counts.get("12")
    noise = max(tracer.noise_ratio for tracer in tracers.values())
    if crossed and crossed.randoms and crossed.randoms.shared and noise > 0.05:
        warn(
            f"the tracers share their randoms, whose noise correlates their spectra by up to "
            f"{2 * noise:.1g}. The theory leaves that out: use separate randoms, or more randoms"
        )
    with_randoms = {pair: x for pair, x in counts.items() if x and x.randoms}
    los = layout.los if layout.box else "midpoint"
    return Survey(tracers, xi, corrections, with_randoms, layout.box, los)


def pair_of(first: str, second: str) -> str:
    """Returns the name of a pair of tracers: "11", "12" or "22"."""
    return "".join(sorted(first + second))
