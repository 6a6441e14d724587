"""The stages that measure. Each takes a `Task`, and as keywords the settings that the plan gives.

The setting `table` holds the arguments of `Layout.for_request` for a moment table.
"""

import operator
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

from pairspec import counting
from pairspec.base import log, warn
from pairspec.bins import as_bins
from pairspec.catalog import Catalog, Cosmology, as_box
from pairspec.catalog.frame import Frame
from pairspec.catalog.points import joined
from pairspec.counting import (
    AngularWeights,
    BinLayout,
    Engine,
    Join,
    Layout,
    PairCounts,
    Prepared,
    TripleLayout,
    Weighting,
)
from pairspec.counting.grading import ONLY_FOR_PHI
from pairspec.counting.randoms import SplitRandoms
from pairspec.counting.upweights import DESI_THETA, measure_upweights, within_randoms
from pairspec.estimators import STATISTICS, BinnedEstimator, MeshBispectrumEstimator, fit_correction
from pairspec.files import load, prepared, save
from pairspec.files.angular_files import as_upweights
from pairspec.files.catalogs import Unread, read_with_conversions
from pairspec.files.parts import other_parts
from pairspec.files.read_options import ReadOptions
from pairspec.files.recipe import Recipe
from pairspec.mesh import Smoother, SmoothRandoms
from pairspec.plan import Inputs, Method, Origin, Part, execute, parts_of, run
from pairspec.plan.parts import AnyLayout
from pairspec.plan.regions import combine_regions
from pairspec.progress import progress_display
from pairspec.threads import beside
from pairspec.workflow import versions
from pairspec.workflow.mpi import World


@dataclass
class Task:
    """The files and processors of one running job.

    Attributes:
        root: The output folder.
        kernel_seconds: The CPU time in the counting kernel. The stage sets it.
        extras: Files that the stage wrote beside its outputs. Snakemake does not know of them.
    """

    inputs: Sequence[str]
    outputs: Sequence[str]
    root: Path
    world: World
    threads: int
    kernel_seconds: float = 0.0
    extras: list[Path] = field(default_factory=list)

    @contextmanager
    def engine(self, chunk: int = 0, chunks: int = 1) -> Iterator[Engine]:
        """Gives the engine for this rank's share of a chunk. Only the first rank shows progress."""
        rank, ranks = self.world.rank, self.world.size
        with progress_display(rank == 0) as progress:
            yield Engine(self.threads, None, progress, chunk, chunks, rank, ranks)


def prepare(
    task: Task,
    role: str,
    paths: list[str],
    cosmology: dict[str, float] | None,
    reading: ReadOptions,
    table: dict[str, Any],
) -> None:
    """Reads, checks and sorts a catalogue once, however many jobs then use it."""
    remember, layout = _remembering(paths, task), Layout.for_request(**table)
    # The catalogue is freed at once, so its positions make room for the system's cache of the file.
    write = _sorted(_read(role, paths, reading, cosmology, layout, task), role, layout, task)
    beside(remember, partial(write, task.outputs[0]), task.threads)


def reconstruct(
    task: Task,
    role: str,
    paths: list[str],
    cosmology: dict[str, float] | None,
    reading: ReadOptions,
    table: dict[str, Any],
    options: dict[str, Any],
    stretch: tuple[float, float] | None = None,
) -> None:
    """Does what `prepare` does for the displaced data, and then for the shifted randoms.

    `options` are the keywords of `pairspec.reconstruct`. In a survey the input is the randoms. A
    box is reconstructed with its `stretch`, but is stored without it, as every prepared box is.
    """
    from pairspec import api  # most jobs do not need it

    remember, layout = _remembering(paths, task), Layout.for_request(**table)
    data = read_with_conversions(
        paths, _recipe(reading, cosmology, layout.box), True, "", task.threads
    )[0]
    randoms = prepared.read_unsorted(task.inputs[0], task.threads) if task.inputs else None
    if stretch and layout.box:
        counting.check_countable(role, data, layout.box)
        frame = Frame(layout.box, options["los"], stretch=stretch)
        data = data.changed(positions=frame.seen(data.positions), stated_box=None)
        options = options | {"box": frame.sides}
    moved = api.reconstruct(data, randoms, **options, threads=task.threads, progress=True)
    del data, randoms
    for catalog, own, path in zip(moved, (role, "shifted"), task.outputs, strict=True):
        if stretch and layout.box:
            catalog = catalog.changed(positions=catalog.positions / frame.sides * layout.box)
        _sorted(catalog, own, layout, task)(path)
    remember()


