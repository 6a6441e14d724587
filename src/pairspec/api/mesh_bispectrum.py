"""Measures a bispectrum from a mesh, in a survey or along each line of sight of a box."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.api.inputs import engine_for
from pairspec.api.views import View
from pairspec.counting.mesh_triples import MeshTriples, ShellLayout
from pairspec.plan.axes import joined_summaries
from pairspec.plan.mesh_triples import mesh_triples
from pairspec.threads import without_blas_threads


def triples_of(each: Sequence[Mapping[str, Any]], layout: ShellLayout, options: Any) -> MeshTriples:
    """Returns the mean of the triples. `each` has the catalogues or views of each line of sight."""
    parts = []
    with engine_for(options) as engine, without_blas_threads():
        for fields in each:
            own = {x: y.grid or y.catalog if isinstance(y, View) else y for x, y in fields.items()}
            parts.append(mesh_triples(own, layout, engine))
    if len(parts) == 1:
        return parts[0]
    catalogs = joined_summaries([x.catalogs for x in parts], options["los"])
    return replace(parts[0], catalogs=catalogs, values=np.mean([x.values for x in parts], axis=0))
