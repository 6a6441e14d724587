"""The top level of a config, and the checks that involve several of its sections."""

import itertools
from functools import cached_property
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from pairspec.base import InputError
from pairspec.catalog import Cosmology
from pairspec.counting import BinLayout, Layout
from pairspec.counting.options import (
    COUNTED_ONLY,
    CountOptions,
    check_angles,
    check_far_pairs,
    check_mesh_options,
    check_odd_multipoles,
    check_theory_options,
    joined_options,
)
from pairspec.covariance.cuts import MOST_REGIONS
from pairspec.covariance.matrix import MOST_ELEMENTS, NEEDS_R0
from pairspec.covariance.triangle_kernel import seconds_for
from pairspec.estimators import (
    STATISTICS,
    Estimator,
    JoinedEstimator,
    Multipoles,
    XiEstimator,
    layout_settings,
)
from pairspec.estimators.joined import LARGE_R0
from pairspec.estimators.power import joined_form
from pairspec.files.read_options import ReadOptions, options_for_role
from pairspec.files.recipe import Recipe
from pairspec.workflow.config.analysis import Model, Theory
from pairspec.workflow.config.catalogs import Catalogs
from pairspec.workflow.config.keys import File, Name, Section, with_keys
from pairspec.workflow.config.requests import Bins, Request, with_requests

Export = Literal["text", "sacc", "lsstypes", "pycorr"]
_KEYS = [statistic.config_key for statistic in STATISTICS.values()]


def _as_section(theory: Any) -> Any:
    """YAML reads `theory:` with nothing under it as null. That, or true, means the defaults."""
    return {} if theory in (None, True) else theory


