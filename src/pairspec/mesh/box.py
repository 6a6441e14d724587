"""The power of a periodic box's own Fourier modes, as an FFT code measures it."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import Box, Catalog
from pairspec.catalog.points import sums_of
from pairspec.counting import Engine, FarPairs, Join, Layout
from pairspec.counting.changes import Changes
from pairspec.counting.far_pairs import BoxModes
from pairspec.counting.layout import among
from pairspec.counting.tree import Tree
from pairspec.mesh.field import last_amplitudes
from pairspec.mesh.modes import Amplitudes, Lattice, Slab, bessel_sums
from pairspec.mesh.painting import BoxPainter
from pairspec.quadrature import grid_for, signs_of
from pairspec.threads import in_order

_NYQUIST_SHARE = 0.8  # the modes are used up to this share of the Nyquist wavenumber
_FEWEST_SHELLS = 2000


def lattice_of_box(box: Box, k_mesh: float, for_lattices: bool | None = None) -> Lattice:
    """Returns the mesh of a box.

    Points on a lattice have peaks at high k that are far above their power at low k. The cubic
    spline falls much faster there than the Kaiser–Bessel function does, but needs a finer mesh.
    """
    share = _NYQUIST_SHARE / (1 + bool(for_lattices))
    lattice = Lattice.reaching(k_mesh, share, np.array(box), np.eye(3))
    return replace(lattice, is_cubic=for_lattices)


def shell_edges(k_mesh: float, wanted: ArrayLike = ()) -> Floats:
    """Returns the edges of the shells. They include round numbers and the `wanted` edges."""
    step = 10.0 ** math.floor(math.log10(k_mesh / _FEWEST_SHELLS))
    edges: Floats = step * np.arange(math.ceil(k_mesh / step) + 1.0)
    wanted = np.append(wanted, [0, k_mesh])
    edges = np.union1d(edges[~among(edges, np.unique(wanted))], wanted)
    return edges[edges <= k_mesh]


def modes_in_shells(
    lattice: Lattice, edges: Floats, los: str
) -> Iterator[tuple[slice, NDArray[np.intp], Floats, Floats, Floats, Floats]]:
    """Does what `Lattice.modes` does, but gives each mode's shell, k and μ in place of its vector.

    The mode k = 0 gets no copies. A mode on an edge belongs to the shell above that edge.
    """
    step = np.diff(edges).max()
    # A search among all edges is slow. So start at the shell that holds the last round number.
    starts = np.searchsorted(edges, step * np.arange(edges[-1] / step + 2), side="right") - 1
    upper = np.append(edges[1:-1], np.inf)
    for place, vectors, copies, gains in lattice.modes():
        k = np.sqrt(np.einsum("ij,ij->j", vectors, vectors)) * (1 + 1e-12)
        shells = starts[(k / step).astype(np.intp)].clip(max=len(upper) - 1)
        while (beyond := k >= upper[shells]).any():
            shells += beyond
        mu = vectors["xyz".index(los)] / k.clip(min=1e-300)
        yield place, shells, k, mu, copies * (k > 0), gains


class BoxTransform(NamedTuple):
    """The Fourier amplitudes of one field in a box, as they come from a `BoxPainter`.

    Attributes:
        amplitudes: Those of the normalised weights, in the order of `Lattice.slabs`.
        mean_value: If the points carry values, their mean, by which the amplitudes are divided.
            For a grid it is its largest value.
        squares: Σw² / (Σw)², if the points carry values.
    """

    amplitudes: Amplitudes
    mean_value: float | None = None
    squares: float = 0.0

    @classmethod
    def of(cls, points: Tree | Catalog, lattice: Lattice, threads: int) -> "BoxTransform":
        (painter := BoxPainter(lattice, threads)).add_all(points)
        amplitudes = last_amplitudes(painter, lattice, threads)
        if not points.mean_value:
            return cls(amplitudes)
        if isinstance(points, Tree):
            total, squares = points.total_weight, points.squared_weight
        else:
            total, squares = sums_of(points.weights)
        return cls(amplitudes, points.mean_value, squares / total**2)


def terms_of(tracers: int, is_shifted: bool) -> list[tuple[int, int, int]]:
    """Returns DD, and then any DS, SD and SS, each as a sign and the places of its two fields.

    The fields are those of the tracers, and then those of their shifted randoms.
    """
    last, own = tracers - 1, tracers
    shifted = [(-1, 0, own + last), (-1, own, last), (1, own, own + last)]
    return [(1, 0, last), *shifted * is_shifted]


def box_modes(
    fields: Sequence[BoxTransform],
    overlaps: Sequence[float],
    lattice: Lattice,
    layout: Layout,
    join: Join,
    wanted: ArrayLike,
    with_bits: Sequence[Tree],
    engine: Engine,
) -> FarPairs:
    """Returns the power of the modes below `join.k_mesh`, for one tracer or between two.

    Pairs at zero separation are left out of the power and of its norm, as in a count (§2.4). That
    removes the shot noise.

    Args:
        fields: The fields, as in `terms_of`.
        overlaps: The normalised weight at zero separation of each of those terms.
        lattice: The modes that the fields have.
        layout: The box and the line of sight.
        join: The largest k, the multipoles and any slices of μ.
        wanted: Wavenumbers that become edges of shells.
        with_bits: The tracers, if their pairs have PIP weights.
        engine: The threads and the progress display.
    """
    assert layout.box
    edges = shell_edges(join.k_mesh, wanted)
    tracers = fields[: len(fields) // (1 + (len(overlaps) > 1))]
    terms, in_norms = terms_of(len(tracers), len(overlaps) > 1), list(overlaps)
    if any(x.mean_value for x in tracers):  # values do not enter the norm
        in_norms[0] = tracers[0].squares * (len(tracers) == 1)
    scale = lattice.volume * (tracers[0].mean_value or 1) * (tracers[-1].mean_value or 1)
    factors = [sign / (1 - x) for (sign, _, _), x in zip(terms, in_norms, strict=True)]
    shot_noise = float(np.dot(factors, overlaps))

    def products(place: slice) -> Any:
        each = (
            fields[a].amplitudes[place].conj() * fields[b].amplitudes[place] for _, a, b in terms
        )
        return reduce(operator.add, map(operator.imul, each, factors))

    sums = shell_sums(lattice, edges, layout.los, join, products, shot_noise, engine.thread_count)
    engine.report("Fourier modes", 1.0)
    sliced = None
    if join.mu_slices:
        sliced = sums[3 + join.ell_max :].reshape(join.mu_slices, 2, -1).swapaxes(0, 1)
        sliced = sliced * np.array([1, scale])[:, None, None]
    power = multipoles_in(sums, join.ells) * scale
    modes = BoxModes(edges, sums[0], sums[1], power, shot_noise * scale, sliced)
    if with_bits:
        changes = Changes(join, min(layout.box) / 2, join.k_mesh, engine, layout.box, layout.los)
        added = in_shells(modes, join, changes.r, changes.of_bits(with_bits, in_norms[0]) * scale)
        modes = replace(modes, power=modes.power + added)
    return FarPairs(join, np.array([lattice.sides]), modes)


def shell_sums(
    lattice: Lattice,
    edges: Floats,
    los: str,
    join: Join,
    products: Callable[[slice], Any],
    shot_noise: float,
    threads: int = 1,
) -> Floats:
    """Returns the sums of `BoxShells` in cpp/field.hpp, as [sum, shell].

    `products` takes the place of some modes, and returns A* B there.
    """
    k, gains = lattice.k, lattice.gains(lattice.box_shares)
    how = edges, "xyz".index(los), join.ell_max, join.mu_slices or 0, shot_noise

    def of_slab(slab: Slab) -> Floats:
        own = ([x[0], x[1][slab.rows], x[2]] for x in (k, gains))
        return _core.box_sums(products(slab.place), slab.lengths, next(own), next(own), *how)

    return np.asarray(reduce(operator.iadd, in_order(of_slab, lattice.slabs, threads)).T.copy())


def multipoles_in(sums: Floats, ells: Sequence[int]) -> Floats:
    """Returns the sums of (2ℓ + 1) L_ℓ(μ) P(k) among those of `shell_sums`, as [ℓ, shell]."""
    return np.asarray(sums[np.add(ells, 2)] * (2 * np.array(ells)[:, None] + 1))


def flat_power(modes: BoxModes, layout: Layout, join: Join) -> Floats:
    """Returns what a flat spectrum of 1 adds to `modes.power`. Few modes are not isotropic."""
    assert layout.box

    def nothing(place: slice) -> Any:
        return np.zeros(place.stop - place.start, np.complex64)

    lattice = lattice_of_box(layout.box, join.k_mesh)
    return multipoles_in(shell_sums(lattice, modes.edges, layout.los, join, nothing, -1), join.ells)


def in_shells(modes: BoxModes, join: Join, r: Floats, xi: Floats) -> Floats:
    """Returns what `xi` × d³r [ℓ, r] adds to the sums of the modes' power, as [ℓ, shell]."""
    from scipy.interpolate import CubicSpline  # slow to import

    k = grid_for(join.k_mesh, 2 * r.max())
    power = signs_of(join.ells)[:, None] * bessel_sums(xi, join.ells, r, k)
    return np.asarray(
        CubicSpline(k, power, axis=1)(modes.k / modes.modes.clip(min=1)) * modes.modes
    )
