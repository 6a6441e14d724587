"""The Fourier amplitudes that a bispectrum needs of the field D − R, and of its shot noise."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Box, Catalog
from pairspec.catalog.grid_field import GridField
from pairspec.counting import Engine
from pairspec.counting.overlap import Places
from pairspec.harmonics import harmonics, orders_of
from pairspec.mesh.field import Field, last_amplitudes
from pairspec.mesh.given_grid import transform_of_grid
from pairspec.mesh.modes import Amplitudes, Lattice
from pairspec.mesh.painting import BoxPainter, Harmonic, Painter, Planes, SurveyPainter
from pairspec.mesh.spectra import SMOOTH_CELLS
from pairspec.threads import by_blocks


class Sighted(NamedTuple):
    """The points' weights w, each times one harmonic Y of its line of sight.

    Attributes:
        field: Σ w Y exp(−i k·x).
        squares: The same with w², which is what a pair at zero separation adds.
        cubes: Σ w³ Y, which is what a triple at zero separation adds.
    """

    field: Amplitudes
    squares: Amplitudes
    cubes: float


# For each degree L, those of its harmonics that are not zero, by their index.
BySight: TypeAlias = dict[int, dict[int, Sighted]]
# Points, and the factor on their weights.
Scaled: TypeAlias = Sequence[tuple[Catalog, float]]


class _OneHarmonic(Painter):
    """Gives the planes of another painter for one harmonic, as if they were its monopole."""

    def __init__(self, painter: Painter, harmonic: Harmonic) -> None:
        self.shape, self.corner = painter.shape, painter.corner
        self._painter, self._harmonic = painter, harmonic

    def planes(self, planes: slice, harmonic: Harmonic) -> Planes:
        return self._painter.planes(planes, self._harmonic)


def difference(data: Catalog, others: Catalog | None, box: Box | None, threads: int) -> Scaled:
    """Returns the data and, with the opposite sign, any randoms. Each has a total weight of 1.

    Values are multiplied into the weights. Points at one position become one, so that all pairs at
    zero separation are left out with the shot noise (§2.4).
    """
    each = [(data, 1.0), *([(others, -(data.mean_value or 1))] if others else [])]
    return [(_distinct(x, box, threads), sign / float(x.weights.sum())) for x, sign in each]


def _distinct(catalog: Catalog, box: Box | None, threads: int) -> Catalog:
    positions, weights = catalog.positions, catalog.field_weights
    if len(Places.of(catalog, box, threads).keys) < len(catalog):
        positions, places = np.unique(
            positions % box if box else positions, return_inverse=True, axis=0
        )
        weights = np.bincount(places.ravel(), weights).astype(float)
    return catalog.changed(positions=positions, weights=weights, values=None)


def in_box(
    points: Scaled | GridField, lattice: Lattice, gains: Any, ells: Collection[int], threads: int
) -> BySight:
    """A box has one line of sight. It is the polar axis, so each degree has one harmonic."""

    def painted(catalogs: Scaled, power: int) -> Amplitudes:
        painter = BoxPainter(lattice, threads)
        for catalog, factor in catalogs:
            painter.add(catalog.positions, (catalog.weights * factor) ** power, 1.0)
        return np.asarray(last_amplitudes(painter, lattice, threads) * gains)

    if isinstance(points, GridField):
        amplitudes, unit, _ = transform_of_grid(points, lattice, threads)
        plain = Sighted(amplitudes * gains * np.float32(unit or 1), 0 * amplitudes, 0.0)
    else:
        cubes = sum(float(np.sum((x.weights * factor) ** 3)) for x, factor in points)
        plain = Sighted(painted(points, 1), painted(points, 2), cubes)
    return {ell: {0: plain} for ell in {0, *ells}}


def in_survey(
    points: Scaled, lattice: Lattice, gains: Any, ells: Collection[int], engine: Engine
) -> BySight:
    ells, threads = sorted({0, *ells}), engine.thread_count
    wanted = [Harmonic(ell, *order) for ell in ells for order in orders_of(ell)]

    def painted(power: int) -> list[Amplitudes]:
        catalogs = []
        for catalog, factor in points:
            weights = (catalog.weights * factor) ** power
            # A painter scales the weights to the total that it is given, which must not be zero.
            for own in (x for x in (weights > 0, weights < 0) if x.any()):
                rows = slice(None) if own.all() else own
                part = catalog.changed(positions=catalog.positions[rows], weights=weights[rows])
                catalogs.append((part, float(part.weights.sum())))
        painter, found = SurveyPainter(catalogs, lattice, engine, SMOOTH_CELLS * ells[-1]), []
        for index, harmonic in enumerate(wanted, 1):
            found.append(Field(lattice, _OneHarmonic(painter, harmonic), threads).amplitudes()[0])
            found[-1] *= gains
            engine.report("Fourier modes", (power - 1 + index / len(wanted)) / 2)
        return found

    def cubes_of(catalog: Catalog, factor: float) -> Floats:
        def of_block(rows: slice) -> Floats:
            turned = catalog.positions[rows] @ lattice.axes.T
            weights = catalog.weights[rows] * factor
            return np.concatenate([harmonics(x, turned) @ (weights * weights**2) for x in ells])

        return np.asarray(np.sum(by_blocks(of_block, len(catalog), threads), axis=0))

    cubes = np.sum([cubes_of(*x) for x in points], axis=0).tolist()
    each = map(Sighted, painted(1), painted(2), cubes)
    return {ell: {index: next(each) for index in range(2 * ell + 1)} for ell in ells}
