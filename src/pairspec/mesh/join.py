"""Chooses how the pairs are divided between the count and the meshes.

A larger near radius means more pairs to count, and a coarser mesh. Each radius is given the mesh
that keeps the truncation below 0.15% of P_0, and that narrow bins need. The quickest is taken. The
times and the memory that it may use are constants, so that the machine does not change the choice.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.catalog import Box, Catalog
from pairspec.counting import Join
from pairspec.counting.far_pairs import BAO_RADIUS, HOLDS_BAO, PHASE
from pairspec.counting.layout import CELL_PHASE, MOST_MOMENTS, MOST_ORDERS, ORDER_GROUP, ORDERS
from pairspec.mesh.box import lattice_of_box
from pairspec.mesh.grid import outline_of
from pairspec.mesh.lattices import Meshes, meshes_for
from pairspec.mesh.resolution import NARROW_K, repeating, widened
from pairspec.mesh.shape import Shape

NO_POINTS = (
    "a grid has no points whose pairs could be counted, so it gives only the power spectrum and "
    "its wedges, without r0 or a near_radius"
)

_BAO_K = 0.45  # h/Mpc; beyond this, the acoustic wiggles are below 0.15% of P_0
_FINGERS_RADIUS = 20.0  # Mpc/h; a near window within this radius cuts the fingers of God,
_FINGERS_PHASE = 40.0  # and then needs this in place of PHASE
_HIGH_PHASES = {6: 52.0, 8: 74.0}  # these multipoles need more than either
_WEDGE_PHASE = 19.0  # one wedge from μ = 0 to 1 needs this, and narrower ones need more
# j_ℓ(kr) is negligible beyond ℓ = kr, and the near window is so beyond 0.9 of its radius.
PHASE_PER_ORDER = 2.2
_K_EXACT = 0.15  # h/Mpc; a survey has all its pairs up to this k, or up to
_WINDOW_PHASE = 9.0  # this over the near radius, so that the mesh resolves RR beyond that radius
_LEAST_WINDOW_PHASE = 4.5  # k_exact is never below this over the near radius
_COARSE_CELLS = 2**24, 2**28  # k_exact is lowered to keep the coarse mesh within a limit in this
_VOLUME_PER_CELL = 10.0  # range, which is the survey's volume over this, in (Mpc/h)³
_MANY_GALAXIES = 3e5  # from this number on, the meshes end with a request that ends at low k
_OVER_LAST_BIN = 1.09  # k_mesh over that k, so that the fine band's filter is 1 a little beyond
_USUAL_MEMORY = 8e9  # bytes; a choice that needs more is taken only if there is no other
_UNRESOLVED = 3.0  # a choice may take this many times longer, if its bins are then independent
_TUBE_NEIGHBOURS = 100  # the tube of a remedy holds about this many neighbours of a galaxy,
_TUBE_PAIRS = 3e7  # or this many pairs in all, if that is more

_BOX_RADII = (0, 1, 1.4, 2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 45, 64, 110, 300)
_SURVEY_RADII = (4, 7, 12, 20, 32, 64, 120, 300, 500)
_SAMPLE = 2**13  # points that stand for a survey
_STRAY = 5.0  # a point is a stray if it is this many times further out than 99% of the points

_PAIR_SECONDS = 2.5e-9
_SORT_SECONDS = 3e-7  # for each point, to sort it and to find its neighbours
_WEDGE_SECONDS = 1.0  # to sum the angular orders; it also leaves a small mesh to its modes alone
_BOX_CELL_SECONDS = 2.5e-8
_SURVEY_CELL_SECONDS = 4e-9  # for each harmonic


class Region(NamedTuple):
    """What the choice needs to know of a box, or of one region of a survey.

    Attributes:
        sizes: The number of data points of one tracer, or of each of two.
        points: Positions that fill a survey's footprint, with shape (N, 3). None in a box.
        has_grid: Whether a tracer is a grid, which has no pairs to count.
    """

    sizes: Sequence[int]
    points: Floats | None = None
    has_grid: bool = False

    @classmethod
    def of_survey(
        cls, sizes: Sequence[int], catalogs: Sequence[Catalog], threads: int = 1
    ) -> "Region":
        """Returns the region that the `catalogs` fill. Two tracers may fill different parts."""
        positions = [x.positions for x in catalogs]
        return cls(sizes, outline_of(positions, _SAMPLE // len(catalogs), threads))


class ExactWedges(NamedTuple):
    """What a box's exact wedges need of a join.

    Near pairs blur a wedge's edges, and the power of fingers of God is a narrow ridge at μ = 0. So
    narrow wedges need a larger k × near radius than multipoles do, and many angular orders.

    Attributes:
        k: The end of the last bin, in h/Mpc.
        width: The least distance in |μ| between two of their edges, or from one of them to 0.
    """

    k: float
    width: float

    def k_mesh(self, near_radius: float) -> float:
        """Returns the wavenumber that the modes must reach.

        Beyond it, the near pairs give each wedge within 0.15% of P_0, even for fingers that are
        infinitely thin. That holds for Gaussian and exponential profiles of any length.
        """
        phase = _WEDGE_PHASE / self.width**1.2
        is_resolved = near_radius and phase <= PHASE_PER_ORDER * MOST_ORDERS
        return min(self.k, phase / near_radius) if is_resolved else self.k

    def orders(self, near_radius: float) -> int:
        """Returns the angular orders that the near pairs need, or 0 if the modes give every bin."""
        if self.k_mesh(near_radius) == self.k:
            return 0
        return next((x for x in ORDERS if PHASE_PER_ORDER * x >= self.k * near_radius), MOST_ORDERS)


class Candidate(NamedTuple):
    """One possible join, with the core-seconds of its near pairs and the size of each mesh.

    Its time is multiplied by the `penalty` if its near radius is too wide for the footprint.
    """

    join: Join
    pair_seconds: float
    cells: Sequence[int]
    penalty: float = 1.0


def choose_join(
    regions: Sequence[Region],
    box: Box | None,
    k_max: float,
    ell_max: int,
    near_radius: float | None,
    r0: float,
    memory: float,
    bins: Sequence[Floats] = (),
    odd: bool = False,
    alone: bool = False,
    for_lattices: bool = False,
    wedges: Sequence[ExactWedges] = (),
) -> Candidate:
    """Returns the quickest way to measure one mock, or refuses it if it needs over `memory` bytes.

    Costs are those of the largest region.

    Args:
        regions: The box, or the regions of the survey.
        box: The sides of the periodic box, or None for a survey.
        k_max: The largest wavenumber, in h/Mpc. It is infinite if some pairs must be counted.
        ell_max: The largest multipole.
        near_radius: The user's own choice, or None.
        r0: The near radius is never chosen above this. It may be infinite.
        memory: The bytes that are free. They never change the choice.
        bins: The k bins of each spectrum.
        odd: Whether odd multipoles are wanted.
        alone: Whether the counts serve only these spectra, and so may be made for them alone.
        for_lattices: Whether the points of a box may lie on a lattice.
        wedges: Any exact wedges of a box.
    """
    # Φ mixes the multipoles of linear theory, so all three are needed.
    base = Join(0.0, k_max, k_max, max(ell_max + ell_max % 2, 4), odd or None)
    if near_radius == 0 and (box is None or k_max == math.inf):
        raise InputError("near_radius must be above 0, except for a spectrum in a box")
    if regions[0].has_grid:
        if near_radius or k_max == math.inf:
            raise InputError(NO_POINTS)
        near_radius = 0.0
    radii = None if near_radius is None else [near_radius]
    regions = [x._replace(sizes=list(map(_typical, x.sizes))) for x in regions]
    if box:
        base = replace(base, for_lattices=for_lattices or None)
        candidates = list(_in_box(base, regions[0].sizes, box, radii, bins, wedges))
    else:
        is_large = max(max(x.sizes) for x in regions) >= _MANY_GALAXIES
        if alone and is_large and k_max <= NARROW_K and not radii and r0 == math.inf:
            base = replace(base, k_max=float(k_max))
        candidates = list(_in_survey(base, regions, radii, r0, bins))
    mock = base.ell_max, len(regions[0].sizes), box is not None

    def needs(candidate: Candidate) -> float:
        return _memory_for(candidate.join, candidate.cells, *mock[1:])

    def rank(candidate: Candidate) -> tuple[float, float]:
        seconds = candidate.pair_seconds + seconds_of(candidate.cells, *mock)
        repeats = any(len(repeating(candidate.join, x, box is not None)) for x in bins)
        excess = max(needs(candidate), _USUAL_MEMORY)
        return excess, seconds * candidate.penalty * _UNRESOLVED**repeats

    best = min(candidates, key=rank)
    if (needed := needs(best)) > memory:
        fitting = [x for x in candidates if needs(x) <= memory]
        other = "a larger near_radius, or none" if radii else "r0"
        other = "a lower k" + f", or {other}" * (not regions[0].has_grid) if radii == [0] else other
        if fitting:
            other = f"near_radius = {min(fitting, key=rank).join.near_radius:g}, which fits"
        raise _too_large(needed, memory, regions, "wider bins, or " * bool(best.join.reach) + other)
    return best


def candidate_of(
    join: Join, regions: Sequence[Region], box: Box | None, memory: float
) -> Candidate:
    """Returns the meshes of a join that is chosen already. They must fit in `memory` bytes."""
    each = [meshes_for(x.points, join).cells for x in regions if x.points is not None]
    cells = (
        [lattice_of_box(box, join.k_mesh, join.for_lattices).size] if box else max(each, key=sum)
    )
    if (needed := _memory_for(join, cells, len(regions[0].sizes), bool(box))) > memory:
        raise _too_large(needed, memory, regions, "no result to follow")
    return Candidate(join, 0.0, cells)


def checked_meshes(randoms: Sequence[Floats], join: Join, memory: float, threads: int) -> Meshes:
    """Returns the meshes for the positions of the randoms. They must fit in `memory` bytes."""
    meshes = meshes_for(points := outline_of(randoms, threads=threads), join)
    if (needed := _memory_for(join, meshes.cells, len(randoms), False)) > memory:
        raise _too_large(needed, memory, [Region((), points)], "a larger near_radius, or r0")
    if stray := stray_in(points):
        warn(f"the meshes of the far pairs are much larger than they need be: {stray}")
    return meshes


def _too_large(needed: float, memory: float, regions: Sequence[Region], other: str) -> InputError:
    """Returns the error for meshes that need too many bytes. `other` is what the user may give."""
    strays = filter(None, (stray_in(x.points) for x in regions if x.points is not None))
    remedy = next(strays, f"check the units of the positions, or give {other}")
    return InputError(
        f"the mesh of a spectrum without r0 needs {needed / 1e9:,.2f} GB of memory, and there are "
        f"{memory / 1e9:,.2f} GB: {remedy}"
    )


def stray_in(points: Floats) -> str | None:
    """Describes a point that lies far from all the others, if there is one."""
    offsets = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    if offsets.max() <= _STRAY * (usual := np.quantile(offsets, 0.99)):
        return None
    return (
        f"a point at the distance {np.linalg.norm(points[np.argmax(offsets)]):,.0f} Mpc/h lies far "
        f"from the others, 99% of which span {2 * usual:,.0f} Mpc/h or less. Remove such rows"
    )


def harmonics_up_to(ell_max: int) -> int:
    """Returns the number of spherical harmonics of even ℓ."""
    return (ell_max + 1) * (ell_max + 2) // 2


def seconds_of(cells: Sequence[float], ell_max: int, tracers: int, in_box: bool) -> float:
    """Returns the core-seconds of one mock on meshes with these numbers of cells."""
    if in_box:
        return _BOX_CELL_SECONDS * cells[0] * tracers
    return _SURVEY_CELL_SECONDS * sum(cells) * (harmonics_up_to(ell_max) + tracers - 1)


def memory_of(cells: Sequence[float], ell_max: int, tracers: int, in_box: bool) -> float:
    """Returns the bytes that meshes with these numbers of cells need, with a survey's randoms."""
    if in_box:
        return (8 + 1.2 * tracers) * cells[0]
    return stored_bytes_of(cells, ell_max, tracers) + (9 + ell_max) * max(cells)


