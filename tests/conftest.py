import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import pairspec
from pairspec import cli

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

# A shell's background job inherits SIGINT as ignored, and the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each job would compile the sources anew
os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # a waiting rank of MPICH then frees its core

ROOT = Path(__file__).parents[1]
_PATHS = str(ROOT / "tests" / "startup"), os.environ.get("PYTHONPATH")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))

# The seconds after which a process is taken to hang. CI runs several steps on the same cores.
TIMEOUT = 900
REFERENCE_DATA = [
    "abacus_hod_lrg.dat",
    "cola_box",
    "linear_power.txt",
    "lsstypes",
    "mr19",
    "nonlinear_power.txt",
    "pycorr",
]


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def isa(request):
    if request.param not in pairspec.instruction_sets():
        pytest.skip(f"this processor lacks {request.param}; `make test-emulated` covers it")
    return request.param


@pytest.fixture
def few_probes(monkeypatch):
    """The radius of the close pairs is chosen from a sample of the randoms, as for a large survey.

    With all the randoms, that choice takes a third of the time of measuring a small mock.
    """
    monkeypatch.setattr("pairspec.counting.randoms._PROBES", 1000)


def reference_folder(shared):
    """Returns the folder that PAIRSPEC_REFERENCE_DATA names, or else `shared`/data.

    The test is skipped only if the variable is unset and `shared` does not exist. Otherwise the
    catalogues are expected, and the test fails if any are missing.
    """
    named = os.environ.get("PAIRSPEC_REFERENCE_DATA")
    if not named and not shared.exists():
        pytest.skip(f"no reference catalogues: no {shared}, and PAIRSPEC_REFERENCE_DATA is unset")
    folder = Path(named or shared / "data").resolve()  # some tests change directory
    if missing := [name for name in REFERENCE_DATA if not (folder / name).exists()]:
        pytest.fail(
            f"the reference catalogues in {folder} lack {', '.join(missing)}: restore them, or "
            "point PAIRSPEC_REFERENCE_DATA at a full copy",
            pytrace=False,
        )
    return folder


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's catalogues, which are not distributed with pairspec."""
    return reference_folder(ROOT.parent / "shared")


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process and in an empty folder. Returns status and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            cli.main([str(argument) for argument in arguments])
        return ended.value.code or 0, capsys.readouterr().err

    return run


def spawn(*arguments, cwd):
    """Runs pairspec in a process of its own."""
    line = [sys.executable, "-m", "pairspec", *map(str, arguments)]
    return subprocess.run(line, cwd=cwd, capture_output=True, text=True, timeout=TIMEOUT)
