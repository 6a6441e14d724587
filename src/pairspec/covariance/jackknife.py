"""The delete-one jackknife covariance of a survey.

The sky is cut into jackknife regions, and each pair is counted once. Each realisation leaves out
one jackknife region. It drops all pairs within that region, and a share of the pairs that have only
one end in it. A pair of the second kind is affected in two realisations, so dropping all of it
would count its noise twice. The share is therefore close to 1/√2 (Mohammad & Percival 2022).
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, whole
from pairspec.catalog import Catalog
from pairspec.counting import Engine, Layout, MomentTable, PairCounts, count, split_randoms
from pairspec.counting.kernel import count_sum
from pairspec.counting.random_pairs import RandomPairs
from pairspec.counting.randoms import subset_labels
from pairspec.counting.tree import Tree, sort
from pairspec.covariance.matrix import Block, Covariance, check_size, correlation_of
from pairspec.estimators import Estimator, SurveyCorrection, fit_correction
from pairspec.estimators.correction import fit_quadratics

MOST_REGIONS = 1000
_GUIDE_RANDOMS = 1_000_000  # at most this many randoms decide where the sky is cut

_Labels: TypeAlias = NDArray[np.intp]
_Trees: TypeAlias = dict[int, Tree]  # the tree of each jackknife region


@dataclass(frozen=True, eq=False, repr=False)
class JackknifeCovariance(Covariance):
    """The covariance of a data vector, from leaving out each jackknife region in turn.

    Its `precision` is None, because no factor like Hartlap's is known that makes the inverse
    unbiased.

    Attributes:
        samples: The data vector without each jackknife region, as [jackknife region, element].
        mean: The data vector of the whole survey.
        weights: The share of the randoms' total weight that lies in each jackknife region.
    """

    samples: Floats
    mean: Floats
    weights: Floats

    def of(self, names: Sequence[str]) -> "JackknifeCovariance":
        """Returns the covariance of the named blocks only."""
        rows = self.rows_of(names)
        return replace(
            self,
            blocks={name: self.blocks[name] for name in names},
            covariance=self.covariance[np.ix_(rows, rows)],
            correlation=self.correlation[np.ix_(rows, rows)],
            samples=self.samples[:, rows],
            mean=self.mean[rows],
        )


def jackknife(
    data: Catalog,
    randoms: Catalog,
    estimators: Mapping[str, Estimator[Any]],
    layout: Layout,
    engine: Engine,
    regions: int,
    subsets: int,
    seed: int,
) -> JackknifeCovariance:
    """Counts DD, DR and RR in `regions` jackknife regions, and returns the jackknife covariance.

    The data vector holds the results of the `estimators`, in the order in which they are given. RR
    is counted within `subsets` subsets of the randoms, which `seed` chooses.
    """
    most = min(MOST_REGIONS, len(data) // 10, len(randoms) // 10)
    if whole(regions, "the jackknife's regions", 3) > most:
        raise InputError(f"these catalogues make at most {most} jackknife regions, not {regions}")
    check_size(sum(len(x.ells) * len(x.bins) for x in estimators.values()))
    split = split_randoms(randoms, None, subsets, seed).how
    of_data, of_randoms = regions_of([data, randoms], randoms, regions)
    galaxies = _trees(data, of_data, np.arange(len(data)))
    labels = subset_labels(len(randoms), subsets, seed)
    members = (np.flatnonzero(labels == i) for i in range(subsets))
    tally = partial(_Tally, layout, engine, regions)
    tallies = {
        "DD": tally("DD", [galaxies]),
        "DR": tally("DR", [galaxies], _trees(randoms, of_randoms, np.arange(len(randoms)))),
        "RR": tally("RR", [_trees(randoms, of_randoms, rows) for rows in members]),
    }

    close = count(randoms, None, Layout.for_request(split.close_radius), engine, "close RR")
    counts = PairCounts(
        {term: tally.total for term, tally in tallies.items()},
        dict.fromkeys(tallies, 1.0),
        {"data": data.summary, "randoms": randoms.summary},
        RandomPairs(subsets, seed, True, close),
    )
    share = regions / (2 + math.sqrt(2) * (regions - 1))
    mean, samples = [], []
    for estimator in estimators.values():
        correction = fit_correction(counts, estimator.radius, estimator.phi)
        mean.append(estimator.estimate(counts, correction).vector)
        each = []
        for region in range(regions):
            rest = {term: tally.without(region, share) for term, tally in tallies.items()}
            each.append(_corrected(estimator, rest, counts.tables["RR"], correction))
        xi = np.array([xi for _, _, xi in each])
        samples.append(estimator.transform(*each[0][:2], xi).reshape(regions, -1))

    vectors = np.hstack(samples)
    covariance = np.atleast_2d(np.cov(vectors, rowvar=False)) * (regions - 1) ** 2 / regions
    blocks = {x: Block.of_request(y, data.summary.fingerprint) for x, y in estimators.items()}
    weights = np.bincount(of_randoms, randoms.weights, regions) / randoms.weights.sum()
    correlation = correlation_of(covariance)
    return JackknifeCovariance(
        blocks, covariance, correlation, None, vectors, np.concatenate(mean), weights.astype(float)
    )


def regions_of(catalogs: Sequence[Catalog], randoms: Catalog, regions: int) -> list[_Labels]:
    """Cuts the sky into compact jackknife regions that hold equal weights of randoms.

    Returns, for each catalogue, the number of the jackknife region of each point.
    """
    guide = randoms.take(np.random.default_rng(0).permutation(len(randoms))[:_GUIDE_RANDOMS])
    directions = [
        x.positions / np.linalg.norm(x.positions, axis=1, keepdims=True).clip(1e-300)
        for x in (guide, *catalogs)
    ]
    labels = [np.zeros(len(each), np.intp) for each in directions]

    def cut(rows: list[_Labels], first: int, number: int) -> None:
        """Cuts these rows into `number` parts, labelled from `first`, by repeated bisection."""
        if number == 1:
            for label, some in zip(labels, rows, strict=True):
                label[some] = first
            return
        points, weights = directions[0][rows[0]], np.abs(guide.weights[rows[0]])
        axis = np.linalg.eigh(np.cov(points, rowvar=False))[1][:, -1]
        axis *= np.sign(axis[np.argmax(np.abs(axis))])  # LAPACK may return either sign
        rising = np.argsort(along := points @ axis)
        below = np.cumsum(weights[rising]) / weights.sum()
        half = number // 2
        place = np.interp(half / number, below, along[rising])
        sides = [each[some] @ axis <= place for each, some in zip(directions, rows, strict=True)]
        cut([x[y] for x, y in zip(rows, sides, strict=True)], first, half)
        cut([x[~y] for x, y in zip(rows, sides, strict=True)], first + half, number - half)

    cut([np.arange(len(each)) for each in directions], 0, regions)
    return labels[1:]


def _trees(catalog: Catalog, labels: _Labels, rows: _Labels) -> _Trees:
    """Sorts these rows of the catalogue into one tree for each jackknife region that has any."""
    rows = rows[np.argsort(labels[rows], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1)
    return {int(labels[some[0]]): sort(catalog.take(some), None) for some in groups if len(some)}


def _neighbours(first: _Trees, second: _Trees, radius: float) -> list[tuple[int, int]]:
    """Returns the pairs of jackknife regions whose trees have bounds closer than `radius`."""
    ours, theirs = (
        np.array([x.bounds for x in trees.values()]).reshape(-1, 2, 3) for trees in (first, second)
    )
    gaps = np.maximum(ours[:, None, 0] - theirs[:, 1], theirs[:, 0] - ours[:, None, 1]).clip(min=0)
    near = (np.linalg.norm(gaps, axis=-1) < radius).ravel()
    return list(itertools.compress(itertools.product(first, second), near))


class _Tally:
    """The pair counts of one term (DD, DR or RR), kept apart by jackknife region.

    `total` is the moment table of the whole survey. In `_moments` and `_norms`, [0, i] holds the
    pairs within jackknife region i, and [1, i] holds the pairs with only one end in it.
    """

    def __init__(
        self,
        layout: Layout,
        engine: Engine,
        regions: int,
        task: str,
        subsets: Sequence[_Trees],
        second: _Trees | None = None,
    ) -> None:
        """Counts the pairs within each subset, or else between one subset and `second`."""
        self._moments = np.zeros((2, regions, len(layout.edges) - 1, 2, layout.orders))
        self._norms = np.zeros((2, regions))
        near: dict[tuple[int, int], list[tuple[Tree, Tree | None]]] = defaultdict(list)
        for first in subsets:
            self._add_norms(first, second)
            for a, b in _neighbours(first, second or first, layout.radius):
                if second or a <= b:
                    near[a, b].append((first[a], (second or first)[b] if second or a < b else None))

        def counted(pair: tuple[int, int]) -> MomentTable:
            table = count_sum(near[pair], layout, Engine(1, engine.isa))
            return table if second or pair[0] == pair[1] else table + table  # ij and ji

        total, pairs = MomentTable(layout, self._moments[0, 0].copy(), 0, 0, 0, 0), list(near)
        with ThreadPoolExecutor(engine.thread_count) as pool:
            step = 8 * engine.thread_count  # small steps save memory and let Ctrl-C work
            for start in range(0, len(pairs), step):
                some = pairs[start : start + step]
                for (a, b), table in zip(some, pool.map(counted, some), strict=True):
                    self._moments[int(a != b), list({a, b})] += table.moments
                    total += table
                if engine.progress:
                    engine.progress(task, (start + len(some)) / len(pairs))
        self.total = replace(total, norm=float(self._norms[0].sum() + self._norms[1].sum() / 2))

    def _add_norms(self, first: _Trees, second: _Trees | None) -> None:
        """Adds the summed weights of all possible pairs, within and between jackknife regions."""
        ours, theirs, own = np.zeros((3, self._norms.shape[1]))
        ours[list(first)] = [tree.total_weight for tree in first.values()]
        theirs[list(second or first)] = [tree.total_weight for tree in (second or first).values()]
        own[list(first)] = [0 if second else tree.squared_weight for tree in first.values()]
        between = ours * (theirs.sum() - theirs) + theirs * (ours.sum() - ours)
        self._norms += [ours * theirs - own, between]

    def without(self, region: int, share: float) -> MomentTable:
        """Returns the moment table without one jackknife region.

        Of the pairs that have only one end in that region, the fraction `share` is dropped.
        """
        dropped = self._moments[0, region] + share * self._moments[1, region]
        norm = self.total.norm - self._norms[0, region] - share * self._norms[1, region]
        return replace(self.total, moments=self.total.moments - dropped, norm=norm)


def _corrected(
    estimator: Estimator[Any],
    tables: Mapping[str, MomentTable],
    whole_rr: MomentTable,
    correction: SurveyCorrection,
) -> tuple[Floats, Floats, Floats]:
    """Returns r, d³r and ξ_ℓ(r) of one realisation, from its moment tables.

    F is not fitted again from the start. It is the fit for the whole survey, `correction`, plus a
    quadratic fit to the change that leaving out the jackknife region makes in RR.
    """
    rr = tables["RR"]
    kept = rr.moments[:, 0, 0].sum() / whole_rr.moments[:, 0, 0].sum()
    coefficients = correction.coefficients * kept * whole_rr.norm / rr.norm
    if correction.method != "none":
        change = replace(rr, moments=rr.moments - kept * whole_rr.moments)
        rescale = (correction.radius / estimator.radius) ** np.arange(3)[:, None]
        coefficients[:3, :3] += fit_quadratics(change, estimator.radius) * rescale

    def excess(r: Floats) -> Floats:
        return tables["DD"].density(r) - 2 * tables["DR"].density(r) + rr.density(r)

    fit = replace(correction, coefficients=coefficients)
    return estimator.corrected(rr.layout, excess, fit)
