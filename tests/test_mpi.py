"""Jobs on real MPI ranks."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from suites import FINE, SURVEY, assert_same, job_files, mock, randoms, work, write

from pairspec import power_spectrum
from pairspec.workflow.placement import local_launcher
from pairspec.workflow.schedule import job_file_path

PRELUDE = """
import os, signal
from pairspec.workflow.mpi import failing_together, join_world
"""


SCRIPTS = sysconfig.get_path("scripts")
with_pypi_mpich = pytest.mark.skipif(
    sys.platform != "linux" or not Path(SCRIPTS, "mpiexec.gforker").exists(),
    reason="it needs Linux and the extra 'mpi'",
)


def shared_memory_prefix(process):
    """MPICH 5 names a job's shared memory by the FNV-1a hash of its launcher's process id."""
    digest = 2166136261
    for byte in f"kvs_{process}_0".encode():
        digest = (digest ^ byte) * 16777619 % 2**32
    return f"mpich_shm_{digest:x}_"


def on_ranks(ranks, *arguments, inherited=()):
    """Runs Python under the launcher of a local run. A job that hangs fails by the time-out.

    The job finds the shared memory `inherited`, as if an earlier job had had its process id. What
    it leaves is removed, and returned as `left`.
    """
    command = shlex.join(map(str, ["-n", ranks, sys.executable, *arguments]))
    line = f"read go; PATH={shlex.quote(SCRIPTS)}:$PATH; exec env {local_launcher()} {command}"
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(line, shell=True, text=True, **pipes) as job:
        prefix = shared_memory_prefix(job.pid)
        for node, content in enumerate(inherited):
            Path(f"/dev/shm/{prefix}{node}").write_bytes(content)
        try:
            output = job.communicate("\n", timeout=300)
        finally:
            job.terminate()
    finished = subprocess.CompletedProcess(line, job.returncode, *output)
    finished.left = []
    for path in sorted(Path("/dev/shm").glob(f"{prefix}*")):
        finished.left.append(path.read_bytes())
        path.unlink()
    return finished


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


@with_pypi_mpich
def test_a_job_is_not_disturbed_by_the_shared_memory_of_a_killed_job():
    # One rank starts MPI late, so the other would find the old state and not wait for it.
    start = f"""{PRELUDE}
import time
time.sleep(0.5 * int(os.environ["PMI_RANK"]))
world = join_world(2)
world.lack_of_cores(1)
"""
    killed = on_ranks(2, "-c", f"{start}os.kill(os.getpid(), signal.SIGKILL)")
    if not killed.left:
        pytest.skip("this MPICH leaves no shared memory behind")
    total = f"{start}assert world.total(world.rank + 1) == [3, None][world.rank]"
    finished = on_ranks(2, "-c", total, inherited=killed.left)
    assert finished.returncode == 0, finished.stderr


@with_pypi_mpich
def test_the_ranks_of_a_local_run_open_no_network_port():
    program = f"""{PRELUDE}
import psutil
join_world(2).lack_of_cores(1)
assert not psutil.Process().net_connections("inet")
"""
    finished = on_ranks(2, "-c", program)
    assert finished.returncode == 0, finished.stderr


@with_pypi_mpich
def test_a_user_keeps_their_own_settings_of_mpi(monkeypatch):
    monkeypatch.setenv("UCX_TLS", "tcp")
    monkeypatch.delenv("MPIR_CVAR_NOLOCAL", raising=False)
    assert local_launcher() == "MPIR_CVAR_NOLOCAL=1 mpiexec.gforker"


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
