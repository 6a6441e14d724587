"""The workflow as users run it: under Snakemake and a real MPI, and through failures."""

import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml
from conftest import ROOT
from samples import uniform
from suites import FINE, SURVEY, assert_same, mock, randoms, receipt, run, stamps, survey, write

from pairspec import bispectrum, load, power_spectrum
from pairspec.workflow.names import visible_root

LOCAL = ("--profile", str(ROOT / "profiles" / "local"))


def jobs(finished):
    """How many jobs of each rule Snakemake set out to run."""
    assert finished.returncode == 0, finished.stderr
    table = finished.stdout + finished.stderr
    rows = re.findall(r"^(\w+) +(\d+)$", table.partition("Job stats")[2], re.MULTILINE)
    return {rule: int(number) for rule, number in rows if rule not in ("all", "total")}


def counts(finished):
    return {rule: number for rule, number in jobs(finished).items() if rule.startswith("count")}


def test_a_suite_on_two_ranks_and_its_reruns(tmp_path):
    odd, output = "it's {x} <b> $HOME", 'out "{y}" $z'  # users' text must stay text
    files = survey(tmp_path, ["a", odd]) | write(tmp_path, galaxies=mock(9))
    config = SURVEY | {"output": output, "chunks": 2, "ranks": 2, "subsets": 4}
    config["catalogs"] = config["catalogs"] | {"data": "galaxies.txt"}
    finished = run(tmp_path, config, *LOCAL)
    assert counts(finished) == {"count_dd": 3, "count_dr": 6, "count_rr": 2}

    results = tmp_path / output
    assert finished.stdout.splitlines()[-1] == str(results / "plots" / "fine.png")
    assert receipt(results, "count/DR/a/1")["ranks"] == 2
    for id_, name in {"data": "galaxies", "a": "mock_a", odd: f"mock_{odd}"}.items():
        path = results / "power" / "fine" / f"{id_}.h5"
        assert_same(path, power_spectrum(files[name], files["randoms"], **FINE, subsets=4))
        assert load(path).counts.catalogs["data"].name == f"{name}.txt"
        table = np.loadtxt(path.with_suffix(".txt"))
        np.testing.assert_array_equal(table[:, 2:].T, load(path).multipoles)
    assert load(results / "covariance" / "fine" / "sample.h5").ids == ("a", odd)
    assert "needs at least 7 mocks, and there are 2" in finished.stderr.rpartition("(100%)")[2]

    report = (results / "report.html").read_text()
    assert report.count("data:image/png") >= 8
    assert "scatter between mocks" in report
    assert not re.search(r'<(script|link)[^>]+(src|href)="https?:', report)

    # Snakemake's own records are not needed, and a new time alone is no change.
    (tmp_path / ".snakemake").rename(tmp_path / "gone")
    (tmp_path / "randoms.txt").touch()
    assert jobs(run(tmp_path, config, "--dry-run")) == {}
    smaller = config | {"spectra": {"fine": {"r0": 15, "k": "0:2:0.5", "phi": "quadratic"}}}
    planned = jobs(run(tmp_path, smaller, "--dry-run"))
    assert planned["assemble"] == 3
    assert not {"prepare", "count_dd", "count_dr", "count_rr"} & planned.keys()

    before = stamps(results / "counts")
    changed = write(tmp_path, mock_a=mock(20))["mock_a"]
    os.utime(tmp_path / "mock_a.txt", (1e9, 1e9))
    covariance = f"{visible_root(output)}/covariance/fine/sample.h5"
    assert run(tmp_path, config, covariance).returncode == 0
    recounted = dict(stamps(results / "counts").items() - before.items())
    assert sorted(recounted) == ["DD/a/0.h5", "DR/a/0.h5", "DR/a/1.h5"]
    expected = power_spectrum(changed, files["randoms"], **FINE, subsets=4)
    assert_same(results / "power" / "fine" / "a.h5", expected)
    np.testing.assert_allclose(
        load(results / "covariance/fine/sample.h5").samples[0], expected.vector
    )


