"""Tells the user what a plan will cost, before it is run."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from pairspec.counting import Join, Layout
from pairspec.memory import available_memory
from pairspec.mesh.resolution import too_narrow
from pairspec.plan import rules
from pairspec.theory.forecast import cautions
from pairspec.workflow import cost
from pairspec.workflow.jobs import THREADED, Job
from pairspec.workflow.manifest import FILE
from pairspec.workflow.outcome import counted
from pairspec.workflow.plan import AnyPlan, Plan
from pairspec.workflow.schedule import Schedule
from pairspec.workflow.suite import OBSERVED


def _each(plan: AnyPlan, lines_of: Callable[[Plan], list[str]]) -> list[str]:
    """Returns the lines of each sample. If there are several, each line names its own."""
    each = plan.samples.items()
    return [f"[{name}] " * bool(name) + line for name, x in each for line in lines_of(x)]


def _sample(plan: Plan) -> list[str]:
    """Returns lines on the catalogues of one sample, and on how they are measured."""
    manifest = plan.manifest
    suite = ["the data"] if plan.config.catalogs.data else []
    suite += [counted(len(manifest.mocks), "mock")] if manifest.mocks else []
    subject = " and ".join(suite).capitalize()
    radii = [x.radius for x in plan.config.bin_layouts.values()]
    radii += [plan.layout.radius] * bool(plan.config.estimators)
    lines = [f"{subject}, with pairs counted to r = {max(radii):g}." if radii else f"{subject}."]
    for region, tracers in manifest.typical_sizes.items():
        for role, typical in tracers.items():
            where = " ".join(filter(None, [region, "tracer 2" * role.endswith("2")]))
            randoms = f", {typical['randoms']:,} randoms" * bool(typical["randoms"])
            remark = f" ({where})" if where else ""
            lines.append(f"Estimated from {typical['data']:,} objects{randoms}{remark}.")
    if plan.config.reconstruction:
        settings = plan.config.reconstruction.settings(plan.config.tracers_in_use()[0])
        lines.append(f"Each catalogue is reconstructed: {settings}.")
    return lines + _methods(plan) + _treatments(plan)


def estimate(plan: AnyPlan) -> list[str]:
    """Returns the lines that `pairspec plan` prints: some notes, and then the cost of the jobs."""
    jobs, kinds = list(plan.jobs.values()), defaultdict(list)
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
    lines = _each(plan, _sample) + _submissions(Schedule(plan, pending, plan.config.has_batches))
    return [*lines, *notes(plan), *_each(plan, _cautions), *_lack_of_memory(pending), "", *table]


def _methods(plan: Plan) -> list[str]:
    """Returns a line on each count of pairs, and one on any far pairs."""
    config, lines = plan.config, []
    counts = [(method, ", ".join(names)) for method, names in config.counts.items() if names]
    for method, names in counts + [(config.resolved[x].method, x) for x in config.bin_layouts]:
        cut = f", θ cut {method.theta_cut:g}°" if method.theta_cut else ""
        dr = "from a mesh, within the jobs of DD" if method.dr == "mesh" else method.dr
        lines.append(f"The pairs of {names}: los {method.los}{cut}, DR {dr}.")
    if on_mesh := ", ".join(config.shell_layouts):
        lines.append(f"The triples of {on_mesh} come from a mesh.")
    if joined := ", ".join(plan.config.joined_requests):
        join = Join(**plan.manifest.far["join"])
        lines.append(f"The far pairs of {joined} come from meshes: {join}.")
    return lines + [f"warning: {x.warning}." for x in plan.config.resolved.values() if x.warning]


def _treatments(plan: Plan) -> list[str]:
    """Returns lines on the bits, upweights and shifted randoms of the data and of the mocks."""
    manifest, used = plan.manifest, {}
    for id_ in [OBSERVED] * bool(plan.config.catalogs.data) + manifest.mocks[:1]:
        observed, roles = manifest.is_observed(id_), next(iter(manifest.members[id_].values()))
        bits = ["bitweights"] * bool(plan.config.recipe(observed, "data").bit_columns)
        used["data" if observed else "mocks"] = bits + [x for x in roles if x in rules.SINGLE_PAIRS]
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


def _lack_of_memory(jobs: Sequence[Job]) -> list[str]:
    """Returns a line on the largest job if this machine cannot hold it, and otherwise no line."""
    largest = max(jobs, key=lambda job: job.cost.memory, default=None)
    if largest is None or largest.cost.memory <= (free := available_memory()):
        return []
    return [
        f"A job of the kind {largest.kind!r} needs {_size(largest.cost.memory)}, and this machine "
        f"has {_size(free)} free. Run it on larger nodes through a profile, or lower the largest k."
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


def notes(plan: AnyPlan) -> list[str]:
    return _each(plan, _notes) + ([] if isinstance(plan, Plan) else plan.fit_notes)


def _notes(plan: Plan) -> list[str]:
    """Returns notes on covariances and fits that will be missing, and on counts that are kept."""
    config = plan.config
    lines = [f"{x} has too many bins for a covariance, and gets none." for x in config.oversized]
    for kind in config.covariances:
        near = config.near_jackknives if kind == "jackknife" and not plan.manifest.mocks[1:] else {}
        causes = {name: config.obstacle(name, kind) for name in config.groups if name not in near}
        lines += [f"{name} gets no {kind}: {cause}." for name, cause in causes.items() if cause]
    for count in (x for x in plan.manifest.counts if config.counts.get(x.method)):
        needed = Layout.for_request(**config.layout_settings(count.method)).radius
        if count.layout.radius > needed:
            lines.append(
                f"Counts reach r = {count.layout.radius:g}, to match those of earlier runs. To "
                f"count everything again to r = {needed:g}, delete {config.output}/{FILE}."
            )
    for name, request in config.joined_requests.items():
        join, in_box = Join(**plan.manifest.far["join"]), bool(config.catalogs.box)
        if request.longest == math.inf and (remark := too_narrow(join, request.k_bins, in_box)):
            lines.append(f"In {name}, {remark}.")
    return lines + plan.fit_notes
