"""The fields of a simulation: values, grids, joined particles, lattices and exact wedges."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from conftest import ROOT
from samples import CORNER, clumpy
from scipy.special import betainc, eval_legendre, j0
from suites import assert_same, work

import pairspec
from pairspec import (
    BoxField,
    Catalog,
    InputError,
    PairspecWarning,
    correlation_function,
    load,
    power_spectrum,
    power_wedges,
    projected_correlation,
    read_catalog,
)
from pairspec.counting import MomentTable
from pairspec.estimators import STATISTICS
from pairspec.estimators.joining import choose_for
from pairspec.mesh.join import Region
from pairspec.mocks import Clusters
from pairspec.quadrature import angular_rule, legendre_projector, radial_rule

BOX = np.array([120.0, 100.0, 150.0])
EDGES = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
WAVES = np.indices((21, 17, 25)).reshape(3, -1).T - [10, 8, 12]
WAVES = WAVES[(np.linalg.norm(2 * np.pi * WAVES / BOX, axis=1) < EDGES[-1]) & WAVES.any(axis=1)]
MODES = 2 * np.pi * WAVES / BOX
K = np.linalg.norm(MODES, axis=1)
MU, BIN = MODES[:, 2] / K, np.digitize(K, EDGES) - 1
REQUEST = {"box": BOX, "k": EDGES, "near_radius": 0}


def haloes(seed, box=BOX, size=3000):
    """Positions, weights, and velocities that the members of a clump share."""
    rng = np.random.default_rng(seed)
    host = rng.integers(size // 6, size=size)
    positions = (rng.random((size // 6, 3))[host] * box + rng.normal(0, [1, 1, 3], (size, 3))) % box
    velocities = rng.normal(0, 300, (size // 6, 3))[host] + rng.normal(0, 100, (size, 3))
    return positions, rng.uniform(0.5, 2, size), velocities


def amplitudes(positions, weights):
    """The direct sum Σ w exp(−i k·x) for each of the `MODES`."""
    x, y, z = (np.exp(-2j * np.pi * np.outer(np.arange(-12, 13), p)) for p in (positions / BOX).T)
    return np.einsum("an,bn,cn->abc", x * weights, y, z, optimize=True)[*(WAVES + 12).T]


def multipoles(power, ells=(0, 2, 4)):
    each = ((2 * ell + 1) * eval_legendre(ell, MU) * np.real(power) for ell in ells)
    return np.array([[x[i == BIN].mean() for i in range(4)] for x in each])


def auto(positions, weights, values=1):
    field = weights * values
    pairs = np.abs(amplitudes(positions, field)) ** 2 - field @ field
    return BOX.prod() * pairs / (weights.sum() ** 2 - weights @ weights)


def assert_close(result, power, share=1e-3):
    expected = multipoles(power, result.ells)
    scale = np.abs(expected[0]) * np.sqrt(2 * np.array(result.ells)[:, None] + 1)
    assert np.abs((result.multipoles - expected) / scale).max() < share


pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.parametrize("kind", ["momentum", "no mean", "marks"])
@pytest.mark.parametrize("near_radius", [0, 40])
def test_values_equal_the_direct_sum(kind, near_radius):
    x, w, v = haloes(0)
    v = {"momentum": v[:, 2], "no mean": v[:, 2] - w @ v[:, 2] / w.sum(), "marks": v[:, 0] ** 2}[
        kind
    ]
    result = power_spectrum(Catalog(x, w, values=v), **REQUEST | {"near_radius": near_radius})
    assert_close(result, auto(x, w, v))


def test_density_crossed_with_momentum_has_its_dipole_and_no_shot_noise():
    x, w, v = haloes(1)
    np.savez("h.npz", pos=x, vel=v + 200, w=w)
    u = w * (v[:, 2] + 200)
    power = BOX.prod() * (amplitudes(x, w).conj() * amplitudes(x, u) - w @ u) / w.sum() ** 2
    result = power_spectrum(
        "h.npz", data2="h.npz", values="1", values2="vz", ells=[0, 1], **REQUEST
    )
    np.testing.assert_allclose(result.multipole(0), multipoles(power)[0], rtol=1e-3)
    dipole = multipoles(power.imag, [1])[0]
    np.testing.assert_allclose(
        np.abs(result.multipole(1)), np.abs(dipole), atol=1e-3 * power.real.mean()
    )


def test_the_pairs_of_values_equal_the_direct_sum():
    x, w, v = haloes(2, size=1200)
    v, edges = v[:, 2] + 100, np.array([1.0, 4, 10, 20])
    offsets = (x[:, None] - x + BOX / 2) % BOX - BOX / 2
    products = np.outer(w * v, w * v) * BOX.prod() / (w.sum() ** 2 - w @ w)
    mean = (w @ v / w.sum()) ** 2
    sums = np.histogram(np.linalg.norm(offsets, axis=2), edges, weights=products)[0]
    data = Catalog(x, w, values=v)
    xi = correlation_function(data, box=BOX, r=edges, ells=0).multipole(0)
    np.testing.assert_allclose(xi, sums / np.diff(4 / 3 * np.pi * edges**3) - mean, rtol=1e-4)
    inside = products * (np.abs(offsets[..., 2]) < 15)
    sums = np.histogram(np.linalg.norm(offsets[..., :2], axis=2), edges, weights=inside)[0]
    wp = projected_correlation(data, box=BOX, rp=edges, pi_max=15).vector
    np.testing.assert_allclose(wp, sums / np.diff(np.pi * edges**2) - 30 * mean, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")  # the survey is tiny
@pytest.mark.parametrize(
    "how",
    [{"r0": 20}, {"r0": 20, "mesh": True}, {"near_radius": 40, "theta_cut": 1.0}],
    ids=["counted", "mesh", "far pairs and a cut"],
)
@pytest.mark.parametrize("mean", [0.2, 0])
def test_values_in_a_survey_are_a_difference_of_weighted_densities(how, mean):
    """The spectrum is quadratic in the values. So positive ones, as weights, give signed ones."""
    rows, rng = clumpy(900, 100, 0, CORNER), np.random.default_rng(0)
    x, w, randoms = rows[:, :3], rows[:, 3], CORNER + 100 * rng.random((6000, 3))
    v = np.sin(x[:, 0] / 7)
    v += mean - w @ v / w.sum()
    request = how | {"k": [0.2, 0.4, 0.6], "ells": [0, 2], "subsets": 4}

    def by_weights(marks):
        own = power_spectrum(Catalog(x, w * marks), randoms, **request).multipoles
        return own * ((w @ marks) ** 2 - np.sum((w * marks) ** 2)) / (w.sum() ** 2 - w @ w)

    expected = (by_weights(2 + v) + by_weights(2 - v)) / 2 - by_weights(np.full(len(v), 2.0))
    found = power_spectrum(Catalog(x, w, values=v), randoms, **request).multipoles
    # The norms of DR differ between the two ways by the order of 1 / N.
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


def test_weights_that_cancel_point_to_values():
    x, _, v = haloes(0)
    with pytest.raises(InputError, match="give --values"):
        power_spectrum(Catalog(x, v[:, 2] - v[:, 2].mean()), **REQUEST)


def histogram(positions, shape=(24, 20, 32)):
    counts = np.histogramdd(positions, shape, [(0, side) for side in BOX])[0]
    return counts / counts.mean() - 1


def grid_amplitudes(grid, offset=0.0):
    places = (np.indices(grid.shape).reshape(3, -1).T + offset) * BOX / grid.shape
    return amplitudes(places, grid.ravel()) / grid.size


@pytest.mark.parametrize("form", ["memory", "npy", "h5"])
def test_a_grid_is_taken_as_it_is(form):
    grid = histogram(haloes(3)[0]).astype(np.float32)
    np.save("delta.npy", grid)
    with h5py.File("delta.h5", "w") as file:
        file["fields/delta"], file["x"] = grid, np.arange(24)
    result = power_spectrum(grid if form == "memory" else f"delta.{form}", box=BOX, k=EDGES)
    assert_close(result, BOX.prod() * np.abs(grid_amplitudes(grid)) ** 2, 1e-5)


def test_a_grid_loses_its_assignment_and_is_crossed_with_points():
    x, w, _ = haloes(3)
    grid = histogram(x)
    smooth = grid_amplitudes(grid, 0.5) / np.sinc(WAVES / grid.shape).prod(axis=1)
    how = {"box": BOX, "k": EDGES, "assignment": "ngp"}
    assert_close(power_spectrum(grid, **how), BOX.prod() * np.abs(smooth) ** 2, 1e-5)
    result = power_spectrum(grid, data2=Catalog(x, w), centred=True, **how)
    assert_close(result, BOX.prod() * smooth.conj() * amplitudes(x, w) / w.sum())
    with pytest.warns(PairspecWarning, match="moved by half a cell.*give --centred"):
        power_spectrum(Catalog(x, w), data2=grid, **how)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: power_spectrum(x, box=BOX, k=[0.1, 0.7]), "Nyquist wavenumber is 0.6283"),
        (lambda x: power_spectrum(x, box=BOX, k=EDGES, r0=20), "a grid has no points"),
        (lambda x: correlation_function(x, box=BOX, r=[5, 10]), "a grid has no points"),
        (lambda x: power_spectrum(x, haloes(0)[0], k=EDGES), "is a grid, and has no points"),
        (lambda x: power_spectrum(x * np.nan, box=BOX, k=EDGES), r"at \[0, 0, 0\] is not finite"),
        (lambda x: BoxField(x, BOX, weight="m"), "takes no weights"),
        (lambda x: power_spectrum(haloes(0)[0], **REQUEST, assignment="cic"), "are for a grid"),
    ],
)
def test_what_a_grid_cannot_give_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(histogram(haloes(3)[0]))


@pytest.mark.parametrize("unit", [1e-30, 1e25])
def test_a_grid_may_be_in_any_unit(unit):
    grid = histogram(haloes(3)[0])
    result = power_spectrum((grid * unit).astype(np.float32), box=BOX, k=EDGES)
    assert_close(result, BOX.prod() * np.abs(unit * grid_amplitudes(grid)) ** 2, 1e-5)


@pytest.mark.parametrize("by_column", [False, True])
def test_a_catalogue_with_an_array_in_each_row_is_no_grid(by_column):
    x = haloes(3)[0]
    with h5py.File("haloes.h5", "w") as file:
        file.update(dict(zip("xyz", x.T, strict=True)) if by_column else {"pos": x})
        file["history"] = np.ones((len(x), 8, 8))
    assert_close(power_spectrum("haloes.h5", **REQUEST), auto(x, np.ones(len(x))))


def test_values_follow_their_rows_and_can_be_dropped():
    x, w, v = haloes(0)
    w, v = w * (w > 0.7), v[:, 0]
    assert_close(power_spectrum(np.column_stack([x, w]), values=v, **REQUEST), auto(x, w, v))
    assert_close(power_spectrum(Catalog(x, w, values=v), values=1, **REQUEST), auto(x, w))
    field = BoxField(np.column_stack([x, w]), BOX, values=v)
    assert_close(power_spectrum(field, **REQUEST), auto(x, w, v))


def test_a_list_of_catalogues_is_treated_as_each_of_them_is():
    x, _, v = haloes(0)
    halves = [{"pos": x[i::2], "vel": v[i::2]} for i in (0, 1)]
    parts = [read_catalog(each, rsd=0.5, omega_m=0.3, axis="x") for each in halves]
    assert power_spectrum(parts, **REQUEST).method.los == "x"
    assert power_spectrum(histogram(x), data2=parts, centred=True, **REQUEST).method.los == "x"
    with pytest.raises(InputError, match="not shifted along the same axis"):
        power_spectrum([parts[0], Catalog(x)], **REQUEST)
    with pytest.raises(InputError, match="has no model of values"):
        pairspec.theory_covariance([Catalog(x, values=v[:, 0])], box=BOX, k=EDGES)


def test_later_steps_refuse_what_they_cannot_describe():
    x, _, v = haloes(0)
    plain, kept = (power_spectrum(x, **REQUEST, keep_shot_noise=y) for y in (False, True))
    with pytest.raises(InputError, match="has form = the usual"):
        pairspec.sample_covariance([plain, kept])
    with pytest.raises(InputError, match="has no model of values"):
        pairspec.theory_covariance(x, box=BOX, like=power_spectrum(x, values=v[:, 0], **REQUEST))
    with pytest.raises(InputError, match="bins without a mode"):
        pairspec.window_matrix(power_spectrum(plain, k=[0.001, 0.01, 0.1], keep_empty_bins=True))
    with pytest.raises(InputError, match="los in a box must be"):
        pairspec.reconstruct(x, box=BOX, los="xy", bias=2, growth_rate=0.8)
    with pytest.raises(InputError, match="take no PIP weights"):
        power_wedges(BoxField(Catalog(x, bitweights=np.full(len(x), -1)), BOX), k=EDGES, exact=True)


def write_snapshot(stem, types, masses, files=1):
    """Gadget's files, at redshift 3. `types` has the arrays of each type of particle."""
    totals = [len(types[i]["Coordinates"]) if i in types else 0 for i in range(6)]
    for part in range(files):
        with h5py.File(f"{stem}.{part}.hdf5", "w") as file:
            for kind, arrays in types.items():
                file.update({f"PartType{kind}/{x}": y[part::files] for x, y in arrays.items()})
            header = {"BoxSize": BOX, "NumPart_Total": totals, "MassTable": masses, "Redshift": 3.0}
            header |= {"NumFilesPerSnapshot": files, "UnitLength_in_cm": 3.085678e24}
            file.create_group("Header").attrs.update(header | {"HubbleParam": 0.7})


