"""The covariance of a bispectrum from a mesh, alone and with P."""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import suites
from scipy import fft
from scipy.spatial.distance import cdist
from scipy.special import eval_legendre, spherical_jn

from pairspec import (
    Catalog,
    Cosmology,
    InputError,
    PairspecWarning,
    bispectrum,
    combine_regions,
    load,
    save,
    theory_covariance,
)
from pairspec.covariance.sample import _of_samples
from pairspec.covariance.triples.terms import TripleTerms
from pairspec.mocks import Cone

SIDE, K = 800.0, "0.05:0.11:0.03"
BOX = {"box": SIDE, "threads": 1}
CONE = Cone(
    ra=(-25, 25),
    dec=(-20, 20),
    redshifts=(0.08, 0.12, 0.16),
    densities=(8e-4, 4e-4, 1e-4),
    cosmology=Cosmology(0.3),
    holes=60,
    hole_radius=1.0,
    fkp_power=2000,
)

pytestmark = pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")


def model(k, mu):
    return 8000 / (1 + (k / 0.1) ** 2) * (1 + 0.5 * mu**2) ** 2


def no_power(k, mu):
    return 0 * k * mu


@cache
def points():
    return SIDE * np.random.default_rng(0).random((50_000, 3))


@cache
def in_box(k=K, **request):
    like = bispectrum(points(), **BOX, k=k, **request)
    return like, theory_covariance(points(), **BOX, k=k, ells=(0, 2), like=like, power=model)


def suite_of(theory, samples):
    ids = tuple(map(str, range(len(samples))))
    blocks = {name: replace(x, fingerprints=ids) for name, x in theory.blocks.items()}
    return _of_samples(blocks, ids, samples, False)


def summed_over_modes(like):
    """Returns the Gaussian covariance of B, its response's, and the covariance of B with P.

    A kernel is a sum of products of one function of each side. The sum of such a product over the
    closed triangles is the mean of the product of their three Fourier transforms.
    """
    vectors = np.array(np.meshgrid(*[fft.fftfreq(60, SIDE / 60 / (2 * np.pi))] * 3, indexing="ij"))
    k = np.linalg.norm(vectors, axis=0)
    units, noise = vectors / k.clip(min=1e-9), SIDE**3 / len(points())
    power = model(k, units[2])
    functions = {x: (k >= low) & (k < high) for x, (low, high) in enumerate(like.bins)}
    functions |= {"any": k > 0, "P": power, "N": power + noise, "L0": 1}
    functions |= {
        "L2": 5 * eval_legendre(2, units[2]),
        **dict(zip("xyz", 3**0.5 * units, strict=True)),
    }

    def product(names):
        return math.prod(functions[x] for x in names)

    @cache
    def field(*names):
        return fft.fftn(product(names).astype(np.float32))

    def summed(*sides):
        return math.prod(field(*x) for x in sides).real.mean(dtype=float)

    def kernel(ell, a, b, c="any"):
        if ell == "110":
            return [((a, x), (b, x), (c,)) for x in "xyz"]
        first, last = {"202": ("L2", "L0"), 2: ("L0", "L2")}.get(ell, ("L0", "L0"))
        return [((a, first), (b, "L0"), (c, last))]

    def covariance(ours, theirs):
        each = ((x, z) for x in ours for y in theirs for z in itertools.permutations(y))
        return SIDE**3 * sum(
            summed(*((*a, *b, "N") for a, b in zip(*x, strict=True))) for x in each
        )

    def response(own):
        """Returns the change for a relative change in the power of each mode."""
        each = (y for x in own for y in itertools.permutations(x))
        return noise * sum(product(a) * fft.fftn(field(*b, "P") * field(*c)) for a, b, c in each)

    kernels = [kernel(like.ells[x], *bins) for x, *bins in like.elements]
    numbers = np.array([summed(*kernel(0, *bins)[0]) for _, *bins in like.elements])
    gaussian = np.array([[covariance(x, y) for x in kernels] for y in kernels])
    changes = np.array([response(x).real.ravel() / k.size for x in kernels]) / numbers[:, None]
    shells = itertools.product(("L0", "L2"), range(len(like.bins)))
    bands = np.array([product((*x, "N")).ravel() / functions[x[1]].sum() for x in shells])
    return gaussian / np.outer(numbers, numbers), 2 * changes @ changes.T, 2 * changes @ bands.T


