"""Applies a recipe to one file, a block of rows at a time."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from pairspec import units
from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog.box import StatedBox
from pairspec.catalog.points import check_range, positions_from_sky
from pairspec.files.bit_columns import BitColumns, standard_bit_columns
from pairspec.files.columns import NAMES, assign_roles, find_column, folder_of
from pairspec.files.expressions import ColumnKey, Expression
from pairspec.files.recipe import Recipe
from pairspec.files.statements import Statements
from pairspec.files.table import BLOCK_ROWS, Column, Rows, Table
from pairspec.threads import in_order

_BITS = -1  # stands for the index of a column, beside which the bits are kept
_UNIT_DISTANCE = "unit_distance"  # names a column that puts a parent sample on the unit sphere
_LENGTH_REMEDY = (
    f"Say what is meant with --length-unit, one of {', '.join(units.LENGTH_UNITS)}; a unit "
    "without h also needs --hubble"
)


class Conversion:
    """Turns one table into points. It finds the columns and their units when it is made.

    Attributes:
        roles: The index of the column that has each column role, such as "ra" or "w".
        places: The index of each column that a formula uses.
        scales: For each column role, the factor that takes its column to pairspec's unit.
        followed: The statements of the file that were followed, in words.
        depends_on_statements: Whether a stated unit, a mask or an optional column of the preset
            changes the points.
        bits: The columns with the bits for PIP weights, if those are wanted.
        unused_bits: Whether the data have BITWEIGHTS that are not wanted.
        box: The box that the file states, if it does.
        rows: The number of rows that have been read so far.
        cut: The number of rows that have been dropped so far, for each reason.
    """

    def __init__(self, table: Table, recipe: Recipe) -> None:
        if table.before and recipe.randoms and recipe.box and table.width == len(table.before) * 2:
            recipe = recipe.for_drawn_randoms()
        _check_table_exists(table, recipe)
        table = _with_preset_names(table, recipe)
        self.table = table = _with_directions_only(table, recipe) if recipe.targets else table
        given, recipe = recipe, recipe.for_columns(table.names or ())
        self.name, self.recipe = table.name, recipe
        self.bits = BitColumns(table, recipe.bit_columns) if recipe.bit_columns else None
        standard, chosen = standard_bit_columns(table), recipe.columns
        self.unused_bits = bool(standard and not (self.bits or recipe.randoms or recipe.targets))
        if recipe.targets and table.columns[-1].name == _UNIT_DISTANCE:
            chosen = ({"z": "z"} if recipe.z_range else {}) | chosen | {"distance": table.width}
        bit_places = standard + (self.bits.places if self.bits else [])
        self.roles = assign_roles(table, chosen, bit_places)
        self.axes = list(self.roles)[:3]
        self.on_sky, self.has_redshifts = "ra" in self.roles, self.axes == ["ra", "dec", "z"]
        self.cosmology = recipe.cosmology or (recipe.stand_in if self.has_redshifts else None)
        self._check_geometry()
        self._check_reconstructed()
        self.places: dict[ColumnKey, int] = {}
        for expression in recipe.expressions:
            self.places |= {column: self._find(column, expression) for column in expression.columns}

        statements = Statements(table, recipe.hubble)
        self.followed = statements.followed
        self.scales = self._coordinate_scales(statements)
        self.box = self._stated_box(statements)
        self._scale_density(statements)
        self._scale_velocity(statements)
        self._scale_values(statements)
        masked = sorted(table.masks.keys() & {*self.roles.values(), *self.places.values()})
        self.followed += [f"{table.columns[i].name} has a mask" for i in masked]
        overruled = self.axes if recipe.length_unit else ()
        is_converted = any(x != 1 and role not in overruled for role, x in self.scales.items())
        self.depends_on_statements = bool(is_converted or masked or self.recipe is not given)
        self.rows = 0
        self.cut: Counter[str] = Counter()

    @property
    def folder(self) -> str:
        """The name of the table with the positions, if the file has several tables."""
        return folder_of(self.table.columns[self.roles[self.axes[0]]].name)

    @property
    def length(self) -> int:
        """The number of rows before any cuts. For a text file it is an estimate."""
        return self.table.columns[self.roles[self.axes[0]]].rows or self.table.length

    def blocks(self, draws: Generator, threads: int, bare: bool = False) -> Iterator[list[Any]]:
        """Yields the positions, weights, nbar, bits and values of the kept rows, block by block.

        The last three may be None. A subsample takes one number from `draws` for each row. A `bare`
        block has only the positions and the numbers of its rows, and keeps those of weight zero.
        """
        wanted = [*self.roles.values(), *self.places.values(), *self._cut_redshifts]
        wanted = list(dict.fromkeys(wanted))
        share = self.recipe.subsample

        def drawn() -> Iterator[tuple[Rows, int, Any]]:
            for block in self.table.blocks(wanted, self.bits.places if self.bits else ()):
                kept = np.flatnonzero(draws.random(block.rows) < share) if share < 1 else None
                self.rows += block.rows
                yield block, self.rows - block.rows, kept

        def converted(item: tuple[Rows, int, Any]) -> tuple[list[Any], Counter[str]]:
            block, start, kept = item
            columns, cut = block.columns(), Counter[str]()
            if self.bits:
                columns[len(wanted) :] = [self.bits.as_bytes(columns[len(wanted) :])]
            if kept is not None:
                cut["the subsample"] = block.rows - len(kept)
                columns = [column[kept] for column in columns]
            rows = np.arange(start, start + block.rows) if kept is None else start + kept
            values = dict(zip([*wanted, _BITS], columns, strict=False))
            return self._convert(values, rows, cut, bare), cut

        for arrays, cut in in_order(converted, drawn(), threads if self.length > BLOCK_ROWS else 1):
            self.cut.update(cut)
            yield arrays

    def label(self, role: str) -> str:
        """Returns the name or number of a column, as an error gives it after the word "column"."""
        index = self.roles[role]
        return self.table.names[index] if self.table.names else f"{index + 1} ({role})"

    @property
    def weight_formula(self) -> str:
        """The whole weight as text, for the log."""
        recipe = self.recipe
        column = self.source("w") if "w" in self.roles else "1"
        formula = recipe.weight.text if recipe.weight else column
        if recipe.fkp_power:
            return f"({formula}) / (1 + {recipe.fkp_power:g} * {self.source('nbar')})"
        return formula

    def source(self, role: str) -> str:
        """Returns the name of a column, or "column 4", as the log gives it."""
        return self.label(role) if self.table.names else f"column {self.roles[role] + 1}"

    @property
    def _cut_redshifts(self) -> list[int]:
        """The index of the column to which `z_range` applies, if it is given."""
        z = self.roles.get("z", 0)
        return [self.table.before.get(z, z)] if self.recipe.z_range else []

    def _convert(
        self, values: dict[int, Any], rows: Any, cut: Counter[str], bare: bool
    ) -> list[Any]:
        """Converts one block. `values` holds its columns by index, and `rows` its row numbers.

        The rows that it drops are counted in `cut`.
        """
        recipe, name = self.recipe, self.name

        def keep(kept: Any, reason: str) -> None:
            nonlocal values, rows
            if not kept.all():
                cut[reason] += int(np.sum(~kept))
                values, rows = {i: column[kept] for i, column in values.items()}, rows[kept]

        def numbers(index: int, label: str, low: float | None = None) -> Floats:
            """Returns a column as float64, and checks that all its values are there."""
            result: Floats = values[index].astype(np.float64, copy=False)
            leaf = label.rpartition("/")[2]
            usable = leaf if leaf.isidentifier() else f"col({index + 1})"
            hint = f"; it may be masked. To drop such rows, give --select 'isfinite({usable})'"
            check_range(result, name, f"column {label}", low, rows=rows, nan_hint=hint)
            return result

        def checked(expression: Expression) -> Mapping[ColumnKey, Floats]:
            """Returns a formula's columns. NaN is refused, since it would silently fail a cut."""
            for column in expression.columns.keys() - expression.guarded:
                numbers(self.places[column], str(column))
            return {column: values[self.places[column]] for column in expression.columns}

        def evaluated(expression: Expression) -> Floats:
            result = expression(checked(expression), len(rows))
            check_range(result, name, f"{expression.option} {expression.text!r}", rows=rows)
            return result

        def column(role: str, low: float | None = None) -> Floats:
            result = numbers(self.roles[role], self.label(role), low)
            return result if (scale := self.scales.get(role, 1)) == 1 else result * scale

        if recipe.select:
            keep(recipe.select.holds(checked(recipe.select), len(rows)), "the selection")
        if recipe.z_range:
            z = numbers(self._cut_redshifts[0], self.label("z")) * self.scales["z"]
            keep((z >= recipe.z_range[0]) & (z < recipe.z_range[1]), "the redshift range")

        a, b, c = map(column, self.axes)
        if self.on_sky:
            labels = [self.label(role) for role in self.axes]
            cosmology = self.cosmology if self.has_redshifts else None
            positions = positions_from_sky(a, b, c, cosmology, name, labels, rows)
        else:
            positions = np.column_stack([a, b, c])
        if recipe.velocity:
            shift = recipe.shift * self.scales["velocity"]
            positions[:, recipe.axis] += shift * evaluated(recipe.velocity)
        if bare:
            return [positions, rows]

        weights = column("w") if "w" in self.roles else np.ones(len(rows))
        weights = evaluated(recipe.weight) if recipe.weight else weights
        if recipe.fkp_power:
            weights = weights / (1 + recipe.fkp_power * column("nbar", low=0))
        nbar = None
        if "nbar" in self.scales:  # a subsample has a lower density than the file states
            scale = self.scales["nbar"] * recipe.subsample
            nbar = values[self.roles["nbar"]].astype(np.float64, copy=False) * scale
        carried = evaluated(recipe.values) * self.scales["values"] if recipe.values else None
        arrays = [positions, weights, nbar, values.get(_BITS), carried]
        if weights.all():
            return arrays
        cut["a weight of zero"] += int(np.sum(weights == 0))
        return [None if x is None else x[weights != 0] for x in arrays]

    def _check_geometry(self) -> None:
        name, recipe = self.name, self.recipe
        if self.has_redshifts and self.cosmology is None:
            raise InputError(
                f"{name} holds sky coordinates: set --omega-m (in a config or a call, `omega_m`)"
            )
        if self.on_sky and (recipe.velocity or (recipe.length_unit and self.has_redshifts)):
            raise InputError(f"{name} holds sky coordinates, but rsd and length_unit need x, y, z")
        if recipe.z_range and not self.on_sky:
            raise InputError(f"{name} holds x, y, z, and no redshifts for z_range; use select")
        if recipe.z_range and "z" not in self.roles:
            raise InputError(f"{name}: z_range needs redshifts too: give --columns z=NAME")
        if recipe.fkp_power and "nbar" not in self.roles:
            raise InputError(f"{name} has no n(z) for fkp_power: name it with --columns nbar=NAME")
        if recipe.preset_name == "boss" and not (recipe.z_range or recipe.select):
            warn("BOSS's files are not cut in redshift, and no z_range is given")

    def _check_reconstructed(self) -> None:
        """Refuses options that would undo a part of the reconstruction of this file."""
        table = self.table
        if table.before and not all(self.roles[x] in table.before for x in self.axes):
            moved = ", ".join(table.columns[i].name for i in table.before)
            raise InputError(
                f"{self.name} is reconstructed in the columns {moved}, but other columns would be "
                "read as its positions: choose with --columns"
            )
        if table.before and self.recipe.velocity:
            raise InputError(
                f"{self.name} is reconstructed from redshift space already: leave out --rsd"
            )

    def _find(self, column: ColumnKey, expression: Expression) -> int:
        """Returns the index of a formula's column. Reconstruction must not change any formula."""
        try:
            index = find_column(self.table, column, beside=self.roles[self.axes[0]])
            return self.table.before.get(index, index)
        except InputError as error:
            option = expression.option
            hint = f"; randoms can have their own, --random-{option}" * (
                self.recipe.randoms and option in ("weight", "select")
            )
            hint += "; name the column with --velocity" * (option == "velocity")
            raise InputError(f"{option} {expression.text!r}: {error}{hint}") from None

    def _coordinate_scales(self, statements: Statements) -> dict[str, float]:
        """Returns the factors that take the coordinates to Mpc/h and degrees."""
        scales = {}
        if self.on_sky:
            scales = {x: statements.factor(self.roles[x], units.ANGLE) for x in ("ra", "dec")}
            stated = {role: self.table.columns[index].unit for role, index in self.roles.items()}
            if stated.get("z") == stated["ra"]:
                scales["z"] = 1.0  # one unit for a whole array is that of its angles
            elif "z" in self.roles:
                remedy = "z must be a redshift; for a distance, give --columns distance=NAME"
                scales["z"] = statements.factor(self.roles["z"], units.NUMBER, remedy)
        lengths = {role: self.roles[role] for role in self.axes if role not in scales}
        factors = statements.lengths(
            list(lengths.values()), self.recipe.length_unit, _LENGTH_REMEDY
        )
        return scales | dict(zip(lengths, factors, strict=True))

    def _stated_box(self, statements: Statements) -> StatedBox | None:
        """Returns the box that the file states, in Mpc/h.

        Only a simulation is sure to give its box in the unit of its positions. So in other files
        the box counts only if the positions are in Mpc/h.
        """
        table, unit = self.table, self.recipe.length_unit
        in_our_unit = all(self.scales[role] == 1 for role in self.axes)
        if not table.box or self.on_sky or not (table.is_simulation or in_our_unit):
            return None
        unit = unit or statements.unit(self.roles["x"], units.LENGTH)
        scale = units.factor(unit, units.LENGTH, statements.hubble, redshift=0)  # a box is comoving
        x, y, z = (float(f"{side * scale:.12g}") for side in table.box)
        box = StatedBox((x, y, z), is_sure=bool(unit) or not table.is_simulation)
        self.followed.append(f"the box is {box}")
        return box

    def _scale_density(self, statements: Statements) -> None:
        """Finds the factor for nbar. If there is none, nbar is left out unless it is asked for."""
        if "nbar" in self.roles:
            try:
                self.scales["nbar"] = statements.factor(self.roles["nbar"], units.DENSITY)
            except InputError as error:
                if self.recipe.fkp_power or "nbar" in self.recipe.columns:
                    raise
                self.followed.append(f"nbar is not used: {error}")
                del self.roles["nbar"]

    def _scale_values(self, statements: Statements) -> None:
        """Values that are one column of the velocity become km/s. Others stay as stored."""
        if values := self.recipe.values:
            self.scales["values"] = 1.0
            if str(values.only_column).lower() in ("vx", "vy", "vz") and values.only_column:
                place = self.places[values.only_column]
                self.scales["values"] = statements.factor(place, units.VELOCITY)

    def _scale_velocity(self, statements: Statements) -> None:
        """Finds the factor that takes the velocity to km/s.

        A formula is the user's own conversion, so it gets the values as they are stored.
        """
        if not (velocity := self.recipe.velocity):
            return
        self.scales["velocity"] = 1.0
        if velocity.only_column is not None:
            remedy = f"rsd needs km/s: convert it with --velocity '{velocity.text} * FACTOR'"
            place = self.places[velocity.only_column]
            self.scales["velocity"] = statements.factor(place, units.VELOCITY, remedy)
        else:
            for column in velocity.columns:
                unit = statements.unit(self.places[column], units.VELOCITY)
                if unit not in ("", units.VELOCITY):
                    self.followed.append(f"the formula takes {column} as stored, in {unit}")
                    log.info("%s: %s", self.name, self.followed[-1])
        given, own = self.recipe.options.get("rsd") or 0, self.table.redshift
        if own is not None and not math.isclose(1 + given, 1 + own, rel_tol=0.01):
            warn(f"{self.name} states the redshift {own:.4g}, but rsd is {given:g}")
        given, own = self.cosmology.omega_m if self.cosmology else 0, self.table.omega_m
        if own and not math.isclose(given, own, rel_tol=0.05):
            warn(f"{self.name} states omega_m = {own:.4g}, but rsd uses {given:g}")


