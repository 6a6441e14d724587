"""How much more memory this process may take."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def available_memory() -> float:
    """In bytes: the least that the machine, `ulimit -v` and a scheduler's control group leave."""
    status = _sizes("/proc/self/status")
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    room = [_sizes("/proc/meminfo").get("MemAvailable", machine)]
    room += [limit - status.get("RssAnon", 0) for limit in _group_limits()]
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room.append(limit - status.get("VmSize", 0))
    return max(min(room), 0)


def _sizes(path: str) -> dict[str, int]:
    """The lines of the form `Name: 12 kB`, in bytes."""
    rows = (line.split() for line in _lines(Path(path)) if line.endswith(" kB"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows}


def _group_limits() -> Iterator[int]:
    """Of this process's control group and of those above it, in either version of Linux's."""
    for line in _lines(Path("/proc/self/cgroup")):
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                values = _lines(Path("/sys/fs/cgroup", controllers, folder, name))
                yield from (int(value) for value in values if value.isdigit())


def _lines(path: Path) -> list[str]:
    """Empty on a system that has no such file."""
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
