"""Writes Snakemake's report, with a first page that shows the warnings and the main plots."""

import base64
import html
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from pairspec.files import atomic
from pairspec.workflow import SHARE
from pairspec.workflow.plan import Plan

FILE = "report.html"
_VARIABLE = "PAIRSPEC_CAPTION"  # the environment variable that holds the path of the first page
# Snakemake's own style keeps the first page narrow, and cuts off the top of a long one.
_STYLE = "<style>.max-w-lg {max-width: 60rem} .grow:has(.opening) {align-items: start}</style>"


def caption() -> str | None:
    """Returns the path of the first page if `write_report` started this process, or else None."""
    return os.environ.get(_VARIABLE)


def write_report(plan: Plan, snakemake: Callable[[Sequence[str], Mapping[str, str]], int]) -> None:
    """Writes report.html in the output folder.

    `snakemake` runs Snakemake. It takes options and environment variables, and returns the exit
    status.
    """
    root = Path(plan.config.output)
    (root / FILE).unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as name:  # Snakemake would expand a $ in the output's path
        draft, page, opening, facts = (
            Path(name, file) for file in (FILE, "page.rst", "opening.html", "facts.yaml")
        )
        opening.write_text(_opening(plan, root), encoding="ascii", errors="xmlcharrefreplace")
        text = (SHARE / "workflow" / "report" / "workflow.rst").read_text()
        page.write_text(f".. raw:: html\n   :file: {opening}\n\n{text}")
        # If Snakemake is given metadata, it leaves the graph of the rules off the first page.
        facts.write_text(f"Mocks: {len(plan.manifest.mocks)}\n")
        options = ["--report", str(draft), "--report-metadata", str(facts), "--quiet", "all"]
        if snakemake(options, {_VARIABLE: str(page)}):
            raise OSError("the results are complete, but the report failed: try it with --report")
        with atomic(root / FILE) as temporary:
            shutil.copyfile(draft, temporary)


def _opening(plan: Plan, root: Path) -> str:
    """Returns the HTML of the first page: the warnings, then the plot of each statistic."""
    warnings = html.escape((root / "warnings.txt").read_text(encoding="utf-8"))
    parts = [_STYLE, '<h2 class="opening">Warnings</h2>']
    parts += [f"<p>{line}</p>" for line in warnings.splitlines()]
    for name in plan.config.requests:
        image = base64.b64encode((root / "plots" / f"{name}.png").read_bytes()).decode()
        parts.append(f'<h2>{name}</h2><img alt="{name}" src="data:image/png;base64,{image}">')
    return "\n".join(parts)
