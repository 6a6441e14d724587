"""Periodic boxes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import InputError, positive, warn
from pairspec.catalog.points import Catalog, StatedBox
from pairspec.units import LENGTH, in_unit

Box: TypeAlias = tuple[float, float, float]

AUTO = "auto"  # stands for the box that the data's file states


def as_box(spec: str | ArrayLike) -> Box:
    """Returns the three sides of a box, from one number, three numbers, or text like "1,2,3"."""
    sides = spec.split(",") if isinstance(spec, str) else in_unit(spec, LENGTH, "box")
    try:
        given = np.asarray(sides, dtype=np.float64)
        x, y, z = np.broadcast_to(given, 3).tolist()
    except (ValueError, TypeError):
        raise InputError(f"box must be one side L or three sides Lx,Ly,Lz, not {spec!r}") from None
    return positive(x, "box"), positive(y, "box"), positive(z, "box")


def as_box_or_auto(spec: str | ArrayLike) -> Box | str:
    return AUTO if isinstance(spec, str) and spec.strip().lower() == AUTO else as_box(spec)


def box_from(stated: StatedBox | None, name: str) -> Box:
    """Returns the box for "auto", from the statement of the catalogue called `name`."""
    if stated is None:
        raise InputError(f"{name} states no box in Mpc/h, so give the box's side in place of auto")
    if not stated.is_sure:
        raise InputError(
            f"{name} states a box of {stated}: say which with --length-unit, such as kpc/h or Mpc/h"
        )
    return stated.sides


def check_stated_box(stated: StatedBox | None, box: Box, name: str) -> None:
    """Refuses a box that differs from the one that the catalogue called `name` states."""
    if stated and not stated.agrees_with(box):
        remedy = "give --box auto" if stated.is_sure else "say which with --length-unit"
        raise InputError(
            f"{name} states a box of {stated}, but the box is given as {StatedBox(box, True)}: "
            + remedy
        )


def fills_box(catalog: Catalog, box: Box) -> bool:
    """Says whether the extent of the points matches the size of the box."""
    filled = catalog.extent / box
    # Redshift-space shifts may widen one axis, and a sparse catalogue may not reach the faces.
    is_within = filled.max() <= 1.25 and np.median(filled) <= 1.01
    return bool(is_within and filled.min() >= 0.99 - 40 / len(catalog))


def check_fills_box(catalog: Catalog, box: Box) -> None:
    if not fills_box(catalog, box):
        spans, sides = (" × ".join(f"{x:.5g}" for x in row) for row in (catalog.extent, box))
        warn(f"{catalog.name} spans {spans}, but the box is {sides}: check its size and units")