def summed_over_points(like, data, randoms):
    """Returns the covariance of B_000 and B_202 for Poisson points, as a sum over triples.

    With its shot noise removed, B varies by the sum of the square of its kernel over all triples.
    """
    x, w = randoms.positions[:1500], np.float32(randoms.weights[:1500] ** 2)
    w, r, distances = w / w.sum(), cdist(x, x), np.linalg.norm(x, axis=1)
    shapes = {0: r > 0, 2: -5 * eval_legendre(2, (x @ x.T / distances - distances) / r.clip(1e-9))}

    @cache
    def side(ell, index):
        """Returns the kernel of one side, as [point, the point that has the line of sight]."""
        k = np.linspace(*like.bins[index], 41)[1::2]
        table = np.average(spherical_jn(ell, np.outer(np.arange(0.5, r.max() + 1), k)), 1, k**2)
        return np.float32(table[r.astype(int)] * shapes[ell] * (r > 0))

    @cache
    def through(first, second):
        return side(*first).T * w @ side(*second)

    def term(a, b, c, d):
        """The sides a and c are between the same two points. Both corners are one point, or not."""
        both, others = side(*a) * side(*c), side(*b) * side(*d)
        same = (w @ both) * (w @ others) - w**2 @ (both * others)
        return w @ (same / 2 + w @ (side(*a) * side(*c).T * through(d, b)))

    each = [[*itertools.permutations([(2 * i, a), (0, b)])] for i, a, b in like.elements]
    sums = [[sum(term(*a, *b) for a in x for b in y) for x in each] for y in each]
    ratio = data.weights.sum() / randoms.weights.sum()
    squares = np.sum(data.weights**2) + ratio**2 * np.sum(randoms.weights**2)
    return np.array(sums, float) * squares**3 / like.counts.norm**2


@pytest.mark.parametrize(
    "request_", [{"multipoles": "000,110,202"}, {"ells": (0, 2), "triangles": True}], ids=str
)
def test_a_box_has_the_sums_over_its_modes(request_):
    """The theory integrates where a box sums, and takes the response as constant within a cell."""
    like, theory = in_box(**request_)
    p, b = theory.rows_of(["P"]), theory.rows_of(["B"])
    gaussian, within, across = summed_over_modes(like)
    sigma = np.sqrt(np.diag(gaussian))
    found = (theory.covariance - theory.response)[np.ix_(b, b)]
    assert np.abs((found - gaussian) / np.outer(sigma, sigma)).max() < 0.05
    sigma = np.sqrt(np.diag(within))
    assert np.abs((theory.response[np.ix_(b, b)] - within) / np.outer(sigma, sigma)).max() < 0.1
    error = theory.covariance[np.ix_(b, p)] - across
    assert np.abs(error / np.outer(sigma, theory.sigma[p])).max() < 0.05


def test_the_spectrum_keeps_its_own_covariance():
    like, theory = in_box(multipoles="000,202")
    alone, p = theory_covariance(points(), **BOX, k=K, ells=(0, 2), power=model), slice(4)
    assert list(theory.blocks) == ["P", "B"]
    assert np.allclose(theory.covariance[p, p], alone.covariance, 1e-12, 0)
    of_b = theory_covariance(points(), **BOX, like=like, power=model)
    assert list(of_b.blocks) == ["B"]
    assert np.allclose(of_b.covariance, theory.covariance[4:, 4:], 1e-12, 0)


def test_the_shot_noise_has_the_third_power_of_alpha():
    like, _ = in_box(multipoles="000,202")
    theory = theory_covariance(points(), **BOX, like=like, power=no_power)
    assert np.allclose(theory.at(2.0), 8 * theory.covariance, 1e-12, 0)


def test_a_cone_has_the_sums_over_its_points():
    """The bins are narrow for this cone, so that it lowers their variance and correlates them."""
    cone = replace(CONE, ra=(-35, 35), dec=(-15, 15), holes=30, fkp_power=5000)
    data, randoms = cone.randoms(1, 1), cone.randoms(10, 0)
    request = {"k": "0.04:0.07:0.015", "multipoles": "000,202", "diagonal": True}
    like = bispectrum(data, randoms, **request, threads=1)
    theory = theory_covariance(data, randoms, like=like, power=no_power, threads=1)
    exact = summed_over_points(like, data, randoms)
    assert np.abs((theory.covariance - exact) / np.outer(theory.sigma, theory.sigma)).max() < 0.1