def test_types_of_particle_are_joined_with_their_masses(command):
    (gas, masses, _), (dark, _, v) = haloes(4), haloes(5)
    types = {0: {"Coordinates": gas, "Masses": masses}, 1: {"Coordinates": dark, "Velocities": v}}
    write_snapshot("snap", types, [0, 5.0, 0, 0, 0, 0], files=2)
    words = [
        "snap.0.hdf5",
        "--box",
        "auto",
        "--k",
        "0.1:0.5:0.1",
        "--near-radius",
        "0",
        "-o",
        "p.h5",
        "--table",
    ]
    assert command("power", *words, "PartType0,PartType1")[0] == 0
    weights = np.append(masses, np.full(len(dark), 5))
    assert_close(load("p.h5"), expected := auto(np.vstack([gas, dark]), weights))
    parts = [read_catalog("snap.1.hdf5", table=f"PartType{i}", weight="Masses") for i in (0, 1)]
    assert_close(power_spectrum(parts, **REQUEST), expected)
    # Gadget stores the peculiar velocity over √a.
    assert command("power", *words, "PartType1", "--values", "vz")[0] == 0
    assert_close(load("p.h5"), auto(dark, np.ones(len(dark)), v[:, 2] / 2))


def displaced_lattice(shape):
    start = (np.indices(shape).reshape(3, -1).T + 0.5) * BOX / shape
    rng, shift = np.random.default_rng(0), 0
    for mode in MODES[rng.choice(len(MODES), 300, replace=False)]:
        shift += np.outer(np.sin(start @ mode + rng.uniform(0, 7)), 0.004 * mode / (mode @ mode))
    return start + shift


