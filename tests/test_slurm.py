"""The shipped profiles, against a real Slurm and Open MPI: `make test-slurm` provides both.

That Slurm has two nodes of two cores, and kills a job that takes more memory than it asked for.
"""

import os
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import yaml
from conftest import ROOT, spawn
from suites import (
    FINE,
    SURVEY,
    assert_same,
    hold,
    receipt,
    receipts,
    redone,
    release,
    run,
    survey,
    wait_until,
)
from test_module import assert_example_is_right, own_snakemake, write_example

from pairspec import load, power_spectrum

pytestmark = pytest.mark.skipif("PAIRSPEC_TEST_SLURM" not in os.environ, reason="make test-slurm")

WITHOUT_ACCOUNTING = {
    "slurm-status-command": "squeue",
    "slurm-init-seconds-before-status-checks": 2,
    "seconds-between-status-checks": 2,
    "retries": 0,
}
PROBE = """#!/bin/sh
case $(squeue --noheader --states all --format %T --jobs "$1") in
COMPLETED) echo success ;;
PENDING | RUNNING | COMPLETING) echo running ;;
*) echo failed ;;
esac
"""


def slurm(*command, cwd=None):
    return subprocess.check_output(command, cwd=cwd, text=True).strip()


def states():
    listing = slurm("squeue", "--noheader", "--states", "all", "--format", "%i %T")
    return dict(line.split() for line in listing.splitlines())


def nodes_of_steps(jobs):
    steps = defaultdict(set)
    for line in Path(os.environ["PAIRSPEC_TEST_SLURM"]).read_text().splitlines():
        job, step, node = line.split()
        if job in jobs and step != "batch":
            steps[job, step].add(node)
    return list(steps.values())


def start(folder, kind, changes):
    """As a user does: the shipped profile, with a few lines changed."""
    assert spawn("init", "--profile", kind, cwd=folder).returncode == 0
    edit(folder / "profile" / "profile.yaml", changes)


def edit(path, changes):
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes))


def assert_right(results, files, ids, **options):
    for id_ in ids:
        expected = power_spectrum(files[f"mock_{id_}"], files["randoms"], **FINE, **options)
        assert_same(results / "power" / "fine" / f"{id_}.h5", expected)


def test_memory_is_enforced(tmp_path):
    greedy = f"{sys.executable} -c 'import time; x = b\"x\" * 10**8; time.sleep(20)'"
    job = ["sbatch", "--wait", "--quiet", "--mem", "30", "--wrap", greedy]
    assert subprocess.run([*job, "--output", "job.log"], cwd=tmp_path).returncode
    assert "memory limit" in (tmp_path / "job.log").read_text()


def test_a_suite_by_submission_with_jobs_that_span_the_nodes(tmp_path):
    odd, output = 'it\'s {x} "$HOME"', "out {y} $PATH"
    files = survey(tmp_path, ids := [*map(str, range(59)), odd])
    start(tmp_path, "slurm", WITHOUT_ACCOUNTING)
    earlier = states()
    config = SURVEY | {"output": output, "ranks": 3, "mesh": True}
    finished = run(tmp_path, config, "--profile", "profile")
    assert finished.returncode == 0, finished.stderr

    results = tmp_path / output
    assert_right(results, files, ["0", "1", "2", odd], mesh=True)
    assert load(results / "covariance" / "fine" / "sample.h5").ids == tuple(ids)
    assert receipt(results, "count/RR/shared/0")["ranks"] == 3
    ours = {job: state for job, state in states().items() if job not in earlier}
    assert list(ours.values()) == ["COMPLETED"] * 5
    assert nodes_of_steps(ours).count({"n1", "n2"}) == 2  # RR, and the batch


