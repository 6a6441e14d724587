"""The measurements, from catalogues or from saved counts."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeAlias, Unpack, cast

from pairspec.api.box_field import views_for
from pairspec.api.inputs import (
    as_catalog,
    checked_catalogs,
    engine_for,
    inputs_for,
    join_for,
    layout_for,
    method_for,
    with_stated_box,
)
from pairspec.api.mesh_bispectrum import triples_of
from pairspec.base import InputError, log
from pairspec.catalog import Catalog
from pairspec.counting import BinnedCounts, PairCounts, log_counts
from pairspec.counting.mesh_triples import MeshTriples
from pairspec.counting.options import CountOptions, Points, check_nothing_to_count, given_names
from pairspec.counting.terms import Terms
from pairspec.estimators import STATISTICS, BinnedEstimator, Measurement, XiEstimator
from pairspec.estimators.bispectra import BispectrumOptions
from pairspec.estimators.bispectrum import Bispectrum
from pairspec.estimators.joined import JoinedEstimator, beyond_near_pairs
from pairspec.estimators.joining import far_pairs_of
from pairspec.estimators.mesh_bispectrum import MeshBispectrum, MeshBispectrumEstimator
from pairspec.estimators.power import PowerOptions, joined_form
from pairspec.estimators.projected import ProjectedCorrelation, RpPiOptions, XiRpPi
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
from pairspec.estimators.xi import CorrelationFunction, CorrelationOptions
from pairspec.estimators.zeta import ThreePointFunction, ZetaOptions
from pairspec.files import resolve_bins
from pairspec.files.catalogs import Unread
from pairspec.options import with_options
from pairspec.plan import Method, execute, parts_of, rules, run
from pairspec.plan.axes import mean_over_axes
from pairspec.plan.mesh_triples import shells_for
from pairspec.threads import thread_count, without_blas_threads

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
        data: A `Catalog`, or a list of them to join; an array of rows x, y, z and an optional
            weight, in Mpc/h; or any path or table that `read_catalog` can read without options. In
            a box it may be a `BoxField`, or a grid: an array [x, y, z] or its .npy or HDF5 file. It
            may also be an earlier result or its `counts`, which are then binned again.
        randoms: The survey's randoms, in any form of a catalogue. Give these or `box`.

    Raises:
        InputError: If the input or the request cannot give a right answer.
    """
    return cast(PowerSpectrum, measure("power", data, randoms, **options))


@with_options
def correlation_function(
    data: Data, randoms: Points | None = None, **options: Unpack[CorrelationOptions]
) -> CorrelationFunction:
    """Measures the multipoles ξ_ℓ(r) of the correlation function (Eq. 5.7).

    `data` and `randoms` are as for `power_spectrum`. The counts of a spectrum without `r0` give ξ
    at any separation, as `far_pairs` does.
    """
    return cast(CorrelationFunction, measure("xi", data, randoms, **options))


@with_options
def bispectrum(
    data: Data, randoms: Points | None = None, **options: Unpack[BispectrumOptions]
) -> Bispectrum | MeshBispectrum:
    """Measures the multipoles of the bispectrum of one tracer.

    Without `r0` they come from a mesh, which suits large scales, and the result is a
    `MeshBispectrum`. With `r0` the triples are counted (Eq. 7.13), which suits small scales, and it
    is a `Bispectrum`. Both have the basis of Sugiyama et al. (2019), in which the isotropic B_ℓ of
    B(k1, k2, cos θ) = Σ B_ℓ L_ℓ(cos θ) is the multipole ℓℓ0.

    `data` and `randoms` are as for `power_spectrum`. But counted triples can only be binned again
    with the same R0, and a result from a mesh gives only some of its own bins.
    """
    return cast(Bispectrum | MeshBispectrum, measure("bispectrum", data, randoms, **options))


