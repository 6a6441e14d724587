"""Shows the progress of a run.

`pairspec run` starts Snakemake as a child process. The child writes an announcement: a file that
lists the steps of the run. The parent reads it, and then watches the receipts of those steps.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pairspec.base import InputError, log
from pairspec.progress import LOG_INTERVAL
from pairspec.workflow.jobs import read_json, write_json
from pairspec.workflow.schedule import Schedule

VARIABLE = "PAIRSPEC_ANNOUNCEMENT"  # the environment variable with the announcement's path


def announce(schedule: Schedule, notes: list[str]) -> bool:
    """Writes the announcement, if a parent process asked for one. Returns whether one did.

    Each step is listed with its last receipt, its estimated seconds, and whether it finishes a
    member. The parent shows the `notes` to the user.
    """
    if not (path := os.environ.pop(VARIABLE, None)):
        return False
    plan = schedule.plan
    steps = [[job] for job in schedule.single]
    steps += [mock for batch in schedule.batches.values() for mock in batch.mocks]
    run = {"name": schedule.run, "folder": str(Path.cwd()), "output": plan.output}
    watched = [
        [jobs[-1].receipt, sum(job.cost.seconds for job in jobs), jobs[-1].stage == "assemble"]
        for jobs in steps
    ]
    write_json(path, run | {"steps": watched, "notes": notes})
    return True


def refuse(message: str) -> None:
    """Tells a parent process, if there is one, why the run cannot start."""
    if path := os.environ.get(VARIABLE):
        write_json(path, {"refusal": message})


class Monitor:
    """Watches a run from the parent process.

    A step is a single job, or one mock of a batch. It is done when its receipt is from this run.
    """

    def __init__(self, announcement: Path, log_path: Path | None) -> None:
        self._announcement, self._log_path = announcement, log_path
        self.run: dict[str, Any] = {}  # the announcement; empty for a dry run or a report
        self._left: list[tuple[str, float, bool]] = []

    def follow(self, has_ended: Callable[[float], bool]) -> None:
        """Shows progress until Snakemake ends.

        `has_ended(seconds)` waits for at most that time, and says whether Snakemake has ended.
        """
        while not self._has_started():
            if has_ended(0.2) and not self._has_started():
                return
        if not (self._left and self._log_path):  # no steps, or Snakemake shows its own progress
            return
        log.info("Snakemake's messages go to %s", self._log_path)
        with _line() as show:
            pause = 0.0
            while not has_ended(pause):
                start = time.monotonic()
                show(*self._progress())
                pause = max(0.5, 50 * (time.monotonic() - start))  # keeps file reading rare

    def check_refusal(self) -> None:
        """Raises the error for which the run did not start, if there was one."""
        if message := read_json(self._announcement).get("refusal"):
            raise InputError(message)

    def _has_started(self) -> bool:
        if not self.run and "steps" in (run := read_json(self._announcement)):
            self.run, self._left = run, run["steps"]
            for note in run["notes"]:
                log.warning("%s", note)
        return bool(self.run)

    def _progress(self) -> tuple[str, float]:
        """Returns a line of text, and the fraction of the estimated time that is done."""
        self._left = [step for step in self._left if not self._is_done(step[0])]
        steps = self.run["steps"]
        mocks, mocks_left = (sum(is_mock for *_, is_mock in x) for x in (steps, self._left))
        others, others_left = len(steps) - mocks, len(self._left) - mocks_left
        parts = [f"{mocks - mocks_left:,} of {mocks:,} catalogues"] * bool(mocks)
        parts += [f"{others - others_left:,} of {others:,} other jobs"] * bool(others)
        return ", ".join(parts), 1 - sum(x[1] for x in self._left) / sum(x[1] for x in steps)

    def _is_done(self, path: str) -> bool:
        receipt = read_json(Path(self.run["folder"], path))
        return "lineage" in receipt and receipt.get("run") == self.run["name"]


@contextmanager
def _line() -> Iterator[Callable[[str, float], None]]:
    """Yields a function that shows a text and the fraction done.

    In a terminal it updates one progress bar. Otherwise it logs a new line from time to time.
    """
    if sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = *progress.Progress.get_default_columns()[:3], progress.TimeElapsedColumn()
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=1)
            yield lambda text, done: bar.update(task, description=text, completed=done)
        return
    due, last = time.monotonic() + LOG_INTERVAL, ""

    def show(text: str, done: float) -> None:
        nonlocal due, last
        if text != last and time.monotonic() >= due:
            due, last = time.monotonic() + LOG_INTERVAL, text
            log.info("%s: %.0f%%", text, 100 * done)

    yield show
