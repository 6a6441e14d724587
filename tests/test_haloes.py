"""Halo mocks against linear theory and the halo model's closed form."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import eval_legendre
from test_recovery import assert_unbiased, deviations, limit

from pairspec import InputError, PairspecWarning, power_spectrum, read_catalog
from pairspec.mocks import BOSS_PATCH, Cone, Haloes, PeriodicBox, haloes
from pairspec.mocks.field import SmoothField
from pairspec.mocks.spectrum import smooth_power
from pairspec.quadrature import radial_rule
from pairspec.workflow import demos

MU = np.arange(0.0025, 1, 0.005)


def binned(power, edges, ells):
    k, volumes = radial_rule(np.array(edges), 8)
    means = np.einsum("bkm,bk->bm", power(k[..., None]), volumes) / volumes.sum(axis=1)[:, None]
    return [(2 * ell + 1) * np.mean(means * eval_legendre(ell, MU), axis=1) for ell in ells]


def measured(model, side, density, mocks, **request):
    boxes = (model.sample(PeriodicBox(side, density), seed) for seed in range(mocks))
    return [power_spectrum(box, box=side, **request).multipoles for box in boxes]


@pytest.mark.slow
def test_a_weak_field_gives_the_bias_and_kaisers_factor():
    def matter(k):
        return 300 * np.exp(-((5 * k) ** 2))

    edges, model = (
        [0.08, 0.16, 0.24],
        Haloes(matter, bias=3, beta=0.5, satellites=0, sigma_virial=0),
    )
    samples = measured(model, 200, 4e-3, 16, r0=70, k=edges, ells=(0, 2))
    truth = binned(lambda k: 9 * (1 + 0.5 * MU**2) ** 2 * matter(k), edges, (0, 2))
    assert_unbiased(samples, truth)
    assert np.abs(deviations(samples, 0.8 * np.array(truth))).max() > limit(samples)


@pytest.mark.parametrize("sigma", [0, 0.4])
def test_satellites_give_the_one_halo_term_to_k_of_ten(sigma):
    share, density, edges = 0.2, 2e-3, [1, 2, 4, 7, 10]
    x, chances = np.polynomial.hermite_e.hermegauss(16)
    masses, chances = np.exp(haloes.MASS_SCATTER * x), chances / chances.sum()
    satellites = share / (1 - share) * masses / (masses @ chances)
    r = np.arange(0.0025, 1, 0.005)
    profile = r / (1 + haloes.CONCENTRATION * r) ** 2

    def one_halo(k):
        sizes = np.cbrt(masses)
        phases = np.multiply.outer(k[..., None] * haloes.RADIUS * sizes, r)
        motion = (k[..., None] * MU[:, None] * sigma * sizes) ** 2 / 2
        u = satellites * (np.sinc(phases / np.pi) @ profile / profile.sum()) * np.exp(-motion)
        central = np.exp(-motion * haloes.CENTRAL_SPEED**2)
        return (2 * u * central + u**2) @ chances * (1 - share) / density

    model = Haloes(lambda k: 0 * k, bias=1, satellites=share, sigma_virial=sigma)
    samples = measured(model, 200, density, 12, r0=12, k=edges, ells=(0, 2))
    assert_unbiased(samples, binned(one_halo, edges, (0, 2)))
    assert deviations(samples, 0)[0].min() > limit(samples)


def test_the_field_is_the_same_on_its_grid_and_between_the_points_of_the_grid():
    rng = np.random.default_rng(0)
    field = SmoothField(smooth_power, np.zeros(3), np.full(3, 192.0), rng)
    lattice = 6.0 * np.indices((32, 32, 32)).reshape(3, -1).T
    shifted = [field.density(lattice + shift).std() for shift in range(6)]
    assert np.ptp(shifted) < 0.01 * field.sigma
    assert np.mean(shifted) == pytest.approx(field.sigma, rel=0.05)

    points, step = rng.uniform(0, 192, (500, 3)), 0.01 * np.eye(3)
    slopes = (
        field.displacement(points + x)[:, i] - field.displacement(points - x)[:, i]
        for i, x in enumerate(step)
    )
    line = stats.linregress(field.density(points), sum(slopes) / 0.02)
    assert abs(line.slope + 1) < 3.3 * line.stderr < 0.01


def test_the_command_and_bad_models(command):
    assert (
        command(
            *[
                "mock",
                "haloes",
                "--box",
                "90",
                "--density",
                "1e-3",
                "--satellites",
                "0.3",
                "-o",
                "h.h5",
            ]
        )[0]
        == 0
    )
    expected = Haloes(satellites=0.3).sample(PeriodicBox(90, 1e-3))
    np.testing.assert_array_equal(read_catalog("h.h5").positions, expected.positions)
    with pytest.raises(InputError, match="a share below 1"):
        Haloes(satellites=1)
    with pytest.raises(InputError, match="a bias of at most"):
        Haloes(bias=9).sample(PeriodicBox(90, 1e-3))


@pytest.mark.slow
def test_the_papers_mocks_are_never_mixed_with_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matter = demos.MatterPower(k := np.geomspace(1e-4, 10, 200), smooth_power(k))
    monkeypatch.setattr(demos.MatterPower, "from_camb", lambda **_: matter)
    cone = Cone((0, 3), (0, 3), (0.45, 0.5), (4e-4, 4e-4), BOSS_PATCH.cosmology)
    demos.make_paper(2, cone)
    stored = read_catalog("mocks/mock_1.rdzw", cone.cosmology, preset="qpm")
    np.testing.assert_allclose(
        stored.positions, Haloes(matter).sample(cone, 1).positions, atol=0.01
    )

    Path("mocks/GENERATED").write_text("lognormal ones\n")
    with pytest.warns(PairspecWarning, match="another kind of mocks"):
        demos.make_paper(2, cone)
    with pytest.raises(InputError, match="halo mocks cannot be added"):
        demos.make_paper(3, cone)
