"""The covariance without R0, the sample covariance and a user's matrix, as users reach them."""

from pathlib import Path

import numpy as np
import pytest
from samples import uniform
from suites import FINE, mock, plan_of, randoms, survey, work, write
from test_products import SPECIMENS, assert_identical

import pairspec
from pairspec import (
    InputError,
    PairspecWarning,
    load,
    power_spectrum,
    read_covariance,
    save,
    theory_covariance,
)
from pairspec.mocks import Clusters, PeriodicBox
from pairspec.mocks.spectrum import smooth_power
from pairspec.workflow import summary

pytestmark = pytest.mark.filterwarnings(
    "ignore:the footprint dominates", "ignore:the calibration is rough"
)

K = np.geomspace(1e-4, 50, 300)
LINEAR = np.column_stack([K, smooth_power(K)])
WHOLE = {"k": "0.1:0.7:0.2", "ells": (0, 2)}
BOX = PeriodicBox(150, 1e-3)
RESULTS = Path("results")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("pk.txt", LINEAR)


@pytest.fixture(scope="module")
def results():
    return [power_spectrum(Clusters(3e-4).sample(BOX, x), box=150, **WHOLE) for x in range(16)]


@pytest.fixture(scope="module")
def theory():
    return theory_covariance(Clusters(3e-4).sample(BOX, 20), box=150, **WHOLE)


def succeeds(command, line):
    status, messages = command(*line.split())
    assert status == 0, messages
    return messages


@pytest.mark.slow
def test_from_catalogues_to_a_fit_and_an_export_without_mocks(command):
    write(".", data=mock(0, 3000), randoms=randoms(size=20_000))
    inputs = "data.txt --randoms randoms.txt"
    succeeds(command, f"power {inputs} --k 0.1:0.7:0.1 --ells 0,2 --theta-cut 0.1 -o p.h5")
    messages = succeeds(command, f"covariance {inputs} --like p.h5 --pk pk.txt -o c.h5 -o c.png")
    assert "counting pairs" not in messages
    succeeds(
        command,
        f"covariance {inputs} --k 0.1:0.7:0.1 --ells 0,2 --theta-cut 0.1 --pk pk.txt -o again.txt",
    )
    np.testing.assert_allclose(np.loadtxt("again.txt"), load("c.h5").covariance, rtol=1e-4)
    succeeds(command, "covariance c.h5 --like p.h5 -o same.txt")
    np.testing.assert_allclose(np.loadtxt("same.txt"), load("c.h5").covariance, rtol=1e-6)

    messages = succeeds(command, f"covariance {inputs} --like p.h5 --jackknife 16 -o j.h5 -o j.png")
    assert "16 jackknife regions" in messages
    assert load("j.h5").calibration.templates.shape[0] == 12
    succeeds(command, "fit p.h5 --covariance j.h5 --pk pk.txt --fix beta=0,sigma_fog=1 -o fit.h5")
    succeeds(command, "export p.h5 --covariance j.h5 -o out.txt")
    np.testing.assert_array_equal(np.loadtxt("out_covariance.txt"), load("j.h5").covariance)


def test_a_saved_theory_comes_back_whole_and_gives_wider_bins(theory):
    save(theory, "theory.h5")
    assert_identical(theory, saved := load("theory.h5"))
    wider = theory_covariance(saved, k="0.1:0.7:0.6", ells=0)
    stored = theory.windows.counts["11"].far.modes
    modes = np.array([stored.modes[x].sum() for x in stored.shells_in(theory.blocks["P"].bins)])
    expected = modes @ theory.covariance[:3, :3] @ modes / modes.sum() ** 2
    assert wider.covariance[0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "path", sorted(SPECIMENS.glob("*/windows.h5")), ids=lambda x: x.parent.name
)
def test_stored_window_functions_keep_their_meaning(path):
    stored = load(path)
    again = theory_covariance(stored, k=stored.blocks["P"].bins, ells=stored.blocks["P"].ells)
    scale = np.outer(stored.sigma, stored.sigma)
    np.testing.assert_allclose(
        again.covariance / scale, np.loadtxt(path.with_suffix(".txt")) / scale, atol=1e-3
    )
    assert load(path.with_stem("given")).mocks == 50
    assert load(path.with_stem("region_windows")).shot_noise == {"11": pytest.approx(1 / 300)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": lambda k, mu: -2e3 + 0 * k}, "below minus the shot noise"),
        ({"power": lambda k, mu: np.log(k - 0.1) + mu}, "power must be finite"),
        ({"power": LINEAR[:3]}, "four or more rows"),
        ({"power": pairspec.MatterPower(*LINEAR.T)}, "a model of the galaxies"),
        ({"power": LINEAR, "xi": LINEAR}, "xi or power, not both"),
        ({"power": {"11": LINEAR, "22": LINEAR}}, "for each pair of tracers: 11$"),
        ({"pk": "pk.txt"}, "a box has none"),
        ({"k": "0.1:5:0.1"}, "valid for k up to"),
        ({"ells": (0, 1)}, "even multipoles"),
        ({"jackknife": 8}, "already fixed jackknife"),
        ({"calibrate": True}, "needs mocks or a jackknife"),
    ],
)
def test_an_input_that_gives_no_matrix_is_named(theory, options, message):
    with pytest.raises(InputError, match=message):
        theory_covariance(theory, **WHOLE | options)


