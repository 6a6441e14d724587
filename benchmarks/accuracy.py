"""The figures behind the accuracy tests, which only check that they are under their limits."""

import math
import os
import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

from pairspec import bispectrum, instruction_sets, power_spectrum

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import direct
import test_accuracy
import test_bispectrum
import test_mesh_mocks
import test_recovery
import test_reference
import triangles


def direct_sums() -> None:
    for isa in instruction_sets():
        errors = {
            name: direct.worst(
                power_spectrum(**case, phi="quadratic", subsets=1, isa=isa),
                test_accuracy.direct_power(name),
            )
            for name, case in test_accuracy.CASES.items()
        }
        name = max(errors, key=errors.__getitem__)
        median = np.median(list(errors.values()))
        print(f"{isa}: worst bin {errors[name]:.1e} σ ({name}); median case {median:.1e} σ")


def holed_cone() -> None:
    results = test_recovery.measure_holed_cone()
    truth = test_recovery.CLUSTERS.multipoles(test_recovery.K)
    for phi in ("spline", "quadratic", "none"):
        samples = [
            power_spectrum(x.counts, r0=x.r0[0], k=x.bins, phi=phi).multipoles for x in results
        ]
        worst = np.abs(test_recovery.deviations(samples, truth)).max()
        bias = np.mean(samples, axis=0)[0, 0] / truth[0, 0] - 1
        print(f"{phi}: worst bin {worst:.1f} standard errors; first bin of P0 off by {bias:+.2%}")


def mesh() -> None:
    tests = test_mesh_mocks
    mocks, truth = [tests.catalogs(seed) for seed in range(200)], tests.truth()
    statistics = {"P": np.s_[..., :5], "ξ": np.s_[..., 5:]}

    def worst(samples: Any, expected: Any) -> str:
        errors = np.abs(test_recovery.deviations(samples, expected))
        return ", ".join(f"{name} {errors[x].max():.1f}" for name, x in statistics.items())

    for name, fewest, options in (
        ("counted", math.inf, {}),
        ("mesh", math.inf, {"mesh": True}),
        ("mesh of 12 Mpc/h, RR thinned", 0, {"mesh": True, "mesh_cell": 12}),
    ):
        with patch("pairspec.counting.randoms.FEWEST_THINNED", fewest):
            samples = np.array([tests.both(*mock, **options) for mock in mocks])
        first = samples[:, 0, 0] / truth[0, 0] - 1
        print(f"{name}: worst bin in standard errors: {worst(samples, truth)};", end=" ")
        print(f"first bin of P0 off by {first.mean():+.2%} ± {stats.sem(first):.2%}")
    meshed, counted = tests.with_drawn_redshifts(mocks).swapaxes(0, 1)
    shift = np.abs(np.mean(meshed - counted, axis=0) / counted.std(axis=0)).max()
    print(
        f"drawn redshifts, mesh less counted: {worst(meshed - counted, 0)}; {shift:.3f} σ at most"
    )

    if reference := os.environ.get("PAIRSPEC_REFERENCE_DATA"):
        for subsets in (1, 3):
            ratios = np.divide(*test_reference.mr19_with_a_mesh(Path(reference), subsets, 30))
            print(
                f"Mr19, {subsets} subsets: {np.sqrt(np.mean(ratios**2)):.2f} of the noise, r.m.s."
            )


def bispectra() -> None:
    tests = test_bispectrum
    for isa in instruction_sets():
        boxes = (
            triangles.worst(bispectrum(data, box=box, isa=isa, **request), tests.direct_box(name))
            for name, (data, box, request) in tests.BOXES.items()
        )
        surveys = (
            triangles.worst(
                bispectrum(data, tests.RANDOMS, subsets=subsets, isa=isa, **request),
                tests.direct_survey(name),
            )
            for name, (data, subsets, request) in tests.SURVEYS.items()
        )
        print(f"bispectrum, {isa}: boxes {max(boxes):.1e}, surveys {max(surveys):.1e}")
    results = tests.measure_holed_cone()
    for phi in ("spline", "quadratic", "none"):
        samples = [bispectrum(x, **tests.REQUEST, phi=phi).multipoles for x in results]
        deviations = test_recovery.deviations(samples, tests.TRUTH)
        bias = np.mean(samples, axis=0)[0, 0, 0] / tests.TRUTH[0, 0, 0] - 1
        print(f"{phi}: worst bin {np.abs(deviations).max():.1f} standard errors;", end=" ")
        print(f"first bin of B0 off by {bias:+.1%} ± {bias / deviations[0, 0, 0]:.1%}")


if __name__ == "__main__":
    direct_sums()
    holed_cone()
    mesh()
    bispectra()
