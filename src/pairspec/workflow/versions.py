"""Whether a user's file, or pairspec's own Python, has changed.

Time stamps alone mislead: `rsync -a` and `tar` bring new content with an old time, and `touch`
the reverse. So any change to a file's status makes it suspect, and its content then decides.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from pairspec.files.paths import reading
from pairspec.workflow.jobs import digest, read_json, write_json


def version(path: str, root: Path) -> str:
    """Text that stays the same for as long as the file's content does."""
    try:
        status = _status(path)
        known = read_json(record := _record(path, root))
        if known and known["status"] == status:
            return str(known["version"])
        if known and known["status"][0] == status[0] and known["sha256"] == _sha256(path):
            with suppress(OSError):  # it only saves reading the file again
                write_json(record, known | {"status": status})
            return str(known["version"])
    except OSError:
        return "unreadable"
    return digest(status)


def remember(path: str, root: Path) -> None:
    """Notes the content of a file that is about to be read."""
    with reading(path):
        known = {"version": version(path, root), "status": _status(path), "sha256": _sha256(path)}
    write_json(_record(path, root), {"path": path} | known)


def code_version() -> str:
    """Of all the package's Python. The jobs that follow the counts depend on it."""
    package = Path(__file__).parents[1]
    sources = sorted(package.rglob("*.py"))
    return digest([(str(x.relative_to(package)), _sha256(str(x))) for x in sources])


def _record(path: str, root: Path) -> Path:
    return root / "receipts" / "sources" / f"{digest(path)}.json"


def _status(path: str) -> list[int]:
    status = os.stat(path)  # noqa: PTH116 (there may be thousands)
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _sha256(path: str) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
