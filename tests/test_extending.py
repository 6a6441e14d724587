"""The examples of docs/extending.md, made in a copy of the package."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from conftest import ROOT
from suites import survey

import pairspec
from pairspec import _core

# An editable install has an import hook, which would find the original before the copy.
WITHOUT_HOOK = """import sys
sys.meta_path[:] = [x for x in sys.meta_path if "ScikitBuild" not in type(x).__name__]
"""


def apply(language, block, package):
    title, *lines = block.splitlines(keepends=True)
    path = package / title.strip("# \n")
    if language == "python":
        path.write_text("".join(lines))
        return
    old, new = ("".join(x[1:] or x for x in lines if x[0] != sign) for sign in "+-")
    assert path.read_text().count(old) == 1, f"the page no longer matches {path.name}"
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Runs Python with the extended package, in a folder with three mocks and their randoms."""
    site, folder = (tmp_path_factory.mktemp(name) for name in ("site", "work"))
    for source in {Path(pairspec.__file__).parent, Path(_core.__file__).parent}:
        shutil.copytree(source, site / "pairspec", dirs_exist_ok=True)
    (site / "sitecustomize.py").write_text(WITHOUT_HOOK)
    page = (ROOT / "docs/extending.md").read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        apply(language, block, site / "pairspec")
    survey(folder)

    def python(*arguments):
        variables = os.environ | {"PYTHONPATH": str(site)}
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    python.folder = folder
    return python


def run(extended, line):
    return extended("-m", "pairspec", *line.split())


def mean_xi(data, randoms):
    """From ξ in shells, weighted by their volumes, as [bin, ℓ]."""
    xi = pairspec.correlation_function(data, randoms, r="0:20:10", ells=(0, 2), subsets=2)
    return (np.cumsum(xi.multipoles * [1, 7], axis=1) / [1, 8]).T


def test_a_new_option_and_a_new_format_in_python(extended):
    columns = {"x": [1, 2], "y": [3, 4], "z": [5, 6], "weight": [1.5, 7]}
    (extended.folder / "points.json").write_text(json.dumps(columns))
    code = "import pairspec; print(*pairspec.read_catalog('points.json', max_weight=2).weights)"
    assert extended("-c", code) == "1.5 2.0\n"
    description = "The largest weight. Any above it is set to it."
    assert description in extended("-c", "import pairspec; help(pairspec.read_catalog)")
    assert description in " ".join(run(extended, "inspect --help").split())
    schema = json.loads(extended("-m", "pairspec.workflow.schema"))
    assert schema["$defs"]["Catalogs"]["properties"]["max_weight"]["description"] == description


def test_a_new_statistic_on_the_command_line(extended):
    bins = "--r 0:20:10 --ells 0,2"
    run(extended, f"mean-xi mock_a.txt --randoms randoms.txt --subsets 2 {bins} -o a.h5 -o a.png")
    run(extended, f"mean-xi a.h5 {bins} -o a.txt")
    expected = mean_xi(*(np.loadtxt(extended.folder / x) for x in ("mock_a.txt", "randoms.txt")))
    np.testing.assert_allclose(np.loadtxt(extended.folder / "a.txt")[:, 2:], expected, 1e-6)
    assert "r_min r_max mean_xi0 mean_xi2" in (extended.folder / "a.txt").read_text()


@pytest.mark.slow
def test_a_new_statistic_and_a_new_option_in_the_workflow(extended):
    bins = {"r": "0:20:10", "ells": [0, 2]}
    config = {
        "catalogs": {"mocks": "mock_{id}.txt", "randoms": "randoms.txt", "max_weight": 1},
        "mean_correlations": {"mean": bins},
        "correlations": {"shells": bins},
        "subsets": 2,
        "theory": {"alpha": 1, "noise": 0.5},
        "jackknife": 4,
    }
    (extended.folder / "config.yaml").write_text(yaml.safe_dump(config))
    run(extended, "run config.yaml")
    results = extended.folder / "results"
    data, others = (np.loadtxt(extended.folder / x) for x in ("mock_a.txt", "randoms.txt"))
    data[:, 3], others[:, 3] = (np.minimum(x[:, 3], 1) for x in (data, others))
    np.testing.assert_allclose(
        np.loadtxt(results / "mean-xi/mean/a.txt")[:, 2:], mean_xi(data, others), 1e-6
    )
    assert (results / "plots/mean.png").exists()
    # The mean is linear in the shells' ξ, and so each covariance follows from theirs.
    linear = np.kron(np.eye(2), [[1, 0], [1 / 8, 7 / 8]])
    for kind in ("sample", "jackknife", "theory"):
        mean, shells = (
            np.loadtxt(results / f"covariance/{x}/{kind}.txt") for x in ("mean", "shells")
        )
        np.testing.assert_allclose(mean, linear @ shells @ linear.T, rtol=1e-5, atol=1e-12)