@pytest.mark.filterwarnings("ignore:.*repeat their neighbours", "ignore:the θ cut leaves no")
def test_bins_that_give_no_matrix_are_named():
    with pytest.raises(InputError, match=r"not positive definite: .* some bins repeat others"):
        theory_covariance(
            uniform(500, 150, 0), box=150, r0=20, k="0.1:0.5:0.01", integrals="windows"
        )
    with pytest.raises(InputError, match=r"xi, ℓ = 0, from 0\.5 to 1 holds no pairs"):
        theory_covariance(mock(0), randoms(), r=[0.5, 1, 10, 20], ells=0, theta_cut=1)
    with pytest.raises(InputError, match=r"covers k from 0\.02"):
        theory_covariance(mock(0), randoms(), **WHOLE, pk=LINEAR[K > 0.02])


def test_two_tracers_cannot_correlate_more_than_fully():
    power = {
        x: lambda k, mu, y=y: y * np.exp(-(k**2)) for x, y in (("11", 1), ("12", 2e4), ("22", 1))
    }
    with pytest.raises(InputError, match="The power spectrum is the cause"):
        theory_covariance(
            uniform(900, 150, 0), data2=uniform(900, 150, 1), box=150, **WHOLE, power=power
        )


def test_a_short_table_of_the_power_gives_a_warning(theory):
    with pytest.warns(PairspecWarning, match="covers k from 0.0001 to 0.19"):
        theory_covariance(theory, **WHOLE, power=LINEAR[K < 0.2])


def test_the_sample_covariance_of_saved_results(results, command):
    for index, result in enumerate(results):
        save(result, f"p/{index}.h5")
        save(
            pairspec.correlation_function(
                Clusters(3e-4).sample(BOX, index), box=150, r="5:15:5", ells=0
            ),
            f"xi/{index}.h5",
        )
    power, xi = (" ".join(f"{x}/{i}.h5" for i in range(16)) for x in ("p", "xi"))
    succeeds(command, f"sample-covariance {power} {xi} -o c.h5 -o c.txt -o c.png")
    vectors = [[*x.vector, *load(f"xi/{i}.h5").vector] for i, x in enumerate(results)]
    np.testing.assert_allclose(np.loadtxt("c.txt"), np.cov(np.transpose(vectors)), rtol=1e-9)
    assert (list(load("c.h5").blocks), load("c.h5").ids[-1]) == (["P", "xi"], "15")
    for line, message in {
        f"{power} xi/0.h5 -o d.h5": "16 of P and 1 of xi",
        "p/0.h5 p/1.h5 xi/1.h5 xi/0.h5 -o d.h5": "are different catalogues",
        "p/0.h5 -o d.h5": "at least two mocks",
        "p/0.h5 c.h5 -o d.h5": "holds a SampleCovariance",
        "p/0.h5 p/1.h5 -o p/1.h5": "input",
    }.items():
        status, messages = command("sample-covariance", *line.split())
        assert (status, message in messages) == (2, True), messages


def test_a_users_matrix_gives_the_fit_of_its_mocks(results, command):
    suite = pairspec.sample_covariance(results)
    for name, product in {"p.h5": results[0], "c.h5": suite, "own.txt": suite}.items():
        save(product, name)
    np.save("c.npy", suite.covariance)
    np.savetxt("c.csv", suite.covariance, delimiter=",")
    fits = []
    for given in (
        "c.h5",
        "own.txt",
        "c.npy --mocks 16",
        "c.csv --mocks 16",
        "c.npy --mocks 0",
        "c.npy",
    ):
        messages = succeeds(
            command, f"fit p.h5 --covariance {given} --pk pk.txt --fix beta=0 -o fit.h5"
        )
        assert ("is taken to have no noise" in messages) == (given == "c.npy")
        fits.append(load("fit.h5"))
    assert [x.errors for x in fits[1:4]] == [pytest.approx(fits[0].errors, rel=1e-6)] * 3
    assert fits[0].chi2 / fits[4].chi2 == pytest.approx((16 - 6 - 2) / 15, rel=1e-6)
    succeeds(command, "export p.h5 --covariance c.npy --mocks 16 -o out.txt")
    assert "# mocks = 16" in Path("out_covariance.txt").read_text()
    assert read_covariance("out_covariance.txt", results[0]).mocks == 16


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:3, :3], r"shape \(3, 3\), but the data vector has 6"),
        (lambda x: np.tril(x), "not symmetric, in row"),
        (
            lambda x: x * np.where(np.arange(6) == 2, np.nan, 1)[:, None],
            "row 3: values must be finite",
        ),
        (lambda x: x / np.sqrt(np.outer(np.diag(x), np.diag(x))), "not the correlation"),
        (lambda x: 3 * x - 2 * np.diag(np.diag(x)), "not positive definite"),
    ],
)
def test_a_wrong_matrix_is_named(results, change, message):
    with pytest.raises(InputError, match=message):
        read_covariance(change(np.cov(np.transpose([x.vector for x in results]))), results[0], 16)


