"""Measures a survey for its theory covariance from the window functions."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.api.data_vector import block_endings
from pairspec.api.given_survey import GivenSurvey
from pairspec.api.inputs import engine_for
from pairspec.api.measure import counted, from_saved
from pairspec.base import InputError, warn
from pairspec.catalog import Catalog
from pairspec.counting import PairCounts
from pairspec.covariance import Block
from pairspec.covariance.projection import Request
from pairspec.covariance.windows.clustering import Clustering
from pairspec.covariance.windows.functions import RegionWindows, region_windows
from pairspec.covariance.windows.kernels import Target
from pairspec.covariance.windows.terms import Windows
from pairspec.estimators import Estimator, Multipoles, PowerSpectrum
from pairspec.estimators.power import joined_form
from pairspec.plan import rules
from pairspec.plan.inputs import of_pair
from pairspec.quadrature import shell_volumes
from pairspec.threads import without_blas_threads

_FACTOR, _FEWEST_MODES = 2.0, 1000  # a model gives a warning if it is so far from so many modes


def measured_windows(
    given: GivenSurvey, statistics: Mapping[str, Estimator[Any]], like: Multipoles | None
) -> list[RegionWindows]:
    """Counts each region as its measurement would, and finds its windows.

    If `like` was measured from these catalogues by this method, its counts are used.
    """
    method, (first, *others), regions = given.method, statistics.values(), []
    if method.far:
        first = copy.copy(joined_form(first))
        first.like = like if like and like.method.far else None
    for catalogs, options in zip(given.catalogs.values(), given.regions.values(), strict=True):
        counts = {}
        with without_blas_threads():
            for pair in block_endings(method.cross).values():
                own, ours = replace(method, cross=pair == "12"), of_pair(pair, catalogs)
                if like and like.method == own and _holds(like.counts, ours, statistics):
                    counts[pair] = like.counts
                else:
                    counts[pair] = counted(first, own, ours, options, others)[1]
            with engine_for(options) as engine:
                regions.append(region_windows(catalogs, counts, engine))
    return regions


def _holds(
    counts: PairCounts, catalogs: Mapping[str, Catalog], statistics: Mapping[str, Any]
) -> bool:
    """Says whether counts are of these catalogues, and can give all these requests."""
    ours = {role: x.summary.fingerprint for role, x in catalogs.items()}
    if ours != {role: x.fingerprint for role, x in counts.catalogs.items()}:
        return False
    try:
        for estimator in statistics.values():
            (joined_form(estimator) if counts.far else estimator).check(counts.layout)
    except InputError:
        return False
    return True


def targets_of(windows: Windows, requests: Mapping[str, Request]) -> dict[str, Target]:
    """Estimates each request from the saved counts. That checks it, and gives its block and Φ."""
    targets = {}
    for name, (estimator, pair) in requests.items():
        counts = windows.counts[pair]
        is_joined = counts.far and not counts.layout.box and rules.LARGE in estimator.features
        result = from_saved(joined_form(estimator) if is_joined else estimator, counts)
        targets[name] = Target(Block.of(result), pair, result.counts, result.correction, estimator)
        if isinstance(result, PowerSpectrum) and 0 in result.ells and not counts.is_cross:
            _check_model(result, windows.clustering[pair])
    return targets


def _check_model(result: PowerSpectrum, clustering: Clustering) -> None:
    """Warns if the data are far from the model, as they are if that is from a wrong table."""
    noise, volumes = result.effective.shot_noise or 0, shell_volumes(*result.bins.T)
    modes = (result.effective.volume or 0) * volumes.sum() / (2 * np.pi) ** 3
    if (
        modes < _FEWEST_MODES
        or np.isfinite(result.r0).any()
        or (result.method.theta_cut or 0) > 0.1
    ):
        return  # noise, an R0 or a wide cut may then cause the difference
    model, measured = (
        np.average(x, weights=volumes) + noise
        for x in (clustering.at(result.k)[0], result.multipole(0))
    )
    if model > 0 and not measured / _FACTOR < model < measured * _FACTOR:
        warn(
            f"with the shot noise, the model's P_0 in these bins is about {model:.3g}, but that of "
            f"the data is {measured:.3g}. The errors follow the model: is that of these galaxies?"
        )
