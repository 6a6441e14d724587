"""A field that is given on a regular grid in a periodic box."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pairspec.base import InputError, one_of
from pairspec.catalog.points import CatalogSummary

# The place of each in this list is the power of sinc(k H / 2) in its window, for cells of side H.
ASSIGNMENTS = "none", "ngp", "cic", "tsc", "pcs"


@dataclass(frozen=True, eq=False)
class GridField:
    """The values of a field, as [x, y, z].

    Attributes:
        values: The array, in any real type.
        name: Its name in messages and in stored results.
        assignment: How points were put on the grid, if that smoothing is to be divided out.
        centred: Whether the first value lies at the centre of its cell, and not at the origin.
    """

    values: Any
    name: str
    assignment: str = "none"
    centred: bool = False

    def __post_init__(self) -> None:
        one_of(self.assignment, "assignment", ASSIGNMENTS)
        if self.values.dtype.kind not in "fiub" or np.ma.is_masked(self.values):
            raise InputError(f"{self.name}: a grid must hold real numbers, and none may be masked")
        if not np.isfinite([self.values.min(), self.values.max()]).all():
            cell = np.argwhere(~np.isfinite(self.values))[0].tolist()
            raise InputError(f"{self.name}: the value at {cell} is not finite")

    @cached_property
    def summary(self) -> CatalogSummary:
        """What the counts record. A grid has the norm 1, and no shot noise is removed from it."""
        digest = hashlib.sha256(str(self.values.shape).encode())
        for plane in self.values:
            digest.update(np.ascontiguousarray(plane, np.float64).data)
        known = self.name, digest.hexdigest(), self.values.size, 1.0, None, None
        return CatalogSummary(*known, squared_weight=0.0, assignment=self.assignment)


def is_grid_shape(shape: tuple[int, ...]) -> bool:
    """Says whether an array of this shape is a grid, and not some sets of positions."""
    return len(shape) == 3 and min(shape) > 4
