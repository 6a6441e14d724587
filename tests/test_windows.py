"""The covariance from the window functions, against sums over modes, pairs and grid points."""

import itertools
from dataclasses import replace

import direct
import gaussian
import numpy as np
import pytest
from samples import CORNER, uniform
from scipy.spatial import KDTree
from scipy.special import eval_legendre
from shared_randoms import counter

import pairspec
from pairspec import Catalog, Cosmology, power_spectrum, theory_covariance, window_matrix
from pairspec.counting import Engine
from pairspec.covariance import Block
from pairspec.covariance.advice import DEFAULT_NOISE
from pairspec.covariance.windows.clustering import Clustering, K
from pairspec.covariance.windows.functions import region_windows
from pairspec.covariance.windows.kernels import Target
from pairspec.covariance.windows.super_sample import Bias, long_waves, responses
from pairspec.covariance.windows.terms import Windows, WindowTerms
from pairspec.mocks import Clusters, Cone, Haloes, PeriodicBox
from pairspec.mocks.spectrum import smooth_power

pytestmark = pytest.mark.filterwarnings(
    "ignore:the footprint dominates", "ignore:.*the model's P_0"
)

SIDES, EDGES, ELLS = np.array([200.0, 260.0, 320.0]), np.arange(0.02, 0.21, 0.03), (0, 2, 4)
CONE = Cone((-14, 14), (-12, 12), (0.1, 0.15, 0.2), (8e-4, 5e-4, 2e-4), Cosmology(0.3), holes=25)
MODEL = Clusters(2e-4, 2, 4)
PAIRS = "11", "12", "22"


def nothing(k, mu):
    return 0 * k * mu


def divergence(a, b):
    values = np.linalg.eigvals(np.linalg.solve(a, b)).real
    return np.sum(values - 1 - np.log(values)) / 2


def noise_of(rows):
    return np.sum(rows[:, 3] ** 2) / rows[:, 3].sum() ** 2


@pytest.fixture(scope="module")
def survey():
    return MODEL.sample(CONE, 0), CONE.randoms(8)


@pytest.fixture(scope="module")
def theory(survey):
    return theory_covariance(*survey, k="0.02:0.32:0.03", power=MODEL.power)


# A box


def box_kernels():
    """k, μ, and each element's weight of every mode."""
    k = np.array(np.meshgrid(*(2 * np.pi / x * np.arange(-12, 13) for x in SIDES))).reshape(3, -1)
    length = np.linalg.norm(k, axis=0).clip(1e-9)
    inside = np.digitize(length, EDGES) == np.arange(1, len(EDGES))[:, None]
    means, mu = inside / inside.sum(axis=1, keepdims=True), k[2] / length
    return length, mu, np.vstack([(2 * x + 1) * eval_legendre(x, mu) * means for x in ELLS])


def test_a_box_is_the_sum_over_its_modes():
    """Two tracers that share some points, and have shifted randoms."""
    first, volume = uniform(3000, SIDES, 1), SIDES.prod()
    second = np.vstack([first[:500], uniform(1500, SIDES, 2)])
    shifted = uniform(6000, SIDES, 3), uniform(9000, SIDES, 4)
    power = gaussian.gaussian_power(1.0, 4, 7)
    scales = {"11": 1.0, "12": 0.6, "22": 0.5}
    models = {x: lambda k, mu, y=y: y * power(k, mu) for x, y in scales.items()}
    options = {"data2": second, "shifted": shifted[0], "shifted2": shifted[1], "near_radius": 0}
    found = theory_covariance(first, box=SIDES, k=EDGES, power=models, **options)

    shared = np.sum(first[:500, 3] ** 2) / first[:, 3].sum() / second[:, 3].sum()
    noises = noise_of(first) + noise_of(shifted[0]), shared, noise_of(second) + noise_of(shifted[1])
    k, mu, kernels = box_kernels()
    total = {x: scales[x] * power(k, mu) + volume * y for x, y in zip(PAIRS, noises, strict=True)}
    total["21"] = total["12"]
    blocks = [
        [
            kernels * (total[i + m] * total[j + n] + total[i + n] * total[j + m]) @ kernels.T
            for m, n in PAIRS
        ]
        for i, j in PAIRS
    ]
    plain = theory_covariance(found, k=EDGES, power=dict.fromkeys(PAIRS, nothing))
    without_xi = found.covariance - found.two + plain.two  # the next test has the term in ξ / n²
    scale = np.outer(found.sigma, found.sigma)
    np.testing.assert_allclose(without_xi / scale, np.block(blocks) / scale, atol=2e-3)


