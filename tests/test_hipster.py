"""The stand-in for HIPSTER: against HIPSTER's own output, and against its definitions."""

from dataclasses import replace
from pathlib import Path

import direct
import numpy as np
import pytest
from samples import CORNER, clumpy, uniform

from pairspec import Cosmology, load, read_catalog

DATA, FOR_DR, FOR_RR = clumpy(500, 80, 1, CORNER), *(uniform(n, 80, n, CORNER) for n in (900, 1400))
BINS = np.array([[0.2, 0.5], [0.5, 0.9]])
SURVEY = "hipster survey --dat d --ran_DR dr --ran_RR rr --l_max 2 --R0 20 --k_bin k.csv"


@pytest.fixture
def hipster(command):
    for name, rows in {"d": DATA, "dr": FOR_DR, "rr": FOR_RR}.items():
        np.savetxt(name, rows)
    np.savetxt("k.csv", BINS, delimiter="\t")
    return lambda line: command(*line.split())


def result(content, ending="n2_l2_R020", string="hipster"):
    return np.loadtxt(f"output/{string}_{content}_{ending}.txt")


def against(table, ending):
    return np.max(np.abs(result("power_spectrum", ending) - table[:, 2:]) / table[:, [2]])


def test_mr19(reference, command):
    for name in ("DATA", "RAND"):
        catalog = read_catalog(reference / "mr19" / f"{name}.fits", Cosmology(0.25))
        np.savetxt(name, np.column_stack([catalog.positions, catalog.weights]), fmt="%.10g")
    table = np.loadtxt(reference / "mr19" / "power_hipster.txt")
    np.savetxt("k", table[:, :2], delimiter="\t")
    line = "hipster survey --dat DATA --ran_DR RAND --ran_RR RAND --l_max 4 --R0 20 --k_bin k"
    assert command(*line.split())[0] == 0
    assert against(table, "n9_l4_R020") < 1e-3

    theirs = np.loadtxt(reference / "mr19" / "correction_hipster.txt")
    ours = np.loadtxt("output/correction_function_hipster_R020_lmax4.txt")
    powers = np.linspace(0, 20, 21) ** np.arange(3)[:, None]
    assert np.abs((ours - theirs) @ powers).max() < 1e-3 * theirs[0, 0]


def test_cola_box(reference, command):
    np.savetxt("box", np.load(reference / "cola_box" / "positions.npy"), fmt="%.10g")
    table = np.loadtxt(reference / "cola_box" / "power_hipster.txt")
    np.savetxt("k", table[:, :2], delimiter="\t")
    assert (
        command(
            *["hipster", "periodic", "--dat", "box", "--l_max", "4", "--R0", "30", "--k_bin", "k"]
        )[0]
        == 0
    )
    assert against(table, "n9_l4_R030") < 1e-3


def raw(first, second, los="midpoint", box=None):
    pairs = direct.pairs(first, second, 20, los, box)
    w, other = first[:, 3], (first if second is None else second)[:, 3]
    return replace(pairs, w=pairs.w * (w.sum() * other.sum() - (second is None) * np.sum(w**2)))


def modified(pairs, density):
    return [x.T for x in direct.power([(1, pairs)], BINS, (0, 2), 20, density)]


def test_a_survey_by_its_definitions(hipster):
    assert hipster(f"{SURVEY} --nthread 1")[0] == 0
    terms = {"DD": raw(DATA, None), "DR": raw(DATA, FOR_DR), "RR": raw(FOR_RR, None)}
    d, r1, r2 = (rows[:, 3].sum() for rows in (DATA, FOR_DR, FOR_RR))

    rr, edges, fits = terms["RR"], np.arange(21), []
    for ell in (0, 2, 4):
        legendre = (2 * ell + 1) * np.polynomial.Legendre.basis(ell)(
            (np.abs(rr.mu) // 0.01 + 0.5) / 100
        )
        means = (
            np.histogram(rr.r, edges, weights=rr.w * legendre)[0] / np.diff(edges**3) * 0.75 / np.pi
        )
        fits.append(np.polyfit(edges[1:-1] + 0.5, means[1:] / r2**2, 2)[::-1])
    stored = np.loadtxt("output/correction_function_hipster_R020_lmax2.txt")
    # Rounding a pair's μ to its bin adds a noise that the table's smooth multipoles lack.
    rounding = 9 * 0.01 * np.sqrt(10 / 12 / np.sum(rr.r < 10) * 2)
    curves = np.array([stored, fits]) @ np.arange(5, 21) ** np.arange(3)[:, None] / fits[0][0]
    np.testing.assert_allclose(*curves, rtol=0, atol=4 * rounding)
    np.testing.assert_allclose(stored[0], fits[0], rtol=1e-5)

    def density(r, mu):
        return sum(
            np.polyval(fit[::-1], r) * np.polynomial.Legendre.basis(2 * i)(mu)
            for i, fit in enumerate(stored)
        )

    for term, pairs in terms.items():
        expected, sigma = modified(pairs, density)
        assert np.max(np.abs(result(f"{term}_power_counts") - expected) / sigma) < direct.TOLERANCE
    dd, dr, rr = (result(f"{term}_power_counts") for term in terms)
    np.testing.assert_allclose(result("power_spectrum"), dd / d**2 - 2 * dr / d / r1 + rr / r2**2)


def test_a_box_by_its_definitions(hipster):
    assert hipster("hipster periodic --dat d --l_max 2 --R0 20 --k_bin k.csv --string $a")[0] == 0
    side = np.ptp(DATA[:, :3], axis=0).max()
    expected, sigma = modified(raw(DATA, None, "z", side), lambda r, mu: np.ones_like(r))
    dd, rr = (result(f"{term}_power_counts", string="$a") for term in ("DD", "analyt_RR"))
    assert np.max(np.abs(dd - expected) / sigma) < direct.TOLERANCE
    power = dd * side**3 / DATA[:, 3].sum() ** 2 - rr
    np.testing.assert_allclose(result("power_spectrum", string="$a"), power)
    assert not rr[:, 1].any()


def test_rr_is_loaded_only_if_it_is_that_of_these_randoms(hipster):
    assert "so it is counted" in hipster(f"{SURVEY} --load_RR")[1]
    first = result("power_spectrum")
    assert "RR is that of" in hipster(f"{SURVEY} --load_RR")[1]
    np.testing.assert_allclose(result("power_spectrum"), first, rtol=1e-9)
    np.savetxt("rr", FOR_DR)
    assert "so it is counted" in hipster(f"{SURVEY} --load_RR")[1]


def test_subsampling(hipster):
    assert hipster(f"{SURVEY} --subsample 1.25")[0] == 0
    assert load("output/hipster_RR_table_R020.h5").catalogs["randoms"].size == 1120


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--l_max 3", "--l_max must be even"),
        ("--dat absent", "'--dat': File 'absent' does not exist"),
        ("--subsample 0.5", "--subsample must be at least 1"),
        ("--R0 500", "too large for this footprint"),
        ("--k_bin d", "a bin file has one or two columns"),
    ],
)
def test_mistakes(hipster, extra, message):
    status, messages = hipster(f"{SURVEY} {extra}")
    assert (status, message in messages) == (2, True), messages
    assert not Path("output").exists()


@pytest.mark.parametrize("name", ["dr", "rr"])
def test_r0_must_fit_within_both_sets_of_randoms(hipster, name):
    np.savetxt(name, uniform(900, 10, 1, CORNER))
    status, message = hipster(SURVEY)[:2]
    assert status == 2
    assert "too large for this footprint" in message
