"""Packs the jobs of many mocks into batches. A batch is submitted to a cluster as one job."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from pairspec.workflow import cost
from pairspec.workflow.config import Config
from pairspec.workflow.jobs import THREADED, UNDER_MPI, Job, Needs

_MEMORY_OF_A_CORE = 2e9  # bytes that a typical cluster has for each core


@dataclass(frozen=True, eq=False)
class Batch:
    """Mocks that are measured in one submission to a cluster.

    Attributes:
        name: The name of the run, a slash, and the number of the batch.
        mocks: The jobs of each mock, in the sequence in which they run.
        workers: How many mocks each rank measures at the same time. They share its threads.
        needs: The time, memory and cores that the whole batch needs.
    """

    name: str
    mocks: list[list[Job]]
    workers: int
    needs: Needs

    @property
    def jobs(self) -> list[Job]:
        return [job for mock in self.mocks for job in mock]


def pack(mocks: Iterable[list[Job]], config: Config, cores: int, prefix: str) -> list[Batch]:
    """Groups the mocks into batches that each take at most about `config.batch_minutes`.

    `mocks` holds, for each mock, the jobs that must run. If there are enough mocks, there are
    enough batches to keep `cores` cores busy. The name of each batch begins with `prefix`.
    """
    alike = defaultdict(list)  # mocks of equal cost are easy to divide evenly among ranks
    for jobs in _batched(list(filter(None, mocks)), config):
        alike[tuple(job.cost for job in jobs)].append(jobs)

    batches: list[Batch] = []
    side_by_side = max(cores // (config.ranks * config.threads), 1)  # batches that can run together
    for group in alike.values():
        workers = config.threads if _memory(group[0]) <= _MEMORY_OF_A_CORE else 1
        at_once = config.ranks * workers
        seconds = _seconds(group[0], config, config.threads // workers)
        size = at_once * max(math.floor(60 * config.batch_minutes / seconds), 1)
        waves = math.ceil(len(group) / size / side_by_side)
        number = min(waves * side_by_side, math.ceil(len(group) / at_once))
        for first in range(number):
            name = f"{prefix}/{len(batches) + 1}"
            batches.append(_batch(name, group[first::number], workers, config))
    return batches


def pack_readings(jobs: Iterable[Job], config: Config, prefix: str) -> list[Batch]:
    """Makes a batch of the jobs of several samples that prepare the same files, such as randoms."""
    groups = defaultdict(list)
    for job in (x for x in jobs if x.stage == "prepare"):
        groups[tuple(job.user_files)].append(job)
    shared = (jobs for jobs in groups.values() if len({job.sample for job in jobs}) > 1)
    return [_batch(f"{prefix}/files{i}", [jobs], 1, config) for i, jobs in enumerate(shared, 1)]


def _batched(mocks: list[list[Job]], config: Config) -> list[list[Job]]:
    """Returns, for each mock, those of its jobs that go into a batch.

    Within a batch each mock runs on one rank. That is too slow if there are fewer mocks than ranks,
    or if one mock takes longer than a batch may. The counts then stay separate jobs, which use all
    ranks, and the batch gets only the jobs that assemble the results.
    """
    if config.ranks == 1:
        return mocks
    last = [[job for job in jobs if job.stage == "assemble"] for jobs in mocks]
    few, limit = sum(map(operator.ne, mocks, last)) < config.ranks, 60 * config.batch_minutes
    are_long = (few or _seconds(jobs, config, config.threads) > limit for jobs in mocks)
    each = zip(mocks, last, are_long, strict=True)
    return list(filter(None, (short if is_long else jobs for jobs, short, is_long in each)))


def _batch(name: str, mocks: list[list[Job]], workers: int, config: Config) -> Batch:
    """Makes a batch of mocks that have equal costs, and estimates its time and memory."""
    ranks = min(config.ranks, len(mocks))
    workers = min(workers, math.ceil(len(mocks) / ranks))
    rounds = math.ceil(len(mocks) / ranks / workers)
    seconds = cost.START_SECONDS + rounds * _seconds(mocks[0], config, config.threads // workers)
    memory = ranks * (workers * _memory(mocks[0]) + cost.PROCESS_BYTES * (workers > 1))
    memory += max(job.cost.mapped for job in mocks[0])
    return Batch(name, mocks, workers, Needs(seconds, memory, ranks, config.threads))


def _seconds(jobs: list[Job], config: Config, threads: int) -> float:
    """Estimates the elapsed seconds for the jobs of one mock, on one rank of a batch.

    The time to start Python is taken off each job, because the batch is running already.
    """
    total = 0.0
    for job in jobs:
        starts = config.ranks if job.stage in UNDER_MPI else 1
        work = job.cost.seconds - starts * cost.START_SECONDS
        total += work / (threads if job.stage in THREADED else 1)
    return total


def _memory(jobs: list[Job]) -> float:
    """Estimates the bytes for one mock on one rank, without the mapped files that mocks share."""
    largest = max(job.cost.memory - job.cost.further_ranks - job.cost.mapped for job in jobs)
    return largest * (1 + cost.KEPT_SHARE * (len({job.sample for job in jobs}) > 1))
