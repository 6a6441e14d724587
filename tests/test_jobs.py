"""The workflow's jobs, run in this process: their results, and which of them a change redoes."""

import errno
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
from samples import CORNER, clumpy, uniform
from suites import FINE, SURVEY, assert_same, mock, plan_of, randoms, survey, work, write

from pairspec import (
    InputError,
    bispectrum,
    combine_regions,
    correlation_function,
    counting,
    jackknife_covariance,
    load,
    power_spectrum,
    sample_covariance,
    theory_covariance,
)
from pairspec.workflow import outcome, summary
from pairspec.workflow.manifest import Manifest

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:there is no precision matrix"),
]

XI = {"r": "5:25:5", "ells": [0]}


def with_catalogs(config=SURVEY, **catalogs):
    return config | {"catalogs": catalogs}


@pytest.mark.parametrize("chunks", [1, 2, 17])
@pytest.mark.parametrize("settings", [{}, {"los": "firstpoint", "subsets": 3, "seed": 5}])
def test_chunks_give_the_result_of_one_count(chunks, settings):
    files = survey(".", "a")
    work(SURVEY | settings | {"chunks": chunks})
    expected = power_spectrum(files["mock_a"], files["randoms"], **FINE, **settings)
    assert_same("results/power/fine/a.h5", expected)
    stored = load("results/power/fine/a.h5").counts
    for term, table in expected.counts.tables.items():
        assert (stored.tables[term].pairs, stored.tables[term].coincident) == (table.pairs, 0)


def test_chunks_of_a_box_reach_across_its_faces():
    rows = write(".", box_1=clumpy(3000, (60, 70, 80), 1))["box_1"]
    work(with_catalogs(mocks="box_{id}.txt", box=[60, 70, 80]) | {"chunks": 5})
    assert_same("results/power/fine/1.h5", power_spectrum(rows, box=(60, 70, 80), **FINE))


@pytest.mark.slow
def test_several_statistics_from_one_count_and_their_joint_covariance():
    files = survey(".", "abcdefghijkl")
    small = {"r0": 12, "k": [0.5, 1], "ells": [0], "phi": "none"}
    config = SURVEY | {"spectra": {"fine": FINE, "small": small}, "correlations": {"xi": XI}}
    counted = work(config | {"joint": {"both": ["xi", "fine"]}, "subsets": 4}, figures=True)
    assert len(counted) == 2 * 12 + 1

    results = {"xi": [], "fine": []}
    for id_ in "abcdefghijkl":
        power = power_spectrum(files[f"mock_{id_}"], files["randoms"], **FINE, subsets=4)
        results["fine"].append(power)
        results["xi"].append(correlation_function(power, **XI))
        assert_same(f"results/power/small/{id_}.h5", power_spectrum(power, **small))
        assert_same(f"results/xi/xi/{id_}.h5", results["xi"][-1])
    expected, folder = sample_covariance(results), Path("results/covariance/both")
    for file, matrix in {"sample": "covariance", "precision": "precision"}.items():
        np.testing.assert_allclose(
            np.loadtxt(folder / f"{file}.txt"), getattr(expected, matrix), 1e-6
        )
    mean = np.loadtxt(folder / "mean.txt")
    np.testing.assert_allclose(mean[:, 4:], np.column_stack([expected.mean, expected.sigma]), 1e-7)
    assert mean[[0, -1], :4].tolist() == [[0, 0, 5, 10], [1, 2, 0.6, 1]]
    assert len(list(Path("results/plots").rglob("*.png"))) == 4 * 3 + 3 + 2 + 2 + 1

    # With too few mocks the old precision matrix must not stay behind.
    for id_ in "kl":
        Path(f"mock_{id_}.txt").unlink()
    with pytest.warns(UserWarning, match="for 8 bins the Hartlap factor needs at least 11 mocks"):
        assert work(config | {"joint": {"both": ["xi", "fine"]}, "subsets": 4}) == []
    assert np.loadtxt(folder / "sample.txt").shape == (8, 8)
    assert not (folder / "precision.txt").exists()


