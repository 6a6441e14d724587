"""All that the rules ask of Python. They hold no logic of their own."""

import fcntl
import inspect
import math
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from snakemake.logging import logger
from snakemake_interface_common.exceptions import WorkflowError

from pairspec.base import InputError
from pairspec.workflow import cost, summary
from pairspec.workflow.config import Config, parse_config
from pairspec.workflow.jobs import Job
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import link_root, visible_root
from pairspec.workflow.plan import Plan

Function = TypeVar("Function", bound=Callable[..., Any])

_UNDER_MPI = ("count", "triples", "omega")
_UNSET = "default"  # of the resource `mpi`, whose mere presence tells Slurm's plugin of MPI


class Bridge:
    """Most methods take a stage, and return a function of a rule's wildcards."""

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self._workflow = workflow
        self._saved = None
        with _as_workflow_errors():
            if not workflow.is_main_process:
                output = os.path.expanduser(config.get("output", "results"))  # noqa: PTH111
                self._saved = Manifest.load(Path(output))
            self.config: Config = self._saved.config if self._saved else parse_config(config)
        self._root = visible_root(self.config.output)
        link_root(self.config.output)
        expose_commands()

    @cached_property
    def plan(self) -> Plan:
        with _as_workflow_errors():
            return Plan(self._saved or Manifest.resolve(self.config))

    def path(self, relative: str) -> str:
        return f"{self._root}/{relative}"

    def paths(self, folder: str, files: Sequence[str]) -> list[str]:
        return [self.path(f"{folder}/{file}") for file in files]

    def results(self) -> list[str]:
        """The outputs of one sample, as Plan lists them."""
        folders = (f"{each.folder}/{name}" for name, each in self.config.statistics.items())
        return [path for x in folders for path in self.paths(x, ["{name}.h5", "{name}.txt"])]

    def jackknives(self) -> list[str]:
        files = ["jackknife.h5", "jackknife.txt"]
        return [
            path
            for name in self.config.two_point_groups
            for path in self.paths(f"covariance/{name}", files)
        ]

    def targets(self, wildcards: Any) -> list[str]:
        return self.plan.targets()

    def inputs(self, stage: str) -> Callable[[Any], list[str]]:
        def of(wildcards: Any) -> list[str]:
            job = self._job(stage, wildcards)
            # Snakemake makes what is missing. What is there but out of date, it must be told.
            stale = (
                not self._saved and any(map(os.path.exists, job.outputs)) and not job.is_current()
            )
            if stale and self._workflow.dag is not None:
                self._workflow.dag.forcefiles.update(job.outputs)
            return job.inputs

        return _signed(of)

    def order(self, stage: str) -> Callable[[Any], str]:
        return _signed(lambda wildcards: self._job(stage, wildcards).order())

    def resources(self, stage: str) -> dict[str, Any]:
        """The estimate of `pairspec plan`, with a margin that doubles at each new attempt."""
        ranks = self.config.ranks if stage in _UNDER_MPI else 1
        threads = self.config.threads if stage in (*_UNDER_MPI, "smooth", "jackknife") else 1

        def mem_mb(wildcards: Any, attempt: int) -> int:
            return math.ceil(0.75 * 2.0**attempt * self._job(stage, wildcards).cost.memory / 1e6)

        def runtime(wildcards: Any, attempt: int) -> int:
            minutes = self._job(stage, wildcards).cost.seconds / 60 / ranks / threads
            return math.ceil(2.0 ** (attempt - 1) * (5 + cost.MARGIN * minutes))

        resources: dict[str, Any] = {"mem_mb": _signed(mem_mb), "runtime": _signed(runtime)}
        resources |= {"tasks": ranks, "cpus_per_task": threads}
        return resources | ({"mpi": _UNSET} if ranks > 1 else {})  # refused on a single task

    @staticmethod
    def launcher(wildcards: Any, resources: Any) -> str:
        if resources.tasks == 1:
            return ""
        command = resources.get("mpi", _UNSET)
        if command == _UNSET:
            command = resources.get("launcher") or _local_launcher()
        return f"{command} -n {resources.tasks}".replace("{threads}", str(resources.cpus_per_task))

    def start(self) -> None:
        """Claims the output folder, clears what killed jobs left in it, and saves the manifest."""
        root = Path(self.config.output)
        root.mkdir(parents=True, exist_ok=True)
        # Unlike Snakemake's lock, this one ends with its process, however that ends.
        self._lock = (root / ".lock").open("w")
        with suppress(OSError):  # some file systems have no locks
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise WorkflowError(f"another run is writing to {root}") from None
        for partial in root.rglob("." + "[0-9a-f]" * 32 + ".partial*"):
            partial.unlink(missing_ok=True)
        self.plan.manifest.save()
        _drop_rate_limit(self._workflow.scheduler)
        if moved := self.plan.retire():
            logger.warning(
                f"{len(moved)} results that are no longer wanted went to {root}/retired."
            )
        for line in summary.kept_tables(self.plan):
            logger.warning(line)

    def finish(self) -> None:
        """Repeats the jobs' warnings and errors, which have long scrolled past."""
        jobs = self.plan.jobs.values()
        for line in (*summary.warnings_of(jobs), *summary.errors_of(jobs)):
            print(line, file=sys.stderr)

    def _job(self, stage: str, wildcards: Any) -> Job:
        name = wildcards.get("name", "all")
        if (job := self.plan.jobs.get((stage, name))) is None:
            raise WorkflowError(f"this config has no job {stage} {name}")
        return job


def _drop_rate_limit(scheduler: Any) -> None:
    """Under a limit each finished job leaves a timer that wakes the scheduler every second for
    good, so that a large run spends a core on them. Snakemake's default limit is never reached.
    """
    limit = scheduler.job_rate_limiter
    if limit and (limit.max_jobs, limit.timespan) == (100, 1):
        scheduler.job_rate_limiter = None


def _signed(function: Function) -> Function:
    """Snakemake inspects a function anew at each call, which slows a large dry run."""
    vars(function)["__signature__"] = inspect.signature(function)
    return function


@contextmanager
def _as_workflow_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise WorkflowError(str(error)) from None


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
