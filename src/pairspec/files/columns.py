"""Finds which column of a table has which column role: a coordinate, the weight or nbar.

If the file leaves this in doubt, an error asks the user to choose.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

from pairspec.base import InputError, warn
from pairspec.files.table import Column, Table

ColumnSpec: TypeAlias = str | Sequence[str] | Mapping[str, str | int | None]

# The column roles, each with the column names that we recognise. With ra and dec, z is redshift.
NAMES = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z", "redshift"),
    "ra": ("ra",),
    "dec": ("dec",),
    "distance": ("distance", "dist", "chi", "comoving_distance"),
    "w": ("weight", "w", "weights"),
    "nbar": ("nbar", "nz"),
}
_ROLES = {name: role for role, names in NAMES.items() for name in names}
_WEIGHT_LIKE = re.compile(r"weight|wgt|fkp|_wt?$|^w($|[_\dt]|ei|sys|comp|cp|noz|star|see)")
_OPTION = "--columns"


class UnclearColumnsError(InputError):
    """The names of a table's columns do not say which are the coordinates and the weight."""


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
    if chosen.keys() & {"x", "y"} and chosen.keys() & {"ra", "dec", "distance"}:
        raise InputError("columns: give x, y, z or ra, dec, z, not both")
    in_order = spec and not isinstance(spec, Mapping) and "=" not in "".join(spec)
    return {"w": None, "nbar": None, **chosen} if in_order else chosen


def is_column_name(word: str, mentioned: Iterable[str | int | None]) -> bool:
    """Says whether a word is a standard column name, or one that the user's options mention."""
    return word.lower() in _ROLES or word.lower() in {str(x).lower() for x in mentioned}


def assign_roles(
    table: Table, chosen: Mapping[str, str | int | None], bits: Collection[int] = ()
) -> dict[str, int]:
    """Returns the index (from 0) of the column for each column role.

    `chosen` is the user's choice, from `parse_columns`. The other columns are found by their names
    or, if they have none, by their positions. The three coordinates come first in the result, and
    then the other roles that the table has. The columns with the indices `bits` are not weights.
    """
    roles = {role: find_column(table, x) for role, x in chosen.items() if x is not None}
    axes = _axes(table, roles)
    complete = _by_position if table.names is None else _by_name
    roles = complete(table, chosen, roles, axes, bits)
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{table.name}: one column cannot play two roles; check {_OPTION}")
    return {role: roles[role] for role in (*axes, "z", "w", "nbar") if role in roles}


def find_column(table: Table, column: str | int, beside: int | None = None) -> int:
    """Returns the index (from 0) of a column that is given by its name or its number (from 1).

    If the file holds several tables, a name is first looked for in the table of the column whose
    index is `beside`.
    """
    if isinstance(column, int):
        if not 1 <= column <= table.width:
            raise InputError(f"{table.name} has columns 1 to {table.width}, and no column {column}")
        return column - 1
    if table.names is None:
        if (index := _find(table, (column.lower(),))) is not None:
            return index
        raise InputError(f"{table.name} has no column names, so give {column!r} as a number")
    folders = [None] if beside is None else [folder_of(table.names[beside]), None]
    found = (_find(table, (column.lower(),), folder) for folder in folders)
    if (index := next((i for i in found if i is not None), None)) is None:
        raise InputError(f"{table.name} has no column {column!r}, only {', '.join(table.names)}")
    return index


def _find(table: Table, wanted: tuple[str, ...], folder: str | None = None) -> int | None:
    """Returns the index of the column with one of the `wanted` names, or None if there is none.

    Aliases are tried only if no name matches. Several matches are an error. `folder` limits the
    search to one table of the file.
    """

    def matches(name: str, column: Column) -> bool:
        by_leaf = _leaf(name) in wanted and (folder is not None or not column.is_link)
        return (name.lower() in wanted or by_leaf) and folder in (None, folder_of(name))

    columns = list(enumerate(table.columns))
    found = [i for i, x in columns if matches(x.name, x)]
    found = found or [i for i, x in columns if any(matches(name, x) for name in _aliases(x))]
    if len(found) > 1:
        names = [table.columns[i].name for i in found]
        option = f'{_OPTION} ROLE=NAME, or in a formula with col("NAME")'
        option = f"--table, {option}" if len(set(map(folder_of, names))) > 1 else option
        raise InputError(
            f"{table.name}: {wanted[0]} could be {' or '.join(names)}; choose with {option}"
        )
    links = [i for i, x in columns if x.is_link and _leaf(x.name) in wanted and folder is None]
    return next(iter(found or links), None)


def _aliases(column: Column) -> tuple[str, ...]:
    """Returns a column's other names. astropy stores a SkyCoord named c as c.ra and c.dec."""
    short = re.sub(r"[^/]*\.(?=(ra|dec|distance)$)", "", column.name)
    return column.aliases if short == column.name else (*column.aliases, short)


