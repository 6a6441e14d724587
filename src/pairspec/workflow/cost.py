"""Estimates the time, memory and disk of each job, before any pair is counted.

The estimates are scaled from the catalogue sizes of one member. Times are in seconds on one core,
and memory and disk are in bytes.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.counting import BinLayout, Layout, TripleLayout
from pairspec.counting.binned import inner_and_outer
from pairspec.counting.grading import share_counted, tiers_of
from pairspec.counting.kernel import expected_rate
from pairspec.counting.randoms import CLOSE_NEIGHBOURS, FEWEST_THINNED, dense_subsets
from pairspec.mesh import join
from pairspec.mesh.choice import degrees_for, memory_needed, stored_bytes
from pairspec.reconstruction.periodic_mesh import CELL_BYTES
from pairspec.workflow.jobs import Cost
from pairspec.workflow.sizes import CatalogSize

_IDLE_SECONDS = 1e-7  # to visit one point, even if it has no neighbours
_SUMS_PER_PAIR = 70  # multiply-adds of a triple count that take as long as counting one pair
_PAINT_SECONDS = 3e-8  # to put one point on the mesh
_CENTROID_SECONDS = 8e-8  # to do so for the far pairs, with the centroids of the mesh cells
_READ_SECONDS = 2e-7  # to read and check one point
_WINDOW_SECONDS = 2.0
_TRANSFORM_SECONDS = 1e-8  # per mesh cell, for one FFT and the multiplications around it
_ANGULAR_PAIRS = 3e5  # for each galaxy, in all the counts for upweights at DESI's densities
_WINDOW_BYTES = 6e8  # the mesh and the rays of one tracer's windows
_TREE_BYTES = 42  # per point of a sorted catalogue

KEPT_SHARE = 0.5  # the files that are kept for the next sample add this share to a job's memory
START_SECONDS = 0.4  # to start one Python process
PROCESS_BYTES = 150e6
# Snakemake starts itself up to twice within each job that it submits.
SNAKEMAKE_SECONDS = 10
SNAKEMAKE_BYTES = 300e6
MARGIN = 4  # we ask for this multiple of the estimated time, since nodes and mocks differ


def preparing(points: float) -> Cost:
    """Estimates the cost of reading and sorting a catalogue with this number of points."""
    return Cost(START_SECONDS + 1.5e-6 * points, PROCESS_BYTES + 130 * points, 50 * points)


def reconstructing(typical: CatalogSize, is_kept: bool) -> Cost:
    """Estimates the cost of a reconstruction. Shifted randoms use disk only if they are kept."""
    cells, points = typical["flow_cells"], typical["data"] + typical["shifted"]
    seconds, memory, disk, *_ = preparing(points)
    seconds += 25 * _TRANSFORM_SECONDS * cells + 20 * _PAINT_SECONDS * points
    kept = 1.5 if is_kept else typical["data"] / points
    return Cost(seconds, memory + CELL_BYTES * cells + 60 * points, kept * disk)


def fitting_bao(mocks: int) -> Cost:
    """Estimates the cost of a BAO fit, with its window matrix and the fits of so many mocks."""
    return Cost(15 + 0.3 * mocks, 8 * PROCESS_BYTES, 1e6)


def splitting(points: float) -> Cost:
    """Estimates the cost of splitting this number of randoms into subsets."""
    return Cost(START_SECONDS + 0.4e-6 * points, PROCESS_BYTES + 110 * points, _TREE_BYTES * points)


def counting(
    term: str,
    ends: tuple[CatalogSize, CatalogSize],
    subsets: int,
    chunks: int,
    ranks: int,
    layout: Layout,
    graded: bool = False,
    outer_share: float | None = None,
) -> Cost:
    """Estimates the cost of counting one chunk of a term, such as "DR".

    `ends` holds the catalogue sizes for the first and the second point of a pair. Randoms are
    assumed to have as many pairs as their galaxies, scaled up by their number. `graded` and
    `outer_share` are as in `split_randoms`: they reduce the pairs that are counted.
    """
    first, second = (
        {"D": end["data"], "R": end["randoms"], "S": end.get("shifted", 0)}[letter]
        for end, letter in zip(ends, term[:2], strict=True)
    )
    chance = math.sqrt(math.prod(end["neighbours"] / max(end["data"], 1) for end in ends))
    auto = ends[0] is ends[1] and term[0] == term[1]
    pairs, points = first * second * chance, first if auto else first + second
    visits = 0.5 if auto and layout.los != "firstpoint" else 1
    work = pairs * visits
    if term in ("RR", "SS"):
        outer_share = outer_share if min(first, second) >= FEWEST_THINNED else None
        tiers = tiers_of(subsets, outer_share or 1)
        share = share_counted(tiers) * tiers[-1].subsets.stop / subsets**2
        close = CLOSE_NEIGHBOURS * points * dense_subsets(subsets, outer_share) / subsets
        pairs, work = pairs * share, work * share + close
        points *= 2  # the randoms are held twice: as a whole, and in subsets
    elif term != "DD" and graded:
        pairs = work = pairs * share_counted(tiers_of(subsets))
    seconds = work * (1 + layout.orders / 8) / 2 / expected_rate() + _IDLE_SECONDS * points
    mapped = _TREE_BYTES * points * min(1, 3 / chunks)  # a chunk with its neighbours: up to 3×
    each = PROCESS_BYTES + 20 * _table_bytes(layout)
    disk = _table_bytes(layout) * (1.5 if term == "RR" else 1)
    return _on_ranks(Cost(seconds / chunks, each, disk, pairs / chunks, mapped), ranks)


def binning(
    term: str,
    ends: tuple[CatalogSize, CatalogSize],
    subsets: int,
    chunks: int,
    ranks: int,
    layout: Layout,
    bins: BinLayout,
) -> Cost:
    """Does what `counting` does, for a histogram. The sizes were found for the moment `layout`."""

    def within(part: BinLayout | None, number: int) -> Cost:
        """The cost of the pairs up to the last edge of `part`, in this number of subsets."""
        volume = replace(part, edges=np.array([0, part.edges[-1]])).volumes.sum() if part else 0
        scale = volume / (4 / 3 * math.pi * layout.radius**3)
        first, second = (end | {"neighbours": end["neighbours"] * scale} for end in ends)
        scaled = first, first if ends[0] is ends[1] else second
        return counting(term, scaled, number, chunks, ranks, layout)

    if term not in ("RR", "SS"):
        return within(bins, subsets)
    inner, outer = inner_and_outer(bins, subsets)
    whole, split = within(inner, 1), within(outer, subsets)
    return whole._replace(seconds=whole.seconds + split.seconds, pairs=whole.pairs + split.pairs)


def upweighting(ends: Sequence[CatalogSize], from_parent: bool) -> Cost:
    """Estimates the cost of the angular upweights: measured from a parent sample, or only read."""
    points = from_parent * sum(x["data"] + x["randoms"] for x in ends)
    pairs = from_parent * _ANGULAR_PAIRS * sum(x["data"] for x in ends)
    seconds = START_SECONDS + 2e-6 * points + pairs / expected_rate()
    return Cost(seconds, 2 * PROCESS_BYTES + 180 * points, 1e4, pairs)


def _on_ranks(count: Cost, ranks: int) -> Cost:
    """Returns the cost of a count that is shared among `ranks` MPI ranks.

    In `count`, the memory is that of one rank without the mapped files, and the time leaves out the
    start of Python.
    """
    return count._replace(
        seconds=ranks * START_SECONDS + count.seconds,
        memory=ranks * count.memory + count.mapped,
        further_ranks=(ranks - 1) * count.memory,
    )


def smoothing(tracers: Sequence[CatalogSize], layout: Layout) -> Cost:
    """Estimates the cost of putting the randoms on the finest mesh that may be chosen.

    The randoms are put on a mesh twice, because the first pass chooses the size of the mesh cells.
    """
    cells, points = max(x["cells"] for x in tracers), sum(x["randoms"] for x in tracers)
    transforms = len(tracers) * sum(2 * ell + 1 for ell in degrees_for(layout))
    seconds = 2 * _PAINT_SECONDS * points + _TRANSFORM_SECONDS * cells * transforms
    memory = PROCESS_BYTES + memory_needed(cells, layout, len(tracers)) + 2 * _TREE_BYTES * points
    return Cost(2 * START_SECONDS + seconds, memory, stored_bytes(cells, layout, len(tracers)))


def plus(first: Cost, second: Cost, ranks: int = 1) -> Cost:
    """Returns the cost of one job that does the work of both.

    Each of the `ranks` needs the memory of the second.
    """
    further = (ranks - 1) * second.memory
    second = second._replace(memory=second.memory + further, further_ranks=further)
    return Cost(*map(operator.add, first, second))


def mesh_terms(tracers: Sequence[CatalogSize], layout: Layout) -> Cost:
    """Estimates the cost of computing DR and RD from the mesh."""
    cells, points = max(x["cells"] for x in tracers), sum(x["data"] for x in tracers)
    seconds = _PAINT_SECONDS * points + 3 * _TRANSFORM_SECONDS * cells * len(tracers)
    memory = stored_bytes(cells, layout, len(tracers)) + 16 * cells
    return Cost(START_SECONDS + seconds, memory, 2 * len(tracers) * _table_bytes(layout))


def far_pairs(far: Mapping[str, Any], tracers: int, layout: Layout) -> Cost:
    """Estimates the cost of a mock's far pairs. `far` is `Manifest.far`."""
    size = far["cells"], far["join"]["ell_max"], tracers, layout.box is not None
    return Cost(join.seconds_of(*size), join.memory_of(*size), 0)


