"""The stage that makes jackknife covariances."""

from dataclasses import replace
from typing import Any

from pairspec.counting import BinLayout, Layout
from pairspec.covariance import jackknife as jackknives
from pairspec.files import prepared, save
from pairspec.files.angular_files import as_upweights
from pairspec.plan import Method
from pairspec.workflow.stages import Stage, Task, estimator_of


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
        region: {role: prepared.read_unsorted(task.inputs[i]) for role, i in places.items()}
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
            whole = jackknives.jackknife(
                parts, wanted, tables, regions, options, engine, task.world.total
            )
        if whole is None:  # the first rank has it
            continue
        for index, names in ours.items():
            for path in task.outputs[2 * index : 2 * index + 2]:
                save(whole.of(names), path)


def _request(
    request: dict[str, Any],
    method: dict[str, Any],
    layout: dict[str, Any],
    pair: str,
    regions: list[str],
) -> jackknives.JackknifeRequest:
    """Makes a request from its settings, and from those of its method and its layout."""
    counted = BinLayout.of(layout) if "slices" in layout else Layout.for_request(**layout)
    how = replace(Method(**method), box=counted.box)
    return jackknives.JackknifeRequest(estimator_of(request), how, counted, pair, regions)


STAGES: dict[str, Stage] = {"jackknife": jackknife}
