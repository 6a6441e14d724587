"""Reads bins and multipoles from the forms in which users give them."""

import os
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError
from pairspec.units import in_unit

BinSpec: TypeAlias = str | os.PathLike[str] | ArrayLike
Ells: TypeAlias = str | int | Sequence[int]

MAX_BINS = 10_000
MAX_ELL = 8
MAX_BISPECTRUM_ELL = 10
MULTIPOLES = {
    f"{first}{second}{sight}"
    for first, second, sight in np.ndindex(5, 5, 5)
    if sight % 2 == 0 and sight in range(abs(first - second), first + second + 1, 2)
}
FORMS = "START:STOP:STEP, log:START:STOP:COUNT, a list of edges, or a file that exists"


def as_bins(spec: str | ArrayLike, name: str, unit: str | None = None) -> Floats:
    """Returns rising bins as n rows of [low, high), from text, from edges or from such rows.

    `name` is the option that an error names. Edges that carry a unit are converted to `unit`.
    """
    spec = in_unit(spec, unit, name)
    try:
        values = np.array(_parse(spec, name) if isinstance(spec, str) else spec, dtype=np.float64)
    except InputError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(f"{name}: cannot read {spec!r} as bins; give {FORMS}") from None
    if values.ndim == 1:
        values = np.column_stack([values[:-1], values[1:]])
    if values.ndim != 2 or values.shape[1] != 2 or not len(values):
        raise InputError(f"{name}: bins need at least two edges; give {FORMS}")
    _check_count(len(values), name)
    if not np.isfinite(values).all() or values.min() < 0:
        raise InputError(f"{name}: bin edges must be finite and not negative")

    # Rows that were meant to touch may have been computed with different rounding.
    touching = np.isclose(values[1:, 0], values[:-1, 1], rtol=1e-12, atol=0)
    values[1:, 0][touching] = values[:-1, 1][touching]
    edges = values.ravel()
    out_of_order = np.diff(edges) < 0
    out_of_order[::2] |= values[:, 0] == values[:, 1]
    if out_of_order.any():
        i = np.argmax(out_of_order)
        raise InputError(f"{name}: bin edges must rise, but {edges[i + 1]:g} follows {edges[i]:g}")
    return values


def _parse(text: str, name: str) -> ArrayLike:
    match [part.strip() for part in text.split(":")]:
        case ["log", first, last, number]:
            if not 0 < float(first) < float(last) < np.inf or int(number) < 1:
                raise InputError(f"{name}: log bins need 0 < START < STOP and COUNT ≥ 1")
            _check_count(int(number), name)
            return np.geomspace(float(first), float(last), int(number) + 1)
        case [first, last, width]:
            # Decimal arithmetic makes the edges exactly the numbers that the user has in mind.
            start, stop, step = Decimal(first), Decimal(last), Decimal(width)
            if step <= 0 or stop <= start:
                raise InputError(
                    f"{name}: bin edges must rise; {text} needs START < STOP, STEP > 0"
                )
            steps = (stop - start) / step
            _check_count(steps, name)
            if round(steps) < 1 or abs(steps - round(steps)) > 1e-6:
                raise InputError(f"{name}: steps of {width} from {first} do not end at {last}")
            return [float(start + i * step) for i in range(round(steps))] + [float(stop)]
        case _:
            return [float(edge) for edge in text.split(",")]


def _check_count(bins: int | Decimal, name: str) -> None:
    if bins > MAX_BINS:
        raise InputError(f"{name}: {bins:.6g} bins are more than the limit of {MAX_BINS}")


def as_ells(spec: Ells) -> tuple[int, ...]:
    """Returns distinct even multipoles ℓ, in the sequence in which they are given."""
    return _orders(spec, range(0, MAX_ELL + 1, 2), "even numbers")


def as_any_ells(spec: Ells) -> tuple[int, ...]:
    """Does what `as_ells` does, but also allows odd ℓ."""
    return _orders(spec, range(MAX_ELL + 1), "whole numbers")


def as_wedges(spec: str | ArrayLike) -> list[list[float]]:
    """Returns wedges in μ as rows of [low, high), from their number or from their edges."""
    try:
        values = np.array(_parse(spec, "wedges") if isinstance(spec, str) else spec, np.float64)
    except (ValueError, TypeError, ArithmeticError):
        values = np.empty(0)
    if values.size == 1 and values.item() in range(1, 1001):
        values = np.linspace(0, 1, int(values.item()) + 1)
    if values.ndim == 1:
        values = np.column_stack([values[:-1], values[1:]])
    is_valid = values.size and values.shape[1:] == (2,) and np.abs(values).max() <= 1
    if not (is_valid and (np.diff(values) > 0).all() and (np.diff(values.ravel()) >= 0).all()):
        raise InputError(
            "wedges must be a number from 1 to 1000, or rising edges between -1 and 1, not "
            f"{spec!s}"
        )
    return [[low, high] for low, high in values.tolist()]


def as_bispectrum_ells(spec: Ells) -> tuple[int, ...]:
    """Returns distinct multipoles ℓ, which may be even or odd."""
    return _orders(spec, range(MAX_BISPECTRUM_ELL + 1), "whole numbers")


def as_multipoles(spec: Any) -> tuple[str, ...]:
    """Returns distinct names such as "202", from text, from numbers or from triples of degrees."""
    given = spec.split(",") if isinstance(spec, str) else spec
    given = given if isinstance(given, list | tuple | np.ndarray) else [given]
    names = tuple(
        x.strip() if isinstance(x, str) else "".join(map(str, np.ravel(x))).zfill(3) for x in given
    )
    if not names or len({*names}) < len(names) or not {*names} <= MULTIPOLES:
        raise InputError(
            f"multipoles must be distinct names such as 000,202, not {spec}. Their digits ℓ1, ℓ2 "
            "and L are at most 4 and form a triangle, and both L and ℓ1 + ℓ2 are even. In a "
            "config, put them in quotes"
        )
    return names


def _orders(spec: Ells, allowed: range, kind: str) -> tuple[int, ...]:
    try:
        given = spec.split(",") if isinstance(spec, str) else np.atleast_1d(spec).tolist()
        ells = [float(ell) for ell in given]
    except (ValueError, TypeError):
        ells = []
    if not ells or len(set(ells)) < len(ells) or not set(ells) <= set(allowed):
        raise InputError(f"ells must be distinct {kind} from 0 to {allowed[-1]}, not {spec}")
    return tuple(int(ell) for ell in ells)
