"""Covariances against the scatter of mocks. benchmarks/validation.py runs larger versions."""

from dataclasses import dataclass, replace

import direct
import gaussian
import numpy as np
import pytest
from samples import small_survey
from scipy import stats

from pairspec import (
    Catalog,
    correlation_function,
    jackknife_covariance,
    power_spectrum,
    sample_covariance,
    theory_covariance,
)
from pairspec.covariance import comparison
from pairspec.covariance.cuts import regions_of
from pairspec.mocks import BOSS_PATCH, Cone


@dataclass(frozen=True)
class Suite:
    """Each mock has randoms of its own, so that their noise is part of the scatter."""

    cone: Cone
    field: gaussian.GaussianField | None  # or else Poisson points
    factor: float
    vector: dict

    def catalogs(self, seed):
        data = self.field.sample(self.cone, seed) if self.field else self.cone.randoms(1, 2 * seed)
        return data, self.cone.randoms(self.factor, 2 * seed + 1)

    def measure(self, seed):
        ours = {key: value for key, value in self.vector.items() if key != "r"}
        power = power_spectrum(*self.catalogs(seed), **ours, phi="quadratic", threads=1)
        xi = correlation_function(power, r=self.vector["r"], ells=ours["ells"], phi="quadratic")
        return power, xi

    def theory(self, results, noise):
        powers, xis = zip(*results, strict=True)
        mocks = sample_covariance({"P": powers, "xi": xis})
        xi = self.field.xi if self.field else lambda r, mu: 0 * r
        return theory_covariance(
            *self.catalogs(0), xi=xi, compare=mocks, noise=noise, **self.vector
        )


def holed_cone(side, depth, density):
    """n(z) falls by a factor of three, and the weights rise by one of two."""
    z = 0.2 + depth * np.array([0, 0.3, 1])
    return replace(
        BOSS_PATCH,
        ra=(0, side),
        dec=(0, side),
        redshifts=tuple(z),
        densities=tuple(density * np.array([0.7, 1, 0.33])),
        holes=round(side**2 / 10),
        hole_radius=0.6,
        fkp_power=3 / density,
    )


QUICK = {
    "Poisson": Suite(
        holed_cone(9, 0.035, 2e-3),
        None,
        3,
        {"r0": 20, "k": "0.2:0.8:0.3", "r": "4:20:8", "ells": (0, 2)},
    ),
    "Gaussian": Suite(
        holed_cone(9, 0.035, 3e-2),
        gaussian.GaussianField(),
        2,
        {"r0": 14, "k": "0:0.6:0.3", "r": "5:13:8", "ells": (0, 2)},
    ),
}


@pytest.mark.parametrize(("name", "mocks"), [("Poisson", 300), ("Gaussian", 100)])
@pytest.mark.slow
@pytest.mark.usefixtures("few_probes")
def test_theory_matches_mocks_in_a_holed_cone(name, mocks):
    theory = QUICK[name].theory(map(QUICK[name].measure, range(mocks)), noise=0.005)
    compared, size = theory.comparison, len(theory.sigma)
    assert abs(theory.alpha - 1) < 3.3 * compared.alpha_error < (0.1 if name == "Poisson" else 0.5)
    # 2 N KL is χ², with a degree of freedom for each distinct element of the matrix.
    freedom = size * (size + 1) / 2
    assert (
        compared.divergence < compared.expected_divergence * stats.chi2.isf(1e-3, freedom) / freedom
    )
    share = np.diag(theory.four) / theory.sigma**2
    assert share.max() > 0.5 if name == "Gaussian" else not share.any()


def test_the_expected_divergence_and_the_error_of_alpha():
    def model(alpha):
        return np.diag(np.arange(1.0, 7)) + alpha * np.eye(6) + alpha**2 * np.ones((6, 6))

    rng, precision = np.random.default_rng(0), np.linalg.inv(model(1.2))
    estimates = [
        np.cov(rng.multivariate_normal(np.zeros(6), model(1.2), 400).T) for _ in range(200)
    ]
    alphas = [comparison.fit_alpha(model, estimate) for estimate in estimates]
    assert abs(np.mean(alphas) - 1.2) < 3.3 * stats.sem(alphas)
    assert np.std(alphas) == pytest.approx(comparison.alpha_error(model, 1.2, 400), rel=3.3 / 20)

    few = [np.cov(rng.multivariate_normal(np.zeros(6), model(1.2), 10).T) for _ in range(2000)]
    found = [comparison.divergences(comparison.discriminant(precision, x), 10) for x in few]
    divergences, expected = np.array(found).T
    product = precision @ few[0]
    assert divergences[0] == pytest.approx(
        (np.trace(product) - 6 - np.log(np.linalg.det(product))) / 2
    )
    assert abs(divergences.mean() - expected[0]) < 3.3 * stats.sem(divergences)


def test_a_jackknife_realisation_equals_the_direct_sum_with_its_weights():
    (data, randoms), regions = small_survey(), 5
    request = {"r0": 25, "k": "0.2:1:0.4", "ells": (0, 2), "phi": "quadratic", "subsets": 1}
    result = jackknife_covariance(data, randoms, regions=regions, **request)
    np.testing.assert_allclose(
        result.mean, power_spectrum(data, randoms, **request).vector, rtol=1e-5
    )
    np.testing.assert_allclose(result.weights, 1 / regions, atol=2 / len(randoms))
    residuals = result.samples - result.samples.mean(axis=0)
    np.testing.assert_allclose(result.covariance, residuals.T @ residuals * (regions - 1) / regions)

    catalogs = [Catalog(x[:, :3], x[:, 3]) for x in (data, randoms)]
    inside = [labels == 2 for labels in regions_of(catalogs, catalogs[1], regions)]
    kept = np.array([1, 1 - regions / (2 + 2**0.5 * (regions - 1)), 0])  # by the ends inside
    terms = []
    for sign, a, b in ((1, 0, 0), (1, 1, 1), (-2, 0, 1)):
        r, mu = gaussian.separations(catalogs[a].positions, catalogs[b].positions)
        w = np.outer(catalogs[a].weights, catalogs[b].weights) * (r > 0)
        w *= kept[np.add.outer(inside[a].astype(int), inside[b])]
        near = (r > 0) & (r < 25)
        terms.append((sign, direct.Pairs(r[near], mu[near], w[near] / w.sum(), a == b)))
    bins = np.array([[0.2, 0.6], [0.6, 1]])
    expected, sigma = direct.power(
        terms, bins, (0, 2), 25, direct.quadratic_density(terms[1][1], 25)
    )
    assert np.max(np.abs(result.samples[2] - expected.ravel()) / sigma.ravel()) < direct.TOLERANCE


@pytest.mark.slow
def test_the_jackknife_of_poisson_mocks_gives_their_variance():
    """Most pairs here cross between regions. Dropping them whole would give nearly twice this."""
    suite = QUICK["Poisson"]
    theory = theory_covariance(*suite.catalogs(0), xi=lambda r, mu: 0 * r, **suite.vector)
    ratios = [
        np.mean(
            (
                jackknife_covariance(*suite.catalogs(seed), regions=30, **suite.vector).sigma
                / theory.sigma
            )
            ** 2
        )
        for seed in range(8)
    ]
    assert abs(np.mean(ratios) - 1) < stats.t.isf(1e-3, 7) * stats.sem(ratios) < 0.3
