"""Known spectra come back from mocks. Tolerances come from the scatter between the mocks."""

from dataclasses import replace
from itertools import pairwise

import direct
import numpy as np
import pytest
from samples import random_counts
from scipy import stats
from scipy.integrate import dblquad
from scipy.special import eval_legendre

from pairspec import (
    Catalog,
    InputError,
    PairspecWarning,
    correlation_function,
    power_spectrum,
    window_matrix,
)
from pairspec.counting import Layout
from pairspec.estimators import fit_correction
from pairspec.mocks import BOSS, BOSS_PATCH, Clusters, Cone, Haloes, Lognormal, PeriodicBox
from pairspec.quadrature import radial_rule

CLUSTERS = Clusters(density=2e-4, sigma_perp=1.5, sigma_par=3)
K = "0.15:0.9:0.15"
HOLED = replace(BOSS_PATCH, ra=(-8, 8), dec=(-8, 8), holes=250, hole_radius=0.3)


def deviations(samples, truth):
    """Of the mean, in units of its standard error."""
    return (np.mean(samples, axis=0) - truth) / stats.sem(samples, axis=0)


def limit(samples):
    """What an unbiased mean exceeds in any bin once in a thousand suites."""
    return stats.t.isf(1e-3 / 2 / np.size(samples[0]), len(samples) - 1)


def assert_unbiased(samples, truth):
    assert np.abs(deviations(samples, truth)).max() < limit(samples)


def cluster_xi(edges):
    """The closed form of CLUSTERS, as [ℓ, bin]."""

    def mean(ell, low, high):
        def integrand(mu, r):
            exponent = r**2 * ((1 - mu**2) / 1.5**2 + mu**2 / 3**2) / 4
            xi = np.exp(-exponent) / (2e-4 * (4 * np.pi) ** 1.5 * 1.5**2 * 3)
            return (2 * ell + 1) * eval_legendre(ell, mu) * xi * 3 * r**2 / (high**3 - low**3)

        return dblquad(integrand, low, high, 0, 1)[0]

    return np.array([[mean(ell, *ends) for ends in pairwise(edges)] for ell in (0, 2, 4)])


def measure_holed_cone():
    """Each mock has its own randoms, so that their noise is part of the scatter."""
    return [
        power_spectrum(CLUSTERS.sample(HOLED, seed), HOLED.randoms(8, seed), r0=30, k=K)
        for seed in range(60)
    ]


holed_cone = pytest.fixture(measure_holed_cone, scope="module", name="holed_cone")


@pytest.mark.slow
def test_clusters_through_a_holed_cone(holed_cone):
    samples, truth = [result.multipoles for result in holed_cone], CLUSTERS.multipoles(K)
    assert_unbiased(samples, truth)
    assert stats.sem(samples)[0, 0] < 0.005 * truth[0, 0]  # so the test has teeth


@pytest.mark.slow
def test_without_phi_the_same_test_fails(holed_cone):
    samples = [power_spectrum(x.counts, r0=30, k=K, phi="none").multipoles for x in holed_cone]
    assert np.abs(deviations(samples, CLUSTERS.multipoles(K))).max() > 5 * limit(samples)


@pytest.mark.parametrize(
    "request_", [{"r0": 30, "phi": "none"}, {"r0": 8}, {"r0": 12, "r0_dk": 1.2, "phi": "none"}]
)
@pytest.mark.slow
def test_the_window_matrix_predicts_the_mean(holed_cone, request_):
    results = [power_spectrum(x.counts, k=K, **request_) for x in holed_cone]
    samples = [result.multipoles for result in results]
    assert_unbiased(
        samples, np.mean([window_matrix(x)(CLUSTERS.power) for x in results[:8]], axis=0)
    )
    assert np.abs(deviations(samples, CLUSTERS.multipoles(K))).max() > 3 * limit(samples)


def test_without_phi_nbar_and_the_randoms_give_one_normalisation():
    full, randoms = CLUSTERS.sample(BOSS_PATCH), BOSS_PATCH.randoms(3)
    seen = np.random.default_rng(0).random(len(full)) < 0.85  # and weights make up for the rest
    data = Catalog(full.positions[seen], full.weights[seen] / 0.85, full.nbar[seen])

    def normalisation(data, randoms):
        result = power_spectrum(data, randoms, r0=20, k=K, phi="none")
        return result.correction.pair_density(7, 0.3)[0, 0]

    alpha = data.weights.sum() / randoms.weights.sum()
    fkp = alpha * np.sum(randoms.nbar * randoms.weights**2) / data.weights.sum() ** 2
    assert normalisation(data, randoms) == pytest.approx(fkp, rel=1e-12)
    at_zero = normalisation(*(Catalog(x.positions, x.weights) for x in (data, randoms)))
    assert at_zero == pytest.approx(fkp, rel=0.03)  # Σw of the data scatters by about 0.8%
    with pytest.warns(PairspecWarning, match="normalisation 3.* times"):
        assert normalisation(
            data, Catalog(randoms.positions, randoms.weights, 3.3 * randoms.nbar)
        ) == pytest.approx(at_zero, rel=1e-9)


