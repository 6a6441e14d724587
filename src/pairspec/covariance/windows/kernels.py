"""The kernel K(r, μ) of each bin. A bin's value is the integral of K times DD − 2 DR + RR.

A kernel has a *near* part, which acts on the counted pairs, and one part for each band, which acts
on its mesh. Each part is held as its multipoles, [L, element of the data vector, r].
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.bessels import by_recurrence
from pairspec.counting import FarPairs, PairCounts
from pairspec.counting.far_pairs import Band
from pairspec.counting.grading import noise_factor, tiers_of
from pairspec.counting.randoms import default_subsets
from pairspec.covariance.matrix import Block
from pairspec.estimators import Estimator
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.joined import FAR_REACH
from pairspec.estimators.kernels import window
from pairspec.estimators.layers import Layer
from pairspec.quadrature import radial_rule

XI_REACH = 300.0  # Mpc/h; the convolution with ξ spreads a kernel this far
_NODES, _PHASE = 10, 18.0  # so many nodes integrate a shell that spans so many radians
_MARGIN = 30.0  # a window of radius R spreads a bin over this number over R in k
_MOST_PHASE = 1500.0  # the limit on k r where that is only a matter of accuracy
_MOST_ENTRIES = 2e7  # of one table of Bessel functions


class Target(NamedTuple):
    """One block of the data vector, with what its kernel is made from.

    Attributes:
        block: Its bins, multipoles and method.
        pair: Its tracers: "11", "12" or "22".
        counts: The counts of those tracers.
        correction: The F by which its near pairs are divided. None means the true F.
        estimator: Gives the bin kernels of a statistic in r. A spectrum needs none.
    """

    block: Block
    pair: str
    counts: PairCounts
    correction: SurveyCorrection | None
    estimator: Estimator[Any] | None = None

    @property
    def far(self) -> FarPairs | None:
        return None if self.block.near_radius is None else self.counts.far

    @property
    def radius(self) -> float:
        """The near part of the kernel ends here."""
        block = self.block
        whole = block.bins if block.r0 is None else block.r0
        return float(whole.max()) if block.near_radius is None else block.near_radius

    @property
    def k_last(self) -> float:
        """Beyond this wavenumber the near part is small, and a constant source is good enough."""
        block, radius = self.block, self.radius
        if block.r0 is None:
            return min(max(8 / float(np.diff(block.bins).min()), 1), _MOST_PHASE / radius)
        shortest = min(radius, block.r0.min())
        return float(block.bins.max() + (_MARGIN / shortest if shortest else 0))

    @property
    def reach(self) -> float:
        """The near part ends here after its convolution with ξ."""
        return self.radius + min(XI_REACH, _MOST_PHASE / self.k_last)

    def radial(self, r: Floats, k_range: tuple[float, float] = (0, np.inf)) -> Floats:
        """Returns the factor on ξ_ℓ(r), as [ℓ, bin, r]. P takes only this part of each bin."""
        bins, ells, r0 = self.block.bins, self.block.ells, self.block.r0
        if r0 is None:
            assert self.estimator
            return np.array(
                [[self.estimator.kernel(x, i, r) for i in range(len(bins))] for x in ells]
            )
        layer = Layer(bins, k_range, np.inf, np.ones_like, None)
        return np.array([layer.kernels(ell, r) for ell in ells]) * window(r, r0[:, None])

    def near_window(self, r: Floats) -> Floats:
        return self.far.join.near_window(r) if self.far else np.ones_like(r)

    def noise_of_randoms(self, ends: int, r: Floats, counts: PairCounts | None = None) -> Floats:
        """Returns the factor on the near pairs' noise, if so many of their `ends` are randoms.

        It is above 1 where a count leaves out some pairs of randoms: by subsets, or by tiers. Each
        region of a survey has its own subsets, so it gives its own `counts`.
        """
        counts = counts or self.counts
        randoms, catalogs = counts.randoms, counts.catalogs
        if not ends or not (randoms or counts.is_shifted):
            return np.ones_like(r)
        if counts.is_shifted or not randoms or not self.correction:
            kind = "shifted" if counts.is_shifted else "randoms"
            subsets: float = default_subsets(catalogs[kind].size / catalogs["data"].size)
            if self.correction and "SS" in counts.tables:  # its norm has only the counted pairs
                weights = (catalogs[x].total_weight for x in (kind, kind + "2" * counts.is_cross))
                subsets = math.prod(weights) / counts.whole("SS").norm
            return np.full(len(r), float(subsets) ** (ends - 1))
        tiers = tiers_of(randoms.subsets) if randoms.graded else randoms.tiers
        thinning = np.diag(noise_factor(tiers, r / counts.layout.radius))
        if ends == 1:
            return thinning if randoms.graded else np.ones_like(r)
        return thinning * randoms.subsets**2 / tiers[-1].subsets.stop


def extent_of(band: Band, far: FarPairs) -> float:
    """Returns where a band's part of a kernel ends, after the filter and ξ have spread it."""
    return min(band.radius + max(150 / band.k, XI_REACH / 2), far.bands[-1].radius)