def test_the_term_in_xi_over_n_squared_is_a_double_sum_over_the_modes():
    points, power = uniform(3000, SIDES, 1), gaussian.gaussian_power(3.0, 3, 5)
    found = theory_covariance(points, box=SIDES, k=EDGES, near_radius=0, power=power)
    plain = theory_covariance(found, k=EDGES, power=nothing)
    k = np.array(np.meshgrid(*(2 * np.pi / x * np.arange(-12, 13) for x in SIDES))).reshape(3, -1)
    kernels = box_kernels()[2][: len(EDGES) - 1]
    k, kernels = (x[:, kernels.any(axis=0)] for x in (k, kernels))
    gaps = k[:, :, None] - k[:, None]
    between = power(length := np.linalg.norm(gaps, axis=0), gaps[2] / length.clip(1e-9))
    expected = 2 * SIDES.prod() * noise_of(points) ** 2 * kernels @ between @ kernels.T
    # This term takes a shell's modes to lie evenly in all directions. That suits the monopole.
    monopole = (found.two - plain.two)[: len(expected), : len(expected)]
    np.testing.assert_allclose(monopole, expected, rtol=0.02)


@pytest.mark.parametrize("second", [None, uniform(2000, 300, 2)], ids=["one", "two tracers"])
def test_a_box_with_an_r0_has_the_closed_form_of_omega(second):
    request = {"box": 300, "r0": 30, "k": "0.1:0.9:0.2", "r": "5:30:5", "ells": (0, 2)}
    xi = gaussian.gaussian_xi(4.0, 3, 5)
    request |= {"xi": xi} if second is None else {"xi": dict.fromkeys(PAIRS, xi), "data2": second}
    omega, windows = (
        theory_covariance(uniform(3000, 300, 1), **request, integrals=x)
        for x in ("omega", "windows")
    )
    assert (bool(omega.omega), bool(windows.windows)) == (True, True)
    scale = np.outer(omega.sigma, omega.sigma)
    for term in ("four", "three", "two"):  # the basis of Ω loses up to 0.14%
        np.testing.assert_allclose(*(getattr(x, term) / scale for x in (windows, omega)), atol=3e-3)


@pytest.mark.slow
def test_a_box_with_near_pairs_has_the_scatter_of_its_mocks():
    """P reaches beyond the modes, and ξ beyond the near pairs."""
    mocks, spectrum, xi = (
        150,
        {"k": [0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 1, 1.25, 1.5], "ells": (0, 2)},
        {"r": "10:90:10"},
    )
    options, vectors = {"box": 200, "near_radius": 30}, []
    for seed in range(mocks):
        result = power_spectrum(uniform(3000, 200, seed), **options, **spectrum, threads=1)
        vectors.append(
            [*result.vector, *pairspec.correlation_function(result, **xi, ells=(0, 2)).vector]
        )
    found = theory_covariance(uniform(3000, 200, mocks), **options, **spectrum, **xi, power=nothing)
    assert_describes(found.covariance, np.array(vectors))


def assert_describes(matrix, samples):
    """Each σ and the mean χ² must be within four standard errors."""
    (mocks, size), estimate = samples.shape, np.cov(samples.T)
    assert np.abs(np.log(np.diag(estimate) / np.diag(matrix))).max() < 4 * (2 / mocks) ** 0.5
    chi2 = np.trace(np.linalg.solve(matrix, estimate)) / size
    assert abs(chi2 - 1) < 4 * (2 / mocks / size) ** 0.5


# A survey


