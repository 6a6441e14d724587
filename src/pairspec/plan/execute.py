"""Makes the parts of a measurement.

The API adds them up in one process. The workflow gives each part its own jobs. The jackknife gives
inputs whose points are labelled with their jackknife regions.
"""

import itertools
import operator
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any, cast

import numpy as np

from pairspec import counting
from pairspec.counting import (
    BinLayout,
    Engine,
    Join,
    Layout,
    MomentTable,
    PairCounts,
    Prepared,
    TripleLayout,
)
from pairspec.counting.angular import CHANGE
from pairspec.counting.overlap import Places
from pairspec.counting.randoms import random_part
from pairspec.counting.tree import Tree, sort
from pairspec.memory import available_memory
from pairspec.mesh.box import box_modes, lattice_of_box, terms_of
from pairspec.mesh.far import FarRandoms
from pairspec.mesh.join import checked_meshes
from pairspec.mesh.lattices import Meshes
from pairspec.mesh.window import far_window
from pairspec.plan.inputs import Inputs
from pairspec.plan.parts import AnyLayout, Origin, Part

_FEWEST_FOR_CHANGE = 100_000  # randoms


def execute(parts: Iterable[Part], inputs: Inputs, layout: AnyLayout, engine: Engine) -> Any:
    """Returns the sum of `run` over the `parts`, or None if there are none."""
    each = [run(part, inputs, layout, engine) for part in parts]
    return reduce(operator.add, each) if each else None


def run(part: Part, inputs: Inputs, layout: AnyLayout, engine: Engine) -> Any:
    """Returns the counts of one part, or of the chunk and the share that the engine selects.

    They are `PairCounts`, `BinnedCounts` or `TripleCounts`, as the `layout` says.
    """
    if isinstance(layout, TripleLayout):
        return _triples(part, inputs, layout, engine)
    if part.origin is Origin.MESH:
        data = {role: inputs.prepared(role) for role in counting.roles_of("DD", inputs.cross)}
        return inputs.smoothed().count(data, engine, inputs.weighting)
    if part.origin is Origin.MODES:
        assert isinstance(layout, Layout)
        counts = (_in_box if layout.box else _with_modes)(inputs, layout, engine)
    else:
        counts = _counted(part, inputs, layout, engine)
    if part.term == "DD":
        inputs.check_twins()
    if part.term == "RR" and inputs.join and inputs.dr != "mesh" and engine.is_first:
        randoms = _distinct(inputs, "RR")
        meshes = _meshes(randoms, inputs.join, engine)
        return replace(counts, far=far_window(randoms, meshes, engine))
    return counts


def _counted(part: Part, inputs: Inputs, layout: Layout | BinLayout, engine: Engine) -> Any:
    # The subsets come first, because with them a thinned RR need not sort all the randoms.
    split = inputs.split(part.term, layout) if part.origin is Origin.SUBSETS else None
    ready = {role: inputs.prepared(role) for role in counting.roles_of(part.term, inputs.cross)}
    if has_few_randoms(part.term) and inputs.join and inputs.join.k_max:
        ready = _with_few_randoms(ready, engine)
    counter = inputs.counter(layout)
    return counting.count_term(part.term, ready, layout, engine, split, inputs.weighting, counter)


def has_few_randoms(term: str) -> bool:
    """Says whether a term's near pairs use only a few randoms, if meshes give every bin."""
    return term.endswith(CHANGE) or term in ("DS", "SD")


