"""The time and memory of reconstructing BOSS with 20× randoms, on one core.

If pyrecon can be imported, it runs too, with DESI's mesh cells of 5 Mpc/h and our padding. The
displacements of the two codes are then compared.
"""

import time
from importlib.util import find_spec
from typing import Any

import harness
import numpy as np
from harness import heading, row
from scipy.fft import next_fast_len

from pairspec import Catalog, power_spectrum, read_catalog
from pairspec.api.reconstruction import reconstruction_of
from pairspec.base import Floats
from pairspec.mocks import BOSS
from pairspec.reconstruction.displacement import EMPTY

BIAS, GROWTH, SMOOTHING = 2.0, 0.8, 15.0
FILES = harness.mock_file("boss", BOSS), harness.randoms_file("boss", BOSS, 20)


def read(*names: str) -> list[Catalog]:
    return [read_catalog(harness.FOLDER / name, BOSS.cosmology).lean() for name in names]


def ours() -> tuple[float, list[Floats], dict[str, Any]]:
    """Returns the core-seconds, the displacements of the data and of some randoms, and the mesh."""
    before, start = read(*FILES), time.process_time()
    options = {"bias": BIAS, "growth_rate": GROWTH, "smoothing": SMOOTHING, "threads": 1}
    reconstruction = reconstruction_of(*before, options)[0]
    after = reconstruction.catalogs(*before, seed=0)
    seconds, mesh = time.process_time() - start, reconstruction.mesh
    each = zip(before, after, (1, 20), strict=True)
    shifts = [x.positions[::step] - y.positions[::step] for x, y, step in each]
    usual = np.mean(mesh.backward(mesh.painted(before[1], SMOOTHING)) ** 2, dtype=float)
    lattice = mesh.lattice
    geometry = {"axes": lattice.axes, "lengths": lattice.lengths, "corner": mesh.corner}
    return seconds, shifts, geometry | {"usual": usual}


def theirs(mesh: dict[str, Any]) -> tuple[float, list[Floats]]:
    import pyrecon

    axes, lengths = mesh["axes"], mesh["lengths"]
    data, randoms = ((x.positions @ axes.T, x.weights) for x in read(*FILES))
    cells = [2 * next_fast_len(int(x / 10), real=True) for x in lengths]
    start, centre = time.process_time(), mesh["corner"] + lengths / 2
    how = {"dtype": "f4", "nthreads": 1, "fft_engine": "fftw", "fft_plan": "estimate"}
    peer = pyrecon.IterativeFFTReconstruction(
        f=GROWTH, bias=BIAS, nmesh=cells, boxsize=lengths, boxcenter=centre, **how
    )
    peer.assign_data(*data)
    peer.assign_randoms(*randoms)
    least = EMPTY * mesh["usual"] * len(randoms[1]) / np.prod(cells)  # in randoms per mesh cell
    peer.set_density_contrast(smoothing_radius=SMOOTHING, ran_min=least)
    peer.run()
    shifts = [peer.read_shifts(x) for x, _ in (data, randoms)]
    return time.process_time() - start, [shifts[0] @ axes, shifts[1][::20] @ axes]


def measured() -> float:
    data, randoms, shifted = read("displaced.fits", FILES[1], "shifted.fits")
    start = time.process_time()
    power_spectrum(data, randoms, shifted=shifted, k=harness.STANDARD, threads=1)
    return time.process_time() - start


def main() -> None:
    unit = harness.unit()
    print(f"{harness.processor()}; the unit is {unit:.3f} s")
    heading("what", "core-seconds", "units", "peak GB")

    def show(name: str, seconds: float, usage: harness.Usage) -> None:
        row(name, f"{seconds:.1f}", f"{seconds / unit:.0f}", f"{usage.peak / 1e9:.1f}")

    (seconds, shifts, mesh), usage = harness.apart(ours)
    show("pairspec.reconstruct", seconds, usage)
    settings = f"--omega-m {BOSS.cosmology.omega_m} --bias {BIAS} --growth-rate {GROWTH}"
    outputs = "-o displaced.fits --shifted shifted.fits --threads 1"
    usage = harness.command(f"reconstruct {FILES[0]} --randoms {FILES[1]} {settings} {outputs}")
    show("the command, from FITS to FITS", usage.cpu, usage)
    show("the standard request, afterwards", *harness.apart(measured))
    if find_spec("pyrecon"):
        (seconds, expected), usage = harness.apart(theirs, mesh)
        show("pyrecon", seconds, usage)
        for name, x, y in zip(("data", "randoms"), shifts, expected, strict=True):
            print(f"{name}: they differ by {np.sqrt(np.sum((x - y) ** 2) / np.sum(y**2)):.2%}")


if __name__ == "__main__":
    main()