def test_the_shot_noise_of_a_survey_is_the_sum_over_pairs():
    """It has uneven weights, a wide θ cut, the first point's line of sight, and 1 + ξ."""
    data, randoms = (uniform(n, 100, n, CORNER, (0.2, 2)) for n in (6000, 12_000))
    for rows in (data, randoms):
        rows[:, 3] *= rows[:, 2] - 380
    xi, bins = gaussian.gaussian_xi(5.0, 3, 5), np.array([[0.3, 0.6], [0.6, 0.9]])
    request = {"r0": 20, "k": bins, "phi": "none", "los": "firstpoint", "theta_cut": 0.4}
    found = theory_covariance(data, randoms, **request, xi=xi)

    points, weights = randoms[:, :3], randoms[:, 3] ** 2

    i, j = KDTree(points).query_pairs(20, output_type="ndarray").T
    r = np.linalg.norm(s := points[j] - points[i], axis=1)
    units = points / np.linalg.norm(points, axis=1, keepdims=True)
    ends = [np.sum(s * units[x], axis=1) / r for x in (i, j)]
    table = np.linspace(0, 20, 401)
    radial = gaussian.kernels(table, 1 + 0 * table, bins, [], ELLS, 20)
    angular = np.repeat([sum(eval_legendre(x, mu) for mu in ends) / 2 for x in ELLS], 2, axis=0)
    kernels = np.array([np.interp(r, table, x) for x in radial]) * angular
    kept = np.sum(units[i] * units[j], axis=1) < np.cos(np.radians(0.4))
    pairs = 2 * weights[i] * weights[j] / weights.sum() ** 2 * kept * (1 + xi(r, ends[0]))
    at_zero = power_spectrum(data, randoms, **request).correction.multipoles(0)[0, 0]
    expected = 2 * (noise_of(data) / at_zero) ** 2 * kernels * pairs @ kernels.T
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    np.testing.assert_allclose(
        found.two / scale, expected / scale, atol=0.04
    )  # 1% is the sum's noise


