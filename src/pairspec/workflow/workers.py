"""Runs what a job file describes: one job, or a batch of mocks."""

import logging
import multiprocessing
import os
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from pairspec.base import InputError, log
from pairspec.files.shared_reads import sharing_reads
from pairspec.workflow.jobs import THREAD_VARIABLES, read_json, write_json
from pairspec.workflow.mpi import failing_together, join_world
from pairspec.workflow.runner import KILLED, Run, run_job


def run_job_file(path: Path, ranks: int, threads: int) -> None:
    """Runs the job or the batch in the job file `path`. Each MPI rank calls this function."""
    with failing_together():
        if not (job_file := read_json(path)):
            raise InputError(
                f"cannot read {path}: it is damaged, or a later run has started, or the nodes do "
                "not share the folder"
            )
        run = Run(job_file["root"], job_file["run"], job_file["latency"])
        if "job" in job_file:
            run_job(job_file["job"], run, ranks, threads)
        else:
            _run_batch(job_file, run, ranks, threads)


def _run_batch(job_file: dict[str, Any], run: Run, ranks: int, threads: int) -> None:
    """Measures the mocks of a batch, and marks the batch as done if all of them succeed.

    The mocks of a batch have the same cost, so they are dealt out evenly to the ranks.
    """
    try:
        world = join_world(ranks)
    except InputError as error:  # the user learns of errors from receipts, and there is none yet
        first = job_file["mocks"][0][0]["jobs"][0]
        write_json(first["receipt"], run.attempt(first, error))
        raise
    log.setLevel(logging.INFO)  # each rank has mocks of its own to report on
    run = run._replace(in_batch=True, warning=world.lack_of_cores(threads))
    # A mock that was killed in an earlier attempt goes last, so that it cannot stop the others.
    mocks = sorted(job_file["mocks"][world.rank :: ranks], key=_was_killed)
    workers = max(min(job_file["workers"], threads, len(mocks)), 1)
    measure = partial(_measure, run=run, threads=threads // workers)
    if workers == 1:
        measured = sum(map(measure, mocks))
    else:
        # Reading and assembling use only one core, so several mocks at once use the cores better.
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads // workers)))
        context = multiprocessing.get_context("spawn")  # MPI does not allow a fork
        with ProcessPoolExecutor(workers, context, _start_worker) as pool:
            measured = sum(pool.map(measure, mocks))

    if (total := world.total(measured)) is not None:
        if failed := len(job_file["mocks"]) - total:
            raise InputError(f"{failed} of the {len(job_file['mocks'])} mocks of this batch failed")
        Path(job_file["done"]).touch()


def _measure(mock: list[dict[str, Any]], run: Run, threads: int) -> bool:
    """Runs the jobs of one mock in each sample, and says whether they all succeeded.

    Errors are only logged. A file that several of the jobs read is read once.
    """
    reads, failed = [job["reads"] for steps in mock for job in steps["jobs"]], False
    with sharing_reads() as kept:
        for steps in mock:
            jobs, large = steps["jobs"], {*steps["temporary"]}
            try:
                log.info("%s", steps["subject"])
                for index in _still_to_do(jobs, run):
                    kept.expect(reads[index], [x for each in reads[index + 1 :] for x in each])
                    run_job(jobs[index], run, threads=threads)
            except Exception as error:
                cause = error if isinstance(error, InputError | OSError) else traceback.format_exc()
                log.error("error: %s: %s", steps["subject"], cause)
                # Every mock may have this error. So delete what a retry can make again.
                failed, large = True, large & {path for job in jobs for path in job["outputs"]}
            for path in large:
                Path(path).unlink(missing_ok=True)
            reads = reads[len(jobs) :]
    return not failed


def _still_to_do(jobs: list[dict[str, Any]], run: Run) -> list[int]:
    """Returns the indices of the jobs that no earlier attempt of this batch has done.

    A job is done again if a file of it has been deleted, and a later job needs that.
    """
    due: list[int] = []
    for index, job in reversed(list(enumerate(jobs))):
        receipt, needed = read_json(job["receipt"]), {x for i in due for x in jobs[i]["inputs"]}
        is_done = (receipt.get("run"), receipt.get("lineage")) == (run.name, job["lineage"])
        if not (is_done and all(map(os.path.exists, needed.intersection(job["outputs"])))):
            due.insert(0, index)
    return due


def _was_killed(mock: list[dict[str, Any]]) -> bool:
    receipts = (read_json(job["receipt"]) for steps in mock for job in steps["jobs"])
    return any(receipt.get("errors") == [KILLED] for receipt in receipts)


def _start_worker() -> None:
    """Sets up a worker process: its log, and a thread that ends it if its parent ends."""
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)

    def end_with_parent() -> None:
        """Ends this worker when its rank ends. Otherwise it would wait for mocks for ever."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
