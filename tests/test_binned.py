"""w_p, ξ(r_p, π), ξ(s, μ) and the wedges, against direct sums."""

import itertools
import warnings

import numpy as np
import pytest
import weighted
from samples import CORNER, clumpy, small_survey, uniform
from scipy.integrate import quad
from scipy.special import eval_legendre
from weighted import Points

import pairspec
from pairspec import (
    Catalog,
    InputError,
    PairspecWarning,
    load,
    projected_correlation,
    xi_rppi,
    xi_smu,
    xi_wedges,
)
from pairspec.counting.randoms import subset_labels
from pairspec.covariance.cuts import regions_of

pytestmark = pytest.mark.filterwarnings("ignore:.*random pairs")

DATA, RANDOMS = small_survey()
SECOND = {"data2": clumpy(500, 100, 7, CORNER), "randoms2": uniform(900, 100, 8, CORNER)}
BOX = (100, 70, 90)
EDGES = {
    "equal": np.linspace(2, 26, 9),
    "log": np.geomspace(0.3, 28, 15),
    "from 0": np.array([0, 3, 10, 21.0]),
}


def measured(pi_max, slices, edges, *catalogs, **options):
    if pi_max:
        return xi_rppi(*catalogs, rp=edges, pi_max=pi_max, pi_bins=slices, **options)
    return xi_smu(*catalogs, s=edges, mu_bins=slices, **options)


def landy_szalay(terms, *layout):
    dd, dr, rd, rr = (weighted.histogram(x, *layout)[0] for x in terms.values())
    return (dd - dr - rd + rr) / np.where(rr > 0, rr, np.nan)


@pytest.mark.parametrize("pi_max", [None, 18])
@pytest.mark.parametrize(
    ("edges", "slices", "los", "cross"),
    [
        ("equal", 6, "midpoint", False),
        ("log", 5, "midpoint", True),
        ("from 0", 4, "firstpoint", False),
        ("log", 1, "firstpoint", True),
    ],
)
def test_every_term_in_a_survey(pi_max, edges, slices, los, cross, isa):
    second = SECOND if cross else {}
    result = measured(
        pi_max, slices, EDGES[edges], DATA, RANDOMS, los=los, subsets=1, isa=isa, **second
    )
    others = {name: Points(x) for name, x in second.items()}
    terms = weighted.terms(Points(DATA), Points(RANDOMS), 40, los=los, **others)
    for name, table in result.counts.completed().items():
        weighted.assert_histogram(table, terms[name])
    expected = landy_szalay(terms, EDGES[edges], slices, pi_max)
    assert np.mean(np.isclose(result.values.T, expected, 1e-5, 1e-5, equal_nan=True)) > 0.95
    assert len(result.vector) == (len(expected) * (slices if cross or los != "midpoint" else 3))


@pytest.mark.parametrize("pi_max", [None, 34])
@pytest.mark.parametrize(
    ("edges", "slices", "los", "cross"),
    [
        ("equal", 1, "z", False),
        ("log", 1, "x", True),
        ("log", 1, "y", False),
        ("from 0", 1, "z", False),
        ("log", 6, "y", True),
    ],
)
def test_a_box(pi_max, edges, slices, los, cross, isa):
    """With π_max the largest separation is over half the shortest side."""
    data, second = clumpy(900, BOX, 1), clumpy(1100, BOX, 2) if cross else None
    data[-1], data[-2, :3] = (
        data[0],
        data[1, :3] + 4 * np.eye(3)["xyz".index(los)],
    )  # r = 0, r_p = 0
    result = measured(pi_max, slices, EDGES[edges], data, box=BOX, los=los, isa=isa, data2=second)
    pairs = weighted.pairs(Points(data), Points(second) if cross else None, 60, los, BOX)
    weighted.assert_histogram(result.counts.tables["DD"], pairs)
    assert result.counts.tables["DD"].coincident == 2 * (not cross)
    low, high = result.bins.T
    volumes = (
        2 * pi_max * np.pi * (high**2 - low**2) if pi_max else 4 / 3 * np.pi * (high**3 - low**3)
    )
    dd = result.counts.tables["DD"].normalised.T
    np.testing.assert_allclose(
        result.values, dd / (volumes / slices / np.prod(BOX)) - 1, atol=1e-12
    )


