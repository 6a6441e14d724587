"""The workflow's commands: init, plan, run and demo."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click

from pairspec.base import log
from pairspec.cli.repeats import check_snakemake_flags

_PASS_ON = {"ignore_unknown_options": True}
_show_log = click.option(
    "--show-log", is_flag=True, help="Show Snakemake's messages in place of the progress line."
)


@click.command()
@click.argument("folder", type=Path, default=".")
@click.option(
    "--profile",
    type=click.Choice(["slurm", "allocation", "cluster", "local"]),
    default="slurm",
    show_default=True,
    help="Where the jobs will run. allocation is one Slurm job for the whole suite, and cluster is "
    "any other scheduler.",
)
def init(folder: Path, profile: str) -> None:
    """Write a commented config and profile to start from."""
    from pairspec.workflow import launch  # pydantic is slow to import

    for path in launch.init(folder, profile):
        log.info("wrote %s", path)
    log.info("Edit them. Then, in that folder:")
    log.info("  pairspec plan config.yaml")
    if profile == "allocation":
        log.info("  sbatch profile/suite.sbatch")
    else:
        log.info("  pairspec run config.yaml --profile profile")


@click.command()
@click.argument("config", type=Path)
def plan(config: Path) -> None:
    """Print the pairs, core-hours, memory and disk that a run would take."""
    from pairspec.workflow import summary
    from pairspec.workflow.config.samples import read_samples
    from pairspec.workflow.plan import plan_for

    click.echo("\n".join(summary.estimate(plan_for(read_samples(config)))))


@click.command(context_settings=_PASS_ON)
@click.argument("config", type=Path)
@_show_log
@click.argument("snakemake_options", nargs=-1, type=click.UNPROCESSED)
def run(config: Path, show_log: bool, snakemake_options: Sequence[str]) -> None:
    """Run the workflow that a YAML config describes.

    Further options, such as --cores 8 or --dry-run, go to Snakemake.
    """
    if str(config).startswith("-"):
        raise click.UsageError("give the config first, and Snakemake's options after it")
    from pairspec.workflow import launch

    check_snakemake_flags(snakemake_options, config)
    sys.exit(launch.run(config, snakemake_options, show_log))


@click.command(context_settings=_PASS_ON)
@click.option(
    "--paper",
    metavar="MOCKS",
    type=click.IntRange(1),
    help="Run the paper's analysis on this many mocks in ./mocks.",
)
@_show_log
@click.argument("snakemake_options", nargs=-1, type=click.UNPROCESSED)
def demo(paper: int | None, show_log: bool, snakemake_options: Sequence[str]) -> None:
    """Make small mocks in ./demo and run the workflow on them."""
    from pairspec.workflow import demos, launch

    config = demos.make_paper(paper) if paper else demos.make_demo()
    check_snakemake_flags(snakemake_options, config)
    sys.exit(launch.run(config, snakemake_options, show_log))