TRIPLES = {"r0": 20, "k": "0.2:1:0.4", "ells": [0, 1]}


@pytest.mark.parametrize("settings", [{"chunks": 3}, {"subsets": 1}])
@pytest.mark.slow
def test_a_suite_of_bispectra_and_its_reruns(settings):
    files = survey(".", "abc")
    config = SURVEY | settings | {"bispectra": {"b": TRIPLES}, "joint": {"both": ["fine", "b"]}}
    counted = work(config)
    assert sum(name.startswith("RRR") for name in counted) == settings.get("chunks", 1)
    expected = bispectrum(
        files["mock_a"], files["randoms"], **TRIPLES, subsets=settings.get("subsets")
    )
    assert_same("results/bispectrum/b/a.h5", expected, 1e-4)  # Φ comes from finer pair cells here
    mean = np.loadtxt("results/covariance/both/mean.txt")
    assert mean[[0, -2], :6].tolist() == [[0, 0, 0.2, 0.6, 0.2, 0.6], [1, 1, 0.2, 0.6, 0.6, 1]]
    assert mean[-2, 6] == pytest.approx(
        np.mean([load(f"results/bispectrum/b/{x}.h5").multipoles[1, 1, 0] for x in "abc"])
    )
    assert [name for stage, name in plan_of(config | {"theory": {}}).jobs if stage == "theory"] == [
        "fine"
    ]

    config["bispectra"] = {"b": TRIPLES | {"k": "0.3,0.5", "ells": [0], "phi": "none"}}
    assert work(config) == []
    write(".", mock_d=mock(9))
    assert {name[: name.index("/d/")] for name in work(config)} == {"DD", "DR", "NNN"}


@pytest.mark.parametrize(
    ("second", "subsets"), [(None, 1), (None, 12), ("randoms", 12), ("others", 12)]
)
def test_graded_randoms_in_chunks(second, subsets):
    files = survey(".", "a") | write(".", elg_a=mock(5), others=randoms(7))
    config, more = SURVEY | {"graded": True, "subsets": subsets, "chunks": 3}, {}
    if second:
        config["catalogs"] = SURVEY["catalogs"] | {
            "mocks2": "elg_{id}.txt",
            "randoms2": f"{second}.txt",
        }
        more = {"data2": files["elg_a"], "randoms2": files[second]}
    work(config)
    expected = power_spectrum(
        files["mock_a"], files["randoms"], **FINE, **more, subsets=subsets, graded=True
    )
    assert_same("results/power/fine/a.h5", expected)
    write(".", mock_b=mock(8), elg_b=mock(9))
    assert all("/b/" in name for name in work(config))


def test_bispectra_of_boxes():
    rows = write(".", box_1=clumpy(3000, (80, 90, 100), 1))["box_1"]
    catalogs = {"mocks": "box_{id}.txt", "box": [80, 90, 100]}
    work({"catalogs": catalogs, "bispectra": {"b": TRIPLES}, "chunks": 5}, figures=True)
    assert_same("results/bispectrum/b/1.h5", bispectrum(rows, box=(80, 90, 100), **TRIPLES))


def test_each_mock_and_the_data_with_randoms_of_their_own():
    files = write(".", **{f"mock_{i}": mock(i) for i in (1, 2)}, galaxies=mock(3))
    files |= write(".", **{f"mock_{i}_ran": randoms(i + 50) for i in (1, 2, 3)})
    Path("mock_3_ran.txt").rename("real.txt")
    np.savetxt("galaxies.txt", files["galaxies"][:, ::-1])
    own = {"randoms": "real.txt", "columns": "w,z,y,x", "random_columns": "x,y,z,w"}
    catalogs = {"mocks": "mock_{id}.txt", "randoms": "mock_{id}_ran.txt", "data": "galaxies.txt"}
    counted = work(with_catalogs(**catalogs, for_data=own))
    assert [name for name in counted if name.startswith("RR")] == ["RR/1/0", "RR/2/0", "RR/data/0"]
    for id_, data, seed in ((1, "mock_1", 1), (2, "mock_2", 2), ("data", "galaxies", 3)):
        expected = power_spectrum(files[data], files[f"mock_{seed}_ran"], **FINE)
        assert_same(f"results/power/fine/{id_}.h5", expected)


