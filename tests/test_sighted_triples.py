"""The counted bispectrum's multipoles about the line of sight."""

import functools
from pathlib import Path

import numpy as np
import pytest
import triangles
from samples import clumpy, uniform
from suites import SURVEY, assert_same, survey, work, write
from test_bispectrum import with_twins
from test_recovery import assert_unbiased

from pairspec import InputError, bispectrum, combine_regions, load, theory_covariance
from pairspec.counting.randoms import subset_labels
from pairspec.mocks import Clusters, PeriodicBox
from pairspec.quadrature import bin_rule

NAMES = ("000", "110", "202", "022", "112", "134", "444")
BOX = (60, 70, 95)
IN_BOX = with_twins(clumpy(300, BOX, 3, weights=(-1, 2)))
REQUEST = {"r0": 15, "k": "0.2,0.6,1.3", "multipoles": NAMES}
NEAR = np.array(
    [-30.0, 40.0, -60.0]
)  # so that the line of sight turns much, and passes the equator
DATA, RANDOMS = with_twins(clumpy(100, 70, 1, NEAR)), uniform(330, 70, 2, NEAR, weights=(10, 30))


def assert_each_close(result, expected):
    """Each multipole is compared with its own largest bin."""
    errors = np.abs(result.multipoles - expected).max(axis=(1, 2))
    assert np.all(errors < triangles.TOLERANCE * np.abs(expected).max(axis=(1, 2)))


@functools.cache
def direct_box(los):
    names, bins = NAMES if los == "x" else ("202", "112"), [[0.2, 0.6], [0.6, 1.3]]
    return names, triangles.periodic(IN_BOX, BOX, bins, names, 15, 60, "xyz".index(los))


@pytest.mark.parametrize("los", "xyz")
def test_a_box_against_every_triple(los, isa):
    names, expected = direct_box(los)
    result = bispectrum(IN_BOX, box=BOX, los=los, isa=isa, **REQUEST | {"multipoles": names})
    assert_each_close(result, expected)
    assert result.header["los"] == los


@pytest.fixture(scope="module")
def measured():
    return bispectrum(DATA, RANDOMS, subsets=2, **REQUEST)


@pytest.fixture(scope="module")
def direct_survey(measured):
    parts = [RANDOMS[subset_labels(len(RANDOMS), 2, 0) == index] for index in range(2)]
    density = triangles.stored_inverse_density(measured.triple_correction)
    return triangles.survey(DATA, parts, measured.bins, NAMES, 15, density)


def test_a_survey_against_every_triple(direct_survey, isa):
    assert_each_close(bispectrum(DATA, RANDOMS, subsets=2, isa=isa, **REQUEST), direct_survey)


def exact_clusters(model, bins, names):
    """Projects the product of the three sides' Gaussians onto each S, as [name, k1, k2]."""
    k, shares = bin_rule(np.array(bins), 5)
    mu, weights = np.polynomial.legendre.leggauss(16)
    mu1, mu2, azimuths = np.meshgrid(mu, mu, (np.arange(12) + 0.5) * np.pi / 12, indexing="ij")
    cosines = mu1 * mu2 + np.sqrt((1 - mu1**2) * (1 - mu2**2)) * np.cos(azimuths)
    k1, k2 = k.reshape(-1, 1, 1, 1, 1), k.reshape(-1, 1, 1, 1)
    along = (k1 * mu1) ** 2 + (k2 * mu2) ** 2 + k1 * mu1 * k2 * mu2
    across = k1**2 + k2**2 + k1 * k2 * cosines - along
    values = np.exp(-along * model.sigma_par**2 - across * model.sigma_perp**2) / model.density**2
    shapes = [triangles.inverse_norm(x) * triangles.shape(x, cosines, mu1, mu2) for x in names]
    means = np.einsum("pqijk,nijk,i,j->npq", values, shapes, weights / 2, weights / 2) / 12
    return np.einsum("napbq,ap,bq->nab", means.reshape(-1, *k.shape, *k.shape), shares, shares)


