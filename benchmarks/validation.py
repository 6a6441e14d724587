"""The theory covariance against 1,000 mocks of two kinds for which it should be exact.

Both fill a holed cone with a varying n(z) and weights. The Poisson mocks test the two-point term
and the noise of the randoms. The Gaussian fields are sampled so densely that ⁴C dominates.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from calibration import divergence

from pairspec import TheoryCovariance, jackknife_covariance, sample_covariance, theory_covariance
from pairspec.covariance.gaussian import describe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from gaussian import GaussianField
from test_calibration import Suite, holed_cone

SUITES = {
    "Poisson": Suite(
        holed_cone(20, 0.08, 1e-3),
        None,
        4,
        {"r0": 40, "k": "0.1:1:0.1", "r": "16:40:8", "ells": (0, 2, 4)},
    ),
    "Gaussian": Suite(
        holed_cone(12, 0.05, 1.6e-2),
        GaussianField(length=11),
        3,
        {"r0": 36, "k": "0:0.24:0.08", "r": "6:22:8", "ells": (0, 2, 4)},
    ),
}


def no_harm(joint: TheoryCovariance, results: list[Any], suite: Suite) -> None:
    """Calibrates on sets of 40 mocks, and judges each on the last 400, beside α alone."""
    powers, xis = zip(*results, strict=True)
    truth = sample_covariance({"P": powers[-400:], "xi": xis[-400:]}).covariance
    found, alarms = [], 0
    for first in range(0, len(results) - 439, 40):
        few = sample_covariance({"P": powers[first:][:40], "xi": xis[first:][:40]})
        plain, calibrated = (
            theory_covariance(joint, compare=few, calibrate=x, **suite.vector)
            for x in (False, True)
        )
        found.append([divergence(x.covariance, truth) for x in (plain, calibrated)])
        alarms += calibrated.calibration.factor > 1
    if found:
        print(f"  {len(found)} sets of 40: a connected part in {alarms};", end=" ")
        print("mean KL {:.3f} with α alone, {:.3f} calibrated".format(*np.mean(found, axis=0)))


def validate(name: str, mocks: int) -> None:
    suite = SUITES[name]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(suite.measure, range(mocks), chunksize=10))
    joint = suite.theory(results, noise=0.003)
    share = np.diag(joint.four) / joint.sigma**2
    print(
        f"{name}: ⁴C's share of the variance: {np.median(share):.0%}, and up to {share.max():.0%}"
    )
    print(f"  P and ξ, {len(share)} bins: {describe(joint.alpha, joint.comparison)}")

    vector = {key: value for key, value in suite.vector.items() if key != "r"}
    power = theory_covariance(joint, compare=sample_covariance(x for x, _ in results), **vector)
    print(f"  P alone, {len(power.sigma)} bins: {describe(power.alpha, power.comparison)}")
    no_harm(joint, results, suite)
    knives = [jackknife_covariance(*suite.catalogs(seed), **vector) for seed in range(8)]
    alphas = [theory_covariance(joint, compare=knife, **vector).alpha for knife in knives]
    ratio = np.mean([(knife.sigma / power.comparison.sigma) ** 2 for knife in knives])
    print(
        f"  eight jackknives: α = {np.mean(alphas):.3f}, scatter {np.std(alphas, ddof=1):.3f};",
        end=" ",
    )
    print(f"{ratio:.2f} of the mocks' variance", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mocks", type=int, default=1000)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    options = parser.parse_args()
    for name in options.suites:
        validate(name, options.mocks)
