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
from typing import Any, TypeAlias

import numpy as np

from pairspec import counting
from pairspec.base import log
from pairspec.bins import as_bins
from pairspec.catalog import Cosmology, as_box
from pairspec.catalog.points import joined
from pairspec.counting import (
    BinLayout,
    Engine,
    Join,
    Layout,
    PairCounts,
    Prepared,
    TripleLayout,
    Weighting,
)
from pairspec.counting.upweights import DESI_THETA, measure_upweights
from pairspec.estimators import STATISTICS, BinnedEstimator, fit_correction
from pairspec.files import load, prepared, save
from pairspec.files.angular_files import as_upweights
from pairspec.files.catalogs import read_with_conversions
from pairspec.files.parts import other_parts
from pairspec.files.read_options import ReadOptions
from pairspec.files.recipe import Recipe
from pairspec.mesh import Smoother, box_modes
from pairspec.plan.regions import combine_regions
from pairspec.progress import progress_display
from pairspec.threads import beside
from pairspec.workflow import versions
from pairspec.workflow.mpi import World

Stage: TypeAlias = Callable[..., None]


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
    sources = [*paths, *(x for each in other_parts(paths).values() for x in each)]
    remember = versions.to_remember(sources, task.root)
    layout = Layout.for_request(**table)
    recipe = Recipe(Cosmology(**cosmology) if cosmology else None, reading, layout.box)
    catalog, _ = read_with_conversions(paths, recipe, True, threads=task.threads)
    counting.check_countable(role, catalog, layout)
    are_randoms = role.startswith("randoms")
    ready = Prepared.of(catalog, layout.box, task.threads, are_randoms, with_rows=True)
    ready = replace(ready, tree=ready.tree.probed(layout.radius, layout.box))
    write = partial(prepared.write_prepared, ready, catalog.weights, task.outputs[0])
    del catalog  # its positions make room for the system's cache of the file
    beside(remember, write, task.threads)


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
    first = randoms[0]
    second = randoms[1] if len(randoms) > 1 else None
    if subsets is None:
        ratios = [len(x) / size for x, size in zip(randoms, sizes, strict=True)]
        subsets = counting.default_subsets(*ratios)
    log.info("splitting %s into %d subsets", first.name, subsets)
    sides = as_box(box) if box else None
    parts = counting.split_randoms(
        first, second, subsets, seed, task.threads, graded, outer_share, sides, radius
    )
    prepared.write_split(parts, task.outputs[0])


