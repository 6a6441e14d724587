"""Regions combined, against the direct sum and against one catalogue that holds them all."""

from dataclasses import replace

import direct
import numpy as np
import pytest
from samples import CORNER, clumpy, uniform
from suites import assert_same, work

from pairspec import (
    Catalog,
    InputError,
    combine_regions,
    correlation_function,
    power_spectrum,
    xi_smu,
)
from pairspec.counting import Layout, count
from pairspec.mocks import BOSS_PATCH, Clusters
from pairspec.quadrature import radial_rule

REQUEST = {"r0": 30, "k": "0:1:0.25"}
SOUTH = CORNER * [1, 1, -2]
# The south is denser, and has three times the randoms per galaxy, with weights on another scale.
REGIONS = [
    (clumpy(700, 100, 1, CORNER), uniform(900, 100, 2, CORNER)),
    (clumpy(400, 70, 3, SOUTH), uniform(1500, 70, 4, SOUTH, weights=(20, 30))),
]


def combined(regions, **options):
    counts = [power_spectrum(*each, **REQUEST, subsets=1).counts for each in regions]
    return power_spectrum(combine_regions(counts), **REQUEST, **options)


def test_regions_equal_the_direct_sum_of_their_weighted_terms():
    norms = [data[:, 3].sum() ** 2 - np.sum(data[:, 3] ** 2) for data, _ in REGIONS]
    weights = np.concatenate([data[:, 3] for data, _ in REGIONS])
    joint = weights.sum() ** 2 - np.sum(weights**2)
    terms = [
        (sign, replace(pairs, w=pairs.w * norm / joint))
        for region, norm in zip(REGIONS, norms, strict=True)
        for sign, pairs in direct.landy_szalay(*region, 30)
    ]
    result = combined(REGIONS)
    density = direct.stored_density(result.correction)
    assert direct.worst(result, direct.power(terms, result.bins, (0, 2, 4), 30, density)) < 5e-3


def test_regions_equal_one_catalogue_whose_randoms_are_rescaled():
    cones = replace(BOSS_PATCH, ra=(0, 9), dec=(0, 9)), replace(BOSS_PATCH, ra=(90, 95), dec=(0, 6))
    regions = [(Clusters().sample(x), x.randoms(n)) for x, n in zip(cones, (2, 7), strict=True)]
    data, randoms = zip(*regions, strict=True)
    scales = [d.weights.sum() / r.weights.sum() for d, r in regions]

    def joined(parts, scales):
        weights = [x.weights * scale for x, scale in zip(parts, scales, strict=True)]
        return Catalog(np.vstack([x.positions for x in parts]), np.concatenate(weights))

    def error(scales):
        whole = joined(data, [1, 1]), joined(randoms, scales)
        expected = power_spectrum(*whole, **REQUEST, phi="quadratic", subsets=1).multipoles
        return (
            np.abs(combined(regions, phi="quadratic").multipoles - expected).max() / expected.max()
        )

    tolerance = 3 / len(data[1])  # the two ways to normalise differ by terms of order 1/N
    assert error(scales) < tolerance
    with pytest.warns(match="do not follow"), pytest.warns(match="differ on the sky"):
        assert error([1, 1]) > 50 * tolerance

    # Without Φ the normalisation is FKP's, summed over the regions.
    fkp = sum(x * np.sum(r.nbar * r.weights**2) for x, r in zip(scales, randoms, strict=True))
    density = combined(regions, phi="none").correction.pair_density(0, 0).item()
    assert density == pytest.approx(fkp / sum(x.weights.sum() for x in data) ** 2)


def test_close_pairs_keep_their_sums_in_other_cells():
    rows = uniform(3000, 50, 1, CORNER)
    points, shorter = Catalog(rows[:, :3], rows[:, 3]), Layout.for_request(7.3)
    recut, counted = (
        count(points, None, Layout.for_request(10)).recut(shorter),
        count(points, None, shorter),
    )
    r = shorter.edges
    taper = ((1 - (r[1:] + r[:-1]) / 14.6) ** 2)[:, None]
    sums = [np.sum(taper * table.moments[:, 0], axis=0) for table in (recut, counted)]
    np.testing.assert_allclose(*sums, rtol=0, atol=5e-3 * np.sqrt(counted.squared_weight))


def test_what_cannot_be_combined():
    north, south = (power_spectrum(*each, **REQUEST).counts for each in REGIONS)
    shorter = power_spectrum(*REGIONS[1], r0=20, k="0,1").counts
    assert combine_regions([north, south]).catalogs["data"].size == 1100
    for regions, message in (([north, north], "same data"), ([north, shorter], "counted alike")):
        with pytest.raises(InputError, match=message):
            combine_regions(regions)


def with_values(means):
    """The regions' data as rows of w × v and as catalogues, with about these mean values."""
    for (rows, _), mean in zip(REGIONS, means, strict=True):
        x, w, v = rows[:, :3], rows[:, 3], np.sin(rows[:, 0] / 7)
        v += mean - w @ v / w.sum()
        yield np.column_stack([x, w * v]), Catalog(x, w, values=v)


