"""The bispectrum's cost on one core: against R0 in a box at CMASS density, and for a survey.

It also measures the noise that the randoms add, against the cost, for subsets of several sizes,
and computes the most that fewer subsets at large r could save.
"""

import time
from dataclasses import replace

import numpy as np
from harness import heading, row

import pairspec
from pairspec.estimators.kernels import window
from pairspec.mocks import BOSS_PATCH, Lognormal, PeriodicBox

SIDE = 800
FACTOR, MOCKS = 8, 16


def timed(*catalogs: pairspec.Catalog, **request: object) -> tuple[int, float]:
    """The pairs of centre and neighbour, and the core-seconds of the whole measurement."""
    start = time.process_time()
    result = pairspec.bispectrum(*catalogs, k="0.1:1:0.1", threads=1, **request)
    pairs = sum(table.pairs for table in result.counts.triples.tables.values())
    return pairs, time.process_time() - start


def noise_of_subsets() -> None:
    """Each Poisson mock is measured with two sets of randoms. The results differ by their noise."""
    cone = replace(BOSS_PATCH, ra=(177, 183), dec=(-3, 3))
    heading("subset over data", "added variance", "expected", "core-seconds", "their product")
    for size in (1, 2, 4, 8):
        request = {"r0": 30, "k": "0.2:1:0.2", "subsets": FACTOR // size, "threads": 1}
        found, start = [], time.process_time()
        for seed in range(0, 3 * MOCKS, 3):
            data, both = cone.randoms(1, seed), (cone.randoms(FACTOR, seed + i) for i in (1, 2))
            found.append([pairspec.bispectrum(data, x, **request).multipoles for x in both])
        seconds = (time.process_time() - start) / 2 / MOCKS
        first, second = np.swapaxes(found, 0, 1)
        total = np.mean(first**2 + second**2, axis=0) / 2  # the true B is zero
        share = np.nanmean(np.mean((first - second) ** 2, axis=0) / 2 / total)
        added, expected = share / (1 - share), (3 + 3 / size + 1 / size**2) / FACTOR
        row(size, *(f"{x:.2f}" for x in (added, expected, seconds, added * seconds)))


def saving_of_grading(r0: float, width: float) -> float:
    """The factor by which the best number of subsets at each r would cut the pairs, at equal noise.

    The shot noise of a k bin of this width comes from each r in proportion to W² sinc²(r Δk / 2).
    A triple needs a subset that reaches its further neighbour. The best number of subsets at r is
    then proportional to the square root of the variance there over the cost there.
    """
    r = np.linspace(0, r0, 2001)[1:]
    nearer = np.cumsum(each := (window(r, r0) * np.sinc(r * width / 2 / np.pi)) ** 2)
    variance, cost = each * nearer, r**2
    return float(variance.sum() * cost.sum() / np.sqrt(variance * cost).sum() ** 2)


if __name__ == "__main__":
    box = Lognormal().sample(PeriodicBox(SIDE, 3e-4))
    timed(box, box=SIDE, r0=10)  # for the imports
    radii, seconds = [25, 35, 50, 70, 100, 140], []
    for r0 in radii:
        pairs, cost = timed(box, box=SIDE, r0=r0)
        seconds.append(cost)
        print(f"box, R0 = {r0}: {pairs:.1e} pairs, {cost:.2f} s, {pairs / cost:.1e} a second")
    print(f"time grows as R0^{np.polyfit(np.log(radii[2:]), np.log(seconds[2:]), 1)[0]:.2f}")
    for isa in pairspec.instruction_sets():
        pairs, cost = timed(box, box=SIDE, r0=50, isa=isa)
        print(f"box, R0 = 50, {isa}: {pairs / cost:.1e} a second")
    pairs, cost = timed(Lognormal().sample(BOSS_PATCH), BOSS_PATCH.randoms(10), r0=50)
    print(f"BOSS patch, 10× randoms: {pairs:.1e} pairs, {cost:.1f} s")
    noise_of_subsets()
    for width in (0, 0.1):
        print(f"R0 = 50, Δk = {width}: grading could save {saving_of_grading(50, width):.1f}×")
