"""Reads the units in the names of columns, such as "x [kpc/h]" and "ra_rad"."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from pairspec.files.table import Column
from pairspec.units import states_a_unit

BRACKETS = re.compile(
    r"(?<! ) *+(\[[^\[\]]*+\]|\((?:[^()]|\([^()]*+\))*+\))((?:\^|\*\*)[-+]?\d|[²³])?"
)
# Round brackets often hold a remark, as in x(17), P(k) or RA(J2000). These words show a unit.
_UNIT_LIKE = re.compile(
    r"pc|/|\^|unit|\b(deg\w*|rad|radians?|arc\w+|mas|hours?|hr|hourangle|[ck]?m|lyr?|au)\b", re.I
)
_UNIT_IN_NAME = re.compile(r"_(rad|radians|c?kpc)(_?h|_per_h)?(\.[xyz])?$", re.IGNORECASE)


def labelled(columns: Sequence[Column], is_text: bool = False) -> list[Column]:
    """Takes the units out of the columns' names. A unit that a column already has comes first.

    The header of a text file loses all its brackets, so x(17) becomes x. But a name keeps them if
    it would otherwise equal another, as b_to_a(500c) would. The other form is always an alias.
    """
    stated = [unit_in_label(column.name) for column in columns]
    names = [
        BRACKETS.sub("", column.name).strip() if unit or is_text else column.name
        for column, unit in zip(columns, stated, strict=True)
    ]
    counts = Counter(name.lower() for name in names)
    result = []
    for column, bare, unit in zip(columns, names, stated, strict=True):
        unnumbered = re.sub(r" ?\(\d+\)$", "", column.name) if is_text else column.name
        name = bare if bare and counts[bare.lower()] == 1 else unnumbered
        aliases = dict.fromkeys(x for x in (*column.aliases, column.name, unnumbered) if x != name)
        has_unit = not isinstance(column.unit, str) or states_a_unit(column.unit)
        own = column.unit if has_unit else unit
        result.append(replace(column, name=name, unit=own, aliases=tuple(aliases)))
    return result


def unit_in_label(label: str) -> str:
    """Returns the unit that a label such as "P(k) [Mpc^3]" or "ra_rad" states, or ""."""
    for found in reversed(list(BRACKETS.finditer(label))):
        inside = found[1][1:-1].strip()
        if _UNIT_LIKE.search(inside) or (found[1][0] == "[" and not inside.isdecimal()):
            return found[0].strip() if found[2] else inside
    suffix = _UNIT_IN_NAME.search(label)
    return suffix[1] + "/h" * bool(suffix[2]) if suffix else ""
