"""The spectrum without R0, against explicit sums over all modes and all pairs."""

import itertools
from dataclasses import replace
from pathlib import Path

import all_pairs
import direct
import numpy as np
import pytest
from numpy.polynomial import legendre
from samples import clumpy, uniform
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import pairspec
from pairspec import Catalog, Cosmology, InputError, PairspecWarning, load, power_spectrum
from pairspec.counting import Engine, Join
from pairspec.counting.overlap import overlap_of
from pairspec.estimators.far_correction import FarCorrection
from pairspec.mesh.field import Field
from pairspec.mesh.join import Region, choose_join
from pairspec.mesh.lattices import meshes_for
from pairspec.mesh.modes import Lattice
from pairspec.mesh.painting import SurveyPainter
from pairspec.mocks import BOSS, BOSS_PATCH, Clusters, Cone

# The bins begin at k = 0, and many are narrower than these small surveys allow.
pytestmark = pytest.mark.filterwarnings("ignore:the footprint dominates", "ignore:.*mostly repeat")

TOLERANCE = 0.05  # of σ
ELLS = (0, 2, 4)
CONE = Cone((0, 16), (-8, 8), (0.2, 0.25, 0.33), (3e-5, 6e-5, 2e-5), Cosmology(0.3), 20, 0.7)
CLUSTERS = Clusters(3e-5, 2, 4)
NARROW = "0:0.15:0.005"


def catalog(rows):
    return Catalog(rows[:, :3], rows[:, 3])


def without_nbar(points):
    return Catalog(points.positions, points.weights)


@pytest.fixture(scope="module")
def survey():
    return without_nbar(CLUSTERS.sample(CONE, 1)), without_nbar(CONE.randoms(4))


@pytest.fixture(scope="module")
def fkp(survey):
    return power_spectrum(*survey, k="0:1:0.05", phi="none", near_radius=64)


@pytest.fixture(scope="module")
def explicit(survey):
    return all_pairs.AllPairs(*survey)


def assert_equals_all_pairs(result, explicit, window=1):
    """σ is that of DD's shot noise alone, which is smaller than the Gaussian σ."""
    values, sigma = explicit.power(result.bins, result.correction.multipoles(0)[0, 0], window)
    exact = result.bins[:, 1] <= result.k_exact * (1 + 1e-9)
    assert np.abs((result.multipoles - values) / sigma)[:, exact].max() < TOLERANCE


@pytest.mark.filterwarnings("ignore:.*hold no mode", "ignore:.*but the box is")
@pytest.mark.parametrize(
    ("box", "edges", "options"),
    [
        ((150, 120, 190), np.arange(0, 0.401, 0.005), {}),
        ((150, 120, 190), np.geomspace(0.01, 0.45, 20), {"near_radius": 60, "los": "x"}),
        ((100, 100, 100), 2 * np.pi / 100 * np.arange(9), {"threads": 3}),  # modes on the edges
    ],
)
@pytest.mark.parametrize("cross", [False, True])
def test_low_bins_of_a_box_are_means_over_its_modes(box, edges, options, cross):
    rows = clumpy(3000, box, 1, scale=3)
    rows[::7, :3] += box  # they must be wrapped
    first, second = (catalog(rows[::2]), catalog(rows[1::2])) if cross else (catalog(rows), None)
    result = power_spectrum(first, box=box, data2=second, k=edges, **options)
    axis = "xyz".index(options.get("los", "z"))
    values, sigma, modes = all_pairs.mode_means(first, second, box, edges, ELLS, axis)
    assert result.k_exact >= edges[-1]
    np.testing.assert_allclose(result.bins[:, 0], edges[:-1][modes > 0])
    assert (
        np.abs((result.multipoles - values[:, modes > 0]) / sigma[:, modes > 0]).max() < TOLERANCE
    )


@pytest.mark.parametrize("cross", [False, True])
def test_points_at_one_position_add_no_shot_noise(cross):
    rows = uniform(20_000, 100, 0)
    inputs = (rows, rows[:9000]) if cross else (np.vstack([rows, rows[:9000]]), None)
    result = power_spectrum(inputs[0], data2=inputs[1], box=100, k=[0.5, 2], ells=0, near_radius=0)
    shot_noise, modes = 100**3 / 20_000, result.counts.far.modes.modes.sum()
    assert abs(result.multipoles.item()) < 4 * 1.5 * shot_noise * np.sqrt(2 / modes)


def test_a_few_points_of_a_large_catalogue_add_no_shot_noise():
    rows = uniform(300_000, 100, 0)
    for few in np.split(rows[:100], 5):
        catalogs = [Catalog(x[:, :3], x[:, 3]) for x in (rows, few)]
        expected = few[:, 3] @ few[:, 3] / rows[:, 3].sum() / few[:, 3].sum()
        assert overlap_of(catalogs) == pytest.approx(expected)


