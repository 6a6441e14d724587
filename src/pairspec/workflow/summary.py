"""Tells the user what a plan will cost, before it is run."""

from collections import defaultdict
from collections.abc import Sequence

from pairspec.counting import Join, Layout
from pairspec.counting.options import COUNTED_ONLY
from pairspec.covariance.matrix import NEEDS_R0
from pairspec.theory.forecast import cautions
from pairspec.workflow import cost
from pairspec.workflow.jobs import THREADED, Job
from pairspec.workflow.manifest import FILE
from pairspec.workflow.outcome import counted
from pairspec.workflow.plan import Plan
from pairspec.workflow.schedule import Schedule
from pairspec.workflow.suite import OBSERVED


def estimate(plan: Plan) -> list[str]:
    """Returns the lines that `pairspec plan` prints: some notes, and then the cost of the jobs."""
    manifest, jobs = plan.manifest, list(plan.jobs.values())
    suite = ["the data"] if plan.config.catalogs.data else []
    suite += [counted(len(manifest.mocks), "mock")] if manifest.mocks else []
    subject = " and ".join(suite).capitalize()
    radii = [x.radius for x in plan.config.bin_layouts.values()]
    radii += [plan.layout.radius] * bool(plan.config.estimators)
    lines = [f"{subject}, with pairs counted to r = {max(radii):g}."]
    for region, tracers in manifest.typical_sizes.items():
        for role, typical in tracers.items():
            where = " ".join(filter(None, [region, "tracer 2" * role.endswith("2")]))
            randoms = f", {typical['randoms']:,} randoms" * bool(typical["randoms"])
            remark = f" ({where})" if where else ""
            lines.append(f"Estimated from {typical['data']:,} objects{randoms}{remark}.")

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
    lines += _far_pairs(plan) + _treatments(plan)
    lines += [
        f"{x} has too many bins for a covariance, and gets none." for x in plan.config.oversized
    ]
    lines += _submissions(Schedule(plan, pending, plan.config.has_batches))
    return [*lines, *note_on_radius(plan), *_cautions(plan), "", *table]


def _far_pairs(plan: Plan) -> list[str]:
    """Returns lines on the spectra whose far pairs come from meshes, if there are any."""
    if not (names := ", ".join(plan.config.joined_requests)):
        return []
    lines = [f"The far pairs of {names} come from meshes: {Join(**plan.manifest.far['join'])}."]
    return lines + [f"{names}: {NEEDS_R0}."] * bool(plan.config.theory)


def _treatments(plan: Plan) -> list[str]:
    """Returns lines on the bits, upweights and shifted randoms of the data and of the mocks."""
    manifest, used = plan.manifest, {}
    for id_ in [OBSERVED] * bool(plan.config.catalogs.data) + manifest.mocks[:1]:
        observed, roles = manifest.is_observed(id_), next(iter(manifest.samples[id_].values()))
        bits = ["bitweights"] * bool(plan.config.recipe(observed, "data").bit_columns)
        used["data" if observed else "mocks"] = bits + [x for x in roles if x in COUNTED_ONLY]
    lines = [f"The {x} have {' and '.join(y) or 'no weights of pairs'}." for x, y in used.items()]
    return lines * any(used.values())


def _submissions(schedule: Schedule) -> list[str]:
    """Returns a line on how many jobs would go to a cluster's queue, or no line if none would."""
    batches, single = len(schedule.batches), sum(x.stage in THREADED for x in schedule.single)
    if not batches + single:
        return []
    among = f", of which {counted(batches, 'batch', 'batches')} of mocks" * bool(batches)
    hours = (batches + single) * cost.SNAKEMAKE_SECONDS / 3600
    return [
        f"A queue gets {counted(batches + single, 'submission')}{among}. Snakemake adds "
        f"{_size(cost.SNAKEMAKE_BYTES)} to each, and {hours:.2g} core-hours in all."
    ]


def _cautions(plan: Plan) -> list[str]:
    """Returns the warnings about the bins and R0 of each power spectrum in the config."""
    estimators = {name: x.estimator() for name, x in plan.config.spectra.items() if x.r0}
    return [f"In {name}, {caution}." for name, x in estimators.items() for caution in cautions(x)]


def _row(name: str, jobs: Sequence[Job]) -> tuple[str, str, str, str, str, str]:
    """Returns one row of the costs. Memory is that of the largest job, and the rest are sums."""
    costs = [job.cost for job in jobs]
    pairs, hours = sum(x.pairs for x in costs), sum(x.seconds for x in costs) / 3600
    memory, disk = max((x.memory for x in costs), default=0), sum(x.disk for x in costs)
    time = f"{hours:.2g}" if hours < 10 else f"{hours:,.0f}"
    return name, f"{len(jobs):,}", f"{pairs:.1e}" if pairs else "", time, _size(memory), _size(disk)


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def note_on_radius(plan: Plan) -> list[str]:
    """Returns a note if pairs are counted further than the config needs, to reuse old counts."""
    needed = Layout.for_request(**plan.config.layout_settings()).radius
    if plan.layout.radius <= needed or not plan.config.estimators:
        return []
    return [
        f"Counts reach r = {plan.layout.radius:g}, to match those of earlier runs. To count "
        f"everything again to r = {needed:g}, delete {plan.config.output}/{FILE}."
    ]
