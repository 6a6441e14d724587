"""Weights of pairs, the θ cut, shifted randoms and odd multipoles, against direct sums."""

from dataclasses import replace

import direct
import numpy as np
import pytest
import weighted
from astropy import units
from samples import CORNER, clumpy, small_survey, uniform
from scipy.spatial import KDTree
from scipy.special import eval_legendre, j0
from weighted import Points

import pairspec
from pairspec import (
    AngularWeights,
    BitWeights,
    Catalog,
    InputError,
    PairspecWarning,
    correlation_function,
    power_spectrum,
)
from pairspec.estimators.odd import odd_pair_density
from pairspec.mocks import Cone

pytestmark = pytest.mark.filterwarnings("ignore:.*(random pairs|is it in degrees)")

DATA, RANDOMS = small_survey()
DATA2, RANDOMS2 = clumpy(500, 100, 7, CORNER), uniform(900, 100, 8, CORNER)
POWER = {"r0": 25, "k": "0.2:1:0.4"}
THETA = np.geomspace(0.02, 2, 12)
TABLES = {"DD": (THETA, 1 + 0.1 / THETA), "DR": (THETA[3:], 1 - 0.1 * np.sin(5 * THETA[3:]))}
UPWEIGHTS = AngularWeights(*({x: y[i] for x, y in TABLES.items()} for i in (0, 1)))
TABLES["RD"] = TABLES["DR"]
CASES = {
    "total": {"length": 64},
    "counter": {"length": 128, "pip": {"normalization": "counter"}, "los": "firstpoint"},
    "settings": {"length": 21, "pip": {"nrealizations": 21, "noffset": 0, "default_value": 2.5}},
    "long, cross": {"length": 200, "pip": {"normalization": "counter"}, "cross": True},
    "cut": {"theta_cut": 0.4},
    "upweights": {"upweights": True, "los": "firstpoint"},
    "all, cross": {"length": 40, "theta_cut": 0.1, "upweights": True, "cross": True},
}


def both(rows, length, pip, seed):
    """The same points for pairspec and for the direct sum."""
    bits = weighted.random_bits(len(rows), length, seed) if length else None
    catalog = Catalog(
        rows[:, :3], rows[:, 3], bitweights=BitWeights(bits, **pip) if length else None
    )
    return catalog, Points(rows, bits, pip)


def prepared(name, radius):
    """The data and the options of a case, and its direct terms."""
    case = CASES[name]
    length, pip, los = case.get("length"), case.get("pip", {}), case.get("los", "midpoint")
    data, points = both(DATA, length, pip, 1)
    options, others = {"los": los, "subsets": 1, "theta_cut": case.get("theta_cut")}, {}
    if case.get("cross"):
        options["data2"], others["data2"] = both(DATA2, length, pip, 2)
        options["randoms2"], others["randoms2"] = RANDOMS2, Points(RANDOMS2)
    if case.get("upweights"):
        options["angular_weights"], others["tables"] = UPWEIGHTS, TABLES
    cut = case.get("theta_cut", 0)
    return (
        data,
        options,
        weighted.terms(points, Points(RANDOMS), radius, los=los, cut=cut, **others),
    )


def density_of(result):
    """The fitted F for arrays of pairs."""

    def density(r, mu):
        multipoles = result.correction.multipoles(r)
        return sum(x * eval_legendre(2 * i, mu) for i, x in enumerate(multipoles.T))

    return density


@pytest.mark.parametrize("name", CASES)
def test_multipoles_and_histograms(name, isa):
    data, options, terms = prepared(name, 25)
    result = power_spectrum(data, RANDOMS, **POWER, **options, isa=isa)
    expected = direct.power(
        weighted.signed(terms), result.bins, result.ells, 25, density_of(result)
    )
    assert direct.worst(result, expected) < direct.TOLERANCE
    assert result.counts.tables["DD"].norm == pytest.approx(terms["DD"].norm, rel=1e-10)

    xi = correlation_function(result, r="5:25:10")
    assert (
        direct.worst(xi, direct.xi(weighted.signed(terms), xi.bins, xi.ells, density_of(xi)))
        < direct.TOLERANCE
    )
    for binned in (
        pairspec.xi_smu(data, RANDOMS, s="1:25:6", mu_bins=4, **options, isa=isa),
        pairspec.xi_rppi(
            data, RANDOMS, rp="log:0.5:15:8", pi_max=18, pi_bins=6, **options, isa=isa
        ),
    ):
        for term, table in binned.counts.completed().items():
            weighted.assert_histogram(table, terms[term])