class RadialNodes:
    """Nodes and weights for ∫ d³r, which resolve the product of any two of these kernels.

    Attributes:
        r: The rising nodes.
        volumes: Their weights.
    """

    def __init__(self, targets: Sequence[Target], joints: Sequence[float] = ()) -> None:
        # Up to each of these radii, the shells must resolve waves of this frequency.
        needs = sorted(need for target in targets for need in _needs(target))
        edges = [np.array(joints), *(x for target in targets for x in _joints(target))]
        for index, (end, _) in enumerate(needs):
            start, fastest = needs[index - 1][0] * (index > 0), max(x for _, x in needs[index:])
            edges.append(np.linspace(start, end, math.ceil((end - start) * fastest / _PHASE) + 1))
        self.k_last = max(target.k_last for target in targets)
        edges.append(np.geomspace(0.01, 10, 7) / self.k_last)  # ξ is steep at small r
        breaks = np.unique(np.concatenate(edges).clip(max=needs[-1][0]).round(9))
        self.r, self.volumes = (x.ravel() for x in radial_rule(breaks, _NODES))

    def within(self, radius: float) -> Floats:
        return self.r[: np.searchsorted(self.r, radius)]


def _needs(target: Target) -> Iterator[tuple[float, float]]:
    yield target.reach, 2 * target.k_last
    if (far := target.far) and far.modes:
        yield max(target.reach, float(target.block.bins.max())), 2 * far.join.k_mesh
    elif far:
        yield from ((extent_of(x, far), FAR_REACH * x.k + x.k_stop) for x in far.bands)


def _joints(target: Target) -> Iterator[Floats]:
    """Yields the radii at which a kernel is not smooth."""
    block = target.block
    yield block.bins.ravel() if block.r0 is None else np.outer([0.5, 0.75, 1], block.r0).ravel()
    yield np.linspace(0, target.radius, 5)


class Hankel:
    """Transforms multipoles between the first `RadialNodes` and an even grid in k (Eq. B.2).

    Args:
        nodes: The nodes.
        extent: Only the nodes below this radius are used.
        k_last: The grid ends at this wavenumber.
        ells: The rising multipoles.
        reach: The range of any function that is convolved with.

    Attributes:
        r: The nodes that are used.
        k: The grid.
        modes: The weights for ∫ d³k / (2π)³.
    """

    def __init__(
        self, nodes: RadialNodes, extent: float, k_last: float, ells: Sequence[int], reach: float
    ) -> None:
        step = 2 * np.pi / (2 * extent + reach)  # then no copy of a function overlaps the nodes
        self.r, self.k, self._ells = nodes.within(extent), np.arange(step / 2, k_last, step), ells
        self.modes, self._volumes = self.k**2 * step / (2 * np.pi**2), nodes.volumes
        if len(self.r) * len(self.k) > _MOST_ENTRIES:
            raise InputError(
                f"pairs to r = {extent:.3g} and wavenumbers to {k_last:.3g} are too much for one "
                "covariance: lower the largest k, R0 or near_radius"
            )

    @cached_property
    def _bessels(self) -> Floats:
        each = by_recurrence(list(self._ells), x := np.outer(self.r, self.k))
        return np.fromiter(each, (np.float64, x.shape), len(self._ells))

    def to_k(self, values: Floats) -> Floats:
        """Transforms `values` [L, element, r]. They may end before the last node."""
        size = values.shape[-1]
        return np.asarray(values * self._volumes[:size] @ self._bessels[:, :size])

    def to_r(self, values: Floats) -> Floats:
        return np.asarray(values * self.modes @ self._bessels.swapaxes(1, 2))

    def filtered(self, values: Floats, factor: Floats) -> Floats:
        """Multiplies the Fourier transform of `values` by a `factor` at each k of the grid."""
        return self.to_r(self.to_k(values) * factor)


def added(*parts: Floats) -> Floats:
    """Adds arrays whose last axis runs over the nodes, and may end early."""
    total = np.zeros(max((x.shape for x in parts), key=lambda shape: shape[-1]))
    for part in parts:
        total[..., : part.shape[-1]] += part
    return total


def cut_to(values: Floats, r: Floats) -> Floats:
    """Returns `values` [..., node] on just these first nodes."""
    return added(np.zeros((*values.shape[:-1], len(r))), values[..., : len(r)])
