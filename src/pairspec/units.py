"""Reads units as files and arrays state them, and converts values to the units of pairspec.

astropy's parser refuses many spellings that catalogues use, such as "h^-1 Mpc", "(Mpc/h)^3" and
"ckpc/h". So this module reads products and powers itself, and asks astropy for the rarer names.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError

# The unit in which pairspec holds each kind of value.
LENGTH, WAVENUMBER, POWER, DENSITY = "Mpc/h", "h/Mpc", "(Mpc/h)^3", "(h/Mpc)^3"
VELOCITY, ANGLE, NUMBER = "km/s", "deg", "1"

LENGTH_UNITS = ("Mpc/h", "kpc/h", "Gpc/h", "Mpc", "kpc", "Gpc")
MPC_IN_CM = 3.0856775814913673e24

# A unit is a number times powers of five bases: Mpc, second, degree, h and the scale factor a.
_L, _T, _DEG, _H, _A = np.eye(5)
_NAMES: dict[str, tuple[float, Floats]] = {
    **{
        name: (scale, _L) for name, scale in (("pc", 1e-6), ("kpc", 1e-3), ("mpc", 1), ("gpc", 1e3))
    },
    "km": (1e5 / MPC_IN_CM, _L),
    **dict.fromkeys(["s", "sec"], (1.0, _T)),
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "°"], (1.0, _DEG)),
    **dict.fromkeys(["rad", "rads", "radian", "radians"], (math.degrees(1), _DEG)),
    **dict.fromkeys(["arcmins", "arcminutes"], (1 / 60, _DEG)),
    **dict.fromkeys(["h", "littleh"], (1.0, _H)),
    "a": (1.0, _A),
}
# Spellings whose meaning depends on the kind of value, with their factors.
_SHORT_FORMS = {(ANGLE, x): 15.0 for x in ("h", "hr", "hrs", "hour", "hours", "hourangle")}
_SHORT_FORMS |= {(ANGLE, "d"): 1.0, (VELOCITY, "kms"): 1.0}
_NO_UNIT = re.compile(r"[\s'\"-]*|none|null|n/?a|unitless|dimensionless", re.IGNORECASE)
# Words that say nothing about the size of a unit, and LaTeX.
_FILLER = r"[$,]|\\(mathrm|rm|text|[,;! ])|\b(in|decimal|peculiar|[JB](2000|1950)(\.0)?|ICRS|FK5)\b"
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³−{}[]·×", "-0123-()()**")
_NAME = r"[cp]?[kmg]pc|h(?=c?[kmg]pc)|km(?=s)|[a-z_°]+"
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_EXPONENT = r"[-+]?\d+(?:\.\d+)?"
_TOKEN = re.compile(
    rf"\s*(?:([(/*.])|({_NAME}|{_NUMBER}|\))"
    rf"(?:\s*\^\s*(?:\(\s*({_EXPONENT})\s*\)|({_EXPONENT}))|({_EXPONENT}))?)",
    re.IGNORECASE,
)


class UnknownUnitError(InputError):
    """A text is not a unit that we can read."""


@dataclass(frozen=True)
class Unit:
    """A unit, as its size in the five bases and the power of each base."""

    scale: float
    powers: Floats

    def times(self, other: "Unit", exponent: float = 1) -> "Unit":
        """Returns this unit times `other` to the power `exponent`."""
        return Unit(self.scale * other.scale**exponent, self.powers + exponent * other.powers)


def states_a_unit(text: str) -> bool:
    """Says whether a text is more than a placeholder such as "-" or "none"."""
    return not _NO_UNIT.fullmatch(re.sub(_FILLER, "", text, flags=re.IGNORECASE).strip())


def factor(
    stated: str, wanted: str, hubble: float | None = None, redshift: float | None = None
) -> float:
    """Returns the factor that converts values in the `stated` unit to the `wanted` one.

    `hubble` is needed if the two differ in their powers of h. `redshift` is needed if the stated
    unit depends on the scale factor, as a physical length does. An error's message continues the
    phrase "the unit is X, ...".
    """
    if not states_a_unit(stated):
        return 1.0
    if short := _SHORT_FORMS.get((wanted, stated.strip().lower())):
        return short
    unit, target = parse(stated), parse(wanted)
    *kind, of_h, of_a = unit.powers - target.powers
    if any(kind):
        name = "a plain number" if wanted == NUMBER else wanted
        raise InputError(f"which cannot be converted to {name}")
    if of_h and hubble is None:
        raise InputError(f"which cannot be converted to {wanted} without the value of h")
    if of_a and redshift is None:
        raise InputError(f"which cannot be converted to {wanted} without the snapshot's redshift")
    return float(unit.scale / target.scale * (hubble or 1) ** of_h / (1 + (redshift or 0)) ** of_a)


def parse_length(text: str) -> str | None:
    """Returns the entry of LENGTH_UNITS that a text such as "h^-1 Mpc" means, or else None."""
    try:
        unit = parse(text)
    except UnknownUnitError:
        return None
    ratios = ((name, unit.times(parse(name), -1)) for name in LENGTH_UNITS)
    return next(
        (name for name, x in ratios if math.isclose(x.scale, 1) and not any(x.powers)), None
    )


def parse(text: str) -> Unit:
    """Reads a product of powers of units. A slash divides by the one factor that follows it."""
    text, comoving = re.subn("co-?moving", " ", text, flags=re.IGNORECASE)
    text, physical = re.subn("physical|proper", " ", text, flags=re.IGNORECASE)
    text = re.sub(r"\bper\b", "/", text)
    text = re.sub(_FILLER, " ", text.replace("**", "^"), flags=re.IGNORECASE)
    one = Unit(1.0, np.zeros(5))
    groups, sign = [(one, 1)], 1  # the product within each open bracket, and that bracket's sign
    try:
        for word, exponent in _tokens(text.translate(_SUPERSCRIPTS).strip()):
            if word == "(":
                groups.append((one, sign))
            elif word not in "/*.":
                unit, sign = groups.pop() if word == ")" else (_named(word), sign)
                groups[-1] = groups[-1][0].times(unit, sign * exponent), groups[-1][1]
            sign = -1 if word == "/" else 1
        ((unit, _),) = groups
        length, time = unit.powers[:2]
        if not 0 < unit.scale < math.inf or (comoving and (time or physical)):
            raise ValueError
    except (ValueError, IndexError, ArithmeticError):
        raise UnknownUnitError("which pairspec does not know") from None
    # A comoving length is the physical length divided by a. A velocity is always physical.
    return unit.times(Unit(1, _A), -length) if physical and not time else unit


def _tokens(text: str) -> Iterator[tuple[str, float]]:
    """Yields each name, number, bracket and operator of a unit, with its exponent."""
    place = 0
    while place < len(text):
        if not (found := _TOKEN.match(text, place)):
            raise ValueError
        place = found.end()
        yield found[1] or found[2], float(found[3] or found[4] or found[5] or 1)


def _named(word: str) -> Unit:
    """Returns the unit that one name or number stands for. Raises ValueError for other words."""
    if word[0].isdigit():
        return Unit(float(word), np.zeros(5))
    if found := re.fullmatch("([cp])([kmg]pc)", word.lower()):  # comoving or physical
        return Unit(*_NAMES[found[2]]).times(Unit(1, _A), -(found[1] == "p"))
    if word.lower() in _NAMES:
        return Unit(*_NAMES[word.lower()])

    from astropy import units  # slow to import

    unit = units.Unit(word.lower() if word.isupper() else word).decompose()
    bases = {units.m: (100 / MPC_IN_CM, _L), units.s: _NAMES["s"], units.rad: _NAMES["rad"]}
    result = Unit(unit.scale, np.zeros(5))
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base not in bases:
            raise ValueError
        result = result.times(Unit(*bases[base]), float(power))
    return result


def unit_of(values: Any) -> str:
    """Returns the unit that an array carries, as those of astropy, pint and unyt do, or ""."""
    if hasattr(values, "columns"):  # a table would answer with its column named "unit"
        return ""
    unit = getattr(values, "unit", getattr(values, "units", None))
    if unit is None and hasattr(values, "dtype") and hasattr(values, "attrs"):  # h5py and xarray
        unit = values.attrs.get("unit", values.attrs.get("units"))
        unit = unit.get(values.name) if isinstance(unit, dict) else unit  # one for each column
    return unit.decode() if isinstance(unit, bytes) else "" if unit is None else str(unit)


def mask_of(values: Any) -> Any:
    """Returns the booleans that say which values of a masked array are missing, or False."""
    mask = getattr(values, "mask", None)
    return mask if isinstance(mask, np.ndarray) else np.False_


def in_unit(values: Any, wanted: str | None, what: str) -> Any:
    """Converts values that may carry a unit to plain numbers in the `wanted` unit.

    Masked values are refused. Values without a unit are returned as they are, and so are all values
    if `wanted` is None. `what` names the values in an error.
    """
    if isinstance(values, list | tuple) and len(values) and _has_parts(values[0]):
        return [in_unit(part, wanted, what) for part in values]
    if mask_of(values).dtype == bool and mask_of(values).any():
        raise InputError(f"{what}: some of its values are masked; drop those rows")
    if wanted is None or not (stated := unit_of(values)):
        return values
    try:
        scale = factor(stated, wanted)
    except InputError as error:
        if wanted == NUMBER and isinstance(error, UnknownUnitError):  # a label, such as "redshift"
            return np.asarray(values)
        remedy = f"Give plain numbers in {wanted}" if wanted != NUMBER else "Give plain numbers"
        raise InputError(f"{what}: its unit is {stated!r}, {error}. {remedy}") from None
    return np.asarray(values, np.float64) * scale


def _has_parts(value: Any) -> bool:
    """Says whether the first entry of a list shows that the entries may have units or masks."""
    if isinstance(value, list | tuple):
        return bool(value) and _has_parts(value[0])
    return bool(unit_of(value)) or isinstance(getattr(value, "mask", None), np.ndarray | np.bool_)
