"""DR from a mesh: the sums that it stands for, where the mesh lies, and what is refused."""

import _thread
import re
import warnings
from dataclasses import replace

import direct
import numpy as np
import pytest
from samples import clumpy, uniform
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre
from test_products import assert_identical

from pairspec import (
    Catalog,
    InputError,
    PairspecWarning,
    bispectrum,
    combine_regions,
    correlation_function,
    jackknife_covariance,
    load,
    power_spectrum,
    save,
    theory_covariance,
)
from pairspec.counting import Engine, randoms
from pairspec.counting.overlap import overlap_of
from pairspec.counting.tree import sort
from pairspec.covariance.basis import Basis, bessel
from pairspec.mesh import choice, wiener
from pairspec.mesh.grid import Grid
from pairspec.mocks import BOSS_PATCH
from pairspec.theory.fitted_data import block_for

# Of the Poisson σ. The mesh's aliases, its wrapping and its line of sight are not exact. They cause
# no bias, and an error of this size adds a quarter of a per cent to the variance.
TOLERANCE = 0.05

R0, CORNER = 30, np.array([200.0, -100, 700])
DATA, RANDOMS = clumpy(400, 100, 1, CORNER), uniform(1200, 100, 2, CORNER)
DATA2, RANDOMS2 = clumpy(300, 100, 3, CORNER), uniform(1000, 100, 4, CORNER)
REWEIGHTED = np.column_stack([RANDOMS[:, :3], RANDOMS2[:, 3].repeat(2)[:1200]])
LOW_K = {"r0": R0, "k": "0:0.3:0.1"}
FINE_MESH = {"mesh": True, "mesh_cell": 2.5, "subsets": 1}  # its filter passes all of LOW_K
COARSE_MESH = {"mesh": True, "mesh_cell": 7, "subsets": 1, "phi": "none"}


@pytest.fixture
def _no_wiener(monkeypatch):
    """W is then one, so that a fine mesh gives what a count gives."""
    monkeypatch.setattr(wiener, "FEWEST_MODES", np.inf)


without_wiener = pytest.mark.usefixtures("_no_wiener")


def holed(rows):
    """Takes a tube of radius 7, along the line of sight, from each square of side 25."""
    across = (rows[:, :2] / rows[:, 2:3] * (CORNER[2] + 50)) % 25 - 12.5
    return rows[np.hypot(*across.T) > 7]


def error_from_landy_szalay(result, data, ours, los="midpoint", **second):
    terms = direct.landy_szalay(data, ours, R0, los, **second)
    density = direct.stored_density(result.correction)
    return direct.worst(result, direct.power(terms, result.bins, result.ells, R0, density))


def filtered_sum(result, data, ours):
    """DD − RR − 2 (D − R) R, where the kernel of the last term is filtered. Φ must be constant."""
    kernels = direct.xi_kernels(result.bins, result.ells)
    if hasattr(result, "r0"):
        kernels = direct.power_kernels(result.bins, result.ells, R0)
    mesh, density = result.counts.mesh, result.correction.pair_density(1, 0)[0, 0]
    dr, rr = (
        direct.smoothed(direct.pairs(*ends, 120), kernels, (0, 2, 4), R0, mesh)
        for ends in ((data, ours), (ours, None))
    )
    sharp = [(1, direct.pairs(data, None, R0)), (-1, direct.pairs(ours, None, R0))]
    values, sigma = direct.summed(sharp, result.ells, kernels, lambda r, mu: density)
    return values - 2 * (dr - rr) / density, sigma


