"""The types of a config's keys, and the keys that are made from declared options."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, Union

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    create_model,
)

from pairspec.options import Option, options_of


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    """YAML reads the formula in `weight: 1` as a number, so turn numbers back into text."""
    return str(value) if type(value) in (int, float) else value


Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.+-]*$")]
Text = Annotated[str, StringConstraints(min_length=1)]
File = Annotated[Text, AfterValidator(os.path.expanduser)]
Files = Annotated[list[File], BeforeValidator(_as_list, str | list[str])]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    model_config["use_attribute_docstrings"] = "PAIRSPEC_DESCRIBE_KEYS" in os.environ

    def stated(self, *keys: str) -> dict[str, Any]:
        """Returns those of these keys that the user wrote, with their values."""
        return {key: getattr(self, key) for key in keys if key in self.model_fields_set}

    if TYPE_CHECKING:  # a type checker cannot see the keys that `with_keys` adds

        def __getattr__(self, name: str) -> Any: ...


Kind = TypeVar("Kind", bound=type[Section])


def with_keys(source: Any, *names: str, **defaults: Any) -> Callable[[Kind], Kind]:
    """Gives a section a key for each option that `source` declares, or only for these `names`.

    `defaults` replaces the declared defaults of some of them.
    """
    options = options_of(source)
    chosen = names or [name for name, option in options.items() if option.key]
    keys = {x: _key(options[x], defaults.get(x, options[x].default)) for x in chosen}
    return lambda section: extended(section, keys)


def extended(section: Kind, keys: Mapping[str, Any]) -> Kind:
    """Returns a section of the same name that has more `keys`, each as a type and a field."""
    return create_model(section.__name__, __base__=section, __doc__=section.__doc__, **keys)  # type: ignore[return-value]


def _key(option: Option, default: Any) -> tuple[Any, Any]:
    """Returns the type and the pydantic field of an option's key."""
    hint: Any = Union[*option.types]
    if option.parse:
        forms = str | float | (list[float | str] if list[str] in option.types else list[float])
        hint = Annotated[Any, BeforeValidator(option.parse, forms)]
    elif str in option.types:
        hint = Annotated[hint, BeforeValidator(_as_text, hint | float)]
    if option.limits:
        hint = Annotated[hint, Field(**option.limits)]
    if option.required:
        return hint, Field(description=option.help)
    # The estimators and recipes check the choices, so here they are for the schema alone.
    schema: Any = (
        {"enum": list(dict.fromkeys([*option.choices, default]))} if option.choices else None
    )
    field = Field(default, description=option.help, json_schema_extra=schema)
    return hint | None if default is None else hint, field
