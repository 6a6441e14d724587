"""The memory and time that a job asks a scheduler for, and the command that starts the job."""

import math
import os
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

from pairspec.workflow import cost
from pairspec.workflow.jobs import THREAD_VARIABLES, Needs

DEFAULT_MPI = "default"  # any value of the resource `mpi` tells Slurm's plugin that a job uses MPI

# Open MPI binds each rank to one core, however many threads it has, and gives all jobs the same
# cores. These variables turn that off in versions 4 and 5. Other launchers ignore them.
_UNBOUND = ("OMPI_MCA_hwloc_base_binding_policy", "PRTE_MCA_hwloc_default_binding_policy")

# The settings of PyPI's MPICH on one Linux machine.
# - MPICH 5 names a job's shared memory after the launcher's process id, and a job that is killed
#   leaves it behind. A later job with the same id would read the old messages. With NOLOCAL the
#   ranks talk through the library UCX, which has no such fault.
# - UCX must use shared memory alone, or each rank would listen on a network port.
_ONE_MACHINE = {"MPIR_CVAR_NOLOCAL": "1", "UCX_TLS": "self,sm"}


def megabytes(needs: Needs, attempt: int, submitted: bool) -> int:
    """Returns the megabytes to ask for: 1.5 times the estimate, doubled at each new attempt.

    The first attempt is number 1. A `submitted` job also needs memory for Snakemake itself.
    """
    memory = needs.memory + cost.SNAKEMAKE_BYTES * submitted
    return math.ceil(1.5 * 2.0 ** (attempt - 1) * memory / 1e6)


def minutes(needs: Needs, attempt: int) -> int:
    """Returns the minutes to ask for: the estimate with a margin, doubled at each new attempt."""
    seconds = needs.seconds + cost.SNAKEMAKE_SECONDS
    return math.ceil(2.0 ** (attempt - 1) * (5 + cost.MARGIN * seconds / 60))


def launch_command(resources: Any, submitted: bool, in_conda: bool) -> str:
    """Returns the start of a job's shell command: the MPI launcher and the limits on threads.

    A job of one rank that was `submitted` to a queue needs no launcher, since it is already on its
    node. A job that was not submitted uses the profile's launcher even for one rank, because that
    is how it reaches the other nodes of an allocation.
    """
    ranks, threads = resources.tasks, resources.cpus_per_task
    # Snakemake sets these variables to the cores of the whole job, which is too many for one rank.
    limits = "env " + " ".join(f"{name}={threads}" for name in THREAD_VARIABLES)
    launcher = resources.get("mpi") or DEFAULT_MPI
    if launcher == DEFAULT_MPI:
        launcher = resources.get("launcher")
    if ranks == 1 and (submitted or not launcher):
        return limits

    launcher = launcher or ("mpiexec" if in_conda else local_launcher())
    if not re.search("bind|map-by|rankfile|cpu-(set|list)", launcher):
        launcher = _with_defaults(dict.fromkeys(_UNBOUND, "none"), launcher)
    per_core = math.ceil(resources.mem_mb / ranks / threads)
    for name, value in {"ranks": ranks, "threads": threads, "mem_mb_per_cpu": per_core}.items():
        launcher = launcher.replace(f"{{{name}}}", str(value))
    return f"{launcher} -n {ranks} {limits}"


def expose_commands() -> None:
    """Adds this installation's commands to PATH, for jobs whose environment is not activated."""
    own, path = sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)
    # A system Python's folder goes last, or its mpiexec would hide that of a loaded module.
    folders = [own, path] if sys.prefix != sys.base_prefix else [path, own]
    os.environ["PATH"] = os.pathsep.join(folders)


def local_launcher() -> str:
    """Returns the launcher for one machine: gforker if installed, as it opens no network port."""
    gforker = Path(sysconfig.get_path("scripts"), "mpiexec.gforker")
    if not gforker.exists():
        return "mpiexec"
    return _with_defaults(_ONE_MACHINE if sys.platform == "linux" else {}, gforker.name)


def _with_defaults(variables: dict[str, str], command: str) -> str:
    """Returns a shell command that sets those `variables` which the user has not set."""
    unset = [f"{name}={value}" for name, value in variables.items() if name not in os.environ]
    return " ".join([*unset, command])