def write_reconstructed(
    task: Task,
    paths: list[str],
    files: dict[str, tuple[list[str], ReadOptions]],
    cosmology: dict[str, float] | None,
    options: dict[str, Any],
) -> None:
    """Writes what `pairspec reconstruct` would. `paths` and `files` are as in `measure`."""
    from pairspec.api.reconstructed_files import reconstruct_files  # most jobs do not need it

    remember = _remembering(paths, task)
    recipes = {role: _recipe(x, cosmology, options.get("box")) for role, (_, x) in files.items()}
    options = options | {"threads": task.threads, "progress": True}
    reconstruct_files({role: x for role, (x, _) in files.items()}, recipes, task.outputs, options)
    remember()


def _sorted(catalog: Catalog, role: str, layout: Layout, task: Task) -> Callable[[str], None]:
    """Sorts a catalogue, and returns a function that writes it to a path."""
    are_randoms = not (role.startswith("data") or layout.box)
    ready = Prepared.of(catalog, layout.box, task.threads, are_randoms, with_rows=True)
    ready = replace(ready, tree=ready.tree.probed(layout.radius, layout.box))
    return partial(prepared.write_prepared, ready, catalog.weights)


def _remembering(paths: list[str], task: Task) -> Callable[[], None]:
    """Returns a function that records the versions of the user's files. Call it after reading."""
    parts = (x for each in other_parts(paths).values() for x in each)
    return versions.to_remember([*paths, *parts], task.root)


def _read(
    role: str,
    paths: list[str],
    reading: ReadOptions,
    cosmology: dict[str, float] | None,
    layout: Layout,
    task: Task,
) -> Catalog:
    recipe = _recipe(reading, cosmology, layout.box)
    catalog, _ = read_with_conversions(paths, recipe, task.world.rank == 0, threads=task.threads)
    counting.check_countable(role, catalog, layout.box)
    return catalog


def _recipe(reading: ReadOptions, cosmology: dict[str, float] | None, box: Any = None) -> Recipe:
    return Recipe(Cosmology(**cosmology) if cosmology else None, reading, box and as_box(box))


def split(
    task: Task,
    seed: int,
    radius: float,
    graded: bool,
    subsets: int | None = None,
    sizes: Sequence[int] = (),
    outer_share: float | None = None,
    box: Sequence[float] | None = None,
) -> None:
    """Splits the randoms into subsets, sorts each by position into a tree, and saves the trees.

    Args:
        task: The job. Its inputs are the randoms of each tracer.
        seed: The seed of the split.
        radius: The radius of the counts, in Mpc/h. The neighbours within it are estimated for each
            tree, so that a count can be divided into chunks of equal work.
        graded: Whether DR is counted in tiers. If so, each tier gets a tree too.
        subsets: The number of subsets. By default each is about as large as the data.
        sizes: The number of data points of each tracer.
        outer_share: For a thinned RR, the share of the subsets that is counted to the full radius.
        box: The sides of the periodic box, if these are its shifted randoms.
    """
    randoms = [prepared.read_unsorted(path, task.threads) for path in task.inputs]
    first, second = randoms[0], randoms[1] if len(randoms) > 1 else None
    how = seed, task.threads, graded, outer_share, as_box(box) if box else None, radius, sizes
    parts = counting.split_randoms(first, second, subsets, *how)
    log.info("splitting %s into %d subsets", first.name, parts.how.subsets)
    prepared.write_split(parts, task.outputs[0])


