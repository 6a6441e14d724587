"""The jackknife of two tracers, of several regions and of a box, against direct sums and mocks."""

from dataclasses import replace
from pathlib import Path

import direct
import numpy as np
import pytest
import weighted
from numpy.polynomial.legendre import leggauss
from samples import CORNER, clumpy, uniform
from scipy import stats
from suites import plan_of, work, write

import pairspec
from pairspec import Catalog, InputError, PairspecWarning, jackknife_covariance, load
from pairspec.covariance.cuts import cuboids_of, regions_of
from pairspec.mocks import Clusters, PeriodicBox

POWER = {"r0": 25, "k": "0.2:1:0.4", "ells": (0, 2)}
BINS = np.array([[0.2, 0.6], [0.6, 1]])
WP = {"rp": "4:24:10", "pi_max": 10}
SOUTH = CORNER * [1, 1, -2]
DATA, DATA2 = clumpy(400, 100, 1, CORNER), clumpy(300, 100, 2, CORNER)
RANDOMS = uniform(900, 100, 3, CORNER)
RANDOMS2 = {
    "own": uniform(700, 100, 4, CORNER),
    "shared": RANDOMS,
    "reweighted": np.column_stack([RANDOMS[:, :3], RANDOMS[::-1, 3]]),
}
# The south is denser, and has more randoms per galaxy, with weights on another scale.
REGIONS = {
    "data": {"N": DATA, "S": clumpy(200, 70, 5, SOUTH)},
    "randoms": {"N": RANDOMS, "S": uniform(800, 70, 6, SOUTH, weights=(20, 30))},
}
BOX = np.array([60.0, 70, 110])


pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def knife(*catalogs, **options):
    return jackknife_covariance(*catalogs, **options, threads=1)


def kept(number):
    """The weight of a pair that has 0, 1 or 2 ends in the jackknife region that is left out."""
    return np.array([1, 1 - number / (2 + 2**0.5 * (number - 1)), 0])


def with_flags(number, index, guide, *catalogs):
    """Adds a column that says whether each point is in this jackknife region of the `guide`."""
    every = [Catalog(x[:, :3], x[:, 3]) for x in (guide, *catalogs)]
    labels = regions_of(every[1:], every[0], number)
    return [np.column_stack([x, y == index]) for x, y in zip(catalogs, labels, strict=True)]


def pairs_without(a, b, number, box=None, los=None):
    """Returns the separations within 25, their μ and weights, and the weight of all pairs."""
    d = b[None, :, :3] - a[:, None, :3]
    d -= 0 if box is None else box * np.round(d / box)
    r = np.linalg.norm(d, axis=-1)
    w = np.outer(a[:, 3], b[:, 3]) * (r > 0)
    w *= kept(number)[np.add.outer(a[:, 4], b[:, 4]).astype(int)]
    i, j = np.nonzero((r > 0) & (r < 25))
    sight = a[i, :3] + b[j, :3] * (los != "firstpoint")
    sight = sight if box is None else np.eye(3)[["xyz".index(los)]]
    mu = np.sum(d[i, j] * sight, axis=1) / r[i, j] / np.linalg.norm(sight, axis=1)
    return d[i, j], direct.Pairs(r[i, j], mu, w[i, j], a is b), w.sum()


def survey_terms(data, randoms, data2, randoms2, number, los=None):
    """Returns the normalised DD, RR, DR and RD with their signs, and the norm of DD."""
    ends = (1, data, data2), (1, randoms, randoms2), (-1, data, randoms2), (-1, randoms, data2)
    found = [(sign, *pairs_without(a, b, number, los=los)[1:]) for sign, a, b in ends]
    return [(sign, replace(x, w=x.w / norm)) for sign, x, norm in found], found[0][2]


def assert_power(values, terms):
    rr = [x for _, x in terms[1::4]]
    rr = direct.Pairs(*(np.hstack([getattr(x, y) for x in rr]) for y in ("r", "mu", "w")), True)
    expected, sigma = direct.power(terms, BINS, (0, 2), 25, direct.quadratic_density(rr, 25))
    assert np.max(np.abs(values - expected.ravel()) / sigma.ravel()) < direct.TOLERANCE


