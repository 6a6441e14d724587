"""Reads tabulated functions, such as P(k), n(z) and ξ(r), from small tables."""

import re
from typing import Any

import numpy as np

from pairspec import units
from pairspec.base import Floats, InputError
from pairspec.files.columns import find_column
from pairspec.files.formats import as_source, open_table
from pairspec.files.paths import PathLike
from pairspec.files.statements import Statements
from pairspec.files.table import Table
from pairspec.theory import MatterPower

_MOST_ROWS = 10**7
_ORDER_WORDS = {"monopole": "0", "quadrupole": "2", "hexadecapole": "4"}
# For each statistic: its argument, the unit of that, and its own unit.
_MULTIPOLES = {"xi": ("r", units.LENGTH, units.NUMBER), "P": ("k", units.WAVENUMBER, units.POWER)}
_POWERS = r"power|p(_?k)?_?(lin(ear)?|nl|nonlin(ear)?|mm?|cb|tot)?"
# For each argument: its names, the names of the value, other words of a header, and both units.
_CURVES = {
    "k": (r"k|k_?h|k/h", _POWERS, r"pk?_\w+", units.WAVENUMBER, units.POWER),
    "z": (r"z|redshift", r"n_?z|n_?bar", r"n", units.NUMBER, units.DENSITY),
}


def read_curve(path: Any, argument: str, column: str | int | None = None) -> tuple[Floats, Floats]:
    """Reads a function from a table. Returns its arguments and its values.

    `argument` is "k" for P(k), or "z" for n(z). Of more than two columns, the two are found by
    name, and `column` may give the name or number of the values. The arguments must increase, and
    no number may be negative.
    """
    *words, x_unit, y_unit = _CURVES[argument]
    is_name = re.compile("|".join([*words, re.escape(str(column))]), re.IGNORECASE).fullmatch
    with open_table(as_source(path), lambda word: bool(is_name(word))) as table:
        path, statements = table.name, Statements(table)
        indices = _curve_columns(table, argument, column)
        scales = statements.factor(indices[0], x_unit), statements.factor(indices[1], y_unit)
        x, y = np.array(table.read(indices, _MOST_ROWS)) * np.array(scales)[:, None]
    _check_rows(path, np.isfinite(x) & np.isfinite(y), "values must be finite")
    _check_rows(path, np.diff(x, prepend=-np.inf) > 0, f"{argument} must rise")
    _check_rows(path, (x >= 0) & (y >= 0), "values must not be negative")
    return x, y


def _check_rows(name: str, valid: Any, fault: str) -> None:
    """Refuses the first row that is not `valid`. The message names the table and the `fault`."""
    if not valid.all():
        raise InputError(f"{name}, row {np.argmin(valid) + 1}: {fault}")


def _curve_columns(table: Table, argument: str, column: str | int | None) -> list[int]:
    """Returns the indices of the argument and of the values."""
    usable = table.value_columns
    own, named = map(table.matching, _CURVES[argument][:2])
    first = own[0] if own else usable[0]
    others = [i for i in usable if i != first]
    if column is not None:
        values = [find_column(table, int(column) if str(column).isdecimal() else column)]
    else:
        values = others if len(others) == 1 else named * (len(own) == 1)
        spectra = [i for i in others if re.search("pow|lin", table.columns[i].name.lower())]
        values = list({*values, *spectra}) if values else []  # two spectra leave a choice
    if len(values) != 1 or values == [first]:
        found = f" ({' '.join(table.names)})" if table.names else ""
        remedy = "; choose P with --pk-column" * (argument == "k" and len(others) > 1)
        raise InputError(f"{table.name}: expected two columns, not {len(usable)}{found}{remedy}")
    return [first, *values]


def read_matter_power(path: PathLike | Any, column: str | int | None = None) -> MatterPower:
    """Reads a matter power spectrum from a file, or from a table in memory.

    Args:
        path: A table with k in h/Mpc, increasing, and P(k) in (Mpc/h)³. A row with k = 0 is left
            out.
        column: The name of the column with P, or its number from 1, if there are several.
    """
    k, power = read_curve(path, "k", column)
    return MatterPower(k[k > 0], power[k > 0], str(as_source(path)))