@with_options
def three_point_function(
    data: Data, randoms: Points | None = None, **options: Unpack[ZetaOptions]
) -> ThreePointFunction:
    """Measures the multipoles ζ_ℓ(r1, r2) of the three-point correlation function of one tracer.

    ζ(r1, r2, cos θ) is Σ ζ_ℓ L_ℓ(cos θ). `data` and `randoms` are as for `power_spectrum`, but an
    earlier result must be one of this function, and have the wanted edges.
    """
    return cast(ThreePointFunction, measure("zeta", data, randoms, **options))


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

    With `exact`, those of a box have no cut in ℓ. The arguments are as for `power_spectrum`.
    """
    return cast(PowerWedges, measure("power-wedges", data, randoms, **options))


def measure(name: str, data: Data, randoms: Points | None = None, **options: Any) -> Measurement:
    """Measures the registered statistic that has this `name`."""
    statistic = STATISTICS[name]
    request = {key: options.pop(key) for key in statistic.request_options if key in options}
    variable = statistic.result.variable
    request[variable] = resolve_bins(request[variable], variable)
    estimator = statistic.estimator_for(request)
    is_wedges = isinstance(estimator, PowerWedgeEstimator)
    wanted = estimator.power if is_wedges else estimator

    data = data.counts if isinstance(data, Measurement) else data
    if isinstance(data, Terms):
        rules.check({*estimator.features, *(given := given_names({**options, "randoms": randoms}))})
        check_nothing_to_count(given, "saved counts have")
        result = from_saved(wanted, data)
    else:
        result = _from_catalogs(estimator.features, wanted, data, randoms, options)
    return cast(Measurement, estimator.of(result) if is_wedges else result)


def from_saved(estimator: Any, saved: object) -> Any:
    """Returns the result of a request from saved counts, or refuses them."""
    if isinstance(estimator, MeshBispectrumEstimator):
        return estimator.estimate(estimator.usable(saved))
    if isinstance(saved, MeshTriples):
        raise InputError(
            "these sums give only a bispectrum without r0: measure from the catalogues"
        )
    if isinstance(estimator, BinnedEstimator):
        return estimator.estimate(estimator.usable(saved))
    if not isinstance(saved, PairCounts):
        raise InputError(
            "these counts are histograms, and multipoles need moment tables: measure again from "
            "the catalogues"
        )
    reaches_further = saved.far and estimator.radius > saved.layout.radius
    is_large = rules.LARGE in estimator.features and not saved.layout.box
    may_join = is_large or isinstance(estimator, XiEstimator)
    if rules.FAR in estimator.features or (reaches_further and may_join):
        joined = joined_form(estimator)
        if joined.like is not None:
            raise InputError("saved counts have already fixed their meshes, so they take no like")
        near_radius = far_pairs_of(saved).join.near_radius
        estimator = joined.with_near_radius(near_radius) if joined.near_radius is None else joined
    elif reaches_further:
        raise InputError(beyond_near_pairs(saved, estimator.radius))
    counts = estimator.usable(saved)
    return estimator.estimate(counts, estimator.pairs(counts.layout.box).fit(counts))


def _from_catalogs(
    features: Collection[str], request: Any, data: Points, randoms: Points | None, options: Any
) -> Any:
    """Counts what a request needs, along each line of sight, and returns its result."""
    may_stream = isinstance(request, JoinedEstimator) and not request.near_radius
    each: Any = None
    if found := views_for(data, options, may_stream):
        each, options = found
        others = dict.fromkeys(each[0].keys() - {"data"}, True)  # the views check themselves
        method = method_for(features, None, randoms, options | others)
        method = replace(method, box=each[0]["data"].frame.sides)
    else:
        unread = {x: y for x, y in {**options, "data": data}.items() if isinstance(y, Unread)}
        read = {role: as_catalog(x, role, options) for role, x in unread.items()}
        data, options = with_stated_box(read.pop("data", data), options | read)
        method = method_for(features, data, randoms, options)

    # Catalogues can take long to read, so a request that is too large is refused first.
    if isinstance(request, MeshBispectrumEstimator):
        layout = request.layout(method.los, method.box)
        if method.box:
            shells_for(layout)
        each = each or [checked_catalogs(data, randoms, method.box, options)]
        return request.estimate(triples_of(each, layout, options))
    if is_binned := isinstance(request, BinnedEstimator):
        request.layout(method.los, method.box)
    else:
        request = joined_form(request) if method.far else request
        request.pairs(method.box).check(layout_for([request], method, options))
    each = each or [checked_catalogs(data, randoms, method.box, options)]
    with ExitStack() as stack:
        if method.far and not method.box:
            stack.enter_context(without_blas_threads())
        count = _counted_in_bins if is_binned else counted
        requests, parts = zip(*(count(request, method, x, options) for x in each), strict=True)
        request, counts = requests[0], mean_over_axes(parts, options.get("los"))
        # A table or a BoxField shows only now whether it has bits or values.
        rules.check({*features, *counts.treatments, *["values"] * counts.has_values})
        if is_binned:
            return request.estimate(counts)
        if method.far and method.box and request.near_radius:  # a box's modes need no BLAS
            stack.enter_context(without_blas_threads())
        return request.estimate(counts, request.pairs(method.box).fit(counts))


def _counted_in_bins(
    request: Any, method: Method, catalogs: Mapping[str, Catalog], options: CountOptions
) -> tuple[Any, BinnedCounts]:
    """Returns the request, and the histograms that it needs."""
    layout = request.layout(method.los, method.box)
    with engine_for(options) as engine:
        log.info("counting pairs in bins with %s", engine)
        inputs = inputs_for(catalogs, method, options, engine)
        counts = execute(parts_of(method, layout), inputs, layout, engine)
    log_counts(counts)
    return request, counts


def counted(
    request: Any,
    method: Method,
    catalogs: Mapping[str, Catalog],
    options: CountOptions,
    others: Sequence[Any] = (),
) -> tuple[Any, PairCounts]:
    """Returns a request with its near radius, and its counts. They suit the `others` too."""
    box, join, requests = method.box, None, [request, *others]
    if method.far:
        requests = list(map(joined_form, requests))
        # A survey gets the meshes that its first request would get alone. A box may count no pairs
        # for a spectrum, and so must know of any ξ.
        join = join_for(
            requests if box else requests[:1],
            catalogs,
            method,
            thread_count(options.get("threads")),
        )
        requests = [x.with_near_radius(join.near_radius) for x in requests]
    request, layout = requests[0], layout_for(requests, method, options)
    (pairs := request.pairs(box)).check(layout)

    with engine_for(options) as engine:
        if not join or join.near_radius:
            log.info("counting pairs to r = %g with %s", layout.radius, engine)
        parts, inputs = parts_of(method, layout), inputs_for(catalogs, method, options, engine)
        inputs.wants_xi = any(x.pairs(box).r_edges.size for x in requests)
        inputs.k_edges = request.k_bins.ravel() if join else ()
        inputs.join = join

        # RR comes first: its fit shows early whether R0 suits the footprint, and how steep Φ is.
        counts = run(parts[0], inputs, layout, engine)
        if not box and pairs.phi != "none" and options.get("mu_orders") is None:
            needed = pairs.orders_needed(pairs.fit(counts), counts)
            if needed > layout.orders:
                log.info("Φ is steep: counting again with %d angular orders", needed)
                counts = run(parts[0], inputs, layout := replace(layout, orders=needed), engine)
        for part in parts[1:]:
            counts += run(part, inputs, layout, engine)
        log_counts(counts)
        if triples := request.triple_layout(box):
            triples = triples.along(method.los)
            pairs.fit(counts)  # a footprint that is too narrow is refused before the long count
            log_counts(found := execute(parts_of(method, triples), inputs, triples, engine))
            counts = replace(counts, triples=found)
    return request, counts
