"""The exported likelihood: the radial constraint, the short window, and a fit to known truth.

Name some of `small`, `wide`, `short`, `whole`, `caps` and `cost` to run only those.
"""

import itertools
import random
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import h5py
import numpy as np
from harness import FOLDER, STANDARD, heading, mock_file, processor, row

from pairspec import (
    Cosmology,
    MatterPower,
    PowerSpectrum,
    combine_regions,
    export,
    power_spectrum,
    read_catalog,
    read_covariance,
    window_matrix,
)
from pairspec.base import Floats
from pairspec.catalog.points import joined
from pairspec.mocks import BOSS, BOSS_PATCH, Clusters, Cone, Fibres, Lognormal
from pairspec.quadrature import multipoles_of, shell_volumes, unchecked

COSMOLOGY = Cosmology(0.315)
SMALL = Cone((0, 15), (-7, 6), [0.4, 0.6], [1e-4, 1e-4], COSMOLOGY, fkp_power=0)
WIDE = Cone((0, 100), (-30, 35), [0.1, 0.15, 0.22], [4e-5, 6e-5, 2e-5], COSMOLOGY, 60, 2.0)
CAPS = [
    Cone((0, 16), (-7, 7), [0.4, 0.5, 0.6], [2e-4, 3e-4, 1e-4], COSMOLOGY),
    Cone((180, 191), (30, 42), [0.4, 0.5, 0.6], [2e-4, 2.5e-4, 1e-4], COSMOLOGY),
]
CHUNK = 20


def suite(name: str, size: int, measure: Callable[[int], PowerSpectrum]) -> Floats:
    """Returns the data vectors of the mocks from 1 on. They are kept, in chunks."""
    paths = {x: FOLDER / f"likelihood_{name}_{x}.npy" for x in range(1, size, CHUNK)}
    for start, path in random.sample([*paths.items()], len(paths)):  # processes can share the work
        if not path.exists():
            np.save(path, [measure(start + i).vector for i in range(CHUNK)])
    return np.concatenate([np.load(path) for path in paths.values()])


def radial(name: str, cone: Cone, model: Clusters, size: int) -> None:
    """Compares the mean of mocks, whose randoms have their redshifts, with the windowed truth."""

    def measure(seed: int) -> PowerSpectrum:
        data = model.sample(cone, seed)
        randoms = cone.randoms(5, seed, data)
        return power_spectrum(data, randoms, k="0.01:0.11:0.02", near_radius=60, threads=1)

    vectors = suite(name, size, measure)
    results = [measure(seed) for seed in range(1, 21)]  # each mock has a window of its own
    heading(f"{name} field, {size} mocks", "largest |mean − truth| / σ", "r.m.s.", "χ² of the mean")
    for text, option in (("with the constraint", None), ("without it", False)):
        each = [window_matrix(x, radial_constraint=option)(model.power).ravel() for x in results]
        gaps = vectors.mean(axis=0) - np.mean(each, axis=0)
        pulls, chi2 = (
            gaps / vectors.std(axis=0),
            size * gaps @ np.linalg.solve(np.cov(vectors.T), gaps),
        )
        row(
            text,
            f"{np.abs(pulls).max():.3f}",
            f"{np.mean(pulls**2) ** 0.5:.3f}",
            f"{chi2:.0f} / {len(gaps)}",
        )
        print(pulls.reshape(3, -1).round(2), file=sys.stderr)


def small() -> None:
    radial("small", SMALL, Clusters(2e-4, 2, 4), 1000)


def wide() -> None:
    radial("wide", WIDE, Clusters(5e-5, 2, 4), 800)


def short() -> None:
    """Gives the √Δχ² between the full and the short window, for spectra with BAO."""
    linear = MatterPower.from_camb(
        redshift=0.5, omega_m=0.31, omega_b=0.049, h=0.68, n_s=0.965, sigma8=0.81
    )
    catalogs = Lognormal().sample(BOSS_PATCH, 1), BOSS_PATCH.randoms(5)
    heading("θ cut of 0.05°, bins", "templates", "√Δχ² without them", "with them")
    for bins, others in (("0.02:0.2:0.005", {}), (STANDARD, {}), (STANDARD, {"phi": "none"})):
        result = power_spectrum(*catalogs, k=bins, theta_cut=0.05, **others)
        full, cut = window_matrix(result), window_matrix(result, short_window=True)
        modes, found = 5e9 * shell_volumes(*result.bins.T) / (2 * np.pi) ** 3, []
        for sigma, halo, shape in itertools.product(
            [0, 1, 2, 4, 6], [0, 1000], ["Lorentz", "Gauss"]
        ):

            def model(k: Floats, mu: Floats, sigma=sigma, halo=halo, shape=shape) -> Floats:
                x = (k * mu * sigma) ** 2
                damping = 1 / (1 + x) if shape == "Lorentz" else np.exp(-x)
                return (
                    linear.kaiser(k, mu, 2, 0.38) + halo / (1 + (k / 1.5) ** 2) ** 1.5
                ) * damping

            with unchecked():
                mean = full(model)
                gaps = (mean - cut(model)).ravel()
            plain = np.diag(np.outer([2, 10, 18], (mean[0] + 1 / 3e-4) ** 2 / modes).ravel())
            matrices = plain, plain + cut.templates.T @ cut.templates
            found.append([np.sqrt(gaps @ np.linalg.solve(x, gaps)) for x in matrices])
        spans = (f"{x.min():.2g} to {x.max():.2g}" for x in np.transpose(found))
        row(bins + ", no Φ" * bool(others), len(cut.templates), *spans)


