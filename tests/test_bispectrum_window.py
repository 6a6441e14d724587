"""The window matrices of bispectra, and their exports."""

import h5py
import modes
import numpy as np
import pytest
from direct import window as paper_window
from scipy.special import spherical_jn

import pairspec
from pairspec import InputError, PairspecWarning, bispectrum, export, window_matrix
from pairspec.catalog.mask import Mask
from pairspec.mocks import BOSS_PATCH, Clusters, Cone, PeriodicBox

BOX, BINS = (260, 300, 340), np.array([[0.03, 0.06], [0.06, 0.09], [0.09, 0.12]])
MODEL = Clusters(1e-4, 3, 8)
HOLES = Cone((0, 12), (-6, 6), (0.2, 0.24, 0.27), (6e-4, 9e-4, 5e-4), BOSS_PATCH.cosmology, 20, 0.8)


@pytest.fixture(scope="module")
def points():
    return MODEL.sample(PeriodicBox(BOX, 3e-4), 1).positions


def test_a_box_has_the_mean_over_its_own_modes(points):
    result = bispectrum(points, box=BOX, k=BINS, multipoles="000,110,022", los="y")
    direct, sight = modes.BoxModes(np.c_[points[:9], np.ones(9)], BOX, BINS), np.eye(3)[1]

    def mean(index, a, b):
        sides = direct.triangles(a, b)[0]
        first, second, _ = map(modes.unit, sides)
        model = MODEL.triangles(*np.linalg.norm(sides, axis=2), first @ sight, second @ sight)
        return np.mean(modes.sugiyama(result.ells[index], first, second, sight) * model)

    expected = [mean(*element) for element in result.elements]
    np.testing.assert_allclose(window_matrix(result)(MODEL.triangles), expected, atol=5e-4 * 1e8)


def tree_level(k1, k2, k3, mu1, mu2):
    """It has a sharp peak at a short third side, and is far from isotropic."""
    sides = (k1, mu1), (k2, mu2), (k3, (k1 * mu1 + k2 * mu2) / k3)
    a, b, c = (k / (1 + (k / 0.025) ** 2) ** 1.1 * (1 + 0.4 * mu**2) ** 2 for k, mu in sides)
    return a * b + b * c + c * a


def test_bins_in_three_sides_have_the_mean_over_their_triangles(points):
    result = bispectrum(points, box=BOX, k="0.02:0.14:0.04", triangles=True)
    found = window_matrix(result)(tree_level).reshape(2, -1)
    for sides, values in zip(result.sides, found.T, strict=True):
        vectors, weights = modes.sampled_triangles(result.bins[sides], 2**16)
        k, mu = np.linalg.norm(vectors, axis=2), modes.unit(vectors)[..., 2]
        model = tree_level(*k, *mu[:2])
        expected = [np.average(model * x, weights=weights) for x in (1, 7.5 * mu[2] ** 2 - 2.5)]

        np.testing.assert_allclose(values, expected, atol=0.01 * expected[0])


def test_an_r0_has_the_integral_of_zeta_times_the_window(points):
    """For round clusters, ζ is a Gaussian in the three sides. R0 takes a sixth of it away."""
    sigma, r0, bins = 3.0, 12.0, np.array([[0.1, 0.3], [0.3, 0.6]])
    result = bispectrum(points, box=BOX, k=bins, r0=r0, ells=(0, 1, 2))
    r = (np.arange(240) + 0.5) * r0 / 240
    volumes = 4 * np.pi * r**2 * r0 / 240 * paper_window(r / r0)
    x, expected = np.outer(r, r) / (3 * sigma**2), []
    gaussian = (
        np.exp(-np.add.outer(r**2, r**2) / (3 * sigma**2)) / (2 * np.pi * sigma**2 * 3**0.5) ** 3
    )
    for ell in result.ells:
        zeta = (2 * ell + 1) * gaussian * (spherical_jn(ell, 1j * x) / 1j**ell).real
        kernels = modes.bin_bessels(ell, bins, r).T * volumes
        expected += [*((-1) ** ell * kernels @ zeta @ kernels.T)[np.triu_indices(2)]]
    found = window_matrix(result)(Clusters(1.0, sigma, sigma).triangles)
    assert expected[0] < 0.9 * Clusters(1.0, sigma, sigma).bispectrum(bins, [0])[0, 0, 0]
    np.testing.assert_allclose(found, expected, atol=3e-4)


def inside(positions):
    """The density of the weights in the cone with holes, up to a factor."""
    distances = np.linalg.norm(positions, axis=1)
    ra, dec = np.degrees([np.arctan2(*positions.T[1::-1]), np.arcsin(positions[:, 2] / distances)])
    nbar, is_seen = HOLES._density(distances), HOLES._unmasked(positions / distances[:, None])
    return nbar / (1 + 1e4 * nbar) * is_seen * (ra > 0) * (ra < 12) * (np.abs(dec) < 6)


