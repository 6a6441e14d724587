"""The bispectrum's covariance against integrals over positions, a closed form and mocks."""

import functools
import itertools
from dataclasses import dataclass

import direct
import gaussian
import numpy as np
import pytest
import triangles
from scipy import stats
from scipy.special import eval_legendre

from pairspec import Catalog, InputError, bispectrum, power_spectrum, theory_covariance
from pairspec.covariance.bispectrum import triple_terms
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators import BispectrumEstimator, PowerEstimator, XiEstimator

BOX, SHOT_NOISE = np.array([200.0, 300.0, 400.0]), 70.0
AMPLITUDE, WIDTHS = 3.0, np.array([1.1, 1.1, 3.6])  # ξ is a Gaussian, long in the z direction
XI = gaussian.gaussian_xi(AMPLITUDE, *WIDTHS[1:])
XI_VOLUME = AMPLITUDE * (2 * np.pi) ** 1.5 * WIDTHS.prod()
DRAWS = 160_000


def bins(*edges):
    return np.array(list(itertools.pairwise(edges)), float)


FIRST = BispectrumEstimator(bins(0, 0.3, 0.6), (0, 1, 2), "spline", 9)
SECOND = BispectrumEstimator(bins(0.1, 0.4, 0.5, 0.7), (3, 0), "spline", 7)
POWER = PowerEstimator(bins(0, 0.3, 0.7), (0, 2, 4), "spline", 12)
SHELLS = XiEstimator(bins(0, 3, 7, 12), (0, 2, 4), "spline")


@functools.cache
def terms_with(second):
    return triple_terms(FIRST, second, XiModel.of_function(XI), BOX, SHOT_NOISE)


def limit(comparisons):
    """So many normal deviates all stay below this, except in one case out of a thousand."""
    return stats.norm.isf(1e-3 / 2 / comparisons)


def polar(d):
    r = np.sqrt(np.einsum("ij,ij->i", d, d))
    return r, d[:, 2] / r


def xi_of(d):
    return XI(*polar(d))


@functools.cache
def radial_kernels(estimator):
    return triangles.radial_kernels(estimator.bins, estimator.ells, estimator.radius)


def centred_kernel(estimator, centre, one, other):
    """The kernel of Eq. 7.13 as [element, draw], averaged over both orders of the neighbours."""
    (r1, _), (r2, _) = polar(one - centre), polar(other - centre)
    near = np.flatnonzero(np.maximum(r1, r2) < estimator.radius)
    cosine = (np.sum((one - centre) * (other - centre), axis=1) / (r1 * r2))[near]
    a, b = np.triu_indices(len(estimator.bins))
    kernel = np.zeros((len(estimator.ells), len(a), len(centre)))
    for row, (ell, (f, _)) in zip(kernel, radial_kernels(estimator).items(), strict=True):
        f1, f2 = f(r1[near]).T, f(r2[near]).T
        angular = (-1) ** ell * (2 * ell + 1) * eval_legendre(ell, cosine)
        row[:, near] = angular * (f1[a] * f2[b] + f1[b] * f2[a]) / 2
    return kernel.reshape(-1, len(centre))


def triple_kernel(estimator, x, y, z):
    """The sum of the kernel over all six orders of three points."""
    return 2 * sum(centred_kernel(estimator, *p) for p in ((x, y, z), (y, z, x), (z, x, y)))


@functools.cache
def draws():
    """Returns random triples x, y, z, their weights for FIRST, and three steps drawn from ξ.

    The three points are shuffled, so that each of them stands for any point of the triple.
    """
    rng = np.random.default_rng(1)
    r = rng.uniform(0, FIRST.radius, (2, DRAWS, 1))
    neighbours = r * stats.uniform_direction(3).rvs((2, DRAWS), random_state=rng)
    points = np.array([np.zeros((DRAWS, 3)), *neighbours])
    weights = centred_kernel(FIRST, *points) * np.prod(4 * np.pi * r**2 * FIRST.radius, axis=0).T
    order = rng.random((3, DRAWS, 1)).argsort(axis=0)
    return np.take_along_axis(points, order, 0), weights, rng.normal(0, WIDTHS, (3, DRAWS, 3))


def assert_is_the_mean(term, left, right, precision):
    """Asserts that `term` is the mean of left × right over the draws, to within its error.

    The best element must have a relative error below `precision`, so that the test has power.
    """
    size = left.shape[1]
    mean = left @ right.T / size
    error = np.sqrt((left**2 @ right.T**2 / size - mean**2) / size)
    assert np.abs((term - mean) / error).max() < limit(term.size)
    assert np.min(error / np.abs(term)) < precision


