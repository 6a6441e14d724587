"""Reads and writes tables of angular upweights."""

import re
from typing import Any

import numpy as np

from pairspec import units
from pairspec.base import InputError, log, warn
from pairspec.counting import AngularWeights
from pairspec.files.formats import InMemory, as_source, open_table
from pairspec.files.paths import PathLike
from pairspec.files.plain import write_table
from pairspec.files.records import stamp
from pairspec.files.statements import Statements
from pairspec.files.table import Table

_TERMS = ("DD", "DR", "RD")
_THETA = "theta|θ|angle|sep"
_MOST_ROWS = 100_000
_LAST_STEP = 0.25  # a table that ends further from 1 may be cut short


def as_upweights(given: Any) -> AngularWeights | None:
    """Takes angular upweights as a file, a table, an array or a tuple of θ and A, or None."""
    if given is None or isinstance(given, AngularWeights):
        return given
    source = as_source(given, "angular_weights")
    if isinstance(given, tuple):  # θ and A, as two arrays
        names = ["theta", *(_TERMS if given[2:] else "A")]
        source = InMemory(dict(zip(names, given, strict=False)), "angular_weights")
    is_name = re.compile(rf"({_THETA}).*|a|weights?|(a_)?(dd|dr|rd)", re.IGNORECASE).fullmatch
    with open_table(source, lambda word: bool(is_name(word))) as table:
        if re.search(r"pairspec_product = (?!angular_weights)", "\n".join(table.remarks)):
            raise InputError(
                f"{table.name} is another result of pairspec, and no table of upweights"
            )
        statements, theta, values = Statements(table, unnamed="theta"), {}, {}
        for term, indices in _columns(table).items():
            scale = statements.factor(indices[0], units.ANGLE)
            unit = re.search("arcmin|arcsec|rad", table.columns[indices[0]].name)
            if scale == 1 and unit:
                scale = units.factor(unit[0], units.ANGLE)
            nodes, values[term] = table.read(indices, _MOST_ROWS)
            theta[term] = nodes * scale
    try:
        upweights = AngularWeights(theta, values)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None
    for term, nodes in theta.items():
        spans = nodes[0], nodes[-1], values[term].min(), values[term].max()
        log.info(
            "%s: %s for θ from %.3g° to %.3g°, with A from %.3g to %.3g", table.name, term, *spans
        )
    last = max((x[-1] for x in values.values()), key=lambda x: abs(x - 1))
    if abs(last - 1) > _LAST_STEP:
        warn(f"{table.name} ends at A = {last:.3g}, but beyond its last angle A is 1")
    return upweights


def _columns(table: Table) -> dict[str, list[int]]:
    """Returns for each term the indices of its θ and of its A."""
    usable = table.value_columns
    names = {i: table.columns[i].name.lower().rpartition("/")[2] for i in usable}
    angles = [i for i in usable if re.match(_THETA, names[i])] if table.names else usable[:1]
    others = [i for i in usable if i not in angles]
    by_term = {x: [i for i in others if names[i].removeprefix("a_") == x.lower()] for x in _TERMS}
    if not any(by_term.values()) and len(others) == 1:  # one A for all terms
        by_term = {"DD": others, "DR": others}
    is_unclear = set(others) != {i for indices in by_term.values() for i in indices}
    shared = angles if len(angles) == 1 else [i for i in angles if re.fullmatch(_THETA, names[i])]
    columns = {}
    for term in filter(by_term.get, _TERMS):
        own = [i for i in angles if names[i].endswith(f"_{term.lower()}")]
        columns[term] = [*(own or shared), *by_term[term]]
    if is_unclear or not columns or any(len(indices) != 2 for indices in columns.values()):
        found = " ".join(table.names) if table.names else f"{len(usable)} columns"
        raise InputError(
            f"{table.name}: angular weights need the columns theta and A, or a header with theta, "
            f"DD and DR; not {found}"
        )
    return columns


def write_upweights(table: AngularWeights, path: PathLike) -> None:
    """Writes measured upweights as text. Each term has its own nodes, in degrees."""
    terms = [term for term in _TERMS if term in table.theta]
    if len({len(nodes) for nodes in table.theta.values()}) > 1:
        raise InputError("these angular weights have unequal numbers of nodes, and fit in no table")
    columns = [x[term] for term in terms for x in (table.theta, table.values)]
    names = [name for term in terms for name in (f"theta_{term}", term)]
    write_table(path, stamp("angular_weights"), names, np.column_stack(columns).tolist())
