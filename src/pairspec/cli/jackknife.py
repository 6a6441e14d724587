"""pairspec jackknife."""

from typing import Any

import click

from pairspec import api
from pairspec.cli.inputs import ReadsCatalogs, catalog_flags, read_regions, take_regions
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
    regions = take_regions(given(options), outputs, ["k", "r", "rp"], *like)
    results: list[Any] = list(map(load, like))
    found = api.jackknife_covariance(**read_regions(regions), like=results)
    write_outputs(found, outputs, suite.plot_correlation)
