"""Reads catalogues from files and from tables in memory."""

import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Catalog, Cosmology
from pairspec.catalog.box import StatedBox, check_box, fills_box
from pairspec.catalog.points import Sink
from pairspec.counting import Progress
from pairspec.counting.options import ShowProgress
from pairspec.files.bit_columns import bit_weights
from pairspec.files.columns import is_column_name
from pairspec.files.conversion import Conversion, by_catalog, cuts_of, joined_name
from pairspec.files.formats import InMemory, as_source, is_table, open_table
from pairspec.files.gathering import Gathered, check_points_fit
from pairspec.files.grids import grid_shape, refuse_grid
from pairspec.files.lookalikes import sky_columns
from pairspec.files.parts import check_whole, open_whole
from pairspec.files.paths import PathLike
from pairspec.files.products import is_product
from pairspec.files.read_options import ReadOptions, check_second_weights, options_for
from pairspec.files.recipe import Recipe
from pairspec.files.shared_reads import shared
from pairspec.memory import available_memory
from pairspec.options import with_options
from pairspec.progress import progress_display
from pairspec.threads import thread_count

_MOST_THREADS = 8  # one thread reads the bytes, and cannot keep more than these busy


class Unread(NamedTuple):
    """A catalogue's files, or a table, with the recipe by which it is to be read."""

    given: Any
    recipe: Recipe


class Preview(NamedTuple):
    """What is known of a catalogue before its rows are read.

    Attributes:
        rows: The number of rows in the subsample, before any other cut. For text it is rough.
        box: The box that its files state, if they do.
        depends_on_statements: As in `Conversion`, for any of its files.
        grid: Its shape, if it is a grid. Its cells then count as rows.
    """

    rows: int
    box: StatedBox | None
    depends_on_statements: bool
    grid: tuple[int, ...] | None = None


@with_options
def read_catalog(
    paths: PathLike | Sequence[PathLike] | Any,
    cosmology: Cosmology | None = None,
    *,
    progress: ShowProgress = False,
    **options: Unpack[ReadOptions],
) -> Catalog:
    """Reads a catalogue from a file, or from a table in memory. Several are joined.

    Columns named ra, dec, z (or redshift); ra, dec, distance; or x, y, z are found in any case and
    order, with an optional weight (or w) and nbar (or nz). Unnamed columns are x, y, z and an
    optional weight. `columns` may also be a list, or a mapping such as `{"w": 5}`.

    Args:
        paths: A FITS, HDF5, Parquet, text, ECSV, .npy, .npz or Abacus file; a pandas or polars
            frame, an astropy or Arrow table, an array, or a dict of columns; or a list of these.
            One file of a simulation's snapshot or halo list stands for all its files.
        cosmology: Redshifts and `rsd` need this, or else `omega_m`.
    """
    own = [name for name, x in options.items() if name.startswith("random_") and x is not None]
    if own and options.get("randoms") is None:
        raise InputError(f"{own[0]} applies to randoms only: say randoms=True or randoms=False")
    check_second_weights(options, has_second=False)
    recipe = Recipe(cosmology, options_for(options.get("randoms", False), options))
    return read_with_conversions(paths, recipe, progress, threads=None)[0]


def is_readable(given: Any) -> bool:
    """Says whether something is a path, a table with named columns, or a list of these."""
    if isinstance(given, Unread):
        return False
    first = given[0] if isinstance(given, list | tuple) and given else given
    return is_table(first) or isinstance(as_source(first), Path)


