"""Finds which column of a table has which column role: a coordinate, the weight or nbar.

If the file leaves this in doubt, an error asks the user to choose.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from pairspec.base import InputError, warn
from pairspec.files.table import Table

ColumnSpec: TypeAlias = str | Sequence[str] | Mapping[str, str | int | None]

# The column roles, each with the column names that we recognise. With ra and dec, z is redshift.
NAMES = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z", "redshift"),
    "ra": ("ra",),
    "dec": ("dec",),
    "w": ("weight", "w", "weights"),
    "nbar": ("nbar", "nz"),
}
_ROLES = {name: role for role, names in NAMES.items() for name in names}
_WEIGHT_LIKE = re.compile(r"weight|wgt|fkp|_wt?$|^w($|[_\dt]|ei|sys|comp|cp|noz|star|see)")
_OPTION = "--columns"


def parse_columns(spec: ColumnSpec | None) -> dict[str, str | int | None]:
    """Parses the option `columns`.

    Returns, for each column role that is given, the column's name, its number (from 1), or None for
    "use no column".

    As text, the option has two forms. "ra,dec,z,_,w" lists the column roles in the sequence of the
    file's columns, where _ skips a column; no other column is then used. "z=Z_RSD,w=4,nbar=none"
    sets only the column roles that it names.
    """
    items: list[tuple[str, str | int | None]] = []
    if spec is None or isinstance(spec, Mapping):
        items += (spec or {}).items()
    else:
        for number, item in enumerate(spec.split(",") if isinstance(spec, str) else spec, 1):
            role, equals, column = (part.strip() for part in item.partition("="))
            if role != "_":
                items.append((role, column if equals else number))

    chosen: dict[str, str | int | None] = {}
    for name, given in items:
        if name.lower() not in _ROLES:
            raise InputError(f"columns: {name!r} is none of the roles {', '.join(NAMES)} or _")
        if (role := _ROLES[name.lower()]) in chosen:
            raise InputError(f"columns: {role} is given twice")
        if isinstance(given, str) and (given.isdecimal() or given.lower() == "none"):
            given = int(given) if given.isdecimal() else None
        chosen[role] = given
    if chosen.keys() & {"x", "y"} and chosen.keys() & {"ra", "dec"}:
        raise InputError("columns: give x, y, z or ra, dec, z, not both")
    in_order = spec and not isinstance(spec, Mapping) and "=" not in "".join(spec)
    return {"w": None, "nbar": None, **chosen} if in_order else chosen


def is_column_name(word: str, mentioned: Iterable[str | int | None]) -> bool:
    """Says whether a word is a standard column name, or one that the user's options mention."""
    return word.lower() in _ROLES or word.lower() in {str(x).lower() for x in mentioned}


def assign_roles(
    path: Path, table: Table, chosen: Mapping[str, str | int | None]
) -> dict[str, int]:
    """Returns the index (from 0) of the column for each column role.

    `chosen` is the user's choice, from `parse_columns`. The other columns are found by their names
    or, if they have none, by their positions. The three coordinates come first in the result, and
    then w and nbar if the table has them.
    """
    roles = {role: find_column(path, table, x) for role, x in chosen.items() if x is not None}
    axes = _axes(path, table, roles)
    if table.names is None:
        roles = _by_position(path, table, chosen, roles, axes)
    else:
        roles = _by_name(path, table.names, chosen, roles, axes)
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{path}: one column cannot play two roles; check {_OPTION}")
    return {role: roles[role] for role in (*axes, "w", "nbar") if role in roles}


def find_column(path: Path, table: Table, column: str | int, beside: int | None = None) -> int:
    """Returns the index (from 0) of a column that is given by its name or its number (from 1).

    If the file holds several tables, a name is first looked for in the table of the column whose
    index is `beside`.
    """
    if isinstance(column, int):
        if not 1 <= column <= table.width:
            raise InputError(f"{path} has columns 1 to {table.width}, and no column {column}")
        return column - 1
    if table.names is None:
        raise InputError(f"{path} has no column names, so give {column!r} as a number")
    folders = [None] if beside is None else [_folder(table.names[beside]), None]
    found = (_find(path, table.names, (column.lower(),), folder) for folder in folders)
    if (index := next((i for i in found if i is not None), None)) is None:
        raise InputError(f"{path} has no column {column!r}, only {', '.join(table.names)}")
    return index


