"""The names that Snakemake sees.

It takes braces for wildcards, and its cluster executors pass names through a shell. So users' text
reaches it only if it is plain; otherwise a stand-in does.
"""

import os
import re
from pathlib import Path

from pairspec.workflow.jobs import digest

MATRICES = ("sample.h5", "sample.txt", "mean.txt", "correlation.txt")
SUITE_FIGURES = ("correlation.png", "precision.png", "chi2.png")
THEORY_FIGURES = ("omega.png", "terms.png", "comparison.png")
COMPARISONS = ("phi.png", "corrected.png")


def escape(id_: str) -> str:
    """Writes each byte that is not plain as @ and its two hexadecimal digits."""
    unsafe = rb"^[.+-]|[^\w.+-]"
    return re.sub(unsafe, lambda byte: b"@%02X" % byte[0][0], os.fsencode(id_)).decode()


def unescape(name: str) -> str:
    return os.fsdecode(re.sub(rb"@(..)", lambda x: bytes.fromhex(x[1].decode()), name.encode()))


def result_name(id_: str) -> str:
    """A result is also saved under its true id, so its stand-in is kept out of sight."""
    return id_ if escape(id_) == id_ else f".escaped/{escape(id_)}"


def visible_root(output: str) -> str:
    """The output folder, or else the name of a link to it; see `link_root`."""
    output = os.path.normpath(output)
    return output if is_plain(output) else f".snakemake/pairspec/{digest(output)}"


def is_plain(path: str) -> bool:
    return bool(re.fullmatch(r"[\w./][\w./+ -]*(?<! )", path))


def link_root(output: str) -> None:
    link, folder = Path(visible_root(output)), Path(output).absolute()
    if link.absolute().resolve() != folder.resolve():
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(folder)
