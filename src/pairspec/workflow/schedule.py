"""The work of one run: the jobs that are due, their batches, and the orders for both.

An order is a file that tells `pairspec stage` all that it needs to know. The orders are written
when a run starts, so later edits of the config do not reach that run.
"""

import shutil
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pairspec.workflow.batches import Batch, pack
from pairspec.workflow.jobs import THREADED, UNDER_MPI, Job, Needs, read_json, write_json
from pairspec.workflow.plan import Plan

FOLDER = ".run"  # in the output folder; each run empties it
BATCH = "batch"  # stands for a stage in the paths of batches


def order_path(root: str, stage: str, name: str) -> str:
    return f"{root}/{FOLDER}/{stage}/{name}.json"


def done_path(root: str, name: str) -> str:
    """A batch writes this file when all of its mocks are measured."""
    return f"{root}/{FOLDER}/{BATCH}/{name}.done"


def read_needs(root: str, stage: str, name: str) -> Needs:
    """A job without an order is not due, and needs nothing."""
    return Needs(*read_json(order_path(root, stage, name)).get("needs", ()))


class Schedule:
    def __init__(self, plan: Plan, due: Sequence[Job], batched: bool, cores: int = 1) -> None:
        self.plan, self.due = plan, dict.fromkeys(due)
        # Batches hold other mocks in each run, so no name is used twice.
        self.run = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        mocks = ([x for x in jobs if x in self.due] for jobs in plan.own_jobs.values())
        batches = pack(mocks, plan.config, cores, self.run) if batched else []
        self.batches = {batch.name: batch for batch in batches}
        self.batch_of = {job: batch for batch in batches for job in batch.jobs}
        self.single = [job for job in due if job not in self.batch_of]
        self._common: dict[str, Any] = {}  # to all orders, once they are saved

    def add(self, job: Job) -> None:
        """Makes a job due if it is not done, with the jobs that it needs."""
        if job in self.due or job.is_done():
            return
        for source, _ in job.sources:
            self.add(source)
        self.due[job] = None
        self.single.append(job)
        if self._common:
            self._save_job(job)

    def needs(self, job: Job) -> Needs:
        ranks = self.plan.config.ranks if job.stage in UNDER_MPI else 1
        threads = self.plan.config.threads if job.stage in THREADED else 1
        return Needs(job.cost.seconds / ranks / threads, job.cost.memory, ranks, threads)

    def save(self, latency: float) -> None:
        """A job waits for `latency` seconds at most until the files of another node appear."""
        root = self.plan.root
        shutil.rmtree(Path(root, FOLDER), ignore_errors=True)
        self._common = {"root": root, "run": self.run, "latency": latency}
        for job in self.single:
            self._save_job(job)
        for name, batch in self.batches.items():
            write_json(order_path(root, BATCH, name), self._common | self._order(batch))

    def _save_job(self, job: Job) -> None:
        order = {"needs": self.needs(job), "job": job.order()}
        write_json(order_path(job.root, job.stage, job.name), self._common | order)

    def _order(self, batch: Batch) -> dict[str, Any]:
        mocks = [
            {
                "subject": jobs[-1].subject,
                "jobs": [job.order() for job in jobs],
                "temporary": self._temporary(jobs),
            }
            for jobs in batch.mocks
        ]
        done = done_path(self.plan.root, batch.name)
        return {"needs": batch.needs, "mocks": mocks, "workers": batch.workers, "done": done}

    def _temporary(self, jobs: list[Job]) -> list[str]:
        """The subsets of a mock's own randoms, which are large and serve only its RR."""
        if self.plan.config.keeps_subsets:
            return []
        own = self.plan.own_jobs[self.plan.owners[jobs[-1]]]
        return [job.outputs[0] for job in own if job.stage == "split"]
