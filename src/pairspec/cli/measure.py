"""pairspec power, xi, bispectrum and combine."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pairspec import api
from pairspec.base import InputError, log, warn
from pairspec.bins import as_bispectrum_ells, as_ells
from pairspec.catalog import Catalog
from pairspec.cli.options import (
    READING,
    Decorator,
    cosmology_options,
    reading_options,
    take,
    take_recipes,
    together,
)
from pairspec.counting import PairCounts, combine_regions
from pairspec.estimators import PHI_METHODS, Multipoles, PowerEstimator, PowerSpectrum
from pairspec.files import check_output, is_product, load, resolve_bins, save
from pairspec.files.catalogs import read_with_account
from pairspec.files.paths import reading
from pairspec.files.products import RESULT_SUFFIXES
from pairspec.plots import PLOT_SUFFIXES, plot
from pairspec.theory.forecast import cautions

BINS = "START:STOP:STEP, log:START:STOP:COUNT, edges A,B,C, or a file"
_ROLES = ("data", "randoms", "data2", "randoms2")

one_tracer_options = together(
    click.argument("data"),
    click.option(
        "-o",
        "--output",
        "outputs",
        metavar="FILE",
        multiple=True,
        required=True,
        help=".h5 (all, with the counts), .txt (a table) or .png, .pdf, .svg. Repeatable.",
    ),
    click.option(
        "--randoms", metavar="FILE", multiple=True, help="A survey's randoms. Repeatable."
    ),
    click.option("--box", metavar="L|LX,LY,LZ", help="The sides of a periodic box, in Mpc/h."),
    cosmology_options,
    reading_options,
)
catalog_options = together(
    click.option("--ells", default="0,2,4", show_default=True, help="Even multipoles, up to 8."),
    one_tracer_options,
    click.option("--data2", metavar="FILE", help="A second tracer, to cross with the first."),
    click.option("--randoms2", metavar="FILE", multiple=True, help="Its randoms. Repeatable."),
)
run_options = together(
    click.option("--subsets", type=int, help="Of the randoms.  [default: of the data's size]"),
    click.option("--seed", type=int, help="Seed of the subsets.  [default: 0]"),
    click.option("--threads", type=int, help="Threads.  [default: all cores]"),
    click.option("--isa", help="Instruction set: avx512, avx2 or baseline.  [default: fastest]"),
    click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
)


def mesh_options(hidden: bool = False) -> Decorator:
    """A command that takes no mesh hides them, and so can say why it refuses them."""
    mesh = "In a survey, compute the data-random pairs on a mesh: faster, and less noisy."
    cell = "Side of the mesh's cells, in Mpc/h.  [default: to suit the footprint]"
    return together(
        click.option("--mesh", is_flag=True, default=None, hidden=hidden, help=mesh),
        click.option("--mesh-cell", type=float, hidden=hidden, help=cell),
    )


count_options = together(
    click.option(
        "--los", help="Line of sight: midpoint (default) or firstpoint; in a box z, x or y."
    ),
    click.option("--graded", is_flag=True, default=None, help="Use fewer randoms at large r."),
    click.option("--mu-orders", type=int, help="Angular orders to count.  [default: as needed]"),
    run_options,
)
phi_option = click.option(
    "--phi",
    type=click.Choice(PHI_METHODS),
    default="spline",
    show_default=True,
    help="The fit of the survey correction.",
)
spectrum_options = together(
    click.option("--r0", type=float, required=True, help="Truncation radius, in Mpc/h."),
    click.option("--k", metavar="BINS", required=True, help=f"In h/Mpc: {BINS}."),
)
shared_options = together(catalog_options, phi_option, mesh_options(), count_options)


@click.command()
@spectrum_options
@click.option("--r0-dk", type=float, help="Lower each bin's R0 to this over the bin's width.")
@shared_options
def power(**options: Any) -> None:
    """Measure the power spectrum multipoles.

    DATA is a catalogue, given with --randoms or --box; or a saved .h5 result, whose counts are
    binned anew.
    """
    _measure(api.power_spectrum, "k", options)


@click.command()
@click.option("--r", metavar="BINS", required=True, help=f"In Mpc/h: {BINS}.")
@shared_options
def xi(**options: Any) -> None:
    """Measure the correlation function multipoles.

    DATA is a catalogue, given with --randoms or --box; or a saved .h5 result, whose counts are
    binned anew.
    """
    _measure(api.correlation_function, "r", options)


@click.command()
@spectrum_options
@click.option("--ells", default="0,1,2,3,4", show_default=True, help="Multipoles, up to 10.")
@together(one_tracer_options, phi_option, mesh_options(hidden=True), run_options)
@click.option("--los", help="In a box, the axis of --rsd: z (default), x or y.")
def bispectrum(**options: Any) -> None:
    """Measure the isotropic bispectrum multipoles, for each pair of k bins.

    DATA is a catalogue, given with --randoms or --box; or a saved .h5 bispectrum, whose counts are
    binned anew.
    """
    _measure(api.bispectrum, "k", options | {"data2": None, "randoms2": None}, as_bispectrum_ells)


@click.command()
@click.argument("results", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", required=True, help="The combined counts, as .h5.")
def combine(results: list[str], output: str) -> None:
    """Combine the saved .h5 results of a survey's regions, such as NGC and SGC.

    Give the output to `power`, `xi` or `bispectrum` in place of a catalogue.
    """
    check_output(output, [".h5"], results)
    save(combine_regions(list(map(_counts_in, results))), output)
    log.info("wrote %s", Path(output))


def _measure(
    measure: Callable[..., Multipoles],
    bins: str,
    options: dict[str, Any],
    orders: Callable[[str], object] = as_ells,
) -> None:
    files = take_files(options)

    # Catalogues can take a minute to read, so refuse first what can be refused without them.
    outputs = options.pop("outputs")
    inputs = [options[bins], *(path for paths in files.values() for path in paths)]
    suffixes = [check_output(path, RESULT_SUFFIXES + PLOT_SUFFIXES, inputs) for path in outputs]
    options |= {bins: resolve_bins(options[bins], f"--{bins}"), "ells": orders(options["ells"])}

    read = _saved_counts if is_product(files["data"][0]) else read_catalogs
    result = measure(**read(files, options), **options)
    for caution in cautions(PowerEstimator.of(result)) if isinstance(result, PowerSpectrum) else ():
        warn(caution)
    for path, suffix in zip(outputs, suffixes, strict=True):
        (plot if suffix in PLOT_SUFFIXES else save)(result, path)
        log.info("wrote %s", Path(path))


def take_files(options: dict[str, Any]) -> dict[str, list[str]]:
    """Removes the catalogues' paths, by role, and settles how much is shown."""
    if quiet := options.pop("quiet"):
        log.setLevel("WARNING")
    options["progress"] = not quiet
    given = take(options, *_ROLES)
    files = {role: [x] if isinstance(x, str) else list(x) for role, x in given.items() if x}
    if "data" not in files:
        raise InputError("DATA must name a file")
    for path in (path for paths in files.values() for path in paths):
        with reading(path):
            Path(path).stat()
    return files


def read_catalogs(files: dict[str, list[str]], options: dict[str, Any]) -> dict[str, Catalog]:
    counting: Any = {x: options.get(x) for x in ("box", "graded", "mesh", "mesh_cell")}
    api.check_geometry({*files, *api.check_options(None, counting)})
    recipes, shown = take_recipes(options), options["progress"]
    return {
        role: read_with_account(paths, recipes[role.startswith("randoms")], shown)[0].lean()
        for role, paths in files.items()
    }


def _saved_counts(files: dict[str, list[str]], options: dict[str, Any]) -> dict[str, PairCounts]:
    (path,) = files.pop("data")
    if fixed := [*files, *take(options, *READING)]:
        option = fixed[0].replace("_", "-")
        raise InputError(f"{path} holds saved counts, which have already fixed --{option}")
    return {"data": _counts_in(path)}


def _counts_in(path: str) -> PairCounts:
    product = load(path)
    if not isinstance(product, PairCounts | Multipoles):
        raise InputError(f"{path} holds a {type(product).__name__}, and no counts")
    return product if isinstance(product, PairCounts) else product.counts
