"""The conda environment of the rules: that of envs/pairspec.yaml, with this very pairspec in it."""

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
    if not (origin := _origin()) and in_use:
        raise InputError(
            "the conda environment needs pairspec's source: install pairspec from a folder, a "
            "wheel or a git URL"
        )
    environment = yaml.safe_load((SHARE / "envs" / "pairspec.yaml").read_text())
    environment["dependencies"] += [{"pip": [f"pairspec @ {origin}"]}] * bool(origin)
    # Snakemake makes the environment anew when this text changes, and so after an edit of the code.
    text = f"# pairspec {code_version()}\n{yaml.safe_dump(environment, sort_keys=False)}"
    if not (path := Path(f".snakemake/pairspec/env_{digest(text)}.yaml").absolute()).exists():
        with atomic(path) as temporary:
            temporary.write_text(text)
    return path


def _origin() -> str:
    """The folder, wheel or git commit from which pip installed pairspec (PEP 610)."""
    records = (x.read_text("direct_url.json") for x in distributions(name="pairspec"))
    origin = json.loads(next(records, None) or "{}")
    if commit := origin.get("vcs_info"):
        return f"{commit['vcs']}+{origin['url']}@{commit['commit_id']}"
    return str(origin.get("url", ""))
