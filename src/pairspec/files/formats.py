"""Opens a FITS, HDF5, Parquet, .npy or text file as a Table."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.arrays import Records, StoredArray, table_of
from pairspec.files.paths import reading
from pairspec.files.records import open_hdf5
from pairspec.files.table import BLOCK_ROWS, Table
from pairspec.files.text import open_binary, text_table

_FOREIGN = {  # the first bytes of formats that we cannot read
    b"PK\x03\x04": "a zip archive, a spreadsheet or an .npz file",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"#ASDF": "an ASDF file",
}


@contextmanager
def open_table(
    path: Path, is_name: Callable[[str], bool], part: str | int | None = None
) -> Iterator[Table]:
    """Opens a file, and yields its Table.

    The format is recognised from the content, because catalogues have all kinds of file names.

    Args:
        path: The file.
        is_name: Says whether a word is a likely column name, to find the header of a text file.
        part: Chooses among several tables in a file. It is the name or number of a FITS extension
            (HDU), or the name of an HDF5 group.
    """
    with reading(path), open_binary(path) as file:
        magic = file.read(8)
        if foreign := next((kind for mark, kind in _FOREIGN.items() if magic.startswith(mark)), ""):
            raise InputError(f"{path} is {foreign}: unpack it, or save it as text, FITS or HDF5")
        if magic.startswith(b"SIMPLE "):
            yield from _fits(path, file, part)
        elif magic.startswith(b"\x93NUMPY"):
            yield _npy(path, file)
        elif magic.startswith(b"PAR1"):
            yield from _parquet(path)
        elif h5py.is_hdf5(path):
            yield from _hdf5(path, part)
        else:
            yield text_table(path, is_name)


def _fits(path: Path, raw: Any, part: str | int | None) -> Iterator[Table]:
    from astropy.io import fits  # slow to import

    with warnings.catch_warnings(record=True) as remarks, _parsing(path):
        warnings.simplefilter("always")
        file = fits.open(path, lazy_load_hdus=False)
    with file, warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        if any("truncated" in str(remark.message) for remark in remarks):
            raise InputError(f"cannot read {path}: the FITS file is cut short")
        with _parsing(path):
            kinds = fits.BinTableHDU | fits.TableHDU
            hdus = {i: hdu for i, hdu in enumerate(file) if isinstance(hdu, kinds)}
            if part is not None and len(hdus) > 1:
                wanted = {i: x for i, x in hdus.items() if str(part).upper() in (str(i), x.name)}
                hdus = wanted or _no_part(path, part, [f"{x.name} ({i})" for i, x in hdus.items()])
            sources = {
                f"{hdu.name}{i}" if len(hdus) > 1 else "": _hdu(hdu, raw) for i, hdu in hdus.items()
            }
        yield table_of(path, "FITS", sources)


def _hdu(hdu: Any, raw: Any) -> StoredArray:
    """Returns the array of one FITS table.

    We read the rows of a binary table ourselves, in blocks, to save memory. Astropy would map or
    unzip the whole table at once.
    """
    columns = {column.name: column for column in hdu.columns}
    units = {name: column.unit for name, column in columns.items() if column.unit}
    dtype = hdu.columns.dtype.newbyteorder(">")
    if hdu.header["XTENSION"] != "BINTABLE" or dtype.itemsize != hdu.header["NAXIS1"]:
        return StoredArray(hdu.data, units)

    def decode(name: str, values: Any) -> Any:
        """Applies the FITS rules for logical values, null values and scaling to a column."""
        column = columns[name]
        if column.format.endswith("L"):
            return np.select([values == ord("T"), values == ord("F")], [1.0, 0.0], np.nan)
        if column.format.endswith("X") or "P" in column.format or "Q" in column.format:
            return values.astype(object)  # bits and array pointers are not numbers, and are refused
        if values.dtype.kind in "iu" and isinstance(column.null, int):
            values = np.where(values == column.null, np.nan, values)
        if column.bscale in (None, 1) and not column.bzero:
            return values
        if column.bzero == 2**63:  # uint64; adding 2**63 in float64 would lose small values
            return values.astype(np.uint64) ^ np.uint64(2**63)
        return values.astype(np.float64) * (column.bscale or 1) + (column.bzero or 0)

    records = Records(raw, hdu.fileinfo()["datLoc"], dtype, (hdu.header["NAXIS2"],))
    return StoredArray(records, units, decode)


def _npy(path: Path, raw: Any) -> Table:
    raw.seek(0)
    with _parsing(path):
        major, _ = np.lib.format.read_magic(raw)
        header = (np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0)
        shape, by_column, dtype = header[major > 1](raw)
    if dtype.hasobject or not shape:
        raise InputError(f"{path} holds no table: expected named columns or an (N, 3) array")
    if by_column:
        rows = Records(raw, raw.tell(), dtype, shape[::-1])[: shape[-1]].T
    else:
        rows = Records(raw, raw.tell(), dtype, shape)
    return table_of(path, ".npy", {"": StoredArray(rows)})


def _hdf5(path: Path, part: str | int | None) -> Iterator[Table]:
    with open_hdf5(path) as file:
        with _parsing(path):
            datasets = dict(_datasets(file, "", ()))
            if part is not None:
                prefix = f"{str(part).strip('/')}/".lower()
                wanted = {x: y for x, y in datasets.items() if f"{x}/".lower().startswith(prefix)}
                tables = {x if y.dtype.names else x.rpartition("/")[0] for x, y in datasets.items()}
                several = len(tables) > 1
                datasets = wanted or (_no_part(path, part, sorted(tables)) if several else datasets)
            if any(map(_needs_plugin, datasets.values())):
                import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)
            sources = {name: StoredArray(x, _stated_unit(x)) for name, x in datasets.items()}
        yield table_of(path, "HDF5", sources)


def _datasets(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Yields the name and the dataset of each array in an HDF5 group, at any depth.

    Unlike h5py's `visit`, this follows links. `above` holds the groups that lead to this one, so
    that a loop of links is not followed.
    """
    for name in group:
        item = group[name]
        if isinstance(item, h5py.Dataset) and item.shape:
            if not name.endswith("__table_column_meta__"):  # astropy's metadata, not a column
                yield prefix + name, item
        elif isinstance(item, h5py.Group) and item not in (parents := (*above, group)):
            yield from _datasets(item, f"{prefix}{name}/", parents)