def test_the_norm_is_that_of_the_true_density():
    randoms = HOLES.randoms(60)
    exact = np.sum(randoms.nbar**2 * randoms.weights**3) * 60**2 / randoms.weights.sum() ** 3
    noise = 2 * np.sqrt(3 / len(randoms))
    found = Mask.of(randoms.positions, randoms.weights).cubed
    assert found / exact == pytest.approx(1, rel=3 * noise)


@pytest.mark.parametrize(
    ("sides", "corner"), [(400, 1000), ((400, 400, 100), (-200, -200, -50))], ids=["far", "around"]
)
def test_a_volume_that_is_no_cone_has_its_norm_and_a_warning(sides, corner):
    positions = np.random.default_rng(0).random((250_000, 3)) * sides + corner
    with pytest.warns(PairspecWarning, match="changes fast across the sky"):
        result = bispectrum(positions[:1000], positions[1000:], k=[0.02, 0.04], multipoles="000")
    assert result.counts.norm == pytest.approx(1e9 / np.prod(np.ones(3) * sides) ** 2, rel=0.06)


def test_repeated_randoms_keep_the_norm():
    randoms = HOLES.randoms(60)
    once, twice = (
        Mask.of(np.tile(randoms.positions, (x, 1)), np.tile(randoms.weights, x)) for x in (1, 2)
    )
    assert twice.cubed / once.cubed == pytest.approx(1, rel=9 / np.sqrt(len(randoms)))


