"""Periodic boxes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError, positive, warn
from pairspec.catalog.density import sample_rows
from pairspec.catalog.points import Catalog, StatedBox
from pairspec.units import LENGTH, in_unit

Box: TypeAlias = tuple[float, float, float]

AUTO = "auto"  # stands for the box that the data's file states

_HARMLESS = 1e-3  # the points may miss or overrun the box by this share of a side
_SAMPLE = 2**17  # at most this many points are used to test a larger difference
_SIGNIFICANCE = 6.0  # chance passes either test about once in 100,000 times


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


def as_axes(los: str | None) -> str:
    """Returns the lines of sight in a box, from one axis or from several, such as "xyz"."""
    axes = los or "z"
    if not (isinstance(axes, str) and {*axes} <= {*"xyz"} and len({*axes}) == len(axes)):
        raise InputError(f"los in a box must be z, x or y, or several such as xyz, not {los!r}")
    return "".join(sorted(axes))


def as_stretch(spec: str | ArrayLike) -> tuple[float, float]:
    """Returns q_∥ and q_⊥, from two numbers or from text like "1.02,0.99"."""
    try:
        along, across = map(float, np.asarray(spec.split(",") if isinstance(spec, str) else spec))
    except (ValueError, TypeError):
        raise InputError(f"stretch must be two numbers, q_par,q_perp, not {spec!r}") from None
    return positive(along, "stretch"), positive(across, "stretch")


def box_from(stated: StatedBox | None, name: str) -> Box:
    """Returns the box for "auto", from the statement of the catalogue called `name`."""
    if stated is None:
        raise InputError(f"{name} states no box in Mpc/h, so give the box's side in place of auto")
    if not stated.is_sure:
        raise InputError(
            f"{name} states a box of {stated}: say which with --length-unit, such as kpc/h or Mpc/h"
        )
    return stated.sides


def check_box(catalog: Catalog, box: Box) -> None:
    """Warns if the points do not fit the box, or if their file states another box.

    The points decide between two boxes. So it is an error if both of these hold.
    """
    name, stated, misfit = catalog.name, catalog.stated_box, _misfit(catalog, box)
    if stated and not stated.agrees_with(box):
        conflict = (
            f"{name} states a box of {stated}, but the box is given as {StatedBox(box, True)}"
        )
        if misfit:
            remedy = "give --box auto" if stated.is_sure else "say which with --length-unit"
            raise InputError(f"{conflict}: {remedy}")
        warn(f"{conflict}. The points fit the given box, so that one is used")
    elif misfit:
        spans, sides = (" × ".join(f"{x:.5g}" for x in row) for row in (catalog.extent, box))
        warn(f"{name} spans {spans}, but the box is {sides}: {misfit}")


def fills_box(catalog: Catalog, box: Box) -> bool:
    """Says whether the extent of the points roughly matches the size of the box."""
    filled = catalog.extent / box
    # Redshift-space shifts may widen one axis, and a sparse catalogue may not reach the faces.
    is_within = filled.max() <= 1.25 and np.median(filled) <= 1.01
    return bool(is_within and filled.min() >= 0.9 - 40 / len(catalog))


def _misfit(catalog: Catalog, box: Box) -> str | None:
    """Returns how the points fail to fill the box evenly and what to do, or None if they do."""
    if not fills_box(catalog, box):
        return "check its size and units"
    for axis, excess in enumerate(catalog.extent / box - 1):
        if abs(excess) < _HARMLESS:
            continue
        points = catalog.positions[sample_rows(len(catalog), _SAMPLE)]
        places = (points - points.min(axis=0)) / box % 1
        if _is_doubled(places, axis, excess) if excess > 0 else _is_gap(places[:, axis], -excess):
            fault = "overlap" if excess > 0 else "leave a gap"
            return (
                f"wrapped along {'xyz'[axis]}, the points {fault}, which adds false power on large "
                "scales. Give the true sides, as Lx,Ly,Lz"
            )
    return None


def _is_doubled(places: Floats, axis: int, excess: float) -> bool:
    """Says whether the layer in which the wrapped points overlap is too dense.

    `places` are in units of the box, and the layer reaches from 0 to `excess` along the `axis`.
    Points that were shifted across a face do not make it denser, since as many have left it.
    The layer is cut into 16 columns, whose scatter measures the clustering.
    """
    columns = (4 * np.delete(places, axis, 1)).astype(np.intp).clip(max=3) @ [4, 1]
    sums = np.bincount(columns, (places[:, axis] < excess) - excess, 16)
    return bool(sums.mean() > _SIGNIFICANCE * sums.std(ddof=1) / 4)


def _is_gap(places: Floats, gap: float) -> bool:
    """Says whether a gap at the faces is much wider than any other, even those of a lattice."""
    return bool(gap > _SIGNIFICANCE * np.diff(np.sort(places)).max() and len(places) > 100)
