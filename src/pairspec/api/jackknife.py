"""The covariance of one survey, by jackknife."""

from collections.abc import Sequence
from typing import Annotated, Any, Unpack

from pairspec.api.data_vector import estimator_like, statistics_of
from pairspec.api.inputs import (
    checked_catalogs,
    layout_for,
    subsets_for,
    weighting_for,
)
from pairspec.base import InputError, check_type
from pairspec.counting import Engine
from pairspec.counting.options import (
    CountOptions,
    Points,
    check_mesh_options,
    given_names,
)
from pairspec.counting.terms import Terms
from pairspec.covariance import JackknifeCovariance
from pairspec.covariance.jackknife import jackknife
from pairspec.estimators import (
    BinnedEstimator,
    Bispectrum,
    Measurement,
)
from pairspec.estimators.binned import RpBins
from pairspec.estimators.projected import PiMax, WpEstimator
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.files import resolve_bins
from pairspec.options import Option, with_options
from pairspec.progress import progress_display

_PLAIN_JACKKNIFE = (
    "a jackknife takes one tracer in a survey, ungraded, with the mid-point line of sight"
)


@with_options
def jackknife_covariance(
    data: Points,
    randoms: Points,
    *,
    regions: Annotated[int, Option("The number of jackknife regions on the sky.")] = 64,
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
    `pi_max` are, and then the statistics of `like`. It takes one tracer in a survey, and no mesh.

    Args:
        data: As for `power_spectrum`.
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
    given = given_names(randoms, options)
    if given & {"box", "data2", "randoms2", "graded"} or options.get("los") == "firstpoint":
        raise InputError(_PLAIN_JACKKNIFE)
    check_mesh_options({"jackknife", *given})
    counted = [x.pairs(None) for x in statistics.values() if not isinstance(x, BinnedEstimator)]
    layout = layout_for(counted, options) if counted else None
    checked = layout or next(iter(statistics.values())).layout(options.get("los"), None)
    catalogs, weighting = checked_catalogs(data, randoms, checked, options), weighting_for(options)
    summaries = {role: catalog.summary for role, catalog in catalogs.items()}
    ours: Terms[Any] = Terms(
        {}, {}, summaries, theta_cut=weighting.theta_cut, upweighted=bool(weighting.upweights)
    )
    for theirs in (result.counts for result in results):
        if (theirs.theta_cut, theirs.treatments) != (ours.theta_cut, ours.treatments):
            used = ", ".join([f"theta_cut = {theirs.theta_cut or 0:g}", *theirs.treatments])
            raise InputError(
                f"the result of like was measured with {used}: give the jackknife the same"
            )
    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        subsets = {x: subsets_for(catalogs, options, x) for x in catalogs if x != "data"}
        seed = options.get("seed") or 0
        return jackknife(catalogs, statistics, layout, engine, regions, subsets, seed, weighting)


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
        if result.symbol in statistics:
            raise InputError(f"the data vector can hold only one {result.symbol}")
        if result.counts.is_cross or result.counts.layout.los != "midpoint":
            raise InputError(_PLAIN_JACKKNIFE)
        if isinstance(result, Bispectrum):
            raise InputError("a jackknife is for statistics of pairs, not bispectra")
        statistics[result.symbol] = estimator_like(result)
    return statistics