@pytest.mark.parametrize("shape", [(32, 32, 32), (27, 25, 37)])
def test_a_lattice_keeps_its_shot_noise_on_request(shape):
    x = displaced_lattice(shape)
    with pytest.warns(PairspecWarning, match="give --keep-shot-noise"):
        power_spectrum(x, box=BOX, k=EDGES)
    kept = power_spectrum(x, box=BOX, k=EDGES, keep_shot_noise=True)
    assert_close(kept, BOX.prod() * np.abs(amplitudes(x, np.ones(len(x))) / len(x)) ** 2)
    assert kept.kept_shot_noise == pytest.approx(BOX.prod() / (len(x) - 1))
    with pytest.warns(PairspecWarning, match="give --keep-shot-noise"):
        removed = power_spectrum(kept, k=EDGES)
    again = power_spectrum(removed, k=EDGES, keep_shot_noise=True)
    np.testing.assert_array_equal(again.multipoles, kept.multipoles)


def test_the_kept_shot_noise_of_counted_pairs_is_a_constant():
    x, w, v = haloes(0)
    both = (
        power_spectrum(Catalog(x, w, values=v[:, 0]), box=BOX, k=EDGES, r0=30, keep_shot_noise=y)
        for y in (True, False)
    )
    noise = BOX.prod() * np.sum((w * v[:, 0]) ** 2) / w.sum() ** 2
    np.testing.assert_allclose(
        next(both).multipoles - next(both).multipoles,
        np.outer([noise, 0, 0], np.ones(4)),
        atol=1e-9 * noise,
    )