def test_a_table_whose_mocks_share_some_randoms():
    files = write(".", **{"a b": mock(1)}, c=mock(2), d=mock(3), r1=randoms(7), r2=randoms(8))
    rows = ["id,path,randoms", "007,a b.txt,r1.txt", "x y,c.txt,r2.txt", "9,d.txt,r1.txt"]
    Path("suite.csv").write_text("\n".join(rows))
    counted = work(with_catalogs(mocks="suite.csv"))
    assert sum(name.startswith("RR") for name in counted) == 2
    for id_, data, theirs in (("007", "a b", "r1"), ("x y", "c", "r2"), ("9", "d", "r1")):
        assert_same(
            f"results/power/fine/{id_}.h5", power_spectrum(files[data], files[theirs], **FINE)
        )
    assert load("results/covariance/fine/sample.h5").ids == ("007", "x y", "9")


@pytest.mark.parametrize("second_randoms", ["randoms", "others"])
def test_two_tracers(second_randoms):
    files = survey(".", "a") | write(".", elg_a=mock(5, 800), others=randoms(6, 2000))
    pairs = {"cross": {}, "first": {"tracers": [1, 1]}, "second": {"tracers": [2, 2]}}
    catalogs = SURVEY["catalogs"] | {"mocks2": "elg_{id}.txt", "randoms2": f"{second_randoms}.txt"}
    spectra = {name: FINE | own for name, own in pairs.items()}
    work({"catalogs": catalogs, "spectra": spectra, "chunks": 2})
    first, second = (files["mock_a"], files["randoms"]), (files["elg_a"], files[second_randoms])
    cross = power_spectrum(*first, data2=second[0], randoms2=second[1], **FINE)
    assert_same("results/power/cross/a.h5", cross)
    assert_same("results/power/first/a.h5", power_spectrum(*first, **FINE))
    assert_same("results/power/second/a.h5", power_spectrum(*second, **FINE))


def test_regions_together_and_apart():
    south = CORNER * [1, 1, -2]
    files = write(".", N_a=mock(1), N_ran=randoms(), S_a=clumpy(300, 80, 2, south))
    files |= write(".", S_ran=uniform(2700, 80, 3, south))
    catalogs = {"mocks": "{region}_{id}.txt", "randoms": "{region}_ran.txt", "regions": ["N", "S"]}
    work({"catalogs": catalogs, "spectra": {"both": FINE, "south": FINE | {"region": "S"}}})
    apart = [power_spectrum(files[f"{x}_a"], files[f"{x}_ran"], **FINE) for x in "NS"]
    together = power_spectrum(combine_regions([x.counts for x in apart]), **FINE)
    assert_same("results/power/south/a.h5", apart[1])
    assert_same("results/power/both/a.h5", together)


