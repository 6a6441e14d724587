"""The matrices of a bispectrum from a mesh: its Gaussian terms, and its response to the power."""

from functools import partial

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.matrix import Block, correlation_of
from pairspec.covariance.triples import footprint, kernels
from pairspec.covariance.triples.kernels import ORDERS, SHAPES, members
from pairspec.covariance.windows.terms import Windows
from pairspec.quadrature import angular_rule, degeneracy, even_legendre, radial_rule, shell_volumes

_COSINES = 8  # of the integral over the directions of one mode


class TripleTerms:
    """The terms of the covariance of one block of B.

    The power in each cell of k scatters in each multipole. Scaled to a variance of 1, these are
    the independent *fluctuations* to which both B and P respond.

    Attributes:
        gaussian: The Gaussian terms, as [power of α, element, element].
        shapes: The mean of B for each of the `SHAPES` of a model, as [element, shape].
        lengths: The mean length of each element's binned sides, in h/Mpc.
    """

    def __init__(self, windows: Windows, block: Block) -> None:
        edges, self._power = kernels.cell_edges(block.bins), footprint.seen_power(windows)
        mixing = partial(footprint.mixing_of, windows, block.bins, edges)
        self._integrals = kernels.integrate(block, edges, mixing, self._power)
        self._block, self._edges = block, kernels.with_third_sides(edges)
        volumes = footprint.inverse_volumes(windows)
        self._volume, self._noise = 1 / volumes[0], volumes[1] / volumes[0]
        self.gaussian = volumes[:, None, None] * self._integrals.gaussian
        self.shapes = self._integrals.responses[:SHAPES, :, :, 0].sum(axis=2).T / 3
        self.lengths = block.bins.mean(axis=1)[block.elements[:, 1:]].mean(axis=1)

    def response(self, alpha: float, model: Floats) -> Floats:
        """Returns the change of B for each fluctuation, as [element, fluctuation].

        `model` has the factor on each of the `SHAPES`. Even without one, the shot noise of a side
        follows the density, and so the power of the two other sides.
        """
        sums = np.tensordot(np.append(model, alpha * self._noise), self._integrals.responses, 1)
        modes = self._volume * shell_volumes(self._edges[:-1], self._edges[1:]) / (2 * np.pi) ** 3
        sigmas = np.sqrt(2 * degeneracy(ORDERS) / modes[:, None])
        return np.asarray((sums * sigmas).reshape(len(sums), -1))

    def with_power(self, block: Block, covariance: Floats, alpha: float) -> Floats:
        """Returns the covariance of the fluctuations with a block of P, as [fluctuation, element].

        It is found for an endless volume, and then mapped so that P has this Gaussian `covariance`.
        The joint matrix therefore stays positive definite.
        """
        edges = np.union1d(self._edges, block.bins.round(12))
        (k, volumes), (mu, shares) = radial_rule(edges), angular_rule(_COSINES)
        legendres = even_legendre(mu, max(ORDERS, max(block.ells) // 2 + 1))
        noisy = (self._power(k.ravel(), mu) + alpha * self._noise).reshape(*k.shape, -1)

        def products(power: int) -> Floats:
            """Returns the integral of N^power L_ℓ L_ℓ' over each shell, as [ℓ, ℓ', shell]."""
            means = np.einsum("sn,snm,m->sm", volumes, noisy**power, shares)
            return np.asarray(np.einsum("am,bm,sm->abs", legendres, legendres, means))

        cells = members(np.column_stack([self._edges[:-1], self._edges[1:]]), edges)
        bins, orders, size = members(block.bins, edges), np.array(block.ells) // 2, len(block)
        scales = np.sqrt(degeneracy(ORDERS) / (cells @ volumes.sum(axis=1))[:, None])
        both = np.einsum(
            "cs,bs,ijs->cijb", cells, bins, products(1)[:ORDERS, orders], optimize=True
        )
        own = np.einsum(
            "as,bs,ijs->iajb", bins, bins, products(2)[orders][:, orders], optimize=True
        )
        both, own = (both * scales[..., None, None]).reshape(-1, size), own.reshape(size, size)
        ours, theirs = (footprint.root_of(correlation_of(x)) for x in (own, covariance))
        change = np.linalg.solve(ours, theirs) * np.sqrt(np.diag(covariance))
        return np.asarray(both / np.sqrt(np.diag(own)) @ change)

    def templates(self, model: Floats) -> Floats:
        """Returns the smooth shapes in which rare haloes move B, as [element, template].

        Each multipole may change by its own mean in the `model`, and by the monopoles of the last
        two `SHAPES`, which are those of one halo and of two.
        """
        shapes = np.column_stack([self.shapes @ model, self._integrals.monopoles[1:].T])
        which = self._block.elements[:, :1]
        return np.hstack([(which == i) * shapes for i in range(len(self._block.ells))])
