"""Writes the rules' conda environment: envs/pairspec.yaml plus the pairspec that is running."""

import json
from importlib.metadata import distributions
from pathlib import Path

import yaml

from pairspec.base import InputError
from pairspec.files import atomic
from pairspec.workflow import SHARE
from pairspec.workflow.jobs import digest
from pairspec.workflow.versions import code_version


def write_environment(in_use: bool) -> Path:
    """Writes the environment file and returns its path.

    `in_use` says whether Snakemake will build the environment. Only then is it an error if we
    cannot tell where pairspec was installed from.
    """
    if not (origin := _origin()) and in_use:
        raise InputError(
            "the conda environment needs pairspec's source: install pairspec from a folder, a "
            "wheel or a git URL"
        )
    environment = yaml.safe_load((SHARE / "envs" / "pairspec.yaml").read_text())
    environment["dependencies"] += [{"pip": [f"pairspec @ {origin}"]}] * bool(origin)
    # Snakemake rebuilds the environment when this text changes, so the text has the code's version.
    text = f"# pairspec {code_version()}\n{yaml.safe_dump(environment, sort_keys=False)}"
    if not (path := Path(f".snakemake/pairspec/env_{digest(text)}.yaml").absolute()).exists():
        with atomic(path) as temporary:
            temporary.write_text(text)
    return path


def _origin() -> str:
    """Returns the URL from which pip installed pairspec (PEP 610), or "" if none is recorded."""
    records = (x.read_text("direct_url.json") for x in distributions(name="pairspec"))
    origin = json.loads(next(records, None) or "{}")
    if commit := origin.get("vcs_info"):
        return f"{commit['vcs']}+{origin['url']}@{commit['commit_id']}"
    return str(origin.get("url", ""))
