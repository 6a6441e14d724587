"""The integral over a survey's window functions."""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.windows.clustering import Clustering, Density, lost_to_constraint
from pairspec.covariance.windows.functions import RegionWindows, WindowPairs
from pairspec.covariance.windows.kernels import (
    Hankel,
    RadialNodes,
    Target,
    added,
    cut_to,
    extent_of,
)
from pairspec.covariance.windows.rays import COSINES, SHARES
from pairspec.covariance.windows.sources import Link, Source, SourceKind
from pairspec.estimators.correction import LEAST_DENSITY
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.joined import FAR_REACH
from pairspec.estimators.theta_cut import ThetaCut
from pairspec.quadrature import even_legendre, legendres

_FURTHER_ELLS = 6  # Φ and the sources mix each ℓ with so many higher ones


class _Part(NamedTuple):
    """The near part of a kernel or that of one band, and the transform that suits it."""

    values: Floats
    hankel: Hankel


class SurveyKernel:
    """The kernels of one block in a survey. `density` is the survey's true F.

    Attributes:
        target: The block.
        ells: The multipoles L of the kernels.
    """

    def __init__(self, target: Target, nodes: RadialNodes, density: Density) -> None:
        self.target, self._nodes, block = target, nodes, target.block
        self.ells = list(range(0, max(block.ells) + _FURTHER_ELLS + 1, 2))
        self._projector = legendres(COSINES, self.ells) * SHARES * (2 * np.c_[self.ells] + 1)
        self._hankel = Hankel(
            nodes, target.reach, target.k_last, self.ells, target.reach - target.radius
        )

        r = nodes.within(target.radius)
        f = target.correction.pair_density(r, COSINES) if target.correction else density(r)
        angular = legendres(COSINES, block.ells) * (2 * np.c_[list(block.ells)] + 1)
        factors = np.einsum("Lm,lm,rm->Llr", self._projector, angular, 1 / f, optimize=True)
        counted = self._on_bins(factors, target.radial(r))
        self._bands = self._of_bands() if target.far else []
        # The meshes add only what the near pairs lack.
        on_meshes = cut_to(added(0 * counted, *(x.values for x in self._bands)), r)
        self._near = target.near_window(r) * (counted - on_meshes)
        self._uncut = self._near, self._bands

        if cut := ThetaCut.of(target.counts):
            coupling = cut.coupling(nodes.r, self.ells, self.ells) - np.eye(len(self.ells))
            lost = partial(_mixed, coupling)
            self._near = self._near + target.near_window(r) * lost(counted)
            outer = 1 - target.near_window(nodes.r)
            self._bands = [
                x._replace(values=x.values + outer[: len(x.hankel.r)] * lost(x.values))
                for x in self._bands
            ]

    def _of_bands(self) -> list[_Part]:
        """Follows the steps of `missing_pairs` backwards, from the coarse band to the fine one."""
        block, correction, far = self.target.block, self.target.correction, self.target.far
        assert far
        assert correction
        least = [LEAST_DENSITY] if block.r0 is None else []
        corrected = FarCorrection(far, correction, None, *least)
        parts: list[_Part] = []
        for band in far.bands[::-1]:
            extent, r = extent_of(band, far), self._nodes.within(band.radius)
            hankel = Hankel(self._nodes, extent, 1.1 * band.k_stop, self.ells, extent)
            factors = np.zeros((len(self.ells), len(block.ells), len(r)))
            for ell, column in zip(far.join.ells, corrected.inverse(r).T, strict=True):
                if ell in self.ells:
                    factors[self.ells.index(ell)] = (2 * ell + 1) * column[
                        far.join.rows(block.ells)
                    ]
            wanted = self._on_bins(factors, self.target.radial(r, (0, FAR_REACH * band.k)))
            wanted -= sum((cut_to(x.values, r) for x in parts), np.zeros(1))
            parts.append(
                _Part(hankel.filtered(wanted * band.window(r), band.filter(hankel.k)), hankel)
            )
        return parts

    @staticmethod
    def _on_bins(factors: Floats, radial: Floats) -> Floats:
        """Multiplies `factors` [L, ℓ, r] by `radial` [ℓ, bin, r]."""
        return np.asarray(factors[:, :, None] * radial).reshape(len(factors), -1, radial.shape[-1])

    def parts(
        self, randoms: int = 0, region: RegionWindows | None = None, cut: bool = True
    ) -> list[_Part]:
        """Returns the near part and then the bands, for a region's pairs of so many `randoms`."""
        near, bands = (self._near, self._bands) if cut else self._uncut
        r = self._nodes.r[: near.shape[-1]]
        noise = self.target.noise_of_randoms(
            randoms, r, region.counts[self.target.pair] if region else None
        )
        return [_Part(near * np.sqrt(noise), self._hankel), *bands]

    def convolved(self, part: _Part, source: Clustering) -> Floats:
        """Returns one of the `parts`, convolved with a source."""
        values, hankel = part
        power = source(hankel.k, COSINES)
        last = power[-1] @ SHARES  # this constant needs no transform, and so has no end in k
        coupling = self._projector * (power - last)[:, None] @ legendres(COSINES, self.ells).T
        return added(last * values, hankel.to_r(_mixed(coupling, hankel.to_k(values))))

    def smoothed(self, near: _Part, region: RegionWindows) -> Floats:
        """Returns the near part for the noise of DR. If DR is from a mesh, that has filtered it."""
        counts = region.counts[self.target.pair]
        if not (counts.mesh and self.target.block.mesh):
            return near.values
        _, squared, missed = counts.mesh.responses(near.hankel.k, counts.galaxies_per_random)
        orders = np.arange(len(self.ells)).clip(max=squared.shape[1] - 1)
        return near.hankel.filtered(near.values, (squared + missed)[:, orders, orders].T[:, None])

    def of_meshes(self, element: int, ells: Sequence[int], r: Floats) -> Floats:
        """Returns some multipoles [L, r] of one kernel's bands. At low k they are all of it."""
        from scipy.interpolate import CubicSpline  # slow to import

        rows = [self.ells.index(ell) for ell in ells]
        values = added(*(x.values[rows, element] for x in self._uncut[1]))
        nodes = self._nodes.r[: values.shape[1]]
        return np.asarray(CubicSpline(nodes, values, axis=1)(r.clip(max=nodes[-1])))

    def mean(self, clustering: Clustering, density: Density) -> Floats:
        """Returns the mean of each bin, for this clustering in a footprint of this `density`."""
        r = self._nodes.r[: self._weighted.shape[-1]]
        pairs = clustering.pairs(r, density, 4 * self._nodes.k_last)
        means = legendres(COSINES, self.ells) * SHARES @ pairs.T
        return np.asarray((self._weighted @ means[..., None]).sum(axis=(0, 2)))

    @cached_property
    def _weighted(self) -> Floats:
        return (whole := added(*(x.values for x in self.parts()))) * self._nodes.volumes[
            : whole.shape[-1]
        ]


