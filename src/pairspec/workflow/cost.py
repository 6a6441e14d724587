"""What each job will cost, judged from one catalogue before any is counted."""

import math
from collections.abc import Mapping, Sequence
from typing import NotRequired, TypedDict

from pairspec.base import InputError, log
from pairspec.counting import Layout, TripleLayout
from pairspec.counting.grading import share_counted, tiers_of
from pairspec.counting.kernel import expected_rate
from pairspec.counting.randoms import CLOSE_NEIGHBOURS, FEWEST_THINNED, dense_subsets
from pairspec.counting.tree import sort
from pairspec.files.catalogs import count_rows, read_with_account
from pairspec.files.recipe import Recipe
from pairspec.mesh.choice import check_memory, degrees_for, finest_grid, memory_needed, stored_bytes
from pairspec.mesh.grid import sample_of
from pairspec.workflow.config import Config
from pairspec.workflow.jobs import Cost
from pairspec.workflow.suite import OBSERVED, Sample

_IDLE_SECONDS = 1e-7  # for a point without neighbours
_SUMS_PER_PAIR = 70  # a triple count does so many multiply-adds while a pair count does one pair
_PAINT_SECONDS = 3e-8  # for a point
_TRANSFORM_SECONDS = 1e-8  # for a cell, with the products before and after
_TREE_BYTES = 42  # for each point

START_SECONDS = 0.4  # of one process
PROCESS_BYTES = 150e6
# Snakemake starts itself up to twice within each job that it submits.
SNAKEMAKE_SECONDS = 10
SNAKEMAKE_BYTES = 300e6
MARGIN = 4  # of a request over the estimate of time: nodes differ, and so do mocks


class Census(TypedDict):
    """One tracer in one region."""

    data: int
    randoms: int
    neighbours: float  # galaxies within the radius of a galaxy
    cells: NotRequired[int]  # of a mesh, if there is one: the most that it may have


def take_census(
    config: Config, samples: Mapping[str, Sample], region: str, layout: Layout, memory: float
) -> dict[str, Census]:
    """Of the first sample that can be read. If there is none, no job could succeed.

    A mesh that needs more bytes than `memory` is refused.
    """
    errors = []
    for id_, sample in samples.items():
        observed = id_ == OBSERVED and config.catalogs.data is not None
        try:
            census = {
                "data" + tracer: _census(config, observed, sample[region], tracer, layout, memory)
                for tracer in config.tracers_in_use()
            }
        except InputError as error:
            errors.append(error)
        else:
            for fault in errors:
                log.warning("warning: a job will fail: %s", fault)
            return census
    raise errors[0]


def _census(
    config: Config,
    observed: bool,
    files: dict[str, list[str]],
    tracer: str,
    layout: Layout,
    memory: float,
) -> Census:
    paths, radius = files["data" + tracer], layout.radius
    recipes = [Recipe(config.cosmology, config.reading(observed, x)) for x in (False, True)]
    if box := config.catalogs.box:  # which may be too large to read here, and need not be
        size = sum(count_rows(path, recipes[0]) for path in paths)
        neighbours = size * 4 / 3 * math.pi * radius**3 / math.prod(box)
        return Census(data=size, randoms=0, neighbours=neighbours)
    randoms = sum(count_rows(path, recipes[1]) for path in files["randoms" + tracer])
    data, _ = read_with_account(paths, recipes[0])
    tree = sort(data, None).probed(radius, None)
    neighbours = float(tree.neighbours[:, 0].mean())
    census = Census(data=len(data), randoms=randoms, neighbours=max(neighbours, 0))
    if config.mesh:  # the data have the footprint of their randoms
        grid = finest_grid(points := sample_of([tree]), layout, randoms, config.mesh_cell)
        check_memory(grid, points, layout, 1, memory)
        census["cells"] = grid.size
    return census


def preparing(points: float) -> Cost:
    return Cost(START_SECONDS + 1.5e-6 * points, PROCESS_BYTES + 130 * points, 50 * points)


def splitting(points: float) -> Cost:
    return Cost(START_SECONDS + 0.4e-6 * points, PROCESS_BYTES + 110 * points, _TREE_BYTES * points)


def counting(
    term: str,
    ends: tuple[Census, Census],
    subsets: int,
    chunks: int,
    ranks: int,
    layout: Layout,
    graded: bool = False,
    outer_share: float | None = None,
) -> Cost:
    """One chunk. Randoms are taken to have the pairs of their galaxies, scaled by their number."""
    first, second = (
        end["data"] if letter == "D" else end["randoms"]
        for end, letter in zip(ends, term, strict=True)
    )
    chance = math.sqrt(math.prod(end["neighbours"] / max(end["data"], 1) for end in ends))
    auto = ends[0] is ends[1] and term[0] == term[1]
    pairs, points = first * second * chance, first if auto else first + second
    visits = 0.5 if auto and layout.los != "firstpoint" else 1
    work = pairs * visits
    if term == "RR":
        outer_share = outer_share if min(first, second) >= FEWEST_THINNED else None
        share = share_counted(tiers_of(subsets, outer_share or 1)) / subsets
        close = CLOSE_NEIGHBOURS * points * dense_subsets(subsets, outer_share) / subsets
        pairs, work = pairs * share, work * share + close
        points *= 2  # as a whole, and in subsets
    elif term != "DD" and graded:
        pairs = work = pairs * share_counted(tiers_of(subsets))
    seconds = work * (1 + layout.orders / 8) / 2 / expected_rate() + _IDLE_SECONDS * points
    mapped = _TREE_BYTES * points * min(1, 3 / chunks)  # a halo may be twice its chunk
    each = PROCESS_BYTES + 20 * _table_bytes(layout)
    disk = _table_bytes(layout) * (1.5 if term == "RR" else 1)
    return _on_ranks(Cost(seconds / chunks, each, disk, pairs / chunks, mapped), ranks)