def sbatch(folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return slurm("env", f"PATH={path}", "sbatch", "--parsable", "profile/suite.sbatch", cwd=folder)


def end_of(job):
    wait_until(lambda: states()[job] not in ("PENDING", "RUNNING", "COMPLETING"))
    return states()[job]


def test_a_suite_in_one_allocation_that_outlasts_its_time(tmp_path):
    files, results = survey(tmp_path, "abcdefgh"), tmp_path / "results"
    start(tmp_path, "allocation", {"retries": 0})
    (config := tmp_path / "config.yaml").write_text(yaml.safe_dump(SURVEY))
    earlier = states()
    hold(tmp_path / "mock_f.txt")  # the second mock of one of the four batches
    first = sbatch(tmp_path)
    wait_until(lambda: len(list(results.glob("power/fine/*.txt"))) == 7)
    slurm("scontrol", "update", f"JobId={first}", "EndTime=now")
    assert end_of(first) == "TIMEOUT"
    assert {"n1"} in nodes_of_steps([first])
    assert {"n2"} in nodes_of_steps([first])

    release(tmp_path / "mock_f.txt")
    before = receipts(results)
    edit(config, {"ranks": 3})
    second = sbatch(tmp_path)
    assert end_of(second) == "COMPLETED", (tmp_path / f"pairspec-{second}.log").read_text()
    counted = {job for job in redone(results, before) if job.startswith("count")}
    assert counted == {"count/DD/f/0", "count/DR/f/0"}
    assert {"n1", "n2"} in nodes_of_steps([second])
    assert_right(results, files, "abcdefgh")
    assert (results / "report.html").exists()
    assert states().keys() - earlier.keys() == {first, second}


def test_a_module_on_the_cluster(tmp_path):
    start(tmp_path, "slurm", WITHOUT_ACCOUNTING)
    write_example(tmp_path)
    own_snakemake(tmp_path, "--profile", "profile")
    assert_example_is_right(tmp_path)
    (tmp_path / "first_bin.txt").unlink()  # now the user's job is the only one
    own_snakemake(tmp_path, "--profile", "profile")
    assert_example_is_right(tmp_path)


def test_a_launcher_that_starts_separate_worlds_is_an_error(tmp_path):
    survey(tmp_path, "a")
    launcher = {"default-resources": {"launcher": "'srun --mpi=none'"}}
    start(tmp_path, "slurm", WITHOUT_ACCOUNTING | launcher)
    target = "results/counts/DD/a/0.h5"
    finished = run(tmp_path, SURVEY | {"ranks": 2}, target, "--profile", "profile")
    assert finished.returncode == 1
    assert (
        "failed: mock a: this job asked for 2 MPI ranks, but runs in a world of 1"
        in finished.stderr
    )
    assert not (tmp_path / target).exists()


def test_two_ranks_and_chunks_through_the_generic_profile(tmp_path):
    files = survey(tmp_path, "b")
    (probe := tmp_path / "status.sh").write_text(PROBE)
    probe.chmod(0o755)
    site = {
        "cluster-generic-submit-cmd": "sbatch --parsable --ntasks {resources.tasks} "
        "--time {resources.runtime} --mem {resources.mem_mb} --output .snakemake/%j.log",
        "cluster-generic-cancel-cmd": "scancel",
        "cluster-generic-status-cmd": "./status.sh",
        "seconds-between-status-checks": 2,
        "default-resources": {"launcher": "'srun --mpi=pmi2'"},
        "retries": 0,
    }
    start(tmp_path, "cluster", site)
    target = "results/power/fine/b.h5"
    finished = run(tmp_path, SURVEY | {"ranks": 2, "chunks": 2}, target, "--profile", "profile")
    assert finished.returncode == 0, finished.stderr
    assert_right(tmp_path / "results", files, "b")
    assert receipt(tmp_path / "results", "count/RR/shared/1")["ranks"] == 2


def test_the_slurm_profile_of_format_1(tmp_path):
    files = survey(tmp_path, "ab")
    (tmp_path / "profile").mkdir()
    path = shutil.copy(ROOT / "tests/data/format_1/profile.yaml", tmp_path / "profile")
    edit(Path(path), WITHOUT_ACCOUNTING)
    line = ("--profile", "profile", "--until", "measure_batch")
    finished = run(tmp_path, SURVEY | {"ranks": 2}, *line)
    assert finished.returncode == 0, finished.stderr
    assert_right(tmp_path / "results", files, "ab")


@pytest.mark.parametrize(
    ("ranks", "threads", "options", "warned"),
    [(2, 1, "", False), (1, 2, "", False), (1, 2, "--bind-to hwthread", True)],
)
def test_open_mpi_gives_threads_their_cores(ranks, threads, options, warned, tmp_path, monkeypatch):
    settings = {
        "MPI4PY_LIBMPI": "libmpi.so.40",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_btl": "self,vader",
        "OMPI_MCA_rmaps_base_oversubscribe": str(int(ranks > 1)),  # two cores may be one's threads
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    files = survey(tmp_path, "ab")
    start(tmp_path, "local", {"default-resources": {"launcher": f"'mpiexec.openmpi {options}'"}})
    config = SURVEY | {"ranks": ranks, "threads": threads}
    finished = run(tmp_path, config, "--profile", "profile", "--until", "measure_batch")
    assert finished.returncode == 0, finished.stderr
    assert_right(tmp_path / "results", files, "ab")
    assert receipt(tmp_path / "results", "count/RR/shared/0")["ranks"] == ranks
    assert ("2 threads have only 1 core" in finished.stderr) == warned
