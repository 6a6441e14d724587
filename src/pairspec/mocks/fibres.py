"""Imitates a survey's fibre assignment, which loses close pairs, and records its bits."""

import math
from dataclasses import dataclass

import numpy as np

from pairspec.base import InputError, positive, whole
from pairspec.catalog import BitWeights, Catalog
from pairspec.mocks.geometry import generator

_TILE = math.radians(2.0)  # the side of a tile
_MOST_PAIRS = 2e8


@dataclass(frozen=True)
class Fibres:
    """A fibre assignment in which two targets that are close on the sky compete for one fibre.

    Each run gives the targets random priorities, and lays the tiles anew. A target is lost if one
    of higher priority lies within the `radius`, unless its tile is visited again. So every pair has
    some chance to be observed, as PIP weights need.

    Attributes:
        radius: The angle within which targets collide, in degrees.
        revisited: The share of the tiles that are visited again, until all their targets have
            fibres.
        runs: The number of runs that are recorded in the bits, beside the real one.
    """

    radius: float = 0.05
    revisited: float = 0.3
    runs: int = 128

    def __post_init__(self) -> None:
        if positive(self.radius, "the radius of the fibres") >= 90:
            raise InputError(
                f"the radius of the fibres is in degrees, and {self.radius:g} is too large"
            )
        if positive(self.revisited, "revisited", or_zero=True) > 1:
            raise InputError(f"revisited is a share from 0 to 1, not {self.revisited:g}")
        whole(self.runs, "runs", 1)

    def observe(self, parent: Catalog, seed: int = 0) -> Catalog:
        """Returns the targets of a survey's `parent` sample that get a fibre, with their bits."""
        from scipy.spatial import KDTree  # slow to import

        rng, size = generator(seed, stream=3), len(parent)
        directions = parent.positions / np.linalg.norm(parent.positions, axis=1, keepdims=True)
        tree, chord = KDTree(directions), 2 * math.sin(math.radians(self.radius) / 2)
        probes = directions[:: 1 + size // 1000]
        if size * tree.query_ball_point(probes, chord, return_length=True).mean() > _MOST_PAIRS:
            raise InputError(
                f"fibres of {self.radius:g} degrees make too many collisions: use less"
            )
        first, second = tree.query_pairs(chord, output_type="ndarray").T

        served = np.ones((1 + self.runs, size), bool)
        for run in served:
            priorities = rng.random(size)
            lost = np.unique(np.where(priorities[first] < priorities[second], first, second))
            cells = np.floor((directions[lost] + 1) / _TILE + rng.random(3)).astype(np.intp)
            is_revisited = rng.random([cells.max(initial=0) + 1] * 3) < self.revisited
            run[lost] = is_revisited[*cells.T]
        rows = np.flatnonzero(served[0])
        kept, bits = parent.take(rows), BitWeights(served[1:, rows].T)
        name = f"{parent.name} with fibres"
        return Catalog(kept.positions, kept.weights, kept.nbar, name=name, bitweights=bits)
