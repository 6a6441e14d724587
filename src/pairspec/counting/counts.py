"""The terms of the Landy-Szalay estimator: DD, DR, RD and RR."""

from collections.abc import Mapping
from dataclasses import dataclass

from pairspec.base import Floats, InputError, log
from pairspec.catalog import Box, Catalog, CatalogSummary
from pairspec.catalog.footprint import Footprint
from pairspec.counting.kernel import Engine, count
from pairspec.counting.layout import Layout
from pairspec.counting.mesh_record import MeshRecord
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.parts import added, check_whole
from pairspec.counting.random_pairs import RandomPairs, count_graded, count_randoms
from pairspec.counting.randoms import SplitRandoms
from pairspec.counting.tree import Tree, sort
from pairspec.counting.triple_table import TripleCounts


@dataclass(frozen=True, eq=False)
class Prepared:
    """A catalogue that is ready for any number of counts."""

    summary: CatalogSummary
    tree: Tree
    footprint: Footprint | None = None  # of randoms

    @classmethod
    def of(
        cls,
        catalog: Catalog,
        box: Box | None = None,
        threads: int = 1,
        randoms: bool = False,
        with_rows: bool = False,
    ) -> "Prepared":
        footprint = Footprint.of(catalog.positions) if randoms else None
        return cls(catalog.summary, sort(catalog, box, threads, with_rows), footprint)


@dataclass(frozen=True, eq=False)
class PairCounts:
    """Moment tables by term, with their provenance. Parts counted separately add up."""

    tables: dict[str, MomentTable]
    coverage: dict[str, float]  # the fraction of each term's work that its table holds
    catalogs: dict[str, CatalogSummary]  # by role: data, randoms, data2, randoms2
    randoms: RandomPairs | None = None
    triples: TripleCounts | None = None  # of the same catalogues, for a bispectrum
    mesh: MeshRecord | None = None  # if DR and RD are pairs with smoothed randoms

    def __add__(self, other: "PairCounts") -> "PairCounts":
        if self.layout != other.layout:
            raise InputError("counts with different cells, orders or geometry cannot be added")
        for role in self.catalogs.keys() & other.catalogs.keys():
            if self.catalogs[role].fingerprint != other.catalogs[role].fingerprint:
                raise InputError(f"these counts come from different versions of the {role}")
        tables, coverage = added(self.tables, other.tables), added(self.coverage, other.coverage)
        ours, theirs = self.randoms, other.randoms
        randoms = ours + theirs if ours and theirs else ours or theirs
        catalogs = self.catalogs | other.catalogs
        return PairCounts(tables, coverage, catalogs, randoms, mesh=self.mesh or other.mesh)

    @property
    def layout(self) -> Layout:
        return next(iter(self.tables.values())).layout

    @property
    def is_cross(self) -> bool:
        return "data2" in self.catalogs or "randoms2" in self.catalogs

    def whole(self, term: str) -> MomentTable:
        """The table of a term, which must have been counted in full."""
        check_whole(self.coverage, term)
        return self.tables[term]

    def subtracted(self, term: str) -> MomentTable:
        """The table of a term as the estimator takes it: RR is graded where DR is."""
        table = self.whole(term)
        return self.randoms.graded or table if term == "RR" and self.randoms else table

    @property
    def galaxies_per_random(self) -> list[float]:
        """Of each tracer."""
        sizes = {role: catalog.size for role, catalog in self.catalogs.items()}
        return [sizes[f"data{x}"] / sizes[f"randoms{x}"] for x in ("", "2") if f"data{x}" in sizes]

    def density(self, term: str, r: Floats) -> Floats:
        """A term's pairs per unit volume, as the estimator takes them; see `MomentTable.density`.

        The mesh gives only how far DR is from its baseline, and RR has the rest.
        """
        density = self.subtracted(term).density(r)
        if self.mesh and term in self.mesh.baselines:
            density += self.whole("RR").density(r) - self.mesh.baselines[term].density(r)
        return density


def terms_of(layout: Layout, cross: bool) -> tuple[str, ...]:
    """What must be counted. RD is DR unless the tracers, or the two ends of a pair, differ."""
    if layout.box is not None:
        return ("DD",)
    return ("RR", "DD", "DR", "RD") if cross or layout.los == "firstpoint" else ("RR", "DD", "DR")


def mixed_terms_of(layout: Layout, cross: bool) -> tuple[str, ...]:
    """Those of the terms that pair data with randoms."""
    return tuple(term for term in terms_of(layout, cross) if term[0] != term[1])


def roles_of(term: str, cross: bool) -> tuple[str, ...]:
    """The catalogues of a term's first and second points; a single one if they are the same."""
    first, second = ({"D": "data", "R": "randoms"}[letter] for letter in term)
    return tuple(dict.fromkeys([first, second + "2" * cross]))


def count_term(
    term: str,
    catalogs: Mapping[str, Prepared],
    layout: Layout,
    engine: Engine,
    split: SplitRandoms | None = None,
) -> PairCounts:
    """Counts one term, or the engine's part of it. Catalogues go by role.

    RR needs the split of the randoms, and so do DR and RD if they are to be graded.
    """
    roles = roles_of(term, cross=any(role.endswith("2") for role in catalogs))
    first, *others = (catalogs[role].tree for role in roles)
    second, randoms = others[0] if others else None, None
    if term == "RR":
        assert split is not None
        size = catalogs[roles[0]].summary.size
        table, randoms = count_randoms((first, second), size, split, layout, engine)
    elif term != "DD" and split and split.how.graded:
        data = catalogs[roles[term.index("D")]].tree
        table = count_graded(term, data, split, layout, engine)
    else:
        table = count(first, second, layout, engine, term)
    summaries = {role: catalogs[role].summary for role in roles}
    return PairCounts({term: table}, {term: 1 / engine.parts}, summaries, randoms)


def check_footprint(data: Prepared, footprint: Footprint | None, randoms: str) -> None:
    """Warns of data outside the footprint of the randoms that have this name."""
    if footprint:
        footprint.check(data.tree.axes[:, : len(data.tree)].T, data.summary.name, randoms)


def log_counts(counts: PairCounts | TripleCounts) -> None:
    what = "ordered pairs" if isinstance(counts, PairCounts) else "pairs of centre and neighbour"
    mesh = counts.mesh if isinstance(counts, PairCounts) else None
    for term, table in counts.tables.items():
        if mesh and term in mesh.baselines:
            log.info("%s: from a mesh with cells of %g Mpc/h", term, mesh.cell)
            continue
        left_out = f", and {table.coincident:,} left out at zero separation"
        log.info("%s: %s %s%s", term, f"{table.pairs:,}", what, left_out * bool(table.coincident))
