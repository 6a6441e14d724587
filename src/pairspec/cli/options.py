"""Makes flags from the declared options, and helps a command to sort out what the user gave."""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import click

from pairspec.options import Option, options_of

Command: TypeAlias = Callable[..., Any]
Decorator: TypeAlias = Callable[[Command], Command]


def flags(source: Any, *names: str, hidden: Collection[str] = ()) -> Decorator:
    """Gives a command a flag for each option that `source` declares, or only for these `names`.

    A flag that the user leaves out has the value None, so that the Python function applies its own
    default. A command that refuses some options has them `hidden`, and can then say why.
    """
    options = options_of(source)
    chosen = names or [name for name, option in options.items() if option.flag]
    return together(*(_flag(name, options[name], name in hidden) for name in chosen))


def _flag(name: str, option: Option, hidden: bool) -> Decorator:
    kind = option.types[0] if option.types in ([bool], [int], [float]) else str
    default = option.default
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
    remark = "" if default is None or kind is bool else f"  [default: {shown}]"
    settings: dict[str, Any] = {"is_flag": True, "default": None} if kind is bool else {}
    return click.option(
        "/".join(map(flag_name, filter(None, [name, option.opposite]))),
        type=click.Choice(list(option.choices)) if option.choices else kind,
        metavar=option.metavar,
        multiple=option.repeatable,
        required=option.required,
        hidden=hidden,
        help=option.help + " Repeatable." * option.repeatable + remark,
        **settings,
    )


def output_flag(text: str) -> Decorator:
    """Gives a command that writes one file the flag -o, with this help `text`."""
    return click.option("-o", "--output", metavar="FILE", required=True, help=text)


pk_column_flag = click.option(
    "--pk-column", metavar="NAME", help="The column of P in that file, if it has several."
)


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def together(*options: Decorator) -> Decorator:
    """Returns one decorator for many options. The help lists them in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Removes these options, and returns those of them that the user gave."""
    return given({name: options.pop(name, None) for name in names})


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Returns the options that the user gave. Click gives None or () for the others."""
    return {name: value for name, value in options.items() if value not in (None, ())}