def _mixed(coupling: Floats, values: Floats) -> Floats:
    """Applies a matrix between multipoles [node, L, L'] to `values` [L', element, node]."""
    by_node = np.ascontiguousarray(values.transpose(2, 0, 1))
    return np.ascontiguousarray((coupling[: len(by_node)] @ by_node).transpose(1, 2, 0))


class _Convolved(NamedTuple):
    """The kernels of one block, convolved with a source: all parts together, and the last band."""

    whole: Floats
    fine: Floats


class RegionIntegral:
    """Integrates kernels over the window functions of one region."""

    def __init__(
        self, region: RegionWindows, clustering: dict[str, Clustering], nodes: RadialNodes
    ) -> None:
        assert region.pairs
        self._region, self._pairs, self._clustering, self._nodes = (
            region,
            region.pairs,
            clustering,
            nodes,
        )
        densities = {pair: partial(region.pairs.pair_density, pair) for pair in clustering}
        self._seen = {pair: x.seen_through(densities[pair]) for pair, x in clustering.items()}
        self._lost = {pair: lost_to_constraint(x) for pair, x in densities.items()}
        self._convolved, self._basis = cache(self._convolve), cache(_basis_of)

    def __call__(self, a: SurveyKernel, b: SurveyKernel, link: Link) -> Floats:
        """Returns the covariance of two blocks that one link causes, for unit shot noises."""
        (x, y, _), randoms = link, link.randoms
        moments, false_moments = self._moments(self._pairs, a, b, link), None
        ours, theirs = (
            self._region.false_pairs.get(z.target.pair) if z.target.far else None for z in (a, b)
        )
        if ours and theirs and np.array_equal(np.asarray(ours.periods), np.asarray(theirs.periods)):
            false_moments = self._moments(ours, a, b, link)

        def one_way(first: Source, second: Source) -> Floats:
            left, right = self._convolved(a, first, randoms), self._convolved(b, second, randoms)
            matrix = self._integral(left.whole, moments, right.whole)
            if false_moments is not None:
                matrix += self._integral(left.fine, false_moments, right.fine)
            return matrix

        # Either kernel may take the source at either end. The mean of the two ways is symmetric.
        matrix = one_way(x, y)
        if x != y and (a is not b or a.target.counts.is_cross):
            matrix = (matrix + one_way(y, x)) / 2
        if x.kind is y.kind is not SourceKind.CLUSTERING:
            # The same pair of points is in both bins. It counts as often as such pairs occur.
            cut, uncut = (
                [
                    added(*(part.values for part in z.parts(randoms, self._region, is_cut)))
                    for z in (a, b)
                ]
                for is_cut in (True, False)
            )
            exact = moments + self._of_clustered_pairs(a, b, link)
            matrix += self._integral(uncut[0], exact, uncut[1]) - self._integral(
                cut[0], moments, cut[1]
            )
        return matrix

    def _convolve(self, kernel: SurveyKernel, source: Source, randoms: int) -> _Convolved:
        is_amplified = randoms == 2 or kernel.target.block.graded
        if randoms and not is_amplified and source.kind is not SourceKind.RANDOMS:
            return self._convolved(kernel, source, 0)
        near, *bands = parts = kernel.parts(randoms, self._region)
        if source.kind is SourceKind.CLUSTERING:
            each = [kernel.convolved(x, self._seen[source.pair]) for x in parts]
            return _Convolved(added(*each), each[-1])
        # The constraint acts on the longest waves, which are all in the coarse band.
        each = [
            kernel.convolved((*bands, near)[0], self._lost[source.pair]),
            *(x.values for x in bands),
        ]
        is_smoothed = source.kind is SourceKind.RANDOMS and randoms == 1
        return _Convolved(
            added(kernel.smoothed(near, self._region) if is_smoothed else near.values, *each),
            each[-1],
        )

    def _integral(self, ours: Floats, moments: Floats, theirs: Floats) -> Floats:
        size = min(ours.shape[-1], theirs.shape[-1])
        weighted = _mixed(moments * self._nodes.volumes[:, None, None], theirs[..., :size])
        return np.asarray((ours[..., :size] @ weighted.swapaxes(1, 2)).sum(axis=0))

    def _moments(self, pairs: WindowPairs, a: SurveyKernel, b: SurveyKernel, link: Link) -> Floats:
        """Returns the mean over directions of Q times two Legendre polynomials, as [r, L, L']."""
        start = link.start.window
        weights = pairs.between(start, link.end.window) * SHARES
        ours, theirs = (
            self._basis(pairs, a, start, False),
            self._basis(pairs, b, start, link.flipped),
        )
        moments = ours * weights.reshape(len(weights), 1, -1) @ theirs.swapaxes(1, 2)
        return pairs.at(self._nodes.r, moments)

    def _of_clustered_pairs(self, a: SurveyKernel, b: SurveyKernel, link: Link) -> Any:
        """Returns what ξ and a θ cut add to the `_moments` of the two-point term (Eq. 5.11)."""
        r, orders = self._nodes.r, (max(a.ells) + max(b.ells)) // 2 + 1
        density = np.eye(1, orders).repeat(len(r), axis=0)
        if not link.randoms:
            xi = self._clustering[a.target.pair].xi(r, 10 * self._nodes.k_last)
            values = (1 + xi @ even_legendre(COSINES, xi.shape[1])).clip(min=0)
            density = (
                values * SHARES @ (even_legendre(COSINES, orders).T * (4 * np.arange(orders) + 1))
            )
        if cut := ThetaCut.of(a.target.counts):
            ells: Sequence[int] = range(0, 2 * orders, 2)
            density = (cut.coupling(r, ells, ells) @ density[..., None])[..., 0]
        q = self._pairs.at(r, self._pairs.between(link.start.window, link.end.window).sum(axis=1))
        weights = (density @ even_legendre(COSINES, orders) - 1) * q * SHARES
        return legendres(COSINES, a.ells) * weights[:, None] @ legendres(COSINES, b.ells).T


def _basis_of(pairs: WindowPairs, kernel: SurveyKernel, start: str, flipped: bool) -> Floats:
    """Returns L_L(μ) of the pairs, as [s, L, pair]. If `flipped`, their two points are swapped."""
    first, middle, last = pairs.cosines(start)
    ends = [first, last] if kernel.target.block.los == "firstpoint" else [middle, middle]
    # With one tracer, each pair is counted in both directions.
    used = [ends[flipped]] if kernel.target.counts.is_cross else ends
    each = [legendres(mu.reshape(len(mu), -1).T, kernel.ells) for mu in used]
    return np.asarray(np.mean(each, axis=0).swapaxes(0, 1))
