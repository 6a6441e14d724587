"""The suites of mocks on which `calibration.py` judges a covariance. They are measured once."""

import pickle
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import harness

from pairspec import Bispectrum, Catalog, MatterPower, PowerSpectrum, bispectrum, power_spectrum
from pairspec.mocks import BOSS_PATCH, Cone, Haloes, Lognormal, PeriodicBox

MOCKS = 600
SPECTRUM: dict[str, Any] = {"r0": 50, "k": "0.1:1:0.1"}  # 27 bins
BISPECTRUM: dict[str, Any] = {"r0": 30, "k": "0.2:1:0.2", "ells": (0, 1, 2)}  # 30 bins
COSMOLOGY = {
    "redshift": 0.57,
    "omega_m": 0.29,
    "omega_b": 0.048,
    "h": 0.7,
    "n_s": 0.97,
    "sigma8": 0.8,
}
GEOMETRIES: dict[str, PeriodicBox | Cone] = {
    "box": PeriodicBox(400, 4e-4),
    "cone": replace(BOSS_PATCH, ra=(171, 189), dec=(-9, 9), holes=40),
}


@cache
def matter_power(nonlinear: bool) -> MatterPower:
    return MatterPower.from_camb(**COSMOLOGY, nonlinear=nonlinear)


@dataclass(frozen=True)
class Suite:
    """Halo or lognormal mocks in one of the `GEOMETRIES`. A cone's mocks share 10× randoms."""

    kind: str
    geometry: str

    def mock(self, seed: int) -> Catalog:
        model = Haloes(matter_power(False)) if self.kind == "haloes" else Lognormal()
        return model.sample(GEOMETRIES[self.geometry], seed)

    @property
    def volume(self) -> dict[str, Any]:
        """The arguments of a measurement that describe the geometry."""
        return _volume(self.geometry)

    def spectra(self) -> list[PowerSpectrum]:
        return self._measured("", power_spectrum, SPECTRUM)

    def bispectra(self) -> list[Bispectrum]:
        return self._measured("_triples", bispectrum, BISPECTRUM)

    def _measured(self, ending: str, measure: Any, request: dict[str, Any]) -> list[Any]:
        path = harness.FOLDER / f"{self.kind}_{self.geometry}{ending}.pickle"
        if not path.exists():
            mocks = map(self.mock, range(MOCKS))
            found = [measure(x, **self.volume, **request, threads=1) for x in mocks]
            path.write_bytes(pickle.dumps(found))
        return list(pickle.loads(path.read_bytes()))


@cache
def _volume(name: str) -> dict[str, Any]:
    if isinstance(geometry := GEOMETRIES[name], PeriodicBox):
        return {"box": geometry.sides}
    return {"randoms": geometry.randoms(10), "subsets": 10}
