"""Chooses the position and the sides of the mesh of each band of a survey."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pairspec import _core
from pairspec.base import Floats
from pairspec.counting import Join
from pairspec.counting.far_pairs import BAO_RADIUS
from pairspec.mesh.modes import Lattice

_NYQUIST_SHARE = 0.9  # a band's filter ends at this share of the Nyquist wavenumber
_FALSE_PAIRS = 0.003  # shortening a mesh may add this share of false pairs
_FEW = 2000  # points that are enough to measure that share
_DIRECTIONS = 200  # along which the diameter is looked for


class Meshes(NamedTuple):
    """The mesh of each band of a `join`, for a footprint of this `diameter`."""

    join: Join
    diameter: float
    lattices: list[Lattice]

    @property
    def cells(self) -> list[int]:
        return [lattice.size for lattice in self.lattices]


def meshes_for(points: Floats, join: Join) -> Meshes:
    """Returns the meshes of a footprint that these (N, 3) points fill."""
    directions = np.cos(np.outer(np.arange(_DIRECTIONS), [1, 2**0.5, 3**0.5]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    diameter = float(f"{1.03 * np.ptp(points @ directions.T, axis=0).max():.3g}")
    axes, lattices = axes_for(points), []
    points = points @ axes.T
    for band in (bands := join.bands(diameter)):
        # A periodic mesh repeats the survey. With these lengths, no copy is within the radius.
        taper, sizes = band.radius - band.flat, np.ptp(points, axis=0)
        lengths = np.maximum(sizes + band.radius, band.radius + taper)
        if band is not bands[-1]:
            # As in an FFT code, the widest pairs that narrow bins need may wrap round the mesh.
            lengths = np.maximum(sizes + min(band.radius, BAO_RADIUS + taper), band.radius + taper)
            lengths = _shortened(lengths, points, band.flat + taper / 2)
        lattices.append(Lattice.reaching(band.k_stop, _NYQUIST_SHARE, lengths, axes))
    return Meshes(join, diameter, lattices)


def axes_for(points: Floats) -> Floats:
    """Returns the unit vectors along the sides of a small cuboid that holds these (N, 3) points."""
    principal = np.ascontiguousarray(np.linalg.eigh(np.cov(points.T))[1].T)
    axes = min(principal, np.eye(3), key=lambda axes: np.ptp(points @ axes.T, axis=0).prod())
    # With the shortest side first, the FFT skips the most rows.
    return np.asarray(axes[np.argsort(np.ptp(points @ axes.T, axis=0))])


def _shortened(lengths: Floats, points: Floats, reach: float) -> Floats:
    """Returns shorter sides for a periodic mesh, on which few pairs within `reach` are false.

    A false pair joins the survey to a copy of itself. It adds noise, but no bias. The copies of a
    curved survey fit into each other like bowls, so a side may be shorter than the survey. Separate
    fields may be folded many times.
    """
    few = np.ascontiguousarray(points[:: math.ceil(len(points) / _FEW)].T, np.float32)
    sides = lengths.tolist()
    true, false = _core.true_and_false_pairs(few, sides, reach, math.inf)
    most = (true + false) * (1 + _FALSE_PAIRS) - true
    for factor, axis in itertools.product((0.2, 0.3, 0.45, 0.7, 0.85, 0.92, 0.96), range(3)):
        trial = [x * factor if i == axis else x for i, x in enumerate(sides)]
        is_wide = trial[axis] > 2.2 * reach
        if is_wide and _core.true_and_false_pairs(few, trial, reach, most)[1] <= most:
            sides = trial
    return np.array(sides)