def by_catalog(conversions: Sequence[Conversion]) -> list[list[Conversion]]:
    """Groups the parts of each simulation's catalogue. Any other file is a group of its own."""
    groups: dict[Any, list[Conversion]] = {}
    for i, conversion in enumerate(conversions):
        siblings = conversion.table.siblings
        key = (siblings[0].resolve(), conversion.recipe.part) if siblings else i
        groups.setdefault(key, []).append(conversion)
    return list(groups.values())


def joined_name(parts: Sequence[Conversion]) -> str:
    if len(parts) > 2:
        return f"{parts[0].name} and {len(parts) - 1} more parts"
    return " + ".join(part.name for part in parts)


def cuts_of(parts: Sequence[Conversion]) -> Counter[str]:
    return sum((part.cut for part in parts), Counter())


def _check_table_exists(table: Table, recipe: Recipe) -> None:
    """Refuses to read other data than the user asked for.

    The option `table` applies to all files, and may be meant for only some of them. So there is
    only a warning for randoms, and for a survey's file in a format without tables.
    """
    asked = None if table.before else recipe.options.get("table")  # it was for the original file
    if table.instead is not None and asked is not None:
        found = f"only {', '.join(table.instead)}" if table.instead else "as it has no named tables"
        message = f"{table.name} has no table {asked}, {found}"
        if not recipe.randoms and (table.instead or recipe.box):
            raise InputError(f"{message}: correct --table, or leave it out")
        warn(f"{message}. It is read all the same; --random-table is for the randoms alone")
    counted = (share.of.partition("rows of ")[2] for share in table.shares.values())
    kinds = sorted(set(filter(None, counted)))
    if len(kinds) > 1 and not recipe.columns.keys() & {"x", "y", "z"}:
        raise InputError(f"{table.name} holds {', '.join(kinds)}: choose with --table")