def test_wp_in_a_box_is_that_of_the_closed_form():
    """Gaussian clusters have a Gaussian ξ, whose projection is a Gaussian in r_p."""
    model, box, edges = (
        pairspec.mocks.Clusters(),
        pairspec.mocks.PeriodicBox(300, 1e-3),
        np.geomspace(0.5, 12, 8),
    )
    each = np.array(
        [
            projected_correlation(model.sample(box, x), box=300, rp=edges, pi_max=30).wp
            for x in range(24)
        ]
    )
    expected = (
        -np.diff(np.exp(-(edges**2) / 4 / model.sigma_perp**2))
        / np.diff(np.pi * edges**2)
        / model.density
    )
    error = each.std(axis=0, ddof=1) / np.sqrt(len(each))
    assert np.all(np.abs(each.mean(axis=0) - expected) < 4 * error)
    assert error[0] < 0.02 * expected[0]


def test_wp_and_wedges_are_means_over_the_slices_with_random_pairs():
    terms, edges = weighted.terms(Points(DATA), Points(RANDOMS), 40), np.array([0.5, 1, 4, 15])
    xi = landy_szalay(terms, edges, 36, 18)
    assert np.isnan(xi[0]).any()
    with pytest.warns(PairspecWarning, match="a mean over pi uses only the others"):
        result = projected_correlation(DATA, RANDOMS, rp=edges, pi_max=18, subsets=1)
    np.testing.assert_allclose(result.wp, 36 * np.nanmean(xi, axis=1), rtol=1e-5)

    xi = landy_szalay(terms, edges[1:], 24)
    wedges = xi_wedges(DATA, RANDOMS, s=edges[1:], subsets=1)
    np.testing.assert_allclose(
        wedges.values.T, np.nanmean(xi[:, 12:].reshape(2, 3, 4), axis=2), rtol=1e-5
    )
    as_desi = xi_wedges(DATA, RANDOMS, s=edges[1:], subsets=1, mu_bins=24, wedges="-1,-0.3,0.4")
    np.testing.assert_allclose(as_desi.slices, [[-1, -1 / 3], [-1 / 3, 5 / 12]])
    with pytest.raises(InputError, match="lack the edges of the wedges"):
        xi_wedges(wedges, s=edges[1:], wedges=5)
    np.testing.assert_allclose(as_desi.values[1], np.nanmean(xi[:, 8:17], axis=1), rtol=1e-5)

    cuts = np.linspace(-1, 1, 25)
    integrals = [quad(lambda mu: eval_legendre(2, mu), *x)[0] for x in itertools.pairwise(cuts)]
    expected = 5 * np.nansum(xi * integrals, axis=1) / (np.isfinite(xi).sum(axis=1) / 12)
    np.testing.assert_allclose(xi_smu(wedges, s=edges[1:]).multipole(2), expected, rtol=1e-5)


def test_few_random_pairs_warn_of_their_bias():
    with pytest.warns(PairspecWarning, match=r"up to rp = 2, .* as few as 1\d random pairs"):
        projected_correlation(DATA, RANDOMS, rp="1,2,8", pi_max=6, pi_bins=12)


def test_rr_has_all_pairs_below_20_and_the_subsets_above(isa):
    edges = np.array([5, 19, 24, 30.0])
    table = xi_smu(DATA, RANDOMS, s=edges, mu_bins=4, seed=3, isa=isa).counts.tables["RR"]
    labels = subset_labels(len(RANDOMS), 3, 3)
    each = [weighted.pairs(Points(RANDOMS[labels == i]), None, 31) for i in range(3)]
    split = sum(weighted.histogram(x, edges, 4)[0] * x.norm for x in each) / sum(
        x.norm for x in each
    )
    whole = weighted.histogram(weighted.pairs(Points(RANDOMS), None, 31), edges, 4)[0]
    np.testing.assert_allclose(table.normalised, np.vstack([whole[:2], split[2:]]), rtol=1e-3)
    assert not np.allclose(whole[2:], split[2:], rtol=3e-3)


def test_tracers_may_share_their_randoms():
    reweighted = RANDOMS * [1, 1, 1, 0] + np.outer(RANDOMS[::-1, 3], [0, 0, 0, 1])
    result = xi_smu(
        DATA, RANDOMS, data2=SECOND["data2"], randoms2=reweighted, s="4:16:6", mu_bins=4
    )
    pairs = weighted.pairs(Points(RANDOMS), Points(reweighted), 17)
    pairs.w *= pairs.norm / (pairs.norm - RANDOMS[:, 3] @ reweighted[:, 3])
    weighted.assert_histogram(result.counts.tables["RR"], pairs)


