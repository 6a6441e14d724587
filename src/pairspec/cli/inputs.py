"""The catalogues that a command is given: their flags, and how they are read."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from pairspec.api.survey_regions import by_region
from pairspec.base import InputError, log
from pairspec.catalog import Catalog
from pairspec.catalog.box import AUTO, as_axes, as_box_or_auto, box_from
from pairspec.cli.options import flag_name, flags, take, together
from pairspec.cli.outputs import check_outputs
from pairspec.counting.options import check_geometry, given_names
from pairspec.files import is_product, resolve_bins
from pairspec.files.angular_files import as_upweights
from pairspec.files.catalogs import Unread, outline, read_with_conversions
from pairspec.files.paths import reading
from pairspec.files.read_options import ReadOptions, check_second_weights, options_for_role
from pairspec.files.recipe import Recipe
from pairspec.options import options_of
from pairspec.plan import rules
from pairspec.threads import thread_count

randoms_flag = click.option(
    "--randoms", metavar="FILE", multiple=True, help="A survey's randoms. Repeatable."
)
catalog_flags = together(
    click.argument("data", nargs=-1, required=True),
    randoms_flag,
    flags(ReadOptions),
    click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
)
_READING = [name for name, option in options_of(ReadOptions).items() if option.flag]
_ROLES = [kind + x for kind in ("data", "randoms", "shifted", "parent") for x in ("", "2")]
_FILE_FLAGS = {*map(flag_name, _ROLES), "--xi", "--power", "--like", "-o", "--output"}


class ReadsCatalogs(click.Command):
    """A command whose argument DATA may be several files.

    The shell turns `--randoms ran*.fits` into several words, and all but the first would be taken
    for data. So several data files must stand together, and not right after the file of a flag.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words, rest = ["", "", *args], super().parse_args(ctx, args)
        files = list(ctx.params.get("data") or ())
        if len(files) > 1 and not any(
            words[i : i + len(files)] == files
            and not {words[i - 2], words[i - 1].partition("=")[0]} & _FILE_FLAGS
            for i in range(2, len(words))
        ):
            raise InputError(
                f"{' and '.join(files[:2])} would both be read as data. If that is meant, give the "
                "data files first. Each file needs its own --randoms, --data2 or -o"
            )
        return rest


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
    roles = take(options, *_ROLES)
    files = {role: list(paths) for role, paths in roles.items() if any(paths)}
    if "data" not in files:
        raise InputError("DATA must name a file")
    paths = [path for each in files.values() for path in each]
    for path in paths:
        with reading(path):
            Path(path).stat()
    if len(files["data"]) > 1 and (saved := next(filter(is_product, files["data"]), None)):
        raise InputError(f"{saved} is a result of pairspec, and must be the only DATA")
    texts = take(options, *bins)
    check_outputs(outputs, *paths, *others, *texts.values(), options.get("angular_weights"))
    if "angular_weights" in options:
        options["angular_weights"] = as_upweights(options["angular_weights"])
    options |= {name: resolve_bins(text, f"--{name}") for name, text in texts.items()}
    return files


def take_regions(
    options: dict[str, Any], outputs: list[str], bins: list[str], *others: str | None
) -> dict[str, tuple[dict[str, list[str]], dict[str, Any]]]:
    """Does what `take_files` does for each of `survey_regions`. Returns their files and options."""
    regions = by_region(options, options.get("survey_regions"))
    return {name: (take_files(own, outputs, bins, *others), own) for name, own in regions.items()}


def read_regions(regions: dict[str, tuple[dict[str, list[str]], dict[str, Any]]]) -> dict[str, Any]:
    """Reads the files of `take_regions`, and returns the keywords of a covariance's function."""
    each = {name: read_catalogs(files, own) | own for name, (files, own) in regions.items()}
    name, inputs = next(iter(each.items()))
    # The function takes what differs between regions as mappings from their names.
    keys = inputs.keys() & {*regions[name][0], "angular_weights"} if name else ()
    return inputs | {key: {x: own[key] for x, own in each.items()} for key in keys}


def take_recipes(options: dict[str, Any], roles: Iterable[str]) -> dict[str, Recipe]:
    """Removes the reading options, and returns the recipe for each of the `roles`."""
    chosen = take(options, *_READING)
    check_second_weights(chosen, "data2" in roles)
    if "rsd" in chosen:
        if options.get("box") is None:
            raise InputError("--rsd is for periodic boxes, and needs --box")
        chosen["axis"] = as_axes(options.get("los"))[-1]  # with several, each is set later
    box = None if options.get("box") is None else as_box_or_auto(options["box"])
    chosen["seed"] = options.get("seed")
    return {role: Recipe(None, options_for_role(role, chosen), box) for role in roles}


def read_catalogs(files: dict[str, list[str]], options: dict[str, Any]) -> dict[str, Catalog]:
    """Reads the files of each role, and removes the reading options from `options`."""
    unread, threads = unread_catalogs(files, options), thread_count(options.get("threads"))
    how = options["progress"], "", threads
    return {
        x: read_with_conversions(y.given, y.recipe, *how)[0].lean(threads)
        for x, y in unread.items()
    }


def unread_catalogs(files: dict[str, list[str]], options: dict[str, Any]) -> dict[str, Any]:
    """Does what `read_catalogs` does, but only says how each role is to be read."""
    check_geometry(given := given_names(options | files))
    rules.check(given)
    if unused := take(options, "parent_columns", "parent_weight"):
        raise InputError(f"{flag_name(next(iter(unused)))} is for pairspec upweights")
    recipes = take_recipes(options, files)
    if recipes["data"].box == AUTO:  # a snapshot may take long to read, so look at its header first
        box_from(outline(files["data"], recipes["data"]).box, files["data"][0])
    return {role: Unread(paths, recipes[role]) for role, paths in files.items()}


def check_nothing_to_read(files: dict[str, list[str]], options: dict[str, Any], saved: str) -> None:
    """Refuses other catalogues and reading options, when DATA holds something `saved`."""
    if fixed := [*sorted(files.keys() - {"data"}), *take(options, *_READING)]:
        raise InputError(f"{files['data'][0]} holds {saved} already fixed {flag_name(fixed[0])}")