def far_randoms(far: Mapping[str, Any], tracers: Sequence[CatalogSize]) -> Cost:
    """Estimates the cost of the randoms' far pairs, and of the window."""
    cells, ell_max, points = far["cells"], far["join"]["ell_max"], tracers[0]["randoms"]
    seconds = join.seconds_of(cells, ell_max, len(tracers), False) + _WINDOW_SECONDS
    seconds += _CENTROID_SECONDS * points * len(cells) * len(tracers)
    memory = join.memory_of(cells, ell_max, len(tracers), False) + 50 * points
    return Cost(seconds, memory, join.stored_bytes_of(cells, ell_max, len(tracers)))


def measuring(
    far: Mapping[str, Any], tracers: Sequence[CatalogSize], counts: Sequence[Cost], ranks: int
) -> Cost:
    """Estimates the cost of a mock with its own randoms in one job. `counts` are DD and RR."""
    points, meshes = sum(x["data"] + x["randoms"] for x in tracers), far_randoms(far, tracers)
    seconds = sum(x.seconds - ranks * START_SECONDS for x in counts) + _READ_SECONDS * points
    memory = PROCESS_BYTES + meshes.memory + 50 * (points - tracers[0]["randoms"])
    disk, pairs = 3 * sum(x.disk for x in counts), sum(x.pairs for x in counts)
    return _on_ranks(Cost(seconds + meshes.seconds, memory, disk, pairs), ranks)


