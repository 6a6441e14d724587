"""The workflow as users run it: under Snakemake and a real MPI, and through failures."""

import errno
import os
import re
import resource
import signal
from contextlib import chdir
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from samples import uniform
from suites import (
    FINE,
    LOCAL,
    SURVEY,
    assert_same,
    finish,
    hold,
    mock,
    plan_of,
    randoms,
    receipt,
    receipts,
    redone,
    release,
    run,
    snakemake,
    stamps,
    survey,
    wait_until,
    write,
)

from pairspec import InputError, bispectrum, load, power_spectrum
from pairspec.workflow import environment
from pairspec.workflow.names import visible_root

STEPS = ("prepare/data/{}", "count/DD/{}/0", "count/DR/{}/0", "assemble/{}")


def jobs(finished):
    """How many jobs of each rule Snakemake set out to run."""
    assert finished.returncode == 0, finished.stderr
    table = finished.stdout + finished.stderr
    rows = re.findall(r"^(\w+) +(\d+)$", table.partition("Job stats")[2], re.MULTILINE)
    return {rule: int(number) for rule, number in rows if rule not in ("all", "total")}


def counts(finished):
    return {rule: number for rule, number in jobs(finished).items() if rule.startswith("count")}


@pytest.mark.slow
def test_a_suite_on_two_ranks_and_its_reruns(tmp_path):
    odd, output = "it's {x} <b> $HOME", 'out "{y}" $z'  # users' text must stay text
    files = survey(tmp_path, ["a", odd]) | write(tmp_path, galaxies=mock(9))
    config = SURVEY | {"output": output, "chunks": 2, "ranks": 2, "subsets": 4}
    config["catalogs"] = config["catalogs"] | {"data": "galaxies.txt"}
    finished = run(tmp_path, config, *LOCAL, "--show-log")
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
    assert re.search(r"Warnings.{0,300}at least 7 mocks.{0,300}data:image/png", report)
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


def assert_every_input_is_named(folder, config):
    """Snakemake would not wait for an input that matches no pattern of its rule."""
    config = config | {"batch_minutes": 0}
    listing = run(folder, config, "--dry-run").stdout
    found = re.findall(r"rule (\w+):\n(?:    input: (.*)\n)?    output: ([^,\n]*)", listing)
    named = {output: (rule, set(re.findall(r"results/[^,]*", x))) for rule, x, output in found}
    with chdir(folder):
        planned = plan_of(config).jobs.values()
    assert named == {job.outputs[0]: (job.rule, set(job.inputs)) for job in planned}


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
    assert_every_input_is_named(tmp_path, config)
    assert {
        "measure_batch",
        "count_triples",
        "plot_triangles",
        "sample_omega",
        "jackknife",
        "fit_parameters",
        "export",
    } <= jobs(run(tmp_path, config, "--show-log")).keys()
    assert load(tmp_path / "results/covariance/fine/theory.h5").omega.streams == ("0/0", "0/1")
    assert (tmp_path / "results/report.html").read_text().count("data:image/png") >= 18

    # The ranks' triples add up, and a further mock costs only its own.
    expected = bispectrum(mock(0), randoms(), **config["bispectra"]["b"])
    assert_same(tmp_path / "results/bispectrum/b/a.h5", expected, 1e-4)
    write(tmp_path, mock_c=mock(2))
    due = jobs(run(tmp_path, config, "--dry-run"))
    assert (due["count_triples"], due.get("count_rr"), due.get("split_randoms")) == (1, None, None)


