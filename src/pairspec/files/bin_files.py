"""Reads bins in any form that a user may give: text, an array, a table, or the path of a file."""

import os
import re
from typing import Any

import numpy as np

from pairspec import units
from pairspec.base import Floats, InputError
from pairspec.bins import MAX_BINS, as_bins
from pairspec.files.formats import as_source, is_table, open_table
from pairspec.files.statements import Statements
from pairspec.files.table import Table

_EDGE_NAME = re.compile(
    r"^([krs]|r_?p|theta)_?(lo|hi|min|max|cent|mid|mean|eff|edge|$)", re.IGNORECASE
)
_END_NAME = re.compile(r"([krs]|r_?p|theta)_?(lo|hi|min|max)", re.IGNORECASE)
_UPPER = re.compile(r"(max|hi|high|up|upper|right|stop|end)$", re.IGNORECASE)
_LOWER = re.compile(r"(min|lo|low|lower|left|start)$", re.IGNORECASE)
_UNITS = {"k": units.WAVENUMBER, "theta": units.ANGLE} | dict.fromkeys(
    ["r", "s", "rp"], units.LENGTH
)


def resolve_bins(spec: Any, name: str) -> Floats:
    """Returns the bins that `spec` describes, as `as_bins` does, but also reads them from a table.

    A table has one column or one row of edges, or the low and high edges of one bin in each row.
    `name` is the option that holds the bins, such as "k" or "--r".
    """
    unit = _UNITS.get(name.lstrip("-").removesuffix("_bin"))
    may_be_path = isinstance(spec, str) and not re.fullmatch(r"log:.*|[-+\d\s.,:eE]*", spec)
    is_file = may_be_path and os.path.exists(spec)  # noqa: PTH110 (Path.exists raises on long text)
    if not (is_file or isinstance(spec, os.PathLike) or is_table(spec)):
        return as_bins(spec, name, unit)
    with open_table(as_source(spec, name), lambda word: bool(_EDGE_NAME.search(word))) as table:
        edges = _edges(table, unit)
    return as_bins(edges, table.name)


def _edges(table: Table, unit: str | None) -> Floats:
    """Returns the edges as one row, or as rows of a low and a high edge."""
    ends = [i for i in table.value_columns if _END_NAME.match(table.columns[i].name)]
    indices = ends if len(ends) == 2 else table.value_columns  # others, such as centres, are unused
    names = [table.columns[i].name for i in indices]
    if any(re.search("cent|mid|mean|eff", name.lower()) for name in names):
        raise InputError(f"{table.name}: a bin file holds the bins' edges, and not their centres")
    if len(names) == 2 and _UPPER.search(names[0]) and _LOWER.search(names[1]):
        indices.reverse()
    variable = {units.WAVENUMBER: "k", units.ANGLE: "theta"}.get(unit or "", "r")
    statements = Statements(table, unnamed=variable)
    scales = [statements.factor(i, unit) if unit else 1.0 for i in indices]
    edges = np.column_stack(table.read(indices, MAX_BINS + 1)) * scales
    if len(indices) > 2 and (len(edges) > 1 or table.names):
        raise InputError(
            f"{table.name}: a bin file has one or two columns, not {len(indices)}; or else one row"
        )
    return edges if len(indices) == 2 else edges.ravel()
