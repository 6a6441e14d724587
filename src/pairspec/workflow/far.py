"""Makes one choice of the near radius and the meshes for all the mocks of a suite."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.counting import Join
from pairspec.counting.layout import among
from pairspec.mesh.box import shell_edges
from pairspec.mesh.join import choose_join
from pairspec.workflow.config import Config
from pairspec.workflow.sizes import regions_for_join
from pairspec.workflow.suite import Sample

# The jobs may run on other machines, so the meshes are kept within this many bytes if they can be.
_USUAL_MEMORY = 16e9


def far_settings(
    config: Config, samples: Mapping[str, Sample], earlier: Mapping[str, Any], memory: float
) -> dict[str, Any]:
    """Returns `Manifest.far`. It keeps the choice of the `earlier` manifest, if that still suits.

    Meshes that need more than `memory` bytes are refused.
    """
    requests, box = config.joined_requests.values(), config.catalogs.sides
    edges = np.unique(np.concatenate([request.bins.ravel() for request in requests]))
    ell_max = max(max(request.ells) for request in requests)
    given = next((x.near_radius for x in requests if x.near_radius is not None), None)
    longest = min(request.r0[0] for request in requests)

    far = dict(earlier.get("far", {}))
    if far and bool(earlier["table"]["box"]) == bool(box):
        join = Join(**far["join"])
        reaches = join.near_radius or edges[-1] <= join.k_mesh
        fits = join.near_radius <= (min(box) / 2 if box else longest)
        suits = reaches and fits and ell_max <= join.ell_max and given in (None, join.near_radius)
    else:
        suits = False
    if not suits:
        with warnings.catch_warnings(action="ignore"):  # the jobs will give them
            request = regions_for_join(config, samples), box, edges[-1], ell_max, given, longest
        plan = None
        with suppress(InputError):
            plan = choose_join(*request, min(_USUAL_MEMORY, memory))
        plan = plan or choose_join(*request, memory)
        join, far = plan.join, {"join": asdict(plan.join), "cells": plan.cells, "k_edges": []}
    if box:
        edges = edges[edges < join.k_mesh]
        missing = edges[~among(edges, shell_edges(join.k_mesh, far["k_edges"]))]
        far["k_edges"] = sorted([*far["k_edges"], *missing.tolist()])
    return far
