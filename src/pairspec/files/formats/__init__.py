"""Opens a file or a table in memory as a Table. Each format has one module here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py

from pairspec.base import InputError
from pairspec.files.formats import abacus, fits, hdf5, numpy_files, parquet
from pairspec.files.formats.memory import InMemory, as_source, is_table, memory_table
from pairspec.files.formats.text import open_binary, text_table
from pairspec.files.paths import reading
from pairspec.files.table import Table

_FOREIGN = {  # the first bytes of formats that we cannot read
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}
_GADGET = [(256).to_bytes(4, order) for order in ("little", "big")]  # the size of its header


@contextmanager
def open_table(
    path: Path | InMemory,
    is_name: Callable[[str], bool],
    part: str | int | None = None,
    threads: int = 1,
) -> Iterator[Table]:
    """Opens a file or a table in memory, and yields its Table.

    The format is recognised from the content, because catalogues have all kinds of file names.

    Args:
        path: The file, or the table.
        is_name: Says whether a word is a likely column name, to find the header of a text file.
        part: Chooses among several tables in a file. It is the name or number of a FITS extension
            (HDU), or the name of an HDF5 group.
        threads: The number of threads that parse text.
    """

    def only(table: Table) -> Table:
        """Notes that this format has no named tables, if one is asked for."""
        return table if part is None else replace(table, instead=[])

    if isinstance(path, InMemory):
        yield only(memory_table(path))
        return
    if path.is_dir():
        raise InputError(f"cannot read {path}: Is a directory. Name a file in it")
    with reading(path), open_binary(path) as file:
        magic = file.read(8)
        if foreign := next((kind for mark, kind in _FOREIGN.items() if magic.startswith(mark)), ""):
            raise InputError(f"{path} is {foreign}: unpack it, or save it as text, FITS or HDF5")
        if magic[:4] in _GADGET or magic[4:] == b"HEAD":
            raise InputError(
                f"{path} seems to be a binary Gadget snapshot; only HDF5 ones are read"
            )
        if magic.startswith(b"SIMPLE "):
            yield from fits.tables(path, file, part)
        elif magic.startswith(b"\x93NUMPY"):
            yield only(numpy_files.npy_table(path, file))
        elif magic.startswith(b"PK\x03\x04"):
            yield from numpy_files.npz_tables(path, file, part)
        elif magic.startswith(b"#ASDF"):
            yield abacus.abacus_table(path, part)
        elif magic.startswith(b"PAR1"):
            yield from map(only, parquet.tables(path))
        elif h5py.is_hdf5(path):
            yield from hdf5.tables(path, part)
        else:
            yield only(text_table(path, is_name, threads))
