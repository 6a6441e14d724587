"""The catalogues and options that a covariance is given, for each region of a survey."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

from pairspec.api.data_vector import block_endings
from pairspec.api.inputs import checked_catalogs, engine_for, layout_for
from pairspec.base import InputError
from pairspec.catalog import Catalog
from pairspec.catalog.points import catalogs_among
from pairspec.counting.options import CountOptions
from pairspec.covariance import JackknifeCovariance
from pairspec.covariance.jackknife import JackknifeRequest, by_jackknife
from pairspec.estimators import BinnedEstimator
from pairspec.files.angular_files import as_upweights
from pairspec.plan import Method, rules


@dataclass(frozen=True)
class GivenSurvey:
    """A survey or a box.

    Attributes:
        regions: What `by_region` returns.
        method: The method of its measurement.
        kind: The kind of covariance, as the `rules` name it.
    """

    regions: Mapping[str, Any]
    method: Method
    kind: str = rules.THEORY

    def __post_init__(self) -> None:
        tracers = (x.get(role) for x in self.regions.values() for role in ("data", "data2"))
        if any(x.values is not None for x in catalogs_among(*tracers)):
            rules.check({self.kind, "values"})
        if self.method.cross and "angular_weights" in self.method.treatments:
            raise InputError(
                "angular_weights are those of one pair of tracers, and a covariance with data2 has "
                "three pairs: use the workflow, which measures each pair's upweights from `parent`"
            )

    @property
    def options(self) -> CountOptions:
        """The options of the first region. Only the catalogues and the pairs' weights differ."""
        return cast(CountOptions, next(iter(self.regions.values())))

    @cached_property
    def catalogs(self) -> dict[str, dict[str, Catalog]]:
        """The catalogues of each region, by role. They are read when they are first needed."""
        each, box = self.regions.items(), self.method.box
        return {name: checked_catalogs(x["data"], x["randoms"], box, x) for name, x in each}

    def jackknife(self, statistics: Mapping[str, Any], number: int) -> JackknifeCovariance:
        """Returns the jackknife of these estimators. Its blocks have the theory's names."""
        method, options, requests = self.method.counted, self.options, {}
        multipoles = [x for x in statistics.values() if not isinstance(x, BinnedEstimator)]
        for name, estimator in statistics.items():
            if isinstance(estimator, BinnedEstimator):
                layout: Any = estimator.layout(method.los, method.box)
            else:
                layout = layout_for(multipoles, method, options)
            for ending, pair in block_endings(method.cross).items():
                own = replace(method, cross=pair == "12")
                requests[name + ending] = JackknifeRequest(
                    estimator, own, layout, pair, [*self.regions]
                )
        each = self.regions.items()
        upweights = {(name, "11"): as_upweights(x.get("angular_weights")) for name, x in each}
        catalogs = self.catalogs
        with engine_for(options) as engine:
            covariance = by_jackknife(catalogs, requests, upweights, number, options, engine)
        assert covariance
        return covariance