def test_one_near_radius_is_needed_for_a_covariance():
    def measured(seed, radius):
        return power_spectrum(clumpy(300, 60, seed), box=60, k=[0.2, 1], ells=0, near_radius=radius)

    suite, other = [measured(seed, 0) for seed in range(7)], measured(9, 30)
    with pytest.raises(InputError, match="mock 0 has near_radius = 0, but mock 7 has 30"):
        pairspec.sample_covariance([*suite, other])
    with pytest.raises(InputError, match="near_radius = 30, but the covariance has 0"):
        pairspec.fit_model(
            other, pairspec.sample_covariance(suite), lambda k, mu, a: a + 0 * k, start={"a": 1}
        )
    with pytest.raises(InputError, match="these counts hold no counted pairs"):
        pairspec.correlation_function(suite[0], r=[1, 5])


@pytest.mark.slow
def test_the_normalisation_does_not_depend_on_a_large_radius():
    cone = replace(BOSS_PATCH, ra=(0, 10), dec=(0, 10))
    data, randoms = without_nbar(cone.randoms(0.2, 1)), cone.randoms(5)
    result = power_spectrum(data, without_nbar(randoms), k=[0, 0.5], phi="none", near_radius=300)
    expected = 5 * randoms.summary.weighted_density / randoms.summary.total_weight
    assert result.correction.multipoles(0)[0, 0] == pytest.approx(expected, rel=0.04)


def test_bins_without_a_mode_are_left_out():
    rows = uniform(500, 100, 0)
    with pytest.warns(PairspecWarning, match="3 of the k bins hold no mode .* is 0.0628"):
        result = power_spectrum(rows, box=100, k="0:0.1:0.02")
    np.testing.assert_allclose(result.k, [0.07, 0.09])
    with pytest.raises(InputError, match="these bins hold no mode"):
        power_spectrum(rows, box=100, k="0:0.06:0.02")


def test_a_survey_without_phi_is_the_sum_over_all_pairs(fkp, explicit):
    assert (fkp.near_radius, fkp.k_exact, fkp.phi_radius) == (64, 0.15, None)
    assert fkp.counts.layout.los == "firstpoint"
    for k in (NARROW, "log:0.003:0.15:12"):
        assert_equals_all_pairs(power_spectrum(fkp, k=k, phi="none"), explicit)


@pytest.mark.slow
def test_a_survey_with_phi_is_the_sum_over_all_pairs(survey, fkp):
    result = power_spectrum(fkp, k=NARROW)
    values, sigma = all_pairs.AllPairs(*survey, ells=range(0, 14, 2)).corrected(result)
    assert np.abs((result.multipoles - values) / sigma).max() < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False], ids=["shared randoms", "own randoms"])
def test_two_tracers_are_the_sum_over_all_pairs(survey, shared):
    data, randoms = survey
    halves = [data.take(np.arange(i, len(data), 2)) for i in (0, 1)]
    others = randoms if shared else without_nbar(CONE.randoms(3, seed=1))
    options = {"data2": halves[1], "randoms2": others, "near_radius": 64}
    result = power_spectrum(halves[0], randoms, **options, k=NARROW, phi="none")
    assert_equals_all_pairs(result, all_pairs.AllPairs(halves[0], randoms, halves[1], others))
    if not shared:
        with pytest.warns(PairspecWarning, match="assumes that both tracers have one footprint"):
            pairspec.window_matrix(result)


@pytest.mark.slow
def test_a_survey_around_the_observer_is_the_sum_over_all_pairs():
    data, randoms = (
        catalog(clumpy(700, 300, 0, -140, scale=3)),
        catalog(uniform(3000, 300, 1, -140)),
    )
    result = power_spectrum(data, randoms, k=NARROW, phi="none", near_radius=64)
    assert_equals_all_pairs(result, all_pairs.AllPairs(data, randoms))


def test_a_large_r0_takes_its_far_pairs_from_the_mesh(survey, fkp, explicit):
    saved = power_spectrum(fkp, r0=250, k=NARROW, phi="none")
    assert saved.k_exact == pytest.approx(0.126)
    assert_equals_all_pairs(saved, explicit, direct.window(explicit.r / 250))
    request = {"r0": 250, "k": "0:1:0.05", "phi": "none"}
    measured = power_spectrum(*survey, **request, mesh=True)
    assert measured.counts.layout.radius == measured.near_radius < 250
    assert_equals_all_pairs(
        power_spectrum(measured, r0=250, k=NARROW, phi="none"),
        explicit,
        direct.window(explicit.r / 250),
    )
    assert power_spectrum(*survey, **request, mesh=True, los="midpoint").near_radius is None


