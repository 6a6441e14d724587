"""Options are declared once, as a type with an `Option` attached.

    seed: Annotated[int | None, Option("The seed of the subsets.", default=0)]

Such a line stands in a `TypedDict` of keywords, or in a function's signature. `with_options` makes
the Python keyword and its documentation from it, `cli.options.flags` makes the flag and its help,
and `workflow.config.keys.with_keys` makes the config key and its JSON schema.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, wraps
from inspect import Parameter
from types import NoneType, UnionType
from typing import Annotated, Any, ParamSpec, TypeVar, Union, get_args, get_origin

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Option:
    """The description of one option.

    Attributes:
        help: Whole sentences, which must suit a flag, a keyword and a config key alike.
        metavar: What stands for the value in the command line's help, such as FILE.
        default: The value that is used if the option is not given.
        choices: The texts that are allowed, if they are few.
        limits: Bounds on a number in a config, under pydantic's names: gt, ge, lt and le.
        parse: Takes any form of the value, such as "0,2" or [0, 2], and returns one fixed form.
        repeatable: Whether the flag may be given several times.
        opposite: The name of a second flag, which sets a switch to false.
        flag: False if the command line has no flag for this option.
        key: False if a config has no key for this option.
        hint: The declared type. `options_of` fills it in.
        required: Whether the option must be given. `options_of` fills it in.
    """

    help: str
    metavar: str | None = None
    default: Any = None
    choices: Collection[str] = ()
    limits: Mapping[str, Any] = field(default_factory=dict)
    parse: Callable[[Any], Any] | None = None
    repeatable: bool = False
    opposite: str | None = None
    flag: bool = True
    key: bool = True
    hint: Any = None
    required: bool = False

    @property
    def types(self) -> list[Any]:
        """The types that a value may have, without None."""
        is_union = get_origin(self.hint) in (Union, UnionType)
        return [x for x in get_args(self.hint) if x is not NoneType] if is_union else [self.hint]


@cache
def options_of(source: Any) -> dict[str, Option]:
    """Returns the options that a `TypedDict` or a function declares, by name."""
    options: dict[str, Option] = {}
    source = inspect.unwrap(source)
    for name, hint in source.__annotations__.items():
        if name == "options":  # this is `**options: Unpack[SomeOptions]`
            options |= options_of(get_args(hint)[0])
        elif option := _option_in(hint):
            if inspect.isfunction(source):
                default = source.__kwdefaults__.get(name)  # type: ignore[union-attr]
                option = option if default is None else replace(option, default=default)
                required = name not in source.__kwdefaults__  # type: ignore[operator]
            else:
                required = name in source.__required_keys__
            options[name] = replace(option, required=required)
    return options


def with_options(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Shows a function's options in its signature and docstring, and refuses unknown keywords."""
    declared, signature = options_of(function), inspect.signature(function)
    options = dict(sorted(declared.items(), key=lambda item: not item[1].required))
    others = [x for x in signature.parameters.values() if x.name not in (*options, "options")]
    defaults = {name: Parameter.empty if x.required else x.default for name, x in options.items()}
    keywords = [Parameter(name, Parameter.KEYWORD_ONLY, default=x) for name, x in defaults.items()]
    # Written out, the types of arrays would make the signature too long to read.
    others = [x.replace(annotation=Parameter.empty) for x in others]
    signature = signature.replace(parameters=[*others, *keywords])

    @wraps(function)
    def checked(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
        signature.bind(*arguments, **named)  # raises TypeError, as any Python function would
        return function(*arguments, **named)

    entries = (
        textwrap.fill(
            f"{name}: {option.help}", 96, initial_indent="    ", subsequent_indent=" " * 8
        )
        for name, option in options.items()
    )
    checked.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:\n" + "\n".join(entries)
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


def _option_in(hint: Any) -> Option | None:
    """Finds the `Option` in a type, also within `Required[...]` or `... | None`."""
    if get_origin(hint) is Annotated:
        return replace(hint.__metadata__[0], hint=hint.__origin__)  # type: ignore[no-any-return]
    return next(filter(None, map(_option_in, get_args(hint))), None)
