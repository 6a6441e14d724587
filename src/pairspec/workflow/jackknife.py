"""The stage that makes jackknife covariances."""

from typing import Any

from pairspec.counting import Layout, Weighting
from pairspec.covariance import jackknife as jackknives
from pairspec.estimators import BinnedEstimator
from pairspec.files import prepared, save
from pairspec.files.angular_files import as_upweights
from pairspec.workflow.stages import Stage, Task, estimator_of


def jackknife(
    task: Task,
    catalogs: dict[str, dict[str, int]],
    upweights: dict[str, dict[str, int]],
    requests: dict[str, tuple[dict[str, Any], str, list[str]]],
    groups: list[list[str]],
    table: dict[str, Any],
    regions: int,
    subsets: int | None,
    seed: int,
    theta_cut: float | None,
) -> None:
    """Saves the jackknife covariance of each group of requests.

    Groups that cover the same regions of the survey share one cut and one count. A group of fewer
    regions has a cut of its own, so that it too has the full number of jackknife regions.

    Args:
        task: The job. It has two outputs for each group.
        catalogs: For each region of the survey and each role, the index of its input.
        upweights: For each region and each pair of tracers that has upweights, their index.
        requests: The settings of each request, its pair of tracers, and its regions.
        groups: The names of the requests in each data vector.
        table: The arguments of `Layout.for_request`.
        regions: The number of jackknife regions.
        subsets: The number of subsets of the randoms, or None for the default.
        seed: The seed that chooses the subsets.
        theta_cut: The θ cut in degrees, if there is one.
    """
    layout = Layout.for_request(**table)
    asked = {name: _request(*each, layout) for name, each in requests.items()}
    read = {
        region: {role: prepared.read_unsorted(task.inputs[i]) for role, i in places.items()}
        for region, places in catalogs.items()
    }
    weightings = {(x, y.pair): Weighting(theta_cut) for x in catalogs for y in asked.values()}
    for region, places in upweights.items():
        for pair, index in places.items():
            weightings[region, pair] = Weighting(theta_cut, as_upweights(task.inputs[index]))

    covered = [{x for name in names for x in asked[name].regions} for names in groups]
    for cover in dict.fromkeys(map(frozenset, covered)):
        ours = {i: names for i, names in enumerate(groups) if covered[i] == cover}
        wanted = {name: asked[name] for names in ours.values() for name in names}
        parts = {region: each for region, each in read.items() if region in cover}
        with task.engine() as engine:
            whole = jackknives.jackknife(parts, wanted, weightings, regions, subsets, seed, engine)
        for index, names in ours.items():
            for path in task.outputs[2 * index : 2 * index + 2]:
                save(whole.of(names), path)


def _request(
    settings: dict[str, Any], pair: str, regions: list[str], layout: Layout
) -> jackknives.Request:
    """Makes a request. `layout` is that of the moment tables, and also gives the geometry."""
    estimator = estimator_of(settings)
    bins = (
        estimator.layout(layout.los, layout.box) if isinstance(estimator, BinnedEstimator) else None
    )
    return jackknives.Request(estimator, bins or layout, pair, regions)


STAGES: dict[str, Stage] = {"jackknife": jackknife}
