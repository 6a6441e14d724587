"""The measurements, from catalogues or from saved counts."""

from dataclasses import replace
from typing import Any, TypeAlias, Unpack, cast

from pairspec.api.counter import Counter
from pairspec.api.inputs import checked_catalogs, join_for, layout_for, with_stated_box
from pairspec.base import InputError, log
from pairspec.counting import BinnedCounts, Engine, PairCounts, log_counts
from pairspec.counting.options import (
    COUNTED_ONLY,
    CountOptions,
    Points,
    box_of,
    check_far_pairs,
    check_nothing_to_count,
    check_odd_multipoles,
    given_names,
    joined_options,
)
from pairspec.estimators import STATISTICS, BinnedEstimator, Measurement, Multipoles, fit_correction
from pairspec.estimators.bispectrum import Bispectrum, BispectrumOptions
from pairspec.estimators.joined import beyond_near_pairs, far_pairs_of
from pairspec.estimators.power import PowerOptions, joined_form
from pairspec.estimators.projected import ProjectedCorrelation, RpPiOptions, XiRpPi
from pairspec.estimators.statistic import AnyEstimator
from pairspec.estimators.wedges import (
    PowerWedgeEstimator,
    PowerWedgeOptions,
    PowerWedges,
    SMuOptions,
    XiSMu,
    XiWedgeOptions,
    XiWedges,
)
from pairspec.estimators.windowed import PowerSpectrum
from pairspec.estimators.xi import CorrelationFunction, XiOptions
from pairspec.files import resolve_bins
from pairspec.options import with_options
from pairspec.progress import progress_display

Data: TypeAlias = Points | PairCounts | BinnedCounts | Measurement


@with_options
def power_spectrum(
    data: Data, randoms: Points | None = None, **options: Unpack[PowerOptions]
) -> PowerSpectrum:
    """Measures the multipoles P_ℓ(k) of the power spectrum.

    Without `r0` it holds at every k: the near pairs are counted, and the far ones come from meshes.
    In a survey the line of sight is then `firstpoint`. With `r0` it is the paper's estimator, with
    the window W (Eq. 3.2).

    Args:
        data: A `Catalog`; an array of rows x, y, z and an optional weight, in Mpc/h; or any path or
            table that `read_catalog` can read without options. It may also be an earlier result or
            its `counts`, which are then binned again without counting.
        randoms: The survey's randoms, in any form of a catalogue. Give these or `box`.

    Raises:
        InputError: If the input or the request cannot give a right answer.
    """
    return cast(PowerSpectrum, measure("power", data, randoms, **options))


@with_options
def correlation_function(
    data: Data, randoms: Points | None = None, **options: Unpack[XiOptions]
) -> CorrelationFunction:
    """Measures the multipoles ξ_ℓ(r) of the correlation function (Eq. 5.7).

    `data` and `randoms` are as for `power_spectrum`.
    """
    return cast(CorrelationFunction, measure("xi", data, randoms, **options))


@with_options
def bispectrum(
    data: Data, randoms: Points | None = None, **options: Unpack[BispectrumOptions]
) -> Bispectrum:
    """Measures the multipoles B_ℓ(k1, k2) of the isotropic bispectrum (Eq. 7.13).

    B(k1, k2, cos θ) is Σ B_ℓ L_ℓ(cos θ). In a survey, (D − R)³ is counted with each subset of the
    randoms in turn. `data` and `randoms` are as for `power_spectrum`, but an earlier result can
    only be binned again with the same R0. The options `data2`, `randoms2`, `graded` and `mesh`
    are refused, and so are weights of pairs and shifted randoms.
    """
    return cast(Bispectrum, measure("bispectrum", data, randoms, **options))


@with_options
def projected_correlation(
    data: Data, randoms: Points | None = None, **options: Unpack[RpPiOptions]
) -> ProjectedCorrelation:
    """Measures w_p(r_p), the sum of ξ(r_p, π) Δπ over both signs.

    ξ is Landy and Szalay's, bin by bin. `data` and `randoms` are as for `power_spectrum`, but an
    earlier result must be one of this function or of `xi_rppi`, and have the wanted edges.
    """
    return cast(ProjectedCorrelation, measure("wp", data, randoms, **options))


@with_options
def xi_rppi(data: Data, randoms: Points | None = None, **options: Unpack[RpPiOptions]) -> XiRpPi:
    """Measures ξ(r_p, π). The arguments are as for `projected_correlation`."""
    return cast(XiRpPi, measure("xi-rppi", data, randoms, **options))


@with_options
def xi_smu(data: Data, randoms: Points | None = None, **options: Unpack[SMuOptions]) -> XiSMu:
    """Measures ξ(s, μ) with Landy and Szalay's estimator, bin by bin.

    `data` and `randoms` are as for `power_spectrum`, but an earlier result must be one of this
    function or of `xi_wedges`, and have the wanted edges.
    """
    return cast(XiSMu, measure("xi-smu", data, randoms, **options))


@with_options
def xi_wedges(
    data: Data, randoms: Points | None = None, **options: Unpack[XiWedgeOptions]
) -> XiWedges:
    """Measures the means of ξ(s, μ) in wedges of μ. The arguments are as for `xi_smu`."""
    return cast(XiWedges, measure("xi-wedges", data, randoms, **options))


