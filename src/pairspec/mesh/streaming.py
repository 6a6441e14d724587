"""Paints the points of a box piece by piece, so that they are never all in memory.

The pairs at zero separation cannot be found in pieces. So the points of one thin sheet are kept,
and show whether there are any such pairs. Only then are all the points searched, sheet by sheet.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pairspec import _core
from pairspec.base import Floats, InputError
from pairspec.catalog import Box, Catalog, CatalogSummary
from pairspec.catalog.points import Sink, sums_of, usable_mean
from pairspec.counting.overlap import Places
from pairspec.mesh.box import BoxTransform
from pairspec.mesh.field import last_amplitudes
from pairspec.mesh.modes import Lattice
from pairspec.mesh.painting import BoxPainter

# Gives all the points to a sink, and returns a random sample of them.
Scan: TypeAlias = Callable[[Sink], Catalog]

_SHEET_POINTS = 2**15, 2**20  # the sheet holds a number in this range,
_SHEET_WIDTH = 1.2  # and is this thick if it can be, in Mpc/h, which the check for twins needs


class Sheet(NamedTuple):
    """The points whose x lies in a range, with their weights times any values."""

    positions: Floats
    weights: Floats

    @classmethod
    def of(cls, positions: Floats, weights: Floats, box: Box, low: float, high: float) -> "Sheet":
        """`low` and `high` are fractions of the box's side."""
        # Rounding may leave a wrapped point just outside the box.
        ends = (low or -1) * box[0], (high if high < 1 else 2) * box[0]
        rows = _core.rows_in_slab(positions[:, 0], box[0], *ends)
        return cls(positions.take(rows, axis=0), weights.take(rows))

    @classmethod
    def scanned(cls, scan: Scan, box: Box, low: float, high: float) -> "Sheet":
        parts: list[Sheet] = []
        scan(lambda x, w, v: parts.append(cls.of(x, w if v is None else w * v, box, low, high)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def places(self, total: float, box: Box, threads: int) -> Places:
        """Returns its `Places`, where `total` normalises the weights of the whole catalogue."""
        shares = (self.weights / total).astype(np.float32)
        return Places.of_shares(self.positions, shares, box, threads)


class Streamed(NamedTuple):
    """What one pass over the points of a box gives.

    Attributes:
        transform: Their modes.
        summary: The same as that of a `Catalog` of them.
        sample: A random sample of them.
        sheet: The points of one sheet.
        width: The fraction of the box's side at which that sheet ends. It starts at 0.
        largest: The largest weight, times any value, without its sign.
    """

    transform: BoxTransform
    summary: CatalogSummary
    sample: Catalog
    sheet: Sheet
    width: float
    largest: float


def streamed(scan: Scan, rows: int, box: Box, lattice: Lattice, threads: int) -> Streamed:
    """Paints and transforms about this number of `rows`."""
    painter, sums, parts = BoxPainter(lattice, threads), np.zeros(5), []
    digest, of_values, distinct = hashlib.sha256(), hashlib.sha256(), set[float]()
    width, unit = min(float(np.clip(_SHEET_WIDTH / box[0] * rows, *_SHEET_POINTS)) / rows, 1.0), 0.0
    largest = 0.0

    def add(positions: Floats, weights: Floats, values: Floats | None) -> None:
        nonlocal unit, largest
        field, ends = weights if values is None else weights * values, _ends(weights)
        low, count = ends[0], len(weights)
        own = (count * low, count * low**2) if low == ends[1] else sums_of(weights)
        largest = max(largest, *map(abs, ends if values is None else _ends(field)))
        unit = unit or largest  # masses may be too large for float32
        painter.add(positions, field, 1 / (unit or 1))
        sums[:] += count, *own, *(own if values is None else sums_of(field))
        parts.append(Sheet.of(positions, field, box, 0, width))
        digest.update(positions.data)
        distinct.update(ends)
        if values is not None:
            of_values.update(values.data)

    sample = scan(add)
    size, total, squares, _, field_squares = sums.tolist()
    if total**2 <= squares:
        raise InputError(f"{sample.name}: its weights cancel, or it holds a single object")
    # The fingerprint has all the weights after all the positions.
    if len(distinct) > 1:
        scan(lambda _, weights, __: digest.update(weights.data))
    else:
        same = np.full(_SHEET_POINTS[0], distinct.pop())
        for start in range(0, int(size), len(same)):
            digest.update(same[: int(size) - start].data)
    mean = None if sample.values is None else usable_mean(*sums[1:])
    if mean:
        digest.update(of_values.digest())

    amplitudes = last_amplitudes(painter, lattice, threads)
    amplitudes *= np.float32(unit / (total * (mean or 1)))
    summary = replace(sample.summary, fingerprint=digest.hexdigest(), size=int(size))
    summary = replace(summary, total_weight=total, squared_weight=field_squares, mean_value=mean)
    sheet = Sheet(*map(np.concatenate, zip(*parts, strict=True)))
    return Streamed(
        BoxTransform(amplitudes, mean, squares / total**2), summary, sample, sheet, width, largest
    )


def _ends(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())
