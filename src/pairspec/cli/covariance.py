"""pairspec covariance and pairspec jackknife."""

from pathlib import Path
from typing import Any

import click

from pairspec import api
from pairspec.api.covariances import DEFAULT_NOISE, DEFAULT_REGIONS
from pairspec.base import InputError, log
from pairspec.cli.measure import (
    BINS,
    catalog_options,
    count_options,
    mesh_options,
    read_catalogs,
    take_files,
)
from pairspec.cli.options import READING, take, together
from pairspec.covariance import Covariance, TheoryCovariance
from pairspec.files import check_output, is_product, load, resolve_bins, save
from pairspec.files.products import RESULT_SUFFIXES
from pairspec.plots import PLOT_SUFFIXES, suite, theory
from pairspec.plots.style import save_figure

vector_options = together(
    click.option("--r0", type=float, help="For P: the truncation radius, in Mpc/h."),
    click.option("--k", metavar="BINS", help=f"For P, in h/Mpc: {BINS}."),
    click.option("--r0-dk", type=float, help="Lower each bin's R0 to this over the bin's width."),
    click.option("--r", metavar="BINS", help="For ξ, in Mpc/h. With --k, the matrix is joint."),
)


@click.command()
@vector_options
@click.option(
    "--xi",
    metavar="FILE",
    multiple=True,
    help="Columns r xi0 xi2 xi4, or a saved result. For two tracers give three: the first's, the "
    "cross and the second's.  [default: measured from DATA]",
)
@click.option("--alpha", type=float, help="The factor on the shot noise.  [default: fitted, or 1]")
@click.option("--compare", metavar="FILE", help="A .h5 covariance of mocks or of a jackknife.")
@click.option("--jackknife", metavar="N", type=int, help="Compare with a jackknife of N regions.")
@click.option("--noise", type=float, help=f"Of the sampling, as KL.  [default: {DEFAULT_NOISE}]")
@catalog_options
@mesh_options()
@count_options
def covariance(**options: Any) -> None:
    """Compute the Gaussian covariance of P, of ξ, or of both.

    DATA is a catalogue, given with --randoms or --box; or a saved .h5 result of this command, whose
    integrals then serve new bins. A .txt output is the square matrix.
    """
    tables, compare, regions = (options.pop(key) for key in ("xi", "compare", "jackknife"))
    outputs, files = _start(options, *tables, compare)
    if compare and regions:
        raise InputError("give --compare or --jackknife, not both")
    if len(tables) not in (0, 3 if "data2" in files else 1):
        raise InputError("give --xi once, or for two tracers three times")
    estimate = load(compare, Covariance) if compare else None
    inputs: dict[str, Any]
    if is_product(path := files["data"][0]):
        if fixed := [
            *files.keys() - {"data"},
            *take(options, *READING),
            *["jackknife"] * bool(regions),
        ]:
            raise InputError(
                f"{path} holds a saved Ω, which cannot take --{fixed[0].replace('_', '-')}"
            )
        inputs = {"data": load(path, TheoryCovariance)}
    else:
        inputs = read_catalogs(files, options)
    own = take(options, "alpha", "noise")
    if regions is not None:
        estimate = api.jackknife_covariance(
            **{"randoms": None} | inputs, regions=regions, **options
        )
    xi = dict(zip(("11", "12", "22"), tables, strict=False)) or None
    result = api.theory_covariance(**inputs, xi=xi, compare=estimate, **own, **options)  # type: ignore[arg-type]
    _finish(result, outputs)


@click.command()
@vector_options
@click.option("--regions", default=DEFAULT_REGIONS, show_default=True, help="On the sky.")
@catalog_options
@mesh_options(hidden=True)
@count_options
def jackknife(**options: Any) -> None:
    """Estimate the covariance of P, of ξ, or of both, by leaving out each region of a survey."""
    outputs, files = _start(options)
    inputs: dict[str, Any] = {"randoms": None} | read_catalogs(files, options)
    _finish(api.jackknife_covariance(**inputs, **options), outputs)


def _start(options: dict[str, Any], *others: str | None) -> tuple[list[str], dict[str, list[str]]]:
    """Refuses what can be refused before the catalogues are read."""
    files, outputs = take_files(options), options.pop("outputs")
    inputs = [
        *(path for paths in files.values() for path in paths),
        *others,
        options["k"],
        options["r"],
    ]
    for path in outputs:
        check_output(path, RESULT_SUFFIXES + PLOT_SUFFIXES, filter(None, inputs))
    options |= {x: resolve_bins(bins, f"--{x}") for x, bins in take(options, "k", "r").items()}
    return outputs, files


def _finish(result: Covariance, outputs: list[str]) -> None:
    for path in outputs:
        if Path(path).suffix.lower() not in PLOT_SUFFIXES:
            save(result, path)
        elif not isinstance(result, TheoryCovariance):
            save_figure(suite.plot_correlation(result), path)
        else:
            save_figure(
                (theory.plot_comparison if result.comparison else theory.plot_terms)(result), path
            )
        log.info("wrote %s", Path(path))
