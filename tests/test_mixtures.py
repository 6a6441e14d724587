"""Results that do not belong together are refused or warned of, and those that do are not.

Any warning that a test does not expect is an error, so a bare call shows that a use is accepted.
"""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import ROOT

import pairspec
from pairspec import (
    Catalog,
    Cosmology,
    InputError,
    PairspecWarning,
    combine_regions,
    correlation_function,
    load,
    power_spectrum,
    sample_covariance,
    save,
    theory_covariance,
)
from pairspec.catalog.footprint import Outline
from pairspec.covariance import Block, join
from pairspec.covariance.gaussian import theory
from pairspec.covariance.omega import combine_omegas
from pairspec.covariance.projection import Request
from pairspec.estimators import PowerEstimator
from pairspec.mocks import Clusters, Cone, PeriodicBox
from pairspec.plan import Method
from pairspec.plan.differences import DIFFERENCES, LIKE, RESULT, SUITE, Use, compare, facts_of
from pairspec.theory.fitted_data import block_for

pytestmark = pytest.mark.filterwarnings("ignore:there is no precision matrix")

BINS = {"r0": 15, "k": "0.4:1.2:0.4", "ells": (0, 2)}
MODEL = Clusters(density=5e-4)
CONE = Cone((0, 6), (0, 6), (0.2, 0.26), (6e-4, 6e-4), Cosmology(0.31), fkp_power=0)
SOUTH = replace(CONE, ra=(100, 109), dec=(-30, -20))


def xi_model(r, mu):
    return np.exp(-r * r / 20) + 0 * mu


@cache
def points(seed, side=80, density=1e-3):
    return MODEL.sample(PeriodicBox(side, density), seed)


@cache
def box(seed, side=80, density=1e-3, **options):
    return power_spectrum(points(seed, side, density), box=side, **BINS | options)


def boxes(seeds=range(4), **options):
    return [box(seed, **options) for seed in seeds]


def cross(seed):
    return power_spectrum(points(seed), data2=points(seed + 100), box=80, **BINS)


@cache
def box_theory():
    return theory_covariance(points(99), box=80, xi=xi_model, **BINS)


@cache
def catalogs(seed, cone=CONE, cartesian=False):
    """Returns a mock and its own randoms. Their cosmology is on record, unless `cartesian`."""
    pair = MODEL.sample(cone, seed), cone.randoms(4, seed)
    for catalog in pair:
        catalog.cosmology = None if cartesian else cone.cosmology
    return pair


@cache
def survey(seed, cone=CONE, cartesian=False, **options):
    return power_spectrum(*catalogs(seed, cone, cartesian), **BINS | {"phi": "quadratic"} | options)


def surveys(seeds=range(3), cone=CONE, **options):
    return [survey(seed, cone, **options) for seed in seeds]


def both_regions(seed):
    counts = combine_regions([survey(seed, cone).counts for cone in (CONE, SOUTH)])
    return power_spectrum(counts, **BINS, phi="quadratic")


def as_old(block):
    """Returns a block as a file of format 3 gives it."""
    return replace(block, los=None, box=None, graded=None, catalogs=None)


def without_outlines(counts):
    return replace(
        counts, catalogs={x: replace(y, outline=None) for x, y in counts.catalogs.items()}
    )


def test_results_and_covariances_know_their_method_and_sample(tmp_path):
    result, made = survey(0, graded=True), sample_covariance(surveys(range(2), graded=True))
    assert result.method == Method(None, "midpoint", "graded")
    save(made, tmp_path / "a.h5")
    block = load(tmp_path / "a.h5").blocks["P"]
    assert (block.method, block.catalogs) == (result.method, result.catalogs)
    assert block.catalogs["data"].cosmology == CONE.cosmology
    assert block.catalogs["randoms"].outline == result.catalogs["randoms"].outline
    for each in (cross(0), box(0, los="x"), survey(0, theta_cut=0.1), survey(0, mesh=True)):
        assert Block.of(each).method == each.method
    assert box_theory().blocks["P"].method == box(0).method

    save(made, tmp_path / "a.txt")
    header = (tmp_path / "a.txt").read_text()
    assert f"# block_0_method = {result.method}" in header
    assert re.search(
        r"block_0_randoms_outline = RA [23]\.\d, Dec [23]\.\d, radius 2\.\d+ deg", header
    )


