"""Catalogues from files, and back."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Catalog, Cosmology
from pairspec.counting import Progress
from pairspec.files.columns import is_column_name
from pairspec.files.conversion import Conversion
from pairspec.files.formats import open_table
from pairspec.files.paths import PathLike
from pairspec.files.products import is_product
from pairspec.files.recipe import ReadOptions, Recipe
from pairspec.progress import progress_display


def read_catalog(
    paths: PathLike | Sequence[PathLike],
    cosmology: Cosmology | None = None,
    *,
    progress: bool | Progress = False,
    **options: Unpack[ReadOptions],
) -> Catalog:
    """Reads a FITS, HDF5, Parquet, text, ECSV or .npy catalogue. Several files are joined.

    Columns named ra, dec, z (or redshift) or x, y, z are found in any case and order, with an
    optional weight (or w) and nbar (or nz). Unnamed columns are x, y, z and an optional weight.

    Args:
        paths: One file or several.
        cosmology: Needed for sky coordinates, and for `rsd`.
        progress: True shows progress.

    Keyword Args:
        preset: A known layout and its weights: "boss", "eboss", "desi", "qpm" or "patchy".
        randoms: Whether these are randoms, which a preset may read otherwise than data.
        table: Where a file has several: an HDU's name or number, or an HDF5 group.
        columns: Where the defaults do not serve: the roles in the file's order, as in
            "ra,dec,z,_,w", or a name or number for some, as in "z=Z_RSD" or {"w": 5}.
        weight: A formula over the columns, as in "WEIGHT * WEIGHT_FKP".
        select: A condition on the rows to keep, as in "MASS > 1e13 and not VETO".
        z_range: Keeps low ≤ redshift < high.
        fkp_power: P0, to multiply the weights by 1 / (1 + nbar P0).
        length_unit, hubble: The unit of x, y, z, such as "kpc/h"; and h, for a unit without it.
        rsd, velocity, axis: Moves a box into redshift space. They are the snapshot's redshift, a
            formula for the peculiar velocity in km/s (by default vx, vy or vz), and the line of
            sight ("z" by default).
    """
    return read_with_account(paths, Recipe(cosmology, options), progress)[0]


def read_with_account(
    paths: PathLike | Sequence[PathLike], recipe: Recipe, progress: bool | Progress = False
) -> tuple[Catalog, list[Conversion]]:
    """The catalogue, and how each file was read."""
    several = [paths] if isinstance(paths, str) or not isinstance(paths, Sequence) else paths
    if not several:
        raise InputError("no catalogue file was given")
    arrays = [np.empty((0, 3)), np.empty(0), np.empty(0)]  # positions, weights and nbar
    conversions: dict[bytes, Conversion] = {}  # by a sample of their points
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
    """Before any cuts, and for text only roughly. No row is read."""
    with open_table(Path(path), lambda word: False, recipe.part) as table:
        return table.length


def _looks_like_sky(ra: Floats, dec: Floats, z: Floats) -> bool:
    in_range = ra.min() >= -180 and ra.max() <= 360 and np.abs(dec).max() <= 90
    return bool(in_range and z.min() > -0.1 and 0 < z.max() < 10 and np.ptp(z) < np.ptp(ra) * 0.9)
