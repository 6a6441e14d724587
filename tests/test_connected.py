"""The calibrated covariance, against data vectors whose true covariance is known."""

import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import gaussian
import numpy as np
import pytest
from scipy import integrate, stats
from suites import SURVEY, plan_of, survey, work, write
from test_models import MATTER, TRUTH, K

from pairspec import (
    InputError,
    PairspecWarning,
    bispectrum,
    correlation_function,
    fit_model,
    load,
    power_spectrum,
    power_to_xi,
    sample_covariance,
    save,
    theory_covariance,
    window_matrix,
)
from pairspec.api.data_vector import estimator_like
from pairspec.covariance import Block, calibration
from pairspec.covariance.bispectrum import triple_terms
from pairspec.covariance.comparison import divergences
from pairspec.covariance.sample import _of_samples
from pairspec.mocks import Clusters, Haloes, PeriodicBox
from pairspec.workflow.runner import Run, run_job

SIDE, SPECTRUM, R = 200, {"r0": 30, "k": "0.1:1:0.15"}, "6:30:8"
POINTS = Clusters().sample(PeriodicBox(SIDE, 1e-3))
POWER = power_spectrum(POINTS, box=SIDE, **SPECTRUM)
XI = correlation_function(POINTS, box=SIDE, r=R)
SHAPE = 3.0, 3.0, 3.0  # of a Gaussian ξ


@cache
def theory(with_xi=False):
    xi = gaussian.gaussian_xi(*SHAPE)
    omega = theory_covariance(POINTS, box=SIDE, xi=xi, r=R, **SPECTRUM)
    return omega if with_xi else theory_covariance(omega, **SPECTRUM)


def truth(with_xi=False, alpha=1.2, scatter=0.1):
    """The theory, plus a scatter of the amplitude of the clustering in P and ξ together."""
    change = window_matrix(POWER)(gaussian.gaussian_power(*SHAPE)).ravel()
    if with_xi:
        change = np.append(change, window_matrix(XI)(gaussian.gaussian_xi(*SHAPE)))
    return theory(with_xi).at(alpha) + scatter**2 * np.outer(change, change)


def suite(like, matrix, mocks, rng):
    ids = tuple(map(str, range(mocks)))
    blocks = {name: replace(x, fingerprints=ids) for name, x in like.blocks.items()}
    samples = rng.standard_normal((mocks, len(matrix))) @ np.linalg.cholesky(matrix).T
    with warnings.catch_warnings(action="ignore", category=PairspecWarning):
        return _of_samples(blocks, ids, samples, False)


def calibrated(matrix, mocks, rng, with_xi=False, calibrate=True):
    vector = SPECTRUM | ({"r": R} if with_xi else {})
    few = suite(theory(with_xi), matrix, mocks, rng)
    return theory_covariance(theory(with_xi), compare=few, calibrate=calibrate, **vector)


def divergence(model, true):
    ratios = np.linalg.eigvals(np.linalg.solve(model, true)).real
    return np.sum(ratios - 1 - np.log(ratios)) / 2


@pytest.mark.parametrize("with_xi", [False, True], ids=["P", "P and xi"])
def test_many_mocks_give_the_true_matrix(with_xi):
    true, mocks = truth(with_xi), 5000
    result = calibrated(true, mocks, np.random.default_rng(0), with_xi)
    assert abs(result.alpha - 1.2) < 3.3 * result.comparison.alpha_error
    # 2 N KL is at most a χ² with one degree of freedom for each fitted number.
    assert divergence(result.covariance, true) < stats.chi2.isf(1e-3, 9 * 10 / 2 + 1) / (2 * mocks)
    assert divergence(theory(with_xi).at(1.2), true) > 2
    np.testing.assert_allclose(result.at(result.alpha), result.covariance)