@with_options
def power_wedges(
    data: Data, randoms: Points | None = None, **options: Unpack[PowerWedgeOptions]
) -> PowerWedges:
    """Measures wedges of P: the sum over `ells` of P_ℓ(k) times the mean of L_ℓ over each wedge.

    The arguments are as for `power_spectrum`.
    """
    return cast(PowerWedges, measure("power-wedges", data, randoms, **options))


def measure(name: str, data: Data, randoms: Points | None = None, **options: Any) -> Measurement:
    """Measures the registered statistic that has this `name`."""
    statistic = STATISTICS[name]
    request = {key: options.pop(key) for key in statistic.request_options if key in options}
    variable = statistic.result.variable
    request[variable] = resolve_bins(request[variable], variable)
    estimator = statistic.estimator_for(request)
    statistic.check_options(given := given_names(randoms, options))

    data = data.counts if isinstance(data, Measurement) else data
    if is_saved := isinstance(data, PairCounts | BinnedCounts):
        check_nothing_to_count(given, "saved counts have")
    counting = randoms, cast(CountOptions, options)
    if isinstance(estimator, BinnedEstimator):
        counts = estimator.usable(data) if is_saved else _count_in_bins(estimator, data, *counting)
        return cast(Measurement, estimator.estimate(counts))
    is_wedges = isinstance(estimator, PowerWedgeEstimator)
    wanted = estimator.power if is_wedges else estimator
    result = _from_saved(wanted, data) if is_saved else _count(wanted, data, *counting)
    return cast(Measurement, estimator.of(result) if is_wedges else result)


def _from_saved(estimator: AnyEstimator, saved: object) -> Multipoles:
    """Returns the result of a request from saved counts, or refuses them."""
    if not isinstance(saved, PairCounts):
        raise InputError(
            "these counts are histograms, and multipoles need moment tables: measure again from "
            "the catalogues"
        )
    reaches_further = (
        bool(saved.far and not saved.layout.box) and estimator.radius > saved.layout.radius
    )
    if joined := joined_form(estimator, reaches_further):
        near_radius = far_pairs_of(saved).join.near_radius
        estimator = joined.with_near_radius(near_radius) if joined.near_radius is None else joined
    elif saved.far and estimator.radius > saved.layout.radius:
        raise InputError(beyond_near_pairs(saved, estimator.radius))
    counts = estimator.usable(saved)
    return estimator.estimate(counts, fit_correction(counts, estimator.radius, estimator.phi))


def _count_in_bins(
    estimator: BinnedEstimator[Any], data: Points, randoms: Points | None, options: CountOptions
) -> BinnedCounts:
    """Counts the histograms that a request needs."""
    data, options = with_stated_box(data, options)
    layout = estimator.layout(options.get("los"), box_of(options))
    catalogs = checked_catalogs(data, randoms, layout, options)
    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        log.info("counting pairs in bins with %s", engine)
        counts = Counter(catalogs, layout.box, engine, options, xi=True).histograms(layout)
    log_counts(counts)
    return counts


def _count(
    request: AnyEstimator, data: Points, randoms: Points | None, options: CountOptions
) -> Multipoles:
    """Counts all that a request needs, and returns its result."""
    data, options = with_stated_box(data, options)
    orders, box = options.get("mu_orders"), box_of(options)
    given = given_names(randoms, options)
    if any(getattr(x, "bitweights", None) for x in (data, options.get("data2"))):
        given.add("bitweights")
    allows_join = bool(options.get("mesh")) and not box and options.get("los") != "midpoint"
    if joined := joined_form(request, allows_join and not given & COUNTED_ONLY):
        check_far_pairs(given)
        request, options = joined, joined_options(options)
    estimator, triples = request.pairs(box), request.triple_layout(box)
    if triples:
        STATISTICS["bispectrum"].check_options(given)
    if estimator.has_odd:
        check_odd_multipoles(given)
    layout = layout_for([estimator], options)
    estimator.check(layout)
    catalogs = checked_catalogs(data, randoms, layout, options)
    join = None
    if joined:
        join = join_for(joined, catalogs, box)
        request = estimator = joined.with_near_radius(join.near_radius)
        layout = layout_for([estimator], options)
        estimator.check(layout)

    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        if not join or join.near_radius:
            log.info("counting pairs to r = %g with %s", layout.radius, engine)
        wants_xi, edges = bool(estimator.r_edges.size), estimator.bins.ravel()
        counter = Counter(catalogs, box, engine, options, wants_xi, join=join, k_edges=edges)

        # RR comes first: its fit shows early whether R0 suits the footprint, and how steep Φ is.
        counts = counter.random_pairs(layout)
        if counts and estimator.phi != "none" and orders is None:
            correction = fit_correction(counts, estimator.radius, estimator.phi)
            if (needed := estimator.orders_needed(correction)) > layout.orders:
                log.info("Φ is steep: counting again with %d angular orders", needed)
                layout = replace(layout, orders=needed)
                counts = counter.random_pairs(layout)
        counts = counter.with_data_pairs(counts, layout)
        correction = fit_correction(counts, estimator.radius, estimator.phi)
        log_counts(counts)
        if triples:
            counts = replace(counts, triples=counter.triples(triples))
    return request.estimate(counts, correction)
