"""The Python side of the Snakemake workflow: its config, its jobs, MPI, and launching it.

Only SNAKEFILE is public. It is the workflow, for a `module` statement in a user's own Snakefile.
"""

from pathlib import Path

from pairspec import _core

__all__ = ["SNAKEFILE"]

SHARE = Path(_core.__file__).parent / "share"  # the workflow's files, as installed
SNAKEFILE = str(SHARE / "Snakefile")
