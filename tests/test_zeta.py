"""The three-point correlation function against sums over every triple, and against closed forms."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import triangles
from samples import CORNER, clumpy, uniform
from scipy.special import spherical_in
from suites import SURVEY, assert_same, plan_of, survey, work, write
from test_bispectrum import HOLED, with_twins
from test_recovery import assert_unbiased

from pairspec import (
    InputError,
    PairspecWarning,
    bispectrum,
    combine_regions,
    correlation_function,
    load,
    three_point_function,
    window_matrix,
)
from pairspec.counting.randoms import subset_labels
from pairspec.mocks import Clusters, PeriodicBox
from pairspec.quadrature import bin_rule

BOX = (60, 70, 95)
BOXES = {
    "clumps": (
        with_twins(clumpy(400, BOX, 3, weights=(-1, 2))),
        [[0, 4], [4, 9], [11, 15]],
        (3, 0),
    ),
    "poisson": (uniform(700, BOX, 2), [[5, 10], [10, 15]], (0, 1, 2)),
}
DATA, RANDOMS = with_twins(clumpy(120, 50, 1, CORNER, scale=3)), uniform(500, 50, 2, CORNER)
REQUEST = {"r": "5,12,16,20", "ells": (0, 1), "subsets": 2}


@functools.cache
def direct_box(case):
    data, bins, ells = BOXES[case]
    return triangles.periodic_zeta(data, BOX, np.array(bins, float), ells)


@pytest.mark.parametrize("case", BOXES)
def test_boxes_against_every_triple(case, isa):
    data, bins, ells = BOXES[case]
    result = three_point_function(data, box=BOX, r=bins, ells=ells, isa=isa)
    assert triangles.worst(result, direct_box(case)) < triangles.TOLERANCE


@functools.cache
def direct_survey():
    parts = [RANDOMS[subset_labels(len(RANDOMS), 2, 0) == index] for index in range(2)]
    return triangles.survey_zeta(DATA, parts, np.array([[5, 12], [12, 16], [16, 20]]), 6)[:2]


def test_a_survey_against_every_triple(isa):
    result = three_point_function(DATA, RANDOMS, isa=isa, **REQUEST)
    assert triangles.worst(result, direct_survey()) < triangles.TOLERANCE


CLUSTERS = Clusters(density=2e-4, sigma_perp=3, sigma_par=3)
BINS = np.array([[3.0, 7], [7, 11]])


def exact_clusters():
    """ζ is a Gaussian in r1² + r2² − r1 r2 cos θ, and so a series in modified Bessel functions."""
    r, shares = bin_rule(BINS, 12)
    r1, r2, variance = r[:, :, None, None], r, 3 * CLUSTERS.sigma_perp**2
    peak = (2 * np.pi * variance) ** -3 * 3**1.5 / CLUSTERS.density**2
    gaussian = peak * np.exp(-(r1**2 + r2**2) / variance)
    series = [(2 * ell + 1) * spherical_in(ell, r1 * r2 / variance) * gaussian for ell in range(3)]
    return np.einsum("lapbq,ap,bq->lab", series, shares, shares)


def assert_recovers_the_clusters(results, precision):
    samples, truth = [result.multipoles for result in results], exact_clusters()
    assert_unbiased(samples, truth)
    assert np.std(samples, axis=0)[0, 0, 0] / np.sqrt(len(samples)) < precision * truth[0, 0, 0]


def test_clusters_in_a_box():
    mocks = (CLUSTERS.sample(PeriodicBox(250, 6e-4), seed) for seed in range(30))
    assert_recovers_the_clusters([three_point_function(x, box=250, r=BINS) for x in mocks], 0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("few_probes")
def test_clusters_through_a_holed_cone():
    """Each mock has its own randoms, so that their noise is part of the scatter."""
    cone = replace(HOLED, ra=(-6, 6), dec=(-6, 6), holes=140)
    mocks = ((CLUSTERS.sample(cone, seed), cone.randoms(6, seed)) for seed in range(30))
    assert_recovers_the_clusters([three_point_function(*x, r=BINS, subsets=1) for x in mocks], 0.03)


@pytest.fixture(scope="module")
def measured():
    return three_point_function(DATA, RANDOMS, **REQUEST)


@pytest.mark.parametrize("geometry", [{"randoms": RANDOMS, "subsets": 2}, {"box": 80}])
def test_saved_triples_serve_wider_bins_and_xi(geometry):
    data = DATA if "randoms" in geometry else clumpy(500, 80, 1)
    saved = three_point_function(
        data, r="1:20:1" if "box" in geometry else REQUEST["r"], **geometry
    )
    request = {"r": "5,12,20", "ells": 0}
    for function in (three_point_function, correlation_function):
        anew = function(data, **request, **geometry).multipoles
        assert triangles.worst(function(saved, **request), anew) < triangles.TOLERANCE


def test_saved_triples_that_do_not_suit(measured):
    for change in ({"r": "5,10"}, {"r": "5,12", "ells": 2}):
        with pytest.raises(InputError, match="ℓ up to 1, and bins with edges among 5, 12, 16, 20"):
            three_point_function(measured, **{"ells": 0} | change)
    with pytest.raises(InputError, match="were counted in bins of r"):
        bispectrum(measured, r0=20, k="0.2,0.4", ells=0)
    with pytest.raises(InputError, match="hold no triples in bins of r"):
        three_point_function(bispectrum(DATA, RANDOMS, r0=20, k="0.2,0.4"), r="5,20")


def test_a_region_and_its_mirror_image(measured):
    other = three_point_function(*(x * [-1, -1, -1, 1] for x in (DATA, RANDOMS)), **REQUEST)
    counts = combine_regions([measured.counts, other.counts])
    whole = three_point_function(counts, r=REQUEST["r"], ells=(0, 1))
    assert triangles.worst(whole, measured.multipoles) < 1e-5


def test_bins_without_random_triples_are_undefined():
    with pytest.warns(PairspecWarning, match="in 1 of the bins the randoms make too few triples"):
        result = three_point_function(DATA, RANDOMS, r="0,1,20", subsets=1, diagonal=True)
    assert np.isnan(result.multipoles).tolist() == [[True, False]] * 3


@pytest.mark.parametrize(
    ("r", "message"),
    [("5,21", "at most a quarter of the shortest side, 20"), ("0:15:0.05", "the limit of 256")],
)
def test_refusals(r, message):
    with pytest.raises(InputError, match=message):
        three_point_function(uniform(300, 80, 1), box=80, r=r)


def test_zeta_has_no_window_matrix(measured):
    with pytest.raises(InputError, match="P, ξ or B have a window matrix, and the first"):
        window_matrix(measured)


def test_the_command_and_its_files(command, measured):
    np.save("data.npy", DATA)
    np.save("randoms.npy", RANDOMS)
    line = "zeta data.npy --randoms randoms.npy --subsets 2 --r 5,12,16,20 --ells 0,1"
    assert command(*line.split(), "-o", "z.txt", "-o", "z.h5")[0] == 0
    assert "r1_min r1_max r2_min r2_max zeta0 zeta1" in Path("z.txt").read_text()
    table = np.loadtxt("z.txt")
    assert table[5, :4].tolist() == [12, 16, 16, 20]
    np.testing.assert_array_equal(table[:, 4:].T.reshape(2, 3, 3), load("z.h5").multipoles)
    assert triangles.worst(load("z.h5"), measured.multipoles) < 1e-9
    line = "zeta z.h5 --r 5,12,16,20 --ells 1,0 --diagonal -o d.txt"
    assert command(*line.split())[0] == 0
    np.testing.assert_allclose(np.loadtxt("d.txt")[:, 4:], table[::4, :3:-1])


@pytest.mark.filterwarnings("ignore:there is no precision matrix")
def test_a_workflow_and_its_reruns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files, request = survey(".", "ab"), {"r": "10:25:5", "ells": [0, 1]}
    config = SURVEY | {"three_point_functions": {"z": request}, "joint": {"both": ["fine", "z"]}}
    work(config := config | {"chunks": 2})
    expected = [three_point_function(files[f"mock_{x}"], files["randoms"], **request) for x in "ab"]
    assert_same("results/zeta/z/a.h5", expected[0])
    covariance = np.cov([x.vector for x in expected], rowvar=False)
    np.testing.assert_allclose(
        load("results/covariance/both/sample.h5").covariance[-12:, -12:], covariance, rtol=1e-5
    )
    theories = [name for stage, name in plan_of(config | {"theory": {}}).jobs if stage == "theory"]
    assert theories == ["fine"]
    assert work(config | {"three_point_functions": {"z": {"r": [10, 20], "ells": [0]}}}) == []


def test_a_workflow_keeps_other_bins_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = write(".", box_1=clumpy(1500, 80, 1))["box_1"]
    requests = {"a": {"r": [2, 9, 20]}, "b": {"r": [2, 11, 20], "diagonal": True}}
    work({"catalogs": {"mocks": "box_{id}.txt", "box": 80}, "three_point_functions": requests})
    for name, request in requests.items():
        assert_same(f"results/zeta/{name}/1.h5", three_point_function(rows, box=80, **request))
