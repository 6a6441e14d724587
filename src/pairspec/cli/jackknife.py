"""pairspec jackknife."""

from typing import Any

import click

from pairspec import api
from pairspec.cli.inputs import (
    ReadsCatalogs,
    catalog_flags,
    read_catalogs,
    take_files,
)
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
@flags(
    api.jackknife_covariance,
    hidden=("mesh", "mesh_cell", "box", "graded", "data2", "randoms2", "shifted2"),
)
@catalog_flags
def jackknife(outputs: list[str], like: list[str], **options: Any) -> None:
    """Estimate the covariance of one or more statistics, by leaving out each jackknife region.

    Give --r0 and --k for P, --r for ξ, --rp and --pi-max for w_p, and --like for any other.
    """
    options = given(options)
    files = take_files(options, outputs, ["k", "r", "rp"], *like)
    options["like"] = list(map(load, like))
    inputs: dict[str, Any] = {"randoms": None} | read_catalogs(files, options)
    write_outputs(api.jackknife_covariance(**inputs, **options), outputs, suite.plot_correlation)
