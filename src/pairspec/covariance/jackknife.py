"""The delete-one jackknife covariance of a survey.

The sky is cut into jackknife regions, and each pair is counted once. Each realisation leaves out
one jackknife region. It drops all pairs within that region, and a share of the pairs that have only
one end in it. A pair of the second kind is affected in two realisations, so dropping all of it
would count its noise twice. The share is therefore close to 1/√2 (Mohammad & Percival 2022).
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, whole
from pairspec.catalog import Catalog
from pairspec.counting import (
    BinLayout,
    BinnedCounts,
    Engine,
    Histogram,
    Layout,
    MomentTable,
    PairCounts,
    Weighting,
    count,
    roles_of,
    split_randoms,
    terms_of,
)
from pairspec.counting.angular import CHANGE, Angular
from pairspec.counting.binned import inner_and_outer
from pairspec.counting.counts import record_of
from pairspec.counting.depths import depths_of
from pairspec.counting.kernel import Ends, bin_sum, count_sum
from pairspec.counting.random_pairs import RandomPairs
from pairspec.counting.randoms import subset_labels
from pairspec.counting.terms import Table
from pairspec.counting.tree import sort
from pairspec.covariance.matrix import Block, Covariance, check_size, correlation_of, scatter_of
from pairspec.covariance.tally import Tally, Trees
from pairspec.estimators import (
    BinnedEstimator,
    Estimator,
    PowerWedgeEstimator,
    SurveyCorrection,
    fit_correction,
)
from pairspec.estimators.correction import fit_quadratics

MOST_REGIONS = 1000
_GUIDE_RANDOMS = 1_000_000  # at most this many randoms decide where the sky is cut

_Labels: TypeAlias = NDArray[np.intp]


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
    catalogs: Mapping[str, Catalog],
    estimators: Mapping[str, Any],
    layout: Layout | None,
    engine: Engine,
    regions: int,
    subsets: Mapping[str, int],
    seed: int,
    weighting: Weighting = Weighting(),
) -> JackknifeCovariance:
    """Counts every term in `regions` jackknife regions, and returns the jackknife covariance.

    `catalogs` has the roles "data", "randoms" and perhaps "shifted". The data vector holds the
    results of the `estimators`, in the order in which they are given. Those that use moment tables
    share one `layout`. `subsets` gives the number of subsets for each role of randoms, and `seed`
    chooses them.
    """
    data, randoms = catalogs["data"], catalogs["randoms"]
    most = min(MOST_REGIONS, len(data) // 10, len(randoms) // 10)
    if whole(regions, "the jackknife's regions", 3) > most:
        raise InputError(f"these catalogues make at most {most} jackknife regions, not {regions}")
    check_size(sum(map(_elements, estimators.values())))
    survey = _CutSurvey(catalogs, engine, regions, subsets, seed, weighting)
    moments = survey.moment_tables(layout) if layout else None
    blocks, mean, samples = {}, [], []
    for name, estimator in estimators.items():
        if isinstance(estimator, BinnedEstimator):
            counts, rests = survey.histograms(estimator.layout(None, None))
            result = estimator.estimate(counts)
            values = np.array([estimator.values(rest)[result.distinct] for rest in rests])
        else:
            assert moments
            correction = fit_correction(moments[0], estimator.radius, estimator.phi)
            result = estimator.estimate(moments[0], correction)
            pairs = estimator.pairs(None)
            each = [
                _corrected(pairs, rest, moments[0].tables["RR"], correction)
                for rest in moments[1]()
            ]
            values = pairs.transform(*each[0][:2], np.array([xi for _, _, xi in each]))
            if isinstance(estimator, PowerWedgeEstimator):
                values = (estimator.matrix @ values)[:, result.distinct]
        blocks[name] = Block.of(result)
        mean.append(result.vector)
        samples.append(values.reshape(regions, -1))

    vectors = np.hstack(samples)
    covariance = scatter_of(vectors, "jackknife realisation") * (regions - 1) ** 2 / regions
    weights = (
        np.bincount(survey.labels["randoms"], randoms.weights, regions) / randoms.weights.sum()
    )
    correlation = correlation_of(covariance)
    return JackknifeCovariance(
        blocks, covariance, correlation, None, vectors, np.concatenate(mean), weights.astype(float)
    )


def _elements(estimator: Any) -> int:
    """Returns about the length of an estimator's data vector."""
    if isinstance(estimator, BinnedEstimator):
        return estimator.elements(estimator.layout(None, None), is_symmetric=True)
    pairs = estimator.pairs(None)
    return len(pairs.ells) * len(pairs.bins)


