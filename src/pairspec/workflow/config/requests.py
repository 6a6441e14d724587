"""The sections of a config that ask for statistics, such as `spectra`."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, create_model, model_validator

from pairspec.base import InputError
from pairspec.counting.options import CountOptions
from pairspec.estimators import STATISTICS, Binned, Statistic
from pairspec.files import resolve_bins
from pairspec.plan import rules
from pairspec.workflow.config.keys import Kind, Name, Section, extended, with_keys


def _as_rows(bins: Any, info: ValidationInfo) -> Any:
    if isinstance(bins, int | float):  # YAML reads 1:10:1 as a number in base 60
        raise InputError(f'put the bins in quotes, as in "0.05:1:0.05"; these were read as {bins}')
    return resolve_bins(bins, str(info.field_name)).tolist()


Bins = Annotated[list[list[float]], BeforeValidator(_as_rows, str | list[float | list[float]])]
METHOD_KEYS = "los", "mesh", "graded", "theta_cut"  # the top level has their defaults


@with_keys(CountOptions, *METHOD_KEYS, mesh=None, graded=None)
class RequestSection(Section):
    """One request for a statistic. Each statistic adds the keys of its own options."""

    statistic: ClassVar[Statistic]

    tracers: tuple[Literal[1, 2], Literal[1, 2]] | None = None
    """[1, 1], [1, 2] or [2, 2]. By default the cross of two tracers, if there are two."""
    region: Name | None = None
    """One of catalogs.regions. By default all regions are combined."""

    @model_validator(mode="after")
    def _valid(self) -> Self:
        if self.tracers == (2, 1):
            raise InputError("tracers must be [1, 1], [1, 2] or [2, 2]")
        return self

    @property
    def is_binned(self) -> bool:
        """Whether the statistic comes from histograms, and not from moment tables."""
        return issubclass(self.statistic.result, Binned)

    @property
    def is_on_mesh(self) -> bool:
        """Whether it is a bispectrum from a mesh, which needs no pairs at all."""
        return self.statistic.may_have == rules.MESH_TRIPLES and self.r0 is None

    def estimator(self) -> Any:
        return self.statistic.estimator_for(dict(self))

    def settings(self) -> dict[str, Any]:
        """Returns the request as a job gets it. `stages.estimator_of` reads it there."""
        own = self.model_dump(include=set(self.statistic.request_options))
        return {"statistic": self.statistic.name, **own}


def _requests_key(statistic: Statistic) -> Any:
    """Returns the type and the pydantic field of the key that lists requests for a statistic."""
    others = dict(statistic.request_options)
    variable = statistic.result.variable
    bins: Any = {variable: (Bins, Field(description=others.pop(variable).help))}
    section = create_model(statistic.config_key.title(), __base__=RequestSection, **bins)
    section = with_keys(statistic.options, *others)(section)
    section.statistic = statistic
    text = f"Requests for the {statistic.title}, each under a name that you choose."
    return dict[Name, section], Field({}, description=text)  # type: ignore[valid-type]


def with_requests(config: Kind) -> Kind:
    """Gives the config one key for each registered statistic."""
    keys = {x.config_key: _requests_key(x) for x in STATISTICS.values()}
    return extended(config, keys)
