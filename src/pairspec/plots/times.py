"""A plot of the time that the jobs of a workflow took."""

from collections.abc import Mapping

import numpy as np

from pairspec.base import Floats
from pairspec.plots import style


def plot_times(kinds: Mapping[str, Floats]) -> "style.Figure":
    """Plots the CPU time of each kind of job, and the elapsed time of each job.

    `kinds` maps each kind of job to an array with one row for each job. The three columns are in
    seconds: the elapsed time, the CPU time, and the CPU time in the counting kernel.
    """
    figure = style.new_figure(9.6, 1.6 + 0.36 * len(kinds))
    left, right = figure.subplots(1, 2, sharey=True)
    _, cpu, kernel = np.array([jobs.sum(axis=0) for jobs in kinds.values()]).T
    unit, seconds = ("hours", 3600) if cpu.sum() > 7200 else ("minutes", 60)
    names = [f"{kind} ({len(jobs):,})" for kind, jobs in kinds.items()]
    left.barh(names, kernel / seconds, color=style.BLUE, label="counting pairs")
    left.barh(names, (cpu - kernel) / seconds, left=kernel / seconds, color="0.7", label="the rest")
    left.invert_yaxis()
    left.set(xlabel=f"core-{unit}", ylabel="kind of job (number)")
    left.legend(frameon=False)
    share = f"{kernel.sum() / cpu.sum():.0%} of it counting pairs"
    left.set_title(f"{cpu.sum() / seconds:.3g} core-{unit}, {share}", fontsize="medium")

    for row, jobs in enumerate(kinds.values()):
        spread = np.linspace(-0.3, 0.3, len(jobs) + 2)[1:-1]
        right.plot(jobs[:, 0], row + spread, ".", color=style.BLUE, markersize=4)
    right.set_xscale("log")
    style.logarithmic(right.xaxis, right.get_xlim()[1] / right.get_xlim()[0])
    right.set_xlabel("elapsed seconds")
    right.set_title("Each job", fontsize="medium")
    return figure
