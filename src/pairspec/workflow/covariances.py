"""The stages that make covariances, of the suite, from theory and by jackknife."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pairspec.api.clustering import as_linear, as_xi_model, clustering_of
from pairspec.api.data_vector import is_from_mesh
from pairspec.api.given_survey import GivenSurvey
from pairspec.api.inputs import method_for
from pairspec.api.windows import measured_windows, targets_of
from pairspec.base import warn
from pairspec.counting import BinLayout, Layout, PairCounts
from pairspec.covariance import Covariance, SampleCovariance, check_outliers, gaussian
from pairspec.covariance.basis import Basis
from pairspec.covariance.jackknife import JackknifeRequest, by_jackknife
from pairspec.covariance.omega import combine_omegas
from pairspec.covariance.projection import Request
from pairspec.covariance.sample import join, sample_covariance
from pairspec.covariance.sampler import integrate
from pairspec.covariance.survey import survey_of
from pairspec.covariance.triples.theory import following, spectrum_beside, triple_theory
from pairspec.covariance.windows.functions import RegionWindows, region_windows
from pairspec.covariance.windows.terms import Windows
from pairspec.covariance.windows.theory import window_theory
from pairspec.estimators import Measurement, MeshBispectrum, PowerEstimator
from pairspec.files import load, plain, prepared, read_covariance, read_matter_power, save
from pairspec.files.angular_files import as_upweights
from pairspec.plan import Method
from pairspec.plan.rules import FAR
from pairspec.workflow import versions
from pairspec.workflow.names import unescape
from pairspec.workflow.stages import Task, add_up, by_role, estimator_of


def covariance(task: Task, title: str, blocks: list[str] | None = None) -> None:
    """Makes a sample covariance. The inputs are one result per mock, or covariances to join.

    Covariances of several samples get the names `blocks`.
    """
    mean, correlation = task.outputs[2:]
    if isinstance(load(task.inputs[0]), SampleCovariance):
        parts = [load(path, SampleCovariance) for path in task.inputs]
        for index, name in enumerate(blocks or ()):
            (block,) = parts[index].blocks.values()
            parts[index] = replace(parts[index], blocks={name: block})
        suite = join(parts)
    else:
        ids = [unescape(Path(path).stem) for path in task.inputs]
        suite = sample_covariance({title: (load(x, Measurement) for x in task.inputs)}, ids)
    check_outliers(suite)
    _save(task, suite, "precision.txt")
    plain.write_mean(suite, mean)
    plain.write_matrix(suite, correlation, "correlation")


def omega(
    task: Task,
    roles: list[str],
    counts: dict[str, list[int]],
    xi: dict[str, str],
    table: dict[str, Any],
    edges: list[float],
    orders: int,
    noise: float,
    seed: int,
    part: int,
    parts: int,
) -> None:
    """Samples one of the `parts` of Ω.

    The first inputs are the catalogues of `roles`. For each pair of tracers, `counts` gives the
    indices of the inputs that hold its counts. `edges` and `orders` define the basis of Ω.
    """
    catalogs = by_role(task, roles)
    totals = {
        pair: add_up(load(task.inputs[i], PairCounts) for i in places) if places else None
        for pair, places in counts.items()
    }
    for path in xi.values():
        versions.remember(path, task.root)
    models = {pair: as_xi_model(path) for pair, path in xi.items()}
    survey = survey_of(catalogs, totals, models, Layout.for_request(**table))

    # Judge the noise in the finest useful bins, so that the user can change bins without sampling.
    basis = Basis(np.array(edges), orders)
    k = np.linspace(0, basis.k_max, max(round(basis.k_max * basis.radius / 5), 1) + 1)
    ells = tuple(range(0, 2 * orders, 2))
    finest = PowerEstimator(np.column_stack([k[:-1], k[1:]]), ells, "spline", basis.radius)
    requests = {pair: Request(finest, pair) for pair in counts}
    with task.engine(part, parts) as engine:
        ours = integrate(survey, basis, engine, seed, noise, requests)
    if (total := task.world.total(ours)) is not None:
        save(total, task.outputs[0])


def windows(
    task: Task,
    roles: list[str],
    counts: dict[str, list[int]],
    k_max: float | None = None,
    options: dict[str, Any] | None = None,
) -> None:
    """Finds the window functions of one region. The first settings are as for `omega`.

    A bispectrum from a mesh has no counts. So if its `k_max` is given, a spectrum is counted here,
    with these `options` of the API.
    """
    if k_max:
        given: Any = {"randoms": None, **(options or {}), "threads": task.threads}
        given |= zip(roles, map(prepared.read_unsorted, task.inputs), strict=True)
        survey = GivenSurvey({"": given}, method_for({FAR}, given["data"], given["randoms"], given))
        save(measured_windows(survey, {"P": spectrum_beside(k_max)}, None)[0], task.outputs[0])
        return
    trees = {role: each.tree for role, each in by_role(task, roles).items()}
    totals = {x: add_up(load(task.inputs[i], PairCounts) for i in y) for x, y in counts.items()}
    with task.engine() as engine:
        save(region_windows(trees, totals, engine), task.outputs[0])


def theory(
    task: Task,
    regions: list[list[int]],
    requests: dict[str, tuple[dict[str, Any], str]],
    alpha: float | None,
    noise: float,
    calibrate: bool = False,
    **for_windows: Any,
) -> None:
    """Makes the theory covariance of the `requests`, each with its pair of tracers.

    `regions` gives the indices of the inputs that hold each region's window functions, or the parts
    of its Ω. The result of any bispectrum from a mesh follows those. A last input may be a
    covariance to compare with.
    """
    products: list[Any] = [load(path) for path in task.inputs]
    each = [add_up(products[i] for i in parts) for parts in regions]
    estimate: Any = products[-1] if isinstance(products[-1], Covariance) else None
    asked = {name: Request(estimator_of(x), pair) for name, (x, pair) in requests.items()}
    if calibrate and estimate is None:
        warn(f"{gaussian.NEEDS_SAMPLES}, so this theory is Gaussian")
    if for_windows:
        strict, whole = for_windows.pop("strict"), _with_models(each, task, **for_windows)
        pairs = {name: x for name, x in asked.items() if not is_from_mesh(x.estimator)}
        targets = targets_of(whole, pairs)
        if like := next((x for x in products if isinstance(x, MeshBispectrum)), None):
            whole, block = following(whole, like)
            parts = {name: targets.get(name, block) for name in asked}
            result = triple_theory(whole, parts, alpha, estimate, calibrate)
        else:
            result = window_theory(whole, targets, alpha, estimate, calibrate, strict)
    else:
        result = gaussian.theory(combine_omegas(each), asked, alpha, estimate, calibrate, noise)
    _save(task, result, "theory_precision.txt")


def _with_models(
    regions: list[RegionWindows],
    task: Task,
    xi: dict[str, str],
    power: dict[str, str],
    pk: str | None,
    pk_column: str | int | None,
) -> Windows:
    """Joins the regions' windows, and reads the user's files of the clustering."""
    for path in filter(None, [*xi.values(), *power.values(), pk]):
        versions.remember(path, task.root)
    linear = as_linear(read_matter_power(pk, pk_column)) if pk else None
    return Windows.of(
        regions, clustering_of(xi or None, power or None, [*regions[0].counts]), linear
    )


def matrix(task: Task, paths: list[str], mocks: int, blocks: list[str]) -> None:
    """Reads the user's own covariance of the inputs, which are the results of these `blocks`."""
    versions.remember(paths[0], task.root)
    results = {x: load(path, Measurement) for x, path in zip(blocks, task.inputs, strict=True)}
    save(read_covariance(paths[0], results, mocks), task.outputs[0])


