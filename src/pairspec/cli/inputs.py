"""The catalogues that a command is given: their flags, and how they are read."""

from pathlib import Path
from typing import Any

import click

from pairspec.base import InputError, log
from pairspec.catalog import Catalog
from pairspec.cli.options import flag_name, flags, take, together
from pairspec.cli.outputs import check_outputs
from pairspec.counting.options import check_geometry, given_names
from pairspec.files import resolve_bins
from pairspec.files.catalogs import read_with_conversions
from pairspec.files.paths import reading
from pairspec.files.read_options import ReadOptions, options_for
from pairspec.files.recipe import Recipe
from pairspec.options import options_of

randoms_flag = click.option(
    "--randoms", metavar="FILE", multiple=True, help="A survey's randoms. Repeatable."
)
catalog_flags = together(
    click.argument("data"),
    randoms_flag,
    flags(ReadOptions),
    click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
)
_READING = [name for name, option in options_of(ReadOptions).items() if option.flag]


def take_files(
    options: dict[str, Any], outputs: list[str], bins: list[str], *others: str | None
) -> dict[str, list[str]]:
    """Removes the catalogues' paths from the options, and returns them by role.

    No catalogue is read yet. The `outputs` are checked: none may be a catalogue, a file of bins or
    one of the `others` among the inputs. The options named in `bins` are turned into arrays, and
    `quiet` into the level of the log and the option `progress`.
    """
    if quiet := options.pop("quiet"):
        log.setLevel("WARNING")
    options["progress"] = not quiet
    roles = take(options, "data", "randoms", "data2", "randoms2")
    files = {role: [x] if isinstance(x, str) else list(x) for role, x in roles.items() if x}
    if "data" not in files:
        raise InputError("DATA must name a file")
    paths = [path for each in files.values() for path in each]
    for path in paths:
        with reading(path):
            Path(path).stat()
    texts = take(options, *bins)
    check_outputs(outputs, *paths, *others, *texts.values())
    options |= {name: resolve_bins(text, f"--{name}") for name, text in texts.items()}
    return files


def take_recipes(options: dict[str, Any]) -> tuple[Recipe, Recipe]:
    """Removes the reading options, and returns the recipes for the data and for the randoms."""
    chosen = take(options, *_READING)
    if "rsd" in chosen:
        if options.get("box") is None:
            raise InputError("--rsd is for periodic boxes, and needs --box")
        chosen["axis"] = options.get("los")
    return Recipe(None, options_for(False, chosen)), Recipe(None, options_for(True, chosen))


def read_catalogs(files: dict[str, list[str]], options: dict[str, Any]) -> dict[str, Catalog]:
    """Reads the files of each role, and removes the reading options from `options`."""
    check_geometry({*files, *given_names(None, options)})
    recipes, shown = take_recipes(options), options["progress"]
    return {
        role: read_with_conversions(paths, recipes[role.startswith("randoms")], shown)[0].lean()
        for role, paths in files.items()
    }


def check_nothing_to_read(files: dict[str, list[str]], options: dict[str, Any], saved: str) -> None:
    """Refuses other catalogues and reading options, when DATA holds something `saved`."""
    if fixed := [*sorted(files.keys() - {"data"}), *take(options, *_READING)]:
        raise InputError(f"{files['data'][0]} holds {saved} already fixed {flag_name(fixed[0])}")