def _find(
    path: Path, names: list[str], wanted: tuple[str, ...], folder: str | None = None
) -> int | None:
    """Returns the index of the column with one of the `wanted` names, or None if there is none.

    Several matches are an error. `folder` limits the search to one table of the file.
    """
    found = [
        i
        for i, name in enumerate(names)
        if (name.lower() in wanted or _leaf(name) in wanted) and folder in (None, _folder(name))
    ]
    if len(found) > 1:
        listed = " or ".join(names[i] for i in found)
        raise InputError(f"{path}: {wanted[0]} could be {listed}; choose with {_OPTION} ROLE=NAME")
    return found[0] if found else None


def _axes(path: Path, table: Table, roles: Mapping[str, int]) -> tuple[str, str, str]:
    """Returns the column roles of the coordinates: ra, dec, z or x, y, z."""
    known = roles.keys() & {"x", "y", "ra", "dec"} or {_leaf(name) for name in table.names or ()}
    if known >= {"x", "y", "ra", "dec"}:
        raise InputError(
            f"{path} has both sky and Cartesian columns; choose with {_OPTION} x=x,y=y,z=z "
            f"or {_OPTION} ra=ra,dec=dec,z=NAME"
        )
    sky = known & {"ra", "dec"} and not known >= {"x", "y"}
    return ("ra", "dec", "z") if sky else ("x", "y", "z")


def _by_position(
    path: Path,
    table: Table,
    chosen: Mapping[str, str | int | None],
    roles: dict[str, int],
    axes: tuple[str, ...],
) -> dict[str, int]:
    """Completes `roles` for a table without names, whose columns are by default x, y, z and w."""
    if roles.keys() & set(axes):
        if missing := [axis for axis in axes if axis not in roles]:
            raise InputError(f"{path} has no column names, so {_OPTION} must give {missing[0]} too")
        return roles
    if table.width < 3 or (table.width > 4 and "w" not in chosen):
        raise InputError(
            f"{path} has {table.width} unnamed columns, where x y z or x y z w was expected; "
            f"say what they are, as in {_OPTION} x,y,z,_,w"
        )
    if table.comment and not chosen:
        warn(
            f"{path} is read as {'x y z w'[: 2 * table.width - 1]}; if {table.comment!r} names its "
            f"columns otherwise, say so with {_OPTION}"
        )
    weighted = table.width == 4 and "w" not in chosen and 3 not in roles.values()
    return {"x": 0, "y": 1, "z": 2} | ({"w": 3} if weighted else {}) | roles


def _by_name(
    path: Path,
    names: list[str],
    chosen: Mapping[str, str | int | None],
    roles: dict[str, int],
    axes: tuple[str, ...],
) -> dict[str, int]:
    """Completes `roles` from the names of the columns.

    The weight is taken only if exactly one column looks like a weight, and has a standard name. If
    other columns look like weights, the user must say how to combine them.
    """
    folder = next((_folder(names[roles[axis]]) for axis in axes if axis in roles), None)
    for axis in axes:
        wanted = NAMES[axis] if "ra" in axes else (axis,)
        index = roles[axis] if axis in roles else _find(path, names, wanted, folder)
        if index is None:
            raise InputError(
                f"{path} has no column {axis}, only {', '.join(names)}; "
                f"name it with {_OPTION} {axis}=NAME"
            )
        roles[axis], folder = index, _folder(names[index])

    if "nbar" not in chosen and (index := _find(path, names, NAMES["nbar"], folder)) is not None:
        roles["nbar"] = index
    if "w" not in chosen:
        weights = [name for name in names if _WEIGHT_LIKE.search(_leaf(name))]
        weights = [name for name in weights if _folder(name) == folder] or weights
        if len(weights) == 1 and _leaf(weights[0]) in NAMES["w"] and _folder(weights[0]) == folder:
            roles["w"] = names.index(weights[0])
        elif weights:
            raise InputError(
                f"{path} has the weight columns {', '.join(weights)}; say how they combine, with "
                "--preset or as in --weight 'A * B', or use none with --weight 1"
            )
    return roles


def _leaf(name: str) -> str:
    """Returns the column's own name in "table/column", in lower case."""
    return name.rpartition("/")[2].lower()


def _folder(name: str) -> str:
    """Returns the table's name in "table/column", or "" if there is none."""
    return name.rpartition("/")[0]
