"""Units of length and angle, as users and files spell them."""

import math
import re

from pairspec.base import InputError

LENGTH_UNITS = ("Mpc/h", "kpc/h", "Gpc/h", "Mpc", "kpc", "Gpc")
_PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3}
_PER_H = re.compile(r"/\(?(little)?h\)?|(little)?h(\^|\*\*)?[({]?(-1|⁻¹)[)}]?")


def parse_length(text: str) -> str | None:
    """Returns the entry of LENGTH_UNITS that a text such as "h^-1 Mpc" means, or else None."""
    rest, per_h = _PER_H.subn("", re.sub(r"\s|comoving", "", text.lower()))
    if per_h > 1 or not (found := re.fullmatch(r"[.*]?c?([kmg])pc[.*]?", rest)):
        return None
    return f"{found[1].upper().replace('K', 'k')}pc{'/h' * per_h}"


def length_scale(unit: str, hubble: float | None) -> float:
    """Returns the factor that converts lengths in `unit`, one of LENGTH_UNITS, to Mpc/h.

    `hubble` is h. It is needed only for a unit without h.
    """
    if unit.endswith("/h"):
        return _PREFIXES[unit[0].lower()]
    if hubble is None:
        raise InputError(f"lengths in {unit} need --hubble, as in --hubble 0.677")
    return _PREFIXES[unit[0].lower()] * hubble


def angle_scale(stated: str) -> float:
    """Returns the factor that converts angles in the `stated` unit to degrees.

    A unit that is not recognised is taken to be degrees.
    """
    word = stated.lower().strip().removesuffix("s")
    scales = {"rad": math.degrees(1), "radian": math.degrees(1), "arcmin": 1 / 60}
    return (scales | dict.fromkeys(["h", "hr", "hour", "hourangle"], 15.0)).get(word, 1.0)
