"""Batches of mocks: how they are packed, what they ask of a cluster, and how they fail."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from conftest import spawn
from suites import (
    FINE,
    SURVEY,
    assert_same,
    job_files,
    mock,
    plan_of,
    randoms,
    receipt,
    receipts,
    stamps,
    survey,
    work,
    write,
)
from test_mpi import on_ranks

from pairspec import InputError, power_spectrum
from pairspec.workflow import outcome, placement, runner
from pairspec.workflow.config import parse_config
from pairspec.workflow.jobs import THREADED
from pairspec.workflow.plan import Plan
from pairspec.workflow.runner import Run, run_job
from pairspec.workflow.schedule import Schedule, done_path, job_file_path
from pairspec.workflow.suite import find_members
from pairspec.workflow.workers import run_job_file

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:there is no precision matrix"),
]

RESULTS = Path("results")
BOSS = {"data": 640_000, "randoms": 32_000_000, "neighbours": 1000.0, "cells": 4_000_000}


def only_batch(config):
    """Does the jobs of the shared randoms. Returns the next batch, and its job file."""
    schedule = job_files(config)
    (batch,) = schedule.batches.values()
    for job in schedule.single:
        if job.stage in (*THREADED, "fit"):
            run_job(job.entry(), Run("results"))
    return batch, Path(job_file_path("results", "batch", batch.name))


def planned(mocks, typical=None, cores=1, **settings):
    """The schedule of a suite that does not exist, with the sizes of `typical`."""
    survey(".", "0")
    manifest = plan_of(SURVEY | settings).manifest
    config = parse_config(SURVEY | settings | {"catalogs": SURVEY["catalogs"] | {"ids": mocks}})
    versions = {f"mock_{id_}.txt": "" for id_ in range(mocks)} | manifest.versions
    manifest = replace(manifest, members=find_members(config.catalogs), versions=versions)
    plan = Plan(replace(manifest, typical_sizes={"": {"data": typical}}) if typical else manifest)
    return Schedule(plan, plan.pending(), config.has_batches, cores)


def submissions(schedule):
    return len(schedule.batches) + sum(job.stage in THREADED for job in schedule.single)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "threads"), [(1, 1), (2, 1), (1, 2)])
def test_a_batch_gives_the_results_of_single_calls(ranks, threads):
    files = survey(".", "abc")
    batch, job_file = only_batch(SURVEY | {"ranks": ranks, "threads": threads})
    assert (batch.needs.ranks, batch.workers) == (ranks, threads)
    line = ["stage", "--ranks", str(ranks), "--threads", str(threads), job_file]
    finished = on_ranks(ranks, "-m", "pairspec", *line) if ranks > 1 else spawn(*line, cwd=".")
    assert finished.returncode == 0, finished.stderr
    assert Path(done_path("results", batch.name)).exists()
    for id_ in "abc":
        expected = power_spectrum(files[f"mock_{id_}"], files["randoms"], **FINE)
        assert_same(f"results/power/fine/{id_}.h5", expected)
        assert finished.stderr.count(f"mock_{id_}.txt: 600 objects") == 1


def test_a_bad_mock_fails_alone_and_a_retry_repeats_no_other():
    survey(".", "abc")
    Path("mock_b.txt").write_text("1 2\n")
    batch, job_file = only_batch(SURVEY)
    for attempt in range(2):
        before = stamps(RESULTS)
        with pytest.raises(InputError, match="1 of the 3 mocks of this batch failed"):
            run_job_file(job_file, 1, 1)
        assert (stamps(RESULTS) == before) == bool(attempt)
    assert not Path(done_path("results", batch.name)).exists()
    (line,) = outcome.errors_of(plan_of(SURVEY).jobs.values())
    assert line.startswith("failed: mock b: mock_b.txt")

    write(".", mock_b=mock(1))
    ((jobs,),) = (batch.mocks for batch in job_files(SURVEY).batches.values())
    assert {job.subject for job in jobs} == {"mock b"}


def test_a_mock_that_ends_its_process_comes_last_the_next_time(monkeypatch):
    survey(".", "abc")
    _, job_file = only_batch(SURVEY)
    prepare = runner.stages.prepare

    def deadly(task, **settings):
        if settings["paths"] == ["mock_a.txt"]:
            raise SystemExit
        prepare(task, **settings)

    monkeypatch.setattr(runner.stages, "prepare", deadly)
    for measured in (set(), {"assemble/b", "assemble/c"}):
        with pytest.raises(SystemExit):
            run_job_file(job_file, 1, 1)
        assert {job for job in receipts(RESULTS) if job.startswith("assemble")} == measured
    assert outcome.errors_of(plan_of(SURVEY).jobs.values()) == [f"failed: mock a: {runner.KILLED}"]


def test_randoms_of_a_mock_are_in_its_batch_and_their_subsets_are_not_kept():
    files = write(".", mock_a=mock(1), mock_b=mock(2), ran_a=randoms(3), ran_b=randoms(4))
    catalogs = {"mocks": "mock_{id}.txt", "randoms": "ran_{id}.txt"}
    config = SURVEY | {"catalogs": catalogs, "mesh": True}
    assert submissions(job_files(config)) == 1
    run_job_file(only_batch(config)[1], 1, 1)
    assert not list(RESULTS.glob("subsets/**/*.h5"))
    expected = power_spectrum(files["mock_b"], files["ran_b"], **FINE, mesh=True)
    assert_same("results/power/fine/b.h5", expected)
    assert submissions(job_files(config)) == 0


def test_a_job_refuses_an_input_from_another_plan():
    survey(".", "a")
    work(SURVEY)
    path = RESULTS / "receipts/count/DD/a/0.json"
    path.write_text(json.dumps(receipt(RESULTS, "count/DD/a/0") | {"lineage": "another"}))
    with pytest.raises(InputError, match="an input is not up to date"):
        run_job(plan_of(SURVEY).jobs["assemble", "a"].entry(), Run("results"))


def test_a_deleted_file_comes_back_without_redoing_what_was_made_from_it():
    survey(".", "ab")
    work(SURVEY)
    (RESULTS / "prepared/randoms/shared.h5").unlink()
    write(".", mock_c=mock(7))
    assert work(SURVEY) == ["DD/c/0", "DR/c/0"]


def test_suites_take_few_submissions():
    assert submissions(planned(60, mesh=True)) == 5  # four for the randoms, and one batch
    schedule = planned(1000, BOSS, mesh=True)
    assert submissions(schedule) <= 50
    mocks = [jobs[-1].name for batch in schedule.batches.values() for jobs in batch.mocks]
    assert sorted(map(int, mocks)) == list(range(1000))
    assert all(450 < batch.needs.seconds < 901 for batch in schedule.batches.values())
    assert submissions(planned(10, batch_minutes=0)) == 3 + 3 * 10


@pytest.mark.parametrize(
    ("mocks", "cores", "settings", "sizes"),
    [(12, 4, {}, [3] * 4), (3, 8, {}, [1] * 3), (12, 8, {"ranks": 2, "threads": 2}, [6, 6])],
)
def test_batches_fill_the_cores_of_a_machine(mocks, cores, settings, sizes):
    schedule = planned(mocks, cores=cores, **settings)
    assert [len(batch.mocks) for batch in schedule.batches.values()] == sizes


@pytest.mark.parametrize(("mocks", "minutes"), [(3, 15), (8, 0.1)])
def test_few_or_large_mocks_share_each_count_among_the_ranks(mocks, minutes):
    schedule = planned(mocks, BOSS, ranks=4, batch_minutes=minutes)
    assert {job.stage for job in schedule.batch_of} == {"assemble"}
    assert [schedule.needs(x).ranks for x in schedule.single if x.rule == "count_dr"] == [4] * mocks


def test_the_memory_of_a_batch_counts_each_mock_in_flight_and_the_randoms_once():
    one, eight = (next(iter(planned(8, BOSS, ranks=n).batches.values())).needs for n in (1, 8))
    shared = 42 * (BOSS["randoms"] + BOSS["data"])
    assert eight.memory - shared == pytest.approx(8 * (one.memory - shared))
    assert 150e6 < one.memory - shared < 500e6  # a process, and one mock
    assert placement.megabytes(one, 1, True) - placement.megabytes(one, 1, False) > 2 * 115


class Resources(SimpleNamespace):
    def get(self, name):
        return getattr(self, name, None)


@pytest.mark.parametrize(
    ("ranks", "launcher", "submitted", "start"),
    [
        (1, None, False, "env"),
        (1, "srun", True, "env"),
        (1, "srun -c {threads} -m {mem_mb_per_cpu}", False, "srun -c 3 -m 200 -n 1 env"),
        (2, "srun -N 1-{ranks}", True, "srun -N 1-2 -n 2 env"),
        (2, "mpirun --map-by slot:PE={threads}", True, "mpirun --map-by slot:PE=3 -n 2 env"),
    ],
)
def test_the_command_that_starts_a_job(ranks, launcher, submitted, start):
    resources = Resources(tasks=ranks, cpus_per_task=3, mem_mb=600, launcher=launcher)
    unbound, _, command = placement.launch_command(resources, submitted, False).rpartition("=none ")
    assert command.startswith(f"{start} OMP_NUM_THREADS=3 ")
    assert bool(unbound) == start.startswith("srun")  # a binding of the user's own is left alone