def direct_terms(means, radius):
    """Each region's pairs of w v − its mean × R, and its RR, over the norm of the whole survey."""
    weights = np.concatenate([data[:, 3] for data, _ in REGIONS])
    joint, excess, rr = weights.sum() ** 2 - weights @ weights, [], []
    for (field, _), (data, randoms), mean in zip(with_values(means), REGIONS, means, strict=True):
        w, u = data[:, 3], randoms[:, 3]
        share = (w.sum() ** 2 - w @ w) / joint
        per_random = mean * share / (w.sum() * u.sum())
        rr.append((randoms, randoms, share / (u.sum() ** 2 - u @ u)))
        excess += [(field, field, 1 / joint), (field, randoms, -2 * per_random)]
        excess.append((randoms, randoms, mean**2 * rr[-1][2]))

    def pairs(first, second, factor):
        r = np.linalg.norm(first[:, None, :3] - second[:, :3], axis=2)
        near = (r > 0) & (r < radius)
        return np.array([r[near], factor * np.outer(first[:, 3], second[:, 3])[near]])

    return (np.hstack([pairs(*term) for term in terms]) for terms in (excess, rr))


MEANS = [
    (0.3, 2.0),
    (0.0, -1.5),
    (0.4, -0.4 * REGIONS[0][0][:, 3].sum() / REGIONS[1][0][:, 3].sum()),
]


@pytest.mark.parametrize("means", MEANS, ids=["marks", "one is zero", "their mean is zero"])
def test_regions_with_values_equal_the_direct_sum(means):
    edges, (excess, rr) = np.array([1.0, 4, 10, 20]), direct_terms(means, 20)
    excess, rr = (np.histogram(r, edges, weights=w)[0] for r, w in (excess, rr))
    regions = [(x, y[1]) for (_, x), y in zip(with_values(means), REGIONS, strict=True)]
    request = {"s": edges, "mu_bins": 1}
    counts = combine_regions([xi_smu(*x, **request, subsets=1).counts for x in regions])
    np.testing.assert_allclose(xi_smu(counts, **request).values[0], excess / rr, atol=2e-5)

    counts = [correlation_function(*x, r=edges, subsets=1).counts for x in regions]
    r, volumes = radial_rule((whole := combine_regions(counts)).layout.edges)
    sums = np.histogram(r, edges, weights=whole.excess(r.ravel())[:, 0].reshape(r.shape) * volumes)
    np.testing.assert_allclose(sums[0] / rr, excess / rr, atol=2e-5)
    weights = [data[:, 3].sum() for data, _ in REGIONS]
    mean = np.average(means, weights=weights)
    assert whole.catalogs["data"].mean_value == pytest.approx(mean, abs=1e-5)


@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")  # the survey is tiny
@pytest.mark.parametrize(
    ("how", "ells"),
    [
        ({"r0": 20, "mesh": True, "theta_cut": 1.0}, [0, 2]),
        ({"near_radius": 45}, [0]),
        ({"r0": 20}, [1]),
    ],
    ids=["mesh and a cut", "far pairs", "dipole with the density"],
)
def test_regions_with_values_add_up_their_own_spectra(how, ells):
    """Without Φ, a spectrum times its norm is a plain sum over the pairs."""
    request, each = {"k": [0.1, 0.5, 1.2], "ells": ells, "phi": "none"} | how, []
    for (_, data), (plain, rows) in zip(with_values((0.5, -2)), REGIONS, strict=True):
        randoms = Catalog(rows[:, :3], rows[:, 3], np.full(len(rows), 1e-3))
        second = {"data2": plain, "randoms2": randoms} if ells == [1] else {}
        each.append(power_spectrum(data, randoms, **second, **request, subsets=1))
    request = {x: y for x, y in request.items() if x not in ("mesh", "theta_cut")}
    whole = power_spectrum(combine_regions([x.counts for x in each]), **request)

    def pairs(result, w):
        norm = w.sum() ** 2 - (0 if second else w @ w)
        return result.multipoles * result.correction.pair_density(0, 0).item() * norm

    weights = [data[:, 3] for data, _ in REGIONS]
    expected = sum(map(pairs, each, weights))
    found = pairs(whole, np.concatenate(weights))
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_the_workflow_joins_regions_with_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    each = []
    for name, (_, data), (_, rows) in zip("NS", with_values((0.5, -2)), REGIONS, strict=True):
        np.savez(f"data_{name}.npz", pos=data.positions, w=data.weights, mark=data.values)
        np.save(f"randoms_{name}.npy", rows)
        each.append(power_spectrum(data, rows, **REQUEST, subsets=1).counts)
    catalogs = {"data": "data_{region}.npz", "randoms": "randoms_{region}.npy", "values": "mark"}
    work({"catalogs": catalogs | {"regions": ["N", "S"]}, "spectra": {"p": REQUEST}, "subsets": 1})
    assert_same("results/power/p/data.h5", power_spectrum(combine_regions(each), **REQUEST), 1e-4)


def test_a_region_without_values_is_not_joined_to_one_with_them():
    north = power_spectrum(next(with_values((1, 1)))[1], REGIONS[0][1], **REQUEST).counts
    with pytest.raises(InputError, match="region 1 has field = values, but region 2 has density"):
        combine_regions([north, power_spectrum(*REGIONS[1], **REQUEST).counts])
