"""What a likelihood needs: the sample's numbers, the radial constraint and the short window."""

import itertools
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from samples import uniform
from scipy.special import eval_legendre, spherical_jn
from suites import FINE, mock, plan_of, randoms, work, write

import pairspec
from pairspec import (
    Catalog,
    Cosmology,
    InputError,
    PairspecWarning,
    export,
    fit_model,
    load,
    power_spectrum,
    read_covariance,
    window_matrix,
)
from pairspec.catalog.cosmology import unit_vectors
from pairspec.estimators.kernels import window as pair_window
from pairspec.mocks import Clusters, Cone
from pairspec.mocks.spectrum import smooth_power
from pairspec.quadrature import shell_volumes, unchecked

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:the footprint dominates"),
]

COSMOLOGY = Cosmology(0.3)
CONE = Cone((0, 10), (-5, 5), (0.4, 0.45, 0.55), (2e-4, 4e-4, 1e-4), COSMOLOGY)
MODEL = Clusters(2e-4, 2, 4)
K = np.geomspace(1e-4, 50, 300)
MATTER = pairspec.MatterPower(K, smooth_power(K))


@pytest.fixture(scope="module")
def data():
    catalog = MODEL.sample(CONE, 1)
    catalog.cosmology = COSMOLOGY
    return catalog


@pytest.fixture(scope="module")
def cut(data):
    """A result with a θ cut, whose randoms have the data's redshifts."""
    return power_spectrum(data, CONE.randoms(10, 1, data), k="0.02:0.2:0.02", theta_cut=0.05)


@pytest.fixture(scope="module")
def windows(cut):
    return window_matrix(cut), window_matrix(cut, short_window=True)


def errors_of(result, monopole, volume=5e9):
    modes = volume * shell_volumes(*result.bins.T) / (2 * np.pi) ** 3
    return np.diag(np.outer([2, 10, 18], (monopole + 3000) ** 2 / modes).ravel())


# The numbers of a sample


def test_the_effective_numbers_are_the_integrals_over_the_cone(data):
    points = CONE.randoms(30)
    found = power_spectrum(data, points, r0=30, k="0.2,0.4", ells=0).effective
    z = np.linspace(0.4, 0.55, 2001)
    distance, n = COSMOLOGY.distance(z), np.interp(z, CONE.redshifts, CONE.densities)
    volumes = np.radians(10) * 2 * np.sin(np.radians(5)) * distance**2 * np.gradient(distance)
    density = n / (1 + 1e4 * n)
    w = (density * data.weights.sum() / (density @ volumes)) ** 2
    # F(0) has a noise of about 1%, and the mean of z among the randoms one of 1e-4.
    assert found.redshift == pytest.approx(w * z @ volumes / (w @ volumes), abs=4e-4)
    assert found.norm == pytest.approx(w @ volumes, rel=0.03)
    assert found.volume == pytest.approx((w @ volumes) ** 2 / (w**2 @ volumes), rel=0.03)
    alpha = data.weights.sum() / points.weights.sum()
    squares = np.sum(data.weights**2) + alpha**2 * np.sum(points.weights**2)
    assert found.shot_noise == pytest.approx(squares / found.norm)


def test_a_result_in_bins_has_its_redshift(data):
    result = pairspec.projected_correlation(data, CONE.randoms(3), rp="5,20", pi_max=20, pi_bins=2)
    export(result, None, "wp.npy")
    found = np.load("wp.npy", allow_pickle=True)[()]["D1D2"]["attrs"]["zeff"]
    spectrum = power_spectrum(data, CONE.randoms(3), r0=30, k="0.2,0.4", ells=0)
    assert found == spectrum.effective.redshift


def test_a_box_has_the_modes_of_its_lattice():
    sides, points = np.array([100, 130, 170]), uniform(500, [100, 130, 170], 0)
    result = power_spectrum(points, box=sides, k="0.05:0.35:0.1", ells=0, near_radius=0)
    k = np.linalg.norm(2 * np.pi * (np.indices([31] * 3).reshape(3, -1).T - 15) / sides, axis=1)
    modes, sums = (np.histogram(k, [0.05, 0.15, 0.25, 0.35], weights=x)[0] for x in (None, k))
    np.testing.assert_allclose(result.modes, modes)
    np.testing.assert_allclose(result.k_mean, sums / modes, rtol=1e-6)
    w = points[:, 3]
    assert result.effective.shot_noise == pytest.approx(sides.prod() * (w @ w) / w.sum() ** 2)

    export(result, read_covariance(np.eye(3) * 1e9, result, 0), "box.h5", redshift=0.8)
    with h5py.File("box.h5") as file:
        np.testing.assert_allclose(file["observable/0/nmodes"], modes)
        np.testing.assert_allclose(file["observable/0/k"], sums / modes, rtol=1e-6)
        assert file["window/theory/0/meta/z"][()] == 0.8
        assert dict(file["covariance"].attrs) == {"mocks": 0}
    pairspec.save(result, "box.txt")
    with Path("box.txt").open() as file:
        assert f"# modes = {modes.astype(float).tolist()}\n" in file


