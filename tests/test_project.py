"""The layers import one way, and the documentation's examples run."""

import ast
import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
import suites
import yaml
from conftest import ROOT

from pairspec import load, mocks, window_matrix

LAYERS = [
    {"base", "_core", "memory", "options"},
    {"units", "threads"},
    {"quadrature", "bins", "distortions", "harmonics"},
    {"catalog", "transforms", "bessels"},
    {"counting", "mocks"},
    {"mesh"},
    {"plan", "reconstruction"},
    {"estimators"},
    {"covariance"},
    {"theory", "progress"},
    {"files"},
    {"api", "plots", "hipster"},
    {"__init__", "__version__"},
    {"workflow"},
    {"cli"},
    {"__main__"},
]
SCIENCE = {
    "quadrature",
    "transforms",
    "harmonics",
    "bessels",
    "bins",
    "catalog",
    "counting",
    "mocks",
    "mesh",
    "plan",
    "reconstruction",
    "estimators",
    "covariance",
    "theory",
}
OUTSIDE_WORLD = {"h5py", "pathlib", "mpi4py", "snakemake", "click", "rich", "matplotlib"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    package = ROOT / "src" / "pairspec"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert not (own in SCIENCE and top in OUTSIDE_WORLD), f"{path} imports {top}"
            if (
                top == "pairspec"
                and rest[0] != own
                and (own, rest[0]) != ("__init__", "__version__")
            ):
                assert level[rest[0]] < level[own], f"{path} imports {rest[0]}"


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "src").rglob("*.py"))
    names = [x.name for tree in trees for x in ast.walk(tree) if isinstance(x, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


def examples(page, language):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    return "".join(blocks)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(examples(page, "python"), {})
    assert list(tmp_path.glob("*.png"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "docs/command-line.md",
        "docs/covariance.md",
        "docs/calibration.md",
        "docs/jackknife.md",
        "docs/bispectrum.md",
        "docs/mesh-bispectrum.md",
        "docs/bispectrum-covariance.md",
        "docs/fibres.md",
        "docs/projected.md",
    ],
)
def test_command_line_examples(page, command):
    for line in examples(page, "sh").replace("\\\n", "").splitlines():
        if words := shlex.split(line, comments=True):
            status, messages = command(*words[1:])
            assert status == 0, messages
            assert "warning" not in messages.replace("warning: truncation at R0", "")


def follow_tutorial(command, *sections):
    """Runs the sections whose titles begin with these words. Returns Python's variables."""
    names = {}
    parts = (ROOT / "docs/tutorial.md").read_text().split("\n## ")
    text = "".join(part for part in parts if part.startswith(sections))
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(block, names)
        elif language == "yaml":
            config = yaml.safe_load(block)
        for line in block.replace("\\\n", "").splitlines() if language == "sh" else ():
            if line == "pairspec run config.yaml":
                suites.work(config)
            else:
                status, messages = command(*shlex.split(line)[1:])
                assert status == 0, messages
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")  # the small field gives some
def test_the_tutorial_recovers_its_mock_and_its_likelihood_is_the_fit(command, monkeypatch):
    smaller = replace(mocks.BOSS_PATCH, ra=(0, 12), dec=(-6, 6))  # to save time
    monkeypatch.setattr(mocks, "BOSS_PATCH", smaller)
    names = follow_tutorial(command, "A ", "Measure", "The fit")
    fit = load("fit.h5")
    assert abs(fit.parameters["bias"] - 1.5) < 3 * fit.errors["bias"] < 1.5
    assert abs(fit.parameters["beta"] - 0.3) < 3 * fit.errors["beta"]
    assert names["chi2"](**fit.parameters) == pytest.approx(fit.chi2, rel=1e-3)
    assert load("results/covariance/standard/sample.h5").samples.shape == (24, 177)


@pytest.mark.slow
def test_the_tutorial_recovers_its_mock_with_the_papers_estimator(command):
    names = follow_tutorial(command, "A catalogue", "The paper")
    fit = load("paper_fit.h5")
    for name, truth in {"bias": 1.5, "beta": 0.3}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.errors[name] < truth
    result = load("paper.h5")
    np.testing.assert_array_equal(names["vector"], result.vector)
    np.testing.assert_array_equal(names["matrix"], window_matrix(result).matrix)
    np.testing.assert_array_equal(names["covariance"], load("covariance.h5").covariance)
