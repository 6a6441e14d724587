"""The covariance of one survey, from theory."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Unpack

from pairspec.api.clustering import (
    PowerSpec,
    XiSpec,
    as_linear,
    as_xi_model,
    by_pair,
    clustering_of,
)
from pairspec.api.data_vector import (
    all_features,
    block_endings,
    check_field,
    is_from_mesh,
    of_pairs,
    options_like,
    requests_of,
    statistics_for,
    statistics_of_blocks,
    to_count,
)
from pairspec.api.given_survey import GivenSurvey
from pairspec.api.inputs import (
    method_for,
    with_stated_box,
)
from pairspec.api.omega import sampled_omega
from pairspec.api.survey_regions import SurveyRegions, by_region
from pairspec.api.windows import measured_windows, targets_of
from pairspec.base import Floats, InputError, positive, warn, whole
from pairspec.counting.options import CountOptions, Points, check_nothing_to_count, given_names
from pairspec.covariance import TheoryCovariance
from pairspec.covariance.advice import DEFAULT_NOISE
from pairspec.covariance.gaussian import NEEDS_SAMPLES, Empirical, theory
from pairspec.covariance.triples.theory import check_geometry, following, triple_theory
from pairspec.covariance.windows.terms import Windows
from pairspec.covariance.windows.theory import near_request, window_theory
from pairspec.estimators import Bispectrum, MeshBispectrum, Multipoles
from pairspec.estimators.joining import NearRadius
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.estimators.windowed import LARGE_R0
from pairspec.estimators.xi import FarXi
from pairspec.files import PathLike
from pairspec.options import Option, with_options
from pairspec.plan import rules
from pairspec.plan.method import features_of
from pairspec.theory import MatterPower

_MESH_TRIPLES = rules.THEORY, rules.TRIPLES, rules.MESH_TRIPLES


@with_options
def theory_covariance(
    data: Points | TheoryCovariance,
    randoms: Points | None = None,
    *,
    r0: R0 | None = None,
    k: KBins | None = None,
    r: RBins | None = None,
    ells: EvenElls = DEFAULT_ELLS,
    phi: Phi = "spline",
    r0_dk: R0dk = None,
    near_radius: NearRadius = None,
    far_pairs: FarXi = None,
    survey_regions: SurveyRegions = None,
    xi: XiSpec | Mapping[str, XiSpec] | None = None,
    power: PowerSpec | Mapping[str, PowerSpec] | None = None,
    pk: PathLike | MatterPower | Callable[[Floats], Floats] | None = None,
    like: Multipoles | Bispectrum | MeshBispectrum | None = None,
    compare: Empirical | None = None,
    jackknife: Annotated[
        int | None,
        Option(
            "Compare with a jackknife of this many regions. Without r0, a jackknife of the near "
            "pairs gives the connected part.",
            "N",
        ),
    ] = None,
    calibrate: Annotated[
        bool,
        Option("Add the connected part of the covariance, fitted to the mocks or the jackknife."),
    ] = False,
    alpha: Annotated[
        float | None,
        Option(
            "The factor α on the shot noise (Eq. 5.5). By default it is fitted to the mocks or to "
            "the jackknife, if there are any, and else 1.",
            limits={"gt": 0},
        ),
    ] = None,
    noise: Annotated[
        float | None,
        Option(
            "Sample a survey's Ω until its noise, as a Kullback-Leibler divergence, is below this.",
            default=DEFAULT_NOISE,
            limits={"gt": 0},
        ),
    ] = None,
    integrals: Annotated[
        str | None,
        Option(
            "Sample the paper's Ω, or use the window functions. By default it is Ω where that "
            "serves: with r0 and Φ, and without a θ cut, upweights, shifted randoms, power or pk.",
            choices=rules.INTEGRALS,
        ),
    ] = None,
    **options: Unpack[CountOptions],
) -> TheoryCovariance:
    """Computes the Gaussian covariance of P_ℓ(k), of ξ_ℓ(r), or of both (Eq. 5.5 and Eq. 5.8).

    The data vector holds P if `k` is given, and then ξ if `r` is. With a second tracer each comes
    three times: for the first tracer, across both, and for the second. It may end with a
    bispectrum. Give the options that the measurement has.

    Args:
        data: As for `power_spectrum`. It may also be an earlier result of this function, whose
            window functions or Ω are then used again: for new bins, or by default for its own.
            With `survey_regions`, each
            catalogue is a path with {region}, or a mapping from those names to catalogues.
        randoms: As for `power_spectrum`.
        xi: The galaxies' correlation function. By default the clustering is measured from the data,
            and smoothed. It may be an array, a table or a file with the columns r, ξ_0, ξ_2, ...; a
            measured result; or a function of r and μ. For two tracers, give a mapping from "11",
            "12" and "22" to these.
        power: In place of `xi`, a model of the galaxies' spectrum without shot noise: a function of
            k and μ, or an array, a table or a file with the columns k, P_0, P_2, ...
        pk: The linear matter power at the galaxies' redshift, as a `MatterPower`, a file or a
            function of k. It adds the super-sample and local-average terms of a survey.
        like: A measured P or ξ. Its method and meshes are followed, and without `k` and `r` its
            bins too. If it is of these catalogues, they are not counted again. It may instead be
            a bispectrum, which is added to the data vector. One with `r0` must be of a box.
        compare: A `SampleCovariance` or `JackknifeCovariance` of the same data vector. Without
            `r0`, a jackknife may be of any spectrum that has one.
    """
    if isinstance(data, TheoryCovariance) and all(x is None for x in (like, k, r, r0, r0_dk)):
        statistics = statistics_of_blocks(data.blocks, None if ells == DEFAULT_ELLS else ells)
    else:
        statistics = statistics_for(like, r0, k, r, ells, phi, r0_dk, near_radius, far_pairs)
    _check_samples(compare, jackknife, calibrate)
    alpha = None if alpha is None else positive(alpha, "alpha")
    own: dict[str, Any] = {"xi": xi, "power": power, "pk": pk, "noise": noise}
    own["regions"], measured = survey_regions, like if isinstance(like, Multipoles) else None
    if triples := like if isinstance(like, MeshBispectrum) else None:
        check_field(triples, rules.THEORY)
    if isinstance(data, TheoryCovariance):
        own |= {"randoms": randoms, "jackknife": jackknife, "integrals": integrals, **options}
        if measured:
            cut = next(iter(data.blocks.values())).theta_cut
            _check_like(measured, cut, any(name.endswith("_12") for name in data.blocks))
        is_connected = data.calibration and data.calibration.excess.any()
        is_fitted = data.alpha != 1 or is_connected or data.scales is not None
        if data.windows and is_fitted and compare is None and alpha is None:
            warn("the saved calibration and α are not carried over, so this matrix is Gaussian")
        return _from_saved(data, statistics, own, triples, alpha, compare, calibrate)

    options = options_like(measured) | options
    if survey_regions is None:
        data, options = with_stated_box(data, options)
    if triples:
        check_geometry(triples, options.get("box") is not None)
        options = options_like(triples) | options
    regions = by_region({"data": data, "randoms": randoms, **options}, survey_regions)
    first = next(iter(regions.values()))
    features = theory_features(statistics, first | own, integrals, jackknife)
    if isinstance(like, Bispectrum) and not like.counts.layout.box:
        rules.check({rules.THEORY, rules.TRIPLES, "randoms"})
    method = method_for(features & {rules.FAR}, first["data"], first["randoms"], first)
    if measured:
        _check_like(measured, method.theta_cut, method.cross)
    pairs, sample = list(block_endings(method.cross).values()), GivenSurvey(regions, method)

    if rules.OMEGA in features:
        models, target = (
            by_pair(xi, "xi", pairs, as_xi_model),
            positive(DEFAULT_NOISE if noise is None else noise, "noise"),
        )
        compare = compare if jackknife is None else sample.jackknife(statistics, jackknife)
        omega = sampled_omega(sample, statistics, models, target)
        return theory(omega, requests_of(statistics, pairs), alpha, compare, calibrate, target)

    spectra, linear = clustering_of(xi, power, pairs), None if pk is None else as_linear(pk)
    windows = Windows.of(measured_windows(sample, to_count(statistics), measured), spectra, linear)
    if jackknife is not None and method.far:
        near = near_request(statistics, windows.counts["11"].layout.radius, method.box)
        compare = sample.jackknife({"P": near}, jackknife)
    elif jackknife is not None:
        compare = sample.jackknife(statistics, jackknife)
    return _of_windows(windows, statistics, triples, alpha, compare, calibrate)


def _of_windows(
    windows: Windows, statistics: Mapping[str, Any], like: MeshBispectrum | None, *fitting: Any
) -> TheoryCovariance:
    """Returns the covariance from the windows. `fitting` is alpha, compare and calibrate."""
    targets = targets_of(windows, requests_of(of_pairs(statistics), list(windows.counts)))
    if "B" not in statistics:
        return window_theory(windows, targets, *fitting)
    windows, block = following(windows, like) if like else (windows, statistics["B"])
    return triple_theory(windows, {**targets, "B": block}, *fitting)


def theory_features(
    statistics: Mapping[str, Any],
    options: Mapping[str, Any],
    integrals: str | None,
    jackknife: int | None,
) -> set[str]:
    """Returns the features of a theory covariance, with its integrals, or refuses them."""
    if is_from_mesh(statistics.get("B")):
        # The other options, such as a θ cut, concern only the pairs.
        shared = {x: options.get(x) for x in ("data2", "noise")} | {"jackknife": jackknife}
        chosen = rules.integrals_for(_MESH_TRIPLES, integrals)
        rules.check({*_MESH_TRIPLES, *given_names(shared), chosen})
    statistics = to_count(statistics)
    request = {rules.THEORY, *all_features(statistics)}
    # Ω describes a large R0 as a count of all pairs, even where a mesh would give the far ones.
    features = features_of(request - {rules.LARGE}, options)
    if (chosen := rules.integrals_for(features, integrals)) == rules.WINDOWS:
        features = features_of(request, options)
    is_counted = jackknife is not None and rules.FAR not in features
    rules.check({*features, chosen, *[rules.JACKKNIFE] * is_counted})
    if rules.FAR in features and "P" in statistics and statistics["P"].r0.min() < LARGE_R0:
        raise InputError(
            f"a ξ with far pairs goes with a spectrum without r0, or r0 ≥ {LARGE_R0:g}"
        )
    return features | {chosen}


def _check_like(like: Multipoles, theta_cut: float | None, has_second: bool) -> None:
    """Refuses a result that a covariance with this θ cut and these tracers cannot follow."""
    check_field(like, rules.THEORY)
    if like.method.theta_cut != theta_cut:
        raise InputError(
            f"like has theta_cut = {like.method.theta_cut}, but this covariance has {theta_cut}"
        )
    if like.method.cross and not has_second:
        raise InputError("like is a result of two tracers, so its covariance needs data2 too")


def _check_samples(compare: object, jackknife: int | None, calibrate: bool) -> None:
    if compare is not None and not isinstance(compare, Empirical):
        raise InputError("compare must be a covariance of mocks or of a jackknife")
    if compare is not None and jackknife is not None:
        raise InputError("give compare or jackknife, not both")
    if calibrate and compare is None and jackknife is None:
        raise InputError(NEEDS_SAMPLES)
    if jackknife is not None:
        whole(jackknife, "jackknife", 3)


def _from_saved(
    saved: TheoryCovariance,
    statistics: Mapping[str, Any],
    options: Mapping[str, Any],
    like: MeshBispectrum | None,
    *fitting: Any,
) -> TheoryCovariance:
    """Returns the covariance of new bins. `fitting` is alpha, compare and calibrate."""
    given = given_names(options)
    features = {rules.THEORY, *all_features(of_pairs(statistics)), *given}
    if is_from_mesh(statistics.get("B")):
        has_second = saved.windows and len(saved.windows.counts) > 1
        rules.check({*_MESH_TRIPLES, rules.OMEGA if saved.omega else "data2" * bool(has_second)})
    if omega := saved.omega:
        rules.check(features | {rules.OMEGA})
        check_nothing_to_count(given, "a saved Ω has")
        pairs = list(block_endings(len(omega.catalogs) > 1).values())
        return theory(omega, requests_of(statistics, pairs), *fitting)
    assert saved.windows
    windows, pairs, pk = saved.windows, list(saved.windows.counts), options["pk"]
    check_nothing_to_count(given - {"xi", "power", "pk"}, "saved window functions have")
    rules.check(features | {rules.WINDOWS, *["box"] * bool(windows.counts[pairs[0]].layout.box)})
    clustering = windows.clustering | clustering_of(options["xi"], options["power"], pairs)
    linear = windows.linear if pk is None else as_linear(pk)
    windows = replace(windows, clustering=clustering, linear=linear)
    return _of_windows(windows, statistics, like, *fitting)
