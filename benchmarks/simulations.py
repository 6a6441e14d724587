"""An emulator's loop beside Pylians and Corrfunc, prepared particles, and a large snapshot.

The arguments choose among the parts: emulator, cross and snapshot. By default all run.
"""

import sys
import time
from functools import partial

import h5py
import harness
import numpy as np
from Corrfunc.theory import DDrppi, DDsmu
from fft_cost import COSMOLOGY, by_pylians, coarsest_grid
from harness import heading, in_turns, row, spread

import pairspec
from pairspec import BoxField, correlation_function, power_spectrum, projected_correlation

SIDE, STRETCH, RSD = 1000.0, (1.02, 0.99), {"rsd": 0.5, "omega_m": 0.31}
K, R, RP = np.linspace(0, 0.5, 51), np.linspace(1, 30, 30), np.geomspace(0.5, 30, 16)


def timed(function, *arguments, **options) -> float:
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def ours(positions, velocities) -> None:
    table = {"pos": positions, "vel": velocities}
    galaxies = BoxField(table, SIDE, los="xyz", stretch=STRETCH, **RSD)
    power_spectrum(galaxies, k=K, keep_empty_bins=True, threads=1)
    correlation_function(galaxies, r=R, threads=1)
    projected_correlation(galaxies, rp=RP, pi_max=30, threads=1)


def theirs(positions, velocities, grid: int) -> None:
    """Pylians takes only cubes, so it gets no stretch. That does not change its time."""
    shift = 1.5 / pairspec.Cosmology(RSD["omega_m"]).hubble_rate(RSD["rsd"])
    q = np.float32([STRETCH[1], STRETCH[1], STRETCH[0]])
    for order in ([1, 2, 0], [2, 0, 1], [0, 1, 2]):
        moved = positions.take(order, axis=1)
        moved[:, 2] = (moved[:, 2] + np.float32(shift) * velocities[:, order[2]]) % np.float32(SIDE)
        by_pylians(moved, SIDE, grid)
        x, y, z = np.ascontiguousarray((moved / q).T)
        box = {"periodic": True, "boxsize": tuple(SIDE / q)}
        DDsmu(1, 1, R, 1.0, 60, x, y, z, **box)
        DDrppi(1, 1, 30.0, RP, x, y, z, **box)


def emulator() -> None:
    positions = harness.haloes(SIDE, 4e-4).astype(np.float32)
    velocities = np.random.default_rng(0).normal(0, 300, positions.shape).astype(np.float32)
    matter = pairspec.MatterPower.from_camb(redshift=0.5, nonlinear=True, **COSMOLOGY)
    grid = coarsest_grid(matter, K[-1], SIDE)
    clocks = {"ours": partial(timed, ours, positions, velocities)}
    seconds = in_turns(clocks | {"theirs": partial(timed, theirs, positions, velocities, grid)}, 3)
    heading("galaxies", "pairspec", f"Pylians at {grid}³ and Corrfunc", "ratio")
    each = (f"{np.median(x):.2f} s" for x in seconds.values())
    row(len(positions), *each, spread(seconds["ours"] / seconds["theirs"]))


def cross() -> None:
    particles = harness.haloes(SIDE, 4e-3).astype(np.float32)
    galaxies = particles[::10] + np.float32(0.3)
    request = {"k": K, "keep_empty_bins": True, "threads": 1}
    first = timed(power_spectrum, galaxies, data2=(matter := BoxField(particles, SIDE)), **request)
    clocks = {"own": partial(timed, power_spectrum, galaxies, box=SIDE, **request)}
    clocks["cross"] = partial(timed, power_spectrum, galaxies, data2=matter, **request)
    seconds = in_turns(clocks, 5)
    heading("particles", "the first cross", "the galaxies' own", "a further cross", "ratio")
    each = (f"{np.median(x):.3f} s" for x in (first, *seconds.values()))
    row(len(particles), *each, spread(seconds["cross"] / seconds["own"]))


def snapshot(files: int = 8, size: int = 200_000_000) -> None:
    """The particles are random. That is the slowest case to paint, and must give P = 0."""
    (folder := harness.FOLDER / "snapshot").mkdir(exist_ok=True)
    header = {"BoxSize": SIDE, "NumFilesPerSnapshot": files, "UnitLength_in_cm": 3.085678e24}
    header |= {"NumPart_Total": [0, size, 0, 0, 0, 0], "HubbleParam": 0.7, "Redshift": 0.0}
    for part in range(files):
        with h5py.File(folder / f"snap.{part}.hdf5", "w") as file:
            file.create_group("Header").attrs.update(header)
            rows = np.random.default_rng(part).random((size // files, 3), np.float32)
            file["PartType1/Coordinates"] = rows * np.float32(SIDE)
    usage = harness.command(
        "power snap.0.hdf5 --box auto --k 0.1:1:0.1 --threads 1 -o p.h5", folder
    )
    for path in folder.glob("*.hdf5"):
        path.unlink()
    result = pairspec.load(folder / "p.h5")
    sigma = result.effective.shot_noise * np.sqrt(2 / result.modes)
    print(f"\n{size:,} particles: {usage}; P_0 / σ = {(result.multipole(0) / sigma).round(1)}")


if __name__ == "__main__":
    print(harness.processor())
    for name in sys.argv[1:] or ("emulator", "cross", "snapshot"):
        {"emulator": emulator, "cross": cross, "snapshot": snapshot}[name]()