def _memory_for(join: Join, cells: Sequence[float], tracers: int, in_box: bool) -> float:
    """Returns `memory_of` for a join. Each odd multipole is stored as a further tracer is."""
    odd = 0 if in_box else len(join.ells) - join.orders
    return memory_of(cells, join.ell_max, tracers + odd, in_box)


def stored_bytes_of(cells: Sequence[float], ell_max: int, tracers: int) -> float:
    """Returns the size of a survey's `FarRandoms`. A fifth of the mesh cells give a mode."""
    return 0.2 * sum(cells) * 8 * (ell_max // 2 + tracers)


def k_mesh_for(near_radius: float, ell_max: int) -> float:
    """Returns the wavenumber from which the near pairs alone give P_ℓ within 0.15% of P_0.

    That holds for CAMB's non-linear spectrum from z = 0.5 to 2, also with fingers of God.
    """
    phase = _HIGH_PHASES.get(ell_max, PHASE if near_radius >= _FINGERS_RADIUS else _FINGERS_PHASE)
    if near_radius >= HOLDS_BAO:
        return phase / (near_radius - BAO_RADIUS)
    return max(phase / near_radius, _BAO_K)


def _typical(size: int) -> int:
    """Rounds a number of points to half a decade, so that similar mocks get the same choice."""
    return round(10 ** (round(2 * math.log10(max(size, 1))) / 2))


def _for_bins(join: Join, bins: Sequence[Floats], in_box: bool) -> Join:
    for each in bins:
        join = widened(join, each, in_box)
    return join


def _for_k_max(join: Join, bins: Sequence[Floats]) -> Join:
    """Ends a survey's meshes just beyond `k_max`, or drops `k_max` if they need not reach it."""
    if not join.k_max or _for_bins(join, bins, False).k_mesh < join.k_max:
        return replace(join, k_max=None)
    # With a small near radius, Φ would spread the missing pairs into the last bins.
    least = join.k_mesh if join.near_radius * _BAO_K < PHASE else 0
    return replace(join, k_mesh=max(float(f"{_OVER_LAST_BIN * join.k_max:.3g}"), least))


def _tube(sizes: Sequence[int], area: float) -> float:
    """Returns the radius of a remedy's tube, as a power of two, if the points cover this `area`."""
    neighbours = max(_TUBE_NEIGHBOURS, _TUBE_PAIRS / max(sizes))
    return 2.0 ** round(math.log2(math.sqrt(neighbours * area / (math.pi * max(sizes)))))


def _in_box(
    base: Join,
    sizes: Sequence[int],
    box: Box,
    radii: Sequence[float] | None,
    bins: Sequence[Floats],
    wedges: Sequence[ExactWedges],
) -> Iterator[Candidate]:
    """Yields the candidates for a box. Without near pairs, the mesh must reach the last bin."""
    tube = min(max(_tube(sizes, math.prod(box) ** (2 / 3)), 2.0), min(box) / 2)
    for radius in radii or (x for x in _BOX_RADII[base.k_mesh == math.inf :] if 2 * x <= min(box)):
        join, seconds = replace(base, tube=tube), 0.0
        if radius:
            # Clustering adds pairs at small separations.
            chance = 4 / 3 * math.pi * radius**3 / math.prod(box) * (1 + (8 / radius) ** 1.5)
            pairs = sizes[0] * sizes[-1] * chance * len(sizes) / 2
            k_mesh = float(k_mesh_for(radius, base.ell_max))
            k_mesh = max([k_mesh, *(x.k_mesh(radius) for x in wedges)])
            orders = max((x.orders(radius) for x in wedges), default=0)
            moments = orders * radius * max((x.k for x in wedges), default=0) / CELL_PHASE
            # The modes alone may need no finer mesh. Radial cells may be half as wide as needed.
            if not radii and (k_mesh >= base.k_mesh or 2 * moments > MOST_MOMENTS):
                continue
            join = replace(join, near_radius=float(radius), k_mesh=k_mesh, k_exact=k_mesh)
            join = _for_bins(join, bins, True)
            seconds = _PAIR_SECONDS * pairs * max(orders / ORDER_GROUP, 1)
            seconds += _SORT_SECONDS * sum(sizes) + _WEDGE_SECONDS * bool(wedges)
        cells = [lattice_of_box(box, join.k_mesh, join.for_lattices).size]
        # A lattice has its pairs at a few separations, which a moment table follows badly.
        yield Candidate(join, seconds, cells, 1e6 if radius and join.for_lattices else 1.0)


def _in_survey(
    base: Join,
    regions: Sequence[Region],
    radii: Sequence[float] | None,
    r0: float,
    bins: Sequence[Floats],
) -> Iterator[Candidate]:
    """Yields a survey's candidate for each near radius, with the highest k_exact it affords."""
    samples = [x.points for x in regions if x.points is not None]
    shapes = [Shape.of(points) for points in samples]
    widest = min(r0, *(shape.diameter / 2 for shape in shapes))
    radii = radii or [x for x in _SURVEY_RADII if x <= widest] or [float(f"{widest:.2g}") or 1.0]
    both = list(zip(regions, shapes, strict=True))
    tube = min(_tube(region.sizes, shape.area) for region, shape in both)
    extent = max(shape.extent for shape in shapes)
    base = replace(base, extent=extent, tube=float(np.clip(tube, 1 / 8, 180)))
    largest = max(samples, key=lambda points: np.linalg.det(np.cov(points.T)))
    most_cells = np.clip(max(shape.volume for shape in shapes) / _VOLUME_PER_CELL, *_COARSE_CELLS)
    for radius in radii:
        whole = max(_K_EXACT, _WINDOW_PHASE / radius)
        join = replace(base, near_radius=float(radius), k_mesh=k_mesh_for(radius, base.ell_max))
        for k_exact in (whole / x for x in (1, 1.5, 2, 3, 5)):
            if k_exact * radius >= _LEAST_WINDOW_PHASE * (1 - 1e-9):
                join = replace(join, k_exact=float(f"{k_exact:.3g}"))
                if meshes_for(largest, replace(join, k_mesh=0.0)).cells[-1] <= most_cells:
                    break
        join = _for_bins(_for_k_max(join, bins), bins, False)
        pairs = max(x.sizes[0] * x.sizes[-1] * shape.share_within(radius) for x, shape in both)
        # Where the near radius exceeds half the footprint's least width, Φ cannot be followed.
        penalty = max(2 * radius / min(shape.thickness for shape in shapes), 1) ** 2
        yield Candidate(join, _PAIR_SECONDS * pairs, meshes_for(largest, join).cells, penalty)
