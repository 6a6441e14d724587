"""A recipe says how a file's rows become weighted points. It is checked before any row is read."""

import copy
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pairspec.base import InputError, check_type, one_of, positive, whole
from pairspec.catalog import Box, Cosmology
from pairspec.catalog.cosmology import MAX_REDSHIFT
from pairspec.files.columns import parse_columns
from pairspec.files.expressions import Expression
from pairspec.files.presets import PARENT_PRESETS, PIP_PRESETS, PRESETS, Preset
from pairspec.files.read_options import CosmologyOptions, PipOptions, ReadOptions, cosmology_of
from pairspec.options import options_of
from pairspec.units import LENGTH_UNITS, parse_length

_TYPES = r"\s*(PartType\d|\w+Particles)\s*(,\s*(PartType\d|\w+Particles)\s*)+"


class Recipe:
    """The reading options of one catalogue, checked and parsed. `Conversion` applies them.

    Attributes:
        options: The options as they were given, after `options_for`.
        stand_in: The cosmology to use if none is given. Only `pairspec inspect` sets one.
        box: The box in which the points will be measured: its sides, "auto", or None if unknown.
        bit_columns: The names or numbers of the columns with the bits for PIP weights, if any.
        keeps_bits: False if the bits are only to give each galaxy its own weight.
        pip: The keywords of `BitWeights`.
        part: The HDU or HDF5 group to read. For a snapshot it may be several, with commas between.
        shift: How far rsd moves a point, in Mpc/h for each km/s.
    """

    def __init__(
        self, cosmology: Cosmology | None, options: ReadOptions, box: Box | str | None = None
    ) -> None:
        if cosmology is not None:
            check_type(cosmology, "cosmology", Cosmology)
        self.options, self.randoms = options, options.get("randoms", False)
        self.cosmology = cosmology_of(options, cosmology)
        self.stand_in: Cosmology | None = None
        self.box = box
        self.columns = parse_columns(options.get("columns"))
        self.preset_name = name = options.get("preset")
        self.targets, self.bit_columns = options.get("targets"), _names(options.get("bitweights"))
        self.preset = self._preset(one_of(name, "preset", PRESETS)) if name else None
        self._settle_bits()
        self.part = options.get("table") or (self.preset.table if self.preset else None)
        if self.preset and not self.targets and not self.columns.keys() & {"x", "y"}:
            self.columns = {"ra": "ra", "dec": "dec", "z": "z"} | self.columns

        self.weight = _expression(options.get("weight"), "weight")
        is_density = str(options.get("values")).strip() == "1"
        self.values = None if is_density else _expression(options.get("values"), "values")
        self.select = _expression(options.get("select"), "select")
        self.z_range = _z_range(options.get("z_range"))
        self.fkp_power = _optional(options.get("fkp_power"), "fkp_power")
        self.better_weight: Expression | None = None
        self._settle_weight(given=options.get("weight") is not None)
        self.subsample = _optional(options.get("subsample"), "subsample") or 1.0
        if self.subsample > 1:
            raise InputError(f"subsample is a fraction, such as 0.01, not {self.subsample:g}")
        self.seed = whole(options.get("seed") or 0, "seed", 0)

        self.hubble = _optional(options.get("hubble"), "hubble")
        if self.hubble and self.hubble > 2:
            raise InputError(f"hubble is h, such as 0.677, not {self.hubble:g}")
        self.length_unit = None
        if (unit := options.get("length_unit")) is not None:
            self.length_unit = one_of(parse_length(unit) or unit, "length_unit", LENGTH_UNITS)
        if self.hubble and (self.length_unit or "").endswith("/h"):
            raise InputError("hubble is only for a length_unit without h, such as Mpc")

        self.velocity: Expression | None = None
        self.axis, self.shift = 2, 0.0
        if (redshift := options.get("rsd")) is not None:
            self._settle_rsd(redshift, options.get("axis") or "z", options.get("velocity"))
        elif options.get("velocity") is not None:
            raise InputError("velocity needs rsd, the redshift of the snapshot")

    def _preset(self, name: str) -> Preset | None:
        if self.targets:
            return PARENT_PRESETS.get(name, {}).get(self.targets)
        presets = PIP_PRESETS if self.bit_columns and name in PIP_PRESETS else PRESETS
        return presets[name][self.randoms]

    def _settle_bits(self) -> None:
        """Finds `bit_columns` and `pip`, and refuses settings that would be ignored."""
        given: dict[str, Any] = dict(self.options)
        self.keeps_bits = True
        self.pip = {x: given[x] for x in options_of(PipOptions) if x in given}
        if self.targets and one_of(self.targets, "targets", ("all", "fibred")) == "fibred":
            if not self.preset:
                raise InputError("targets = fibred needs the preset desi; otherwise use select")
            self.keeps_bits = bool(self.bit_columns)
            self.bit_columns = self.bit_columns or ["BITWEIGHTS"]
        if self.pip and not self.bit_columns:
            raise InputError(
                f"{next(iter(self.pip))} is a setting of PIP weights, and needs bitweights"
            )
        if self.randoms:
            self.bit_columns = []
        if self.bit_columns and self.preset:
            if not (self.preset.normalization or "weight" in given or self.columns.get("w")):
                raise InputError(
                    f"the weight of preset {self.preset_name} holds the completeness, and so would "
                    "bitweights: also give the weight without it"
                )
            self.pip.setdefault("normalization", self.preset.normalization or "total")

    def _settle_weight(self, given: bool) -> None:
        """Chooses between a `given` formula, a column and the preset. No weight may apply twice."""
        if given and self.columns.get("w") is not None:
            raise InputError("give the weight as a formula or in columns, not both")
        if self.preset and not given and self.columns.get("w", 0) == 0:
            option = f"the weight of preset {self.preset_name},"
            self.weight = Expression(self.preset.weight, option)
            self.better_weight = _expression(self.preset.better_weight, option)
            if self.fkp_power:
                raise InputError(
                    f"preset {self.preset_name} has its FKP weight already; for another fkp_power, "
                    "also give the weight without it"
                )
        if given or self.weight:
            self.columns["w"] = None
        used = [*(self.weight.columns if self.weight else ()), self.columns.get("w")]
        if self.fkp_power and (twice := [x for x in used if "fkp" in str(x).lower()]):
            raise InputError(f"fkp_power would apply an FKP weight again, after {twice[0]}")

    def _settle_rsd(self, redshift: float, axis: str, velocity: str | None) -> None:
        if positive(redshift, "rsd, the redshift of the snapshot,", or_zero=True) > MAX_REDSHIFT:
            raise InputError(f"rsd is the redshift of the snapshot, at most {MAX_REDSHIFT:g}")
        if self.cosmology is None:
            raise InputError("rsd needs --omega-m (in a config or a call, `omega_m`)")
        self.axis = "xyz".index(one_of(axis, "the line of sight of rsd", ("x", "y", "z")))
        self.velocity = Expression(velocity or f"v{axis}", "velocity")
        self.shift = (1 + redshift) / self.cosmology.hubble_rate(redshift)

    def by_table(self) -> list["Recipe"]:
        """Returns a recipe for each type of particle. Unless weights are given, they are masses."""
        if not (isinstance(self.part, str) and re.fullmatch(_TYPES, self.part, re.I)):
            return [self]
        options: Any = self.options
        if options.get("weight") is None and "w" not in self.columns:
            options = options | {"weight": "Masses"}
        if len({*(types := self.part.lower().replace(",", " ").split())}) < len(types):
            raise InputError(f"table: {self.part} names a type of particle twice")
        return [self.changed(options | {"table": x.strip()}) for x in self.part.split(",")]

    def changed(self, options: Any) -> "Recipe":
        """Returns the recipe with some other `options`."""
        others = dict.fromkeys(options_of(CosmologyOptions))
        recipe = Recipe(self.cosmology, self.options | options | others, self.box)
        recipe.stand_in, recipe.subsample = self.stand_in, self.subsample
        return recipe

    def for_columns(self, names: Sequence[str]) -> "Recipe":
        """Returns the recipe for a file with these columns, on which a preset may depend."""
        found = {name.rpartition("/")[2].upper() for name in names}
        if not (self.better_weight and found.issuperset(self.better_weight.columns)):
            return self
        recipe = copy.copy(self)
        recipe.weight = self.better_weight
        return recipe

    def for_drawn_randoms(self) -> "Recipe":
        """Returns the recipe for the shifted randoms of a box, which have only positions."""
        kept: Any = {x: self.options.get(x) for x in ("length_unit", "hubble", "subsample", "seed")}
        return Recipe(None, kept | {"randoms": True}, self.box)

    def draws(self) -> np.random.Generator:
        """Returns the random numbers that choose the rows of a subsample."""
        # With a plain seed, these could be the very numbers that gave a mock its positions.
        return np.random.default_rng([self.seed, self.randoms, *b"subsample"])

    @property
    def is_cartesian(self) -> bool:
        """Whether the user has said, in one way or another, that the columns are x, y, z."""
        return bool("x" in self.columns or self.length_unit or self.velocity)

    @property
    def expressions(self) -> list[Expression]:
        """All formulas in use."""
        return [x for x in (self.select, self.weight, self.values, self.velocity) if x]


def _expression(text: str | None, option: str) -> Expression | None:
    return None if text is None or str(text).strip().lower() == "none" else Expression(text, option)


def _names(given: str | int | Sequence[str | int] | None) -> list[str]:
    """Returns the columns that the option `bitweights` names. "none" names none."""
    if given is None or str(given).strip().lower() == "none":
        return []
    if not isinstance(given, str | int | list | tuple):
        raise InputError("bitweights names a column here; give an array of bits to Catalog")
    parts = given if isinstance(given, list | tuple) else str(given).split(",")
    return [str(part).strip() for part in parts]


def _optional(value: float | None, name: str) -> float | None:
    return None if value is None else positive(value, name)


def _z_range(given: str | Sequence[float] | None) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = given.replace(":", ",").split(",") if isinstance(given, str) else given
    try:
        low, high = map(float, ends)
    except (ValueError, TypeError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"z_range must be two rising redshifts, as in 0.43,0.7, not {given}")
    return low, high
