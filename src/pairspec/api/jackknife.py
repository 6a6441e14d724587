"""The covariance of one survey or box, by jackknife."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Unpack

from pairspec.api.data_vector import all_features, check_field, estimator_like, statistics_of
from pairspec.api.given_survey import GivenSurvey
from pairspec.api.inputs import (
    method_for,
    with_stated_box,
)
from pairspec.api.survey_regions import SurveyRegions, by_region
from pairspec.base import InputError, check_type
from pairspec.counting.options import CountOptions, Points
from pairspec.covariance import JackknifeCovariance
from pairspec.estimators import Measurement
from pairspec.estimators.binned import RpBins
from pairspec.estimators.projected import PiMax, WpEstimator
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.files import resolve_bins
from pairspec.options import Option, with_options
from pairspec.plan import rules
from pairspec.plan.differences import LIKE, compare, facts_of


@with_options
def jackknife_covariance(
    data: Points,
    randoms: Points | None = None,
    *,
    regions: Annotated[int, Option("The number of jackknife regions.")] = 64,
    survey_regions: SurveyRegions = None,
    r0: R0 | None = None,
    k: KBins | None = None,
    r: RBins | None = None,
    ells: EvenElls = DEFAULT_ELLS,
    phi: Phi = "spline",
    r0_dk: R0dk = None,
    rp: RpBins | None = None,
    pi_max: PiMax | None = None,
    like: Measurement | Sequence[Measurement] = (),
    **options: Unpack[CountOptions],
) -> JackknifeCovariance:
    """Estimates the covariance of one or more statistics, by leaving out each jackknife region.

    The data vector holds P if `r0` and `k` are given, then ξ if `r` is, then w_p if `rp` and
    `pi_max` are, and then the statistics of `like`. With a second tracer each comes three times:
    for the first tracer, across both, and for the second. It takes no mesh.

    Args:
        data: As for `power_spectrum`. With `survey_regions`, each catalogue is a path with
            {region}, or a mapping from those names to catalogues. `bitweights` and
            `angular_weights` may then have these forms too.
        randoms: As for `power_spectrum`.
        like: One or more results, such as wedges or ξ(s, μ). Only their statistics and bins are
            used, so options such as `theta_cut` must be given again.
    """
    results = [like] if isinstance(like, Measurement) else list(like)
    statistics = _further_statistics(rp, pi_max, results)
    if not statistics or any(x is not None for x in (r0, k, r, r0_dk)):
        first = statistics_of(r0, k, r, ells, phi, r0_dk)
        if twice := first.keys() & statistics.keys():
            raise InputError(f"the data vector can hold only one {min(twice)}")
        statistics = first | statistics
    if survey_regions is None:
        data, options = with_stated_box(data, options)
    inputs = by_region({"data": data, "randoms": randoms, **options}, survey_regions)
    # The histograms may stand beside moment tables, and so beside the options of those.
    features = {rules.JACKKNIFE, *all_features(statistics)} - {rules.HISTOGRAMS}
    first_region = next(iter(inputs.values()))
    method = method_for(features, first_region["data"], first_region["randoms"], first_region)
    for result in results:  # a result of one tracer may give its bins to two
        ours = facts_of(replace(method, cross=method.cross and result.method.cross))
        compare(LIKE, ("the result of like", facts_of(result.method)), ("the jackknife", ours))
    return GivenSurvey(inputs, method, rules.JACKKNIFE).jackknife(statistics, regions)


def _further_statistics(
    rp: RpBins | None, pi_max: float | None, like: Sequence[Measurement]
) -> dict[str, Any]:
    """Returns the estimators of the jackknife's w_p and of the results `like`, by name."""
    statistics: dict[str, Any] = {}
    if rp is not None and pi_max is not None:
        statistics["wp"] = WpEstimator(resolve_bins(rp, "rp"), pi_max, None)
    elif rp is not None or pi_max is not None:
        raise InputError("give rp and pi_max together")
    for result in like:
        check_type(result, "like", Measurement)
        check_field(result, rules.JACKKNIFE)
        if result.symbol in statistics:
            raise InputError(f"the data vector can hold only one {result.symbol}")
        if result.method.far:
            rules.check({rules.JACKKNIFE, rules.FAR})
        statistics[result.symbol] = estimator_like(result)
    return statistics