class _CutSurvey:
    """The catalogues, cut into jackknife regions. The arguments are those of `jackknife`."""

    def __init__(
        self,
        catalogs: Mapping[str, Catalog],
        engine: Engine,
        regions: int,
        subsets: Mapping[str, int],
        seed: int,
        weighting: Weighting,
    ) -> None:
        self._catalogs, self._engine, self._regions = catalogs, engine, regions
        self._split, self._weighting = (
            split_randoms(catalogs["randoms"], None, subsets["randoms"], seed).how,
            weighting,
        )
        self.labels = dict(
            zip(
                catalogs,
                regions_of(list(catalogs.values()), catalogs["randoms"], regions),
                strict=True,
            )
        )
        self._subsets = subsets
        self._share = regions / (2 + math.sqrt(2) * (regions - 1))

    def moment_tables(
        self, layout: Layout
    ) -> tuple[PairCounts, Callable[[], Iterator[PairCounts]]]:
        """Returns the counts of the whole survey, and a function that yields each realisation's."""
        weighting, how, terms = self._weighting, self._split, self._terms(layout)
        # Φ needs all of RR, so what a θ cut removes from it is a term of its own.
        factors = {term: weighting.factor(term) for term in terms} | {"RR": Angular()}
        if weighting.theta_cut:
            factors["RR" + CHANGE] = weighting.factor("RR" + CHANGE)
        tallies = {x: self._tally(count_sum, x, layout, y) for x, y in factors.items()}
        tree = sort(self._catalogs["randoms"], None, self._engine.thread_count)
        close = count(tree, None, Layout.for_request(how.close_radius), self._engine, "close RR")
        depths = depths_of(tree, None) if weighting.theta_cut else None
        record = RandomPairs(how.subsets, how.seed, True, close, depths=depths)
        counts = PairCounts(
            **self._record({x: y.total for x, y in tallies.items()}), randoms=record
        )

        def realisations() -> Iterator[PairCounts]:
            for region in range(self._regions):
                yield replace(
                    counts, tables={x: y.without(region, self._share) for x, y in tallies.items()}
                )

        return counts, realisations

    def histograms(self, layout: BinLayout) -> tuple[BinnedCounts, Iterator[BinnedCounts]]:
        """Returns the counts of the whole survey, and those of each realisation."""
        tallies = {}
        for term in self._terms(layout):
            parts = inner_and_outer(layout, self._subsets.get(roles_of(term, cross=False)[0], 1))
            factor = self._weighting.factor(term)
            tallies[term] = [
                self._tally(bin_sum, term, x, factor, n)
                for x, n in zip(parts, (False, True), strict=True)
                if x
            ]

        def joined(table_of: Callable[[Tally[Histogram]], Histogram]) -> BinnedCounts:
            tables = {
                x: reduce(Histogram.followed_by, map(table_of, y)) for x, y in tallies.items()
            }
            return BinnedCounts(**self._record(tables))

        each = (partial(Tally.without, region=x, share=self._share) for x in range(self._regions))
        return joined(lambda tally: tally.total), map(joined, each)

    def _terms(self, layout: Layout | BinLayout) -> tuple[str, ...]:
        return terms_of(layout, cross=False, shifted="shifted" in self._catalogs)

    def _record(self, tables: Mapping[str, object]) -> dict[str, Any]:
        summaries = {role: catalog.summary for role, catalog in self._catalogs.items()}
        return record_of(tables, summaries, Engine(), self._weighting)

    def _tally(
        self,
        counter: Callable[..., Table],
        term: str,
        layout: Layout | BinLayout,
        factor: Angular,
        in_subsets: bool = True,
    ) -> Tally[Table]:
        """Counts a term. Pairs of randoms are counted within subsets, if `in_subsets`."""
        first, *others = roles_of(term, cross=False)
        subsets = self._subsets.get(first, 1) if in_subsets else 1
        labels = subset_labels(len(self._catalogs[first]), subsets, self._split.seed)
        ours = [self._trees(first, np.flatnonzero(labels == i)) for i in range(subsets)]
        theirs = self._trees(others[0], np.arange(len(self.labels[others[0]]))) if others else None

        def counted(pairs: Sequence[Ends], engine: Engine) -> Table:
            return counter(pairs, layout, engine, term, factor)

        return Tally(counted, layout.radius, self._engine, self._regions, term, ours, theirs)

    def _trees(self, role: str, rows: _Labels) -> Trees:
        """Sorts these rows of a catalogue into one tree for each jackknife region that has any."""
        catalog, labels = self._catalogs[role], self.labels[role]
        rows = rows[np.argsort(labels[rows], kind="stable")]
        groups = np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1)
        return {
            int(labels[some[0]]): sort(catalog.take(some), None) for some in groups if len(some)
        }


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


def _corrected(
    estimator: Estimator[Any],
    counts: PairCounts,
    whole_rr: MomentTable,
    correction: SurveyCorrection,
) -> tuple[Floats, Floats, Floats]:
    """Returns r, d³r and ξ_ℓ(r) of one realisation, from its moment tables.

    F is not fitted again from the start. It is the fit for the whole survey, `correction`, plus a
    quadratic fit to the change that leaving out the jackknife region makes in RR.
    """
    rr = counts.tables["RR"]
    kept = rr.moments[:, 0, 0].sum() / whole_rr.moments[:, 0, 0].sum()
    coefficients = correction.coefficients * kept * whole_rr.norm / rr.norm
    if correction.method != "none":
        change = replace(rr, moments=rr.moments - kept * whole_rr.moments)
        rescale = (correction.radius / estimator.radius) ** np.arange(3)[:, None]
        coefficients[:3, :3] += fit_quadratics(change, estimator.radius) * rescale

    fit = replace(correction, coefficients=coefficients)
    return estimator.corrected(rr.layout, counts.excess, fit)
