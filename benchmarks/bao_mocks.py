"""Halo mocks with BAO, from catalogues to α: before and after reconstruction, and with a wrong Ω_m.

The arguments are the number of mocks, and how many of them also get the wrong Ω_m.
"""

import sys
import warnings

import harness
import numpy as np
import yaml
from harness import heading, row

from pairspec import Cosmology, MatterPower, fit_bao, load, read_matter_power, write_catalog
from pairspec.mocks import Cone, Haloes

FOLDER = harness.FOLDER / "bao"
TRUE, WRONG = Cosmology(0.31), Cosmology(0.25)
CONE = Cone((0, 64), (-32, 32), (0.44, 0.46, 0.68, 0.7), (1e-4, 3e-4, 3e-4, 1e-4), TRUE)
BIAS, GROWTH = 2.0, 0.78


def make_mocks(count: int) -> None:
    FOLDER.mkdir(exist_ok=True)
    if not (path := FOLDER / "linear.txt").exists():
        linear = MatterPower.from_camb(
            redshift=0.57, omega_m=0.31, omega_b=0.049, h=0.677, n_s=0.965, sigma8=0.81
        )
        np.savetxt(path, np.column_stack([linear.k, linear.power]), header="k P")
    model = Haloes(read_matter_power(path), BIAS, GROWTH / BIAS)
    if not (path := FOLDER / "randoms.fits").exists():
        write_catalog(CONE.randoms(6), path, TRUE)
    for seed in range(count):
        if not (path := FOLDER / f"mock_{seed}.fits").exists():
            write_catalog(model.sample(CONE, seed), path, TRUE)


def measure(mocks: int, wrong: int) -> None:
    after = {"reconstruction": {"bias": BIAS, "growth_rate": GROWTH}}
    mistaken = {"cosmology": {"omega_m": WRONG.omega_m}, "catalogs": {"ids": wrong}, "bao": None}
    config = {
        "catalogs": {"mocks": "mock_{id}.fits", "ids": mocks, "randoms": "randoms.fits"},
        "cosmology": {"omega_m": TRUE.omega_m},
        "spectra": {"p": {"k": "0.01:0.3:0.01", "ells": [0, 2]}},
        "bao": {"pk": "linear.txt"},
        "samples": {"before": None, "after": after, "wrong": after | mistaken},
        "batch_minutes": 120,
    }
    (FOLDER / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    print(harness.command("run config.yaml", FOLDER))


def fits(sample: str, covariance: str, **options: object):
    results = FOLDER / "results"
    suite, matrix = (load(results / x / "covariance/p/sample.h5") for x in (sample, covariance))
    first, linear = load(results / sample / "power/p/0.h5"), FOLDER / "linear.txt"
    return fit_bao(first, matrix, read_matter_power(linear), suite=suite, **options)


def main() -> None:
    mocks, wrong = map(int, sys.argv[1:] or (200, 24))
    make_mocks(mocks)
    measure(mocks, wrong)
    warnings.simplefilter("ignore")  # the covariance of the true Ω_m serves the wrong one too
    heading("sample", "α", "mean", "(mean − 1) / scatter", "scatter", "quoted / scatter", "χ²")
    found = {}
    for sample in ("before", "after"):
        found[sample] = load(FOLDER / "results" / sample / "bao/p/fit.h5")
        for fit in (fits(sample, sample, isotropic=True), found[sample]):
            for name in fit.axes:
                mean, scatter, quoted = fit.suite.summary[name]
                cells = f"{mean:.4f}", f"{(mean - 1) / scatter:+.2f}", f"{scatter:.4f}"
                chi2 = f"{fit.suite.chi2.mean():.1f} for {fit.degrees}"
                row(sample, name, *cells, f"{quoted / scatter:.2f}", chi2)

    # Each mock is compared with itself, so most of its noise cancels.
    mistaken = fits("wrong", "after")
    z = np.array([mistaken.redshift])
    geometry = {"alpha_par": WRONG.hubble_rate(z[0]) / TRUE.hubble_rate(z[0])}
    geometry["alpha_perp"] = (TRUE.distance(z) / WRONG.distance(z))[0]
    heading("α", "geometry", "wrong over true", "mean with the wrong Ω_m")
    for name, expected in geometry.items():
        values = mistaken.suite.values[name]
        each = values / found["after"].suite.values[name][:wrong], values
        cells = (f"{x.mean():.4f} ± {x.std(ddof=1) / np.sqrt(wrong):.4f}" for x in each)
        row(name, f"{expected:.4f}", *cells)


if __name__ == "__main__":
    main()
