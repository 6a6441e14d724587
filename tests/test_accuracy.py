"""Every bin within 5e-3 of its Poisson σ of the float64 direct sum."""

from functools import cache

import direct
import numpy as np
import pytest
from direct import TOLERANCE, worst
from samples import CORNER, clumpy, small_survey, uniform

from pairspec import PairspecWarning, correlation_function, power_spectrum
from pairspec.bins import as_bins
from pairspec.counting.randoms import subset_labels

ALL_ELLS = (0, 2, 4, 6, 8)
MIXED = (-0.6, 1.5)  # weights of both signs
FAR = np.array([2500.0, -1800.0, 3100.0])  # where float32 positions would be 2e-4 Mpc/h apart
SLAB, SLAB_CORNER = (150, 150, 34), np.array([-75.0, -75.0, 900.0])
SIDES = (90, 70, 130)


def survey(sides=100, corner=CORNER, weights=(0.5, 1.5), scale=1.0, cross=False):
    catalogs = {
        "data": clumpy(700, sides, 1, corner, weights, scale),
        "randoms": uniform(1500, sides, 2, corner),
    }
    if cross:
        catalogs["data2"] = clumpy(900, sides, 3, corner, weights, scale)
        catalogs["randoms2"] = uniform(1100, sides, 4, corner)
    return catalogs


def box(sides=SIDES, weights=(0.5, 1.5), scale=1.0, cross=False):
    catalogs = {"data": clumpy(1200, sides, 5, 0, weights, scale)}
    if cross:
        catalogs["data2"] = clumpy(1600, sides, 6, 0, weights, scale)
    return catalogs | {"box": sides}


USUAL = {"r0": 30, "k": "0:1:0.25", "ells": (0, 2, 4)}
HIGH_K = {"r0": 4, "k": "1:10:1.5", "ells": (0, 2, 4)}
CASES = {
    "survey": survey() | USUAL,
    "survey, cross": survey(cross=True) | USUAL,
    "survey, first point": survey() | USUAL | {"los": "firstpoint"},
    "survey, first point, cross": survey(cross=True) | USUAL | {"los": "firstpoint"},
    "survey, around the observer": survey(corner=-50.0) | USUAL,
    "survey, negative weights": survey(weights=MIXED) | USUAL,
    "survey, k to 10": survey(20, FAR, scale=0.15) | HIGH_K,
    "survey, ell to 8": survey() | USUAL | {"ells": ALL_ELLS},
    "survey, steep phi": survey(SLAB, SLAB_CORNER) | USUAL,
    "survey, steep phi, ell to 8": survey(SLAB, SLAB_CORNER) | USUAL | {"ells": ALL_ELLS},
    "survey, R0(k)": survey() | USUAL | {"k": "log:0.1:3:5", "r0_dk": 6},
    "box": box() | USUAL | {"los": "z"},
    "box, cross, along x": box(cross=True) | USUAL | {"los": "x"},
    "box, half its side, along y": box() | USUAL | {"r0": 35, "los": "y"},
    "box, negative weights, ell to 8": box(weights=MIXED) | USUAL | {"ells": ALL_ELLS, "los": "z"},
    "box, k to 10": box(20, scale=0.15) | HIGH_K | {"los": "z"},
    "box, k near 0, ell to 8": box() | USUAL | {"k": [0, 1e-3, 0.01], "ells": ALL_ELLS, "los": "z"},
}


def terms_of(case, radius):
    los = case.get("los", "midpoint")
    if "box" in case:
        return [(1, direct.pairs(case["data"], case.get("data2"), radius, los, case["box"]))]
    second = {name: case.get(name) for name in ("data2", "randoms2")}
    return direct.landy_szalay(case["data"], case["randoms"], radius, los, **second)


def density_of(case, terms, radius):
    if "box" in case:
        return direct.uniform_density(case["box"])
    return direct.quadratic_density(terms[1][1], radius)


