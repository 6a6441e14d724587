"""The command of each statistic, such as pairspec power; and pairspec combine."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from pairspec.api.measure import measure
from pairspec.base import InputError, log, warn
from pairspec.cli.inputs import (
    ReadsCatalogs,
    catalog_flags,
    check_nothing_to_read,
    read_catalogs,
    take_files,
    unread_catalogs,
)
from pairspec.cli.options import flags, given, output_flag
from pairspec.cli.outputs import outputs_flag, write_outputs
from pairspec.counting.options import CountOptions
from pairspec.counting.terms import Terms
from pairspec.estimators import Measurement, PowerEstimator, PowerSpectrum, Statistic
from pairspec.files import check_output, is_product, load, save
from pairspec.options import options_of
from pairspec.plan import rules
from pairspec.plan.method import features_of
from pairspec.plan.regions import combine_regions
from pairspec.plots import plot
from pairspec.theory.forecast import cautions


def command_of(statistic: Statistic) -> click.Command:
    """Makes the command that measures a statistic."""
    text = (
        f"Measure the {statistic.title}.\n\nDATA is a catalogue in one or more files, "
        "given with --randoms or --box. It may also be a saved .h5 result, whose counts are then "
        "binned again."
    )

    @click.command(statistic.name, ReadsCatalogs, help=text)
    @flags(statistic.options, *statistic.request_options)
    @outputs_flag()
    @flags(CountOptions, hidden=list(filter(statistic.refuses, options_of(CountOptions))))
    @catalog_flags
    def command(outputs: list[str], **options: Any) -> None:
        _measure(statistic, outputs, given(options))

    return command


@click.command()
@click.argument("results", nargs=-1, required=True)
@output_flag("The combined counts, as .h5.")
def combine(results: list[str], output: str) -> None:
    """Combine the saved .h5 results of a survey's regions, such as NGC and SGC.

    Give the output to the command that measured them, such as `power` or `wp`, in place of a
    catalogue.
    """
    check_output(output, [".h5"], results)
    save(combine_regions(list(map(_counts_in, results))), output)
    log.info("wrote %s", Path(output))


def _measure(statistic: Statistic, outputs: list[str], options: dict[str, Any]) -> None:
    files = take_files(options, outputs, [statistic.result.variable])
    request = {key: options.pop(key) for key in statistic.request_options if key in options}

    inputs: dict[str, Any]
    if is_product(path := files["data"][0]):
        check_nothing_to_read(files, options, "saved counts, which have")
        inputs = {"data": _counts_in(path)}
    else:
        # Catalogues can take a minute to read, so refuse first what can be refused without them.
        rules.check(features_of(statistic.estimator_for(request).features, options | files))
        # A box may be painted piece by piece, or be read once for each line of sight.
        inputs = (read_catalogs if options.get("box") is None else unread_catalogs)(files, options)
    result = measure(statistic.name, **inputs, **request, **options)
    spectrum = getattr(result, "spectrum", result)
    if isinstance(spectrum, PowerSpectrum) and np.isfinite(spectrum.r0).all():
        for caution in cautions(PowerEstimator.of(spectrum)):
            warn(caution)
    write_outputs(result, outputs, plot)


def _counts_in(path: str) -> Any:
    product = load(path)
    if not isinstance(product, Terms | Measurement):
        raise InputError(f"{path} holds a {type(product).__name__}, and no counts")
    return product.counts if isinstance(product, Measurement) else product
