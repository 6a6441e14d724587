"""Spatial chunks: even in work, and read from the file only as far as their halo."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from samples import uniform
from scipy.spatial import KDTree

from pairspec import Catalog
from pairspec.counting import Engine, Layout, Prepared, count
from pairspec.files.prepared import map_prepared, read_unsorted, write_prepared

RADIUS = 12.0
LAYOUT = Layout.for_request(RADIUS)


@pytest.fixture(scope="module")
def lopsided():
    """A tenth of the volume holds half of the points, and so nine tenths of the pairs."""
    rows = np.vstack(
        [uniform(60_000, (400, 100, 100), 1, 500), uniform(60_000, (40, 100, 100), 2, 500)]
    )
    return Catalog(rows[:, :3], rows[:, 3])


def stored(catalog, path):
    ready = Prepared.of(catalog, with_rows=True)
    write_prepared(replace(ready, tree=ready.tree.probed(RADIUS, None)), catalog.weights, path)
    return map_prepared(path).tree


@pytest.mark.parametrize("box", [None, (400.0, 100.0, 100.0)])
def test_probes_find_the_mean_number_of_neighbours(lopsided, box):
    search = KDTree(lopsided.positions - 500, boxsize=box)
    exact = search.query_ball_point(search.data[::20], RADIUS, return_length=True) - 1
    everyone, later = Prepared.of(lopsided, box).tree.probed(RADIUS, box).neighbours.mean(axis=0)
    assert everyone == pytest.approx(exact.mean(), rel=0.05)
    assert later == pytest.approx(exact.mean() / 2, rel=0.05)


@pytest.mark.parametrize("cross", [False, True])
def test_chunks_are_even_in_pairs_and_not_in_points(lopsided, tmp_path, cross):
    tree, other = stored(lopsided, tmp_path / "a.h5"), lopsided.take(np.arange(0, 120_000, 9))
    parts = [
        count(tree, other if cross else None, LAYOUT, Engine(chunk=i, chunks=6)) for i in range(6)
    ]
    pairs = [part.pairs for part in parts]
    assert max(pairs) < 1.15 * np.mean(pairs)
    sizes = [np.ptp(tree.chunk(i, 6, once=not cross)) for i in range(6)]
    assert max(sizes) > 3 * min(sizes)


def test_a_chunk_needs_nothing_beyond_its_halo(lopsided, tmp_path):
    tree, engine = stored(lopsided, tmp_path / "a.h5"), Engine(1, chunk=1, chunks=6)
    expected = count(tree, None, LAYOUT, engine)
    points = tree.axes[:, : len(tree)].T
    core = points[slice(*tree.chunk(1, 6, once=True))]
    far = np.flatnonzero(KDTree(core).query(points)[0] > 3 * RADIUS)  # the kernel reads whole nodes
    assert len(far) > len(tree) / 2

    # Whatever is read of these would now add pairs.
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        axes = file["tree/axes"][()]
        axes[:, far] = core[len(core) // 2, :, None] + 0.1
        file["tree/axes"][...] = axes
    np.testing.assert_array_equal(count(tree, None, LAYOUT, engine).moments, expected.moments)
    assert tree.axes[0, far[0]] == axes[0, far[0]]  # so the tree is the file, and no copy


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's /proc")
def test_the_arrays_are_a_mapping_that_processes_share(lopsided, tmp_path):
    tree = stored(lopsided, tmp_path / "shared.h5")
    maps = Path("/proc/self/maps").read_text().splitlines()
    ((span, mode, *_),) = (line.split() for line in maps if line.endswith("shared.h5"))
    low, high = (int(address, 16) for address in span.split("-"))
    assert mode == "r--s"
    assert all(low <= x.ctypes.data < high for x in (tree.axes, tree.weights, tree.nodes))


def test_sorting_loses_nothing(lopsided, tmp_path):
    stored(lopsided, tmp_path / "a.h5")
    again = read_unsorted(tmp_path / "a.h5")
    np.testing.assert_array_equal(again.positions, lopsided.positions)
    np.testing.assert_array_equal(again.weights, lopsided.weights)
