"""One field of a box as it is seen along one axis, with all that has been computed from it."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.catalog import Catalog, CatalogSummary
from pairspec.catalog.frame import Frame
from pairspec.catalog.grid_field import GridField
from pairspec.catalog.points import Sink
from pairspec.counting import Engine, Prepared, check_countable
from pairspec.counting.checks import check_rsd_axis
from pairspec.counting.overlap import Places
from pairspec.counting.randoms import Subset
from pairspec.counting.twins import check_twins
from pairspec.mesh.box import BoxTransform
from pairspec.mesh.given_grid import check_nyquist, check_origin, transform_of_grid
from pairspec.mesh.join import NO_POINTS
from pairspec.mesh.modes import Lattice
from pairspec.mesh.streaming import Sheet, Streamed, streamed
from pairspec.plan import Inputs

_HARMLESS = 1e-3  # pairs at zero separation with this share of the shot noise may stay
_FEWEST_TO_CHECK = 100
_POINTS_AT_ONCE = 2**23  # in the search for such pairs


@dataclass(eq=False)
class View:
    """Reads, sorts and transforms a field when that is first needed, and keeps the results.

    Attributes:
        frame: How the box is seen.
        role: The role, such as "data2".
        rows: The number of points or grid cells. For a file it may be an estimate.
        read: Returns the points in the box's own frame. With a sink, it gives them to that piece by
            piece, and returns only a sample.
        may_stream: Whether the points are too many to be read whole without need.
        grid: The grid, if the field is one.
    """

    frame: Frame
    role: str
    rows: int
    read: Callable[[Sink | None], Catalog]
    may_stream: bool = False
    grid: GridField | None = None

    def __post_init__(self) -> None:
        self._transforms: dict[Any, BoxTransform] = {}
        self._prepared: Prepared | None = None
        self._places: Places | None = None
        self._streamed: Streamed | None = None
        if self.grid:
            self.grid = replace(self.grid, values=self.grid.values.transpose(self.frame.order))

    def __len__(self) -> int:
        return self.rows if self.may_stream or self.grid else len(self.catalog)

    @cached_property
    def catalog(self) -> Catalog:
        """All the points, checked and in this frame."""
        if self.grid:
            raise InputError(f"{self.grid.name}: {NO_POINTS}")
        self._check(catalog := self.read(None))
        self.may_stream = False
        if (positions := self.frame.seen(catalog.positions)) is catalog.positions:
            return catalog
        return catalog.changed(positions=positions, stated_box=None, rsd_axis=None)

    @property
    def summary(self) -> CatalogSummary:
        """That of streamed points is known only after `transform`."""
        return (self.grid or self._streamed or self.catalog).summary

    def prepared(self, threads: int) -> Prepared:
        self._prepared = self._prepared or Prepared.of(self.catalog, self.frame.sides, threads)
        return self._prepared

    def transform(self, lattice: Lattice, threads: int) -> BoxTransform:
        if (key := (lattice.sides, lattice.k_stop, lattice.is_cubic)) not in self._transforms:
            self._transforms[key] = self._transformed(lattice, threads)
        return self._transforms[key]

    def overlap(self, other: "View", lattice: Lattice, threads: int) -> float:
        """Returns `Places.overlap` of two fields. Streamed ones are put on the `lattice` first."""
        views = list(dict.fromkeys([self, other]))
        if any(x.grid for x in views):
            return 0.0
        for view in (x for x in views if x.may_stream):
            view.transform(lattice, threads)
        if not any(x._streamed for x in views):
            return self._all_places(threads).overlap(other._all_places(threads))
        found, own = _overlaps(views, _sheets(views), threads)
        if other is self:
            assert self._streamed
            # Many points at one place may lie outside the sheet, but a sample has some of them.
            sample = self._streamed.sample
            repeats = len(sample) - len(Places.of(sample).keys)
            squares = self.summary.squared_weight or 0
            is_light = 2 * self._streamed.largest**2 < _HARMLESS * squares  # as any one pair is
            if abs(found - own) <= _HARMLESS * own and repeats < 2 and is_light:
                return squares / self._total**2
        elif abs(found) <= _HARMLESS * own:
            return 0.0
        edges = np.linspace(0, 1, math.ceil(max(map(len, views)) / _POINTS_AT_ONCE) + 1).tolist()
        each = ([x._sheet(*span) for x in views] for span in itertools.pairwise(edges))
        return sum(_overlaps(views, sheets, threads)[0] for sheets in each)

    @property
    def _total(self) -> float:
        return self.summary.total_weight * (self.summary.mean_value or 1)

    def _check(self, catalog: Catalog, is_sample: bool = False) -> None:
        check_countable(self.role, catalog, self.frame.box, is_sample)
        check_rsd_axis(catalog, self.frame.axis)

    def _scan(self, sink: Sink) -> Catalog:
        return self.read(lambda positions, *rest: sink(self.frame.seen(positions), *rest))

    def _transformed(self, lattice: Lattice, threads: int) -> BoxTransform:
        if self.grid:
            return transform_of_grid(self.grid, lattice, threads)
        if not self.may_stream:
            points = self._prepared.tree if self._prepared else self.catalog
            return BoxTransform.of(points, lattice, threads)
        is_new = self._streamed is None
        try:
            found = streamed(self._scan, self.rows, self.frame.sides, lattice, threads)
        except InputError:  # a sample may be refused where all the points are not
            if self.rows > _POINTS_AT_ONCE:
                raise
            return BoxTransform.of(self.catalog, lattice, threads)
        self._streamed = found
        if is_new and found.sample.weights.min() < 0:  # only all of them show if they cancel
            self._check(self.read(None))
        elif is_new and len(found.sample) > _FEWEST_TO_CHECK:
            self._check(found.sample, is_sample=True)
            _check_twins([self], [found.sheet])
        return found.transform

    def _all_places(self, threads: int) -> Places:
        self._places = self._places or Places.of(self.catalog, self.frame.sides, threads)
        return self._places

    def _sheet(self, low: float, high: float) -> Sheet:
        span = self.frame.sides, low, high
        if self._streamed and high <= self._streamed.width:
            kept = self._streamed.sheet
            return Sheet.of(kept.positions, kept.weights, *span)
        if self.may_stream:
            return Sheet.scanned(self._scan, *span)
        return Sheet.of(self.catalog.positions, self.catalog.field_weights, *span)


def _sheets(views: Sequence[View]) -> list[Sheet]:
    """Returns the points of each field in the thinnest sheet that was kept of a streamed one."""
    width = min(x._streamed.width for x in views if x._streamed)
    return [x._sheet(0, width) for x in views]


def _overlaps(views: Sequence[View], sheets: Sequence[Sheet], threads: int) -> tuple[float, float]:
    """Returns the overlap in these sheets, and the least shot noise that one of them has alone."""
    if not all(len(x.weights) for x in sheets):
        return 0.0, 0.0
    both = list(zip(views, sheets, strict=True))
    places = [sheet.places(view._total, view.frame.sides, threads) for view, sheet in both]
    own = min(float(np.sum((sheet.weights / view._total) ** 2)) for view, sheet in both)
    return places[0].overlap(places[-1]), own


def _check_twins(views: Sequence[View], sheets: Sequence[Sheet]) -> None:
    """Runs `check_twins` on sheets that are thick enough to hold the neighbours of their points."""
    side = views[0].frame.sides[0]
    places = [x.positions.copy() for x in sheets]
    for x in places:
        x[:, 0] -= np.floor(x[:, 0] / side) * side
    if all(len(x) > 1 and np.ptp(x[:, 0]) >= 1 for x in places):
        check_twins(list(map(Catalog, places)), [x.summary.name for x in views], None)


@dataclass(eq=False, kw_only=True)
class ViewInputs(Inputs):
    """The inputs of a box whose fields keep what is computed from them."""

    views: Mapping[str, View]

    @classmethod
    def of(cls, views: Mapping[str, View], engine: Engine, options: Mapping[str, Any]) -> "Inputs":
        # Of the data, `Inputs` itself asks only for the length.
        catalogs: Any = {x: y if x.startswith("data") else y.catalog for x, y in views.items()}
        return cls(catalogs, views["data"].frame.sides, engine, options=options, views=views)

    @property
    def has_bits(self) -> bool:
        view = self.views["data"]
        return not (view.may_stream or view.grid) and bool(view.catalog.bitweights)

    def summary(self, role: str) -> CatalogSummary:
        return self.views[role].summary

    def prepared(self, role: str, dense: Subset | None = None) -> Prepared:
        return self.views[role].prepared(self.engine.thread_count)

    def transform(self, role: str, lattice: Lattice) -> BoxTransform:
        view, threads = self.views[role], self.engine.thread_count
        if grid := view.grid:
            check_nyquist(grid.name, grid.values.shape, view.frame.sides, lattice.k_stop)
            for other in (x for x in self.views.values() if not x.grid):
                both = (x.transform(lattice, threads) for x in (view, other))
                check_origin(grid, next(both), next(both), lattice)
        return view.transform(lattice, threads)

    def overlaps(self, pairs: Sequence[tuple[str, str]], lattice: Lattice) -> list[float]:
        threads = self.engine.thread_count
        return [self.views[a].overlap(self.views[b], lattice, threads) for a, b in pairs]

    def check_twins(self) -> None:
        views = [self.views[x] for x in ("data", "data2") if self.cross]
        if not views or any(x.grid for x in views):
            return
        if any(x._streamed for x in views):
            _check_twins(views, _sheets(views))
        else:
            check_twins([x.catalog for x in views], [x.summary.name for x in views], self.box)