def in_shell(randoms, low, high):
    """Returns the separation, first point and normalised weight of the pairs in a shell."""
    x, w = randoms.positions, randoms.weights
    between = x - x[:, None]
    i, j = np.nonzero(
        np.abs(np.linalg.norm(between, axis=-1) - (low + high) / 2) < (high - low) / 2
    )
    return between[i, j], x[i], w[i] * w[j] / (w.sum() ** 2 - w @ w)


@pytest.mark.slow
def test_the_coupling_and_its_wide_angle_term_equal_sums_over_the_randoms(survey, fkp):
    between, first, weights = in_shell(survey[1], 70, 400)
    r = np.linalg.norm(between, axis=1)

    def legendres(lean):
        sight = first + lean * between
        mu = np.sum(between * sight, axis=1) / r / np.linalg.norm(sight, axis=1)
        return legendre.legvander(mu, 4)[:, ::2]

    def shell(r):  # it is smooth, as the mesh needs
        return np.exp(-(((r - 190) / 35) ** 2) / 2)

    ours = legendres(0) * [1, 5, 9] * (weights * shell(r))[:, None]
    to_mid_point = (legendres(1e-6) - legendres(0)) / 2e-6
    far = fkp.counts.far
    correction, volumes = FarCorrection(far, fkp.correction), far.volumes * shell(far.r)
    for matrices, expected in (
        (correction.coupling(far.r, ELLS), ours.T @ legendres(0)),
        (correction.wide_angle(far.r, ELLS), ours.T @ to_mid_point),
    ):
        found = np.einsum("r,rab->ab", volumes, matrices)
        np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


def test_saved_counts_give_what_the_catalogues_give(survey, fkp, tmp_path):
    pairspec.save(fkp, tmp_path / "p.h5")
    saved, request = load(tmp_path / "p.h5"), {"k": "log:0.01:1:9", "ells": (2, 0)}
    fresh = power_spectrum(*survey, **request, near_radius=64, threads=1)
    again = power_spectrum(saved, **request)
    np.testing.assert_allclose(again.multipoles, fresh.multipoles, rtol=1e-6)
    assert 100 < again.phi_radius < 330  # the cone is 330 Mpc/h deep, and narrower than that

    windowed = {"r0": 40, "k": "0.1:1:0.1"}
    counted = power_spectrum(*survey, **windowed, mesh=True, los="firstpoint")
    assert power_spectrum(saved, **windowed).near_radius is None
    for options, message in (
        ({"k": "0:1:0.1", "ells": 6}, "ℓ up to 4, not 6"),
        ({"k": "0:9:1"}, "k up to .*, not 9"),
        ({"k": "0:1:0.1", "near_radius": 32}, "already fixed near_radius = 64"),
        ({"k": "0:1:0.1", "r0": 100}, "separations up to 64, and r = 100"),
    ):
        with pytest.raises(InputError, match=message):
            power_spectrum(saved, **options)
    with pytest.raises(InputError, match="these counts end at r = 40: give r0"):
        power_spectrum(counted, k="0:1:0.1")


def test_a_saved_box_is_binned_anew():
    rows = clumpy(2000, 100, 0)
    saved = power_spectrum(rows, box=100, k=[0.05, 0.7], near_radius=0)
    fresh = power_spectrum(rows, box=100, k="0.05:0.7:0.13", near_radius=0)
    np.testing.assert_allclose(power_spectrum(saved, k=fresh.bins).multipoles, fresh.multipoles)
    with pytest.warns(PairspecWarning, match="these k bins are approximate"):
        power_spectrum(saved, k="log:0.1:0.7:3")
    with pytest.raises(InputError, match=r"k up to 0\.7, not 1"):
        power_spectrum(saved, k=[0.5, 1])


@pytest.mark.slow
def test_regions_add_their_pairs(survey, fkp, explicit):
    cone = replace(CONE, ra=(100, 124), dec=(-10, 10))
    other = without_nbar(CLUSTERS.sample(cone, 2)), without_nbar(cone.randoms(3))
    second = power_spectrum(*other, k="0:1:0.05", phi="none", near_radius=64)
    both = power_spectrum(
        pairspec.combine_regions([fkp.counts, second.counts]), k=NARROW, phi="none"
    )
    density, norm = both.correction.multipoles(0)[0, 0], both.counts.tables["DD"].norm
    shares = [x.counts.tables["DD"].norm / norm for x in (fkp, second)]
    parts = [x.power(both.bins, density) for x in (explicit, all_pairs.AllPairs(*other))]
    values, sigma = np.einsum("r,rs...->sr...", shares, parts)
    assert np.abs((both.multipoles - values.sum(axis=0)) / np.hypot(*sigma)).max() < TOLERANCE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"los": "midpoint"}, "needs the line of sight firstpoint"),
        ({"graded": True, "mesh": True}, "give mesh or graded, not both"),
        ({"r0_dk": 3}, "so it needs r0"),
        ({"near_radius": 0}, "must be above 0, except"),
        ({"near_radius": -1}, "near_radius must be"),
        ({"near_radius": 30, "r0": 100}, "near_radius is for a spectrum without r0"),
        ({"near_radius": 300, "r0": 200}, "must not be above r0"),
        ({"near_radius": 0.01}, "GB of memory"),
    ],
)
def test_what_cannot_work_is_refused(survey, options, message):
    with pytest.raises(InputError, match=message):
        power_spectrum(*survey, k="0:1:0.1", **options)