def test_an_outline_is_that_of_the_weighted_points_in_any_order():
    cone = replace(CONE, ra=(-20, 20), dec=(-10, 10))
    positions = cone.randoms(3).positions
    distances = np.linalg.norm(positions, axis=1)
    weights = (distances / 600) ** -6
    mean = np.average(distances, weights=weights)
    depth = np.sqrt(np.average((distances - mean) ** 2, weights=weights))
    for rows in (slice(None), np.argsort(distances), np.argsort(positions[:, 1])):
        outline = Catalog(positions[rows], weights[rows]).summary.outline
        assert (outline.distance, outline.depth) == pytest.approx((mean, depth), abs=0.04 * depth)
        assert np.degrees(outline.radius) == pytest.approx(np.hypot(40, 20) / 12**0.5, rel=0.04)

    halves = np.split(np.argsort(distances[:4000]), [1000])
    parts = [Outline.of(positions[x], weights[x]) for x in halves]
    joined = Outline.joined(parts, [weights[x].sum() for x in halves])
    whole = Outline.of(positions[:4000], weights[:4000])
    np.testing.assert_allclose(*(np.hstack([*vars(x).values()]) for x in (joined, whole)))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: box(9, 100), "mock 0 has box = 80 × 80 × 80, but mock 4 has 100 × 100 × 100"),
        (lambda: survey(0), "geometry = box, but mock 4 has survey"),
        (lambda: cross(9), "tracers = 1, but mock 4 has 2"),
        (lambda: box(9, r0=12), "R0 = 15, but mock 4 holds .* R0 = 12"),
    ],
)
def test_a_suite_refuses(other, message):
    with pytest.raises(InputError, match=message):
        sample_covariance([*boxes(), other()])


ELSEWHERE = {
    "radius on the sky": replace(CONE, ra=(-3, 9), dec=(-3, 9), densities=(2e-4, 2e-4)),
    "distances": replace(CONE, redshifts=(0.25, 0.29)),
    "cosmology": replace(CONE, cosmology=Cosmology(0.29)),
    "galaxies": replace(CONE, densities=(3e-3, 3e-3)),
}


@pytest.mark.parametrize("fact", ELSEWHERE)
def test_another_sample_gives_a_warning_that_names_the_difference(fact):
    other, suite = survey(9, ELSEWHERE[fact]), surveys()
    with pytest.warns(PairspecWarning, match=f"^mock a has {fact} = [^;]*, but mock d has [^;]*$"):
        sample_covariance([*suite, other], "abcd")
    with pytest.warns(PairspecWarning, match=f"^the result has {fact} = [^;]*$"):
        block_for(other, sample_covariance(suite))


def test_other_methods_give_a_warning():
    suite = surveys()
    for options, message in (({"los": "firstpoint"}, "los = "), ({"mesh": True}, "mesh = ")):
        with pytest.warns(PairspecWarning, match=message):
            sample_covariance([*suite, survey(9, **options)])
        with pytest.warns(PairspecWarning, match=message):
            block_for(survey(9, **options), sample_covariance(suite))


def test_the_axes_of_boxes_matter_only_within_an_anisotropic_suite():
    with pytest.warns(PairspecWarning, match="los axis = z, but mock 4 has x"):
        sample_covariance([*boxes(), box(9, los="x")])
    sample_covariance([*boxes(ells=0), box(9, los="x", ells=0)])
    block_for(box(9, los="x"), sample_covariance(boxes()))
    request = {"box": 80, "r0": 8, "k": "0.4,1", "ells": (0, 1)}
    first, second = (pairspec.bispectrum(points(x), **request) for x in range(2))
    tables = {
        x: replace(y, layout=replace(y.layout, los="x")) for x, y in second.counts.tables.items()
    }
    sample_covariance([first, replace(second, counts=replace(second.counts, tables=tables))])


def test_mocks_of_one_survey_may_differ_a_little():
    """They have their own randoms, other holes, a smaller edge, a tilted n(z), or no cosmology."""
    cones = [
        replace(CONE, holes=8, hole_radius=0.3),
        replace(CONE, ra=(0, 5.5)),
        replace(CONE, densities=(7e-4, 5e-4)),
        replace(CONE, cosmology=Cosmology(0.3089)),
    ]
    others = [survey(10 + i, cone) for i, cone in enumerate(cones)] + [survey(20, cartesian=True)]
    for result in others:
        block_for(result, sample_covariance(surveys()))
    turned = survey(21, replace(CONE, ra=(90, 96)))
    sample_covariance([*surveys(), *others, turned])
    with pytest.warns(PairspecWarning, match=r"place on the sky = RA 9\d"):
        block_for(turned, sample_covariance(surveys()))


def test_the_margins_hold_the_scatter_of_sparse_clustered_mocks():
    """Each has about 150 galaxies in groups of six, and its randoms take their distances."""
    cone, model = replace(CONE, densities=(2e-4, 2e-4)), Clusters(density=3e-5)
    method, rng, described = survey(0).method, np.random.default_rng(0), []
    for seed in range(150):
        data, directions = (
            model.sample(cone, seed),
            cone.line_of_sight(cone.randoms(2, seed).positions),
        )
        distances = rng.choice(np.linalg.norm(data.positions, axis=1), (len(directions), 1))
        roles = {"data": data.summary, "randoms": Catalog(directions * distances).summary}
        described.append((f"mock {seed}", facts_of(method, roles)))
    compare(SUITE, *described)
    compare(RESULT, *described)


