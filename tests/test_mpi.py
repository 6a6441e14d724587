"""Jobs on real MPI ranks."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from suites import FINE, SURVEY, assert_same, job_files, mock, randoms, work, write

from pairspec import power_spectrum
from pairspec.workflow.schedule import job_file_path

PRELUDE = """
import os, signal
from pairspec.workflow.mpi import failing_together, join_world
"""


def on_ranks(ranks, *arguments):
    """A job that hangs fails by the time-out."""
    launcher = Path(sysconfig.get_path("scripts"), "mpiexec.gforker")
    line = [launcher if launcher.exists() else "mpiexec", "-n", str(ranks), sys.executable]
    return subprocess.run([*line, *arguments], capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(("launched", "asked"), [(1, 2), (3, 2)])
def test_a_world_of_the_wrong_size_is_an_error(launched, asked):
    finished = on_ranks(launched, "-c", f"{PRELUDE}with failing_together(): join_world({asked})")
    assert finished.returncode != 0
    assert f"asked for {asked} MPI ranks, but runs in a world of {launched}" in finished.stderr


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("failure", ["1 / 0", "os.kill(os.getpid(), signal.SIGKILL)"])
def test_a_rank_that_raises_or_is_killed_ends_the_job(failure, rank):
    program = f"""{PRELUDE}
with failing_together():
    world = join_world(2)
    world.lack_of_cores(1)  # waits for both ranks, as a job does before it counts
    if world.rank == {rank}:
        {failure}
    signal.pause()
"""
    finished = on_ranks(2, "-c", program)
    assert finished.returncode != 0
    assert ("ZeroDivisionError" in finished.stderr) == (failure == "1 / 0")


def test_a_message_beyond_ascii_survives_the_launcher():
    program = f"{PRELUDE}with failing_together(): join_world(2); open('\\u03a9 absent')"
    assert "\\u03a9 absent" in on_ranks(2, "-c", program).stderr


@pytest.mark.slow
def test_more_ranks_and_chunks_than_there_is_work_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = write(tmp_path, mock_a=mock(1, 200), randoms=randoms(size=500))
    config = SURVEY | {"chunks": 3, "subsets": 1}
    work(config)
    pairs = []
    for term in ("DD", "DR"):
        shutil.rmtree(f"results/counts/{term}")
    Path("results/power/fine/a.h5").unlink()
    for job in job_files(config, batched=False).single:
        if job.stage == "count" and not job.name.startswith("RR"):
            stage = ["-m", "pairspec", "stage", "--ranks", "3", "--threads", "2"]
            finished = on_ranks(3, *stage, job_file_path("results", job.stage, job.name))
            assert finished.returncode == 0, finished.stderr
            pairs.append(finished.stderr.split()[-3])
    assert "0" in pairs
    assert work(config) == []
    expected = power_spectrum(files["mock_a"], files["randoms"], **FINE, subsets=1)
    assert np.isfinite(expected.multipoles).all()
    assert_same("results/power/fine/a.h5", expected)


@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="it binds to two cores")
@pytest.mark.parametrize(
    ("core", "threads", "warning"),
    [
        ("cores[world.rank]", 1, ""),
        ("cores[0]", 1, "2 threads have only 1 core"),
        ("cores[world.rank]", 2, "2 threads have only 1 core"),
    ],
)
def test_threads_that_lack_their_cores_are_noticed(core, threads, warning):
    program = f"""{PRELUDE}
world, cores = join_world(2), sorted(os.sched_getaffinity(0))
os.sched_setaffinity(0, [{core}])
assert world.lack_of_cores({threads}).partition(",")[0] == {warning!r}
"""
    finished = on_ranks(2, "-c", program)
    assert finished.returncode == 0, finished.stderr
