"""The bispectrum from a mesh: its cost on one core, and its accuracy in a survey.

Name some of `box`, `boss`, `clusters` and `triumvirate` to run only those.
"""

import os
import sys
import time
import warnings
from functools import partial

import harness
import numpy as np
from harness import heading, row, spread
from scipy import fft
from standard_speed import boss as boss_files

import pairspec
from pairspec.base import Floats
from pairspec.mocks import BOSS, Clusters, Cone, Lognormal, PeriodicBox

NAMES = ("000", "202")
BINS = "0.01:0.2:0.01"
# A fifth of this cone is in holes.
CONE = Cone((0, 22), (-11, 11), (0.2, 0.25, 0.33), (4e-4, 8e-4, 3e-4), pairspec.Cosmology(0.3), 130)
CLUSTERS = Clusters(2e-4, 3, 8)


def box() -> None:
    """The unit is one float32 transform of 128³, which is timed beside each round."""
    points = Lognormal().sample(PeriodicBox(1000, 4e-4), 1).positions
    mesh, cases = np.random.default_rng(0).random((128,) * 3, np.float32), {}

    def clock(work: partial, times: int = 1) -> float:
        start = time.process_time()
        for _ in range(times):
            work()
        return (time.process_time() - start) / times

    measure = partial(pairspec.bispectrum, points, box=1000, k=BINS, threads=1)
    cases["diagonal"] = partial(measure, diagonal=True)
    cases["all pairs"] = measure
    cases["all pairs, five multipoles"] = partial(measure, multipoles="000,110,220,202,022")
    cases["triangles"] = partial(measure, triangles=True)
    clocks = {name: partial(clock, work) for name, work in cases.items()}
    seconds = harness.in_turns({"unit": partial(clock, partial(fft.rfftn, mesh), 30), **clocks}, 5)
    heading(f"{len(points):,} points", "core-seconds", "transforms")
    for name in cases:
        row(name, spread(seconds[name]), spread(seconds[name] / seconds["unit"]))


def by_triumvirate(catalogs: list[pairspec.Catalog], edges: Floats, mesh: dict) -> Floats:
    from triumvirate.catalogue import ParticleCatalogue
    from triumvirate.dataobjs import Binning
    from triumvirate.threept import compute_bispec

    warnings.simplefilter("ignore")
    bins = Binning("fourier", "lin", bin_min=edges[0], bin_max=edges[-1], num_bins=len(edges) - 1)
    # Its α is the ratio of the numbers of points. With these weights, D − αR has no mean.
    data, randoms = catalogs
    weights = data.weights, randoms.weights * data.weights.mean() / randoms.weights.mean()
    values = []
    for name in NAMES:
        each = zip(catalogs, weights, strict=True)
        both = [ParticleCatalogue(*x.positions.T, nz=x.nbar, wc=w) for x, w in each]
        request = {"degrees": tuple(map(int, name)), "binning": bins, "form": "diag"}
        result = compute_bispec(*both, **request, sampling_params=mesh)
        values.append((result["bk_raw"] - result["bk_shot"]).real)
    return np.array(values)


def boss_by_triumvirate(*files: str) -> None:
    """It has the 256³ cells and the TSC of its paper, which do not even reach the third side."""
    catalogs = [pairspec.read_catalog(harness.FOLDER / x, BOSS.cosmology) for x in files]
    sides = (1.1 * catalogs[1].extent).tolist()
    mesh = {"boxsize": sides, "ngrid": [256] * 3, "assignment": "tsc"}
    by_triumvirate(catalogs, np.linspace(0.01, 0.2, 20), mesh)


def boss() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    mock, randoms = boss_files()
    request = f"--omega-m 0.29 --k {BINS} --diagonal --threads 1 -o bispectrum.h5"
    heading("code", "core-seconds", "peak GB")
    for name, run in {
        "Triumvirate": lambda: harness.apart(boss_by_triumvirate, mock, randoms)[1],
        "pairspec": lambda: harness.command(f"bispectrum {mock} --randoms {randoms} {request}"),
    }.items():
        used = run()
        row(name, f"{used.cpu:.1f}", f"{used.peak / 1e9:.2f}")


def in_cone(mocks: int, **request: object) -> tuple[Floats, Floats]:
    """Returns each mock's data vector, and the exact bispectrum through the window of the first."""
    randoms = CONE.randoms(10)
    each = [pairspec.bispectrum(CLUSTERS.sample(CONE, x), randoms, **request) for x in range(mocks)]
    expected = pairspec.window_matrix(each[0])(CLUSTERS.triangles)
    return np.array([x.vector for x in each]), expected


def clusters(mocks: int = 300) -> None:
    request = {"k": "0.02:0.16:0.02", "multipoles": NAMES, "diagonal": True}
    vectors, expected = in_cone(mocks, **request)
    sigma = vectors.std(axis=0, ddof=1)
    np.save(harness.FOLDER / "bispectrum_sigma.npy", sigma)
    exact = pairspec.window_matrix(
        pairspec.bispectrum(CLUSTERS.sample(PeriodicBox(1500, 1e-4)), box=1500, **request)
    )
    heading(f"{mocks} mocks, in σ of one", *(f"{x:.2f}" for x in np.arange(0.03, 0.16, 0.02)))
    for label, model in (
        ("windowed", expected),
        ("without the footprint", exact(CLUSTERS.triangles)),
    ):
        for name, offsets in zip(
            NAMES, np.split((vectors.mean(axis=0) - model) / sigma, 2), strict=True
        ):
            row(f"{name} − {label}", *(f"{x:.2f}" for x in offsets))


def triumvirate(side: float = 1500, grid: int = 256) -> None:
    """Its grid is four times as wide as the cone. σ is the scatter that `clusters` has found."""
    catalogs, edges = [CLUSTERS.sample(CONE, 0), CONE.randoms(10)], np.linspace(0.02, 0.16, 8)
    ours = pairspec.bispectrum(*catalogs, k=edges, multipoles=NAMES, diagonal=True).multipoles
    mesh = {"boxsize": [side] * 3, "ngrid": [grid] * 3, "assignment": "pcs"}
    theirs = by_triumvirate(catalogs, edges, mesh)
    np.save(harness.FOLDER / "bispectrum_theirs.npy", theirs)
    sigma = np.load(harness.FOLDER / "bispectrum_sigma.npy").reshape(ours.shape)
    heading("pairspec − Triumvirate, in σ", *(f"{x:.2f}" for x in edges[1:] - 0.01))
    for name, offsets in zip(NAMES, (ours - theirs) / sigma, strict=True):
        row(name, *(f"{x:.3f}" for x in offsets))


if __name__ == "__main__":
    print(harness.processor())
    for part in (box, boss, clusters, triumvirate):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
