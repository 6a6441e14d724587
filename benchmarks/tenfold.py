"""The time and memory of ten times the usual size of a survey, a box and a suite.

The density and the request stay the same. Each ratio should be at most about ten.
"""

import shutil
from collections.abc import Callable
from dataclasses import replace

import harness
import numpy as np
from harness import FOLDER, Usage, heading, row

from pairspec.mocks import BOSS_PATCH, Clusters, PeriodicBox


def survey(factor: int) -> Usage:
    """The BOSS patch with 50× randoms, and a strip of ten such patches."""
    width = factor * (BOSS_PATCH.ra[1] - BOSS_PATCH.ra[0])
    cone, name = replace(BOSS_PATCH, ra=(0, width)), f"strip_{factor}"
    files = harness.mock_file(name, cone), harness.randoms_file(name, cone, 50)
    line = "power {} --randoms {} --omega-m 0.29 --mesh --threads 1 -o strip.h5 ".format(*files)
    return harness.command(line + harness.PAPER_OPTIONS)


def box(factor: int) -> Usage:
    """A box of 1 (Gpc/h)³ at 1e-3 (h/Mpc)³, and ten times that volume."""
    side = round(1000 * factor ** (1 / 3))
    np.save(FOLDER / "box.npy", Clusters().sample(PeriodicBox(side, 1e-3)).positions)
    line = f"power box.npy --box {side} --threads 1 -o box.h5 {harness.PAPER_OPTIONS}"
    return harness.command(line)


def suite(factor: int) -> Usage:
    """30 mocks of the BOSS patch and 300, as far as their spectra."""
    mocks = [harness.mock_file("patch", BOSS_PATCH, seed) for seed in range(1, 4)]
    run = harness.Suite("tenfold", mocks, harness.randoms_file("patch", BOSS_PATCH, 50), mesh=True)
    used = run.run(30 * factor, cores=1)
    shutil.rmtree(run.folder)
    return used


CASES: list[Callable[[int], Usage]] = [survey, box, suite]

if __name__ == "__main__":
    heading("case", "usual size", "ten times", "ratio of time", "ratio of memory")
    for case in CASES:
        usual, large = case(1), case(10)
        ratios = large.cpu / usual.cpu, large.peak / usual.peak
        row(case.__name__, usual, large, *(f"{x:.1f}" for x in ratios))
