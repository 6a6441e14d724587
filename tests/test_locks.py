"""File systems without locks. A preloaded library makes flock fail as Cray's DVS and NFS do."""

import errno
import os
import subprocess
import sys

import h5py
import pytest
from conftest import ROOT, spawn
from suites import FINE, SURVEY, assert_same, mock, randoms, run, write

from pairspec import Catalog, InputError, load, power_spectrum, save, write_catalog

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs LD_PRELOAD")


def break_locks(number, folder, monkeypatch):
    source = f"#include <errno.h>\nint flock(int file, int how) {{ errno = {number}; return -1; }}"
    build = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", folder / "flock.so"]
    subprocess.run(build, input=source, text=True, check=True)
    monkeypatch.setenv("LD_PRELOAD", str(folder / "flock.so"))
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)


@pytest.mark.parametrize("number", [524, errno.ENOLCK])
@pytest.mark.slow
def test_catalogues_and_results_in_hdf5(number, tmp_path, monkeypatch):
    write_catalog(Catalog((rows := mock(1))[:, :3], rows[:, 3]), tmp_path / "galaxies.h5")
    write(tmp_path, randoms=randoms())
    break_locks(number, tmp_path, monkeypatch)
    plain = [sys.executable, "-c", "import h5py; h5py.File('galaxies.h5')"]
    assert subprocess.run(plain, cwd=tmp_path, capture_output=True).returncode

    for line in (
        "power galaxies.h5 --randoms randoms.txt --r0 25 --k 0.2:2:0.3 -o first.h5",
        "power first.h5 --r0 25 --k 0.2:1:0.4 --ells 0,2 -o second.h5",
    ):
        finished = spawn(*line.split(), cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
    assert_same(tmp_path / "second.h5", power_spectrum(rows, randoms(), **FINE), 1e-4)


def test_a_file_that_is_being_written_is_still_refused(tmp_path):
    save(power_spectrum(mock(1), randoms(), **FINE), path := tmp_path / "power.h5")
    with h5py.File(path):  # the user's own reader is no obstacle
        load(path)
    writer = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", writer, path], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(InputError, match=os.strerror(errno.EAGAIN)):
            load(path)
        process.communicate(b"\n")


@pytest.mark.slow
def test_the_workflow_and_the_commands_of_the_manual(tmp_path, monkeypatch):
    break_locks(524, tmp_path, monkeypatch)
    files = write(tmp_path, mock_a=mock(1), mock_b=mock(2), randoms=randoms())
    finished = run(tmp_path, SURVEY | {"mesh": True, "ranks": 2})
    assert finished.returncode == 0, finished.stderr
    expected = power_spectrum(files["mock_b"], files["randoms"], **FINE, mesh=True)
    assert_same(tmp_path / "results/power/fine/b.h5", expected)

    tests = [ROOT / "tests/test_project.py", "-k", "command_line or tutorial"]
    line = [sys.executable, "-m", "pytest", *tests, "--basetemp", tmp_path / "manual"]
    finished = subprocess.run(line, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
