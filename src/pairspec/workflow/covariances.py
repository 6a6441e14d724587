"""The stages that make covariances, of the suite and from theory."""

from pathlib import Path
from typing import Any

import numpy as np

from pairspec.api.covariances import as_xi_model
from pairspec.base import warn
from pairspec.counting import Layout, PairCounts
from pairspec.covariance import (
    Covariance,
    SampleCovariance,
    find_outliers,
    gaussian,
    join,
    sample_covariance,
)
from pairspec.covariance.basis import Basis
from pairspec.covariance.omega import Omega, combine_omegas
from pairspec.covariance.projection import Request
from pairspec.covariance.sampler import integrate
from pairspec.covariance.survey import survey_of
from pairspec.estimators import Measurement, PowerEstimator
from pairspec.files import load, plain, save
from pairspec.workflow import versions
from pairspec.workflow.names import unescape
from pairspec.workflow.stages import Stage, Task, add_up, by_role, estimator_of


def covariance(task: Task, title: str) -> None:
    """Makes a sample covariance. The inputs are one result per mock, or covariances to join."""
    mean, correlation = task.outputs[2:]
    if isinstance(load(task.inputs[0]), SampleCovariance):
        suite = join([load(path, SampleCovariance) for path in task.inputs])
    else:
        ids = [unescape(Path(path).stem) for path in task.inputs]
        suite = sample_covariance({title: (load(x, Measurement) for x in task.inputs)}, ids)
    if (test := find_outliers(suite)) and test.ids:
        warn(f"these mocks are outliers, and are kept: {', '.join(test.ids)}")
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
    with task.engine(part, parts) as engine:
        ours = integrate(
            survey, basis, engine, seed, noise, {x: Request(finest, x) for x in counts}
        )
    if (total := task.world.total(ours)) is not None:
        save(total, task.outputs[0])


def theory(
    task: Task,
    regions: list[list[int]],
    requests: dict[str, tuple[dict[str, Any], str]],
    alpha: float | None,
    noise: float,
    calibrate: bool = False,
) -> None:
    """Makes the theory covariance of the `requests`, each with its pair of tracers.

    `regions` gives the indices of the inputs that hold the parts of each region's Ω. A last input
    may be a covariance to compare with.
    """
    products: list[Any] = [load(path) for path in task.inputs]
    whole = combine_omegas([add_up(products[i] for i in parts) for parts in regions])
    estimate = None if isinstance(products[-1], Omega) else products[-1]
    asked = {name: Request(estimator_of(x), pair) for name, (x, pair) in requests.items()}
    if calibrate and estimate is None:
        warn(f"{gaussian.NEEDS_SAMPLES}, so this theory is Gaussian")
    result = gaussian.theory(whole, asked, alpha, estimate, calibrate)
    if result.noise > 2 * noise:
        warn(f"the sampling noise in these bins is {result.noise:.2g}: lower theory.noise")
    _save(task, result, "theory_precision.txt")


def _save(task: Task, result: Covariance, precision: str) -> None:
    """Saves a covariance. Its precision matrix is not an output, since there may be none."""
    whole, matrix = task.outputs[:2]
    (inverse := Path(whole).with_name(precision)).unlink(missing_ok=True)
    save(result, whole)
    save(result, matrix)
    if result.precision is not None:
        plain.write_matrix(result, inverse, "precision")
        task.extras.append(inverse)


STAGES: dict[str, Stage] = {x.__name__: x for x in (covariance, omega, theory)}
