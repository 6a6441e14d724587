"""pycorr's own counts and estimates, and the files for pycorr and lsstypes."""

import re

import h5py
import numpy as np
import pytest
from samples import CORNER, clumpy, small_survey

import pairspec
from pairspec import InputError, PairspecWarning, load, read_catalog

PIP = {"bitweights": "4,5", "nrealizations": 64, "noffset": 0, "nalways": 1}
REQUESTS = {
    "smu": (pairspec.xi_smu, {"s": "1:41:1", "mu_bins": 20}),
    "rppi": (pairspec.xi_rppi, {"rp": "1:41:1", "pi_max": 20}),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(random pairs|upweights are noisy)")


def read(folder, name, **options):
    return read_catalog(folder / f"{name}.txt", weight="individual_weight", **options)


def assert_counts(table, path):
    """float32 may move a few pairs to the next bin."""
    theirs = np.loadtxt(path)[:, -1].reshape(table.sums.shape)
    assert table.norm == pytest.approx(
        float(re.search(r"norm = (\S+)", path.read_text())[1]), rel=1e-9
    )
    assert table.sums.sum() == pytest.approx(theirs.sum(), rel=1e-5)
    assert np.sum(~np.isclose(table.sums, theirs, rtol=1e-5, atol=0)) <= 2e-5 * table.pairs + 4


def assert_estimate(result, path):
    theirs = np.loadtxt(path)[:, -1].reshape(result.values.T.shape)
    moved = 2e-5 * sum(table.pairs for table in result.counts.tables.values())
    assert (
        np.sum(~np.isclose(result.values.T, theirs, rtol=1e-5, atol=1e-5, equal_nan=True)) <= moved
    )
    assert np.nanmedian(np.abs(result.values.T - theirs)) < 1e-6


@pytest.mark.parametrize("mode", REQUESTS)
def test_counts_norms_and_estimates(reference, mode, isa):
    folder, (function, request) = reference / "pycorr", REQUESTS[mode]
    own, options = folder / mode, request | {"isa": isa, "subsets": 1}
    data, data2 = (read(folder, f"data_{i}", **PIP) for i in (1, 2))
    randoms, randoms2 = (read(folder, f"randoms_{i}") for i in (1, 2))

    result = function(read(folder, "data_1"), randoms, **options)
    assert_estimate(result, own / "correlation_function_auto1_individual_weights.txt")
    result = function(data, randoms, **options)
    assert_counts(result.counts.tables["DD"], own / "counts_D1D1_individual_bitwise_weights.txt")
    result = function(data, randoms, data2=data2, randoms2=randoms2, **options)
    assert_counts(result.counts.tables["DD"], own / "counts_D1D2_individual_bitwise_weights.txt")
    assert_estimate(result, own / "correlation_function_cross_individual_bitwise_weights.txt")

    result = function(
        data, randoms, angular_weights=folder / "custom_angular_upweights.txt", **options
    )
    name = "individual_bitwise_angular_upweights.txt"
    assert_counts(result.counts.tables["DD"], own / f"counts_D1D1_{name}")
    assert_counts(result.counts.tables["DR"], own / f"counts_D1R1_{name}")
    assert_estimate(result, own / f"correlation_function_auto1_{name}")


def test_upweights_from_a_parent_sample(reference, isa, monkeypatch):
    monkeypatch.setenv("PAIRSPEC_ISA", isa)
    folder = reference / "pycorr"
    data, data2 = (read_catalog(folder / f"data_{i}.txt", weight=1, **PIP) for i in (1, 2))
    randoms, randoms2 = (read_catalog(folder / f"randoms_{i}.txt", weight=1) for i in (1, 2))
    parent, parent2 = (folder / f"angular/parent_data_{i}.txt" for i in (1, 2))
    second = {"data2": data2, "parent2": parent2, "randoms2": randoms2}
    ours = pairspec.angular_upweights(
        data, parent, randoms, **second, theta=np.logspace(-2.5, 0, 31)
    )
    for term, name in {"DD": "D1D2", "DR": "D1R2"}.items():
        *_, theta, values = np.loadtxt(folder / f"angular/weights_for_{name}_bitwise_weights.txt").T
        np.testing.assert_allclose(ours.values[term], values, rtol=1e-4)
        np.testing.assert_allclose(ours.theta[term], theta, rtol=1e-5)


# Exports

DATA, RANDOMS = small_survey()
POWER = {"r0": 25, "k": "0.2:1:0.4", "ells": (0, 2)}


def layout_of(path):
    """Each group and dataset, with its kind and any text. Labels and attributes are left out."""
    found = {}

    def visit(name, item):
        entry = None
        if isinstance(item, h5py.Dataset):
            is_text = h5py.check_string_dtype(item.dtype)
            is_fixed = is_text and not name.endswith("labels_values")
            # lsstypes allows any type for the number of modes, and ours are not whole.
            kind = "f" if name.endswith("nmodes") else item.dtype.kind
            entry = kind, item.ndim, is_text, np.asarray(item[()]).tolist() if is_fixed else None
        found[re.sub(r"\b\d+\b", "ℓ", name)] = entry

    with h5py.File(path) as file:
        file.visititems(visit)
        return found


def vector_of(poles):
    return np.concatenate([poles[x]["value"][()] for x in poles["labels_values"].asstr()[()]])


def test_lsstypes_files_have_the_layout_of_its_own(reference, command):
    mocks = [clumpy(400, 100, seed, CORNER) for seed in range(9)]
    spectra = [pairspec.power_spectrum(x, RANDOMS, **POWER, theta_cut=0.3) for x in mocks]
    xis = [pairspec.correlation_function(x, r="5:25:10", ells=(0, 2)) for x in spectra]
    for name, results in {"p": spectra, "xi": xis}.items():
        pairspec.save(results[0], f"{name}.h5")
        pairspec.save(suite := pairspec.sample_covariance(results), "suite.h5")
        options = "--covariance", "suite.h5", "--full-window", "-o", f"out/{name}.h5"
        assert command("export", f"{name}.h5", *options)[0] == 0
        with h5py.File(f"out/{name}.h5") as file, h5py.File(f"out/{name}_window.h5") as alone:
            np.testing.assert_array_equal(vector_of(file["observable"]), results[0].vector)
            np.testing.assert_array_equal(file["covariance/value"], suite.covariance)
            np.testing.assert_array_equal(file["window/value"], alone["value"])
            # A likelihood code evaluates its model at the theory's nodes, in the order of the
            # labels.
            theory = file["window/theory"]
            poles = [theory[x] for x in theory["labels_values"].asstr()[()]]
            nodes = [(x[x["coords_names"].asstr()[0]][()], x["meta/ell"][()]) for x in poles]
            model = np.concatenate([np.exp(-x / 3) * (ell == 2) for x, ell in nodes])
            expected = pairspec.window_matrix(results[0])(
                lambda x, mu: np.exp(-x / 3) * (3 * mu**2 - 1) / 2
            )
            np.testing.assert_allclose(
                file["window/value"][()] @ model, expected.ravel(), atol=1e-9
            )

    for ours, theirs in {"p": "likelihood", "p_data": "spectrum", "xi_data": "correlation"}.items():
        assert layout_of(f"out/{ours}.h5") == layout_of(reference / "lsstypes" / f"{theirs}.h5")
    whole = layout_of(reference / "lsstypes" / "likelihood.h5")
    for part in ("window", "covariance"):
        expected = {
            x.removeprefix(f"{part}/"): y for x, y in whole.items() if x.startswith(f"{part}/")
        }
        assert layout_of(f"out/p_{part}.h5") == expected


def test_an_export_never_replaces_a_result(command):
    result = pairspec.power_spectrum(DATA, RANDOMS, **POWER)
    for name in ("p.h5", "q_data.h5"):
        pairspec.save(result, name)
    assert "one of the inputs" in command("export", "p.h5", "-o", "p.h5")[1]
    assert "is a result of pairspec" in command("export", "p.h5", "-o", "q.h5")[1]
    assert "cannot export this PowerSpectrum as .npy" in command("export", "p.h5", "-o", "q.npy")[1]
    np.testing.assert_array_equal(load("q_data.h5").vector, result.vector)


def test_odd_multipoles_are_exported_without_a_window(tmp_path):
    second = {"data2": clumpy(400, 100, 3, CORNER), "randoms2": RANDOMS}
    result = pairspec.power_spectrum(DATA, RANDOMS, **second, **POWER | {"ells": (0, 1)})
    with pytest.warns(PairspecWarning, match="no window matrix"):
        assert pairspec.export(result, None, tmp_path / "a.h5") == [tmp_path / "a_data.h5"]
    with pytest.raises(InputError, match="for even multipoles"):
        pairspec.window_matrix(result)


@pytest.mark.parametrize(
    "geometry",
    [{"randoms": RANDOMS}, {"box": 100}, {"randoms": RANDOMS, "shifted": RANDOMS[::2] + 0.1}],
)
def test_the_file_for_pycorr_gives_the_estimate_again(geometry, tmp_path):
    result = pairspec.xi_rppi(DATA, **geometry, rp="log:3:20:3", pi_max=12, pi_bins=4)
    pairspec.export(result, None, tmp_path / "a.npy")
    state = np.load(tmp_path / "a.npy", allow_pickle=True)[()]
    assert state.pop("name") == "landyszalay"
    x = "S" if "shifted" in geometry else "R"
    assert state.keys() == {"D1D2", f"D1{x}2", f"{x}1D2", f"{x}1{x}2", "R1R2"}
    term = {name: each["wcounts"] / each["wnorm"] for name, each in state.items()}
    xi = (term["D1D2"] - term[f"D1{x}2"] - term[f"{x}1D2"] + term[f"{x}1{x}2"]) / term["R1R2"]
    np.testing.assert_allclose(xi, result.values.T)
    names = (
        "name mode edges seps wcounts wnorm size1 size2 autocorr is_reversible los_type bin_type"
    )
    assert set(state["D1D2"]) == {
        *names.split(),
        "boxsize",
        "compute_sepsavg",
        "weight_attrs",
        "selection_attrs",
        "attrs",
    }
    assert (state["D1D2"]["mode"], state["D1D2"]["size1"], state["D1D2"]["autocorr"]) == (
        "rppi",
        400,
        True,
    )
    np.testing.assert_array_equal(state["R1R2"]["edges"][1], [-12, -6, 0, 6, 12])
    np.testing.assert_array_equal(state["R1R2"]["seps"][1][0], [-9, -3, 3, 9])
