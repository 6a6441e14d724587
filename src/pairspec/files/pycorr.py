"""Writes histograms as the .npy file of pycorr's Landy-Szalay estimator.

That file is a pickled dictionary. Loading a pickle can run code, so pairspec never reads one.
"""

from typing import Any

import numpy as np

from pairspec.base import warn
from pairspec.counting import BinnedCounts, Histogram, roles_of
from pairspec.estimators.effective import effective_redshift
from pairspec.files.paths import PathLike, atomic

_SETTINGS = ("nrealizations", "noffset", "nalways", "default_value", "normalization")


def write(counts: BinnedCounts, path: PathLike) -> None:
    if counts.layout.pi_max and counts.layout.slices == 1:
        warn("these counts have one slice of π, so pycorr cannot lower pimax: count with pi_bins")
    state: dict[str, Any] = {"name": "landyszalay"}
    for term, table in counts.completed().items():
        state[f"{term[0]}1{term[1]}2"] = _term(counts, term, table)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.save(file, np.array(state, dtype=object), allow_pickle=True)


def _term(counts: BinnedCounts, term: str, table: Histogram) -> dict[str, Any]:
    """Returns the state of one of pycorr's counters. Its separations are the bins' middles."""
    layout, roles = table.layout, roles_of(term, counts.is_cross)
    sizes = [x.size if (x := counts.catalogs.get(role)) else 0 for role in roles]
    edges, pip = [layout.edges, layout.slice_edges], counts.catalogs["data"].pip
    notes = {"theta_cut": counts.theta_cut, "zeff": effective_redshift(counts.catalogs)}
    return {
        "name": "base",
        "mode": "rppi" if layout.pi_max else "smu",
        "edges": edges,
        "seps": list(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges), indexing="ij")),
        "wcounts": table.sums,
        "wnorm": table.norm,
        "size1": sizes[0],
        "size2": sizes[-1],
        "autocorr": len(roles) == 1,
        "is_reversible": len(roles) == 1 or layout.los != "firstpoint",
        "los_type": layout.los,
        "bin_type": "lin" if np.allclose(np.diff(layout.edges, 2), 0) else "custom",
        "boxsize": np.array(layout.box) if layout.box else None,
        "compute_sepsavg": [False, False],
        "weight_attrs": {name: getattr(pip, name) for name in _SETTINGS} if pip else {},
        "selection_attrs": {"theta": (counts.theta_cut, np.inf)} if counts.theta_cut else {},
        "attrs": {name: value for name, value in notes.items() if value},
    }