def test_wedges_of_power_are_means_of_the_summed_multipoles():
    request = {"k": "0.2:1:0.4", "r0": 25, "ells": (4, 0, 2)}
    spectrum = pairspec.power_spectrum(DATA, RANDOMS, **request)
    wedges = pairspec.power_wedges(DATA, RANDOMS, **request, wedges="0,0.2,1")

    def power(mu):
        return sum(spectrum.multipole(ell)[1] * eval_legendre(ell, mu) for ell in spectrum.ells)

    np.testing.assert_allclose(
        wedges.values[:, 1], [quad(power, 0, 0.2)[0] / 0.2, quad(power, 0.2, 1)[0] / 0.8]
    )
    whole = pairspec.power_wedges(clumpy(900, 100, 1), box=100, k="0.2:1:0.4", wedges=1)  # no R0
    np.testing.assert_allclose(whole.vector, whole.spectrum.multipole(0))


def test_saved_histograms_give_wider_bins_and_refuse_others(tmp_path):
    fine = xi_rppi(DATA, RANDOMS, rp="2:18:2", pi_max=20, pi_bins=10, **SECOND)
    pairspec.save(fine, tmp_path / "fine.h5")
    request = {"rp": [[4, 8], [10, 16]], "pi_max": 12, "pi_bins": 3}
    again = projected_correlation(load(tmp_path / "fine.h5"), **request)
    np.testing.assert_allclose(
        again.wp, projected_correlation(DATA, RANDOMS, **request, **SECOND).wp, rtol=1e-6
    )
    for change in ({"rp": "2:8:3"}, {"pi_max": 13}, {"pi_max": 24, "pi_bins": None}):
        with pytest.raises(InputError, match="must be one of theirs"):
            projected_correlation(fine, **request | change)
    with pytest.raises(InputError, match="cannot give each other"):
        xi_smu(fine, s="2:18:2")
    with pytest.raises(InputError, match="need moment tables"):
        pairspec.correlation_function(fine, r="2:18:2")
    with pytest.raises(InputError, match="are moment tables"):
        xi_smu(pairspec.correlation_function(DATA, RANDOMS, r="2:18:2"), s="2:18:2")


def test_regions_are_scaled_to_their_own_dd_norm():
    regions = [
        (DATA, RANDOMS),
        (SECOND["data2"] * [-1, 1, 1, 1], SECOND["randoms2"] * [-1, 1, 1, 3]),
    ]
    counts = [xi_smu(*x, s="4:16:6", mu_bins=2, subsets=1).counts for x in regions]
    result = xi_smu(pairspec.combine_regions(counts), s="4:16:6")
    each = [weighted.terms(*map(Points, x), 17) for x in regions]
    dd, dr, rd, rr = (
        sum(weighted.histogram(x[term], [4, 10, 16], 2)[0] * x["DD"].norm for x in each)
        for term in each[0]
    )
    np.testing.assert_allclose(result.values.T, (dd - dr - rd + rr) / rr, rtol=1e-5)


@pytest.mark.parametrize("normalization", ["total", "counter"])
def test_the_jackknife_drops_the_pairs_of_each_region(normalization):
    """It has bits and a θ cut, and the pairs between regions keep the share 1 − `share`."""
    bits, pip, edges = (
        weighted.random_bits(400, 16, 0),
        {"normalization": normalization},
        np.array([4, 12, 19.0]),
    )
    data = Catalog(DATA[:, :3], DATA[:, 3], bitweights=pairspec.BitWeights(bits, **pip))
    like = xi_smu(data, RANDOMS, s=edges, mu_bins=4, theta_cut=0.3)
    knife = pairspec.jackknife_covariance(data, RANDOMS, regions=4, like=like, theta_cut=0.3)
    np.testing.assert_allclose(knife.mean, like.vector, rtol=1e-5)

    randoms = Catalog(RANDOMS[:, :3], RANDOMS[:, 3])
    labels, share = regions_of([data, randoms], randoms, 4), 4 / (2 + 3 * 2**0.5)

    def part(region, inside):
        d, r = ((x == region) == inside for x in labels)
        return weighted.terms(Points(DATA[d], bits[d], pip), Points(RANDOMS[r]), 20, cut=0.3)

    whole = weighted.terms(Points(DATA, bits, pip), Points(RANDOMS), 20, cut=0.3)
    for region, sample in enumerate(knife.samples):
        # The pairs with one end in the region are those that are neither inside nor outside it.
        parts = [(1 - share, whole), (share, part(region, False)), (share - 1, part(region, True))]
        dd, dr, rd, rr = (
            sum(c * weighted.histogram(x[term], edges, 4)[0] * x[term].norm for c, x in parts)
            / sum(c * x[term].norm for c, x in parts)
            for term in whole
        )
        np.testing.assert_allclose(sample, ((dd - dr - rd + rr) / rr).T[2:].ravel(), atol=2e-4)