def _axes(table: Table, roles: Mapping[str, int]) -> tuple[str, str, str]:
    """Returns the column roles of the coordinates: x, y, z; ra, dec, z; or ra, dec, distance."""
    leaves = {_leaf(name) for name in table.names or ()}
    aliases = {_leaf(name) for column in table.columns for name in _aliases(column)}
    first_two = {"x", "y", "ra", "dec"}
    known = roles.keys() & first_two or leaves & first_two or aliases
    if known >= first_two and "distance" not in roles:
        raise InputError(
            f"{table.name} has both sky and Cartesian columns; choose with {_OPTION} x=x,y=y,z=z "
            f"or {_OPTION} ra=ra,dec=dec,z=NAME"
        )
    if "distance" in roles:
        return "ra", "dec", "distance"
    if not known & {"ra", "dec"} or known >= {"x", "y"}:
        return "x", "y", "z"
    has_redshift = "z" in roles or any(re.search("^z|_z$|redshift", leaf) for leaf in leaves)
    has_distance = (leaves | aliases).intersection(NAMES["distance"])
    return "ra", "dec", "distance" if has_distance and not has_redshift else "z"


def _by_position(
    table: Table,
    chosen: Mapping[str, str | int | None],
    roles: dict[str, int],
    axes: tuple[str, ...],
    bits: Collection[int],
) -> dict[str, int]:
    """Completes `roles` for a table without names, whose columns are by default x, y, z and w."""
    if roles.keys() & set(axes):
        if missing := [axis for axis in axes if axis not in roles]:
            raise InputError(
                f"{table.name} has no column names, so {_OPTION} must give {missing[0]} too"
            )
        return roles
    if table.width < 3 or (table.width > 4 and "w" not in chosen):
        raise InputError(
            f"{table.name} has {table.width} unnamed columns, where x y z or x y z w was expected; "
            f"say what they are, as in {_OPTION} x,y,z,_,w"
        )
    if table.comment and not chosen:
        warn(
            f"{table.name} is read as {'x y z w'[: 2 * table.width - 1]}; if {table.comment!r} "
            f"names its columns otherwise, say so with {_OPTION}"
        )
    weighted = table.width == 4 and "w" not in chosen and 3 not in (*roles.values(), *bits)
    return {"x": 0, "y": 1, "z": 2} | ({"w": 3} if weighted else {}) | roles


def _by_name(
    table: Table,
    chosen: Mapping[str, str | int | None],
    roles: dict[str, int],
    axes: tuple[str, ...],
    bits: Collection[int],
) -> dict[str, int]:
    """Completes `roles` from the names of the columns.

    The weight is taken only if exactly one column looks like a weight, and has a standard name. If
    other columns look like weights, the user must say how to combine them.
    """
    names = table.names or []
    folder = next((folder_of(names[roles[axis]]) for axis in axes if axis in roles), None)
    for axis in axes:
        wanted = NAMES[axis] if "ra" in axes else (axis,)
        index = roles[axis] if axis in roles else _find(table, wanted, folder)
        if index is None:
            alternative = " or distance=NAME" * (axis == "z" and "ra" in axes)
            raise UnclearColumnsError(
                f"{table.name} has no column {axis}, only {', '.join(names)}; "
                f"name it with {_OPTION} {axis}=NAME{alternative}"
            )
        roles[axis], folder = index, folder_of(names[index])

    if "nbar" not in chosen and (index := _find(table, NAMES["nbar"], folder)) is not None:
        roles["nbar"] = index
    if "w" not in chosen:
        masks = {names[i] for i in (*table.masks.values(), *bits)}
        weights = [x for x in names if _WEIGHT_LIKE.search(_leaf(x)) and x not in masks]
        weights = [name for name in weights if folder_of(name) == folder] or weights
        standard = [x for x in weights if _leaf(x) in NAMES["w"] and folder_of(x) == folder]
        if table.is_simulation:  # its columns such as MassWeightedAge are no survey weights
            weights = standard
        if len(weights) == len(standard) == 1:
            roles["w"] = names.index(weights[0])
        elif weights:
            raise UnclearColumnsError(
                f"{table.name} has the weight columns {', '.join(weights)}; say how they combine, "
                "with --preset or as in --weight 'A * B', or use none with --weight 1"
            )
    return roles


def _leaf(name: str) -> str:
    """Returns the column's own name in "table/column", in lower case."""
    return name.removeprefix(folder_of(name) + "/").lower()


def folder_of(name: str) -> str:
    """Returns the table's name in "table/column", or "" if there is none."""
    return re.split(r"[(\[]", name)[0].rpartition("/")[0]  # a unit in brackets may have a slash
