"""NumPy's files: .npy with one array, and .npz with several."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.files.formats.arrays import (
    ColumnMajor,
    Records,
    StoredArray,
    chosen_tables,
    parsing,
    table_of,
)
from pairspec.files.formats.metadata import with_metadata
from pairspec.files.table import Table


def npy_table(path: Path, raw: Any) -> Table:
    """Returns the Table of an .npy file. `raw` is the file, opened as bytes."""
    is_plain = isinstance(raw, io.BufferedReader)  # the size of a gzipped file is not known
    array = _array(path, raw, path.stat().st_size if is_plain else math.inf)
    if array.dtype.hasobject or not array.shape:
        raise InputError(f"{path} holds no table: expected named columns or an (N, 3) array")
    return table_of(path, ".npy", {"": StoredArray(array)})


def npz_tables(path: Path, raw: Any, part: str | int | None) -> Iterator[Table]:
    """Yields one Table, while the file stays open. Single values, such as a box, are metadata."""
    with ExitStack() as stack:
        with parsing(path):
            archive = stack.enter_context(zipfile.ZipFile(raw)) if zipfile.is_zipfile(raw) else None
            arrays = {
                x.filename[:-4]: _array(path, stack.enter_context(archive.open(x)), x.file_size)
                for x in (archive.infolist() if archive else ())
                if archive and x.filename.endswith(".npy")
            }
        if not arrays:
            raise InputError(
                f"{path} is a zip archive or a spreadsheet, or an .npz file that is cut short: "
                "unpack it, or save it as text, FITS or HDF5"
            )
        # A pickled object could run code, so it is not opened. Units in one are refused.
        pickled = [name for name, x in arrays.items() if x.dtype.hasobject]
        units = {"": "<a pickled object>"} if "unit" in " ".join(pickled).lower() else {}
        arrays = {name: x for name, x in arrays.items() if name not in pickled}
        longest = max((x.shape[0] for x in arrays.values() if x.shape), default=0)
        small = {(), (1,), (3,), (4,)} - {(longest,)}
        singles = {name: x for name, x in arrays.items() if x.shape in small}
        metadata = [(name, replace(x, shape=x.shape or (1,))[:]) for name, x in singles.items()]
        arrays = {name: x for name, x in arrays.items() if name not in singles}
        instead = None
        if part is not None:
            wanted = {name: x for name, x in arrays.items() if name.lower() == str(part).lower()}
            names = [name for name, x in arrays.items() if x.dtype.names or len(x.shape) == 2]
            arrays, instead = chosen_tables(path, part, wanted, arrays, names)
        table = table_of(path, ".npz", {name: StoredArray(x, units) for name, x in arrays.items()})
        yield replace(with_metadata(table, metadata), instead=instead)


def _array(path: Path, raw: Any, size: float) -> Records:
    """Returns the array in an open .npy file of `size` bytes, without reading its values."""
    raw.seek(0)
    with parsing(path):
        major, _ = np.lib.format.read_magic(raw)
        header = (np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0)
        shape, by_column, dtype = header[major > 1](raw)
    if not dtype.hasobject and raw.tell() + dtype.itemsize * math.prod(shape) > size:
        raise InputError(f"cannot read {path}: the file is cut short")
    kind = ColumnMajor if by_column and len(shape) > 1 else Records
    return kind(raw, raw.tell(), dtype, shape)
