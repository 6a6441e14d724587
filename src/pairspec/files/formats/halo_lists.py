"""The text files of the halo finders Rockstar, Consistent-Trees and AHF."""

import glob
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from pairspec import units
from pairspec.base import InputError
from pairspec.files.table import Column, Share, Table

# AHF writes one file for each MPI rank.
_AHF_PART = re.compile(r"(.*\.)(\d{4})(\.z[\d.]+\.AHF_halos(?:\.gz)?)")
_ROCKSTAR_PART = re.compile(r"(.*\.)(\d+)(\.ascii(?:\.gz)?)")
_NUMBER = r"([-+]?\d[\d.eE+-]*)"

# AHF states no units. Its manual gives positions in comoving kpc/h, and peculiar velocities.
_AHF = {f"{axis}c": (axis, "kpc/h") for axis in "xyz"}
_AHF |= {f"v{axis}c": (f"v{axis}", "km/s") for axis in "xyz"}
# The comments in which Rockstar and Consistent-Trees state the units of these columns.
_UNIT_LINES = {
    ("x", "y", "z"): r"#(?:Units: Positions in |X/Y/Z: [\w ]*\()(.*)",
    ("vx", "vy", "vz"): r"#(?:Units: Velocities in |VX/VY/VZ: [\w ]*\()(.*)",
}


def header_file(path: Path) -> Path | None:
    """Returns the file with the header, if `path` is one of AHF's parts that have none."""
    found = _AHF_PART.fullmatch(path.name)
    first = path.with_name(f"{found[1]}0000{found[3]}") if found else path
    return first if first != path and first.exists() else None


def is_part(path: Path) -> bool:
    """Says whether a file is named like one part of a halo list. Such a file may have no rows."""
    return bool(_AHF_PART.fullmatch(path.name) or _ROCKSTAR_PART.fullmatch(path.name))


def as_halo_list(path: Path, table: Table, has_header: Callable[[Path], bool]) -> Table:
    """Adds what a halo finder's comments and conventions state. Other tables are not changed.

    `has_header` says whether a file begins with a comment.
    """
    names, lines = {name.lower() for name in table.names or ()}, table.remarks
    if _AHF_PART.fullmatch(path.name) and (names >= _AHF.keys() or not table.length):
        files = _siblings(path, _AHF_PART, digits=4)
        # Only the first rank writes a header. Numbered files with one are catalogues of their own.
        if len(files) > 1 and files[0].exists() and not has_header(files[-1]):
            table = replace(table, siblings=files, shares={"": Share(1, len(files), "files")})
    if names >= _AHF.keys():
        redshift = _number([path.name], r".*\.z(\d+\.\d+)\.AHF")
        columns = [_renamed(x, *_AHF.get(x.name.lower(), ("", ""))) for x in table.columns]
        return replace(table, format="AHF", columns=columns, is_simulation=True, redshift=redshift)

    stated = {
        name: found[1].rstrip(". ").removesuffix(")" * ("(" not in found[1]))
        for group, pattern in _UNIT_LINES.items()
        if (found := _line(lines, pattern))
        for name in group
    }
    size = _line(lines, rf"#(?:Box size:|Full box size =) *{_NUMBER} *(.*)")
    if "x" not in stated and not size:
        return table
    if _line(lines, r"#tree \d+") or (_line(lines, r"\d+$") and "scale" in names):
        raise InputError(
            f"{path} holds merger trees, with haloes of all redshifts: use one snapshot's hlist"
        )
    scale_factor = _number([*lines, path.name], r"(?:#a = |hlist_)(\d+\.?\d*)")
    table = replace(
        table,
        format="Consistent-Trees" if _line(lines, "#X/Y/Z:|#Full box") else "Rockstar",
        columns=[_renamed(x, "", stated.get(x.name.lower(), "")) for x in table.columns],
        hubble=_number(lines, rf"#Om.*; h0? = {_NUMBER}"),
        omega_m=_number(lines, rf"#Om(?:ega_M)? = {_NUMBER}"),
        redshift=1 / scale_factor - 1 if scale_factor else None,
    )
    side = float(size[1]) if size else 0
    lengths = {units.parse_length(x or "Mpc/h") for x in (size[2] if size else "", stated.get("x"))}
    if not side > 0 or len(lengths) > 1:
        return table
    table = replace(table, box=(side, side, side), is_simulation="x" in stated)
    # Each of Rockstar's processes writes the haloes of its own region.
    if bounds := _line(lines, r"#Bounds: \((.*)\) - \((.*)\)"):
        low, high = ([float(x) for x in corner.split(",")] for corner in bounds.groups())
        volume = math.prod((b - a) / side for a, b in zip(low, high, strict=True))
        siblings = _siblings(path, _ROCKSTAR_PART, digits=1) if volume < 0.9999 else []
        share = Share(100 * volume, 100.0, "percent of the box")
        return replace(table, siblings=siblings, shares={"": share})
    return table


def _renamed(column: Column, alias: str, unit: str) -> Column:
    aliases = (*column.aliases, alias) if alias else column.aliases
    return replace(column, unit=column.unit or unit, aliases=aliases)


def _line(lines: Sequence[str], pattern: str) -> re.Match[str] | None:
    """Returns the match of the first line that begins with the pattern."""
    return next(filter(None, (re.match(pattern, line) for line in lines)), None)


def _number(lines: Sequence[str], pattern: str) -> float | None:
    return float(found[1]) if (found := _line(lines, pattern)) else None


def _siblings(path: Path, pattern: re.Pattern[str], digits: int) -> list[Path]:
    """Returns the parts from number 0 to the highest that exists. Some of them may be missing."""
    if not (own := pattern.fullmatch(path.name)):
        return []
    others = path.parent.glob(f"{glob.escape(own[1])}*{glob.escape(own[3])}")
    matches = filter(None, (pattern.fullmatch(x.name) for x in others))
    last = max(int(found[2]) for found in matches if found[1] == own[1])
    return [path.with_name(f"{own[1]}{i:0{digits}}{own[3]}") for i in range(min(last, 2**17) + 1)]
