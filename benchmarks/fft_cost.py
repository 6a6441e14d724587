"""Time and memory to reach a wavenumber, by pairspec and by Pylians's FFT, on one core.

The task is the spectrum of a periodic box, from its lowest mode to that wavenumber. pairspec makes
its own choices. Pylians has the coarsest grid whose mean error is under 1% for CAMB's non-linear
spectrum at z = 0.5. It has its best assignment (PCS), and its aliased shot noise is taken as known,
or a sparse sample would need a far finer grid. Both are timed on one mock, in turns.
"""

import itertools
from collections.abc import Callable

import harness
import MAS_library
import numpy as np
import Pk_library
from harness import apart, heading, row
from scipy.fft import next_fast_len

import pairspec
from pairspec import power_spectrum  # before the clock starts, as Pylians is
from pairspec.base import Floats
from pairspec.plots.style import logarithmic, new_figure

ACCURACY, DENSITIES = 0.01, (3e-4, 2e-3, 1e-2, 0.1)
# The side of the box for each k. For k = 10, the grid of the larger box would need 70 GB.
SIDES = {0.5: 500.0, 1: 500.0, 2: 500.0, 5: 500.0, 10: 250.0}
COSMOLOGY = {"omega_m": 0.29, "omega_b": 0.048, "h": 0.7, "n_s": 0.97, "sigma8": 0.8}


class ByFile:
    """An array that reaches a new process through a file. A pipe would double its memory there."""

    def __init__(self, array: Floats, name: str) -> None:
        self.path = harness.FOLDER / f"{name}.npy"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        np.save(self.path, array)

    def __reduce__(self) -> tuple:
        return np.load, (self.path,)


def aliased(power: Callable[[Floats], Floats], k: Floats, cell: float) -> Floats:
    """The mean over directions of what the grid makes of a spectrum, once deconvolved."""
    directions = np.random.default_rng(0).normal(size=(4000, 1, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    images = 2 * np.pi / cell * np.array([*itertools.product((-1, 0, 1), repeat=3)])

    def at(wave: Floats) -> float:
        weights = np.prod(wave / (wave + images), axis=-1) ** 8
        return float(np.mean(np.sum(weights * power(np.linalg.norm(wave + images, axis=-1)), 1)))

    return np.array([at(x * directions) for x in k])


def coarsest_grid(matter: pairspec.MatterPower, reach: float, side: float) -> int:
    """Of those that transform fast. The last tenth of the range has the most aliasing."""
    k, grid = np.linspace(0.9 * reach, reach, 7), int(reach * side / np.pi)
    while True:
        grid = 2 * next_fast_len(grid // 2 + 1)
        if (k**2 @ aliased(matter, k, side / grid)) / (k**2 @ matter(k)) < 1 + ACCURACY:
            return grid


def by_pairspec(points: Floats, side: float, reach: float) -> float | None:
    """Returns the near radius. The bins are about as narrow as Pylians's."""
    edges = np.linspace(0, reach, int(reach * side / (2 * np.pi)))
    return power_spectrum(points, box=side, k=edges, threads=1).near_radius


def by_pylians(points: Floats, side: float, grid: int) -> tuple[Floats, Floats, Floats]:
    """Wavenumbers, the multipoles with their shot noise, and the number of modes, in thin shells.

    Shell i holds the modes from i + 1 to i + 2 times the box's lowest wavenumber.
    """
    field = np.zeros((grid,) * 3, np.float32)
    MAS_library.MA(points, field, side, "PCS")
    field *= grid**3 / len(points)
    field -= 1
    result = Pk_library.Pk(field, side, 2, "PCS", 1, False)
    return result.k3D, result.Pk.T, result.Nmodes3D


if __name__ == "__main__":
    matter = pairspec.MatterPower.from_camb(redshift=0.5, nonlinear=True, **COSMOLOGY)
    grids = {reach: coarsest_grid(matter, reach, side) for reach, side in SIDES.items()}
    axes = new_figure(8.4, 3.6).subplots(1, 2)
    print(harness.processor())
    heading("n", "k", "near radius", "grid", "pairspec", "Pylians", "time ratio", "memory ratio")
    for density in DENSITIES:
        mocks = {
            x: ByFile(harness.haloes(x, density).astype(np.float32), f"fft_{x:g}")
            for x in set(SIDES.values())
        }
        ratios = []
        for reach, side in SIDES.items():
            rounds = []
            for _ in range(25 if reach < 1 else 3 if reach < 5 else 1):
                radius, ours = apart(by_pairspec, mocks[side], side, reach)
                rounds.append([ours, apart(by_pylians, mocks[side], side, grids[reach])[1]])
            costs = np.array(rounds)[..., 1:] / [1, 1e9]  # [round, code, seconds or GB]
            ratios.append(np.median(costs[:, 0] / costs[:, 1], axis=0))
            cells = ("{:.2g} s, {:.2g} GB".format(*x) for x in np.median(costs, axis=0))
            shares = (f"{x:.3g}" for x in ratios[-1])
            row(f"{density:g}", reach, f"{radius:g}", f"{grids[reach]}³", *cells, *shares)
        for ax, values in zip(axes, np.transpose(ratios), strict=True):
            ax.loglog(list(SIDES), values, "o-", label=f"n = {density:g}")
    for ax, name in zip(axes, ("time", "peak memory"), strict=True):
        ax.axhline(1, color="0.7", lw=0.8, zorder=0)
        ax.set(xlabel="$k$ reached  [$h$/Mpc]", ylabel=f"{name}, pairspec over Pylians")
        logarithmic(ax.xaxis, max(SIDES) / min(SIDES))
    axes[1].legend(frameon=False)
    harness.publish(axes[0].figure, "fft")
