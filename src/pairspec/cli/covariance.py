"""pairspec covariance and pairspec sample-covariance."""

from pathlib import Path
from typing import Any

import click

from pairspec import api
from pairspec.api.covariances import theory_features
from pairspec.api.data_vector import statistics_for
from pairspec.base import InputError
from pairspec.cli.inputs import (
    ReadsCatalogs,
    catalog_flags,
    check_nothing_to_read,
    read_regions,
    take_regions,
)
from pairspec.cli.options import flags, given, pk_column_flag, take
from pairspec.cli.outputs import check_outputs, outputs_flag, write_outputs
from pairspec.covariance import Covariance, TheoryCovariance, check_outliers
from pairspec.covariance import sample_covariance as of_results
from pairspec.estimators import Measurement
from pairspec.estimators.statistic import DEFAULT_ELLS
from pairspec.files import is_product, load, read_matter_power
from pairspec.plots import suite, theory

_THREE_TIMES = (
    "For two tracers give it three times: for the first, across both, and for the second."
)


@click.command(cls=ReadsCatalogs)
@click.option(
    "--xi",
    metavar="FILE",
    multiple=True,
    help=f"The galaxies' ξ: columns r xi0 xi2 xi4, or a saved result. {_THREE_TIMES} By default "
    "the clustering is measured from DATA.",
)
@click.option(
    "--power",
    metavar="FILE",
    multiple=True,
    help=f"In place of --xi, a model of the galaxies' spectrum: columns k P0 P2 P4. {_THREE_TIMES}",
)
@click.option(
    "--pk",
    metavar="FILE",
    help="The linear matter power, in the columns k and P. It adds a survey's super-sample terms.",
)
@pk_column_flag
@click.option(
    "--like",
    metavar="FILE",
    help="A saved .h5 result for P or ξ, whose method and meshes are followed, and by default its "
    "bins. It may instead be a bispectrum, which is added. One with --r0 must be of a box.",
)
@click.option("--compare", metavar="FILE", help="A .h5 covariance of mocks or of a jackknife.")
@outputs_flag()
@flags(api.theory_covariance)
@catalog_flags
def covariance(outputs: list[str], **options: Any) -> None:
    """Compute the theory covariance of P (give --k), of ξ (give --r), or of both.

    DATA is a catalogue, given with --randoms or --box, and with the options of its measurement. It
    may also be a saved .h5 result of this command, which is then used for new bins or a new model.
    A .txt output is the square matrix.
    """
    models, others = take(options, "xi", "power"), take(options, "pk", "like", "compare")
    jackknife = options.pop("jackknife")
    column, paths = options.pop("pk_column"), [x for each in models.values() for x in each]
    regions = take_regions(given(options), outputs, ["k", "r"], *paths, *others.values())
    files, options = next(iter(regions.values()))
    if "compare" in others and jackknife:
        raise InputError("give --compare or --jackknife, not both")
    if options.get("calibrate") and not ("compare" in others or jackknife):
        raise InputError("--calibrate needs --compare or --jackknife")
    if column and "pk" not in others:
        raise InputError("--pk-column needs --pk")
    is_saved = is_product(path := files["data"][0])
    for name, each in models.items():
        if len(each) not in ((1, 3) if is_saved else (3 if "data2" in files else 1,)):
            raise InputError(f"give --{name} once, or for two tracers three times")
        others[name] = dict(zip(("11", "12", "22"), each, strict=True)) if each[1:] else each[0]
    for name, kind in (("like", Measurement), ("compare", Covariance)):
        others[name] = load(others[name], kind) if name in others else None
    others["pk"] = read_matter_power(others["pk"], column) if "pk" in others else None

    inputs: dict[str, Any]
    if is_saved:
        check_nothing_to_read(files, options, "a saved covariance, which has")
        if jackknife:
            raise InputError(f"{path} holds a saved covariance, which cannot take --jackknife")
        inputs = options | {"data": load(path, TheoryCovariance)}
    else:
        _check_early(options | files | others, jackknife)
        inputs = read_regions(regions)
    result = api.theory_covariance(**inputs, **others, jackknife=jackknife)
    draw = theory.plot_comparison if result.comparison else theory.plot_terms
    write_outputs(result, outputs, theory.plot_calibration if result.calibration else draw)


def _check_early(options: dict[str, Any], jackknife: int | None) -> None:
    """Catalogues can take a minute to read, so refuses what can be refused without them."""
    defaults = {"ells": DEFAULT_ELLS, "phi": "spline"}
    names = "like", "r0", "k", "r", "ells", "phi", "r0_dk", "near_radius", "far_pairs"
    statistics = statistics_for(*(options.get(x, defaults.get(x)) for x in names))
    theory_features(statistics, options, options.get("integrals"), jackknife)


@click.command("sample-covariance")
@click.argument("results", nargs=-1, required=True)
@outputs_flag()
def sample_covariance(results: list[str], outputs: list[str]) -> None:
    """Compute the covariance of mocks, from one saved .h5 result of each.

    Results of several statistics, such as P and ξ, give their joint covariance. Each statistic must
    then have the mocks in the same order. A .txt output is the square matrix.
    """
    check_outputs(outputs, *results)
    suites: dict[str, list[str]] = {}
    for path in results:
        suites.setdefault(load(path, Measurement).symbol, []).append(path)
    if len({len(paths) for paths in suites.values()}) > 1:
        numbers = " and ".join(f"{len(paths)} of {name}" for name, paths in suites.items())
        raise InputError(f"each statistic needs one result for each mock, and there are {numbers}")
    paths = next(iter(suites.values()))
    stems = [Path(path).stem for path in paths]
    each = {name: (load(path, Measurement) for path in paths) for name, paths in suites.items()}
    check_outliers(found := of_results(each, stems if len({*stems}) == len(stems) else paths))
    write_outputs(found, outputs, suite.plot_correlation)