@pytest.mark.parametrize("wedges", [5, [-0.5, 0.25, 1]])
def test_exact_wedges_are_means_over_the_modes(wedges):
    x, w, _ = haloes(6)
    power, result = (
        auto(x, w),
        power_wedges(Catalog(x, w), box=BOX, k=EDGES, wedges=wedges, exact=True),
    )
    for (low, high), values in zip(result.slices, result.values, strict=True):
        # A mode on an edge belongs to the larger |μ|, and one with μ = 0 half to each sign.
        mu = np.clip(MU * (1 + 1e-9), -1 + 1e-12, 1 - 1e-12)
        share = sum((low < mu + tiny) & (mu + tiny < high) * 1 for tiny in (-1e-15, 1e-15))
        expected = [np.average(power[i == BIN], weights=share[i == BIN]) for i in range(4)]
        assert np.all(np.abs(values - expected) < 1e-3 * np.maximum(expected, multipoles(power)[0]))
    assert wedges != 5 or result.modes.sum() == np.sum(BIN >= 0)
    pairspec.save(result, "wedges.h5")
    np.testing.assert_array_equal(load("wedges.h5").modes, result.modes)
    again = power_wedges(load("wedges.h5"), k=EDGES, wedges=wedges, exact=True)
    np.testing.assert_array_equal(again.values, result.values)
    with pytest.raises(InputError, match="hold no modes in these wedges"):
        power_wedges(result, k=EDGES, wedges=7, exact=True)