@pytest.mark.slow
def test_split_randoms_still_resolve_small_holes():
    """Holes of 1 Mpc/h, which hardly any pair within a subset would feel."""
    cone = replace(BOSS_PATCH, ra=(0, 6), dec=(0, 6), holes=1500, hole_radius=0.04)
    edges, ratios = np.array([0.0, 2.0]), []
    nodes, volumes = (x.ravel() for x in radial_rule(edges, 8))
    for seed in range(8):
        randoms = cone.randoms(50, seed)
        counts = random_counts(randoms, Layout.for_request(30), 50)
        fit = fit_correction(counts, 30, "spline").pair_density(nodes, np.arange(0.005, 1, 0.01))
        close = direct.pairs(np.column_stack([randoms.positions, randoms.weights]), None, 2)
        ratios.append(volumes @ fit.mean(axis=1) / close.w.sum())
    assert_unbiased(ratios, 1)
    assert stats.sem(ratios) < 0.002


def test_a_bin_of_xi_hardly_depends_on_the_largest_r():
    data, randoms = CLUSTERS.sample(HOLED), HOLED.randoms(4)
    near, far = (correlation_function(data, randoms, r=[1, 2, r], ells=0) for r in (2.5, 40))
    # Φ at r = 1.5 rests on the few thousand pairs within about 4 Mpc/h.
    assert near.multipole(0)[0] == pytest.approx(far.multipole(0)[0], rel=0.02)


def test_the_spline_follows_edges_and_holes_but_not_noise():
    layout, mu = Layout.for_request(40), np.linspace(0, 1, 21)
    r = np.geomspace(2, 40, 20)

    def fitted(randoms, method="spline"):
        counts = random_counts(randoms, layout, subsets=1)
        return fit_correction(counts, 40, method), counts.tables["RR"]

    # A distant slab of depth 100 and width 600 has a closed form, once averaged over azimuth.
    rng = np.random.default_rng(1)
    slab = Catalog(rng.random((60_000, 3)) * [600, 600, 100] + [0, 0, 1e6])
    across = r[:, None] * np.sqrt(1 - mu**2) / 600
    truth = (1 - r[:, None] * mu / 100) * (1 - 4 / np.pi * across + across**2 / np.pi) / 3.6e7
    ratio = fitted(slab)[0].pair_density(r, mu) / truth
    raw_noise = np.sqrt(2 / (60_000**2 / 3.6e7 * 4 * np.pi * 2**3 * 0.16 / 21))  # of the first bin
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.01 < raw_noise / 10

    # With holes, the monopole must track the counts shell by shell, where the quadratic cannot.
    randoms, edges = HOLED.randoms(10), np.arange(2.0, 41, 2)
    nodes, volumes = radial_rule(edges)
    chi2 = {}
    for method in ("spline", "quadratic"):
        correction, table = fitted(randoms, method)
        monopole = correction.pair_density(nodes.ravel(), np.arange(0.005, 1, 0.01)).mean(axis=1)
        model = np.sum(monopole.reshape(nodes.shape) * volumes, axis=1) * table.norm
        variance = 2 * model * table.squared_weight / table.moments[:, 0, 0].sum()
        chi2[method] = np.sum((table.weighted_pairs(edges) - model) ** 2 / variance)
    assert chi2["spline"] < stats.chi2.isf(1e-3, len(edges) - 1) < chi2["quadratic"] / 10


def test_clusters_in_a_box():
    box = PeriodicBox((300, 250, 200), 1e-3)
    request = {"box": box.sides, "r0": 30, "k": K, "ells": (0, 2, 4, 6, 8)}
    results = [power_spectrum(CLUSTERS.sample(box, seed), **request) for seed in range(40)]
    assert_unbiased([x.multipoles for x in results], CLUSTERS.multipoles(K, (0, 2, 4, 6, 8)))
    truth = cluster_xi(range(0, 11, 2))
    assert_unbiased([correlation_function(x.counts, r="0:10:2").multipoles for x in results], truth)


