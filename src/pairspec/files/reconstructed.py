"""Writes reconstructed catalogues, with all the columns of the files that they come from.

The columns of the position get the new values, and the old ones are kept at the end, under names
that end in `BEFORE`. Cuts and formulas use those old values. So the options that read the original
files also read these, and give the same rows with the same weights.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Catalog
from pairspec.catalog.cosmology import spherical
from pairspec.files.catalog_writer import write_columns
from pairspec.files.catalogs import open_conversions
from pairspec.files.columns import NAMES, folder_of
from pairspec.files.conversion import Conversion
from pairspec.files.formats.metadata import text_of
from pairspec.files.paths import PathLike, reading
from pairspec.files.recipe import Recipe
from pairspec.files.table import BEFORE
from pairspec.reconstruction import Reconstruction


def write_moved(
    paths: Sequence[PathLike],
    recipe: Recipe,
    reconstruction: Reconstruction,
    output: PathLike,
    threads: int,
) -> None:
    """Writes the rows of these files that pass the recipe's cuts, at their new positions."""
    parts, draws = [], recipe.draws()
    with open_conversions(paths, recipe, "", threads) as conversions:
        for conversion in conversions:
            blocks = conversion.blocks(draws, threads, bare=True)
            positions, rows = map(np.concatenate, zip(*blocks, strict=True))
            positions = reconstruction.moved(positions, recipe.randoms)
            parts.append(_columns(conversion, positions, rows))
            del positions, rows  # the writing needs the memory
    names = [name for name in parts[0] if all(name in part for part in parts)]
    if len({tuple(x.axes) for x in conversions}) > 1 or not any(x.endswith(BEFORE) for x in names):
        raise InputError(f"{output} cannot join files whose positions are in different columns")
    if lost := sorted({name for part in parts for name in part} - {*names}):
        warn(f"{output} lacks the columns {', '.join(lost)}, which only some of the files have")
    columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in names}
    _write(columns, output, conversions[0])


def write_drawn(
    randoms: Catalog,
    paths: Sequence[PathLike],
    recipe: Recipe,
    reconstruction: Reconstruction,
    output: PathLike,
) -> None:
    """Moves and writes the randoms of a box, in the unit that `write_moved` gives these files."""
    with open_conversions(paths, recipe, "") as (conversion, *_):
        columns = _coordinates(conversion, reconstruction.moved(randoms.positions, True))
        before = _coordinates(conversion, randoms.positions)
        _write(columns | {name + BEFORE: x for name, x in before.items()}, output, conversion)


def _write(columns: dict[str, Any], output: PathLike, conversion: Conversion) -> None:
    cosmology = conversion.cosmology if conversion.has_redshifts else None
    write_columns(columns, output, f"{conversion.name}, reconstructed", cosmology)
    log.info("wrote %s: %s objects", output, f"{len(next(iter(columns.values()))):,}")


def _columns(conversion: Conversion, positions: Floats, rows: Any) -> dict[str, Any]:
    """Returns all the columns of these rows of one file, by name."""
    table, names = conversion.table, _names(conversion)
    pieces, start = [], 0
    with reading(table.name):
        for block in (table.verbatim or table.stored)(list(names)):
            own = rows[slice(*np.searchsorted(rows, [start, start + len(block[0])]))] - start
            pieces.append([column[own] for column in block])
            start += len(block[0])
    each = map(_plain, names.values(), zip(*pieces, strict=True))
    columns = {name: values for arrays in each for name, values in arrays.items()}
    del pieces, each
    changed = _coordinates(conversion, positions)
    if (scale := conversion.scales.get("nbar", 1)) != 1:  # the new file states no units
        changed["nbar"] = scale * columns[names[conversion.roles["nbar"]]]
    for role, values in changed.items():
        name = names[conversion.roles[role]]
        columns[name + BEFORE], columns[name] = columns[name], values
    return columns


def _plain(name: str, pieces: Sequence[Any]) -> dict[str, Any]:
    """Joins the blocks of a column, into arrays that every format can hold.

    A masked float becomes NaN. Long integers would be rounded by that, so they get a column
    NAME.mask, as in astropy.
    """
    values = np.concatenate(list(map(np.asarray, pieces)))
    if values.dtype == object:  # texts of different lengths
        return {name: np.array(list(map(text_of, values)), str)}
    if not any(map(np.ma.is_masked, pieces)):
        return {name: values}
    mask = np.concatenate(list(map(np.ma.getmaskarray, pieces)))
    is_float = values.dtype.kind == "f"
    return (
        {name: np.where(mask, np.nan, values)} if is_float else {name: values, f"{name}.mask": mask}
    )


def _names(conversion: Conversion) -> dict[int, str]:
    """Returns the name in the new file of each column that belongs to the catalogue, by index."""
    table, chosen = conversion.table, conversion.recipe.columns
    roles = {index: role for role, index in conversion.roles.items()}
    used, rows = {*roles, *conversion.places.values()}, table.columns[min(roles)].rows
    known = {name for column in table.columns for name in (column.name, *column.aliases)}
    names: dict[int, str] = {}
    for index, column in enumerate(table.columns):
        folder = folder_of(column.name)
        name = column.name.removeprefix(folder + "/").replace("/", "_") or f"column{index + 1}"
        is_foreign = folder != conversion.folder or column.rows != rows or column.is_link
        # An array may be listed both whole and by its entries, or whole and by its x, y and z.
        is_entry = name[-1].isdigit() and column.name.rpartition(".")[0] in known
        is_repeat = is_entry or f"{column.name}.x" in known
        if (role := roles.get(index)) and name.lower() not in NAMES[role]:
            is_chosen = str(chosen.get(role)).lower() == name.lower()
            name = name if is_chosen else NAMES[role][0]  # it was found by its place or an alias
        if index in used or not (is_foreign or is_repeat):
            names[index] = f"{name}_{index + 1}" if name in names.values() else name
    return names


def _coordinates(conversion: Conversion, positions: Floats) -> dict[str, Floats]:
    """Returns the three columns of the positions, by column role.

    They are in degrees and Mpc/h. If the user has given a `length_unit`, they are in that unit.
    """
    values = list(spherical(positions) if conversion.on_sky else positions.T)
    if conversion.has_redshifts:
        assert conversion.cosmology
        values[2] = conversion.cosmology.redshift(values[2])
    columns = dict(zip(conversion.axes, values, strict=True))
    for role in columns.keys() - {"ra", "dec"} if conversion.recipe.length_unit else ():
        columns[role] = columns[role] / conversion.scales[role]
    return columns
