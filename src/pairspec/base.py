"""What every layer shares: the array type, the error, the warning and the log."""

import logging
import math
import numbers
import warnings
from collections.abc import Collection
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]

log = logging.getLogger("pairspec")


class InputError(ValueError):
    """The input or the request cannot give a right answer. The message says why."""

    def __str__(self) -> str:
        """Returns the message as one line, even if it quotes text with line breaks."""
        return "".join(x if x.isprintable() else " " for x in super().__str__()).strip()


class PairspecWarning(UserWarning):
    """The result is given, but it is less accurate or less meaningful than it looks."""


def warn(message: str) -> None:
    warnings.warn(message, PairspecWarning, stacklevel=2)


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Returns the value as a finite float above zero, or raises an error that gives `name`."""
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {wanted}, not {value}")
    return float(value)


def whole(value: Any, name: str, least: int) -> int:
    """Returns the value as an integer of at least `least`, or raises an error that gives `name`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)


def check_type(value: Any, name: str, kind: type) -> None:
    if not isinstance(value, kind):
        given = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
        raise InputError(f"{name} must be a pairspec {kind.__name__}, not of type {given}")


def extra(module: str, name: str | None = None) -> ModuleType:
    """Imports an optional dependency. If it is missing, the error says how to install it.

    `name` is the extra that provides the module, if the two have different names.
    """
    name = name or module
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"this needs pairspec's extra {name!r}: pip install '.[{name}]'") from None


def one_of(value: str, name: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