def test_the_margins_are_narrow_for_a_large_survey():
    def facts(cone):
        randoms = cone.randoms(0.2).summary
        roles = {"data": replace(randoms, size=10**6), "randoms": randoms}
        return "a survey", facts_of(survey(0).method, roles)

    cone = replace(CONE, ra=(0, 60), dec=(0, 40))
    compare(RESULT, facts(cone), facts(replace(cone, ra=(0, 54), densities=(7e-4, 5e-4))))
    for change, fact in (({"ra": (10, 50)}, "radius"), ({"redshifts": (0.2, 0.245)}, "distances")):
        with pytest.warns(PairspecWarning, match=fact):
            compare(RESULT, facts(cone), facts(replace(cone, **change)))


def test_a_joint_covariance_needs_its_mocks_in_one_order():
    power = boxes()
    xi = [correlation_function(x, r="4,10", ells=0) for x in boxes(range(5))]
    sample_covariance({"P": power, "xi": xi[:4]})
    for rows, name in (([1, 2, 3, 0], "a"), ([0, 1, 3, 2], "c"), ([0, 1, 2, 4], "d")):
        parts = {"P": power, "xi": [xi[i] for i in rows]}
        with pytest.raises(InputError, match=f"mock {name} of P and mock {name} of xi are diff"):
            sample_covariance(parts, "abcd")
        with pytest.raises(InputError, match="in the same order"):
            join([sample_covariance({x: y}) for x, y in parts.items()])


def test_a_joint_covariance_takes_any_methods_and_samples():
    wp = {"rp": "4,12", "pi_max": 10, "pi_bins": 1}
    shifted = [
        power_spectrum(Catalog(data.positions + 1), randoms, shifted=CONE.randoms(4, 50), **BINS)
        for data, randoms in (catalogs(seed, CONE, False) for seed in range(2))
    ]
    parts = {
        "P": surveys(range(2)),
        "cut": surveys(range(2), theta_cut=0.1),
        "graded": surveys(range(2), graded=True),
        "south": surveys(range(2), SOUTH),
        "reconstructed": shifted,
        "wp": [pairspec.projected_correlation(*catalogs(x, CONE, False), **wp) for x in range(2)],
    }
    joint = sample_covariance(parts)
    for name in ("P", "cut", "south", "reconstructed"):
        block_for(parts[name][0], joint, name)
    with pytest.warns(PairspecWarning, match="place on the sky"):
        block_for(survey(0), joint, "south")


def test_a_theory_is_compared_with_mocks_of_its_own_sample():
    theory_covariance(box_theory(), **BINS, alpha=1, compare=sample_covariance(boxes(los="x")))
    with pytest.warns(PairspecWarning, match="the theory has box = 80 .* the compared P has 100"):
        theory_covariance(box_theory(), **BINS, compare=sample_covariance(boxes(side=100)))
    with pytest.raises(InputError, match="tracers = 1, but the compared P has 2"):
        theory_covariance(box_theory(), **BINS, compare=sample_covariance(map(cross, range(2))))


def test_a_theory_of_two_tracers_describes_each_pair():
    first, second = points(0), points(1, density=6e-3)
    xi = dict.fromkeys(["11", "12", "22"], xi_model)
    joint = theory_covariance(first, data2=second, box=80, xi=xi, **BINS, alpha=3)
    between = power_spectrum(first, data2=second, box=80, **BINS)
    for name, result in {"P_11": box(0), "P_12": between, "P_22": box(1, density=6e-3)}.items():
        block_for(result, joint, name)
    with pytest.raises(InputError, match="tracers = 2, but the covariance has 1"):
        block_for(between, joint, "P_11")
    with pytest.warns(PairspecWarning, match="galaxies"):
        block_for(box(0), joint, "P_22")


def test_several_regions_are_one_sample():
    suite = sample_covariance([both_regions(seed) for seed in range(2)])
    omegas = [
        theory_covariance(*catalogs(0, x, False), xi=xi_model, noise=10, **BINS).omega
        for x in (CONE, SOUTH)
    ]
    requests = {"P": Request(PowerEstimator.of(survey(0)))}
    whole = theory(combine_omegas(omegas), requests, 1, suite)
    assert whole.blocks["P"].catalogs == both_regions(0).catalogs
    for covariance in (suite, whole):
        block_for(both_regions(1), covariance)
        with pytest.warns(PairspecWarning, match="radius on the sky"):
            block_for(survey(1), covariance)
    block_for(survey(9, los="firstpoint"), theory(omegas[0], requests))

    # A resumed folder may hold the Ω of one region from an older release.
    omegas[1] = replace(omegas[1], los=None, randoms=None)
    block_for(both_regions(1), theory(combine_omegas(omegas), requests, 1, suite))


