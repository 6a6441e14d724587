"""The MPI ranks (processes) that run one job together. MPI calls them a world."""

import io
import os
import socket
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from pairspec.base import InputError, log

Part = TypeVar("Part")


class World:
    """The ranks of a job. Without a communicator, this process is the only rank."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = 0 if communicator is None else communicator.rank
        self.size: int = 1 if communicator is None else communicator.size

    def total(self, part: Part) -> Part | None:
        """Adds up the `part` of every rank. Rank 0 gets the sum, and the other ranks get None."""
        return part if self._communicator is None else self._communicator.reduce(part)

    def lack_of_cores(self, threads: int) -> str:
        """Returns a warning if some ranks have more threads than cores, or else ""."""
        if not hasattr(os, "sched_getaffinity"):  # macOS does not bind processes to cores
            return ""
        own = socket.gethostname(), os.sched_getaffinity(0)
        ranks = [own] if self._communicator is None else self._communicator.allgather(own)
        for node, cores in ranks:
            sharing = sum(other == node and theirs <= cores for other, theirs in ranks)
            if len(cores) < sharing * threads:
                return (
                    f"{sharing * threads} threads have only {len(cores)} "
                    f"core{'s' * (len(cores) > 1)}, so the job is slow: change how the launcher "
                    "binds ranks to cores, or lower ranks or threads"
                )
        return ""


def join_world(ranks: int) -> World:
    """Starts MPI if `ranks` is more than 1, and returns the world.

    The size of the world is checked, because a launcher from another MPI library starts separate
    processes that do not know of each other, and reports no error.
    """
    if ranks == 1:
        return World()
    if isinstance(sys.stderr, io.TextIOWrapper):  # the launcher gforker cuts lines at non-ASCII
        sys.stderr.reconfigure(encoding="ascii", errors="backslashreplace")
    os.environ["PYTHONIOENCODING"] = "ascii:backslashreplace"  # for the workers of a batch
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            f"ranks = {ranks} needs an MPI library: load your site's, or install pairspec's "
            "extra 'mpi'"
        ) from None
    communicator = MPI.COMM_WORLD
    if communicator.size != ranks:
        raise InputError(
            f"this job asked for {ranks} MPI ranks, but runs in a world of {communicator.size}: "
            "does the launcher belong to the MPI library that mpi4py loads?"
        )
    if communicator.rank:
        log.setLevel("WARNING")
    return World(communicator)


@contextmanager
def failing_together() -> Iterator[None]:
    """Ends every rank if this rank raises an error. The others would otherwise wait for ever."""
    try:
        yield
    except BaseException as error:
        if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
            mistake = isinstance(error, InputError)
            message = f"error: {error}" if mistake else traceback.format_exc()
            with suppress(OSError):  # the log's disk may be full
                print(message, file=sys.stderr, flush=True)
            mpi.COMM_WORLD.Abort(2 if mistake else 1)
        raise