def test_a_box_gives_pycorr_slices_of_pi():
    export(
        pairspec.projected_correlation(uniform(500, 100, 0), box=100, rp="2,5,9", pi_max=20),
        None,
        "wp.npy",
    )
    assert len(np.load("wp.npy", allow_pickle=True)[()]["D1D2"]["edges"][1]) == 41


def test_an_lsstypes_file_has_what_desi_reads(cut, windows):
    matrix, known, short = errors_of(cut, 5000), cut.effective, windows[1]
    export(cut, read_covariance(matrix, cut, 500), "cut.h5")
    with h5py.File("cut.h5") as file:
        for ell, values in zip("024", np.split(cut.vector - short.offset, 3), strict=True):
            pole = file["observable"][ell]
            np.testing.assert_array_equal(pole["value"], values)
            np.testing.assert_allclose(pole["norm"], known.norm)
            np.testing.assert_allclose(
                pole["num_shotnoise"], known.shot_noise * known.norm * (ell == "0")
            )
            assert file["window/observable"][ell].attrs["zeff"] == known.redshift
            assert file["window/theory"][ell]["meta/z"][()] == known.redshift
        assert file["window/theory/labels_values"].asstr()[()].tolist() == ["0", "2", "4"]
        assert 0.34 < file["window/theory/0/k"][-1] <= 0.35
        np.testing.assert_allclose(
            file["covariance/value"], matrix + short.templates.T @ short.templates
        )
        assert file["covariance"].attrs["nobs"] == 500


def test_the_formats_have_their_own_defaults(cut, windows, command):
    pairspec.save(cut, "cut.h5")
    np.save("c.npy", errors_of(cut, 5000))
    usual = "export", "cut.h5", "--covariance", "c.npy", "--mocks", "90", "--no-radial-constraint"
    assert command(*usual, "--full-window", "-o", "full.h5")[0] == 0
    with h5py.File("full.h5") as file:
        assert file["window/value"].shape == windows[0].matrix.shape
        np.testing.assert_array_equal(file["observable/0/value"], cut.multipole(0))
    assert command(*usual, "--short-window", "-o", "a.txt", "-o", "a.sacc")[0] == 0
    assert len(np.loadtxt("a_window.txt")) == windows[1].matrix.shape[1]
    with Path("a_data.txt").open() as file:
        notes = dict(line[2:].strip().split(" = ") for line in file if " = " in line)
    assert (float(notes["z_eff"]), notes["mocks"]) == (cut.effective.redshift, "90")
    with pytest.warns(PairspecWarning, match="right only with its `templates`"):
        export(cut, None, "alone.h5", radial_constraint=False)


# The radial constraint


@pytest.mark.parametrize("factor", [1, 20])
@pytest.mark.parametrize("digits", [3, 12])
def test_randoms_with_the_distances_of_the_data_are_recognised(data, factor, digits):
    def summary(catalog):
        """The redshifts are rounded to so many digits, as in a text file."""
        distances = np.linalg.norm(catalog.positions, axis=1)
        rounded = COSMOLOGY.distance(COSMOLOGY.redshift(distances).round(digits + 1))
        moved = catalog.positions * (rounded / distances)[:, None]
        return Catalog(moved, catalog.weights).survey_summary(False)

    for seed in range(5):
        assert summary(CONE.randoms(factor, seed, data)).has_distances_of(summary(data))
        assert not summary(CONE.randoms(factor, seed)).has_distances_of(summary(data))


