"""The workflow as a module of a user's own Snakefile, as docs/snakemake.md shows it."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from conftest import TIMEOUT
from suites import SURVEY, receipts, redone, survey
from test_project import examples

from pairspec import power_spectrum, read_catalog

pytestmark = pytest.mark.slow

AFTER = """
from pairspec.workflow import SNAKEFILE
configfile: "config.yaml"
module pairspec:
    snakefile: SNAKEFILE
    config: config
    {more}
use rule * from pairspec
rule mine:
    input: {wanted}
    output: touch("mine")
"""


def own_snakemake(folder, *options, status=0):
    line = [sys.executable, "-m", "snakemake", *options]
    path = {"PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}  # noqa: PTH120
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    finished = subprocess.run(line, cwd=folder, env=os.environ | path, timeout=TIMEOUT, **pipes)
    assert finished.returncode == status, finished.stdout
    return finished.stdout


def write_example(folder):
    (folder / "Snakefile").write_text(examples("docs/snakemake.md", "python"))
    (folder / "config.yaml").write_text(examples("docs/snakemake.md", "yaml"))


def assert_example_is_right(folder):
    config = yaml.safe_load((folder / "config.yaml").read_text())
    first_bins = [
        power_spectrum(read_catalog(path), box=200, **config["spectra"]["fine"]).vector[0]
        for path in sorted(folder.glob("mocks/*.fits"))
    ]
    mean, first = (line.split() for line in (folder / "first_bin.txt").read_text().splitlines())
    assert len(first_bins) == 5
    assert (float(mean[4]), float(first[2])) == pytest.approx((np.mean(first_bins), first_bins[0]))


def test_the_example_and_its_reruns(tmp_path):
    write_example(tmp_path)
    assert "make_mock" in own_snakemake(tmp_path, "--dry-run")
    assert "pairspec_measure_batch" in own_snakemake(tmp_path, "--cores", "2")
    assert_example_is_right(tmp_path)
    assert "Nothing to be done" in own_snakemake(tmp_path, "--cores", "2")

    # A mock that is made again with the same content is not measured again.
    before = receipts(tmp_path / "results")
    (tmp_path / "mocks/mock_3.fits").unlink()
    own_snakemake(tmp_path, "--cores", "2")
    assert (tmp_path / "mocks/mock_3.fits").exists()
    assert not redone(tmp_path / "results", before)

    # The user's rule changes every mock, and the same run measures the new ones.
    own_snakemake(tmp_path, "--cores", "2", "--config", "density=0.002")
    assert len(redone(tmp_path / "results", before)) == 5 * 3 + 1
    assert_example_is_right(tmp_path)


def test_the_example_follows_its_config_whatever_is_deleted(tmp_path):
    write_example(tmp_path)
    own_snakemake(tmp_path, "--cores", "2")
    own_snakemake(tmp_path, "--delete-all-output")
    assert not list(tmp_path.glob("**/*.h5")) + list(tmp_path.glob("mocks/*"))
    own_snakemake(tmp_path, "--cores", "2")
    shutil.rmtree(tmp_path / "results/receipts")
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace("r0: 30", "r0: 20"))
    own_snakemake(tmp_path, "--cores", "2")
    assert_example_is_right(tmp_path)


def test_a_rule_gets_a_deleted_file_that_no_result_needs(tmp_path):
    after(tmp_path, "'results/prepared/data/a.h5'")
    own_snakemake(tmp_path, "all", "--cores", "2")
    shutil.rmtree(tmp_path / "results/prepared")
    own_snakemake(tmp_path, "mine", "--cores", "2")
    assert [x.name for x in tmp_path.glob("results/prepared/*/*")] == ["a.h5"]


def after(folder, wanted, more="", **keys):
    survey(folder, "ab")
    (folder / "Snakefile").write_text(AFTER.format(wanted=wanted, more=more))
    (folder / "config.yaml").write_text(yaml.safe_dump(SURVEY | keys))


def test_a_rule_after_all_results_and_a_misspelt_key(tmp_path):
    after(tmp_path, "rules.all.input", subset=3)
    assert "did you mean subsets?" in own_snakemake(tmp_path, "mine", "--cores", "2")
    assert (tmp_path / "results/plots/fine.png").exists()
    assert "Nothing to be done" in own_snakemake(tmp_path, "mine", "--cores", "2")


@pytest.mark.parametrize(
    ("wanted", "more", "message"),
    [
        ("'results/counts/DD/a/0.h5'", "", "or set batch_minutes: 0"),
        ("'results/report.html'", "", "use `pairspec run`, or --report"),
        ("rules.all.input", "prefix: 'sub'", "use the config key output"),
    ],
)
def test_what_a_module_cannot_do_is_refused_by_name(wanted, more, message, tmp_path):
    after(tmp_path, wanted, more)
    assert message in own_snakemake(tmp_path, "mine", "--dry-run", status=1)