@pytest.mark.filterwarnings("ignore:the calibration is rough")
@pytest.mark.parametrize("mocks", [3, 5, 12])
def test_fewer_mocks_than_bins_give_a_positive_definite_matrix(mocks):
    result = calibrated(truth(scatter=1), mocks, np.random.default_rng(mocks))
    assert result.calibration.factor > 2
    assert np.linalg.eigvalsh(result.correlation)[0] > 0
    np.testing.assert_allclose(result.precision @ result.covariance, np.eye(18), atol=1e-8)


def test_gaussian_mocks_are_rarely_given_a_connected_part():
    rng, unit, trials = np.random.default_rng(1), np.eye(18), 60
    samples = rng.standard_normal((trials, 40, 18))
    found = [calibration.fit_connected(unit, unit[:, :9], x - x.mean(axis=0)) for x in samples]
    alarms = sum(x.excess.any() for x in found)
    assert alarms <= stats.binom.isf(1e-3, trials, 2 * calibration.FALSE_ALARMS)


def test_a_weak_excess_in_the_overall_amplitude_is_seen():
    rng, unit, trials = np.random.default_rng(7), np.eye(12), 60
    samples = rng.standard_normal((trials, 40, 12)) * np.append(1.5, np.ones(11))
    found = [calibration.fit_connected(unit, unit, x - x.mean(axis=0)) for x in samples]
    power = stats.chi2.sf(stats.chi2.isf(calibration.FALSE_ALARMS, 39) / 1.5**2, 39)
    assert power > 0.9
    assert sum(x.excess.any() for x in found) >= stats.binom.ppf(1e-3, trials, power)


def test_the_stated_uncertainty_is_the_scatter_between_calibrations():
    rng, unit, trials = np.random.default_rng(2), np.eye(4), 150
    for draw, kurtosis in ((rng.standard_normal, 3), (lambda size: rng.laplace(size=size), 6)):
        samples = draw((trials, 400, 4)) * [5, 0.1, 0.1, 0.1]
        found = [calibration.fit_connected(unit, unit[:, :1], x - x.mean(axis=0)) for x in samples]
        factors, stated = np.array([(x.factor, x.uncertainty) for x in found]).T
        expected = np.sqrt((kurtosis - 1) / (4 * 400))
        assert np.mean(stated) == pytest.approx(expected, rel=0.1)
        assert factors.std() / factors.mean() == pytest.approx(
            expected, rel=3.3 / (2 * trials) ** 0.5
        )
        assert np.median([x.enough for x in found]) == pytest.approx((kurtosis - 1) / 0.09, rel=0.2)


@pytest.mark.parametrize("rare", [0, 100], ids=["Gaussian", "one mock has a rare halo"])
def test_the_replicas_scatter_by_the_stated_uncertainty(rare):
    samples, unit = np.random.default_rng(8).normal(scale=5, size=(400, 1)), np.eye(1)
    samples[0] += rare
    found = calibration.fit_connected(unit, unit, samples - samples.mean())
    variances = 1 + np.ravel(list(found.replicas()))
    # The variances follow a χ² law, whose kurtosis gives the noise of their standard deviation.
    noise = np.sqrt((2 + 24 * found.uncertainty**2) / (4 * len(variances)))
    assert variances.std() / found.factor**2 / 2 == pytest.approx(
        found.uncertainty, rel=3.3 * noise
    )


def test_the_replicas_span_as_many_templates_as_the_mocks_do():
    samples, unit = np.random.default_rng(9).normal(scale=1e4, size=(40, 9)), np.eye(9)
    samples[0, 0] = 1e6
    found = calibration.fit_connected(unit, unit, samples - samples.mean(axis=0))
    assert found.uncertainty > 0.4  # that of four Gaussian mocks
    assert {np.linalg.matrix_rank(x) for x in found.replicas()} == {9}


def noiseless(result):
    window = window_matrix(result)
    predict = window if result is POWER else window.of_power
    return replace(result, multipoles=predict(lambda k, mu: MATTER.kaiser(k, mu, **TRUTH)))


