"""The correlation functions Q of a survey's windows, which depend on neither bins nor a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Engine, PairCounts, Weighting, count
from pairspec.counting.far_pairs import fading
from pairspec.counting.overlap import overlap_of, points_of
from pairspec.counting.randoms import random_part
from pairspec.counting.tree import Tree
from pairspec.covariance.survey import pair_of
from pairspec.covariance.windows.rays import COSINES, ByWindows, Patches, WindowMesh
from pairspec.estimators import fit_correction
from pairspec.estimators.far_correction import FarCorrection
from pairspec.mesh.join import outline_of
from pairspec.mesh.lattices import meshes_for

REMOVED = "DD_removed"  # the term that holds what a θ cut changes in DD

_STEPS = 80  # the separations at which a ray reads the mesh
_FALSE_SHELLS = 24
_RANDOMS = 2_000_000  # the windows need no more randoms than this
_PER_CELL = 12  # randoms in a mesh cell
_SOFTENING = 0.02  # of F(0); a lower F is too uncertain to correct Q with


@dataclass(frozen=True, eq=False)
class WindowPairs:
    """The correlation function Q of each two windows, per unit volume of separation.

    Tracers are named "1" and "2". The windows of tracer 1 are "m1" and "S1", and "W12" is m₁ m₂.
    Each window has an integral of 1. So Q of "m1" and "m1" is F, the normalised RR.

    Attributes:
        s: The separations, in Mpc/h.
        functions: Q under keys such as "W11 S1", as [s, part, cosine]. The cosine is μ at the first
            window. The sum over the parts is the whole function.
        distances: For each tracer, the distance of the first window in each part. If this is None,
            the parts are the cosines at the second window.
        periods: If these are the false pairs of a periodic mesh, its sides in Mpc/h.
    """

    s: Floats
    functions: dict[str, Floats]
    distances: dict[str, Floats] | None = None
    periods: Floats | None = None

    def between(self, start: str, end: str) -> Floats:
        return self.functions[f"{start} {end}"].astype(np.float64)

    def pair_density(self, pair: str, r: Floats) -> Floats:
        """Returns the part of F that is even in μ, as [r, cosine]."""
        density = self.between(f"m{pair[0]}", f"m{pair[1]}").sum(axis=1)
        return self.at(r, density + density[:, ::-1]) / 2

    def at(self, r: Floats, values: Floats) -> Floats:
        """Interpolates `values` [s, ...] to the separations `r`."""
        return _interpolated(r, self.s, values)

    def cosines(self, start: str) -> tuple[Floats, Floats, Floats]:
        """Returns μ at the first point, mid-point and second point, as [s, part, cosine]."""
        if self.distances is None:  # a mesh never uses the mid-point
            first, last = np.meshgrid(COSINES, COSINES)
            return first[None], first[None], last[None]
        d, s = self.distances[start[1]][:, None], self.s[:, None, None]
        along, across = d * COSINES, d * np.sqrt(1 - COSINES**2)
        first, middle, last = ((x := along + y * s) / np.hypot(x, across) for y in (0, 0.5, 1))
        return first, middle, last


@dataclass(frozen=True, eq=False)
class RegionWindows:
    """All that the covariance needs of one region of a survey, or of a box.

    Attributes:
        counts: The counts of each pair of tracers, such as "12".
        shot_noise: Σ w₁ w₂ / (Σw₁ Σw₂) over the points that each pair of tracers has in common.
        random_noise: The same for their randoms, or for their shifted randoms.
        false_pairs: For each pair of tracers that has a fine band, the pairs that wrap round it.
        pairs: The true pairs of the windows, or None in a box.
        patches: The windows in large cubes, for the lowest bins, or None in a box.
    """

    counts: dict[str, PairCounts]
    shot_noise: dict[str, float]
    random_noise: dict[str, float]
    false_pairs: dict[str, WindowPairs]
    pairs: WindowPairs | None = None
    patches: Patches | None = None


def region_windows(
    catalogs: Mapping[str, Tree | Catalog], counts: Mapping[str, PairCounts], engine: Engine
) -> RegionWindows:
    """Finds the windows of one region or box, from its catalogues by role and its whole counts."""
    first, threads = next(iter(counts.values())), engine.thread_count
    box = first.layout.box
    subtracted = "shifted" if first.is_shifted else "" if box else "randoms"

    def ends(kind: str, pair: str) -> list[Tree | Catalog]:
        return [catalogs[kind + "2" * (tracer == "2")] for tracer in dict.fromkeys(pair)]

    def with_removed(pair: str, own: PairCounts) -> PairCounts:
        """The variance depends on all the clustering, so the pairs within a θ cut are needed."""
        if not own.theta_cut:
            return own
        (data, *other), change = ends("data", pair), Weighting(own.theta_cut).factor("DD_change")
        table = count(data, next(iter(other), None), own.layout, engine, "cut pairs", change)
        tables, coverage = own.tables | {REMOVED: table}, own.coverage | {REMOVED: 1.0}
        return replace(own, tables=tables, coverage=coverage)

    windows = RegionWindows(
        {pair: with_removed(pair, own) for pair, own in counts.items()},
        {x: overlap_of(ends("data", x), box, threads) for x in counts},
        {x: overlap_of(ends(subtracted, x), box, threads) if subtracted else 0.0 for x in counts},
        {},
    )
    if box:
        return windows
    randoms = {x: random_part(ends("randoms", x)[0], _RANDOMS) for x in sorted({*"".join(counts)})}
    densities = {pair: _CountedDensity(own) for pair, own in counts.items()}
    sparsest = max(1 / densities[x + x].at_zero / len(points) for x, points in randoms.items())
    mesh = WindowMesh(randoms, (_PER_CELL * sparsest) ** (1 / 3))

    for pair, far in ((pair, x.far) for pair, x in counts.items() if x.far and x.far.bands[1:]):
        assert far
        # The far pairs chose their mesh in this way. Tracers with the same randoms gave them once.
        positions = [points_of(x)[0] for x in ends(subtracted, pair)]
        positions = positions[: 1 if np.array_equal(positions[0], positions[-1]) else 2]
        lattice = meshes_for(outline_of(positions, threads=threads), far.join).lattices[0]
        edges = np.linspace(0, far.bands[0].radius, _FALSE_SHELLS + 1)
        found = _stored(mesh.false_pairs(lattice, edges))
        windows.false_pairs[pair] = WindowPairs(
            (edges[1:] + edges[:-1]) / 2, found, None, lattice.lengths
        )
    return replace(windows, pairs=_true_pairs(mesh, densities, engine), patches=mesh.patches())


def _true_pairs(
    mesh: WindowMesh, densities: Mapping[str, "_CountedDensity"], engine: Engine
) -> WindowPairs:
    steps, tracers = mesh.diameter * np.linspace(0, 1, _STEPS) ** 2, sorted({*"".join(densities)})
    s = np.union1d(steps, max(x.radius for x in densities.values()) * np.linspace(0, 1, 40) ** 2)
    distances: dict[str, Floats] = {}
    functions: ByWindows = {}
    for index, tracer in enumerate(tracers):
        distances[tracer], found = mesh.rays(tracer, steps, engine.step(index, len(tracers)))
        found = {key: _interpolated(s, steps, values) for key, values in found.items()}
        ratios = {
            x: densities[pair_of(tracer, x)].over(found[f"m{tracer}", f"m{x}"].sum(1), s, mesh.cell)
            for x in tracers
        }
        functions |= {key: values * ratios[key[1][1]][:, None] for key, values in found.items()}
    return WindowPairs(s, _stored(functions), distances)


def _stored(functions: ByWindows) -> dict[str, Any]:
    return {" ".join(key): values.astype(np.float32) for key, values in functions.items()}


class _CountedDensity:
    """F as the counts give it. It has the holes and edges that are too small for the mesh."""

    def __init__(self, counts: PairCounts) -> None:
        self.radius = counts.layout.radius
        fitted = replace(fit_correction(counts, self.radius, "spline", near=True), last=None)
        self.at_zero = float(fitted.multipoles(0)[0, 0])
        self._density = (FarCorrection(counts.far, fitted) if counts.far else fitted).pair_density
        self._last = np.inf if counts.far else self.radius

    def over(self, on_mesh: Floats, s: Floats, cell: float) -> Floats:
        """Returns the factor [s, cosine] that corrects the F of the rays, and with it every Q."""
        last, floor = min(self._last, max(self.radius, 3 * cell)), _SOFTENING * self.at_zero
        even = _interpolated(within := s.clip(max=last), s, (on_mesh + on_mesh[:, ::-1]) / 2)
        ratio = (self._density(within, COSINES).clip(min=0) + floor) / (even.clip(min=0) + floor)
        return np.asarray(1 + (ratio - 1) * fading(s, last, last + 3 * cell)[:, None])


def _interpolated(r: Floats, s: Floats, values: Floats) -> Floats:
    """Interpolates `values` [s, ...] linearly, which keeps a positive function positive."""
    from scipy.interpolate import make_interp_spline  # slow to import

    return np.asarray(make_interp_spline(s, values, 1)(r.clip(s[0], s[-1])))
