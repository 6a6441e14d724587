"""The commands give what the API gives, and a mistake gives status 2, a message and no file."""

import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from samples import CORNER, small_survey, uniform

from pairspec import (
    Cosmology,
    combine_regions,
    correlation_function,
    load,
    power_spectrum,
    read_catalog,
    theory_covariance,
)
from pairspec.mocks import BOSS_PATCH, Clusters, Lognormal, PeriodicBox

DATA, RANDOMS = small_survey()
IN_BOX = uniform(500, (60, 70, 80), 3)
SURVEY = "data.txt --randoms randoms.npy"
BINS = "--r0 25 --k 0.2:1:0.4"


@pytest.fixture
def run(command):
    np.savetxt("data.txt", DATA)
    np.savetxt("box.txt", IN_BOX)
    np.save("randoms.npy", RANDOMS)
    return lambda line: command(*shlex.split(line))


def multipoles(path):
    return np.loadtxt(path, ndmin=2)[:, 2:].T


def test_power(run):
    np.save("r1.npy", RANDOMS[:500])
    np.save("r2.npy", RANDOMS[500:])
    status, messages = run(
        f"power data.txt --randoms r1.npy --randoms r2.npy {BINS} --ells 0,6 --los firstpoint "
        "--subsets 2 --seed 4 --phi quadratic --r0-dk 8 --threads 1 --isa baseline "
        "-o p.txt -o out/p.h5 -o p.png"
    )
    assert status == 0
    assert "the baseline kernel on 1 thread" in messages
    options = {"los": "firstpoint", "subsets": 2, "seed": 4, "phi": "quadratic", "isa": "baseline"}
    expected = power_spectrum(DATA, RANDOMS, r0=20, k="0.2:1:0.4", ells=(0, 6), **options)
    np.testing.assert_allclose(multipoles("p.txt"), expected.multipoles, rtol=1e-9)
    np.testing.assert_array_equal(load("out/p.h5").multipoles, multipoles("p.txt"))
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_xi_of_two_tracers_in_a_box(run):
    np.save("other.npy", IN_BOX[:, :3] + 1.5)
    line = "xi box.txt --data2 other.npy --box 60,70,80 --los y --r log:2:30:4 -q -o x.txt"
    assert run(line) == (0, "")
    expected = correlation_function(
        IN_BOX, data2=IN_BOX[:, :3] + 1.5, box=(60, 70, 80), los="y", r="log:2:30:4"
    )
    np.testing.assert_allclose(multipoles("x.txt"), expected.multipoles, rtol=1e-9)
    assert "# r_min r_max xi0 xi2 xi4\n" in Path("x.txt").read_text()


def test_saved_counts_are_binned_anew_without_the_catalogues(run):
    run(f"power {SURVEY} {BINS} -o p.h5")
    Path("data.txt").unlink()
    assert run("power p.h5 --r0 20 --k 0.3,0.9 -o q.txt")[0] == 0
    assert run("xi p.h5 --r 5:25:10 -o x.txt")[0] == 0
    power = power_spectrum(DATA, RANDOMS, r0=20, k=[0.3, 0.9]).multipoles
    xi = correlation_function(DATA, RANDOMS, r="5:25:10").multipoles
    np.testing.assert_allclose(multipoles("q.txt"), power, atol=1e-3 * power.max())
    np.testing.assert_allclose(multipoles("x.txt"), xi, atol=1e-4 * xi.max())


def test_regions_are_combined(run):
    np.save("south.npy", DATA * [1, 1, -1.1, 1])
    np.save("south_randoms.npy", RANDOMS * [1, 1, -1.1, 5])
    run(f"power {SURVEY} {BINS} -o n.h5")
    run(f"power south.npy --randoms south_randoms.npy {BINS} -o s.h5")
    assert run("combine n.h5 s.h5 -o both.h5")[0] == run(f"power both.h5 {BINS} -o p.txt")[0] == 0
    counts = combine_regions([load(path).counts for path in ("n.h5", "s.h5")])
    np.testing.assert_allclose(
        multipoles("p.txt"), power_spectrum(counts, r0=25, k="0.2:1:0.4").multipoles
    )


