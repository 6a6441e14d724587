"""Parquet files, and the columns of Arrow that Parquet and data frames share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pairspec.files.formats.arrays import components, parsing
from pairspec.files.formats.metadata import astropy_header, text_of, with_metadata
from pairspec.files.labels import labelled
from pairspec.files.table import BLOCK_ROWS, Column, Table


def tables(path: Path) -> Iterator[Table]:
    """Yields one Table, while the file stays open."""
    from pyarrow import parquet  # slow to import

    with parsing(path):
        file = parquet.ParquetFile(path)
    schema = file.schema_arrow
    units, metadata = arrow_statements(path, schema)
    columns = [Column(name, units.get(name, "")) for name in schema.names]
    places: list[tuple[str, int | None]] = [(name, None) for name in schema.names]
    for field in schema:  # the components of vectors come last, after the file's own columns
        if hasattr(field.type, "value_field") and getattr(field.type, "list_size", 3) == 3:
            for i, (name, aliases) in enumerate(components(field.name)):
                columns.append(Column(name, units.get(field.name, ""), aliases))
                places.append((field.name, i))

    def stored(indices: Sequence[int], words: bool = False) -> Iterator[list[Any]]:
        chosen = [places[i] for i in indices]
        names = list(dict.fromkeys(name for name, _ in chosen))
        with parsing(path):
            for batch in file.iter_batches(BLOCK_ROWS, columns=names):
                values = {name: from_arrow(batch[name], words) for name in names}
                yield [_component(values[name], i) for name, i in chosen]

    with file:
        table = Table(str(path), "Parquet", labelled(columns), stored, file.metadata.num_rows)
        yield with_metadata(replace(table, verbatim=partial(stored, words=True)), metadata.items())


def arrow_statements(name: object, schema: Any) -> tuple[dict[str, str], dict[str, Any]]:
    """Returns the units that an Arrow schema states, by column, and its other metadata."""
    metadata = {text_of(key): value for key, value in (schema.metadata or {}).items()}
    units: dict[str, str] = {}
    if header := metadata.pop("table_meta_yaml", None):
        units, own = astropy_header(name, text_of(header).split("\n"))
        metadata |= own
    metadata.pop("pandas", None)  # it lists the columns and their types
    for field in schema:
        attributes = {key.lower(): value for key, value in (field.metadata or {}).items()}
        if unit := attributes.get(b"unit", attributes.get(b"units")):
            units.setdefault(field.name, text_of(unit))
    return units, metadata


def from_arrow(column: Any, words: bool = False) -> Any:
    """Returns an Arrow array as a NumPy array, in which nulls are masked and integers stay exact.

    Lists of n numbers each give the shape (N, n). Anything but numbers gives empty texts,
    which is quick, unless its `words` are wanted.
    """
    import pyarrow as pa  # slow to import

    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind = column.type
    if hasattr(kind, "value_field"):
        lengths = np.unique(column.value_lengths().drop_null().to_numpy())
        width = int(lengths[0]) if len(lengths) else 3
        if len(lengths) < 2 and width and (flat := from_arrow(column.flatten())).ndim == 1:
            values = np.ma.masked_array(np.zeros((len(column), width), flat.dtype), True)
            values[column.is_valid().to_numpy(zero_copy_only=False)] = flat.reshape(-1, width)
            return values
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        if words:
            return np.array(["" if x is None else str(x) for x in column.to_pylist()], str)
        return np.broadcast_to("", len(column))
    if not column.null_count:
        return column.to_numpy(zero_copy_only=False)
    filled = column.fill_null(pa.scalar(0).cast(kind)).to_numpy(zero_copy_only=False)
    return np.ma.masked_array(filled, column.is_null().to_numpy(zero_copy_only=False))


def _component(values: Any, index: int | None) -> Any:
    """Returns one component of a vector. Lists of another length stay whole, and are refused."""
    return values[:, index] if index is not None and values.shape[1:] == (3,) else values
