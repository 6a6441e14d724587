"""The section `catalogs` of a config: the files, and how they are read."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StringConstraints, field_validator, model_validator

from pairspec.base import InputError
from pairspec.catalog.box import AUTO, Box
from pairspec.counting.options import CountOptions
from pairspec.files.presets import PIP_PRESETS
from pairspec.files.read_options import CosmologyOptions, ReadOptions, check_second_weights
from pairspec.options import options_of
from pairspec.workflow.config.keys import Files, Name, Section, with_keys

# The data and their randoms must agree on these options.
_SHARED = ("z_range", "fkp_power", *options_of(CosmologyOptions))
# The roles of the files that go with a member's data.
COMPANIONS = ("randoms", "randoms2", "shifted", "shifted2", "angular_weights", "parent", "parent2")
# Those that give angular upweights. One such file may serve all regions.
WHOLE_SKY = ("angular_weights", "parent", "parent2")
_ANY_BOX = (1e9, 1e9, 1e9)


def _as_ids(ids: Any) -> Any:
    """Takes a list of ids, or their number N, which stands for the ids 0 to N − 1."""
    if type(ids) is int:
        return [str(number) for number in range(ids)]
    if isinstance(ids, list) and not all(isinstance(id_, str) for id_ in ids):
        raise InputError("put each id in quotes, since YAML reads 010 as 8; or give their number")
    return ids


Id = Annotated[str, StringConstraints(pattern=r"^[^/]+$")]
Ids = Annotated[list[Id], Field(min_length=1), BeforeValidator(_as_ids, int | list[str])]
Joined = Annotated[Files, Field(min_length=1)]


@with_keys(ReadOptions)
class Reading(Section):
    """The files that go with a catalogue, and the options for reading files."""

    randoms: Files = []
    """The randoms of a survey. With {id} in the path, each mock has its own."""
    randoms2: Files = []
    """The randoms of the second tracer."""
    shifted: Files = []
    """After reconstruction, the displaced randoms. Each mock has its own, so the path has {id}."""
    shifted2: Files = []
    """The displaced randoms of the second tracer."""
    angular_weights: Annotated[Files, Field(max_length=1)] = []
    """A table of angular upweights. With {id} in the path, each mock has its own."""
    parent: Files = []
    """In place of angular_weights: all targets, from which the upweights are measured."""
    parent2: Files = []
    """All targets of the second tracer."""

    @field_validator("*")
    @classmethod
    def _not_empty(cls, value: Any) -> Any:
        if value == "":
            raise InputError("the text is empty: give a value, or leave the key out")
        return value


@with_keys(CountOptions, "box")
class Catalogs(Reading):
    """The catalogues to measure, and how their files are read."""

    data: Joined | None = None
    """The observed catalogue. The files of a list are joined."""
    mocks: Joined | None = None
    """A path with {id}, which finds all the mocks, or a list of such paths whose files are joined;
    or a table with the columns id and path."""
    ids: Ids | None = None
    """The ids of the mocks, or their number. By default, those of all files that match."""
    data2: Joined | None = None
    """The observed catalogue of a second tracer."""
    mocks2: Joined | None = None
    """A path with {id} for the mocks of a second tracer."""
    regions: list[Name] = []
    """Parts of the survey that are counted apart, such as NGC and SGC. Each path needs {region}."""
    for_data: Reading = Reading()
    """Randoms and reading options that apply to the observed catalogue only."""

    @property
    def is_table(self) -> bool:
        """Whether `mocks` names a table of mocks, and not a pattern of paths."""
        return self.mocks is not None and "{id}" not in self.mocks[0]

    @property
    def sides(self) -> Box | None:
        """The sides of the box. `Manifest.resolve` reads those of "auto" from the files.

        Until then such a box is taken to be so large that it allows any request.
        """
        return _ANY_BOX if self.box == AUTO else self.box

    @property
    def has_second(self) -> bool:
        """Whether the config names a second tracer."""
        return bool(self.data2 or self.mocks2)

    @property
    def observed_has_own_randoms(self) -> bool:
        return bool(self.for_data.randoms or self.for_data.randoms2)

    @property
    def given(self) -> set[str]:
        """The names of the `COMPANIONS` that any member has, and likewise of bits and values."""
        sections = [self] * bool(self.mocks) + [self.observed()] * bool(self.data)
        names = (*COMPANIONS, "bitweights", "values", "values2")
        return {x for x in names for each in sections if getattr(each, x) not in ([], None, "none")}

    def observed(self) -> "Catalogs":
        """Returns this section with the settings of `for_data` in place of the general ones."""
        return self.model_copy(update=self.for_data.model_dump(exclude_unset=True))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        observed = self.observed()
        if not (self.data or self.mocks):
            raise InputError("give data, mocks or both")
        for section in (self, observed):
            check_second_weights(dict(section), self.has_second or self.is_table)
        if self.for_data != Reading() and not self.data:
            raise InputError("for_data needs data")
        if (self.data2 and not self.data) or (self.mocks2 and not self.mocks):
            raise InputError("data2 needs data, and mocks2 needs mocks")
        surveyed = self.randoms or self.randoms2 or observed.randoms or self.regions
        if bool(surveyed) if self.box else not (observed.randoms or self.is_table):
            raise InputError("give either randoms, for a survey, or box, which has no regions")
        if self.randoms2 and bool(self.for_data.randoms) != bool(self.for_data.randoms2):
            raise InputError("for_data needs both randoms and randoms2, or neither")
        own_keys = self.for_data.model_fields_set
        keys = sorted(key for key in own_keys if key in _SHARED or key.startswith("random_"))
        if observed.preset in PIP_PRESETS and bool(observed.bitweights) != bool(self.bitweights):
            keys.append("bitweights")
        if keys and self.mocks and self.randoms and not self.observed_has_own_randoms:
            raise InputError(
                f"for_data.{keys[0]} bears on the randoms too, so give for_data.randoms; they may "
                "be the mocks' files"
            )
        if not self.box and (self.rsd is not None or observed.rsd is not None):
            raise InputError("rsd is for periodic boxes")
        if self.mocks and len(self.mocks) > 1 and not all("{id}" in x for x in self.mocks):
            raise InputError("a list of mocks joins files for each mock, so each path needs {id}")
        if self.ids and (self.is_table or not self.mocks):
            raise InputError("ids needs mocks with {id}, as in mocks/mock_{id}.fits")
        if self.ids and len(set(self.ids)) < len(self.ids):
            raise InputError("ids: an id is given twice")
        if not all("{id}" in path for path in self.mocks2 or ()):
            raise InputError("mocks2 needs {id}, as in mocks/elg_{id}.fits")
        own = [*(self.data2 or ()), *(x for role in COMPANIONS for x in getattr(observed, role))]
        own = [*self.data, *own] if self.data else []
        if any("{id}" in path for path in own):
            roles = (x for x in COMPANIONS if "{id}" in "".join(getattr(observed, x)))
            role = next(roles, "randoms")
            raise InputError(f"the observed catalogue has no {{id}}: give its {role} in for_data")
        for role in ("shifted", "shifted2", "parent", "parent2") if self.mocks else ():
            if not all("{id}" in path for path in getattr(self, role)):
                raise InputError(
                    f"{role}: each mock has its own, so the path needs {{id}}. That of the "
                    "observed catalogue goes in for_data"
                )
        if len(set(self.regions)) < len(self.regions):
            raise InputError("regions: a name is given twice")
        mocks = [*(() if self.is_table else self.mocks or ()), *(self.mocks2 or ())]
        whole = {x for each in (self, observed) for role in WHOLE_SKY for x in getattr(each, role)}
        for path in (*own, *mocks, *(x for role in COMPANIONS for x in getattr(self, role))):
            if bool(self.regions) != ("{region}" in path) and not (self.regions and path in whole):
                raise InputError(f"{path}: with regions every path needs {{region}}, and only then")
        return self