def smooth(
    task: Task,
    roles: list[str],
    table: dict[str, Any],
    cell: float | None,
    join: dict[str, Any] | None = None,
    theta_cut: float | None = None,
    upweighted: bool = False,
) -> None:
    """Puts the randoms on a mesh. The inputs are those of RR: the randoms, then their subsets.

    With the fields of a `join`, the randoms also go on the meshes of the far pairs. Those need the
    θ cut, and must know whether any member is `upweighted`.
    """
    subsets, layout = prepared.map_split(task.inputs[-1]), Layout.for_request(**table)
    with task.engine() as engine:
        far = Join(**join) if join else None
        weighting = Weighting(theta_cut, AngularWeights({}, {}) if upweighted else None)
        unsorted = None
        if subsets.how.outer_share == ONLY_FOR_PHI:  # a single command would not sort them at all
            paths = zip(roles, task.inputs, strict=False)
            unsorted = {role: prepared.read_unsorted(x, task.threads) for role, x in paths}
        randoms = by_role(task, roles)
        smoother = Smoother(randoms, subsets, layout, cell, engine, far, unsorted, weighting)
        smoother.paint()
        prepared.write_smooth(smoother.finish(), task.outputs[0])


def upweights(
    task: Task,
    paths: list[str],
    roles: Sequence[str] = (),
    cosmology: dict[str, float] | None = None,
    targets: dict[str, tuple[list[str], ReadOptions]] | None = None,
    theta: list[list[float]] | None = None,
) -> None:
    """Writes the angular upweights of a member. Without `targets`, they are read from `paths`.

    Otherwise they are measured. The inputs are then the catalogues of `roles`, one for each region,
    and `targets` gives the paths and the reading options of the other roles.
    """
    for path in paths:
        versions.remember(path, task.root)
    table = None if targets else as_upweights(paths[0])
    if table is None:
        inputs = list(zip(roles, task.inputs, strict=True))
        catalogs = {
            role: joined([prepared.read_unsorted(y) for x, y in inputs if x == role])
            for role in set(roles)
        }
        for role, (files, reading) in (targets or {}).items():
            catalogs[role] = read_with_conversions(files, _recipe(reading, cosmology), True)[0]
        if targets and "data" in targets:  # a preset's full catalogue covers all regions
            catalogs = within_randoms(catalogs)
        with task.engine() as engine:
            table = measure_upweights(catalogs, as_bins(theta or DESI_THETA, "theta"), engine)
    save(table, task.outputs[0])


@dataclass(eq=False, kw_only=True)
class _StoredInputs(Inputs):
    """The inputs that earlier jobs have made. `path` holds the subsets or the smoothed randoms."""

    path: str

    def split(self, term: str, layout: Any) -> SplitRandoms:
        return prepared.map_split(self.path)

    def smoothed(self) -> SmoothRandoms:
        randoms = prepared.map_smooth(self.path)
        if self.engine.is_first:
            randoms.check(self.ready)
        return randoms


