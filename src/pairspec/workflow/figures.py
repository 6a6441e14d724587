"""The stages that draw the report's figures."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, PairspecWarning
from pairspec.covariance import Block, Covariance, SampleCovariance, TheoryCovariance
from pairspec.estimators import Bispectrum, Measurement, Multipoles, fit_correction
from pairspec.files import load
from pairspec.plots import bispectrum, checks, multipoles, suite, theory
from pairspec.plots.bao import plot_before_and_after
from pairspec.plots.style import notice, save_figure
from pairspec.plots.times import plot_times
from pairspec.workflow.jobs import read_json
from pairspec.workflow.stages import Task, estimator_of


def plot_multipoles(task: Task) -> None:
    """Draws one request. The inputs are the data's result, if any, then the suite or one mock.

    Without a suite, another covariance may follow, for the error bars.
    """
    products: list[Any] = [load(path) for path in task.inputs]
    if isinstance(products[-1], SampleCovariance):
        figure = multipoles.plot_with_errors(products[0] if products[1:] else None, products[-1])
    elif isinstance(products[-1], Covariance):
        figure = multipoles.plot_with_bars(products[0], products[-1].sigma)
    else:
        figure = multipoles.plot(products[0], mocks=products[1:])
    save_figure(figure, task.outputs[0])


def plot_reconstruction(task: Task, title: str) -> None:
    """Draws one request before and after. The inputs are two results, two suites, or both."""
    products: list[Any] = [load(path) for path in task.inputs]
    suites = [x for x in products if isinstance(x, SampleCovariance)]
    results = products[: len(products) - len(suites)]
    blocks = [*map(Block.of, results), *(y for x in suites for y in x.blocks.values())][:2]
    vectors = [x.vector for x in results], [x.mean for x in suites]
    save_figure(plot_before_and_after(blocks, *vectors, title), task.outputs[0])


def plot_suite(task: Task) -> None:
    """Draws a sample covariance, the first input. The others are the data's results, if any."""
    mocks = load(task.inputs[0], SampleCovariance)
    data = [load(path, Measurement).vector for path in task.inputs[1:]]
    correlation, precision, chi2 = task.outputs
    save_figure(suite.plot_correlation(mocks), correlation)
    save_figure(suite.plot_precision(mocks), precision)
    save_figure(suite.plot_chi2(mocks, np.concatenate(data) if data else None), chi2)


def plot_correction(task: Task, request: dict[str, Any], mocks: bool) -> None:
    """Draws Φ, and how much it changes the spectra. `mocks` says whether the inputs are mocks."""
    first = load(task.inputs[0], Multipoles)
    save_figure(checks.plot_phi(first, estimator_of(request).radius), task.outputs[0])
    corrected, uncorrected = _estimate_again(task, request | {"phi": "none"})
    figure = checks.plot_ratio(Block.of(first), corrected, uncorrected, _subject(task, mocks))
    save_figure(figure, task.outputs[1])


def plot_triangles(task: Task) -> None:
    save_figure(bispectrum.plot_phi(load(task.inputs[0], Bispectrum)), task.outputs[0])


def plot_truncation(task: Task, request: dict[str, Any], mocks: bool, radii: list[float]) -> None:
    """Compares a spectrum with the same one at another R0.

    The other R0 is the largest other one of the config's `radii`. If there is none, it is half of
    this R0, or twice it if the counts are too coarse for half.
    """
    first, r0 = load(task.inputs[0], Multipoles), estimator_of(request).radius
    others = [x for x in radii if x != request["r0"] and x <= first.counts.layout.radius]
    other = max(others, default=r0 / 2 if r0 / 2 >= first.counts.layout.smallest_r0 else 2 * r0)
    try:
        spectra = _estimate_again(task, request | {"r0": other, "r0_dk": None})
        figure = checks.plot_truncation(Block.of(first), *spectra, other, _subject(task, mocks))
    except InputError as error:  # a failed comparison must not stop the run
        figure = notice(f"There is no comparison with R0 = {other:g}: {error}.")
    save_figure(figure, task.outputs[0])


def plot_theory(task: Task) -> None:
    result = load(task.inputs[0], TheoryCovariance)
    omega, terms, comparison = task.outputs
    if result.windows:
        save_figure(theory.plot_windows(result.windows), omega)
    elif result.omega:
        save_figure(theory.plot_omega(result.omega), omega)
    save_figure(theory.plot_terms(result), terms)
    save_figure(theory.plot_comparison(result), comparison)


def plot_calibration(task: Task) -> None:
    save_figure(theory.plot_calibration(load(task.inputs[0], TheoryCovariance)), task.outputs[0])


def times(task: Task) -> None:
    """The last job: draws the time that each kind of job took, and lists all warnings."""
    from pairspec.workflow.outcome import warnings_of, write_remarks  # pydantic is slow to import
    from pairspec.workflow.plan import stored_plan

    jobs = stored_plan(task.root).jobs.values()
    kinds = defaultdict(list)
    for job in jobs:
        if "cpu" in (receipt := read_json(job.receipt)):
            kinds[job.kind].append([receipt[key] for key in ("elapsed", "cpu", "kernel")])
    save_figure(plot_times({kind: np.array(rows) for kind, rows in kinds.items()}), task.outputs[0])
    write_remarks(warnings_of(jobs), task.root)


def _estimate_again(task: Task, request: dict[str, Any]) -> tuple[Floats, Floats]:
    """Returns the inputs' multipoles, and those that their counts give for another `request`."""
    estimator, stored, anew = estimator_of(request), [], []
    with warnings.catch_warnings(action="ignore", category=PairspecWarning):  # the jobs gave them
        for path in task.inputs:
            result = load(path, Multipoles)
            correction = result.correction
            if estimator.phi == "none" or estimator.radius > correction.radius:
                correction = fit_correction(result.counts, estimator.radius, estimator.phi)
            stored.append(result.multipoles)
            anew.append(estimator.estimate(result.counts, correction).multipoles)
    return np.array(stored), np.array(anew)


def _subject(task: Task, mocks: bool) -> str:
    if len(task.inputs) > 1:
        return f"mean and scatter of {len(task.inputs)} mocks"
    return "one mock" if mocks else "the data"
