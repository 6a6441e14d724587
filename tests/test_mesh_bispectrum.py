"""The bispectrum from a mesh, against direct sums over modes and over triples."""

from dataclasses import replace
from pathlib import Path

import modes
import numpy as np
import pytest
from samples import uniform

import pairspec
from pairspec import Catalog, InputError, PairspecWarning, bispectrum, load, save
from pairspec.mocks import BOSS_PATCH, Clusters, PeriodicBox

BOX = (260, 300, 340)
BINS = np.array([[0.03, 0.06], [0.06, 0.09], [0.09, 0.12]])
NAMES = ("000", "110", "220", "202", "022", "112", "404")
# A survey's mesh adds a noise of about 0.01 σ, and σ is at most the largest of these noisy values.
ALIASES = 0.02
CONE = replace(BOSS_PATCH, ra=(0, 4), dec=(0, 4), redshifts=(0.45, 0.52), densities=(1e-4, 1e-4))


def axis(name):
    return np.eye(3)["xyz".index(name)]


def assert_close(found, expected, share=1e-3):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.fixture(scope="module")
def rows():
    points = Clusters(1e-4, 3, 8).sample(PeriodicBox(BOX, 3e-4), 1).positions
    return np.column_stack([points, np.random.default_rng(0).uniform(0.5, 1.5, len(points))])


@pytest.fixture(scope="module")
def direct(rows):
    return modes.BoxModes(rows, BOX, BINS)


@pytest.fixture(scope="module")
def survey():
    return Clusters(2e-5, 3, 8).sample(CONE, 1), CONE.randoms(1.5)


@pytest.mark.parametrize("los", "xyz")
def test_a_box_equals_the_sum_over_its_modes(los, rows, direct):
    found = bispectrum(rows, box=BOX, k=BINS, multipoles=NAMES, los=los).multipoles
    expected = direct.of_two_sides(NAMES, axis(los))
    assert np.abs((found - expected) / expected[0]).max() < 0.005  # of each bin's B_000
    assert_close(found, expected)


def test_the_triangles_of_a_box_equal_the_sum_over_its_modes(rows, direct):
    result = bispectrum(rows, box=BOX, k=BINS, triangles=True, ells=(0, 2, 4), los="y")
    assert result.sides.tolist()[:4] == [[0, 0, 0], [0, 0, 1], [0, 1, 1], [0, 1, 2]]
    expected = [direct.of_three_sides((0, 2, 4), axis("y"), *x) for x in result.sides]
    assert_close(result.multipoles, np.transpose(expected))
    assert result.columns[4:] == ["k3_min", "k3_max", "B0", "B2", "B4"]


def test_the_diagonal_has_meshes_of_its_own_and_the_same_values(rows):
    request = {"box": BOX, "k": "0.02:0.14:0.02", "multipoles": "000,110,202"}
    whole, diagonal = (bispectrum(rows, diagonal=x, threads=1 + x, **request) for x in (0, 1))
    assert_close(diagonal.multipoles, np.diagonal(whole.multipoles, 0, 1, 2), 1e-5)
    assert_close(
        bispectrum(whole, k=request["k"], diagonal=True).vector,
        diagonal.vector[[*range(6), *range(12, 18)]],
        1e-5,
    )
    np.testing.assert_array_equal(
        bispectrum(whole, k="0.04:0.08:0.02", ells=1).multipoles[0],
        whole.multipole("110")[1:3, 1:3],
    )


def test_the_data_vector_repeats_nothing(rows):
    result = bispectrum(rows, box=BOX, k=BINS, multipoles=[0, (2, 0, 2), "022"])
    assert result.ells == ("000", "202", "022")
    np.testing.assert_array_equal(result.multipole("022"), result.multipole("202").T)
    upper = result.multipole("000")[np.triu_indices(3)]
    np.testing.assert_array_equal(result.vector, [*upper, *result.multipole("202").ravel()])


def test_repeated_points_add_no_shot_noise(rows):
    halves = np.vstack([rows[:3000] * [1, 1, 1, 0.5]] * 2 + [rows[3000:]])
    once, twice = (bispectrum(x, box=BOX, k=BINS).multipoles for x in (rows, halves))
    assert_close(twice, once)


