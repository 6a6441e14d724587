"""Sorted catalogues and smoothed randoms, stored so that jobs map them instead of reading them.

The processes of a node then share one copy, and each loads only the pages that its count touches:
its own chunk, and the halo of R0 around it. The files are a cache, valid for one KERNEL_VERSION
and one MESH_VERSION.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import h5py
import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Prepared
from pairspec.counting.randoms import Split, SplitRandoms, Subset
from pairspec.counting.tree import Tree
from pairspec.files import records
from pairspec.files.paths import PathLike, reading
from pairspec.mesh import SmoothRandoms

Kind = TypeVar("Kind")

_creating = partial(records.creating, alignment_threshold=1, alignment_interval=64)


@dataclass(frozen=True, eq=False)
class _Subset:
    first: Tree
    second: Tree | None


def write_prepared(prepared: Prepared, weights: Floats, path: PathLike) -> None:
    """With the catalogue's own `weights`, which the tree holds only in float32."""
    with _creating(path, "prepared") as file:
        records.write(file, prepared, compress=False)
        file["weights"] = weights


def map_prepared(path: PathLike) -> Prepared:
    return _map(path, Prepared)


def write_smooth(randoms: SmoothRandoms, path: PathLike) -> None:
    with _creating(path, "mesh") as file:
        records.write(file, randoms, compress=False)


def map_smooth(path: PathLike) -> SmoothRandoms:
    return _map(path, SmoothRandoms)


def read_unsorted(path: PathLike) -> Catalog:
    """The catalogue as it was read, since its subsets are drawn by row."""
    prepared = map_prepared(path)
    tree = prepared.tree
    assert tree.rows is not None
    positions = np.empty((len(tree), 3))
    positions[tree.rows] = tree.axes[:, : len(tree)].T
    with reading(path), records.open_hdf5(path) as file:
        catalog = Catalog(positions, file["weights"][()], name=prepared.summary.name)
    catalog.summary = prepared.summary
    return catalog


def write_split(split: SplitRandoms, path: PathLike) -> None:
    with _creating(path, "subsets") as file:
        records.write(file.create_group("how"), split.how)
        if split.dense:
            records.write(file.create_group("dense"), _Subset(*split.dense), compress=False)
        for name, trees in (("subsets", split.subsets), ("tiers", split.tiers)):
            group = file.create_group(name, track_order=True)
            for index, subset in enumerate(trees):
                records.write(group.create_group(str(index)), _Subset(*subset), compress=False)


def map_split(path: PathLike) -> SplitRandoms:
    view = partial(_view, _mapped(path))

    def trees(name: str) -> Iterator[Subset]:
        with reading(path), records.open_hdf5(path) as file:
            stored = records.read(file[name], dict[str, _Subset], view)
        yield from ((each.first, each.second) for each in stored.values())

    with reading(path), records.open_hdf5(path) as file:
        how, dense = records.read(file["how"], Split), None
        if "dense" in file:
            stored = records.read(file["dense"], _Subset, view)
            dense = stored.first, stored.second
    return SplitRandoms(how, trees("subsets"), trees("tiers"), dense)


def _map(path: PathLike, kind: type[Kind]) -> Kind:
    with reading(path), records.open_hdf5(path) as file:
        mapped: Kind = records.read(file, kind, partial(_view, _mapped(path)))
        return mapped


def _mapped(path: PathLike) -> np.memmap[Any, Any]:
    return np.memmap(path, mode="r")


def _view(mapped: np.memmap[Any, Any], dataset: h5py.Dataset) -> Any:
    return np.ndarray(dataset.shape, dataset.dtype, mapped, dataset.id.get_offset())
