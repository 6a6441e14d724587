"""Stores dataclasses in HDF5 files.

Arrays and tuples of strings become datasets, nested dataclasses and dictionaries become groups, and
other values become attributes.
"""

import dataclasses
import errno
import io
import os
import threading
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from pairspec import _core
from pairspec.files.paths import PathLike, atomic

# The fields of the stored dataclasses are the file format. To change one, raise this version, make
# `load` convert older files, and add example files beside the old ones in tests/data.
# Versions 2 to 4 only added fields that may be None, so older files are read as they are.
FORMAT_VERSION = 4

_FILTERS = {"compression": "gzip", "shuffle": True, "fletcher32": True}
_PIECE = 2**26  # bytes; after each piece, the system is asked to start storing the file


def stamp(kind: str) -> dict[str, str | int]:
    """Returns the labels of a product: its kind, the format version and pairspec's version."""
    return {
        "pairspec_product": kind,
        "format_version": FORMAT_VERSION,
        "pairspec_version": _core.__version__,
    }


class _ErrorKeepingFile(io.FileIO):
    """A file that hides a failed write from HDF5, and keeps the error in `error`.

    HDF5 can crash the process when a write fails, as on a full disk. `finish` raises the error
    after HDF5 has closed the file.

    A large file is sent to the disk while it is written, so that little waiting is left at the end.
    """

    error: BaseException | None = None
    _unstored = 0  # the bytes written since storing last began
    _storing: threading.Thread | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        with self._noting():
            while rest and not self.error:
                written = super().write(rest[:_PIECE])
                rest, self._unstored = rest[written:], self._unstored + written
                if self._unstored >= _PIECE and not (self._storing and self._storing.is_alive()):
                    self._unstored, self._storing = 0, threading.Thread(target=self._store)
                    self._storing.start()
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        with self._noting():
            super().truncate(size)
        return size or 0

    def finish(self) -> None:
        """Waits for the disk, and raises any error that was kept."""
        if self._storing and self._storing.is_alive():
            self._storing.join()
        if self.error:
            raise self.error

    def _store(self) -> None:
        with self._noting():  # the system reports a failure only once, so it must be kept
            os.fsync(self.fileno())

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            self.error = self.error or error


def open_hdf5(path: PathLike) -> h5py.File:
    """Opens a file for reading, also on a file system that has no locks."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        # EAGAIN means that locks do work, and that another program is writing the file.
        if "unable to lock" not in str(error).lower() or error.errno == errno.EAGAIN:
            raise
    return h5py.File(path, "r", locking=False)


@contextmanager
def creating(path: PathLike, kind: str | None, **options: Any) -> Iterator[h5py.File]:
    """Yields a new HDF5 file for a product of this `kind`. `options` go to `h5py.File`.

    The file appears at `path` only when it is complete. A file in another program's format has no
    `kind`, and gets no labels.
    """
    with atomic(path) as temporary, _ErrorKeepingFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w", **options) as file:
                file.attrs.update(stamp(kind) if kind else {})
                yield file
        finally:
            raw.finish()


def write(group: h5py.Group, value: Any, compress: bool = True) -> None:
    """Writes a dataclass or a dictionary into an HDF5 group. Values of None are left out."""
    if not isinstance(value, dict):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for name, item in value.items():
        if isinstance(item, dict) or dataclasses.is_dataclass(item):
            write(group.create_group(name, track_order=isinstance(item, dict)), item, compress)
        elif isinstance(item, np.ndarray):
            group.create_dataset(name, data=item, **(_FILTERS if compress and item.size else {}))
        elif isinstance(item, tuple) and isinstance(item[0], str):  # too long for an attribute
            group.create_dataset(name, data=list(map(_unicode, item)), dtype=h5py.string_dtype())
        elif item is not None:
            group.attrs[name] = _unicode(item) if isinstance(item, str) else item


def read(group: h5py.Group, cls: Any, array: Callable[[h5py.Dataset], Any] = np.asarray) -> Any:
    """Reads back what `write` wrote, as the type `cls`: a dataclass, or `dict[str, ...]`.

    `array` turns a dataset into an array. By default it reads the dataset into memory.
    """

    def item(name: str, hint: Any) -> Any:
        if type(None) in typing.get_args(hint):
            if name not in group and name not in group.attrs:
                return None
            hint = typing.get_args(hint)[0]
        if name not in group:
            value = np.asarray(group.attrs[name]).tolist()
            return tuple(value) if isinstance(value, list) else value
        if isinstance(stored := group[name], h5py.Group):
            return read(stored, hint, array)
        return tuple(stored.asstr()[()]) if stored.dtype.kind == "O" else array(stored)

    if typing.get_origin(cls) is dict:
        return {name: item(name, typing.get_args(cls)[1]) for name in [*group, *group.attrs]}
    return cls(**{field.name: item(field.name, field.type) for field in dataclasses.fields(cls)})


def _unicode(text: str) -> str:
    """Escapes the characters that UTF-8 cannot encode. The name of a file may have some."""
    return text.encode(errors="backslashreplace").decode()
