"""The spectrum without R0, in the workflow."""

from pathlib import Path

import numpy as np
import pytest
from samples import clumpy
from suites import FINE, SURVEY, assert_same, plan_of, run, survey, work, write

from pairspec import InputError, load, power_spectrum, window_matrix

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:there is no precision matrix"),
]

WHOLE = {"k": "0:1:0.25", "ells": [0, 2]}
BOX = {"catalogs": {"mocks": "mock_{id}.txt", "box": 100}, "spectra": {"whole": WHOLE}}


def boxes(sizes):
    return write(".", **{f"mock_{i}": clumpy(size, 100, i) for i, size in enumerate(sizes)})


def with_model(config):
    k = np.geomspace(1e-5, 100, 400)
    np.savetxt("pk.txt", np.column_stack([k, 400 / (1 + (k / 0.5) ** 2)]))
    return config | {"model": {"pk": "pk.txt", "fixed": ["beta", "sigma_fog"]}, "export": "text"}


@pytest.mark.filterwarnings("ignore:mock 0 has galaxies")  # their sizes differ on purpose
def test_all_mocks_of_a_suite_get_one_choice_and_keep_it():
    files, k = boxes([500, 60_000]), "0:6:1.5"
    config = BOX | {"spectra": {"whole": {"k": k}}, "chunks": 2}
    work(config)
    radius = load("results/power/whole/0.h5").near_radius
    assert power_spectrum(files["mock_1"], box=100, k=k).near_radius != radius
    expected = power_spectrum(files["mock_1"], box=100, k=k, near_radius=radius)
    assert_same("results/power/whole/1.h5", expected)

    write(".", mock_0=files["mock_1"][:50_000])
    assert work(config) == ["DD/0/0", "DD/0/1"]
    assert load("results/power/whole/0.h5").near_radius == radius


@pytest.mark.filterwarnings("ignore:.*mostly repeat")
def test_new_bins_of_a_box_are_counted_again_only_if_they_need_new_shells():
    files = boxes([900])
    work(BOX)
    assert work(BOX | {"spectra": {"whole": {"k": "0.05:0.95:0.1"}}}) == []
    logarithmic = {"k": "log:0.05:0.9:4"}
    assert work(BOX | {"spectra": {"whole": logarithmic}}) == ["DD/0/0"]
    result = load("results/power/whole/0.h5")
    expected = power_spectrum(
        files["mock_0"], box=100, **logarithmic, near_radius=result.near_radius
    )
    assert_same("results/power/whole/0.h5", expected, 0.01)  # the mesh still reaches k = 1
    assert work(BOX) == []


@pytest.mark.filterwarnings("ignore:χ²", "ignore:.*quarter of this box")
@pytest.mark.slow
def test_a_box_with_a_theory_a_fit_and_an_export():
    boxes([900] * 14)
    config = with_model(BOX) | {"spectra": {"whole": WHOLE, "fine": FINE}, "theory": True}
    work(config)
    assert Path("results/covariance/fine/theory.h5").exists()
    assert load("results/covariance/whole/theory.h5").comparison.samples == 14
    window = window_matrix(load("results/power/whole/0.h5"))
    np.testing.assert_allclose(
        np.loadtxt("results/export/whole_window.txt")[:, 2:], window.matrix.T
    )
    fit, forecast = (load(f"results/model/whole/{name}.h5") for name in ("fit", "forecast"))
    scale = fit.model[0, 0] / forecast.multipoles[0, 0]
    np.testing.assert_allclose(fit.model, scale * forecast.multipoles, rtol=1e-6)


@pytest.mark.slow
def test_a_survey_under_snakemake_on_two_ranks(tmp_path):
    files, request = survey(".", "abcdefgh"), {"k": "0:1:0.5", "ells": [0], "near_radius": 40}
    config = with_model(SURVEY) | {"spectra": {"whole": request}, "ranks": 2}
    finished = run(tmp_path, config, "--cores", 2)
    assert finished.returncode == 0, finished.stderr
    expected = power_spectrum(files["mock_b"], files["randoms"], **request)
    assert_same("results/power/whole/b.h5", expected, 1e-6)
    assert Path("results/report.html").exists()
    assert Path("results/plots/whole/forecast.png").exists()


@pytest.mark.slow
def test_a_large_r0_beside_a_small_one():
    files, large = survey(".", "a"), {"r0": 200, "k": "0:1:0.5", "near_radius": 40}
    config = SURVEY | {"mesh": True, "los": "firstpoint"}
    work(
        with_model(config | {"spectra": {"large": large, "fine": FINE}}) | {"export": None},
        figures=True,
    )
    expected = power_spectrum(files["mock_a"], files["randoms"], **large)
    assert_same("results/power/large/a.h5", expected, 1e-4)
    assert load("results/power/fine/a.h5").near_radius is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"los": "midpoint"}, "needs the line of sight firstpoint"),
        ({"theory": {"integrals": "omega"}}, "use the integrals windows"),
        ({"jackknife": 8}, "use the theory covariance"),
        ({"spectra": {x: WHOLE | {"near_radius": r} for x, r in [("a", 9), ("b", 8)]}}, "the same"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    survey(".", "a")
    with pytest.raises(InputError, match=message):
        plan_of(SURVEY | {"spectra": {"whole": WHOLE}} | settings)
