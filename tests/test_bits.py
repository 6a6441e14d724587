"""Reading bits, parent samples and angular upweights; DESI's recipes; and the mock fibres."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import suites
from astropy.table import Table
from samples import small_survey
from scipy.spatial import KDTree

import pairspec
from pairspec import BitWeights, Catalog, InputError, PairspecWarning, read_catalog
from pairspec.catalog.cosmology import spherical
from pairspec.catalog.points import joined
from pairspec.files.angular_files import as_upweights
from pairspec.mocks import Clusters, Cone, Fibres

DATA, RANDOMS = small_survey()
XYZW = dict(zip(["x", "y", "z", "weight"], DATA.T, strict=True))


def words(kind, columns, seed=0):
    """Random integers, with the extremes that a float or an absolute value would spoil."""
    limits = np.iinfo(kind)
    values = np.random.default_rng(seed).integers(
        limits.min, limits.max, (len(DATA), columns), kind, True
    )
    values[:3] = np.array([limits.min, limits.max, -1 if limits.min else 0], kind)[:, None]
    return values


def individual(values):
    length = 8 * values.itemsize
    counts = [sum((x % 2**length).bit_count() for x in row) for row in values.tolist()]
    return (length * values.shape[1] + 1) / (1 + np.array(counts))


def write(path, columns):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    elif path.suffix == ".parquet":
        lists = {x: pa.array(list(y)) if y.ndim == 2 else y for x, y in columns.items()}
        pa.parquet.write_table(pa.table(lists), path)
    elif path.suffix == ".npy":
        np.save(path, Table(columns).as_array())
    elif path.suffix == ".npz":
        np.savez(path, **columns)
    else:
        Table(columns).write(path, format="ascii.csv" if path.suffix == ".csv" else None)
    return path


@pytest.mark.parametrize("suffix", [".fits", ".h5", ".parquet", ".npy", ".npz", "memory"])
@pytest.mark.parametrize(
    ("kind", "columns"),
    [(np.int64, 2), (np.uint64, 3), (np.int32, 5), (np.int64, 1), (np.uint8, 16)],
)
def test_arrays_of_bits_in_every_format(suffix, kind, columns, tmp_path):
    values = words(kind, columns)
    table = XYZW | {"BITWEIGHTS": values if columns > 1 else values[:, 0]}
    source = table if suffix == "memory" else write(tmp_path / f"a{suffix}", table)
    catalog, kept = (
        read_catalog(source, bitweights="bitweights", select="x < 190"),
        DATA[:, 0] < 190,
    )
    assert catalog.bitweights.settings.length == 8 * values[0].nbytes
    np.testing.assert_allclose(catalog.weights, (DATA[:, 3] * individual(values))[kept])
    np.testing.assert_array_equal(catalog.bitweights.words, BitWeights(values[kept]).words)


def test_text_keeps_every_bit_and_never_guesses_their_number(tmp_path):
    long, short = words(np.int64, 2), words(np.int32, 2)
    for values in (long, short):
        path = write(
            tmp_path / f"{values.itemsize}.csv", XYZW | {"a": values[:, 0], "b": values[:, 1]}
        )
        runs = {"nrealizations": 65} if values is short else {}
        catalog = read_catalog(path, bitweights="a, b", **runs)
        np.testing.assert_array_equal(catalog.bitweights.words, BitWeights(values).words)
    with pytest.raises(InputError, match="does not state how many bits"):
        read_catalog(path, bitweights="a,b")


def test_booleans_have_one_bit_each():
    bits = np.random.default_rng(0).random((len(DATA), 11)) < 0.8
    for table, names in (
        (XYZW | {"b": bits}, "b"),
        (XYZW | {f"b{i}": x for i, x in enumerate(bits.T)}, [f"b{i}" for i in range(11)]),
    ):
        catalog = read_catalog(table, bitweights=names)
        np.testing.assert_allclose(catalog.weights, DATA[:, 3] * 12 / (1 + bits.sum(axis=1)))


@pytest.mark.parametrize("suffix", [".fits", ".h5", ".txt", ".npy"])
def test_a_written_catalogue_keeps_its_bits(suffix, tmp_path):
    catalog = Catalog(DATA[:, :3], DATA[:, 3], bitweights=words(np.int64, 2))
    pairspec.write_catalog(catalog, path := tmp_path / f"a{suffix}")
    again = read_catalog(path, bitweights="BITWEIGHTS")
    np.testing.assert_array_equal(again.bitweights.words, catalog.bitweights.words)
    for each in (again, read_catalog(path, weight="weight * iip")):
        np.testing.assert_allclose(each.weights, catalog.weights)


def test_bad_bits_are_refused(tmp_path):
    two, one = (XYZW | {"x": DATA[:, 0] + x, "b": words(np.int64, x)} for x in (2, 1))
    ragged = pa.table(XYZW | {"b": [[1] * (1 + i % 2) for i in range(len(DATA))]})
    for source, options, message in [
        ([two, one], {}, "bits of unequal length, 128 and 64"),
        (ragged, {}, "unequal length"),
        (XYZW | {"b": words(np.int64, 1).astype(float)}, {}, "floats lose bits"),
        (XYZW | {"b": np.ma.masked_less(words(np.int64, 1), 0)}, {}, "masked"),
        (two, {"nrealizations": 65}, "must have from nalways = 0 to nrealizations − noffset = 64"),
        (two, {"bitweights": "c"}, "bitweights: .* no column 'c'"),
        (two, {"bitweights": None, "noffset": 0}, "noffset is a setting of PIP weights"),
        (two, {"preset": "boss"}, "holds the completeness"),
    ]:
        with pytest.raises(InputError, match=message):
            read_catalog(source, **{"bitweights": "b"} | options)
    many = {x: np.tile(y, 3) + np.arange(1200) for x, y in XYZW.items()}
    with pytest.warns(PairspecWarning, match="only 11 of the 64 bits"):
        read_catalog(many | {"b": np.arange(1200)}, bitweights="b")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1 2\n1 1\n", {"DD": 2, "DR": 2}),
        ("theta_arcmin A\n6 2\n60 1\n", {"DD": 2, "DR": 2}),
        ("DR,theta [arcmin],RD\n4,6,5\n1,60,1\n", {"DR": 4, "RD": 5}),
        ("# theta_low theta_high theta corr\n0 0.5 0.1 2\n0.5 2 1 1\n", {"DD": 2, "DR": 2}),
        ("# theta_DD DD theta_DR DR\n0.1 2 0.1 4\n1 1 1 1\n", {"DD": 2, "DR": 4}),
    ],
)
def test_tables_of_upweights(text, expected, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    table = as_upweights(tmp_path / "a.txt")
    assert {term: values[0] for term, values in table.values.items()} == expected
    for nodes in table.theta.values():
        np.testing.assert_allclose(nodes, [0.1, 1])


@pytest.mark.parametrize(
    "text",
    [
        "0.1 0.2 4\n0.2 1 1\n",
        "theta DD D_R\n0.1 2 4\n1 1 1\n",
        "# pairspec_product = wp\n0.1 2\n1 1\n",
    ],
)
def test_unclear_tables_of_upweights_are_refused(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=r"need the columns|another result"):
        as_upweights(tmp_path / "a.txt")


def test_bits_with_unusual_settings_warn(tmp_path):
    with pytest.warns(PairspecWarning, match="is 256, but the bitweights have only 128"):
        BitWeights(words(np.int64, 2), nrealizations=257)
    catalog = Catalog(
        DATA[:, :3], bitweights=BitWeights(words(np.int32, 1), normalization="counter")
    )
    with pytest.warns(
        PairspecWarning, match="read it with nrealizations = 33, normalization = counter"
    ):
        pairspec.write_catalog(catalog, tmp_path / "a.fits")
    again = read_catalog(tmp_path / "a.fits", bitweights="BITWEIGHTS", nrealizations=33)
    np.testing.assert_allclose(again.weights, catalog.weights)


# Fibres and DESI

COSMOLOGY = pairspec.Cosmology(0.315)
CAPS = {
    name: Cone((ra, ra + 5), (0, 5), (0.38, 0.62), (4e-4, 4e-4), COSMOLOGY)
    for name, ra in {"NGC": 150, "SGC": 10}.items()
}


def test_fibres_lose_close_pairs_alone():
    parent = Clusters().sample(CAPS["NGC"])
    directions = parent.positions / np.linalg.norm(parent.positions, axis=1, keepdims=True)
    is_alone = KDTree(directions).query(directions, 2)[0][:, 1] > np.radians(0.05)
    observed = Fibres(revisited=0).observe(parent)
    rows = KDTree(parent.positions).query(observed.positions)[1]
    assert set(np.flatnonzero(is_alone)) < set(rows)
    np.testing.assert_array_equal(observed.bitweights.set_bits == 128, is_alone[rows])
    assert not KDTree(directions[rows]).query_pairs(np.radians(0.05))
    assert observed.weights.sum() == pytest.approx(parent.weights.sum(), rel=0.03)


def test_a_wrong_parent_or_narrow_bins_warn():
    cone, other = CAPS.values()
    parent, randoms, wide = Clusters().sample(cone), cone.randoms(3), {"theta": "0.1:0.5:0.2"}
    observed, whole = (
        Fibres(revisited=0).observe(parent),
        joined([parent, Clusters().sample(other)]),
    )
    for data, targets, options, message in [
        (parent, observed, wide, "which must hold all targets"),
        (observed, whole, wide, "lies outside the footprint"),
        (observed, parent, {}, r"up to θ = 0\.05°.* use wider bins"),
    ]:
        with pytest.warns(PairspecWarning, match=message):
            pairspec.angular_upweights(data, targets, randoms, **options)


def desi_table(catalog, seed):
    ra, dec, distance = spherical(catalog.positions)
    columns = {
        "RA": ra,
        "DEC": dec,
        "Z": COSMOLOGY.redshift(distance),
        "WEIGHT_FKP": 1 / (1 + 1e4 * catalog.nbar),
    }
    columns["WEIGHT_SYS"], columns["WEIGHT_ZFAIL"] = np.random.default_rng(seed).uniform(
        0.9, 1.1, (2, len(ra))
    )
    columns["FRAC_TLOBS_TILES"] = 1.0 * (ra % 5 > 0.1)
    columns["WEIGHT"] = columns["WEIGHT_SYS"] * columns["WEIGHT_ZFAIL"]
    if bits := catalog.bitweights:
        columns |= {
            "BITWEIGHTS": bits.words.view(np.int64),
            "WEIGHT": columns["WEIGHT"] * bits.individual,
        }
    return Table(columns, meta={"EXTNAME": "LSS"})


def desi_files(folder, mocks=0):
    """Writes the files of docs/desi.md. Returns the parent sample and its fibred targets."""
    (folder / "mocks").mkdir()
    parents = [Clusters().sample(cone, seed) for seed, cone in enumerate(CAPS.values())]
    fibred = list(map(Fibres().observe, parents))
    for (cap, cone), observed in zip(CAPS.items(), fibred, strict=True):
        for id_ in range(mocks):
            desi_table(Clusters().sample(cone, 10 + id_), id_).write(
                folder / f"mocks/LRG_{cap}_{id_}.dat.fits"
            )
        for name in (f"mocks/LRG_{cap}.ran.fits", f"LRG_{cap}_0_clustering.ran.fits"):
            desi_table(cone.randoms(8, len(name)), 0).write(folder / name)
        desi_table(observed, 1).write(folder / f"LRG_{cap}_clustering.dat.fits")
    parent, observed = joined(parents), joined(fibred)
    rows = KDTree(parent.positions).query(observed.positions)[1]
    full = Table(spherical(parent.positions)[:2], names=["RA", "DEC"], meta={"EXTNAME": "LSS"})
    full["Z_not4clus"], full["WEIGHT_ZFAIL"] = 999999.0, 1.0
    full["LOCATION_ASSIGNED"] = np.isin(np.arange(len(parent)), rows)
    full["BITWEIGHTS"] = np.zeros((len(parent), 2), np.int64)
    full["BITWEIGHTS"][rows] = observed.bitweights.words.view(np.int64)
    full.write(folder / "LRG_full_HPmapcut.dat.fits")
    return parent, observed


def test_one_full_catalogue_gives_each_region_its_upweights(command, tmp_path):
    desi_files(tmp_path)
    catalogs = {
        "data": "LRG_{region}_clustering.dat.fits",
        "randoms": "LRG_{region}_0_clustering.ran.fits",
    }
    options = {"preset": "desi", "omega_m": 0.315, "bitweights": "BITWEIGHTS"}
    catalogs |= options | {"regions": list(CAPS), "parent": "LRG_full_HPmapcut.dat.fits"}
    suites.work(
        {
            "catalogs": catalogs,
            "upweight_bins": "log:0.02:1:5",
            "wp": {"p": {"rp": "5,10", "pi_max": 10}},
        }
    )
    randoms = ["--randoms=LRG_SGC_0_clustering.ran.fits"]
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    status, messages = command(
        "upweights", catalogs["parent"], *randoms, *flags, "--theta=log:0.02:1:5", "-o", "a.txt"
    )
    assert (status, "warning" in messages) == (0, False)
    np.testing.assert_allclose(
        np.loadtxt("results/upweights/data/SGC.txt"), np.loadtxt("a.txt"), rtol=1e-6
    )


def test_the_recipes_of_the_desi_preset(tmp_path):
    parent, observed = desi_files(tmp_path)
    options = {"preset": "desi", "omega_m": 0.315, "bitweights": "BITWEIGHTS"}
    for name, is_randoms in (
        ("LRG_NGC_clustering.dat.fits", False),
        ("LRG_NGC_0_clustering.ran.fits", True),
    ):
        rows = Table.read(tmp_path / name)
        weights = rows["WEIGHT_FKP"] * (1 if is_randoms else rows["WEIGHT"])  # which holds u
        catalog = read_catalog(tmp_path / name, **options, randoms=is_randoms)
        np.testing.assert_allclose(catalog.weights, weights[rows["FRAC_TLOBS_TILES"] > 0])
        assert str(catalog.summary.pip).endswith("None" if is_randoms else "counter")

    full = tmp_path / "LRG_full_HPmapcut.dat.fits"
    everything, fibred = (read_catalog(full, preset="desi", targets=x) for x in ("all", "fibred"))
    np.testing.assert_allclose(
        everything.positions * spherical(parent.positions)[2][:, None], parent.positions
    )
    np.testing.assert_array_equal(everything.weights, 1)
    np.testing.assert_allclose(fibred.weights, observed.bitweights.individual)
    assert not fibred.bitweights
    assert read_catalog(full, **options, targets="fibred").summary.pip.normalization == "counter"


def test_small_scales_without_a_remedy_warn(tmp_path):
    desi_files(tmp_path)
    names = {"LRG_NGC_clustering.dat.fits": False, "LRG_NGC_0_clustering.ran.fits": True}
    both = [
        read_catalog(tmp_path / x, COSMOLOGY, preset="desi", randoms=y) for x, y in names.items()
    ]
    for function, request in [
        (pairspec.power_spectrum, {"r0": 30, "k": "0.1,0.5"}),
        (pairspec.correlation_function, {"r": "5,30"}),
        (pairspec.projected_correlation, {"rp": "5,10", "pi_max": 10}),
    ]:
        with pytest.warns(PairspecWarning, match="has BITWEIGHTS, so fibre collisions"):
            function(*both, **request)
        function(*both, **request, theta_cut=0.05)
    pairspec.power_spectrum(*both, r0=30, k="0.1,0.2")
    pairspec.correlation_function(*both, r="20,30")


@pytest.mark.filterwarnings("ignore:.*upweights are noisy")
def test_desi_upweights_of_one_cap_with_full_randoms(command, tmp_path):
    """The full randoms have no redshifts, and all targets have the weight WEIGHT_FKP_NTILE."""
    desi_files(tmp_path)
    full, randoms = (
        Table.read(x) for x in ("LRG_full_HPmapcut.dat.fits", "mocks/LRG_SGC.ran.fits")
    )
    randoms = randoms["RA", "DEC"]
    for table, name in ((full, "full.fits"), (randoms, "ran.fits")):
        table["WEIGHT_FKP_NTILE"] = 1 + (table["DEC"] * 10) % 1
        table.write(name)
    options = "--randoms", "ran.fits", "--preset", "desi", "--theta", "log:0.03:1:4"
    assert command("upweights", "full.fits", *options, "-o", "a.txt")[0] == 0

    def read(table, targets):
        rows = np.abs(table["RA"] - randoms["RA"].mean()) < 10
        return read_catalog(table[rows], targets=targets, preset="desi", weight=weights[targets])

    weights = {
        "all": "WEIGHT_FKP_NTILE",
        "fibred": "WEIGHT_FKP_NTILE * where(LOCATION_ASSIGNED, 1, 0)",
    }
    catalogs = read(full, "fibred"), read(full, "all"), read(randoms, "all")
    assert len(catalogs[1]) < len(full)
    expected = pairspec.angular_upweights(*catalogs, theta="log:0.03:1:4")
    for term, values in as_upweights("a.txt").values.items():
        np.testing.assert_allclose(values, expected.values[term], rtol=1e-5)
