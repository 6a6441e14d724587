"""The tables in docs/method.md lead from the paper's equations to code and tests that exist."""

import pkgutil
import re

import numpy as np
import pytest
from conftest import ROOT
from samples import uniform

from pairspec import power_spectrum, sample_covariance, theory_covariance

NUMBER = r"[1-7A-D]\.\d+"
CITATION = rf"Eqs?\.\s+{NUMBER}(?:,?\s+(?:and\s+)?{NUMBER})*"  # as in "Eqs. 6.4, 6.5 and 6.6"


def equation_rows():
    """Returns the equation numbers, the names of code and the names of tests in each row."""
    page = (ROOT / "docs/method.md").read_text()
    rows = []
    for table in re.findall(r"^\| Eq\. \|.*\n.*\n((?:\|.*\n)+)", page, re.MULTILINE):
        for line in table.splitlines():
            numbers, _, code, tests = line.strip("|").split("|")
            names = [re.findall(r"`(.+?)`", cell) for cell in (code, tests)]
            rows.append((re.findall(NUMBER, numbers), *names))
    return rows


ROWS = equation_rows()
NAMES = sorted({name for _, code, tests in ROWS for name in code + tests})
CITED = [
    (name, number)
    for numbers, code, _ in ROWS
    for name in code
    for number in numbers
    if name.startswith("pairspec.")
]


def test_each_row_names_an_equation_its_code_and_its_test():
    assert ROWS
    for row in ROWS:
        assert all(row), row


@pytest.mark.parametrize("name", NAMES)
def test_the_code_and_the_tests_exist(name):
    if name.startswith("pairspec."):
        pkgutil.resolve_name(name)
    else:
        # A definition starts at the left margin, with `def` or with a C++ return type.
        path, function = name.split("::")
        assert re.search(rf"^\w\S* {function}\(", (ROOT / path).read_text(), re.MULTILINE)


@pytest.mark.parametrize(("name", "number"), CITED)
def test_the_docstring_cites_the_equation(name, number):
    citations = re.findall(CITATION, pkgutil.resolve_name(name).__doc__ or "")
    assert number in re.findall(NUMBER, " ".join(citations)), f"{name} must cite Eq. {number}"


def test_the_residual_precision_is_that_of_the_mocks_minus_the_theory():
    request = {"box": 100, "r0": 20, "k": "0.2:1:0.4", "ells": 0}
    boxes = [uniform(500, 100, seed) for seed in range(12)]
    mocks = sample_covariance([power_spectrum(box, **request) for box in boxes])
    theory = theory_covariance(boxes[0], xi=lambda r, mu: 0 * r, compare=mocks, alpha=1, **request)
    expected = mocks.precision - np.linalg.inv(theory.covariance)
    np.testing.assert_allclose(theory.comparison.residual_precision, expected)
