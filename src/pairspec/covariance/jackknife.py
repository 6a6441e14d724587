"""The delete-one jackknife covariance of a survey or of a periodic box.

The volume is cut into jackknife regions, and each pair is counted once. Each realisation leaves out
one jackknife region. It drops all pairs within that region, and a share of the pairs that have only
one end in it. A pair of the second kind is affected in two realisations, so dropping all of it
would count its noise twice. The share is therefore close to 1/√2 (Mohammad & Percival 2022).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import BinLayout, Engine, Layout, PairCounts, Weighting
from pairspec.covariance.cuts import cut_up
from pairspec.covariance.matrix import Block, Covariance, check_size, correlation_of, scatter_of
from pairspec.covariance.realisations import Counted, CutCounter
from pairspec.estimators import (
    BinnedEstimator,
    Estimator,
    Measurement,
    PowerWedgeEstimator,
    SurveyCorrection,
    fit_correction,
)
from pairspec.estimators.correction import fit_quadratics
from pairspec.plan.regions import combine_regions, combined_tables


class Request(NamedTuple):
    """One statistic of the data vector.

    Attributes:
        estimator: The estimator, which holds the bins.
        layout: The layout of its counts. Requests with the same layout share one count.
        pair: The two tracers that are correlated: "11", "12" or "22".
        regions: The regions of the survey that it combines. A single region needs no name.
    """

    estimator: Any
    layout: Layout | BinLayout
    pair: str = "11"
    regions: Sequence[str] = ("",)

    @property
    def elements(self) -> int:
        """About the length of its data vector."""
        if isinstance(self.estimator, BinnedEstimator) and isinstance(self.layout, BinLayout):
            return self.estimator.elements(self.layout, is_symmetric=self.pair != "12")
        pairs = self.estimator.pairs(None)
        return len(pairs.ells) * len(pairs.bins)


@dataclass(frozen=True, eq=False, repr=False)
class JackknifeCovariance(Covariance):
    """The covariance of a data vector, from leaving out each jackknife region in turn.

    Its `precision` is None, because no factor like Hartlap's is known that makes the inverse
    unbiased.

    Attributes:
        samples: The data vector without each jackknife region, as [jackknife region, element].
        mean: The data vector of the whole survey.
        weights: The share of the randoms' total weight that lies in each jackknife region. These
            are the first tracer's randoms, and each region of a survey has them scaled to its own
            data. In a box it is the share of the volume.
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
    catalogs: Mapping[str, Mapping[str, Catalog]],
    requests: Mapping[str, Request],
    weightings: Mapping[tuple[str, str], Weighting],
    number: int,
    subsets: int | None,
    seed: int,
    engine: Engine,
) -> JackknifeCovariance:
    """Counts every term in `number` jackknife regions, and returns the jackknife covariance.

    Args:
        catalogs: For each region of the survey, its catalogues by role. A box is one region.
        requests: The blocks of the data vector, by name and in order.
        weightings: The θ cut and the upweights, for each region and pair of tracers.
        number: The number of jackknife regions, in all regions together.
        subsets: The number of subsets of the randoms. By default each has the size of the data.
        seed: The seed that chooses the subsets.
        engine: How to run the counts.
    """
    check_size(sum(request.elements for request in requests.values()))
    cuts, weights = cut_up(catalogs, next(iter(requests.values())).layout.box, number)
    share = number / (2 + math.sqrt(2) * (number - 1))
    results, samples = {}, {}
    for group in _sharing_counts(requests):
        _, layout, pair, _ = next(iter(group.values()))
        counted = {
            x: CutCounter(cut.of_pair(pair), weightings[x, pair], subsets, seed, engine).count(
                layout, share
            )
            for x, cut in cuts.items()
            if any(x in request.regions for request in group.values())
        }
        for name, request in group.items():
            ours = {region: counted[region] for region in request.regions}
            counts = combine_regions([each.whole for each in ours.values()])
            rests = _realisations(counts, ours, {x: cut.number for x, cut in cuts.items()})
            results[name], samples[name] = _estimates(request.estimator, counts, rests)

    blocks = {name: Block.of(results[name]) for name in requests}
    mean = np.concatenate([results[name].vector for name in requests])
    vectors = np.hstack([samples[name].reshape(number, -1) for name in requests])
    covariance = scatter_of(vectors, "jackknife realisation") * (number - 1) ** 2 / number
    correlation = correlation_of(covariance)
    return JackknifeCovariance(blocks, covariance, correlation, None, vectors, mean, weights)


def _sharing_counts(requests: Mapping[str, Request]) -> Iterator[dict[str, Request]]:
    """Yields the groups of requests that have the same tracers and the same layout."""
    keys = {name: (request.pair, request.layout) for name, request in requests.items()}
    while keys:
        first = next(iter(keys.values()))
        yield {name: requests[name] for name, key in keys.items() if key == first}
        keys = {name: key for name, key in keys.items() if key != first}


def _realisations(
    counts: Any, regions: Mapping[str, Counted], numbers: Mapping[str, int]
) -> Iterator[Any]:
    """Yields the combined `counts` of some `regions`, without each jackknife region in turn.

    `numbers` has the number of jackknife regions in every region of the survey. One that lies
    outside of our `regions` changes nothing.
    """
    for name, number in numbers.items():
        for index in range(number):
            parts = [x.without(index) if y == name else x.whole for y, x in regions.items()]
            yield replace(counts, tables=combined_tables(parts))


def _estimates(estimator: Any, counts: Any, rests: Iterator[Any]) -> tuple[Measurement, Floats]:
    """Returns the result of the whole `counts`, and the values of each of the `rests`."""
    if isinstance(estimator, BinnedEstimator):
        result = estimator.estimate(counts)
        return result, np.array([estimator.values(rest)[result.distinct] for rest in rests])
    correction = fit_correction(counts, estimator.radius, estimator.phi)
    result, pairs = estimator.estimate(counts, correction), estimator.pairs(None)
    each = [
        pairs.corrected(rest.layout, rest.excess, _refitted(correction, pairs, counts, rest))
        for rest in rests
    ]
    values = pairs.transform(*each[0][:2], np.array([xi for _, _, xi in each]))
    if isinstance(estimator, PowerWedgeEstimator):
        values = (estimator.matrix @ values)[:, result.distinct]
    return result, values


def _refitted(
    correction: SurveyCorrection, estimator: Estimator[Any], counts: PairCounts, rest: PairCounts
) -> SurveyCorrection:
    """Returns the F of the realisation `rest`, from the `correction` of the whole `counts`.

    F is not fitted again from the start. It is the fit for the whole survey, plus a quadratic fit
    to the change that leaving out the jackknife region makes in RR. A realisation of a box has been
    corrected for that change already.
    """
    if counts.layout.box:
        return correction
    whole_rr, rr = counts.tables["RR"], rest.tables["RR"]
    kept = rr.moments[:, 0, 0].sum() / whole_rr.moments[:, 0, 0].sum()
    coefficients = correction.coefficients * kept * whole_rr.norm / rr.norm
    if correction.method != "none":
        change = replace(rr, moments=rr.moments - kept * whole_rr.moments)
        rescale = (correction.radius / estimator.radius) ** np.arange(3)[:, None]
        coefficients[:3, :3] += fit_quadratics(change, estimator.radius) * rescale
    return replace(correction, coefficients=coefficients)
