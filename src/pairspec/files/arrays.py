"""Makes a Table from arrays: record arrays, single columns, or a matrix of unnamed columns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.table import BLOCK_ROWS, Table

_VECTORS = {"pos", "position", "positions", "coordinates", "xyz"}  # (N, 3) arrays of x, y, z
_VELOCITIES = {"vel", "velocity", "velocities"}  # (N, 3) arrays of vx, vy, vz
_WIDEST = 999  # the most columns that are taken from a matrix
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
        content = bytearray()
        while missing := (stop - start) * row_bytes - len(content):  # a header's size may be wrong
            if not (piece := self.file.read(min(missing, _BLOCK_BYTES))):
                raise EOFError("the file is cut short")
            content += piece
        return np.frombuffer(content, self.dtype).reshape(-1, *self.shape[1:])


@dataclass(frozen=True, eq=False)
class StoredArray:
    """One array of a file, with what is needed to interpret it.

    Attributes:
        array: Anything with a shape and a dtype whose rows can be sliced.
        units: The stated unit of each field. The key is "" for an array without fields.
        decode: Takes a field's name and its stored values, and returns the true values.
    """

    array: Any
    units: dict[str, str] = field(default_factory=dict)
    decode: Callable[[str, Any], Any] = lambda field, values: values


class _Column(NamedTuple):
    """Where a column is stored: its array, field (or "") and index in a vector (or None)."""

    name: str
    source: StoredArray
    field: str
    component: int | None


def table_of(path: Path, format_: str, sources: dict[str, StoredArray]) -> Table:
    """Returns the Table of a file's arrays, which `sources` holds by name.

    If the file has only one array, and that is a matrix without fields, the columns have no names.
    `format_` names the file format, for messages.
    """
    columns = [column for name, source in sources.items() for column in _columns(name, source)]
    names: list[str] | None = [column.name for column in columns]
    only = next(iter(sources.values())) if len(sources) == 1 else None
    if only and len(shape := only.array.shape) == 2 and not only.array.dtype.names:
        if shape[0] in (3, 4) and shape[1] > 9:
            raise InputError(f"{path} has shape {shape}: transpose it, so each object is a row")
        names = None
        columns = [_Column(str(i + 1), only, "", i) for i in range(min(shape[1], _WIDEST))]
    elif not any(names or ()):
        raise InputError(f"{path} holds no table: expected named columns or an (N, 3) array")

    def blocks(indices: Sequence[int]) -> Iterator[list[Floats]]:
        chosen = [columns[i] for i in indices]
        used = {column.source for column in chosen}
        if len(lengths := {source.array.shape[0] for source in used}) > 1:
            listed = ", ".join(column.name for column in chosen)
            raise InputError(f"{path}: the columns {listed} differ in length")
        row_bytes = max(x.array.dtype.itemsize * math.prod(x.array.shape[1:]) for x in used)
        step = min(max(_BLOCK_BYTES // max(row_bytes, 1), 1), BLOCK_ROWS)
        for start in range(0, lengths.pop(), step):
            rows = {source: source.array[start : start + step] for source in used}
            yield [_numbers(path, column, rows[column.source]) for column in chosen]

    units = {i: x.source.units[x.field] for i, x in enumerate(columns) if x.field in x.source.units}
    length = max(source.array.shape[0] for source in sources.values())
    return Table(format_, len(columns), names, blocks, length, units)


def _columns(name: str, source: StoredArray) -> Iterator[_Column]:
    """Yields the columns of one array.

    A vector of three values gives three columns. They are named x, y, z for a position, vx, vy, vz
    for a velocity, and NAME.x, NAME.y, NAME.z otherwise.
    """
    array = source.array
    for field_ in array.dtype.names or [""]:
        full = "/".join(filter(None, [name, field_]))
        if (array.dtype[field_].shape if field_ else array.shape[1:]) != (3,):
            yield _Column(full, source, field_, None)
            continue
        folder, slash, last = full.rpartition("/")
        prefix = f"{full}."
        if last.lower() in _VECTORS | _VELOCITIES:
            prefix = folder + slash + "v" * (last.lower() in _VELOCITIES)
        yield from (_Column(prefix + axis, source, field_, i) for i, axis in enumerate("xyz"))


def _numbers(path: Path, column: _Column, rows: Any) -> Floats:
    """Returns one column of a block of rows as float64. Each row must hold one number."""
    values = np.asarray(rows[column.field] if column.field else rows)
    values = values if column.component is None else values[:, column.component]
    if values.dtype.kind in "fiub":
        values = column.source.decode(column.field, values)
    if values.dtype.kind not in "fiub" or values.size != len(values):
        raise InputError(f"{path}, column {column.name}: expected one number in each row")
    with np.errstate(all="ignore"):  # values that are not finite are reported later, by row
        return np.asarray(values.reshape(-1), dtype=np.float64)
