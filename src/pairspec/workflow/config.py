"""The workflow's config: one typed model, whose errors name the key."""

import itertools
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    StringConstraints,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from pairspec.api.options import check_mesh_options
from pairspec.base import InputError
from pairspec.bins import as_bispectrum_ells, as_ells
from pairspec.catalog import Box, Cosmology, as_box
from pairspec.counting import Layout
from pairspec.counting.randoms import MOST_SUBSETS
from pairspec.covariance.jackknife import MOST_REGIONS
from pairspec.estimators import BispectrumEstimator, Estimator, demand_of
from pairspec.files import resolve_bins
from pairspec.files.paths import reading
from pairspec.files.recipe import OWN_TO_RANDOMS, ReadOptions, Recipe, options_for
from pairspec.files.text import open_text
from pairspec.workflow.stages import bispectrum_of, estimator_of


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_ids(ids: Any) -> Any:
    if type(ids) is int:
        return [str(number) for number in range(ids)]
    if isinstance(ids, list) and not all(isinstance(id_, str) for id_ in ids):
        raise InputError("put each id in quotes, since YAML reads 010 as 8; or give their number")
    return ids


def _as_rows(bins: Any, info: ValidationInfo) -> Any:
    if isinstance(bins, int | float):  # YAML reads 1:10:1 as a number in base 60
        raise InputError(f'put the bins in quotes, as in "0.05:1:0.05"; these were read as {bins}')
    return resolve_bins(bins, str(info.field_name)).tolist()


Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.+-]*$")]
Text = Annotated[str, StringConstraints(min_length=1)]
Id = Annotated[str, StringConstraints(pattern=r"^[^/]+$")]
File = Annotated[Text, AfterValidator(os.path.expanduser)]
Files = Annotated[list[File], BeforeValidator(_as_list)]
Bins = Annotated[list[list[float]], BeforeValidator(_as_rows)]
Formula = Annotated[Text, BeforeValidator(lambda x: str(x) if type(x) in (int, float) else x)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Reading(Section):
    """What the observed catalogue may have otherwise than the mocks."""

    randoms: Files = []
    randoms2: Files = []
    preset: Text | None = None
    table: Formula | None = None
    columns: Text | None = None
    random_columns: Text | None = None
    weight: Formula | None = None
    random_weight: Formula | None = None
    select: Formula | None = None
    random_select: Formula | None = None
    z_range: Text | list[float] | None = None
    fkp_power: float | None = None
    length_unit: Text | None = None
    hubble: float | None = None
    rsd: float | None = None
    velocity: Formula | None = None


class Catalogs(Reading):
    data: File | None = None
    mocks: File | None = None
    ids: Annotated[list[Id], BeforeValidator(_as_ids), Field(min_length=1)] | None = None
    data2: File | None = None
    mocks2: File | None = None
    box: Annotated[Box, BeforeValidator(as_box)] | None = None
    regions: list[Name] = []
    for_data: Reading = Reading()

    @property
    def is_table(self) -> bool:
        return self.mocks is not None and "{id}" not in self.mocks

    @property
    def has_second(self) -> bool:
        return bool(self.data2 or self.mocks2)

    @property
    def observed_has_own_randoms(self) -> bool:
        return bool(self.for_data.randoms or self.for_data.randoms2)

    def observed(self) -> "Catalogs":
        """These keys, as they hold for the observed catalogue."""
        return self.model_copy(update=self.for_data.model_dump(exclude_unset=True))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        observed = self.observed()
        if not (self.data or self.mocks):
            raise InputError("give data, mocks or both")
        if self.for_data != Reading() and not self.data:
            raise InputError("for_data needs data")
        if (self.data2 and not self.data) or (self.mocks2 and not self.mocks):
            raise InputError("data2 needs data, and mocks2 needs mocks")
        surveyed = self.randoms or self.randoms2 or observed.randoms or self.regions
        if bool(surveyed) if self.box else not (observed.randoms or self.is_table):
            raise InputError("give either randoms, for a survey, or box, which has no regions")
        if self.randoms2 and bool(self.for_data.randoms) != bool(self.for_data.randoms2):
            raise InputError("for_data needs both randoms and randoms2, or neither")
        reweighting = {"z_range", "fkp_power", *(f"random_{key}" for key in OWN_TO_RANDOMS)}
        keys = sorted(reweighting & self.for_data.model_fields_set)
        if keys and self.mocks and self.randoms and not self.observed_has_own_randoms:
            raise InputError(
                f"for_data.{keys[0]} bears on the randoms too, so give for_data.randoms; they may "
                "be the mocks' files"
            )
        if not self.box and (self.rsd is not None or observed.rsd is not None):
            raise InputError("rsd is for periodic boxes")
        if self.ids and "{id}" not in (self.mocks or ""):
            raise InputError("ids needs mocks with {id}, as in mocks/mock_{id}.fits")
        if self.ids and len(set(self.ids)) < len(self.ids):
            raise InputError("ids: an id is given twice")
        if self.mocks2 and "{id}" not in self.mocks2:
            raise InputError("mocks2 needs {id}, as in mocks/elg_{id}.fits")
        own = [self.data, self.data2, *observed.randoms, *observed.randoms2] if self.data else []
        if any("{id}" in path for path in own if path):
            raise InputError("the observed catalogue has no {id}: give its randoms in for_data")
        if len(set(self.regions)) < len(self.regions):
            raise InputError("regions: a name is given twice")
        paths = [*own, None if self.is_table else self.mocks, self.mocks2]
        for path in filter(None, [*paths, *self.randoms, *self.randoms2]):
            if bool(self.regions) != ("{region}" in path):
                raise InputError(f"{path}: with regions every path needs {{region}}, and only then")
        return self


class Statistic(Section):
    key: ClassVar[str]  # of the config
    folder: ClassVar[str]

    ells: Annotated[tuple[int, ...], BeforeValidator(as_ells)] = (0, 2, 4)
    phi: str = "spline"
    tracers: tuple[Literal[1, 2], Literal[1, 2]] | None = None
    region: Name | None = None

    @model_validator(mode="after")
    def _valid(self) -> Self:
        if self.tracers == (2, 1):
            raise InputError("tracers must be [1, 1], [1, 2] or [2, 2]")
        self.estimator(None)
        return self

    def request(self) -> dict[str, Any]:
        values = self.model_dump(exclude={"tracers", "region"})
        return {"bins" if key in ("k", "r") else key: value for key, value in values.items()}

    def estimator(self, box: Box | None) -> Estimator[Any]:
        """What it asks of the pairs."""
        return estimator_of(self.request())


class Spectrum(Statistic):
    key, folder = "spectra", "power"

    r0: PositiveFloat
    k: Bins
    r0_dk: PositiveFloat | None = None


class Correlation(Statistic):
    key, folder = "correlations", "xi"

    r: Bins


class Bispectrum(Statistic):
    key, folder = "bispectra", "bispectrum"

    r0: PositiveFloat
    k: Bins
    ells: Annotated[tuple[int, ...], BeforeValidator(as_bispectrum_ells)] = (0, 1, 2, 3, 4)

    @property
    def triples(self) -> BispectrumEstimator:
        return bispectrum_of(self.request())

    def estimator(self, box: Box | None) -> Estimator[Any]:
        return self.triples.pairs(box)


class Theory(Section):
    catalog: Text | None = None  # whose footprint, density and ξ; in quotes, or 010 would be 8
    xi: Files = []
    alpha: PositiveFloat | None = None
    noise: PositiveFloat = 0.05
    jobs: Annotated[int, Field(ge=1, le=100)] = 1


class Camb(Section):
    redshift: Annotated[float, Field(ge=0)]
    omega_m: PositiveFloat
    omega_b: PositiveFloat
    h: PositiveFloat
    n_s: PositiveFloat
    sigma8: PositiveFloat
    nonlinear: bool = False


class Model(Section):
    pk: File | None = None
    camb: Camb | None = None
    bias: PositiveFloat = 2.0  # these three make the forecast, and start the fit
    beta: Annotated[float, Field(ge=0)] = 0.4
    sigma_fog: Annotated[float, Field(ge=0)] = 3.0
    fixed: list[Literal["bias", "beta", "sigma_fog"]] = []
    k_range: tuple[float, float] | dict[int, tuple[float, float]] | None = None
    ells: Annotated[tuple[int, ...], BeforeValidator(as_ells)] | None = None
    covariance: Literal["sample", "theory"] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.pk is None) == (self.camb is None):
            raise InputError("give either pk or camb")
        return self


