"""Counts the terms DD, DR, RD and RR (Eq. 2.12), as moment tables or as histograms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, log
from pairspec.catalog import Box, Catalog, CatalogSummary
from pairspec.catalog.bits import check_alike
from pairspec.catalog.footprint import Footprint
from pairspec.counting.angular import CHANGE, Weighting
from pairspec.counting.binned import BinnedCounts, bin_randoms
from pairspec.counting.far_pairs import FarPairs
from pairspec.counting.histogram import BinLayout
from pairspec.counting.kernel import Engine, bin_sum, count_sum
from pairspec.counting.layout import Layout
from pairspec.counting.mesh_record import MeshRecord
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.random_pairs import RandomPairs, count_graded, count_randoms, count_subsets
from pairspec.counting.randoms import SplitRandoms
from pairspec.counting.terms import Terms, mixed_terms_of, roles_of
from pairspec.counting.tree import Tree, sort
from pairspec.counting.triple_table import TripleCounts
from pairspec.threads import beside


@dataclass(frozen=True, eq=False)
class Prepared:
    """A catalogue that has been sorted, and so is ready for any number of counts.

    Attributes:
        summary: What the counts will record of the catalogue.
        tree: The sorted points.
        footprint: For randoms, where they lie. It is used to find data that do not match.
    """

    summary: CatalogSummary
    tree: Tree
    footprint: Footprint | None = None

    @classmethod
    def of(
        cls,
        catalog: Catalog,
        box: Box | None = None,
        threads: int = 1,
        randoms: bool = False,
        with_rows: bool = False,
    ) -> "Prepared":
        """Sorts a catalogue, and finds its footprint if `randoms` is true.

        With `with_rows`, the tree also records each point's row in the catalogue.
        """

        def described() -> tuple[CatalogSummary, Footprint | None]:
            footprint = Footprint.of(catalog.positions, catalog.weights) if randoms else None
            return catalog.summary if box else catalog.survey_summary(randoms), footprint

        sorting = partial(sort, catalog, box, threads, with_rows)
        description, tree = beside(described, sorting, threads)
        summary, footprint = description
        return cls(summary, tree, footprint)


@dataclass(frozen=True, eq=False)
class PairCounts(Terms[MomentTable]):
    """The moment tables of one measurement, and a record of how they were counted.

    Use `+` to join counts of different terms, or different parts of one term.

    Attributes:
        tables: The moment table of each term: "DD", "DR", "RD" or "RR", and with shifted randoms
            "DS", "SD" or "SS". A term such as "RR_change" holds what a θ cut or angular upweights
            add to a term that was counted without them.
        coverage: For each term, the fraction of the work that is done. It is 1 for a complete term.
        catalogs: The summary of each catalogue, by role: "data", "randoms" or "shifted", and the
            same with a 2 for the second tracer.
        randoms: How RR was counted, and the close pairs of randoms. It is None without RR.
        triples: The triple counts of the same catalogues, if a bispectrum was asked for.
        mesh: The record of the mesh, if DR and RD came from one and were not counted.
        far: The pairs at large separations, if a spectrum without truncation was asked for.
        theta_cut: Pairs closer on the sky than this many degrees are left out. None means no cut.
        upweighted: True if angular upweights were applied, and else None.
    """

    tables: dict[str, MomentTable]
    randoms: RandomPairs | None = None
    triples: TripleCounts | None = None
    mesh: MeshRecord | None = None
    far: FarPairs | None = None

    def __add__(self, other: "PairCounts") -> "PairCounts":
        if self.layout != other.layout:
            raise InputError("counts with different cells, orders or geometry cannot be added")
        randoms, triples = _sum(self.randoms, other.randoms), _sum(self.triples, other.triples)
        mesh, far = self.mesh or other.mesh, _sum(self.far, other.far)
        fields = self._added(other)
        return PairCounts(**fields, randoms=randoms, triples=triples, mesh=mesh, far=far)

    @property
    def layout(self) -> Layout:
        return next(iter(self.tables.values())).layout

    def for_estimator(self, term: str) -> MomentTable:
        """Returns the moment table of a term as it enters DD − DR − RD + RR.

        It differs from `whole` only for RR with graded randoms. RR must then be graded in the same
        way as DR, so that the noise of the randoms cancels between them.
        """
        table = self.whole(term)
        return self.randoms.graded or table if term == "RR" and self.randoms else table

    @property
    def galaxies_per_random(self) -> list[float]:
        """The number of data points divided by the number of randoms, for each tracer."""
        sizes = {role: catalog.size for role, catalog in self.catalogs.items()}
        return [sizes[f"data{x}"] / sizes[f"randoms{x}"] for x in ("", "2") if f"data{x}" in sizes]

    def density(self, term: str, r: Floats, odd: bool = False) -> Floats:
        """Returns the multipoles of a term's normalised pairs per unit volume of separation.

        `r` is in Mpc/h, and the result has shape (len(r), orders); see `MomentTable.density`. With
        a mesh, DR is the mesh's DR, minus the mesh's baseline, plus the counted RR. The same holds
        for RD. With `odd`, each pair is multiplied by its μ. A mesh has no odd multipoles, so
        those of DR are then RR's. The far pairs correct that at low k, where it matters.
        """
        is_smoothed = bool(self.mesh and term in self.mesh.baselines)
        tables = [self.for_estimator("RR" if odd and is_smoothed else term)]
        if term + CHANGE in self.tables:
            tables.append(self.whole(term + CHANGE))
        density = np.sum([(x.times_mu() if odd else x).density(r) for x in tables], axis=0)
        if self.mesh and is_smoothed and not odd:
            density += self.whole("RR").density(r) - self.mesh.baselines[term].density(r)
        return np.asarray(density)

    def excess(self, r: Floats, odd: bool = False) -> Floats:
        """Returns NN = DD − DR − RD + RR, the numerator of Eq. 2.12, in the form of `density`."""
        layout, dd = self.layout, self.density("DD", r, odd)
        if layout.box and not self.is_shifted:
            # DR, RD and RR are exactly 1 / V. `eye` puts that in the monopole only.
            uniform = 0 if odd else np.eye(1, layout.orders) / np.prod(layout.box)
            return (dd - uniform) * self.value_scale
        terms = mixed_terms_of(layout, self.is_cross, self.is_shifted)
        mixed = [self.density(term, r, odd) for term in terms]
        rr = self.density("SS" if self.is_shifted else "RR", r, odd)
        return (dd - mixed[0] - mixed[-1] + rr) * self.value_scale


def _sum(ours: Any, theirs: Any) -> Any:
    """Adds two records, either of which may be None."""
    return ours + theirs if ours and theirs else ours or theirs


def count_term(
    term: str,
    catalogs: Mapping[str, Prepared],
    layout: Layout | BinLayout,
    engine: Engine,
    split: SplitRandoms | None = None,
    weighting: Weighting = Weighting(),
    counter: Callable[..., Any] | None = None,
) -> Any:
    """Counts one term, or the part of it that the engine selects.

    It returns `PairCounts`, or `BinnedCounts` if the layout is that of a histogram.

    Args:
        term: Such as "DD"; or "DR_change" or "RD_change", for a term that comes from a mesh.
        catalogs: The prepared catalogues, by role.
        layout: The layout of the moment table or the histogram.
        engine: How to run the count.
        split: The subsets of the randoms. RR and SS need them, and so do a graded DR and RD.
        weighting: The θ cut and the angular upweights.
        counter: Takes the place of `counter_for(layout)`. A jackknife has its own.
    """
    roles = roles_of(term, cross=any(role.endswith("2") for role in catalogs))
    first, second = catalogs[roles[0]].tree, catalogs[roles[1]].tree if roles[1:] else None
    if second and first.bits and second.bits:
        check_alike(first.bits.settings, second.bits.settings, "the two tracers")
    for each in (catalogs[x] for x in roles if "randoms" in x and isinstance(layout, Layout)):
        check_radius(layout.radius, np.ptp(each.tree.bounds, axis=0), each.summary.name)
    counter, trees, randoms = counter or counter_for(layout), (first, second), None
    weighted = partial(counter, angular=weighting.factor(term))
    tables: Any
    if split is None or ("D" in term and not split.how.graded):  # one subset cannot be graded
        tables = {term: weighted([trees], layout, engine, term)}
    elif isinstance(layout, BinLayout):
        tables = {term: bin_randoms(weighted, trees, split, layout, engine, term)}
    elif term == "RR":
        size = catalogs[roles[0]].summary.size
        tables, randoms = count_randoms(counter, trees, size, split, layout, engine, weighting)
    elif term == "SS":
        tables = {term: count_subsets(weighted, trees, split, layout, engine, term)}
    else:
        data = catalogs[roles[term.index("D")]].tree
        tables = {term: count_graded(term, data, split, layout, engine, weighting)}
    kind = BinnedCounts if isinstance(layout, BinLayout) else partial(PairCounts, randoms=randoms)
    coverage = dict.fromkeys(tables, 1 / engine.parts)
    summaries, cut = {role: catalogs[role].summary for role in roles}, weighting.theta_cut
    upweighted = bool(weighting.upweights) or None
    return kind(tables, coverage, summaries, theta_cut=cut, upweighted=upweighted)


def counter_for(layout: Layout | BinLayout) -> Callable[..., Any]:
    """Returns the function that sums the pairs of some trees in this layout."""
    return bin_sum if isinstance(layout, BinLayout) else count_sum


def check_radius(radius: float, extent: Floats, randoms: str) -> None:
    """Refuses a radius beyond the `extent` of the randoms, before all N² pairs are counted."""
    if radius > (span := np.linalg.norm(extent)):
        raise InputError(
            f"R0 = {radius:g} is too large for this footprint: no two points of "
            f"{randoms} are more than {span:.4g} Mpc/h apart. Lower R0, or check the units"
        )


def check_footprint(
    data: Prepared, footprint: Footprint | None, randoms: str, displaced: bool = False
) -> None:
    """Warns if data do not match the randoms' footprint. `randoms` is the name for the message.

    Data that reconstruction has `displaced` may lie outside it, so only their density is compared.
    """
    check = footprint and (footprint.density if displaced else footprint)
    if check and not data.tree.mean_value:  # a tree with values does not show the density
        check.check(*data.tree.points, data.summary.name, randoms)


def log_counts(counts: Terms[Any] | TripleCounts) -> None:
    """Logs how many pairs each term has, and how many were left out at zero separation (§2.4)."""
    what = "ordered pairs" if isinstance(counts, Terms) else "pairs of centre and neighbour"
    mesh = counts.mesh if isinstance(counts, PairCounts) else None
    for term, table in counts.tables.items():
        if isinstance(counts, PairCounts) and counts.far and not table.pairs and counts.far.modes:
            continue
        if mesh and term in mesh.baselines:
            log.info("%s: from a mesh with cells of %g Mpc/h", term, mesh.cell)
            continue
        left_out = f", and {table.coincident:,} left out at zero separation"
        log.info("%s: %s %s%s", term, f"{table.pairs:,}", what, left_out * bool(table.coincident))
