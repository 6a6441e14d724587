"""Stored products: what is saved now, and what every earlier format version saved."""

import dataclasses
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from samples import small_survey, uniform

import pairspec
from pairspec import InputError, correlation_function, load, power_spectrum, read_catalog, save
from pairspec.counting import KERNEL_VERSION
from pairspec.files import atomic, records
from pairspec.files.angular_files import as_upweights
from pairspec.mocks import BOSS_PATCH
from pairspec.workflow.jobs import read_json
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.plan import Plan

SPECIMENS = Path(__file__).parent / "data"


def assert_identical(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        a, b = ({f.name: getattr(x, f.name) for f in dataclasses.fields(x)} for x in (a, b))
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_identical(a[key], b[key])
    else:
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.fixture(scope="module")
def result():
    return power_spectrum(*small_survey(), r0=25, k="log:0.2:1:3", r0_dk=6, ells=(2, 0), seed=5)


def test_products_come_back_whole(result, tmp_path):
    xi = correlation_function(uniform(300, 50, 1), data2=uniform(200, 50, 2), box=50, r="log:1:9:3")
    for product in (result, result.counts, result.correction, xi):
        save(product, tmp_path / "new" / "a.h5")
        assert_identical(product, load(tmp_path / "new" / "a.h5"))


def test_the_cosmology_is_on_record(tmp_path):
    cone = dataclasses.replace(BOSS_PATCH, ra=(0, 3), dec=(0, 3))
    cosmology = pairspec.Cosmology(0.29, 0.01, -0.9)
    pairspec.write_catalog(cone.randoms(1), tmp_path / "sky.fits", cosmology)
    data = read_catalog(tmp_path / "sky.fits", cosmology)
    result = power_spectrum(data, cone.randoms(2, 1), r0=20, k="0,1")
    for name in ("a.h5", "a.txt"):
        save(result, tmp_path / name)
    assert load(tmp_path / "a.h5").counts.catalogs["data"].cosmology == cosmology
    assert f"# data_cosmology = {cosmology}" in (tmp_path / "a.txt").read_text()


def test_text_has_full_precision_and_the_settings(result, tmp_path):
    save(result, tmp_path / "a.txt")
    table = np.loadtxt(tmp_path / "a.txt")
    np.testing.assert_array_equal(table, np.hstack([result.bins, result.multipoles.T]))
    np.testing.assert_array_equal(result.vector, table[:, 2:].T.ravel())
    header = [line for line in (tmp_path / "a.txt").read_text().splitlines() if line[0] == "#"]
    assert header[-1] == "# k_min k_max P2 P0"
    assert {"# format_version = 4", "# subsets = 3", "# seed = 5", "# phi = spline"} <= set(header)


@pytest.mark.parametrize("folder", sorted(SPECIMENS.glob("format_*")), ids=lambda path: path.name)
def test_files_of_every_released_format_open(folder):
    power, xi = load(folder / "power.h5"), load(folder / "xi.h5")
    np.testing.assert_array_equal(power.multipoles.T, np.loadtxt(folder / "power.txt")[:, 2:])
    np.testing.assert_array_equal(xi.multipoles.T, np.loadtxt(folder / "xi.txt")[:, 2:])
    assert_identical(load(folder / "correction.h5"), power.correction)
    assert_identical(load(folder / "counts.h5"), xi.counts)
    assert (
        read_catalog(folder / "catalog.h5").summary.fingerprint
        == xi.counts.catalogs["data"].fingerprint
    )

    suite = load(folder / "sample.h5")
    assert (list(suite.blocks), suite.ids) == (["xi", "fine"], tuple("0123456"))
    np.testing.assert_array_equal(suite.covariance, np.loadtxt(folder / "sample.txt"))
    np.testing.assert_allclose(suite.precision @ np.cov(suite.samples.T), np.eye(3) / 3, atol=1e-9)

    theory, knife = load(folder / "theory.h5"), load(folder / "jackknife.h5")
    rebinned = pairspec.theory_covariance(theory, r0=20, k="0:1:0.5", ells=0)
    np.testing.assert_allclose(rebinned.covariance, np.loadtxt(folder / "theory.txt"))
    assert (theory.comparison.against, theory.comparison.samples) == ("mocks", 7)
    np.testing.assert_allclose(knife.covariance, 5 * np.cov(knife.samples.T, ddof=0))

    window, fit, forecast = (load(folder / f"{name}.h5") for name in ("window", "fit", "forecast"))
    np.testing.assert_allclose(window(lambda k, mu: np.exp(-k * k)), forecast.multipoles)
    np.testing.assert_array_equal(np.loadtxt(folder / "forecast.txt")[:, 2], forecast.multipoles[0])
    np.testing.assert_allclose(fit.model, fit.parameters["a"] * forecast.multipoles)

    stored = load(folder / "bispectrum.h5")
    np.testing.assert_array_equal(stored.rows[1], np.loadtxt(folder / "bispectrum.txt")[:, 4:])
    assert_identical(load(folder / "triples.h5"), stored.counts.triples)
    again = pairspec.bispectrum(stored, r0=stored.r0, k=stored.bins, ells=stored.ells)
    np.testing.assert_allclose(again.multipoles, stored.multipoles, rtol=1e-6)

    # A later release must find a finished count finished, unless its kernel differs.
    job = Plan(Manifest.load(folder)).jobs["count", "DD/0/0"]
    assert (job.lineage == read_json(folder / "receipt.json")["lineage"]) == (KERNEL_VERSION == 1)

    # The counts must also keep their meaning.
    again = power_spectrum(power.counts, r0=power.r0[0], k=power.bins, phi="quadratic")
    np.testing.assert_allclose(again.multipoles, power.multipoles, rtol=1e-7)
    np.testing.assert_allclose(correlation_function(xi.counts, r=xi.bins).multipoles, xi.multipoles)


@pytest.mark.parametrize("path", sorted(SPECIMENS.glob("*/mesh.h5")), ids=lambda x: x.parent.name)
def test_counts_with_a_mesh_keep_their_meaning(path):
    stored = load(path)
    assert (stored.counts.mesh.cell, stored.counts.randoms.outer_share) == (8, 0.1)
    again = power_spectrum(stored.counts, r0=25, k=stored.bins, ells=(0, 2), phi="quadratic")
    table = np.loadtxt(path.with_suffix(".txt"))
    np.testing.assert_allclose(again.multipoles.T, table[:, 2:], rtol=1e-7)


@pytest.mark.parametrize(
    "path", sorted(SPECIMENS.glob("*/every_k_*.h5")), ids=lambda x: f"{x.parent.name}/{x.stem}"
)
def test_far_pairs_keep_their_meaning(path):
    stored = load(path)
    again = power_spectrum(stored.counts, k=stored.bins, ells=stored.ells)
    assert np.isinf(stored.r0).all()
    assert (again.k_exact, again.phi_radius) == (stored.k_exact, stored.phi_radius)
    table = np.loadtxt(path.with_suffix(".txt"))
    np.testing.assert_allclose(again.multipoles.T, table[:, 2:], rtol=1e-6)


@pytest.mark.parametrize("path", sorted(SPECIMENS.glob("*/wp.h5")), ids=lambda x: x.parent.name)
@pytest.mark.filterwarnings("ignore:.*random pairs")
def test_histograms_and_weights_of_pairs_keep_their_meaning(path):
    requests = {
        "wp": (pairspec.projected_correlation, {"rp": "2,5,10", "pi_max": 8, "pi_bins": 2}),
        "xi_smu": (pairspec.xi_smu, {"s": "4:12:4", "mu_bins": 4}),
        "power_wedges": (
            pairspec.power_wedges,
            {"r0": 10, "k": "0.2:1:0.4", "ells": (0, 2), "wedges": 2},
        ),
        "cut": (correlation_function, {"r": "5:25:10", "ells": 0, "phi": "quadratic"}),
        "odd": (correlation_function, {"r": "5:25:10", "ells": (0, 1), "phi": "quadratic"}),
    }
    for name, (measure, request) in requests.items():
        stored, table = load(path.with_stem(name)), np.loadtxt(path.with_name(f"{name}.txt"))
        again = measure(stored, **request)
        np.testing.assert_allclose(again.vector, stored.vector, rtol=1e-7)
        np.testing.assert_allclose(
            again.rows[1].ravel(), table[:, -again.rows[1].shape[1] :].ravel(), rtol=1e-7
        )

    cut, window = load(path.with_stem("cut")), load(path.with_stem("xi_window"))
    assert (cut.counts.theta_cut, cut.counts.upweighted) == (0.1, True)
    # The stored matrix has the mid-point rule of its release, which was 9e-5 too high.
    stored, fresh = [[0.09196802, 0.04893778]], [[0.09195976, 0.04893676]]
    for each, expected in ((window, stored), (pairspec.window_matrix(cut), fresh)):
        np.testing.assert_allclose(each(lambda r, mu: 1 / r), expected, rtol=1e-5)
    knife = load(path.with_stem("slices"))
    np.testing.assert_allclose(knife.covariance, 3 * np.cov(knife.samples.T, ddof=0))
    upweights = as_upweights(path.with_name("upweights.txt"))
    np.testing.assert_allclose(upweights.values["DD"], [1.0243609, 1.1330134])


@pytest.mark.parametrize(
    "path", sorted(SPECIMENS.glob("*/calibrated.h5")), ids=lambda x: x.parent.name
)
def test_calibrations_and_joint_fits_keep_their_meaning(path):
    stored, fit = load(path), load(path.with_stem("joint_fit"))
    assert (list(stored.blocks), stored.calibration.factor > 1) == (["P", "xi", "B"], True)
    np.testing.assert_allclose(stored.at(stored.alpha), np.loadtxt(path.with_suffix(".txt")))
    estimate = stored.comparison.estimate(stored.covariance)
    np.testing.assert_allclose(np.diag(estimate), stored.comparison.sigma**2)
    assert stored.omega.box == (80, 80, 80)
    assert ([x.block.symbol for x in fit.curves], [*fit.scatter]) == (["P", "xi"], ["a"])
    models = np.concatenate([x.model.ravel() for x in fit.curves])
    np.testing.assert_array_equal(models, np.loadtxt(path.with_name("joint_fit.txt"))[:, 6])


@pytest.mark.parametrize(
    "folder", [x.parent for x in sorted(SPECIMENS.glob("*/zeta.h5"))], ids=lambda x: x.name
)
def test_statistics_of_triples_keep_their_meaning(folder):
    for name, measure, request in [
        ("mesh_bispectrum", pairspec.bispectrum, {"k": "0.05:0.15:0.05", "diagonal": True}),
        ("sighted", pairspec.bispectrum, {"k": "0.2:0.6:0.2", "multipoles": "000,202", "r0": 15}),
        ("zeta", pairspec.three_point_function, {"r": "4:12:4", "ells": (0, 1)}),
    ]:
        stored, table = load(folder / f"{name}.h5"), np.loadtxt(folder / f"{name}.txt")
        np.testing.assert_array_equal(stored.multipoles.reshape(2, -1), table[:, 4:].T)
        np.testing.assert_allclose(measure(stored, **request).vector, stored.vector, rtol=1e-6)

    def model(k1, k2, *_):
        return np.exp(-20 * (k1**2 + k2**2))

    stored = load(folder / "mesh_bispectrum.h5")
    np.testing.assert_array_equal(load(folder / "mesh_triples.h5").values, stored.multipoles)
    found = pairspec.window_matrix(stored)(model)
    np.testing.assert_allclose(found, [0.6137, 0.4168, -2e-4, -4e-4], atol=2e-3)
    assert load(folder / "bispectrum_window.h5")(model) == pytest.approx([0.996726], abs=1e-6)


def test_the_current_format_has_specimens():
    assert (SPECIMENS / f"format_{records.FORMAT_VERSION}" / "power.h5").exists()


def test_foreign_newer_and_damaged_files_are_refused(tmp_path):
    specimen = SPECIMENS / "format_1" / "power.h5"
    with pytest.raises(InputError, match=r"not a \.h5 result"):
        load(SPECIMENS / "format_1" / "catalog.h5")
    with pytest.raises(InputError, match="holds a PowerSpectrum, not a PairCounts"):
        load(specimen, pairspec.PairCounts)
    with pytest.raises(InputError, match="No such file"):
        load(tmp_path / "missing.h5")

    path = shutil.copyfile(specimen, tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
        offset = file["multipoles"].id.get_chunk_info(0).byte_offset
    with pytest.raises(InputError, match="format version 99: upgrade"):
        load(path)
    damaged = bytearray(specimen.read_bytes())
    damaged[offset + 5] ^= 1
    for content in (damaged, damaged[:9000]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="cannot read"):
            load(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with atomic(tmp_path / "a.txt") as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r0": 26}, "separations up to 25, not 26"),
        ({"k": "1:3:1"}, "k up to 2, not 3"),
        ({"ells": 6}, "ℓ up to 4, not 6"),
        ({"r0": 3}, "R0 down to 5, not 3"),
        ({"los": "firstpoint"}, "already fixed los"),
    ],
)
def test_saved_counts_refuse_what_they_cannot_serve(change, message):
    counts = power_spectrum(*small_survey(), r0=25, k="0:1:0.5").counts
    with pytest.raises(InputError, match=message):
        power_spectrum(counts, **{"r0": 25, "k": "0:1:0.5"} | change)


def test_plots_show_the_numbers(result, tmp_path):
    lines = {
        line.get_label(): line for line in pairspec.plot(result, tmp_path / "a.pdf").axes[0].lines
    }
    np.testing.assert_allclose(lines[r"$\ell = 2$"].get_ydata(), result.k * result.multipole(2))
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")

    tripled = dataclasses.replace(result, multipoles=3 * result.multipoles)
    mean = pairspec.plot(None, mocks=[result, tripled]).axes[0].lines[-1]
    np.testing.assert_allclose(mean.get_ydata(), 2 * result.k * result.multipole(0))
    with pytest.raises(InputError, match="must share"):
        pairspec.plot(result, mocks=[correlation_function(result.counts, r="5:20:5")])
