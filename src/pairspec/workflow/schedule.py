"""The work of one run: the jobs that must run, their batches, and their job files.

A job file tells `pairspec stage` all that it needs to know about one job or one batch. The job
files are written when a run starts, so later edits of the config do not affect that run.
"""

import shutil
import time
import uuid
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

from pairspec.workflow.batches import Batch, pack, pack_readings
from pairspec.workflow.jobs import THREADED, UNDER_MPI, Job, Needs, read_json, write_json
from pairspec.workflow.plan import AnyPlan

FOLDER = ".run"  # holds the job files, in the output folder; each run empties it
BATCH = "batch"  # takes the place of the stage in the paths of a batch


def job_file_path(root: str, stage: str, name: str) -> str:
    """Returns the path of the job file of a job or a batch. `root` is the output folder."""
    return f"{root}/{FOLDER}/{stage}/{name}.json"


def done_path(root: str, name: str) -> str:
    """Returns the path of the file that a batch writes when all its mocks are measured."""
    return f"{root}/{FOLDER}/{BATCH}/{name}.done"


def read_needs(root: str, stage: str, name: str) -> Needs:
    """Reads a job's needs from its job file. A job that is not due has no file and no needs."""
    return Needs(*read_json(job_file_path(root, stage, name)).get("needs", ()))


class Schedule:
    """The jobs that one run must do, divided into batches and single jobs.

    Attributes:
        plan: All jobs of the config, done or not.
        due: The jobs that must run, as the keys of a dictionary.
        run: A unique name for this run.
        batches: The batches, by name. There are none unless `batched` is true.
        batch_of: The batch of each job that is in one.
        single: The due jobs that are in no batch.
    """

    def __init__(self, plan: AnyPlan, due: Sequence[Job], batched: bool, cores: int = 1) -> None:
        self.plan, self.due = plan, dict.fromkeys(due)
        # Batches are named after the run, because each run may put different mocks in them.
        self.run = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        mocks = ([x for x in jobs if x in self.due] for jobs in plan.own_jobs.values())
        batches = pack(mocks, plan.config, cores, self.run) if batched else []
        if batched:
            shared = (job for job in due if job not in plan.owners)
            batches += pack_readings(shared, plan.config, self.run)
        self.batches = {batch.name: batch for batch in batches}
        self.batch_of = {job: batch for batch in batches for job in batch.jobs}
        self.single = [job for job in due if job not in self.batch_of]
        self._common: dict[str, Any] = {}  # what all job files share; empty until `save`

    def add(self, job: Job) -> None:
        """Makes a job due, unless it is done. The same goes for the jobs that make its inputs."""
        if job in self.due or job.is_done():
            return
        for source, _ in job.sources:
            self.add(source)
        self.due[job] = None
        self.single.append(job)
        if self._common:
            self._save_job(job)

    def needs(self, job: Job) -> Needs:
        """Returns the time, memory and cores of a job that runs outside a batch."""
        ranks = self.plan.config.ranks if job.stage in UNDER_MPI else 1
        threads = self.plan.config.threads if job.stage in THREADED else 1
        return Needs(job.cost.seconds / ranks / threads, job.cost.memory, ranks, threads)

    def save(self, latency: float) -> None:
        """Writes the job files of this run, and deletes those of earlier runs.

        Each job will wait for at most `latency` seconds for the files of another node to appear.
        """
        root = self.plan.root
        shutil.rmtree(Path(root, FOLDER), ignore_errors=True)
        self._common = {"root": root, "run": self.run, "latency": latency}
        for job in self.single:
            self._save_job(job)
        for name, batch in self.batches.items():
            write_json(job_file_path(root, BATCH, name), self._common | self._contents(batch))

    def _save_job(self, job: Job) -> None:
        contents = {"needs": self.needs(job), "job": job.entry()}
        write_json(job_file_path(self.plan.root, job.stage, job.full_name), self._common | contents)

    def _contents(self, batch: Batch) -> dict[str, Any]:
        """Returns the part of a batch's job file that describes the batch."""
        mocks = [
            [self._steps(list(own)) for _, own in groupby(jobs, attrgetter("sample"))]
            for jobs in batch.mocks
        ]
        done = done_path(self.plan.root, batch.name)
        return {"needs": batch.needs, "mocks": mocks, "workers": batch.workers, "done": done}

    def _steps(self, jobs: list[Job]) -> dict[str, Any]:
        """Describes the `jobs` of one mock in one sample."""
        entries = [job.entry() | {"reads": job.user_files} for job in jobs]
        return {"subject": jobs[-1].label, "jobs": entries, "temporary": self._temporary(jobs)}

    def _temporary(self, jobs: list[Job]) -> list[str]:
        """Returns the large files to delete after the `jobs` of one mock in one sample.

        They are the subsets of its own randoms, unless the config keeps those, and the randoms that
        its reconstruction has shifted. A file that a job outside the batches still needs is kept.
        """
        plan = self.plan.samples[jobs[-1].sample]
        own = plan.own_jobs.get(plan.owners.get(jobs[-1], ""), [])
        stages = ["reconstruct"] + ["split"] * (not plan.config.keeps_subsets)
        large = (job.outputs[-1] for job in own if job.stage in stages)
        return [path for path in large if path not in self._awaited]

    @cached_property
    def _awaited(self) -> set[str]:
        """The inputs of the single jobs that may run after a batch, such as a theory's."""
        others = (job for job in self.single if job not in self.plan.owners)
        return {path for job in others for path in job.inputs}