def smooth(
    task: Task,
    roles: list[str],
    table: dict[str, Any],
    cell: float | None,
    join: dict[str, Any] | None = None,
) -> None:
    """Puts the randoms on a mesh. The inputs are those of RR: the randoms, then their subsets.

    With the fields of a `join`, the randoms also go on the meshes of the far pairs.
    """
    subsets, layout = prepared.map_split(task.inputs[-1]), Layout.for_request(**table)
    with task.engine() as engine:
        smoother = Smoother(
            by_role(task, roles), subsets, layout, cell, engine, Join(**join) if join else None
        )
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
    """Writes the angular upweights of a sample. Without `targets`, they are read from `paths`.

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
        background = Cosmology(**cosmology) if cosmology else None
        for role, (files, reading) in (targets or {}).items():
            catalogs[role] = read_with_conversions(files, Recipe(background, reading), True)[0]
        with task.engine() as engine:
            table = measure_upweights(catalogs, as_bins(theta or DESI_THETA, "theta"), engine)
    save(table, task.outputs[0])


def weighting_of(
    task: Task, roles: list[str], theta_cut: float | None, upweighted: bool
) -> Weighting:
    """Returns a job's weighting. Any upweights are the input that follows those of the `roles`."""
    return Weighting(theta_cut, as_upweights(task.inputs[len(roles)]) if upweighted else None)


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

    It gives a moment `table`, or a histogram if `bins` holds the fields of a `BinLayout`. The
    inputs are the catalogues of `roles`, then perhaps the upweights, and then perhaps the subsets.
    With `mesh`, the last input is the smoothed randoms instead. A job of DD then takes DR and RD
    from them, since these are too quick to need a job of their own. With the fields of a `join`, it
    adds a box's modes.
    """
    catalogs, weighting = by_role(task, roles), weighting_of(task, roles, theta_cut, upweighted)
    has_subsets = len(task.inputs) > len(roles) + upweighted and not mesh
    subsets = prepared.map_split(task.inputs[-1]) if has_subsets else None
    if task.world.rank == chunk == 0 and catalogs.keys() == {"data", "randoms"}:
        randoms = catalogs["randoms"]
        counting.check_footprint(catalogs["data"], randoms.footprint, randoms.summary.name)
    if bins:
        fields: dict[str, Any] = {
            "edges": np.array(bins["edges"]),
            "box": bins["box"] and as_box(bins["box"]),
        }
        binned = partial(counting.count_binned_term, term, catalogs, BinLayout(**bins | fields))
        _count_in_shares(task, chunk, chunks, partial(binned, split=subsets, weighting=weighting))
        return
    layout = Layout.for_request(**table or {})

    def with_mesh(counts: PairCounts, engine: Engine) -> PairCounts:
        if join:
            trees = [catalog.tree for catalog in catalogs.values()]
            return replace(counts, far=box_modes(trees, layout, Join(**join), k_edges, engine))
        randoms = prepared.map_smooth(task.inputs[-1])
        randoms.check(catalogs)
        return counts + randoms.count(catalogs, engine, theta_cut)

    counter = partial(
        counting.count_term, term, catalogs, layout, split=subsets, weighting=weighting
    )
    _count_in_shares(task, chunk, chunks, counter, with_mesh if mesh or join else None)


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
    layout, subsets = TripleLayout(**table, box=as_box(box) if box else None), []
    data = None if term == "RRR" else prepared.map_prepared(task.inputs[0]).tree
    if layout.box is None:
        subsets = [tree for tree, _ in prepared.map_split(task.inputs[-1]).subsets]
        subsets = subsets or [prepared.map_prepared(task.inputs[-2]).tree]
    counter = partial(counting.count_triple_term, term, data, subsets, layout)
    _count_in_shares(task, chunk, chunks, counter)


def _count_in_shares(
    task: Task,
    chunk: int,
    chunks: int,
    counter: Callable[[Engine], Any],
    more: Callable[[PairCounts, Engine], PairCounts] | None = None,
) -> None:
    """Runs `counter` on each rank for its share of the chunk, and saves the sum.

    `more` adds what comes from a mesh. Only the first rank calls it.
    """
    rank, ranks = task.world.rank, task.world.size
    with task.engine(chunk, chunks) as engine:
        log.info("counting on %d rank%s, with %s", ranks, "s" * (ranks > 1), engine)
        start = time.process_time()
        part = counter(engine)
        task.kernel_seconds = time.process_time() - start
        if more and rank == 0:
            part = more(part, engine)
    if (counts := task.world.total(part)) is not None:
        counting.log_counts(counts)
        save(counts, task.outputs[0])


def fit(task: Task, radius: float, phi: str) -> None:
    """Fits Φ to the sum of the inputs, which are the chunks of RR."""
    counts = add_up(load(path, PairCounts) for path in task.inputs)
    save(fit_correction(counts, radius, phi), task.outputs[0])


def assemble(task: Task, results: list[dict[str, Any]]) -> None:
    """Estimates every result of one sample.

    Each entry of `results` has a request, and the indices of the inputs that it uses: its pair
    counts and triple counts in each region, and perhaps a fit of Φ that all mocks share.
    """
    products: list[Any] = [load(path) for path in task.inputs]
    for index, wanted in enumerate(results):
        estimator = estimator_of(wanted["request"])
        regions = [add_up(products[i] for i in each) for each in wanted["counts"]]
        for region, each in enumerate(wanted["triples"]):
            regions[region] = replace(regions[region], triples=add_up(products[i] for i in each))
        counts = combine_regions(regions)
        if isinstance(estimator, BinnedEstimator):
            result = estimator.estimate(counts)
        else:
            shared = next((products[i] for i in wanted["fit"]), None)
            correction = shared or fit_correction(counts, estimator.radius, estimator.phi)
            result = estimator.estimate(counts, correction)
        for path in task.outputs[2 * index : 2 * index + 2]:
            save(result, path)


def estimator_of(request: dict[str, Any]) -> Any:
    """Makes the estimator from what `Request.settings` gave."""
    return STATISTICS[request["statistic"]].estimator_for(request)


def add_up(parts: Iterable[Any]) -> Any:
    """Returns the sum of one or more parts of a count or of Ω."""
    return reduce(operator.add, parts)


STAGES: dict[str, Stage] = {
    x.__name__: x for x in (prepare, split, smooth, upweights, count, triples, fit, assemble)
}
