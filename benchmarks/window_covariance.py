"""The covariance from the window functions: against mocks, against Ω, and its cost for BOSS.

Name some of `gaussian`, `haloes`, `omega` and `cost` to run only those. `omega` takes the folder of
mr19 from PAIRSPEC_REFERENCE_DATA, or from ../shared/data.
"""

import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from cone_suites import CONE, CUT, GAUSSIAN, HALOES, mock, randoms, vectors
from harness import FOLDER, STANDARD, command, heading, mock_file, processor, randoms_file, row

from pairspec import (
    Cosmology,
    MatterPower,
    SampleCovariance,
    TheoryCovariance,
    jackknife_covariance,
    load,
    power_spectrum,
    read_catalog,
    theory_covariance,
    window_matrix,
)
from pairspec.base import Floats
from pairspec.covariance.sample import _of_samples
from pairspec.mocks import BOSS, BOSS_PATCH, Clusters, Haloes
from pairspec.mocks.spectrum import smooth_power
from pairspec.theory.fit_errors import calibration_inflation

K = np.tile(np.arange(0.0075, 0.3, 0.005), 3)  # of each element of the standard request
LINEAR = MatterPower(_k := np.geomspace(1e-4, 20, 600), smooth_power(_k))
CALIBRATION = 20  # mocks to calibrate on
ALONE, OTHER = 5, 10**6  # the number of single mocks that give a matrix, and their first seed


def gaussian() -> None:
    """Judges the matrix on Gaussian mocks. Its catalogue is not among them."""
    samples = vectors("gaussian")
    noise = (2 * len(samples)) ** -0.5
    draws = np.abs(np.random.default_rng(0).standard_normal((1000, np.sum(K > 0.05)))).max(axis=1)
    print(f"\n{len(samples)} mocks give each σ to {noise:.1%}. For a perfect matrix, the largest")
    print(f"error above k = 0.05 would be {np.median(draws) * noise:.1%}.")
    names = "largest error of σ above k = 0.05", "its r.m.s.", "largest below", "χ² per bin"
    heading("θ cut", "spectrum", *names)
    for index, cut in enumerate((None, CUT)):
        own = [mock("gaussian", OTHER + i) for i in range(ALONE)]
        measured = [theory_covariance(x, randoms(), k=STANDARD, theta_cut=cut) for x in own]
        model = theory_covariance(measured[0], k=STANDARD, power=GAUSSIAN.power)
        for name, each in (("the model", [model]), (f"measured in each of {ALONE}", measured)):
            found = np.array([judged(x, samples[:, index]) for x in each]).T
            styles = ".1%", ".1%", ".1%", ".3f"
            row(cut or "none", name, *map(span, found, styles))


def judged(theory: TheoryCovariance, samples: Floats) -> list[float]:
    matrix, estimate = theory.at(1.0, shared_randoms=True), np.cov(samples.T)
    errors = np.abs(np.sqrt(np.diag(matrix) / np.diag(estimate)) - 1)
    above, below = errors[K > 0.05], errors[K < 0.05]
    chi2 = np.trace(np.linalg.solve(matrix, estimate)) / len(K)
    return [above.max(), np.mean(above**2) ** 0.5, below.max(), chi2]


def span(values: Floats, style: str) -> str:
    ends = f" ({values.min():{style}}–{values.max():{style}})" * (len(values) > 1)
    return f"{values.mean():{style}}{ends}"


def haloes() -> None:
    """Compares the quoted errors of an amplitude, and of b and β, with their scatter."""
    samples, request = vectors("haloes")[:, 0], {"k": STANDARD, "theta_cut": CUT}
    own = [mock("haloes", OTHER + i) for i in range(ALONE)]
    results = [power_spectrum(x, randoms(), **request) for x in own]
    plain = [theory_covariance(x, randoms(), like=y) for x, y in zip(own, results, strict=True)]
    near = {"r0": 50, "k": "0:0.3:0.06", "theta_cut": CUT}  # what `jackknife=64` counts
    jackknives = [jackknife_covariance(x, randoms(), **near) for x in own]
    window, best = window_matrix(results[0]), np.array([HALOES.bias, HALOES.beta, 3.0])

    def model(values: Floats) -> Floats:
        return window(lambda k, mu: LINEAR.kaiser(k, mu, *values)).ravel()

    kaiser = np.transpose([model(best + x) - model(best - x) for x in 0.01 * np.eye(3)]) / 0.02
    slopes, cases = [samples.mean(axis=0)[:, None], kaiser], {}
    for name, pk in (("", None), (", super-sample", LINEAR)):
        theories = [theory_covariance(x, k=STANDARD, pk=pk) for x in plain]
        cases[f"no mocks{name}"] = [(x, samples) for x in theories]
        each = zip(theories, jackknives, strict=True)
        calibrated = (theory_covariance(x, k=STANDARD, compare=y) for x, y in each)
        cases[f"no mocks, jackknife{name}"] = [(x, samples) for x in calibrated]
        cases[f"{CALIBRATION} mocks{name}"] = []
        for index, rows in enumerate(np.arange(len(samples)).reshape(-1, CALIBRATION)):
            theory = theories[index % ALONE]
            suite = suite_of(theory, samples[rows])
            theory = theory_covariance(theory, k=STANDARD, compare=suite, calibrate=True)
            cases[f"{CALIBRATION} mocks{name}"].append((theory, np.delete(samples, rows, 0)))

    print(f"\n{len(samples)} halo mocks give each scatter to {(2 * len(samples)) ** -0.5:.0%}.")
    for last in (0.2, 0.3):
        heading(f"0.02 < k < {last}", "quoted over true error: amplitude", "b", "β", "χ² per bin")
        rows = np.flatnonzero((K > 0.02) & (last > K))
        for name, each in cases.items():
            found = np.array([quoted_over_true(*x, slopes, rows) for x in each]).T
            row(name, *(span(x, ".2f") for x in found))


