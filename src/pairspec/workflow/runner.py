"""Runs one job, and writes a receipt with its outcome, warnings, time and memory."""

import os
import resource
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import InputError, warn
from pairspec.files import atomic
from pairspec.files.records import stamp
from pairspec.workflow import integrity, stages
from pairspec.workflow.jobs import read_json, write_json
from pairspec.workflow.mpi import join_world
from pairspec.workflow.wording import naming_keys, with_config_keys

KILLED = "its job was stopped before the end: by an interrupt, or for lack of time or memory"


class LateInputError(InputError):
    """An input of a job is not up to date. A new run makes it, or waits for it again."""


class Run(NamedTuple):
    """The settings that all jobs of a run share.

    Attributes:
        root: The output folder.
        name: The name of the run, which each receipt records.
        latency: The seconds to wait for a file from another node to appear.
        in_batch: Whether the jobs run within a batch.
        warning: A warning about the whole batch. Each of its jobs records it.
    """

    root: str
    name: str = ""
    latency: float = 0
    in_batch: bool = False
    warning: str = ""

    def attempt(self, job: dict[str, Any], error: Exception | None = None) -> dict[str, Any]:
        """Returns the receipt for a job that raised this `error`, or else was killed.

        The failure is "lasting" if the same job would fail again on a sound machine.
        """
        cause = KILLED if error is None else str(error) or repr(error)
        lasting = not isinstance(error, OSError | MemoryError | LateInputError | None)
        failure = {"errors": [cause], "lasting": lasting}
        return stamp("receipt") | {"attempted": job["lineage"], "run": self.name} | failure


def run_job(job: dict[str, Any], run: Run, ranks: int = 1, threads: int = 1) -> None:
    """Runs a job on `ranks` MPI ranks of `threads` threads each, and writes its receipt.

    `job` is an entry of a job file, as `Job.entry` makes it.
    """
    receipt, outputs = Path(job["receipt"]), job["outputs"]
    receipt.unlink(missing_ok=True)
    with _noting_errors(job, run), naming_keys(), _noting_warnings() as remarks:
        world = join_world(ranks)
        if world.rank == 0:  # a killed job can write nothing, so this is written first
            write_json(receipt, run.attempt(job))
        if warning := run.warning if run.in_batch else world.lack_of_cores(threads):
            warn(warning)
        _await_sources(job["sources"], run.latency)
        stage = _stage(job["stage"])
        task = stages.Task(job["inputs"], outputs, Path(run.root), world, threads)
        clock, cpu = time.monotonic(), time.process_time()
        stage(task, **job["settings"])
        for output, copy in zip(outputs, job["copies"], strict=False):
            with atomic(copy) as temporary:
                shutil.copyfile(output, temporary)

        start = 0 if run.in_batch else cpu  # CPU time of Python's start; counts as elapsed too
        if used := _usage(task, clock - start, cpu - start, start):
            files = {"outputs": [*outputs, *job["copies"]], "extras": task.extras}
            record = {x: [os.path.relpath(z, job["root"]) for z in y] for x, y in files.items()}
            seals = integrity.seals_of(job["root"], record["outputs"] + record["extras"])
            done = {"lineage": job["lineage"], "run": run.name, "warnings": remarks, "seals": seals}
            write_json(receipt, stamp("receipt") | done | used | record)


def _stage(name: str) -> Any:
    """Returns the function that does the work of a stage. It has the stage's name."""
    for module in ("stages", "covariances", "models", "figures"):  # the later ones import slowly
        if function := getattr(import_module(f"pairspec.workflow.{module}"), name, None):
            return function
    raise KeyError(name)


def _await_sources(lineages: dict[str, str], latency: float) -> None:
    """Waits for at most `latency` seconds until each input's receipt has the planned lineage.

    `lineages` is keyed by the path of the receipt. The check is needed because Snakemake is not
    shown every input.
    """
    deadline = time.monotonic() + latency
    for receipt, lineage in lineages.items():
        while read_json(receipt).get("lineage") != lineage:
            if time.monotonic() >= deadline:
                raise LateInputError(f"an input is not up to date, as {receipt} shows: run again")
            time.sleep(0.5)


def _usage(task: stages.Task, clock: float, cpu: float, start: float) -> dict[str, float]:
    """Returns a job's seconds and peak bytes on rank 0, and an empty dictionary on other ranks.

    `clock` and `cpu` are the readings of the two clocks from which time is measured, and `start` is
    the CPU time that Python took to start. CPU times and memory are summed over the ranks.
    """
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    own = np.array([time.process_time() - cpu, start, task.kernel_seconds, peak])
    total = task.world.total(own)
    if total is None:
        return {}
    used = dict(zip(("cpu", "start", "kernel", "memory"), total.tolist(), strict=True))
    return used | {"elapsed": time.monotonic() - clock, "ranks": task.world.size}


@contextmanager
def _noting_errors(job: dict[str, Any], run: Run) -> Iterator[None]:
    """Writes any error into the job's receipt, and then raises it again."""
    try:
        yield
    except Exception as error:
        with suppress(OSError):
            write_json(job["receipt"], run.attempt(job, error))
        raise


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Yields a list that collects the warnings. They are also shown as usual.

    The list goes into the receipt, because on a cluster nobody watches a job's output.
    """
    remarks: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *details: object, **named: object) -> None:
        remarks.append(with_config_keys(str(message)))
        show(type(message)(remarks[-1]), *details, **named)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield remarks