def assert_mean(result, name, expected):
    """float32 may move a pair to another bin, so the tolerance is a small share of the error."""
    ours = result.of([name])
    assert np.max(np.abs(ours.mean - expected.vector) / ours.sigma) < direct.TOLERANCE


def test_a_realisation_with_the_first_point_as_line_of_sight_equals_the_direct_sum():
    """The observer is close, so that the two points of a pair give clearly different μ."""
    data, randoms = (x - [*CORNER + 30, 0] for x in (DATA, RANDOMS))
    like = pairspec.xi_smu(data, randoms, s="8:24:8", mu_bins=4, los="firstpoint")
    options = POWER | {"phi": "quadratic", "subsets": 1, "mu_orders": 16, "like": like}
    result = knife(data, randoms, regions=5, los="firstpoint", **options)
    rows = with_flags(5, 3, randoms, data, randoms)
    terms = survey_terms(*rows, *rows, 5, "firstpoint")[0]
    assert_power(result.of(["P"]).samples[3], terms)
    sums = [sign * weighted.histogram(x, np.array([8, 16, 24]), 4)[0] for sign, x in terms]
    expected = (sum(sums) / sums[1]).T.ravel()
    np.testing.assert_allclose(result.of(["xi_smu"]).samples[3], expected, atol=2e-4)


# Two tracers