def amplitude_fit(covariance, **options):
    """Returns the fit of an amplitude, and the weights of the bins in its best value."""
    shape, window = gaussian.gaussian_power(*SHAPE), window_of_power()
    data = replace(POWER, multipoles=window(shape))
    fit = fit_model(
        data,
        covariance,
        lambda k, mu, a: a * shape(k, mu),
        start={"a": 1},
        window=window,
        **options,
    )
    weights = covariance.precision @ data.vector
    return fit, weights / (weights @ data.vector)


@cache
def window_of_power():
    return window_matrix(POWER)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_a_fit_passes_the_noise_of_the_calibration_on_to_its_errors():
    rng, true, found = np.random.default_rng(3), truth(scatter=0.3), []
    for _ in range(200):
        fit, weights = amplitude_fit(result := calibrated(true, 10, rng))
        bare = weights @ result.covariance @ weights
        assert fit.errors["a"] ** 2 == pytest.approx(bare * fit.inflation, rel=1e-4)
        found.append([weights @ true @ weights, fit.errors["a"] ** 2, bare])
    actual, quoted, bare = np.transpose(found)
    assert abs(np.mean(actual - quoted)) < 3.3 * stats.sem(actual - quoted)
    assert np.mean(actual - bare) > 3.3 * stats.sem(actual - bare)


@pytest.mark.parametrize("inside", [True, False], ids=["the theory's mocks", "compare"])
def test_a_fit_warns_with_the_factor_by_which_its_errors_are_too_small(inside):
    mocks = suite(theory(), truth(alpha=1), 50, np.random.default_rng(4))
    renamed = replace(mocks, blocks={"fine": mocks.blocks["P"]})
    plain = theory_covariance(theory(), compare=mocks if inside else None, alpha=1, **SPECTRUM)
    with pytest.warns(PairspecWarning, match="50 mocks show .* understates the error of a") as seen:
        fit, weights = amplitude_fit(plain, compare=None if inside else renamed, block="P")
    factor = np.std(mocks.samples @ weights, ddof=1) / fit.errors["a"]
    assert fit.scatter == {"a": pytest.approx(factor, rel=1e-5)}
    assert f"by a factor of {factor:.2f}" in str(seen[0].message)
    mended = theory_covariance(theory(), compare=mocks, calibrate=True, **SPECTRUM)
    assert amplitude_fit(mended)[0].scatter["a"] < 1.05  # and a warning would be an error


def test_the_model_of_xi_is_the_fourier_transform_of_that_of_p():
    ours = window_matrix(XI).of_power(gaussian.gaussian_power(2, 5, 9))
    expected = window_matrix(XI)(gaussian.gaussian_xi(2, 5, 9))
    np.testing.assert_allclose(ours, expected, atol=2e-5 * expected.max())

    def shell(k, r):  # the integral of r² j_0(kr)
        return (np.sin(k * r) - k * r * np.cos(k * r)) / k**3

    k = np.arange(1e-4, 40, 2e-4)
    kernel = 3 * (shell(k, 14) - shell(k, 6)) / (14**3 - 6**3) * np.exp(-((k / 20) ** 4))
    direct = integrate.trapezoid(k**2 * MATTER(k) * kernel, k) / (2 * np.pi**2)
    assert window_matrix(XI).of_power(lambda k, mu: MATTER(k))[0, 0] == pytest.approx(direct, 2e-4)


