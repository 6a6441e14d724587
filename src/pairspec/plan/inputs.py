"""What the parts are made from: sorted catalogues, subsets and smoothed randoms."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from pairspec import counting
from pairspec.catalog import Box, Catalog, CatalogSummary
from pairspec.catalog.footprint import Footprint
from pairspec.counting import BinLayout, Engine, Join, Layout, Prepared, Weighting
from pairspec.counting.counts import counter_for
from pairspec.counting.grading import ONLY_FOR_PHI
from pairspec.counting.overlap import Places
from pairspec.counting.randoms import SplitRandoms, Subset
from pairspec.counting.tree import Tree, sort
from pairspec.counting.twins import check_twins
from pairspec.mesh import Smoother, SmoothRandoms
from pairspec.mesh.box import BoxTransform
from pairspec.mesh.modes import Lattice
from pairspec.plan.parts import AnyLayout
from pairspec.threads import beside

Value = TypeVar("Value")


@dataclass(eq=False)
class Inputs:
    """Makes each input when a part first asks for it. The workflow reads them from files instead.

    Attributes:
        catalogs: The catalogues by role, such as "data" or "randoms2".
        box: The sides of the periodic box, or None for a survey.
        engine: The threads and the progress display.
        weighting: The θ cut and the angular upweights.
        dr: Where DR comes from, as in `Method`.
        options: The count options. Only `subsets`, `seed` and `mesh_cell` are used.
        wants_xi: Whether ξ is wanted, which needs more of a thinned RR at large r.
        join: If the far pairs are wanted, how the pairs are divided.
        k_edges: The wavenumbers that must be edges of the shells of a box's modes, in h/Mpc.
        ready: The catalogues that are sorted already, by role.
    """

    catalogs: Mapping[str, Catalog]
    box: Box | None
    engine: Engine
    weighting: Weighting = Weighting()
    dr: str = "counted"
    options: Mapping[str, Any] = field(default_factory=dict)
    wants_xi: bool = True
    join: Join | None = None
    k_edges: ArrayLike = ()
    ready: dict[str, Prepared] = field(default_factory=dict)
    _smoother: Smoother | None = None
    _footprints: dict[str, Footprint] = field(default_factory=dict)

    @property
    def cross(self) -> bool:
        """Whether there are two tracers."""
        return any(role.endswith("2") for role in self.catalogs or self.ready)

    @property
    def is_shifted(self) -> bool:
        return "shifted" in (self.catalogs or self.ready)

    def check_twins(self) -> None:
        """Warns if two tracers share points to within rounding. One share of a count does that."""
        if self.cross and self.engine.is_first:
            tracers = [self.catalogs.get(x) or self.ready[x] for x in ("data", "data2")]
            points = [x.tree if isinstance(x, Prepared) else x for x in tracers]
            check_twins(points, [x.summary.name for x in tracers], self.box)

    @property
    def has_bits(self) -> bool:
        return bool(self.catalogs["data"].bitweights)

    def summary(self, role: str) -> CatalogSummary:
        return self.catalogs[role].summary

    def transform(self, role: str, lattice: Lattice) -> BoxTransform:
        """Returns the modes of a box's catalogue."""
        return BoxTransform.of(self._points(role), lattice, self.engine.thread_count)

    def overlaps(self, pairs: Sequence[tuple[str, str]], lattice: Lattice) -> list[float]:
        """Returns `Places.overlap` for each pair of roles in a box. They go on this `lattice`."""
        roles, threads = {*itertools.chain(*pairs)}, self.engine.thread_count
        places = {role: Places.of(self._points(role), self.box, threads) for role in roles}
        return [places[a].overlap(places[b]) for a, b in pairs]

    def _points(self, role: str) -> Tree | Catalog:
        """Returns a catalogue, or its tree if that exists. A tree is quicker to paint."""
        return self.ready[role].tree if role in self.ready else self.catalogs[role]

    def counter(self, layout: Layout | BinLayout) -> Callable[..., Any]:
        """Returns the function that sums the pairs of some trees in this layout."""
        return counter_for(layout)

    def prepared(self, role: str, dense: Subset | None = None) -> Prepared:
        """Returns a sorted catalogue. For a survey's randoms, it checks that the data match them.

        `dense` is the part of the randoms that gives a thinned RR its close pairs. If it is given,
        its tree stands for all the randoms.
        """
        if role not in self.ready:
            catalog, threads = self.catalogs[role], self.engine.thread_count
            if not (role.startswith("data") or self.box):
                footprint = self._footprint(role)
                data = self.prepared("data" + "2" * role.endswith("2"))
                counting.check_footprint(data, footprint, catalog.name, self.is_shifted)
                tree = dense and (dense[role.endswith("2")] or dense[0])
                tree = tree or sort(catalog, None, threads)
                self.ready[role] = Prepared(catalog.survey_summary(True), tree, footprint)
            else:
                self.ready[role] = Prepared.of(catalog, self.box, threads)
        return self.ready[role]

    def _footprint(self, role: str) -> Footprint:
        if role not in self._footprints:
            catalog = self.catalogs[role]
            self._footprints[role] = Footprint.of(catalog.positions, catalog.weights)
        return self._footprints[role]

    def split(self, term: str, layout: AnyLayout) -> SplitRandoms:
        """Returns the subsets of the randoms of a term, or for SS those of the shifted randoms.

        A mesh is chosen now, so that one that is too large is refused before RR is counted.
        """
        roles = counting.roles_of("SS" if term == "SS" else "RR", self.cross)
        first, second = self.catalogs[roles[0]], self.catalogs.get(roles[0] + "2")
        sizes = [len(self.catalogs[role]) for role in counting.roles_of("DD", self.cross)]
        subsets, seed = self.options.get("subsets"), self.options.get("seed") or 0
        wanted = self.wants_xi, self.join.k_max if self.join else None, subsets
        share = counting.outer_share_for(*wanted, self.dr == "mesh", self.is_shifted)
        how = seed, self.engine.thread_count, self.dr == "graded", share, self.box
        _, split = beside(
            lambda: [self._footprint(role) for role in roles if not self.box],
            lambda: counting.split_randoms(first, second, subsets, *how, sizes=sizes),
            self.engine.thread_count,
        )
        if self.dr != "mesh":
            return split
        assert isinstance(layout, Layout)
        needs_all = (self.join or self.weighting) and share != ONLY_FOR_PHI
        dense = None if needs_all else split.dense
        randoms = {role: self.prepared(role, dense) for role in roles}
        cell = self.options.get("mesh_cell")
        far = self.join, self.catalogs, self.weighting
        self._smoother = Smoother(randoms, split, layout, cell, self.engine, *far)
        return split._replace(subsets=self._smoother.painting())

    def smoothed(self) -> SmoothRandoms:
        """Returns the smoothed randoms, after RR has been counted. Call it only once."""
        assert self._smoother
        # The mesh needs the memory of the randoms' trees.
        self.ready = {role: x for role, x in self.ready.items() if role.startswith("data")}
        return self._smoother.finish(for_one=True)


def of_pair(pair: str, by_role: Mapping[str, Value]) -> dict[str, Value]:
    """Keeps the roles of a `pair` of tracers: "11", "12" or "22". One tracer becomes the first."""
    if pair == "12":
        return dict(by_role)
    return {x.removesuffix("2"): y for x, y in by_role.items() if x.endswith("2") == (pair == "22")}
