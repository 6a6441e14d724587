"""Shows progress on standard error: bars in a terminal or notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from pairspec.counting import Progress

LOG_INTERVAL = 15.0  # seconds between two lines of progress in a log


@contextmanager
def progress_display(wanted: bool | Progress) -> Iterator[Progress | None]:
    """Gives a function that shows progress, for use in a `with` block.

    If `wanted` is True, that is the built-in display. If it is a function, it is that function. If
    it is False, the block gets None.
    """
    if callable(wanted):
        yield wanted
    elif not wanted:
        yield None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        yield from _bars()
    else:
        yield _lines()


def _bars() -> Iterator[Progress]:
    """Yields a function that draws one bar for each task. The bars are removed at the end."""
    from rich import progress
    from rich.console import Console
    from rich.markup import escape

    with progress.Progress(console=Console(stderr=True), transient=True) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def update(task: str, done: float) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(escape(task), total=1)  # a file's name may contain [ ]
            bars.update(tasks[task], completed=done)

        yield update


def _lines() -> Progress:
    """Returns a function that prints a line of progress at most every `LOG_INTERVAL` seconds."""
    due = time.monotonic() + LOG_INTERVAL
    starts: dict[str, tuple[float, float]] = {}  # when each task was first seen, and its share then

    def update(task: str, done: float) -> None:
        nonlocal due
        now = time.monotonic()
        if task not in starts or done < starts[task][1]:
            starts[task] = now, done
        if now >= due:
            due, (then, before) = now + LOG_INTERVAL, starts[task]
            left = (now - then) * (1 - done) / (done - before) if done > before else 0
            remark = f", about {timedelta(seconds=round(left))} left" if left >= 1 else ""
            print(f"{task}: {done:.0%}{remark}", file=sys.stderr, flush=True)

    return update
