"""The joint covariance of P, B_000 and B_202, judged on halo mocks that it was not fitted to.

Name `box` or `cone` to run only that. The suites are those of `bispectrum_suites.py`.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from bispectrum_suites import POWER, SIZES, TRIPLES, mock, values
from harness import heading, processor, row

from pairspec import SampleCovariance, TheoryCovariance, bispectrum, theory_covariance
from pairspec.base import Floats
from pairspec.covariance.sample import _of_samples

CALIBRATION = 40  # mocks to calibrate on
OTHER = 10**6  # the seed of the mock that gives the theory its catalogue


def judge(suite: str) -> None:
    """Calibrates on each set of mocks in turn, and tests on all the others."""
    stored, inputs = values(suite), mock(suite, OTHER)
    whole = bispectrum(**inputs, **TRIPLES)
    sets = np.arange(len(stored)).reshape(-1, CALIBRATION)
    names = (
        "bins",
        "χ² per bin",
        "its noise",
        "of P",
        "of B",
        "of B given P",
        "σ of B over the true",
    )
    heading(f"{suite}, {len(stored)} mocks", *names, "core-seconds")
    for name, like in ("diagonal", bispectrum(whole, **TRIPLES, diagonal=True)), ("all", whole):
        start = time.process_time()
        theory = theory_covariance(**inputs, **POWER, like=like)
        seconds = time.process_time() - start
        samples = vectors(stored, theory)
        report(f"{name}, Gaussian", [(theory, samples)], seconds)
        start, cases = time.process_time(), []
        for rows in sets:
            fitted = theory_covariance(
                theory, compare=suite_of(theory, samples[rows]), calibrate=True
            )
            cases.append((fitted, np.delete(samples, rows, 0)))
        report(f"{name}, calibrated", cases, (time.process_time() - start) / len(sets))


def vectors(stored: Floats, theory: TheoryCovariance) -> Floats:
    """Selects the theory's data vector from the stored values."""
    powers, block = len(theory.blocks["P"]), theory.blocks["B"]
    triples = stored[:, powers:].reshape(len(stored), -1, len(block.bins), len(block.bins))
    return np.hstack([stored[:, :powers], triples[:, *block.elements.T]])


def suite_of(theory: TheoryCovariance, samples: Floats) -> SampleCovariance:
    ids = tuple(map(str, range(len(samples))))
    blocks = {name: replace(x, fingerprints=ids) for name, x in theory.blocks.items()}
    return _of_samples(blocks, ids, samples, True)


def judged(theory: TheoryCovariance, samples: Floats) -> list[float]:
    matrix = theory.at(theory.alpha, shared_randoms=True)
    deviations = (samples - samples.mean(axis=0)) * (1 - 1 / len(samples)) ** -0.5

    def chi2(*names: str) -> Floats:
        rows = theory.rows_of(names)
        own = deviations[:, rows].T
        return np.sum(own * np.linalg.solve(matrix[np.ix_(rows, rows)], own), axis=0) / len(rows)

    both, power, rows = chi2("P", "B"), chi2("P").mean(), theory.rows_of(["B"])
    given = (both.mean() * len(matrix) - power * (len(matrix) - len(rows))) / len(rows)
    sigmas = np.mean(np.sqrt(np.diag(matrix) / np.mean(deviations**2, axis=0))[rows])
    return [both.mean(), both.std() / len(both) ** 0.5, power, chi2("B").mean(), given, sigmas]


def report(name: str, cases: list[tuple[TheoryCovariance, Floats]], seconds: float) -> None:
    both, *others = np.transpose([judged(*x) for x in cases])
    ends = f" ({both.min():.2f}–{both.max():.2f})" * (len(both) > 1)
    means = (f"{x.mean():.2f}" for x in others)
    row(name, len(cases[0][0].sigma), f"{both.mean():.2f}{ends}", *means, f"{seconds:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # 40 mocks have no precision matrix of their own
    print(f"{processor()}. In brackets is the range over the sets of {CALIBRATION} mocks.")
    for each in sys.argv[1:] or SIZES:
        judge(each)
