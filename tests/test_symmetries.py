"""What must leave a table as it is, for any catalogue."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from samples import CORNER, small_survey, uniform
from scipy.spatial.transform import Rotation

from pairspec import Catalog, instruction_sets, power_spectrum
from pairspec.counting import Engine, Layout, count
from pairspec.estimators.kernels import window
from pairspec.quadrature import radial_rule

RADIUS, SIDES = 20.0, (45.0, 40.0, 70.0)
SURVEY = Layout.for_request(RADIUS, k_max=1)
BOX = Layout.for_request(RADIUS, k_max=1, box=SIDES)

seeds = st.integers(0, 2**32)
layouts = st.sampled_from([SURVEY, replace(SURVEY, los="firstpoint", orders=16), BOX])
engines = st.builds(Engine, st.integers(1, 3), st.sampled_from(instruction_sets()))
points = st.builds(
    lambda size, seed: uniform(size, SIDES, seed, CORNER, (-0.3, 1)), st.integers(2, 600), seeds
)
partners = st.none() | points


def table(first, second, layout, engine):
    first, second = (None if x is None else Catalog(x[:, :3], x[:, 3]) for x in (first, second))
    return count(first, second, layout, engine)


def smooth_sums(table):
    """Unlike single cells, these do not jump when rounding moves a pair across a cell's edge."""
    r, volumes = (x.ravel() for x in radial_rule(table.layout.edges))
    kernels = np.cos(np.outer([0, 0.3, 1], r)) * window(r, RADIUS) * volumes
    return kernels @ table.density(r) * table.norm / (4 * np.arange(table.layout.orders) + 1)


def assert_same(a, b, scale=1.0):
    tolerance = 1e-3 * np.sqrt(a.squared_weight)  # of the Poisson scatter
    np.testing.assert_allclose(smooth_sums(b) / scale, smooth_sums(a), rtol=0, atol=tolerance)
    np.testing.assert_allclose(b.norm / scale, a.norm, rtol=1e-9)
    assert abs(a.pairs - b.pairs) <= 2


def moved(rows, move):
    return None if rows is None else np.column_stack([move(rows[:, :3]), rows[:, 3]])


@given(points, partners, layouts, engines, seeds)
def test_permutation(first, second, layout, engine, seed):
    shuffled = np.random.default_rng(seed).permutation(first)
    assert_same(table(first, second, layout, engine), table(shuffled, second, layout, engine))


@given(points, partners, st.sampled_from(["midpoint", "firstpoint"]), engines, seeds)
def test_rotation_about_the_observer(first, second, los, engine, seed):
    layout = replace(SURVEY, los=los)
    turn = Rotation.from_quat(np.random.default_rng(seed).normal(size=4)).apply
    turned = table(moved(first, turn), moved(second, turn), layout, engine)
    assert_same(table(first, second, layout, engine), turned)


@given(points, partners, engines, st.tuples(*[st.floats(-1e4, 1e4)] * 3))
def test_translation_in_a_box(first, second, engine, shift):
    for move in (lambda x: x + shift, lambda x: (x + shift) % SIDES):
        shifted = table(moved(first, move), moved(second, move), BOX, engine)
        assert_same(table(first, second, BOX, engine), shifted)


@given(points, engines)
def test_the_axis_turns_with_the_box(first, engine):
    rolled = replace(BOX, los="x", box=(SIDES[2], SIDES[0], SIDES[1]))
    turned = moved(first, lambda x: np.roll(x, 1, axis=1))
    assert_same(table(first, None, BOX, engine), table(turned, None, rolled, engine))


@given(points, partners, layouts, engines, st.floats(-25, 25), st.sampled_from([1, -1]))
def test_weight_scale(first, second, layout, engine, exponent, sign):
    factor = sign * 10**exponent
    scaled = table(first * [1, 1, 1, factor], second, layout, engine)
    assert_same(
        table(first, second, layout, engine), scaled, factor ** (2 if second is None else 1)
    )


@given(st.floats(-12, 12), st.floats(-12, 12), st.sampled_from(["spline", "quadratic", "none"]))
def test_the_spectrum_ignores_the_scale_of_either_weight(a, b, phi):
    data, randoms = small_survey()
    request = {"r0": 25, "k": "0.2:1:0.4", "phi": phi, "subsets": 1}
    plain = power_spectrum(data, randoms, **request).multipoles
    scaled = power_spectrum(data * [1, 1, 1, 10**a], randoms * [1, 1, 1, 10**b], **request)
    np.testing.assert_allclose(scaled.multipoles, plain, atol=1e-5 * np.abs(plain).max())


@given(points, points, layouts, engines)
def test_the_tables_of_parts_add_up_to_that_of_the_whole(a, b, layout, engine):
    b = b + [0.01, 0, 0, 0]  # the same seed may have been drawn twice  # noqa: RUF005
    parts = [table(*pair, layout, engine) for pair in ((a, None), (b, None), (a, b), (b, a))]
    assert_same(table(np.vstack([a, b]), None, layout, engine), sum(parts[1:], parts[0]))


@given(points, partners, layouts, engines, st.integers(1, 4), st.integers(1, 3))
def test_parts_and_threads_change_only_rounding(first, second, layout, engine, chunks, shares):
    whole = table(first, second, layout, replace(engine, threads=1))
    engine = replace(engine, chunks=chunks, shares=shares)
    parts = [
        table(first, second, layout, replace(engine, chunk=chunk, share=share))
        for chunk, share in np.ndindex(chunks, shares)
    ]
    total = sum(parts[1:], parts[0])
    np.testing.assert_allclose(total.moments, whole.moments, rtol=0, atol=1e-10)
    np.testing.assert_allclose(total.norm, whole.norm)
    assert (total.pairs, total.coincident) == (whole.pairs, whole.coincident)