@pytest.mark.filterwarnings("ignore:r = 25 is over a quarter")
def test_covariances(run):
    np.savetxt("xi.txt", [[r, 3 * np.exp(-r), 0, 0] for r in range(20)], header="r xi0 xi2 xi4")
    assert (
        run(f"covariance box.txt --box 60,70,80 --xi xi.txt {BINS} -o c.txt -o c.h5 -o c.png")[0]
        == 0
    )
    expected = theory_covariance(IN_BOX, box=(60, 70, 80), xi="xi.txt", r0=25, k="0.2:1:0.4")
    np.testing.assert_allclose(np.loadtxt("c.txt"), expected.covariance)
    assert run("covariance c.h5 --r 5:25:10 --ells 0 --alpha 2 -o d.txt")[0] == 0
    again = theory_covariance(expected, r="5:25:10", ells=0, alpha=2)
    np.testing.assert_allclose(np.loadtxt("d.txt"), again.covariance)

    np.save("poisson.npy", uniform(600, 100, 5, CORNER))
    survey = f"poisson.npy --randoms randoms.npy {BINS} --ells 0,2"
    assert run(f"jackknife {survey} --regions 30 -o j.h5 -o j.png")[0] == 0
    fits = [
        run(f"covariance {survey} {x} -o t.h5")[1] for x in ("--compare j.h5", "--jackknife 30")
    ]
    assert fits[0].splitlines()[-2] == fits[1].splitlines()[-2]
    assert "against 30 jackknife regions" in fits[0]
    assert (
        "statistic, bins, ells" in run(f"covariance t.h5 {BINS} --ells 0 --compare j.h5 -o e.h5")[1]
    )


