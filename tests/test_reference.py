"""Real catalogues against other codes' results; docs/accuracy.md says whose."""

import re

import direct
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree

from pairspec import Cosmology, correlation_function, power_spectrum, read_catalog
from pairspec.counting import Layout, count
from pairspec.counting.randoms import subset_labels


def test_mr19(reference, command):
    folder = reference / "mr19"
    status, _ = command(
        *("power", folder / "DATA.fits", "--randoms", folder / "RAND.fits", "--omega-m", 0.25),
        *("--r0", 20, "--k", "0.25:2.5:0.25", "--phi", "quadratic", "--subsets", 1, "-o", "p.txt"),
    )
    assert status == 0
    ours, expected = np.loadtxt("p.txt"), np.loadtxt(folder / "power_direct.txt")
    np.testing.assert_array_equal(ours[:, :2], expected[:, :2])
    assert np.max(np.abs(ours - expected) / expected[:, [2]]) < 1e-3


@pytest.mark.slow
def test_mr19_with_the_spline(reference):
    """Strong fingers of God, which a truncated series of Φ would feel first."""
    data, randoms = (
        read_catalog(reference / "mr19" / name, Cosmology(0.25))
        for name in ("DATA.fits", "RAND.fits")
    )
    data, randoms = (np.column_stack([c.positions, c.weights])[::9] for c in (data, randoms))
    result = power_spectrum(data, randoms, r0=15, k="0.5:2.5:1", subsets=1)
    density = direct.stored_density(result.correction)
    expected = direct.power(
        direct.landy_szalay(data, randoms, 15), result.bins, (0, 2, 4), 15, density
    )
    assert direct.worst(result, expected) < direct.TOLERANCE


def mr19_with_a_mesh(reference, subsets, splits=5):
    """The mesh's difference from counted DR, and the noise of the randoms in the plain command.

    That has three subsets here, so its noise is the standard error over three parts of the randoms.
    """
    data, randoms = (
        read_catalog(reference / "mr19" / name, Cosmology(0.25))
        for name in ("DATA.fits", "RAND.fits")
    )
    request = {"r0": 20, "k": "0.25:2.5:0.25"}

    def standard_error(seed):
        labels = subset_labels(len(randoms), 3, seed)
        parts = (randoms.take(np.flatnonzero(labels == i)) for i in range(3))
        return stats.sem([power_spectrum(data, x, **request).multipoles for x in parts])

    noise = np.sqrt(np.mean([standard_error(seed + 1) ** 2 for seed in range(splits)], axis=0))
    meshed, counted = (
        power_spectrum(data, randoms, **request, subsets=subsets, mesh=x) for x in (True, False)
    )
    return meshed.multipoles - counted.multipoles, noise


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the footprint")  # of a third of the randoms
def test_mr19_with_a_mesh(reference):
    """RR is whole, since the noise of its subsets enters the two estimates with opposite signs."""
    difference, noise = mr19_with_a_mesh(reference, subsets=1)
    assert np.abs(difference / noise).max() < stats.t.isf(1e-3 / 2 / noise.size, 10)
    assert np.mean((difference / noise) ** 2) < stats.chi2.isf(1e-3, noise.size) / noise.size


def test_cola_power(reference, isa):
    positions = np.load(reference / "cola_box" / "positions.npy")
    result = power_spectrum(positions, box=512, r0=30, k="0.2:2:0.2", isa=isa)
    table = np.loadtxt(reference / "cola_box" / "power_direct.txt").T
    assert direct.worst(result, (table[2:5], table[5:])) < direct.TOLERANCE


def test_cola_published_pair_counts(reference):
    positions = np.load(reference / "cola_box" / "positions.npy")
    _, xi, _, published = np.loadtxt(reference / "cola_box" / "xi_published.txt").T
    edges = np.linspace(0, 100, 129)
    result = correlation_function(positions, box=512, r=edges, ells=0)
    ours = result.counts.tables["DD"].weighted_pairs(edges)

    # Only pairs within one float32 step of the stored coordinates from an edge may differ.
    step = float(np.spacing(np.float32(511)))
    borderline = 2 * step * published / np.diff(edges)
    assert np.all(np.abs(ours - published) <= borderline + 4 * np.sqrt(2 * borderline))
    assert np.all(np.abs(np.cumsum(ours - published)) <= borderline + 4 * np.sqrt(2 * borderline))
    np.testing.assert_allclose(1 + result.multipole(0), (1 + xi) * ours / published, rtol=1e-5)

    # Nearby, a float64 count can say exactly which pairs those are.
    tree = KDTree(positions.astype(float) % 512, boxsize=512)
    fewest, most = (
        tree.count_neighbors(tree, edges[1:9] + x) - len(positions) for x in (-step, step)
    )
    assert np.all((fewest <= np.cumsum(ours)[:8]) & (np.cumsum(ours)[:8] <= most))


@pytest.mark.parametrize(
    ("term", "names"),
    [("D1D1", ["data_1"]), ("D1D2", ["data_1", "data_2"]), ("D1R1", ["data_1", "randoms_1"])],
)
def test_pycorr_weighted_counts(reference, term, names, isa, monkeypatch):
    monkeypatch.setenv("PAIRSPEC_ISA", isa)
    folder = reference / "pycorr"
    first, *second = (
        read_catalog(folder / f"{x}.txt", columns="w=individual_weight") for x in names
    )
    edges = np.logspace(-0.5, 1, 31)
    table = count(first, second[0] if second else None, Layout.for_request(10, r_edges=edges))

    path = folder / f"counts_{term}_individual_weights.txt"
    np.testing.assert_allclose(table.weighted_pairs(edges), np.loadtxt(path)[:, 3], rtol=1e-6)
    assert table.norm == pytest.approx(float(re.search(r"norm = (\S+)", path.read_text())[1]))