def count(
    task: Task,
    term: str,
    roles: list[str],
    chunk: int,
    chunks: int,
    table: dict[str, Any] | None = None,
    bins: dict[str, Any] | None = None,
    theta_cut: float | None = None,
    upweighted: bool = False,
    mesh: bool = False,
    join: dict[str, Any] | None = None,
    k_edges: Sequence[float] = (),
) -> None:
    """Counts one chunk of a term, shared among the job's ranks.

    Args:
        task: The job. Its inputs are the catalogues, then any upweights, and then the subsets or
            the smoothed randoms, if the job needs either.
        term: The term, such as "DR".
        roles: The role of each catalogue.
        chunk: Which chunk to count.
        chunks: The number of chunks.
        table: The layout, for a moment table.
        bins: The fields of the `BinLayout`, for a histogram.
        theta_cut: The θ cut in degrees, if there is one.
        upweighted: Whether there are angular upweights.
        mesh: Whether the job also takes DR and RD from the mesh. That is too quick for its own job.
        join: The fields of the `Join`, if the job needs them and has no smoothed randoms.
        k_edges: The wavenumbers that must be edges of the shells of those modes.
    """
    catalogs, upweights = by_role(task, roles), task.inputs[len(roles)] if upweighted else None
    for kind in ("randoms", "shifted"):
        if task.world.rank == chunk == 0 and catalogs.keys() == {"data", kind}:
            known = catalogs[kind].footprint, catalogs[kind].summary.name
            counting.check_footprint(catalogs["data"], *known, displaced=kind == "shifted")
    layout = BinLayout.of(bins) if bins else Layout.for_request(**table or {})
    has_subsets = len(task.inputs) > len(roles) + upweighted and not mesh
    parts = [Part(term, Origin.SUBSETS if has_subsets else Origin.POINTS)]
    parts = [Part(term, Origin.MODES)] if join and term == "DD" else parts
    parts += [Part("DR", Origin.MESH)] * mesh
    weighting, far = Weighting(theta_cut, as_upweights(upweights)), Join(**join) if join else None
    inputs = {"ready": catalogs, "weighting": weighting, "join": far, "k_edges": k_edges}
    _execute(task, parts, layout, chunk, chunks, **inputs)


def measure(
    task: Task,
    paths: list[str],
    files: dict[str, tuple[list[str], ReadOptions]],
    cosmology: dict[str, float] | None,
    table: dict[str, Any],
    join: dict[str, Any],
    options: dict[str, Any],
    theta_cut: float | None,
) -> None:
    """Makes all the counts of a member that has its own randoms, as a single command would.

    `files` has the paths and the reading options of each role, and `paths` lists all those paths.
    `options` are as in `Inputs`. The only input, if there is one, is the angular upweights.
    """
    remember, layout = _remembering(paths, task), Layout.for_request(**table)
    catalogs = {role: _read(role, *each, cosmology, layout, task) for role, each in files.items()}
    if task.world.rank == 0:
        remember()
    weighting = Weighting(theta_cut, as_upweights(next(iter(task.inputs), None)))
    treatments = ("angular_weights",) * bool(task.inputs)
    method = Method(None, layout.los, "mesh", theta_cut, treatments, "data2" in files, far=True)
    with task.engine() as engine:
        inputs = Inputs(catalogs, None, engine, weighting, "mesh", options, False, Join(**join))
        *counted, on_meshes = parts_of(method, layout)
        start = time.process_time()
        share = execute(counted, inputs, layout, engine)
        task.kernel_seconds = time.process_time() - start
        share += run(on_meshes, inputs, layout, engine)
    _save_total(task, share)


def measure_field(
    task: Task,
    paths: list[str],
    files: dict[str, tuple[list[str], ReadOptions]],
    cosmology: dict[str, float] | None,
    request: dict[str, Any],
    options: dict[str, Any],
    roles: Sequence[str] = (),
) -> None:
    """Makes the counts of one request with the function that the command calls.

    `paths` and `files` are as in `measure`, and `options` are keywords of that function. After a
    reconstruction, the job's inputs are the sorted catalogues of the `roles`.
    """
    from pairspec.api.measure import measure  # most jobs do not need it

    remember, request = _remembering(paths, task), dict(request)
    unread = {x: Unread(y, _recipe(z, cosmology, options["box"])) for x, (y, z) in files.items()}
    options = options | unread | {"threads": task.threads, "progress": True}
    for role, path in zip(roles, task.inputs, strict=True):
        options[role] = prepared.read_unsorted(path, task.threads, with_values=True)
    save(measure(request.pop("statistic"), **request, **options).counts, task.outputs[0])
    remember()


def by_role(task: Task, roles: list[str]) -> dict[str, Prepared]:
    """Opens the job's first inputs, which are the sorted catalogues of these `roles`."""
    paths = task.inputs[: len(roles)]
    return dict(zip(roles, map(prepared.map_prepared, paths), strict=True))