def test_doubts_are_reported(run):
    np.savetxt("twice.txt", np.vstack([IN_BOX, IN_BOX[:3]]))
    status, messages = run(f"power twice.txt --box 500 {BINS} -o p.txt")
    assert status == 0
    assert "6 left out at zero separation" in messages
    assert "spans" in run(f"power box.txt --box 57,66,76 {BINS} -o p.txt")[1]
    assert "swapped?" in run(f"power randoms.npy --randoms data.txt {BINS} -o p.txt")[1]
    np.save("half.npy", RANDOMS[RANDOMS[:, 0] < 150])
    assert "DR / RR is 0.5" in run(f"power data.txt --randoms half.npy {BINS} -o p.txt")[1]
    np.save("double.npy", np.vstack([RANDOMS, RANDOMS]))
    assert "repeats many" in run(f"power data.txt --randoms double.npy {BINS} -o p.txt")[1]
    assert "though a cosmology is given" in run(f"power {SURVEY} {BINS} --omega-m 0.3 -o p.txt")[1]
    assert messages.count("warning: twice.txt spans 59.") == 1
    assert (
        "warning: no random pairs at r = 0.01–0.1:"
        in run(f"xi {SURVEY} --r 0.01,0.1,20 -o x.txt")[1]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            f"power nan.txt --randoms randoms.npy {BINS}",
            "nan.txt, row 3, column 2 (y): nan is not finite",
        ),
        (f"power data.txt --randoms nan.txt {BINS}", "nan.txt, row 3"),
        (f"power empty.txt --box 100 {BINS}", "empty.txt is empty"),
        (f"power empty.npy --box 100 {BINS}", "empty.npy is empty"),
        (f"power one.txt --box 100 {BINS}", "a single object"),
        (f"power cancel.txt --box 100 {BINS}", "weights cancel"),
        (f"power missing.txt --box 100 {BINS}", "cannot read missing.txt: No such file"),
        (f"power . --box 100 {BINS}", "cannot read .: Is a directory"),
        ("power box.txt --box 60,70,80 --r0 31 --k 0:1:0.5", "R0 = 31 is too large for this box"),
        ("xi box.txt --box 60,70,80 --r 0:40:10", "too large for this box"),
        (f"power {SURVEY} --r0 130 --k 0:1:0.5", "R0 = 130 is too large for this footprint"),
        (f"power {SURVEY} --r0 130 --k 0:1:0.5 --phi quadratic", "too large for this footprint"),
        (f"power {SURVEY} --r0 900 --k 0:1:0.5 --phi none", "too large for this footprint"),
        (f"power {SURVEY} --r0 0.01 --k 0:1:0.5", "no pairs within r = 0.01"),
        (f"power data.txt --randoms data.txt {BINS}", "are the data themselves"),
        (f"power box.txt --randoms randoms.npy {BINS}", "the footprints differ"),
        (f"power {SURVEY} box.txt {BINS}", "Each file needs its own --randoms"),
        ("xi missing.h5 --r 0,1", "cannot read missing.h5"),
        (f"power {SURVEY} --r0 25 --k 0.1,0.5,0.3", "--k: bin edges must rise"),
        (f"xi {SURVEY} --r 20:0:5", "--r: bin edges must rise"),
        (f"power {SURVEY} --r0 25 --k bins.txt", "cannot read 'bins.txt' as bins"),
        (f"power {SURVEY} --r0 25 --k 0,1e5", "lower R0 or the largest k"),
        (f"power {SURVEY} --r0 nan --k 0,1", "r0 must be a positive number"),
        (f"power {SURVEY} --r0 20", "Missing option '--k'"),
        (f"power {SURVEY} {BINS} --weight col(9)", "weight 'col(9)': data.txt has columns 1 to 4"),
        (f"power {SURVEY} {BINS} --preset sdss", "Invalid value for '--preset'"),
        (f"power {SURVEY} {BINS} --rsd 0.5 --omega-m 0.3", "--rsd is for periodic boxes"),
        (f"power box.txt --box 80 {BINS} --rsd 0.5", "rsd needs --omega-m"),
        (f"power {SURVEY} {BINS} --z-range 0,1", "no redshifts for z_range"),
        (f"power {SURVEY} {BINS} --ells 0,3", "ells must be distinct even"),
        (f"power {SURVEY} {BINS} --subsets 0", "subsets must be"),
        (f"power {SURVEY} {BINS} --subsets 601", "splits into at most 600"),
        (f"power {SURVEY} {BINS} --threads 0", "threads must be"),
        (f"power {SURVEY} {BINS} --los z", "los in a survey must be one of"),
        (f"power {SURVEY} {BINS} --box 100", "either randoms"),
        (f"power data.txt {BINS}", "either randoms"),
        (f"power box.txt --box 60,70 {BINS}", "one side L or three"),
        (f"power {SURVEY} {BINS} --data2 box.txt", "data2 and randoms2 go together"),
        (f"power {SURVEY} {BINS} --omega-k 0.1", "need --omega-m"),
        (f"power {SURVEY} {BINS} -o data.txt", "it is one of the inputs"),
        (f"power {SURVEY} {BINS} -o data.txt/p.h5", "not a writable directory"),
        (f"power {SURVEY} {BINS} -o p.csv", "must end in .h5, .txt"),
        (f"covariance {SURVEY} --r0 25", "give k for the power spectrum"),
        (f"covariance {SURVEY} {BINS} --xi nan.txt", "nan.txt, row 3: values must be finite"),
        (f"covariance {SURVEY} {BINS} --noise 0", "noise must be a positive"),
        (f"covariance {SURVEY} --r0 25 --k 0,90", "basis functions, over the limit"),
        (f"jackknife {SURVEY} {BINS} --graded", "leave graded out"),
        (f"jackknife {SURVEY} {BINS}", "at most 40 jackknife regions"),
        ("mock clusters --box 100", "needs --box and --density"),
        ("mock clusters --box 100 --density 1e-3 --holes 3", "no options of a cone"),
        ("mock randoms --factor 2 --ra 0 10", "give --survey"),
    ],
)
def test_mistakes(line, message, run):
    Path("nan.txt").write_text("1 2 300\n4 5 6\n7 nan 9\n")
    Path("empty.txt").write_text("# nothing\n")
    Path("one.txt").write_text("1 2 300\n")
    Path("cancel.txt").write_text("1 2 90 1\n90 90 3 -1\n")
    np.save("empty.npy", np.empty((0, 3)))
    before = {path: path.read_bytes() for path in Path().iterdir()}

    status, messages = run(f"{line} -o result.txt")
    assert status == 2
    assert messages.splitlines()[-1].startswith("error: ")
    assert message in messages.splitlines()[-1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_mock_commands(run):
    assert run("mock clusters --box 90 --density 1e-3 --sigma-par 5 --seed 2 -o c.npy")[0] == 0
    expected = Clusters(sigma_par=5).sample(PeriodicBox(90, 1e-3), 2)
    np.testing.assert_array_equal(read_catalog("c.npy").positions, expected.positions)

    Path("pk.txt").write_text("# k P\n0 90\n5 90\n")
    assert run("mock lognormal --box 90 --density 1e-3 --pk pk.txt --bias 1 -o l.h5")[0] == 0
    expected = Lognormal(lambda k: 90 + 0 * k, bias=1).sample(PeriodicBox(90, 1e-3))
    np.testing.assert_array_equal(read_catalog("l.h5").positions, expected.positions)

    assert run("mock randoms --survey boss-patch --factor 0.1 --sky -o r.fits")[0] == 0
    randoms = read_catalog("r.fits", Cosmology(0.29))
    np.testing.assert_allclose(randoms.positions, BOSS_PATCH.randoms(0.1).positions, atol=1e-9)

    Path("nz.txt").write_text("0.1 1e-3\n0.2 1e-3\n")
    assert (
        run("mock randoms --ra 0 10 --dec 0 30 --nz nz.txt --omega-m 1 --factor 1 -o o.txt")[0] == 0
    )
    near, far = 2 * 2997.92458 * (1 - np.array([1.1, 1.2]) ** -0.5)
    assert len(read_catalog("o.txt")) == round(1e-3 * np.radians(10) * 0.5 * (far**3 - near**3) / 3)


def test_ctrl_c(tmp_path):
    np.save(tmp_path / "dense.npy", uniform(1_000_000, 50, 1, CORNER))  # hours of counting
    line = f"-m pairspec power dense.npy --box 50 {BINS} -o p.h5".split()
    with subprocess.Popen(
        [sys.executable, *line], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as job:
        try:
            next(message for message in job.stderr if message.startswith("counting"))
            job.send_signal(signal.SIGINT)
            assert job.wait(60) == 130
            assert job.stderr.read().strip() == "interrupted"
        finally:
            job.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["dense.npy"]