@pytest.mark.slow
def test_poisson_points_in_a_cone_scatter_as_the_theory_says():
    """The bins are narrow for this cone, so that the footprint mixes them strongly."""
    randoms, request = CONE.randoms(20, 0), {"k": "0.03:0.09:0.015", "multipoles": "000,202"}
    mocks = [CONE.randoms(1, seed) for seed in range(1, 41)]
    results = [bispectrum(x, randoms, **request, threads=1) for x in mocks]
    theory = theory_covariance(mocks[0], randoms, like=results[0], power=no_power, threads=1)
    samples = np.array([x.vector for x in results])
    chi2 = np.mean((samples - samples.mean(axis=0)) @ theory.precision * samples, axis=1)
    chi2 *= len(mocks) / (len(mocks) - 1)
    assert chi2.mean() == pytest.approx(1, abs=3 * (2 / samples.size) ** 0.5)


def test_a_calibration_finds_the_terms_of_synthetic_mocks():
    """Their Gaussian terms are larger, they respond through a B, and their amplitude varies."""
    _, theory = in_box("0.03:0.17:0.02", multipoles="000,202")
    terms, rng = TripleTerms(theory.windows, theory.blocks["B"]), np.random.default_rng(1)
    p, b, factors = theory.rows_of(["P"]), theory.rows_of(["B"]), np.array([1.5, 3000.0, 0])
    changes, mean = terms.response(1.0, factors), terms.shapes @ factors
    true = theory.covariance - theory.response
    true[np.ix_(b, b)] = 1.5 * true[np.ix_(b, b)] + changes @ changes.T
    true[np.ix_(b, p)] = changes @ terms.with_power(theory.blocks["P"], true[np.ix_(p, p)], 1.0)
    true[np.ix_(p, b)] = true[np.ix_(b, p)].T
    common = np.append(0 * p, 0.3 * mean)
    true += np.outer(common, common)
    draws = rng.standard_normal((4000, len(true))) @ np.linalg.cholesky(true).T
    suite = suite_of(theory, draws + np.append(0 * p, mean))
    found = theory_covariance(theory, compare=suite, calibrate=True)

    def divergence(matrix):
        values = np.linalg.eigvals(np.linalg.solve(matrix, true)).real
        return np.sum(values - 1 - np.log(values)) / 2

    # Each fitted number adds 1 / 2N to the mean divergence. The limit is twice their sum.
    templates = found.calibration.templates.shape[1]
    limit = (templates * (templates + 1) / 2 + 7) / len(draws)
    assert divergence(found.covariance) < limit < divergence(theory.covariance) / 10
    assert np.allclose(found.at(found.alpha), found.covariance)


def test_a_saved_theory_gives_the_same_matrix_and_other_bins(tmp_path):
    like, theory = in_box(multipoles="000,202")
    save(theory, tmp_path / "theory.h5")
    saved = load(tmp_path / "theory.h5")
    assert np.array_equal(saved.at(1.0), theory.covariance)
    assert np.allclose(theory_covariance(saved).covariance, theory.covariance, 1e-12, 0)
    diagonal = bispectrum(like, k=K, multipoles="000,202", diagonal=True)
    rows = np.flatnonzero(like.elements[:, 1] == like.elements[:, 2]) + 4
    found = theory_covariance(saved, like=diagonal)
    assert np.allclose(found.covariance, theory.covariance[np.ix_(rows, rows)], 1e-9, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": K, "r0": 50}, "only to one power spectrum without r0"),
        ({"r": "10:50:10"}, "only to one power spectrum without r0"),
        ({"data2": points()}, "of one tracer"),
        ({"jackknife": 8}, "not bispectra"),
        ({"integrals": "omega"}, "do not describe"),
        ({"k": K, "los": "x"}, "P has the line of sight x, but B has z"),
    ],
)
def test_what_has_no_theory_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        theory_covariance(points(), **BOX, like=in_box(multipoles="000,202")[0], **options)


def test_the_bispectrum_must_be_of_the_same_survey():
    like, _ = in_box(multipoles="000,202")
    with pytest.raises(InputError, match="of a box, but this covariance is of a survey"):
        theory_covariance(CONE.randoms(1, 1), CONE.randoms(5), like=like, threads=1)
    with pytest.warns(PairspecWarning, match="a larger box has a smaller covariance"):
        theory_covariance(points(), box=2 * SIDE, like=like, power=model, threads=1)