def whole() -> None:
    """Fits mocks with collisions, two caps and the constraint, from the exported file alone.

    Half of the galaxies are in large clusters, so that the spectrum falls as a real one does. The
    templates of a θ cut could imitate a flat one. Half of the mocks give the covariance.
    """
    heading("window", "parameter", "σ", "(mean − truth) / σ", "scatter / σ")
    kinds, half = [Clusters(2e-5, 8, 11), Clusters(2e-4, 2, 4)], 120

    def measure(seed: int) -> PowerSpectrum:
        request, counts = {"k": "0.02:0.22:0.025", "threads": 1}, []
        for index, cone in enumerate(CAPS):
            own, each = 2 * seed + index, enumerate(kinds)
            parts = [x.sample(cone, own + 10**6 * i) for i, x in each]
            parent = joined([x.take(np.flatnonzero(kept(len(x), own))) for x in parts])
            data = Fibres(0.05, runs=63).observe(parent, own)  # with PIP weights
            options = request | {"theta_cut": 0.05, "near_radius": 60}
            counts.append(power_spectrum(data, cone.randoms(5, own, data), **options).counts)
        return power_spectrum(combine_regions(counts), k=request["k"])

    def kept(size: int, seed: int) -> Floats:
        return np.random.default_rng(seed).random(size) < 1 / len(kinds)

    vectors, result = suite("whole", 2 * half, measure), measure(0)
    matrix = read_covariance(np.cov(vectors[:half].T), result, half)
    for is_short in (True, False):
        export(result, matrix, FOLDER / "whole.h5", short_window=is_short)
        with h5py.File(FOLDER / "whole.h5") as file:
            window, covariance = file["window/value"][()], file["covariance/value"][()]
            theory, notes = file["window/theory"], dict(file["window"].attrs)
            k, ells = theory["0/k"][()], tuple(map(int, theory["labels_values"].asstr()[()]))
            mocks, size = file["covariance"].attrs["nobs"], len(covariance)
        precision = np.linalg.inv(covariance) * (mocks - size - 2) / (mocks - 1)
        # The parameters are a factor on the whole spectrum, and one on its anisotropy.
        truth = sum(multipoles_of(x.power, k, ells)[0] for x in kinds) / len(kinds) ** 2
        shapes = [truth, truth * (np.c_[list(ells)] > 0)]
        slopes = window @ np.reshape(shapes, (2, -1)).T
        gaps = vectors[half:] - notes["radial_shot_noise"] - slopes[:, 0]
        spread = np.linalg.inv(slopes.T @ precision @ slopes)
        shifts, errors = gaps @ precision @ slopes @ spread, np.sqrt(np.diag(spread))
        label = "short" if is_short else "full"
        for parameter, x, error in zip(("amplitude", "anisotropy"), shifts.T, errors, strict=True):
            row(
                label,
                parameter,
                f"{error:.2f}",
                f"{x.mean() / error:.2f}",
                f"{x.std() / error:.2f}",
            )
        left = gaps - shifts @ slopes.T
        chi2 = np.sum(left @ precision * left, axis=1)
        # A template's prior is far wider than its true amplitude, so it takes its share of χ² away.
        rest = precision - precision @ slopes @ spread @ slopes.T @ precision
        templates = notes.get("templates", np.zeros((1, size)))
        expected = size - 2 - np.trace(templates @ rest @ templates.T)
        found = f"{chi2.mean():.1f} ± {chi2.std() * (2 / half) ** 0.5:.1f}"
        row(label, "χ²", "", found, f"expected {expected:.1f}")


def caps() -> None:
    """Compares the mean of two caps, weighted by their norms, with their combination."""
    cones = (
        replace(BOSS_PATCH, ra=(0, 40), dec=(0, 35)),
        replace(BOSS_PATCH, ra=(150, 180), dec=(0, 20)),
    )
    catalogs = [(Clusters().sample(x, i), x.randoms(5, i)) for i, x in enumerate(cones)]
    heading("caps of 1,300 and 590 deg²", "largest difference / σ, k < 0.05", "above", "r.m.s.")
    for phi in ("none", "spline"):
        each = [power_spectrum(*x, k=STANDARD, phi=phi) for x in catalogs]
        both = power_spectrum(combine_regions([x.counts for x in each]), k=STANDARD, phi=phi)
        mean = np.average([x.multipoles for x in each], 0, [x.effective.norm for x in each])
        modes = both.effective.volume * shell_volumes(*both.bins.T) / (2 * np.pi) ** 3
        power = Clusters().multipoles(STANDARD)[0] + both.effective.shot_noise
        gaps = np.abs(mean - both.multipoles) / np.sqrt(np.outer([2, 10, 18], power**2 / modes))
        found = gaps[:, both.k < 0.05].max(), gaps[:, both.k > 0.05].max(), np.mean(gaps**2) ** 0.5
        row(f"--phi {phi}", *(f"{x:.2g}" for x in found))


def cost() -> None:
    """Times the window of BOSS, with and without the constraint."""
    data = read_catalog(FOLDER / mock_file("boss", BOSS), BOSS.cosmology)
    result = power_spectrum(data, BOSS.randoms(5, 0, data), k=STANDARD, theta_cut=0.05)
    heading(processor(), "core-seconds")
    cases = {"without the constraint": {"radial_constraint": False}, "with it": {}}
    for name, options in (cases | {"and short": {"short_window": True}}).items():
        start = time.process_time()
        window_matrix(result, **options)
        row(name, f"{time.process_time() - start:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the footprint dominates the first bins of these small fields
    for part in (small, wide, short, whole, caps, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