@pytest.mark.slow
@pytest.mark.parametrize("shared", range(4))
def test_two_bispectra_against_integrals_over_positions(shared):
    (x, y, z), weights, (dx, dy, dz) = draws()
    kernel = functools.partial(triple_kernel, SECOND)
    if shared == 0:
        other = XI_VOLUME**3 * kernel(x + dx, y + dy, z + dz)
    elif shared == 1:
        other = 3 * XI_VOLUME**2 * kernel(x, y + dy, z + dz)
    elif shared == 2:  # the free point of SECOND is tied to that of FIRST, or to a shared point
        free, tied = kernel(x, y, z + dz), kernel(x, y, y + dy)
        other = 3 * XI_VOLUME * ((1 + xi_of(x - y)) * free + 2 * xi_of(x - z) * tied)
    else:
        other = (1 + xi_of(x - y) + xi_of(y - z) + xi_of(z - x)) * kernel(x, y, z)
    other *= SHOT_NOISE**shared / BOX.prod()
    assert_is_the_mean(terms_with(SECOND)[shared], weights, other, precision=0.01)


@pytest.mark.parametrize("shared", [1, 2])
def test_a_bispectrum_with_p_and_xi_against_integrals_over_positions(shared):
    (x, y, z), weights, (_, dy, _) = draws()
    r, mu = polar(y - x + (dy if shared == 1 else 0))
    grid = np.linspace(0, POWER.radius, 500)
    radial = [direct.mean_bessel(ell, *k, grid) for ell in POWER.ells for k in POWER.bins]
    of_power = [np.interp(r, grid, row * direct.window(grid / POWER.radius)) for row in radial]
    ells = np.repeat(POWER.ells, len(POWER.bins))[:, None]
    of_power *= (-1) ** (ells // 2) * (2 * ells + 1) * eval_legendre(ells, mu)
    of_shells = gaussian.kernels(r, mu, [], SHELLS.bins, SHELLS.ells, None)
    factor = 12 * xi_of(x - z) * XI_VOLUME ** (2 - shared) * SHOT_NOISE**shared / BOX.prod()
    for second, kernel in ((POWER, of_power), (SHELLS, of_shells)):
        assert_is_the_mean(terms_with(second)[shared], weights, kernel * factor, precision=0.02)
        assert not terms_with(second)[[0, 3]].any()


@pytest.mark.slow
def test_a_pure_quadrupole_against_sums_over_a_lattice():
    """B is isotropic, so a monopole of ξ would hide a mistake in the other multipoles."""

    def quadrupole(r, mu):
        return r**2 * np.exp(-0.12 * r**2) * eval_legendre(2, mu)

    # One shared point is at the origin. The small offsets give every separation a direction.
    estimator = BispectrumEstimator(bins(0.3, 0.72), (0, 1), "spline", 5)
    lattice = np.array(list(itertools.product(range(-8, 9), repeat=3)), float)
    lattice = lattice[np.linalg.norm(lattice, axis=1) < 8.5]
    size, z = len(lattice), lattice - 1e-9
    ys = (np.broadcast_to(y + 1e-9, z.shape) for y in lattice)
    rows = [(triple_kernel(estimator, 0 * y, y, z), quadrupole(*polar(y - z))) for y in ys]
    kernel, xi_yz = (np.stack(x, axis=-2) for x in zip(*rows, strict=True))
    xi_y = xi_yz[size // 2]
    linked = kernel @ xi_yz
    one = np.einsum("ayz,bzy->ab", linked, linked) / 2
    two = np.einsum("ayz,byz,y->ab", linked, kernel, 1 + xi_y) / 2
    two += (kernel @ xi_y) @ np.einsum("byy->yb", linked)

    terms = triple_terms(estimator, estimator, XiModel.of_function(quadrupole), np.ones(3), 1)
    np.testing.assert_allclose(terms[1:3], [one, two], rtol=0.01)


def test_poisson_points_in_the_limit_of_small_k():
    """The kernel of B_0 is then W(r1) W(r2), and the variance is a sum of two simple integrals."""
    estimator = BispectrumEstimator(bins(0, 1e-4), (0,), "spline", 10)
    terms = triple_terms(estimator, estimator, XiModel.of_function(lambda r, mu: 0), BOX, 1)
    x, weights = np.polynomial.legendre.leggauss(80)
    r, volumes = 5 * (x + 1), 4 * np.pi * (5 * (x + 1)) ** 2 * 5 * weights
    w = direct.window(r / 10)
    third = np.sqrt(r[:, None, None] ** 2 + r[:, None] ** 2 - 2 * np.outer(r, r)[..., None] * x)
    same_centre = (volumes @ w**2) ** 2
    other_centre = (volumes * w**2) @ (direct.window(third / 10) @ weights / 2) @ (volumes * w)
    assert terms[3, 0, 0] * BOX.prod() == pytest.approx(2 * same_centre + 4 * other_centre, 1e-4)
    assert not terms[:3].any()


def test_the_order_of_two_bispectra_does_not_matter():
    xi = XiModel.of_function(gaussian.gaussian_xi(1, 2, 2))
    one, other = (triple_terms(*x, xi, BOX, 1) for x in ((FIRST, SECOND), (SECOND, FIRST)))
    np.testing.assert_allclose(one, other.transpose(0, 2, 1), rtol=1e-9)


def test_an_odd_multipole_of_p_has_no_covariance():
    terms = terms_with(PowerEstimator(POWER.bins, (1, 2), "spline", POWER.radius))
    assert not terms[..., :2].any()
    np.testing.assert_allclose(terms[..., 2:], terms_with(POWER)[..., 2:4], rtol=1e-9)


def test_a_request_that_would_take_hours_is_refused():
    estimator = BispectrumEstimator(bins(*np.linspace(0, 2, 41)), (0, 1, 2), "spline", 100)
    with pytest.raises(InputError, match="2,460 bispectrum bins"):
        triple_terms(estimator, estimator, XiModel.of_function(XI), BOX, SHOT_NOISE)


def test_the_joint_covariance_with_p_is_symmetric_and_positive_definite():
    # The catalogue has a hundredth of the points, and α = 0.01 restores the shot noise.
    points = np.random.default_rng(0).random((round(BOX.prod() / SHOT_NOISE / 100), 3)) * BOX
    request = {"r0": POWER.radius, "k": "0,0.3,0.7", "threads": 1}
    of_power = theory_covariance(points, box=BOX, xi=XI, alpha=0.01, **request).covariance
    cross = terms_with(POWER).sum(axis=0)
    joint = np.block([[terms_with(FIRST).sum(axis=0), cross], [cross.T, of_power]])
    joint /= np.sqrt(np.outer(np.diag(joint), np.diag(joint)))
    np.testing.assert_allclose(joint, joint.T, atol=1e-12)
    assert np.linalg.eigvalsh(joint)[0] > 1e-6


@dataclass(frozen=True)
class Cube:
    """A periodic box that `GaussianField.sample` can fill, with `cells` a side on its grid."""

    cells: int
    cell: float
    density: float

    @property
    def side(self):
        return self.cells * self.cell

    def region(self, margin):
        return np.zeros(3), np.full(3, self.side - self.cell / 2)  # this is rounded up to `cells`

    def randoms(self, factor, seed):
        rng = np.random.default_rng(seed)
        return Catalog(
            self.side * rng.random((rng.poisson(factor * self.density * self.side**3), 3))
        )


def mocks_and_terms(density, mocks):
    """Returns B and P of Gaussian mocks as [mock, element], and the terms of B with both.

    The mocks are stretched along the line of sight, which makes ξ anisotropic.
    """
    field, stretch = gaussian.GaussianField(sigma=0.3, length=4), np.array([1, 1, 1.5])
    cube = Cube(24, field.length / 2, density)
    box, request = cube.side * stretch, {"r0": 11, "k": "0,0.25,0.5"}
    vectors = []
    for seed in range(mocks):
        points = field.sample(cube, seed).positions * stretch
        result = bispectrum(points, box=box, ells=(0, 1, 2), threads=1, **request)
        vectors.append([*result.vector, *power_spectrum(result, ells=(0, 2), **request).vector])

    xi = XiModel.of_function(lambda r, mu: field.xi(r * np.sqrt(1 - mu**2 + (mu / 1.5) ** 2), mu))
    first = BispectrumEstimator(result.bins, result.ells, "spline", result.r0)
    seconds = first, PowerEstimator(result.bins, (0, 2), "spline", result.r0)
    terms = [triple_terms(first, x, xi, box, stretch.prod() / density) for x in seconds]
    return np.array(vectors), *terms


def amplitudes(vectors, auto, cross):
    """Returns each mock's estimate of the measured over the predicted covariance.

    The first row is for B with itself, and the second is for B with P. The mean of B is zero.
    """
    b, p = np.split(vectors, [len(auto)], axis=1)
    of_auto = np.sum(b * np.linalg.solve(auto, b.T).T, axis=1) / len(auto)
    weights = np.linalg.solve(auto, cross) / p.var(axis=0)
    of_cross = np.sum((b @ weights) * (p - p.mean(axis=0)), axis=1) / np.sum(weights * cross)
    return np.array([of_auto, of_cross])


@pytest.mark.slow
def test_the_scatter_of_gaussian_mocks():
    vectors, auto, cross = mocks_and_terms(density=0.02, mocks=400)
    ratios = amplitudes(vectors, auto.sum(axis=0), cross.sum(axis=0))
    errors = stats.sem(ratios, axis=1)
    assert np.all(np.abs(ratios.mean(axis=1) - 1) < limit(2) * errors)
    assert np.all(errors < [0.05, 0.3])
