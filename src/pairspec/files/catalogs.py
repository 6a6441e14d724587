"""Reads catalogues from files."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Catalog, Cosmology
from pairspec.counting import Progress
from pairspec.counting.options import ShowProgress
from pairspec.files.columns import is_column_name
from pairspec.files.conversion import Conversion
from pairspec.files.formats import open_table
from pairspec.files.paths import PathLike
from pairspec.files.products import is_product
from pairspec.files.read_options import ReadOptions, options_for
from pairspec.files.recipe import Recipe
from pairspec.options import with_options
from pairspec.progress import progress_display


@with_options
def read_catalog(
    paths: PathLike | Sequence[PathLike],
    cosmology: Cosmology | None = None,
    *,
    progress: ShowProgress = False,
    **options: Unpack[ReadOptions],
) -> Catalog:
    """Reads a FITS, HDF5, Parquet, text, ECSV or .npy catalogue. Several files are joined.

    Columns named ra, dec, z (or redshift) or x, y, z are found in any case and order, with an
    optional weight (or w) and nbar (or nz). Unnamed columns are x, y, z and an optional weight.
    `columns` may also be a list, or a mapping such as `{"w": 5}`.

    Args:
        paths: One file or several.
        cosmology: Sky coordinates and `rsd` need this, or else `omega_m`.
    """
    own = [name for name, x in options.items() if name.startswith("random_") and x is not None]
    if own and options.get("randoms") is None:
        raise InputError(f"{own[0]} applies to randoms only: say randoms=True or randoms=False")
    recipe = Recipe(cosmology, options_for(options.get("randoms", False), options))
    return read_with_conversions(paths, recipe, progress)[0]


def read_with_conversions(
    paths: PathLike | Sequence[PathLike], recipe: Recipe, progress: bool | Progress = False
) -> tuple[Catalog, list[Conversion]]:
    """Returns the catalogue, and for each file the `Conversion` that tells how it was read."""
    several = [paths] if isinstance(paths, str) or not isinstance(paths, Sequence) else paths
    if not several:
        raise InputError("no catalogue file was given")
    arrays = [np.empty((0, 3)), np.empty(0), np.empty(0)]  # positions, weights and nbar
    conversions: dict[bytes, Conversion] = {}  # by a hash of some points, to notice a repeated file
    for path in map(Path, several):
        start = len(arrays[0])
        with progress_display(progress) as report:
            conversion = _append(path, recipe, arrays, report)
        _check(conversion, arrays[0][start:])
        stride = 1 + (len(arrays[0]) - start) // 10_000
        if (key := hashlib.sha256(arrays[0][start::stride].tobytes()).digest()) in conversions:
            raise InputError(f"{path} holds the same points as {conversions[key].path}")
        conversions[key] = conversion

    positions, weights, nbar = arrays
    name = " + ".join(str(each.path) for each in conversions.values())
    catalog = Catalog(positions, weights, nbar if len(nbar) == len(weights) else None, name=name)
    used = (each.cosmology for each in conversions.values() if each.on_sky or recipe.velocity)
    catalog.cosmology = next(used, None)
    return catalog, list(conversions.values())


def _append(path: Path, recipe: Recipe, arrays: list[Any], report: Progress | None) -> Conversion:
    """Reads one file, and appends its positions, weights and nbar to the three `arrays`."""
    if is_product(path):
        raise InputError(f"{path} is a result of pairspec, not a catalogue")
    mentioned = [
        *recipe.columns.values(),
        *(x for each in recipe.expressions for x in each.columns),
    ]
    with open_table(path, partial(is_column_name, mentioned=mentioned), recipe.part) as table:
        conversion = Conversion(path, table, recipe)
        for block in conversion.blocks():
            for array, values in zip(arrays, block, strict=True):
                if values is not None and len(values):  # in place, so that memory never doubles
                    array.resize((len(array) + len(values), *array.shape[1:]), refcheck=False)
                    array[-len(values) :] = values
            if report:
                report(f"reading {path.name}", min(conversion.rows / max(table.length, 1), 1))
    return conversion


def _check(conversion: Conversion, positions: Floats) -> None:
    """Refuses an empty file, or sky coordinates that were read as x, y, z. Logs what was read."""
    path, recipe = conversion.path, conversion.recipe
    cuts = ", ".join(f"{number:,} cut by {reason}" for reason, number in conversion.cut.items())
    if not len(positions):
        raise InputError(f"{path} is empty" + f" once its rows are cut: {cuts}" * bool(cuts))
    if conversion.table.names is None and not (conversion.on_sky or recipe.is_cartesian):
        if _looks_like_sky(*positions.T):
            raise InputError(
                f"{path} names no columns, and its values look like RA, Dec and redshift: say so "
                "with --columns ra,dec,z (add ,w for weights), or else give --columns x,y,z"
            )
        if recipe.cosmology:
            warn(f"{path} names no columns and is read as x y z, though a cosmology is given")
    used = ", ".join(f"{role} = {conversion.source(role)}" for role in list(conversion.roles)[:3])
    notes = filter(None, [used, f"w = {conversion.weight_formula}", cuts])
    log.info("%s: %s objects (%s)", path, f"{len(positions):,}", "; ".join(notes))


def count_rows(path: PathLike, recipe: Recipe) -> int:
    """Returns the number of rows before any cuts, without reading them. For text it is rough."""
    with open_table(Path(path), lambda word: False, recipe.part) as table:
        return table.length


def _looks_like_sky(ra: Floats, dec: Floats, z: Floats) -> bool:
    in_range = ra.min() >= -180 and ra.max() <= 360 and np.abs(dec).max() <= 90
    return bool(in_range and z.min() > -0.1 and 0 < z.max() < 10 and np.ptp(z) < np.ptp(ra) * 0.9)
