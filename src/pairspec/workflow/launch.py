"""Starts Snakemake on the copy of the workflow that is installed with the package."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import chdir, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from pairspec.base import InputError, log
from pairspec.files import atomic, check_output
from pairspec.files.paths import all_or_nothing
from pairspec.memory import available_memory
from pairspec.workflow import SHARE, SNAKEFILE, lifeline, monitor, outcome, report
from pairspec.workflow.config import read_yaml
from pairspec.workflow.config.samples import read_samples
from pairspec.workflow.jobs import digest
from pairspec.workflow.plan import AnyPlan, plan_for, stored_plan

_LOGS = Path(".snakemake/log")
_MOST_LINES = 20  # lines of the log that are shown if no receipt explains a failure


def run(config: Path, options: Sequence[str], show_log: bool = False) -> int:
    """Runs the workflow for a config, and returns Snakemake's exit status.

    `options` are passed on to Snakemake. Its messages go to a log file, or with `show_log` to the
    terminal. When all results are complete or a job has failed, this writes the report, and prints
    the paths of the report and the main plots.
    """
    # If the options change the config or the working folder, only Snakemake can check the config.
    as_is = not _given(options, "--config", "-C", "--directory", "-d")
    copies = _check(config, _is_local(options)) if as_is else []
    if _is_local(options) and not _given(options, "--cores", "-c", "--jobs", "-j"):
        options = [*options, "--cores", "all"]

    config, start = _plain_copy(config), time.monotonic()
    name = f"pairspec-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"
    log_path = None if show_log else _LOGS / name
    status, started = _watched(config, options, log_path)
    if not started:
        for output, copy in copies if _given(options, "--delete-all") else ():
            if not Path(output).exists():
                Path(copy).unlink(missing_ok=True)
        return status

    with chdir(started["folder"]):
        plan = stored_plan(Path(started["output"]))
        remarks, pending = outcome.remarks(plan), plan.pending()
        receipts = outcome.receipts_of(plan, started["name"])
        closing = outcome.closing(receipts, time.monotonic() - start, pending, status)
    has_failed = any("errors" in receipt for receipt in receipts)
    is_interrupted = status == outcome.INTERRUPTED
    if status and log_path and not is_interrupted:  # without a receipt, the log has the cause
        remarks += [*([] if has_failed else _errors_in(log_path)), f"See {log_path} for more."]
    log.info("%s", "\n".join([*remarks, closing]))
    if as_is and not is_interrupted and (has_failed or not (status or pending)):
        _show_results(config, plan, bool(started["steps"]), log_path)
    return status


def _check(config: Path, local: bool) -> list[tuple[str, str]]:
    """Checks the config before Snakemake starts, so that a mistake gets a short message.

    `local` says whether the jobs run on this machine, whose memory must then hold the mesh. Returns
    each existing output that has a copy (see `Job.copies`), paired with that copy.
    """
    with warnings.catch_warnings(action="ignore"):  # the run will give the same warnings
        plan = plan_for(samples := read_samples(config))
        if local and any(
            job.stage in ("smooth", "measure", "measure_field", "reconstruct")
            for job in plan.pending()
        ):
            level = log.level
            log.setLevel("ERROR")  # or the messages of the first call would be repeated
            try:
                plan_for(samples, available_memory())  # raises if a mesh is too large
            finally:
                log.setLevel(level)
    pairs = (x for job in plan.jobs.values() for x in zip(job.outputs, job.copies, strict=False))
    return [(output, copy) for output, copy in pairs if Path(output).exists()]


def _watched(
    config: Path, options: Sequence[str], log_path: Path | None
) -> tuple[int, dict[str, Any]]:
    """Runs Snakemake while showing its progress.

    Returns its exit status and its announcement (see `monitor.announce`). The announcement is empty
    if no real run started.
    """
    with tempfile.TemporaryDirectory() as folder:
        watcher = monitor.Monitor(announcement := Path(folder, "run.json"), log_path)
        variables = {monitor.VARIABLE: str(announcement)}
        status = _snakemake(config, log_path, options, variables, watcher.follow)
        if log_path and not watcher.run:  # without a run, as in a dry run, the log is the output
            messages = log_path.read_text(errors="replace")
            log_path.unlink()
            watcher.check_refusal()
            sys.stderr.write(messages)
        watcher.check_refusal()
    return status, watcher.run


def _snakemake(
    config: Path,
    log_path: Path | None,
    options: Sequence[str],
    variables: Mapping[str, str],
    follow: Callable[[Callable[[float], bool]], None] | None = None,
) -> int:
    """Runs Snakemake as a child process, and returns its exit status, or 130 after Ctrl-C.

    Its messages go to `log_path`, if that is given. `variables` are added to its environment.
    `follow` is called once, to show progress, as `Monitor.follow` does.
    """
    command = [sys.executable, "-m", "snakemake", *options, "--snakefile", SNAKEFILE]
    command += ["--configfile", str(config)]
    environment = {**os.environ, **variables, lifeline.VARIABLE: str(os.getpid())}
    _LOGS.mkdir(parents=True, exist_ok=True)
    with (
        log_path.open("ab") if log_path else nullcontext() as messages,
        subprocess.Popen(command, env=environment, stderr=messages) as snakemake,
    ):

        def has_ended(seconds: float) -> bool:
            with suppress(subprocess.TimeoutExpired):
                snakemake.wait(seconds)
            return snakemake.returncode is not None

        try:
            if follow:
                follow(has_ended)
            snakemake.wait()
        except KeyboardInterrupt:  # Snakemake gets the same Ctrl-C, and needs time to end its jobs
            while snakemake.returncode is None:
                with suppress(KeyboardInterrupt):
                    snakemake.wait()
            return outcome.INTERRUPTED if snakemake.returncode else 0
    return snakemake.returncode


def _errors_in(log_path: Path) -> list[str]:
    """Returns some lines of Snakemake's log: those from the first error, or else the last ones."""
    lines = log_path.read_text(errors="replace").splitlines()
    first = next((i for i, x in enumerate(lines) if re.search("error", x, re.I)), -_MOST_LINES)
    return lines[first:][:_MOST_LINES]


