"""DR from a mesh, in the workflow."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from samples import CORNER, clumpy, uniform
from suites import FINE, SURVEY, assert_same, mock, plan_of, randoms, run, survey, work, write

from pairspec import (
    InputError,
    bispectrum,
    combine_regions,
    correlation_function,
    counting,
    load,
    power_spectrum,
    theory_covariance,
)

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:there is no precision matrix"),
]

MESH = SURVEY | {"mesh": True}


def redone(config):
    """Does the pending jobs, and names those that count or smooth."""
    jobs = [x for x in plan_of(config).pending() if x.stage in ("count", "smooth")]
    work(config)
    return sorted(f"{job.stage} {job.name}" for job in jobs)


@pytest.mark.parametrize(
    ("settings", "thinned"), [({"chunks": 9}, True), ({"los": "firstpoint", "mesh_cell": 9}, False)]
)
def test_chunks_give_the_result_of_one_call(settings, thinned, monkeypatch):
    if thinned:
        monkeypatch.setattr(counting.randoms, "FEWEST_THINNED", 0)
    files = survey(".", "a")
    work(MESH | settings | {"subsets": 30})
    options = {key: value for key, value in settings.items() if key != "chunks"}
    expected = power_spectrum(
        files["mock_a"], files["randoms"], **FINE, **options, subsets=30, mesh=True
    )
    assert_same("results/power/fine/a.h5", expected)
    assert bool(expected.counts.randoms.outer_share) == thinned


@pytest.mark.slow
def test_under_snakemake_on_two_ranks(tmp_path):
    files = survey(".", "a")
    config = MESH | {"ranks": 2, "threads": 2, "chunks": 2}
    finished = run(tmp_path, config, "--cores", 4, "--until", "assemble")
    assert finished.returncode == 0, finished.stderr
    expected = power_spectrum(files["mock_a"], files["randoms"], **FINE, mesh=True, threads=1)
    assert_same("results/power/fine/a.h5", expected)


def test_a_further_mock_never_opens_the_randoms():
    files = survey(".", "a")
    work(MESH)
    files |= write(".", mock_b=mock(7))
    plan = plan_of(MESH)
    randoms_own = [x for x in plan.jobs.values() if x.stage in ("prepare", "split")]
    for job in (x for x in randoms_own if "data" not in x.name):
        Path(job.outputs[0]).write_text("not to be read")
    assert redone(MESH) == ["count DD/b/0"]
    expected = power_spectrum(files["mock_b"], files["randoms"], **FINE, mesh=True)
    assert_same("results/power/fine/b.h5", expected)


def test_only_what_changed_is_made_again():
    survey(".", "a")
    everything = ["count DD/a/0", "count RR/shared/0", "smooth RR/shared"]
    assert redone(MESH) == everything
    assert redone(MESH | {"spectra": {"fine": FINE | {"k": "0.3,0.6", "r0": 20}}}) == []
    assert redone(MESH | {"mesh_cell": 9}) == ["count DD/a/0", "smooth RR/shared"]
    assert redone(MESH | {"mesh_cell": 9, "seed": 1}) == everything
    assert redone(SURVEY) == ["count DD/a/0", "count DR/a/0", "count RR/shared/0"]
    assert load("results/power/fine/a.h5").counts.mesh is None


def test_two_tracers_with_randoms_for_each_mock():
    files = write(".", mock_a=mock(1), elg_a=mock(5, 800), r_a=randoms(), s_a=randoms(6, 2000))
    catalogs = {"mocks": "mock_{id}.txt", "mocks2": "elg_{id}.txt"}
    catalogs |= {"randoms": "r_{id}.txt", "randoms2": "s_{id}.txt"}
    spectra = {"cross": FINE, "second": FINE | {"tracers": [2, 2]}}
    work(MESH | {"catalogs": catalogs, "spectra": spectra})
    first, second = (files["mock_a"], files["r_a"]), (files["elg_a"], files["s_a"])
    cross = power_spectrum(*first, data2=second[0], randoms2=second[1], **FINE, mesh=True)
    assert_same("results/power/cross/a.h5", cross)
    assert_same("results/power/second/a.h5", power_spectrum(*second, **FINE, mesh=True))


@pytest.mark.slow
def test_regions_and_xi():
    south, request = CORNER * [1, 1, -2], {"r": "5:25:5", "ells": [0]}
    files = write(".", N_a=mock(1), N_ran=randoms(), S_a=clumpy(300, 80, 2, south))
    files |= write(".", S_ran=uniform(2700, 80, 3, south))
    catalogs = {"mocks": "{region}_{id}.txt", "randoms": "{region}_ran.txt", "regions": ["N", "S"]}
    work({"catalogs": catalogs, "correlations": {"xi": request}, "mesh": True}, figures=True)
    apart = (
        correlation_function(files[f"{x}_a"], files[f"{x}_ran"], **request, mesh=True) for x in "NS"
    )
    together = correlation_function(combine_regions([x.counts for x in apart]), **request)
    assert_same("results/xi/xi/a.h5", together)


@pytest.mark.slow
def test_the_theory_and_a_bispectrum_beside_a_mesh():
    files = write(".", mock_a=mock(1, 1000), randoms=randoms(size=3000))
    np.savetxt("xi.txt", np.column_stack([r := np.arange(0.5, 30), 0 * r]), header="r xi0")
    triples = {"r0": 20, "k": "0.2:1:0.4", "ells": [0]}
    work(MESH | {"theory": {"xi": "xi.txt"}, "bispectra": {"b": triples}})
    catalogs = files["mock_a"], files["randoms"]
    assert_same("results/bispectrum/b/a.h5", bispectrum(*catalogs, **triples), 1e-4)
    ours = load("results/covariance/fine/theory.h5")
    expected = theory_covariance(*catalogs, xi="xi.txt", **FINE, mesh=True)
    for term in ("two_dr", "two_rr"):
        np.testing.assert_allclose(*(np.diag(getattr(x, term)) for x in (ours, expected)), 1e-3)


@pytest.mark.slow
def test_the_plan_foresees_the_pairs_of_a_thinned_rr(monkeypatch):
    for module in ("pairspec.counting.randoms", "pairspec.workflow.cost"):
        monkeypatch.setattr(f"{module}.FEWEST_THINNED", 0)
    write(".", mock_a=uniform(4000, 300, 1, CORNER), randoms=uniform(80_000, 300, 2, CORNER))
    plan = plan_of(MESH)
    work(MESH)
    for term, table in load("results/power/fine/a.h5").counts.tables.items():
        foreseen = sum(x.cost.pairs for x in plan.jobs.values() if x.kind == f"count {term}")
        assert foreseen == pytest.approx(table.pairs, rel=0.1)
    smooth = plan.jobs["smooth", "RR/shared"]
    assert Path(smooth.outputs[0]).stat().st_size < 1.2 * smooth.cost.disk


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"graded": True}, "mesh or graded, not both"),
        ({"jackknife": 8}, "takes no mesh"),
        ({"mesh_cell": 0.01}, r"cells of 0.01 Mpc/h needs [\d,.]+ GB"),
    ],
)
def test_refusals_come_before_any_job(settings, message):
    survey(".", "a")
    with pytest.raises(InputError, match=message):
        plan_of(MESH | settings)


def test_a_run_on_this_machine_refuses_a_mesh_too_large_for_it_before_any_job(command, monkeypatch):
    monkeypatch.setattr("pairspec.workflow.launch.available_memory", lambda: 1e8)
    survey(".", "a")
    Path("config.yaml").write_text(yaml.safe_dump(MESH | {"mesh_cell": 1}))
    status, messages = command("run", "config.yaml")
    assert (status, "there are 0.10 GB at most: set mesh_cell" in messages) == (2, True)
    assert not list(Path().rglob("*.h5"))
