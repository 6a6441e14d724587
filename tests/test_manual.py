"""The manual is complete, its configs work, and missing reference data cannot go unseen."""

import re
import runpy
import shlex

import h5py
import numpy as np
import pytest
import suites
import yaml
from conftest import REFERENCE_DATA, ROOT, reference_folder
from test_bits import desi_files

import pairspec
from pairspec.workflow.config import read_config
from pairspec.workflow.config.samples import parse_samples


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    listed = re.findall(r"^\.\. (?:auto\w+|py:data|py:module):: (?:\S+\.)?(\w+)$", page, re.M)
    assert sorted(listed) == sorted([*pairspec.__all__, *pairspec.mocks.__all__])


def test_the_tables_of_flags_keys_and_refusals_are_up_to_date():
    for path, text in runpy.run_path(ROOT / "docs/reference.py")["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run `make schema`"


PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]
CONFIGS = {
    f"{page.name} {number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"```ya?ml\n(.*?)```", page.read_text(), re.S), 1)
}


@pytest.mark.parametrize("name", CONFIGS)
def test_each_config_of_the_manual_is_valid(name):
    """An example may leave out the catalogues or the requests, which it then gets from here."""
    values = yaml.safe_load(CONFIGS[name])
    if name.startswith("snakemake.md"):
        del values["density"]  # that page shows a key of the user's own
    usual = {
        "catalogs": {"mocks": "mock_{id}.txt", "randoms": "randoms.txt"},
        "spectra": {"usual": {"r0": 50, "k": "0.1:1:0.1"}},
    }
    for config in parse_samples(usual | values).configs.values():
        assert config.model_fields_set >= values.keys() - {"samples"}


def test_the_configs_of_the_manual_and_of_the_package_are_found():
    assert "reconstruction.md 1" in CONFIGS
    assert len([read_config(path) for path in ROOT.glob("config/*.yaml")]) >= 3


@pytest.mark.parametrize("name", ["demo", "template"])
def test_the_first_request_of_a_new_user_is_the_standard_one(name):
    config = read_config(ROOT / f"config/{name}.yaml")
    method = config.resolved["standard"].method
    assert (method.far, method.theta_cut, next(iter(config.spectra))) == (True, 0.05, "standard")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_the_page_on_desi_leads_to_a_likelihood(command, tmp_path):
    desi_files(tmp_path, mocks=2)
    page = (ROOT / "docs/desi.md").read_text()
    # These caps are only 5° wide, which is too small for the page's narrow bins.
    too_small = r"warning: (\d+ of the k bins mostly repeat.* few pairs beyond|the footprint domin)"
    for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
        for line in block.replace("\\\n", "").splitlines():
            status, messages = command(*shlex.split(line)[1:])
            assert status == 0, messages
            assert "warning" not in re.sub(too_small, "", messages), messages
    suites.work(yaml.safe_load(CONFIGS["desi.md 1"]))
    result = pairspec.load("results/power/lrg1/data.h5")
    assert (result.vector.size, result.method.far, result.method.theta_cut) == (177, True, 0.05)
    with h5py.File("results/export/lsstypes/lrg1.h5") as file:
        np.testing.assert_array_equal(file["observable/2/value"], result.multipole(2))
        mocks = pairspec.load("results/covariance/lrg1/sample.h5").covariance
        templates = file["window"].attrs["templates"]
        np.testing.assert_allclose(file["covariance/value"], mocks + templates.T @ templates)
        assert "6" not in file["window/theory"]
        assert 0.4 < file["window/theory/0/meta/z"][()] < 0.6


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
