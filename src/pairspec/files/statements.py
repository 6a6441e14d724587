"""Acts on the units that a table states. Catalogues, bins and curves all follow these rules.

A stated unit is converted or refused, and never ignored.
"""

import math
from collections.abc import Sequence

from pairspec import units
from pairspec.base import InputError
from pairspec.files.remarks import contradicting
from pairspec.files.table import Scaling, Table


class Statements:
    """Gives the factors that convert a table's columns, and notes what was followed.

    Args:
        table: The table.
        hubble: The h that the user gave, for units without h.
        unnamed: What a remark would call a column without a name, such as "r".
    """

    def __init__(self, table: Table, hubble: float | None = None, unnamed: str = "") -> None:
        if hubble and table.hubble and not math.isclose(hubble, table.hubble, rel_tol=1e-3):
            raise InputError(
                f"{table.name} states h = {table.hubble:g}, not {hubble:g}: leave --hubble out"
            )
        self.table, self.hubble = table, hubble or table.hubble
        self._given_hubble, self._unnamed = hubble, unnamed
        self.followed: list[str] = []

    def factor(self, index: int, wanted: str, remedy: str = "") -> float:
        """Returns the factor that takes a column to the `wanted` unit, such as `units.LENGTH`.

        An error ends with `remedy`.
        """
        table, stated = self.table, self.unit(index, wanted)
        column = (name := table.columns[index].name) or index + 1
        remedy = remedy or "Convert the column, or correct its unit"
        if not stated:
            if remark := contradicting(table.remarks, wanted, name or self._unnamed):
                raise InputError(
                    f"{table.name} says {remark.strip('# ')[:100]!r}, and column {column} has no "
                    f"unit of its own, as in '{name or self._unnamed or 'x'} [{wanted}]'. {remedy}"
                )
            return 1.0
        try:
            scale = units.factor(stated, wanted, self.hubble, table.redshift)
        except InputError as error:
            if wanted == units.NUMBER and isinstance(error, units.UnknownUnitError):
                return 1.0  # a label, as in z(cosmological)
            raise InputError(
                f"{table.name}, column {column}: its unit is {stated!r}, {error}. {remedy}"
            ) from None
        converted = f", times {scale:.7g} to give {wanted}" * (scale != 1)
        if scale != 1 and wanted == units.LENGTH and self._needs_hubble(stated):
            converted += f" with h = {self.hubble:g}"
        self.followed.append(f"{column} is in {stated}{converted}")
        return scale

    def lengths(self, indices: Sequence[int], overruling: str | None, remedy: str) -> list[float]:
        """Returns the factors that take the lengths of one position to Mpc/h.

        `overruling` is the unit that the user gave, which comes before the file's own.
        """
        name, stated = self.table.name, [self.unit(i, units.LENGTH) for i in indices]
        if overruling:
            if not (overruling.endswith("/h") or self.hubble):
                raise InputError(f"{name}: lengths in {overruling} need --hubble, such as 0.677")
            scale = units.factor(overruling, units.LENGTH, self.hubble)
            is_overruled = stated[0] not in ("", overruling)
            own = f", and not in {stated[0]} as the file states" * is_overruled
            self.followed.append(f"lengths are in {overruling} by --length-unit{own}")
            return [scale] * len(indices)
        if not all(stated) and (unit := next((x for x in stated if _differs(x, units.LENGTH)), "")):
            raise InputError(
                f"{name} states the unit {unit!r} for only some of x, y and z. {remedy}"
            )
        scales = [self.factor(i, units.LENGTH, remedy) for i in indices]
        if self._given_hubble and not any(map(self._needs_hubble, stated)):
            raise InputError(f"{name}: hubble is only for lengths in a unit without h, such as Mpc")
        return scales

    def _needs_hubble(self, stated: str) -> bool:
        scales = {units.factor(stated, units.LENGTH, h, self.table.redshift) for h in (1, 2)}
        return len(scales) > 1

    def unit(self, index: int, wanted: str) -> str:
        """Returns the unit that is stated for a column, as text, or "" if there is none."""
        unit = self.table.columns[index].unit
        if isinstance(unit, Scaling):
            return _as_text(unit, wanted)
        return unit if units.states_a_unit(unit) else ""


def _differs(stated: str, wanted: str) -> bool:
    """Says whether `stated` is a unit of the same kind as `wanted`, but of another size."""
    try:
        return not math.isclose(units.factor(stated, wanted, hubble=0.5, redshift=2), 1)
    except InputError:
        return False


def _as_text(scaling: Scaling, wanted: str) -> str:
    """Writes a simulation's unit as text, such as "kpc/h", of the same kind as `wanted`."""
    if wanted not in (units.LENGTH, units.VELOCITY):
        return ""
    is_length = wanted == units.LENGTH
    name, in_cgs = ("Mpc", units.MPC_IN_CM) if is_length else ("km/s", 1e5)
    size = scaling.cgs / in_cgs
    # Codes round the parsec, to as few as four digits, and mean the exact unit.
    if size > 0 and math.isclose(size, rounded := 10.0 ** round(math.log10(size)), rel_tol=1e-3):
        size = rounded
    if is_length and size == 1e-3:
        name, size = "kpc", 1
    of_h, of_a = scaling.of_h, scaling.of_a - is_length  # a comoving length leaves out one a
    text = f"{size:.12g} " * (size != 1) + name
    text += "/h" if of_h == -1 else f" h^{of_h:g}" * bool(of_h)
    return text + f" a^{of_a:g}" * bool(of_a)
