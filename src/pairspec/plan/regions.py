"""Combines the regions of a survey, such as its two Galactic caps, into one measurement."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from pairspec.base import Floats, InputError, check_type
from pairspec.catalog import CatalogSummary
from pairspec.counting.binned import BinnedCounts
from pairspec.counting.checks import check_mesh, check_randoms_match
from pairspec.counting.counts import PairCounts
from pairspec.counting.depths import joined_depths
from pairspec.counting.far_pairs import FarPairs
from pairspec.counting.layout import CELL_PHASE, cell_edges
from pairspec.counting.mesh_triples import MeshTriples
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.terms import Table, Terms
from pairspec.counting.triple_table import TripleCounts, TripleTable
from pairspec.mesh.bands import rejoined
from pairspec.plan.differences import REGIONS, compare, facts_of
from pairspec.plan.method import Method
from pairspec.quadrature import radial_rule

Counts = TypeVar("Counts", PairCounts, BinnedCounts, MeshTriples)
_WIDEST = "k_mesh", "reach", "extent", "tube"  # the fields of a join that take their largest value


def combine_regions(regions: Sequence[Counts]) -> Counts:
    """Returns the counts of a whole survey, from the counts of its regions.

    Each region's randoms are scaled to its own data, so regions may differ in density and in
    randoms per galaxy. Pairs between regions are left out of every term. If the points carry
    values, each region's randoms stand for its own mean value.

    Args:
        regions: The `counts` of each region's result. They must have the same layout and the same
            number of tracers, and either all or none must use a mesh. With far pairs, the near
            radius and the meshes may differ.
    """
    _check(regions)
    if len(regions) == 1:
        return regions[0]
    if isinstance(regions[0], MeshTriples):
        return MeshTriples.of_regions(regions, _summaries(regions))
    regions = _with_one_join(regions)
    if any(region.layout != regions[0].layout for region in regions):
        raise InputError("regions must be counted alike: with the same R0, bins and mu_orders")
    first = regions[0]
    tables, catalogs = combined_tables(regions), _summaries(regions)
    whole = replace(first, tables=tables, coverage=dict.fromkeys(tables, 1.0), catalogs=catalogs)
    if isinstance(whole, PairCounts):
        return replace(whole, **_records(regions))
    return whole


def _summaries(regions: Sequence[Terms[Any]]) -> dict[str, CatalogSummary]:
    catalogs = {}
    for role in regions[0].catalogs:
        summaries = [region.catalogs[role] for region in regions]
        weights = _weights(regions, "data" + "2" * role.endswith("2"))
        catalogs[role] = CatalogSummary.of_regions(summaries, weights.tolist())
    return catalogs


def _with_one_join(regions: Sequence[Any]) -> Sequence[Any]:
    """Gives all regions one near radius and the same bands, if each has chosen its own."""
    joins = [x.far.join for x in regions if getattr(x, "far", None)]
    if len(joins) < len(regions):
        return regions
    least = {x: min(getattr(join, x) for join in joins) for x in ("near_radius", "k_exact")}
    most = {x: max(getattr(join, x) or 0 for join in joins) or None for x in _WIDEST}
    made_for = min(filter(None, (join.k_max for join in joins)), default=None)
    join = replace(joins[0], **least | most, k_max=made_for)
    layout = min((x.layout for x in regions), key=lambda layout: (layout.radius, layout.k_max))
    if (k_max := min(x.layout.k_max for x in regions)) < layout.k_max:  # wider cells say so
        layout = replace(layout, edges=cell_edges(layout.radius, CELL_PHASE / k_max, np.empty(0)))
    layout = replace(layout, orders=min(x.layout.orders for x in regions))

    def converted(counts: PairCounts) -> PairCounts:
        assert counts.far
        own = replace(counts.far.join, extent=join.extent, tube=join.tube, k_max=made_for)
        if own == join and counts.layout == layout:
            return replace(counts, far=replace(counts.far, join=join))
        return rejoined(counts, join, layout)

    return list(map(converted, regions))


def combined_tables(regions: Sequence[Terms[Table]]) -> dict[str, Table]:
    """Returns the `tables` of `combine_regions`, without any check of the regions."""
    if len(regions) == 1:
        return regions[0].tables
    if regions[0].has_values:
        roles = regions[0].catalogs
        means = {x: CatalogSummary.mean_of([y.catalogs[x] for y in regions]) for x in roles}
        regions = [_with_means(region, means) for region in regions]
    tables = {x: _joined(regions, [each.whole(x) for each in regions]) for x in regions[0].tables}
    return tables | {"DD": tables["DD"].scaled(regions[0].value_scale)}


def _with_means(counts: Any, means: dict[str, float | None]) -> Any:
    """Returns counts that have these mean values, by role, and still give the same estimate.

    The other terms stay divided by the region's own means, because RR must also give its geometry.
    DD makes up for that in DD − DR − RD + RR.
    """
    catalogs = {role: replace(x, mean_value=means[role]) for role, x in counts.catalogs.items()}
    dd, layout = counts.whole("DD"), counts.layout
    empty = replace(dd.scaled(0), norm=1.0)
    rest = replace(counts, catalogs=catalogs, tables=counts.tables | {"DD": empty})
    pairs = dd.norm / counts.value_scale
    if isinstance(counts, BinnedCounts):
        dd = replace(dd, sums=(counts.excess() - rest.excess()) * pairs)
    else:
        r, volumes = (x.ravel() for x in radial_rule(layout.edges))

        def moments(odd: bool) -> Floats:
            missing = counts.excess(r, odd) - rest.excess(r, odd)
            return MomentTable.of_density(layout, r, volumes, missing, pairs).moments

        dd = replace(dd, moments=moments(False), odd=moments(True) if layout.odd else None)
    return replace(rest, tables=counts.tables | {"DD": replace(dd, norm=pairs * rest.value_scale)})


def _weights(regions: Sequence[Terms[Any]], role: str) -> Floats:
    """Returns the total weight of the catalogue that has this role, in each region."""
    return np.array([region.catalogs[role].total_weight for region in regions])


def _norms(regions: Sequence[Terms[Any]]) -> tuple[list[float], float]:
    """Returns the norm of each region's DD, and that of the whole survey, without any values."""
    own, other = (_weights(regions, x) for x in ("data", "data" + "2" * regions[0].is_cross))
    norms = [region.whole("DD").norm / region.value_scale for region in regions]
    return norms, sum(norms) + float(own.sum() * other.sum() - own @ other)