def test_fits_of_xi_and_of_both_equal_linear_least_squares():
    def model(k, mu, a, b):
        return MATTER.kaiser(k, mu, **TRUTH) * (a + b * mu**2)

    joint, rng = theory(with_xi=True), np.random.default_rng(5)
    windows = window_matrix(POWER), window_matrix(XI).of_power
    design = np.array(
        [
            np.hstack([w(lambda k, mu, x=x: model(k, mu, *x)).ravel() for w in windows])
            for x in np.eye(2)
        ]
    ).T
    vector = design[:, 0] + np.linalg.cholesky(joint.covariance) @ rng.normal(size=27)
    power = replace(POWER, multipoles=vector[:18].reshape(3, 6))
    xi = replace(XI, multipoles=vector[18:].reshape(3, 3))
    outer = [19, 20, 22, 23, 25, 26]
    for results, rows in ((xi, outer), ([xi, power], [*outer, *range(18)])):
        fit = fit_model(results, joint, model, start={"a": 2, "b": 1}, r_range=(14, 30))
        weighted = np.linalg.solve(joint.covariance[np.ix_(rows, rows)], design[rows])
        covariance = np.linalg.inv(design[rows].T @ weighted)
        best = covariance @ weighted.T @ vector[rows]
        np.testing.assert_allclose([*fit.parameters.values()], best, atol=1e-3 * fit.errors["a"])
        np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert [x.block.symbol for x in fit.curves] == ["xi", "P"]
    np.testing.assert_array_equal(fit.curves[1].sigma.ravel(), joint.sigma[:18])


