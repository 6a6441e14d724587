"""pairspec upweights."""

from pathlib import Path
from typing import Any

import click

from pairspec import api
from pairspec.base import InputError
from pairspec.cli.inputs import ReadsCatalogs, catalog_flags, take_files, take_recipes
from pairspec.cli.options import flags, given
from pairspec.cli.outputs import outputs_flag, write_outputs
from pairspec.counting.upweights import within_randoms
from pairspec.files.catalogs import read_with_conversions
from pairspec.files.formats import open_table
from pairspec.files.presets import PARENT_PRESETS
from pairspec.files.recipe import Recipe
from pairspec.plots.sliced import plot_upweights


@click.command(cls=ReadsCatalogs)
@click.option(
    "--parent",
    metavar="FILE",
    multiple=True,
    help="All targets, with or without a fibre. Repeatable.",
)
@flags(api.angular_upweights)
@outputs_flag(text=".txt (the table), or .png, .pdf or .svg (a plot). Repeatable.")
@catalog_flags
def upweights(outputs: list[str], **options: Any) -> None:
    """Measure angular upweights from a parent sample, for --angular-weights.

    DATA holds the targets that got a fibre. Read it as for the measurement, with any --bitweights.
    With --preset desi, DATA is instead the full catalogue of all targets, and needs no --parent.
    Its targets are then cut to the footprint of the randoms, which may be full ones without Z.
    """
    options = given(options)
    if wrong := [path for path in outputs if Path(path).suffix.lower() == ".h5"]:
        raise InputError(f"cannot write {wrong[0]}: upweights are a table, so use .txt")
    files = take_files(options, outputs, ["theta"])
    sources = dict(zip(files, files, strict=True))  # the role as which each catalogue is read
    if is_full := options.get("preset") in PARENT_PRESETS:
        if files.keys() & {"parent", "parent2"}:
            raise InputError("with this preset, give the full catalogue as DATA, and no --parent")
        for role in [x for x in files if x.startswith("data")]:
            files[parent := role.replace("data", "parent")] = files[role]
            sources |= {role: role.replace("data", "fibred"), parent: parent}
    if not files.keys() >= {"parent", "randoms"}:
        raise InputError("upweights need --parent and --randoms")
    recipes = take_recipes(options, sources.values())
    for role in (x for x in files if is_full and x.startswith("randoms")):
        recipes[role] = _for_full_randoms(files[role][0], recipes[role])
    shown, threads = options["progress"], options.get("threads")
    catalogs: dict[str, Any] = {
        role: read_with_conversions(paths, recipes[sources[role]], shown, threads=threads)[0]
        for role, paths in files.items()
    }
    catalogs = within_randoms(catalogs) if is_full else catalogs
    write_outputs(api.angular_upweights(**catalogs, **options), outputs, plot_upweights)


def _for_full_randoms(path: str, recipe: Recipe) -> Recipe:
    """Returns the recipe of a parent sample, if these randoms have no redshifts."""
    with open_table(Path(path), str.isidentifier, recipe.part) as table:
        names = [name.rpartition("/")[2].lower() for name in table.names or ()]
        if "z" in names or "ra" not in names or recipe.columns.get("z") != "z":
            return recipe
    given: Any = {x: y for x, y in recipe.options.items() if x not in ("z_range", "bitweights")}
    return Recipe(None, given | {"targets": "all"})
