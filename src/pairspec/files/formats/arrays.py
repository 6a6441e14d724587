"""Makes a Table from arrays: record arrays, single columns, or a matrix of unnamed columns."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import InputError
from pairspec.files.labels import BRACKETS, labelled, unit_in_label
from pairspec.files.table import BLOCK_ROWS, Column, Scaling, Table

_POSITIONS = {"pos", "position", "positions", "coordinates", "xyz"}  # (N, 3) arrays of x, y, z
_VELOCITIES = {"vel", "velocity", "velocities"}  # (N, 3) arrays of vx, vy, vz
_WIDEST = 999  # the most columns that are taken from a matrix
_MOST_ENTRIES = 10  # enough for one number for each type of particle
_BLOCK_BYTES = 2**25


@dataclass(frozen=True)
class Records:
    """An array that is stored row after row in an open file, starting at byte `offset`.

    Slicing it reads only the rows of the slice.
    """

    file: Any
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> Any:
        start, stop, _ = rows.indices(self.shape[0])
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        self.file.seek(self.offset + start * row_bytes)
        pieces, missing = [], (stop - start) * row_bytes
        while missing:  # in pieces, because the size that a header states may be wrong
            if not (piece := self.file.read(min(missing, _BLOCK_BYTES))):
                raise EOFError("the file is cut short")
            pieces.append(piece)
            missing -= len(piece)
        return np.frombuffer(b"".join(pieces), self.dtype).reshape(-1, *self.shape[1:])


class ColumnMajor(Records):
    """An array that is stored column after column. It is read whole when it is first sliced."""

    @cached_property
    def _whole(self) -> Any:
        return Records(self.file, self.offset, self.dtype, self.shape[::-1])[:].T

    def __getitem__(self, rows: slice) -> Any:
        values = self._whole[rows]
        if rows.stop >= self.shape[0]:  # free the memory before the next file is read
            del self.__dict__["_whole"]
        return values


@dataclass(frozen=True, eq=False)
class StoredArray:
    """One array of a file, with what is needed to interpret it.

    Attributes:
        array: Anything with a shape and a dtype whose rows can be sliced.
        units: The stated unit of each field. For an array without fields the key is "", or the
            number of a column from 0.
        decode: Takes a field's name and its stored values, and returns the true values.
        check: Raises an error if the array is not all there. It is called before any row is read.
        role: "pos" or "vel", if the format defines the array as the positions or the velocities.
        is_link: Whether it repeats another array of the file under a second name.
    """

    array: Any
    units: Mapping[str, str | Scaling] = field(default_factory=dict)
    decode: Callable[[str, Any], Any] = lambda field, values: values
    check: Callable[[], None] = lambda: None
    role: str = ""
    is_link: bool = False


class _Place(NamedTuple):
    """Where a column is stored: its array, field (or "") and index in a vector (or None)."""

    column: Column
    source: StoredArray
    field: str
    component: int | None


def table_of(name: str | Path, format_: str, sources: Mapping[str, StoredArray]) -> Table:
    """Returns the Table of a file's arrays, which `sources` holds by name.

    If the file has only one array, and that is a matrix without fields, the columns have no names,
    but only aliases.
    `name` and `format_` name the file and its format, for messages.
    """
    places = [place for key, source in sources.items() for place in _places(key, source)]
    places += [place for key, source in sources.items() for place in _entries(key, source)]
    only = next(iter(sources.values())) if len(sources) == 1 else None
    if only and len(shape := only.array.shape) == 2 and not only.array.dtype.names:
        if shape[0] in (3, 4) and shape[1] > 9:
            raise InputError(f"{name} has shape {shape}: transpose it, so each object is a row")
        if not only.role and not places[0].column.name.endswith("vx"):
            names = [(x.column.name, *x.column.aliases) for x in places if shape[1] == 3]
            unit = only.units.get("", "") or unit_in_label(next(iter(sources)))
            units = [only.units.get(str(i), unit) for i in range(min(shape[1], _WIDEST))]
            columns = [Column("", x, names[i] if names else ()) for i, x in enumerate(units)]
            places = [_Place(column, only, "", i) for i, column in enumerate(columns)]
    elif not any(place.column.name for place in places):
        hint = ". A grid is read from .npy or HDF5" * bool(only and len(only.array.shape) == 3)
        raise InputError(f"{name} holds no table: expected named columns or an (N, 3) array{hint}")

    def stored(indices: Sequence[int]) -> Iterator[list[Any]]:
        chosen = [places[i] for i in indices]
        used = {place.source for place in chosen}
        if len(lengths := {source.array.shape[0] for source in used}) > 1:
            listed = ", ".join(place.column.name for place in chosen)
            raise InputError(f"{name}: the columns {listed} differ in length")
        for source in used:
            source.check()
        row_bytes = max(x.array.dtype.itemsize * math.prod(x.array.shape[1:]) for x in used)
        if row_bytes > _BLOCK_BYTES:
            raise InputError(f"{name}: a row of {row_bytes:,} bytes is too long to be one object")
        step = min(_BLOCK_BYTES // max(row_bytes, 1), BLOCK_ROWS)
        for start in range(0, lengths.pop(), step):
            with parsing(name):
                rows = {source: source.array[start : start + step] for source in used}
            yield [_values(place, rows[place.source]) for place in chosen]

    length = max(source.array.shape[0] for source in sources.values())
    return Table(str(name), format_, labelled([x.column for x in places]), stored, length)


def components(name: str, role: str = "") -> list[tuple[str, tuple[str, ...]]]:
    """Returns the name and the aliases of each of the three columns of a vector.

    They are named x, y, z for a position, vx, vy, vz for a velocity, and NAME.x, NAME.y, NAME.z
    otherwise. `role` is as in `StoredArray`.
    """
    bare = BRACKETS.sub("", name)
    brackets = "".join(x[0] for x in BRACKETS.finditer(name))
    folder, last = re.split(r"(?=[^/]*$)", bare, maxsplit=1)
    is_standard = last.lower() in _POSITIONS | _VELOCITIES
    prefix = folder + "v" * (role == "vel" or last.lower() in _VELOCITIES)
    forms = ((f"{prefix}{axis}", f"{bare}.{axis}") for axis in "xyz")
    if is_standard:
        return [(short + brackets, (long,)) for short, long in forms]
    return [(long + brackets, (short,) if role else ()) for short, long in forms]


def _places(name: str, source: StoredArray) -> Iterator[_Place]:
    """Yields the columns of one array."""
    array = source.array
    for field_ in array.dtype.names or [""]:
        full = "/".join(filter(None, [name, field_]))
        unit = source.units.get(field_, "")
        is_vector = (array.dtype[field_].shape if field_ else array.shape[1:]) == (3,)
        labels = components(full, source.role) if is_vector else [(full, ())]
        for i, (label, aliases) in enumerate(labels):
            own = source.units.get(str(i), unit) if is_vector and not field_ else unit
            column = Column(label, own, aliases, array.shape[0], source.is_link)
            yield _Place(column, source, field_, i if is_vector else None)


def _entries(name: str, source: StoredArray) -> Iterator[_Place]:
    """Yields the columns NAME.0, NAME.1, ... of an array with a few numbers in each row."""
    shape = source.array.shape
    if name and len(shape) == 2 and 1 < shape[1] <= _MOST_ENTRIES and shape[1] != 3:
        for i in range(shape[1]):
            yield _Place(Column(f"{name}.{i}", "", (), shape[0], source.is_link), source, "", i)


def _values(place: _Place, rows: Any) -> Any:
    """Returns one column of a block of rows."""
    values = np.asanyarray(rows[place.field] if place.field else rows)
    values = values if place.component is None else values[:, place.component]
    return place.source.decode(place.field, values) if values.dtype.kind in "fiub" else values


def chosen_tables(
    name: Path,
    part: str | int,
    wanted: dict[Any, Any],
    tables: dict[Any, Any],
    names: Sequence[str],
) -> tuple[dict[Any, Any], Sequence[str] | None]:
    """Returns the `wanted` ones among a file's `tables`, and the value for `Table.instead`.

    If none is wanted and the file has just one table, that one is returned. The caller then decides
    whether it may be read. `names` lists the file's tables for the user.
    """
    if wanted:
        return wanted, None
    if len(names) > 1:
        raise InputError(f"{name} has no table {part}; choose with --table from {', '.join(names)}")
    return tables, names


@contextmanager
def parsing(name: str | Path) -> Iterator[None]:
    """Turns the exceptions of a library's parser into an InputError that names the file.

    A damaged file can make a parser raise almost any exception.
    """
    try:
        yield
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name}: {error or type(error).__name__}") from error
