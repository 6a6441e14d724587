"""HDF5 files."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pairspec.base import InputError
from pairspec.files.formats.arrays import StoredArray, chosen_tables, parsing, table_of
from pairspec.files.formats.metadata import astropy_header, text_of, with_metadata
from pairspec.files.formats.snapshots import Snapshot, scaling_of
from pairspec.files.records import open_hdf5
from pairspec.files.table import Scaling, Table

_ASTROPY = ".__table_column_meta__"  # the ending of the dataset that describes a table
_LONG = 2**31  # rows


def tables(path: Path, part: str | int | None) -> Iterator[Table]:
    """Yields one Table, while the file stays open."""
    with open_hdf5(path) as file:
        with parsing(path):
            table = _table(path, file, part)
        yield table


def _table(path: Path, file: h5py.File, part: str | int | None) -> Table:
    snapshot, instead = Snapshot.of(path, file), None
    found = {name: (x, is_link) for name, x, is_link in _datasets(file, "", (), False)}
    if part is not None:
        prefix = f"{str(part).strip('/')}/".lower()
        wanted = {
            x: (y, False) for x, (y, _) in found.items() if f"{x}/".lower().startswith(prefix)
        }
        names = {x if y.dtype.names else x.rpartition("/")[0] for x, (y, _) in found.items()}
        if snapshot and not wanted and snapshot.is_elsewhere(str(part)):
            found = {}
        else:
            found, instead = chosen_tables(
                path, part, wanted, found, sorted(x or "/" for x in names)
            )
    if any(_needs_plugin(dataset) for dataset, _ in found.values()):
        import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)

    sources = {}
    metadata: list[tuple[str, Any]] = []
    for name, (dataset, is_link) in found.items():
        attributes = _attributes(dataset)
        units: dict[str, str | Scaling] = {
            "": scaling_of(path, name, attributes) or _unit(attributes)
        }
        if name + _ASTROPY in file:
            stated, own = astropy_header(path, map(text_of, file[name + _ASTROPY][()]))
            units |= stated
            metadata += own.items()
        if dataset.dtype.names:
            units = _field_units(dataset, attributes) | units
            metadata += attributes.items()
        check = partial(_check_written, path, name, dataset)
        source = StoredArray(dataset, units, partial(_decode, attributes), check, is_link=is_link)
        sources[name] = snapshot.completed(name, source) if snapshot else source
    if snapshot:
        return replace(snapshot.table(sources, part), instead=instead)

    folders = {name.rpartition("/")[0] or "/" for name in found} | {"/"}
    folders |= {name for name in ("Header", "header") if name in file}
    metadata += [pair for x in sorted(folders) for pair in _attributes(file[x]).items()]
    return replace(with_metadata(table_of(path, "HDF5", sources), metadata), instead=instead)


def _datasets(
    group: Any, prefix: str, above: tuple[Any, ...], is_link: bool
) -> Iterator[tuple[str, Any, bool]]:
    """Yields the name and the dataset of each array in an HDF5 group, at any depth.

    Unlike h5py's `visit`, this follows links. The third value says whether the array was reached
    through a link to another group of the file, such as SWIFT's DMParticles. `above` holds the
    groups that lead to this one, so that a loop of links is not followed.
    """
    for name in group:
        item = group[name]
        if isinstance(item, h5py.Dataset) and item.shape:
            if not name.endswith(_ASTROPY):
                yield prefix + name, item, is_link
        elif isinstance(item, h5py.Group) and item not in (parents := (*above, group)):
            repeats = isinstance(group.get(name, getlink=True), h5py.SoftLink)
            yield from _datasets(item, f"{prefix}{name}/", parents, is_link or repeats)


def _attributes(item: Any) -> dict[str, Any]:
    """Returns the attributes of a group or a dataset, with their names in lower case."""
    return {name.lower(): value for name, value in item.attrs.items()}


def _unit(attributes: dict[str, Any]) -> str:
    """Returns the unit that an array's attributes state. One that is no text is refused later."""
    unit = attributes.get("unit", attributes.get("units", ""))
    if isinstance(unit, np.ndarray) and len(set(unit.flat)) == 1:  # the same for each component
        unit = unit.flat[0]
    return text_of(unit) if isinstance(unit, str | bytes) else f"<{unit}>"


def _field_units(dataset: Any, attributes: dict[str, Any]) -> dict[str, str | Scaling]:
    """Returns the units of a compound dataset: a list with one for each field, or NAME_unit."""
    names, listed = dataset.dtype.names, attributes.get("units", attributes.get("unit", ()))
    if np.shape(listed) == (len(names),):
        return dict(zip(names, map(text_of, listed), strict=True))
    keys = [(name, f"{name.lower()}_{word}") for name in names for word in ("unit", "units")]
    return {name: text_of(attributes[key]) for name, key in keys if key in attributes}


def _decode(attributes: dict[str, Any], field: str, values: Any) -> Any:
    """Applies netCDF's attributes for missing values, which many HDF5 files use."""
    marks = [attributes[key] for key in ("_fillvalue", "missing_value") if key in attributes]
    return np.ma.masked_array(values, np.isin(values, marks)) if marks else values


def _check_written(path: Path, name: str, dataset: Any) -> None:
    """Refuses a dataset with rows that are not stored. HDF5 would give zeros for them."""
    if dataset.is_virtual:
        for part in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (Path(part).exists() or (path.parent / part).exists()):
                raise InputError(f"{path}: {name} takes rows from {part}, which is missing")
    elif dataset.ndim > 1 or dataset.dtype.names or len(dataset) >= _LONG:  # flags may be sparse
        if dataset.chunks:
            needed = math.prod(
                -(-x // y) for x, y in zip(dataset.shape, dataset.chunks, strict=True)
            )
            is_whole = dataset.id.get_num_chunks() >= needed
        else:
            is_whole = dataset.id.get_storage_size() > 0 or not dataset.size
        if not is_whole:
            raise InputError(
                f"{path}: {name} has {len(dataset):,} rows, but not all of them were ever written"
            )


def _needs_plugin(dataset: Any) -> bool:
    """Says whether a dataset uses a compression filter that h5py has not loaded."""
    info = dataset.id.get_create_plist()
    return not all(h5py.h5z.filter_avail(info.get_filter(i)[0]) for i in range(info.get_nfilters()))