def _show_results(config: Path, plan: AnyPlan, changed: bool, log_path: Path | None) -> None:
    """Writes the report if it is missing or out of date. Prints its path and the main plots'."""
    if changed or not report.is_current(plan):
        log.info("writing the report")
        report.write_report(plan, partial(_snakemake, config, log_path))
    paths = Path(plan.output, report.FILE), *report.main_plots(plan).values()
    print(*(path.absolute() for path in paths), sep="\n")


def _is_local(options: Sequence[str]) -> bool:
    """Says whether the jobs run on this machine: no profile and no executor is named."""
    placed = _given(options, "--profile", "--executor", "-e")
    return not placed and "SNAKEMAKE_PROFILE" not in os.environ


def _plain_copy(config: Path) -> Path:
    """Copies the config to an ASCII file for Snakemake, and returns the path of the copy.

    Snakemake reads only UTF-8. It also reads the file again in every cluster job, and a copy does
    not change if the user edits the config during the run.
    """
    text = yaml.safe_dump(read_yaml(config), sort_keys=False)
    check_output(copy := Path(f".snakemake/pairspec/{digest(text)}.yaml"), [".yaml"])
    with atomic(copy) as temporary:
        temporary.write_text(text, encoding="ascii")
    return copy


def init(folder: Path, profile: str) -> list[Path]:
    """Copies a commented config and a profile into `folder`, and returns the new paths.

    It is an error if any of these files exists already.
    """
    copies = {folder / "config.yaml": SHARE / "config" / "template.yaml"}
    for source in sorted((SHARE / "profiles" / profile).iterdir()):
        copies[folder / "profile" / source.name] = source
    if taken := [path for path in copies if path.exists()]:
        raise InputError(f"{taken[0]} exists already: move it away, or name another folder")
    with all_or_nothing():
        for path, source in copies.items():
            with atomic(path) as temporary:
                shutil.copy(source, temporary)
    return list(copies)


def _given(options: Sequence[str], *flags: str) -> bool:
    """Says whether any of the `options` begins with one of the `flags`."""
    return any(option.startswith(flags) for option in options)
