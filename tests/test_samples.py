"""Several samples in one config, and reconstruction as a step of the workflow."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import suites
import yaml
from astropy.table import Table
from conftest import ROOT
from samples import clumpy
from suites import FINE, SURVEY, assert_same, job_files, plan_of, work
from wiggly import LINEAR, write_linear

import pairspec
from pairspec import InputError, load, power_spectrum, read_catalog, reconstruct
from pairspec.catalog.cosmology import spherical
from pairspec.files.formats import text
from pairspec.mocks import Cone, Haloes
from pairspec.workflow import outcome, summary
from pairspec.workflow.config.samples import parse_samples
from pairspec.workflow.schedule import BATCH, job_file_path
from pairspec.workflow.workers import run_job_file

pytestmark = pytest.mark.filterwarnings("ignore:there is no precision")
RESULTS = Path("results")
SETTINGS = {"bias": 2.0, "growth_rate": 0.8}
AFTER = {"reconstruction": SETTINGS}
BOTH = SURVEY | {"subsets": 4, "samples": {"before": None, "after": AFTER}}
BOTH["joint"] = {"both": ["before.fine", "after.fine"]}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return suites.survey(tmp_path)


def after(data, randoms, **settings):
    moved, shifted = reconstruct(data, randoms, **SETTINGS | settings)
    return power_spectrum(moved, randoms, shifted=shifted, **FINE, subsets=4)


def in_batches(schedule):
    """Runs the jobs as a real run would, but in this process."""
    paths = {}
    for job in (x for x in schedule.due if x.kind not in ("plot", "times")):
        batch = schedule.batch_of.get(job)
        key = (BATCH, batch.name) if batch else (job.stage, job.full_name)
        paths[key] = job_file_path("results", *key)
    first = [path for key, path in paths.items() if "files" in key[1]]
    late = [path for key, path in paths.items() if key[0] in ("covariance", "windows", "theory")]
    mocks = [path for key, path in paths.items() if key[0] == BATCH and path not in first]
    shared = [path for path in paths.values() if path not in first + late + mocks]
    for path in first + shared + mocks + late:
        run_job_file(Path(path), 1, 1)


def test_a_sample_takes_the_top_level_keys_and_replaces_some():
    top = SURVEY | {"theta_cut": 0.1, "spectra": {"fine": FINE, "wide": FINE}}
    own = {
        "catalogs": {"select": "x > 1"},
        "spectra": {"wide": None, "new": FINE},
        "theta_cut": None,
    }
    joint = {"within": ["fine", "wide"], "across": ["a.fine", "b.new"]}
    own["joint"] = {"within": None}
    samples = parse_samples(top | {"samples": {"a": None, "b": own}, "joint": joint})
    a, b = samples.configs.values()
    assert (a.output, a.theta_cut, [*a.spectra], [*a.joint]) == (
        "results/a",
        0.1,
        ["fine", "wide"],
        ["within"],
    )
    assert (b.theta_cut, [*b.spectra], b.joint) == (None, ["fine", "new"], {})
    assert (b.catalogs.select, b.catalogs.mocks) == ("x > 1", a.catalogs.mocks)
    assert samples.joint == {"across": [("a", "fine"), ("b", "new")]}


def test_a_list_of_redshift_ranges_makes_a_sample_of_each():
    catalogs = SURVEY["catalogs"] | {"z_range": [[0.4, 0.6], [0.6, 0.8]]}
    configs = parse_samples(SURVEY | {"catalogs": catalogs}).configs
    ranges = {name: config.catalogs.z_range for name, config in configs.items()}
    assert ranges == {"z0.4-0.6": [0.4, 0.6], "z0.6-0.8": [0.6, 0.8]}


BAO = {"pk": "pk.txt"}
WIDE = {"spectra": {"p": {"k": "0.02:0.3:0.01"}}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": {}}, "samples: it must be a list of 1 or more|samples: give"),
        ({"samples": ["a", "b"]}, "samples: it must be a section"),
        ({"samples": {"a/b": None}}, "samples.a/b: this key must be a name"),
        ({"samples": {"logs": None}}, "the name logs is taken"),
        ({"samples": {"a": {"theory": None}}}, "write theory: true"),
        ({"samples": {"a": {"ranks": 2}}}, "samples.a.ranks: it belongs at the top level"),
        ({"samples": {"a": {"z_range": [0, 1]}}}, "sample a: z_range: .* belongs under catalogs"),
        ({"samples": {"a": None}, "joint": {"j": ["a.fine", "b.fine"]}}, "list some of a.fine"),
        ({"samples": {"a": {"reconstruction": {"bias": 2}}}}, "growth_rate: it is missing"),
        ({"reconstruction": SETTINGS | {"growth_rate": 3}}, "reconstruction: growth_rate is f"),
        ({"reconstruction": SETTINGS | {"bias2": 1}}, "give bias2 if"),
        ({"reconstruction": SETTINGS | {"random_factor": 4}}, "is for a box"),
        (AFTER | {"mesh": True}, "mesh is only for randoms that are not clustered"),
        (AFTER | {"catalogs": SURVEY["catalogs"] | {"shifted": "s{id}"}}, "leave catalogs.shifted"),
        ({"bao": BAO}, "bao, for fine: no bin lies fully within k_range"),
        (WIDE | {"bao": BAO | {"requests": ["q"]}}, "bao.requests: name some of p"),
        (WIDE | {"bao": {}}, "bao: give either pk or camb"),
    ],
)
def test_a_wrong_config_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        parse_samples(SURVEY | change)


def test_samples_give_what_the_functions_give_and_reruns_are_minimal(files):
    work(BOTH)
    data, randoms = files["mock_b"], files["randoms"]
    assert_same("results/before/power/fine/b.h5", power_spectrum(data, randoms, **FINE, subsets=4))
    assert_same("results/after/power/fine/b.h5", after(data, randoms))
    joint = load("results/joint/covariance/both/sample.h5")
    each = [load(f"results/{x}/covariance/fine/sample.h5").samples for x in ("before", "after")]
    assert list(joint.blocks) == ["before.fine", "after.fine"]
    np.testing.assert_allclose(joint.covariance, np.cov(np.hstack(each).T))
    assert "[after] Each catalogue is reconstructed: recsym" in "\n".join(
        summary.estimate(plan_of(BOTH))
    )

    for path in RESULTS.glob("after/prepared/shifted_randoms/*/*"):
        path.unlink()
    config = BOTH | {"spectra": {"fine": FINE | {"k": "0.2:0.8:0.3"}}}
    assert {job.stage for job in plan_of(config).pending()} & {"reconstruct", "count"} == set()
    work(config)
    config["samples"] = {"before": None, "after": {"reconstruction": SETTINGS | {"smoothing": 20}}}
    assert work(config) == [f"after/{x}/{y}/0" for x in ("DD", "DS", "SS") for y in "abc"]
    suites.write(".", mock_a=suites.mock(9))
    assert work(config) == [
        f"{x}/a/0" for x in ("after/DD", "after/DS", "after/SS", "before/DD", "before/DR")
    ]

    # The results of a sample that has left the config are moved aside.
    assert not work(
        SURVEY | {"subsets": 4, "samples": {"before": None}, "spectra": config["spectra"]}
    )
    assert not list(RESULTS.glob("after/power/*/*")) + list(RESULTS.glob("joint/covariance/*/*"))
    assert (RESULTS / "retired/after/power/fine/a.h5").exists()
    work(SURVEY)
    assert (RESULTS / "retired/before/power/fine/a.h5").exists()
    assert not (RESULTS / "samples.json").exists()


def test_a_batch_reads_each_file_once_and_leaves_no_shifted_randoms(files, monkeypatch):
    cuts = {
        x: {"catalogs": {"select": f"col(3) {y} 450"}} for x, y in (("near", "<"), ("far", ">"))
    }
    config = BOTH | {"samples": BOTH["samples"] | cuts}
    schedule, read, blocks = job_files(config), [], text._blocks
    monkeypatch.setattr(
        text, "_blocks", lambda path, *x: read.append(path.name) or blocks(path, *x)
    )
    in_batches(schedule)
    assert sorted(read) == ["mock_a.txt", "mock_b.txt", "mock_c.txt", "randoms.txt"]
    assert not [*RESULTS.glob("after/prepared/shifted*/*/*"), *RESULTS.glob("after/subsets/SS/*")]
    assert_same("results/after/power/fine/c.h5", after(files["mock_c"], files["randoms"]))
    far = (x[x[:, 2] > 450] for x in (files["mock_c"], files["randoms"]))
    assert_same("results/far/power/fine/c.h5", power_spectrum(*far, **FINE, subsets=4))
    assert {job.kind for job in plan_of(config).pending()} == {"plot", "times"}


def test_a_failure_in_one_sample_spares_the_others_and_the_disk(files):
    suites.write(".", mock_b=np.vstack([files["mock_b"], [[1e6, 0, 0, -1e6]]]))
    clean = {"catalogs": {"select": "col(1) < 1000"}}
    config = SURVEY | {"samples": {"all": AFTER, "clean": AFTER | clean}}
    with pytest.raises(InputError, match="1 of the 3 mocks"):
        in_batches(job_files(config))
    (line,) = outcome.errors_of(plan_of(config).jobs.values())
    assert re.match(r"failed: mock b \(all\): .* weights cancel", line)
    assert (RESULTS / "clean/power/fine/b.h5").exists()
    assert not list(RESULTS.glob("*/prepared/shifted*/*/*"))


def test_only_the_shifted_randoms_that_a_theory_needs_are_kept(files):
    in_batches(job_files(SURVEY | AFTER | {"theory": {"alpha": 1}}))
    assert [x.name for x in RESULTS.glob("prepared/shifted*/*/*")] == ["a.h5"]
    assert load("results/covariance/fine/theory.h5").precision is not None


def test_the_user_may_ask_for_the_catalogues_without_a_new_count(files):
    work(config := SURVEY | AFTER | {"subsets": 4})
    assert not work(config | {"reconstruction": SETTINGS | {"write": "h5"}})
    data, shifted = (f"results/reconstructed/{x}/b.h5" for x in ("data", "shifted"))
    again = power_spectrum(data, files["randoms"], shifted=shifted, **FINE, subsets=4)
    assert_same("results/power/fine/b.h5", again)


def test_upweights_come_from_the_original_positions(files):
    suites.write(Path(), **{f"parent_{x}": files[f"mock_{x}"] for x in "abc"})
    work(SURVEY | AFTER | {"catalogs": SURVEY["catalogs"] | {"parent": "parent_{id}.txt"}})
    np.testing.assert_allclose(np.loadtxt("results/upweights/a.txt")[:, 1::2], 1, rtol=1e-5)


def test_a_box_is_reconstructed_along_the_line_of_sight_of_its_request(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", rows := clumpy(800, 100, 0))
    config = {"catalogs": {"data": "a.npy", "box": 100}, "spectra": {"p": FINE | {"los": "x"}}}
    work(config | {"reconstruction": SETTINGS | {"write": "npy"}})
    data, shifted = reconstruct(rows, box=100, los="x", **SETTINGS)
    expected = power_spectrum(data, box=100, shifted=shifted, los="x", **FINE)
    assert_same("results/power/p/data.h5", expected)
    written = read_catalog("results/reconstructed/data/data/x.npy")
    np.testing.assert_array_equal(written.positions, data.positions)


def test_two_tracers_in_a_box_are_each_reconstructed_along_each_axis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        speeds = np.random.default_rng(seed).normal(0, 200, (3, 800))
        columns = [*clumpy(800, 100, seed)[:, :3].T, *speeds]
        Table(columns, names=["x", "y", "z", "vx", "vy", "vz"]).write(f"{name}.fits")
    settings = SETTINGS | {"convention": "reciso", "random_factor": 3}
    catalogs = {"data": "a.fits", "data2": "b.fits", "box": 100, "rsd": 0.5, "omega_m": 0.3}
    spectra = {los: FINE | {"los": los} for los in "zx"}
    work({"catalogs": catalogs, "spectra": spectra, "reconstruction": settings | {"bias2": 1.2}})
    for los in "zx":
        read = (read_catalog(f"{x}.fits", rsd=0.5, omega_m=0.3, axis=los) for x in "ab")
        first, second = (
            reconstruct(x, box=100, **settings | {"bias": bias})
            for x, bias in zip(read, (2, 1.2), strict=True)
        )
        others = {"shifted": first.shifted, "data2": second.data, "shifted2": second.shifted}
        assert_same(
            f"results/power/{los}/data.h5", power_spectrum(first.data, box=100, **others, **FINE)
        )


@pytest.mark.slow
@pytest.mark.parametrize("batch_minutes", [15, 0])
def test_snakemake_runs_samples_with_their_own_requests_into_one_report(
    files, tmp_path, batch_minutes
):
    config = BOTH | {"batch_minutes": batch_minutes, "spectra": {"fine": FINE | {"phi": "spline"}}}
    config["samples"] = {"before": {"wp": {"w": {"rp": "2,5,10", "pi_max": 10}}}, "after": AFTER}
    done = suites.run(tmp_path, config, *["--until", "assemble_after"] * (not batch_minutes))
    assert done.returncode == 0, done.stderr
    assert_same("results/after/power/fine/b.h5", after(files["mock_b"], files["randoms"]))
    assert not [
        *RESULTS.glob("after/prepared/shifted*/*/*.h5"),
        *RESULTS.glob("after/subsets/SS/*"),
    ]
    if batch_minutes:
        assert (RESULTS / "before/wp/w/a.h5").exists()
        page = (RESULTS / "report.html").read_text()
        assert all(x in page for x in ("before/w", "after.fine: before and after", "joint/both"))
        assert "Nothing to do" in suites.run(tmp_path, config).stderr


def survey_files(mocks):
    """Two small caps in DESI's columns, under the names of the manual."""
    write_linear("linear.txt")
    Path("mocks").mkdir()
    cosmology = pairspec.Cosmology(0.315)
    for seed, (cap, ra) in enumerate({"NGC": (180, 196), "SGC": (0, 14)}.items()):
        cone = Cone(ra, (-7, 7), (0.38, 0.82), (1.2e-4, 6e-5), cosmology)
        catalogs = {f"LRG_{cap}_0_clustering.ran.fits": cone.randoms(4, seed)}
        names = [
            f"LRG_{cap}_clustering.dat.fits",
            *(f"mocks/LRG_{cap}_{x}.fits" for x in range(mocks)),
        ]
        catalogs |= {x: Haloes(LINEAR).sample(cone, 2 * i + seed) for i, x in enumerate(names)}
        for name, catalog in catalogs.items():
            ra, dec, distance = spherical(catalog.positions)
            columns = [ra, dec, cosmology.redshift(distance), np.ones(len(ra)), catalog.weights]
            Table(columns, names=["RA", "DEC", "Z", "WEIGHT", "WEIGHT_FKP"]).write(name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")  # the small caps give some
def test_the_manual_takes_a_whole_survey_to_its_bao_fits_and_likelihoods(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey_files(mocks=2)
    block = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/survey.md").read_text(), re.S)[1]
    work(yaml.safe_load(block))
    for name, z in {"low": 0.51, "high": 0.7, "low_rec": 0.51, "high_rec": 0.7}.items():
        result, fit = (load(RESULTS / name / x) for x in ("power/p/data.h5", "bao/p/fit.h5"))
        assert result.counts.is_shifted == name.endswith("rec")
        assert all(cap in result.catalogs["data"].name for cap in ("NGC", "SGC"))
        assert fit.redshift == pytest.approx(z, abs=0.02)
        assert (fit.suite.ids, fit.p_value > 1e-4) == (("0", "1"), True)
        np.testing.assert_array_equal(fit.curves.data, result.multipoles)
        with h5py.File(RESULTS / name / "export/lsstypes/p.h5") as file:
            exported = np.concatenate([file[f"observable/{ell}/value"] for ell in (0, 2)])
        # An export takes the shot noise of the radial constraint from its data vector.
        offset = pairspec.window_matrix(result, radial_constraint=True).offset
        np.testing.assert_allclose(exported, result.vector - offset, rtol=1e-6)
    assert list(load("results/joint/covariance/low/sample.h5").blocks) == ["low.p", "low_rec.p"]