def test_the_jackknife_and_omega_name_the_covariance_that_works(survey, fkp):
    with pytest.raises(InputError, match="without r0, use the theory covariance"):
        pairspec.jackknife_covariance(*survey, k="0:1:0.1")
    theory = load(Path(__file__).parent / "data" / "format_2" / "theory.h5")
    with pytest.raises(InputError, match="has far pairs: use the integrals windows"):
        pairspec.fit_model(fkp, theory, lambda k, mu, a: a + 0 * k, start={"a": 1})


def test_the_choice_follows_the_density():
    def chosen(density, k_max, memory=1e11):
        region = Region([round(density * 500**3)])
        return choose_join([region], (500,) * 3, k_max, 4, None, np.inf, memory).join

    assert chosen(0.1, 0.5).near_radius == 0
    radii = [chosen(density, 10).near_radius for density in (3e-4, 1e-2, 0.1)]
    assert all(x > y > 0 for x, y in itertools.pairwise(radii))
    with pytest.raises(InputError, match="give near_radius = 26, which fits"):
        chosen(0.1, 10, memory=1e8)

    boss = [Region([640_000], BOSS.randoms(0.02).positions)]
    roomy = choose_join(boss, None, 2, 4, None, np.inf, 3e9)
    assert (roomy.join.near_radius, roomy.join.k_exact) == (64, 0.15)


def test_a_curved_survey_gets_a_mesh_that_is_shorter_than_itself():
    points, join = BOSS.randoms(0.01).positions, Join(64, 0.45, 0.15, 4)
    fine, coarse = meshes_for(points, join).lattices
    places = points @ fine.axes.T
    assert np.any(fine.lengths < np.ptp(places, axis=0))
    true = KDTree(places).query_pairs(215)
    false = KDTree(places % fine.lengths, boxsize=fine.lengths).query_pairs(215) - true
    assert 0 < len(false) < 0.006 * len(true)
    assert np.all(coarse.lengths > np.ptp(places, axis=0) + pdist(points).max())


def test_a_survey_wraps_around_a_short_mesh():
    rows = uniform(40, 300, 0, 500)
    lattice = Lattice.reaching(0.2, 0.4, np.array([110, 170, 400]), np.eye(3))
    painter = SurveyPainter([(catalog(rows), 1)], lattice, Engine(1), 0)
    (found,) = Field(lattice, painter, 2).amplitudes()
    for place, vectors, _, gains in lattice.modes():
        expected = np.exp(-1j * vectors.T @ rows[:, :3].T) @ rows[:, 3] / rows[:, 3].sum()
        np.testing.assert_allclose(found[place] * np.sqrt(gains), expected, atol=3e-3)


def test_the_commands(command, survey):
    for name, points in zip(("d.h5", "r.h5"), survey, strict=True):
        pairspec.write_catalog(points, name)
    k = np.geomspace(1e-5, 100, 400)
    np.savetxt("pk.txt", np.column_stack([k, 1e4 / (1 + (k / 0.1) ** 2)]))
    outputs = "-o", "p.h5", "-o", "p.txt", "-o", "p.png"
    status, messages = command("power", "d.h5", "--randoms", "r.h5", "--k", "0:1:0.1", *outputs)
    assert status == 0
    assert "warning" not in messages
    result, text = load("p.h5"), Path("p.txt").read_text()
    for name in ("near_radius", "k_exact", "phi_radius"):
        assert f"# {name} = {getattr(result, name)}\n" in text
    assert pairspec.plot(result).axes[0].get_xscale() == "log"

    forecast = "forecast", "--pk", "pk.txt", "--k", "0:1:0.1", "-o", "f.h5", "-o", "f.png"
    assert command(*forecast, "--survey", "p.h5")[0] == 0
    model = pairspec.read_matter_power("pk.txt")
    windowed = pairspec.window_matrix(result)(lambda k, mu: model(k) + 0 * mu)
    np.testing.assert_allclose(load("f.h5").multipoles, windowed, rtol=1e-6, atol=1e-6)
    status, messages = command(*forecast)
    assert status == 2
    assert "give r0, or else" in messages
