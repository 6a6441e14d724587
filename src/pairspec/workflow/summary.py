"""What a user is told of a plan: before a run its cost, and after it what went wrong."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from pairspec.counting import Layout
from pairspec.estimators import PowerEstimator
from pairspec.theory.forecast import cautions
from pairspec.workflow.jobs import Job, read_json
from pairspec.workflow.manifest import FILE
from pairspec.workflow.plan import Plan

_MOST_NAMED = 5


def estimate(plan: Plan) -> list[str]:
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
                f"Judged from {census['data']:,} objects{randoms}{f' ({where})' * bool(where)}."
            )

    kinds = defaultdict(list)
    for job in jobs:
        kinds[job.kind].append(job)
    rows = [("", "jobs", "pairs", "core-hours", "memory/job", "disk")]
    rows += [_row(kind, each) for kind, each in kinds.items()]
    rows += [_row("in all", jobs), _row("still to do", plan.pending())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    lines += ["DR comes from a mesh, within the jobs of DD."] * plan.config.mesh
    return [*lines, *kept_tables(plan), *_cautions(plan), "", *table]


def _cautions(plan: Plan) -> list[str]:
    estimators = {name: spectrum.estimator(None) for name, spectrum in plan.config.spectra.items()}
    return [
        f"In {name}, {caution}."
        for name, estimator in estimators.items()
        if isinstance(estimator, PowerEstimator)
        for caution in cautions(estimator)
    ]


def _row(name: str, jobs: Sequence[Job]) -> tuple[str, str, str, str, str, str]:
    costs = [job.cost for job in jobs]
    pairs, hours = sum(x.pairs for x in costs), sum(x.seconds for x in costs) / 3600
    memory, disk = max((x.memory for x in costs), default=0), sum(x.disk for x in costs)
    time = f"{hours:.2g}" if hours < 10 else f"{hours:,.0f}"
    return name, f"{len(jobs):,}", f"{pairs:.1e}" if pairs else "", time, _size(memory), _size(disk)


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def kept_tables(plan: Plan) -> list[str]:
    needed = Layout.serving(**plan.config.table()).radius
    if plan.layout.radius <= needed:
        return []
    return [
        f"Counts reach r = {plan.layout.radius:g}, as those of earlier runs do. To count "
        f"everything anew to r = {needed:g}, delete {plan.config.output}/{FILE}."
    ]


def warnings_of(jobs: Iterable[Job]) -> list[str]:
    return _grouped("warning", jobs, "warnings")


def errors_of(jobs: Iterable[Job]) -> list[str]:
    return _grouped("failed", jobs, "errors")


def _grouped(label: str, jobs: Iterable[Job], key: str) -> list[str]:
    """One line for each distinct message, with the names of those that it concerns."""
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
