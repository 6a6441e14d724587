"""Writes the text about a plan for the user: its cost before a run, and its outcome after."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from pairspec.counting import Layout
from pairspec.estimators import PowerEstimator
from pairspec.theory.forecast import cautions
from pairspec.workflow import cost
from pairspec.workflow.jobs import ON_CLUSTER, Job, read_json
from pairspec.workflow.manifest import FILE
from pairspec.workflow.plan import Plan
from pairspec.workflow.schedule import Schedule

_MOST_NAMED = 5  # the most samples that one warning or error names


def estimate(plan: Plan) -> list[str]:
    """Returns the lines that `pairspec plan` prints: some notes, and then the cost of the jobs."""
    manifest, jobs = plan.manifest, list(plan.jobs.values())
    mocks = len(manifest.mocks)
    suite = ["the data"] * bool(plan.config.catalogs.data)
    suite += [f"{mocks:,} mock{'s' * (mocks > 1)}"] * bool(mocks)
    lines = [
        f"{' and '.join(suite).capitalize()}, with pairs counted to r = {plan.layout.radius:g}."
    ]
    for region, tracers in manifest.census.items():
        for role, census in tracers.items():
            where = " ".join(filter(None, [region, "tracer 2" * role.endswith("2")]))
            randoms = f", {census['randoms']:,} randoms" * bool(census["randoms"])
            lines.append(
                f"Estimated from {census['data']:,} objects{randoms}{f' ({where})' * bool(where)}."
            )

    kinds = defaultdict(list)
    for job in jobs:
        kinds[job.kind].append(job)
    rows = [("", "jobs", "pairs", "core-hours", "memory/job", "disk")]
    rows += [_row(kind, each) for kind, each in kinds.items()]
    pending = plan.pending()
    rows += [_row("in all", jobs), _row("still to do", pending)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    lines += ["DR comes from a mesh, within the jobs of DD."] * plan.config.mesh
    lines += _submissions(Schedule(plan, pending, plan.config.has_batches))
    return [*lines, *kept_tables(plan), *_cautions(plan), "", *table]


def _submissions(schedule: Schedule) -> list[str]:
    """Returns a line on how many jobs would go to a cluster's queue, or no line if none would."""
    batches, single = len(schedule.batches), sum(x.stage in ON_CLUSTER for x in schedule.single)
    if not batches + single:
        return []
    among = f", of which {_counted(batches, 'batch', 'batches')} of mocks" * bool(batches)
    hours = (batches + single) * cost.SNAKEMAKE_SECONDS / 3600
    return [
        f"A queue gets {_counted(batches + single, 'submission')}{among}. Snakemake adds "
        f"{_size(cost.SNAKEMAKE_BYTES)} to each, and {hours:.2g} core-hours in all."
    ]


def _counted(number: int, one: str, many: str = "") -> str:
    """Returns a number with its noun, in the singular (`one`) or the plural (`many`)."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def _cautions(plan: Plan) -> list[str]:
    """Returns the warnings about the bins and R0 of each power spectrum in the config."""
    estimators = {name: spectrum.estimator(None) for name, spectrum in plan.config.spectra.items()}
    return [
        f"In {name}, {caution}."
        for name, estimator in estimators.items()
        if isinstance(estimator, PowerEstimator)
        for caution in cautions(estimator)
    ]


def _row(name: str, jobs: Sequence[Job]) -> tuple[str, str, str, str, str, str]:
    """Returns one row of the costs. Memory is that of the largest job, and the rest are sums."""
    costs = [job.cost for job in jobs]
    pairs, hours = sum(x.pairs for x in costs), sum(x.seconds for x in costs) / 3600
    memory, disk = max((x.memory for x in costs), default=0), sum(x.disk for x in costs)
    time = f"{hours:.2g}" if hours < 10 else f"{hours:,.0f}"
    return name, f"{len(jobs):,}", f"{pairs:.1e}" if pairs else "", time, _size(memory), _size(disk)


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def kept_tables(plan: Plan) -> list[str]:
    """Returns a note if pairs are counted further than the config needs, to reuse old counts."""
    needed = Layout.serving(**plan.config.table()).radius
    if plan.layout.radius <= needed:
        return []
    return [
        f"Counts reach r = {plan.layout.radius:g}, to match those of earlier runs. To count "
        f"everything again to r = {needed:g}, delete {plan.config.output}/{FILE}."
    ]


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
    line = f"Finished {_counted(len(done), 'job')} in {_duration(seconds)}, with {cpu} of work."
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
