"""The delete-one jackknife covariance of a survey or of a periodic box.

The volume is cut into jackknife regions, and each pair is counted once. Each realisation leaves out
one jackknife region. It drops all pairs within that region, and a share of the pairs that have only
one end in it. A pair of the second kind is affected in two realisations, so dropping all of it
would count its noise twice. The share is therefore close to 1/√2 (Mohammad & Percival 2022).
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Catalog
from pairspec.catalog.box import as_stretch
from pairspec.catalog.frame import Frame
from pairspec.counting import (
    AngularWeights,
    BinLayout,
    Engine,
    Layout,
    PairCounts,
    Weighting,
)
from pairspec.covariance.cuts import cut_up
from pairspec.covariance.matrix import Block, Covariance, check_size, correlation_of, scatter_of
from pairspec.covariance.realisations import LabelledInputs, realisations
from pairspec.estimators import (
    BinnedEstimator,
    Estimator,
    Measurement,
    PowerWedgeEstimator,
    SurveyCorrection,
    fit_correction,
)
from pairspec.estimators.correction import fit_quadratics
from pairspec.plan import Method, execute, parts_of
from pairspec.plan.regions import combine_regions, combined_tables


class JackknifeRequest(NamedTuple):
    """One statistic of the data vector.

    Attributes:
        estimator: The estimator, which holds the bins.
        method: Its method.
        layout: The layout of its counts. Requests that differ only in their estimators and their
            regions share one count.
        pair: The two tracers that are correlated: "11", "12" or "22".
        regions: The regions of the survey that it combines. A single region needs no name.
    """

    estimator: Any
    method: Method
    layout: Layout | BinLayout
    pair: str = "11"
    regions: Sequence[str] = ("",)

    @property
    def elements(self) -> int:
        """About the length of its data vector."""
        if isinstance(self.estimator, BinnedEstimator) and isinstance(self.layout, BinLayout):
            return self.estimator.elements(self.layout, self.method.cross)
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


def by_jackknife(
    catalogs: Mapping[str, Mapping[str, Catalog]],
    requests: Mapping[str, JackknifeRequest],
    upweights: Mapping[tuple[str, str], AngularWeights | None],
    number: int,
    options: Mapping[str, Any],
    engine: Engine,
    total: Callable[[Any], Any] = lambda share: share,
) -> JackknifeCovariance | None:
    """Counts every term in `number` jackknife regions, and returns the jackknife covariance.

    Args:
        catalogs: For each region of the survey, its catalogues by role. A box is one region.
        requests: The blocks of the data vector, by name and in order.
        upweights: The angular upweights of each region and pair of tracers that has any.
        number: The number of jackknife regions, in all regions together.
        options: The count options. Only `subsets`, `seed` and `stretch` are used.
        engine: How to run the counts, and which share of them.
        total: Adds up the shares of all MPI ranks. It gives None on every rank but the first, and
            so does this function.
    """
    check_size(sum(request.elements for request in requests.values()))
    if options.get("stretch") is not None:
        catalogs, requests = _stretched(catalogs, requests, as_stretch(options["stretch"]))
    cuts, weights = cut_up(catalogs, next(iter(requests.values())).layout.box, number)
    share = number / (2 + math.sqrt(2) * (number - 1))
    results, samples = {}, {}
    for group in _sharing_counts(requests):
        _, method, layout, pair, _ = next(iter(group.values()))
        wholes, without = {}, {}
        for region in (x for x in cuts if any(x in each.regions for each in group.values())):
            cut = cuts[region].of_pair(pair)
            weighting = Weighting(method.theta_cut, upweights.get((region, pair)))
            how = method.box, engine, weighting, method.dr, options
            inputs = LabelledInputs(cut.catalogs, *how, cut=cut)
            whole = total(execute(parts_of(method, layout), inputs, layout, engine))
            tallies = {term: list(map(total, each)) for term, each in inputs.tallies.items()}
            if whole is not None:
                wholes[region], without[region] = whole, realisations(whole, tallies, cut, share)
        for name, request in group.items() if wholes else ():
            ours = {region: wholes[region] for region in request.regions}
            counts = combine_regions(list(ours.values()))
            # A jackknife region that lies outside the request's regions changes nothing.
            each = (
                [without[x](index) if x == region else whole for x, whole in ours.items()]
                for region, cut in cuts.items()
                for index in range(cut.number)
            )
            rests = (replace(counts, tables=combined_tables(regions)) for regions in each)
            results[name], samples[name] = _estimates(request.estimator, counts, rests)
    if not results:
        return None

    blocks = {name: Block.of(results[name]) for name in requests}
    mean = np.concatenate([results[name].vector for name in requests])
    vectors = np.hstack([samples[name].reshape(number, -1) for name in requests])
    covariance = scatter_of(vectors, "jackknife realisation") * (number - 1) ** 2 / number
    correlation = correlation_of(covariance)
    return JackknifeCovariance(blocks, covariance, correlation, None, vectors, mean, weights)


def _stretched(
    catalogs: Mapping[str, Mapping[str, Catalog]],
    requests: Mapping[str, JackknifeRequest],
    stretch: tuple[float, float],
) -> tuple[dict[str, dict[str, Catalog]], dict[str, JackknifeRequest]]:
    """Returns the catalogues and the requests in a box that is stretched."""
    layout, *others = (x.layout for x in requests.values())
    if any(x.los != layout.los for x in others):
        raise InputError("the jackknife of a stretched box needs one los for all its requests")
    assert layout.box
    frame = Frame(layout.box, layout.los, stretch=stretch)
    moved = {
        region: {role: x.changed(positions=frame.seen(x.positions)) for role, x in each.items()}
        for region, each in catalogs.items()
    }
    return moved, {
        name: x._replace(
            method=replace(x.method, box=frame.sides), layout=replace(x.layout, box=frame.sides)
        )
        for name, x in requests.items()
    }


def _sharing_counts(
    requests: Mapping[str, JackknifeRequest],
) -> Iterator[dict[str, JackknifeRequest]]:
    """Yields the groups of requests that have the same tracers, method and layout."""
    keys = {name: (x.pair, x.method, x.layout) for name, x in requests.items()}
    while keys:
        first = next(iter(keys.values()))
        yield {name: requests[name] for name, key in keys.items() if key == first}
        keys = {name: key for name, key in keys.items() if key != first}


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
