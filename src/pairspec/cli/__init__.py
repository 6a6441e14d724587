"""The command line. It parses options, calls the API and reports; it computes nothing."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

import click

from pairspec import __version__
from pairspec.base import InputError, PairspecWarning, log
from pairspec.cli.repeats import check_flags

# The commands of each module, which is imported only when one of them is wanted. Each registered
# statistic has a command too.
_MODULES = {
    "measure": ["combine"],
    "reconstruct": ["reconstruct"],
    "upweights": ["upweights"],
    "covariance": ["covariance", "sample-covariance"],
    "jackknife": ["jackknife"],
    "models": ["forecast", "fit", "bao", "export"],
    "inspect": ["inspect"],
    "mock": ["mock"],
    "run": ["init", "plan", "run", "demo"],
    "hipster": ["hipster"],
    "stage": ["stage"],
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        from pairspec.estimators import STATISTICS

        return [*STATISTICS, *(name for names in _MODULES.values() for name in names)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> Any:
        for module, names in _MODULES.items():
            if cmd_name in names:
                return getattr(import_module(f"{__name__}.{module}"), cmd_name.replace("-", "_"))
        from pairspec.cli.measure import command_of
        from pairspec.estimators import STATISTICS

        return command_of(STATISTICS[cmd_name]) if cmd_name in STATISTICS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, words = super().resolve_command(ctx, args)
        if command:
            check_flags(command, words)
        return name, command, words


@click.group(cls=_Commands)
@click.version_option(__version__, prog_name="pairspec")
def cli() -> None:
    """Measure the galaxy power spectrum at every scale, by counting pairs."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Runs a command. A user's mistake gives status 2, and a failure of the machine status 1."""
    # A short job would spend a fifth of its time in searching the imported modules for garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        with _reporting():
            status = cli(
                arguments, "pairspec", standalone_mode=False, help_option_names=["-h", "--help"]
            )
        sys.exit(status)
    except click.exceptions.NoArgsIsHelpError as error:
        _fail(error.format_message(), 2)
    except click.ClickException as error:
        message = error.format_message()
        hint = ". Each file needs its own -o" * ("extra argument" in message)
        _fail(f"error: {message}{hint}", 2)
    except InputError as error:
        _fail(f"error: {error}", 2)
    except OSError as error:
        _fail(f"error: {error}", 1)
    except MemoryError:
        _fail("error: out of memory", 1)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)


@contextmanager
def _reporting() -> Iterator[None]:
    """Sends the log and warnings to standard error, as plain lines."""
    handler = logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with warnings.catch_warnings(action="default", category=PairspecWarning):
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            yield
        finally:
            log.removeHandler(handler)


def _say(message: str) -> None:
    """Writes to standard error. `click.echo` would ignore the ASCII that an MPI launcher needs."""
    print(message, file=sys.stderr, flush=True)


def _fail(message: str, status: int) -> NoReturn:
    _say(message)
    sys.exit(status)
