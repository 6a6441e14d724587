"""Counts all the terms of one measurement, in this process."""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pairspec import counting
from pairspec.api.inputs import subsets_for, weighting_for
from pairspec.catalog import Box, Catalog
from pairspec.catalog.footprint import Footprint
from pairspec.counting import (
    BinLayout,
    BinnedCounts,
    Engine,
    Join,
    Layout,
    MomentTable,
    PairCounts,
    Prepared,
    TripleCounts,
    TripleLayout,
)
from pairspec.counting.angular import CHANGE
from pairspec.counting.options import CountOptions
from pairspec.counting.randoms import SplitRandoms, Subset
from pairspec.counting.tree import Tree, sort
from pairspec.mesh import Smoother, box_modes

Value = TypeVar("Value")


class Counter:
    """Counts the terms of one measurement, and sorts each catalogue only once for all of them.

    `catalogs` maps each role, such as "data", to its catalogue. `xi` says whether ξ is wanted,
    which needs more of RR at large r. `prepared` holds the same catalogues, if they are sorted.
    With a `join` the far pairs are added too, and in a box their shells follow the `k_edges`.
    """

    def __init__(
        self,
        catalogs: Mapping[str, Catalog],
        box: Box | None,
        engine: Engine,
        options: CountOptions,
        xi: bool,
        prepared: Mapping[str, Prepared] | None = None,
        join: Join | None = None,
        k_edges: ArrayLike = (),
    ) -> None:
        self._join, self._k_edges = join, k_edges
        self._catalogs, self._engine, self._options = catalogs, engine, options
        self._box, self._weighting = box, weighting_for(options)
        self._outer_share = counting.outer_share_for(xi) if options.get("mesh") else None
        self._smoother: Smoother | None = None
        self._prepared = dict(prepared or {}) or {
            role: Prepared.of(data, box, engine.thread_count)
            for role, data in _only("data", catalogs).items()
            if not join or join.near_radius  # a mesh alone needs no tree
        }

    def random_pairs(self, layout: Layout) -> PairCounts | None:
        """Counts RR, or returns None in a box.

        A mesh is chosen before the count, so that one that is too large is refused at once.
        """
        if layout.box is not None:
            return None
        split = self._split()
        if "randoms" not in self._prepared:
            self._prepare_randoms(None if self._join or self._weighting else split.dense)
        if self._options.get("mesh"):
            randoms, cell = _only("randoms", self._prepared), self._options.get("mesh_cell")
            self._smoother = Smoother(randoms, split, layout, cell, self._engine, self._join)
            split = split._replace(subsets=self._smoother.painting())
        return counting.count_term(
            "RR", self._prepared, layout, self._engine, split, self._weighting
        )

    def with_data_pairs(self, rr: PairCounts | None, layout: Layout) -> PairCounts:
        """Returns all terms: DD and the others, added to the `rr` that `random_pairs` last gave."""
        parts, engine = [rr] if rr else [], self._engine
        if self._join and layout.box:
            return self._with_box_modes(self._join, layout)
        cross, weighting = "data2" in self._catalogs, self._weighting
        counted = partial(counting.count_term, layout=layout, engine=engine, weighting=weighting)
        if self._smoother:
            changes = [x + CHANGE for x in counting.mixed_terms_of(layout, cross) if weighting]
            parts += [counted(term, self._prepared) for term in ("DD", *changes)]
            self._prepared = _only("data", self._prepared)  # the mesh needs the randoms' memory
            parts.append(self._smoother.finish().count(self._prepared, engine, weighting.theta_cut))
        else:
            parts += [
                counted(x, self._prepared, split=self._split_for(x))
                for x in self._terms(layout)
                if x != "RR"
            ]
        return reduce(operator.add, parts)

    def histograms(self, layout: BinLayout) -> BinnedCounts:
        """Returns all terms as histograms."""
        if layout.box is None:
            self._prepare_randoms(None)
        counted = partial(
            counting.count_binned_term,
            layout=layout,
            engine=self._engine,
            weighting=self._weighting,
        )
        return reduce(
            operator.add,
            (counted(x, self._prepared, split=self._split_for(x)) for x in self._terms(layout)),
        )

    def triples(self, layout: TripleLayout) -> TripleCounts:
        """Counts the triples of a bispectrum. In a survey, call `random_pairs` first."""
        subsets = []
        if layout.box is None:
            subsets = [tree for tree, _ in self._split().subsets]
            subsets = subsets or [self._prepared["randoms"].tree]
        data, terms = self._prepared["data"].tree, counting.triple_terms_of(layout)
        engine = self._engine
        parts = (counting.count_triple_term(term, data, subsets, layout, engine) for term in terms)
        counting.log_counts(counts := reduce(operator.add, parts))
        return counts

    def _with_box_modes(self, join: Join, layout: Layout) -> PairCounts:
        """Returns DD and the Fourier modes of a box. Without a near radius, DD is empty."""
        tracers: list[Tree | Catalog]
        if join.near_radius:
            counts = counting.count_term("DD", self._prepared, layout, self._engine)
            tracers = [each.tree for each in self._prepared.values()]
        else:
            nothing = np.zeros((len(layout.edges) - 1, 2, layout.orders))
            summaries = {role: catalog.summary for role, catalog in self._catalogs.items()}
            table = MomentTable(layout, nothing, 1.0, 0, 0, 0.0)
            counts = PairCounts({"DD": table}, {"DD": 1.0}, summaries)
            tracers = list(self._catalogs.values())
        return replace(counts, far=box_modes(tracers, layout, join, self._k_edges, self._engine))

    def _prepare_randoms(self, dense: Subset | None) -> None:
        """Sorts the randoms, and checks that the data lie in their footprint.

        `dense` is the part of the randoms that gives a thinned RR its close pairs. If it exists,
        no count needs all the randoms sorted, so its tree is used instead. Far pairs and weights
        of pairs do need them all, and so give no `dense`.
        """
        for index, (role, randoms) in enumerate(_only("randoms", self._catalogs).items()):
            footprint = Footprint.of(randoms.positions)
            data = self._prepared[role.replace("randoms", "data")]
            counting.check_footprint(data, footprint, randoms.name)
            threads = self._engine.thread_count
            tree = (dense[index] or dense[0]) if dense else sort(randoms, None, threads)
            self._prepared[role] = Prepared(randoms.summary, tree, footprint)

    def _terms(self, layout: Layout | BinLayout) -> tuple[str, ...]:
        """Returns the terms to count, after it has sorted any shifted randoms for them."""
        for role, shifted in _only("shifted", self._catalogs).items():
            self._prepared[role] = Prepared.of(shifted, self._box, self._engine.thread_count)
        return counting.terms_of(layout, "data2" in self._catalogs, "shifted" in self._catalogs)

    def _split_for(self, term: str) -> SplitRandoms | None:
        """Returns the subsets that a term needs, if it needs any."""
        if term == "SS":
            return self._split("shifted")
        return (
            self._split()
            if term == "RR" or (term != "DD" and self._options.get("graded"))
            else None
        )

    def _split(self, kind: str = "randoms") -> SplitRandoms:
        first, second = self._catalogs[kind], self._catalogs.get(kind + "2")
        subsets, threads = (
            subsets_for(self._catalogs, self._options, kind),
            self._engine.thread_count,
        )
        seed, graded = self._options.get("seed") or 0, bool(self._options.get("graded"))
        share = self._outer_share
        return counting.split_randoms(
            first, second, subsets, seed, threads, graded, share, self._box
        )


def _only(kind: str, by_role: Mapping[str, Value]) -> dict[str, Value]:
    """Keeps the entries of one `kind` of role, such as "data" or "randoms", for both tracers."""
    return {role: each for role, each in by_role.items() if role.startswith(kind)}
