"""The emulator's loop, fields that are prepared once, and boxes that are painted in pieces."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from suites import assert_same, job_files, run, work
from test_fields import BOX, EDGES, REQUEST, assert_close, auto, haloes, write_snapshot

import pairspec
from pairspec import (
    BoxField,
    Catalog,
    Cosmology,
    InputError,
    PairspecWarning,
    correlation_function,
    load,
    power_spectrum,
    projected_correlation,
)
from pairspec.api import box_field, views
from pairspec.files.shared_reads import KeptColumns
from pairspec.mesh import streaming
from pairspec.mesh.box import lattice_of_box
from pairspec.mesh.field import last_amplitudes
from pairspec.mesh.painting import BoxPainter
from pairspec.workflow.workers import run_job_file

SIDE, STRETCH, RSD = 130.0, (1.06, 0.97), {"rsd": 0.5, "omega_m": 0.3}
STATISTICS = [
    (power_spectrum, {"k": EDGES, "near_radius": 0}),
    (power_spectrum, {"k": [0.3, 0.6, 1, 2], "near_radius": 40}),
    (correlation_function, {"r": [2, 5, 10, 20]}),
    (projected_correlation, {"rp": [1, 3, 9], "pi_max": 20}),
]


pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def by_hand(function, request, x, v, axes):
    """Moves and stretches the points along each axis, without turning the box."""
    each = []
    for los in axes:
        along = np.array([*"xyz"]) == los
        moved, q = x + along * v * 1.5 / Cosmology(0.3).hubble_rate(0.5), np.where(along, *STRETCH)
        each.append(function(moved % SIDE / q, box=SIDE / q, los=los, **request).vector)
    return np.mean(each, axis=0)


def assert_near(found, expected, share=2e-5):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


def assert_as_by_hand(result, statistic, x, v, axes):
    """A turned box may get other sides for its mesh, and so other aliases."""
    assert_near(result.vector, by_hand(*statistic, x, v, axes), 1e-3 if result.method.far else 2e-5)


@pytest.mark.parametrize("axes", ["xyz", "zx", "y"])
def test_stretched_axes_and_their_mean_equal_those_made_by_hand(axes):
    x, _, v = haloes(0, np.full(3, SIDE))
    field = BoxField({"pos": x, "vel": v}, SIDE, los=axes, stretch=STRETCH, **RSD)
    for function, request in STATISTICS:
        result = function(field, **request)
        assert_as_by_hand(result, (function, request), x, v, axes)
        pairspec.save(result, "result.h5")  # the mean has counts, as any result has
        np.testing.assert_allclose(function(load("result.h5"), **request).vector, result.vector)


@pytest.mark.parametrize("runner", [work, pytest.param(run, marks=pytest.mark.slow)])
def test_the_command_and_the_workflow_give_the_same_mean(runner, tmp_path, command):
    x, _, v = haloes(0, np.full(3, SIDE))
    np.savez("mock_0.npz", pos=x, vel=v)
    flags = f"--box {SIDE} --los xyz --stretch 1.06,0.97 --rsd 0.5 --omega-m 0.3 -o wp.h5".split()
    assert command("wp", "mock_0.npz", "--rp", "1,3,9", "--pi-max", 20, *flags)[0] == 0
    assert_near(load("wp.h5").vector, by_hand(*STATISTICS[3], x, v, "xyz"))
    config = {"catalogs": {"mocks": "mock_{id}.npz", "box": SIDE, "rsd": 0.5}, "los": "xyz"}
    config |= {"cosmology": {"omega_m": 0.3}, "stretch": list(STRETCH)}
    config |= {"spectra": {"p": STATISTICS[1][1]}, "correlations": {"xi": STATISTICS[2][1]}}
    config |= {"wp": {"wp": STATISTICS[3][1] | {"los": "x"}}}
    done = work(config) if runner is work else run(tmp_path, config)
    assert getattr(done, "returncode", 0) == 0, done.stderr
    for path, own, axes in (("power/p", 1, "xyz"), ("xi/xi", 2, "xyz"), ("wp/wp", 3, "x")):
        assert_as_by_hand(load(f"results/{path}/0.h5"), STATISTICS[own], x, v, axes)


def test_two_equal_sides_are_enough_for_their_mean():
    x, request = haloes(0, [100, 100, 150])[0], {"box": [100, 100, 150], "r": [2, 5, 10]}
    each = [correlation_function(x, los=los, **request).vector for los in ("x", "y", "xy")]
    assert_near(each[2], (each[0] + each[1]) / 2)


def test_a_field_is_read_sorted_and_transformed_once(monkeypatch):
    calls = []
    for owner, name in ((box_field, "_read"), (views.Prepared, "of"), (views.BoxTransform, "of")):
        original = getattr(owner, name)
        noting = lambda *x, f=original, o=owner: calls.append(o) or f(*x)  # noqa: E731
        monkeypatch.setattr(owner, name, noting)
    matter, tracers = haloes(0)[0], [haloes(seed)[0] for seed in (1, 2)]
    field, request = BoxField(matter, BOX), {"k": EDGES, "near_radius": 0}
    for function, own in STATISTICS[2:]:
        function(field, **own)
    power_spectrum(field, **request)
    assert calls == [box_field, views.Prepared, views.BoxTransform]
    for index, x in enumerate(tracers, 1):
        crossed = power_spectrum(x, data2=field, **request)
        assert (calls.count(box_field), calls.count(views.BoxTransform)) == (1 + index,) * 2
    assert_near(crossed.vector, power_spectrum(x, data2=matter, **REQUEST).vector)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: BoxField(x, BOX, los="xz"), "other sides along each of these axes"),
        (lambda x: BoxField(x, BOX, los="zz"), "los in a box must be"),
        (lambda x: BoxField(x, BOX, stretch=1.1), "stretch must be two numbers"),
        (lambda x: BoxField(Catalog(x), BOX, **RSD), "a Catalog is read already"),
        (lambda x: power_spectrum(BoxField(x, BOX), k=EDGES, box=99), "has its own box"),
        (lambda x: power_spectrum(BoxField(x, BOX), k=EDGES, values="m"), "when it is made"),
        (lambda x: power_spectrum(BoxField(x, BOX), x, k=EDGES), "either randoms"),
        (lambda x: pairspec.theory_covariance(BoxField(x, BOX), box=BOX, k=EDGES), "a BoxField"),
    ],
)
def test_bad_fields_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(haloes(0)[0])


def test_a_covariance_refuses_a_mixture_of_fields():
    x, _, v = haloes(0)
    results = [power_spectrum(x, **REQUEST), power_spectrum(x, values=v[:, 0], **REQUEST)]
    with pytest.raises(InputError, match=r"has field = density, but .* has values"):
        pairspec.sample_covariance(results)


@pytest.fixture
def in_pieces(monkeypatch):
    """Makes a few thousand points a large box, and fails any attempt to hold them all."""
    monkeypatch.setattr(box_field, "_STREAMED", (1000, 1000))
    monkeypatch.setattr(box_field, "_PIECE", 700)
    monkeypatch.setattr(streaming, "_SHEET_POINTS", (600, 600))
    monkeypatch.setattr(views, "_POINTS_AT_ONCE", 1100)
    monkeypatch.setattr(views.View, "catalog", property(lambda _: pytest.fail("read whole")))


@pytest.mark.parametrize("columns", [3, 4])
def test_an_array_in_pieces_gives_what_its_catalogue_gives(in_pieces, columns):
    x, w, _ = haloes(1)
    rows = np.column_stack([x, w * (w > 0.6)])[:, :columns].astype(np.float32)
    whole = Catalog(rows[:, :3], rows[:, 3] if columns == 4 else None, name="data")
    result = power_spectrum(rows, **REQUEST)
    assert_close(result, auto(whole.positions, whole.weights))
    ours = result.catalogs["data"]
    assert (ours.fingerprint, ours.size) == (whole.summary.fingerprint, len(whole))
    rows[2345, 1] = np.nan
    with pytest.raises(InputError, match="row 2346, column y"):
        power_spectrum(rows, **REQUEST)


def test_files_in_pieces_give_the_direct_sum(in_pieces, monkeypatch):
    x, masses, v = haloes(2)
    arrays = {"Coordinates": x, "Masses": 1e40 * masses / 1e12, "Velocities": v}
    write_snapshot("snap", {0: arrays}, [0] * 6, files=3)
    reading = {"weight": "Masses", "values": "vz"}
    result = power_spectrum(BoxField("snap.1.hdf5", "auto", **reading), k=EDGES, near_radius=0)
    assert_close(result, auto(x, masses, v[:, 2] / 2))
    whole = pairspec.read_catalog("snap.0.hdf5", **reading).summary
    assert result.catalogs["data"].fingerprint == whole.fingerprint

    monkeypatch.setattr("pairspec.workflow.plan.measurements._LARGE_BOX", 1000)
    catalogs = {"data": "snap.0.hdf5", "box": "auto", **reading}
    work({"catalogs": catalogs, "spectra": {"p": {"k": EDGES.tolist(), "near_radius": 0}}})
    assert_same("results/power/p/data.h5", result)


@pytest.mark.parametrize("stated", [BOX, BOX * 1.01], ids=["plain", "another stated box"])
@pytest.mark.filterwarnings("ignore:.*states a box")
def test_a_batch_keeps_no_columns_of_a_box_that_is_painted_in_pieces(
    in_pieces, monkeypatch, stated
):
    monkeypatch.setattr("pairspec.workflow.plan.measurements._LARGE_BOX", 1000)
    for seed in range(2):
        np.savez(f"haloes_{seed}.npz", pos=haloes(seed)[0], BoxSize=stated)
    spectra = {
        x: {"k": y.tolist(), "near_radius": 0} for x, y in {"a": EDGES, "b": EDGES[:3]}.items()
    }
    job_files({"catalogs": {"mocks": "haloes_{id}.npz", "box": BOX.tolist()}, "spectra": spectra})
    kept, expect = [], KeptColumns.expect

    def spy(self, now, later):
        kept.append(sum(map(len, self.blocks.values())))
        expect(self, now, later)

    monkeypatch.setattr(KeptColumns, "expect", spy)
    for path in Path("results").rglob("*.json"):
        if "mocks" in json.loads(path.read_text()):
            run_job_file(path, 1, 1)
    assert len(kept) >= 4
    assert not any(kept)
    assert_close(load("results/power/a/1.h5"), auto(haloes(1)[0], np.ones(3000)))


@pytest.mark.parametrize("rule", ["count_field", "write_reconstructed"])
@pytest.mark.slow
def test_a_profile_that_names_a_rule_of_a_box_keeps_its_jobs_out_of_batches(tmp_path, rule):
    for seed in range(2):
        np.save(f"haloes_{seed}.npy", haloes(seed)[0])
    config = {"catalogs": {"mocks": "haloes_{id}.npy", "box": BOX.tolist()}}
    config |= {"spectra": {"p": {"k": EDGES.tolist()}}} | {
        "count_field": {"stretch": list(STRETCH)},
        "write_reconstructed": {"reconstruction": {"bias": 2, "growth_rate": 0.8, "write": "fits"}},
    }[rule]
    finished = run(tmp_path, config, "--dry-run", "--set-resources", f"{rule}:mem_mb=1234")
    assert f"not put in batches, since {rule} is named" in finished.stdout
    assert finished.stdout.count(" mem_mb=1234") == 2


@pytest.mark.parametrize("case", ["satellites", "one place", "heavy", "subset"])
def test_pairs_at_zero_separation_are_left_out_in_pieces_too(in_pieces, case):
    x = haloes(3)[0]
    more = {"satellites": x[::4], "one place": [[90, 5, 5]] * 40, "heavy": [[90, 5, 5]] * 2}
    x = np.vstack([x, more.get(case, x[:0])])
    x = np.column_stack([x, np.where(np.all(x == [90, 5, 5], axis=1) & (case == "heavy"), 30, 1)])
    other = {"data2": x[::2].copy()} if case == "subset" else {}
    whole = {role: Catalog(y[:, :3], y[:, 3]) for role, y in {"data": x, **other}.items()}
    assert_near(
        power_spectrum(x, **other, **REQUEST).vector, power_spectrum(**whole, **REQUEST).vector
    )


def test_points_in_pieces_are_still_checked(in_pieces):
    x = haloes(4)[0]
    with pytest.warns(PairspecWarning, match="check its size and units"):
        power_spectrum(x / 3, **REQUEST)
    with pytest.warns(PairspecWarning, match="repeats points to within rounding"):
        power_spectrum(np.vstack([x, x + 2e-5]), **REQUEST)


@pytest.mark.parametrize("by_snakemake", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_workflow_reconstructs_a_box_after_its_stretch(tmp_path, by_snakemake):
    x, w, _ = haloes(0)
    np.save("haloes.npy", np.column_stack([x, w]))
    settings, request = {"bias": 2, "growth_rate": 0.8}, {"k": EDGES.tolist(), "r0": 25}
    config = {"catalogs": {"data": "haloes.npy", "box": BOX.tolist()}, "los": "x", "subsets": 1}
    config |= {"stretch": list(STRETCH), "reconstruction": settings, "spectra": {"p": request}}
    config |= {"jackknife": 8}
    assert run(tmp_path, config).returncode == 0 if by_snakemake else work(config) == []
    q = np.array([*STRETCH, STRETCH[1]])
    geometry = {"box": BOX / q, "los": "x"}
    data, shifted = pairspec.reconstruct(Catalog(x / q, w), **geometry, **settings)
    expected = power_spectrum(data, shifted=shifted, **geometry, **request, subsets=1)
    assert_same("results/power/p/data.h5", expected, 1e-5)
    assert load("results/power/p/data.h5").catalogs["data"].reconstructed
    assert_near(load("results/covariance/p/jackknife.h5").mean, expected.vector)


def test_the_emulator_loop_of_the_manual():
    text = (ROOT / "docs/simulations.md").read_text().partition("## An emulator's loop")[2]
    code = re.search(r"```python\n(.*?)```", text, re.S)[1]
    assert len(code.splitlines()) < 20

    def populate(seed):
        return haloes(seed, np.full(3, 1000.0), 6000)[::2]

    names = {"populate": populate, "training_set": [(0, 1.02, 0.99), (1, 0.9, 1.1)]}
    exec(code, names)
    assert np.shape(names["vectors"]) == (2, 3 * 24 + 3 * 14 + 10)
    assert np.isfinite(names["vectors"]).all()


@pytest.mark.parametrize("size", [1, 9, 10, 83, 5000])
def test_every_row_is_painted_once_and_alike_with_any_threads(size):
    rng, box = np.random.default_rng(size), (120.0, 50.0, 70.0)
    x, w = rng.uniform(-1, 2, (size, 3)) * box, rng.uniform(1, 2, size)
    lattice, found = lattice_of_box(box, 1.2, for_lattices=True), []
    for threads in (1, 3):
        (painter := BoxPainter(lattice, threads)).add(x, w, 1.0)
        found.append(last_amplitudes(painter, lattice, threads))
    np.testing.assert_array_equal(*found)
    for place, k, _, gains in lattice.modes(lattice.box_shares):
        low = np.linalg.norm(k, axis=0) < 0.3
        direct = w @ np.exp(-1j * x @ k[:, low])
        error = (found[0][place] * np.sqrt(gains))[low] - direct
        assert np.all(np.abs(error) < 1e-3 * np.linalg.norm(w))
