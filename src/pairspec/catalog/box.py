"""Periodic boxes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import InputError, positive, warn
from pairspec.catalog.points import Catalog

Box: TypeAlias = tuple[float, float, float]


def as_box(spec: str | ArrayLike) -> Box:
    """Returns the three sides of a box, from one number, three numbers, or text like "1,2,3"."""
    try:
        given = np.asarray(spec.split(",") if isinstance(spec, str) else spec, dtype=np.float64)
        x, y, z = np.broadcast_to(given, 3).tolist()
    except (ValueError, TypeError):
        raise InputError(f"box must be one side L or three sides Lx,Ly,Lz, not {spec!r}") from None
    return positive(x, "box"), positive(y, "box"), positive(z, "box")


def check_fills_box(catalog: Catalog, box: Box) -> None:
    """Warns if the extent of the points clearly does not match the size of the box."""
    filled = catalog.extent / box
    # Redshift-space shifts may widen one axis, and a sparse catalogue may not reach the faces.
    if filled.max() > 1.25 or np.median(filled) > 1.01 or filled.min() < 0.99 - 40 / len(catalog):
        spans, sides = (" × ".join(f"{x:.5g}" for x in row) for row in (catalog.extent, box))
        warn(f"{catalog.name} spans {spans}, but the box is {sides}: check its size and units")