def test_our_own_precision_matrix_is_no_covariance(results):
    pairspec.files.plain.write_matrix(pairspec.sample_covariance(results), "a.txt", "precision")
    with pytest.raises(InputError, match="holds a precision"):
        read_covariance("a.txt", results[0])


# The workflow

SPECTRA = {"spectra": {"whole": WHOLE | {"ells": [0, 2], "theta_cut": 0.1}}}
SURVEY = {"catalogs": {"mocks": "mock_{id}.txt", "randoms": "randoms.txt"}, **SPECTRA}
MODEL = {"model": {"pk": "pk.txt", "fixed": ["beta", "sigma_fog"]}}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")  # the catalogue is tiny
def test_a_config_without_mocks_gives_what_the_function_gives():
    files = survey(".", "a")
    config = SURVEY | MODEL | {"theory": {"pk": "pk.txt"}, "jackknife": 8, "export": "text"}
    assert not summary.notes(plan_of(config))
    work(config, figures=True)
    found = load("results/covariance/whole/theory.h5")
    expected = theory_covariance(
        *files.values(), **SPECTRA["spectra"]["whole"], pk="pk.txt", jackknife=8
    )
    np.testing.assert_allclose(found.sigma, expected.sigma, rtol=0.03)
    assert len(found.calibration.amplitudes) == 8
    np.testing.assert_array_equal(
        np.loadtxt("results/export/whole_covariance.txt"), found.covariance
    )

    np.savetxt("model.txt", LINEAR)
    due = plan_of(config | {"theory": {"pk": "pk.txt", "power": "model.txt"}}).pending()
    stages = {job.stage for job in due if job.kind not in ("plot", "times")}
    assert stages == {"theory", "fit_parameters", "export"}


def fitted_with(config):
    return Path(plan_of(config).jobs["fit_parameters", "whole"].sources[2][1]).name


def test_a_config_that_had_omega_keeps_its_sample_covariance():
    survey(".", "abcdefghijk")
    config, both = (
        SURVEY | MODEL | {"theory": True},
        {"spectra": SPECTRA["spectra"] | {"fine": FINE}},
    )
    assert fitted_with(config) == "theory.h5"
    assert fitted_with(config | both) == "sample.h5"
    Path("mock_k.txt").unlink()  # ten mocks cannot weight a fit of six bins
    assert fitted_with(config | both) == "theory.h5"


@pytest.mark.filterwarnings("ignore:.*the model does not fit")
def test_a_config_takes_the_users_matrix():
    write(
        ".", mock_a=Clusters(3e-4).sample(BOX, 0).positions, own=np.diag(np.arange(1e4, 7e4, 1e4))
    )
    config = {
        "catalogs": {"mocks": "mock_{id}.txt", "box": 150},
        "spectra": {"whole": WHOLE},
        **MODEL,
    }
    work(
        config := config
        | {"matrices": {"whole": {"file": "own.txt", "mocks": 100}}, "export": "text"}
    )
    np.testing.assert_allclose(
        load("results/model/whole/fit.h5").sigma.ravel() ** 2, np.arange(1e4, 7e4, 1e4)
    )
    assert "# mocks = 100" in Path("results/export/whole_covariance.txt").read_text()
    with pytest.raises(InputError, match=r"matrices\.other: name one of whole"):
        plan_of(config | {"matrices": {"other": {"file": "own.txt", "mocks": 0}}})


def test_a_saved_covariance_keeps_its_bins_but_not_its_alpha(results):
    catalog = Clusters(3e-4).sample(BOX, 0)
    saved = theory_covariance(catalog, box=150, like=results[0], alpha=1.2)
    with pytest.warns(PairspecWarning, match="not carried over"):
        np.testing.assert_allclose(theory_covariance(saved).covariance, saved.at(1))
    with pytest.warns(PairspecWarning, match="is that of these galaxies"):
        theory_covariance(saved, alpha=1, power=lambda k, mu: 1e5 + 0 * k * mu)
    with pytest.raises(InputError, match="For others, give k too"):
        theory_covariance(saved, like=results[0], ells=0)
    cross = power_spectrum(catalog, data2=Clusters(3e-4).sample(BOX, 1), box=150, **WHOLE)
    with pytest.raises(InputError, match="needs data2"):
        theory_covariance(catalog, box=150, like=cross)


def test_the_header_of_a_text_covariance_is_checked(results):
    save(pairspec.sample_covariance(results), "c.txt")
    assert read_covariance("c.txt", results[0]).mocks == 16
    with pytest.raises(InputError, match="from 16 mocks, and not 1000"):
        read_covariance("c.txt", results[0], 1000)
    with pytest.raises(InputError, match=r"from 0\.1 to 0\.7, R0 = inf\. But .* from 0\.1 to 0\.4"):
        read_covariance("c.txt", power_spectrum(results[0], k="0.1:0.4:0.1", ells=(0, 2)))