@pytest.mark.slow
def test_two_equal_regions_halve_the_variance():
    data, randoms = CONE.randoms(1, 1), CONE.randoms(4, 0)
    request = {"k": "0.03:0.06:0.03", "multipoles": "000", "threads": 1}
    one = theory_covariance(
        data, randoms, like=bispectrum(data, randoms, **request), power=model, threads=1
    )
    both = [{"north": x, "south": Catalog(-x.positions, x.weights)} for x in (data, randoms)]
    regions = {"survey_regions": ["north", "south"]}
    each = [bispectrum(*(x[name] for x in both), **request).counts for name in both[0]]
    like = bispectrum(combine_regions(each), k=request["k"], multipoles="000")
    two = theory_covariance(*both, like=like, power=model, threads=1, **regions)
    # The two masks have other pixels, so that their norms differ by about 1%.
    assert two.covariance == pytest.approx(one.covariance / 2, rel=0.03)
    with pytest.raises(InputError, match="of 2 regions, but this covariance has 1"):
        theory_covariance(one, like=like)


def test_the_command_gives_the_matrix_and_its_plots(command):
    like, theory = in_box(multipoles="000,202")
    np.save("points.npy", points())
    save(like, "b.h5")
    save(suite_of(theory, theory.sigma * np.random.default_rng(0).normal(size=(30, 11))), "s.h5")
    line = f"covariance points.npy --box {SIDE} --k {K} --ells 0,2 --like b.h5 --threads 1"
    status, messages = command(*line.split(), "-o", "theory.h5", "-o", "terms.png")
    assert status == 0, messages
    expected = theory_covariance(points(), **BOX, k=K, ells=(0, 2), like=like)
    assert np.allclose(load("theory.h5").covariance, expected.covariance, 1e-6, 0)
    line = "covariance theory.h5 --compare s.h5 --calibrate -o fitted.h5 -o fitted.png -o c.txt"
    status, messages = command(*line.split())
    assert status == 0, messages
    assert load("fitted.h5").scales is not None
    assert np.allclose(np.loadtxt("c.txt"), load("fitted.h5").covariance)


@pytest.mark.parametrize("is_box", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_workflow_gives_the_theory_of_the_api(is_box, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, ids, k = np.random.default_rng(0), "abcd", "0.04:0.1:0.03"
    draw = (
        (lambda x: 300 * rng.random((2000, 3)))
        if is_box
        else lambda x: CONE.randoms(1, x).positions
    )
    files = suites.write(tmp_path, **{f"mock_{x}": draw(i + 1) for i, x in enumerate(ids)})
    where = {"box": 300} if is_box else {"randoms": "randoms.txt"}
    if not is_box:
        suites.write(tmp_path, randoms=CONE.randoms(5, 0).positions)
    config = {
        "catalogs": {"mocks": "mock_{id}.txt", **where},
        "spectra": {"p": {"k": k, "ells": [0, 2]}, "cut": {"k": k, "r0": 40}},
        "bispectra": {"b": {"k": k, "multipoles": "000,202", "diagonal": True}},
        "joint": {"both": ["b", "p"], "other": ["cut", "b"]},
        "theory": {"calibrate": True},
    }
    suites.work(config)
    folder, like = tmp_path / "results/covariance", load("results/bispectrum/b/a.h5")
    assert not (folder / "other/theory.h5").exists()
    fitting = {"compare": load(folder / "b/sample.h5"), "calibrate": True}
    alone = theory_covariance(files["mock_a"], **where, like=like, **fitting, threads=1)
    assert np.allclose(load(folder / "b/theory.h5").covariance, alone.covariance, 1e-4, 0)

    # The joint has B first, and the API has it last.
    both, suite = (load(folder / f"both/{x}.h5") for x in ("theory", "sample"))
    plain, rows = theory_covariance(both), both.rows_of(["p", "b"])
    suite = replace(suite_of(plain, suite.samples[:, rows]), shared_randoms=suite.shared_randoms)
    expected = theory_covariance(plain, compare=suite, calibrate=True)
    error = both.covariance[np.ix_(rows, rows)] - expected.covariance
    assert list(both.blocks) == ["b", "p"]
    assert np.abs(error / np.outer(expected.sigma, expected.sigma)).max() < 1e-3
