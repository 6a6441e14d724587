"""Chooses the layouts of the counts and the meshes, once for all the mocks of a suite.

Those of the last run are kept if they still suit, so that nothing is counted twice.
"""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pairspec.api.inputs import join_like
from pairspec.base import InputError
from pairspec.catalog import Box
from pairspec.counting import Join, Layout, TripleLayout
from pairspec.counting.layout import among
from pairspec.estimators.joining import Joined, choose_for, serves
from pairspec.mesh.box import shell_edges
from pairspec.mesh.resolution import widened
from pairspec.plan.method import Method, dr_source
from pairspec.workflow.config import Config
from pairspec.workflow.sizes import regions_for_join
from pairspec.workflow.suite import Member


@dataclass(frozen=True)
class SharedCount:
    """The moment tables of all requests that have one line of sight, source of DR and θ cut.

    Attributes:
        folder: The folder that keeps its files apart. The first count of a run has none.
        dr: Where DR comes from, as in `Method`.
        theta_cut: The θ cut in degrees, or None.
        table: The arguments of `Layout.for_request`.
    """

    folder: str
    dr: str
    theta_cut: float | None
    table: dict[str, Any]

    @cached_property
    def layout(self) -> Layout:
        return Layout.for_request(**self.table)

    @property
    def method(self) -> Method:
        return Method(self.layout.box, self.layout.los, self.dr, self.theta_cut)


def stored_counts(manifest: Mapping[str, Any]) -> list[SharedCount]:
    """Returns the counts of a stored manifest. Up to format 3 it had one, of the top-level keys."""
    if "counts" in manifest or not manifest:
        return [SharedCount(**each) for each in manifest.get("counts", ())]
    keys, table = manifest["config"], manifest["table"]
    dr = dr_source(table["box"], keys.get("mesh"), keys.get("graded"))
    return [SharedCount("", dr, keys.get("theta_cut") or None, table)]


def choose_counts(config: Config, earlier: list[SharedCount]) -> list[SharedCount]:
    """Returns the counts of a config. The first has no folder, and its subsets serve histograms.

    A count keeps the folder that it had in the `earlier` run, so that it is not counted again. The
    first count of that run stays first, even if no request uses it, until a new one replaces it.
    """
    known, counts = {count.method: count for count in earlier}, []
    new = [method for method in config.counts if method not in known]
    first = None if earlier and earlier[0].method in config.counts else next(iter(new), None)
    for method, estimators in config.counts.items():
        # A count that takes the first place may still share the layout, and so DD, of the old one.
        before = next(iter(earlier), None) if method == first else known.get(method)
        table = config.layout_settings(method)
        if before and _still_suits(before.layout, Layout.for_request(**table), estimators):
            table = before.table
        folder = "" if method == first else f"{method.los}-{method.dr}-{cut_name(method)}"
        folder = before.folder if before else folder
        counts.append(SharedCount(folder, method.dr, method.theta_cut, table))
    unused = earlier[:1] if all(count.folder for count in counts) else []
    return unused + sorted(counts, key=lambda count: count.folder)


def cut_name(method: Method) -> str:
    """Returns the part of a folder's name that stands for the θ cut."""
    return f"cut{method.theta_cut!r}" if method.theta_cut else "uncut"


def _still_suits(counted: Layout, wanted: Layout, estimators: Mapping[str, Any]) -> bool:
    """Says whether counts in the layout of an earlier run can give all that is wanted now."""
    is_alike = (counted.los, counted.box, counted.odd) == (wanted.los, wanted.box, wanted.odd)
    if not is_alike or counted.orders < wanted.orders:
        return False
    try:
        for estimator in estimators.values():
            estimator.check(counted)
    except InputError:
        return False
    return all(counted.follows(estimator.r_edges) for estimator in estimators.values())


def choose_triples(config: Config, earlier: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Chooses the triple layouts. Requests share one where they can, and keep an earlier one."""
    box = config.catalogs.box
    wanted = {
        name: x.estimator().triple_layout(box).along(config.resolved[name].method.los)
        for name, x in config.triple_requests.items()
    }
    kept = [TripleLayout(**each, box=box) for each in earlier.get("triples", {}).values()]
    offered = kept + sorted(wanted.values(), key=_largest_first)
    chosen = {name: next(x for x in offered if x.covers(own)) for name, own in wanted.items()}
    return {name: _settings(layout) for name, layout in chosen.items()}


def _largest_first(layout: TripleLayout) -> tuple[int, ...]:
    return -layout.radial * layout.orders, -(layout.sight or 0), -len(layout.edges or ())


def _settings(layout: TripleLayout) -> dict[str, Any]:
    """Returns all fields but the box. Any that is None is left out, and so changes no lineage."""
    fields = asdict(layout) | {"box": None, "edges": layout.edges and list(layout.edges)}
    return {key: value for key, value in fields.items() if value is not None}


def choose_far_pairs(
    config: Config, members: Mapping[str, Member], earlier: Mapping[str, Any], memory: float
) -> dict[str, Any]:
    """Returns `Manifest.far`. It keeps the choice of the `earlier` manifest, if that still suits.

    Meshes that need more than `memory` bytes are refused.
    """
    requests, box = list(config.joined_requests.values()), config.catalogs.sides
    likes = (
        join_like(x.like, config.resolved[name].method)
        for name, x in config.joined_requests.items()
    )
    like, far = next(filter(None, likes), None), dict(earlier.get("far", {}))
    is_same_kind = far and bool(earlier["table"]["box"]) == bool(box)
    alone = sum(len(x.k_bins) and x.longest == np.inf for x in requests) == len(config.requests)
    join = Join(**far["join"]) if is_same_kind else None
    if not (join and _join_suits(join, requests, box, like) and serves(join, requests, alone)):
        with warnings.catch_warnings(action="ignore"):  # the jobs will give them
            regions = regions_for_join(config, members)
            plan = choose_for(requests, regions, box, memory, like, alone)
        join, far = plan.join, {"join": asdict(plan.join), "cells": plan.cells, "k_edges": []}
    edges = np.unique(np.concatenate([request.k_bins.ravel() for request in requests]))
    if box:
        edges = edges[edges < join.k_mesh]
        missing = edges[~among(edges, shell_edges(join.k_mesh, far["k_edges"]))]
        far["k_edges"] = sorted([*far["k_edges"], *missing.tolist()])
    return far


def _join_suits(
    join: Join, requests: list[Joined[Any]], box: Box | None, like: Join | None
) -> bool:
    """Says whether the join of an earlier run can give all that is wanted now.

    A folder of format 3 keeps its join however narrow the bins are, so that it resumes.
    """
    if like or any(x.lack_of(join) for x in requests) or (box and 2 * join.near_radius > min(box)):
        return join == like
    if box and not join.for_lattices and any(x.keeps_shot_noise for x in requests):
        return False
    is_older = join.tube is None
    return is_older or all(widened(join, x.k_bins, bool(box)) == join for x in requests)