def test_phi_is_fitted_to_the_uncut_randoms():
    plain, cut = (power_spectrum(DATA, RANDOMS, **POWER, theta_cut=x) for x in (None, 0.4))
    np.testing.assert_allclose(cut.correction.coefficients, plain.correction.coefficients, 1e-8)


def test_pip_weights_in_a_box(isa):
    data, points = both(clumpy(600, 60, 1), 64, {}, 1)
    result = pairspec.projected_correlation(data, box=60, rp="log:0.5:20:8", pi_max=25, isa=isa)
    weighted.assert_histogram(result.counts.tables["DD"], weighted.pairs(points, None, 40, "z", 60))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*finer than the mesh")
@pytest.mark.parametrize("name", ["total", "cut", "upweights", "all, cross"])
@pytest.mark.parametrize("how", [{"mesh": True, "mesh_cell": 8}, {"graded": True, "subsets": 3}])
def test_a_mesh_or_grading_changes_only_the_plain_pairs(name, how, isa):
    """The effect of the weights of pairs must be the one that a full count finds."""
    data, options, _ = prepared(name, 1)
    options |= {"isa": isa, **POWER, "subsets": how.get("subsets", 1)}
    plain = options | {"theta_cut": None, "angular_weights": None}
    if "data2" in plain:
        plain["data2"] = Catalog(plain["data2"].positions, plain["data2"].weights)
    alone = Catalog(data.positions, data.weights)

    def effect(**more):
        result, without = (
            power_spectrum(data, RANDOMS, **options | more),
            power_spectrum(alone, RANDOMS, **plain | more),
        )
        return result.multipoles - without.multipoles

    expected = effect()
    # Grading drops some of the far pairs of DR, and so some of the effect on them.
    tolerance = 1e-4 if "mesh" in how else 0.2
    np.testing.assert_allclose(
        effect(**how), expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("box", [None, 100])
def test_shifted_randoms(box, cross, isa):
    """In the box they reach beyond its faces, as displaced points do."""
    shifted = {
        x: clumpy(1000, 100, i, CORNER + 0.1, scale=5)
        for i, x in enumerate(["shifted", "shifted2"][: 1 + cross])
    }
    options = {"box": box} if box else {"randoms": RANDOMS, "randoms2": RANDOMS2 if cross else None}
    options |= {"data2": DATA2 if cross else None, "subsets": 1, "isa": isa}
    how = {"box": box, "los": "z"} if box else {"cut": 0.2}
    options["theta_cut"] = how.get("cut")
    second = {"data2": Points(DATA2), "randoms2": Points(shifted["shifted2"])} if cross else {}
    terms = weighted.terms(Points(DATA), Points(shifted["shifted"]), 25, **second, **how)

    result, plain = (power_spectrum(DATA, **POWER, **options, **x) for x in (shifted, {}))
    np.testing.assert_allclose(result.correction.coefficients, plain.correction.coefficients, 1e-8)
    expected = direct.power(weighted.signed(terms), result.bins, result.ells, 25, density_of(plain))
    assert direct.worst(result, expected) < direct.TOLERANCE

    result, plain = (
        pairspec.xi_smu(DATA, s="5:25:10", mu_bins=2, **options, **x) for x in (shifted, {})
    )
    dd, ds, sd, ss = (weighted.histogram(x, [5, 15, 25], 2)[0] for x in terms.values())
    rr = plain.counts.completed()["RR"].normalised
    np.testing.assert_allclose(result.values.T, (dd - ds - sd + ss) / rr, atol=2e-4)


@pytest.mark.parametrize("phi", ["none", "quadratic"])
def test_shifted_randoms_leave_every_kind_of_correction_alone(phi):
    result, plain = (
        power_spectrum(DATA, RANDOMS, **POWER, phi=phi, shifted=x) for x in (RANDOMS2, None)
    )
    np.testing.assert_allclose(result.correction.coefficients, plain.correction.coefficients, 1e-8)


def test_ss_is_counted_within_subsets_of_a_box():
    shifted = clumpy(1200, 100, 5, 0.3, scale=5)
    table = power_spectrum(DATA, box=100, shifted=shifted, **POWER).counts.tables["SS"]
    labels = pairspec.counting.randoms.subset_labels(1200, 3, 0)
    each = [weighted.pairs(Points(shifted[labels == i]), None, 25, "z", 100) for i in range(3)]
    assert table.norm == pytest.approx(sum(x.norm for x in each))
    assert table.moments[:, 0, 0].sum() == pytest.approx(
        sum(x.w.sum() * x.norm for x in each), rel=1e-5
    )


def test_the_jackknife_of_multipoles_has_every_remedy():
    data, options, _ = prepared("settings", 1)
    options |= POWER | {"theta_cut": 0.2, "angular_weights": UPWEIGHTS, "subsets": None}
    for more in ({}, {"shifted": RANDOMS2}):
        knife = pairspec.jackknife_covariance(data, RANDOMS, regions=6, **options, **more)
        result = power_spectrum(data, RANDOMS, **options, **more)
        with pytest.raises(InputError, match=r"like has theta_cut = 0\.2, but.*bitweights = True"):
            pairspec.jackknife_covariance(DATA, RANDOMS, like=result)
        np.testing.assert_allclose(knife.mean, result.vector, rtol=0, atol=1e-3 * knife.sigma.min())
        assert np.all(np.abs(knife.samples.mean(axis=0) - knife.mean) < 0.2 * knife.sigma)


# Odd multipoles


def dipole(seed):
    """A second tracer that lies behind the first."""
    rows = DATA[:300].copy()
    rows[:, :3] += np.random.default_rng(seed).normal([0, 0, 3], 1, (300, 3))
    return np.vstack([rows[rows[:, 2] < CORNER[2] + 100], DATA2])


@pytest.mark.parametrize("los", ["midpoint", "firstpoint", "z"])
@pytest.mark.slow
def test_odd_multipoles(los, isa):
    second, ells = dipole(0), (0, 1, 3, 2)
    tilted = RANDOMS2 * np.column_stack([np.ones((900, 3)), 1 + (RANDOMS2[:, 2] - 450) / 300])
    box = 100 if los == "z" else None
    options = {"box": box} if box else {"randoms": RANDOMS, "randoms2": tilted, "subsets": 1}
    result = power_spectrum(DATA, data2=second, **POWER, **options, ells=ells, los=los, isa=isa)
    terms = weighted.terms(
        Points(DATA), Points(RANDOMS), 25, Points(second), Points(tilted), los=los, box=box
    )
    signed = [(1, terms["DD"])] if box else weighted.signed(terms)

    def density(r, mu):
        blocks = zip(
            np.array_split(r, 1 + len(r) // 500), np.array_split(mu, 1 + len(r) // 500), strict=True
        )
        odd = [np.diag(odd_pair_density(result.counts, result.correction, *x)) for x in blocks]
        return density_of(result)(r, mu) + np.concatenate(odd)

    odd = power_spectrum(result, **POWER, ells=(1, 3))
    assert (
        direct.worst(odd, direct.power(signed, odd.bins, odd.ells, 25, density)) < direct.TOLERANCE
    )
    xi = correlation_function(result, r="0:25:5", ells=(1, 3))
    assert direct.worst(xi, direct.xi(signed, xi.bins, xi.ells, density)) < direct.TOLERANCE
    assert xi.multipole(1)[0] > 5  # the second tracer is behind
    even = power_spectrum(DATA, data2=second, **POWER, **options, ells=(0, 2), los=los, isa=isa)
    np.testing.assert_allclose(result.multipoles[[0, 3]], even.multipoles, rtol=1e-6)


def test_swapping_the_tracers_flips_the_odd_multipoles():
    request, second = POWER | {"ells": (0, 1, 3), "subsets": 1, "phi": "quadratic"}, dipole(0)
    forward = power_spectrum(DATA, RANDOMS, data2=second, randoms2=RANDOMS2, **request)
    back = power_spectrum(second, RANDOMS2, data2=DATA, randoms2=RANDOMS, **request)
    np.testing.assert_allclose(forward.multipoles, back.multipoles * [[1], [-1], [-1]], rtol=1e-4)


def test_the_odd_part_of_f_is_the_gradient_of_the_selection():
    """If n₂ / n₁ is exp(z / L), the odd part of F over the even one is tanh(r μ / 2L)."""
    first, second = (uniform(30_000, (80, 80, 400), x, [0, 0, 1e5]) for x in (1, 2))
    for rows, sign in ((first, -1), (second, 1)):
        rows[:, 3] = np.exp(sign * (rows[:, 2] - 1e5 - 200) / 400)
    data, data2 = (Catalog(x[:2000, :3] + 0.1, x[:2000, 3]) for x in (first, second))
    randoms, randoms2 = (Catalog(x[:, :3], x[:, 3]) for x in (first, second))
    result = power_spectrum(
        data, randoms, data2=data2, randoms2=randoms2, subsets=1, **POWER, ells=1
    )
    r, mu = np.array([10, 20.0]), np.array([0.5, 0.9])
    ratio = odd_pair_density(
        result.counts, result.correction, r, mu
    ) / result.correction.pair_density(r, mu)
    np.testing.assert_allclose(ratio, np.tanh(np.outer(r, mu) / 400), atol=2e-3)


def sparse_tracers(seed, **request):
    """Returns ξ_1 of Poisson points, whose few random pairs make the odd part of F noisy."""
    rng = np.random.default_rng(seed)
    data, randoms, data2, randoms2 = (500 + 70 * rng.random((n, 3)) for n in (200, 700, 200, 700))
    return correlation_function(data, randoms, data2=data2, randoms2=randoms2, **request)


def test_an_odd_part_that_exceeds_the_even_part_of_f_is_refused():
    with pytest.raises(InputError, match="too few for odd multipoles"):
        sparse_tracers(38, r=[1, 4], ells=(0, 1))
    sparse_tracers(38, r=[1, 4], ells=0)


def test_the_angular_orders_follow_the_odd_part_of_f():
    request = {"r": [1, 6], "ells": 1}
    with pytest.warns(PairspecWarning, match="count again with mu_orders") as caught:
        sparse_tracers(35, **request, mu_orders=8)  # it is off by 0.02 σ
    needed = int(str(caught[0].message).split()[-1])
    found, exact = (sparse_tracers(35, **request, mu_orders=x) for x in (None, 32))
    assert found.counts.layout.orders == needed
    sigma = np.sqrt(3 / found.counts.tables["DD"].pairs)
    assert abs(found.multipoles - exact.multipoles).item() < 0.005 * sigma


# The window of the θ cut

CONE = Cone(
    (0, 8), (-4, 4), (0.1, 0.15, 0.25), (2e-3, 1e-3, 3e-4), pairspec.Cosmology(0.3), fkp_power=0
)
MODEL = pairspec.mocks.Clusters()


def cluster_xi(r, mu):
    variances = 2 * np.array([MODEL.sigma_perp, MODEL.sigma_par]) ** 2
    exponent = r**2 * ((1 - mu**2) / variances[0] + mu**2 / variances[1]) / 2
    return (
        np.exp(-exponent)
        / MODEL.density
        / (2 * np.pi) ** 1.5
        / variances[0]
        / np.sqrt(variances[1])
    )


@pytest.mark.filterwarnings("ignore:the n.z. column")  # few randoms make F(0) noisy
@pytest.mark.parametrize("phi", ["spline", "none"])
@pytest.mark.slow
def test_the_windows_of_a_cut_are_sums_over_the_kept_pairs_of_randoms(phi):
    randoms, request = CONE.randoms(6), {"r0": 20, "k": "0.2:1.8:0.8", "phi": phi}
    result = power_spectrum(MODEL.sample(CONE), randoms, **request, theta_cut=0.25)
    points = randoms.positions
    x, y = points[KDTree(points).query_pairs(15, output_type="ndarray").T]
    r, sight = np.linalg.norm(y - x, axis=1), x + y
    mu = np.sum((y - x) * sight, axis=1) / r / np.linalg.norm(sight, axis=1)
    kept = np.linalg.norm(np.cross(x, y), axis=1) > np.tan(np.radians(0.25)) * np.sum(x * y, axis=1)
    weights = 2 * cluster_xi(r, mu) / len(points) / (len(points) - 1)
    terms = [(1, direct.Pairs(r[kept], mu[kept], weights[kept], False))]

    expected, noise = direct.power(terms, result.bins, result.ells, 20, density_of(result))
    predicted = pairspec.window_matrix(result)(MODEL.power)
    # The fit of F has the noise of the same pairs.
    assert np.abs((predicted - expected) / noise).max() < 4
    uncut = pairspec.window_matrix(r0=20, k=result.bins)(MODEL.power)
    assert np.abs((uncut - expected) / noise)[0].min() > 10

    xi = correlation_function(result, r="2:20:3", phi=phi)
    expected, noise = direct.xi(terms, xi.bins, xi.ells, density_of(result))
    predicted = pairspec.window_matrix(xi)(cluster_xi)
    assert np.all(np.abs(predicted - expected)[:, :3] < 4 * noise[:, :3])  # the bins with a signal


def test_the_window_of_a_cut_follows_fingers_of_god(reference):
    """The reference integrates ξ(r_p, π) over the removed cylinder, without any multipoles."""
    cone = Cone((0, 3), (0, 3), (0.79, 0.8), (2e-3, 2e-3), pairspec.Cosmology(0.3), fkp_power=0)
    request = {"r0": 10, "k": [[0.2, 0.3], [0.9, 1]]}
    result = power_spectrum(MODEL.sample(cone), cone.randoms(3), **request, theta_cut=0.05)
    matter = pairspec.read_matter_power(reference / "nonlinear_power.txt")

    def model(k, mu):
        return matter.kaiser(k, mu, 2, 0.4, 3) * np.exp(-((k / 10) ** 2))

    uncut = pairspec.window_matrix(r0=10, k=result.bins)(model)
    removed = uncut - pairspec.window_matrix(result)(model)
    radius = np.radians(0.05) * cone.cosmology.distance(0.795)
    rp, pi = (np.arange(0.5, 80) * radius / 80)[:, None], np.arange(0.01, 10, 0.02)
    edges = np.r_[np.arange(0, 1, 0.004), np.arange(1, 35, 0.02)]
    nodes, steps = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    k, r = np.hypot(nodes[:, None], nodes), np.hypot(rp, pi)
    across, along = j0(rp * nodes) * nodes * steps, np.cos(np.outer(nodes, pi)) * steps[:, None]
    xi = across @ model(k, nodes / k) @ along / (2 * np.pi**2)
    cells = direct.Pairs(
        r.ravel(), (pi / r).ravel(), (4 * np.pi * rp * xi).ravel() * radius / 80 * 0.02, False
    )
    expected, _ = direct.power([(1, cells)], result.bins, result.ells, 10, lambda r, mu: 1)
    assert np.all(np.abs(removed - expected) < 2e-3 * uncut[0])
    assert np.all(removed[0] > 0.1 * uncut[0])


def test_the_window_of_regions_is_the_mean_of_theirs():
    far = replace(CONE, ra=(20, 24), redshifts=(0.3, 0.35), densities=(1e-3, 1e-3))
    request = {"r": "1:9:2", "ells": (0, 2)}
    each = [
        correlation_function(MODEL.sample(x), x.randoms(5), **request, theta_cut=0.2)
        for x in (CONE, far)
    ]
    whole = correlation_function(pairspec.combine_regions([x.counts for x in each]), **request)
    shares = [x.correction.multipoles(3)[0, 0] * x.counts.tables["DD"].norm for x in each]
    expected = np.average([pairspec.window_matrix(x)(cluster_xi) for x in each], 0, shares)
    np.testing.assert_allclose(
        pairspec.window_matrix(whole)(cluster_xi), expected, atol=0.02 * expected.max()
    )


def test_a_cut_that_empties_a_bin_warns():
    with pytest.warns(
        PairspecWarning, match=r"leaves no pairs below r = 3\.6.*zero in 1 of the bins"
    ):
        result = correlation_function(DATA, RANDOMS, r="0:9:3", theta_cut=0.5)
    np.testing.assert_allclose(result.multipoles[:, 0], 0, atol=1e-5)
    with pytest.warns(PairspecWarning, match="the θ cut .* 1 of the values are undefined"):
        result = pairspec.projected_correlation(
            DATA, RANDOMS, rp="1,3,12", pi_max=10, theta_cut=0.5
        )
    assert np.isnan(result.wp).tolist() == [True, False]


@pytest.mark.parametrize(("cut", "message"), [(3, "removes most"), (0.00087, "far smaller")])
def test_a_cut_in_another_unit_warns(cut, message):
    with pytest.warns(PairspecWarning, match=message):
        power_spectrum(DATA, RANDOMS, **POWER, theta_cut=cut)
    assert power_spectrum(
        DATA, RANDOMS, **POWER, theta_cut=6 * units.arcmin
    ).counts.theta_cut == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:Φ is too steep")
def test_the_theory_warns_of_bits_and_refuses_a_cut():
    box, request = both(clumpy(600, 60, 1), 64, {}, 1)[0], {"box": 60, "r": "2:10:4", "ells": 0}
    with pytest.warns(PairspecWarning, match="lacks the noise that PIP weights add"):
        theory = pairspec.theory_covariance(box, **request, xi=lambda r, mu: 0 * r)
    cut = {"r": request["r"], "ells": 0, "theta_cut": 0.1}
    with pytest.raises(InputError, match="the theory has theta_cut = 0, but"):
        pairspec.theory_covariance(
            theory,
            r=request["r"],
            ells=0,
            compare=pairspec.jackknife_covariance(DATA, RANDOMS, regions=4, **cut),
        )
    with pytest.raises(InputError, match="this result has a θ cut"):
        pairspec.theory_covariance(box, **request, xi=correlation_function(DATA, RANDOMS, **cut))


def test_a_covariance_must_have_the_cut_of_its_result(tmp_path):
    mocks = [clumpy(400, 100, seed, CORNER) for seed in range(9)]
    request = POWER | {"ells": 0}
    suite = [power_spectrum(x, RANDOMS, **request) for x in mocks]
    result = power_spectrum(DATA, RANDOMS, **request, theta_cut=0.2)
    with pytest.raises(InputError, match=r"theta_cut = 0\.2, but the covariance has 0"):
        pairspec.fit_model(
            result, pairspec.sample_covariance(suite), lambda k, mu, a: a, start={"a": 1}
        )
    with pytest.raises(InputError, match="shifted randoms = True, but the covariance has False"):
        pairspec.export(
            power_spectrum(DATA, RANDOMS, **request, shifted=RANDOMS2),
            pairspec.sample_covariance(suite),
            tmp_path / "a.txt",
        )
    with pytest.raises(InputError, match=r"mock 0 has theta_cut = 0\.2, but mock 1 has 0"):
        pairspec.sample_covariance([result, *suite])
    with pytest.raises(InputError, match=r"region 1 has theta_cut = 0\.2"):
        pairspec.combine_regions([result.counts, suite[1].counts])


WITH_BITS = both(DATA, 64, {}, 1)[0]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (
            power_spectrum,
            {"shifted": RANDOMS2, "mesh": True},
            "mesh is only for randoms that are not",
        ),
        (
            power_spectrum,
            {"shifted": RANDOMS2, "data2": DATA2, "randoms2": RANDOMS},
            "second shifted2",
        ),
        (power_spectrum, {"randoms": None, "box": 100, "theta_cut": 1}, "a periodic box has none"),
        (power_spectrum, {"theta_cut": -1}, "theta_cut must be zero or a positive"),
        (power_spectrum, {"theta_cut": 180}, "below 90"),
        (power_spectrum, {"ells": (0, 1)}, "odd ones need two"),
        (
            power_spectrum,
            {"ells": 1, "data2": DATA2, "randoms2": RANDOMS, "mesh": True},
            "leave mesh out",
        ),
        (
            power_spectrum,
            {"data": WITH_BITS, "data2": both(DATA2, 128, {}, 1)[0], "randoms2": RANDOMS},
            "unequal length, 64 and 128",
        ),
        (
            power_spectrum,
            {
                "data": WITH_BITS,
                "data2": both(DATA2, 64, {"noffset": 0}, 1)[0],
                "randoms2": RANDOMS,
            },
            "different settings",
        ),
        (power_spectrum, {"randoms": WITH_BITS}, "for the data and not for randoms"),
        (power_spectrum, {"bitweights": np.ones(400)}, "floats lose bits"),
        (power_spectrum, {"bitweights": np.ones(7, int)}, "7 rows of bitweights"),
        (power_spectrum, {"bitweights": [[1, 2], [3]]}, "unequal length"),
        (power_spectrum, {"bitweights": np.eye(400, 64, dtype=int)}, "give booleans"),
        (power_spectrum, {"bitweights": "BITS"}, "is no file or table"),
        (power_spectrum, {"angular_weights": [[1, 1], [0.5, 1]]}, "row 2: θ must rise"),
        (pairspec.bispectrum, {"data": WITH_BITS}, "counted triples take no bitweights"),
        (pairspec.bispectrum, {"theta_cut": 0.1}, "theta_cut is for pairs"),
        (
            pairspec.theory_covariance,
            {"integrals": "omega", "theta_cut": 0.1},
            "do not describe .* theta_cut",
        ),
        (
            pairspec.theory_covariance,
            {"integrals": "omega", "shifted": RANDOMS2},
            "do not describe .* shifted",
        ),
    ],
)
def test_refusals(function, options, message):
    with pytest.raises(InputError, match=message):
        function(**{"data": DATA, "randoms": RANDOMS, **POWER} | options)
