"""The workflow gives what the API does, for histograms, weights of pairs and shifted randoms."""

import numpy as np
import pytest
import weighted
from samples import CORNER, clumpy
from suites import FINE, LOCAL, mock, plan_of, randoms, run, survey, work, write

import pairspec
from pairspec import Catalog, InputError, load
from pairspec.files.angular_files import as_upweights

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(random pairs|upweights are noisy|no precision matrix|finer than the mesh)"
)

WP, WEDGES = {"rp": [2, 8, 21, 25], "pi_max": 12}, {"s": "4:24:10", "wedges": 2}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_same(path, expected):
    scale = np.abs(expected.vector).max()
    np.testing.assert_allclose(
        load(f"results/{path}.h5").vector, expected.vector, rtol=0, atol=1e-6 * scale
    )


def with_bits(ids="ab"):
    """Writes mocks with bits and their parents. Returns the first mock and its parent."""
    for seed, id_ in enumerate(ids):
        rows = mock(seed, 700)
        catalog = Catalog(
            rows[:600, :3], rows[:600, 3], bitweights=weighted.random_bits(600, 64, seed)
        )
        pairspec.write_catalog(catalog, f"mock_{id_}.fits")
        write(".", **{f"parent_{id_}": rows})
    write(".", randoms=randoms())
    return pairspec.read_catalog("mock_a.fits", bitweights="BITWEIGHTS"), mock(0, 700)


PIP = {"mocks": "mock_{id}.fits", "randoms": "randoms.txt", "bitweights": "BITWEIGHTS"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", [{"chunks": 3}, {"mesh": True, "mesh_cell": 8}, {"graded": True, "los": "firstpoint"}]
)
def test_every_remedy(how):
    data, parent = with_bits()
    config = {
        "catalogs": PIP | {"parent": "parent_{id}.txt"},
        "theta_cut": 0.1,
        "subsets": 4,
        **how,
    }
    work(config | {"spectra": {"fine": FINE}, "wp": {"p": WP}, "xi_wedges": {"w": WEDGES}})
    table = pairspec.angular_upweights(data, parent, randoms())
    np.testing.assert_allclose(
        as_upweights("results/upweights/a.txt").values["DR"], table.values["DR"]
    )
    options = {"theta_cut": 0.1, "subsets": 4, "angular_weights": table, "los": how.get("los")}
    moments = options | {x: y for x, y in how.items() if x != "chunks"}
    assert_same("power/fine/a", pairspec.power_spectrum(data, randoms(), **FINE, **moments))
    assert_same("wp/p/a", pairspec.projected_correlation(data, randoms(), **WP, **options))
    assert_same("xi-wedges/w/a", pairspec.xi_wedges(data, randoms(), **WEDGES, **options))


def test_what_is_counted_again():
    with_bits()
    np.savetxt("table.txt", [[0.1, 2], [1, 1]])
    config = {"catalogs": PIP | {"angular_weights": "table.txt"}, "spectra": {"fine": FINE}}
    work(config)
    config |= {"wp": {"p": WP}, "xi_rppi": {"same": WP}}
    assert [x.split("/bins")[0] for x in work(config)] == [
        "DD/a",
        "DD/b",
        "DR/a",
        "DR/b",
        "RR/shared",
    ]
    assert work(config | {"power_wedges": {"w": FINE}}) == []
    again = work(config | {"wp": {"p": WP | {"rp": [3, 9]}}})
    assert ["/bins" in x for x in again] == [True] * 5
    np.savetxt("table.txt", [[0.1, 3], [1, 1]])
    assert {x[:2] for x in work(config)} == {"DD", "DR"}


@pytest.mark.slow
@pytest.mark.parametrize("box", [None, 100])
def test_shifted_randoms_of_two_tracers_and_odd_multipoles(box):
    files = survey(".", "ab") | write(".", randoms2=randoms(7))
    for seed, id_ in enumerate("ab"):
        shifted = {
            f"{x}_{id_}": clumpy(1200, 100, 20 + 2 * seed + i, CORNER, scale=4)
            for i, x in enumerate(["s1", "s2"])
        }
        files |= write(".", **shifted, **{f"second_{id_}": mock(10 + seed)})
    catalogs = {
        "mocks": "mock_{id}.txt",
        "mocks2": "second_{id}.txt",
        "shifted": "s1_{id}.txt",
        "shifted2": "s2_{id}.txt",
    }
    catalogs |= {"box": box} if box else {"randoms": "randoms.txt", "randoms2": "randoms2.txt"}
    odd = FINE | {"ells": [0, 1]}
    spectra = {"cross": odd, "second": FINE | {"tracers": [2, 2]}}
    counted = work({"catalogs": catalogs, "spectra": spectra, "wp": {"p": WP}, "chunks": 2})
    assert sum(x.startswith("R1R2/shared") for x in counted) == (0 if box else 4)

    second = {
        "data2": files["second_b"],
        "shifted2": files["s2_b"],
        "randoms2": None if box else files["randoms2"],
    }
    given = {
        "data": files["mock_b"],
        "shifted": files["s1_b"],
        "randoms": None if box else files["randoms"],
        "box": box,
    }
    assert_same("power/cross/b", pairspec.power_spectrum(**given, **second, **odd))
    assert_same("wp/p/b", pairspec.projected_correlation(**given, **second, **WP))
    alone = {name.removesuffix("2"): x for name, x in second.items()}
    assert_same("power/second/b", pairspec.power_spectrum(**alone, box=box, **FINE))


