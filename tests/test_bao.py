"""The BAO fit finds the α of data that are made with another split and another broadband."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import ROOT
from samples import uniform
from wiggly import LINEAR, K, wiggles, write_linear

import pairspec
from pairspec import InputError, MatterPower, PairspecWarning, fit_bao, load, save
from pairspec.covariance.sample import _of_samples
from pairspec.mocks import Cone
from pairspec.mocks.spectrum import smooth_power
from pairspec.plots.bao import plot_bao
from pairspec.theory.bao.model import broadband
from pairspec.theory.bao.wiggles import split_template
from pairspec.theory.xi_window import predicted

pytestmark = pytest.mark.filterwarnings("ignore:.*(footprint|repeat)")
VOLUME = 2e10


def galaxies(par=1.0, perp=1.0, damping=(9, 4.5), smoothing=None):
    """P(k, μ) in a wrong cosmology, which stretches all of it and not only the wiggles."""

    def power(k, mu):
        along, across = k * mu / par, k * np.sqrt(1 - mu**2) / perp
        k = np.hypot(along, across)
        left = -np.expm1(-((k * smoothing) ** 2) / 2) if smoothing else 1
        blur = np.exp(-((along * damping[0]) ** 2 + (across * damping[1]) ** 2) / 2)
        linear = (smooth_power(k) + wiggles(k) * blur) * (2 + 0.8 * left * (along / k) ** 2) ** 2
        return (linear / (1 + (2 * along) ** 2 / 2) ** 2 + 300) * np.exp(-((k / 2) ** 2))

    return power


@cache
def measured(kind):
    """A result that gives only its bins and its window, with that window."""
    k, points = {"k": "0.01:0.3:0.01", "ells": (0, 2)}, uniform(3000, 1500, 0)
    if kind == "xi":
        result = pairspec.correlation_function(points, box=1500, r="40:160:5", ells=(0, 2))
    elif kind == "survey":
        cone = Cone((0, 25), (-12, 12), (0.3, 0.6), (2e-5, 2e-5), pairspec.Cosmology(0.31))
        data = cone.randoms(1, seed=1)
        result = pairspec.power_spectrum(data, cone.randoms(4), **k, r0=250, phi="none")
    else:
        shifted = uniform(6000, 1500, 1) if kind == "shifted" else None
        result = pairspec.power_spectrum(points, box=1500, **k, shifted=shifted)
    return result, pairspec.window_matrix(result)


def with_vector(result, vector):
    return replace(result, multipoles=vector.reshape(result.multipoles.shape))


def case(kind, model, volume=VOLUME):
    """Returns a noiseless result, and a diagonal covariance of about the right size."""
    result, window = measured(kind)
    result, x = with_vector(result, predicted(window, model)), result.centres
    sigma = (result.multipoles[0] + 3000) * 2 * np.pi / x / np.sqrt(0.01 * volume)
    sigma = 25 / np.sqrt(volume) * 100 / x if kind == "xi" else sigma
    return result, pairspec.read_covariance(np.diag(np.append(sigma**2, 5 * sigma**2)), result, 0)


def fitted(kind, model, volume=VOLUME, **options):
    return fit_bao(*case(kind, model, volume), LINEAR, window=measured(kind)[1], **options)


def test_the_split_finds_the_wiggles():
    k, smooth, found = split_template(LINEAR)
    np.testing.assert_allclose(smooth + found, LINEAR(k))
    assert np.abs((found - wiggles(k)) / smooth)[k > 0.09].max() < 0.006  # a tenth of a wiggle


@pytest.mark.parametrize("kind", ["box", "xi", pytest.param("survey", marks=pytest.mark.slow)])
def test_both_alphas_are_found(kind):
    fit = fitted(kind, galaxies(1.04, 0.97))
    truth = {"alpha_par": 1.04, "alpha_perp": 0.97, "alpha_ap": 1.04 / 0.97}
    for name, value in (truth | {"alpha_iso": (1.04 * 0.97**2) ** (1 / 3)}).items():
        assert abs(fit.parameters[name] - value) < 0.2 * fit.errors[name] < 0.01, fit
    assert fit.chi2 < 2
    assert -0.6 < fit.correlation < -0.3  # it is near −0.41 (Seo & Eisenstein 2007)
    # The errors come from a search of their own, and must be those of the profile.
    for axis, name in enumerate(fit.axes):
        rise = fit.profile.min(axis=1 - axis)
        ends = fit.parameters[name] + fit.errors[name] * np.array([-1, 1])
        assert np.interp(ends, fit.axes[name], np.sqrt(rise)).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", ["box", "xi"])
@pytest.mark.parametrize("alpha", [0.9, 1.03])
def test_alpha_iso_is_found_whatever_the_broadband(kind, alpha):
    result, covariance = case(kind, galaxies(alpha, alpha))
    x, options = result.centres, {"isotropic": True, "window": measured(kind)[1]}
    fit = fit_bao(result, covariance, LINEAR, **options)
    assert abs(fit.parameters["alpha_iso"] - alpha) < 0.2 * fit.errors["alpha_iso"] < 0.003
    assert (fit.curves.used[0].any(), fit.curves.used[1].any()) == (True, False)
    # The significance is the signal-to-noise ratio of the wiggles, less what the broadband takes.
    # In ξ, a smooth model with a higher bias also imitates a part of the peak.
    used, sigma = fit.curves.used, fit.curves.sigma[fit.curves.used]
    terms = broadband(result.variable, x, used)[used.ravel()] / sigma[:, None]
    left = np.linalg.lstsq(terms, (fit.curves.model - fit.smooth)[used] / sigma)[0]
    signal = np.linalg.norm((fit.curves.model - fit.smooth)[used] / sigma - terms @ left)
    assert (0.5 if kind == "xi" else 0.9) < fit.significance / signal < 1
    added = 0.002 - 0.1 / x + 4 / x**2 if kind == "xi" else 900 - 5e3 * x + 2e4 * x**3
    other = fit_bao(with_vector(result, result.multipoles + added), covariance, LINEAR, **options)
    # The added terms still move the centre of the bias's prior.
    assert other.parameters == pytest.approx(fit.parameters, abs=0.1 * fit.errors["alpha_iso"])


def test_after_reconstruction_the_damping_is_less_and_reciso_has_its_own_model():
    model = galaxies(1.02, 1, damping=(6, 3), smoothing=15)
    right, wrong = (fitted("shifted", model, 2e11, reciso_smoothing=x) for x in (15, None))
    assert abs(right.parameters["alpha_par"] - 1.02) < 0.3 * right.errors["alpha_par"]
    # The fingers of God of these galaxies damp their wiggles too, by Σ² = 2 × 2².
    assert right.nuisance["sigma_par"] == pytest.approx(np.sqrt(6**2 + 8), abs=0.3)
    assert right.chi2 < wrong.chi2 - 2


def suite_of(result, covariance, mocks):
    noise = np.random.default_rng(0).standard_normal((mocks, result.vector.size))
    (block,) = covariance.blocks.values()
    blocks = {"P": replace(block, fingerprints=tuple(map(str, range(mocks))))}
    ids = tuple(map(str, range(mocks)))
    return _of_samples(blocks, ids, result.vector + noise * covariance.sigma, True)


@pytest.mark.slow
@pytest.mark.parametrize("isotropic", [True, False])
def test_the_errors_are_the_scatter_also_with_the_mocks_own_covariance(isotropic):
    result, covariance = case("box", galaxies())
    suite = suite_of(result, covariance, mocks := 90 if isotropic else 130)
    fit = fit_bao(result, suite, LINEAR, suite=suite, isotropic=isotropic)
    for name, (mean, scatter, quoted) in fit.suite.summary.items():
        assert abs(quoted / scatter - 1) < 3 / np.sqrt(2 * mocks), name
        assert abs(mean - 1) < (0.1 + 3 / np.sqrt(mocks)) * scatter
    # The Hartlap factor is that of all bins, but the fit removes some of their directions. Each of
    # the five priors then lowers χ² by less than 1, since it is centred on the truth here.
    bins = fit.curves.used.sum()
    chi2 = fit.suite.chi2 * (mocks - 3 - fit.degrees) / (mocks - 3 - bins)
    noise = 3 * chi2.std() / np.sqrt(mocks)
    assert fit.degrees - 5 - noise < chi2.mean() < fit.degrees + noise

    # A mock's fit is that of the same vector as the data, with the covariance of the others.
    others = pairspec.read_covariance(np.cov(suite.samples[1:].T), result, mocks - 1)
    alone = fit_bao(with_vector(result, suite.samples[0]), others, LINEAR, isotropic=isotropic)
    for name in alone.axes:
        assert fit.suite.values[name][0] == pytest.approx(alone.parameters[name], abs=1e-6)
        assert fit.suite.errors[name][0] == pytest.approx(alone.errors[name], rel=1e-4)


def test_data_without_wiggles_give_a_warning():
    with pytest.warns(PairspecWarning) as caught:  # α may also end near a limit
        fitted("box", galaxies(damping=(300, 300)), 1e9, isotropic=True)
    assert "detected at only" in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"template": MatterPower(K, smooth_power(K))}, "has no BAO wiggles"),
        ({"template": MatterPower(K[::70], LINEAR.power[::70])}, "in steps of at most 0.015"),
        ({"template": MatterPower(K[K < 0.3], LINEAR.power[K < 0.3])}, "needs 0.01 to 0.4"),
        ({"k_range": (0.1, 0.15)}, "ℓ = 0 has 5 bins within k_range, and a BAO fit needs 7"),
        ({"r_range": (50, 150)}, "r_range is given"),
        ({"ells": 2}, "needs the monopole"),
        ({"reciso_smoothing": 15}, "with shifted randoms"),
        ({"sigma_par": -1}, "must be zero or a positive"),
    ],
)
def test_a_fit_that_cannot_be_right_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        fit_bao(*case("box", galaxies()), **{"template": LINEAR} | change)


@pytest.mark.filterwarnings("ignore:there is no precision")
def test_the_command_writes_the_fit_its_profile_and_its_plot(command):
    result, covariance = case("box", galaxies(1.02, 1.02))
    save(result, "p.h5"), save(suite_of(result, covariance, 4), "s.h5"), write_linear("pk.txt")
    np.savetxt("c.txt", covariance.covariance)
    line = "p.h5 --covariance c.txt --mocks 0 --pk pk.txt --suite s.h5 --k-range 0.03,0.25"
    outputs = "-o", "f.h5", "-o", "f.txt", "-o", "f.png"
    status, messages = command("bao", *line.split(), "--isotropic", *outputs)
    assert status == 0, messages
    fit, expected = load("f.h5"), fitted("box", galaxies(1.02, 1.02), ells=0, k_range=(0.03, 0.25))
    assert fit.parameters == pytest.approx(expected.parameters)
    assert (len(fit.suite.chi2), fit.curves.used.sum()) == (4, 22)
    np.testing.assert_array_equal(np.loadtxt("f.txt").T, [fit.axes["alpha_iso"], fit.profile])


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/data/*/bao.h5")), ids=lambda x: x.parent.name
)
def test_stored_fits_open(path):
    fit, table = load(path), np.loadtxt(path.with_suffix(".txt"))
    np.testing.assert_array_equal(table[:, 2].reshape(fit.profile.shape), fit.profile)
    best = table[np.argmin(table[:, 2]), :2]
    np.testing.assert_allclose(best, [fit.parameters[x] for x in ("alpha_par", "alpha_perp")])
    assert len(plot_bao(fit).axes) == 5
