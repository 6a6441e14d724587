"""A catalogue sorted into a k-d tree for the counting kernel, and its division into chunks."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pairspec import _core
from pairspec.base import Floats
from pairspec.catalog import BitWeights, Box, Catalog
from pairspec.catalog.bits import PipSettings
from pairspec.catalog.density import polar

_PROBES = 4096  # the most points at which neighbours are estimated
_IDLE_PAIRS = 30  # a point without neighbours takes as long to process as this many pairs


@dataclass(frozen=True, eq=False)
class TreeBits:
    """The bits of a tree's points. Points of one "kind" have the same number of set bits.

    Attributes:
        settings: How the bits become weights.
        words: The bits, as [point, word].
        kinds: The kind of each point.
        set_bits: The number of set bits of each kind.
        sums: Σw and Σw² of each kind, with shape (2, kinds).
    """

    settings: PipSettings
    words: NDArray[np.uint64]
    kinds: NDArray[np.uint32]
    set_bits: NDArray[np.intp]
    sums: Floats

    @classmethod
    def of(cls, bits: BitWeights, weights: Floats, rows: NDArray[np.uint32]) -> "TreeBits":
        """Takes the bits and weights of a catalogue, and the row of each point of its tree."""
        present = np.bincount(bits.set_bits) > 0
        kinds = (np.cumsum(present) - 1)[bits.set_bits]
        sums = np.array([np.bincount(kinds, x) for x in (weights, weights**2)], np.float64)
        ordered = bits.words.take(rows, axis=0), kinds.astype(np.uint32).take(rows)
        return cls(bits.settings, *ordered, np.flatnonzero(present), sums)


@dataclass(frozen=True, eq=False)
class Tree:
    """The flat arrays of a k-d tree (see cpp/sort.hpp).

    The points are sorted so that points with nearby indices are usually close in space. `axes` and
    `weights` end in a few zeros, so use only their first `len(tree)` points.

    Attributes:
        axes: The x, y and z of the points, in Mpc/h, with shape (3, points + padding).
        weights: The weights, divided by `weight_unit`.
        rows: Each point's row in the catalogue, or None if that was not asked for.
        nodes: The raw bytes of the C++ nodes, one node in each row.
        weight_unit: The largest absolute value of a weight.
        equal_weights: Whether all the weights are the same.
        total_weight: Σw.
        squared_weight: Σw².
        neighbours: Estimates from `probed`, with shape (probes, 2). For each probe they are the
            number of its neighbours, and the number of those that come later in the tree.
        bits: The bits for PIP weights, if the catalogue has any.
        on_sky: True if the points are sorted by their directions; see `sorted_on_sky`.
        mean_value: If the points carry values v, their mean m. The `weights` are then w v, and all
            the sums are those of w m. So the normalised field is that of v / m.
    """

    axes: Floats
    weights: NDArray[np.float32]
    rows: NDArray[np.uint32] | None
    nodes: NDArray[np.uint64]
    weight_unit: float
    equal_weights: bool
    total_weight: float
    squared_weight: float
    neighbours: Floats
    bits: TreeBits | None = None
    on_sky: bool | None = None
    mean_value: float | None = None

    def __len__(self) -> int:
        return int(self.nodes[0].view(np.uint32)[13])  # the field `end` of the root node

    @property
    def points(self) -> tuple[Floats, NDArray[np.float32]]:
        """The positions, with shape (points, 3), and the `weights`, both without their padding."""
        return self.axes[:, : len(self)].T, self.weights[: len(self)]

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the cuboid around the points, with shape (2, 3)."""
        return self.nodes[0, :6].view(np.float64).reshape(2, 3)

    def probed(self, radius: float, box: Box | None, together: int = 1) -> "Tree":
        """Returns the tree with `neighbours` filled in, so that chunks can have equal work.

        The neighbours within `radius` are estimated at probes: points spread evenly through the
        tree. If several trees are counted `together`, their errors average, and each needs fewer.
        """
        probes = min(_PROBES // math.isqrt(together), 1 + len(self) // 32)
        return replace(self, neighbours=np.array(_core.neighbours(self, radius, box, probes)))

    def chunk(self, index: int, chunks: int, once: bool) -> tuple[int, int]:
        """Returns the range [begin, end) of the points in chunk number `index` of `chunks`.

        The chunks take about equally long to count. `once` says that each pair is visited only
        once, from its earlier point, so that only later neighbours cost time.
        """
        if chunks == 1:
            return 0, len(self)
        work = np.cumsum([0, *self.neighbours[:, int(once)] + _IDLE_PAIRS])
        points = np.linspace(0, len(self), len(work))
        begin, end = np.interp([index / chunks, (index + 1) / chunks], work / work[-1], points)
        return round(begin), round(end)


def sort(catalog: Catalog, box: Box | None, threads: int = 1, with_rows: bool = False) -> Tree:
    """Sorts a catalogue into a tree. In a periodic box, positions are wrapped into the box.

    With `with_rows`, the tree records each point's row in the catalogue. Until `Tree.probed` is
    called, the chunks have equal numbers of points, and not of pairs.
    """
    mean, bits = catalog.mean_value, catalog.bitweights
    w = catalog.weights * mean if mean else catalog.weights
    with_rows = with_rows or bool(bits)
    arrays = _core.sort(catalog.positions, catalog.field_weights, box, threads, with_rows)
    return Tree(
        **arrays,
        total_weight=float(w.sum()),
        squared_weight=float(np.einsum("i,i", w, w)),
        neighbours=np.zeros((1, 2)),
        bits=TreeBits.of(bits, w, arrays["rows"]) if bits else None,
        mean_value=mean,
    )


def sorted_on_sky(tree: Tree, threads: int, chosen: NDArray[np.intp] | None = None) -> Tree:
    """Sorts a survey's points again, by their directions. The nodes then bound unit vectors.

    Such a tree finds the pairs within a small angle quickly, however far apart they are. If it gets
    only some `chosen` points, it keeps the sums of all, and so the norm of all their pairs.
    """
    positions, weights = tree.points
    if chosen is not None:
        positions, weights = positions[chosen], weights[chosen]
    arrays = _core.sort(polar(positions)[0], weights.astype(np.float64), None, threads, True)
    rows, bits = arrays["rows"] if chosen is None else chosen[arrays["rows"]], tree.bits
    for sorted_axis, axis in zip(arrays["axes"], tree.axes, strict=True):
        axis.take(rows, out=sorted_axis[: len(rows)], mode="clip")
    if bits:
        bits = replace(bits, words=bits.words[rows], kinds=bits.kinds[rows])
    arrays |= {"rows": None, "weight_unit": tree.weight_unit * arrays["weight_unit"]}
    return replace(tree, **arrays, bits=bits, on_sky=True)
