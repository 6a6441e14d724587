"""The way out of a failed run: damaged files, a locked folder, a killed run and a failed fit."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from suites import FINE, SURVEY, hold, mock, plan_of, randoms, run, survey, wait_until, work

from pairspec import InputError, MatterPower, fit_model, load, power_spectrum, sample_covariance
from pairspec.workflow import folder, integrity, outcome, summary
from pairspec.workflow.jobs import read_json, write_json

pytestmark = pytest.mark.filterwarnings("ignore:there is no precision matrix")

RESULTS = Path("results")
COUNTS = RESULTS / "counts/DD/a/0.h5"
REBINNED = SURVEY | {"spectra": {"fine": FINE | {"k": [0.2, 1]}}}
K = np.geomspace(1e-4, 100, 99)
POWER = 1e3 / (1 + K**2)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("pk.txt", np.column_stack([K, POWER]))


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def zero_the_middle(path):
    content = path.read_bytes()
    quarter = len(content) // 4
    path.write_bytes(content[:quarter] + bytes(2 * quarter) + content[3 * quarter :])


def closing(config, status=1):
    return outcome.closing([], 0, plan_of(config).pending(), status)


@pytest.mark.parametrize("damage", [cut_short, zero_the_middle])
def test_any_damaged_file_makes_its_job_due(damage):
    survey(".", "ab")
    work(config := SURVEY | {"mesh": True})
    plan = plan_of(config)
    jobs = [job for job in plan.jobs.values() if job.is_done()]
    assert {x.stage for x in jobs} >= {"prepare", "split", "smooth", "count", "fit", "covariance"}
    for job in jobs:
        for path in map(Path, [*job.outputs, job.receipt]):
            content = path.read_bytes()
            damage(path)
            assert job in plan.pending([job]), path
            path.write_bytes(content)  # it now has new time stamps, which alone are no damage
            assert not plan.pending([job]), path


def test_a_rerun_makes_only_the_damaged_files_again():
    survey(".", "ab")
    work(SURVEY)
    expected = load(path := RESULTS / "power/fine/a.h5").vector
    for each in (path, COUNTS, RESULTS / "prepared/data/a.h5", RESULTS / "manifest.json"):
        zero_the_middle(each)
    assert work(SURVEY) == ["DD/a/0"]
    np.testing.assert_array_equal(load(path).vector, expected)


def test_a_changed_digit_in_a_json_file():
    write_json(path := Path("a.json"), {"radius": 25, "edges": (1, 2)})
    assert read_json(path) == {"radius": 25, "edges": [1, 2]}
    path.write_text(path.read_text().replace(": 25", ": 24"))
    assert read_json(path) == {}


@pytest.mark.parametrize("receipt_of", ["this release", "an earlier release"])
def test_damage_that_the_status_hides_is_found_after_one_failure(receipt_of):
    survey(".", "ab")
    work(SURVEY)
    zero_the_middle(COUNTS)
    receipt = read_json(path := RESULTS / "receipts/count/DD/a/0.json")
    if receipt_of == "this release":
        receipt["seals"]["counts/DD/a/0.h5"]["status"] = integrity.status_of(COUNTS)
    else:
        del receipt["seals"]
    path.write_text(json.dumps(receipt))

    with pytest.raises(InputError, match="cannot read"):
        work(REBINNED)
    lines = outcome.errors_of(plan_of(REBINNED).jobs.values())
    assert lines[-1] == f"The next run makes these damaged files again: {COUNTS}."
    assert closing(REBINNED).endswith("run the same command to continue.")
    assert work(REBINNED) == ["DD/a/0"]


@pytest.mark.parametrize("name", [".", "results", "results/counts", "results/.lock"])
def test_a_read_only_folder(name, monkeypatch):
    """The administrator may write anywhere, so the answer of the system is replaced."""
    if name != ".":
        (RESULTS / "counts").mkdir(parents=True)
        (RESULTS / ".lock").touch()
    monkeypatch.setattr(
        os, "access", lambda path, mode: Path(path).absolute() != Path(name).absolute()
    )
    with pytest.raises(InputError, match=r"output: .* is read-only"):
        folder.lock(RESULTS)


@pytest.mark.slow
def test_a_second_run_is_refused_and_a_killed_one_leaves_nothing_running(tmp_path):
    survey(".", "ab")
    hold(tmp_path / "mock_b.txt")
    Path("config.yaml").write_text(yaml.safe_dump(SURVEY))
    line = [sys.executable, "-m", "pairspec", "run", "config.yaml", "--cores", "1"]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as first:
        try:
            started = RESULTS / "receipts/prepare/data/b.json"
            wait_until(lambda: started.exists() or first.poll() is not None)
            second = run(tmp_path, SURVEY)
            children = psutil.Process(first.pid).children(recursive=True)
        finally:
            first.send_signal(signal.SIGKILL)
    assert second.returncode == 2
    assert second.stderr.splitlines()[-1].startswith("error: another run is writing to results")
    assert "Exception" not in second.stderr

    def has_ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(children) >= 2  # Snakemake, and the job that waits for the mock
    wait_until(lambda: all(map(has_ended, children)))

    def is_unlocked():  # a zombie holds its files until its last thread has ended
        try:
            folder.lock(RESULTS).close()
        except InputError:
            return False
        return True

    wait_until(is_unlocked)


@pytest.mark.parametrize(
    ("mocks", "spectrum", "model", "note"),
    [
        (
            3,
            FINE,
            {},
            "4 bins needs at least 9 mocks, and there are 3. Add 6 or more mocks, or use a",
        ),
        (3, FINE | {"theta_cut": 0.1}, {}, r"Add 6 or more mocks, or use a theory covariance\.$"),
        (
            8,
            {"k": [0.2, 0.6, 1], "ells": [0, 2]},
            {},
            r"Add 1 or more mocks, or fit fewer bins, or use a theory",
        ),
        (9, FINE, {"ells": [0]}, "it has 3 free parameters and 2 bins"),
        (1, {"k": FINE["k"], "ells": [0, 1]}, {}, r"gets no fit: .* which needs mocks\.$"),
        (7, FINE, {"ells": [0], "fixed": ["beta", "sigma_fog"]}, None),
    ],
)
def test_the_plan_foresees_a_fit_that_cannot_work(mocks, spectrum, model, note):
    survey(".", "0")
    catalogs = SURVEY["catalogs"] | {"ids": mocks}
    config = {"catalogs": catalogs, "spectra": {"p": spectrum}, "model": {"pk": "pk.txt"} | model}
    notes = [x for x in summary.estimate(plan_of(config)) if re.search("fit of p|no fit", x)]
    assert [bool(re.search(note, x)) for x in notes] == [True] * bool(note)


@pytest.mark.filterwarnings("ignore:the footprint dominates")
@pytest.mark.parametrize(
    ("options", "has_theory"),
    [
        ({}, True),
        ({"theta_cut": 0.1}, True),
        ({"ells": [0, 1], "los": "firstpoint", "r0": None}, False),
    ],
)
def test_a_fit_advises_a_theory_only_if_there_can_be_one(options, has_theory):
    results = [power_spectrum(mock(seed), randoms(), **FINE | options) for seed in range(2)]
    with pytest.raises(InputError, match="needs at least 9 mocks") as raised:
        fit_model(results[0], sample_covariance(results), MatterPower(K, POWER))
    assert ("theory" in str(raised.value)) == has_theory


@pytest.mark.slow
def test_a_failed_fit_leaves_the_report(tmp_path):
    survey(".", "ab")
    config = {"catalogs": {"mocks": "mock_{id}.txt", "box": 100}, "spectra": {"fine": FINE}}
    config["model"] = {"pk": "pk.txt"}
    with pytest.raises(InputError, match="at least 9 mocks"):
        work(config, figures=True)
    cut_short(RESULTS / "plots/fine.png")

    finished = run(tmp_path, config)
    assert finished.returncode == 1
    assert "warning: the fit of fine will fail" in finished.stderr
    assert "This run makes these damaged files again: results/plots/fine.png" in finished.stderr
    assert "2 still to do: first mend what failed" in finished.stderr
    failure = "failed: the fit of fine: the covariance is singular or too noisy"
    assert failure in (RESULTS / "warnings.txt").read_text()
    report = (RESULTS / "report.html").read_text()
    assert re.search(f"Failures.{{0,40}}{failure}.{{0,900}}data:image/png", report)
    assert "Model: forecast" in report
    assert "Model: fit" not in report
