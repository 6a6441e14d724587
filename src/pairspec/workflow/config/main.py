"""The top level of a config, and the checks that involve several of its sections."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from pairspec.base import InputError
from pairspec.catalog import Cosmology
from pairspec.counting import BinLayout, Layout
from pairspec.counting.layout import default_sight
from pairspec.counting.mesh_triples import ShellLayout
from pairspec.counting.options import CountOptions
from pairspec.covariance.cuts import MOST_REGIONS
from pairspec.covariance.matrix import MOST_ELEMENTS
from pairspec.covariance.triangle_kernel import seconds_for
from pairspec.covariance.triples.theory import joint_refusal
from pairspec.estimators import (
    STATISTICS,
    Estimator,
    Joined,
    XiEstimator,
    layout_settings,
)
from pairspec.estimators.power import joined_form
from pairspec.estimators.three_point import elements_of
from pairspec.files.read_options import ReadOptions, options_for_role
from pairspec.files.recipe import Recipe
from pairspec.plan import Method, resolve, rules
from pairspec.theory.bao.fit import bins_for_bao
from pairspec.workflow.config.analysis import (
    Bao,
    Matrix,
    Model,
    ReconstructionSection,
    Theory,
    WindowSection,
)
from pairspec.workflow.config.catalogs import Catalogs
from pairspec.workflow.config.keys import File, Name, Section, with_keys
from pairspec.workflow.config.methods import Resolved, resolve_all
from pairspec.workflow.config.requests import METHOD_KEYS, Bins, RequestSection, with_requests
from pairspec.workflow.wording import naming_keys

Export = Literal["text", "sacc", "lsstypes", "pycorr"]
_UNUSED_RADIUS = 1.0  # Mpc/h; for the catalogues of a config that counts nothing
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
    samples: dict[Name, dict[str, Any] | None] = {}
    """Several samples, such as redshift bins. Each has a name that you choose, and any keys of a
    config, which take the place of those at the top level."""
    reconstruction: ReconstructionSection | None = None
    """Reconstructs each catalogue before it is measured."""
    cosmology: Cosmology | None = None
    """omega_m, and perhaps omega_k and w. Catalogues in sky coordinates need it."""
    joint: dict[Name, Annotated[list[Name], Field(min_length=2)]] = {}
    """Joint covariances. Each has a name that you choose, and lists the names of its requests.
    Across samples, those have the form SAMPLE.REQUEST."""
    theory: Annotated[
        Theory | None, BeforeValidator(_as_section, Theory | Literal[True] | None)
    ] = None
    """Asks for the theory covariance. It is fitted to the mocks or to the jackknife."""
    jackknife: Annotated[int, Field(ge=3, le=MOST_REGIONS)] | None = None
    """Asks for a jackknife covariance with this many jackknife regions. Without r0 and without
    mocks, a jackknife of the near pairs calibrates the theory."""
    matrices: dict[Name, Matrix] = {}
    """Your own covariances for fits and exports, each under the name of a request or a joint."""
    model: Model | None = None
    """Asks for a forecast and a fit of each spectrum."""
    bao: Bao | None = None
    """Asks for a BAO fit of each spectrum and correlation, and of their mocks."""
    window: WindowSection | None = None
    """Changes the window matrix of the fits and the exports."""
    export: Export | list[Export] | None = None
    """One or more formats for other codes. sacc takes each spectrum with its covariance and its
    window matrix, text also each bispectrum, lsstypes also each correlation, and pycorr each
    statistic in bins. A joint that has a bispectrum is exported as a whole too."""
    upweight_bins: Bins | None = None
    """The bins in θ, in degrees, for upweights from catalogs.parent. By default DESI's."""
    chunks: Annotated[int, Field(ge=1, le=1000)] = 1
    """Cuts each count into this many jobs, for mocks that are too large for one."""
    ranks: PositiveInt = 1
    """The MPI ranks of each job. With 1, no MPI is needed."""
    batch_minutes: Annotated[float, Field(ge=0)] = 15
    """A cluster job takes as many mocks as fill this time. 0 turns batches off."""

    @property
    def requests(self) -> dict[str, RequestSection]:
        """The requests for all statistics, by name."""
        return {name: x for key in _KEYS for name, x in getattr(self, key).items()}

    @property
    def triple_requests(self) -> dict[str, RequestSection]:
        """The requests that need triples to be counted, such as bispectra."""
        each = self.requests.items()
        return {name: x for name, x in each if x.statistic.points == 3 and not x.is_on_mesh}

    @cached_property
    def shell_layouts(self) -> dict[str, ShellLayout]:
        """The layout of each bispectrum that comes from a mesh."""
        each, box = self.bispectra.items(), self.catalogs.sides
        return {
            x: y.estimator().layout(self.resolved[x].method.los, box)
            for x, y in each
            if y.is_on_mesh
        }

    @property
    def exports(self) -> list[str]:
        return [self.export] if isinstance(self.export, str) else list(self.export or ())

    def modelled(self, names: Collection[str]) -> list[str]:
        """Returns those of these requests or joints that the `model` is for."""
        chosen = self.model.requests if self.model else ()
        return [name for name in names if chosen is None or name in chosen]

    @cached_property
    def resolved(self) -> dict[str, Resolved]:
        """The method of each request, by name."""
        cross = {x: len(set(self.tracers_of(y))) > 1 or None for x, y in self.requests.items()}
        return resolve_all(self.requests, {x: self._defaults | {"data2": cross[x]} for x in cross})

    @property
    def _defaults(self) -> dict[str, Any]:
        """The top-level options, and True for each kind of file that some member has."""
        files = {role.removesuffix("2") for role in self.catalogs.given}
        files |= set() if self.catalogs.box else {"randoms"}
        files |= {"shifted"} if self.reconstruction else set()
        geometry = {"box": self.catalogs.sides, "regions": self.catalogs.regions or None}
        return dict.fromkeys(files, True) | geometry | self.stated(*METHOD_KEYS, "stretch")

    @cached_property
    def counts(self) -> dict[Method, dict[str, Estimator[Any]]]:
        """The requests that share each count of moment tables, as the estimators of their pairs.

        A config of histograms alone has one such count, which no request uses.
        """
        counts: dict[Method, dict[str, Estimator[Any]]] = {}
        for name, estimator in self.estimators.items():
            counts.setdefault(self.resolved[name].method.of_count, {})[name] = estimator
        return counts or {resolve((), self._defaults).of_count: {}}

    @property
    def estimators(self) -> dict[str, Estimator[Any]]:
        """For each request with moment tables, the estimator that says which pairs it needs."""
        requests, sides = self.requests.items(), self.catalogs.sides
        own = ((name, x) for name, x in requests if not (x.is_binned or x.is_on_mesh))
        counted = {name: x.estimator().pairs(sides) for name, x in own}
        return counted | self.joined_requests

    @cached_property
    def joined_requests(self) -> dict[str, Joined[Any]]:
        """The requests whose far pairs come from meshes, by name."""
        names = (name for name, each in self.resolved.items() if each.method.far)
        return {name: joined_form(self.requests[name].estimator()) for name in names}

    @cached_property
    def bin_layouts(self) -> dict[str, BinLayout]:
        """The layout of the histograms of each request that needs some."""
        layouts, box = {}, self.catalogs.sides
        for name, request in ((x, y) for x, y in self.requests.items() if y.is_binned):
            layouts[name] = request.estimator().layout(self.resolved[name].method.los, box)
            # In a box, one slice gives the same w_p and is faster. Only pycorr needs more.
            if box and name in self.wp and not request.pi_bins and "pycorr" not in self.exports:
                layouts[name] = replace(layouts[name], slices=1)
        return layouts

    @cached_property
    def oversized(self) -> list[str]:
        """The requests in two or three dimensions that have too many bins for a covariance."""
        names = [*self.bin_layouts, *self.shell_layouts]
        return [name for name in names if self.elements(name) > MOST_ELEMENTS]

    def elements(self, name: str) -> int:
        """Returns the length of a request's data vector. For counted triples it is a minimum."""
        request = self.requests[name]
        if shells := self.shell_layouts.get(name):
            return len(elements_of(shells.ells, shells.sides))
        if layout := self.bin_layouts.get(name):
            return int(request.estimator().elements(layout, self.resolved[name].method.cross))
        return len(self.estimators[name].bins) * len(self.estimators[name].ells)

    @property
    def groups(self) -> dict[str, list[str]]:
        """For each covariance, the names of the requests in its data vector."""
        return {name: [name] for name in self.requests if name not in self.oversized} | self.joint

    @property
    def covariances(self) -> list[str]:
        """The kinds of covariance that are asked for, beside that of the mocks."""
        return [kind for kind in (rules.JACKKNIFE, rules.THEORY) if getattr(self, kind)]

    def groups_with(self, kind: str) -> dict[str, list[str]]:
        """Returns the groups that can have this `kind` of covariance: "theory" or "jackknife"."""
        return {name: x for name, x in self.groups.items() if not self.obstacle(name, kind)}

    def _theory_features(self, group: str, roles: Collection[str] = ()) -> set[str]:
        """Returns what the `rules` must know of a group's theory, beside its requests' features."""
        theory = self.theory or Theory()
        own = {rules.THEORY, *roles, *(key for key in ("power", "pk") if getattr(theory, key))}
        own |= {"data2"} if self.tracers_in_use()[1:] else set()  # one theory holds all tracers
        # The remedies of a spectrum, such as a θ cut, do not concern a bispectrum beside it.
        each = (self.resolved[name].features for name in self.groups[group])
        features = own.union(*(x & {rules.MESH_TRIPLES} or x for x in each))
        return own | {rules.integrals_for(features, theory.integrals)}

    def uses_windows(self, group: str, roles: Collection[str] = ()) -> bool:
        """Says whether a group's theory is from the window functions, if members have `roles`."""
        return rules.WINDOWS in self._theory_features(
            group, {x.removesuffix("2") for x in roles} - {"data"}
        )

    @property
    def has_released_theory(self) -> bool:
        """Whether the config was valid before there were window functions.

        Its requests without Ω then had no theory. So they keep the sample covariance in their fits,
        and a theory of theirs that is not positive definite does not stop the run.
        """
        if not self.theory or self.theory.stated("integrals", "power", "pk"):
            return False
        lacks_phi = any(rules.NO_PHI in x.features for x in self.resolved.values())
        return lacks_phi or not all(map(self.uses_windows, self.groups_with(rules.THEORY)))

    @property
    def near_jackknives(self) -> dict[str, list[str]]:
        """The groups with far pairs whose theory a jackknife of the near pairs can calibrate."""
        groups = self.groups_with(rules.THEORY) if self.theory and self.jackknife else {}
        methods = {name: [self.resolved[x].method for x in parts] for name, parts in groups.items()}
        return {
            name: groups[name]
            for name, each in methods.items()
            if any(x.far for x in each)
            and not (self.rsd_axis(each[0].los) or self.shell_layouts.keys() & groups[name])
        }

    def obstacle(self, group: str, kind: str) -> str | None:
        """Returns the reason why a group cannot have this `kind` of covariance, or None."""
        names, is_theory = self.groups[group], kind == rules.THEORY
        requests, tracers = [self.requests[x] for x in names], self.tracers_in_use()
        uses = self._theory_features(group) if is_theory else {kind}
        for name in names:
            if message := rules.refusal(self.resolved[name].features | uses):
                return message
        if not is_theory:
            axes = {self.rsd_axis(self.resolved[name].method.los) for name in names}
            cause = "with rsd or reconstruction, a jackknife needs the top-level los"
            return cause if any(axes) else None
        on_mesh = [x for x in names if x in self.shell_layouts]
        others = (self.requests[x].estimator() for x in names if x not in on_mesh[:1])
        if on_mesh and (message := joint_refusal([*others])):
            return message
        counted = [x for x in names if self.catalogs.box or x not in on_mesh]
        methods = {self.resolved[x].method.of_count for x in counted}
        if len(methods) > 1 or len({x.region for x in requests}) > 1:
            return "a joint theory needs requests with the same los, mesh, graded and region"
        triples = (x.estimator() for x in requests if x.statistic.points == 3 and not x.is_on_mesh)
        if any(tracers != [""] or seconds_for(x) == np.inf for x in triples):
            return "the theory of a bispectrum is for the first tracer, with few enough bins"
        return None

    def with_near_radius(self, near_radius: float) -> dict[str, Any]:
        """Returns the config's settings, with this near radius in all its `joined_requests`."""
        settings = self.model_dump(mode="json", exclude_unset=True)
        for name in self.joined_requests:
            settings[self.requests[name].statistic.config_key][name]["near_radius"] = near_radius
        return settings

    @property
    def keeps_subsets(self) -> bool:
        """Whether the subsets of the randoms must be kept, since each mock's counts use them."""
        return any(x.dr == "graded" for x in self.counts) or bool(self.triple_requests)

    @property
    def has_batches(self) -> bool:
        """Whether mocks go into batches. A mock that is cut into chunks is too large for one."""
        return self.batch_minutes > 0 and self.chunks == 1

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
        resolve((), self._defaults)  # they must work together, even if no request takes them
        windowed = (
            self.spectra if {"text", "sacc"} & {*self.exports} else self.modelled(self.spectra)
        )
        velocity = self.catalogs.velocity or self.catalogs.for_data.velocity
        for name, (method, features, _) in self.resolved.items():
            request, key = self.requests[name], self._key_of(name)
            if request.region and request.region not in self.catalogs.regions:
                raise InputError(f"{key}.region: {request.region} is not in catalogs.regions")
            if name in windowed and (cause := rules.refusal({*features, rules.WINDOW})):
                raise InputError(f"{key}: {cause}")
            if velocity and self.rsd_axis(method.los):
                raise InputError(f"{key}: catalogs.velocity is along the top-level los alone")
        if large := [x for parts in self.joint.values() for x in parts if x in self.oversized]:
            raise InputError(
                f"joint: {large[0]} has over {MOST_ELEMENTS:,} bins, and no covariance"
            )
        for method, estimators in self.counts.items():
            with naming_keys(" and ".join(map(self._key_of, estimators))):
                layout = Layout.for_request(**self.layout_settings(method))
            for name, estimator in estimators.items():
                with naming_keys(self._key_of(name)):
                    estimator.check(layout)
        if self.mesh_cell and not any(x.dr == "mesh" for x in self.counts):
            resolve((), self._defaults | {"mesh_cell": self.mesh_cell})
        if len({x.near_radius for x in self.joined_requests.values()} - {None}) > 1:
            raise InputError("spectra: all that give a near_radius must give the same one")
        if len({x.like for x in self.joined_requests.values()} - {None}) > 1:
            raise InputError("spectra: all that give a like must give the same one")
        for observed, role in itertools.product([False, True], ["data", "randoms"]):
            with naming_keys(
                "catalogs" + ".for_data" * observed + ", for the randoms" * (role != "data")
            ):
                self.recipe(observed, role)
        return self

    @model_validator(mode="after")
    def _can_reconstruct(self) -> Self:
        if not self.reconstruction:
            return self
        with naming_keys("reconstruction"):
            if self.stretch and self.reconstruction.write:
                raise InputError("write takes no stretch: stretch the catalogues before")
            if self.catalogs.given & {"shifted", "shifted2"}:
                raise InputError("it makes the shifted randoms, so leave catalogs.shifted out")
            if ("2" in self.tracers_in_use()) != (self.reconstruction.bias2 is not None):
                raise InputError("give bias2 if a request has the second tracer, and only then")
            for tracer in self.tracers_in_use():
                self.reconstruction.settings(tracer).check(bool(self.catalogs.box))
        return self

    @property
    def bao_requests(self) -> list[str]:
        """The requests whose BAO are fitted."""
        return list(self.bao.requests or self.spectra | self.correlations) if self.bao else []

    @model_validator(mode="after")
    def _can_fit_bao(self) -> Self:
        if self.bao and not (known := self.spectra | self.correlations):
            raise InputError("bao: it fits spectra and correlations, and there are none")
        for name in self.bao_requests:
            if name not in known:
                raise InputError(f"bao.requests: name some of {', '.join(known)}, and not {name}")
            assert self.bao
            request, features = self.estimators[name], self.resolved[name].features
            span = getattr(self.bao, f"{(variable := request.result.variable)}_range")
            try:
                rules.check({*features, rules.WINDOW})
                wanted = span, self.bao.ells, self.bao.isotropic
                bins_for_bao(request.bins, request.ells, variable, *wanted)
            except InputError as error:
                hint = ". To fit only some requests, give bao.requests" * (len(known) > 1)
                raise InputError(f"bao, for {name}: {error}{hint}") from None
        return self

    @model_validator(mode="after")
    def _analysis_can_be_made(self) -> Self:
        for kind in self.covariances:
            causes = [self.obstacle(name, kind) for name in self.groups]
            is_of_use = self.has_released_theory if kind == rules.THEORY else self.near_jackknives
            if all(causes) and not is_of_use:
                cause = next(iter(causes), "every request has too many bins")
                can_calibrate = kind == rules.JACKKNIFE and self.joined_requests and not self.theory
                hint = " With `theory:` added, a jackknife of the near pairs calibrates that."
                raise InputError(f"{kind}: {cause}" + hint * bool(can_calibrate))
        if self.model and self.model.r_range and not self.correlations:
            raise InputError("model.r_range is for the fit of ξ, but there are no correlations")
        for key in ("xi", "power") if self.theory else ():
            if len(getattr(self.theory, key)) not in (0, 3 if self.tracers_in_use()[1:] else 1):
                raise InputError(
                    f"theory.{key}: give one file, or for two tracers three: 11, 12 and 22"
                )
        if self.model and self.model.requests:
            parts = {*self.spectra, *(self.correlations if self.model.r_range else ())}
            known = [name for name, each in self.groups.items() if parts >= {*each}]
            if unknown := {*self.model.requests} - {*known}:
                raise InputError(
                    f"model.requests: {min(unknown)} cannot be fitted. Name some of "
                    f"{', '.join(known)}; a correlation needs model.r_range"
                )
        if self.model and self.model.mean and not self.catalogs.mocks:
            raise InputError("model.mean needs catalogs.mocks")
        if unknown := self.matrices.keys() - self.groups.keys():
            raise InputError(f"matrices.{min(unknown)}: name one of {', '.join(self.groups)}")
        if self.jackknife and self.jackknife < 2 * (regions := len(self.catalogs.regions)):
            raise InputError(f"jackknife: {regions} regions need at least {2 * regions}, two each")
        kinds = {
            "pycorr": self.bin_layouts,
            "lsstypes": self.spectra | self.correlations | self.bispectra,
        }
        if idle := [x for x in self.exports if x in kinds and not kinds[x]]:
            raise InputError(f"export: {idle[0]} takes none of this config's statistics")
        return self

    def _key_of(self, name: str) -> str:
        return f"{self.requests[name].statistic.config_key}.{name}"

    def check_roles(self, roles: set[str]) -> None:
        """Refuses the `roles` of files that a request cannot take. A table of mocks adds roles."""
        kinds = {role.removesuffix("2") for role in roles}
        for each in self.resolved.values():
            if "shifted" in kinds and each.method.far and each.method.dr == "mesh":
                raise InputError("with shifted randoms in a table of mocks, set `mesh: false`")
            rules.check(each.features | kinds)
        for group in self.groups_with(rules.THEORY) if self.theory else ():
            rules.check(self._theory_features(group, kinds - {"data"}))

    def layout_settings(self, count: Method) -> dict[str, Any]:
        """Returns the arguments of `Layout.for_request` that suit all requests of one count."""
        estimators = list(self.counts[count].values())
        if not estimators:  # no moment table is counted, but the costs are estimated at its radius
            radius = min((x.edges[-1] for x in self.bin_layouts.values()), default=_UNUSED_RADIUS)
            radius = min(radius, min(count.box or [np.inf]) / 2)
            estimators = [XiEstimator(np.array([[0, radius]]), (0,), "none")]
        geometry = {"los": count.los, "box": count.box, "orders": self.mu_orders}
        return layout_settings(estimators) | geometry

    def rsd_axis(self, los: str) -> str | None:
        """Returns `los` if a box is shifted or reconstructed along it, unless it is the default."""
        is_shifted = self.catalogs.rsd is not None or self.catalogs.for_data.rsd is not None
        is_shifted |= bool(self.reconstruction and self.catalogs.box)
        usual = self.los or default_sight(self.catalogs.sides)
        return los if is_shifted and los != usual else None

    def reading(self, observed: bool, role: str, axis: str | None = None) -> ReadOptions:
        """Returns the keywords of `read_catalog` for one role of a member, such as "randoms".

        `observed` is true for the observed catalogue. If it shares the mocks' randoms, those are
        read with the mocks' options. `axis` comes from `rsd_axis`.
        """
        shares = role.startswith("randoms") and not self.catalogs.observed_has_own_randoms
        own = observed and not (shares and self.catalogs.mocks)
        given = dict(self.catalogs.observed() if own else self.catalogs)
        axis = axis or (self.los and self.los[-1])  # with several axes, a job sets each in turn
        given |= {"axis": None if given["rsd"] is None else axis, "seed": self.seed}
        return options_for_role(role, given)

    def recipe(self, observed: bool, role: str) -> Recipe:
        return Recipe(self.cosmology, self.reading(observed, role), self.catalogs.box)

    def regions_of(self, request: RequestSection) -> list[str]:
        """Returns the regions that a request combines. Without regions there is one, unnamed."""
        return [request.region] if request.region else self.catalogs.regions or [""]

    def tracers_of(self, request: RequestSection) -> tuple[int, int]:
        return request.tracers or (1, 2 if self.catalogs.has_second else 1)

    def tracers_in_use(self) -> list[str]:
        """Returns the tracers that some request uses, as the endings of their roles: "" or "2"."""
        used = {tracer for each in self.requests.values() for tracer in self.tracers_of(each)}
        return ["2" * (tracer == 2) for tracer in sorted(used)]
