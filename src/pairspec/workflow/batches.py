"""Packs the jobs of many mocks into one cluster job."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from pairspec.workflow import cost
from pairspec.workflow.config import Config
from pairspec.workflow.jobs import THREADED, UNDER_MPI, Job, Needs

_MEMORY_OF_A_CORE = 2e9  # bytes, on a usual cluster


@dataclass(frozen=True, eq=False)
class Batch:
    name: str
    mocks: list[list[Job]]  # the jobs of each mock, in order
    workers: int  # mocks that each rank measures at once; they share its threads
    needs: Needs

    @property
    def jobs(self) -> list[Job]:
        return [job for mock in self.mocks for job in mock]


def pack(mocks: Iterable[list[Job]], config: Config, cores: int, prefix: str) -> list[Batch]:
    """`mocks` holds the jobs that are due for each. There are enough batches to fill `cores`."""
    alike = defaultdict(list)  # these have the same cost, so a batch of them is easy to share out
    for jobs in _batched(list(filter(None, mocks)), config):
        alike[tuple(job.cost for job in jobs)].append(jobs)

    batches: list[Batch] = []
    places = max(cores // (config.ranks * config.threads), 1)
    for group in alike.values():
        workers = config.threads if _memory(group[0]) <= _MEMORY_OF_A_CORE else 1
        at_once = config.ranks * workers
        seconds = _seconds(group[0], config, config.threads // workers)
        size = at_once * max(math.floor(60 * config.batch_minutes / seconds), 1)
        number = min(places * math.ceil(len(group) / size / places), -(-len(group) // at_once))
        for first in range(number):
            name = f"{prefix}/{len(batches) + 1}"
            batches.append(_batch(name, group[first::number], workers, config))
    return batches


def _batched(mocks: list[list[Job]], config: Config) -> list[list[Job]]:
    """In a batch a mock has one rank. Few or large mocks need all ranks for each of their counts.

    Those counts then stay jobs of their own, and the batch only assembles the results.
    """
    if config.ranks == 1:
        return mocks
    few = sum(len(jobs) > 1 for jobs in mocks) < config.ranks
    limit = 60 * config.batch_minutes
    return [x[-1:] if few or _seconds(x, config, config.threads) > limit else x for x in mocks]


def _batch(name: str, mocks: list[list[Job]], workers: int, config: Config) -> Batch:
    ranks = min(config.ranks, len(mocks))
    workers = min(workers, math.ceil(len(mocks) / ranks))
    rounds = math.ceil(len(mocks) / ranks / workers)
    seconds = cost.START_SECONDS + rounds * _seconds(mocks[0], config, config.threads // workers)
    memory = ranks * (workers * _memory(mocks[0]) + cost.PROCESS_BYTES * (workers > 1))
    memory += max(job.cost.mapped for job in mocks[0])
    return Batch(name, mocks, workers, Needs(seconds, memory, ranks, config.threads))


def _seconds(jobs: list[Job], config: Config, threads: int) -> float:
    """The elapsed time of one mock. Its jobs start no process of their own."""
    total = 0.0
    for job in jobs:
        starts = config.ranks if job.stage in UNDER_MPI else 1
        work = job.cost.seconds - starts * cost.START_SECONDS
        total += work / (threads if job.stage in THREADED else 1)
    return total


def _memory(jobs: list[Job]) -> float:
    """What one mock takes on one rank, apart from the mapped files that it shares with others."""
    return max(job.cost.memory - job.cost.further_ranks - job.cost.mapped for job in jobs)