def _with_few_randoms(ready: dict[str, Prepared], engine: Engine) -> dict[str, Prepared]:
    """Thins the randoms of a term's near pairs. The far pairs replace those at every bin's k."""
    data, role = sorted(ready)
    few = random_part(ready[role].tree, max(len(ready[data].tree) // 4, _FEWEST_FOR_CHANGE))
    tree = few if isinstance(few, Tree) else sort(few, None, engine.thread_count)
    return ready | {role: replace(ready[role], tree=tree)}


def _in_box(inputs: Inputs, layout: Layout, engine: Engine) -> PairCounts:
    """Returns DD, and the modes of a box. Only the first part of a count has those."""
    assert inputs.join
    assert layout.box
    join, tracers, counts = inputs.join, counting.roles_of("DD", inputs.cross), None
    with_bits = []
    if join.near_radius or not inputs.catalogs or inputs.has_bits:
        counts = _counted(Part("DD"), inputs, layout, engine)
        with_bits = [inputs.prepared(role).tree for role in tracers]
        with_bits *= all(tree.bits for tree in with_bits)
    if counts and not engine.is_first:
        return cast(PairCounts, counts)
    roles = [*tracers, *counting.roles_of("SS", inputs.cross) * inputs.is_shifted]
    lattice = lattice_of_box(layout.box, join.k_mesh, join.for_lattices)
    terms = terms_of(len(tracers), inputs.is_shifted)
    overlaps, fields = inputs.overlaps([(roles[a], roles[b]) for _, a, b in terms], lattice), []
    for index, role in enumerate(roles):
        engine.report("Fourier modes", index / (len(roles) + 1))
        fields.append(inputs.transform(role, lattice))
    far = box_modes(fields, overlaps, lattice, layout, join, inputs.k_edges, with_bits, engine)
    if not counts:  # no pair is counted, so the points were never sorted
        table = MomentTable(
            layout, np.zeros((len(layout.edges) - 1, 2, layout.orders)), 1.0, 0, 0, 0.0
        )
        counts = PairCounts({"DD": table}, {"DD": 1.0}, {x: inputs.summary(x) for x in tracers})
    return replace(counts, far=far)


def _with_modes(inputs: Inputs, layout: Layout, engine: Engine) -> PairCounts:
    """Returns DD, and the far pairs of a survey. Only the first chunk has those.

    The shares of that chunk divide the far pairs among them.
    """
    assert inputs.join
    counts: PairCounts = _counted(Part("DD"), inputs, layout, engine)
    if engine.chunk:
        return counts
    tracers = [inputs.prepared(role).tree for role in counting.roles_of("DD", inputs.cross)]
    randoms, threads = _distinct(inputs, "SS" if inputs.is_shifted else "RR"), engine.thread_count
    ours, theirs = ([Places.of(x, None, threads) for x in each] for each in (tracers, randoms))
    ends = itertools.product([ours[0], theirs[0]], [ours[-1], theirs[-1]])
    *overlaps, in_rr = (first.overlap(second) for first, second in ends)
    del ours, theirs, ends  # the meshes need the memory
    meshes = _meshes(randoms, inputs.join, engine)
    transformed = FarRandoms.of(randoms, in_rr, meshes, engine, inputs.weighting, once=True)
    return replace(counts, far=transformed.count(tracers, overlaps, engine, inputs.weighting))


def _distinct(inputs: Inputs, term: str) -> list[Tree]:
    """Returns the trees of RR or SS. Two tracers that have the same randoms give one tree."""
    each = map(inputs.prepared, counting.roles_of(term, inputs.cross))
    return list({x.summary.fingerprint: x.tree for x in each}.values())


def _meshes(randoms: list[Tree], join: Join, engine: Engine) -> Meshes:
    positions = [tree.points[0] for tree in randoms]
    return checked_meshes(positions, join, available_memory(), engine.thread_count)


def _triples(part: Part, inputs: Inputs, layout: TripleLayout, engine: Engine) -> Any:
    """Counts one term of triples. If there is only one subset, it holds all the randoms."""
    data, subsets = None if part.term == "RRR" else inputs.prepared("data").tree, []
    if part.origin is Origin.SUBSETS:
        subsets = [tree for tree, _ in inputs.split(part.term, layout).subsets]
        subsets = subsets or [inputs.prepared("randoms").tree]
    return counting.count_triple_term(part.term, data, subsets, layout, engine)
