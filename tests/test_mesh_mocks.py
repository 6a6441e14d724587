"""DR from a mesh, on suites of mocks: no bias, and the noise that the theory states."""

from dataclasses import replace

import numpy as np
import pytest
from samples import CORNER, uniform
from scipy import stats
from test_recovery import CLUSTERS, assert_unbiased, cluster_xi, deviations, limit

from pairspec import Catalog, correlation_function, power_spectrum, theory_covariance
from pairspec.counting import randoms
from pairspec.mocks import BOSS_PATCH

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("few_probes")]

K, R = "0.15:0.9:0.15", np.array([0, 2, 4, 6, 8, 12, 16, 21])
# The holes have a radius of 3 Mpc/h, and n(z) falls to half within 2 Mpc/h.
STEPPED = replace(
    BOSS_PATCH,
    ra=(0, 12),
    dec=(0, 12),
    redshifts=(0.43, 0.52, 0.521, 0.62),
    densities=(6e-4, 6e-4, 3e-4, 3e-4),
    holes=700,
    hole_radius=0.12,
)
COMPLETENESS = np.random.default_rng(0).uniform(0.5, 1, (9, 9))  # of tiles 1.4° wide


def patchy(catalog, seed):
    x, y, z = catalog.positions.T
    i, j = ((40 * side / x).astype(int) for side in (y, z))
    seen = np.random.default_rng([seed, len(x)]).random(len(x)) < COMPLETENESS[i, j]
    return catalog.take(np.flatnonzero(seen))


def catalogs(seed):
    return patchy(CLUSTERS.sample(STEPPED, seed), seed), patchy(STEPPED.randoms(12, seed), seed)


def with_distances_of(data, ours, seed):
    """The randoms keep their directions, and take a galaxy's redshift and weight."""
    rows = np.random.default_rng(seed).integers(len(data), size=len(ours))
    old, new = (np.linalg.norm(x, axis=1) for x in (ours.positions, data.positions[rows]))
    return Catalog(ours.positions * (new / old)[:, None], data.weights[rows])


def both(data, ours, **options):
    """P and ξ from one count."""
    power = power_spectrum(data, ours, r0=30, k=K, mu_orders=16, **options)
    return np.hstack([power.multipoles, correlation_function(power, r=R).multipoles])


def truth():
    return np.hstack([CLUSTERS.multipoles(K), cluster_xi(R)])


def with_drawn_redshifts(mocks):
    """[mock, mesh or counted, ℓ, bin]"""
    pairs = ((data, with_distances_of(data, x, i)) for i, (data, x) in enumerate(mocks))
    return np.array([[both(*pair, mesh=mesh) for mesh in (True, False)] for pair in pairs])


@pytest.fixture(scope="module")
def mocks():
    return [catalogs(seed) for seed in range(60)]


def test_clusters_through_holes_patches_and_a_step(mocks, monkeypatch):
    """With RR thinned as that of a large catalogue is, and cells far wider than the holes."""
    monkeypatch.setattr(randoms, "FEWEST_THINNED", 0)
    samples = [both(*mock, mesh=True, mesh_cell=12) for mock in mocks]
    assert_unbiased(samples, truth())
    assert stats.sem(samples)[0, 0] < 0.01 * truth()[0, 0]  # so the test has teeth


def test_redshifts_drawn_from_the_data_give_what_counting_gives(mocks):
    meshed, counted = with_drawn_redshifts(mocks[:24]).transpose(1, 0, 2, 3)
    assert_unbiased(meshed - counted, 0)
    assert np.all(stats.sem(meshed - counted) < 0.15 * counted.std(axis=0))


@pytest.mark.parametrize("subsets", [1, 10], ids=["all pairs", "thinned"])
def test_the_theory_holds_the_noise_of_the_randoms(subsets, monkeypatch):
    """Two sets of randoms for the same Poisson data differ by that noise alone."""
    monkeypatch.setattr(randoms, "FEWEST_THINNED", 0)
    request = {"r0": 16, "k": "0.1:1.6:0.3", "ells": (0, 2), "subsets": subsets}
    mesh, size = {"mesh": True, "mesh_cell": 5}, 40

    def poisson(points, seed):
        return uniform(points, 130, seed, CORNER)

    def measured(data, seed):
        return power_spectrum(poisson(4000, data), poisson(16_000, seed), **request, **mesh).vector

    def foreseen(**options):
        catalogs = poisson(4000, 0), poisson(16_000, 1)
        theory = theory_covariance(*catalogs, xi=lambda r, mu: 0 * r, **request, **options)
        return np.diag(theory.three_randoms + theory.two_dr + theory.two_rr)

    differences = [measured(i, i + 1) - measured(i, i + 2) for i in range(0, 3 * size, 3)]
    squares = np.square(differences) / 2
    ratios = squares / foreseen(**mesh)
    low, high = np.array(stats.chi2.interval(1 - 1e-3 / ratios.shape[1], size)) / size
    assert np.all((low < ratios.mean(axis=0)) & (ratios.mean(axis=0) < high))
    assert_unbiased(ratios.mean(axis=1), 1)
    # Without a mesh, or without the thinning, the theory would fail.
    monkeypatch.undo()
    wrong = (squares / foreseen(**(mesh if subsets > 1 else {}))).mean(axis=1)
    assert abs(deviations(wrong, 1)) > limit(wrong)