@cache
def direct_power(name):
    case = CASES[name]
    bins, terms = as_bins(case["k"], "k"), terms_of(case, case["r0"])
    radii = np.minimum(case["r0"], case.get("r0_dk", np.inf) / np.diff(bins).ravel())
    density = density_of(case, terms, case["r0"])
    return direct.power(terms, bins, case["ells"], radii, density, case.get("box"))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_power(name, isa, threads):
    result = power_spectrum(**CASES[name], phi="quadratic", subsets=1, isa=isa, threads=threads)
    assert worst(result, direct_power(name)) < TOLERANCE


@pytest.mark.parametrize("name", ["survey", "survey, steep phi", "survey, steep phi, ell to 8"])
@pytest.mark.slow
def test_power_with_the_spline(name, isa):
    case = CASES[name]
    result = power_spectrum(**case, subsets=1, isa=isa)
    density = direct.stored_density(result.correction)
    expected = direct.power(terms_of(case, 30), result.bins, case["ells"], 30, density)
    assert worst(result, expected) < TOLERANCE


def test_a_steep_phi_gets_more_orders_or_a_warning():
    case = CASES["survey, steep phi"]
    result = power_spectrum(**case, subsets=1)
    across, along = result.correction.phi(30, [0, 1])[0]
    assert along > 4 * across
    assert result.counts.layout.orders == 16
    with pytest.warns(PairspecWarning, match="too steep.*mu_orders = 16"):
        truncated = power_spectrum(**case, subsets=1, mu_orders=8)
    density = direct.stored_density(result.correction)
    expected = direct.power(terms_of(case, 30), result.bins, case["ells"], 30, density)
    assert worst(result, expected) < TOLERANCE < worst(truncated, expected)


@pytest.mark.parametrize("r", ["0:30:5", "log:1.5:28:6", [[2, 3.3], [7.1, 25]], [0, 7 / 3, 14 / 3]])
@pytest.mark.parametrize("name", ["survey, ell to 8", "survey, cross", "box, cross, along x"])
def test_xi(name, r, isa):
    case = {key: value for key, value in CASES[name].items() if key not in ("r0", "k")}
    bins = as_bins(r, "r")
    if bins.max() < 10 and "box" not in case:
        case["randoms"] = uniform(9000, 100, 2, CORNER)  # or so small a sphere holds too few pairs
    result = correlation_function(**case, r=r, phi="quadratic", subsets=1, isa=isa)
    terms = terms_of(case, bins.max())
    density = density_of(case, terms, bins.max())
    assert result.exact
    assert worst(result, direct.xi(terms, bins, case["ells"], density, case.get("box"))) < TOLERANCE


def test_split_randoms_are_the_sum_of_counts_over_the_sum_of_norms():
    data, randoms = small_survey()
    result = power_spectrum(data, randoms, **USUAL, phi="quadratic", subsets=3, seed=7)

    labels = subset_labels(len(randoms), 3, 7)
    subsets = [randoms[labels == i] for i in range(3)]
    norms = np.array([x[:, 3].sum() ** 2 - np.sum(x[:, 3] ** 2) for x in subsets])
    parts = [direct.pairs(x, None, 30) for x in subsets]
    rr = direct.Pairs(
        np.concatenate([part.r for part in parts]),
        np.concatenate([part.mu for part in parts]),
        np.concatenate([p.w * share for p, share in zip(parts, norms / norms.sum(), strict=True)]),
        auto=True,
    )
    terms = [(1, direct.pairs(data, None, 30)), (-2, direct.pairs(data, randoms, 30)), (1, rr)]
    expected = direct.power(terms, result.bins, (0, 2, 4), 30, direct.quadratic_density(rr, 30))
    assert worst(result, expected) < TOLERANCE


