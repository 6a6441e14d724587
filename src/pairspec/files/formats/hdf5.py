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
_KEYS = ("unit", "units")
_LONG = 2**31  # rows


def tables(path: Path, part: str | int | None) -> Iterator[Table]:
    """Yields one Table, while the file stays open."""
    with open_hdf5(path) as file:
        with parsing(path):
            table = table_in(path, file, part)
        yield table


def table_in(path: Path, file: h5py.File, part: str | int | None) -> Table:
    """Returns the Table of an open file, or of its group or dataset `part`."""
    snapshot, instead = Snapshot.of(path, file), None
    everything = {name: (x, is_link) for name, x, is_link in _datasets(file, "", (), False)}
    found = {name: item for name, item in everything.items() if item[0].shape}
    if part is not None:
        prefix = f"{str(part).strip('/')}/".lower().lstrip("/")
        wanted = {
            x: (y, False) for x, (y, _) in found.items() if f"{x}/".lower().startswith(prefix)
        }
        names = {x if y.dtype.names else x.rpartition("/")[0] or "/" for x, (y, _) in found.items()}
        if snapshot and not wanted and "," in str(part):
            raise InputError(
                f"{path}: only types of particle can be joined, as in PartType0,PartType1, so "
                f"choose one of {part} with --table"
            )
        if snapshot and not wanted and snapshot.is_elsewhere(str(part)):
            found = {}
        else:
            found, instead = chosen_tables(path, part, wanted, found, sorted(names))
    if any(_needs_plugin(dataset) for dataset, _ in found.values()):
        import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)

    sources = {}
    metadata = [(name, x[()]) for name, (x, _) in everything.items() if x.shape == ()]
    for name, (dataset, is_link) in found.items():
        attributes = _attributes(dataset)
        units: dict[str, str | Scaling] = dict(_units(dataset, attributes))
        if scaling := scaling_of(attributes):
            units[""] = scaling
        if name + _ASTROPY in file:
            stated, own = astropy_header(path, map(text_of, file[name + _ASTROPY][()]))
            units |= stated
            metadata += own.items()
        if dataset.dtype.names or dataset.shape[1:] in ((3,), (4,)) or name[-1] in "xyzXYZ":
            metadata += [x for x in attributes.items() if dataset.dtype.names or x[0] not in _KEYS]
        check = partial(_check_written, path, name, dataset)
        source = StoredArray(dataset, units, partial(_decode, attributes), check, is_link=is_link)
        sources[name] = snapshot.completed(name, source) if snapshot else source
    if snapshot:
        return replace(snapshot.table(sources, part), instead=instead)

    folders = {name.rpartition("/")[0] or "/" for name in found} | {"/"}
    folders |= {name for name in file if name.lower() == "header"}
    metadata += [pair for x in sorted(folders) for pair in _attributes(file[x]).items()]
    metadata += [(name, _attributes(file[name])) for name in file if name.lower() == "units"]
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
        if isinstance(item, h5py.Dataset):
            if not name.endswith(_ASTROPY):
                yield prefix + name, item, is_link
        elif isinstance(item, h5py.Group) and item not in (parents := (*above, group)):
            repeats = isinstance(group.get(name, getlink=True), h5py.SoftLink)
            yield from _datasets(item, f"{prefix}{name}/", parents, is_link or repeats)


def _attributes(item: Any) -> dict[str, Any]:
    """Returns the attributes of a group or a dataset, with their names in lower case."""
    return {name.lower(): value for name, value in item.attrs.items()}


def _units(dataset: Any, attributes: dict[str, Any]) -> dict[str, str]:
    """Returns the units that a dataset's attributes state, as `StoredArray` takes them.

    An attribute holds one unit, or one for each column. One that is no text is refused later.
    """
    stated = next((attributes[key] for key in _KEYS if key in attributes), "")
    names = dataset.dtype.names or [str(i) for i in range(math.prod(dataset.shape[1:2]))]
    if np.shape(stated) == (len(names),) and len(names) > 1:
        return dict(zip(names, map(text_of, stated), strict=True))
    if dataset.dtype.names:
        keys = {
            x: (f"{x.lower()}_unit", f"{x.lower()}_units", f"tunit{i}")
            for i, x in enumerate(names, 1)
        }
        return {x: text_of(attributes[key]) for x in names for key in keys[x] if key in attributes}
    is_number = np.asarray(stated).dtype.kind in "fiu"
    return {"": f"<{stated}>" if is_number else text_of(stated)}


def _decode(attributes: dict[str, Any], field: str, stored: Any) -> Any:
    """Applies netCDF's attributes for packed and missing values, which many HDF5 files use."""
    values = stored
    if stored.dtype.kind in "iu" and attributes.keys() & {"scale_factor", "add_offset"}:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = stored * np.float64(scale) + offset
    marks = [attributes[key] for key in ("_fillvalue", "missing_value") if key in attributes]
    return np.ma.masked_array(values, np.isin(stored, marks)) if marks else values


def _check_written(path: Path, name: str, dataset: Any) -> None:
    """Refuses a dataset with rows that are not stored. HDF5 would give zeros for them."""
    if dataset.is_virtual:
        for part in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (Path(part).exists() or (path.parent / part).exists()):
                raise InputError(f"{path}: {name} takes rows from {part}, which is missing")
    elif _must_be_written(name, dataset):
        if dataset.chunks:
            chunks = (-(-x // y) for x, y in zip(dataset.shape, dataset.chunks, strict=True))
            is_whole = dataset.id.get_num_chunks() >= math.prod(chunks)
        else:
            is_whole = dataset.id.get_storage_size() > 0 or not dataset.size
        if not is_whole:
            raise InputError(
                f"{path}: {name} has {len(dataset):,} rows, but not all of them were ever written"
            )


def _must_be_written(name: str, dataset: Any) -> bool:
    """Says whether a dataset may hold positions. A column of flags or weights may be sparse."""
    is_coordinate = name.rpartition("/")[2].lower() in ("x", "y", "z", "ra", "dec")
    return bool(is_coordinate or dataset.ndim > 1 or dataset.dtype.names or len(dataset) >= _LONG)


def _needs_plugin(dataset: Any) -> bool:
    """Says whether a dataset uses a compression filter that h5py has not loaded."""
    info = dataset.id.get_create_plist()
    return not all(h5py.h5z.filter_avail(info.get_filter(i)[0]) for i in range(info.get_nfilters()))
