"""Counts the terms DD, DR, RD and RR of the estimator (Eq. 2.12), each as a moment table."""

from collections.abc import Mapping
from dataclasses import dataclass

from pairspec.base import Floats, InputError, log
from pairspec.catalog import Box, Catalog, CatalogSummary
from pairspec.catalog.footprint import Footprint
from pairspec.counting.far_pairs import FarPairs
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
    """A catalogue that has been sorted, and so is ready for any number of counts.

    Attributes:
        summary: What the counts will record of the catalogue.
        tree: The sorted points.
        footprint: For randoms, where they lie. It is used to find data outside the survey.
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
        footprint = Footprint.of(catalog.positions) if randoms else None
        return cls(catalog.summary, sort(catalog, box, threads, with_rows), footprint)


@dataclass(frozen=True, eq=False)
class PairCounts:
    """The moment tables of one measurement, and a record of how they were counted.

    Use `+` to join counts of different terms, or different parts of one term. The sum does not
    keep `triples`.

    Attributes:
        tables: The moment table of each term: "DD", "DR", "RD" or "RR".
        coverage: For each term, the fraction of the work that is done. It is 1 for a complete term.
        catalogs: The summary of each catalogue, by role: "data", "randoms", "data2" or "randoms2".
        randoms: How RR was counted, and the close pairs of randoms. It is None without RR.
        triples: The triple counts of the same catalogues, if a bispectrum was asked for.
        mesh: The record of the mesh, if DR and RD came from one and were not counted.
        far: The pairs at large separations, if a spectrum without truncation was asked for.
    """

    tables: dict[str, MomentTable]
    coverage: dict[str, float]
    catalogs: dict[str, CatalogSummary]
    randoms: RandomPairs | None = None
    triples: TripleCounts | None = None
    mesh: MeshRecord | None = None
    far: FarPairs | None = None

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
        mesh, far = self.mesh or other.mesh, self.far or other.far
        return PairCounts(tables, coverage, catalogs, randoms, mesh=mesh, far=far)

    @property
    def layout(self) -> Layout:
        return next(iter(self.tables.values())).layout

    @property
    def is_cross(self) -> bool:
        """Whether these are counts of one tracer with a second tracer."""
        return "data2" in self.catalogs or "randoms2" in self.catalogs

    def whole(self, term: str) -> MomentTable:
        """Returns the moment table of a term. Raises `InputError` if a part of it is missing."""
        check_whole(self.coverage, term)
        return self.tables[term]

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

    def density(self, term: str, r: Floats) -> Floats:
        """Returns the multipoles of a term's normalised pairs per unit volume of separation.

        `r` is in Mpc/h, and the result has shape (len(r), orders); see `MomentTable.density`. With
        a mesh, DR is the mesh's DR, minus the mesh's baseline, plus the counted RR. The same holds
        for RD.
        """
        density = self.for_estimator(term).density(r)
        if self.mesh and term in self.mesh.baselines:
            density += self.whole("RR").density(r) - self.mesh.baselines[term].density(r)
        return density


def terms_of(layout: Layout, cross: bool) -> tuple[str, ...]:
    """Returns the terms that must be counted. `cross` says whether there are two tracers.

    A box needs only DD, since its other terms are known exactly. In a survey RD equals DR, as Eq.
    2.12 assumes, unless there are two tracers or the line of sight points at the first point.
    """
    if layout.box is not None:
        return ("DD",)
    return ("RR", "DD", "DR", "RD") if cross or layout.los == "firstpoint" else ("RR", "DD", "DR")


def mixed_terms_of(layout: Layout, cross: bool) -> tuple[str, ...]:
    """Returns the terms of `terms_of` that pair data with randoms: DR, and RD if it differs."""
    return tuple(term for term in terms_of(layout, cross) if term[0] != term[1])


def roles_of(term: str, cross: bool) -> tuple[str, ...]:
    """Returns the roles of the catalogues that give a term's first and second points.

    For example, DR gives ("data", "randoms"), or ("data", "randoms2") with two tracers. If both
    points come from one catalogue, there is only one role.
    """
    first, second = ({"D": "data", "R": "randoms"}[letter] for letter in term)
    return tuple(dict.fromkeys([first, second + "2" * cross]))


def count_term(
    term: str,
    catalogs: Mapping[str, Prepared],
    layout: Layout,
    engine: Engine,
    split: SplitRandoms | None = None,
) -> PairCounts:
    """Counts one term, or the part of it that the engine selects.

    Args:
        term: "DD", "DR", "RD" or "RR".
        catalogs: The prepared catalogues, by role.
        layout: The layout of the moment table.
        engine: How to run the count.
        split: The subsets of the randoms. RR needs them, and so do a graded DR and RD.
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
    """Warns if data lie outside the randoms' footprint. `randoms` is the name for the message."""
    if footprint:
        footprint.check(data.tree.points[0], data.summary.name, randoms)


def log_counts(counts: PairCounts | TripleCounts) -> None:
    """Logs how many pairs each term has, and how many were left out at zero separation (§2.4)."""
    what = "ordered pairs" if isinstance(counts, PairCounts) else "pairs of centre and neighbour"
    mesh = counts.mesh if isinstance(counts, PairCounts) else None
    for term, table in counts.tables.items():
        if isinstance(counts, PairCounts) and counts.far and not table.pairs and counts.far.modes:
            continue
        if mesh and term in mesh.baselines:
            log.info("%s: from a mesh with cells of %g Mpc/h", term, mesh.cell)
            continue
        left_out = f", and {table.coincident:,} left out at zero separation"
        log.info("%s: %s %s%s", term, f"{table.pairs:,}", what, left_out * bool(table.coincident))
