"""Stores sorted catalogues, subsets and smoothed randoms in files that jobs can map into memory.

The processes of a node share one copy of a mapped file. Each loads only the parts that it uses: for
a count, its own chunk and the points within R0 of it. The files are a cache, and are valid only for
one KERNEL_VERSION and one MESH_VERSION.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import h5py
import numpy as np

from pairspec.base import Floats
from pairspec.catalog import BitWeights, Catalog
from pairspec.counting import Prepared
from pairspec.counting.randoms import Split, SplitRandoms, Subset
from pairspec.counting.tree import Tree
from pairspec.files import records
from pairspec.files.paths import PathLike, reading
from pairspec.mesh import SmoothRandoms
from pairspec.threads import by_blocks

Kind = TypeVar("Kind")

_POSITION = np.dtype((np.void, 24))  # NumPy moves one such item faster than three numbers
_creating = partial(records.creating, alignment_threshold=1, alignment_interval=64)


@dataclass(frozen=True, eq=False)
class _Subset:
    """The stored form of a subset: the first randoms and, for two tracers, the second randoms."""

    first: Tree
    second: Tree | None


def write_prepared(prepared: Prepared, weights: Floats, path: PathLike) -> None:
    """Writes a sorted catalogue.

    `weights` are the catalogue's original weights. They are stored too, because the tree holds them
    only in float32.
    """
    with _creating(path, "prepared") as file:
        records.write(file, prepared, compress=False)
        file["weights"] = weights


def map_prepared(path: PathLike) -> Prepared:
    """Maps into memory a sorted catalogue that `write_prepared` wrote."""
    return _map(path, Prepared)


def write_smooth(randoms: SmoothRandoms, path: PathLike) -> None:
    """Writes the randoms that were smoothed on a mesh."""
    with _creating(path, "mesh") as file:
        records.write(file, randoms, compress=False)


def map_smooth(path: PathLike) -> SmoothRandoms:
    """Maps into memory the smoothed randoms that `write_smooth` wrote."""
    return _map(path, SmoothRandoms)


def read_unsorted(path: PathLike, threads: int = 1) -> Catalog:
    """Reads a sorted catalogue, and puts its rows back in their original sequence.

    That sequence is needed to split randoms, because a point's row decides its subset.
    """
    prepared = map_prepared(path)
    tree = prepared.tree
    rows, positions = tree.rows, np.empty((len(tree), 3))
    assert rows is not None
    whole = positions.view(_POSITION)[:, 0]

    def put_back(block: slice) -> None:
        whole[rows[block]] = np.ascontiguousarray(tree.points[0][block]).view(_POSITION)[:, 0]

    by_blocks(put_back, len(tree), threads)
    with reading(path), records.open_hdf5(path) as file:
        weights = _view(_mapped(path), file["weights"])
    catalog = Catalog(positions, weights, name=prepared.summary.name)
    catalog.summary = prepared.summary
    if tree.bits:  # the stored weights hold each galaxy's own weight already
        catalog.bitweights = BitWeights.of_words(tree.bits.words, tree.bits.settings)[
            np.argsort(rows)
        ]
    return catalog


def write_split(split: SplitRandoms, path: PathLike) -> None:
    """Writes the subsets and tiers of the randoms."""
    with _creating(path, "subsets") as file:
        records.write(file.create_group("how"), split.how)
        if split.dense:
            records.write(file.create_group("dense"), _Subset(*split.dense), compress=False)
        for name, trees in (("subsets", split.subsets), ("tiers", split.tiers)):
            group = file.create_group(name, track_order=True)
            for index, subset in enumerate(trees):
                records.write(group.create_group(str(index)), _Subset(*subset), compress=False)


def map_split(path: PathLike) -> SplitRandoms:
    """Maps into memory the subsets and tiers that `write_split` wrote.

    The subsets and the tiers are iterators, so each can be looped over only once.
    """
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
    """Returns an uncompressed HDF5 dataset as an array within the mapped file, without a copy."""
    return np.ndarray(dataset.shape, dataset.dtype, mapped, dataset.id.get_offset())
