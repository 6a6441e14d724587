"""What all results share, and the results whose values lie in slices of μ or π."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import CatalogSummary
from pairspec.plan.method import Method


@dataclass(frozen=True, eq=False)
class Measurement:
    """A statistic in bins. Every subclass also has `counts`, from which it was estimated.

    Attributes:
        bins: One row of [low, high) for each bin.
    """

    variable: ClassVar[str]  # the option that holds the bins
    symbol: ClassVar[str]  # names the statistic in a covariance

    bins: Floats

    if TYPE_CHECKING:

        @property
        def counts(self) -> Any: ...

    @property
    def method(self) -> Method:
        """How it was measured: the box, the line of sight, the source of DR, and the remedies."""
        near_radius = getattr(getattr(self, "spectrum", self), "near_radius", None)
        return replace(Method.of(self.counts), far=near_radius is not None)

    @property
    def catalogs(self) -> dict[str, CatalogSummary]:
        """What it was measured from: the summary of each catalogue, by role."""
        return dict(self.counts.catalogs)

    @property
    def centres(self) -> Floats:
        """The middle of each bin. The values are averages over the bin, weighted by volume."""
        return np.asarray(self.bins.mean(axis=1))

    @property
    def vector(self) -> Floats:
        """The data vector of a covariance."""
        raise NotImplementedError

    @property
    def rows(self) -> tuple[Floats, Floats]:
        """The rows of a text file, as two arrays: the edges of each bin, and its values."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        """The names of the columns of `rows`."""
        raise NotImplementedError

    def _span(self) -> str:
        low, high = self.bins[0, 0], self.bins[-1, 1]
        return f"{len(self.bins)} bins in {low:g} ≤ {self.variable} < {high:g}"


@dataclass(frozen=True, eq=False)
class Sliced(Measurement):
    """A statistic in bins, and in slices of μ or π. Both have a sign.

    Attributes:
        slices: One row of [low, high) for each slice.
        values: The values, indexed by slice and then by bin. An undefined value is NaN.
    """

    across: ClassVar[str] = "mu"  # the variable of the slices
    quantity: ClassVar[str] = "xi"  # names the column of the values

    slices: Floats
    values: Floats

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._span()}, {len(self.slices)} in {self.across}>"

    @property
    def distinct(self) -> slice:
        """The slices in the data vector. Those that only mirror others are left out."""
        return distinct_slices(self.slices, self._is_even)

    @property
    def _is_even(self) -> bool:
        return bool(self.counts.is_symmetric)

    @property
    def vector(self) -> Floats:
        """The data vector: all bins of the first of the `distinct` slices, then all of the next."""
        return self.values[self.distinct].ravel()

    @property
    def rows(self) -> tuple[Floats, Floats]:
        bins, slices = np.indices(self.values.T.shape).reshape(2, -1)
        return np.hstack([self.bins[bins], self.slices[slices]]), self.values.T.reshape(-1, 1)

    @property
    def columns(self) -> list[str]:
        return [*edge_names(self.variable, self.across), self.quantity]


def distinct_slices(slices: Floats, is_even: bool) -> slice:
    """Returns `Sliced.distinct`. `is_even` says whether the statistic is even in μ."""
    mirrored = is_even and np.allclose(slices, -slices[::-1, ::-1])
    return slice(len(slices) // 2 * mirrored, None)


def edge_names(*variables: str) -> list[str]:
    return [f"{variable}_{end}" for variable in variables for end in ("min", "max")]
