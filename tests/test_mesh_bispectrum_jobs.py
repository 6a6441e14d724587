"""The workflow measures and exports bispectra from a mesh."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from samples import clumpy
from suites import SURVEY, assert_same, mock, plan_of, randoms, run, survey, work, write

import pairspec
from pairspec import InputError, bispectrum, load
from pairspec.workflow import summary

pytestmark = [
    pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning"),
    pytest.mark.usefixtures("in_an_empty_folder"),
]

REQUEST = {"k": "0.05:0.15:0.05", "multipoles": "000,202", "diagonal": True}
ALONE = {"catalogs": SURVEY["catalogs"], "bispectra": {"b": REQUEST}}
JOINT = ALONE | {
    "spectra": {"p": {"k": "0.05:0.15:0.05", "ells": [0]}},
    "joint": {"pb": ["p", "b"]},
}
BOX = {"mocks": "mock_{id}.txt", "box": 100}


def test_a_suite_needs_no_pairs_and_measures_only_a_changed_mock_again():
    files = survey(".", "ab")
    work(ALONE, figures=True)
    assert_same(
        "results/bispectrum/b/b.h5", bispectrum(files["mock_b"], files["randoms"], **REQUEST), 1e-5
    )
    assert not Path("results/prepared").exists()
    assert Path("results/plots/b.png").exists()
    write(".", mock_a=mock(5))
    due = [x.name for x in plan_of(ALONE).pending() if x.stage == "measure_field"]
    assert due == ["field/b/a"]


def test_regions_with_their_own_randoms():
    far = [0, 400, 0, 0]
    files = write(".", d_n=mock(0), d_s=mock(1, 900) + far, r_n=randoms(), r_s=randoms(3) + far)
    catalogs = {"data": "d_{region}.txt", "randoms": "r_{region}.txt", "regions": ["n", "s"]}
    work(ALONE | {"catalogs": catalogs})
    each = [bispectrum(files[f"d_{x}"], files[f"r_{x}"], **REQUEST).counts for x in "ns"]
    assert_same(
        "results/bispectrum/b/data.h5", bispectrum(pairspec.combine_regions(each), **REQUEST), 1e-5
    )


def test_after_reconstruction():
    files = write(".", mock_a=clumpy(900, 100, 0))
    settings = {"bias": 2, "growth_rate": 0.5, "smoothing": 10}
    work(ALONE | {"catalogs": BOX, "reconstruction": settings, "los": "y"})
    data, shifted = pairspec.reconstruct(files["mock_a"], box=100, los="y", **settings)
    assert_same(
        "results/bispectrum/b/a.h5",
        bispectrum(data, shifted=shifted, box=100, los="y", **REQUEST),
        1e-4,
    )


def test_a_mesh_that_cannot_fit_is_refused_before_any_job():
    write(".", mock_a=clumpy(900, 100, 0))
    with pytest.raises(InputError, match=r"bispectra\.b: a bispectrum to k = 400 needs a mesh"):
        plan_of({"catalogs": BOX, "bispectra": {"b": {"k": "100:400:100"}}})


def test_an_empty_bin_of_a_box_is_refused_before_any_job():
    write(".", mock_0=clumpy(500, 100, 1))
    config = {"catalogs": BOX, "bispectra": {"b": {"k": "0:0.15:0.05"}}, "export": "text"}
    with pytest.raises(InputError, match=r"Leave out the bins below 2π/L = 0\.0628"):
        work(config)
    assert not list(Path().rglob("*.h5"))


def test_an_export_warns_of_what_does_not_fit_together():
    options = {"box": 100, "k": "0.1:0.3:0.1"}
    power = pairspec.power_spectrum(clumpy(500, 100, 1), **options)
    other = bispectrum(clumpy(400, 100, 2), diagonal=True, **options)
    with pytest.warns(pairspec.PairspecWarning, match="not of the same catalogue"):
        pairspec.export([power, other], None, "both.h5")
    with pytest.warns(pairspec.PairspecWarning, match="no radial constraint"):
        pairspec.export(other, None, "b.h5", radial_constraint=True)


def test_no_export_is_skipped_in_silence():
    write(".", mock_a=clumpy(900, 100, 0))
    config = ALONE | {"catalogs": BOX, "export": ["text", "lsstypes"]}
    assert "b is not exported as text: it has no covariance" in plan_of(config).fit_notes[0]
    config |= {"export": "pycorr", "xi_smu": {"s": {"s": "5:15:5"}}}
    assert plan_of(config).fit_notes == ["warning: b is not exported: pycorr cannot hold it."]


def test_a_joint_across_samples_says_how_to_export_it(command):
    write(".", **{f"mock_{i}": clumpy(500, 100, i) for i in range(9)})
    config = JOINT | {"catalogs": BOX, "export": "lsstypes", "samples": {"a": None, "b": None}}
    config |= {"joint": {"across": ["a.p", "b.b"]}}
    matrix = "results/joint/covariance/across/sample.h5"
    (note,) = summary.notes(plan_of(config))
    assert note.startswith("warning: across is not exported")
    assert matrix in note
    work(config)
    results = "results/a/power/p/0.h5", "results/b/bispectrum/b/0.h5"
    assert command("export", *results, "--covariance", matrix, "-o", "both.h5")[0] == 0
    with h5py.File("both.h5") as file:
        np.testing.assert_array_equal(file["covariance/value"][2:], load(matrix).covariance[2:])


def test_the_plan_says_that_a_mesh_is_too_large_for_this_machine(monkeypatch):
    write(".", mock_0=clumpy(500, 100, 1))
    plan = plan_of({"catalogs": BOX, "bispectra": {"b": REQUEST | {"k": "1:12:1"}}})
    for free, expected in {1e9: 1, 1e12: 0}.items():
        monkeypatch.setattr(summary, "available_memory", lambda free=free: free)
        assert sum("this machine has" in x for x in summary.estimate(plan)) == expected


@pytest.mark.slow
def test_snakemake_exports_p_and_b_together(tmp_path):
    write(".", **{f"mock_{i}": clumpy(900, 100, i) for i in range(10)})
    done = run(tmp_path, JOINT | {"catalogs": BOX, "export": ["text", "lsstypes"]})
    assert done.returncode == 0, done.stderr
    vector = np.concatenate([load(f"results/{x}/0.h5").vector for x in ("power/p", "bispectrum/b")])
    np.testing.assert_array_equal(np.loadtxt("results/export/pb_data.txt")[:, -1], vector)
    np.testing.assert_array_equal(np.loadtxt("results/export/b_data.txt")[:, -1], vector[2:])
    with h5py.File("results/export/lsstypes/pb.h5") as file:
        suite = load("results/covariance/pb/sample.h5")
        np.testing.assert_array_equal(file["covariance/value"][2:], suite.covariance[2:])
