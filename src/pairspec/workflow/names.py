"""Makes paths and ids safe for Snakemake.

Snakemake reads braces as wildcards, and its cluster executors pass names through a shell. So a
user's path or id is given to Snakemake only if it has no special characters. Otherwise Snakemake
gets a substitute name.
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
    """Returns an id with each unsafe byte written as @ and two hexadecimal digits."""
    unsafe = rb"^[.+-]|[^\w.+-]"
    return re.sub(unsafe, lambda byte: b"@%02X" % byte[0][0], os.fsencode(id_)).decode()


def unescape(name: str) -> str:
    """Undoes `escape`."""
    return os.fsdecode(re.sub(rb"@(..)", lambda x: bytes.fromhex(x[1].decode()), name.encode()))


def result_name(id_: str) -> str:
    """Returns the name under which Snakemake knows the results of a member.

    This is the id itself, if it is safe. Otherwise it is the escaped id in a hidden folder, and the
    user gets a copy of each result under the true id.
    """
    return id_ if escape(id_) == id_ else f".escaped/{escape(id_)}"


def visible_root(output: str) -> str:
    """Returns the output folder or, if its name is unsafe, the path of a link to it."""
    output = os.path.normpath(output)
    return output if is_plain(output) else f".snakemake/pairspec/{digest(output)}"


def is_plain(path: str) -> bool:
    """Says whether a path is free of the characters that Snakemake or a shell would misread."""
    return bool(re.fullmatch(r"[\w./][\w./+ -]*(?<! )", path))


def link_root(output: str) -> None:
    """Creates the link that `visible_root` names, if the output folder needs one."""
    link, folder = Path(visible_root(output)), Path(output).absolute()
    if link.absolute().resolve() != folder.resolve():
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(folder)