def test_painting_is_the_cubic_b_spline_whatever_the_threads():
    rows = uniform(3000, 40, 1, CORNER, weights=(-1, 2))
    axes = Rotation.from_rotvec([0.3, -0.5, 1]).as_matrix()
    places = rows[:, :3] @ axes.T / 4
    grid = Grid(4.0, axes, places.min(axis=0)[None] - 2.3, (24, 25, 27), (0, 0, 0))
    trees = [sort(Catalog(x[:, :3], x[:, 3]), None) for x in np.split(rows, 2)]
    painted = [grid.zeros(), grid.zeros()]
    for values, threads in zip(painted, (1, 5), strict=True):
        grid.paint(values, trees, 2, Engine(threads), "")
    np.testing.assert_array_equal(*painted)

    spline = BSpline.basis_element(np.arange(-2.0, 3), extrapolate=False)
    along = [
        np.nan_to_num(spline(x[:, None] - np.arange(side)))
        for x, side in zip((places - grid.corners).T, grid.sides, strict=True)
    ]
    expected = np.einsum("p,pi,pj,pk->ijk", rows[:, 3] / 2, *along, optimize=True)
    np.testing.assert_allclose(painted[0][0], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("los", ["midpoint", "firstpoint"])
@pytest.mark.parametrize(
    "second",
    [{}, {"data2": DATA2, "randoms2": RANDOMS2}],
    ids=["one tracer", "two tracers"],
)
@without_wiener
def test_a_fine_mesh_gives_landy_szalay_with_every_phi(los, second):
    counts = power_spectrum(DATA, RANDOMS, **LOW_K, **FINE_MESH, los=los, **second).counts
    assert counts.tables["DR"].pairs == 0
    for phi in ("spline", "quadratic", "none"):
        result = power_spectrum(counts, **LOW_K, phi=phi)
        assert error_from_landy_szalay(result, DATA, RANDOMS, los, **second) < TOLERANCE


@pytest.mark.parametrize(
    "catalogs",
    [
        {"randoms": np.vstack([RANDOMS, RANDOMS[:25]])},
        {"randoms": RANDOMS, "data2": DATA2, "randoms2": RANDOMS},
        {"randoms": RANDOMS, "data2": DATA2, "randoms2": REWEIGHTED},
    ],
    ids=["repeated", "shared", "with other weights"],
)
@pytest.mark.filterwarnings("ignore:randoms repeats many")
@without_wiener
def test_randoms_at_one_position_make_no_pair(catalogs):
    meshed, counted = (
        power_spectrum(DATA, **catalogs, **LOW_K, **options)
        for options in (FINE_MESH, {"subsets": 1})
    )
    terms = direct.landy_szalay(DATA, radius=R0, **catalogs)
    _, sigma = direct.power(terms, meshed.bins, meshed.ells, R0, direct.uniform_density(100))
    assert direct.worst(meshed, (counted.multipoles, sigma)) < TOLERANCE


@pytest.mark.parametrize("size", [900, 200_000])
def test_the_overlap_of_catalogues_that_share_some_points_in_another_order(size):
    rows = uniform(3 * size, 100, 1)
    ours, theirs = rows[:size], rows[: size // 2 : -1] * [1, 1, 1, 7]
    shared = rows[size // 2 + 1 : size, 3]
    expected = 7 * shared @ shared / ours[:, 3].sum() / theirs[:, 3].sum()
    catalogs = [Catalog(x[:, :3], x[:, 3]) for x in (ours, theirs)]
    assert overlap_of(catalogs) == pytest.approx(expected, rel=2**-23)  # the weights are float32


@without_wiener
def test_data_that_are_among_the_randoms_make_no_pair_with_themselves():
    data = RANDOMS[::3]
    result = power_spectrum(data, RANDOMS, **LOW_K, **FINE_MESH)
    terms = direct.landy_szalay(data, RANDOMS, R0)
    terms[2][1].w /= 1 - np.sum(data[:, 3] ** 2) / data[:, 3].sum() / RANDOMS[:, 3].sum()
    density = direct.stored_density(result.correction)
    expected = direct.power(terms, result.bins, result.ells, R0, density)
    assert direct.worst(result, expected) < TOLERANCE


@pytest.mark.parametrize(
    ("measure", "request_"),
    [
        (power_spectrum, {"r0": R0, "k": "0:0.75:0.15"}),
        (correlation_function, {"r": [1, 3, 8, 14, 22, 30]}),
    ],
    ids=["power", "xi"],
)
@without_wiener
def test_a_coarse_mesh_gives_the_sum_of_the_filtered_kernel(measure, request_):
    ours = RANDOMS[:700]
    result = measure(DATA, ours, **request_, **COARSE_MESH)
    mesh = result.counts.mesh
    assert (mesh.k_pass, mesh.k_stop) == pytest.approx((0.55 * np.pi / 7, 0.95 * np.pi / 7))
    values, sigma = filtered_sum(result, DATA, ours)
    assert direct.worst(result, (values, sigma)) < TOLERANCE
    counted = measure(DATA, ours, **request_, subsets=1, phi="none")
    assert direct.worst(counted, (values, sigma)) > 10 * TOLERANCE  # so the filter matters


@without_wiener
def test_a_thinned_rr_is_the_sum_over_the_subsets_that_reach_each_separation(monkeypatch):
    monkeypatch.setattr(randoms, "FEWEST_THINNED", 0)
    ours = uniform(2400, 100, 5, CORNER)
    result = power_spectrum(DATA, ours, **LOW_K, **FINE_MESH | {"subsets": 30})
    labels = randoms.subset_labels(len(ours), 30, 0)
    edges = result.counts.layout.edges
    reaches = np.repeat([1, 0.72, 0.55, 0.38], [3, 6, 9, 12]) * R0
    reached = (edges[1:] + edges[:-1]) / 2 < reaches[:, None]  # as [subset, cell]
    subsets = [ours[labels == index] for index in range(30)]

    terms = [(1, direct.pairs(DATA, None, R0)), (-2, direct.pairs(DATA, ours, R0))]
    for sign, partners, norm in (
        (-1, None, lambda w: w.sum() ** 2 - w @ w),
        (2, ours, lambda w: w.sum() * ours[:, 3].sum()),
    ):
        weights = reached * np.array([norm(x[:, 3]) for x in subsets])[:, None]
        for subset, weight in zip(subsets, weights / weights.sum(axis=0), strict=True):
            pairs = direct.pairs(subset, partners, R0)
            pairs.w *= weight[np.searchsorted(edges, pairs.r) - 1]
            if partners is not None:  # whose norm holds each point's pair with itself
                pairs.w /= 1 - np.sum(ours[:, 3] ** 2) / ours[:, 3].sum() ** 2
            terms.append((sign, pairs))
    density = direct.stored_density(result.correction)
    assert (
        direct.worst(result, direct.power(terms, result.bins, (0, 2, 4), R0, density)) < TOLERANCE
    )

    with pytest.warns(PairspecWarning, match="beyond r = 21.6 their RR holds 3 of 30 subsets"):
        correlation_function(result, r="0:30:5")
    correlation_function(result, r="0:20:5")
    own = correlation_function(DATA, ours, r="0:30:5", mesh=True, subsets=30)
    assert len(own.counts.randoms.tiers[0].subsets) == 12


FIELDS = [(60, 3000 * x) for x in (*np.eye(3), np.full(3, -0.6))]
ARMS = [(50 + 1200 * x, CORNER + 60 * x) for x in np.eye(3)]  # their pairs cross between bricks


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [FIELDS, ARMS], ids=["far-flung", "thin"])
@without_wiener
def test_a_footprint_that_is_mostly_empty_takes_small_bricks(blocks, monkeypatch):
    monkeypatch.setattr(choice, "PASS", 0.4)  # so that no aliases hide a fault at a brick's side
    monkeypatch.setattr(choice, "STOP", 0.7)
    data, ours = (
        np.vstack([uniform(size, sides, [size, i], at) for i, (sides, at) in enumerate(blocks)])
        for size in (200, 500)
    )
    result = power_spectrum(data, ours, **LOW_K, **COARSE_MESH)
    shape = result.counts.mesh.shape
    assert shape[0] > 3
    assert np.prod(shape) < np.prod(np.ptp(ours[:, :3], axis=0) / 7) / 2
    assert direct.worst(result, filtered_sum(result, data, ours)) < TOLERANCE


@pytest.mark.slow
@without_wiener
def test_a_far_outlier_among_the_randoms_costs_little():
    stray = np.vstack([RANDOMS[:700], [1e7, -1e5, 0, 1]])
    result = power_spectrum(DATA, stray, **LOW_K, **COARSE_MESH)
    assert np.prod(result.counts.mesh.shape) < 2e5
    assert direct.worst(result, filtered_sum(result, DATA, stray)) < TOLERANCE


@pytest.mark.slow
def test_the_cell_follows_the_footprint_and_the_request():
    plain = replace(BOSS_PATCH, ra=(0, 6), dec=(0, 6))
    pierced = replace(plain, holes=80, hole_radius=0.25)

    def cell(cone, k):
        catalogs = cone.randoms(1, 1), cone.randoms(30)
        return power_spectrum(*catalogs, r0=R0, k=k, ells=0, mesh=True).counts.mesh.cell

    assert cell(pierced, "0,2") < 0.8 * cell(plain, "0,2")
    assert cell(plain, "0,2") == cell(plain, "0,3")


def test_a_mesh_that_misses_much_of_the_footprint_gets_a_warning():
    cone = replace(BOSS_PATCH, ra=(0, 5), dec=(0, 5), holes=60, hole_radius=0.3)
    with pytest.warns(PairspecWarning, match="finer than the mesh's cells of 60 .*--mesh-cell"):
        power_spectrum(cone.randoms(1, 1), cone.randoms(30), **LOW_K, mesh=True, mesh_cell=60)


def test_a_sample_around_the_observer_gets_a_warning_for_its_anisotropy():
    data, ours = (uniform(size, 160, size, -80) for size in (500, 20_000))
    counts = power_spectrum(data, ours, **LOW_K, ells=0, mesh=True, mesh_cell=7).counts
    assert counts.mesh.near_share == pytest.approx(4 / 3 * np.pi * (R0 / 160) ** 3, rel=0.2)
    with pytest.warns(PairspecWarning, match="within 30 Mpc/h of the observer"):
        power_spectrum(counts, **LOW_K)


@pytest.mark.slow
def test_more_randoms_for_one_tracer_do_not_raise_the_theory_of_the_cross_spectrum():
    """The footprint's power that the filter misses is the same for any number of randoms."""

    def noise(size):
        catalogs = DATA, uniform(size, 100, 5, CORNER)
        second = {"data2": DATA2, "randoms2": uniform(6000, 100, 6, CORNER)}
        options = {"mesh": True, "mesh_cell": 40, "noise": 1}
        options["xi"] = dict.fromkeys(["11", "12", "22"], lambda r, mu: 0 * r)
        theory = theory_covariance(*catalogs, **second, **options, r0=R0, k="0.1,0.15", ells=0)
        return theory.two_dr[1, 1]

    with warnings.catch_warnings(action="ignore"):  # that the mesh is too coarse
        assert noise(60_000) == pytest.approx(noise(6000), rel=0.3)


def test_a_fit_warns_of_a_covariance_that_was_made_the_other_way(tmp_path):
    options = {"mesh": True, "mesh_cell": 8}
    theory = theory_covariance(DATA, RANDOMS, **LOW_K, **options, xi=lambda r, mu: 0 * r)
    save(theory, tmp_path / "a.h5")
    stored = load(tmp_path / "a.h5")
    block_for(power_spectrum(DATA, RANDOMS, **LOW_K, **options), stored)
    with pytest.warns(PairspecWarning, match="mesh = False, but the covariance has True"):
        block_for(power_spectrum(DATA, RANDOMS, **LOW_K), stored)


def test_the_wiener_filter_gives_the_sum_of_the_mixed_kernels(monkeypatch):
    monkeypatch.setattr(wiener, "FEWEST_MODES", 30)  # so that W acts in this small volume
    data, ours = holed(DATA), holed(RANDOMS)
    result = power_spectrum(data, ours, r0=R0, k="0:0.75:0.15", **COARSE_MESH)
    assert np.abs(result.counts.mesh.wiener[..., 0, 1]).max() > 0.1
    assert direct.worst(result, filtered_sum(result, data, ours)) < TOLERANCE


def test_the_power_of_holes_lies_across_the_line_of_sight():
    """So their multipoles go as L_ℓ(0)."""
    data, ours = (holed(uniform(size, 100, size, (-50, -50, 700))) for size in (300, 30_000))
    mesh = power_spectrum(data, ours, **LOW_K, mesh=True, mesh_cell=6).counts.mesh
    k = np.array([2 * np.pi / 25])
    ells = 2 * np.arange(mesh.wiener.shape[-1])
    across = np.sqrt(2 * ells + 1) * eval_legendre(ells, 0)
    strongest = np.linalg.eigh(mesh.at(k, mesh.multipole_power[0])[0])[1][:, -1]
    assert abs(strongest @ across) > 0.97 * np.linalg.norm(across)


def test_the_wiener_filter_drops_pure_shot_noise():
    """The density is a Gaussian, which has no power at these k."""
    rng = np.random.default_rng(0)
    data, ours = (CORNER + 35 * rng.normal(size=(size, 3)) for size in (2000, 40_000))
    mesh = power_spectrum(data, ours, **LOW_K, mesh=True, mesh_cell=6).counts.mesh
    k = np.linspace(0.2, 0.35, 4)
    modes = (2 * np.sqrt(np.pi) * 35 * k) ** 3 * 0.15 / np.pi**1.5
    scatter = np.sqrt(2 / modes)[:, None, None]
    kept = 1 / (1 + modes / wiener.FEWEST_MODES)  # on purpose, since the modes are few
    assert np.all(np.abs(mesh.at(k, mesh.multipole_power[0])) < 4 * scatter)
    errors = mesh.at(k, mesh.wiener[0]) - kept[:, None, None] * np.eye(mesh.wiener.shape[-1])
    assert np.all(np.abs(errors) < 4 * scatter)


def test_the_theory_mixes_the_multipoles_as_the_filter_does():
    """For white noise, the covariance of two multipoles is the response between them."""
    basis, k = Basis.for_request(R0, 1, 4, R0, []), np.arange(1, 150) * 0.02
    response = np.array([[0.5, -0.2, 0.1], [-0.2, 0.4, 0.3], [0.1, 0.3, 0.9]])
    (mixing,) = basis.filters(k, [np.broadcast_to(response, (len(k), 3, 3))])
    r, volumes, functions = basis.nodes(3)
    gram = block_diag(*np.einsum("cnq,cmq,cq->cnm", functions, functions, volumes))
    white = np.kron(np.diag([1, 5, 9]), gram)
    # These three kernels have the same transform, k⁴ exp(−8 k²).
    transform = k**6 * np.exp(-8 * k**2)
    radial = [bessel(order, k, r).T @ transform for order in range(3)]
    sums = [np.einsum("qc,cnq,cq->cn", x, functions, volumes).ravel() for x in radial]
    kernels = block_diag(*(np.linalg.solve(gram, x) for x in sums))
    sigma = np.sqrt(np.diag(kernels @ white @ kernels.T))
    mixed = kernels @ white @ mixing @ kernels.T / np.outer(sigma, sigma)
    np.testing.assert_allclose(mixed, response, atol=1e-3)


def test_threads_change_nothing():
    one, three = (
        power_spectrum(DATA, RANDOMS, **LOW_K, mesh=True, threads=threads) for threads in (1, 3)
    )
    np.testing.assert_allclose(one.vector, three.vector, rtol=1e-10)


@without_wiener
def test_saved_counts_keep_the_mesh_and_take_new_bins(tmp_path):
    first = power_spectrum(DATA, RANDOMS, r0=R0, k="0:1:0.25", mesh=True, mesh_cell=6)
    for name in ("a.h5", "a.txt"):
        save(first, tmp_path / name)
    assert_identical(first, load(tmp_path / "a.h5"))
    assert "# mesh_cell = 6" in (tmp_path / "a.txt").read_text()

    options = {"mesh": True, "mesh_cell": 6}
    for measure, request in (
        (power_spectrum, {"r0": R0, "k": "0.1:0.7:0.3", "ells": 2}),
        (correlation_function, {"r": "0:30:6"}),
    ):
        again = measure(load(tmp_path / "a.h5"), **request).vector
        fresh = measure(DATA, RANDOMS, **request, **options).vector
        np.testing.assert_allclose(again, fresh, atol=1e-4 * np.abs(fresh).max())
    with pytest.raises(InputError, match="already fixed mesh"):
        power_spectrum(first, **LOW_K, mesh=True)


@without_wiener
def test_regions_combine_as_counted_ones_do():
    south = CORNER * [1, 1, -2]
    regions = (DATA, RANDOMS), (clumpy(200, 80, 6, south), uniform(1500, 80, 7, south))
    meshed, counted = (
        [power_spectrum(*region, **LOW_K, **options).counts for region in regions]
        for options in (FINE_MESH, {"subsets": 1})
    )
    ours, theirs = (power_spectrum(combine_regions(x), **LOW_K) for x in (meshed, counted))
    terms = direct.landy_szalay(DATA, RANDOMS, R0)
    _, sigma = direct.power(terms, ours.bins, ours.ells, R0, direct.uniform_density(100))
    assert direct.worst(ours, (theirs.multipoles, sigma)) < TOLERANCE
    with pytest.raises(InputError, match="region 1 has mesh = True, but region 2 has False"):
        combine_regions([meshed[0], counted[1]])


def test_mismatched_randoms_are_still_caught():
    with pytest.warns(PairspecWarning) as caught:
        power_spectrum(uniform(900, (300, 100, 100), 9, CORNER), RANDOMS, **LOW_K, mesh=True)
    assert re.search("outside the footprint.*DR / RR is 0.3", str([x.message for x in caught]))
    tilted = np.column_stack([RANDOMS[:, :3], (RANDOMS[:, 2] - CORNER[2]) ** 2])
    with pytest.warns(PairspecWarning, match=r"do not follow the footprint, n\(z\) or weights"):
        power_spectrum(DATA, tilted, **LOW_K, mesh=True)
    with pytest.warns(PairspecWarning), pytest.raises(InputError, match="the footprints differ"):
        power_spectrum(DATA + np.array([500, 0, 0, 0]), RANDOMS, **LOW_K, mesh=True)


def test_progress_names_each_step_and_ctrl_c_ends_any():
    seen = {}
    power_spectrum(DATA, RANDOMS, **LOW_K, mesh=True, progress=seen.__setitem__)
    steps = ["choosing the mesh", "painting the randoms", "smoothing the randoms"]
    assert [seen[step] for step in [*steps, "painting the data"]] == [1] * 4
    for step in steps:

        def interrupt(task, done, step=step):
            assert task != "painting the data"
            if task == step:
                _thread.interrupt_main()

        with pytest.raises(KeyboardInterrupt):
            power_spectrum(DATA, RANDOMS, **LOW_K, mesh=True, progress=interrupt)


def test_a_mesh_too_large_is_refused_before_any_count_and_its_remedy_works(monkeypatch):
    monkeypatch.setattr(choice, "available_memory", lambda: 2e7)
    seen = {}
    message = r"\d+ × \d+ × \d+ cells of 0.5 Mpc/h needs 1\.\d+ GB.*--mesh-cell .* to ([\d.]+) or"
    with pytest.raises(InputError, match=message) as refusal:
        power_spectrum(DATA, RANDOMS, **LOW_K, mesh=True, mesh_cell=0.5, progress=seen.__setitem__)
    assert not seen
    wider = float(re.search(message, str(refusal.value))[1])
    assert power_spectrum(DATA, RANDOMS, **LOW_K, mesh=True, mesh_cell=wider).counts.mesh


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (power_spectrum, {"graded": True}, "mesh or graded, not both"),
        (power_spectrum, {"randoms": None, "box": 1000}, "a periodic box has none"),
        (power_spectrum, {"mesh": False, "mesh_cell": 5}, "so it needs mesh too"),
        (power_spectrum, {"mesh_cell": 0}, "mesh_cell must be a positive"),
        (power_spectrum, {"mesh_cell": 1e-300}, "mesh_cell must be from 3e-05 to 100 here"),
        (power_spectrum, {"mesh_cell": 1e30}, "mesh_cell must be from 3e-05 to 100 here"),
        (bispectrum, {}, "mesh is for the DR of pairs, and statistics of triples have none"),
        (jackknife_covariance, {}, "a jackknife counts DR region by region"),
    ],
)
def test_what_a_mesh_cannot_go_with(measure, options, message):
    with pytest.raises(InputError, match=message):
        measure(DATA, **{"randoms": RANDOMS, "mesh": True} | LOW_K | options)