class Config(Section):
    output: File = "results"
    catalogs: Catalogs
    cosmology: Cosmology | None = None
    spectra: dict[Name, Spectrum] = {}
    correlations: dict[Name, Correlation] = {}
    bispectra: dict[Name, Bispectrum] = {}
    joint: dict[Name, Annotated[list[Name], Field(min_length=2)]] = {}
    theory: Theory | None = None
    jackknife: Annotated[int, Field(ge=3, le=MOST_REGIONS)] | None = None
    model: Model | None = None
    export: Literal["text", "sacc"] | None = None
    los: str | None = None
    mu_orders: int | None = None
    subsets: Annotated[int, Field(ge=1, le=MOST_SUBSETS)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    graded: bool = False
    mesh: bool = False
    mesh_cell: PositiveFloat | None = None
    chunks: Annotated[int, Field(ge=1, le=1000)] = 1
    ranks: PositiveInt = 1
    threads: PositiveInt = 1
    batch_minutes: Annotated[float, Field(ge=0)] = 15

    @property
    def statistics(self) -> dict[str, Statistic]:
        return {**self.spectra, **self.correlations, **self.bispectra}

    @property
    def groups(self) -> dict[str, list[str]]:
        """The statistics in each covariance."""
        return {name: [name] for name in self.statistics} | self.joint

    @property
    def two_point_groups(self) -> dict[str, list[str]]:
        """Those for which there is a theory, and a jackknife."""
        return {name: x for name, x in self.groups.items() if not self.bispectra.keys() & x}

    @property
    def keeps_subsets(self) -> bool:
        """Whether each mock needs them, and not only RR."""
        return self.graded or bool(self.bispectra)

    @property
    def has_batches(self) -> bool:
        """A mock that is cut into chunks is too large for a batch."""
        return self.batch_minutes > 0 and self.chunks == 1

    @property
    def estimators(self) -> dict[str, Estimator[Any]]:
        return {name: x.estimator(self.catalogs.box) for name, x in self.statistics.items()}

    @model_validator(mode="before")
    @classmethod
    def _bare_theory(cls, values: Any) -> Any:
        """In YAML, `theory:` with nothing under it is null; it still asks for the theory."""
        bare = isinstance(values, Mapping) and values.get("theory", False) in (None, True)
        return {**values, "theory": {}} if bare else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.statistics:
            raise InputError("spectra: give at least one, or an entry of correlations or bispectra")
        names = [*self.spectra, *self.correlations, *self.bispectra, *self.joint, "job_times"]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"spectra, correlations, bispectra and joint: the name {twice[0]} is taken"
            )
        for name, parts in self.joint.items():
            if len(set(parts) & self.statistics.keys()) < len(parts):
                known = ", ".join(self.statistics)
                raise InputError(f"joint.{name}: list some of {known}, each once")
        for name, statistic in self.statistics.items():
            key = f"{statistic.key}.{name}"
            if statistic.region and statistic.region not in self.catalogs.regions:
                raise InputError(f"{key}.region: {statistic.region} is not in catalogs.regions")
            if name in self.bispectra and self.tracers_of(statistic) == (1, 2):
                raise InputError(f"{key}.tracers: a bispectrum is of one, [1, 1] or [2, 2]")
            try:
                statistic.estimator(self.catalogs.box)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        layout = Layout.serving(**self.table())
        for estimator in self.estimators.values():
            estimator.check(layout)
        for observed, randoms in itertools.product([False, True], repeat=2):
            try:
                Recipe(self.cosmology, self.reading(observed, randoms))
            except InputError as error:
                raise InputError(f"catalogs{'.for_data' * observed}: {error}") from None
        return self

    @model_validator(mode="after")
    def _covariances_can_be_made(self) -> Self:
        if (self.theory or self.jackknife) and not self.two_point_groups:
            raise InputError("theory and jackknife are for spectra and correlations, not bispectra")
        two = len(self.tracers_in_use()) > 1
        plain = self.catalogs.box is None and not self.catalogs.regions and self.los != "firstpoint"
        if self.jackknife and not (plain and self.tracers_in_use() == [""]):
            raise InputError(
                "jackknife takes one tracer in one region of a survey, with the default los"
            )
        if self.graded and (self.jackknife or self.catalogs.box):
            raise InputError("graded is for a survey's randoms, and cannot be had with a jackknife")
        if self.theory and len(self.theory.xi) not in (0, 3 if two else 1):
            raise InputError("theory.xi: give one file, or for two tracers three: 11, 12 and 22")
        if self.theory and two and self.catalogs.regions:
            raise InputError("theory takes two tracers, or several regions, but not both")
        return self

    @model_validator(mode="after")
    def _mesh_can_be_had(self) -> Self:
        given = {key for key in ("mesh", "mesh_cell", "graded", "jackknife") if getattr(self, key)}
        check_mesh_options(given | {"box"} if self.catalogs.box else given)
        return self

    def table(self) -> dict[str, Any]:
        """The arguments of `Layout.serving` with which one count serves every statistic."""
        demand = demand_of(list(self.estimators.values()))
        return demand | {"los": self.los, "box": self.catalogs.box, "orders": self.mu_orders}

    def reading(self, observed: bool, randoms: bool) -> ReadOptions:
        """The keywords of `read_catalog`. Shared randoms are read as the mocks have them."""
        own = observed and (
            self.catalogs.observed_has_own_randoms or not randoms or not self.catalogs.mocks
        )
        given = dict(self.catalogs.observed() if own else self.catalogs)
        return options_for(randoms, given | {"axis": None if given["rsd"] is None else self.los})

    def regions_of(self, statistic: Statistic) -> list[str]:
        return [statistic.region] if statistic.region else self.catalogs.regions or [""]

    def tracers_of(self, statistic: Statistic) -> tuple[int, int]:
        return statistic.tracers or (1, 2 if self.catalogs.has_second else 1)

    def tracers_in_use(self) -> list[str]:
        """As the endings of their roles."""
        used = {tracer for each in self.statistics.values() for tracer in self.tracers_of(each)}
        return ["2" * (tracer == 2) for tracer in sorted(used)]

    def names_tracers(self) -> bool:
        return all(statistic.tracers for statistic in self.statistics.values())


def parse_config(values: Mapping[str, Any], source: str = "config") -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"]))
            unknown = fault["type"] in ("extra_forbidden", "unexpected_keyword_argument")
            message = "no such key" if unknown else fault["msg"].removeprefix("Value error, ")
            faults.append(f"{key}: {message}" if key else message)
        raise InputError(f"{source}: {'; '.join(faults)}") from None


class _Loader(yaml.SafeLoader):
    """Plain YAML keeps the last of two equal keys, and so would drop a spectrum unseen."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        keys = [key.value for key, _ in node.value]
        for key, _ in node.value:
            if keys.count(key.value) > 1:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1}: {key.value} is given twice")
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    with reading(path), open_text(path) as file:
        try:
            values = yaml.load(file.read(2**24).rstrip("\x1a"), _Loader)
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys such as catalogs and spectra")
    return values


def read_config(path: Path) -> Config:
    return parse_config(read_yaml(path), str(path))
