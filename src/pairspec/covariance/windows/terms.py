"""Puts the terms of a covariance together, over the blocks of a data vector and over regions."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pairspec.base import Floats, log
from pairspec.counting import PairCounts
from pairspec.covariance.matrix import check_size
from pairspec.covariance.templates import K_HALO, POWERS
from pairspec.covariance.windows.box import BoxKernel, BoxShells, BoxSum
from pairspec.covariance.windows.clustering import Clustering, Density, K, measured
from pairspec.covariance.windows.functions import RegionWindows
from pairspec.covariance.windows.kernels import RadialNodes, Target
from pairspec.covariance.windows.lowest_bins import lowest_elements, on_patches, transport
from pairspec.covariance.windows.sources import TERMS, links
from pairspec.covariance.windows.super_sample import Bias, long_waves, responses
from pairspec.covariance.windows.survey import RegionIntegral, SurveyKernel
from pairspec.estimators.theta_cut import ThetaCut
from pairspec.plan.regions import combine_regions, shares_of


@dataclass(frozen=True, eq=False)
class Windows:
    """All that is needed for the covariance of any bins, without the catalogues.

    Attributes:
        regions: The windows of each region, under "0", "1" and so on. A box is one region.
        clustering: The spectrum of each pair of tracers.
        linear: The linear matter power, if the super-sample terms are wanted.
        cubed: The norm ∫ n³ dV / (∫ n dV)³ of a survey's bispectrum, if the theory holds one.
    """

    regions: dict[str, RegionWindows]
    clustering: dict[str, Clustering]
    linear: Clustering | None = None
    cubed: float | None = None

    @classmethod
    def of(
        cls,
        regions: Sequence[RegionWindows],
        models: Mapping[str, Clustering],
        linear: Clustering | None = None,
    ) -> "Windows":
        """Joins the regions. A pair of tracers without a model gets its measured spectrum."""
        windows = cls({str(i): x for i, x in enumerate(regions)}, dict(models), linear)
        for pair in (x for x in windows.counts if x not in models):
            noise, density = windows.shot_noise(pair), windows.density(pair)
            windows.clustering[pair] = measured(windows.counts[pair], noise, density)
        return windows

    @cached_property
    def counts(self) -> dict[str, PairCounts]:
        """The counts of the whole survey, for each pair of tracers."""
        each = [region.counts for region in self.regions.values()]
        return {pair: combine_regions([counts[pair] for counts in each]) for pair in each[0]}

    def shares(self, pair: str) -> Iterator[tuple[RegionWindows, float]]:
        """Yields each region, and the factor on its pairs in those of the whole survey."""
        regions = self.regions.values()
        return zip(regions, shares_of([x.counts[pair] for x in regions]), strict=True)

    def shot_noise(self, pair: str) -> float:
        """Returns Σw² / (Σw)² of the whole survey. For two tracers it is their geometric mean."""
        ends = (sum(y * x.shot_noise[t + t] for x, y in self.shares(t + t)) for t in pair)
        return math.sqrt(math.prod(ends))

    def density(self, pair: str) -> Density | None:
        """Returns the F of the whole survey, or None in a box."""
        each = [(x.pairs, share) for x, share in self.shares(pair) if x.pairs]
        return (
            (lambda r: np.sum([y * x.pair_density(pair, r) for x, y in each], 0)) if each else None
        )


class WindowTerms:
    """The terms of the covariance of some blocks, in the order in which they are given."""

    def __init__(self, windows: Windows, targets: Sequence[Target]) -> None:
        check_size(sum(len(x.block) for x in targets))
        self._windows, self._targets = windows, targets
        self.orders = max(max(x.block.ells) for x in targets) // 2 + 1
        cut, box = ThetaCut.of(targets[0].counts), targets[0].counts.layout.box
        self._nodes = RadialNodes(targets, cut.radii(np.linspace(0, 1, 5)).tolist() if cut else ())
        self._kernels: list[Any]
        self._integral: Callable[[RegionWindows], Any]
        if box:
            shells = BoxShells(targets, self._nodes)
            self._kernels = [BoxKernel(x, self._nodes, shells) for x in targets]
            self._integral = lambda _: BoxSum(shells, windows.clustering, self._nodes)
        else:
            densities: dict[str, Any] = {x.pair: windows.density(x.pair) for x in targets}
            self._kernels = [SurveyKernel(x, self._nodes, densities[x.pair]) for x in targets]
            self._integral = partial(
                RegionIntegral, clustering=windows.clustering, nodes=self._nodes
            )
        ends = np.cumsum([0, *(len(x.block) for x in targets)]).tolist()
        self._size, self._rows = ends[-1], list(itertools.starmap(slice, itertools.pairwise(ends)))

    def gaussian(self) -> dict[str, Floats]:
        """Returns the six terms of a `TheoryCovariance`, by name."""
        terms = {name: np.zeros((self._size, self._size)) for name in TERMS.values()}
        for region, shares in self._regions():
            integral = self._integral(region)
            blocks = zip(self._kernels, self._rows, shares, strict=True)
            for first, second in itertools.combinations_with_replacement(blocks, 2):
                (a, rows, ours), (b, columns, theirs) = first, second
                for link, size in links(a.target.pair, b.target.pair, region):
                    term = size * ours * theirs * integral(a, b, link) / (1 + (a is b))
                    terms[link.term][rows, columns] += term
                    terms[link.term][columns, rows] += term.T
        change = self._for_lowest_bins(np.sum([*terms.values()], axis=0))
        return {name: change @ x @ change.T for name, x in terms.items()}

    def _for_lowest_bins(self, rough: Floats) -> Floats:
        """Returns the `transport` of a covariance that gives its lowest bins their exact values."""
        change, regions = np.eye(self._size), list(self._windows.regions.values())
        each = enumerate(self._kernels if regions[0].patches else ())
        if lowest := [(i, x) for i, kernel in each for x in lowest_elements(kernel, regions)]:
            elements, exact = (
                [(self._kernels[i], x) for i, x in lowest],
                np.zeros((len(lowest),) * 2),
            )
            for region, shares in self._regions():
                own = [shares[i] for i, _ in lowest]
                exact += np.outer(own, own) * on_patches(region, self._windows.clustering, elements)
            rows = np.ix_(*[[self._rows[i].start + x for i, x in lowest]] * 2)
            change[rows] = transport(rough[rows], exact)
        return change

    def super_sample(self) -> Floats | None:
        """Returns the super-sample and local-average terms, if there is a linear power."""
        clustering, linear = self._windows.clustering, self._windows.linear
        if linear is None:
            return None
        biases = {x[0]: Bias.of(y, linear) for x, y in clustering.items() if x[0] == x[1]}
        for bias in biases.values():
            log.info("the super-sample terms have b = %.2f and f = %.2f", *bias)
        changes = {x: responses(y, [biases[t] for t in x]) for x, y in clustering.items()}
        names = [*(f"W{pair}" for pair in clustering), *(f"m{tracer}" for tracer in biases)]
        total = np.zeros((self._size, self._size))
        for region, shares in self._regions():
            assert region.pairs
            slopes = np.zeros((self._size, len(names), 2))
            for kernel, rows, share in zip(self._kernels, self._rows, shares, strict=True):
                pair = kernel.target.pair
                density = partial(region.pairs.pair_density, pair)
                mean, *own = (
                    share * kernel.mean(x, density) for x in (clustering[pair], *changes[pair])
                )
                slopes[rows, names.index(f"W{pair}")] = np.transpose(own)
                for tracer in pair[: _powers_in_norm(kernel.target)]:
                    slopes[rows, names.index(f"m{tracer}")] -= np.outer(
                        mean, biases[tracer].of_counts
                    )
            flat = slopes.reshape(self._size, -1)
            total += flat @ long_waves(region.pairs, linear, names) @ flat.T
        return total

    def templates(self, orders: int | None = None) -> Floats:
        """Returns the shapes of a connected part, as [element, template]; see `templates_of`.

        They change so many multipoles. By default those are the `orders` of the blocks.
        """
        orders = orders or self.orders
        shapes = [(i, n) for i in range(orders) for n in range(POWERS[min(i, len(POWERS) - 1)])]
        pairs = sorted(self._windows.clustering)
        templates = np.zeros((self._size, len(pairs), len(shapes)))
        for kernel, rows in zip(self._kernels, self._rows, strict=True):
            pair = kernel.target.pair
            monopole, density = (
                self._windows.clustering[pair].multipoles[0],
                self._windows.density(pair),
            )
            for index, (order, n) in enumerate(shapes):
                change = np.eye(order + 1)[order, :, None] * monopole * np.log1p(K / K_HALO) ** n
                templates[rows, pairs.index(pair), index] = kernel.mean(Clustering(change), density)
        return templates.reshape(self._size, -1)

    def _regions(self) -> Iterator[tuple[RegionWindows, list[float]]]:
        """Yields each region, with its share in each block."""
        for each in zip(*(self._windows.shares(x.pair) for x in self._targets), strict=True):
            yield each[0][0], [share for _, share in each]


def _powers_in_norm(target: Target) -> int:
    """The norm is (Σw)² of the data. FKP's norm from an n(z) column has only one factor Σw."""
    has_column = any(x.weighted_density is not None for x in target.counts.catalogs.values())
    return 1 if target.block.phi == "none" and has_column and not target.counts.is_cross else 2
