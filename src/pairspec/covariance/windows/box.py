"""In a periodic box the integral over the windows is a sum over the modes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.bessels import by_recurrence
from pairspec.counting.far_pairs import Band
from pairspec.covariance.windows.clustering import Clustering
from pairspec.covariance.windows.kernels import RadialNodes, Target
from pairspec.covariance.windows.sources import Link, Source, SourceKind
from pairspec.mesh.box import lattice_of_box, modes_in_shells
from pairspec.quadrature import even_legendre, legendres, radial_rule, shell_volumes

_MU = np.linspace(0, 1, 257)  # each mode is shared between the two nearest of these
_EVEN = np.convolve(np.full(len(_MU) - 1, 0.5 / (len(_MU) - 1)), [1, 1])  # all directions alike
_FEWEST_MODES = 200_000  # the modes are summed one by one up to at least this number
_SHELL_PHASE = 0.1  # the width of a shell in k, times the largest separation


class BoxShells:
    """Thin shells of k, with their number of modes at each μ.

    The first shells hold the box's own modes. Beyond them the modes are spread evenly.

    Attributes:
        volume: That of the box.
        k: The wavenumber of each shell.
        modes: The modes, as [shell, μ].
        evenly: The modes of each shell in an integral over all k. It is 0 in the first shells.
    """

    def __init__(self, targets: Sequence[Target], nodes: RadialNodes) -> None:
        layout = targets[0].counts.layout
        assert layout.box
        self.volume = math.prod(layout.box)
        per_mode, meshes = (
            (2 * np.pi) ** 3 / self.volume,
            [x.far.join.k_mesh for x in targets if x.far],
        )
        last = max([*meshes, (_FEWEST_MODES * per_mode * 3 / (4 * np.pi)) ** (1 / 3)])
        longest = max(50.0, *(max(x.radius, x.block.bins.max()) for x in targets))
        edges: list[Any] = [np.arange(0, last, _SHELL_PHASE / longest), meshes, [last]]
        edges += [x.block.bins.ravel() for x in targets if x.block.r0 is not None]
        bounds = np.unique(np.concatenate(edges).clip(max=last))

        flat, sums = np.zeros((len(bounds) - 1) * len(_MU) + 1), np.zeros(len(bounds) - 1)
        lattice = lattice_of_box(layout.box, last)
        for _, shells, k, mu, copies, _ in modes_in_shells(lattice, bounds, layout.los):
            upper, lower = np.modf(np.abs(mu) * (len(_MU) - 1))
            places = shells * len(_MU) + lower.astype(np.intp)
            np.add.at(flat, places, copies * (1 - upper))
            np.add.at(flat, places + 1, copies * upper)
            sums += np.bincount(shells, copies * k, len(sums))
        own = flat[:-1].reshape(len(sums), -1)
        counted = own.sum(axis=1)[filled := sums > 0]

        # The integral starts at the sphere whose volume holds as many modes, with k = 0.
        start = ((counted.sum() + 1) * per_mode * 3 / (4 * np.pi)) ** (1 / 3)
        breaks = np.append(np.arange(0, nodes.k_last, 6 / longest), [start, nodes.k_last])
        k, volumes = (x.ravel() for x in radial_rule(np.unique(breaks), 8))
        self.k = np.append(sums[filled] / counted, k)
        self.modes = np.vstack([own[filled], np.outer(volumes / per_mode * (k > start), _EVEN)])
        self.evenly = np.append(0 * counted, volumes / per_mode)


class BoxKernel:
    """The kernels of one block in a box. Each has only the multipole ℓ of its own bin.

    Attributes:
        target: The block.
        near: The near part, as [ℓ, bin, r]. It ends with the nodes of the near pairs.
        whole: All of the kernel, as [ℓ, bin, r].
    """

    def __init__(self, target: Target, nodes: RadialNodes, shells: BoxShells) -> None:
        self.target, self._shells = target, shells
        block, counts, far = target.block, target.counts, target.far
        assert counts.layout.box
        extent = max(target.reach, block.bins.max()) if far else target.radius
        r, k = nodes.within(min(extent, min(counts.layout.box) / 2)), shells.k
        volumes, modes = nodes.volumes[: len(r)], shells.modes.sum(axis=1)
        ells, degeneracy = sorted(block.ells), 2 * np.array(block.ells)[:, None, None] + 1
        by_ell = dict(zip(ells, by_recurrence(ells, np.outer(r, k)), strict=True))
        bessels = np.array([by_ell[ell] for ell in block.ells])

        counted = degeneracy * target.radial(r)
        self._on_mesh = np.zeros((*counted.shape[:2], len(k)))
        if far and block.r0 is None:
            band = Band(1.0, 0.0, 0.0)  # as in `box_xi`
            self._on_mesh = (
                counted * volumes @ bessels * band.filter(k / far.join.k_mesh * band.k_stop)
            )
        elif far:
            (low, high), k_mesh = block.bins.T[..., None], far.join.k_mesh
            inside = (k >= low) & (k < high) & (k < k_mesh) & (shells.evenly == 0)
            per_volume = shells.volume / (2 * np.pi) ** 3
            total = inside @ modes[:, None] + per_volume * shell_volumes(
                low.clip(k_mesh), high.clip(k_mesh)
            )
            self._on_mesh += degeneracy * inside * shells.volume / total
            share = per_volume * shell_volumes(low, high) / total
            counted = degeneracy * share * target.radial(r, (k_mesh, np.inf))
        on_mesh = self._on_mesh * modes / shells.volume @ bessels.swapaxes(1, 2)
        # A bin of ξ takes from the modes only what the near pairs lack.
        counted -= on_mesh * (block.r0 is None)
        self.near = counted * (target.near_window(r) if target.radius else 0)
        self.whole, self._of_near = self.near + on_mesh, self.near * volumes @ bessels

    def near_in_k(self, randoms: int) -> Floats:
        """Returns the transform of the near part as [ℓ, bin, shell]; see `noise_of_randoms`."""
        return np.asarray(self._of_near * self.target.noise_of_randoms(randoms, np.ones(1)) ** 0.5)

    def in_k(self, randoms: int = 0) -> Floats:
        """Returns the same for the whole kernel."""
        return self._on_mesh + self.near_in_k(randoms)

    def mean(self, clustering: Clustering, density: None = None) -> Floats:
        """Returns the mean of each bin for this clustering."""
        shells = self._shells
        fading = (
            np.exp(-((1.3 * shells.k / shells.k[-1]) ** 8)) if self.target.block.r0 is None else 1
        )
        sums = legendres(_MU, self.target.block.ells) @ (clustering(shells.k, _MU) * shells.modes).T
        return np.ravel(self.in_k() @ (sums * fading)[..., None]) / shells.volume


class BoxSum:
    """Sums the kernels over the modes of a box."""

    def __init__(
        self, shells: BoxShells, clustering: dict[str, Clustering], nodes: RadialNodes
    ) -> None:
        self._shells, self._clustering, self._nodes = shells, clustering, nodes

    def __call__(self, a: BoxKernel, b: BoxKernel, link: Link) -> Floats:
        """Returns the covariance of two blocks that one link causes, for unit shot noises."""
        shells, nodes, randoms = self._shells, self._nodes, link.randoms
        products = legendres(_MU, a.target.block.ells)[:, None] * legendres(
            _MU, b.target.block.ells
        )

        def summed(first: Floats, weights: Floats, second: Floats) -> Floats:
            """Takes kernels [ℓ, bin, node] and `weights` [node, μ]."""
            size = min(first.shape[-1], second.shape[-1])
            moments = products @ weights[:size].T
            left, right = first[:, None, :, :size], second[None, ..., :size].swapaxes(2, 3)
            return np.block([list(row) for row in left * moments[:, :, None] @ right])

        power = self._power(link.start) * self._power(link.end)
        matrix = summed(a.in_k(randoms), shells.modes * power, b.in_k(randoms))
        if SourceKind.CLUSTERING in (link.start.kind, link.end.kind):
            return matrix
        # The shot noise has no end in k. What lies beyond the last shell is found in real space.
        volumes = np.outer(nodes.volumes, _EVEN) * shells.volume
        factor = float(a.target.noise_of_randoms(randoms, np.ones(1))[0])
        matrix += factor * summed(a.near, volumes, b.near)
        matrix -= summed(a.near_in_k(randoms), np.outer(shells.evenly, _EVEN), b.near_in_k(randoms))
        if not randoms:  # this is the term in ξ / n²
            xi = self._clustering[a.target.pair].xi(nodes.r, 10 * nodes.k_last)
            matrix += summed(
                a.whole, volumes * (xi @ even_legendre(_MU, xi.shape[1])).clip(-1), b.whole
            )
        return matrix

    def _power(self, source: Source) -> Floats | float:
        if source.kind is not SourceKind.CLUSTERING:
            return 1.0
        return self._clustering[source.pair](self._shells.k, _MU) / self._shells.volume
