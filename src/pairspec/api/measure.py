"""The measurements, from catalogues or from saved counts."""

from dataclasses import replace
from typing import Any, TypeAlias, Unpack, cast

from pairspec.api.counter import Counter
from pairspec.api.inputs import checked_catalogs, layout_for, with_stated_box
from pairspec.base import log
from pairspec.counting import Engine, PairCounts, log_counts
from pairspec.counting.options import (
    CountOptions,
    Points,
    box_of,
    check_nothing_to_count,
    given_names,
)
from pairspec.estimators import STATISTICS, Multipoles, SurveyCorrection, fit_correction
from pairspec.estimators.bispectrum import Bispectrum, BispectrumOptions
from pairspec.estimators.power import PowerOptions, PowerSpectrum
from pairspec.estimators.statistic import AnyEstimator
from pairspec.estimators.xi import CorrelationFunction, XiOptions
from pairspec.files import resolve_bins
from pairspec.options import with_options
from pairspec.progress import progress_display

Data: TypeAlias = Points | PairCounts | Multipoles


@with_options
def power_spectrum(
    data: Data, randoms: Points | None = None, **options: Unpack[PowerOptions]
) -> PowerSpectrum:
    """Measures the multipoles P_ℓ(k) of the power spectrum, with the window W (Eq. 3.2).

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
        return estimator.estimate(*_count(estimator, saved, randoms, cast(CountOptions, options)))
    check_nothing_to_count(given, "saved counts have")
    counts = estimator.usable(saved)
    return estimator.estimate(counts, fit_correction(counts, estimator.radius, estimator.phi))


def _count(
    request: AnyEstimator, data: Points, randoms: Points | None, options: CountOptions
) -> tuple[PairCounts, SurveyCorrection]:
    """Counts all that a request needs. Returns the counts, and the fit of Φ to their RR."""
    data, options = with_stated_box(data, options)
    orders, box = options.get("mu_orders"), box_of(options)
    estimator, triples = request.pairs(box), request.triple_layout(box)
    layout = layout_for([estimator], options)
    estimator.check(layout)
    catalogs = checked_catalogs(data, randoms, layout, options)

    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        log.info("counting pairs to r = %g with %s", layout.radius, engine)
        counter = Counter(catalogs, layout.box, engine, options, bool(estimator.r_edges.size))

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
    return counts, correction