def _needs_plugin(dataset: Any) -> bool:
    """Says whether a dataset uses a compression filter that h5py has not loaded."""
    info = dataset.id.get_create_plist()
    return not all(h5py.h5z.filter_avail(info.get_filter(i)[0]) for i in range(info.get_nfilters()))


def _stated_unit(dataset: Any) -> dict[str, str]:
    unit = dataset.attrs.get("unit", dataset.attrs.get("units"))
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
    return {"": unit} if isinstance(unit, str) else {}


def _parquet(path: Path) -> Iterator[Table]:
    import pyarrow as pa  # slow to import
    from pyarrow import parquet

    with _parsing(path):
        file = parquet.ParquetFile(path)
    names = file.schema_arrow.names

    def blocks(columns: Sequence[int]) -> Iterator[list[Floats]]:
        for i in columns:
            kind = file.schema_arrow.field(i).type
            if not any(
                is_(kind)
                for is_ in (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean)
            ):
                raise InputError(f"{path}, column {names[i]}: expected one number in each row")
        with _parsing(path):
            for batch in file.iter_batches(BLOCK_ROWS, columns=[names[i] for i in columns]):
                values = (batch[names[i]].cast(pa.float64(), safe=False) for i in columns)
                yield [column.to_numpy(zero_copy_only=False) for column in values]  # null is NaN

    with file:
        yield Table("Parquet", len(names), names, blocks, file.metadata.num_rows)


def _no_part(path: Path, part: str | int, tables: Sequence[str]) -> Any:
    """Raises the error for a table that is not in the file."""
    raise InputError(f"{path} has no table {part}; choose with --table from {', '.join(tables)}")


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """Turns the exceptions of a library's parser into an InputError that names the file.

    A damaged file can make a parser raise almost any exception.
    """
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {path}: {error or type(error).__name__}") from error
