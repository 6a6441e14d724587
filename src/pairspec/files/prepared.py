"""Stores sorted catalogues, subsets and smoothed randoms in files that jobs can map into memory.

The processes of a node share one copy of a mapped file. Each loads only the parts that it uses: for
a count, its own chunk and the points within R0 of it. The files are a cache, and are valid only for
one KERNEL_VERSION and one MESH_VERSION.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import h5py
import numpy as np

from pairspec.base import Floats
from pairspec.catalog import BitWeights, Catalog
from pairspec.counting import Prepared
from pairspec.counting.overlap import Places
from pairspec.counting.randoms import Split, SplitRandoms, Subset
from pairspec.counting.tree import Tree
from pairspec.files import records
from pairspec.files.paths import PathLike, reading
from pairspec.mesh import SmoothRandoms
from pairspec.mesh.choice import degrees_for, modes_for
from pairspec.threads import by_blocks

Kind = TypeVar("Kind")

_POSITION = np.dtype((np.void, 24))  # NumPy moves one such item faster than three numbers
_creating = partial(records.creating, alignment_threshold=1, alignment_interval=64)


@dataclass(frozen=True, eq=False)
class _Subset:
    """The stored form of a subset: the first randoms and, for two tracers, the second randoms."""

    first: Tree
    second: Tree | None


@dataclass(frozen=True, eq=False)
class _OlderSample:
    """A `share` of the randoms, as `rows` x, y, z and w / Σw. Older files have only these."""

    share: float
    rows: Floats

    def converted(self) -> Places:
        places = Places.of(Catalog(self.rows[:3].T, self.rows[3]))
        return Places(places.keys, places.weights * np.float32(self.rows[3].sum() / self.share))


@dataclass(frozen=True, eq=False)
class _OlderSmooth(SmoothRandoms):
    """The smoothed randoms in an output folder of an earlier release.

    Their `modes` hold each mode's "index" in the flattened FFT and its "shell", and each shell's
    "k". Their `multipoles` include the factor (−i)^ℓ g / V, and the weights of the modes.
    """

    modes: dict[str, Any]  # type: ignore[assignment]
    places: dict[str, Places] | None  # type: ignore[assignment]
    samples: dict[str, _OlderSample] = field(kw_only=True)

    def converted(self) -> SmoothRandoms:
        layout = self.record.baselines["DR"].layout
        modes = modes_for(self.grid, self.record.k_stop, layout)
        lattice, (x, y, z) = modes.lattice, self.grid.sides
        low_pass = self.record.filter(self.modes["k"]).clip(min=1e-20) / lattice.volume
        unfiltered = (1 / low_pass).astype(np.float32)[self.modes["shell"]]
        whole = np.zeros((len(self.grid.corners), x, y, z // 2 + 1), np.complex64)
        multipoles = {}
        for role, older in self.multipoles.items():
            multipoles[role] = np.empty((*older.shape[:2], len(modes.shells)), np.complex64)
            for ell, old, new in zip(degrees_for(layout), older, multipoles[role], strict=True):
                whole.reshape(len(whole), -1)[:, self.modes["index"]] = 1j**ell * unfiltered * old
                for slab in lattice.slabs:
                    rows, wanted, place = slab.rows, slab.wanted, slab.place
                    new[:, place] = whole[:, :, rows, : wanted.shape[2]][:, wanted]
                new /= modes.weights
        # The older `own_pairs` are a spectrum. Its first shell is the mode k = 0, where g = 1.
        own = {role: np.ravel(x)[0] * lattice.volume for role, x in self.own_pairs.items()}
        changed: dict[str, Any] = {"modes": modes, "multipoles": multipoles, "own_pairs": own}
        fields = vars(self) | changed
        fields["places"] = {role: x.converted() for role, x in fields.pop("samples").items()}
        return SmoothRandoms(**fields)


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
    """Maps into memory the smoothed randoms that `write_smooth` wrote, or converts older ones."""
    with _mapping(path) as (file, _):
        is_older = "index" in file["modes"]
    return _map(path, _OlderSmooth).converted() if is_older else _map(path, SmoothRandoms)


def read_unsorted(path: PathLike, threads: int = 1, with_values: bool = False) -> Catalog:
    """Reads a sorted catalogue, and puts its rows back in their original sequence.

    That sequence is needed to split randoms, because a point's row decides its subset. Any values
    are left out, unless they are asked for.
    """
    prepared = map_prepared(path)
    tree = prepared.tree
    rows, positions = tree.rows, np.empty((len(tree), 3))
    assert rows is not None
    whole = positions.view(_POSITION)[:, 0]

    def put_back(block: slice) -> None:
        whole[rows[block]] = np.ascontiguousarray(tree.points[0][block]).view(_POSITION)[:, 0]

    by_blocks(put_back, len(tree), threads)
    with _mapping(path) as (file, view):
        weights = view(file["weights"])
    catalog = Catalog(positions, weights, name=prepared.summary.name)
    catalog.summary = prepared.summary
    catalog.is_reconstructed = bool(prepared.summary.reconstructed)
    if with_values and tree.mean_value:
        catalog.values, catalog.mean_value = np.empty(len(tree)), tree.mean_value
        catalog.values[rows] = tree.points[1] * np.float64(tree.weight_unit) / weights[rows]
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

    def trees(name: str) -> Iterator[Subset]:
        with _mapping(path) as (file, view):
            stored = records.read(file[name], dict[str, _Subset], view)
        yield from ((each.first, each.second) for each in stored.values())

    with _mapping(path) as (file, view):
        how, dense = records.read(file["how"], Split), None
        if "dense" in file:
            stored = records.read(file["dense"], _Subset, view)
            dense = stored.first, stored.second
    return SplitRandoms(how, trees("subsets"), trees("tiers"), dense)


def _map(path: PathLike, kind: type[Kind]) -> Kind:
    with _mapping(path) as (file, view):
        mapped: Kind = records.read(file, kind, view)
        return mapped


@contextmanager
def _mapping(path: PathLike) -> Iterator[tuple[h5py.File, Callable[[h5py.Dataset], Any]]]:
    """Yields the open file, and a function that gives an uncompressed dataset without a copy."""
    with reading(path), records.open_hdf5(path) as file:
        mapped = np.memmap(path, mode="r")
        yield file, lambda x: np.ndarray(x.shape, x.dtype, mapped, x.id.get_offset())
