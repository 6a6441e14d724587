"""The stages that compare a model with the measurements, and that export them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pairspec import api
from pairspec.covariance import Covariance
from pairspec.estimators import Binned, PowerSpectrum
from pairspec.files import export as write_export
from pairspec.files import load, plain, read_matter_power, save
from pairspec.files.exports import paths_of
from pairspec.files.records import stamp
from pairspec.plots.bao import plot_bao
from pairspec.plots.models import plot_fit, plot_forecast
from pairspec.plots.style import save_figure
from pairspec.theory import MatterPower, fit_bao, fit_model
from pairspec.theory.result_window import Fitted
from pairspec.workflow import versions
from pairspec.workflow.stages import Task


def matter(
    task: Task, pk: str | None, camb: dict[str, Any] | None, column: str | int | None = None
) -> None:
    """Writes the matter power, from the user's file `pk` or from CAMB."""
    if pk:
        versions.remember(pk, task.root)
    table = read_matter_power(pk, column) if pk else MatterPower.from_camb(**camb or {})
    rows = np.column_stack([table.k, table.power]).tolist()
    plain.write_table(task.outputs[0], stamp("matter_power"), ["k", "P"], rows)


template = matter  # the same work, for the linear power of the BAO fits


def forecast(task: Task, request: dict[str, Any], parameters: dict[str, Any]) -> None:
    """Forecasts a spectrum. The inputs are the matter power, and a result that gives Φ."""
    measured = load(task.inputs[1], PowerSpectrum)
    survey = None if measured.counts.layout.box and request["r0"] else measured
    bins = {key: request[key] for key in ("r0", "k", "ells", "r0_dk")}
    result = api.forecast(read_matter_power(task.inputs[0]), **bins, **parameters, survey=survey)
    _save(task, result, plot_forecast)


def fit_parameters(task: Task, **options: Any) -> None:
    """Fits the model.

    The inputs are the matter power, one or more results, their covariance, and perhaps a jackknife
    to check the errors. With the option `mean`, the last input is the suite.
    """
    products: list[Any] = [load(path) for path in task.inputs[1:]]
    measured = [x for x in products if isinstance(x, Fitted)]
    options["mean"] = products.pop() if options.get("mean") else None
    covariance, *jackknives = products[len(measured) :]
    options["compare"] = jackknives[0] if jackknives else None
    result = fit_model(measured, covariance, read_matter_power(task.inputs[0]), **_read(options))
    _save(task, result, plot_fit)


def bao(task: Task, **options: Any) -> None:
    """Fits the BAO. The inputs are the template, a result, its covariance, and any suite."""
    products: list[Any] = [load(path) for path in task.inputs[1:]]
    measured, covariance, *suites = products
    with task.engine() as engine:
        options |= {"suite": next(iter(suites), None), "progress": engine.progress}
        result = fit_bao(measured, covariance, read_matter_power(task.inputs[0]), **_read(options))
    _save(task, result, plot_bao)


def _read(options: dict[str, Any]) -> dict[str, Any]:
    """Returns the options of a fit. JSON has turned the ℓ of their ranges into text."""
    ranges = {x: options[x] for x in ("k_range", "r_range") if isinstance(options.get(x), dict)}
    return options | {x: {int(ell): span for ell, span in y.items()} for x, y in ranges.items()}


def _save(task: Task, result: Any, draw: Callable[[Any], Any]) -> None:
    """Writes the three outputs: the whole result, its table and its plot."""
    save(result, task.outputs[0])
    save(result, task.outputs[1])
    save_figure(draw(result), task.outputs[2])


def export(task: Task, sacc: bool, **options: Any) -> None:
    """Exports results and their covariance. The SACC file is optional, so it is not an output."""
    results, covariance = _exported(task)
    stem = task.outputs[0].removesuffix("_data.txt")
    (optional := Path(f"{stem}.sacc")).unlink(missing_ok=True)
    task.extras += [optional] * sacc
    for suffix in (".txt", ".sacc")[: 1 + sacc]:
        write_export(results, covariance, stem + suffix, **options)


def lsstypes(task: Task, **options: Any) -> None:
    """Exports a result and any covariance. Only the file of the data vector is always written."""
    paths = paths_of(task.outputs[0].removesuffix("_data.h5") + ".h5")
    for path in paths:
        path.unlink(missing_ok=True)
    task.extras += write_export(*_exported(task), paths[0], **options)[1:]


def _exported(task: Task) -> tuple[list[Any], Covariance | None]:
    """Returns the inputs of an export: its results, and the covariance that may follow them."""
    products: list[Any] = [load(path) for path in task.inputs]
    covariance = products.pop() if isinstance(products[-1], Covariance) else None
    return products, covariance


def pycorr(task: Task) -> None:
    write_export(load(task.inputs[0], Binned), None, task.outputs[0])