@with_keys(CountOptions, threads=1)
@with_requests
class Config(Section):
    """The config of a pairspec workflow."""

    output: File = "results"
    """The folder for all results."""
    catalogs: Catalogs
    """The data, the mocks and the randoms."""
    cosmology: Cosmology | None = None
    """omega_m, and perhaps omega_k and w. Catalogues in sky coordinates need it."""
    joint: dict[Name, Annotated[list[Name], Field(min_length=2)]] = {}
    """Joint covariances. Each has a name that you choose, and lists the names of its requests."""
    theory: Annotated[
        Theory | None, BeforeValidator(_as_section, Theory | Literal[True] | None)
    ] = None
    """Asks for the theory covariance. It is fitted to the mocks or to the jackknife."""
    jackknife: Annotated[int, Field(ge=3, le=MOST_REGIONS)] | None = None
    """Asks for a jackknife covariance with this many jackknife regions."""
    model: Model | None = None
    """Asks for a forecast and a fit of each spectrum."""
    export: Export | list[Export] | None = None
    """One or more formats for other codes. text and sacc take each spectrum with its covariance and
    its window matrix, lsstypes also each correlation, and pycorr each statistic in bins."""
    upweight_bins: Bins | None = None
    """The bins in θ, in degrees, for upweights from catalogs.parent. By default DESI's."""
    chunks: Annotated[int, Field(ge=1, le=1000)] = 1
    """Cuts each count into this many jobs, for mocks that are too large for one."""
    ranks: PositiveInt = 1
    """The MPI ranks of each job. With 1, no MPI is needed."""
    batch_minutes: Annotated[float, Field(ge=0)] = 15
    """A cluster job takes as many mocks as fill this time. 0 turns batches off."""

    @property
    def requests(self) -> dict[str, Request]:
        """The requests for all statistics, by name."""
        return {name: x for key in _KEYS for name, x in getattr(self, key).items()}

    @property
    def triple_requests(self) -> dict[str, Request]:
        """The requests that need triples to be counted, such as bispectra."""
        return {name: x for name, x in self.requests.items() if x.statistic.points == 3}

    @property
    def exports(self) -> list[str]:
        return [self.export] if isinstance(self.export, str) else list(self.export or ())

    @cached_property
    def bin_layouts(self) -> dict[str, BinLayout]:
        """The layout of the histograms of each request that needs some."""
        los, box = self.implied.get("los", self.los), self.catalogs.sides
        return {
            name: x.estimator().layout(los, box) for name, x in self.requests.items() if x.is_binned
        }

    @cached_property
    def oversized(self) -> list[str]:
        """The requests in two dimensions that have too many bins for a covariance."""

        def elements(request: Request, layout: BinLayout) -> int:
            is_auto = len(set(self.tracers_of(request))) == 1
            return int(request.estimator().elements(layout, is_auto and layout.los != "firstpoint"))

        return [
            x for x, y in self.bin_layouts.items() if elements(self.requests[x], y) > MOST_ELEMENTS
        ]

    @property
    def groups(self) -> dict[str, list[str]]:
        """For each covariance, the names of the requests in its data vector."""
        return {name: [name] for name in self.requests if name not in self.oversized} | self.joint

    @property
    def two_point_groups(self) -> dict[str, list[str]]:
        """The groups without triples or far pairs. Only these have a jackknife."""
        others = self.triple_requests.keys() | self.joined_requests.keys()
        return {name: x for name, x in self.groups.items() if not others & set(x)}

    @property
    def theory_groups(self) -> dict[str, list[str]]:
        """The groups that have a theory: those of even multipoles, and in a box of bispectra."""
        kinds = {x: y.statistic.result for x, y in self.requests.items()}
        even = {
            x
            for x, y in self.estimators.items()
            if issubclass(kinds[x], Multipoles) and not y.has_odd
        }
        known = even - self.joined_requests.keys() - self.triple_requests.keys()
        if (
            self.catalogs.box is not None
            and not self.catalogs.regions
            and self.tracers_in_use() == [""]
        ):
            known |= {
                x for x, y in self.triple_requests.items() if seconds_for(y.estimator()) < np.inf
            }
        return {name: x for name, x in self.groups.items() if known.issuperset(x)}

    @cached_property
    def joined_requests(self) -> dict[str, JoinedEstimator]:
        """The spectra whose far pairs come from meshes, by name.

        All requests share one line of sight. So a large R0 alone does not change that of others.
        """
        estimators = {name: x.estimator() for name, x in self.requests.items()}
        allows_join = bool(self.mesh) and self.los != "midpoint" and not self.given & COUNTED_ONLY

        def joined(has_mesh: bool) -> dict[str, JoinedEstimator]:
            return {x: y for x, each in estimators.items() if (y := joined_form(each, has_mesh))}

        large = joined(allows_join)
        return large if self.los or len(large) == len(estimators) else joined(False)

    @property
    def given(self) -> set[str]:
        """The names of the options for counting that are in use, as `given_names` returns them."""
        own = {
            x for x in ("mesh", "mesh_cell", "graded", "jackknife", "theta_cut") if getattr(self, x)
        }
        return own | self.catalogs.given | ({"box"} if self.catalogs.box else set())

    @property
    def implied(self) -> dict[str, Any]:
        """The values of `los` and `mesh` that the far pairs of a survey need, if there are any."""
        if not self.joined_requests or self.catalogs.box:
            return {}
        stated = self.model_fields_set & {"los", "mesh", "graded"}
        return dict(joined_options(cast(CountOptions, {x: getattr(self, x) for x in stated})))

    def with_near_radius(self, near_radius: float) -> dict[str, Any]:
        """Returns the config's settings, with all that its `joined_requests` leave open."""
        settings = self.model_dump(mode="json", exclude_unset=True) | self.implied
        for name in self.joined_requests:
            settings[self.requests[name].statistic.config_key][name]["near_radius"] = near_radius
        return settings

    @property
    def keeps_subsets(self) -> bool:
        """Whether the subsets of the randoms must be kept, since each mock's counts use them."""
        return self.graded or bool(self.triple_requests)

    @property
    def has_batches(self) -> bool:
        """Whether mocks go into batches. A mock that is cut into chunks is too large for one."""
        return self.batch_minutes > 0 and self.chunks == 1

    @property
    def estimators(self) -> dict[str, Estimator[Any]]:
        """For each request with moment tables, the estimator that says which pairs it needs."""
        sides = self.catalogs.sides
        counted = {
            name: x.estimator().pairs(sides) for name, x in self.requests.items() if not x.is_binned
        }
        return counted | self.joined_requests

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.requests:
            others = " or ".join(_KEYS[1:])
            raise InputError(f"{_KEYS[0]}: give at least one, or an entry of {others}")
        names = [*(name for key in (*_KEYS, "joint") for name in getattr(self, key)), "job_times"]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{', '.join(_KEYS)} and joint: the name {twice[0]} is taken")
        for name, parts in self.joint.items():
            if len(set(parts) & self.requests.keys()) < len(parts):
                known = ", ".join(self.requests)
                raise InputError(f"joint.{name}: list some of {known}, each once")
        for name, request in self.requests.items():
            key, (first, second) = (
                f"{request.statistic.config_key}.{name}",
                self.tracers_of(request),
            )
            if request.region and request.region not in self.catalogs.regions:
                raise InputError(f"{key}.region: {request.region} is not in catalogs.regions")
            if "data2" in request.statistic.refuses and first != second:
                raise InputError(
                    f"{key}.tracers: a {request.statistic.name} is of one, [1, 1] or [2, 2]"
                )
            try:
                if request.is_binned:
                    request.estimator().layout(self.los, self.catalogs.sides)
                elif request.estimator().pairs(self.catalogs.sides).has_odd:
                    check_odd_multipoles(self.given | ({"data2"} if first != second else set()))
                    if name in self.spectra and (self.model or {"text", "sacc"} & {*self.exports}):
                        raise InputError(
                            "model, and export as text or sacc, are for even ells alone"
                        )
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        if large := [x for parts in self.joint.values() for x in parts if x in self.oversized]:
            raise InputError(
                f"joint: {large[0]} has over {MOST_ELEMENTS:,} bins, and no covariance"
            )
        layout = Layout.for_request(**self.layout_settings())
        for estimator in self.estimators.values():
            estimator.check(layout)
        for observed, role in itertools.product([False, True], ["data", "randoms"]):
            try:
                self.recipe(observed, role)
            except InputError as error:
                raise InputError(f"catalogs{'.for_data' * observed}: {error}") from None
        return self

    @model_validator(mode="after")
    def _far_pairs_are_possible(self) -> Self:
        joined = self.joined_requests
        if len({x.near_radius for x in joined.values()} - {None}) > 1:
            raise InputError("spectra: all that give a near_radius must give the same one")
        unstated = {key: x for key, x in self.implied.items() if getattr(self, key) != x}
        if unstated and len(joined) < len(self.requests):
            lines = " and ".join(f"`{key}: {str(x).lower()}`" for key, x in unstated.items())
            raise InputError(
                f"spectra.{next(iter(joined))} needs {lines} for its far pairs. That also applies "
                "to the other requests, so write it in the config, or give this spectrum an r0"
            )
        return self

    @model_validator(mode="after")
    def _covariances_can_be_made(self) -> Self:
        if self.joined_requests and (
            self.jackknife or (self.theory and not self.two_point_groups and not self.theory_groups)
        ):
            raise InputError(
                f"{NEEDS_R0}. An r0 of {LARGE_R0:g} or more with a mesh counts as none"
            )
        if not self.two_point_groups and (
            self.jackknife or (self.theory and not self.theory_groups)
        ):
            raise InputError(
                "theory and jackknife are for statistics of pairs, not bispectra. Only one tracer "
                "in a box has a theory of its bispectrum, if that has few enough bins"
            )
        if self.model and self.model.r_range and not self.correlations:
            raise InputError("model.r_range is for the fit of ξ, but there are no correlations")
        if self.theory and not self.theory_groups:
            raise InputError("theory is for the even multipoles of spectra and correlations")
        two = len(self.tracers_in_use()) > 1
        if self.jackknife:
            self._check_jackknife(self.jackknife)
        if self.graded and (self.jackknife or self.catalogs.box):
            raise InputError("graded is for a survey's randoms, and does not work with a jackknife")
        if self.theory and len(self.theory.xi) not in (0, 3 if two else 1):
            raise InputError("theory.xi: give one file, or for two tracers three: 11, 12 and 22")
        if self.theory and two and self.catalogs.regions:
            raise InputError("theory takes two tracers, or several regions, but not both")
        return self

    def _check_jackknife(self, number: int) -> None:
        if self.los == "firstpoint":
            raise InputError("jackknife needs the mid-point line of sight, and not los: firstpoint")
        if odd := [name for name, x in self.estimators.items() if x.has_odd]:
            raise InputError(f"jackknife is for even multipoles, and {odd[0]} has odd ells")
        if number < 2 * (regions := len(self.catalogs.regions)):
            raise InputError(f"jackknife: {regions} regions need at least {2 * regions}, two each")

    @model_validator(mode="after")
    def _options_work_together(self) -> Self:
        self.check_options(self.given)
        kinds = {"pycorr": self.bin_layouts, "lsstypes": self.spectra | self.correlations}
        if idle := [x for x in self.exports if x in kinds and not kinds[x]]:
            raise InputError(f"export: {idle[0]} takes none of this config's statistics")
        return self

    def check_options(self, given: set[str]) -> None:
        """Refuses options that do not work together. A table of mocks may add to those `given`."""
        if self.joined_requests:
            check_far_pairs(given)
        check_mesh_options(given | (self.implied.keys() & {"mesh"}))
        check_angles(given)
        if self.theory:
            check_theory_options(given)
        for request in self.triple_requests.values():
            request.statistic.check_options(given & COUNTED_ONLY)

    def layout_settings(self) -> dict[str, Any]:
        """Returns the arguments of `Layout.for_request` for one count that suits all requests."""
        estimators = list(self.estimators.values())
        if not estimators:  # no moment table is counted, but the costs are estimated at its radius
            radius = min(x.edges[-1] for x in self.bin_layouts.values())
            radius = min(radius, min(self.catalogs.sides or [np.inf]) / 2)
            estimators = [XiEstimator(np.array([[0, radius]]), (0,), "none")]
        needed = layout_settings(estimators)
        los = self.implied.get("los", self.los)
        return needed | {"los": los, "box": self.catalogs.sides, "orders": self.mu_orders}

    def reading(self, observed: bool, role: str) -> ReadOptions:
        """Returns the keywords of `read_catalog` for one role of a sample, such as "randoms".

        `observed` is true for the observed catalogue. If it shares the mocks' randoms, those are
        read with the mocks' options.
        """
        randoms = role.startswith("randoms")
        own = observed and (
            self.catalogs.observed_has_own_randoms or not randoms or not self.catalogs.mocks
        )
        given = dict(self.catalogs.observed() if own else self.catalogs)
        given |= {"axis": None if given["rsd"] is None else self.los, "seed": self.seed}
        return options_for_role(role, given)

    def recipe(self, observed: bool, role: str) -> Recipe:
        return Recipe(self.cosmology, self.reading(observed, role), self.catalogs.box)

    def regions_of(self, request: Request) -> list[str]:
        """Returns the regions that a request combines. Without regions there is one, unnamed."""
        return [request.region] if request.region else self.catalogs.regions or [""]

    def tracers_of(self, request: Request) -> tuple[int, int]:
        return request.tracers or (1, 2 if self.catalogs.has_second else 1)

    def tracers_in_use(self) -> list[str]:
        """Returns the tracers that some request uses, as the endings of their roles: "" or "2"."""
        used = {tracer for each in self.requests.values() for tracer in self.tracers_of(each)}
        return ["2" * (tracer == 2) for tracer in sorted(used)]

    def names_tracers(self) -> bool:
        """Returns whether every request says which tracers it uses."""
        return all(request.tracers for request in self.requests.values())
