"""Takes the catalogues of a box, or of one region of a survey, to the triples of their mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pairspec.base import InputError, log, warn
from pairspec.catalog import Catalog
from pairspec.catalog.footprint import Footprint
from pairspec.catalog.grid_field import GridField
from pairspec.catalog.mask import Mask
from pairspec.counting import Engine
from pairspec.counting.mesh_triples import MeshRegion, MeshTriples, ShellLayout
from pairspec.harmonics import degrees_of
from pairspec.memory import available_memory
from pairspec.mesh import sighted
from pairspec.mesh.given_grid import check_nyquist
from pairspec.mesh.grid import outline_of
from pairspec.mesh.join import stray_in
from pairspec.mesh.shells import Shells
from pairspec.mesh.triples import GROUP, TriangleSums

_BOX_VOLUME = 1e9  # (Mpc/h)³; a survey's triangles are given for this volume


def shells_for(layout: ShellLayout, points: Any = None, memory: float | None = None) -> Shells:
    """Returns the mesh of a box, or of a survey that these (N, 3) points fill.

    It must fit in `memory` bytes, or by default in those that are free.
    """
    k_third = float(layout.bins.max()) * (1 if layout.has_three_sides else 2)
    if layout.box:
        shells = Shells.of_box(layout.bins, k_third, layout.box)
    else:
        shells = Shells.of_survey(layout.bins, k_third, points)
    if (needed := bytes_for(layout, shells)) > (free := memory or available_memory()):
        stray = None if layout.box else stray_in(points)
        has_all_pairs = not (layout.is_diagonal or layout.has_three_sides)
        remedy = "lower the largest k" + ", ask only for the diagonal" * has_all_pairs
        raise InputError(
            f"a bispectrum to k = {layout.bins.max():g} needs a mesh of "
            f"{' × '.join(map(str, shells.lattice.sides))} cells and {needed / 1e9:,.1f} GB of "
            f"memory, and there are {free / 1e9:,.1f} GB: "
            + (stray or f"{remedy}, or give r0, which counts the triples at high k")
        )
    return shells


def bytes_for(layout: ShellLayout, shells: Shells) -> float:
    """Estimates the memory of the meshes. The factors are bytes for each painted mesh cell."""
    tops = (layout.bins[:, 1] + shells.softness) / shells.lattice.k_stop
    each = [(0, 0, x) if layout.has_three_sides else degrees_of(x) for x in layout.ells]
    thirds = 1 if layout.box else sum(2 * x + 1 for x in {0, *(x[2] for x in each)})
    if layout.has_three_sides:
        fields = 4 * 3.0 * np.sum(tops**2)
    else:
        is_axial = layout.box and not any(x[0] * x[1] for x in each)
        sides = sum(1 if is_axial else 2 * x + 1 for x in {y for x in each for y in x[:2]})
        held = tops[-GROUP:] if layout.is_diagonal else tops
        fields = 2.3 * (thirds + sides * np.sum(held**2))
    cells = shells.lattice.volume * (shells.lattice.k_stop / (0.8 * np.pi)) ** 3
    return float(cells * (4 + 2.2 * thirds) + max(cells * fields, 8 * shells.lattice.size))


def mesh_triples(catalogs: Mapping[str, Any], layout: ShellLayout, engine: Engine) -> MeshTriples:
    """Returns the triples of the catalogues, which are given by role. The data may be a grid."""
    data, box, threads = catalogs["data"], layout.box, engine.thread_count
    subtracted, regions = catalogs.get("shifted") or catalogs.get("randoms"), {}
    if box:
        shells, summaries = shells_for(layout), {x: y.summary for x, y in catalogs.items()}
        norm = shells.lattice.volume**-2
    else:
        outline = outline_of([(subtracted or data).positions], threads=threads)
        shells = shells_for(layout, outline)
        if stray := stray_in(outline):
            warn(f"the mesh of the bispectrum is much larger than it need be: {stray}")
        summaries = {x: y.survey_summary(x != "data") for x, y in catalogs.items()}
        mask = _checked_mask(catalogs)
        norm, total = mask.cubed, summaries["data"].total_weight
        regions["0"] = MeshRegion(mask, norm * total**3, shells.reach or 0, shells.lattice.sides)
    log.info("the triples come from a mesh of %s cells", " × ".join(map(str, shells.lattice.sides)))

    points: Any = data
    if box and isinstance(data, GridField):
        check_nyquist(
            f"a triangle's third side reaches k = {shells.lattice.k_stop:g}. {data.name}",
            data.values.shape,
            box,
            shells.lattice.k_stop,
        )
    else:
        points = sighted.difference(data, subtracted, box, threads)
        shares = data.weights / data.weights.sum()
        norm *= 1 - 3 * np.sum(shares**2) + 2 * np.sum(shares**3)  # only distinct triples count
        if len(data) < 3 or norm <= 0:
            raise InputError(
                f"{data.name} makes no triples: it has too few points, or its weights cancel"
            )
    waves, gains = shells.waves()
    has_three = layout.has_three_sides
    multipoles = list(map(degrees_of, layout.ells))
    how = points, shells.lattice, gains, layout.ells if has_three else [x[2] for x in multipoles]
    fields = sighted.in_box(*how, threads) if box else sighted.in_survey(*how, engine)
    del how, points, gains

    degrees = () if has_three else {x for each in multipoles for x in each[:2]}
    each = list(shells.each(waves, "xyz".index(layout.los) if box else 0, degrees))
    summed = TriangleSums(shells, waves, fields, each, engine)
    if has_three:
        sums, triangles = summed.of_three_sides(layout.ells)
    else:
        sums, triangles = summed.of_two_sides(multipoles, layout.is_diagonal)
    triangles = triangles[*layout.sides.T].round(0 if box else 9)
    values = sums[:, *layout.sides.T] / np.where(triangles > 0, triangles, np.nan) / norm
    triangles *= 1 if box else (_BOX_VOLUME / shells.lattice.volume) ** 2
    return MeshTriples({}, {}, summaries, layout, values, triangles, regions)


def _checked_mask(catalogs: Mapping[str, Catalog]) -> Mask:
    """Returns the mask of the randoms, and warns if the data do not match them."""
    data, randoms = catalogs["data"], catalogs["randoms"]
    footprint = Footprint.of(randoms.positions, randoms.weights)
    for role, other in catalogs.items():
        if role != "randoms" and max(footprint.outside(other.positions)) == 1:
            raise InputError(
                f"no random lies near any point of {other.name}: the footprints differ"
            )
    # Data that reconstruction has displaced may lie outside the footprint.
    if check := footprint.density if "shifted" in catalogs else footprint:
        check.check(data.positions, data.weights, data.name, randoms.name)
    if not (mask := Mask.of(randoms.positions, randoms.weights)).cubed > 0:
        raise InputError(f"{randoms.name} has too few points to give the norm of a bispectrum")
    if mask.is_steep:
        warn(
            f"the depth of {randoms.name} changes fast across the sky, as that of a cube does. So "
            "the norm of the bispectrum may be wrong by about 5%, and by more with few randoms"
        )
    return mask