def _on_ranks(count: Cost, ranks: int) -> Cost:
    """`count` has the memory of one rank without the mapped files, and no time to start."""
    return count._replace(
        seconds=ranks * START_SECONDS + count.seconds,
        memory=ranks * count.memory + count.mapped,
        further_ranks=(ranks - 1) * count.memory,
    )


def smoothing(tracers: Sequence[Census], layout: Layout) -> Cost:
    """Of the finest mesh that may be chosen. Randoms are painted twice: once to choose it."""
    cells, points = max(x["cells"] for x in tracers), sum(x["randoms"] for x in tracers)
    transforms = len(tracers) * sum(2 * ell + 1 for ell in degrees_for(layout))
    seconds = 2 * _PAINT_SECONDS * points + _TRANSFORM_SECONDS * cells * transforms
    memory = PROCESS_BYTES + memory_needed(cells, layout, len(tracers)) + 2 * _TREE_BYTES * points
    return Cost(2 * START_SECONDS + seconds, memory, stored_bytes(cells, layout, len(tracers)))


def with_mesh(counting: Cost, ends: tuple[Census, Census], layout: Layout) -> Cost:
    """A job of DD that also takes DR and RD from the mesh."""
    tracers = ends[: 1 + (ends[0] is not ends[1])]
    cells, points = max(x["cells"] for x in tracers), sum(x["data"] for x in tracers)
    seconds = _PAINT_SECONDS * points + 3 * _TRANSFORM_SECONDS * cells * len(tracers)
    memory = stored_bytes(cells, layout, len(tracers)) + 16 * cells
    return counting._replace(
        seconds=counting.seconds + START_SECONDS + seconds,
        memory=counting.memory + memory,
        disk=counting.disk + 2 * len(tracers) * _table_bytes(layout),
    )


def counting_triples(
    term: str,
    census: Census,
    radius: float,
    subsets: int,
    chunks: int,
    ranks: int,
    layout: TripleLayout,
) -> Cost:
    """One chunk. The census is of the neighbours within `radius`."""
    share = census["randoms"] / subsets
    size = {"DDD": census["data"], "RRR": share, "NNN": census["data"] + share}[term]
    centres = size * (1 if layout.box else subsets)
    neighbours = (
        census["neighbours"] * (layout.radius / radius) ** 3 * size / max(census["data"], 1)
    )
    # A neighbour adds to each sum of an expansion, and a centre squares the expansion.
    sums = layout.radial * (layout.orders**2 + 16)
    seconds = centres * (neighbours + layout.radial) * sums / _SUMS_PER_PAIR / expected_rate()
    mapped = _TREE_BYTES * (census["data"] + census["randoms"]) * min(1, 3 / chunks)
    disk, pairs = 8 * layout.orders * layout.radial**2, centres * neighbours / chunks
    return _on_ranks(Cost(seconds / chunks, 2 * PROCESS_BYTES, disk, pairs, mapped), ranks)


def sampling(
    census: Census, functions: int, pairs: int, noise: float, parts: int, ranks: int
) -> Cost:
    """One part of Ω, for so many pairs of tracers. Its time is scaled from that of BOSS."""
    cycles = (1, 7)[pairs > 1]
    seconds = (
        cycles
        * pairs
        * 40
        * (functions / 600) ** 2
        * 0.05
        / noise
        / parts
        * bool(census["randoms"])
    )
    two_point = 9 * pairs * census["data"] * census["neighbours"] / expected_rate()
    matrices = 8.0 * functions**2 * cycles
    memory = ranks * (3 * PROCESS_BYTES + 120 * matrices) + _TREE_BYTES * census["randoms"]
    return Cost(ranks * (5 + two_point * bool(census["randoms"])) + seconds, memory, 9 * matrices)


def assembling(tables: int, results: int, layout: Layout) -> Cost:
    """Any job that reads stored tables, and makes so many results that hold them."""
    size = _table_bytes(layout)
    memory = 2 * PROCESS_BYTES + 200 * size
    return Cost(2 * START_SECONDS + 0.01 * tables + 0.1 * results, memory, 4 * size * results)


def _table_bytes(layout: Layout) -> float:
    return 16.0 * len(layout.edges) * layout.orders
