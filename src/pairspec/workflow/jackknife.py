"""The stage that makes jackknife covariances."""

from typing import Any

from pairspec.counting import Layout, default_subsets
from pairspec.covariance import jackknife as jackknives
from pairspec.files import prepared, save
from pairspec.workflow.stages import Stage, Task, estimator_of, weighting_of


def jackknife(
    task: Task,
    roles: list[str],
    requests: dict[str, dict[str, Any]],
    groups: list[list[str]],
    table: dict[str, Any] | None,
    regions: int,
    subsets: int | None,
    seed: int,
    theta_cut: float | None = None,
    upweighted: bool = False,
) -> None:
    """Counts once, and saves the jackknife covariance of each group of requests.

    The inputs are the catalogues of `roles`, and then any upweights.
    """
    catalogs = dict(zip(roles, map(prepared.read_unsorted, task.inputs[: len(roles)]), strict=True))
    weighting = weighting_of(task, roles, theta_cut, upweighted)
    estimators = {name: estimator_of(request) for name, request in requests.items()}
    numbers = {
        x: subsets or default_subsets(len(catalogs[x]) / len(catalogs["data"])) for x in roles[1:]
    }
    with task.engine() as engine:
        how = (
            Layout.for_request(**table) if table else None,
            engine,
            regions,
            numbers,
            seed,
            weighting,
        )
        everything = jackknives.jackknife(catalogs, estimators, *how)
    for index, names in enumerate(groups):
        for path in task.outputs[2 * index : 2 * index + 2]:
            save(everything.of(names), path)


STAGES: dict[str, Stage] = {"jackknife": jackknife}
