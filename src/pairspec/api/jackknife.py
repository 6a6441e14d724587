"""The covariance of one survey or box, by jackknife."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Unpack

from pairspec.api.data_vector import estimator_like, statistics_of
from pairspec.api.inputs import checked_catalogs, layout_for, weighting_for, with_stated_box
from pairspec.api.survey_regions import SurveyRegions, by_region
from pairspec.base import InputError, check_type
from pairspec.catalog import Catalog
from pairspec.counting import Engine, Weighting
from pairspec.counting.options import CountOptions, Points, box_of, check_mesh_options, given_names
from pairspec.counting.terms import Terms
from pairspec.covariance import JackknifeCovariance
from pairspec.covariance.jackknife import Request, jackknife
from pairspec.covariance.matrix import NEEDS_R0
from pairspec.estimators import BinnedEstimator, Bispectrum, Measurement
from pairspec.estimators.binned import RpBins
from pairspec.estimators.projected import PiMax, WpEstimator
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.files import resolve_bins
from pairspec.options import Option, with_options
from pairspec.progress import progress_display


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
    _check_options(given_names(randoms, options), options.get("los"))
    if survey_regions is None:
        data, options = with_stated_box(data, options)
    inputs = by_region({"data": data, "randoms": randoms, **options}, survey_regions)
    requests = _requests(statistics, list(inputs), options)

    # Only a moment table has a limit on its radius that depends on the footprint.
    layouts = sorted(requests.values(), key=lambda x: isinstance(x.estimator, BinnedEstimator))
    catalogs: dict[str, dict[str, Catalog]] = {}
    weightings: dict[tuple[str, str], Weighting] = {}
    for name, own in inputs.items():
        catalogs[name] = checked_catalogs(
            own.pop("data"), own.pop("randoms"), layouts[0].layout, own
        )
        weighting = weighting_for(own)
        weightings |= {(name, request.pair): weighting for request in requests.values()}
        for result in results:
            _check_like(result, catalogs[name], weighting, layouts[0].layout.los)
    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        subsets, seed = options.get("subsets"), options.get("seed") or 0
        return jackknife(catalogs, requests, weightings, regions, subsets, seed, engine)


def _check_options(given: set[str], los: str | None) -> None:
    """Refuses the options that a jackknife cannot take."""
    check_mesh_options({"jackknife", *given})
    if "graded" in given:
        raise InputError("a jackknife counts DR with all the randoms: leave graded out")
    if los == "firstpoint":
        raise InputError("a jackknife needs the mid-point line of sight, and not los = firstpoint")
    if {"data2", "angular_weights"} <= given:
        raise InputError(
            "angular_weights are those of one pair of tracers, and a jackknife with data2 has "
            "three pairs: use the workflow, which measures each pair's upweights from `parent`"
        )


def _requests(
    statistics: Mapping[str, Any], regions: Sequence[str], options: CountOptions
) -> dict[str, Request]:
    """Returns the blocks of the data vector, with the names that the theory covariance has."""
    counted = [x.pairs(None) for x in statistics.values() if not isinstance(x, BinnedEstimator)]
    pairs = {"": "11"} if options.get("data2") is None else {f"_{x}": x for x in ("11", "12", "22")}
    requests: dict[str, Request] = {}
    for name, estimator in statistics.items():
        layout = (
            estimator.layout(options.get("los"), box_of(options))
            if isinstance(estimator, BinnedEstimator)
            else layout_for(counted, options)
        )
        requests |= {name + x: Request(estimator, layout, y, regions) for x, y in pairs.items()}
    return requests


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
        if isinstance(result, Bispectrum):
            raise InputError("a jackknife is for statistics of pairs, not bispectra")
        if getattr(getattr(result, "spectrum", result), "near_radius", None) is not None:
            raise InputError(f"the result of like has far pairs from a mesh: {NEEDS_R0}")
        if any(ell % 2 for ell in getattr(result, "ells", ())):
            raise InputError(
                "a jackknife is for even multipoles, and the result of like has odd ells"
            )
        statistics[result.symbol] = estimator_like(result)
    return statistics


def _check_like(
    result: Measurement, catalogs: Mapping[str, Catalog], weighting: Weighting, los: str
) -> None:
    """Refuses a result of `like` that was measured from other pairs than the jackknife has."""
    theirs, summaries = result.counts, {role: x.summary for role, x in catalogs.items()}
    if theirs.is_cross and "data2" not in catalogs:
        raise InputError("the result of like is of two tracers: give the jackknife data2 too")
    if theirs.layout.los != los:
        raise InputError(
            f"the result of like has los = {theirs.layout.los}, but the jackknife has {los}"
        )
    ours: Terms[Any] = Terms(
        {}, {}, summaries, theta_cut=weighting.theta_cut, upweighted=bool(weighting.upweights)
    )
    if (theirs.theta_cut, theirs.treatments) != (ours.theta_cut, ours.treatments):
        used = ", ".join([f"theta_cut = {theirs.theta_cut or 0:g}", *theirs.treatments])
        raise InputError(
            f"the result of like was measured with {used}: give the jackknife the same"
        )
