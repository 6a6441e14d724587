"""The realisations of a periodic box, each of which leaves out one cuboid.

A box without one cuboid has edges, as a survey has. The estimator DD / RR − 1 then has a term that
is linear in the density near those edges, and so scatters more than that of the whole box does. So
a realisation uses (DD − DR − RD + RR) / RR. Its R is a uniform density with no noise, and the terms
with R are integrals, which need no randoms.

With a(x) = 1 in the cuboid and 0 outside, and the share s, a pair has the weight

    W(x, y) = 1 − s a(x) − s a(y) + (2 s − 1) a(x) a(y).

RR(r) is the mean of W(x, x + r) over the box, and DR(r) is its mean over the data. Both depend on
r through sums over the cuboid shifted by −r. Those sums are taken on a lattice.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.counting import BinLayout, Layout
from pairspec.counting.overlap import total_of
from pairspec.covariance.cuts import Cut, Labels, cuboids_of
from pairspec.covariance.separations import Separations
from pairspec.covariance.tally import Tally

# The lattice misses small details of DR. With m nodes along a cuboid that holds n points, that adds
# at most about n / m⁴ to the variance. So m⁴ is this number times n.
_FINENESS = 200


class CutBox:
    """Turns the tallies of a box into its realisations. `share` is the s of the weight W."""

    def __init__(self, cut: Cut, layout: Layout | BinLayout, share: float) -> None:
        assert layout.box
        self._cut, self._share = cut, share
        self._cuboids = np.array(cuboids_of(layout.box, cut.number))
        self._roles = [] if "shifted" in cut.catalogs else sorted(cut.catalogs)
        sides = layout.box / self._cuboids
        points = max((len(cut.catalogs[role]) for role in self._roles), default=0) / cut.number
        spacing = np.cbrt(sides.prod()) / max(_FINENESS * points, 8**4) ** 0.25
        self._nodes = np.ceil(sides / spacing).astype(np.intp)  # along each side of one cuboid
        self._spacings = sides / self._nodes
        self._shape = self._nodes * self._cuboids
        self._separations = Separations(layout, self._spacings)

        # The mean of a(x) a(x + r) is a product of one factor for each axis.
        inside = [np.arange(x) for x in self._nodes]
        overlap = self._in_shifted_cuboid(np.full(self._nodes, 1 / self._shape.prod()), inside)
        self._rr = 1 - 2 * share / cut.number + (2 * share - 1) * overlap
        self._rr_table = self._separations.table(self._rr)
        self._painted = {role: self._paint(role) for role in self._roles}
        self._shares = {role: cut.shares(role) for role in self._roles}

    def without(self, tally: Tally[Any], index: int) -> Any:
        """Returns a term without one cuboid, normalised by the mean density outside that cuboid.

        The norm of a survey's realisation keeps a share of the points that were left out. The
        estimate then follows their number too little, which lowers the variance of P_0.
        """
        norm = tally.norm_without(index, 1.0) / (1 - 1 / self._cut.number) ** 2
        return replace(tally.without(index, self._share), norm=norm).scaled(1 / norm)

    def as_whole_box(self, tables: dict[str, Any], index: int) -> dict[str, Any]:
        """Returns tables from which the estimator of a whole box gives the ξ of a realisation.

        `tables` are the counted terms, from `without`. The new DD / V holds 1 + ξ. With shifted
        randoms the numerator is counted in full, and only the division by RR is needed.
        """
        if self._roles:
            each = [self._dr(role, index) for role in self._roles]
            rest = self._separations.table(2 * self._rr - each[0] - np.flip(each[-1]))
            tables = {"DD": replace(tables["DD"] + rest, norm=1.0)}
        return {x: self._separations.divided(y, self._rr_table) for x, y in tables.items()}

    def _dr(self, role: str, index: int) -> Floats:
        """Returns DR of one realisation at the lattice's separations, in units of 1 / V."""
        everything, cuboids = self._painted[role]
        own, share, corner = cuboids[index], self._share, self._corner(index)
        axes = zip(self._separations.reach, self._nodes, self._shape, strict=True)
        near = [np.unique(np.arange(-reach, nodes + reach) % size) for reach, nodes, size in axes]
        around = self._in_shifted_cuboid(everything[self._wrapped(near, corner)], near)
        within = self._in_shifted_cuboid(own, self._with_margin)
        linear = (2 * share - 1) * within - share * (own.sum() + around)
        # The density of the weights outside the cuboid, over that of the box.
        density = (1 - self._shares[role][index]) / (1 - 1 / self._cut.number)
        return np.asarray((self._rr + linear) / density)

    def _in_shifted_cuboid(self, values: Floats, nodes: list[Labels]) -> Floats:
        """Returns Σ values(x) a(x + r), at the lattice's separations r.

        `nodes` lists the indices of the `values` along each axis, from the cuboid's first node.
        """
        for axis, reach in enumerate(self._separations.reach):
            shifted = nodes[axis][:, None] + np.arange(-reach, reach + 1)
            is_inside = shifted % self._shape[axis] < self._nodes[axis]
            values = np.tensordot(values, is_inside.astype(float), (0, 0))
        return values

    def _paint(self, role: str) -> tuple[Floats, list[Floats]]:
        """Returns a tracer's share of its field at each node, minus that of a uniform density.

        It is given for the whole box, and for the points of each cuboid. A node lies in the middle
        of its cell, and a point is shared among its eight nearest nodes. So the points of a cuboid
        also reach one layer of nodes outside it.
        """
        catalog, labels = self._cut.catalogs[role], self._cut.labels[role]
        weights = catalog.field_weights / total_of(catalog)
        profiles = [np.convolve(np.ones(x), [1 / 8, 3 / 4, 1 / 8]) for x in self._nodes]
        uniform = np.einsum("i,j,k->ijk", *profiles) / self._shape.prod()
        ends = np.cumsum(np.bincount(labels, minlength=self._cut.number))
        everything, cuboids = np.zeros(self._shape), []
        for index, rows in enumerate(np.split(np.argsort(labels, kind="stable"), ends[:-1])):
            corner, own = self._corner(index), -uniform
            places = catalog.positions[rows] / self._spacings - corner + 0.5
            below, fractions = np.divmod(places % self._shape, 1)
            for step in itertools.product((0, 1), repeat=3):
                parts = np.where(step, fractions, 1 - fractions).prod(axis=1)
                np.add.at(own, tuple((below.astype(np.intp) + step).T), weights[rows] * parts)
            np.add.at(everything, self._wrapped(self._with_margin, corner), own)
            cuboids.append(own)
        return everything, cuboids

    @property
    def _with_margin(self) -> list[Labels]:
        """The nodes along each side of a cuboid, with one more at either end."""
        return [np.arange(-1, x + 1) for x in self._nodes]

    def _corner(self, index: int) -> Labels:
        """Returns the first node of a cuboid."""
        return np.asarray(np.unravel_index(index, tuple(self._cuboids)) * self._nodes)

    def _wrapped(self, nodes: list[Labels], corner: Labels) -> tuple[Labels, ...]:
        """Turns nodes that count from a `corner` into an index of the whole lattice."""
        return np.ix_(*((x + y) % z for x, y, z in zip(nodes, corner, self._shape, strict=True)))
