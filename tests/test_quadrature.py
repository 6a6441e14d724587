"""Every integral of a model reaches its tolerance or warns, also for long fingers of God.

The references are closed forms, and sums over (r_p, π) or over modes that use no multipoles.
"""

from functools import cache
from itertools import pairwise

import direct
import numpy as np
import pytest
from samples import uniform
from scipy import integrate
from scipy.special import erf, erfc, erfcx, eval_legendre, spherical_jn

from pairspec import (
    Cosmology,
    MatterPower,
    PairspecWarning,
    SurveyCorrection,
    correlation_function,
    fit_model,
    forecast,
    power_spectrum,
    theory_covariance,
    window_matrix,
)
from pairspec.bessels import by_recurrence
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators.kernels import binned_bessel
from pairspec.mocks import Clusters, Cone
from pairspec.quadrature import binned, multipoles_of

ELLS, BINS = (0, 2, 4), np.array([[0.1, 0.3], [0.9, 1], [9, 10]])
FLAT = MatterPower(np.geomspace(1e-4, 100, 9), np.ones(9))


def gaussian(across, along):
    """Returns P(k, μ) and ξ(r_p, π) of Gaussian fingers of God."""
    return (
        lambda k, mu: np.exp(-(k**2) * (across**2 * (1 - mu**2) + (along * mu) ** 2)),
        lambda rp, pi: (
            np.exp(-((rp / across) ** 2 + (pi / along) ** 2) / 4)
            / ((4 * np.pi) ** 1.5 * across**2 * along)
        ),
    )


def lorentzian(core, along):
    """The same for Lorentzian ones. ξ is a Gaussian core, convolved with an exponential in π."""

    def xi(rp, pi):
        near = np.exp(-((pi / core) ** 2) / 4) * erfcx(core / along + pi / core / 2)
        far = np.exp((core / along) ** 2 - pi / along) * erfc(core / along - pi / core / 2)
        return np.exp(-((rp / core) ** 2) / 4) * (near + far) / (16 * np.pi * core**2 * along)

    return lambda k, mu: np.exp(-((k * core) ** 2)) / (1 + (k * mu * along) ** 2), xi


MODELS = {"Gaussian": gaussian(0.1, 8), "Lorentzian": lorentzian(0.1, 50)}


def of_r_and_mu(xi):
    return lambda r, mu: xi(r * np.sqrt(1 - mu**2), r * mu)


def rule(edges):
    x, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * weights).ravel()


def error(ours, expected):
    return np.max(np.abs(ours - expected) / expected[0])


