"""The measurements, from catalogues or from saved counts."""

from dataclasses import replace
from typing import Any, Unpack

from pairspec.api.counter import Counter
from pairspec.api.options import CountOptions, Points, box_of, check_options, checked_catalogs
from pairspec.base import InputError, log
from pairspec.bins import Ells, as_bispectrum_ells, as_ells
from pairspec.counting import Engine, Layout, PairCounts, TripleLayout, log_counts
from pairspec.estimators import (
    Bispectrum,
    BispectrumEstimator,
    CorrelationFunction,
    Estimator,
    Multipoles,
    PowerEstimator,
    PowerSpectrum,
    SurveyCorrection,
    XiEstimator,
    demand_of,
    fit_correction,
)
from pairspec.estimators.multipoles import Result
from pairspec.files import BinSpec, resolve_bins
from pairspec.progress import progress_display


def power_spectrum(
    data: Points | PairCounts | Multipoles,
    randoms: Points | None = None,
    *,
    r0: float,
    k: BinSpec,
    ells: Ells = (0, 2, 4),
    phi: str = "spline",
    r0_dk: float | None = None,
    **options: Unpack[CountOptions],
) -> PowerSpectrum:
    """Measures the multipoles P_ℓ(k) of the power spectrum, windowed at R0.

    Args:
        data: A `Catalog`, or an array of rows x, y, z and an optional weight, in Mpc/h. Or an
            earlier result, or its `counts`, which are binned anew without counting.
        randoms: The same for the survey's randoms. Give these or `box`.
        r0: The truncation radius, in Mpc/h.
        k: Bins in h/Mpc: "START:STOP:STEP", "log:START:STOP:COUNT", edges, rows of (low, high),
            or a file of either.
        ells: Even orders up to 8.
        phi: The fit of the survey correction: "spline", "quadratic" or "none".
        r0_dk: Lowers each bin's truncation radius to this number over the bin's width.

    Keyword Args:
        box: The side, or the three sides, of a periodic box.
        data2, randoms2: A second tracer and its randoms, for a cross-spectrum.
        los: The line of sight: "midpoint" (default) or "firstpoint" in a survey, and "z"
            (default), "x" or "y" in a box.
        subsets, seed: RR is counted within this many subsets of the randoms, drawn with this
            seed. By default they are about the size of the data, and the seed is 0.
        graded: Uses fewer of the subsets at large separations, for a third of DR's pairs.
        mesh: In a survey, takes DR and RD from a coarse mesh and does not count them. That is
            unbiased, far cheaper, and less noisy.
        mesh_cell: The side of that mesh's cells, in Mpc/h. By default it suits the footprint.
        mu_orders: Even Legendre orders in the table, 4 or a multiple of 8. By default as many as
            the request and the survey correction need.
        threads: By default every core that the process may use.
        isa: One of `instruction_sets()`; by default the fastest.
        progress: True shows progress. A function is called with a task and the fraction done.

    Raises:
        InputError: If the input or the request cannot give a right answer.
    """
    estimator = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), phi, r0, r0_dk)
    return _measure(estimator, data, randoms, options)


def correlation_function(
    data: Points | PairCounts | Multipoles,
    randoms: Points | None = None,
    *,
    r: BinSpec,
    ells: Ells = (0, 2, 4),
    phi: str = "spline",
    **options: Unpack[CountOptions],
) -> CorrelationFunction:
    """Measures the multipoles ξ_ℓ(r) of the correlation function, in the bins `r` (Mpc/h).

    The other arguments are those of `power_spectrum`.
    """
    return _measure(XiEstimator(resolve_bins(r, "r"), as_ells(ells), phi), data, randoms, options)


def bispectrum(
    data: Points | PairCounts | Multipoles,
    randoms: Points | None = None,
    *,
    r0: float,
    k: BinSpec,
    ells: Ells = (0, 1, 2, 3, 4),
    phi: str = "spline",
    **options: Unpack[CountOptions],
) -> Bispectrum:
    """Measures the multipoles B_ℓ(k1, k2) of the isotropic bispectrum, windowed at R0.

    B(k1, k2, cos θ) is Σ B_ℓ L_ℓ(cos θ), and `ells` may be even or odd, up to 10. In a survey
    (D − R)³ is counted with each subset of the randoms in turn. The other arguments are those of
    `power_spectrum`, for one tracer; an earlier result serves its own R0 alone.
    """
    estimator = BispectrumEstimator(resolve_bins(k, "k"), as_bispectrum_ells(ells), phi, r0)
    if (given := check_options(randoms, options)) & {"data2", "randoms2", "graded"}:
        raise InputError("the bispectrum is of one tracer, and its randoms are not graded")
    if given & {"mesh", "mesh_cell"}:
        raise InputError("the bispectrum counts its randoms, and takes no mesh")
    if saved := _saved_counts(data, randoms, options):
        estimator.check(saved)
        return estimator.estimate(saved, fit_correction(saved, estimator.radius, phi))
    box = box_of(options)
    counted = _count(estimator.pairs(box), data, randoms, options, estimator.layout(box))
    return estimator.estimate(*counted)


def _measure(
    estimator: Estimator[Result],
    data: Points | PairCounts | Multipoles,
    randoms: Points | None,
    options: CountOptions,
) -> Result:
    if saved := _saved_counts(data, randoms, options):
        estimator.check(saved.layout)
        correction = fit_correction(saved, estimator.radius, estimator.phi)
        return estimator.estimate(replace(saved, triples=None), correction)
    return estimator.estimate(*_count(estimator, data, randoms, options))


def _saved_counts(data: object, randoms: Points | None, options: CountOptions) -> PairCounts | None:
    given = check_options(randoms, options)
    counts = data.counts if isinstance(data, Multipoles) else data
    if not isinstance(counts, PairCounts):
        return None
    if fixed := given - {"threads", "isa", "progress"}:
        raise InputError(f"saved counts have already fixed {', '.join(sorted(fixed))}")
    return counts


def _count(
    estimator: Estimator[Any],
    data: Any,
    randoms: Points | None,
    options: CountOptions,
    triples: TripleLayout | None = None,
) -> tuple[PairCounts, SurveyCorrection]:
    los, orders = options.get("los"), options.get("mu_orders")
    layout = Layout.serving(**demand_of([estimator]), los=los, box=box_of(options), orders=orders)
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
