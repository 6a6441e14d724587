"""The measurements, from catalogues or from saved counts."""

from dataclasses import replace
from typing import Any, TypeAlias, Unpack, cast

from pairspec.api.counter import Counter
from pairspec.api.inputs import checked_catalogs, join_for, layout_for, with_stated_box
from pairspec.base import InputError, log
from pairspec.counting import Engine, PairCounts, log_counts
from pairspec.counting.options import (
    CountOptions,
    Points,
    box_of,
    check_nothing_to_count,
    given_names,
    joined_options,
)
from pairspec.estimators import STATISTICS, Multipoles, fit_correction
from pairspec.estimators.bispectrum import Bispectrum, BispectrumOptions
from pairspec.estimators.joined import beyond_near_pairs, far_pairs_of
from pairspec.estimators.power import PowerOptions, joined_form
from pairspec.estimators.statistic import AnyEstimator
from pairspec.estimators.windowed import PowerSpectrum
from pairspec.estimators.xi import CorrelationFunction, XiOptions
from pairspec.files import resolve_bins
from pairspec.options import with_options
from pairspec.progress import progress_display

Data: TypeAlias = Points | PairCounts | Multipoles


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
    are refused.
    """
    return cast(Bispectrum, measure("bispectrum", data, randoms, **options))


def measure(name: str, data: Data, randoms: Points | None = None, **options: Any) -> Multipoles:
    """Measures the registered statistic that has this `name`."""
    statistic = STATISTICS[name]
    request = {key: options.pop(key) for key in statistic.request_options if key in options}
    variable = statistic.result.variable
    request[variable] = resolve_bins(request[variable], variable)
    estimator: AnyEstimator = statistic.estimator_for(request)
    statistic.check_options(given := given_names(randoms, options))

    saved = data.counts if isinstance(data, Multipoles) else data
    if not isinstance(saved, PairCounts):
        return _count(estimator, saved, randoms, cast(CountOptions, options))
    check_nothing_to_count(given, "saved counts have")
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


def _count(
    request: AnyEstimator, data: Points, randoms: Points | None, options: CountOptions
) -> Multipoles:
    """Counts all that a request needs, and returns its result."""
    data, options = with_stated_box(data, options)
    orders, box = options.get("mu_orders"), box_of(options)
    allows_join = bool(options.get("mesh")) and not box and options.get("los") != "midpoint"
    if joined := joined_form(request, allows_join):
        request, options = joined, joined_options(options)
    estimator, triples = request.pairs(box), request.triple_layout(box)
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
