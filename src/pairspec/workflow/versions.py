"""Tells whether a user's file, or pairspec's own Python code, has changed.

Time stamps alone are misleading. `rsync -a` and `tar` can give new content an old time, and `touch`
gives old content a new time. So we first compare a file's status: its size and two time stamps. If
only the times have changed, a hash of the content decides.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from pairspec.files.paths import reading
from pairspec.workflow.integrity import sha256_of, status_of
from pairspec.workflow.jobs import digest, read_json, write_json


def version(path: str, root: Path) -> str:
    """Returns a text that changes when the content of the file changes.

    After `remember` has recorded the file in the output folder `root`, a new time stamp alone does
    not change the text. A file that cannot be read has the version "unreadable".
    """
    try:
        status = status_of(path)
        known = read_json(record := _record(path, root))
        if known and known["status"] == status:
            return str(known["version"])
        if known and known["status"][0] == status[0] and known["sha256"] == sha256_of(path):
            with suppress(OSError):  # this update only avoids hashing the file next time
                write_json(record, known | {"status": status})
            return str(known["version"])
    except OSError:
        return "unreadable"
    return digest(status)


def remember(path: str, root: Path) -> None:
    """Records the version, status and hash of a file that a job is about to read."""
    to_remember([path], root)()


def to_remember(paths: Sequence[str], root: Path) -> Callable[[], None]:
    """Does the quick part of `remember`, and returns the slow part, which may follow the reading.

    If a file changes in between, it is not recorded, since its hash may be of the new content.
    """
    before = {}
    for path in paths:
        with reading(path):
            before[path] = {"path": path, "version": version(path, root), "status": status_of(path)}

    def finish() -> None:
        for path, known in before.items():
            if known.items() <= read_json(_record(path, root)).items():
                continue  # another job has recorded it
            with reading(path):
                content, status = sha256_of(path), status_of(path)
            if status == known["status"]:
                write_json(_record(path, root), known | {"sha256": content})

    return finish


def code_version() -> str:
    """Returns a hash of all pairspec's Python files. The jobs after the counts depend on it."""
    package = Path(__file__).parents[1]
    sources = sorted(package.rglob("*.py"))
    return digest([(str(x.relative_to(package)), sha256_of(x)) for x in sources])


def _record(path: str, root: Path) -> Path:
    """Returns the path where `remember` keeps its record of a file."""
    return root / "receipts" / "sources" / f"{digest(path)}.json"