def test_values_axes_and_a_stretch(rows):
    values = np.random.default_rng(1).normal(0.3, 1, len(rows))
    found = bispectrum(rows, box=BOX, k=BINS, values=values).multipoles
    assert_close(
        found, modes.BoxModes(rows, BOX, BINS, values).of_two_sides(["000", "202"], axis("z"))
    )

    cube = rows / [*BOX, 1] * [300, 300, 300, 1]
    found = bispectrum(cube, box=300, k=BINS, los="xy", stretch=(1.1, 0.95)).multipoles
    each = []
    for los in "xy":
        factors = 0.95 + 0.15 * axis(los)
        stretched = modes.BoxModes(cube / [*factors, 1], 300 / factors, BINS)
        each.append(stretched.of_two_sides(["000", "202"], axis(los)))
    assert_close(found, np.mean(each, axis=0))


def test_a_grid_of_three_waves():
    """δ = Σ cos(k·x) over one triangle has the amplitude 1/2 at each ±k."""
    x, y, _ = 2 * np.pi * np.indices((32, 32, 32)) / 32
    grid = np.cos(3 * x) + np.cos(4 * y) + np.cos(3 * x + 4 * y)
    result = bispectrum(
        grid, box=2 * np.pi, k=[[2.9, 3.05], [3.95, 4.05]], multipoles="000,202", los="x"
    )
    mean = (2 * np.pi) ** 6 * 2 / 8 / (30 * 6)  # 30 modes have the length 3, and 6 the length 4
    np.testing.assert_allclose(result.multipoles[:, 0, 1], [mean, 5 * mean], rtol=1e-4)
    with pytest.raises(InputError, match=r"third side reaches k = 18.*Nyquist"):
        bispectrum(grid, box=2 * np.pi, k="1,9")


def signed(data, subtracted):
    return np.vstack(
        [
            np.c_[x.positions, y * x.weights / x.weights.sum()]
            for x, y in ((data, 1), (subtracted, -1))
        ]
    )


def over_triples(result, data, subtracted):
    """The sum over all distinct triples, with the result's own ∫ n³."""
    shares = data.weights / data.weights.sum()
    norm = (
        result.counts.norm
        / data.weights.sum() ** 3
        * (1 - 3 * shares @ shares + 2 * np.sum(shares**3))
    )
    return modes.over_triples(signed(data, subtracted), BINS, result.ells) / norm


def test_a_survey_equals_the_sum_over_its_triples(survey):
    result = bispectrum(*survey, k=BINS, multipoles=NAMES[:6])
    assert_close(result.multipoles, over_triples(result, *survey), ALIASES)


def test_the_triangles_of_a_survey_equal_the_sum_over_modes(survey):
    edges = np.arange(0, 0.13, 0.02)
    three = bispectrum(*survey, k=edges, triangles=True)
    assert np.isfinite(three.vector).all()
    rows = signed(*survey)
    expected = modes.over_triples_in_three_bins(rows, three.bins[[3, 4, 5]])
    norm = three.counts.norm / survey[0].weights.sum() ** 3 * (1 - 3 / len(survey[0]))
    found = three.multipoles[:, three.sides.tolist().index([3, 4, 5])]
    assert_close(found, expected / norm, 2 * ALIASES)


def test_shifted_randoms_take_the_place_of_the_randoms_but_not_of_their_norm(survey):
    shifted = Clusters(2e-5, 3, 8).sample(CONE, 2)
    result = bispectrum(*survey, shifted=shifted, k=BINS)
    assert result.counts.norm == bispectrum(*survey, k=BINS[:1]).counts.norm
    assert_close(result.multipoles, over_triples(result, survey[0], shifted), ALIASES)


def test_a_survey_refuses_an_axis_and_the_shifted_randoms_of_another_region(survey):
    data, randoms = survey[:2]
    with pytest.raises(InputError, match="los in a survey"):
        bispectrum(data, randoms, k=BINS, los="z")
    with pytest.raises(InputError, match="the footprints differ"):
        bispectrum(data, randoms, k=BINS, shifted=replace(CONE, ra=(90, 94)).randoms(2))


def test_regions_add_their_triples(survey, command):
    other = replace(CONE, ra=(180, 182), densities=(2e-4, 1e-4))
    regions = [survey, (Clusters(2e-5, 3, 8).sample(other, 3), other.randoms(1))]
    each, sums = [bispectrum(*x, k=BINS) for x in regions], 0
    for index, (result, catalogs) in enumerate(zip(each, regions, strict=True)):
        sums += over_triples(result, *catalogs) * result.counts.norm
        save(result, f"{index}.h5")
    assert command("combine", "0.h5", "1.h5", "-o", "both.h5")[0] == 0
    assert command("bispectrum", "both.h5", "--k", "0.03:0.12:0.03", "-o", "b.h5")[0] == 0
    assert_close(load("b.h5").multipoles, sums / sum(x.counts.norm for x in each), ALIASES)
    with pytest.raises(InputError, match="measured alike"):
        pairspec.combine_regions([each[0].counts, bispectrum(each[1], k=BINS[:2]).counts])


