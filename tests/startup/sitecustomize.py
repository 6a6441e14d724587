"""Makes Snakemake start and end sooner. conftest.py puts this folder on PYTHONPATH.

The tests start Snakemake hundreds of times, and a short run spends a quarter of its time in the
garbage collector. pairspec's own command has the same two settings.
"""

import atexit
import gc
import sys

if sys.orig_argv[1:3] == ["-m", "snakemake"]:
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