def test_stretched_clusters_in_a_box():
    model, geometry = Clusters(2e-4, sigma_perp=1.2, sigma_par=2.5), PeriodicBox(250, 6e-4)
    request = {"r0": 25, "k": "0.2,0.4,0.6", "multipoles": ("000", "202", "112", "222", "404")}
    results = [bispectrum(model.sample(geometry, i), box=250, **request) for i in range(24)]
    samples = [result.multipoles for result in results]
    assert_unbiased(samples, truth := exact_clusters(model, results[0].bins, results[0].ells))
    assert np.std(samples, axis=0)[1, 1, 0] / np.sqrt(24) < 0.05 * abs(truth[1, 1, 0])


def test_saved_triples_serve_isotropic_multipoles_and_the_diagonal(measured):
    bins = {"r0": 15, "k": REQUEST["k"]}
    isotropic = bispectrum(DATA, RANDOMS, subsets=2, ells=(0, 1), **bins)
    assert isotropic.counts.triples.layout.sight is None
    assert triangles.worst(isotropic, measured.multipoles[:2]) < 1e-5
    diagonal = bispectrum(measured, multipoles="202,110", diagonal=True, **bins)
    expected = [np.diag(measured.multipole(name)) for name in ("202", "110")]
    np.testing.assert_allclose(diagonal.multipoles, expected)
    with pytest.raises(InputError, match="serve L up to 0, but the request has L = 2"):
        bispectrum(isotropic, multipoles="202", **bins)


def test_a_region_and_its_mirror_image(measured):
    """Both have the same triples. Together they have twice as many, and eight times the norm."""
    mirrored = [x * [-1, -1, -1, 1] for x in (DATA, RANDOMS)]
    other = bispectrum(*mirrored, subsets=2, **REQUEST)
    whole = bispectrum(combine_regions([measured.counts, other.counts]), **REQUEST)
    tables = [x.counts.triples.excess() for x in (whole, measured)]
    ours, expected = (x.sums((0, 2, 2)) / x.norm for x in tables)
    np.testing.assert_allclose(4 * ours, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("choice", [{"multipoles": "000"}, {"diagonal": True}])
def test_there_is_no_theory_covariance(choice):
    like = bispectrum(IN_BOX, box=BOX, r0=15, k="0.2,0.6", **choice)
    with pytest.raises(InputError, match=r"no model of multipoles or a diagonal.*of mocks"):
        theory_covariance(IN_BOX, box=BOX, like=like)


def test_the_command_and_its_files(command, measured):
    np.save("data.npy", DATA)
    np.save("randoms.npy", RANDOMS)
    line = "--r0 15 --k 0.2,0.6,1.3 --multipoles 000,202"
    first = f"bispectrum data.npy --randoms randoms.npy --subsets 2 {line} -o b.h5"
    assert command(*first.split())[0] == 0
    assert triangles.worst(load("b.h5"), measured.multipoles[[0, 2]]) < 1e-5
    assert command(*f"bispectrum b.h5 {line} --diagonal -o b.txt".split())[0] == 0
    np.testing.assert_allclose(np.loadtxt("b.txt")[:, 5], np.diag(load("b.h5").multipole("202")))
    assert "centre" in Path("b.txt").read_text()


SIGHTED = {"r0": 20, "k": "0.2:1:0.4", "multipoles": ["000", "202"]}


def test_a_workflow_counts_each_axis_of_a_box_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = write(".", box_1=clumpy(1500, (80, 90, 100), 1))["box_1"]
    catalogs = {"mocks": "box_{id}.txt", "box": [80, 90, 100]}
    work({"catalogs": catalogs, "bispectra": {x: SIGHTED | {"los": x} for x in "xz"}, "chunks": 2})
    for los in "xz":
        expected = bispectrum(rows, box=(80, 90, 100), los=los, **SIGHTED)
        assert_same(f"results/bispectrum/{los}/1.h5", expected)


@pytest.mark.filterwarnings("ignore:there is no precision matrix")
def test_a_workflow_in_a_survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = survey(".", "ab")
    config = SURVEY | {"spectra": {}, "bispectra": {"b": SIGHTED}}
    work(config)
    assert_same(
        "results/bispectrum/b/a.h5", bispectrum(files["mock_a"], files["randoms"], **SIGHTED)
    )
    assert np.loadtxt("results/covariance/b/sample.txt").shape == (3 + 4, 3 + 4)
    assert work(config | {"bispectra": {"b": SIGHTED | {"diagonal": True}}}) == []
