"""A field of a periodic box that is prepared once, and measured often."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from pairspec.api.inputs import as_catalog, recipe_for
from pairspec.api.views import View
from pairspec.base import InputError
from pairspec.catalog import Catalog
from pairspec.catalog.box import AUTO, as_axes, as_box, as_box_or_auto, as_stretch, box_from
from pairspec.catalog.frame import Frame
from pairspec.catalog.grid_field import GridField
from pairspec.catalog.points import LARGEST, Sink, rsd_axis_among
from pairspec.counting.options import CountOptions, Points
from pairspec.files.catalogs import Preview, Unread, is_readable, outline, read_with_conversions
from pairspec.files.gathering import SAMPLED_ROWS
from pairspec.files.grids import grid_shape, read_grid
from pairspec.files.read_options import ReadOptions, check_second_weights, options_for
from pairspec.files.recipe import Recipe
from pairspec.files.shared_reads import keeping_nothing
from pairspec.options import options_of

_STREAMED = 2**16, 2**21  # more rows are painted in pieces: in one measurement, and in a BoxField
_PIECE = 2**15  # rows of an array; they stay in the processor's cache
_HAS_POINTS = "has points"  # an option that says whether points are read with the same options
_ROLES = "data", "data2", "shifted", "shifted2"


class BoxField:
    """Points or a grid in a periodic box, which can be the `data` or `data2` of many measurements.

    Each line of sight is read, sorted and transformed when it is first needed, and only once. Do
    not change the arrays afterwards. A measurement takes its `box`, `los` and `stretch` from here.

    Args:
        data: Anything that `power_spectrum` takes as its data, except a result.
        box: The side or sides of the box, in Mpc/h, or "auto".
        los: The line of sight: "z", "x" or "y". With several, as in "xyz", results are their mean.
        stretch: q_∥ and q_⊥. The points and the box are divided by them, after any `rsd`.
        assignment: For a grid, as in `power_spectrum`.
        centred: For a grid, as in `power_spectrum`.
        **reading: The keywords of `read_catalog`. With `rsd`, the points move along each `los`.
    """

    def __init__(
        self,
        data: Points,
        box: str | ArrayLike,
        *,
        los: str | None = None,
        stretch: str | ArrayLike | None = None,
        assignment: str | None = None,
        centred: bool | None = False,
        **reading: Unpack[ReadOptions],
    ) -> None:
        if unknown := reading.keys() - (options_of(ReadOptions).keys() - {"axis", "randoms"}):
            raise TypeError(f"BoxField got an unexpected keyword argument {min(unknown)!r}")
        check_second_weights(reading, has_second=False)
        values = (
            None if isinstance(reading.get("values"), str | int) else reading.pop("values", None)
        )
        if any(x is not None for x in reading.values()):
            if isinstance(data, Catalog):
                raise InputError(f"a Catalog is read already, so it takes no {min(reading)}")
            data = Unread(data, Recipe(None, options_for(False, reading), as_box_or_auto(box)))
        options = {"box": box, "los": los, "stretch": stretch, "values": values}
        self._settle(data, "data", options | {"assignment": assignment, "centred": centred})
        self._fewest_streamed = _STREAMED[1]
        if (assignment or centred) and not self._grid:
            raise InputError("assignment and centred are for a grid, and these are points")

    def __repr__(self) -> str:
        return f"<BoxField of {self._rows:,} {'cells' if self._grid else 'points'}>"

    def _settle(self, data: Any, role: str, options: Mapping[str, Any]) -> None:
        """Finds the size and the frames, and reads as little as it can for that."""
        self._role, self._fewest_streamed = role, _STREAMED[0]
        self._options = cast(CountOptions, dict(options))
        self._grid, self._views = _grid_of(data, role, options), dict[str, View]()
        preview = None if self._grid else _preview_of(data, role, options)
        if not (self._grid or preview or _moves(data)):
            data = as_catalog(data, role, self._options)
            self._options |= {"values": None, "values2": None, "bitweights": None}  # it has them
        self._data, self._may_stream = data, bool(preview)
        self._rows = self._grid.values.size if self._grid else preview.rows if preview else 0
        self._rows = len(data) if isinstance(data, Catalog) else self._rows

        box = options["box"]
        if as_box_or_auto(box) == AUTO:
            stated = preview.box if preview else getattr(data, "stated_box", None)
            stated = outline(*data).box if _moves(data) else stated
            box = box_from(stated, _name_of(data, role))
        axes = as_axes(options.get("los") or getattr(data, "rsd_axis", None))
        stretch = (1.0, 1.0) if options.get("stretch") is None else as_stretch(options["stretch"])
        self._frames = {x: Frame(as_box(box), x, len(axes) > 1, stretch) for x in axes}
        if len({x.sides for x in self._frames.values()}) > 1:
            raise InputError(
                f"los {axes}: this box has other sides along each of these axes, and so other "
                "modes. Measure along each apart"
            )
        if len(axes) > 1 and _moves(data) and data.recipe.options.get("velocity"):
            raise InputError("velocity is along one line of sight: for several, name vx, vy and vz")

    @property
    def _geometry(self) -> dict[str, Any]:
        """The options of a measurement that are fixed here."""
        box, _, _, stretch = next(iter(self._frames.values()))
        los = "".join(self._frames)
        return {"box": box, "los": los, "stretch": None if stretch == (1, 1) else stretch}

    def _view(self, axis: str) -> View:
        if axis not in self._views:
            streams = self._may_stream and self._rows > self._fewest_streamed
            read = partial(_read, self._data, self._role, self._options, axis)
            self._views[axis] = View(
                self._frames[axis], self._role, self._rows, read, streams, self._grid
            )
        return self._views[axis]


def views_for(
    data: Points, options: Mapping[str, Any], may_stream: bool
) -> tuple[list[dict[str, View]], dict[str, Any]] | None:
    """Returns the views of a measurement by role, for each line of sight, and its whole options.

    It returns None for plain catalogues in a plain box or in a survey. If the request `may_stream`,
    large ones that are not yet read do not count as plain.
    """
    each = {**options, "data": data}
    given: dict[str, Any] = {x: each[x] for x in _ROLES if each.get(x) is not None}
    fixed = [x._geometry for x in given.values() if isinstance(x, BoxField)]
    options = dict(options)
    for name, parse in {"box": as_box_or_auto, "los": as_axes, "stretch": as_stretch}.items():
        own: Any = [] if options.get(name) is None or not fixed else [parse(options[name])]
        if len({*(x[name] for x in fixed), *own} - {AUTO}) > 1:
            raise InputError(f"a BoxField has its own {name}, and all that meet must have the same")
    options |= fixed[0] if fixed else {}
    others = {x: y for x, y in given.items() if not isinstance(y, BoxField)}
    has_grid = bool(grids := [x for x in others.values() if grid_shape(*_source_of(x))])
    if (options.get("assignment") or options.get("centred")) and not has_grid:
        raise InputError("assignment and centred are for a grid that is not in a BoxField yet")
    if options.get("box") is None:
        return None
    is_plain = not (fixed or has_grid) and options.get("stretch") is None
    if is_plain and len(as_axes(options.get("los"))) == 1:
        previews = (_preview_of(x, role, options) for role, x in given.items() if may_stream)
        if not any(x and x.rows > _STREAMED[0] for x in previews):
            return None
    for name in ("values", "values2", "bitweights"):
        if options.get(name) is not None and ("data" + "2" * name.endswith("2")) not in others:
            raise InputError(f"a BoxField is read already, so give {name} when it is made")
    options["los"] = options.get("los") or rsd_axis_among(data, options.get("data2"))
    for role, points in others.items():
        given[role] = field = object.__new__(BoxField)
        field._settle(points, role, options | {_HAS_POINTS: len(grids) < len(others)})
        options |= field._geometry
    axes = options["los"]
    return [{role: x._view(axis) for role, x in given.items()} for axis in axes], options


def _source_of(data: Any) -> tuple[Any, str | int | None]:
    """Returns the array or the files, and the table that is chosen in them."""
    return (data.given, data.recipe.part) if isinstance(data, Unread) else (data, None)


def _name_of(data: Any, role: str) -> str:
    given = _source_of(data)[0]
    given = given[0] if isinstance(given, list | tuple) and given else given
    if isinstance(given, Catalog):
        return given.name
    return os.fspath(given) if isinstance(given, str | os.PathLike) else role


def _moves(data: Any) -> bool:
    """Says whether points are yet to be moved into redshift space."""
    return isinstance(data, Unread) and bool(data.recipe.velocity)


def _grid_of(data: Any, role: str, options: Mapping[str, Any]) -> GridField | None:
    """Reads a grid. Any options for reading points must be meant for another tracer."""
    if not grid_shape(*(source := _source_of(data))):
        return None
    name, recipe = _name_of(data, role), data.recipe if isinstance(data, Unread) else None
    is_unused = recipe and (recipe.expressions or recipe.subsample < 1 or recipe.is_cartesian)
    is_unused = is_unused or options.get("values") is not None
    if is_unused and not options.get(_HAS_POINTS):
        raise InputError(f"{name} is a grid, and takes no weights, values, cuts, units or rsd")
    how = options.get("assignment") or "none", bool(options.get("centred"))
    return GridField(read_grid(*source), name, *how)


def _preview_of(data: Any, role: str, options: Mapping[str, Any]) -> Preview | None:
    """Describes points that can be read in pieces. For others it returns None.

    A cut leaves an unknown number of rows, and bits need a tree. A fault is left for the reading.
    """
    own = [options.get(x) for x in ("values", "values2", "bitweights")]
    if type(data) in (np.ndarray, np.memmap) and data.dtype.kind == "f":
        is_plain = data.shape[1:] in ((3,), (4,)) and all(x is None for x in own)
        return Preview(len(data), None, False) if is_plain else None
    if not isinstance(data, Unread):
        if not (is_readable(data) and all(isinstance(x, str | None) for x in own)):
            return None
        data = Unread(data, recipe_for(role, options))
    if data.recipe.select or data.recipe.bit_columns:
        return None
    with suppress(InputError), warnings.catch_warnings(action="ignore"), keeping_nothing():
        return outline(data.given, data.recipe, role)
    return None


def _read(data: Any, role: str, options: Any, axis: str, sink: Sink | None) -> Catalog:
    """Does what `View.read` does, for the line of sight along this `axis`."""
    if _moves(data):
        data = Unread(data.given, data.recipe.changed({"axis": axis}))
    if not sink:
        return as_catalog(data, role, options)
    if not isinstance(data, np.ndarray) or data.dtype.names:
        unread = data if isinstance(data, Unread) else Unread(data, recipe_for(role, options))
        shown, threads = options.get("progress", False), options.get("threads")
        with keeping_nothing():
            return read_with_conversions(*unread, shown, role, threads, sink)[0]
    ones = np.ones(_PIECE)
    for start in range(0, len(data), _PIECE):
        rows = data[start : start + _PIECE]
        if not -LARGEST <= float(rows.min()) <= float(rows.max()) <= LARGEST:
            as_catalog(data, role, options)  # this raises an error that names the row
        if rows.shape[1] == 3:
            sink(np.ascontiguousarray(rows, float), ones[: len(rows)], None)
        elif len(rows := rows[rows[:, 3] != 0]):
            sink(np.ascontiguousarray(rows[:, :3], float), rows[:, 3].astype(float), None)
    # To draw rows freely and drop the few repeats is much quicker than to shuffle them.
    drawn = np.sort(np.random.default_rng(0).integers(len(data), size=SAMPLED_ROWS))
    return as_catalog(data[drawn[np.diff(drawn, prepend=-1) > 0]], role, options)