def triples(
    task: Task, term: str, table: dict[str, Any], box: list[float] | None, chunk: int, chunks: int
) -> None:
    """Counts one chunk of a term of triples.

    The first input is the data, except for RRR. In a survey the randoms and their subsets follow.
    """
    layout = TripleLayout(**table, box=as_box(box) if box else None)
    catalogs = by_role(task, ["data"] * (term != "RRR") + ["randoms"] * (not box))
    part = Part(term, Origin.POINTS if box else Origin.SUBSETS)
    _execute(task, [part], layout, chunk, chunks, ready=catalogs)


def _execute(
    task: Task, parts: list[Part], layout: AnyLayout, chunk: int, chunks: int, **inputs: Any
) -> None:
    """Runs the `parts` on each rank for its share of the chunk, and saves the sum."""
    ranks = task.world.size
    with task.engine(chunk, chunks) as engine:
        log.info("counting on %d rank%s, with %s", ranks, "s" * (ranks > 1), engine)
        stored = _StoredInputs({}, layout.box, engine, path=task.inputs[-1], **inputs)
        start = time.process_time()
        share = run(parts[0], stored, layout, engine)
        task.kernel_seconds = time.process_time() - start
        share = add_up([share, *(run(part, stored, layout, engine) for part in parts[1:])])
    _save_total(task, share)


def _save_total(task: Task, share: Any) -> None:
    if (counts := task.world.total(share)) is not None:
        counting.log_counts(counts)
        save(counts, task.outputs[0])


def fit(task: Task, radius: float, phi: str, near: bool = False) -> None:
    """Fits Φ to the sum of the inputs, which are the chunks of RR."""
    counts = add_up(load(path, PairCounts) for path in task.inputs)
    save(fit_correction(counts, radius, phi, near), task.outputs[0])


def assemble(
    task: Task,
    results: list[dict[str, Any]],
    warnings: list[str],
    unmatched: Sequence[Sequence[int]] = (),
) -> None:
    """Estimates every result of one member.

    Each entry of `results` has a request, and the indices of the inputs that it uses: its pair
    counts and triple counts in each region, and perhaps a fit of Φ that all mocks share.
    The config's own `warnings` are given here, so that they reach the report. `unmatched` has the
    indices of the last inputs, which are pairs of data and randoms that no count has compared.
    """
    for message in warnings:
        warn(message)
    products: list[Any] = [load(x) for x in task.inputs[: min(map(min, unmatched), default=None)]]
    displaced = any(getattr(product, "is_shifted", False) for product in products)
    for pair in unmatched:
        data, randoms = (prepared.map_prepared(task.inputs[i]) for i in pair)
        counting.check_footprint(data, randoms.footprint, randoms.summary.name, displaced)
    for index, wanted in enumerate(results):
        estimator = estimator_of(wanted["request"])
        regions = [add_up(products[i] for i in each) for each in wanted["counts"]]
        for region, each in enumerate(wanted["triples"]):
            regions[region] = replace(regions[region], triples=add_up(products[i] for i in each))
        counts = combine_regions(regions)
        if isinstance(estimator, BinnedEstimator | MeshBispectrumEstimator):
            result = estimator.estimate(counts)
        else:
            shared = next((products[i] for i in wanted["fit"]), None)
            correction = shared or estimator.pairs(counts.layout.box).fit(counts)
            result = estimator.estimate(counts, correction)
        for path in task.outputs[2 * index : 2 * index + 2]:
            save(result, path)


def estimator_of(request: dict[str, Any]) -> Any:
    """Makes the estimator from what `RequestSection.settings` gave."""
    return STATISTICS[request["statistic"]].estimator_for(request)


def add_up(parts: Iterable[Any]) -> Any:
    """Returns the sum of one or more parts of a count or of Ω."""
    return reduce(operator.add, parts)
