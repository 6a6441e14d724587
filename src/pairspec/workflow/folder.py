"""Makes an output folder ready for a run."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from pairspec.base import InputError
from pairspec.workflow import summary
from pairspec.workflow.plan import AnyPlan


def lock(root: Path) -> TextIO:
    """Creates and locks the output folder. The lock lasts while the returned file is open.

    Unlike Snakemake's lock, this one is released when the process ends, even if it is killed.
    """
    if root.exists() and not root.is_dir():
        raise InputError(f"output: {root} is a file, not a folder")
    nearest = next(x for x in (root, *root.absolute().parents) if x.exists())
    for path in (nearest, *root.glob("*/"), *root.glob(".lock")):
        if not os.access(path, os.W_OK):
            raise InputError(
                f"output: {path} is read-only: allow writing, or choose another folder"
            )
    root.mkdir(parents=True, exist_ok=True)
    file = (root / ".lock").open("w")
    with suppress(OSError):  # some file systems have no locks
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(
                f"another run is writing to {root}: wait for it to end, or choose another output"
            ) from None
    return file


def tidy(plan: AnyPlan) -> list[str]:
    """Tidies the output folder and saves the manifest. Returns notes for the user.

    Half-written files of earlier runs are deleted. Results that the config does not ask for are
    moved to the folder `retired`.
    """
    root = Path(plan.output)
    for partial in root.rglob("." + "[0-9a-f]" * 32 + ".partial*"):
        partial.unlink(missing_ok=True)
    moved = plan.retire()
    plan.save()
    note = f"Moved {len(moved)} results that the config does not ask for to {root}/retired."
    return [note] * bool(moved) + summary.notes(plan)
