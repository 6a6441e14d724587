"""Samples the integrals Ω of a survey, for its theory covariance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pairspec.api.data_vector import block_endings, requests_of
from pairspec.api.given_survey import GivenSurvey
from pairspec.api.inputs import engine_for, inputs_for, layout_for
from pairspec.base import whole
from pairspec.covariance.basis import Basis
from pairspec.covariance.omega import Omega, combine_omegas
from pairspec.covariance.sampler import integrate
from pairspec.covariance.survey import survey_of
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators import layout_settings
from pairspec.plan import execute
from pairspec.plan.inputs import of_pair
from pairspec.plan.parts import parts_of_theory


def sampled_omega(
    given: GivenSurvey, statistics: Mapping[str, Any], models: Mapping[str, XiModel], target: float
) -> Omega:
    """Counts the pairs that Ω needs, and samples each region until its noise is below `target`."""
    method, options, regions = given.method, given.options, []
    layout = layout_for(list(statistics.values()), method, options)
    if bispectrum := statistics.get("B"):  # it needs no Ω, but it needs ξ out to 2 R0
        statistics = {**statistics, "B": bispectrum.sides}
    basis = Basis.for_request(**layout_settings(list(statistics.values())))
    pairs, seed = (
        list(block_endings(method.cross).values()),
        whole(options.get("seed") or 0, "seed", 0),
    )

    for catalogs in given.catalogs.values():
        with engine_for(options) as engine:
            inputs = inputs_for(catalogs, method, options, engine)
            ready = dict(zip(catalogs, map(inputs.prepared, catalogs), strict=True))
            counts = {}
            for pair in pairs:
                inputs = inputs_for(of_pair(pair, catalogs), method, options, engine)
                inputs.wants_xi, inputs.ready = "xi" in statistics, of_pair(pair, ready)
                parts = parts_of_theory(replace(method, cross=pair == "12"), layout, bool(models))
                counts[pair] = execute(parts, inputs, layout, engine)
            survey, requests = (
                survey_of(ready, counts, models, layout),
                requests_of(statistics, pairs),
            )
            regions.append(integrate(survey, basis, engine, seed, target, requests))
    return combine_omegas(regions)
