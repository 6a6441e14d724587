"""Finds how much more memory this process may use."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def available_memory() -> float:
    """Returns the number of bytes that this process may still allocate.

    It is the smallest of three amounts: the machine's available memory, what is left of `ulimit
    -v`, and what is left of a control group's limit (which schedulers such as Slurm set).
    """
    status = _sizes("/proc/self/status")
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    room = [_sizes("/proc/meminfo").get("MemAvailable", machine)]
    room += [limit - status.get("RssAnon", 0) for limit in _group_limits()]
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room.append(limit - status.get("VmSize", 0))
    return max(min(room), 0)


def _sizes(path: str) -> dict[str, int]:
    """Reads the lines of the form `Name: 12 kB` from a file, and returns the bytes by name."""
    rows = (line.split() for line in _lines(Path(path)) if line.endswith(" kB"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows}


def _group_limits() -> Iterator[int]:
    """Yields the memory limits, in bytes, of this process's control group and of its parents.

    Both version 1 and version 2 of Linux's control groups are read.
    """
    for line in _lines(Path("/proc/self/cgroup")):
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                values = _lines(Path("/sys/fs/cgroup", controllers, folder, name))
                yield from (int(value) for value in values if value.isdigit())


def _lines(path: Path) -> list[str]:
    """Returns the lines of a file, or an empty list if it is missing or cannot be read."""
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
