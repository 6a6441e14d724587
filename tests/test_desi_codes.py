"""DESI's own codes read our exports. They are not on PyPI, so each test skips without them."""

import numpy as np
import pytest
from samples import uniform

import pairspec
from pairspec import Cosmology, export, power_spectrum, read_covariance
from pairspec.mocks import Cone, Haloes

pytestmark = pytest.mark.filterwarnings("ignore")  # these codes warn of their optional parts

CAPS = [
    Cone((0, 14), (-7, 7), (0.4, 0.6), (2e-4, 2e-4), Cosmology(0.315)),
    Cone((180, 190), (-5, 5), (0.4, 0.6), (3e-4, 2e-4), Cosmology(0.315)),
]
BINS = "0.04:0.2:0.02"


def measured(cone, **options):
    data = Haloes().sample(cone, 1)
    data.cosmology = cone.cosmology
    return power_spectrum(data, cone.randoms(5, 1, data), k=BINS, near_radius=100, **options)


def exported(result, path, variance=1e7):
    export(
        result,
        read_covariance(variance * np.eye(result.vector.size), result, 500),
        path,
        radial_constraint=False,
    )
    return pytest.importorskip("lsstypes").read(path)


def test_the_sum_of_two_caps_is_their_combination(tmp_path):
    """Each norm of DD lacks a share 1 / N of the pairs, so the two agree to that share."""
    lsstypes = pytest.importorskip("lsstypes")
    caps = [measured(cone, phi="none") for cone in CAPS]
    whole = power_spectrum(pairspec.combine_regions([x.counts for x in caps]), k=BINS, phi="none")
    total = lsstypes.sum([exported(x, tmp_path / f"{i}.h5").observable for i, x in enumerate(caps)])
    scale = whole.multipole(0).max() / min(x.catalogs["data"].size for x in caps)
    np.testing.assert_allclose(total.value(), whole.vector, rtol=0, atol=scale)
    np.testing.assert_allclose(
        total.get(ells=0).values("shotnoise"), whole.effective.shot_noise, rtol=0.01
    )


@pytest.mark.parametrize("theta_cut", [None, 0.05])
def test_the_models_of_desilike_give_a_likelihood(theta_cut, tmp_path):
    theories = pytest.importorskip("desilike.theories.galaxy_clustering")
    pytest.importorskip("velocileptors")
    from cosmoprimo.fiducial import DESI
    from desilike.likelihoods import ObservablesGaussianLikelihood
    from desilike.observables import galaxy_clustering as observables

    found = exported(result := measured(CAPS[0], theta_cut=theta_cut), tmp_path / "p.h5")
    settings = {
        "z": found.window.theory.get(ells=0)._meta["z"],
        "fiducial": DESI(engine="eisenstein_hu"),
    }
    shape, bao = theories.ShapeFitPowerSpectrumTemplate, theories.BAOPowerSpectrumTemplate
    for theory, template in (
        (theories.KaiserTracerPowerSpectrumMultipoles, shape),
        (theories.DampedBAOWigglesTracerPowerSpectrumMultipoles, bao),
        (theories.LPTVelocileptorsTracerPowerSpectrumMultipoles, shape),
    ):
        observable = observables.TracerPowerSpectrumMultipolesObservable(
            data=found.observable,
            covariance=found.covariance,
            wmatrix=found.window,
            theory=theory(template=template(**settings)),
        )
        assert np.isfinite(ObservablesGaussianLikelihood(observable)())
        assert observable.shotnoise == pytest.approx(result.effective.shot_noise)

    xi = pairspec.correlation_function(result, r="50:130:10")
    found = exported(xi, tmp_path / "xi.h5", 1e-4)
    theory = theories.DampedBAOWigglesTracerCorrelationFunctionMultipoles(template=bao(**settings))
    observable = observables.TracerCorrelationFunctionMultipolesObservable(
        data=found.observable, covariance=found.covariance, theory=theory
    )
    assert np.isfinite(ObservablesGaussianLikelihood(observable)())


def test_pycorr_cuts_pi_and_knows_the_theta_cut(tmp_path):
    pycorr, path = pytest.importorskip("pycorr"), tmp_path / "wp.npy"
    points, request = uniform(3000, 100, 0), {"box": 100, "rp": "1,5,12"}
    export(pairspec.projected_correlation(points, **request, pi_max=40), None, path)
    found = pycorr.TwoPointCorrelationFunction.load(path)(pimax=10)
    np.testing.assert_allclose(
        found, pairspec.projected_correlation(points, **request, pi_max=10).wp, atol=2e-3
    )

    survey = Haloes().sample(CAPS[1], 1), CAPS[1].randoms(2)
    export(pairspec.xi_smu(*survey, s="5,20", mu_bins=4, theta_cut=0.05), None, path)
    assert pycorr.TwoPointCorrelationFunction.load(path).D1D2.selection_attrs["theta"][0] == 0.05