@pytest.mark.slow
def test_a_theory_without_r0_or_mocks_and_a_users_matrix_on_two_ranks(tmp_path):
    survey(tmp_path, "a")
    k = np.geomspace(1e-4, 100, 99)
    write(tmp_path, pk=np.column_stack([k, 1e3 / (1 + k**2)]), own=1e4 * np.eye(4))
    spectra = {x: {"k": "0.2:1:0.4", "ells": [0, 2], "near_radius": 40} for x in ("whole", "other")}
    config = SURVEY | {"spectra": spectra, "ranks": 2, "jackknife": 8, "theory": {"pk": "pk.txt"}}
    config |= {"matrices": {"other": {"file": "own.txt", "mocks": 0}}, "export": "text"}
    assert_every_input_is_named(tmp_path, config)
    done = jobs(run(tmp_path, config, "--show-log"))
    assert [done[x] for x in ("window_functions", "near_jackknife", "given_matrix")] == [1, 2, 1]
    theory, exported = (
        load(tmp_path / "results/covariance/whole/theory.h5"),
        tmp_path / "results/export",
    )
    np.testing.assert_array_equal(np.loadtxt(exported / "whole_covariance.txt"), theory.covariance)
    np.testing.assert_array_equal(np.loadtxt(exported / "other_covariance.txt"), 1e4 * np.eye(4))
    assert (tmp_path / "results/plots/whole/calibration.png").exists()


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_killed_batch_loses_only_the_mock_in_flight(tmp_path):
    files, results = survey(tmp_path, "abc"), tmp_path / "results"
    line = (tmp_path, SURVEY, *(f"results/power/fine/{id_}.h5" for id_ in "abc"), "--cores", "1")
    hold(tmp_path / "mock_b.txt")
    with snakemake(*line) as process:
        wait_until((results / "receipts/prepare/data/b.json").exists)
        assert "another run is writing to results" in finish(snakemake(*line), 1)
        os.killpg(process.pid, signal.SIGKILL)
    release(tmp_path / "mock_b.txt")

    # What a crash could leave: half a file under its temporary name, and one under its own.
    (leftover := results / f".{'0' * 32}.partial.h5").write_text("half")
    (unfinished := results / "counts/DR/b/0.h5").parent.mkdir(parents=True)
    unfinished.write_text("half")

    before = receipts(results)
    finish(snakemake(*line))
    assert redone(results, before) == {x.format(id_) for x in STEPS for id_ in "bc"}
    assert not leftover.exists()
    for id_ in "abc":
        expected = power_spectrum(files[f"mock_{id_}"], files["randoms"], **FINE)
        assert_same(results / f"power/fine/{id_}.h5", expected)


@pytest.mark.slow
def test_a_disk_that_fills_within_a_batch(tmp_path):
    files = survey(tmp_path, "ac") | write(
        tmp_path, mock_b=mock(5, 12_000), randoms=randoms(size=9000)
    )
    results = tmp_path / "results"
    line = (tmp_path, SURVEY | {"subsets": 4}, "--until", "measure_batch", "--cores", "1")
    finish(snakemake(*line[:2], "results/correction/fine.h5"))

    def limit():  # only the large mock's prepared catalogue is beyond it
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    messages = finish(snakemake(*line, preexec_fn=limit), 1)
    assert f"failed: mock b: [Errno {errno.EFBIG}]" in messages
    before = receipts(results)
    finish(snakemake(*line))
    assert redone(results, before) == {x.format("b") for x in STEPS}
    for id_ in "abc":
        expected = power_spectrum(files[f"mock_{id_}"], files["randoms"], **FINE, subsets=4)
        assert_same(results / f"power/fine/{id_}.h5", expected)


