"""What a job asks of the scheduler, and the command that starts it on its cores."""

import math
import os
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

from pairspec.workflow import cost
from pairspec.workflow.jobs import THREAD_VARIABLES, Needs

DEFAULT_MPI = "default"  # for the resource `mpi`, whose mere presence tells Slurm's plugin of MPI

# Open MPI binds each rank to one core, whatever its threads, and gives all jobs the same cores.
# These are its switches in versions 4 and 5; other launchers ignore them.
_UNBOUND = ("OMPI_MCA_hwloc_base_binding_policy", "PRTE_MCA_hwloc_default_binding_policy")


def megabytes(needs: Needs, attempt: int, submitted: bool) -> int:
    """With a margin that doubles at each new attempt."""
    memory = needs.memory + cost.SNAKEMAKE_BYTES * submitted
    return math.ceil(0.75 * 2.0**attempt * memory / 1e6)


def minutes(needs: Needs, attempt: int) -> int:
    """Likewise."""
    seconds = needs.seconds + cost.SNAKEMAKE_SECONDS
    return math.ceil(2.0 ** (attempt - 1) * (5 + cost.MARGIN * seconds / 60))


def launch_command(resources: Any, submitted: bool, in_conda: bool) -> str:
    """What comes before `pairspec stage`.

    A submitted job of one rank is in its place already. A job that was not submitted takes the
    profile's launcher in any case, since that is how it reaches the other nodes of an allocation.
    """
    ranks, threads = resources.tasks, resources.cpus_per_task
    # Snakemake sets these to the threads of the whole job, which every rank would then take.
    limits = "env " + " ".join(f"{name}={threads}" for name in THREAD_VARIABLES)
    launcher = resources.get("mpi") or DEFAULT_MPI
    if launcher == DEFAULT_MPI:
        launcher = resources.get("launcher")
    if ranks == 1 and (submitted or not launcher):
        return limits

    launcher = launcher or ("mpiexec" if in_conda else _local_launcher())
    if not re.search("bind|map-by|rankfile|cpu-(set|list)", launcher):
        unset = [f"{name}=none" for name in _UNBOUND if name not in os.environ]
        launcher = " ".join([*unset, launcher])
    per_core = math.ceil(resources.mem_mb / ranks / threads)
    for name, value in {"ranks": ranks, "threads": threads, "mem_mb_per_cpu": per_core}.items():
        launcher = launcher.replace(f"{{{name}}}", str(value))
    return f"{launcher} -n {ranks} {limits}"


def expose_commands() -> None:
    """Lets jobs find this installation's commands, though its environment was never activated."""
    own, path = sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)
    # A system Python's folder goes last, or its mpiexec would hide that of a loaded module.
    os.environ["PATH"] = os.pathsep.join(
        [own, path] if sys.prefix != sys.base_prefix else [path, own]
    )


def _local_launcher() -> str:
    """Of the MPI extra's two launchers, gforker is the one that opens no network port."""
    gforker = Path(sysconfig.get_path("scripts"), "mpiexec.gforker")
    return gforker.name if gforker.exists() else "mpiexec"
