"""Counts the terms of B (Eq. 7.11) and of ζ: DDD in a box, (D − R)³ and RRR in a survey."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from pairspec import _core
from pairspec.base import InputError
from pairspec.counting.kernel import Engine, pair_norm
from pairspec.counting.tree import Tree
from pairspec.counting.triple_table import TripleCounts, TripleLayout, TripleTable
from pairspec.harmonics import axial_couplings


def count_triple_term(
    term: str, data: Tree | None, subsets: Sequence[Tree], layout: TripleLayout, engine: Engine
) -> TripleCounts:
    """Counts one term, or the part of it that the engine selects.

    This is the sum over triples in Eq. 7.12, without the bin kernel and Φ; see `TripleTable`.
    Randoms form triples only with the data and with randoms of the same subset.

    Args:
        term: "DDD", "RRR", or "NNN", which stands for (D − R)³.
        data: The data. RRR does not need them.
        subsets: The subsets of the randoms. DDD does not need them.
        layout: The layout of the triple table.
        engine: How to run the count, and which part of it.
    """

    def counted(fields: Sequence[Sequence[tuple[Tree, float]]]) -> TripleTable:
        steps = (engine.step(index, len(fields)) for index in range(len(fields)))
        return reduce(operator.add, map(partial(_count, layout, term), fields, steps))

    trees = [data] if data and term != "RRR" else subsets
    if (norm := sum(map(_triple_norm, trees))) <= 0:
        whose = "subsets of the randoms" if term == "RRR" else "data"
        raise InputError(
            f"the {whose} make no triples: their points are too few, or their weights cancel"
        )
    random_factor = None
    if term != "NNN":
        table = counted([[(tree, 1.0)] for tree in trees])
    else:
        # With this scale on the randoms, Σ (D − scale R)³ over the subsets normalises all six mixed
        # terms correctly. DDD is corrected to its own norm here. RRR is corrected later, in
        # `TripleCounts.excess`, because it is counted only once for many mocks.
        (data,) = trees
        mixed = pair_norm(data, None) * sum(tree.total_weight for tree in subsets)
        scale = mixed / (data.total_weight * sum(pair_norm(tree, None) for tree in subsets))
        table = counted([[(data, 1.0), (tree, -scale)] for tree in subsets])
        ddd = _count(layout, "DDD", [(data, 1.0)], engine)
        moments = table.moments + (scale * mixed / norm - len(subsets)) * ddd.moments
        table = replace(ddd, moments=moments, pairs=table.pairs + ddd.pairs)
        norm, random_factor = scale * mixed, scale**2 / mixed
    table = replace(table, norm=norm / engine.parts)
    return TripleCounts({term: table}, {term: 1 / engine.parts}, random_factor)


def _count(
    layout: TripleLayout, task: str, fields: Sequence[tuple[Tree, float]], engine: Engine
) -> TripleTable:
    """Counts the triples of a sum of catalogues, given as (tree, factor on its weights).

    The `norm` of the result is 0, and the caller must set it.
    """
    parts = [(x, factor, *x.chunk(engine.chunk, engine.chunks, once=False)) for x, factor in fields]
    # The cosine and the sine of an order m have the same factor, so the core takes one for each m.
    sighted = [(*x, axial_couplings(x)[::2].tolist()) for x in layout.sighted]
    axis = "xyz".index(layout.los) if layout.los else -1
    shape = layout.radius, layout.radial, layout.orders, layout.edges or (), sighted, axis
    counter = partial(_core.count_triples, parts, *shape)
    moments, pairs, coincident, coincident_weight = engine.call(counter, layout.box, task)
    return TripleTable(layout, moments, 0.0, pairs, coincident, coincident_weight)


def _triple_norm(tree: Tree) -> float:
    """Returns Σ w_i w_j w_k over all ordered triples of distinct points, at any separation."""
    if len(tree) < 3:
        return 0.0
    cubes = float(np.einsum("i,i,i", *[tree.weights] * 3, dtype=np.float64)) * tree.weight_unit**3
    return tree.total_weight**3 - 3 * tree.total_weight * tree.squared_weight + 2 * cubes
