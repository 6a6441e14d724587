"""Writes Snakemake's report, with a first page that shows the warnings and the main plots."""

import base64
import html
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from pairspec.files import atomic
from pairspec.workflow import SHARE, integrity, outcome
from pairspec.workflow.jobs import read_json, write_json
from pairspec.workflow.plan import AnyPlan

FILE = "report.html"
_RECEIPT = "receipts/report.json"
# The stages whose plots the first page shows. Their titles take a job's full name and its name.
_MAIN = {
    "plot_multipoles": "{0}",
    "plot_reconstruction": "{1}: before and after reconstruction",
    "bao": "{0}: the BAO",
}
_VARIABLE = "PAIRSPEC_CAPTION"  # the environment variable that holds the path of the first page
# Snakemake's own style keeps the first page narrow, and cuts off the top of a long one.
_STYLE = "<style>.max-w-lg {max-width: 60rem} .grow:has(.opening) {align-items: start}</style>"


def caption() -> str | None:
    """Returns the path of the first page if `write_report` started this process, or else None."""
    return os.environ.get(_VARIABLE)


def is_current(plan: AnyPlan) -> bool:
    """Says whether the report is whole, and shows the results of the last complete run."""
    root = Path(plan.output)
    receipt = read_json(root / _RECEIPT)
    is_of_run = bool(receipt) and receipt.get("run") == _last_run(plan)
    return is_of_run and (root / FILE).exists() and not integrity.changed(root, receipt["seals"])


def main_plots(plan: AnyPlan) -> dict[str, Path]:
    """Returns the plots of the first page, by title. A plot that is out of date is left out."""
    each = ((job, y) for x, y in _MAIN.items() for job in plan.jobs.values() if job.stage == x)
    return {
        title.format(job.full_name, job.name): Path(
            plan.output, job.outputs[-1][len(plan.root) + 1 :]
        )
        for job, title in each
        if job.is_done()
    }


def write_report(
    plan: AnyPlan, snakemake: Callable[[Sequence[str], Mapping[str, str]], int]
) -> None:
    """Writes report.html in the output folder, with the figures of the jobs that are done.

    `snakemake` runs Snakemake. It takes options and environment variables, and returns the exit
    status.
    """
    root = Path(plan.output)
    (root / FILE).unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as name:  # Snakemake would expand a $ in the output's path
        draft, page, opening, facts = (
            Path(name, file) for file in (FILE, "page.rst", "opening.html", "facts.yaml")
        )
        opening.write_text(_opening(plan), encoding="ascii", errors="xmlcharrefreplace")
        text = (SHARE / "workflow" / "report" / "workflow.rst").read_text()
        page.write_text(f".. raw:: html\n   :file: {opening}\n\n{text}")
        # If Snakemake is given metadata, it leaves the graph of the rules off the first page.
        facts.write_text(f"Mocks: {max(len(x.manifest.mocks) for x in plan.samples.values())}\n")
        options = ["--report", str(draft), "--report-metadata", str(facts), "--quiet", "all"]
        if (status := snakemake(options, {_VARIABLE: str(page)})) == outcome.INTERRUPTED:
            raise KeyboardInterrupt
        if status:
            raise OSError("the report could not be written: to see why, run again with --report")
        with atomic(root / FILE) as temporary:
            shutil.copyfile(draft, temporary)
    run = "" if plan.pending() else _last_run(plan)
    write_json(root / _RECEIPT, {"run": run, "seals": integrity.seals_of(root, [FILE])})


def _last_run(plan: AnyPlan) -> str | None:
    """Returns the name of the run that did the last job."""
    return read_json(plan.jobs["times", "all"].receipt).get("run")


def _opening(plan: AnyPlan) -> str:
    """Returns the HTML of the first page: failures, warnings, then the `main_plots`."""
    jobs = plan.jobs.values()
    errors, warnings = outcome.errors_of(jobs), outcome.warnings_of(jobs) or [outcome.NO_WARNING]
    parts = [_STYLE]
    for title, lines in {"Failures": errors, "Warnings": warnings}.items():
        parts += [f'<h2 class="opening">{title}</h2>'] * bool(lines)
        texts = (line.encode(errors="backslashreplace").decode() for line in lines)
        parts += [f"<p>{html.escape(text)}</p>" for text in texts]
    for name, path in main_plots(plan).items():
        image = base64.b64encode(path.read_bytes()).decode()
        parts.append(f'<h2>{name}</h2><img alt="{name}" src="data:image/png;base64,{image}">')
    return "\n".join(parts)
