"""A model of a suite's elapsed time, checked on this machine and carried to a cluster.

Its constants come from the receipts of one suite, and it is checked on three others. Nodes are
taken to be free at once and to have this machine's cores, so queues and file systems are left out.
"""

import shutil
from dataclasses import dataclass, replace

import harness
import numpy as np
from harness import PAPER, Suite, heading, row

from pairspec.base import Floats
from pairspec.counting.grading import share_counted, tiers_of
from pairspec.counting.tree import sort
from pairspec.mocks import BOSS, BOSS_PATCH, Cone
from pairspec.plots.style import BLUE, GREEN, RED, logarithmic, new_figure

NODES, CORES_PER_NODE = np.array([1, 2, 3, 5, 10, 20, 30, 50, 100]), 128
MOCKS, FACTOR, THREADS = 1000, 50, 16

# 8 million galaxies on 14,000 deg² at 5e-4 (h/Mpc)³, as a DESI-size sample; and a tenth of that.
DESI = Cone((0, 280), (-10, 44.5), (0.4, 1.0), (5e-4, 5e-4), BOSS.cosmology)
DESI_TENTH = replace(DESI, ra=(0, 38), dec=(-18, 18))


@dataclass(frozen=True)
class Problem:
    """A suite with graded randoms."""

    mocks: int
    galaxies: float
    neighbours: float  # randoms within R0 of a galaxy, over the factor
    factor: int

    @classmethod
    def of(cls, cone: Cone, mocks: int, factor: int) -> "Problem":
        points = cone.randoms(1)
        neighbours = sort(points, None).probed(PAPER["r0"], None).neighbours[:, 0].mean()
        return cls(mocks, len(points), float(neighbours), factor)

    @property
    def randoms(self) -> float:
        return self.factor * self.galaxies

    @property
    def visits(self) -> dict[str, float]:
        """The pairs that one count of each term visits."""
        pairs, graded = (
            self.galaxies * self.neighbours,
            self.factor * share_counted(tiers_of(self.factor)),
        )
        return {"DD": pairs / 2, "DR": pairs * graded, "RR": pairs * self.factor / 2}


@dataclass(frozen=True)
class Machine:
    """Core-seconds."""

    launch: float  # what a run needs once, whatever its size: Snakemake, Python's starts, and Φ
    overhead: float  # of a mock in a batch, apart from reading and counting
    galaxy: float  # to read and sort one
    random: float  # to read, sort and split one
    serial: float  # the share of that which more threads do not shorten (Amdahl's law)
    pair: dict[str, float]  # by term; the sparse DD and RR cost more for each pair than DR

    @classmethod
    def fitted(cls) -> "Machine":
        """From two large mocks."""
        large, suite, used = measured("desi_tenth", DESI_TENTH, 2, FACTOR, cores=1)

        def work(pattern: str, key: str = "elapsed") -> float:
            """The least time of these jobs, since the first in a batch also imports modules."""
            jobs = suite.receipts(f"{pattern}/*.json")
            return float(min(x[key] - x["start"] * (key == "elapsed") for x in jobs))

        def randoms() -> float:
            return work("prepare/randoms") + work("split/*")

        counts = {x: work(f"count/{x}/*", "kernel") for x in large.visits}
        idle = sum(work(f"count/{x}/*") - counts[x] for x in ("DD", "DR")) + work("assemble")
        own = work("prepare/data") / large.galaxies, randoms() / large.randoms
        pair = {term: counts[term] / visits for term, visits in large.visits.items()}
        machine = cls(0, idle, *own, 0, pair)
        launch = used.elapsed - float(machine.elapsed(large, np.array(1)))
        shutil.rmtree(suite.folder / "results")
        suite.run(2, cores=2, until="split_randoms", threads=2)
        serial = max(2 * randoms() / large.randoms / machine.random - 1, 0)
        return replace(machine, launch=launch, serial=serial)

    def per_mock(self, problem: Problem) -> float:
        counting = sum(self.pair[term] * problem.visits[term] for term in ("DD", "DR"))
        return self.overhead + self.galaxy * problem.galaxies + counting

    def limits(self, problem: Problem, cores: Floats, threads: int = 1) -> dict[str, Floats]:
        """Seconds. The randoms are sorted first, in one process. Batches wait for RR and Φ."""
        rr = self.pair["RR"] * problem.visits["RR"] / threads
        first = self.random * problem.randoms * (self.serial + (1 - self.serial) / threads)
        mocks = np.maximum(problem.mocks / cores, 1 / threads) * self.per_mock(problem)
        flat = np.ones_like(cores)
        return {"sorting the randoms": flat * first, "RR": flat * rr, "the mocks": mocks}

    def elapsed(self, problem: Problem, cores: Floats, threads: int = 1) -> Floats:
        return np.asarray(self.launch + sum(self.limits(problem, cores, threads).values()))


def measured(
    name: str, cone: Cone, mocks: int, factor: int, cores: int
) -> tuple[Problem, Suite, harness.Usage]:
    files = [harness.mock_file(name, cone)], harness.randoms_file(name, cone, factor)
    suite = Suite(f"cluster_{name}", *files, graded=True, subsets=factor)
    return Problem.of(cone, mocks, factor), suite, suite.run(mocks, cores)


def check(machine: Machine) -> None:
    heading("suite", "cores", "measured", "model")
    for name, cone, mocks, cores in (
        ("patch", BOSS_PATCH, 10, 1),
        ("patch", BOSS_PATCH, 30, 2),
        ("boss", BOSS, 6, 2),
    ):
        problem, _, used = measured(name, cone, mocks, FACTOR, cores)
        seconds = used.elapsed, machine.elapsed(problem, np.array(cores))
        row(f"{mocks} × {name}", cores, *(f"{x:.0f} s" for x in seconds))


def extrapolate(machine: Machine) -> None:
    problem, cores = Problem.of(DESI, MOCKS, FACTOR), NODES * CORES_PER_NODE
    print(f"\n{problem}: {machine.per_mock(problem):.0f} core-seconds a mock")
    limits, total = (
        machine.limits(problem, cores, THREADS),
        machine.elapsed(problem, cores, THREADS),
    )
    heading("nodes", "minutes", *limits)
    for nodes, *seconds in zip(NODES, total, *limits.values(), strict=True):
        row(nodes, *(f"{x / 60:.1f}" for x in seconds))

    ax = new_figure(height=3.8).subplots()
    ax.loglog(NODES, total / 60, "o-", color="black", label="the whole suite")
    for (name, seconds), colour in zip(limits.items(), (RED, GREEN, BLUE), strict=True):
        ax.loglog(NODES, seconds / 60, "--", color=colour, label=name)
    ax.set(xlabel=f"nodes of {CORES_PER_NODE} cores", ylabel="minutes")
    ax.set_title(f"A model of {MOCKS:,} DESI-size mocks, with graded {FACTOR}× randoms")
    for axis in (ax.xaxis, ax.yaxis):
        logarithmic(axis, 100)
    ax.legend(frameon=False)
    harness.publish(ax.figure, "cluster")


if __name__ == "__main__":
    print(machine := Machine.fitted())
    check(machine)
    extrapolate(machine)