def test_only_what_changed_is_counted_again():
    survey(".", "abc")
    everything = work(SURVEY)
    assert everything == [*(f"D{x}/{id_}/0" for x in "DR" for id_ in "abc"), "RR/shared/0"]
    assert work(SURVEY) == []

    # The first mock sized the subsets, yet RR must not follow it.
    write(".", mock_a=mock(30, 300))
    os.utime("mock_a.txt", ns=(1, 1))
    assert work(SURVEY) == ["DD/a/0", "DR/a/0"]

    status = Path("mock_b.txt").stat()  # now with the same size and time, to the nanosecond
    Path("mock_b.txt").write_text(Path("mock_b.txt").read_text().replace("1", "2", 1))
    os.utime("mock_b.txt", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert work(SURVEY) == ["DD/b/0", "DR/b/0"]

    write(".", mock_0=mock(31))
    assert work(SURVEY) == ["DD/0/0", "DR/0/0"]
    for name in ("mock_0.txt", "mock_a.txt"):
        Path(name).unlink()
    assert work(SURVEY) == []
    assert load("results/covariance/fine/sample.h5").ids == ("b", "c")
    assert sorted(x.name for x in Path("results/power/fine").glob("*.txt")) == ["b.txt", "c.txt"]
    assert Path("results/retired/power/fine/a.txt").exists()

    shutil.copy("randoms.txt", "copy")
    Path("copy").replace("randoms.txt")
    shutil.rmtree("results/prepared")
    assert work(SURVEY | {"ranks": 4, "threads": 3}) == []
    Path("results").rename("moved")
    assert work(SURVEY | {"output": "moved"}) == []


def test_new_randoms_subsets_and_kernels(monkeypatch):
    survey(".", "ab")
    everything = work(SURVEY)
    write(".", randoms=randoms(5, 3000))
    assert work(SURVEY) == ["DR/a/0", "DR/b/0", "RR/shared/0"]
    assert work(SURVEY | {"seed": 1}) == ["RR/shared/0"]
    monkeypatch.setattr(counting, "KERNEL_VERSION", counting.KERNEL_VERSION + 1)
    assert work(SURVEY | {"seed": 1}) == everything


@pytest.mark.parametrize(
    ("change", "served"),
    [
        ({"spectra": {"fine": FINE | {"k": "log:0.1:2:7", "ells": [4]}}}, True),
        ({"spectra": {"fine": FINE | {"r0": 11, "phi": "quadratic"}}}, True),
        ({"spectra": {"new": FINE | {"phi": "none"}}, "correlations": {"xi": XI}}, True),
        ({"spectra": {"fine": FINE | {"r0": 26}}}, False),
        ({"spectra": {"fine": FINE | {"k": "1:3:1"}}}, False),
        ({"spectra": {"fine": FINE | {"ells": [6]}}}, False),
        ({"correlations": {"xi": {"r": "log:3:20:4"}}}, False),
        ({"los": "firstpoint"}, False),
    ],
)
def test_tables_are_kept_for_as_long_as_they_serve(change, served):
    files = survey(".", "a")
    work(SURVEY)
    assert bool(work(SURVEY | change)) != served
    ((name, spectrum),) = (SURVEY | change)["spectra"].items()
    stored = load(f"results/power/{name}/a.h5")
    fresh = power_spectrum(files["mock_a"], files["randoms"], **spectrum, los=change.get("los"))
    assert np.abs(stored.vector - fresh.vector).max() < 1e-4 * np.abs(fresh.vector).max()


def test_a_full_disk_leaves_nothing_that_passes_for_done():
    files = survey(".", "ab")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    failures = 0
    for size in (100, 5_000, 60_000, 130_000, 150_000):  # each lets a later job be the one to fail
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            work(SURVEY)
        except OSError as error:
            failures += os.strerror(errno.EFBIG) in str(error)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert not list(Path("results").rglob("*partial*"))
    assert failures == 5
    work(SURVEY)
    assert_same(
        "results/power/fine/b.h5", power_spectrum(files["mock_b"], files["randoms"], **FINE)
    )


def test_a_missing_or_bad_first_mock_does_not_stop_the_plan():
    survey(".", "bc")
    Path("mock_a.txt").write_text("1 2\n")
    Path("suite.txt").write_text("a mock_a.txt\nz absent.txt\nb mock_b.txt\n")
    config = with_catalogs(mocks="suite.txt", randoms="randoms.txt")
    assert plan_of(config).manifest.typical_sizes[""]["data"]["data"] == 600
    with pytest.raises(InputError, match=r"mock_a\.txt"):
        work(config)
    (line,) = outcome.errors_of(plan_of(config).jobs.values())
    assert line.startswith("failed: mock a: mock_a.txt")


@pytest.mark.parametrize("box", [False, True])
def test_the_plan_foresees_the_pairs_and_the_disk(box):
    write(".", mock_a=uniform(8000, 150, 1, CORNER), randoms=uniform(40_000, 150, 2, CORNER))
    config = with_catalogs(mocks="mock_{id}.txt", box=150) if box else SURVEY
    plan = plan_of(config | {"chunks": 3})
    assert summary.estimate(plan)[-1].split()[3:] == summary.estimate(plan)[-2].split()[2:]
    work(config | {"chunks": 3})
    for term, table in load("results/power/fine/a.h5").counts.tables.items():
        foreseen = sum(x.cost.pairs for x in plan.jobs.values() if x.kind == f"count {term}")
        assert foreseen == pytest.approx(table.pairs, rel=0.1)
    used = sum(path.stat().st_size for path in Path("results").rglob("*.h5"))
    assert sum(job.cost.disk for job in plan.jobs.values()) == pytest.approx(used, rel=0.4)


@pytest.mark.slow
def test_theory_and_jackknife_equal_the_api_and_outlast_new_bins():
    files = write(".", galaxies=mock(1, 1500), randoms=randoms(size=6000))
    np.savetxt("xi.txt", np.column_stack([r := np.arange(0.5, 30), np.exp(-r / 3)]), header="r xi0")
    config = with_catalogs(data="galaxies.txt", randoms="randoms.txt") | {"jackknife": 20}
    config |= {"correlations": {"xi": XI | {"ells": [0, 2]}}, "joint": {"both": ["fine", "xi"]}}
    config |= {"theory": {"xi": "xi.txt", "noise": 0.1, "jobs": 2, "alpha": 1.2}}
    work(config, figures=True)
    vector, catalogs = FINE | {"r": XI["r"]}, (files["galaxies"], files["randoms"])
    stored = load("results/covariance/both/jackknife.h5")
    np.testing.assert_allclose(
        stored.samples, jackknife_covariance(*catalogs, regions=20, **vector).samples, rtol=1e-6
    )
    np.testing.assert_array_equal(
        load("results/covariance/xi/jackknife.h5").sigma, stored.sigma[4:]
    )

    theory = load("results/covariance/both/theory.h5")
    expected = theory_covariance(*catalogs, xi="xi.txt", alpha=1.2, **vector)
    assert (theory.omega.streams, theory.comparison.against) == (("0/0", "0/1"), "jackknife")
    excess = np.linalg.eigvals(expected.precision @ theory.covariance).real - 1
    assert np.sum(excess**2) / 4 < 3 * (theory.noise + expected.noise)
    np.testing.assert_array_equal(
        np.loadtxt("results/covariance/both/theory.txt"), theory.covariance
    )
    assert Path("results/plots/both/comparison.png").exists()

    coarser = config | {"spectra": {"fine": FINE | {"k": "0.2:0.8:0.3", "r0": 20}}}
    stages = {job.stage for job in plan_of(coarser).pending()}
    assert ("theory" in stages, stages & {"omega", "count"}) == (True, set())


def test_what_the_config_no_longer_has_is_moved_aside():
    survey(".", "abcde")
    one_bin = {"r0": 20, "k": [0.2, 1], "ells": 0}
    work(SURVEY | {"spectra": {"fine": one_bin, "old": one_bin}})
    for id_ in "bcde":
        Path(f"mock_{id_}.txt").unlink()
    work(SURVEY)
    left = [x for folder in ("power", "covariance") for x in Path("results", folder).rglob("*.txt")]
    assert left == [Path("results/power/fine/a.txt")]
    assert Path("results/retired/covariance/fine/precision.txt").exists()


def test_a_running_suite_does_not_see_later_edits():
    survey(".", "ab")
    plan = plan_of(SURVEY | {"correlations": {"xi": {"r": "log:3:20:4"}}})
    plan.manifest.save()
    survey(".", "xyz")
    saved = type(plan)(Manifest.load(Path("results")))
    assert [job.entry() for job in saved.jobs.values()] == [x.entry() for x in plan.jobs.values()]