@pytest.mark.slow
def test_a_summary_the_graph_and_deleting_all_output(tmp_path):
    survey(tmp_path, ["a", "b", "c", "d", "x y"])
    config = SURVEY | {"spectra": {"fine": {"r0": 20, "k": [0.2, 1], "ells": [0]}}}
    finished = run(tmp_path, config)
    assert finished.returncode == 0, finished.stderr
    assert len(finished.stderr.splitlines()) < 20
    assert "Finished 30 jobs in" in finished.stderr
    log = re.search("messages go to (.+)", finished.stderr)[1]
    assert "rule measure_batch:" in (tmp_path / log).read_text()
    assert (tmp_path / "results/covariance/fine/precision.txt").exists()
    shown = run(tmp_path, config, "--show-log").stderr
    assert "Building DAG" in shown
    assert "Nothing to do" in shown

    graph = run(tmp_path, config, "--rulegraph").stdout
    assert re.fullmatch(r"digraph snakemake_dag \{[^{}]*\}\s*", graph)
    assert {"prepare", "count_dr", "assemble", "covariance"} <= set(re.findall(r'"(\w+)"', graph))

    assert run(tmp_path, config, "--delete-all-output", "-pn").returncode == 0
    assert (tmp_path / "results/power/fine/x y.h5").exists()
    assert run(tmp_path, config, "--delete-all-output").returncode == 0
    left = (x.relative_to(tmp_path / "results") for x in tmp_path.glob("results/**/*.*"))
    kept = {x.parts[0] for x in left if (tmp_path / "results" / x).is_file()}
    assert kept <= {"logs", "receipts", "manifest.json", ".lock", ".run"}


@pytest.mark.parametrize(
    ("record", "origin"),
    [
        ('{"url": "file:///a/b", "dir_info": {}}', "file:///a/b"),
        ('{"url": "file:///a", "vcs_info": {"vcs": "git", "commit_id": "c0"}}', "git+file:///a@c0"),
    ],
)
def test_the_conda_environment_holds_this_pairspec(record, origin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    installed = SimpleNamespace(read_text=lambda name: record)
    monkeypatch.setattr(environment, "distributions", lambda name: [installed])
    first = environment.write_environment(in_use=True)
    assert {"pip": [f"pairspec @ {origin}"]} in yaml.safe_load(first.read_text())["dependencies"]
    monkeypatch.setattr(environment, "code_version", lambda: "edited")
    assert environment.write_environment(in_use=True).read_text() != first.read_text()
    record = None
    with pytest.raises(InputError, match="needs pairspec's source"):
        environment.write_environment(in_use=True)


@pytest.mark.slow
def test_options_that_name_a_part_of_the_work(tmp_path):
    survey(tmp_path, "ab")
    os.utime(tmp_path / "mock_a.txt", (4e9, 4e9))  # Snakemake would take this for a fault
    for _ in range(2):
        finished = run(tmp_path, SURVEY, "--until", "measure_batch")
        assert finished.returncode == 0, finished.stderr
        assert "6 still to do: they were not asked for" in finished.stderr
    forced = run(tmp_path, SURVEY, "--dry-run", "--forcerun", "results/counts/DD/a/0.h5")
    assert counts(forced) == {"count_dd": 1}
    write(tmp_path, mock_a=mock(7))
    omitted = jobs(run(tmp_path, SURVEY, "--dry-run", "--omit-from", "results/power/fine/a.h5"))
    assert omitted == {"prepare": 1, "count_dd": 1, "count_dr": 1}
    assert "job_times" not in jobs(run(tmp_path, SURVEY, "--dry-run", "--batch", "all=1/2"))


@pytest.mark.slow
def test_a_profile_that_names_a_step_of_a_mock_keeps_that_step(tmp_path):
    survey(tmp_path, "ab")
    finished = run(tmp_path, SURVEY, "--dry-run", "--set-resources", "count_dr:mem_mb=1234")
    assert counts(finished) == {"count_dd": 2, "count_dr": 2, "count_rr": 1}
    assert finished.stdout.count(" mem_mb=1234") == 2
    assert "not put in batches, since count_dr is named" in finished.stdout


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["slurm", "allocation", "cluster", "local"])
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
    planned = jobs(run(tmp_path, config, "--profile", "profile", "--dry-run"))
    assert [planned[rule] for rule in ("count_rr", "smooth_randoms", "measure_batch")] == [1, 1, 1]
    assert not (tmp_path / "results").exists()
