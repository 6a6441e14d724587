"""The kernel's corners: odd geometry, tallies, interruption, and the choice of instruction set."""

import _thread
import threading
from dataclasses import replace

import direct
import numpy as np
import pytest
from samples import random_counts, uniform

from pairspec import Catalog, InputError, instruction_sets
from pairspec.counting import Engine, Layout, Prepared, count, count_term
from pairspec.counting.randoms import subset_labels

BOX = Layout.for_request(5, box=(10.0, 10.0, 10.0))
SURVEY = Layout.for_request(5)


def legendre_sums(table):
    return table.moments[:, 0].sum(axis=0)


def test_a_pair_along_the_axis_has_mu_one_and_lies_in_the_bin_above_its_edge(isa):
    table = count(Catalog([[0, 0, 0], [0, 0, 1]]), None, BOX, Engine(isa=isa))
    np.testing.assert_allclose(legendre_sums(table), 2, rtol=1e-6)
    assert table.weighted_pairs([0, 1, 2, 5]).tolist() == [0, 2, 0]


@pytest.mark.parametrize("edges", [[0, 1, 2, 3, 4, 5], [0.37, 1, 2, 3, 4.1, 5]])
def test_a_lattice_puts_many_pairs_on_edges(edges, isa):
    lattice = np.column_stack([np.indices((10, 10, 10)).reshape(3, -1).T, np.ones(1000)])
    layout = Layout.for_request(5, k_max=13.7, r_edges=edges, box=BOX.box)
    table = count(Catalog(lattice[:, :3]), None, layout, Engine(isa=isa))
    expected, _ = np.histogram(direct.pairs(lattice, None, 5, "z", 10).r, edges)
    np.testing.assert_array_equal(table.weighted_pairs(edges), expected)


@pytest.mark.parametrize("face", [0, 10, -1e-17, -10, 30])
def test_points_on_a_face_are_wrapped(face):
    table = count(Catalog([[face, 5, 5], [9, 5, 5], [1.5, 5, 5]]), None, BOX)
    assert table.weighted_pairs([0, 1.2, 2, 5]).tolist() == [2, 2, 2]


def test_coincident_pairs_are_left_out_and_tallied(isa):
    positions = np.vstack([np.full((100, 3), 1234.567), [[1234.567, 1234.567, 1236]]])
    catalog, engine = Catalog(positions), Engine(isa=isa)
    for second, coincident in ((None, 100 * 99), (catalog, 100 * 100 + 1)):
        table = count(catalog, second, SURVEY, engine)
        assert (table.pairs, table.coincident) == (200, coincident)
        assert legendre_sums(table)[0] == 200


@pytest.mark.parametrize("los", ["midpoint", "firstpoint"])
def test_a_line_of_sight_of_zero_length_gives_finite_sums(los, isa):
    catalog = Catalog([[0, 0, 0], [1, 0, 0], [-1, 0, 0]])
    table = count(catalog, None, replace(SURVEY, los=los), Engine(isa=isa))
    assert legendre_sums(table)[0] == 6
    assert np.all(np.abs(legendre_sums(table)) < 6.001)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda x: x * [1, 1, 0],
        lambda x: x * [10, 0, 0],
        lambda x: np.vstack([x[:-1], [1e25, -1e12, 0]]),
        lambda x: x + 1e5 * (np.arange(len(x)) % 300)[:, None],
    ],
    ids=["plane", "line", "outlier", "sparse"],
)
def test_odd_shapes(reshape, isa):
    rows = uniform(2000, 15, 1)
    rows[:, :3] = reshape(rows[:, :3]) + np.array([0, 3, 50])
    table = count(Catalog(rows[:, :3], rows[:, 3]), None, SURVEY, Engine(isa=isa))
    pairs = direct.pairs(rows, None, 5)
    assert table.pairs == len(pairs.r) > 500
    expected = pairs.w @ (1.5 * pairs.mu**2 - 0.5)
    assert abs(legendre_sums(table)[1] / table.norm - expected) < 1e-3 * np.linalg.norm(pairs.w)
    np.testing.assert_allclose(table.squared_weight / table.norm**2, np.sum(pairs.w**2), rtol=1e-5)


def test_more_pairs_than_32_bits_hold():
    size = 66_000
    table = count(Catalog(uniform(size, 2.8, 1, 100)[:, :3]), None, SURVEY)
    assert table.pairs + table.coincident == size * (size - 1) > 2**32
    assert legendre_sums(table)[0] == table.pairs


@pytest.fixture(scope="module")
def endless():
    """1e12 pairs: the better part of an hour, unless the count is stopped."""
    return Catalog(uniform(1_000_000, 2.8, 1, 100)[:, :3])


def test_ctrl_c_ends_a_count_and_other_threads_run_meanwhile(endless):
    threading.Timer(0.3, _thread.interrupt_main).start()  # which needs the GIL
    with pytest.raises(KeyboardInterrupt):
        count(endless, None, SURVEY)


def test_progress_rises_and_its_exceptions_end_the_count(endless):
    seen = []

    def progress(task, done):
        seen.append(done)
        if done > 0:
            raise LookupError(task)

    with pytest.raises(LookupError, match="DD"):
        count(endless, None, SURVEY, Engine(progress=progress), "DD")
    assert seen == sorted(seen)
    assert seen[-1] < 0.5


def test_the_instruction_set_can_be_overridden(monkeypatch):
    monkeypatch.delenv("PAIRSPEC_ISA", raising=False)
    assert Engine().instruction_set == instruction_sets()[0]
    monkeypatch.setenv("PAIRSPEC_ISA", "baseline")
    assert Engine().instruction_set == "baseline"
    assert Engine(isa=instruction_sets()[0]).instruction_set == instruction_sets()[0]
    monkeypatch.setenv("PAIRSPEC_ISA", "neon")
    with pytest.raises(InputError, match=r"PAIRSPEC_ISA must be one of .*baseline, not 'neon'"):
        count(Catalog([[0, 0, 0]]), None, BOX)


def test_a_seed_means_one_split_for_good():
    released = [1, 2, 4, 3, 1, 4, 2, 2, 3, 1, 0, 4]
    assert subset_labels(12, 5, 0).tolist() == released
    assert subset_labels(12, 5, 1).tolist() != released


def test_subsets_of_a_sorted_file_are_fair():
    """Dealing rows out in turn, or in blocks, would miscount the close pairs of sorted randoms."""
    size, subsets = 20_000, 10
    line = np.column_stack([np.arange(size) + 0.0, np.zeros(size), np.zeros(size)])
    counts = random_counts(Catalog(line), SURVEY, subsets)
    expected = 4 * size / subsets  # four neighbours on one side
    assert abs(counts.tables["RR"].pairs / 2 - expected) < 4 * np.sqrt(expected)


def test_counts_of_different_catalogues_or_cells_do_not_add():
    a, b = ({"data": Prepared.of(Catalog(uniform(50, 10, seed)[:, :3]))} for seed in (1, 2))
    counts = count_term("DD", a, BOX, Engine())
    with pytest.raises(InputError, match="different versions of the data"):
        counts + count_term("DD", b, BOX, Engine())
    with pytest.raises(InputError, match="different cells"):
        counts + count_term("DD", a, replace(BOX, los="x"), Engine())
    with pytest.raises(InputError, match="partial: they hold 50% of DD"):
        count_term("DD", a, BOX, Engine(shares=2)).whole("DD")
