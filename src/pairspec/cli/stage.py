"""pairspec stage: what the workflow's rules call. It is not part of the public interface."""

import os
import sys
from pathlib import Path

import click


@click.command(hidden=True)
@click.option("--ranks", default=1, help="The size that the MPI world must have.")
@click.option("--threads", default=1)
@click.argument("job_file", type=Path)
def stage(job_file: Path, ranks: int, threads: int) -> None:
    """Do the work that a job file describes: one job, or a batch of mocks."""
    from pairspec.workflow.workers import run_job_file

    run_job_file(job_file, ranks, threads)
    if ranks == threads == 1:  # skip Python's slow clean-up, since there may be thousands of jobs
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)