def gauss(low, high, nodes):
    x, weights = np.polynomial.legendre.leggauss(nodes)
    return low + (high - low) * (x + 1) / 2, weights / 2


def wedge_means(power, result, k_nodes, mu_nodes):
    """The means of a function P(k, μ) over the volume of each wedge and bin of a result."""

    def mean(wedge, span):
        (k, by_k), (mu, by_mu) = gauss(*span, k_nodes), gauss(*wedge, mu_nodes)
        return np.average([power(x, mu) @ by_mu for x in k], weights=by_k * k**2)

    return np.array([[mean(wedge, span) for span in result.bins] for wedge in result.slices])


@pytest.mark.parametrize("wedges", [3, [-0.4, 0, 0.4, 1]])
def test_exact_wedges_beyond_the_mesh_equal_the_direct_sum_over_pairs(wedges):
    x, w, _ = haloes(6, size=180)
    request = {"box": BOX, "wedges": wedges, "exact": True, "near_radius": 45}
    result = power_wedges(Catalog(x, w), k=[1.6, 1.9, 2.2], **request)
    assert result.counts.far.join.k_mesh < 1.6
    i, j = np.triu_indices(len(x), 1)
    offsets = (x[i] - x[j] + BOX / 2) % BOX - BOX / 2
    near = (r := np.linalg.norm(offsets, axis=1)) < 45
    weights = (w[i] * w[j] * betainc(6, 6, 1 - r.clip(max=45) / 45))[near] / (w[i] @ w[j])
    across, along = np.hypot(*offsets[near, :2].T), offsets[near, 2]

    def power(k, mu):  # the uniform part is below 1e-5 of the noise at this k
        waves = np.cos(np.outer(k * mu, along)) * j0(np.outer(k * np.sqrt(1 - mu**2), across))
        return BOX.prod() * waves @ weights

    noise = BOX.prod() * np.sqrt(2 / result.modes) / len(x)
    assert np.abs((result.values - wedge_means(power, result, 10, 48)) / noise).max() < 2e-3