def shares_of(regions: Sequence[Terms[Any]]) -> list[float]:
    """Returns the factor on each region's normalised pairs, in those of the whole survey."""
    norms, joint_norm = _norms(regions)
    return [norm / joint_norm for norm in norms]


def _joined(regions: Sequence[Terms[Any]], tables: Sequence[Table]) -> Table:
    """Adds one table from each region, after scaling it to that region's DD norm."""
    norms, joint_norm = _norms(regions)
    parts = [table.scaled(norm / table.norm) for table, norm in zip(tables, norms, strict=True)]
    total: Table = reduce(operator.add, parts)
    return replace(total, norm=joint_norm)


def _records(regions: Sequence[PairCounts]) -> dict[str, Any]:
    """Returns the other fields of the combined `PairCounts`."""
    joined, (norms, _) = partial(_joined, regions), _norms(regions)
    pairs = [region.randoms for region in regions if region.randoms]
    nearest = min((each.close.layout for each in pairs), key=lambda layout: layout.radius)
    close = [each.close.recut(nearest) for each in pairs]
    graded = None
    if any(each.graded for each in pairs):
        graded = joined([region.for_estimator("RR") for region in regions])
    outer_share = min((each.outer_share for each in pairs if each.outer_share), default=None)
    most_split = max(pairs, key=lambda each: each.subsets)
    randoms = replace(most_split, close=joined(close), graded=graded, outer_share=outer_share)
    if profiles := [each.depths for each in pairs if each.depths is not None]:
        shares = [table.fraction * norm for table, norm in zip(close, norms, strict=True)]
        randoms = replace(randoms, depths=joined_depths(profiles, shares))
    mesh = None
    if meshes := [region.mesh for region in regions if region.mesh]:
        baselines = {x: joined([each.baselines[x] for each in meshes]) for x in meshes[0].baselines}
        near_share = float(np.average([each.near_share for each in meshes], weights=norms))
        mesh = replace(meshes[np.argmax(norms)], baselines=baselines, near_share=near_share)
    far = None
    if all(region.far for region in regions):
        far = FarPairs.of_regions([x.far for x in regions if x.far], shares_of(regions))
    return {"randoms": randoms, "triples": _triples(regions), "mesh": mesh, "far": far}


def _triples(regions: Sequence[PairCounts]) -> TripleCounts | None:
    """Combines the triple counts, and weights each region by (Σw)³ of its data.

    Returns None unless every region has triple counts with the same layout.
    """
    parts = [region.triples for region in regions if region.triples]
    if len(parts) < len(regions) or len({part.layout for part in parts}) > 1:
        return None
    weights = _weights(regions, "data")

    def joined(tables: Sequence[TripleTable]) -> TripleTable:
        scaled = (
            replace(table, moments=table.moments * weight**3 / table.norm)
            for table, weight in zip(tables, weights, strict=True)
        )
        return replace(reduce(operator.add, scaled), norm=float(weights.sum() ** 3))

    tables = {
        "RRR": joined([part.whole("RRR") for part in parts]),
        "NNN": joined([part.excess() for part in parts]),
    }
    return TripleCounts(tables, dict.fromkeys(tables, 1.0))


def _check(regions: Sequence[Any]) -> None:
    """Checks that the regions can be combined and, if there are several, checks each one."""
    if not regions:
        raise InputError("there are no regions to combine")
    kind = type(regions[0]) if isinstance(regions[0], BinnedCounts | MeshTriples) else PairCounts
    for region in regions:
        check_type(region, "each region (take a result's `counts`)", kind)
    if len(regions) == 1:
        return
    if any(region.layout.box for region in regions):
        raise InputError("periodic boxes are not regions of a survey")
    facts = [facts_of(Method.of(x), x.catalogs) for x in regions]
    for each, region in zip(facts, regions, strict=True):
        each["far pairs"] = (
            f"ℓ = {far.join.ells}" if (far := getattr(region, "far", None)) else None
        )
    compare(REGIONS, *((f"region {i}", x) for i, x in enumerate(facts, 1)))
    seen: dict[str, str] = {}
    for region in regions:
        check_randoms_match(region)
        if kind is PairCounts:
            check_mesh(region)
        data = region.catalogs["data"]
        if data.fingerprint in seen:
            earlier = seen[data.fingerprint]
            raise InputError(f"two regions hold the same data: {earlier}, {data.name}")
        seen[data.fingerprint] = data.name