def read_with_conversions(
    given: Any,
    recipe: Recipe,
    progress: bool | Progress = False,
    name: str = "",
    threads: int | None = 1,
    sink: Sink | None = None,
) -> tuple[Catalog, list[Conversion]]:
    """Returns the catalogue, and for each file the `Conversion` that tells how it was read.

    `given` is as `paths` in `read_catalog`. `name` is what messages call a table in memory. With
    `threads=None`, all cores are used. With a `sink`, that gets the points piece by piece, and the
    catalogue is only a small sample of them.
    """
    threads = min(thread_count(threads), _MOST_THREADS)
    seen: dict[bytes, str] = {}  # the files by a hash of some points, to notice a repeated file
    draws = recipe.draws()
    with open_conversions(given, recipe, name, threads) as conversions:
        memory = available_memory()
        if not sink:
            _check_size(conversions, recipe, memory)
        points = Gathered(_expected_rows(conversions, recipe), memory, sink)
        with progress_display(progress) as report:
            starts = [points.read(x, draws, threads, report) for x in conversions]

    positions, weights, nbar, rows, values = points.arrays()
    for conversion, own in zip(conversions, np.split(positions, starts[1:]), strict=True):
        if not len(own) and len(positions) and (conversion.table.siblings or recipe.subsample < 1):
            continue  # the cuts may leave nothing of one part
        _check_points(conversion, own)
        key = hashlib.sha256(own[:: 1 + len(own) // 10_000].tobytes()).digest()
        if key in seen:
            raise InputError(f"{conversion.name} holds the same points as {seen[key]}")
        seen[key] = conversion.name
    _log(conversions)

    name = " + ".join(dict.fromkeys(map(joined_name, by_catalog(conversions))))
    bit_columns = [x.bits for x in conversions if x.bits]
    bits = bit_weights(rows, bit_columns, recipe.pip, name) if bit_columns else None
    nbar = nbar if len(nbar) == len(weights) else None
    catalog = Catalog(positions, weights, nbar, name=name, bitweights=bits, values=values)
    catalog.unused_bits = any(x.unused_bits for x in conversions)
    catalog.is_reconstructed = any(x.table.before for x in conversions)
    catalog.rsd_axis = "xyz"[recipe.axis] if recipe.velocity else None
    if not recipe.keeps_bits:
        catalog.bitweights = None
    elif bits:
        log.info("%s: PIP weights with %s", name, bits.settings)
    used = (x.cosmology for x in conversions if x.has_redshifts or recipe.velocity)
    catalog.cosmology, catalog.stated_box = next(used, None), _box(conversions)
    box, is_simulation = catalog.stated_box, conversions[0].table.is_simulation
    if box and not (is_simulation or fills_box(catalog, box.sides)):  # it must be in another unit
        catalog.stated_box = None
        conversions[0].followed.append("that box is not used, since the points do not fill it")
    return catalog, conversions


def outline(paths: Any, recipe: Recipe, name: str = "") -> Preview:
    """Opens the files of a catalogue, and checks all that can be checked without their rows.

    The rows are read only if they must decide between the stated box and the given one.
    """
    if shape := grid_shape(paths, recipe.part):
        return Preview(math.prod(shape), None, False, shape)
    with open_conversions(paths, recipe, name) as conversions:
        if not recipe.box:  # a box may be painted piece by piece
            _check_size(conversions, recipe, memory=math.inf)  # another machine may read them
        depends = any(conversion.depends_on_statements for conversion in conversions)
        preview = Preview(round(_expected_rows(conversions, recipe)), _box(conversions), depends)
    if preview.box and isinstance(recipe.box, tuple) and not preview.box.agrees_with(recipe.box):
        with warnings.catch_warnings(action="ignore"):  # the measurement will give them
            check_box(read_with_conversions(paths, recipe, sink=lambda *_: None)[0], recipe.box)
    return preview


@contextmanager
def open_conversions(
    given: Any, recipe: Recipe, name: str, threads: int = 1
) -> Iterator[list[Conversion]]:
    """Opens all the files of a catalogue, and yields a Conversion for each that has rows."""
    is_list = isinstance(given, Sequence) and not isinstance(given, str)
    if is_list and not given:
        raise InputError("no catalogue file was given")
    is_array_of_paths = isinstance(given, np.ndarray) and given.dtype.kind == "U"
    several = given if is_array_of_paths or (is_list and is_readable(given[0])) else [given]
    sources = [as_source(each, name) for each in several]
    for i, source in enumerate(sources):
        if isinstance(source, InMemory) and len(sources) > 1:
            sources[i] = source._replace(name=f"{source} {i + 1}")
        if isinstance(source, Path) and is_product(source):
            raise InputError(f"{source} is a result of pairspec, not a catalogue")
    mentioned = [*recipe.columns.values(), *(x for y in recipe.expressions for x in y.columns)]
    mentioned += recipe.bit_columns
    is_name = partial(is_column_name, mentioned=mentioned)

    with ExitStack() as stack:
        every = []
        for own in recipe.by_table():
            opener = partial(open_table, is_name=is_name, part=own.part, threads=threads)
            try:
                tables = stack.enter_context(open_whole(sources, opener))
                conversions = [Conversion(shared(x, own.part), own) for x in tables if x.columns]
            except InputError:
                refuse_grid(sources[0], own.part)
                raise
            for folder in {x.folder for x in conversions} or tables[0].shares:
                if note := check_whole(tables, folder):
                    conversions[0].followed.append(note)
            if not conversions:
                raise InputError(f"{tables[0].name} is empty")
            every += conversions
        yield every


def _box(conversions: Sequence[Conversion]) -> StatedBox | None:
    """Returns the box that the files state. Files that state different boxes are refused."""
    stated = [(x.name, x.box) for x in conversions if x.box]
    for name, box in stated[1:]:
        if not box.agrees_with(stated[0][1].sides):
            first = "{} states a box of {}".format(*stated[0])
            raise InputError(f"{first}, and {name} one of {box}, so they cannot be joined")
    return stated[0][1] if stated else None


def _expected_rows(conversions: Sequence[Conversion], recipe: Recipe) -> float:
    """Returns about the number of rows in the subsample, before any other cut."""
    return sum(conversion.length for conversion in conversions) * recipe.subsample


def _check_size(conversions: Sequence[Conversion], recipe: Recipe, memory: float) -> None:
    """Refuses too many rows for this `memory`, unless a cut may leave few enough of them."""
    if not (recipe.select or recipe.z_range):
        largest = max(conversions, key=lambda conversion: conversion.length)
        check_points_fit(round(_expected_rows(conversions, recipe)), largest.name, memory)


def _check_points(conversion: Conversion, positions: Floats) -> None:
    """Refuses an empty file, and sky coordinates that were read as x, y, z."""
    name, recipe = conversion.name, conversion.recipe
    if not len(positions):
        cuts = _cuts([conversion])
        raise InputError(f"{name} is empty" + f" once its rows are cut: {cuts}" * bool(cuts))
    if conversion.table.names is None and not (conversion.on_sky or recipe.is_cartesian):
        if likeness := sky_columns(positions, in_box=recipe.box is not None):
            message = (
                f"{name} names no columns, and its values look like {likeness.words}: say so with "
                f"--columns {likeness.roles} (add ,w for weights), or else give --columns x,y,z"
            )
            if likeness.is_clear:
                raise InputError(message)
            warn(message)
        elif recipe.cosmology and not recipe.targets:
            warn(f"{name} names no columns and is read as x y z, though a cosmology is given")


def _log(conversions: Sequence[Conversion]) -> None:
    """Logs what was read: one line for each file, or for all the parts of a simulation."""
    for parts in by_catalog(conversions):
        first, kept = parts[0], sum(part.rows for part in parts) - cuts_of(parts).total()
        used = ", ".join(f"{role} = {first.source(role)}" for role in first.axes)
        converted = ", ".join(f"{role} × {x:.6g}" for role, x in first.scales.items() if x != 1)
        values = f"v = {first.recipe.values.text}" if first.recipe.values else ""
        notes = filter(None, [used, f"w = {first.weight_formula}", values, converted, _cuts(parts)])
        log.info("%s: %s objects (%s)", joined_name(parts), f"{kept:,}", "; ".join(notes))


def _cuts(conversions: Sequence[Conversion]) -> str:
    return ", ".join(f"{n:,} cut by {reason}" for reason, n in cuts_of(conversions).items())
