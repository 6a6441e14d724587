"""Reading, splitting and their errors are the same with any number of threads."""

import errno
import itertools
import os
import threading

import numpy as np
import pytest

from pairspec import Catalog, InputError
from pairspec import threads as sharing
from pairspec.counting import Engine, Layout, Prepared, randoms
from pairspec.files import catalogs, conversion, gathering, prepared, records
from pairspec.files.formats import arrays, text
from pairspec.files.recipe import Recipe
from pairspec.mesh import Smoother
from pairspec.threads import beside, in_order
from pairspec.workflow import versions

ROWS = np.random.default_rng(0).uniform(1, 100, (3000, 4))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (arrays, conversion):
        monkeypatch.setattr(module, "BLOCK_ROWS", 100)
    monkeypatch.setattr(text, "_BLOCK", 5000)
    monkeypatch.setattr(text, "QUICK_FROM", 0)
    monkeypatch.setattr(sharing, "_BLOCK", 100)


def test_results_keep_their_order_when_a_later_item_ends_first():
    second_has_ended = threading.Event()

    def work(item):
        assert item or second_has_ended.wait(30)
        second_has_ended.set()
        return item

    assert list(in_order(work, range(9), 2)) == list(range(9))


def test_only_a_few_items_are_taken_ahead():
    items = itertools.count()
    assert next(in_order(str, items, 3)) == "0"
    assert next(items) == 4


def test_the_error_of_an_item_comes_before_a_later_one_of_the_source():
    def source(*items):
        yield from items
        raise EOFError

    with pytest.raises(ValueError, match="one"):
        list(in_order(int, source("0", "one"), 4))
    with pytest.raises(EOFError):
        list(in_order(int, source("0", "1"), 4))


def test_two_functions_run_at_once():
    both = threading.Barrier(2, timeout=30)
    assert sorted(beside(both.wait, both.wait, 2)) == [0, 1]


def saved(path, rows):
    (np.save if path.suffix == ".npy" else np.savetxt)(path, rows)
    return path


@pytest.mark.parametrize("name", ["a.npy", "a.txt"])
@pytest.mark.parametrize("spare", [0.3, 1.2], ids=["more rows than expected", "enough room"])
def test_threads_read_the_rows_that_numpy_selects(tmp_path, monkeypatch, name, spare):
    monkeypatch.setattr(gathering, "_SPARE", spare)
    path, options = saved(tmp_path / name, ROWS), {"select": "col(1) > 30", "subsample": 0.5}
    catalog, (read,) = catalogs.read_with_conversions(path, Recipe(None, options), threads=3)
    drawn = np.random.default_rng([0, False, *b"subsample"]).random(len(ROWS)) < 0.5
    inside = ROWS[:, 0] > 30
    assert np.array_equal(np.c_[catalog.positions, catalog.weights], ROWS[drawn & inside])
    assert read.cut == {"the subsample": sum(~drawn), "the selection": sum(drawn & ~inside)}


@pytest.mark.parametrize("name", ["a.npy", "a.txt"])
def test_threads_name_the_first_bad_row(tmp_path, name):
    rows = ROWS.copy()
    rows[1234::60, 1] = np.nan
    with pytest.raises(InputError, match="row 1235,"):
        catalogs.read_with_conversions(saved(tmp_path / name, rows), Recipe(None, {}), threads=3)


def test_threads_give_each_subset_and_tier_its_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(randoms, "FEWEST_THINNED", 0)
    whole = Catalog(ROWS[:, :3], ROWS[:, 3])
    ready = Prepared.of(whole, None, 3, with_rows=True)
    prepared.write_prepared(ready, whole.weights, tmp_path / "a.h5")
    again = prepared.read_unsorted(tmp_path / "a.h5", 3)
    split = randoms.split_randoms(again, None, 30, 5, 3, graded=True, outer_share=0.1)
    labels = np.random.PCG64(5).random_raw(len(ROWS)) % 30
    groups = [range(20), *([i] for i in range(30)), *(x.subsets for x in randoms.tiers_of(30))]
    for group, (tree, _) in zip(groups, [split.dense, *split.subsets, *split.tiers], strict=True):
        expected, (positions, weights) = ROWS[np.isin(labels, group)], tree.points
        found = np.c_[positions, weights * tree.weight_unit]
        assert found[found[:, 0].argsort()] == pytest.approx(expected[expected[:, 0].argsort()])


def test_a_disk_that_fails_while_a_file_is_written_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_PIECE", 1000)
    whole = Catalog(ROWS[:, :3], ROWS[:, 3])
    ready = Prepared.of(whole, with_rows=True)
    prepared.write_prepared(ready, whole.weights, tmp_path / "good.h5")
    np.testing.assert_array_equal(
        prepared.read_unsorted(tmp_path / "good.h5").positions, ROWS[:, :3]
    )

    failures = [OSError(errno.EIO, "the disk failed")]

    def fail_once(descriptor):
        if failures and threading.current_thread() is not threading.main_thread():
            raise failures.pop()

    monkeypatch.setattr(os, "fsync", fail_once)
    with pytest.raises(OSError, match="the disk failed"):
        prepared.write_prepared(ready, whole.weights, tmp_path / "bad.h5")
    assert [x.name for x in tmp_path.iterdir()] == ["good.h5"]


def test_a_mesh_from_stored_subsets_is_the_same_with_any_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(randoms, "FEWEST_THINNED", 0)
    whole, layout = (
        Catalog(ROWS[:, :3] + 300, ROWS[:, 3]),
        Layout.for_request(20, k_max=0.5, ell_max=4),
    )
    ready = {"randoms": Prepared.of(whole)}

    def split():
        return randoms.split_randoms(whole, None, 30, 5, outer_share=0.1)

    by_subset = Smoother(ready, split(), layout, 8, Engine(1))
    assert len(list(by_subset.painting())) == 30
    prepared.write_split(split(), tmp_path / "a.h5")
    by_tier = Smoother(ready, prepared.map_split(tmp_path / "a.h5"), layout, 8, Engine(3))
    by_tier.paint()

    expected, found = (
        (x.multipoles["randoms"], x.record.baselines["DR"].moments)
        for x in (by_subset.finish(), by_tier.finish())
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


def test_a_file_that_changes_after_it_was_read_gets_a_new_version(tmp_path):
    (path := tmp_path / "a.txt").write_text("1 2 3")
    before = versions.version(str(path), tmp_path)
    remember = versions.to_remember([str(path)], tmp_path)
    path.write_text("4 5 6")
    os.utime(path, (1, 1))
    remember()
    assert versions.version(str(path), tmp_path) != before