def suite_of(theory: TheoryCovariance, samples: Floats) -> SampleCovariance:
    ids = tuple(map(str, range(len(samples))))
    return _of_samples({"P": replace(theory.blocks["P"], fingerprints=ids)}, ids, samples, True)


def quoted_over_true(
    theory: TheoryCovariance, samples: Floats, slopes: list[Floats], rows: Floats
) -> list[float]:
    """Each of the `slopes` is one linear fit. The last parameter, σ_FoG, is left out."""
    matrix = theory.at(theory.alpha, shared_randoms=True)[np.ix_(rows, rows)]
    estimate, ratios = np.cov(samples[:, rows].T), []
    for fit in (x[rows] for x in slopes):
        weighted = np.linalg.solve(matrix, fit)
        quoted = np.linalg.inv(fit.T @ weighted)
        true = quoted @ weighted.T @ estimate @ weighted @ quoted
        ratios += [
            *np.sqrt(calibration_inflation(theory, rows, fit) * np.diag(quoted) / np.diag(true))
        ]
    return [*ratios[:-1], np.trace(np.linalg.solve(matrix, estimate)) / len(rows)]


def omega() -> None:
    """Compares the two integrals, for the same catalogues and the same measured ξ."""
    patch = replace(BOSS_PATCH, holes=80)
    cases = {
        "BOSS patch, P": (
            Haloes().sample(patch, 1),
            patch.randoms(20),
            {"r0": 100, "k": "0.05:1:0.05"},
        ),
        "BOSS patch, P and ξ": (
            Clusters().sample(patch, 1),
            patch.randoms(10),
            {"r0": 50, "k": "0.1:1:0.1", "r": "10:50:10", "mesh": True},
        ),
    }
    names = (
        "KL divergence",
        "noise of Ω",
        "largest difference in σ",
        "core-seconds of Ω",
        "of windows",
    )
    heading("case", "bins", *names)
    for name, (*catalogs, request) in cases.items():
        sampled, seconds = timed(*catalogs, **request)
        found, own = timed(*catalogs, **request, integrals="windows")
        values = np.linalg.eigvals(np.linalg.solve(found.covariance, sampled.covariance)).real
        divergence, worst = (
            np.sum(values - 1 - np.log(values)) / 2,
            np.abs(found.sigma / sampled.sigma - 1).max(),
        )
        row(
            name,
            len(values),
            f"{divergence:.3f}",
            f"{sampled.noise:.3f}",
            f"{worst:.1%}",
            seconds,
            own,
        )

    shared = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PAIRSPEC_REFERENCE_DATA") or shared) / "mr19"
    if not folder.exists():
        return
    catalogs = [
        read_catalog(folder / x, cosmology=Cosmology(0.25)) for x in ("DATA.fits", "RAND.fits")
    ]
    request = {"r0": 20, "k": "0.25:2.5:0.25"}
    found, seconds = timed(*catalogs, **request, integrals="windows")
    jackknife = jackknife_covariance(*catalogs, **request, regions=200)
    calibrated = theory_covariance(found, **request, compare=jackknife, calibrate=True)
    heading("mr19", "least eigenvalue of the correlation matrix", "σ over the jackknife's")
    for name, x in ((f"Gaussian, in {seconds} core-seconds", found), ("calibrated", calibrated)):
        row(
            name,
            f"{np.linalg.eigvalsh(x.correlation)[0]:.2g}",
            span(x.sigma / jackknife.sigma, ".2f"),
        )


def timed(*catalogs: object, **options: object) -> tuple[TheoryCovariance, str]:
    start = time.process_time()
    return theory_covariance(*catalogs, **options, threads=1), f"{time.process_time() - start:.1f}"


def cost() -> None:
    """Times the commands on one core, for BOSS with 20 randoms to a galaxy."""
    np.savetxt(FOLDER / "linear.txt", np.column_stack([LINEAR.k, LINEAR.power]))
    inputs = f"{mock_file('boss', BOSS)} --randoms {randoms_file('boss', BOSS, 20)} --omega-m 0.29"
    inputs += f" --k {STANDARD} --theta-cut {CUT} --threads 1 -q"
    theory, like = f"covariance {inputs} --pk linear.txt", "--like boss_power.h5"
    lines = {
        "the measurement": f"power {inputs} -o boss_power.h5",
        "the covariance, which measures too": f"{theory} -o boss_theory.h5",
        "the same with --like": f"{theory} {like} -o boss_theory.h5",
        "and with --jackknife 64": f"{theory} {like} --jackknife 64 -o boss_jackknife.h5",
        "new bins": "covariance boss_theory.h5 --k 0.01:0.3:0.01 -q -o boss_wider.h5",
    }
    heading(processor(), "core-seconds", "GB")
    for name, line in lines.items():
        used = command(line)
        row(name, f"{used.cpu:.1f}", f"{used.peak / 1e9:.2f}")
    saved, start = load(FOLDER / "boss_theory.h5"), time.process_time()
    theory_covariance(saved, k=STANDARD, power=GAUSSIAN.power)
    row("a new model, in Python", f"{time.process_time() - start:.1f}", "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the first bins, and suites of only 20 mocks, give warnings
    print(f"The cone holds {len(randoms()) / 20:,.0f} galaxies, and {CONE.holes} holes.")
    for part in (gaussian, haloes, omega, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