@pytest.mark.parametrize("reweighted", [False, True])
@pytest.mark.slow
def test_tracers_that_share_their_randoms(reweighted):
    case = survey(cross=True)
    case["randoms2"] = case["randoms"].copy()
    if reweighted:
        case["randoms2"][:, 3] = 2 + case["randoms"][:, 2] / 100
    result = power_spectrum(**case, **USUAL, phi="quadratic", subsets=1)
    terms = terms_of(case, 30)
    first, second = case["randoms"][:, 3], case["randoms2"][:, 3]
    terms[1][1].w /= 1 - first @ second / (first.sum() * second.sum())  # no point pairs with itself
    expected = direct.power(terms, result.bins, (0, 2, 4), 30, density_of(case, terms, 30))
    assert worst(result, expected) < TOLERANCE
    assert result.counts.tables["RR"].coincident == 0


def test_shared_randoms_stay_shared_under_another_scale_of_weights():
    case = survey(cross=True)
    plain, scaled = (
        power_spectrum(**case | {"randoms2": case["randoms"] * [1, 1, 1, factor]}, **USUAL)
        for factor in (1, 3)
    )
    np.testing.assert_allclose(scaled.vector, plain.vector, atol=1e-5 * plain.vector.max())


def test_discrete_weights_leave_no_bias_in_many_pairs(isa):
    """One heavy point makes every other pair add 1/9, which float32 would round one way."""
    rows = uniform(20_000, 200, 1, weights=(1, 1))
    request = {"box": 200, "r": [0, 100], "ells": 0, "isa": isa}
    plain = correlation_function(rows, **request).counts.tables["DD"]
    rows[0, 3] = 3
    heavy = correlation_function(rows, **request).counts.tables["DD"]
    expected = plain.pairs + 4 * len(direct.pairs(rows[:1], rows, 100, "z", 200).r)
    assert abs(heavy.weighted_pairs([0, 100])[0] - expected) < 1e-3 * np.sqrt(2 * expected)


@pytest.mark.parametrize("r0", [30, 17.77, 14])
def test_saved_counts_serve_other_bins_and_a_smaller_r0(r0):
    case = CASES["survey"]
    counts = power_spectrum(**case, subsets=1).counts
    result = power_spectrum(counts, r0=r0, k="log:0.1:1:4", ells=(4, 0), phi="quadratic")
    terms = terms_of(case, r0)
    # The fit ends sharply at R0, so only on a cell's edge is it the fit to exactly those pairs.
    on_edge = counts.layout.follows(np.array([r0]))
    density = density_of(case, terms, r0) if on_edge else direct.stored_density(result.correction)
    expected = direct.power(terms, result.bins, (4, 0), r0, density)
    assert worst(result, expected) < TOLERANCE


def test_saved_counts_serve_xi_exactly_on_round_edges_and_say_when_they_do_not():
    case = CASES["box"]
    counts = power_spectrum(**case).counts
    terms, density = terms_of(case, 30), direct.uniform_density(SIDES)
    result = correlation_function(counts, r="0:30:2")
    assert worst(result, direct.xi(terms, result.bins, (0, 2, 4), density, SIDES)) < TOLERANCE

    with pytest.warns(PairspecWarning, match="approximate"):
        result = correlation_function(counts, r="log:2:29:5")
    assert not result.exact
    # The Poisson noise of the two cut cells, against that of the 25 or more in a bin, at 4 σ.
    assert worst(result, direct.xi(terms, result.bins, (0, 2, 4), density, SIDES)) < 4 * 0.1


@pytest.mark.slow
def test_a_dense_halo(isa):
    """A million pairs fall into a few cells, where float32 sums are at their worst."""
    data = uniform(1300, 60, 1)
    data[:1000, :3] = 30 + np.random.default_rng(2).normal(size=(1000, 3)) * 0.5
    result = power_spectrum(data, box=60, r0=20, k="0.5:2:0.5", isa=isa)
    terms = [(1, direct.pairs(data, None, 20, "z", 60))]
    expected = direct.power(terms, result.bins, (0, 2, 4), 20, direct.uniform_density(60), 60)
    assert worst(result, expected) < TOLERANCE
