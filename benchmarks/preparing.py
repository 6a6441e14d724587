"""Two threads against one, on the workflow's jobs that prepare 32 million randoms.

The jobs read and sort them, split them into subsets, and put them on the mesh. Each is timed from
Python's start to its stored file.
"""

import argparse
import shutil

import harness
import numpy as np
from harness import Suite, heading, row, spread

from pairspec.mocks import BOSS

JOBS = {"reading and sorting": "prepare", "splitting": "split", "painting and smoothing": "smooth"}


def seconds(suite: Suite, threads: int) -> list[float]:
    shutil.rmtree(suite.folder / "results", ignore_errors=True)
    suite.run(mocks=1, cores=threads, until="smooth_randoms", threads=threads)
    return [max(x["elapsed"] for x in suite.receipts(f"{y}/**/*.json")) for y in JOBS.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    files = [harness.mock_file("boss", BOSS)], harness.randoms_file("boss", BOSS, 50)
    suite = Suite("preparing", *files, mesh=True)
    times = np.array([[seconds(suite, x) for x in (1, 2)] for _ in range(options.rounds)])
    times = np.dstack([times, times.sum(axis=2)])  # [round, threads, job]
    heading("job", "one thread", "speed-up on two")
    for name, (one, two) in zip([*JOBS, "all three"], times.T, strict=True):
        row(name, f"{np.median(one):.1f} s", spread(one / two))
    shutil.rmtree(suite.folder)
