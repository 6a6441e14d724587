"""Two suites of halo mocks, in a box and in a cone, with their P and B kept on disk.

`python benchmarks/bispectrum_suites.py` measures both on one core. It goes on from where an earlier
run ended.
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from harness import FOLDER

from pairspec import Catalog, Cosmology, bispectrum, power_spectrum
from pairspec.base import Floats
from pairspec.mocks import Cone, Haloes, PeriodicBox

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shared_randoms import counter

SIDE = 600
CONE = Cone(
    ra=(-30, 30),
    dec=(-25, 25),
    redshifts=(0.15, 0.22, 0.3),
    densities=(5e-4, 4e-4, 2e-4),
    cosmology=Cosmology(0.3),
    holes=60,
    hole_radius=1.0,
    fkp_power=10_000,
)
GEOMETRIES = {"box": PeriodicBox(SIDE, 3e-4), "cone": CONE}
SIZES = {"box": 600, "cone": 200}
POWER = {"k": "0.01:0.15:0.02", "ells": (0, 2)}
TRIPLES = {"k": POWER["k"], "multipoles": "000,202"}
_CHUNK = 20


@cache
def randoms() -> Catalog:
    return CONE.randoms(10)


def mock(suite: str, seed: int) -> dict:
    """Returns the catalogues of one mock, as the arguments of a measurement."""
    where = {"box": SIDE} if suite == "box" else {"randoms": randoms()}
    return {"data": Haloes().sample(GEOMETRIES[suite], seed), **where, "threads": 1}


@cache
def _counter():
    return counter(mock("cone", 0)["data"], randoms(), **POWER)[1]


def _measured(suite: str, seed: int) -> Floats:
    inputs = mock(suite, seed)
    of_power = inputs if suite == "box" else {"data": _counter()(inputs["data"])}
    triples = bispectrum(**inputs, **TRIPLES).counts.values
    return np.append(power_spectrum(**of_power, **POWER).vector, triples)


def values(suite: str) -> Floats:
    """Returns for each mock the vector of P, and then B of all pairs of bins as [ℓ, k1, k2]."""
    paths = {x: FOLDER / f"triples_{suite}_{x}.npy" for x in range(0, SIZES[suite], _CHUNK)}
    for start, path in paths.items():
        if not path.exists():
            np.save(path, [_measured(suite, start + i) for i in range(_CHUNK)])
    return np.concatenate([np.load(path) for path in paths.values()])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in SIZES:
        values(name)
