"""Turns a density of pairs that is known on a lattice of separations into a table of a box."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.counting import BinLayout, Histogram, Layout, MomentTable
from pairspec.quadrature import (
    angular_rule,
    degeneracy,
    even_legendre,
    legendre_projector,
    radial_rule,
)

_STEPS = 4  # the number of points of an integral within one spacing of the lattice


class Separations:
    """A lattice of separations that covers a `layout`, with these `spacings` along x, y and z.

    A density is given at its nodes, in units of 1 / V, and is linear between them along each axis.

    Attributes:
        reach: Along each axis, the nodes run from minus to plus this number of spacings.
    """

    def __init__(self, layout: Layout | BinLayout, spacings: Floats) -> None:
        self._layout, self._axis = layout, "xyz".index(layout.los)
        self.reach = np.ceil(layout.radius / spacings).astype(np.intp)
        self._step, self._along = float(spacings.min()) / _STEPS, spacings[self._axis]
        self._radii = self._step * np.arange(math.ceil(layout.radius / self._step) + 1)

        # This matrix takes the mean over each circle around the line of sight.
        count = 8 * len(self._radii) + 64
        angles = 2 * np.pi * (np.arange(count) + 0.5) / count
        dx, dy = np.delete(spacings, self._axis).tolist()
        nx, ny = np.delete(self.reach, self._axis).tolist()
        circles = [
            _hats(r * np.cos(angles) / dx, nx).T @ _hats(r * np.sin(angles) / dy, ny) / count
            for r in self._radii
        ]
        self._circles = np.reshape(circles, (len(circles), -1))

    def table(self, density: Floats) -> Any:
        """Returns the moment table or the histogram that has this density, and the norm 1."""
        lines = np.moveaxis(density, self._axis, -1)  # each runs along the line of sight
        means = self._circles @ lines.reshape(-1, lines.shape[-1])
        if isinstance(self._layout, BinLayout):
            return self._histogram(means, self._layout)
        return self._moment_table(means, self._layout)

    def divided(self, table: Any, rr: Any) -> Any:
        """Returns the `table` with each pair divided by the density of `rr`, in units of 1 / V."""
        layout = self._layout
        if isinstance(layout, BinLayout):
            return replace(table, sums=table.sums * Histogram.uniform(layout).sums / rr.sums)
        nodes, orders = 2 * layout.orders, layout.orders
        in_mu = degeneracy(orders)[:, None] * even_legendre(angular_rule(nodes)[0], orders)
        uniform = radial_rule(layout.edges)[1].sum(axis=1) / math.prod(layout.box or ())
        density = rr.moments[:, :1] @ in_mu / uniform[:, None, None]
        multipoles = table.moments @ in_mu / density @ legendre_projector(nodes, orders)
        return replace(table, moments=multipoles / degeneracy(orders))

    def _moment_table(self, means: Floats, layout: Layout) -> MomentTable:
        nodes = 32 * math.ceil(max(len(self._radii), 2 * layout.orders) / 32)
        mu, r = angular_rule(nodes)[0], self._radii[:, None]
        even = self._at((means + means[:, ::-1]) / 2, r * np.sqrt(1 - mu**2), r * mu)
        multipoles = even @ legendre_projector(nodes, layout.orders) / math.prod(layout.box or ())
        radii, volumes = (x.ravel() for x in radial_rule(layout.edges))
        density = np.transpose([np.interp(radii, self._radii, x) for x in multipoles.T])
        return MomentTable.of_density(layout, radii, volumes, density, 1.0)

    def _histogram(self, means: Floats, layout: BinLayout) -> Histogram:
        # A slice in μ is longest near the line of sight, where its angle is about √(2 Δμ).
        length = 2 * layout.pi_max / layout.slices if layout.pi_max else None
        length = length or 2 * layout.radius / math.sqrt(layout.slices)
        r = self._spread(layout.edges, float(np.diff(layout.edges).max()))[:, None, :, None]
        along = self._spread(layout.slice_edges, length)[:, None, :]
        if layout.pi_max:
            values, volumes = self._at(means, r, along), r
        else:
            values, volumes = self._at(means, r * np.sqrt(1 - along**2), r * along), r**2
        mean = np.sum(values.mean(axis=3) * volumes[..., 0], axis=2) / volumes.sum(axis=(2, 3))
        uniform = Histogram.uniform(layout)
        return replace(uniform, sums=uniform.sums * mean)

    def _spread(self, edges: Floats, longest: float) -> Floats:
        """Returns evenly spread points in each bin, as [bin, point]. `longest` is in Mpc/h."""
        points = 2 * math.ceil(longest / self._step / 2)
        return edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(points) + 0.5) / points

    def _at(self, means: Floats, across: Floats, along: Floats) -> Floats:
        """Interpolates the `means` over circles to separations across and along the sight."""
        from scipy.ndimage import map_coordinates  # slow to import

        places = across / self._step, along / self._along + self.reach[self._axis]
        indices = np.broadcast_arrays(*places)
        return np.asarray(map_coordinates(means, indices, order=1, mode="nearest"))


def _hats(places: Floats, reach: int) -> Floats:
    """Returns the weights of linear interpolation from the nodes −reach to reach: [place, node]."""
    distances = places.clip(-reach, reach)[:, None] - np.arange(-reach, reach + 1)
    return np.asarray(np.maximum(1 - np.abs(distances), 0))
