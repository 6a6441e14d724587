"""Finds and reads a field on a grid: an array of three dimensions, in memory, .npy or HDF5."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pairspec.base import InputError
from pairspec.catalog.grid_field import is_grid_shape
from pairspec.files.formats.arrays import parsing
from pairspec.files.paths import reading
from pairspec.files.records import open_hdf5

_FEW_NUMBERS = 4  # an array with no more than these describes the file, as the sides of a box do


def grid_shape(given: Any, part: str | int | None) -> tuple[int, ...] | None:
    """Returns the shape of a grid, or None if `given` is anything else.

    `given` is an array, a path, or a list of one path. `part` chooses an array of an HDF5 file.
    """
    with _opened(given, part) as array:
        return None if array is None else tuple(array.shape)


def read_grid(given: Any, part: str | int | None) -> Any:
    """Returns the array of a grid, in its stored type. That of an .npy file stays on disk."""
    with _opened(given, part) as array:
        if not isinstance(array, h5py.Dataset):
            return array
        with reading(array.file.filename), parsing(array.file.filename):
            return array[()]


def refuse_grid(given: Any, part: str | int | None) -> None:
    """Raises `InputError` if a grid is given where only points can be used."""
    if grid_shape(given, part):
        name = given if isinstance(given, str | os.PathLike) else "this array"
        raise InputError(
            f"{name} is a grid, and has no points. It gives only the power spectrum and its "
            "wedges, in a periodic box"
        )


@contextmanager
def _opened(given: Any, part: str | int | None) -> Iterator[Any]:
    """Yields a grid without reading it, or None. The reader of catalogues reports damaged files."""
    given = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    if isinstance(given, str | os.PathLike) and Path(given).is_file():
        path, given = Path(given), None
        with suppress(OSError, InputError), parsing(path), path.open("rb") as raw:
            given = np.load(path, "r") if raw.read(6) == b"\x93NUMPY" else None
        if given is None and (file := _hdf5(path)):
            with file:
                yield _chosen(file, part)
            return
    is_array = isinstance(given, np.ndarray | h5py.Dataset)
    yield given if is_array and is_grid_shape(given.shape) else None


def _hdf5(path: Path) -> h5py.File | None:
    with suppress(OSError):
        return open_hdf5(path) if h5py.is_hdf5(path) else None
    return None


def _chosen(file: h5py.File, part: str | int | None) -> h5py.Dataset | None:
    """Returns the grid that `part` names, or the only one of a file that has no other table."""
    arrays: dict[str, Any] = {}
    with suppress(OSError, InputError), parsing(file.filename):
        file.visititems(lambda name, x: arrays.update({name: x} if getattr(x, "shape", ()) else {}))
    grids = {name: x for name, x in arrays.items() if is_grid_shape(x.shape)}
    if part is not None:
        return next(
            (x for y, x in grids.items() if y.lower() == str(part).strip("/").lower()), None
        )
    others = [x for name, x in arrays.items() if name not in grids and x.size > _FEW_NUMBERS]
    if not all(_are_axes(others, grid.shape) for grid in grids.values()):
        return None  # the file is a catalogue that has an array in each row
    if len(grids) > 1:
        raise InputError(f"{file.filename} holds the grids {', '.join(grids)}: choose with --table")
    return next(iter(grids.values()), None)


def _are_axes(arrays: list[Any], shape: tuple[int, ...]) -> bool:
    """Says whether each of these arrays can hold the centres or the edges of another axis."""
    if any(x.ndim > 1 or x.dtype.names for x in arrays):
        return False
    choices = itertools.permutations(shape, len(arrays))
    return any(all(len(x) - n in (0, 1) for x, n in zip(arrays, y, strict=True)) for y in choices)
