"""Starts Snakemake on the copy of the workflow that is installed with the package."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import yaml

from pairspec import _core
from pairspec.base import InputError, log
from pairspec.files import atomic, check_output
from pairspec.memory import available_memory
from pairspec.workflow.config import read_config, read_yaml
from pairspec.workflow.jobs import digest
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.plan import Plan

SHARE = Path(_core.__file__).parent / "share"


def run(config: Path, options: Sequence[str]) -> int:
    """Returns Snakemake's exit status. After a whole run it prints where the results are shown."""
    plan = None
    # Where the options complete the config, Snakemake must check it.
    if not _given(options, "--config", "-C", "--directory", "-d"):
        with warnings.catch_warnings(action="ignore"):  # Snakemake will give them
            plan = Plan(Manifest.resolve(read_config(config)))  # says plainly what is wrong
            if plan.config.mesh and _is_local(options) and _will_smooth(plan):
                Manifest.resolve(plan.config, available_memory())  # refuses a mesh too large
    if _is_local(options) and not _given(options, "--cores", "-c", "--jobs", "-j"):
        options = [*options, "--cores", "all"]

    config = _plain_copy(config)
    status = _snakemake(config, options)
    if status or not plan or _given(options, "-n", "--dry", "--report") or plan.pending():
        return status
    root = Path(plan.config.output).absolute()
    report, last = root / "report.html", root / "warnings.txt"
    if not report.exists() or report.stat().st_mtime_ns < last.stat().st_mtime_ns:
        _report(config, report)
    print(report, *(root / f"plots/{name}.png" for name in plan.config.statistics), sep="\n")
    return 0


def _is_local(options: Sequence[str]) -> bool:
    placed = _given(options, "--profile", "--executor", "-e")
    return not placed and "SNAKEMAKE_PROFILE" not in os.environ


def _will_smooth(plan: Plan) -> bool:
    return any(job.stage == "smooth" and not job.is_current() for job in plan.jobs.values())


def _plain_copy(config: Path) -> Path:
    """Snakemake reads only UTF-8, and reads the file again in every job of a cluster."""
    text = yaml.safe_dump(read_yaml(config), sort_keys=False)
    with atomic(copy := Path(f".snakemake/pairspec/{digest(text)}.yaml")) as temporary:
        temporary.write_text(text, encoding="ascii")
    return copy


def _report(config: Path, path: Path) -> None:
    log.info("writing the report")
    path.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as folder:  # Snakemake would expand a $ in the path
        draft = Path(folder, path.name)
        if _snakemake(config, ["--report", str(draft), "--quiet", "all"]):
            raise OSError("the results are complete, but the report failed: try it with --report")
        with atomic(path) as temporary:
            shutil.copyfile(draft, temporary)


def _snakemake(config: Path, options: Sequence[str]) -> int:
    command = [sys.executable, "-m", "snakemake", *options, "--snakefile", str(SHARE / "Snakefile")]
    with subprocess.Popen([*command, "--configfile", str(config)]) as snakemake:
        while snakemake.returncode is None:
            # Snakemake gets the same Ctrl-C, and needs time to end its jobs.
            with suppress(KeyboardInterrupt):
                snakemake.wait()
    return snakemake.returncode


def init(folder: Path, profile: str) -> list[Path]:
    """Copies a commented config and profile to start from. Nothing is overwritten."""
    copies = {folder / "config.yaml": SHARE / "config" / "template.yaml"}
    for source in sorted((SHARE / "profiles" / profile).iterdir()):
        copies[folder / "profile" / source.name] = source
    if taken := [path for path in copies if path.exists()]:
        raise InputError(f"{taken[0]} exists already: move it away, or name another folder")
    for path, source in copies.items():
        check_output(path, [path.suffix])
        with atomic(path) as temporary:
            shutil.copy(source, temporary)
    return list(copies)


def _given(options: Sequence[str], *flags: str) -> bool:
    return any(option.startswith(flags) for option in options)
