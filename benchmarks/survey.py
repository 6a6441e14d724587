"""A full-size BOSS mock with 50× randoms: as one command, and as a further mock of a suite."""

import time
import warnings

import harness
import numpy as np
from harness import Suite, Usage, heading, row, spread
from kernel import corrfunc

import pairspec
from pairspec.mocks import BOSS

ROUNDS, MORE = 3, 8


def report(name: str, usages: list[Usage]) -> None:
    _, cpu, peak = np.transpose(usages)
    row(name, spread(cpu), f"{peak.max() / 1e9:.2f}")


def report_jobs(suite: Suite) -> None:
    """The core-seconds of the jobs that each mock needs."""
    for job in ("prepare/data/*", "count/DD/*/*", "assemble/*"):
        row(job, spread(np.array([x["cpu"] for x in suite.receipts(job + ".json")])), "")


def commands(mock: str, randoms: str) -> None:
    line = f"power {mock} --randoms {randoms} --omega-m 0.29 {harness.PAPER_OPTIONS} -o boss.h5"
    line += " --threads 1"
    rounds = [[harness.command(x) for x in (f"{line} --mesh", line)] for _ in range(ROUNDS)]
    report("pairspec power --mesh", [meshed for meshed, _ in rounds])
    report("pairspec power", [counted for _, counted in rounds])
    row("counted over mesh", spread(np.array([y.cpu / x.cpu for x, y in rounds])), "")
    report("pairspec power --graded", [harness.command(f"{line} --graded")])


def counted_suites(mocks: list[str], randoms: str) -> None:
    """A later run adds one mock, and pays for Snakemake's start as well."""
    for graded in (False, True):
        suite = Suite("survey", mocks, randoms, graded=graded)
        report(f"workflow, graded = {graded}: first mock", [suite.run(1, cores=1)])
        report("a run that adds one mock", [suite.run(2, cores=1)])


def meshed_suite(mocks: list[str], randoms: str) -> None:
    """Runs that add one mock take turns with runs that add MORE besides, and with Corrfunc.

    Their difference is the cost of a further mock: all its jobs, and Snakemake's work for them.
    """
    suite = Suite("survey", mocks, randoms, mesh=True)
    report("workflow, mesh: first mock", [suite.run(1, cores=1)])
    count = corrfunc(pairspec.read_catalog(harness.FOLDER / mocks[0], BOSS.cosmology))
    singles, further, theirs = [], [], []
    for size in range(2, ROUNDS * (MORE + 2), MORE + 2):
        one, many = suite.run(size, cores=1), suite.run(size + 1 + MORE, cores=1)
        singles.append(one)
        further.append(many._replace(cpu=(many.cpu - one.cpu) / MORE))
        start = time.process_time()
        count()
        theirs.append(time.process_time() - start)
    report("a run that adds one mock", singles)
    report("each further mock", further)
    row("Corrfunc's DD alone", spread(np.array(theirs)), "")
    row("a further mock over that", spread(np.array([x.cpu for x in further]) / theirs), "")
    report_jobs(suite)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="Corrfunc")  # about float32
    files = [harness.mock_file("boss", BOSS, seed) for seed in (1, 2)]
    shared = harness.randoms_file("boss", BOSS, 50)
    print(harness.processor())
    heading("what", "core-seconds", "GB")
    meshed_suite(files, shared)
    commands(files[0], shared)
    counted_suites(files, shared)
