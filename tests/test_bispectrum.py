"""The bispectrum against sums over every triple, against closed forms, and on bad input."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
import triangles
from direct import mean_bessel
from samples import CORNER, clumpy, uniform
from scipy.special import spherical_in
from test_recovery import assert_unbiased, deviations, limit

from pairspec import (
    Catalog,
    InputError,
    bispectrum,
    combine_regions,
    load,
    plot,
    power_spectrum,
    sample_covariance,
)
from pairspec.counting import Engine, TripleLayout, count_triple_term
from pairspec.counting.randoms import subset_labels
from pairspec.counting.tree import sort
from pairspec.estimators.kernels import binned_bessel
from pairspec.mocks import BOSS_PATCH, Clusters, PeriodicBox
from pairspec.quadrature import radial_rule

ALL = tuple(range(11))


def with_twins(rows):
    return np.vstack([rows, rows[:40] * [1, 1, 1, 0.7], rows[:5]])


BOXES = {
    "clumps": (clumpy(500, 100, 1), 100, {"r0": 25, "k": "0:1:0.25", "ells": ALL}),
    "poisson": (uniform(600, 90, 2), 90, {"r0": 20, "k": "1.5,1.8,1.85", "ells": (3, 0, 1)}),
    "signs": (
        clumpy(500, (60, 70, 95), 3, weights=(-1, 2)),
        (60, 70, 95),
        {"r0": 15, "k": "1,2,3"},
    ),
    "twins": (with_twins(uniform(400, 80, 4)), 80, {"r0": 20, "k": "0.2:1:0.4"}),
    "dense": (uniform(2400, 40, 5), 40, {"r0": 10, "k": "0.5,1,2", "ells": (0, 1)}),
}
SURVEYS = {
    "clumps": (clumpy(250, 80, 1, CORNER), 3, {"r0": 25, "k": "0:1:0.25", "ells": (0, 7, 10)}),
    "poisson": (uniform(250, 80, 2, CORNER), 1, {"r0": 20, "k": "2,2.4,2.5", "phi": "quadratic"}),
    "signs": (clumpy(250, 80, 3, CORNER, (-1, 3)), 2, {"r0": 20, "k": "0.2,0.6,1", "phi": "none"}),
    "twins": (with_twins(uniform(200, 80, 4, CORNER)), 4, {"r0": 30, "k": "0.1,0.3", "ells": (1,)}),
}
RANDOMS = uniform(900, 80, 50, CORNER, weights=(10, 30))


@functools.cache
def direct_box(case):
    data, box, request = BOXES[case]
    result = bispectrum(data, box=box, **request)
    nodes = 144 if case in ("poisson", "dense") else 60  # with no signal, large terms cancel
    return triangles.periodic(data, box, result.bins, result.ells, result.r0, nodes)


@functools.cache
def direct_survey(case):
    data, subsets, request = SURVEYS[case]
    result = bispectrum(data, RANDOMS, subsets=subsets, **request)
    labels = subset_labels(len(RANDOMS), subsets, 0)
    parts = [RANDOMS[labels == index] for index in range(subsets)]
    density = triangles.stored_inverse_density(result.triple_correction)
    return triangles.survey(data, parts, result.bins, result.ells, result.r0, density)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("case", BOXES)
@pytest.mark.slow
def test_boxes_against_every_triple(case, isa, threads):
    data, box, request = BOXES[case]
    result = bispectrum(data, box=box, isa=isa, threads=threads, **request)
    assert triangles.worst(result, direct_box(case)) < triangles.TOLERANCE


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("case", SURVEYS)
def test_surveys_against_every_triple(case, isa, threads):
    data, subsets, request = SURVEYS[case]
    result = bispectrum(data, RANDOMS, subsets=subsets, isa=isa, threads=threads, **request)
    assert triangles.worst(result, direct_survey(case)) < triangles.TOLERANCE


@pytest.mark.parametrize("ell", ALL)
def test_kernels_of_every_order(ell):
    r = np.geomspace(1e-4, 200, 400)
    expected = mean_bessel(ell, 0.2, 0.7, r)
    np.testing.assert_allclose(binned_bessel(ell, 0.2, 0.7, r), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("chunks", "shares"), [(1, 3), (4, 2), (40, 1)])
def test_chunks_and_ranks_add_up(chunks, shares):
    rows = clumpy(3000, 100, 1), uniform(2000, 100, 2), uniform(2500, 100, 3)
    data, *subsets = (sort(Catalog(x[:, :3], x[:, 3]), None).probed(15, None) for x in rows)
    count = functools.partial(
        count_triple_term, "NNN", data, subsets, TripleLayout(15, 32, 6, None)
    )
    places = itertools.product(range(chunks), range(shares))
    first, *rest = (count(Engine(2, None, None, i, chunks, j, shares)) for i, j in places)
    total, whole = sum(rest, first).whole("NNN"), count(Engine(1)).whole("NNN")
    assert (total.pairs, total.coincident) == (whole.pairs, 0)
    assert total.norm == pytest.approx(whole.norm, rel=1e-12)
    np.testing.assert_allclose(
        total.moments, whole.moments, atol=1e-11 * np.abs(whole.moments).max()
    )


def test_a_tile_at_a_time():
    """A halo of more points than a tile holds."""
    data = np.vstack([uniform(300, 60, 1), uniform(2200, 6, 2, corner=57.0)])
    centres = sort(Catalog(data[:, :3], data[:, 3]), (60, 60, 60))
    table = count_triple_term("DDD", centres, [], TripleLayout(15, 16, 1, (60, 60, 60)), Engine())
    expected = 0
    for centre in data:
        r = np.linalg.norm(triangles.separations(centre, data, 60), axis=1)
        w = data[:, 3] * triangles.window(r / 15) * (r > 0)
        expected += centre[3] * (w.sum() ** 2 - w @ w)
    assert table.whole("DDD").moments[0, 0, 0] == pytest.approx(expected, rel=1e-6)


def test_cola_box(reference, isa):
    positions = np.load(reference / "cola_box" / "positions.npy")[::7]
    table = np.loadtxt(reference / "cola_box" / "bispectrum_direct.txt")
    result = bispectrum(positions, box=512, r0=30, k="0.2:1:0.2", isa=isa)
    assert triangles.worst(result, table[:, 4:].T.reshape(5, 4, 4)) < 5e-4


def test_the_stand_in_for_hipster(reference, command):
    np.savetxt("points.txt", np.load(reference / "cola_box" / "positions.npy")[::7])
    np.savetxt("k.txt", np.arange(4)[:, None] * 0.2 + [0.2, 0.4], delimiter="\t")
    line = "hipster bispectrum --dat points.txt --l_max 4 --R0 30 --k_bin k.txt --f_rand 20"
    assert command(*line.split())[0] == 0
    ours = np.loadtxt("output/hipster_bispectrum_n4_l4_R030.txt")
    theirs = np.loadtxt(reference / "cola_box" / "bispectrum_hipster.txt")[:, 4:]
    assert np.max(np.abs(ours - theirs) / theirs[:, :1]) < 0.01  # its randoms' noise is 0.7%


CLUSTERS = Clusters(density=2e-4, sigma_perp=1.5, sigma_par=2.5)
REQUEST = {"r0": 25, "k": "0.2:0.8:0.2", "ells": (0, 1, 2)}
TRUTH = CLUSTERS.bispectrum(REQUEST["k"], REQUEST["ells"])
HOLED = replace(BOSS_PATCH, ra=(-8, 8), dec=(-8, 8), holes=250, hole_radius=0.3)


def test_the_closed_form_of_round_clusters():
    """B is exp(−σ² (k1² + k2² + k1 k2 cos θ)) / n², a series in modified Bessel functions."""
    (k1, k2), (v1, v2) = radial_rule(np.array([0.2, 0.5, 0.9]), 20)
    for ell, ours in enumerate(Clusters(1e-3, 2, 2).bispectrum([0.2, 0.5, 0.9])):
        values = spherical_in(ell, 4 * np.outer(k1, k2)) * np.exp(-4 * (k1[:, None] ** 2 + k2**2))
        expected = (-1) ** ell * (2 * ell + 1) * v1 @ values @ v2 / v1.sum() / v2.sum() * 1e6
        assert ours[0, 1] == pytest.approx(expected, rel=1e-9)


def test_clusters_in_a_box():
    geometry = PeriodicBox(300, 6e-4)
    results = [bispectrum(CLUSTERS.sample(geometry, i), box=300, **REQUEST) for i in range(60)]
    samples = [result.multipoles for result in results]
    assert_unbiased(samples, TRUTH)
    assert np.std(samples, axis=0)[0, 0, 0] / np.sqrt(60) < 0.02 * TRUTH[0, 0, 0]


@pytest.mark.slow
def test_poisson_points_give_zero():
    boxes = [bispectrum(uniform(2000, 120, i), box=120, **REQUEST) for i in range(50)]
    assert_unbiased([result.multipoles for result in boxes], 0)
    cone = replace(HOLED, ra=(-3, 3), dec=(-3, 3), holes=30)
    cones = [
        bispectrum(cone.randoms(1, 2 * i), cone.randoms(2, 2 * i + 1), **REQUEST) for i in range(30)
    ]
    assert_unbiased([result.multipoles for result in cones], 0)


def measure_holed_cone():
    """Each mock has its own randoms, so that their noise is part of the scatter."""
    return [
        bispectrum(CLUSTERS.sample(HOLED, i), HOLED.randoms(4, i), **REQUEST) for i in range(60)
    ]


@pytest.mark.slow
def test_clusters_through_a_holed_cone():
    results = measure_holed_cone()
    assert_unbiased([result.multipoles for result in results], TRUTH)
    without = [bispectrum(result, **REQUEST, phi="none").multipoles for result in results]
    assert np.abs(deviations(without, TRUTH)).max() > 2 * limit(without)


def test_phi_of_a_cube():
    """A triangle fits in a cube in a volume that its extents along the axes give."""
    result = bispectrum(uniform(3000, 150, 1), uniform(60_000, 150, 2), subsets=3, r0=25, k="0,1")
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(40_000, 3, 3))).Q
    for r1, r2, cosine in [(2, 3, 0), (3, 18, 0.5), (10, 20, -0.8), (15, 15, 0.3), (20, 20, -0.3)]:
        corners = np.array([[0, 0, 0], [r1, 0, 0], [r2 * cosine, r2 * np.sqrt(1 - cosine**2), 0]])
        exact = np.prod(150 - np.ptp(corners @ turns, axis=1), axis=1).mean() / 150**9
        fitted = result.triple_correction.inverse_density(r1, r2, cosine).item()
        assert fitted * exact == pytest.approx(1, abs=0.01)


@pytest.fixture(scope="module")
def measured():
    return bispectrum(SURVEYS["clumps"][0], RANDOMS, r0=25, k="0:1:0.25")


def test_saved_triples_serve_other_bins_and_the_power_spectrum(measured):
    data, request = SURVEYS["clumps"][0], {"r0": 25, "k": "0.1,0.4,0.9", "ells": (2, 1)}
    anew = bispectrum(data, RANDOMS, **request).multipoles
    assert triangles.worst(bispectrum(measured, **request), anew) < 1e-5
    power = {"r0": 25, "k": "0:1:0.25"}
    expected = power_spectrum(data, RANDOMS, **power)
    np.testing.assert_allclose(power_spectrum(measured, **power).multipoles, expected.multipoles)
    with pytest.raises(InputError, match="hold no triples"):
        bispectrum(expected, **power)
    for change in ({"r0": 20}, {"ells": 5}, {"k": "0,2.1"}):
        with pytest.raises(InputError, match="serve R0 = 25 alone, ℓ up to 4"):
            bispectrum(measured, **power | change)


def test_regions_combine_as_one_catalogue():
    """Far apart, and with randoms in proportion. What is left is of the order of 1/N."""
    rows = clumpy(6000, 200, 1, CORNER), uniform(12_000, 200, 2, CORNER)
    other = clumpy(3000, 170, 3, -CORNER), uniform(6000, 170, 4, -CORNER)
    other[1][:, 3] *= (
        rows[1][:, 3].sum() / rows[0][:, 3].sum() * other[0][:, 3].sum() / other[1][:, 3].sum()
    )
    request = {"r0": 20, "k": "0.2,0.5,1"}
    whole = bispectrum(*map(np.vstack, zip(rows, other, strict=True)), subsets=1, **request)
    parts = [bispectrum(*region, subsets=1, **request).counts for region in (rows, other)]
    assert triangles.worst(bispectrum(combine_regions(parts), **request), whole.multipoles) < 5e-3


@pytest.mark.filterwarnings("ignore:there is no precision matrix")
def test_the_data_vector_holds_each_pair_of_bins_once():
    request = {"r0": 15, "k": "0.2,0.5,0.8,1"}
    results = [bispectrum(clumpy(500, 60, i), box=60, ells=(1, 0), **request) for i in range(25)]
    assert (
        triangles.worst(bispectrum(results[0], ells=(1, 0), **request), results[0].multipoles) == 0
    )
    powers = [power_spectrum(result, ells=0, **request) for result in results]
    joint = sample_covariance({"P": powers, "B": results})
    assert joint.precision.shape == (3 + 2 * 6, 3 + 2 * 6)
    assert joint.blocks["B"].cells[4].tolist() == [0.5, 0.8, 0.8, 1]
    pair = [[p.multipole(0)[1], b.multipole(0)[2, 1]] for p, b in zip(powers, results, strict=True)]
    assert joint.covariance[1, 3 + 6 + 4] == pytest.approx(np.cov(np.transpose(pair))[0, 1])


def test_the_command_and_its_files(command, measured):
    np.save("data.npy", SURVEYS["clumps"][0])
    np.save("randoms.npy", RANDOMS)
    line = "bispectrum data.npy --randoms randoms.npy --r0 25 --k 0:1:0.25"
    assert command(*line.split(), "-o", "b.txt", "-o", "b.h5", "-o", "b.png")[0] == 0
    table = np.loadtxt("b.txt")
    assert table[6, :4].tolist() == [0.25, 0.5, 0.5, 0.75]
    np.testing.assert_array_equal(table[:, 4:].T.reshape(5, 4, 4), load("b.h5").multipoles)
    assert triangles.worst(load("b.h5"), measured.multipoles) < 1e-9
    curve = {line.get_label(): line for line in plot(measured).axes[-1].lines}
    expected = measured.k**2 * np.diag(measured.multipole(3))
    np.testing.assert_allclose(curve[r"$\ell = 3$"].get_ydata(), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"box": 80, "r0": 21}, "at most a quarter of the shortest side, 20"),
        ({"randoms": RANDOMS, "r0": 120}, "too large for this footprint"),
        ({"randoms": RANDOMS[:400], "r0": 20, "subsets": 200}, "too few"),
        ({"box": 80, "r0": 20, "k": "0,50"}, "over the limit of 256"),
        ({"box": 80, "r0": 20, "k": "0:1:0.001"}, "more than the limit of 200"),
        ({"box": 80, "r0": 20, "ells": 11}, "from 0 to 10"),
        ({"box": 80, "r0": 20, "data2": RANDOMS}, "of one tracer"),
        ({"box": 80, "r0": 20, "data": [[0, 0, 0], [70, 70, 70]]}, "make no triples"),
    ],
)
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_refusals(arguments, message):
    data = uniform(300, 80, 1, 0.0 if "box" in arguments else CORNER)
    with pytest.raises(InputError, match=message):
        bispectrum(**{"data": data, "k": "0,1"} | arguments)


def test_adding_counts_keeps_their_triples():
    """Counts that are added to themselves have each triple twice, and so twice the coverage."""
    counts = bispectrum(uniform(300, 80, 1), box=80, r0=15, k=[0.2, 0.6], ells=0).counts
    ddd, pairs_alone = counts.triples.tables["DDD"], replace(counts, triples=None)
    np.testing.assert_array_equal((pairs_alone + counts).triples.tables["DDD"].moments, ddd.moments)
    twice = (counts + counts).triples
    np.testing.assert_array_equal(twice.tables["DDD"].moments, 2 * ddd.moments)
    assert twice.coverage == {"DDD": 2}
