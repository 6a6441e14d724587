"""pairspec jackknife."""

from typing import Any

import click

from pairspec import api
from pairspec.api.survey_regions import by_region
from pairspec.cli.inputs import ReadsCatalogs, catalog_flags, read_catalogs, take_files
from pairspec.cli.options import flags, given
from pairspec.cli.outputs import outputs_flag, write_outputs
from pairspec.files import load
from pairspec.plots import suite


@click.command(cls=ReadsCatalogs)
@click.option(
    "--like",
    metavar="FILE",
    multiple=True,
    help="A saved .h5 result, such as wedges, whose statistic and bins are used. Repeatable.",
)
@outputs_flag()
@flags(api.jackknife_covariance, hidden=("mesh", "mesh_cell", "graded"))
@catalog_flags
def jackknife(outputs: list[str], like: list[str], **options: Any) -> None:
    """Estimate the covariance of one or more statistics, by leaving out each jackknife region.

    DATA is a catalogue, given with --randoms or --box. Give --r0 and --k for P, --r for ξ, --rp and
    --pi-max for w_p, and --like for any other. With --data2 each statistic comes three times: for
    the first tracer, across both, and for the second.
    """
    regions = by_region(given(options), options["survey_regions"])
    files = {x: take_files(own, outputs, ["k", "r", "rp"], *like) for x, own in regions.items()}
    results: list[Any] = list(map(load, like))
    for name, own in regions.items():
        own |= read_catalogs(files[name], own)
    name, inputs = next(iter(regions.items()))
    if name:  # the function takes what differs between regions as mappings from their names
        keys = inputs.keys() & {*files[name], "angular_weights"}
        inputs = inputs | {key: {x: own[key] for x, own in regions.items()} for key in keys}
    write_outputs(api.jackknife_covariance(**inputs, like=results), outputs, suite.plot_correlation)