def test_a_bin_of_exact_wedges_may_hold_modes_and_pairs():
    data, request = haloes(6)[0], {"box": BOX, "wedges": 2, "exact": True}
    whole = power_wedges(data, k=[0.5, 1.5], near_radius=45, **request)
    k_mesh = whole.counts.far.join.k_mesh
    low = power_wedges(data, k=[0.5, k_mesh], **request)
    high = power_wedges(whole, k=[k_mesh, 1.5], wedges=2, exact=True)
    assert low.spectrum.near_radius == 0
    volume = 4 / 3 * np.pi * (1.5**3 - k_mesh**3) * BOX.prod() / (2 * np.pi) ** 3
    np.testing.assert_allclose(whole.modes, low.modes + volume / 2)
    sums = low.values * low.modes + high.values * high.modes
    np.testing.assert_allclose(whole.values * whole.modes, sums, rtol=1e-5)
    with pytest.raises(InputError, match="give these wedges up to k = "):
        power_wedges(
            power_wedges(data, k=[0.5, 1], near_radius=45, **request | {"wedges": 4}),
            k=[0.5, 2],
            wedges=4,
            exact=True,
        )


@pytest.mark.filterwarnings("ignore:.*mostly repeat their neighbours")
@pytest.mark.parametrize(("wedges", "k_max"), [(2, 1.5), (5, 6)])
def test_exact_wedges_follow_the_closed_form_of_fingers_of_god(wedges, k_max):
    """The counts of a mock are given the model's own ξ, so that they have no noise."""
    request = {"wedges": wedges, "exact": True}
    counts = power_wedges(haloes(6)[0], box=BOX, k=[1, k_max], near_radius=50, **request).counts
    layout, k = counts.layout, np.geomspace(counts.far.join.k_mesh, k_max, 9)
    (r, volumes), (mu, _) = map(np.ravel, radial_rule(layout.edges)), angular_rule(600)
    for length in (1, 2, 4, 8):
        model = Clusters(1e-3, 0.15, length)
        xi = np.exp(-np.outer(r**2 / 4, (1 - mu**2) / 0.15**2 + mu**2 / length**2))
        xi /= model.density * (4 * np.pi) ** 1.5 * 0.15**2 * length
        density = (1 + xi) @ legendre_projector(600, layout.orders) / BOX.prod()
        table = MomentTable.of_density(layout, r, volumes, density, 1.0)
        result = power_wedges(replace(counts, tables={"DD": table}), k=k, **request)
        expected = wedge_means(model.power, result, 8, 64)
        assert np.abs((result.values - expected) / model.multipoles(k)[0]).max() < 1.5e-3


@pytest.mark.parametrize(
    ("k", "wedges", "counts_pairs"), [(0.6, 3, False), (3, 3, True), (3, 5, True), (2, 6, False)]
)
def test_exact_wedges_count_pairs_only_to_spare_a_large_mesh(k, wedges, counts_pairs):
    request = STATISTICS["power-wedges"].estimator_for(
        {"k": [[0.1, k]], "wedges": wedges, "exact": True}
    )
    join = choose_for([request.power], [Region([400_000])], (1000.0,) * 3, np.inf).join
    assert (join.near_radius > 0) == (join.k_mesh < k) == counts_pairs


@pytest.mark.filterwarnings("ignore:there is no precision matrix")
def test_the_workflow_takes_exact_wedges_from_near_pairs():
    for seed in range(2):
        np.save(f"haloes_{seed}.npy", x := haloes(seed)[0])
    request = {"k": [0.3, 0.8, 1.3, 1.8], "wedges": 2, "exact": True, "near_radius": 45}
    catalogs = {"mocks": "haloes_{id}.npy", "box": BOX.tolist()}
    work({"catalogs": catalogs, "power_wedges": {"w": request}, "spectra": {"p": {"k": [0.3, 1]}}})
    found, expected = load("results/power-wedges/w/1.h5"), power_wedges(x, box=BOX, **request)
    assert found.counts.far.join.k_mesh < 1
    np.testing.assert_allclose(found.values, expected.values, atol=1e-5 * expected.values.max())


def test_a_series_of_wedges_warns_of_strong_fingers_of_god():
    x = haloes(6, size=12000)[0]
    x[:, 2] = (x[:, 2] + np.random.default_rng(0).normal(0, 5, len(x))) % BOX[2]
    with pytest.warns(PairspecWarning, match="has not converged.*give --exact"):
        power_wedges(x[:12000], box=BOX, k=[0.1, 0.3, 0.8], near_radius=0)