def _with_directions_only(table: Table, recipe: Recipe) -> Table:
    """Gives a parent sample on the sky a distance of 1, since its targets may have no redshifts."""
    leaves = {name.rpartition("/")[2].lower() for name in table.names or ()}
    if not ("ra" in recipe.columns or ("ra" in leaves and "x" not in recipe.columns)):
        return table

    def stored(indices: Sequence[int]) -> Iterator[list[Any]]:
        own = [i for i in indices if i < table.width]
        for block in table.stored(own):
            columns = dict(zip(own, block, strict=True))
            yield [columns.get(i, np.ones(len(block[0]))) for i in indices]

    columns = table.columns
    if not table.names:
        columns = [replace(x, name=f"column {i}") for i, x in enumerate(columns, 1)]
    return replace(table, columns=[*columns, Column(_UNIT_DISTANCE)], stored=stored)


def _with_preset_names(table: Table, recipe: Recipe) -> Table:
    """Names the columns of a text file as the preset says, if the file has that many."""
    if table.before or not (recipe.preset and (names := recipe.preset.names)):
        return table
    own = zip(("ra", "dec", "z"), table.names or (), strict=False)
    if table.width != len(names) or any(name.lower() not in NAMES[role] for role, name in own):
        kind = "randoms" if recipe.randoms else "data"
        found = ", ".join(table.names) if table.names else f"{table.width} columns"
        raise InputError(
            f"{table.name} has {found}, but {recipe.preset_name} {kind} have {len(names)}: "
            + " ".join(names)
        )
    columns = [replace(column, name=x) for column, x in zip(table.columns, names, strict=True)]
    return replace(table, columns=columns)
