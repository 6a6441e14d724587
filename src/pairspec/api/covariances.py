"""Covariances of one survey: from theory, and by jackknife."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias, TypeVar, Unpack

import numpy as np

from pairspec.api.counter import Counter
from pairspec.api.options import (
    CountOptions,
    Points,
    box_of,
    check_mesh_options,
    check_options,
    checked_catalogs,
    subsets_for,
)
from pairspec.base import Floats, InputError, positive, whole
from pairspec.bins import Ells, as_ells
from pairspec.counting import Engine, Layout, Prepared
from pairspec.covariance import JackknifeCovariance, SampleCovariance, TheoryCovariance
from pairspec.covariance.basis import Basis
from pairspec.covariance.gaussian import Request, noise_of, theory
from pairspec.covariance.jackknife import jackknife
from pairspec.covariance.omega import Omega, survey_of
from pairspec.covariance.sampler import integrate
from pairspec.covariance.xi import XiModel
from pairspec.estimators import (
    Estimator,
    Multipoles,
    PowerEstimator,
    XiEstimator,
    demand_of,
    fit_correction,
)
from pairspec.files import BinSpec, PathLike, is_product, load, resolve_bins
from pairspec.files.curves import as_xi_table, read_xi
from pairspec.progress import progress_display

XiSpec: TypeAlias = PathLike | Multipoles | Floats | Callable[[Floats, Floats], Floats]
Estimate: TypeAlias = SampleCovariance | JackknifeCovariance
Value = TypeVar("Value")

DEFAULT_NOISE = 0.05
DEFAULT_REGIONS = 64


def theory_covariance(
    data: Points | TheoryCovariance,
    randoms: Points | None = None,
    *,
    r0: float | None = None,
    k: BinSpec | None = None,
    r: BinSpec | None = None,
    ells: Ells = (0, 2, 4),
    r0_dk: float | None = None,
    xi: XiSpec | Mapping[str, XiSpec] | None = None,
    alpha: float | None = None,
    compare: Estimate | None = None,
    noise: float | None = None,
    **options: Unpack[CountOptions],
) -> TheoryCovariance:
    """The Gaussian covariance of P_ℓ(k), of ξ_ℓ(r), or of both together.

    The data vector holds P if `r0` and `k` are given, and then ξ if `r` is. With a second tracer
    each comes three times: for the first tracer, across both, and for the second.

    Args:
        data: As for `power_spectrum`. Or an earlier result, whose Ω then serves new bins.
        xi: The galaxies' correlation function. By default it is measured from the data, and
            smoothed. Else an array or a file with the columns r, ξ_0, ξ_2, ...; a measured result;
            or a function of r and μ. For two tracers, a mapping from "11", "12" and "22".
        alpha: The factor on the shot noise. By default it is fitted to `compare`, or else 1.
        compare: A `SampleCovariance` or `JackknifeCovariance` of the same data vector.
        noise: A survey's integrals are sampled until their noise, as a Kullback-Leibler
            divergence, is below this: 0.05 by default.

    The other arguments are those of `power_spectrum`; `seed` also seeds the sampling.
    """
    statistics = _statistics(r0, k, r, ells, "spline", r0_dk)
    given = check_options(randoms, options) | {
        x for x, y in {"xi": xi, "noise": noise}.items() if y is not None
    }
    if compare is not None and not isinstance(compare, Estimate):
        raise InputError("compare must be a covariance of mocks or of a jackknife")
    alpha = None if alpha is None else positive(alpha, "alpha")
    if isinstance(data, TheoryCovariance):
        if fixed := given - {"threads", "isa", "progress"}:
            raise InputError(f"a saved Ω has already fixed {', '.join(sorted(fixed))}")
        omega = data.omega
    else:
        target = DEFAULT_NOISE if noise is None else positive(noise, "noise")
        omega = _omega(data, randoms, statistics, xi, target, options)
    return theory(omega, _requests(statistics, len(omega.catalogs)), alpha, compare)


def jackknife_covariance(
    data: Points,
    randoms: Points,
    *,
    regions: int = DEFAULT_REGIONS,
    r0: float | None = None,
    k: BinSpec | None = None,
    r: BinSpec | None = None,
    ells: Ells = (0, 2, 4),
    phi: str = "spline",
    r0_dk: float | None = None,
    **options: Unpack[CountOptions],
) -> JackknifeCovariance:
    """The covariance of P_ℓ(k), ξ_ℓ(r) or both, from leaving out each of a survey's `regions`.

    The other arguments are those of `theory_covariance`. It takes one tracer, and no box.
    """
    statistics = _statistics(r0, k, r, ells, phi, r0_dk)
    if (
        check_options(randoms, options) & {"box", "data2", "randoms2", "graded"}
        or options.get("los") == "firstpoint"
    ):
        raise InputError(
            "a jackknife takes one tracer in a survey, ungraded, with the mid-point line of sight"
        )
    check_mesh_options({"jackknife", *check_options(randoms, options)})
    layout = _layout(statistics, options)
    catalogs = checked_catalogs(data, randoms, layout, options)
    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        split = subsets_for(catalogs, options), options.get("seed") or 0
        return jackknife(
            catalogs["data"], catalogs["randoms"], statistics, layout, engine, regions, *split
        )


def as_xi_model(xi: XiSpec) -> XiModel:
    if isinstance(xi, str | os.PathLike):
        if not is_product(xi):
            return XiModel.of_table(*read_xi(xi))
        xi = load(xi, Multipoles)
    if isinstance(xi, Multipoles):
        radius = xi.counts.layout.radius
        return XiModel.measured(xi.counts, fit_correction(xi.counts, radius, "spline"), radius)
    if callable(xi):
        return XiModel.of_function(xi)
    return XiModel.of_table(*as_xi_table(np.asarray(xi), "xi"))


def _statistics(
    r0: float | None,
    k: BinSpec | None,
    r: BinSpec | None,
    ells: Ells,
    phi: str,
    r0_dk: float | None,
) -> dict[str, Estimator[Any]]:
    if (r0 is None) != (k is None) or (k is None and (r is None or r0_dk is not None)):
        raise InputError("give r0 and k for the power spectrum, r for ξ, or all three")
    statistics: dict[str, Estimator[Any]] = {}
    if r0 is not None and k is not None:
        statistics["P"] = PowerEstimator(resolve_bins(k, "k"), as_ells(ells), phi, r0, r0_dk)
    if r is not None:
        statistics["xi"] = XiEstimator(resolve_bins(r, "r"), as_ells(ells), phi)
    return statistics


def _requests(statistics: Mapping[str, Estimator[Any]], tracers: int) -> dict[str, Request]:
    if tracers == 1:
        return {name: Request(estimator) for name, estimator in statistics.items()}
    pairs = "11", "12", "22"
    return {f"{x}_{pair}": Request(y, pair) for x, y in statistics.items() for pair in pairs}


def _layout(statistics: Mapping[str, Estimator[Any]], options: CountOptions) -> Layout:
    demand = demand_of(list(statistics.values()))
    return Layout.serving(
        **demand, los=options.get("los"), box=box_of(options), orders=options.get("mu_orders")
    )


def _omega(
    data: Points,
    randoms: Points | None,
    statistics: Mapping[str, Estimator[Any]],
    xi: XiSpec | Mapping[str, XiSpec] | None,
    target: float,
    options: CountOptions,
) -> Omega:
    basis, layout = (
        Basis.serving(**demand_of(list(statistics.values()))),
        _layout(statistics, options),
    )
    pairs = ["11"] if options.get("data2") is None else ["11", "12", "22"]
    specs = xi if isinstance(xi, Mapping) else {} if xi is None else {"11": xi}
    if xi is not None and sorted(specs) != pairs:
        raise InputError(f"xi is needed for each pair of tracers: {', '.join(pairs)}")
    models = {pair: as_xi_model(spec) for pair, spec in specs.items()}
    catalogs = checked_catalogs(data, randoms, layout, options)
    seed = whole(options.get("seed") or 0, "seed", 0)

    with progress_display(options.get("progress", False)) as progress:
        engine = Engine(options.get("threads"), options.get("isa"), progress)
        ready = {
            role: Prepared.of(x, layout.box, engine.thread_count) for role, x in catalogs.items()
        }
        counts = {}
        for pair in pairs:
            own, trees = _of_pair(pair, catalogs), _of_pair(pair, ready)
            counter = Counter(own, layout.box, engine, options, "xi" in statistics, trees)
            counts[pair] = counter.random_pairs(layout)  # for Φ
            if not models or options.get("mesh"):  # to measure ξ, or to learn the mesh's filter
                counts[pair] = counter.with_data_pairs(counts[pair], layout)
        del catalogs, own, counter  # the sampler needs only their trees
        survey = survey_of(ready, counts, models, layout)
        requests = _requests(statistics, 1 + (len(pairs) > 1))
        return integrate(survey, basis, engine, seed, target, partial(noise_of, requests=requests))


def _of_pair(pair: str, by_role: Mapping[str, Value]) -> dict[str, Value]:
    """The catalogues of a pair of tracers, in the roles that its own measurement gives them."""
    endings = {"11": [("", "")], "22": [("", "2")]}.get(pair, [("", ""), ("2", "2")])
    kinds = (kind for kind in ("data", "randoms") if kind in by_role)
    return {kind + ours: by_role[kind + theirs] for kind in kinds for ours, theirs in endings}