def measuring_field(
    far: Mapping[str, Any] | None,
    tracers: Sequence[CatalogSize],
    pairs: Cost,
    axes: int,
    layout: Layout,
) -> Cost:
    """Estimates the cost of one request of a box along some `axes`. `pairs` is that of DD."""
    points = sum(x["data"] for x in tracers)
    each = far_pairs(far, len(tracers), layout) if far else Cost(0, 0, 0)
    if far and not far["join"]["near_radius"]:  # the points pass through in pieces
        held = 8 * sum(x["data"] for x in tracers if "grid" in x) + min(60 * points, 5e8)
        each = plus(each, Cost(_READ_SECONDS * points, held, 0))
    else:
        each = plus(plus(each, pairs), preparing(points)._replace(disk=0))
    seconds, memory = START_SECONDS + axes * each.seconds, PROCESS_BYTES + axes * each.memory
    return Cost(seconds, memory, pairs.disk, axes * each.pairs)


def mesh_triples(typical: CatalogSize, name: str, axes: int, has_three_sides: bool) -> Cost:
    """Estimates the cost of a bispectrum without R0. Its time follows the size of its meshes."""
    held, points = typical["shell_bytes"][name], typical["data"] + typical["randoms"]
    seconds = 1.5e-8 * held * (1 + 4 * has_three_sides) + 5 * _READ_SECONDS * points
    return Cost(2 * START_SECONDS + axes * seconds, PROCESS_BYTES + held + 100 * points, 3e6)


