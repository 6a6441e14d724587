"""Two suites of mocks in one wide cone, measured with the standard request and kept on disk.

`python benchmarks/cone_suites.py gaussian` or `haloes` measures one suite, on one core. It goes on
from where an earlier run ended, and may be started once for each core.
"""

import itertools
import random
import sys
import warnings
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import FOLDER, STANDARD
from scipy import fft, ndimage

from pairspec import Catalog, Cosmology, PairCounts, counting, power_spectrum
from pairspec.base import Floats
from pairspec.mesh.far import FarRandoms
from pairspec.mocks import Cone, Haloes
from pairspec.mocks.spectrum import smooth_power
from pairspec.threads import without_blas_threads

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shared_randoms import counter

# It is 90° by 70° wide and 435 Mpc/h deep. The holes take a tenth of it.
CONE = Cone(
    ra=(-45, 45),
    dec=(-35, 35),
    redshifts=(0.12, 0.2, 0.28),
    densities=(1.7e-3, 1.0e-3, 4e-4),
    cosmology=Cosmology(0.3),
    holes=400,
    hole_radius=0.7,
    fkp_power=2000,
)
CUT, RANDOMS = 0.05, 20
SIZES = {"gaussian": 3000, "haloes": 260}
_CHUNK = 20


@dataclass(frozen=True)
class GaussianMocks:
    """Poisson draws from a Gaussian field, with Kaiser's factor along each point's line of sight.

    The field is weak, with σ = 0.33, so that 1 + δ is nearly always positive.
    """

    amplitude: float = 0.16
    beta: float = 0.4
    cell: float = 6.0

    def real_power(self, k: Floats) -> Floats:
        return self.amplitude * smooth_power(k) * np.exp(-((k / 0.35) ** 4))

    def power(self, k: Floats, mu: Floats) -> Floats:
        return self.real_power(k) * (1 + self.beta * mu**2) ** 2

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """The three indices of each cell that the cone touches, and the line of sight there."""
        places = np.floor(randoms().positions / self.cell).astype(int)
        lowest = places.min(axis=0) - 1
        filled = np.zeros(np.ptp(places, axis=0) + 3, bool)
        filled[*(places - lowest).T] = True
        places = np.argwhere(ndimage.binary_dilation(filled, np.ones((3, 3, 3)))) + lowest
        return places, CONE.line_of_sight(places + 0.5).T.astype(np.float32)

    @cached_property
    def _grids(self) -> list[tuple]:
        """A periodic grid changes the longest waves, so those come from a second, larger one."""
        grids = []
        for cells, margin in ((1, 70), (3, 700)):
            cell = cells * self.cell
            shape = [fft.next_fast_len(int(x / cell), True) for x in CONE.region(margin)[1]]
            k = np.ix_(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]))
            k = [(2 * np.pi / cell * x).astype(np.float32) for x in k]
            length = np.sqrt(sum(x**2 for x in k)).clip(min=1e-9)
            share = np.abs((cells == 1) - np.exp(-((length / 0.025) ** 2)))
            amplitude = np.sqrt(share * self.real_power(length) / cell**3)
            for x in k:  # the field is constant within a cell, which smooths it
                amplitude = amplitude / np.sinc(x * cell / (2 * np.pi))
            index = np.ravel_multi_index((self._cells[0] // cells).T, shape, mode="wrap")
            grids.append((shape, [x / length for x in k], amplitude.astype(np.float32), index))
        return grids

    def sample(self, seed: int) -> Catalog:
        rng, (places, sight) = np.random.default_rng([seed, 11]), self._cells
        density = np.ones(len(places), np.float32)
        for shape, unit, amplitude, index in self._grids:
            modes = fft.rfftn(rng.standard_normal(shape, np.float32)) * amplitude
            for i, j in itertools.combinations_with_replacement(range(3), 2):
                tide = fft.irfftn(modes * (unit[i] * unit[j]), shape, overwrite_x=True).take(index)
                density += tide * ((i == j) + (2 - (i == j)) * self.beta * sight[i] * sight[j])
        counts = rng.poisson(density.clip(min=0) * CONE.peak_density * self.cell**3)
        positions = np.repeat(places, counts, axis=0) + rng.random((counts.sum(), 3))
        return CONE.observe(self.cell * positions, rng, f"Gaussian mock {seed}")


class _InLargeBox(Cone):
    """The cone in a periodic box of 12 times its volume, so that its mean density varies."""

    def region(self, margin: float) -> tuple[Floats, Floats]:
        return super().region(300)


GAUSSIAN, HALOES = GaussianMocks(), Haloes(bias=1.6, beta=0.45)


@cache
def randoms() -> Catalog:
    return CONE.randoms(RANDOMS)


def mock(suite: str, seed: int) -> Catalog:
    if suite == "gaussian":
        return GAUSSIAN.sample(seed)
    return HALOES.sample(_InLargeBox(**asdict(CONE) | {"cosmology": CONE.cosmology}), seed)


def vectors(suite: str) -> Floats:
    """Returns the data vectors as [mock, θ cut, element]. The halo mocks have only the cut."""
    paths = {x: FOLDER / f"cone_{suite}_{x}.npy" for x in range(0, SIZES[suite], _CHUNK)}
    if missing := [start for start, path in paths.items() if not path.exists()]:
        cuts, first = [None, CUT][suite == "haloes" :], mock(suite, 0)
        counters = [counter(first, randoms(), k=STANDARD, theta_cut=x)[1] for x in cuts]
        random.shuffle(missing)  # so that several processes can share the work
        for start in (x for x in missing if not paths[x].exists()):
            each = (mock(suite, start + i) for i in range(_CHUNK))
            np.save(paths[start], [_measured(x, counters) for x in each])
    return np.concatenate([np.load(path) for path in paths.values()])


def _measured(data: Catalog, counters: list) -> list[Floats]:
    """Measures a mock with each counter. They share what a θ cut does not change, to save time."""
    kept, transform, count = {}, FarRandoms._spectra, counting.count_term

    def spectra(self: FarRandoms, band: int, *others: object) -> object:
        if band not in kept:
            kept[band] = transform(self, band, *others)
        return kept[band]

    def count_term(term: str, *others: object) -> PairCounts:
        if term != "DD" or term not in kept:
            return kept.setdefault(term, count(term, *others))
        change, whole = count("DD_change", *others).tables["DD_change"], kept[term].tables[term]
        cut = replace(whole, moments=whole.moments + change.moments)
        return replace(kept[term], tables={term: cut}, theta_cut=CUT)

    shared = patch.object(FarRandoms, "_spectra", spectra)
    with shared, patch.object(counting, "count_term", count_term), without_blas_threads():
        return [power_spectrum(each(data), k=STANDARD).vector for each in counters]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the footprint dominates")
    vectors(sys.argv[1])
