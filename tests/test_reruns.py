"""Each row of the table of reruns, through Snakemake: the plan and the run must agree."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from conftest import ROOT
from suites import (
    FINE,
    SURVEY,
    assert_same,
    finish,
    mock,
    plan_of,
    randoms,
    receipts,
    redone,
    run,
    snakemake,
    stamps,
    survey,
    work,
    write,
)

import pairspec
from pairspec import load, power_spectrum
from pairspec.workflow import SHARE

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:there is no precision matrix"),
]

COVARIANCE = "covariance/fine/sample.h5"
EVERYTHING = "DD/a DD/b DR/a DR/b RR/shared"


def counts_among(jobs):
    return " ".join(sorted({"/".join(x.split("/")[1:3]) for x in jobs if x.startswith("count/")}))


def names(jobs):
    return {f"{job.stage}/{job.name}" for job in jobs}


def lose_time_stamps():
    """Every file gets older than those that it was made from."""
    files = sorted(Path().rglob("*.*"), key=lambda path: path.stat().st_mtime_ns)
    for age, path in enumerate(files):
        os.utime(path, (2e9 - age, 2e9 - age))


def change_a_mock():
    write(".", mock_a=mock(20))
    os.utime("mock_a.txt", (1e9, 1e9))


SHIFTED = {"catalogs": SURVEY["catalogs"] | {"shifted": "shifted_{id}.txt"}}
RECONSTRUCTION = {"bias": 2, "growth_rate": 0.8}
UPWEIGHTED = {"catalogs": SURVEY["catalogs"] | {"angular_weights": "upweights_{id}.txt"}}


def change_shifted_randoms():
    write(".", shifted_a=randoms(1), shifted_b=randoms(2))
    work(SURVEY | SHIFTED)
    write(".", shifted_a=randoms(3))


def change_upweights():
    write(".", upweights_a=[[0.1, 2], [1, 1]], upweights_b=[[0.1, 2], [1, 1]])
    work(SURVEY | UPWEIGHTED)
    write(".", upweights_a=[[0.1, 3], [1, 1]])


# By the first words of a row: what is done to the files, the new keys, and the counts to expect.
ROWS = {
    "A mock is added": [
        (lambda: write(".", mock_c=mock(9)), {}, "DD/c DR/c"),
        (change_a_mock, {}, "DD/a DR/a"),
    ],
    "A mock is removed": [(lambda: Path("mock_z.txt").unlink(), {}, "")],
    "Time stamps are lost": [
        (lose_time_stamps, {}, ""),
        (lambda: Path("results").rename("moved"), {"output": "moved"}, ""),
    ],
    "Bins, multipoles": [(None, {"spectra": {"fine": {"r0": 15, "k": "0:2:0.5"}}}, "")],
    "`ranks`, `threads`": [(None, {"ranks": 2, "threads": 2, "batch_minutes": 0}, "")],
    "pairspec's own Python": [],  # it has a test of its own
    "The randoms.": [(lambda: write(".", randoms=randoms(5)), {}, "DR/a DR/b RR/shared")],
    "`mesh` or `graded`": [
        (None, {"graded": True}, "DR/a DR/b RR/shared"),
        (None, {"mesh": True}, "DD/a DD/b RR/shared"),
    ],
    "`subsets` or `seed`": [(None, {"seed": 1}, "RR/shared")],
    "The bins of w_p": [],  # see test_what_is_counted_again in test_survey_jobs.py
    "A mock's shifted": [(change_shifted_randoms, SHIFTED, "DS/a SS/a")],
    "A key of `reconstruction`": [
        (
            lambda: work(SURVEY | {"reconstruction": RECONSTRUCTION}),
            {"reconstruction": RECONSTRUCTION | {"bias": 3}},
            "DD/a DD/b DS/a DS/b SS/a SS/b",
        )
    ],
    "A catalogue's parent": [(change_upweights, UPWEIGHTED, "DD/a DR/a")],
    "`mesh_cell`": [
        (lambda: work(SURVEY | {"mesh": True}), {"mesh": True, "mesh_cell": 9}, "DD/a DD/b")
    ],
    "`chunks`": [(None, {"chunks": 2}, "DR/a DR/b RR/shared")],
    "A request beyond": [
        (None, {"spectra": {"fine": FINE | change}}, EVERYTHING)
        for change in ({"r0": 26}, {"theta_cut": 0.05})
    ],
    "`box`, the cosmology": [
        (None, {"catalogs": SURVEY["catalogs"] | {"subsample": 0.9}}, EVERYTHING)
    ],
}


def test_every_row_is_tested():
    table = (ROOT / "docs/workflow.md").read_text().partition("## Reruns")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.*?) \|", table, re.MULTILINE)[1:]
    assert [row[: len(key)] for row, key in zip(rows, ROWS, strict=True)] == list(ROWS)


@pytest.mark.parametrize(
    ("row", "act", "keys", "expected"), [(row, *x) for row, cases in ROWS.items() for x in cases]
)
def test_a_row(row, act, keys, expected, tmp_path):
    survey(".", "abz" if "removed" in row else "ab")
    work(SURVEY)
    if act:
        act()
    config = SURVEY | keys
    plan = plan_of(config)
    foreseen = names(plan.pending([plan.jobs["covariance", "fine"]]))
    before = receipts(results := Path(plan.root))
    finish(snakemake(tmp_path, config, results / COVARIANCE))
    assert redone(results, before) == foreseen
    assert counts_among(foreseen) == expected


def test_lost_time_stamps_and_forced_rules_after_a_whole_run(tmp_path):
    survey(".", "ab")
    foreseen, results = names(plan_of(SURVEY).pending()), Path("results")
    finish(snakemake(tmp_path, SURVEY))
    before = receipts(results)
    assert set(before) == foreseen
    lose_time_stamps()
    assert "Nothing to be done" in finish(snakemake(tmp_path, SURVEY))
    assert "Nothing to be done" in finish(snakemake(tmp_path, SURVEY, results / COVARIANCE))

    finish(snakemake(tmp_path, SURVEY, results / COVARIANCE, "--forcerun", "count_dd"))
    expected = {"count/DD/a/0", "count/DD/b/0", "assemble/a", "assemble/b", "covariance/fine"}
    assert redone(results, before) == expected


def test_an_edit_of_the_python_redoes_what_follows_the_counts(tmp_path):
    survey(".", "ab")
    work(SURVEY)
    old, before = load("results/power/fine/a.h5"), receipts(results := Path("results"))

    copy = shutil.copytree(Path(pairspec.__file__).parent, tmp_path / "edited/pairspec")
    shutil.copy(pairspec._core.__file__, copy)
    (copy / "share").symlink_to(SHARE)
    source, line = copy / "workflow/stages.py", "result = estimator.estimate(counts, correction)"
    doubled = f"{line}; result = replace(result, multipoles=2 * result.multipoles)"
    source.write_text(source.read_text().replace(line, doubled))
    # The hook of an editable install would come before PYTHONPATH.
    hook = "import sys; sys.meta_path[:] = [x for x in sys.meta_path if 'Scikit' not in repr(x)]"
    (copy.parent / "sitecustomize.py").write_text(hook)
    edited = {"env": os.environ | {"PYTHONPATH": str(copy.parent)}}

    finish(snakemake(tmp_path, SURVEY, **edited))
    assert not {x.split("/")[0] for x in redone(results, before)} & {"prepare", "split", "count"}
    np.testing.assert_array_equal(load("results/power/fine/a.h5").vector, 2 * old.vector)
    np.testing.assert_array_equal(load(results / COVARIANCE).samples[0], 2 * old.vector)
    plan = [sys.executable, "-m", "pairspec", "plan", "config.yaml"]
    assert re.search(r"still to do +0 ", subprocess.check_output(plan, text=True, **edited))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_folder_of_an_earlier_format_resumes(tmp_path, version):
    with tarfile.open(ROOT / f"tests/data/format_{version}/workflow.tar.xz") as archive:
        archive.extractall(filter="data")
    config, results = yaml.safe_load(Path("config.yaml").read_text()), Path("results")
    counted, old = stamps(results / "counts"), load(results / "power/fine/a.h5")
    files = write(".", mock_c=mock(9, 200))
    finished = run(tmp_path, config, "--profile", "profile")
    assert finished.returncode == 0, finished.stderr
    mesh = {key: config[key] for key in ("mesh", "mesh_cell") if key in config}
    new = sorted(dict(stamps(results / "counts").items() - counted.items()))
    assert new == (["DD/c/0.h5"] if mesh else ["DD/c/0.h5", "DR/c/0.h5"])
    assert_same(results / "power/fine/a.h5", old)
    expected = power_spectrum(
        files["mock_c"], np.loadtxt("randoms.txt"), **config["spectra"]["fine"], **mesh
    )
    assert_same(results / "power/fine/c.h5", expected)
    assert load(results / COVARIANCE).ids == ("a", "b", "c")