@pytest.mark.parametrize("kind", RANDOMS2)
def test_a_realisation_of_two_tracers_equals_the_direct_sum(kind):
    second = {"data2": DATA2, "randoms2": RANDOMS2[kind]}
    like = pairspec.xi_smu(DATA, RANDOMS, s="8:24:8", mu_bins=4)
    options = POWER | {"phi": "quadratic", "subsets": 1, "mu_orders": 16, "like": like}
    result = knife(DATA, RANDOMS, regions=5, **second, **options)
    rows = with_flags(5, 3, RANDOMS, DATA, RANDOMS, *second.values())
    cross = survey_terms(*rows, 5)[0]
    assert_power(result.of(["P_12"]).samples[3], cross)
    if kind == "own":
        assert_power(result.of(["P_22"]).samples[3], survey_terms(*rows[2:], *rows[2:], 5)[0])
    sums = [sign * weighted.histogram(x, np.array([8, 16, 24]), 4)[0] for sign, x in cross]
    expected = (sum(sums) / sums[1]).T.ravel()
    np.testing.assert_allclose(result.of(["xi_smu_12"]).samples[3], expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", RANDOMS2)
def test_two_tracers_have_the_subsets_and_the_remedies_of_a_measurement(kind):
    first, second = (
        Catalog(x[:, :3], x[:, 3], bitweights=weighted.random_bits(len(x), 16, len(x)))
        for x in (DATA, DATA2)
    )
    options = {"theta_cut": 0.3, "subsets": 2, "seed": 4, "threads": 1}
    options |= {"data2": second, "randoms2": RANDOMS2[kind]}
    if kind == "own":
        options |= {f"shifted{x}": clumpy(800, 100, 7 + len(x), CORNER, scale=4) for x in ("", "2")}
    wp = {"rp": "10:30:10", "pi_max": 2}  # the second bin has RR from subsets
    result = jackknife_covariance(first, RANDOMS, regions=4, **POWER, **wp, **options)
    assert_mean(result, "P_12", pairspec.power_spectrum(first, RANDOMS, **POWER, **options))
    assert_mean(result, "wp_12", pairspec.projected_correlation(first, RANDOMS, **wp, **options))


def test_the_first_tracer_keeps_its_own_jackknife():
    alone = knife(DATA, RANDOMS, regions=4, **POWER)
    both = knife(DATA, RANDOMS, regions=4, **POWER, data2=DATA2, randoms2=RANDOMS2["own"])
    np.testing.assert_array_equal(both.of(["P_11"]).samples, alone.samples)
    np.testing.assert_array_equal(both.weights, alone.weights)


# Several regions


def test_a_realisation_of_two_regions_equals_the_direct_sum():
    options = POWER | {"phi": "quadratic", "subsets": 1}
    result = knife(**REGIONS, survey_regions=["N", "S"], regions=6, **options)
    totals = np.array([x[:, 3].sum() for x in REGIONS["data"].values()])
    shares = np.repeat(totals / totals.sum() / [4, 2], [4, 2])
    np.testing.assert_allclose(result.weights, shares, atol=2 / 800)
    for index in (1, 5):
        terms = []
        for name, number, first in (("N", 4, 0), ("S", 2, 4)):
            data, randoms = (REGIONS[role][name] for role in REGIONS)
            rows = with_flags(number, index - first, randoms, data, randoms)
            own, norm = survey_terms(*rows, *rows, 6)
            terms += [(sign, replace(x, w=x.w * norm / totals.sum() ** 2)) for sign, x in own]
        assert_power(result.samples[index], terms)


def test_a_realisation_of_two_regions_with_values_equals_the_direct_sum():
    """Each region keeps its whole mean value. In the south many marks are zero."""
    marks = {
        "N": np.sin(DATA[:, 0] / 7) - 2,
        "S": 1.0 * (REGIONS["data"]["S"][:, 0] > SOUTH[0] + 50),
    }
    data = {x: Catalog(y[:, :3], y[:, 3], values=marks[x]) for x, y in REGIONS["data"].items()}
    like = pairspec.xi_smu(DATA, RANDOMS, s="8:24:8", mu_bins=2)
    result = knife(data, REGIONS["randoms"], survey_regions="N,S", regions=6, like=like, subsets=1)
    for index in (1, 5):
        excess = rr = 0
        for name, number, first in (("N", 4, 0), ("S", 2, 4)):
            own, randoms = (REGIONS[role][name] for role in REGIONS)
            own, randoms = with_flags(number, index - first, randoms, own, randoms)
            field, mean = own.copy(), np.average(marks[name], weights=own[:, 3])
            field[:, 3] *= marks[name]
            norm = pairs_without(own, own, 6)[2]

            def counted(a, b, without_values, norm=norm):
                sums = weighted.histogram(pairs_without(a, b, 6)[1], np.array([8, 16, 24]), 2)[0]
                return sums * norm / pairs_without(*without_values, 6)[2]

            mixed = counted(field, randoms, (own, randoms)) + counted(
                randoms, field, (own, randoms)
            )
            rr += (own_rr := counted(randoms, randoms, (randoms, randoms)))
            excess += counted(field, field, (own, own)) - mean * mixed + mean**2 * own_rr
        np.testing.assert_allclose(result.samples[index], (excess / rr)[:, 1], atol=2e-4)


def test_the_mean_of_two_regions_is_their_combined_estimate():
    result = knife(**REGIONS, survey_regions="N,S", regions=6, **POWER, **WP, theta_cut=0.1)
    parts = list(zip(*(x.values() for x in REGIONS.values()), strict=True))
    for name, measure, request in (
        ("P", pairspec.power_spectrum, POWER),
        ("wp", pairspec.projected_correlation, WP),
    ):
        counts = [measure(*each, **request, theta_cut=0.1, threads=1).counts for each in parts]
        assert_mean(result, name, measure(pairspec.combine_regions(counts), **request))


# Boxes


def separations():
    """Returns nodes in the sphere of radius 25, as x y z, and their volumes.

    The rule is split at r = 5 and 15, and at μ = 0.
    """
    nodes, weights = leggauss(8)
    edges = np.array([0, 5, 15, 25.0])
    r = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    dr = np.outer(np.diff(edges), weights / 2).ravel()
    mu, dmu = np.hstack([nodes - 1, nodes + 1]) / 2, np.tile(weights / 2, 2)
    r, mu, angle = np.meshgrid(r, mu, 2 * np.pi * (np.arange(24) + 0.5) / 24, indexing="ij")
    across = r * np.sqrt(1 - mu**2)
    volumes = r**2 * np.outer(dr, dmu)[..., None] * 2 * np.pi / 24
    vectors = r * mu, across * np.cos(angle), across * np.sin(angle)  # the line of sight is x
    return np.reshape(vectors, (3, -1)).T, volumes.ravel()


def box_terms(first, second, shifted=None, values=1):
    """Returns the terms of ξ without the last of 2 × 2 × 3 cuboids, each divided by RR.

    Any `values` are those of one tracer.
    """
    mean = np.average(values * np.ones(len(first)), weights=first[:, 3])
    sides, weight = BOX / [2, 2, 3], kept(12)

    def inside(x):
        return np.all(x - BOX * np.floor(x / BOX) >= BOX - sides, axis=-1).astype(int)

    def rr(d):
        both = np.prod((1 - np.abs(d) / sides).clip(0), axis=1) / 12
        return weight[0] * (1 - 2 / 12 + both) + weight[1] * 2 * (1 / 12 - both)

    def outside(x):
        return x[:, 3] * (1 - inside(x[:, :3])) / (11 / 12)

    def counted(a, b):
        d, pairs, _ = pairs_without(
            *(np.column_stack([x[:, :3], x[:, 3] * values, inside(x[:, :3])]) for x in (a, b)),
            12,
            BOX,
            "x",
        )
        norm = outside(a).sum() * outside(b).sum() - (np.sum(outside(a) ** 2) if a is b else 0)
        return replace(pairs, w=pairs.w / norm / rr(d))

    if shifted is not None:
        ends = (1, first, first), (-1, first, shifted), (-1, shifted, first), (1, shifted, shifted)
        return [(sign, counted(a, b)) for sign, a, b in ends]
    d, volumes = separations()
    mixed = mean**2 * rr(d)
    for rows, sign in ((first, 1), (second, -1)):
        ends = inside(rows[:, None, :3]) + inside(rows[:, None, :3] + sign * d)
        mixed -= mean * (rows[:, 3] * values) @ weight[ends] / outside(rows).sum()
    r = np.linalg.norm(d, axis=1)
    uniform_terms = direct.Pairs(r, d[:, 0] / r, mixed / rr(d) * volumes / BOX.prod(), False)
    return [(1, counted(first, second)), (1, uniform_terms)]


def assert_realisation(result, name, expected):
    """The lattice may add 1/200 to the variance: an error of 0.07 of the realisations' scatter."""
    samples = result.of([name]).samples
    assert np.max(np.abs(samples[-1] - expected.ravel()) / samples.std(axis=0)) < 3 * 0.07


def test_a_realisation_of_a_box_equals_the_direct_sum():
    """Some points lie outside the box. DR is a sum over the points, at many separations."""
    first, second = clumpy(600, BOX, 1, -BOX / 3, scale=3), uniform(500, BOX, 2)
    geometry = {"box": BOX, "los": "x", "data2": second}
    like = pairspec.xi_smu(first, **geometry, s="5:25:10", mu_bins=2)
    vector = {"r0": 25, "k": "0:0.4:0.2", "r": "5:25:10", "ells": (0, 2, 4)}
    result = knife(first, **geometry, regions=12, **vector, like=like)
    np.testing.assert_allclose(result.weights, np.full(12, 1 / 12))
    assert_mean(result, "xi_smu_12", like)
    density, edges = direct.uniform_density(BOX), np.array([5, 15, 25])
    for pair, other in (("11", first), ("12", second)):
        terms = box_terms(first, other)
        power = direct.power(terms, [[0, 0.2], [0.2, 0.4]], (0, 2, 4), 25, density)[0]
        assert_realisation(result, f"P_{pair}", power)
        xi = direct.xi(terms, [[5, 15], [15, 25]], (0, 2, 4), density)[0]
        assert_realisation(result, f"xi_{pair}", xi)
    sums = sum(weighted.histogram(x, edges, 2)[0] for _, x in terms)
    assert_realisation(
        result, "xi_smu_12", sums.T * BOX.prod() / (2 / 3 * np.pi * np.diff(edges**3))
    )


@pytest.mark.parametrize("mean", [0, 2])
def test_a_realisation_of_a_box_with_values_equals_the_direct_sum(mean):
    rows = clumpy(600, BOX, 1, scale=3)
    values = np.sin(rows[:, 2] / 9)
    values += mean - np.average(values, weights=rows[:, 3])
    options = {"box": BOX, "los": "x", "r": "5:25:10", "values": values}
    result = knife(rows, regions=12, **options)
    assert_mean(result, "xi", pairspec.correlation_function(rows, **options))
    terms = box_terms(rows, rows, values=values)
    xi = direct.xi(terms, [[5, 15], [15, 25]], (0, 2, 4), direct.uniform_density(BOX))[0]
    assert_realisation(result, "xi", xi)


def test_a_stretched_box_has_the_jackknife_of_one_that_is_stretched_by_hand():
    rows, q = clumpy(600, BOX, 1, scale=3), np.array([1.1, 0.9, 0.9])
    options = {"los": "x", "regions": 12, **POWER, **WP}
    found = knife(rows, box=BOX, stretch=q[:2], **options)
    expected = knife(rows / [*q, 1], box=BOX / q, **options)
    np.testing.assert_allclose(found.samples, expected.samples, rtol=1e-9)
    assert_mean(found, "P", pairspec.power_spectrum(rows, box=BOX, stretch=q[:2], los="x", **POWER))


def test_a_realisation_of_a_box_with_shifted_randoms_equals_the_direct_sum():
    data, shifted = clumpy(500, BOX, 1), clumpy(700, BOX, 2, scale=4)
    options = {"box": BOX, "los": "x", "shifted": shifted, "subsets": 1, **POWER}
    result = knife(data, regions=12, **options)
    assert_mean(result, "P", pairspec.power_spectrum(data, **options))
    terms = box_terms(data, data, shifted)
    expected = direct.power(terms, BINS, (0, 2), 25, direct.uniform_density(BOX))[0]
    assert_realisation(result, "P", expected)


def test_w_p_of_a_box_is_the_sum_of_its_slices():
    data = clumpy(1500, BOX, 1)
    like = pairspec.xi_rppi(data, box=BOX, **WP, pi_bins=10)
    result = knife(data, box=BOX, regions=12, **WP, like=like)
    assert_mean(result, "wp", pairspec.projected_correlation(data, box=BOX, **WP))
    assert_realisation(result, "wp", 4 * result.samples[-1, 2:].reshape(5, 2).sum(axis=0))


def test_a_box_is_cut_into_compact_cuboids():
    assert cuboids_of((9, 9, 9), 64) == (4, 4, 4)
    assert cuboids_of((9, 9, 9), 100) == (5, 5, 4)
    assert cuboids_of((1, 2, 4), 8) == (1, 2, 4)
    assert cuboids_of((1, 2, 1), 7) == (1, 7, 1)


def assert_variance(vectors, knives):
    """The mean ratio of the jackknife's variances to the mocks' must be 1, within its own error."""
    squares = (vectors - vectors.mean(axis=0)) ** 2 * len(vectors) / (len(vectors) - 1)
    variances = np.array([x.sigma**2 for x in knives])
    scale = variances.mean(axis=0)
    ours, theirs = (np.mean(x / scale, axis=1) for x in (variances, squares))
    assert abs(1 - theirs.mean()) < 3.3 * np.hypot(stats.sem(ours), stats.sem(theirs)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Poisson", "clusters"])
def test_the_jackknife_of_a_box_gives_the_variance_of_mocks(kind):
    """Wide shells of Poisson points show any noise from the edges of the cuboid that is left out.

    The variance of small clusters comes from their number, and so shows a wrong mean density.
    """
    if kind == "Poisson":
        mocks = [uniform(1500, 100, seed) for seed in range(200)]
        vector, knives = {"r": "5:29:8", "ells": (0, 2)}, 10
    else:
        model, geometry = Clusters(1e-3, 0.3, 0.3), PeriodicBox(100, 5e-3)
        mocks = [model.sample(geometry, seed) for seed in range(400)]
        vector, knives = {"r": "0:1.5:0.75", "ells": (0,)}, 24
    vectors = [pairspec.correlation_function(x, box=100, **vector, threads=1).vector for x in mocks]
    assert_variance(
        np.array(vectors), [knife(x, box=100, regions=27, **vector) for x in mocks[:knives]]
    )


@pytest.mark.slow
def test_the_jackknife_of_two_tracers_in_two_regions_gives_the_variance_of_mocks():
    def catalogs(seed):
        sizes = {"data": 500, "randoms": 1000, "data2": 300, "randoms2": 900}
        return {
            role: {
                "N": uniform(size, 80, [seed, i, 0], CORNER),
                "S": uniform(size, 60, [seed, i, 1], SOUTH, weights=(0.2, 1)),
            }
            for i, (role, size) in enumerate(sizes.items())
        }

    def measured(roles):
        parts = [{role: x[name] for role, x in roles.items()} for name in "NS"]
        counts = [pairspec.xi_smu(**x, s="6:18:4", mu_bins=4, threads=1).counts for x in parts]
        return pairspec.xi_smu(pairspec.combine_regions(counts), s="6:18:4", mu_bins=4)

    results = [measured(catalogs(seed)) for seed in range(60)]
    options = {"survey_regions": "N,S", "regions": 24, "like": results[0]}
    knives = [knife(**catalogs(seed), **options).of(["xi_smu_12"]) for seed in range(5)]
    assert_variance(np.array([x.vector for x in results]), knives)


# The command line and the workflow


def test_the_theory_of_two_tracers_in_a_box_takes_their_jackknife(command):
    files = write(".", a=uniform(1500, 100, 1), b=uniform(1000, 100, 2))
    vector = {"r0": 15, "k": [0.4, 1], "r": [6, 12], "ells": (0,)}
    line = [
        "a.txt",
        "--data2",
        "b.txt",
        "--box",
        "100",
        "--r0",
        "15",
        "--k",
        "0.4,1",
        "--r",
        "6,12",
        "--ells",
        "0",
        "--threads",
        "1",
    ]
    assert command("jackknife", *line, "--regions", 12, "-o", "j.h5")[0] == 0
    result = load("j.h5")
    pair = {"data2": files["b"], "box": 100, "threads": 1}
    xi = dict.fromkeys(("11", "12", "22"), lambda r, mu: 0 * r)
    theory = pairspec.theory_covariance(files["a"], **pair, **vector, xi=xi, compare=result)
    assert list(result.blocks) == list(theory.blocks)
    for ours, theirs in zip(result.blocks.values(), theory.blocks.values(), strict=True):
        assert ours.fingerprints == theirs.fingerprints
    assert abs(theory.alpha - 1) < 3.3 * theory.comparison.alpha_error

    np.savetxt("xi.txt", [[r, 0] for r in range(1, 30)], header="r xi0")
    request = {"r0": 15, "k": [0.4, 1], "ells": [0]}
    config = {"catalogs": {"data": "a.txt", "data2": "b.txt", "box": 100}, "jackknife": 12}
    config |= {"spectra": {"cross": request, "second": request | {"tracers": [2, 2]}}}
    config |= {"correlations": {"first": {"r": [6, 12], "ells": [0], "tracers": [1, 1]}}}
    config |= {"joint": {"all": ["second", "first", "cross"]}}
    work(config | {"theory": {"xi": ["xi.txt"] * 3, "alpha": 1}})
    stored, theory = (load(f"results/covariance/all/{x}.h5") for x in ("jackknife", "theory"))
    assert list(stored.blocks) == list(theory.blocks)
    expected = result.of(["P_22", "xi_11", "P_12"])
    np.testing.assert_allclose(stored.covariance, expected.covariance, rtol=1e-4)
    np.testing.assert_array_equal(theory.comparison.sigma, stored.sigma)


def test_regions_in_the_command_and_the_workflow(command):
    write(".", **{f"{x}_{name}": rows for x, y in REGIONS.items() for name, rows in y.items()})
    for name, weight in (("N", 1.5), ("S", 1.2)):
        np.savetxt(f"up_{name}.txt", [[0, weight], [0.5, 1]], header="theta A")
    upweights = {name: f"up_{name}.txt" for name in "NS"}
    expected = knife(**REGIONS, survey_regions="N,S", regions=6, **POWER, angular_weights=upweights)
    line = "data_{region}.txt --randoms randoms_{region}.txt --survey-regions N,S --regions 6"
    line += " --angular-weights up_{region}.txt --r0 25 --k 0.2:1:0.4 --ells 0,2 --threads 1"
    assert command("jackknife", *line.split(), "-o", "j.h5")[0] == 0
    np.testing.assert_allclose(load("j.h5").samples, expected.samples, rtol=1e-9)
    assert "one of the inputs" in command("jackknife", *line.split(), "-o", "data_S.txt")[1]

    catalogs = {role: role + "_{region}.txt" for role in REGIONS}
    catalogs |= {"regions": ["N", "S"], "angular_weights": "up_{region}.txt"}
    spectra = {"both": POWER, "north": POWER | {"region": "N"}, "south": POWER | {"region": "S"}}
    config = {"catalogs": catalogs, "spectra": spectra, "joint": {"caps": ["north", "south"]}}
    work(config | {"jackknife": 6})
    stored = {x.parent.name: load(x) for x in Path("results").glob("covariance/*/jackknife.h5")}
    np.testing.assert_allclose(stored["both"].samples, expected.samples, rtol=1e-6)
    north = knife(DATA, RANDOMS, regions=6, **POWER, angular_weights="up_N.txt")
    np.testing.assert_allclose(stored["north"].samples, north.samples, rtol=1e-6)
    south = stored["caps"].of(["south"])
    assert_mean(south, "south", load("results/power/south/data.h5"))
    np.testing.assert_allclose(south.samples[:4], [south.mean] * 4, rtol=1e-9)


def test_what_a_jackknife_refuses():
    second = {"data2": DATA2, "randoms2": RANDOMS}
    survey, box = {"data": DATA, "randoms": RANDOMS}, {"data": uniform(300, 80, 1), "box": 80}
    odd = pairspec.correlation_function(**survey, **second, r=[5, 20], ells=(0, 1))
    far = pairspec.power_spectrum(**box, k=[0.1, 0.3])
    corner = {"data2": Catalog(uniform(60, 5, 1, CORNER)[:, :3]), "randoms2": RANDOMS}
    for options, message in (
        (survey | second | {"angular_weights": ([0, 1], [2, 1])}, "one pair of tracers"),
        (survey | second | {"like": odd}, "even multipoles"),
        (
            survey | {"like": pairspec.correlation_function(odd, r=[5, 20])},
            "like has tracers = 2, but the jackknife has 1",
        ),
        (survey | corner, "within one jackknife region"),
        (box | {"like": far}, "jackknife is for a spectrum with r0"),
        (box | {"like": pairspec.correlation_function(**box, r=[5, 9], los="x")}, "los axis = x"),
        (box | {"theta_cut": 0.1}, "needs angles"),
        (box | {"survey_regions": "N,S"}, "a periodic box has none"),
        (survey | {"survey_regions": "N,S"}, "data has nothing for the region N"),
        (REGIONS | {"survey_regions": "N,N"}, "distinct names"),
        (REGIONS | {"survey_regions": "N,S", "regions": 3}, "at least 4 jackknife regions"),
        (REGIONS | {"survey_regions": "N,S", "regions": 90}, "catalogues of N make at most 40"),
    ):
        with pytest.raises(InputError, match=message):
            knife(**{"regions": 4, **WP} | options)

    write(".", a=DATA, b=DATA2, r=RANDOMS)
    catalogs = {"data": "a.txt", "data2": "b.txt", "randoms": "r.txt", "randoms2": "r.txt"}
    config = {"catalogs": catalogs, "spectra": {"p": POWER}, "jackknife": 3}
    regions = {"data": "a{region}.txt", "randoms": "r{region}.txt", "regions": ["N", "S"]}
    for change, message in (
        ({"spectra": {"p": POWER | {"ells": [0, 1]}}}, "jackknife is for even multipoles"),
        ({"catalogs": regions}, "2 regions need at least 4"),
    ):
        with pytest.raises(InputError, match=message):
            plan_of(config | change)


def test_a_second_tracer_in_few_jackknife_regions_gives_a_warning():
    half = {"data2": uniform(300, (50, 100, 100), 1, CORNER)}
    half["randoms2"] = uniform(900, (50, 100, 100), 2, CORNER)
    with pytest.warns(PairspecWarning) as caught:
        knife(DATA, RANDOMS, **half, regions=4, rp=[5, 20], pi_max=2)
    assert any("larger footprint the first" in str(x.message) for x in caught)