def jackknife(
    task: Task,
    catalogs: dict[str, dict[str, int]],
    upweights: dict[str, dict[str, int]],
    requests: dict[str, dict[str, Any]],
    groups: list[list[str]],
    regions: int,
    options: dict[str, Any],
) -> None:
    """Saves the jackknife covariance of each group of requests.

    Groups that cover the same regions of the survey share one cut and one count. A group of fewer
    regions has a cut of its own, so that it too has the full number of jackknife regions.

    Args:
        task: The job. It has two outputs for each group.
        catalogs: For each region of the survey and each role, the index of its input.
        upweights: For each region and each pair of tracers that has upweights, their index.
        requests: The arguments of `_request` for each request.
        groups: The names of the requests in each data vector.
        regions: The number of jackknife regions.
        options: The config's `subsets` and `seed`.
    """
    asked = {name: _request(**each) for name, each in requests.items()}
    read = {
        region: {
            role: prepared.read_unsorted(task.inputs[i], with_values=True)
            for role, i in places.items()
        }
        for region, places in catalogs.items()
    }
    tables = {
        (region, pair): as_upweights(task.inputs[index])
        for region, places in upweights.items()
        for pair, index in places.items()
    }

    covered = [{x for name in names for x in asked[name].regions} for names in groups]
    for cover in dict.fromkeys(map(frozenset, covered)):
        ours = {i: names for i, names in enumerate(groups) if covered[i] == cover}
        wanted = {name: asked[name] for names in ours.values() for name in names}
        parts = {region: each for region, each in read.items() if region in cover}
        with task.engine() as engine:
            whole = by_jackknife(parts, wanted, tables, regions, options, engine, task.world.total)
        if whole is None:  # the first rank has it
            continue
        for index, names in ours.items():
            for path in task.outputs[2 * index : 2 * index + 2]:
                save(whole.of(names), path)


near_jackknife = jackknife  # the same work, for the requests that stand in for those without R0


def _request(
    request: dict[str, Any],
    method: dict[str, Any],
    layout: dict[str, Any],
    pair: str,
    regions: list[str],
) -> JackknifeRequest:
    """Makes a request from its settings, and from those of its method and its layout."""
    counted = BinLayout.of(layout) if "slices" in layout else Layout.for_request(**layout)
    how = replace(Method(**method), box=counted.box)
    return JackknifeRequest(estimator_of(request), how, counted, pair, regions)


def _save(task: Task, result: Covariance, precision: str) -> None:
    """Saves a covariance. Its precision matrix is not an output, since there may be none."""
    whole, matrix = task.outputs[:2]
    (inverse := Path(whole).with_name(precision)).unlink(missing_ok=True)
    save(result, whole)
    save(result, matrix)
    if result.precision is not None:
        plain.write_matrix(result, inverse, "precision")
        task.extras.append(inverse)
