"""Reads tabulated functions, such as P(k), n(z) and ξ(r), from small tables."""

import re
from pathlib import Path

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.formats import open_table
from pairspec.files.paths import PathLike
from pairspec.files.table import Table
from pairspec.theory import MatterPower

_XI_WORDS = {"monopole": "xi0", "quadrupole": "xi2", "hexadecapole": "xi4"}
_CURVE_NAMES = {"k", "p", "pk", "z", "n", "nz", "nbar"}


def read_curve(path: PathLike, argument: str) -> tuple[Floats, Floats]:
    """Reads a function from a table of two columns. Returns its arguments and its values.

    `argument` names the variable, such as "k". It is the first column, unless the header gives that
    name to the second. The arguments must increase, and no number may be negative.
    """
    with open_table(Path(path), is_name=lambda word: word.lower() in _CURVE_NAMES) as table:
        check_units(path, table)
        if table.width != 2:
            raise InputError(f"{path}: expected two columns, not {table.width}")
        swapped = table.names is not None and table.names[1].lower() == argument
        x, y = table.read([1, 0] if swapped else [0, 1])
    for valid, fault in (
        (np.isfinite(x) & np.isfinite(y), "values must be finite"),
        (np.diff(x, prepend=-np.inf) > 0, f"{argument} must rise"),
        ((x >= 0) & (y >= 0), "values must not be negative"),
    ):
        if not valid.all():
            raise InputError(f"{path}, row {np.argmin(valid) + 1}: {fault}")
    return x, y


def read_matter_power(path: PathLike) -> MatterPower:
    """Reads a matter power spectrum from a file.

    Args:
        path: A table with two columns: k in h/Mpc, increasing, and P(k) in (Mpc/h)³. A row with k =
            0 is left out.
    """
    k, power = read_curve(path, "k")
    return MatterPower(k[k > 0], power[k > 0], str(path))


def read_xi(path: PathLike) -> tuple[Floats, Floats]:
    """Reads the multipoles of ξ from the columns r (or r_min and r_max), xi0, xi2, and so on.

    Returns the radii in Mpc/h and the multipoles. The radii have the shape (rows,), or (rows, 2) if
    the file gives r_min and r_max. The multipoles have the shape (rows, orders). An even order that
    the header skips is filled with zeros.
    """
    with open_table(Path(path), is_name=_is_xi_name) as table:
        check_units(path, table)
        roles = [_xi_role(name) for name in table.names or ()]
        if table.names and (None in roles or len(set(roles)) < len(roles)):
            raise InputError(
                f"{path} must have the columns r xi0 xi2 xi4, not {' '.join(table.names)}"
            )
        columns = table.read(range(table.width))
    if not roles:
        if (
            len(columns) > 2
            and len(columns[0]) > 1
            and np.array_equal(columns[0][1:], columns[1][:-1])
        ):
            raise InputError(
                f"{path} seems to begin with bin edges: name its columns r_min r_max xi0"
            )
        return as_xi_table(np.column_stack(columns), str(path))
    named = dict(zip(roles, columns, strict=True))
    shells = None
    if named.keys() >= {"rmin", "rmax"}:
        shells = np.column_stack([named["rmin"], named["rmax"]])
        named["r"] = shells.mean(axis=1)
        if not (valid := (shells[:, 0] >= 0) & (shells[:, 1] > shells[:, 0])).all():
            raise InputError(f"{path}, row {np.argmin(valid) + 1}: needs 0 ≤ r_min < r_max")
    if not named.keys() >= {"r", "0"}:
        raise InputError(f"{path} needs the columns r and xi0")
    ells = range(0, max(int(role) for role in named if role and role.isdigit()) + 1, 2)
    multipoles = (named.get(str(ell), np.zeros_like(named["r"])) for ell in ells)
    radii, values = as_xi_table(np.column_stack([named["r"], *multipoles]), str(path))
    return radii if shells is None else shells, values


def as_xi_table(rows: Floats, name: str) -> tuple[Floats, Floats]:
    """Checks rows of r, xi0, xi2, ... and returns the radii and the multipoles separately.

    Their shapes are (rows,) and (rows, orders). `name` is what error messages call the rows.
    """
    if (
        rows.dtype.kind not in "fiu"
        or rows.ndim != 2
        or len(rows) < 2
        or not 2 <= rows.shape[1] <= 6
    ):
        raise InputError(f"{name} needs two or more rows of r, xi0, and optionally xi2 to xi8")
    for valid, fault in (
        (np.isfinite(rows).all(axis=1), "values must be finite"),
        (np.diff(rows[:, 0], prepend=-1e-300) > 0, "r must rise, from 0 or above"),
        (rows[:, 1] >= -1, "xi0 cannot be below −1; is it multiplied by r²?"),
    ):
        if not valid.all():
            raise InputError(f"{name}, row {np.argmin(valid) + 1}: {fault}")
    return rows[:, 0].astype(np.float64), rows[:, 1:].astype(np.float64)


def check_units(path: PathLike, table: Table) -> None:
    """Refuses a table that states a unit in parsecs, unless that unit has both Mpc and h."""
    for stated in table.units.values():
        if "pc" in (unit := stated.lower()) and not ("mpc" in unit and "h" in unit):
            raise InputError(f"{path} states the unit {stated!r}, but lengths must be in Mpc/h")


def _is_xi_name(word: str) -> bool:
    """Says whether a word could name a column in a table of ξ, including a column of errors."""
    return _xi_role(word) is not None or word.lower().startswith(("sig", "err"))


def _xi_role(name: str) -> str | None:
    """Returns what a column holds: "r", "rmin", "rmax", its ℓ as text, or None if unknown."""
    word = _XI_WORDS.get(name.lower(), name.lower()).replace("_", "").replace("ξ", "xi")
    if found := re.fullmatch(r"xi([02468]?)", word):
        return found[1] or "0"
    return "r" + word[1:] if re.fullmatch(r"[rs](min|max)?", word) else None