def test_the_radial_constraint_equals_a_sum_over_cells():
    """On a grid in distance and direction, the constraint is a plain projection of the field."""
    cone = Cone((0, 8), (-3, 3), (0.4, 0.45), (3e-4, 3e-4), COSMOLOGY, fkp_power=0)
    model, r0, edges = Clusters(2e-4, 9, 13), 70, np.array([0.02, 0.05, 0.08])
    galaxies = cone.randoms(1, 7)
    result = power_spectrum(galaxies, cone.randoms(200), r0=r0, k=edges, phi="none", subsets=200)
    plain, radial = (window_matrix(result, radial_constraint=x) for x in (None, True))
    assert plain.offset is None

    def middles(low, high, count):
        return low + (high - low) * (np.arange(count) + 0.5) / count

    shells, sky = 12, 16 * 12
    distances = middles(*COSMOLOGY.distance(np.array(cone.redshifts)), shells)
    directions = unit_vectors(
        *(x.ravel() for x in np.meshgrid(middles(0, 8, 16), middles(-3, 3, 12)))
    )
    x = (distances[:, None, None] * directions).reshape(-1, 3)
    m = np.repeat(distances**2 / np.sum(distances**2) / sky, sky)
    s, sight = x - x[:, None], x + x[:, None]
    r = np.linalg.norm(s, axis=2)
    along = np.einsum("ijk,ijk->ij", s, sight) / np.linalg.norm(sight, axis=2)
    xi = np.exp(-(r**2 - along**2) / (4 * 9**2) - along**2 / (4 * 13**2))
    xi /= model.density * (4 * np.pi) ** 1.5 * 9**2 * 13
    blocks = xi.reshape(shells, sky, shells, sky)
    change = (
        blocks.mean((1, 3), keepdims=True)
        - blocks.mean(1, keepdims=True)
        - blocks.mean(3, keepdims=True)
    )
    pairs = np.outer(m, m) * change.reshape(xi.shape)
    noise = (np.outer(m, m) - np.kron(np.eye(shells), np.ones((sky, sky))) * m / sky) / len(
        galaxies
    )

    table, expected = np.linspace(0, r0, 400), []
    for ell in (0, 2, 4):
        angular = (2 * ell + 1) * (-1) ** (ell // 2) * eval_legendre(ell, along / r.clip(1e-9))
        for k in (middles(*x, 50) for x in itertools.pairwise(edges)):
            mean = spherical_jn(ell, np.outer(table, k)) @ k**2 / np.sum(k**2)
            kernel = angular * np.interp(r, table, mean * pair_window(table, r0))
            expected.append([np.sum(kernel * x) for x in (pairs, noise)])
    clustering, offset = np.transpose(expected) / result.correction.multipoles(0)[0, 0]
    # The cells are a tenth of the field's width, which leaves errors of a few per cent.
    np.testing.assert_allclose(radial.offset, offset, atol=0.03 * np.abs(offset).max())
    found = (radial(model.power) - plain(model.power)).ravel() - radial.offset
    np.testing.assert_allclose(found, clustering, atol=0.03 * np.abs(clustering).max())


@pytest.mark.filterwarnings("ignore:.*(one footprint|repeat)")
def test_the_radial_constraint_works_for_two_tracers_and_regions(data):
    """Two copies of a region have its window. Two tracers lose the same waves, but no noise."""
    request, other = {"k": "0.02:0.1:0.04", "near_radius": 60}, MODEL.sample(CONE, 2)
    points, points2 = CONE.randoms(5, 1, data), CONE.randoms(5, 2, other)
    one = power_spectrum(data, points, **request)
    mirrored = (Catalog(-x.positions, x.weights) for x in (data, points))
    both = pairspec.combine_regions([one.counts, power_spectrum(*mirrored, **request).counts])
    cross = power_spectrum(
        data, points, data2=other, randoms2=points2, **request, ells=(0, 2, 4, 1)
    )
    windows = [window_matrix(x) for x in (one, power_spectrum(both, k=request["k"]), cross)]
    ours, twice, between = (x(MODEL.power) for x in windows)
    np.testing.assert_allclose(twice, ours, atol=0.02 * np.abs(ours).max())
    assert windows[2].offset is None
    clustering = ours - windows[0].offset.reshape(3, -1)
    np.testing.assert_allclose(between[:3], clustering, atol=0.05 * np.abs(clustering).max())


def test_mocks_without_the_constraint_give_a_warning():
    data, request = mock(0), {"r0": 25, "k": "0.2,1", "ells": 0}
    points = randoms()[:, :3]
    drawn = np.resize(
        np.column_stack([np.linalg.norm(data[:, :3], axis=1), data[:, 3]]), (len(points), 2)
    )
    shuffled = Catalog(points / np.linalg.norm(points, axis=1)[:, None] * drawn[:, :1], drawn[:, 1])
    suite = pairspec.sample_covariance(
        [power_spectrum(mock(x), randoms(), **request) for x in range(4)]
    )
    with pytest.warns(PairspecWarning, match="the result has radial constraint = True"):
        export(power_spectrum(data, shuffled, **request), suite, "a.txt")
    with pytest.raises(InputError, match="box has no radial"):
        window_matrix(
            power_spectrum(uniform(99, 100, 0), box=100, **request), radial_constraint=True
        )


def test_mock_randoms_can_take_the_redshifts_of_a_catalogue(command):
    cone = "--survey", "boss-patch", "--ra", "0", "4", "--dec", "0", "4", "--sky"
    assert command("mock", "clusters", *cone, "-o", "d.fits")[0] == 0
    assert (
        command(
            "mock", "randoms", *cone, "--factor", "3", "--redshifts-from", "d.fits", "-o", "r.fits"
        )[0]
        == 0
    )
    ours, theirs = (
        np.linalg.norm(pairspec.read_catalog(x, COSMOLOGY).positions, axis=1)
        for x in ("d.fits", "r.fits")
    )
    assert np.abs(theirs[:, None] - ours).min(axis=1).max() < 1e-3


# The short window


@pytest.mark.parametrize("sigma_fog", [0, 3, 6])
def test_the_templates_make_up_for_the_short_window(cut, windows, sigma_fog):
    def model(k, mu):
        return MATTER.kaiser(k, mu, 2, 0.4, sigma_fog) + 500 * np.exp(
            -(k**2) - (k * mu * sigma_fog) ** 2
        )

    with unchecked():
        full, short = (x(model) for x in windows)
    gaps, plain, templates = (full - short).ravel(), errors_of(cut, full[0]), windows[1].templates
    assert gaps @ np.linalg.solve(plain, gaps) > 5**2
    assert gaps @ np.linalg.solve(plain + templates.T @ templates, gaps) < 0.5**2


def test_an_r0_may_make_the_short_window_too_short(data):
    result = power_spectrum(data, CONE.randoms(3), r0=60, k="0.1:0.3:0.05")
    with pytest.warns(PairspecWarning, match="R0 = 60 mixes k up to 0.63"):
        window_matrix(result, short_window=True)


def test_a_fit_marginalises_over_templates_and_shot_noise(cut, windows):
    truth = {"bias": 2.1, "beta": 0.35, "sigma_fog": 4}
    with unchecked():
        mean = windows[0](lambda k, mu: MATTER.kaiser(k, mu, **truth))
    covariance = read_covariance(errors_of(cut, mean[0]), cut, 0)
    found = fit_model(replace(cut, multipoles=mean), covariance, MATTER, window=windows[1])
    assert all(abs(found.parameters[x] - y) < 0.3 * found.errors[x] for x, y in truth.items())
    np.testing.assert_allclose(found.model / found.sigma, mean / found.sigma, atol=0.2)

    box = power_spectrum(uniform(3000, 300, 0), box=300, r0=60, k="0.1:0.7:0.1")
    window = window_matrix(box)
    with unchecked():
        mean = window(lambda k, mu: MATTER.kaiser(k, mu, **truth) + 700)
    box, covariance = (
        replace(box, multipoles=mean),
        read_covariance(errors_of(box, mean[0]), box, 0),
    )
    found = fit_model(box, covariance, MATTER, window=window, shot_noise=True)
    assert found.parameters == pytest.approx(truth, rel=0.002)
    assert found.degrees == 18 - 4
    with pytest.warns(PairspecWarning, match="does not fit"):
        fit_model(box, covariance, MATTER, window=window)


@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_a_config_fits_the_mean_of_the_requests_that_it_names():
    ids = range(9)
    write(".", **{f"mock_{x}": mock(x) for x in ids}, randoms=randoms())
    np.savetxt("pk.txt", np.column_stack([K, smooth_power(K)]))
    model = {"pk": "pk.txt", "fixed": ["beta", "sigma_fog"], "ells": [0], "requests": ["fine"]}
    config = {
        "catalogs": {"mocks": "mock_{id}.txt", "randoms": "randoms.txt"},
        "spectra": {"fine": FINE | {"k": "0.2:1.1:0.3"}, "other": FINE},
        "model": model | {"mean": True, "shot_noise": True},
        "window": {"short_window": False, "redshift": 0.3},
        "export": "lsstypes",
    }
    assert not [x for x in plan_of(config).jobs.values() if "model/other" in x.outputs[0]]
    work(config)
    mean = load("results/covariance/fine/sample.h5").mean
    np.testing.assert_array_equal(load("results/model/fine/fit.h5").data.ravel(), mean)
    with h5py.File("results/export/lsstypes/other.h5") as file:
        assert file["window/theory/0/k"][-1] > 5
        assert file["window/theory/0/meta/z"][()] == 0.3
    with pytest.raises(InputError, match=r"model\.requests: wide cannot be fitted"):
        plan_of(config | {"model": model | {"requests": ["wide"]}})