def counting_triples(
    term: str,
    typical: CatalogSize,
    radius: float,
    subsets: int,
    chunks: int,
    ranks: int,
    layout: TripleLayout,
) -> Cost:
    """Estimates the cost of counting one chunk of a triple term: "DDD", "NNN" or "RRR".

    `radius` is the radius within which the neighbours in the catalogue sizes were counted. It may
    differ from the radius of `layout`.
    """
    share = typical["randoms"] / subsets
    size = {"DDD": typical["data"], "RRR": share, "NNN": typical["data"] + share}[term]
    centres = size * (1 if layout.box else subsets)
    galaxies_near = typical["neighbours"] * (layout.radius / radius) ** 3
    neighbours = galaxies_near * size / max(typical["data"], 1)
    # Each neighbour adds to every sum of a centre's expansion, which is then multiplied by itself.
    sums = layout.radial * (layout.orders**2 + 16)
    seconds = centres * (neighbours + layout.radial) * sums / _SUMS_PER_PAIR / expected_rate()
    mapped = _TREE_BYTES * (typical["data"] + typical["randoms"]) * min(1, 3 / chunks)
    disk, pairs = 8 * layout.orders * layout.radial**2, centres * neighbours / chunks
    return _on_ranks(Cost(seconds / chunks, 2 * PROCESS_BYTES, disk, pairs, mapped), ranks)


def sampling(
    typical: CatalogSize, functions: int, pairs: int, noise: float, parts: int, ranks: int
) -> Cost:
    """Estimates the cost of one of the `parts` jobs that sample Ω (Eqs. 5.11 and 5.13).

    `functions` is the size of the basis, `pairs` is the number of pairs of tracers, and `noise` is
    the sampling noise to reach. The time is scaled from that for a survey like BOSS.
    """
    cycles = 7 if pairs > 1 else 1
    matrices = 8.0 * functions**2 * cycles
    memory = ranks * (3 * PROCESS_BYTES + 120 * matrices) + _TREE_BYTES * typical["randoms"]
    if not typical["randoms"]:  # a periodic box needs no sampling
        return Cost(ranks * 5, memory, 9 * matrices)
    seconds = cycles * pairs * 40 * (functions / 600) ** 2 * 0.05 / noise / parts
    two_point = 9 * pairs * typical["data"] * typical["neighbours"] / expected_rate()
    return Cost(ranks * (5 + two_point) + seconds, memory, 9 * matrices)


def windows(sizes: Sequence[CatalogSize], pairs: int, layout: Layout) -> Cost:
    """Estimates the cost of the window functions of one region, for so many pairs of tracers."""
    points = sum(x["data"] + x["randoms"] + x.get("shifted", 0) for x in sizes)
    memory = (
        2 * PROCESS_BYTES
        + len(sizes) * _WINDOW_BYTES * bool(not layout.box)
        + 2 * _TREE_BYTES * points
    )
    return Cost(
        START_SECONDS + 4 * pairs + 1e-7 * points, memory, pairs * (3e6 + 4 * _table_bytes(layout))
    )


def window_theory(elements: int, regions: int) -> Cost:
    """Estimates the cost of a covariance of so many elements, from the window functions."""
    return Cost(
        2 * START_SECONDS + regions * elements / 50,
        4 * PROCESS_BYTES + 1.5e6 * elements,
        100 * elements**2,
    )


def assembling(tables: int, results: int, layout: Layout) -> Cost:
    """Estimates the cost of a job that reads `tables` count files and writes `results` results."""
    size = _table_bytes(layout)
    memory = 2 * PROCESS_BYTES + 200 * size
    return Cost(2 * START_SECONDS + 0.01 * tables + 0.1 * results, memory, 4 * size * results)


def _table_bytes(layout: Layout) -> float:
    """Estimates the size of one moment table."""
    return 16.0 * len(layout.edges) * layout.orders
