"""Tells the user how a run went: its warnings, its errors and its closing line."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pairspec.files import atomic
from pairspec.workflow.jobs import Job, read_json
from pairspec.workflow.plan import AnyPlan

NO_WARNING = "No job gave a warning."
_MOST_NAMED = 5  # the most catalogues that one warning or error names
INTERRUPTED = 130  # the exit status after Ctrl-C


def counted(number: int, one: str, many: str = "") -> str:
    """Returns a number with its noun, in the singular (`one`) or the plural (`many`)."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def receipts_of(plan: AnyPlan, run: str) -> list[dict[str, Any]]:
    """Returns the receipts that were written by the run whose name is `run`."""
    receipts = (read_json(job.receipt) for job in plan.jobs.values())
    return [receipt for receipt in receipts if receipt.get("run") == run]


def closing(
    receipts: Sequence[dict[str, Any]], seconds: float, pending: Sequence[Job], status: int
) -> str:
    """Returns the last line that a run prints.

    It takes the run's receipts, its elapsed seconds, the jobs that are still to do, and
    Snakemake's exit status.
    """
    done = [receipt for receipt in receipts if "lineage" in receipt]
    cpu = _duration(sum(receipt["cpu"] for receipt in done), "core-")
    line = f"Finished {counted(len(done), 'job')} in {_duration(seconds)}, with {cpu} of work."
    if not pending:
        return line if done or status else "Nothing to do: the results are up to date."
    if not status:
        how = "they were not asked for"
    elif any(job.failure().get("lasting") and not _damaged_inputs(job) for job in pending):
        how = "first mend what failed, or it will fail again"
    elif any(job.failure() for job in pending) or status == INTERRUPTED:
        how = "run the same command to continue"
    else:
        how = "Snakemake stopped, for the reason above"
    return f"{line} {len(pending):,} still to do: {how}."


def _duration(seconds: float, prefix: str = "") -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {prefix}{unit}"
    return f"{seconds:.0f} {prefix}seconds"


def remarks(plan: AnyPlan) -> list[str]:
    """Returns the warnings and then the errors of all jobs, as lines for the user."""
    return warnings_of(plan.jobs.values()) + errors_of(plan.jobs.values())


def warnings_of(jobs: Iterable[Job]) -> list[str]:
    return _grouped("warning", jobs, "warnings")


def errors_of(jobs: Iterable[Job]) -> list[str]:
    failed = [job for job in jobs if job.failure()]
    damaged = [path for job in failed for path in _damaged_inputs(job)]
    return _grouped("failed", failed, "errors") + damage_note(damaged, "The next run")


def damage_note(paths: Iterable[str], run: str) -> list[str]:
    """Returns a line which says that `run` makes these damaged files again, if there are any."""
    names = list(dict.fromkeys(paths))
    return [f"{run} makes these damaged files again: {_some_of(names)}."] * bool(names)


def write_remarks(lines: Sequence[str], root: Path) -> None:
    """Writes warnings.txt in the output folder."""
    text = "\n".join(lines or [NO_WARNING]) + "\n"
    with atomic(root / "warnings.txt") as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def _damaged_inputs(job: Job) -> list[str]:
    return [path for source, _ in job.sources for path in source.damaged(thorough=True)]


def _some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def _grouped(label: str, jobs: Iterable[Job], key: str) -> list[str]:
    """Returns one line for each distinct message that the jobs' receipts hold under `key`.

    A line has the `label`, the subjects of the jobs that gave the message, and the message.
    """
    subjects: dict[str, dict[str, None]] = defaultdict(dict)
    for job in jobs:
        receipt = read_json(job.receipt)
        if job.lineage in (receipt.get("lineage"), receipt.get("attempted")):
            for message in receipt.get(key, []):
                subjects[message][job.label] = None
    return [f"{label}: {_some_of(list(names))}: {text}" for text, names in subjects.items()]