def test_requests_that_cannot_be_met():
    joint, short = theory(with_xi=True), replace(MATTER, k=K[K < 1], power=MATTER.power[K < 1])
    for call, message in (
        (
            lambda: theory_covariance(joint, calibrate=True, **SPECTRUM),
            "needs mocks or a jackknife",
        ),
        (lambda: fit_model(POWER, joint, MATTER, r_range=(5, 30)), "no result has bins in r"),
        (lambda: fit_model([POWER, XI], joint, MATTER, r_range=(40, 90)), "run from 6 to 30"),
        (lambda: fit_model([POWER, POWER], joint, MATTER), "the same block"),
        (lambda: fit_model([POWER, XI], joint, MATTER, block="P"), "one block for each of the 2"),
        (lambda: fit_model([POWER, XI], theory(), MATTER), "is not among them"),
        (lambda: fit_model(XI, joint, short), "these bins of ξ need"),
        (lambda: fit_model(XI, joint, MATTER, window=window_of_power()), "the window of ξ"),
        (lambda: fit_model(XI, joint, MATTER, compare=joint), "mocks or of a jackknife"),
        (lambda: fit_model([], joint, MATTER), "a fit takes a PowerSpectrum"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    mocks = suite(joint, truth(True), 40, np.random.default_rng(0))
    impossible = {"box": SIDE, "xi": gaussian.gaussian_xi(-9, 5, 5), "r": R, **SPECTRUM}
    with pytest.raises(InputError, match="not positive definite, so it cannot be calibrated"):
        theory_covariance(POINTS, compare=mocks, calibrate=True, **impossible)


def test_the_commands_calibrate_and_fit_as_the_api_does(command):
    joint = theory(with_xi=True)
    mocks, results = suite(joint, truth(True), 40, np.random.default_rng(6)), (POWER, XI)
    for name, product in {"omega": joint, "mocks": mocks}.items():
        save(product, f"{name}.h5")
    for result in results:
        save(noiseless(result), f"{result.symbol}.h5")
    np.savetxt("pk.txt", np.column_stack([K, MATTER.power]))
    line = f"covariance omega.h5 --r0 30 --k 0.1:1:0.15 --r {R} --calibrate -o c.h5"
    assert command(*line.split()) == (2, "error: --calibrate needs --compare or --jackknife\n")
    status, said = command(*line.split(), *["--compare", "mocks.h5", "-o", "c.txt", "-o", "c.png"])
    assert status == 0
    assert re.search(r"With 40 mocks, errors are known to \d+%; \d+ w", said)
    expected = theory_covariance(joint, compare=mocks, calibrate=True, r=R, **SPECTRUM)
    np.testing.assert_allclose(np.loadtxt("c.txt"), expected.covariance)
    np.testing.assert_allclose(load("c.h5").calibration.excess, expected.calibration.excess)

    line = "fit P.h5 xi.h5 --covariance c.h5 --pk pk.txt --r-range 14,30 --compare mocks.h5"
    assert command(*line.split(), *["-o", "f.h5", "-o", "f.txt", "-o", "f.png"])[0] == 0
    fit = load("f.h5")
    assert fit.parameters == pytest.approx(TRUTH, rel=1e-5)
    assert (fit.degrees, fit.inflation > 1) == (18 + 6 - 3, True)
    np.testing.assert_array_equal(np.loadtxt("f.txt")[18:, 4], noiseless(XI).vector)


@pytest.mark.slow
def test_forty_halo_mocks_of_two_tracers_do_the_work_of_two_hundred():
    """Each tracer is half of the galaxies. benchmarks/calibration.py has more cases."""
    box, request = (
        PeriodicBox(SIDE, 1e-3),
        {"box": SIDE, "r0": 30, "k": "0.1:1:0.15", "ells": (0, 2)},
    )

    def halves(seed):
        points = Haloes(satellites=0.2).sample(box, seed).positions
        return np.array_split(np.random.default_rng(seed).permutation(points), 2)

    def spectra(one, two):
        pairs = (one, None), (one, two), (two, None)
        return [power_spectrum(a, data2=b, threads=1, **request) for a, b in pairs]

    measured = [spectra(*halves(seed)) for seed in range(500)]

    def of(rows):
        return sample_covariance(
            {str(i): x for i, x in enumerate(zip(*measured[rows], strict=True))}
        )

    first = dict(zip(("data", "data2"), halves(0), strict=True))
    plain, ours = (
        theory_covariance(**first, **request, compare=of(slice(40)), calibrate=x)
        for x in (False, True)
    )
    true, many = of(slice(200, None)).covariance, of(slice(200))
    found = [
        divergence(x, true)
        for x in (ours.covariance, plain.covariance, np.linalg.inv(many.precision))
    ]
    floor = divergences(np.zeros_like(true), 300)[1]  # the noise of the 300 that judge
    assert found[0] - floor < (found[1] - floor) / 2
    assert found[0] < found[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_the_workflow_calibrates_and_fits_p_with_xi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey(".", "abcdefgh")
    write(".", pk=np.column_stack([K, MATTER.power]))
    model = {"pk": "pk.txt", "fixed": ["beta", "sigma_fog"], "r_range": [5, 25]}
    config = SURVEY | {"correlations": {"xi": {"r": "5:25:10", "ells": [0]}}, "model": model}
    config |= {
        "joint": {"both": ["fine", "xi"]},
        "theory": {"calibrate": True, "noise": 0.5},
        "jackknife": 8,
    }
    with pytest.raises(InputError, match=r"model, for xi: a fitted ℓ must be one of \(0,\)"):
        plan_of(config | {"model": model | {"ells": [0, 2]}})
    work(config)
    stored, mocks, knife = (
        load(f"results/covariance/both/{x}.h5") for x in ("theory", "sample", "jackknife")
    )
    assert len(stored.calibration.amplitudes) == 8
    assert stored.comparison.sigma == pytest.approx(mocks.sigma)
    results = [load("results/power/fine/a.h5"), load("results/xi/xi/a.h5")]
    options = {"fixed": {"beta": 0.4, "sigma_fog": 3}, "r_range": (5, 25), "compare": knife}
    for name, some in (("both", results), ("xi", results[1])):
        covariance = load(f"results/covariance/{name}/theory.h5")
        ours, expected = (
            load(f"results/model/{name}/fit.h5"),
            fit_model(some, covariance, MATTER, **options),
        )
        assert ours.errors == pytest.approx(expected.errors)
        assert ours.scatter == pytest.approx(expected.scatter)
    plan = plan_of(config)
    (job,) = (x for x in plan.pending() if (x.stage, x.name) == ("plot_calibration", "both"))
    run_job(job.entry(), Run(plan.root))
    assert Path("results/plots/both/calibration.png").exists()


TRIPLES = {"r0": 15, "k": "0.3:0.9:0.3", "ells": [0, 1]}


@pytest.mark.slow
def test_the_theory_of_p_with_b_holds_each_term_in_its_place(command):
    like, xi = bispectrum(POINTS, box=SIDE, **TRIPLES), gaussian.gaussian_xi(0.5, 3, 4)
    joint = theory_covariance(POINTS, box=SIDE, xi=xi, like=like, alpha=1.3, **SPECTRUM)
    alone = theory_covariance(joint, alpha=1.3, **SPECTRUM)
    np.testing.assert_allclose(joint.covariance[:18, :18], alone.covariance)
    ours, box, noise = estimator_like(like), np.full(3, SIDE), SIDE**3 / len(POINTS)
    for other, columns in ((estimator_like(POWER), slice(18)), (ours, slice(18, None))):
        terms = triple_terms(ours, other, joint.omega.xi["11"], box, noise)
        expected = np.tensordot(1.3 ** np.arange(4), terms, 1)
        np.testing.assert_allclose(joint.covariance[18:, columns], expected, rtol=1e-6)
    assert joint.blocks["B"].has_bins_of(Block.of(like))

    save(like, "b.h5")
    save(joint, "joint.h5")
    assert (
        command(
            *[
                "covariance",
                "joint.h5",
                "--like",
                "b.h5",
                "--alpha",
                "1.3",
                "-o",
                "c.txt",
                "-o",
                "c.png",
            ]
        )[0]
        == 0
    )
    np.testing.assert_allclose(np.loadtxt("c.txt"), joint.covariance[18:, 18:])
    with pytest.raises(InputError, match="the bispectrum is of one tracer"):
        theory_covariance(POINTS, box=SIDE, data2=POINTS, like=like)


@pytest.mark.slow
def test_strong_clustering_needs_a_calibration_of_p_with_b():
    like = bispectrum(POINTS, box=SIDE, r0=30, k="0.2:1:0.2")
    xi = power_to_xi(K, 60 * MATTER.power, r := np.geomspace(0.1, 100, 200))
    request = {"r0": 50, "k": "0.1:1:0.1", "ells": 0, "like": like}
    with pytest.warns(PairspecWarning, match="tie B too closely to P"):
        joint = theory_covariance(POINTS, box=SIDE, xi=np.column_stack([r, xi]), **request)
    true = joint.covariance * np.equal.outer(*[np.arange(59) < 9] * 2)
    change = np.append(np.zeros(9), like.vector) * 20 * joint.sigma[9] / like.vector[0]
    true += np.outer(change, change)
    mocks = replace(suite(joint, true, 5000, np.random.default_rng(0)), mean=change)
    ours = theory_covariance(joint, compare=mocks, calibrate=True, **request)
    assert divergence(ours.covariance, true) < stats.chi2.isf(1e-3, 17 * 18 / 2 + 1) / 10_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_the_workflow_makes_the_theory_of_p_with_b(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(6):
        np.save(f"box_{seed}.npy", Clusters().sample(PeriodicBox(150, 1e-3), seed).positions)
    write(".", shape=np.column_stack([r := np.arange(0.5, 40), np.exp(-r / 3)]))
    config = {"catalogs": {"mocks": "box_{id}.npy", "box": 150}, "spectra": {"fine": SPECTRUM}}
    config |= {"bispectra": {"b": TRIPLES}, "joint": {"both": ["b", "fine"]}}
    work(config | {"theory": {"xi": "shape.txt", "alpha": 1}})
    like = load("results/bispectrum/b/0.h5")
    expected = theory_covariance(
        np.load("box_0.npy"), box=150, xi="shape.txt", like=like, **SPECTRUM
    )
    stored = load("results/covariance/both/theory.h5")
    np.testing.assert_allclose(np.roll(stored.sigma, -6), expected.sigma, rtol=2e-3)
    np.testing.assert_allclose(
        np.roll(stored.correlation, -6, (0, 1)), expected.correlation, atol=2e-3
    )
    work(config | {"theory": {"xi": "shape.txt", "calibrate": True}})
    assert load("results/covariance/b/theory.h5").calibration.factor > 2
