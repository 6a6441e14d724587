"""Applies a recipe to one file, a block of rows at a time."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.catalog.points import check_range, positions_from_sky
from pairspec.files import units
from pairspec.files.columns import NAMES, assign_roles, find_column
from pairspec.files.expressions import Column, Expression
from pairspec.files.recipe import Recipe
from pairspec.files.table import Table


class Conversion:
    """Turns the table of one file into points. It finds the columns when it is made.

    Attributes:
        roles: The index of the column that has each column role, such as "ra" or "w".
        places: The index of each column that a formula uses.
        scales: The factors that take the three coordinates to Mpc/h or to degrees.
        rows: The number of rows that have been read so far.
        cut: The number of rows that have been dropped so far, for each reason.
    """

    def __init__(self, path: Path, table: Table, recipe: Recipe) -> None:
        self.path, self.recipe = path, recipe
        self.table = table = _with_preset_names(path, table, recipe)
        self.roles = assign_roles(path, table, recipe.columns)
        self.on_sky = "ra" in self.roles
        self.cosmology = recipe.cosmology or (recipe.stand_in if self.on_sky else None)
        self._check_geometry()
        self.scales = self._angle_scales() if self.on_sky else self._length_scales()
        self.places: dict[Column, int] = {}
        for expression in recipe.expressions:
            self.places |= {column: self._find(column, expression) for column in expression.columns}
        self._check_velocity()
        self.rows = 0
        self.cut: Counter[str] = Counter()

    def blocks(self) -> Iterator[tuple[Floats, Floats, Floats | None]]:
        """Yields the positions, weights and nbar of the rows that are kept, a block at a time."""
        wanted = list(dict.fromkeys([*self.roles.values(), *self.places.values()]))
        for block in self.table.blocks(wanted):
            start, self.rows = self.rows, self.rows + len(block[0])
            yield self._convert(dict(zip(wanted, block, strict=True)), np.arange(start, self.rows))

    def label(self, role: str) -> str:
        """Returns the name or number of a column, as an error gives it after the word "column"."""
        index = self.roles[role]
        return self.table.names[index] if self.table.names else f"{index + 1} ({role})"

    @property
    def weight_formula(self) -> str:
        """The whole weight as text, for the log."""
        recipe = self.recipe
        factors = [recipe.weight.text] if recipe.weight else []
        factors += [self.source("w")] if "w" in self.roles else []
        formula = factors[0] if factors else "1"
        if recipe.fkp_power:
            return f"({formula}) / (1 + {recipe.fkp_power:g} * {self.source('nbar')})"
        return formula

    def source(self, role: str) -> str:
        """Returns the name of a column, or "column 4", as the log gives it."""
        return self.label(role) if self.table.names else f"column {self.roles[role] + 1}"

    def _convert(
        self, values: dict[int, Floats], rows: Any
    ) -> tuple[Floats, Floats, Floats | None]:
        """Converts one block. `values` holds its columns by index, and `rows` its row numbers."""
        recipe, name = self.recipe, str(self.path)

        def keep(kept: Any, reason: str) -> None:
            nonlocal values, rows
            if not kept.all():
                self.cut[reason] += int(np.sum(~kept))
                values, rows = {i: column[kept] for i, column in values.items()}, rows[kept]

        def checked(expression: Expression) -> Mapping[Column, Floats]:
            """Returns a formula's columns. NaN is refused, since it would silently fail a cut."""
            for column in expression.columns.keys() - expression.guarded:
                check_range(values[self.places[column]], name, f"column {column}", rows=rows)
            return {column: values[self.places[column]] for column in expression.columns}

        def evaluated(expression: Expression) -> Floats:
            result = expression(checked(expression), len(rows))
            check_range(result, name, f"{expression.option} {expression.text!r}", rows=rows)
            return result

        def column(role: str, low: float | None = None) -> Floats:
            result = values[self.roles[role]]
            check_range(result, name, f"column {self.label(role)}", low, rows=rows)
            return result

        if recipe.select:
            keep(recipe.select.holds(checked(recipe.select), len(rows)), "the selection")
        if recipe.z_range:
            z = column("z")
            keep((z >= recipe.z_range[0]) & (z < recipe.z_range[1]), "the redshift range")

        axes = list(self.roles)[:3]
        a, b, c = (
            column(x) if s == 1 else column(x) * s for x, s in zip(axes, self.scales, strict=True)
        )
        if self.on_sky and self.cosmology:
            labels = [self.label(role) for role in axes]
            positions = positions_from_sky(a, b, c, self.cosmology, name, labels, rows)
        else:
            positions = np.column_stack([a, b, c])
        if recipe.velocity:
            positions[:, recipe.axis] += recipe.shift * evaluated(recipe.velocity)

        weights = column("w") if "w" in self.roles else np.ones(len(rows))
        weights = evaluated(recipe.weight) if recipe.weight else weights
        if recipe.fkp_power:
            weights = weights / (1 + recipe.fkp_power * column("nbar", low=0))
        nbar = values[self.roles["nbar"]] if "nbar" in self.roles else None
        if weights.all():
            return positions, weights, nbar
        self.cut["a weight of zero"] += int(np.sum(weights == 0))
        kept = weights != 0
        return positions[kept], weights[kept], None if nbar is None else nbar[kept]

    def _check_geometry(self) -> None:
        path, recipe = self.path, self.recipe
        if self.on_sky and self.cosmology is None:
            raise InputError(
                f"{path} holds sky coordinates: set --omega-m (in a config or a call, `omega_m`)"
            )
        if self.on_sky and (recipe.velocity or recipe.length_unit):
            raise InputError(f"{path} holds sky coordinates, but rsd and length_unit need x, y, z")
        if recipe.z_range and not self.on_sky:
            raise InputError(f"{path} holds x, y, z, and no redshifts for z_range; use select")
        if recipe.fkp_power and "nbar" not in self.roles:
            raise InputError(f"{path} has no n(z) for fkp_power: name it with --columns nbar=NAME")
        if recipe.preset_name == "boss" and not (recipe.z_range or recipe.select):
            warn("BOSS's files are not cut in redshift, and no z_range is given")

    def _check_velocity(self) -> None:
        """Refuses a velocity column that is not in km/s. A formula may convert it, so passes."""
        velocity = self.recipe.velocity
        if velocity and velocity.text in velocity.columns:
            stated = self.table.units.get(self.places[velocity.text], "").strip(" -")
            if stated and "km" not in stated.lower():
                raise InputError(
                    f"{self.path}, column {velocity.text}: its unit is {stated!r}, but rsd needs "
                    f"km/s. Convert it with --velocity '{velocity.text} * FACTOR'"
                )

    def _find(self, column: Column, expression: Expression) -> int:
        try:
            return find_column(self.path, self.table, column, beside=self.roles["z"])
        except InputError as error:
            option = expression.option
            hint = f"; randoms can have their own, --random-{option}" * (
                self.recipe.randoms and option in ("weight", "select")
            )
            raise InputError(f"{option} {expression.text!r}: {error}{hint}") from None

    def _angle_scales(self) -> list[float]:
        stated = (self.table.units.get(self.roles[role], "") for role in ("ra", "dec"))
        return [*map(units.angle_scale, stated), 1.0]

    def _length_scales(self) -> list[float]:
        """Returns the factors from x, y and z to Mpc/h. `length_unit` overrules the file.

        A stated unit without h is refused, since files often say Mpc where they mean Mpc/h.
        """
        if unit := self.recipe.length_unit:
            return [units.length_scale(unit, self.recipe.hubble)] * 3
        scales = []
        for role in "xyz":
            stated = self.table.units.get(self.roles[role], "").strip(" -") or "Mpc/h"
            if not (unit := units.parse_length(stated) or "").endswith("/h"):
                raise InputError(
                    f"{self.path}, column {self.label(role)}: its unit is {stated!r}. Say what is "
                    f"meant with --length-unit, one of {', '.join(units.LENGTH_UNITS)}"
                )
            scales.append(units.length_scale(unit, None))
        return scales


def _with_preset_names(path: Path, table: Table, recipe: Recipe) -> Table:
    """Names the columns of a text file as the preset says, if the file has that many."""
    if not (recipe.preset and (names := recipe.preset.names)):
        return table
    own = zip(("ra", "dec", "z"), table.names or (), strict=False)
    if table.width != len(names) or any(name.lower() not in NAMES[role] for role, name in own):
        kind = "randoms" if recipe.randoms else "data"
        found = ", ".join(table.names) if table.names else f"{table.width} columns"
        raise InputError(
            f"{path} has {found}, but {recipe.preset_name} {kind} have {len(names)}: "
            + " ".join(names)
        )
    return replace(table, names=list(names))
