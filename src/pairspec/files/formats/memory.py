"""Tables in memory: data frames, astropy's and Arrow's tables, arrays, and dicts of columns.

Their libraries are not imported here. Each kind of table is known by what it can do.
"""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pairspec.base import InputError
from pairspec.files.formats.arrays import StoredArray, table_of
from pairspec.files.formats.fits import with_nulls_masked
from pairspec.files.formats.hdf5 import table_in
from pairspec.files.formats.metadata import with_metadata
from pairspec.files.formats.parquet import arrow_statements, from_arrow
from pairspec.files.table import Table
from pairspec.units import mask_of, unit_of


class InMemory(NamedTuple):
    """A table in memory, with the name that messages give it."""

    table: Any
    name: str

    def __str__(self) -> str:
        return self.name


def as_source(given: Any, name: str = "") -> Path | InMemory:
    """Returns what `open_table` takes, from a path or from a table that is called `name`."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if isinstance(given, h5py.File):
        return Path(given.filename)
    return InMemory(given, name or f"the {type(given).__name__}")


def is_table(given: Any) -> bool:
    """Says whether something in memory has named columns."""
    has_fields = bool(getattr(getattr(given, "dtype", None), "names", None))
    if isinstance(given, h5py.Dataset) and given.ndim == 2:  # its file may state its unit
        return True
    if _is_pandas(given) and hasattr(given, "columns"):  # pandas numbers unnamed columns
        return not all(isinstance(name, int | np.integer) for name in given.columns)
    return has_fields or isinstance(given, Mapping) or _has_columns(given)


def _has_columns(given: Any) -> bool:
    """A lazy frame of polars warns if it is asked for its columns, so its class is asked first."""
    return hasattr(type(given), "columns") or hasattr(given, "columns")


def _is_pandas(given: Any) -> bool:
    return hasattr(type(given), "iat")


def memory_table(source: InMemory) -> Table:
    given, name = source
    kind = f"{type(given).__module__.partition('.')[0]} {type(given).__name__}"
    if type(given).__name__ == "LazyFrame":
        given = given.collect()
    if isinstance(given, h5py.Group | h5py.Dataset):
        table = table_in(Path(given.file.filename), given.file, given.name)
        # One array is what the caller chose to give, even if the file has other parts.
        shares = table.shares if isinstance(given, h5py.Group) else {}
        return replace(table, siblings=(), shares=shares)
    units: dict[str, str] = {}
    if hasattr(given, "header") and hasattr(given, "columns"):  # an HDU
        given = given.data
    if hasattr(given, "formats"):  # the rows of a FITS table keep their units and nulls apart
        units = {column.name: column.unit or "" for column in given.columns}
        given = with_nulls_masked(given)
    metadata = getattr(given, "attrs" if _is_pandas(given) else "meta", None)
    metadata = dict(metadata) if isinstance(metadata, Mapping) else {}
    if hasattr(given, "column_names"):  # Arrow
        units, metadata = arrow_statements(name, given.schema)

    sources: dict[str, StoredArray] = {}
    for key, column in _columns(given):
        if key in sources:
            raise InputError(f"{name} has two columns named {key}")
        try:
            values = _array(column, f"{name}, column {key}")
        except InputError:
            raise
        except (TypeError, ValueError):  # this is an error only if the column is used
            values = np.broadcast_to("", len(column))
        if values.ndim == 0 or (values.shape == (3,) and "box" in key.lower()):
            metadata[key] = column
        else:
            sources[key] = StoredArray(values, {"": unit_of(column) or units.get(key, "")})
    if not sources:
        raise InputError(f"{name} must be a path, a table with named columns or an (N, 3) array")
    columns = getattr(given, "colnames", ())
    metadata |= {key: given[key].info.description for key in columns}
    return with_metadata(table_of(name, kind.removeprefix("builtins "), sources), metadata.items())


def _columns(given: Any) -> Iterator[tuple[str, Any]]:
    """Yields the name and the values of each column. A plain array is one unnamed column."""
    if not is_table(given):
        yield "", given
        return
    if isinstance(given, Mapping) or _is_pandas(given):
        columns = list(given.items())
    elif hasattr(given, "column_names"):
        columns = list(zip(given.column_names, given.columns, strict=True))
    else:
        fields = getattr(getattr(given, "dtype", None), "names", None)
        names = getattr(given, "colnames", None) or fields
        columns = [(key, given[key]) for key in names or given.columns]
    for key, column in columns:
        if hasattr(column, "representation_component_names"):  # astropy's SkyCoord
            count = len(column.data.components)  # without distances there are only two
            for axis in list(column.representation_component_names)[:count]:
                yield f"{key}.{axis}", getattr(column, axis)
        else:
            yield str(key), column


def _array(column: Any, what: str) -> Any:
    """Returns a column as a NumPy array, which is masked if values are missing."""
    if hasattr(column, "to_arrow") and not hasattr(column, "columns"):  # polars
        column = column.to_arrow()
    elif _is_pandas(column) and column.ndim == 1 and not isinstance(column.dtype, np.dtype):
        if column.dtype.kind not in "fiub":  # such as texts, which would be slow to convert
            return np.broadcast_to("", len(column))
        import pyarrow as pa  # slow to import

        column = pa.array(column)  # pandas' types that allow missing values
    if hasattr(column, "null_count"):
        return from_arrow(column)
    if isinstance(column, list | tuple) and column and unit_of(column[0]):
        raise InputError(f"{what}: give one array with a unit, and not a list of quantities")
    if isinstance(column, list | tuple) and column and isinstance(column[0], np.ma.MaskedArray):
        return np.ma.stack(column)
    values, mask = np.asarray(column), mask_of(column)
    if isinstance(column, list | tuple) and values.ndim == 1 and values.dtype == np.float64:
        values = np.array(column, object) if isinstance(column[0], int) else values  # long ids
    return np.ma.masked_array(values, mask) if mask.any() else values
