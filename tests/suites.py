"""Small suites on disk, and ways to run the workflow on them and to see what it did."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import yaml
from conftest import ROOT, TIMEOUT, spawn
from samples import CORNER, clumpy, uniform

from pairspec import load
from pairspec.workflow.config.samples import parse_samples
from pairspec.workflow.plan import plan_for
from pairspec.workflow.runner import Run, run_job
from pairspec.workflow.schedule import Schedule

LOCAL = ("--profile", str(ROOT / "profiles" / "local"))
FINE = {"r0": 25, "k": "0.2:1:0.4", "ells": [0, 2]}
SURVEY = {
    "catalogs": {"mocks": "mock_{id}.txt", "randoms": "randoms.txt"},
    "spectra": {"fine": FINE},
}


def mock(seed, size=600):
    return clumpy(size, 100, seed, CORNER)


def randoms(seed=100, size=2400):
    return uniform(size, 100, seed, CORNER)


def write(folder, **files):
    for name, rows in files.items():
        np.savetxt(Path(folder, f"{name}.txt"), rows)
    return files


def survey(folder, ids="abc"):
    mocks = {f"mock_{id_}": mock(seed) for seed, id_ in enumerate(ids)}
    return write(folder, **mocks, randoms=randoms())


def run(folder, config, *options):
    """The real thing, under Snakemake."""
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return spawn("run", "config.yaml", *options, cwd=folder)


def snakemake(folder, config, *options, **more):
    """Starts plain Snakemake, in a process group of its own."""
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    line = [sys.executable, "-m", "snakemake", *options, "-s", ROOT / "Snakefile", *LOCAL]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(
        [*line, "--configfile", "config.yaml"], cwd=folder, start_new_session=True, **pipes, **more
    )


def finish(process, status=0):
    """Returns its messages."""
    messages = process.communicate(timeout=TIMEOUT)[0]
    assert process.returncode == status, messages
    return messages


def receipts(results):
    """For each job that is done, the run that did it."""
    paths = (results / "receipts").rglob("*.json")
    found = {
        str(x.relative_to(results / "receipts"))[:-5]: json.loads(x.read_text()) for x in paths
    }
    return {name: x.get("run") for name, x in found.items() if "lineage" in x}


def redone(results, before):
    """The jobs that were done since `before = receipts(results)`."""
    return {name for name, _ in receipts(results).items() - before.items()}


def hold(path):
    """A job that reads this mock waits for ever, since a pipe has taken its place."""
    path.rename(path.with_suffix(".held"))
    os.mkfifo(path)


def release(path):
    path.with_suffix(".held").replace(path)


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def plan_of(config):
    return plan_for(parse_samples(config))


def work(config, figures=False):
    """Does the pending jobs in this process, which is far quicker. Returns the counts' names."""
    plan = plan_of(config)
    plan.retire()
    plan.save()
    jobs = [job for job in plan.pending() if figures or job.kind not in ("plot", "times")]
    for job in jobs:
        run_job(job.entry(), Run(plan.root))
    return sorted(job.full_name for job in jobs if "term" in job.settings)


def job_files(config, batched=True):
    """Writes the job files of a run as the workflow does, and returns its schedule."""
    plan = plan_of(config)
    plan.save()
    schedule = Schedule(plan, plan.pending(), batched)
    schedule.save(latency=0)
    return schedule


def stamps(folder):
    return {str(x.relative_to(folder)): x.stat().st_mtime_ns for x in folder.rglob("*.h5")}


def receipt(results, job):
    return json.loads((results / "receipts" / f"{job}.json").read_text())


def assert_same(path, expected, tolerance=1e-8):
    """By default to float64 rounding, which is far within a thousandth of σ."""
    scale = np.abs(expected.multipoles).max()
    np.testing.assert_allclose(
        load(path).multipoles, expected.multipoles, rtol=0, atol=tolerance * scale
    )