def in_cylinder(xi, bins, r0, radius=1.2, factor=lambda r, mu: 1):
    """Returns the windowed multipoles of the part of ξ within a cylinder of this radius."""
    rp, across = rule(np.linspace(0, radius, 6))
    pi, along = rule(np.union1d(np.linspace(0, 1, 5), np.linspace(0, r0, 2 * r0)))
    r = np.hypot(rp[:, None], pi)
    pairs = 4 * np.pi * np.outer(rp * across, along) * xi(rp[:, None], pi) * factor(r, pi / r)
    pairs *= direct.window(r / r0)
    signed = {x: (-1) ** (x // 2) * (2 * x + 1) * eval_legendre(x, pi / r) * pairs for x in ELLS}
    return np.array([[np.sum(signed[x] * binned_bessel(x, *y, r)) for y in bins] for x in ELLS])


def test_multipoles_of_fingers_of_god_of_any_length():
    x = np.geomspace(0.1, 3000, 40)
    for model, monopole, second_moment in (
        (lambda x, mu: 1 / (1 + (x * mu) ** 2), a := np.arctan(x) / x, (1 - a) / x**2),
        (
            lambda x, mu: np.exp(-((x * mu) ** 2)),
            b := np.sqrt(np.pi) * erf(x) / (2 * x),
            (b - np.exp(-(x**2))) / (2 * x**2),
        ),
    ):
        expected = np.array([monopole, 2.5 * (3 * second_moment - monopole)])
        assert error(multipoles_of(model, x, (0, 2))[0], expected) < 1e-5
    peaked_at_one, _ = multipoles_of(lambda x, mu: np.exp(-(x**2) * (1 - mu)), x, (0,))
    np.testing.assert_allclose(peaked_at_one[0], -np.expm1(-(x**2)) / x**2, rtol=1e-5)


@pytest.mark.parametrize("sigma", [8, 50])
def test_the_forecast_of_a_flat_spectrum(sigma):
    def primitive(k):  # of k² arctan(kσ) / (kσ)
        return (((k * sigma) ** 2 + 1) * np.arctan(k * sigma) - k * sigma) / (2 * sigma**3)

    bins = np.array([[5, 5.5], [9, 10]])
    exact = 3 * np.diff(primitive(bins))[:, 0] / np.diff(bins**3)[:, 0]
    result = forecast(FLAT, r0=10, k=bins, ells=0, sigma_fog=sigma, k_from=0.001)
    np.testing.assert_allclose(result.true[0], exact, rtol=1e-6)
    np.testing.assert_allclose(result.multipoles[0], exact, rtol=1e-3)


def test_a_wide_bin_follows_wiggles():
    def model(k, mu):
        return 1 + np.sin(110 * k) / k**2 + 0 * mu

    exact = 1 + 3 * (np.cos(11) - np.cos(330)) / 110 / (3**3 - 0.1**3)
    assert binned(model, np.array([[0.1, 3]]), (0,))[0, 0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("along", [8, 50])
def test_the_exact_multipoles_of_long_clusters(along):
    def monopole(k):
        x = k * np.sqrt(along**2 - 0.1**2)
        return 3 * k**2 * np.exp(-((0.1 * k) ** 2)) * np.sqrt(np.pi) * erf(x) / (2 * x)

    exact = [integrate.quad(monopole, *x)[0] / np.diff(x**3)[0] for x in BINS]
    np.testing.assert_allclose(Clusters(1, 0.1, along).multipoles(BINS)[0], exact, rtol=1e-6)


def test_the_exact_bispectrum_of_long_clusters():
    """If kσ is large, B is zero unless the line of sight is nearly normal to the triangle.

    The mean over directions is then a Gaussian integral, which gives 1 / (√3 σ² k1 k2 sin θ).
    """
    bins = np.array([[4, 4.004], [9, 9.009]])
    ours = Clusters(1, 1e-4, 50).bispectrum(bins, (0,))[0, 0, 1]
    # Triangles with a smaller sin θ than 1 / kσ lower this limit by about that share.
    assert ours == pytest.approx(np.pi / 2 / (3**0.5 * 50**2 * bins.mean(axis=1).prod()), rel=4e-3)


def test_the_recurrence_gives_the_bessel_functions():
    x, ells = np.geomspace(1e-4, 1e4, 500), [0, 2, 8, 18]
    expected = [(-1) ** (ell // 2) * spherical_jn(ell, x) for ell in ells]
    np.testing.assert_allclose(list(by_recurrence(ells, x)), expected, atol=1e-13)


@cache
def plain():
    return window_matrix(r0=10, k=BINS)


@cache
def without_phi():
    coefficients = np.zeros((4, 6))
    coefficients[0, 0], coefficients[1] = 1, [-0.3, 0.2, -0.1, 0.1, -0.05, 0.05]
    correction = SurveyCorrection("quadratic", 10, np.empty(0), coefficients)

    def factor(r, mu):
        return 1 + r / 10 * sum(x * eval_legendre(2 * i, mu) for i, x in enumerate(coefficients[1]))

    return window_matrix(r0=10, k=BINS, survey=correction), factor


@pytest.mark.parametrize("name", MODELS)
def test_window_matrices_equal_sums_over_separations(name):
    (power, xi), (mixed, factor) = MODELS[name], without_phi()
    assert error(plain()(power), in_cylinder(xi, BINS, 10)) < 1e-5
    assert error(mixed(power), in_cylinder(xi, BINS, 10, factor=factor)) < 1e-4


def test_an_array_may_end_at_the_eighth_multipole():
    window, _ = without_phi()
    values = np.exp(-window.k) * np.ones((5, 1))
    np.testing.assert_allclose(window(values), window(np.pad(values, [(0, 3), (0, 0)])))


def test_a_counterterm_does_not_ring():
    """The ξ of 1 + k² is zero except at r = 0, where W is flat. So the window changes nothing."""
    window = window_matrix(r0=10, k=BINS[:2], ells=0)
    exact = 1 + 0.6 * np.diff(window.bins**5) / np.diff(window.bins**3)
    np.testing.assert_allclose(window(lambda k, mu: 1 + k**2)[0], exact[:, 0], rtol=1e-4)


def test_the_window_of_a_box_reaches_high_k_and_warns_if_its_modes_mix_too_many_multipoles():
    points, (power, _) = uniform(300, 150, 1), gaussian(0.1, 4)
    result = power_spectrum(points, box=150, k=[[8, 10]], near_radius=40, threads=1)
    assert error(window_matrix(result)(power), binned(power, result.bins, ELLS)) < 1e-3

    window = window_matrix(power_spectrum(points, box=150, k=[0.4, 0.5], near_radius=0, threads=1))
    axis = np.arange(-12, 13) * 2 * np.pi / 150
    k = np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)
    inside = (k >= 0.4) & (k < 0.5)
    k, mu = k[inside], np.broadcast_to(axis, k.shape)[inside] / k[inside]

    def off(model):
        means = [[(2 * x + 1) * np.mean(model(k, mu) * eval_legendre(x, mu))] for x in ELLS]
        return error(window(model), np.array(means))

    assert off(power) < 1e-4
    with pytest.warns(PairspecWarning, match="multipoles above the matrix's last, ℓ = 14"):
        assert off(MODELS["Lorentzian"][0]) > 1e-3


def test_the_window_of_a_cut_warns_if_it_cannot_follow_fingers_of_god():
    cone = Cone((0, 3), (0, 3), (0.79, 0.8), (2e-3, 2e-3), Cosmology(0.3), fkp_power=0)
    request, radius = {"r0": 10, "k": BINS[:2]}, np.radians(0.05) * cone.cosmology.distance(0.795)
    result = power_spectrum(Clusters().sample(cone), cone.randoms(3), **request, theta_cut=0.05)
    cut, whole = window_matrix(result), window_matrix(**request)

    def off(power, xi):
        removed = in_cylinder(xi, BINS[:2], 10, radius)
        return error(cut(power) + removed, whole(power))

    assert off(*lorentzian(0.5, 3)) < 1e-3
    with pytest.warns(PairspecWarning, match="multipoles above the matrix's last, ℓ = 48"):
        assert off(*MODELS["Lorentzian"]) > 1e-3


@cache
def xi_window():
    points = uniform(100, 100, 1)
    return window_matrix(correlation_function(points, box=100, r=[0, 1, 3, 30], threads=1))


@pytest.mark.parametrize("name", MODELS)
def test_the_window_of_xi_and_its_transform_equal_sums_over_separations(name):
    (power, xi), expected = MODELS[name], []
    angles, weights = rule(np.append(0, np.geomspace(1e-3, np.pi / 2, 30)))
    projector = np.array([(2 * x + 1) * eval_legendre(x, np.cos(angles)) for x in ELLS])
    for low, high in pairwise([1e-4, 1, 3, 30]):
        r, widths = rule(np.geomspace(low, high, 20))
        mean = 3 * r**2 * widths @ xi(*np.multiply.outer([np.sin(angles), np.cos(angles)], r)).T
        expected.append(projector @ (mean * weights * np.sin(angles)) / (high**3 - low**3))
    assert error(xi_window()(of_r_and_mu(xi)), np.transpose(expected)) < 1e-5
    assert error(xi_window().of_power(power), np.transpose(expected)) < 1e-5


def test_the_mean_of_a_cusp_over_wide_bins():
    bins = xi_window().bins
    exact = 3 / 1.2 * np.diff(bins**1.2) / np.diff(bins**3)
    np.testing.assert_allclose(xi_window()(lambda r, mu: r**-1.8)[0], exact[:, 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("compute", "model", "message"),
    [
        (plain, lambda k, mu: 1.0 * (mu < 0.013), "over μ may be wrong by more than 0.1%"),
        (plain, lambda k, mu: 1.0 + (k < 0.9507), "between k = 0.9 and 1, .* noise in k"),
        (plain, lambda k, mu: k**8, "too much power near the matrix's last k, 25"),
        (lambda: lambda x: binned(x, BINS, ELLS), lambda k, mu: 1.0 * (k < 0.11), "over k may be"),
        (xi_window, lambda r, mu: 1.0 + (r < 17), "between r = 3 and 30, .* too fast within a bin"),
        (xi_window, lambda r, mu: r**-2.5, "roughly 1% between r = 0 and 1"),
        (lambda: xi_window().of_power, lambda k, mu: 1.0 * (k < 0.3), "noise in k, or rises"),
    ],
)
def test_a_model_that_cannot_be_integrated_warns(compute, model, message):
    with pytest.warns(PairspecWarning, match=message):
        compute()(model)


def test_a_fit_warns_once_and_only_of_its_best_model():
    points, request = uniform(300, 100, 1), {"box": 100, "r0": 10, "k": "0.5:2:0.5", "ells": 0}
    result = power_spectrum(points, **request)
    covariance = theory_covariance(points, xi=lambda r, mu: 0 * r, **request)
    with pytest.warns(PairspecWarning, match="noise in k") as seen:
        fit_model(result, covariance, lambda k, mu, a: a * (1.0 + (k < 0.7)), start={"a": 50})
    assert len(seen) == 1


def test_the_multipoles_of_xi_in_a_theory_covariance():
    r, (_, xi) = np.array([0.05, 1, 5, 20]), MODELS["Gaussian"]
    angles, weights = rule(np.append(0, np.geomspace(1e-3, np.pi / 2, 30)))
    values = xi(*np.multiply.outer([np.sin(angles), np.cos(angles)], r)).T * np.sin(angles)
    expected = [(2 * x + 1) * values @ (weights * eval_legendre(x, np.cos(angles))) for x in ELLS]
    assert error(XiModel.of_function(of_r_and_mu(xi)).at(r).T[:3], np.array(expected)) < 1e-4


def test_a_theory_covariance_warns_if_it_keeps_too_few_multipoles_of_xi():
    """In a bin far wider than the window, the four-point term is the mean of 2 P² / modes."""
    power, xi = gaussian(0.1, 8)
    request = {"box": 100, "r0": 20, "ells": 0, "xi": of_r_and_mu(lambda *x: 1e6 * xi(*x))}
    points = uniform(2000, 100, 1)
    assert theory_covariance(points, k=[0.1, 0.3], **request).precision is not None
    with pytest.warns(PairspecWarning, match="up to ℓ = 16, but its fingers of God need more"):
        result = theory_covariance(points, k=[1, 2], **request)
    squared = 1e12 * binned(lambda k, mu: power(k, mu) ** 2, np.array([[1.0, 2]]), (0,))
    assert result.four < 0.9 * 2 * squared / (100**3 * 7 / (6 * np.pi**2))
