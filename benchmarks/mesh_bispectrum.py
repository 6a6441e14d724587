"""The bispectrum from a mesh: its cost on one core, and its accuracy in a survey.

Name some of `box`, `boss`, `clusters`, `triumvirate` and `fibres` to run only those.
"""

import os
import sys
import time
import warnings
from functools import partial

import bispectrum_suites
import harness
import numpy as np
from harness import heading, row, spread
from scipy import fft
from standard_speed import boss as boss_files

import pairspec
from pairspec.base import Floats
from pairspec.mocks import BOSS, Clusters, Cone, Fibres, Haloes, Lognormal, PeriodicBox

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


def clusters(mocks: int = 400, counted: int = 40) -> None:
    """The mean of mocks in the cone, against their exact bispectrum. Some are also counted."""
    request = {"k": "0.02:0.16:0.02", "multipoles": NAMES, "diagonal": True, "threads": 1}
    randoms, vectors, windows = CONE.randoms(10), {None: [], 30: []}, {}
    for seed in range(mocks):
        for r0 in (None, 30)[: 1 + (seed < counted)]:
            result = pairspec.bispectrum(CLUSTERS.sample(CONE, seed), randoms, r0=r0, **request)
            vectors[r0].append(result.vector)
            windows[r0] = windows.get(r0) or pairspec.window_matrix(result)
    np.save(harness.FOLDER / "bispectrum_sigma.npy", sigma := np.std(vectors[None], 0, ddof=1))
    expected = {r0: window(CLUSTERS.triangles) for r0, window in windows.items()}
    uniform = 1500 * np.random.default_rng(0).random((9999, 3))
    plain = pairspec.window_matrix(pairspec.bispectrum(uniform, box=1500, **request))
    mean, gaps = np.mean(vectors[None], 0), np.subtract(vectors[None][:counted], vectors[30])
    cases = {
        "the mean": mean,
        "minus the model without the footprint": mean - plain(CLUSTERS.triangles),
        "minus the windowed model": mean - expected[None],
        "mesh minus counted": gaps.mean(axis=0),
        "the same, minus that of the windows": gaps.mean(axis=0) - expected[None] + expected[30],
        "the noise of those two": gaps.std(axis=0, ddof=1) / np.sqrt(counted),
        "counted minus its windowed model": np.mean(vectors[30], 0) - expected[30],
        "the noise of that": np.std(vectors[30], 0, ddof=1) / np.sqrt(counted),
    }
    heading(f"{mocks} mocks, in σ of one", "", *(f"{x:.2f}" for x in np.arange(0.03, 0.16, 0.02)))
    for label, values in cases.items():
        for name, own in zip(NAMES, np.split(values / sigma, 2), strict=True):
            row(label, name, *(f"{x:.2f}" for x in own))


def triumvirate(side: float = 1500, grid: int = 256) -> None:
    """Its grid is four times as wide as the cone. σ is the scatter that `clusters` has found."""
    catalogs, edges = [CLUSTERS.sample(CONE, 0), CONE.randoms(10)], np.linspace(0.02, 0.16, 8)
    ours = pairspec.bispectrum(*catalogs, k=edges, multipoles=NAMES, diagonal=True).multipoles
    mesh = {"boxsize": [side] * 3, "ngrid": [grid] * 3, "assignment": "pcs"}
    theirs = by_triumvirate(catalogs, edges, mesh)
    sigma = np.load(harness.FOLDER / "bispectrum_sigma.npy").reshape(ours.shape)
    heading("pairspec − Triumvirate, in σ", *(f"{x:.2f}" for x in edges[1:] - 0.01))
    for name, offsets in zip(NAMES, (ours - theirs) / sigma, strict=True):
        row(name, *(f"{x:.3f}" for x in offsets))


def fibres(mocks: int = 40) -> None:
    """Halo mocks with collisions and individual weights, against the same mocks without them."""
    randoms, request = bispectrum_suites.CONE.randoms(3), {"multipoles": NAMES, "diagonal": True}
    cases = {"mesh": {"k": "0.02:0.2:0.03"}, "counted": {"k": "0.2:2:0.3", "r0": 20}}
    values, lost = {name: [] for name in cases}, []
    for seed in range(mocks):
        parent = Haloes().sample(bispectrum_suites.CONE, seed)
        seen = Fibres().observe(parent, seed)
        both = parent, pairspec.Catalog(seen.positions, seen.weights)  # IIP weights, without bits
        lost.append(1 - len(seen) / len(parent))
        for name, own in cases.items():
            each = (pairspec.bispectrum(x, randoms, **request, **own) for x in both)
            values[name].append([x.multipoles for x in each])
    for name, own in cases.items():
        whole, collided = np.swapaxes(values[name], 0, 1)
        change, sigma = (collided - whole).mean(axis=0), whole.std(axis=0, ddof=1)
        noise = (collided - whole).std(axis=0, ddof=1) / np.sqrt(mocks)
        heading(f"{name}, k = {own['k']}, {np.mean(lost):.1%} lost", *[""] * whole.shape[-1])
        each = zip(change / whole[:, 0].mean(axis=0), change / sigma, noise / sigma, strict=True)
        for label, (shares, offsets, errors) in zip(NAMES, each, strict=True):
            row(f"B_{label}, % of B_000", *map("{:.1%}".format, shares))
            row("in σ of one mock", *map("{:.2f} ± {:.2f}".format, offsets, errors))


if __name__ == "__main__":
    print(harness.processor())
    for part in (box, boss, clusters, triumvirate, fibres):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
