"""The manual lists every page and public name, and missing reference data cannot go unseen."""

import re
import runpy

import pytest
from conftest import REFERENCE_DATA, ROOT, reference_folder

import pairspec


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    listed = re.findall(r"^\.\. (?:auto\w+|py:data|py:module):: (?:\S+\.)?(\w+)$", page, re.M)
    assert sorted(listed) == sorted([*pairspec.__all__, *pairspec.mocks.__all__])


def test_the_tables_of_flags_keys_and_refusals_are_up_to_date():
    for path, text in runpy.run_path(ROOT / "docs/reference.py")["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run `make schema`"


def test_the_readme_lists_the_pages_as_the_sidebar_does():
    sidebar, readme = ((ROOT / name).read_text() for name in ("docs/index.md", "README.md"))
    in_sidebar = re.findall(r"^(?::caption: (.+)|(?:\w+ <)?([\w-]+)>?)$", sidebar, re.M)
    table = readme.partition("## Documentation")[2]
    assert in_sidebar
    assert re.findall(r"\*\*(.+?)\*\*|\(docs/([\w-]+)\.md\)", table) == in_sidebar


@pytest.mark.parametrize(
    ("present", "variable", "outcome", "message"),
    [
        ([], "", pytest.skip, "no reference catalogues"),
        ([], "elsewhere", pytest.fail, "elsewhere lack"),
        (["."], "", pytest.fail, "data lack"),
        ([f"data/{x}" for x in REFERENCE_DATA if x != "mr19"], "", pytest.fail, "lack mr19:"),
    ],
    ids=["nothing expected", "a wrong variable", "no folder", "no sub-folder"],
)
def test_missing_reference_data(present, variable, outcome, message, tmp_path, monkeypatch):
    monkeypatch.setenv("PAIRSPEC_REFERENCE_DATA", variable and str(tmp_path / variable))
    for name in present:
        (tmp_path / "shared" / name).mkdir(parents=True)
    # Both are caught, or a wrong skip would skip this test too.
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match=message) as raised:
        reference_folder(tmp_path / "shared")
    assert raised.type is outcome.Exception