def test_the_command_writes_its_columns_and_plots(rows, command):
    np.save("box.npy", rows)
    line = ["bispectrum", "box.npy", "--box", "260,300,340", "--k", "0.03:0.12:0.03"]
    outputs = ["-o", "b.txt", "-o", "b.h5", "-o", "b.png"]
    assert command(*line, "--multipoles", "000,202", "--diagonal", *outputs)[0] == 0
    assert "# k1_min k1_max k2_min k2_max B000 B202\n" in Path("b.txt").read_text()
    expected = bispectrum(rows, box=BOX, k=BINS, diagonal=True)
    np.testing.assert_allclose(np.loadtxt("b.txt"), np.c_[BINS, BINS, expected.multipoles.T], 1e-4)
    np.testing.assert_allclose(load("b.h5").vector, expected.vector, 1e-4)


def test_plots_show_every_form(rows):
    request = {"box": BOX, "k": BINS}
    pairs, three = (
        bispectrum(rows, multipoles="000,202,022", **request),
        bispectrum(rows, triangles=True, **request),
    )
    axes = pairspec.plot(pairs).axes
    maps = [x.collections[0].get_array() for x in axes if x.get_title().startswith(r"$\ell")]
    np.testing.assert_allclose(maps, pairs.multipoles * np.outer(pairs.k, pairs.k))
    (curves,) = pairspec.plot(bispectrum(pairs, k=BINS, diagonal=True)).axes
    np.testing.assert_allclose(
        curves.lines[-1].get_ydata(), pairs.k**2 * np.diag(pairs.multipole("202"))
    )
    along = next(x for x in pairspec.plot(three).axes if "triangle" in x.get_xlabel())
    np.testing.assert_allclose(
        along.lines[1].get_ydata(), three.k[three.sides].prod(axis=1) * three.multipole(0)
    )


def test_bins_without_a_triangle_are_nan(rows):
    with pytest.warns(PairspecWarning, match="1 of the 2 bins in k hold no closed triangle"):
        result = bispectrum(rows, box=BOX, k="0,0.01,0.05", diagonal=True)
    assert np.isnan(result.multipoles).tolist() == [[True, False]] * 2
    with pytest.raises(InputError, match="without a triangle"):
        pairspec.window_matrix(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": "1:50:1"}, r"needs a mesh of [\d ×]+ cells and [\d,.]+ GB .* lower the largest k"),
        ({"k": "1:50:1"}, "ask only for the diagonal"),
        ({"k": "1:50:1", "triangles": True}, "lower the largest k, or give r0"),
        (
            {"k": "0:0.2:0.002", "triangles": True},
            r"100 bins make [\d,]+ triangles, over the limit",
        ),
        ({"k": "0:0.3:0.001"}, "90,000 triangles.*only the diagonal"),
        ({"multipoles": "101"}, "distinct names such as 000,202"),
        ({"multipoles": [18]}, "put them in quotes"),  # YAML reads 022 so
        ({"multipoles": "000", "ells": 0}, "not both"),
        ({"ells": 5}, "at most 4"),
        ({"triangles": True, "ells": 1}, "the ells 0, 2 and 4"),
        ({"triangles": True, "r0": 20}, "take no r0"),
        ({"data2": "other.txt"}, "of one tracer"),
    ],
)
def test_requests_are_refused_before_any_file_is_read(options, message):
    with pytest.raises(InputError, match=message):
        bispectrum(Catalog(uniform(3, 1000, 0)[:, :3]), box=1000, **{"k": BINS} | options)


def test_saved_sums_refuse_what_they_do_not_hold(rows):
    result = bispectrum(rows, box=BOX, k=BINS, diagonal=True)
    for options in ({}, {"diagonal": True, "multipoles": "110"}, {"triangles": True}):
        with pytest.raises(InputError, match="can only give some of those"):
            bispectrum(result, k=BINS, **options)
    with pytest.raises(InputError, match="only a bispectrum without r0"):
        pairspec.power_spectrum(result, k=BINS)
    with pytest.raises(InputError, match="no triples from a mesh"):
        bispectrum(pairspec.power_spectrum(rows, box=BOX, k=BINS), k=BINS)