def test_one_jackknife_holds_multipoles_wedges_and_wp():
    request = {"k": "0.2:1:0.4", "r0": 25}
    wedges = pairspec.power_wedges(DATA, RANDOMS, **request, wedges=1)
    knife = pairspec.jackknife_covariance(
        DATA, RANDOMS, regions=8, **request, ells=0, rp="4:24:10", pi_max=10, like=wedges
    )
    assert list(knife.blocks) == ["P", "wp", "P_wedges"]
    np.testing.assert_allclose(knife.samples[:, :2], knife.samples[:, 4:])
    wp = projected_correlation(DATA, RANDOMS, rp="4:24:10", pi_max=10).wp
    assert np.all(
        np.abs(knife.mean[2:4] - wp) < 0.005 * knife.sigma[2:4]
    )  # float32 may move a pair


def test_a_suite_and_its_plots(tmp_path):
    mocks = [clumpy(400, 100, seed, CORNER) for seed in range(8)]
    suites = {
        "wp": [projected_correlation(x, RANDOMS, rp="4:24:10", pi_max=10) for x in mocks],
        "map": [xi_smu(x, RANDOMS, s=[0.01, 0.02, 10], mu_bins=2) for x in mocks],
    }
    with pytest.warns(PairspecWarning) as caught:
        suite = pairspec.sample_covariance(suites)
    assert "1 of the 4 bins are NaN" in str(caught[0].message)
    np.testing.assert_allclose(
        suite.covariance[:2, :2], np.cov([x.wp for x in suites["wp"]], rowvar=False)
    )
    assert np.isfinite(suite.covariance).all()

    result = suites["wp"][0]
    line = pairspec.plot(result, tmp_path / "wp.png", mocks=suites["wp"]).axes[0].lines[-1]
    np.testing.assert_allclose(line.get_ydata(), result.rp * result.wp)
    drawn = pairspec.plot(suites["map"][0], tmp_path / "map.png").axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn.filled(np.nan).ravel(), suites["map"][0].vector)


def test_the_commands_write_their_tables(command):
    np.savetxt("data.txt", DATA)
    np.savetxt("randoms.txt", RANDOMS)
    given = "data.txt", "--randoms", "randoms.txt"
    assert (
        command("wp", *given, "--rp", "log:2:20:3", "--pi-max", 10, "-o", "wp.txt", "-o", "wp.h5")[
            0
        ]
        == 0
    )
    expected = projected_correlation(DATA, RANDOMS, rp="log:2:20:3", pi_max=10)
    table = np.genfromtxt("wp.txt")
    np.testing.assert_allclose(table, np.column_stack([expected.bins, expected.wp]))
    assert (
        command("xi-smu", *given, "--s", "5:15:5", "--mu-bins", 4, "-o", "a.txt", "-o", "a.h5")[0]
        == 0
    )
    table, stored = np.loadtxt("a.txt"), load("a.h5")
    assert table[5].tolist() == [10, 15, -0.5, 0, stored.values[1, 1]]
    assert (
        command("xi-wedges", "a.h5", "--s", "5,15", "--wedges", 2, "-o", "b.h5", "-o", "b.png")[0]
        == 0
    )
    assert (
        command("jackknife", *given, "--like", "b.h5", "--regions", 5, "-o", "c.h5", "-o", "c.png")[
            0
        ]
        == 0
    )
    np.testing.assert_allclose(load("c.h5").mean, load("b.h5").vector, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (
            projected_correlation,
            {"rp": "1,5", "pi_max": 60, "box": 100},
            "pi_max = 60 is too large",
        ),
        (projected_correlation, {"rp": "1,60", "pi_max": 5, "box": 100}, "rp = 60 is too large"),
        (
            projected_correlation,
            {"rp": "1,5", "pi_max": 0, "box": 100},
            "pi_max must be a positive",
        ),
        (xi_smu, {"s": "1,5", "randoms": RANDOMS, "mesh": True}, "mesh is for multipoles"),
        (xi_smu, {"s": "1,5", "box": 100, "mu_bins": 10**7}, "over the limit"),
        (xi_wedges, {"s": "1,5", "box": 100, "wedges": "0,0.123456,1"}, "rounder edges"),
        (xi_wedges, {"s": "1,5", "box": 100, "wedges": 8, "mu_bins": 4}, "narrower than"),
        (xi_wedges, {"s": "1,5", "box": 100, "wedges": "0,2"}, "between -1 and 1"),
    ],
)
def test_refusals(function, options, message):
    with pytest.raises(InputError, match=message), warnings.catch_warnings(action="ignore"):
        function(DATA, **options)
