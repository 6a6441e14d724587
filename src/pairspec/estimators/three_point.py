"""What the results share whose values belong to triangles: the bispectra and ζ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError
from pairspec.estimators.measurement import Measurement, edge_names
from pairspec.harmonics import degrees_of

Indices: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class ThreePoint(Measurement):
    """A statistic of triangles. Every subclass also has `ells` and `multipoles`.

    Each of the `ells` is a number ℓ, or the name of a multipole of Sugiyama et al. (2019), such as
    "202". `multipoles` is indexed by those, and then by the bins of two sides. On the diagonal,
    where those two bins are the same, it has only one such index.
    """

    if TYPE_CHECKING:

        @property
        def ells(self) -> Any: ...

        @property
        def multipoles(self) -> Floats: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: ℓ = {self.ells}, {self._span()}>"

    @property
    def sides(self) -> Indices:
        """The index of each side's bin, as [row, side], for each of the `rows`."""
        return sides_of(len(self.bins), self.multipoles.ndim == 2)

    @property
    def elements(self) -> Indices:
        """For each element of the `vector`, the index of its multipole and then its `sides`."""
        return elements_of(self.ells, self.sides)

    @property
    def vector(self) -> Floats:
        """The data vector: the `rows` of each multipole in turn, without those that repeat others.

        So a multipole that is symmetric in its two sides has only the bins with k1 ≤ k2.
        """
        return self.rows[1].T[is_distinct(self.ells, self.sides)]

    @property
    def rows(self) -> tuple[Floats, Floats]:
        edges = self.bins[self.sides].reshape(len(self.sides), -1)
        return edges, self.multipoles.reshape(len(self.ells), -1).T

    @property
    def columns(self) -> list[str]:
        sides = (f"{self.variable}{side + 1}" for side in range(self.sides.shape[1]))
        return [*edge_names(*sides), *(f"{self.symbol}{ell}" for ell in self.ells)]

    def multipole(self, ell: int | str) -> Floats:
        """Returns the values of one of the `ells`."""
        if isinstance(self.ells[0], str) and isinstance(ell, int) and ell > 9:
            ell = f"{ell:03}"
        if ell not in self.ells:
            raise InputError(f"this result holds ℓ = {self.ells}, not {ell!r}")
        return np.asarray(self.multipoles[self.ells.index(ell)])


def sides_of(bins: int, diagonal: bool) -> Indices:
    """Returns all pairs of so many bins, with the second changing fastest, or only the diagonal."""
    pairs = np.indices([bins, bins]).reshape(2, -1).T
    return pairs[:: bins + 1] if diagonal else pairs


def is_distinct(ells: Sequence[int | str], sides: Indices) -> NDArray[np.bool_]:
    """Returns False for each [multipole, row] that is an earlier one with its sides swapped."""
    degrees = list(map(degrees_of, ells))
    kept = np.ones((len(ells), len(sides)), bool)
    for index, (first, second, sight) in enumerate(degrees):
        if first == second:
            kept[index] = sides[:, 0] <= sides[:, 1]
        elif (second, first, sight) in degrees[:index]:
            kept[index] = False
    return kept


def elements_of(ells: Sequence[int | str], sides: Indices) -> Indices:
    """Returns `ThreePoint.elements` of a result that has these multipoles and rows."""
    multipoles, rows = np.nonzero(is_distinct(ells, sides))
    return np.column_stack([multipoles, sides[rows]])