def read_multipoles(path: Any, symbol: str) -> tuple[Floats, Floats]:
    """Reads the multipoles of "xi" or of "P", from columns such as r, xi0, xi2, and so on.

    Returns the r in Mpc/h or the k in h/Mpc, and the multipoles. The first have the shape (rows,),
    or (rows, 2) if the file gives their edges, as r_min and r_max. The multipoles have the shape
    (rows, orders). An even order that the header skips is filled with zeros.
    """
    x, x_unit, y_unit = _MULTIPOLES[symbol]

    def is_name(word: str) -> bool:
        """Errors and other quantities are names too, so that they are refused by name."""
        is_other = re.fullmatch(r"(sig|err).*|[krs]\W?2?\W?_?(p|xi)_?\d?", word.lower())
        return bool(is_other) or any(_role(word, each) is not None for each in _MULTIPOLES)

    with open_table(as_source(path, symbol), is_name) as table:
        path, statements = table.name, Statements(table, unnamed=x)
        indices = table.value_columns
        roles = [_role(table.columns[i].name, symbol) for i in indices if table.names]
        if table.names and (None in roles or len(set(roles)) < len(roles)):
            raise InputError(
                f"{path} must have the columns {x} {symbol}0 {symbol}2 {symbol}4, not "
                + " ".join(table.names)
            )
        is_x = [str(role).startswith("x") for role in roles] or [not i for i in indices]
        wanted = [x_unit if each else y_unit for each in is_x]
        stored = zip(table.read(indices, _MOST_ROWS), indices, wanted, strict=True)
        columns = [values * statements.factor(i, unit) for values, i, unit in stored]
    if not roles:
        may_have_edges = len(columns) > 2 and len(columns[0]) > 1
        if may_have_edges and np.array_equal(columns[0][1:], columns[1][:-1]):
            raise InputError(
                f"{path} seems to begin with bin edges: name its columns {x}_min {x}_max {symbol}0"
            )
        return as_multipole_table(np.column_stack(columns), path, symbol)
    named = dict(zip(roles, columns, strict=True))
    shells = None
    if named.keys() >= {"xmin", "xmax"}:
        shells = np.column_stack([named["xmin"], named["xmax"]])
        named["x"] = shells.mean(axis=1)
        is_shell = (named["xmin"] >= 0) & (named["xmax"] > named["xmin"])
        _check_rows(path, is_shell, f"needs 0 ≤ {x}_min < {x}_max")
    if not named.keys() >= {"x", "0"}:
        raise InputError(f"{path} needs the columns {x} and {symbol}0")
    ells = range(0, max(int(role) for role in named if role and role.isdigit()) + 1, 2)
    multipoles = (named.get(str(ell), np.zeros_like(named["x"])) for ell in ells)
    centres, values = as_multipole_table(np.column_stack([named["x"], *multipoles]), path, symbol)
    return centres if shells is None else shells, values


def as_multipole_table(rows: Floats, name: str, symbol: str) -> tuple[Floats, Floats]:
    """Checks rows such as r, xi0, xi2, ... and returns the first column and the others apart.

    Their shapes are (rows,) and (rows, orders). `name` is what error messages call the rows.
    """
    is_matrix, x = rows.dtype.kind in "fiu" and rows.ndim == 2, _MULTIPOLES[symbol][0]
    if not (is_matrix and len(rows) >= 2 and 2 <= rows.shape[1] <= 6):
        raise InputError(
            f"{name} needs two or more rows of {x}, {symbol}0, and optionally {symbol}2 to "
            f"{symbol}8"
        )
    _check_rows(name, np.isfinite(rows).all(axis=1), "values must be finite")
    _check_rows(name, np.diff(rows[:, 0], prepend=-1e-300) > 0, f"{x} must rise, from 0 or above")
    if symbol == "xi":
        _check_rows(name, rows[:, 1] >= -1, "xi0 cannot be below −1; is it multiplied by r²?")
    return rows[:, 0].astype(np.float64), rows[:, 1:].astype(np.float64)


def _role(name: str, symbol: str) -> str | None:
    """Returns what a column holds: "x", "xmin", "xmax", its ℓ as text, or None if unknown."""
    word = name.lower().replace("_", "").replace("ξ", "xi")
    if found := re.fullmatch(("pk?" if symbol == "P" else "xi") + "([02468]?)", word):
        return found[1] or "0"
    is_x = re.fullmatch(("k" if symbol == "P" else "[rs]") + "(min|max)?", word)
    return "x" + word[1:] if is_x else _ORDER_WORDS.get(word)