def test_two_tracers_of_the_same_clusters():
    """Halves of one mock have its spectrum as their cross-spectrum; separate mocks have none."""
    box = PeriodicBox(200, 2e-3)
    mocks = [CLUSTERS.sample(box, seed).positions for seed in range(31)]
    request = {"box": 200, "r0": 30, "k": K}
    halves = [np.array_split(np.random.default_rng(0).permutation(x), [5000]) for x in mocks]
    assert_unbiased(
        [power_spectrum(a, data2=b, **request).multipoles for a, b in halves],
        CLUSTERS.multipoles(K),
    )
    apart = zip(mocks, mocks[1:], strict=False)  # noqa: RUF007
    assert_unbiased([power_spectrum(a, data2=b, **request).multipoles for a, b in apart], 0)


@pytest.mark.parametrize(
    ("amplitude", "beta", "sigma_fog"),
    [(1500, 0, 0), (1500, 0, 4), (25, 0.8, 0)],
    ids=["real space", "fingers of God", "Kaiser"],
)
def test_lognormal(amplitude, beta, sigma_fog):
    """The spectrum is a Gaussian, so that neither the grid nor the window cuts it. Kaiser's
    factor is linear theory, and gets a field with an r.m.s. of 0.13."""
    model = Lognormal(lambda k: amplitude * np.exp(-((5 * k) ** 2)), 2, beta, sigma_fog, cell=4)
    box, edges = PeriodicBox(160, 8e-3), np.array([0.1, 0.2, 0.3, 0.4])
    samples = [
        power_spectrum(model.sample(box, seed), box=160, r0=55, k=edges).multipoles
        for seed in range(14)
    ]
    k, volumes = radial_rule(edges, 16)
    mu = np.arange(0.001, 1, 0.002)
    expected = (4 * amplitude * np.exp(-((5 * k[..., None]) ** 2)) * (1 + beta * mu**2) ** 2) / (
        1 + (k[..., None] * mu * sigma_fog) ** 2
    )
    np.testing.assert_allclose(model.power(k[..., None], mu), expected)
    binned = np.einsum("bkm,bk->bm", expected, volumes) / volumes.sum(axis=1)[:, None]
    truth = [(2 * ell + 1) * np.mean(binned * eval_legendre(ell, mu), axis=1) for ell in (0, 2, 4)]
    assert_unbiased(samples, truth)
    if beta or sigma_fog:
        assert np.abs(deviations(samples, 0)[1]).max() > limit(samples)


def test_the_benchmark_catalogues_have_their_stated_sizes():
    assert len(BOSS.randoms(0.1)) == pytest.approx(64_000, rel=1e-3)
    assert len(BOSS_PATCH.randoms(1)) == pytest.approx(53_600, rel=1e-3)


@pytest.mark.parametrize(
    "model", [CLUSTERS, Lognormal(cell=12), Haloes()], ids=["clusters", "lognormal", "haloes"]
)
@pytest.mark.slow
def test_mocks_follow_their_randoms(model):
    def histograms(catalog):
        x, y, z = catalog.positions.T
        columns = (np.linalg.norm(catalog.positions, axis=1), y / x, z / x)
        ranges = ((1160, 1770), (-0.14, 0.14), (-0.14, 0.14))
        return np.hstack([np.histogram(c, 6, r)[0] for c, r in zip(columns, ranges, strict=True)])

    mocks = [model.sample(HOLED, seed) for seed in range(20)]
    assert_unbiased([histograms(mock) for mock in mocks], histograms(HOLED.randoms(60)) / 60)
    np.testing.assert_allclose(mocks[0].weights, 1 / (1 + 1e4 * mocks[0].nbar))
    np.testing.assert_array_equal(model.sample(HOLED, 0).positions, mocks[0].positions)


def test_holes_mask_their_area():
    masked = 1 - len(HOLED.randoms(5)) / len(replace(HOLED, holes=0).randoms(5))
    assert masked == pytest.approx(1 - np.exp(-250 * np.pi * 0.3**2 / 16**2), abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(BOSS, dec=(0, 91)), "dec must rise"),
        (lambda: replace(BOSS, ra=(350, 10)), "ra must rise"),
        (lambda: Cone((0, 1), (0, 1), [0.2, 0.1], [1, 1], BOSS.cosmology), "rising redshifts"),
        (lambda: Clusters(sigma_par=-1), "sigma_par must be a positive"),
        (lambda: Clusters().sample(PeriodicBox(1e6, 1)), "the limit is"),
        (lambda: Lognormal(cell=0.01).sample(PeriodicBox(100, 1e-3)), "use a larger cell"),
        (lambda: BOSS.randoms(1, seed=-1), "seed must be"),
    ],
)
def test_bad_mocks(make, message):
    with pytest.raises(InputError, match=message):
        make()
