"""Each request of a config has its own method, and shares the counts that it can."""

from pathlib import Path

import numpy as np
import pytest
from samples import clumpy
from suites import FINE, SURVEY, plan_of, run, survey, work, write

import pairspec
from pairspec import InputError, PairspecWarning, load, power_spectrum
from pairspec.workflow import summary

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:.*(no precision matrix|random pairs)"),
]

WHOLE = {"k": "0:1:0.5", "ells": [0, 2], "near_radius": 40}
WP, TRIPLES = {"rp": [4, 12, 24], "pi_max": 10}, {"r0": 20, "k": "0.2:1:0.4", "ells": [0, 1]}
XI = {"r": "5:25:10", "ells": [0]}
FOUR = SURVEY | {
    "theta_cut": 0.1,
    "spectra": {"whole": WHOLE | {"theta_cut": 0}, "fine": FINE},
    "wp": {"w": WP},
    "bispectra": {"b": TRIPLES | {"theta_cut": None}},
}


def assert_same(path, expected):
    scale = np.abs(expected.vector).max()
    np.testing.assert_allclose(load(f"results/{path}.h5").vector, expected.vector, 0, 1e-6 * scale)


def assert_four_methods(files):
    both = files["mock_a"], files["randoms"]
    assert_same("power/whole/a", power_spectrum(*both, **WHOLE))
    assert_same("power/fine/a", power_spectrum(*both, **FINE, theta_cut=0.1))
    assert_same("wp/w/a", pairspec.projected_correlation(*both, **WP, theta_cut=0.1))
    assert_same("bispectrum/b/a", pairspec.bispectrum(*both, **TRIPLES))


@pytest.mark.slow
def test_four_methods_in_one_config_under_snakemake(tmp_path):
    files = survey(".", "ab")
    config = FOUR | {"jackknife": 4, "ranks": 2, "joint": {"all": ["whole", "fine", "w", "b"]}}
    wanted = (f"results/covariance/{x}.h5" for x in ("all/sample", "w/jackknife"))
    done = run(tmp_path, config, *wanted, "--cores", 2)
    assert done.returncode == 0, done.stderr
    assert "whole gets no jackknife: the jackknife is for a spectrum with r0" in done.stderr
    assert_four_methods(files)
    assert len(list(Path("results/prepared").rglob("*.h5"))) == 3
    assert list(load("results/covariance/all/sample.h5").blocks) == config["joint"]["all"]

    assert '"ranks": 2' in Path("results/receipts/jackknife/all.json").read_text()
    both = files["mock_a"], files["randoms"]
    knife = pairspec.jackknife_covariance(*both, regions=4, **FINE, **WP, theta_cut=0.1)
    for name, block in (("fine", "P"), ("w", "wp")):
        samples = load(f"results/covariance/{name}/jackknife.h5").samples
        np.testing.assert_allclose(samples, knife.of([block]).samples, rtol=1e-6)


def test_a_further_request_counts_only_what_is_its_own():
    survey(".", "a")
    assert work(SURVEY) == ["DD/a/0", "DR/a/0", "RR/shared/0"]
    spectra = {"first": FINE | {"los": "firstpoint", "mesh": True}, "fine": FINE}
    config, folder = SURVEY | {"spectra": spectra}, "firstpoint-mesh-uncut"
    assert work(config) == [f"DD/a/{folder}/0", f"RR/shared/{folder}/0"]
    assert work(config | {"correlations": {"xi": XI | {"los": "midpoint"}}}) == []

    # A count that must reach further leaves the other one alone, and so does one that is removed.
    further = spectra | {"fine": FINE | {"r0": 30}}
    assert work(SURVEY | {"spectra": further}) == ["DD/a/0", "DR/a/0", "RR/shared/0"]
    assert work(SURVEY | {"spectra": {"first": spectra["first"]}}) == []
    assert work(SURVEY | {"los": "firstpoint", "mesh": True}) == []
    assert load("results/power/fine/a.h5").counts.mesh


def test_histograms_keep_their_pairs_of_galaxies_when_another_request_changes():
    survey(".", "a")
    config = {"catalogs": SURVEY["catalogs"], "wp": {"w": WP}}
    work(config)
    for own in ({"los": "firstpoint", "r0": 30}, {"theta_cut": 0.1}):
        counted = work(config | {"spectra": {"fine": FINE | own}})
        assert {name[:2] for name in counted if "/bins-" in name} <= {"RR"}


def test_a_radius_beyond_the_footprint_is_refused_only_while_it_is_asked_for():
    survey(".", "a")
    work(SURVEY)
    with pytest.raises(InputError, match="R0 = 190 is too large for this footprint: no two"):
        work(SURVEY | {"spectra": {"fine": FINE, "wide": FINE | {"r0": 190, "los": "firstpoint"}}})
    assert work(SURVEY) == []


