"""pairspec inspect."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from pairspec.base import Floats, log
from pairspec.catalog import Box, Catalog, Cosmology, check_box
from pairspec.catalog.box import box_from
from pairspec.catalog.cosmology import spherical
from pairspec.catalog.footprint import Footprint, effective_area
from pairspec.cli.inputs import ReadsCatalogs, randoms_flag, take_recipes
from pairspec.cli.options import flags
from pairspec.counting.options import CountOptions
from pairspec.files import check_output
from pairspec.files.catalogs import read_with_conversions
from pairspec.files.conversion import Conversion, by_catalog, cuts_of, joined_name
from pairspec.files.read_options import ReadOptions
from pairspec.plots import PLOT_SUFFIXES
from pairspec.plots.footprint import plot_box, plot_survey
from pairspec.plots.style import save_figure

_STAND_IN = Cosmology(0.31)


@click.command(cls=ReadsCatalogs)
@click.argument("data", metavar="FILE...", nargs=-1, required=True)
@randoms_flag
@flags(CountOptions, "box", "los", "seed")
@click.option("-o", "--output", metavar="FILE", help="The plot.  [default: NAME.inspect.png]")
@flags(ReadOptions)
def inspect(randoms: list[str], output: str | None, **options: Any) -> None:
    """Say what is read from a catalogue and how, and plot it against its randoms."""
    files = {"data": options.pop("data")} | ({"randoms": randoms} if randoms else {})
    output = output or f"{Path(files['data'][0]).name}.inspect.png"
    check_output(output, PLOT_SUFFIXES, [*files["data"], *randoms])
    recipes = take_recipes(options, files)
    for recipe in recipes.values():  # a look at the sky needs no particular cosmology
        recipe.stand_in = _STAND_IN
    log.setLevel("WARNING")
    read = [read_with_conversions(files[x], recipes[x], True, threads=None) for x in files]
    catalogs = [catalog for catalog, _ in read]
    data, reference = catalogs[0], catalogs[-1]
    box = recipes["data"].box
    box = box_from(data.stated_box, data.name) if isinstance(box, str) else box
    on_sky = box is None and (len(catalogs) > 1 or read[0][1][0].on_sky)
    area = effective_area(reference.positions) if on_sky else None

    lines: list[tuple[str, str]] = []
    for catalog, conversions in read:
        lines += [line for parts in by_catalog(conversions) for line in _how(parts)]
        lines += [*_what(catalog, area, box), ("", "")]
    if randoms:
        lines += [("together", ""), *_together(data, reference), ("", "")]
    if box:
        check_box(data, box)
    figure = plot_survey(*catalogs, area=area) if area else plot_box(data)
    save_figure(figure, output)
    for label, text in lines:
        click.echo(f"  {label:<12}{text}" if text else label)
    click.echo(Path(output).absolute())


def _how(parts: list[Conversion]) -> Iterator[tuple[str, str]]:
    """Yields a label and a text for each fact on how a file was read, with its other parts."""
    conversion = parts[0]
    table, recipe = conversion.table, conversion.recipe
    yield joined_name(parts), ""
    yield "format", f"{table.format}, {sum(part.rows for part in parts):,} rows"
    yield "columns", ", ".join(table.names) if table.names else f"{table.width}, unnamed"
    roles = (role for role in conversion.roles if role != "w")
    yield "read as", ", ".join(f"{role} = {conversion.source(role)}" for role in roles)
    assumed = "Mpc/h and degrees are assumed, as the file states no unit"
    for i, statement in enumerate(conversion.followed or [assumed]):
        yield " " if i else "followed", statement
    if conversion.has_redshifts:
        note = "" if recipe.cosmology else "; for this view only, as --omega-m is not given"
        yield "distances", f"{conversion.cosmology}{note}"
    if recipe.velocity:
        yield "moved", f"{'xyz'[recipe.axis]} by {recipe.shift:.6g} × ({recipe.velocity.text})"
    yield "weight", conversion.weight_formula
    if recipe.values:
        yield "values", recipe.values.text
    if conversion.bits:
        yield "bits", f"{', '.join(recipe.bit_columns)}; each galaxy's own weight is included below"
    elif conversion.unused_bits:
        yield "bits", "BITWEIGHTS is not used; for PIP weights give --bitweights BITWEIGHTS"
    conditions = [recipe.select.text] if recipe.select else []
    conditions += ["{:g} <= redshift < {:g}".format(*recipe.z_range)] if recipe.z_range else []
    if conditions:
        yield "kept", "; ".join(conditions)
    yield "rows cut", ", ".join(f"{n:,} by {why}" for why, n in cuts_of(parts).items()) or "none"


def _what(catalog: Catalog, area: float | None, box: Box | None) -> Iterator[tuple[str, str]]:
    """Yields a label and a text for each fact on the points. `area` is in steradians."""
    w = catalog.weights
    yield "objects", f"{len(catalog):,}"
    yield "weights", f"{_span(w)}, mean {w.mean():.4g}, sum {w.sum():.6g}"
    axes = (f"{axis} {_span(x)}" for axis, x in zip("xyz", catalog.positions.T, strict=True))
    yield "extent", f"{', '.join(axes)} Mpc/h"
    volume = float(np.prod(box or catalog.extent))
    if area:
        ra, dec, distance = spherical(catalog.positions)
        ra = min(ra, (ra + 180) % 360 - 180, key=np.ptp)
        depth = f"distance {_span(distance)} Mpc/h"
        if catalog.cosmology:
            depth = f"redshift {_span(catalog.cosmology.redshift(distance))}, {depth}"
        square_degrees = np.degrees(np.degrees(area))
        yield "sky", f"RA {_span(ra)}, Dec {_span(dec)}, about {square_degrees:,.0f} deg²"
        yield "depth", depth
        volume = area * float(np.ptp(distance**3)) / 3
    if volume:
        yield "density", f"{len(catalog) / volume:.3g} (h/Mpc)³ on average"


def _together(data: Catalog, randoms: Catalog) -> Iterator[tuple[str, str]]:
    """Yields a label and a text for each fact on how well the randoms cover the data."""
    footprint = Footprint.of(randoms.positions, randoms.weights)
    sky, depth = footprint.outside(data.positions)
    yield "randoms", f"{len(randoms) / len(data):.3g} for each object of the data"
    yield "outside", f"{sky:.2%} of the data on the sky, {depth:.2%} in depth"
    footprint.check(data.positions, data.weights, data.name, randoms.name)


def _span(values: Floats) -> str:
    return f"{values.min():.5g} to {values.max():.5g}"