def test_histograms_alone_in_regions():
    regions = {
        "N": (mock(0), randoms()),
        "S": (mock(1) * [-1, 1, 1, 1], randoms(3) * [-1, 1, 1, 1]),
    }
    for name, (data, rows) in regions.items():
        write(".", **{f"data_{name}": data, f"randoms_{name}": rows})
    catalogs = {
        "data": "data_{region}.txt",
        "randoms": "randoms_{region}.txt",
        "regions": ["N", "S"],
    }
    counted = work({"catalogs": catalogs, "wp": {"p": WP}})
    assert all("/bins-" in name for name in counted)
    each = [pairspec.projected_correlation(*x, **WP).counts for x in regions.values()]
    assert_same("wp/p/data", pairspec.projected_correlation(pairspec.combine_regions(each), **WP))


@pytest.mark.slow
@pytest.mark.parametrize("batches", [0, 15])
def test_under_snakemake_with_mpi(folder, batches):
    data, _ = with_bits("abc")
    shifted = write(
        ".", **{f"s_{x}": clumpy(1200, 100, 20 + i, CORNER, scale=4) for i, x in enumerate("abc")}
    )
    config = {
        "catalogs": PIP | {"parent": "parent_{id}.txt", "shifted": "s_{id}.txt"},
        "theta_cut": 0.1,
    }
    config |= {"wp": {"p": WP}, "ranks": 2, "batch_minutes": batches, "subsets": 2}
    if batches:
        config |= {
            "spectra": {"fine": FINE},
            "power_wedges": {"pw": FINE},
            "joint": {"both": ["fine", "p"]},
        }
        config |= {
            "xi_smu": {
                "map": {"s": "4:24:10", "mu_bins": 4},
                "large": {"s": "0:25:0.25", "mu_bins": 200},
            }
        }
        config |= {"jackknife": 5, "export": ["lsstypes", "pycorr", "text"]}
    done = run(folder, config, *LOCAL)
    assert done.returncode == 0, done.stderr
    options = {
        "theta_cut": 0.1,
        "subsets": 2,
        "shifted": shifted["s_a"],
        "angular_weights": "results/upweights/a.txt",
    }
    expected = pairspec.projected_correlation(data, randoms(), **WP, **options)
    assert_same("wp/p/a", expected)
    np.testing.assert_allclose(
        load("results/covariance/p/sample.h5").samples[0], expected.vector, rtol=1e-5
    )
    if batches:
        knife = pairspec.jackknife_covariance(data, randoms(), regions=5, **WP, **options)
        np.testing.assert_allclose(
            load("results/covariance/p/jackknife.h5").covariance, knife.covariance, rtol=1e-4
        )
        for name in (
            "export/lsstypes/fine.h5",
            "export/pycorr/large.npy",
            "plots/large.png",
            "plots/map/chi2.png",
        ):
            assert (folder / "results" / name).exists()


@pytest.mark.parametrize(
    ("catalogs", "more", "message"),
    [
        ({"shifted": "s.txt"}, {}, "the path needs {id}"),
        ({"shifted": "s_{id}.txt"}, {"mesh": True}, "mesh is only for randoms that are not"),
        ({"shifted": "s_{id}.txt", "data": "mock_a.txt"}, {}, "give its shifted in for_data"),
        (
            {"shifted": "s_{id}.txt", "data": "mock_a.txt", "for_data": {"shifted": []}},
            {},
            "needs catalogs.shifted",
        ),
        (
            {"parent": "p{id}.txt", "angular_weights": "a.txt"},
            {},
            "either angular_weights or parent",
        ),
        ({"randoms": [], "box": 100}, {"theta_cut": 0.1}, "a periodic box has none"),
        (
            {"preset": "desi", "data": "mock_a.txt", "for_data": {"bitweights": "B"}},
            {},
            "bitweights bears on the randoms",
        ),
        ({}, {"theta_cut": 0.1, "theory": {"integrals": "omega"}}, "do not describe .* theta_cut"),
        ({}, {"theta_cut": 0.1, "bispectra": {"b": FINE}}, "theta_cut is for pairs"),
        ({}, {"spectra": {"odd": FINE | {"ells": [1]}}}, "odd ones need two"),
        ({}, {"spectra": {}, "wp": {"p": WP}, "theory": True}, "theory is for the even multipoles"),
        ({}, {"bitweights": "B"}, "it belongs under catalogs"),
        ({}, {"export": "pycorr"}, "pycorr takes none"),
    ],
)
def test_refusals(catalogs, more, message):
    survey(".", "ab")
    config = {
        "catalogs": {"mocks": "mock_{id}.txt", "randoms": "randoms.txt"} | catalogs,
        "spectra": {"fine": FINE},
    }
    with pytest.raises(InputError, match=message):
        plan_of(config | more)
