"""The Python side of the Snakemake workflow: the config, the jobs, MPI and the launcher.

Only `SNAKEFILE` is public. It is the path of the workflow's Snakefile, which users can name in a
`module` statement of their own Snakefile.
"""

from pathlib import Path

from pairspec import _core

__all__ = ["SNAKEFILE"]

SHARE = Path(_core.__file__).parent / "share"  # the installed Snakefile, rules and profiles
SNAKEFILE = str(SHARE / "Snakefile")