# The holes and edges of this small cone take away 45% of B. The accuracy is a share of B_000.
@pytest.mark.parametrize(
    ("r0", "accuracy"), [(None, 0.015), pytest.param(40, 0.02, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_a_footprint_has_the_mean_over_the_triples_of_clusters(r0, accuracy):
    """Each sampled triple of a cluster gets its kernel, and the true density at its points."""
    model, randoms, rng = Clusters(1.0, 5, 9), HOLES.randoms(60), np.random.default_rng(0)
    data, bins = HOLES.randoms(1, 1), np.array([[0.02, 0.06], [0.06, 0.12]])
    request = {"r0": r0, "subsets": 60} if r0 else {}
    result = bispectrum(data, randoms, k=bins, multipoles="000,110,202", diagonal=True, **request)

    centres = randoms.take(rng.integers(len(randoms), size=400_000))
    sight, offsets = modes.unit(centres.positions), rng.normal(size=(3, len(centres), 3))
    offsets = 5 * offsets + 4 * np.sum(offsets * sight, axis=2, keepdims=True) * sight
    legs, r = offsets[1:] - offsets[0], np.linalg.norm(offsets[1:] - offsets[0], axis=2)
    densities = np.prod([inside(centres.positions + x) for x in legs], axis=0)
    weights = centres.weights * densities / centres.weights.mean()
    weights *= (60 / randoms.weights.sum()) ** 2
    if r0:
        phi, cosines = result.triple_correction, np.sum(legs[0] * legs[1], axis=1) / r.prod(axis=0)
        x = 2 * r.clip(max=r0) / r0 - 1
        each = zip(np.polynomial.legendre.legvander(cosines, 4).T, phi.coefficients, strict=True)
        inverse = sum(a * np.polynomial.chebyshev.chebval2d(*x, b) for a, b in each)
        weights *= inverse * paper_window(r / r0).prod(axis=0)
    else:
        weights *= data.weights.sum() ** 3 / result.counts.norm
    samples = []
    for name in result.ells:
        first, second = (modes.bin_bessels(int(x), bins, y) for x, y in zip(name, r, strict=False))
        angular = modes.sugiyama(name, *modes.unit(legs), sight) * (-1) ** (name != "000")
        samples += list((first * second).T * weights * angular)
    expected, noise = np.mean(samples, axis=1), np.std(samples, axis=1) / np.sqrt(len(centres))
    found = window_matrix(result)(model.triangles)
    assert (np.abs(found - expected) < 4 * noise + accuracy * expected[0]).all()


@pytest.mark.slow
def test_counted_triples_and_the_mesh_agree_through_their_windows():
    """R0 takes much of these wide clusters away. The two estimators share most of their noise."""
    model, request = Clusters(3e-4, 5, 9), {"k": "0.06:0.15:0.03", "multipoles": "000,202"}
    request |= {"box": 300, "diagonal": True}
    mocks = (model.sample(PeriodicBox(300, 3e-3), seed) for seed in range(40))
    each = [[bispectrum(x, r0=r0, **request) for r0 in (None, 20)] for x in mocks]
    differences = np.array([mesh.vector - counted.vector for mesh, counted in each])
    expected = np.subtract(*(window_matrix(x)(model.triangles) for x in each[0]))
    noise = differences.std(axis=0, ddof=1) / np.sqrt(len(each))
    assert np.abs(differences.mean(axis=0) / noise).max() > 6
    assert np.abs((differences.mean(axis=0) - expected) / noise).max() < 3.5


@pytest.fixture(scope="module")
def both(points):
    results = [
        pairspec.power_spectrum(points, box=BOX, k=BINS, ells=(0, 2)),
        bispectrum(points, box=BOX, k=BINS),
    ]
    root = np.random.default_rng(0).normal(size=(21, 40))
    return results, pairspec.read_covariance(root @ root.T, results, 100)


def test_the_text_of_p_and_b_holds_their_likelihood(both, tmp_path):
    results, covariance = both
    export(results[::-1], covariance, tmp_path / "pb.txt")
    data, matrix, window = (
        np.loadtxt(tmp_path / f"pb_{x}.txt") for x in ("data", "covariance", "window")
    )
    np.testing.assert_array_equal(data[:, -1], [*results[1].vector, *results[0].vector])
    assert data[7, :8].tolist() == [0, 2, 0, 2, 0.03, 0.06, 0.06, 0.09]
    np.testing.assert_array_equal(matrix, np.roll(covariance.covariance, -6, (0, 1)))
    # A model is evaluated at each row's own multipole and wavenumbers.
    block, first, _, sight, k1, k2 = window.T[:6]
    model = np.where(block == 0, (sight == 0) * (first == 0) * (k1 + k2), (sight == 0) * k1)
    expected = (
        window_matrix(results[1])(lambda k1, k2, *_: k1 + k2),
        window_matrix(results[0])(lambda k, mu: k + 0 * mu),
    )
    np.testing.assert_allclose(model @ window[:, 6:], np.concatenate(expected, None), atol=1e-6)


def test_the_command_exports_both_for_lsstypes(both, command):
    results, covariance = both
    for name, product in zip(("p", "b", "c"), (*results, covariance), strict=True):
        pairspec.save(product, f"{name}.h5")
    assert command("export", "p.h5", "b.h5", "--covariance", "c.h5", "-o", "pb.h5")[0] == 0
    with h5py.File("pb.h5") as file:
        pole, window = file["observable/spectrum3/2_0_2"], window_matrix(results[1])
        np.testing.assert_array_equal(pole["value"], results[1].multipole("202").ravel())
        assert (pole["k_edges"].shape, pole["meta/basis"][()]) == ((9, 2, 2), b"sugiyama")
        np.testing.assert_array_equal(
            file["window/value"][6:, -window.matrix.shape[1] :], window.matrix
        )
        assert not file["window/value"][:6, -window.matrix.shape[1] :].any()
    status, messages = command("export", "b.h5", "--covariance", "c.h5", "-o", "b.sacc")
    assert (status, "cannot export this MeshBispectrum as .sacc" in messages) == (2, True)


def test_a_window_that_is_too_large_leaves_the_data(both, tmp_path, monkeypatch):
    monkeypatch.setattr("pairspec.theory.window_matrix.MOST_ENTRIES", 1000)
    with pytest.raises(InputError, match=r"over the limit.*only the diagonal"):
        window_matrix(both[0][1])
    with pytest.warns(PairspecWarning, match="the export has no window matrix"):
        assert [x.name for x in export(both[0][1], None, tmp_path / "b.h5")] == ["b_data.h5"]


@pytest.mark.filterwarnings("ignore")
def test_the_real_lsstypes_reads_every_form(both, points, tmp_path):
    lsstypes, (results, covariance) = pytest.importorskip("lsstypes"), both
    export(results, covariance, tmp_path / "pb.h5", redshift=0.5)
    found = lsstypes.read(tmp_path / "pb.h5")
    np.testing.assert_array_equal(
        found.observable.value(), np.concatenate([x.vector for x in results])
    )
    pole = found.observable.get(observables="spectrum3").get(ells=(2, 0, 2))
    np.testing.assert_array_equal(pole.unravel().value(), results[1].multipole("202"))
    window = found.window.at.observable.get(observables="spectrum3").at.theory.get(
        observables="spectrum3"
    )
    theory = (
        window.theory.get(observables="spectrum3")
        if "observables" in window.theory.labels()[0]
        else window.theory
    )
    model = [x.coords("k").sum(axis=1) * (not any(x.ell)) for x in theory]
    expected = window_matrix(results[1])(lambda k1, k2, *_: k1 + k2)
    np.testing.assert_allclose(window.value() @ np.concatenate(model), expected, atol=1e-6)
    for form in ({"triangles": True}, {"diagonal": True}, {"r0": 20}):
        export(result := bispectrum(points, box=BOX, k=BINS, **form), None, tmp_path / "b.h5")
        np.testing.assert_array_equal(lsstypes.read(tmp_path / "b_data.h5").value(), result.vector)
