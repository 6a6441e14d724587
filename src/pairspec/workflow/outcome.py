"""Tells the user how a run went: its warnings, its errors and its closing line."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from pairspec.workflow.jobs import Job, read_json
from pairspec.workflow.plan import Plan

_MOST_NAMED = 5  # the most samples that one warning or error names


def counted(number: int, one: str, many: str = "") -> str:
    """Returns a number with its noun, in the singular (`one`) or the plural (`many`)."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def receipts_of(plan: Plan, run: str) -> list[dict[str, Any]]:
    """Returns the receipts that were written by the run whose name is `run`."""
    receipts = (read_json(job.receipt) for job in plan.jobs.values())
    return [receipt for receipt in receipts if receipt.get("run") == run]


def closing(receipts: Sequence[dict[str, Any]], seconds: float, pending: int, status: int) -> str:
    """Returns the last line that a run prints.

    It takes the run's receipts, its elapsed seconds, the number of jobs that are still to do, and
    Snakemake's exit status.
    """
    done = [receipt for receipt in receipts if "lineage" in receipt]
    cpu = _duration(sum(receipt["cpu"] for receipt in done), "core-")
    line = f"Finished {counted(len(done), 'job')} in {_duration(seconds)}, with {cpu} of work."
    if not pending:
        return line if done or status else "Nothing to do: the results are up to date."
    how = "run the same command to continue" if status else "they were not asked for"
    return f"{line} {pending:,} still to do: {how}."


def _duration(seconds: float, prefix: str = "") -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {prefix}{unit}"
    return f"{seconds:.0f} {prefix}seconds"


def remarks(plan: Plan) -> list[str]:
    """Returns the warnings and then the errors of all jobs, as lines for the user."""
    return warnings_of(plan.jobs.values()) + errors_of(plan.jobs.values())


def warnings_of(jobs: Iterable[Job]) -> list[str]:
    return _grouped("warning", jobs, "warnings")


def errors_of(jobs: Iterable[Job]) -> list[str]:
    return _grouped("failed", jobs, "errors")


def _grouped(label: str, jobs: Iterable[Job], key: str) -> list[str]:
    """Returns one line for each distinct message that the jobs' receipts hold under `key`.

    A line has the `label`, the subjects of the jobs that gave the message, and the message.
    """
    subjects: dict[str, dict[str, None]] = defaultdict(dict)
    for job in jobs:
        receipt = read_json(job.receipt)
        if job.lineage in (receipt.get("lineage"), receipt.get("attempted")):
            for message in receipt.get(key, []):
                subjects[message][job.subject] = None
    lines = []
    for message, names in subjects.items():
        more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        lines.append(f"{label}: {', '.join(list(names)[:_MOST_NAMED])}{more}: {message}")
    return lines