def test_the_lowest_bins_are_the_trace_over_a_grid():
    """The plain FKP estimator in a cuboid, with the integral constraint and a long-range ξ."""
    sides, corner, edges = np.array([420.0, 420, 315]), [-210, -210, 350], np.arange(4, 45, 8) / 1e3
    data, randoms = (uniform(n, sides, n, corner, (1, 1)) for n in (10_000, 200_000))
    request, shape = {"k": edges, "phi": "none"}, (0.02, 30, 40)
    found = theory_covariance(data, randoms, **request, power=gaussian.gaussian_power(*shape))

    points = corner + 35 * (np.indices((12, 12, 9)).reshape(3, -1).T + 0.5)
    size, (r, mu) = len(points), gaussian.separations(points, points)
    field = gaussian.gaussian_xi(*shape)(r, mu) / size**2 + np.eye(size) * 1.05e-4 / size
    field -= field.mean(axis=0)
    field -= field.mean(axis=1, keepdims=True)
    first = np.einsum("ijk,ik->ij", points - points[:, None], points)
    first /= r.clip(1e-9) * np.linalg.norm(points, axis=1)[:, None]
    products = []
    for ell, (low, high) in itertools.product(ELLS, itertools.pairwise(edges)):
        radial = direct.mean_bessel(ell, low, high, table := np.linspace(0, 700, 1401))
        kernel = (-1) ** (ell // 2) * (2 * ell + 1) * np.interp(r, table, radial)
        kernel *= eval_legendre(ell, first)
        products.append(((kernel + kernel.T) / 2).astype("f4") @ field.astype("f4"))
    products = np.array(products)
    expected = 2 * products.reshape(15, -1) @ products.swapaxes(1, 2).reshape(15, -1).T
    volume = 1 / power_spectrum(data, randoms, **request).correction.multipoles(0)[0, 0]
    np.testing.assert_allclose(found.sigma, volume * np.sqrt(np.diag(expected)), rtol=0.04)
    assert divergence(found.covariance, volume**2 * expected) < DEFAULT_NOISE  # as good as Ω


@pytest.mark.parametrize(
    "options",
    [{"theta_cut": 0.3}, {"r0": 40}, pytest.param({"phi": "none"}, marks=pytest.mark.slow)],
    ids=str,
)
def test_the_kernels_give_the_mean_that_the_window_matrix_gives(survey, options):
    result = power_spectrum(*survey, k="0.04:0.64:0.04", **options)
    region = region_windows(
        {"data": survey[0], "randoms": survey[1]}, {"11": result.counts}, Engine()
    )
    windows = Windows.of([region], {"11": Clustering.of_model(MODEL.power)})
    terms = WindowTerms(windows, [Target(Block.of(result), "11", result.counts, result.correction)])
    expected = window_matrix(result)(MODEL.power)
    found = terms._kernels[0].mean(windows.clustering["11"], windows.density("11"))
    np.testing.assert_allclose(found, expected.ravel(), atol=0.015 * expected[0].max())


@pytest.mark.parametrize(
    "options",
    [
        {"r": "6:30:8"},
        pytest.param({"mesh": True}, marks=pytest.mark.slow),
        pytest.param({"graded": True}, marks=pytest.mark.slow),
        pytest.param({"data2": 1, "randoms2": 1}, marks=pytest.mark.slow),
        pytest.param({"survey_regions": "N,S"}, marks=pytest.mark.slow),
    ],
    ids=lambda x: next(iter(x)),
)
def test_a_survey_with_an_r0_agrees_with_the_sampler_within_its_noise(survey, options):
    (data, randoms), other = survey, replace(CONE, ra=(-8, 8), fkp_power=0)
    if "data2" in options:
        options = {"data2": MODEL.sample(other, 1), "randoms2": other.randoms(8, 1)}
    if "survey_regions" in options:
        data = {"N": data, "S": MODEL.sample(other := replace(other, ra=(90, 106)), 1)}
        randoms = {"N": randoms, "S": other.randoms(12, 1)}
    request = {"r0": 30, "k": "0.2:1:0.2", "ells": (0, 2), **options}
    omega = theory_covariance(data, randoms, **request, noise=0.02)
    found = theory_covariance(data, randoms, **request, integrals="windows")
    assert divergence(found.covariance, omega.covariance) < 3 * omega.noise + 1e-3 * len(
        found.sigma
    )
    np.testing.assert_allclose(found.sigma, omega.sigma, rtol=0.04)
    for term in ("two_dr", "two_rr"):
        np.testing.assert_allclose(*(np.diag(getattr(x, term)) for x in (found, omega)), rtol=0.12)


@pytest.mark.slow
def test_one_catalogue_as_two_tracers_gives_the_same_matrix_in_every_block(survey):
    data, randoms, bins = *survey, "0.01:0.25:0.04"
    auto, cross = (
        power_spectrum(*survey, k=bins, **x) for x in ({}, {"data2": data, "randoms2": randoms})
    )
    catalogs = {"data": data, "randoms": randoms, "data2": data, "randoms2": randoms}
    results = dict(zip(PAIRS, (auto, cross, auto), strict=True))
    region = region_windows(catalogs, {x: y.counts for x, y in results.items()}, Engine())
    windows = Windows.of(
        [region],
        dict.fromkeys(PAIRS, Clustering.of_model(MODEL.power)),
        Clustering(smooth_power(K)[None]),
    )
    terms = WindowTerms(
        windows, [Target(Block.of(y), x, y.counts, y.correction) for x, y in results.items()]
    )
    one = theory_covariance(*survey, k=bins, power=MODEL.power, pk=smooth_power)
    found, scale = sum(terms.gaussian().values()) + terms.super_sample(), np.tile(one.sigma, 3)
    np.testing.assert_allclose(
        found / np.outer(scale, scale), np.tile(one.correlation, (3, 3)), atol=0.02
    )


@pytest.mark.slow
def test_two_equal_regions_halve_the_covariance(survey):
    request = {"k": "0.01:0.25:0.04", "power": MODEL.power, "pk": smooth_power, "theta_cut": 0.1}
    both = ({"N": x, "S": Catalog(-x.positions, x.weights, x.nbar)} for x in survey)
    one, two = (
        theory_covariance(*survey, **request),
        theory_covariance(*both, **request, survey_regions="N,S"),
    )
    scale = np.outer(one.sigma, one.sigma)
    np.testing.assert_allclose(2 * two.covariance / scale, one.correlation, atol=0.02)
    np.testing.assert_allclose(2 * two.super_sample / scale, one.super_sample / scale, atol=2e-3)


@pytest.mark.slow
def test_narrow_bins_have_the_noise_of_the_pairs_that_wrap_round_the_mesh():
    cone = Cone((-35, 35), (-30, 30), (0.12, 0.26), (3e-5, 3e-5), Cosmology(0.3))
    request, randoms = {"k": "0.18:0.3:0.005", "near_radius": 64}, cone.randoms(30)
    _, count = counter(cone.randoms(1, 1), randoms, **request)
    vectors = [
        power_spectrum(count(cone.randoms(1, x)), k=request["k"]).vector for x in range(2, 26)
    ]
    found = theory_covariance(cone.randoms(1, 1), randoms, **request, power=nothing)
    assert_describes(found.at(1.0, shared_randoms=True), np.array(vectors))


@pytest.mark.slow
@pytest.mark.parametrize("shifted", [False, True], ids=["randoms", "shifted randoms"])
def test_p_and_xi_of_gaussian_mocks_have_the_joint_covariance(shifted):
    cone, field = (
        replace(CONE, ra=(-9, 9), dec=(-9, 9), densities=(3e-3, 2e-3, 1e-3), fkp_power=500),
        gaussian.GaussianField(),
    )
    spectrum, xi = (
        {"k": [0.04, 0.08, 0.12, 0.16, 0.22, 0.3, 0.45, 0.6, 0.8, 1], "ells": (0, 2)},
        {"r": "10:100:15", "ells": (0, 2)},
    )
    options, randoms, vectors = (
        {"theta_cut": 0.2, "near_radius": 40},
        cone.randoms(3 if shifted else 10),
        [],
    )

    def further(seed):
        return {"shifted": cone.randoms(2, seed + 1)} if shifted else {}

    count = None if shifted else counter(field.sample(cone, 0), randoms, **spectrum, **options)[1]
    for seed in range(1, 31 if shifted else 81):
        data = field.sample(cone, seed)
        counts = (
            count(data)
            if count
            else power_spectrum(data, randoms, **spectrum, **options, **further(seed))
        )
        vectors.append(
            [
                *power_spectrum(counts, **spectrum).vector,
                *pairspec.correlation_function(counts, **xi).vector,
            ]
        )
    found = theory_covariance(
        field.sample(cone, 0), randoms, **spectrum | xi, **options, **further(0), xi=field.xi
    )
    assert_describes(found.at(1.0, shared_randoms=not shifted), np.array(vectors))


# The spectrum that is measured


@pytest.mark.parametrize("cut", [pytest.param(None, marks=pytest.mark.slow), 0.5])
def test_the_measured_spectrum_is_the_true_one(cut):
    """It is measured through the footprint, and without the pairs that a θ cut removes."""
    cone = replace(CONE, ra=(-25, 25), densities=(2e-3,) * 3)
    found = theory_covariance(
        MODEL.sample(cone, 0), cone.randoms(4), k="0.1:0.7:0.1", theta_cut=cut
    )
    k, windows = np.array([0.2, 0.3, 0.45]), found.windows
    true = MODEL.multipoles(np.column_stack([k, k + 1e-6]), (0, 2))
    volume = 1 / windows.counts["11"].far.randoms[0, 0, 0]
    # The modes within a quarter of k give the first error, and the number of clusters the second.
    variance = np.array([[1], [5]]) * 8 * np.pi**2 / (volume * k**3) + 4 / (volume * MODEL.density)
    errors = (windows.clustering["11"].at(k)[:2] - true) / true[0]
    assert (np.abs(errors) < 3 * variance**0.5).all(), errors


def test_a_model_is_the_same_as_a_function_a_table_and_a_xi(theory, tmp_path):
    k, request = np.geomspace(1e-3, 3, 200), {"k": "0.02:0.32:0.03"}
    table = np.column_stack(
        [k, *MODEL.multipoles(np.column_stack([k, k * 1.000001]), (0, 2, 4, 6))]
    )
    np.savetxt(tmp_path / "model.txt", table, header="k P0 P2 P4 P6")
    amplitude = 1 / MODEL.density / (4 * np.pi) ** 1.5 / (2 * 2 * 4)
    xi = gaussian.gaussian_xi(amplitude, 2 * 2**0.5, 4 * 2**0.5)
    for model in ({"power": table}, {"power": tmp_path / "model.txt"}, {"xi": xi}):
        np.testing.assert_allclose(
            theory_covariance(theory, **request, **model).sigma, theory.sigma, rtol=2e-3
        )


# The super-sample terms


def power_law(slope, bias):
    return Clustering.of_model(lambda k, mu: k**slope * (bias.b + bias.f * mu**2) ** 2)


def test_the_responses_have_their_closed_forms():
    """In real space they are those of Li et al. (2014) and Akitsu et al. (2017), with biases."""
    b, slope, k = 2.0, -1.5, np.array([0.1])
    b2, tidal = 0.412 - 2.143 * b + 0.929 * b**2 + 0.008 * b**3, -2 / 7 * (b - 1)
    power = power_law(slope, bias := Bias(b, 0.0))
    of_density, of_tide = (x.at(k)[:2, 0] / power.at(k)[0] for x in responses(power, [bias] * 2))
    expected = [[47 / 21 - slope / 3 + 2 * b2 / b, 0], [0, 2 / 3 * (8 / 7 - slope + 4 * tidal / b)]]
    np.testing.assert_allclose([of_density, of_tide], expected, atol=1e-3)


def test_a_long_wave_stretches_k_by_its_velocity_too():
    """Only the stretch depends on the slope. Along the line of sight it is 1 + f times as large."""
    bias, k, mu = Bias(1.5, 0.8), np.array([1.0]), np.array([0.0, 0.6, 1.0])
    steep, flat = (
        [x(k, mu)[0] for x in responses(power_law(n, bias), [bias] * 2)] for n in (-1, 0)
    )
    along, across = np.array([[1], [2]]) / 3, np.array([[1], [-1]]) / 3
    stretch = (1 + bias.f) * along * mu**2 + across * (1 - mu**2)
    np.testing.assert_allclose(
        np.subtract(steep, flat), stretch * power_law(0, bias)(k, mu), atol=5e-3
    )


def test_the_variance_of_the_long_waves_is_the_integral_over_k(survey, theory):
    points, k = survey[1].take(np.arange(12_000)), np.geomspace(2e-3, 0.12, 1500)
    z, turn = np.outer([0.7548777, 0.5698403], np.arange(len(k))) % 1  # these fill a square evenly
    across = np.sqrt(1 - z**2) * np.exp(2j * np.pi * turn)
    directions = np.column_stack([across.real, across.imag, z])
    mu = directions @ CONE.line_of_sight(points.positions).T
    waves = np.exp(1j * (k[:, None] * directions @ points.positions.T).astype("f4"))
    weights = {"W11": points.weights**2 * points.nbar, "m1": points.weights}
    means = np.array(
        [waves * x @ (w / w.sum()) for w in weights.values() for x in (1, 1.5 * mu**2 - 0.5)]
    )
    modes = (
        smooth_power(k) * np.exp(-((k / 0.06) ** 2)) * k**3 * np.log(k[1] / k[0]) / (2 * np.pi**2)
    )
    expected = (means * modes @ means.conj().T).real
    linear = Clustering(smooth_power(K)[None] * np.exp(-((K / 0.06) ** 2)))
    found = long_waves(theory.windows.regions["0"].pairs, linear, [*weights])
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    np.testing.assert_allclose(
        found / scale, expected / scale, atol=0.12
    )  # this cone is 15 mesh cells wide


def test_the_super_sample_term_is_the_response_minus_twice_the_change_of_the_counts(theory):
    b, request = 3.0, {"k": "0.1:0.3:0.1", "ells": 0}
    galaxies = lambda k, mu: b**2 * smooth_power(k) + 0 * mu  # noqa: E731
    found = theory_covariance(theory, **request, power=galaxies, pk=smooth_power)
    windows, k = found.windows, np.linspace(0.101, 0.299, 100).reshape(2, 50)
    waves = long_waves(windows.regions["0"].pairs, windows.linear, ["W11", "m1"])[::2, ::2]
    slope = np.log(smooth_power(1.01 * k) / smooth_power(k)) / np.log(1.01)
    response = 47 / 21 - slope / 3 + 2 * np.polyval([0.008, 0.929, -2.143, 0.412], b) / b
    changes = np.sum(galaxies(k, 0) * [response, -2 * b + 0 * k] * k**2, -1) / np.sum(k**2, -1)
    np.testing.assert_allclose(found.super_sample, changes.T @ waves @ changes, rtol=0.05)
    np.testing.assert_allclose(
        found.covariance - found.super_sample,
        theory_covariance(theory, **request, power=galaxies).covariance,
    )


# The connected part


@pytest.mark.slow
def test_mocks_and_a_jackknife_of_the_near_pairs_give_the_error_of_an_amplitude():
    box, model, request = PeriodicBox(300, 4e-4), Haloes(), {"box": 300, "k": "0.05:0.65:0.03"}
    results = [power_spectrum(model.sample(box, seed), **request, threads=1) for seed in range(130)]
    with pytest.warns(pairspec.PairspecWarning, match="no precision matrix"):
        few = pairspec.sample_covariance(results[:30])
    others = np.array([x.vector for x in results[30:]])

    def quoted_over_true(theory):
        weights = theory.precision @ others.mean(axis=0)
        return np.sqrt(weights @ others.mean(axis=0)) / np.std(others @ weights, ddof=1)

    data = [model.sample(box, seed) for seed in range(200, 205)]
    plain = theory_covariance(data[0], **request)
    calibrated = theory_covariance(plain, k=request["k"], compare=few, calibrate=True)
    jackknifed = [theory_covariance(x, **request, jackknife=27) for x in data]
    assert quoted_over_true(plain) < 0.6
    # 30 and 100 mocks give the ratio to 15%, and so do five jackknives with their bias.
    assert abs(np.log(quoted_over_true(calibrated))) < 0.45
    assert abs(np.log(np.mean([quoted_over_true(x) for x in jackknifed]))) < 0.45


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the footprint", "ignore:the calibration is rough")
def test_mr19_has_a_usable_matrix(reference):
    paths = (reference / "mr19" / x for x in ("DATA.fits", "RAND.fits"))
    catalogs = [pairspec.read_catalog(x, cosmology=Cosmology(0.25)) for x in paths]
    request = {"r0": 20, "k": "0.25:2.5:0.25"}
    jackknife = pairspec.jackknife_covariance(*catalogs, **request, regions=100)
    options = {"integrals": "windows", "compare": jackknife, "calibrate": True}
    found = theory_covariance(*catalogs, **request, **options)
    assert np.linalg.eigvalsh(found.correlation)[0] > 1e-3
    assert np.median(np.abs(np.log(found.sigma / jackknife.sigma))) < 0.15


def test_regions_keep_their_own_subsets():
    """The regions are equal, but for their randoms. So the whole has a quarter of their sum."""
    request = {"r0": 25, "k": "0.3,0.6", "ells": 0, "power": nothing}
    data = {x: uniform(800, 100, i, CORNER + 200 * i, (1, 1)) for i, x in enumerate("ab")}
    sizes = {"a": 32_000, "b": 3200}
    randoms = {x: uniform(sizes[x], 100, 9, CORNER + 200 * i) for i, x in enumerate("ab")}
    whole = theory_covariance(data, randoms, survey_regions="a,b", **request)
    each = [theory_covariance(data[x], randoms[x], **request).two_rr for x in "ab"]
    np.testing.assert_allclose(whole.two_rr, sum(each) / 4, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.* repeats many")  # the tracers share some randoms
def test_two_tracers_with_unequal_footprints_can_be_swapped():
    """The second tracer is the part of the first that lies in one corner."""
    large, randoms = uniform(6000, 240, 1, CORNER), uniform(60_000, 240, 2, CORNER)
    small, few = (
        x[(x[:, :2] < np.min(x[:, :2], axis=0) + 120).all(axis=1)] for x in (large, randoms)
    )
    small, few = (Catalog(x[:, :3], x[:, 3]) for x in (small, few))
    request = {"r0": 30, "k": "0.2,0.4", "ells": 0, "power": dict.fromkeys(PAIRS, MODEL.power)}
    ours = theory_covariance(large, randoms, data2=small, randoms2=few, **request)
    theirs = theory_covariance(small, few, data2=large, randoms2=randoms, **request)
    np.testing.assert_allclose(ours.sigma, theirs.sigma[::-1], rtol=0.05)
    np.testing.assert_allclose(ours.correlation, theirs.correlation[::-1, ::-1], atol=0.07)


def test_the_subsets_of_shifted_randoms_set_their_noise():
    points, request = uniform(2000, 150, 1), {"box": 150, "r0": 25, "k": "0.3,0.6", "ells": 0}
    request |= {"shifted": uniform(8000, 150, 2), "power": nothing}
    one, four = (theory_covariance(points, **request, subsets=x).two_rr for x in (1, 4))
    np.testing.assert_allclose(four, 4 * one, rtol=0.01)