def test_empty_bins_can_be_kept():
    bins = {"box": BOX, "k": [0.001, 0.01, 0.1, 0.2]}
    kept = power_spectrum(haloes(0)[0], **bins, keep_empty_bins=True)
    with pytest.warns(PairspecWarning, match="left out"):
        dropped = power_spectrum(haloes(0)[0], **bins)
    assert np.isnan([*kept.multipoles[:, 0], kept.k_mean[0]]).all()
    np.testing.assert_array_equal(kept.multipoles[:, 1:], dropped.multipoles)


@pytest.mark.filterwarnings("ignore:there is no precision matrix")
def test_the_workflow_measures_grids_values_and_exact_wedges():
    for seed in range(2):
        x, w, v = haloes(seed)
        np.save(f"grid_{seed}.npy", histogram(x))
        np.savez(f"haloes_{seed}.npz", pos=x, vel=v, w=w)
    catalogs = {"mocks": "grid_{id}.npy", "mocks2": "haloes_{id}.npz", "box": BOX.tolist()}
    bins = {"k": EDGES.tolist()}
    config = {"catalogs": catalogs | {"values": "vz"}, "assignment": "ngp", "centred": True}
    config["spectra"] = {"cross": bins, "own": bins | {"tracers": [2, 2], "keep_shot_noise": True}}
    work(config | {"power_wedges": {"exact": bins | {"tracers": [2, 2], "exact": True}}})
    data, how = Catalog(x, w, values=v[:, 2]), {"assignment": "ngp", "centred": True}
    assert_same(
        "results/power/cross/1.h5", power_spectrum(histogram(x), data2=data, **REQUEST, **how)
    )
    power = auto(x, w, v[:, 2]) + BOX.prod() * np.sum((w * v[:, 2]) ** 2) / (w.sum() ** 2 - w @ w)
    assert_close(load("results/power/own/1.h5"), power)
    expected = power_wedges(data, box=BOX, k=EDGES, exact=True, like="results/power/own/1.h5")
    np.testing.assert_allclose(
        load("results/power-wedges/exact/1.h5").values, expected.values, rtol=1e-5
    )
    same = {"mocks": "haloes_{id}.npz", "values": 1, "values2": "vz"}
    work({"catalogs": catalogs | same, "spectra": {"p": bins}, "output": "same"})
    assert_same(
        "same/power/p/1.h5", power_spectrum(Catalog(x, w), data2=data, box=BOX, k=EDGES), 1e-5
    )
    with pytest.raises(InputError, match="a grid has no points"):
        work(config | {"correlations": {"xi": {"r": "5:20:5"}}})


def test_the_stored_file_of_these_fields_opens():
    stored = load(ROOT / "tests/data/fields_format_4.h5")
    data, spectrum = stored.catalogs["data"], stored.spectrum
    assert (data.axes, stored.modes.shape, bool(data.mean_value)) == ("xyz", (2, 2), True)
    assert spectrum.kept_shot_noise == pytest.approx(spectrum.effective.shot_noise, rel=0.01)
    request = {"k": stored.bins, "wedges": 2, "exact": True, "keep_shot_noise": True}
    np.testing.assert_allclose(power_wedges(stored, **request).values, stored.values)


def test_pylians_agrees_on_momentum_and_on_grids():
    assign, spectra = (pytest.importorskip(f"{x}_library") for x in ("MAS", "Pk"))
    side, cells = 200.0, 96
    x, _, v = haloes(7, np.full(3, side), 30000)
    grid = np.zeros((cells,) * 3, np.float32)
    assign.MA(x.astype(np.float32), grid, side, "PCS", W=v[:, 2].astype(np.float32))
    grid *= cells**3 / len(x)
    theirs = spectra.Pk(grid, side, 2, "PCS", 1, False).Pk[:16].T
    bins = {"box": side, "k": np.arange(1, 18) * 2 * np.pi / side * (1 - 1e-9)}
    for ours in (
        power_spectrum(grid, **bins, assignment="pcs"),
        power_spectrum(x, **bins, values=v[:, 2], keep_shot_noise=True, near_radius=0),
    ):
        assert np.abs((ours.multipoles - theirs) / theirs[0]).max() < 2e-3