@pytest.mark.slow
def test_every_analysis_and_its_figures_on_two_ranks(tmp_path):
    survey(tmp_path, "ab")
    k = np.geomspace(1e-4, 100, 99)
    np.savetxt(tmp_path / "pk.txt", np.column_stack([k, 1e3 / (1 + k**2)]))
    config = SURVEY | {
        "ranks": 2,
        "theory": {"noise": 1, "alpha": 1},
        "jackknife": 8,
        "export": "text",
    }
    config["model"] = {"pk": "pk.txt", "fixed": ["beta", "sigma_fog"]}
    config["bispectra"] = {"b": {"r0": 20, "k": "0.2:1:0.4"}}
    assert {
        "count_triples",
        "plot_triangles",
        "sample_omega",
        "jackknife",
        "fit_parameters",
        "export",
    } <= jobs(run(tmp_path, config)).keys()
    assert load(tmp_path / "results/covariance/fine/theory.h5").omega.streams == ("0/0", "0/1")
    assert (tmp_path / "results/report.html").read_text().count("data:image/png") >= 18

    # The ranks' triples add up, and a further mock costs only its own.
    expected = bispectrum(mock(0), randoms(), **config["bispectra"]["b"])
    assert_same(tmp_path / "results/bispectrum/b/a.h5", expected, 1e-4)
    write(tmp_path, mock_c=mock(2))
    due = jobs(run(tmp_path, config, "--dry-run"))
    assert (due["count_triples"], due.get("count_rr"), due.get("split_randoms")) == (1, None, None)


def snakemake(folder, config, *options):
    """Plain Snakemake, in a process group of its own."""
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    line = [sys.executable, "-m", "snakemake", *options, "-s", ROOT / "Snakefile", *LOCAL]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(
        [*line, "--configfile", "config.yaml"], cwd=folder, start_new_session=True, **pipes
    )


def test_an_unreadable_box_fails_alone_and_is_never_taken_as_done(tmp_path):
    rows = write(tmp_path, box_a=uniform(400, 60, 1), box_b=uniform(400, 60, 2))
    config = {"catalogs": {"mocks": "box_{id}.txt", "box": 60}, "spectra": {"fine": FINE}}
    config |= {"los": "x", "threads": 2, "chunks": 2}
    results = [f"results/power/fine/{id_}.h5" for id_ in "ab"]
    assert snakemake(tmp_path, config, results[0]).communicate()[0].count("Error") == 0

    (tmp_path / "box_a.txt").write_text("1 2 300\n4 nan 6\n")
    for _ in range(2):  # the second time, only the old result is left to show for it
        process = snakemake(tmp_path, config, *results)
        assert "failed: mock a: box_a.txt, row 2, column 2 (y)" in process.communicate()[0]
        assert process.returncode == 1
    assert_same(tmp_path / results[1], power_spectrum(rows["box_b"], box=60, los="x", **FINE))


def test_a_killed_run_finishes_later_with_the_same_numbers(tmp_path):
    files = survey(tmp_path, "ab")
    results = [f"results/power/fine/{id_}.h5" for id_ in "ab"]
    with snakemake(tmp_path, SURVEY, *results) as process:
        while not list(tmp_path.glob("results/counts/**/0.h5")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGSTOP)
        with snakemake(tmp_path, SURVEY, *results) as second:
            assert "another run is writing to results" in second.communicate()[0]
        os.killpg(process.pid, signal.SIGKILL)
    assert not (tmp_path / results[1]).exists()

    # What a crash could leave: half a file under its temporary name, and one under its own.
    (leftover := tmp_path / "results" / f".{'0' * 32}.partial.h5").write_text("half")
    (unfinished := tmp_path / "results/counts/DR/b/0.h5").parent.mkdir(parents=True, exist_ok=True)
    unfinished.write_text("half")
    (tmp_path / "results/receipts/count/DR/b/0.json").unlink(missing_ok=True)

    with snakemake(tmp_path, SURVEY, *results) as process:
        messages = process.communicate()[0]
    assert process.returncode == 0, messages
    assert not leftover.exists()
    for id_, path in zip("ab", results, strict=True):
        assert_same(tmp_path / path, power_spectrum(files[f"mock_{id_}"], files["randoms"], **FINE))


@pytest.mark.parametrize("profile", ["slurm", "cluster", "local"])
def test_init_gives_a_config_and_profile_that_work(command, tmp_path, profile):
    assert command("init", "--profile", profile)[0] == 0
    assert (
        command("init")[1]
        == "error: config.yaml exists already: move it away, or name another folder\n"
    )
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert "no mock matches mocks/mock_{id}.fits" in command("plan", "config.yaml")[1]
    (tmp_path / "mocks").mkdir()
    np.savetxt("mocks/mock_1.fits", mock(1))
    np.savetxt("randoms.fits", mock(2, 1200))
    planned = counts(run(tmp_path, config, "--profile", "profile", "--dry-run"))
    assert planned == {"count_dd": 1, "count_rr": 1}  # DR comes from the mesh
    assert not (tmp_path / "results").exists()