def test_theory_and_jackknife_skip_the_requests_that_cannot_have_them():
    survey(".", "a")
    spectra = {"fine": FINE, "cut": FINE | {"theta_cut": 0.1}, "mesh": FINE | {"mesh": True}}
    config = SURVEY | {"spectra": spectra, "power_wedges": {"wedges": FINE}}
    plan = plan_of(config | {"theory": True, "jackknife": 4})
    skipped = [line.partition(":")[0] for line in summary.notes(plan)]
    assert skipped == ["mesh gets no jackknife", "wedges gets no theory"]
    assert [name for stage, name in plan.jobs if stage == "theory"] == ["fine", "cut", "mesh"]
    assert [stage for stage, _ in plan.jobs].count("windows") == 1
    spectra = {"fine": FINE, "raw": FINE | {"phi": "none"}}
    with pytest.raises(InputError, match=r"do not describe .* theta_cut"):
        plan_of(SURVEY | {"spectra": spectra, "theta_cut": 0.1, "theory": {"integrals": "omega"}})


def test_the_same_bins_with_and_without_a_cut():
    files = survey(".", "a")
    work({"catalogs": SURVEY["catalogs"], "wp": {"cut": WP | {"theta_cut": 0.6}, "all": WP}})
    for name, cut in (("cut", 0.6), ("all", None)):
        expected = pairspec.projected_correlation(*files.values(), **WP, theta_cut=cut)
        assert_same(f"wp/{name}/a", expected)


def test_a_request_that_chooses_its_dr_overrides_the_default():
    survey(".", "a")
    spectra = {"fine": FINE, "graded": FINE | {"graded": True}, "counted": FINE | {"mesh": False}}
    lines = summary.estimate(plan_of(SURVEY | {"mesh": True, "spectra": spectra}))
    for name, dr in (("fine", "from a mesh"), ("graded", "graded"), ("counted", "counted")):
        assert any(f"The pairs of {name}: los midpoint, DR {dr}" in x for x in lines)


def test_a_refusal_says_which_default_a_request_may_override():
    message = "bispectra.b: theta_cut is for pairs.*give it `theta_cut: null`"
    with pytest.raises(InputError, match=message):
        plan_of(FOUR | {"bispectra": {"b": TRIPLES}})


def test_each_line_of_sight_of_a_box_has_its_own_redshift_space():
    rows = clumpy(800, 100, 1)[:, :3]
    velocities = np.random.default_rng(2).normal(0, 400, rows.shape)
    np.savetxt("a.txt", np.hstack([rows, velocities]), header="x y z vx vy vz")
    reading = {"rsd": 0.5, "omega_m": 0.3}
    spectra = {"z": FINE, "x": FINE | {"los": "x"}}
    config = {"catalogs": {"data": "a.txt", "box": 100, **reading}, "spectra": spectra}
    work(config)
    for axis in spectra:
        shifted = pairspec.read_catalog("a.txt", **reading, axis=axis)
        assert_same(f"power/{axis}/data", power_spectrum(shifted, box=100, **FINE, los=axis))
    config["catalogs"]["velocity"] = "vz"
    with pytest.raises(InputError, match=r"spectra\.x: catalogs\.velocity is along the top-level"):
        plan_of(config)


def test_each_count_has_its_own_theory_and_jackknife():
    data = write(".", a=clumpy(1500, 100, 1))["a"]
    spectra = {"z": FINE, "x": FINE | {"los": "x"}}
    config = {"catalogs": {"data": "a.txt", "box": 100}, "spectra": spectra, "jackknife": 8}
    config |= {"joint": {"both": ["z", "x"]}, "theory": {"alpha": 1}}
    assert any("both gets no theory" in line for line in summary.notes(plan_of(config)))
    work(config)
    for axis in spectra:
        knife = pairspec.jackknife_covariance(data, box=100, regions=8, **FINE, los=axis)
        stored = load("results/covariance/both/jackknife.h5").of([axis])
        np.testing.assert_allclose(stored.samples, knife.samples, rtol=1e-6)
        theory = pairspec.theory_covariance(data, box=100, **FINE, los=axis)
        stored = load(f"results/covariance/{axis}/theory.h5")
        np.testing.assert_allclose(stored.sigma, theory.sigma, rtol=1e-3)


def test_a_large_r0_that_another_request_changes_gives_a_warning():
    files = {name: x * [5, 5, 5, 1] for name, x in survey(".", "a").items()}
    write(".", **files)
    large = {"r0": 200, "k": [0.1, 0.2], "ells": [0], "phi": "quadratic"}
    config = SURVEY | {"mesh": True, "spectra": {"large": large}}
    assert list(plan_of(config).config.joined_requests) == ["large"]

    large["theta_cut"] = 0  # this key has no bearing on the choice
    config |= {"correlations": {"xi": {"r": [50, 100], "ells": [0]}}}
    with pytest.warns(PairspecWarning, match="large counts all its pairs.*because xi is in"):
        work(config)
    stored = load("results/power/large/a.h5")
    assert (stored.near_radius, stored.counts.layout.los) == (None, "midpoint")

    assert work(config | {"spectra": {"large": large | {"los": "midpoint"}}}) == []
    plan = plan_of(config | {"spectra": {"large": large | {"los": "firstpoint"}}})
    assert list(plan.config.joined_requests) == ["large"]
