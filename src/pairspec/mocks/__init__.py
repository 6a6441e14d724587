"""Mock catalogues of galaxies, in a periodic box or a survey cone."""

from pairspec.mocks.clusters import Clusters
from pairspec.mocks.fibres import Fibres
from pairspec.mocks.geometry import BOSS, BOSS_PATCH, Cone, PeriodicBox
from pairspec.mocks.haloes import Haloes
from pairspec.mocks.lognormal import Lognormal

__all__ = ["BOSS", "BOSS_PATCH", "Clusters", "Cone", "Fibres", "Haloes", "Lognormal", "PeriodicBox"]