def test_regions_need_one_cosmology_and_one_method():
    north = survey(0).counts
    with pytest.warns(PairspecWarning, match=r"region 1 has cosmology = .*0\.31.* 2 has .*0\.29"):
        combine_regions([north, survey(9, ELSEWHERE["cosmology"]).counts])
    with pytest.raises(InputError, match="los = midpoint, but region 2 has firstpoint"):
        combine_regions([north, survey(9, los="firstpoint").counts])


def test_fits_and_exports_compare_the_result_with_its_covariance(tmp_path):
    larger = sample_covariance(boxes(range(10), side=100))
    with pytest.warns(PairspecWarning, match="box = 80 .* but the covariance has 100"):
        pairspec.export(box(0), larger, tmp_path / "a.txt")
    with pytest.warns(PairspecWarning, match="box = 80"):
        fit([box(0)], larger)
    save(larger, tmp_path / "a.txt")
    with pytest.raises(InputError, match=r"holds only the numbers: give the \.h5 file"):
        load(tmp_path / "a.txt")


@cache
def window(r0):
    return pairspec.window_matrix(box(0, r0=r0))


def fit(results, covariance, **options):
    def model(k, mu, a):
        return a * MODEL.power(k, mu)

    options["window"] = [window(x.r0[0]) for x in results]
    return pairspec.fit_model(results, covariance, model, start={"a": 1}, ells=0, **options)


def test_results_that_are_fitted_together():
    seeds, names = range(10), ["a", "b"]
    same = sample_covariance({"a": boxes(seeds), "b": boxes(seeds, r0=8)})
    fit([box(0), box(0, r0=8)], same)
    with pytest.warns(PairspecWarning, match="the result for a has fingerprint = .* result for b"):
        fit([box(0), replace(box(0, r0=8), counts=box(1, r0=8).counts)], same)
    apart = sample_covariance({"a": boxes(seeds), "b": boxes(range(10, 20))})
    fit([box(0), box(10)], apart, block=names)


def test_what_older_files_lack_is_never_a_difference():
    suite = sample_covariance(boxes(side=100, los="x"))
    old = replace(suite, blocks={"P": as_old(suite.blocks["P"])})
    assert old.blocks["P"].method is None
    for result in (box(0), cross(0), survey(0)):
        block_for(result, old)
    theory_covariance(box_theory(), **BINS, alpha=1, compare=old)
    with pytest.raises(InputError, match="theta_cut"):
        block_for(survey(0, theta_cut=0.1), old)

    # A resumed folder adds new counts to old ones.
    new = survey(0).counts
    dd, rest = (
        replace(new, tables={x: new.tables[x] for x in terms}, coverage=dict.fromkeys(terms, 1.0))
        for terms in (["DD"], ["DR", "RR"])
    )
    counts = replace(dd, randoms=None) + without_outlines(rest)
    result = power_spectrum(counts, **BINS, phi="quadratic")
    block_for(survey(9), sample_covariance([result, *surveys(range(1, 3))]))
    assert not combine_regions([counts, survey(0, SOUTH).counts]).catalogs["randoms"].outline
    omega = box_theory().omega
    older = {"1": replace(omega.catalogs["1"], outline=None)}
    assert (omega + replace(omega, catalogs=older, streams=("other",))).catalogs == older

    # An old first mock does not hide a difference between later ones.
    with pytest.warns(PairspecWarning, match="mock 1 has distances"):
        sample_covariance([result, survey(1), survey(9, ELSEWHERE["distances"])])


def test_two_methods_alone_can_be_compared():
    ours = Method(None, "midpoint", "counted")
    compare(LIKE, ("a", facts_of(ours)), ("b", facts_of(replace(ours, dr="mesh"))))
    with pytest.raises(InputError, match="a has bitweights = False, but b has True"):
        compare(
            LIKE, ("a", facts_of(ours)), ("b", facts_of(replace(ours, treatments=("bitweights",))))
        )


def test_the_manual_has_the_table_of_differences():
    page = (ROOT / "docs/covariance.md").read_text()
    for fact, (refused, doubted, _) in DIFFERENCES.items():
        cells = ["refused" if x in refused else "warns" if x in doubted else "" for x in Use]
        row = re.search(rf"^\| `{fact}`[^|]*\|(.*)\|$", page, re.MULTILINE)
        assert [x.strip() for x in row[1].split("|")] == cells, fact
