"""Reconstruction recovers known Zel'dovich fields, and its files keep what the originals hold."""

import sys

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table
from pyarrow import parquet
from samples import CORNER, clumpy, uniform

import pairspec
from pairspec import Catalog, Cosmology, InputError, PairspecWarning, read_catalog, reconstruct
from pairspec.api.reconstruction import reconstruction_of
from pairspec.catalog.cosmology import spherical
from pairspec.mocks import Cone, Haloes
from pairspec.mocks.field import SmoothField
from pairspec.mocks.spectrum import smooth_power

BOX = np.array([240.0, 320.0, 200.0])
SETTINGS = {"bias": 2, "growth_rate": 0.8}
FLAGS = "--bias", 2, "--growth-rate", 0.8
COSMOLOGY = Cosmology(0.31)


def rms(vectors):
    return np.sqrt(np.mean(np.sum(vectors**2, axis=1)))


def lattice(corner, sides, step):
    axes = (
        x + step * (np.arange(round(y / step)) + 0.5) for x, y in zip(corner, sides, strict=True)
    )
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)


def waves(x, smoothing=0):
    """δ and Ψ of some plane waves, in closed form. They are weak, so linear theory holds."""
    delta, psi = 0, 0
    for phase, mode in enumerate([(1, 0, 0), (0, 2, 1), (2, -1, 2), (1, 3, 0), (0, 0, 3)]):
        k = 2 * np.pi * np.array(mode) / BOX
        size = 0.002 * np.exp(-(k @ k) * smoothing**2 / 2)
        delta += size * np.cos(x @ k + phase)
        psi -= size * np.sin(x @ k + phase)[:, None] * k / (k @ k)
    return delta, psi


@pytest.mark.parametrize(
    ("los", "bias", "growth", "convention", "corner"),
    [("z", 2, 0.8, "recsym", 0), ("x", 0.7, 0.95, "reciso", -0.5), ("y", 1, 0, "recsym", 0)],
)
def test_a_box_gives_the_closed_form(los, bias, growth, convention, corner):
    start, sight = lattice(corner * BOX, BOX, 8), np.eye(3)["xyz".index(los)]
    delta, psi = waves(start)
    data = Catalog(start + psi * (1 + growth * sight), 1 + (bias - 1) * delta)
    options = {"bias": bias, "growth_rate": growth, "convention": convention, "smoothing": 12}
    options |= {"box": BOX, "los": los}
    reconstruction, _ = reconstruction_of(data, None, options)
    smooth = waves(start, 12)[1]
    for are_randoms in (False, True):
        expected = smooth * (1 + growth * sight * (not are_randoms or convention == "recsym"))
        found = start - reconstruction.moved(start, are_randoms)
        assert rms(found - expected) < 0.01 * rms(expected)  # the second order is 0.5%

    moved, shifted = reconstruct(data, **options, random_factor=2)
    np.testing.assert_array_equal(moved.weights, data.weights)
    assert len(shifted) == 2 * len(data)
    assert np.abs(shifted.positions / BOX - corner - 0.5).max() <= 0.5


def in_cone(x):
    ra, dec, distance = spherical(x)
    return x_within(ra, 20, 50) & x_within(dec, 10, 40) & x_within(distance, 800, 1250)


def x_within(x, low, high):
    return (x > low) & (x < high)


def observed(start, delta, psi, bias, growth):
    """The galaxies and the randoms of a cone, whose density falls by half with the distance."""
    sight = start / np.linalg.norm(start, axis=1, keepdims=True)
    moved = start + psi + growth * np.sum(psi * sight, axis=1, keepdims=True) * sight
    return [
        Catalog(x[in_cone(x)], (w * 1e3 / np.linalg.norm(x, axis=1) ** 1.5)[in_cone(x)])
        for x, w in ((moved, 1 + (bias - 1) * delta), (start, 1))
    ]


def with_distortion(psi, x, growth):
    return psi + growth * (np.sum(psi * x, axis=1) / np.sum(x * x, axis=1))[:, None] * x


CUBOID = np.array([360.0, 170.0, 100.0]), np.array([840.0, 820.0, 750.0])  # it holds the cone


@pytest.mark.parametrize(("bias", "growth"), [(2, 0.8), (0.6, 0.95)])
def test_a_cone_gives_the_closed_form_and_no_flow_at_its_edges(bias, growth):
    def blobs(x, smoothing=0):
        """δ and Ψ of Gaussian potentials."""
        delta, psi, variance = 0, 0, 30.0**2 + smoothing**2
        for centre, sign in (([740, 450, 400], 1), ([740, 590, 500], -1)):
            offset = x - centre
            squares = np.sum(offset**2, axis=1) / variance
            potential = sign * 4 * (30**2 / variance) ** 1.5 * np.exp(-squares / 2) / variance
            delta, psi = delta + potential * (3 - squares), psi - potential[:, None] * offset
        return delta, psi

    start = lattice(*CUBOID, 10)
    start = start[in_cone(start)]
    data, randoms = observed(start, *blobs(start), bias, growth)
    for convention, share in (("recsym", 1), ("reciso", 0)):
        options = {"bias": bias, "growth_rate": growth, "convention": convention}
        moved, shifted = reconstruct(data, randoms, **options)
        for before, after, f in ((data, moved, growth), (randoms, shifted, share * growth)):
            expected = with_distortion(blobs(before.positions, 15)[1], before.positions, f)
            # The method leaves out terms of order f times the blobs' size over their distance.
            assert rms(before.positions - after.positions - expected) < 0.04 * rms(expected)


@pytest.mark.slow
def test_a_gaussian_field_that_crosses_the_edges_is_recovered_within_them():
    def power(k, smoothing=0):
        """Without the waves that are as long as the cone, which no survey can measure."""
        return 0.02 * smooth_power(k) * np.exp(-((k * smoothing) ** 2) - (0.04 / k) ** 4)

    start = lattice(*CUBOID, 7)
    fields = [
        SmoothField(lambda k, r=r: power(k, r), *CUBOID, np.random.default_rng(0)) for r in (0, 15)
    ]
    data, randoms = observed(start, fields[0].density(start), fields[0].displacement(start), 2, 0.8)
    reconstruction, _ = reconstruction_of(data, randoms, SETTINGS | {"convention": "reciso"})
    ra, dec, distance = spherical(start)
    deep = start[x_within(ra, 25, 45) & x_within(dec, 14, 36) & x_within(distance, 870, 1180)]

    def found(x):
        return x - reconstruction.moved(x, True)

    # The matter outside the cone pulls too, and no survey sees it. That flow has no divergence.
    expected, delta = fields[1].displacement(deep), fields[1].density(deep)
    assert np.sum(found(deep) * expected) / np.sum(expected**2) == pytest.approx(1, abs=0.1)
    divergence = sum((found(deep + step) - found(deep - step)) @ step / 2 for step in np.eye(3))
    assert np.std(divergence + delta) < 0.1 * delta.std()


def test_pyrecon_finds_the_same_displacements():
    pyrecon = pytest.importorskip("pyrecon")
    cone = Cone((10, 30), (20, 40), (0.3, 0.35, 0.5), (1e-4, 4e-4, 2e-4), COSMOLOGY, holes=20)
    data, randoms = Haloes().sample(cone, 1), cone.randoms(20)
    ours, _ = reconstruction_of(data, randoms, SETTINGS)
    axes, lengths = ours.mesh.lattice.axes, ours.mesh.lattice.lengths
    cells = 2 * np.round(lengths / 8).astype(int)
    geometry = {"nmesh": cells, "boxsize": lengths, "boxcenter": ours.mesh.corner + lengths / 2}
    theirs = pyrecon.IterativeFFTReconstruction(f=0.8, bias=2, **geometry, dtype="f8")
    theirs.assign_data(data.positions @ axes.T, data.weights)
    theirs.assign_randoms(randoms.positions @ axes.T, randoms.weights)
    usual = np.mean(ours.mesh.backward(ours.mesh.painted(randoms, 15)) ** 2.0)
    theirs.set_density_contrast(ran_min=0.01 * usual * len(randoms) / cells.prod())
    theirs.run()
    expected = theirs.read_shifts(data.positions @ axes.T) @ axes
    assert rms(data.positions - ours.moved(data.positions, False) - expected) < 0.02 * rms(expected)


def small(size=1500):
    return clumpy(size, 150, 0, CORNER), uniform(4 * size, 150, 1, CORNER)


def test_threads_change_nothing_and_each_box_has_its_own_randoms():
    one, two = (reconstruct(*small(), **SETTINGS, threads=x) for x in (1, 2))
    assert [x.summary.fingerprint for x in one] == [x.summary.fingerprint for x in two]
    boxes = [clumpy(500, 100, seed) for seed in (0, 0, 1)]
    first, again, other = (reconstruct(x, box=100, **SETTINGS).shifted.positions for x in boxes)
    np.testing.assert_array_equal(first, again)
    assert abs(np.corrcoef(first[:, 0], other[:, 0])[0, 1]) < 4 / np.sqrt(len(first))


def test_bits_and_nbar_stay_with_their_rows():
    rows, randoms = small()
    bits = np.random.default_rng(0).integers(-(2**63), 2**63, len(rows))
    data = Catalog(rows[:, :3], rows[:, 3], rows[:, 3] * 1e-4, bitweights=bits)
    moved = reconstruct(data, randoms, **SETTINGS).data
    np.testing.assert_array_equal(moved.bitweights.words, data.bitweights.words)
    np.testing.assert_array_equal([moved.weights, moved.nbar], [data.weights, data.nbar])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bias": 0}, "bias must be a positive number"),
        ({"bias": np.nan}, "bias must be a positive number"),
        ({"bias": 200}, "bias must be from 0.2 to 20"),
        ({"bias": 0.8, "growth_rate": 2}, "growth_rate is f"),
        ({"growth_rate": -0.1}, "growth_rate must be zero or a positive"),
        ({"growth_rate": None}, "growth_rate must be zero or a positive"),
        ({"smoothing": 0}, "smoothing must be a positive"),
        ({"smoothing": 0.01}, "GB of memory"),
        ({"convention": "iso"}, "one of recsym, reciso"),
        ({"los": "x"}, "los is for a box"),
        ({"random_factor": 5}, "random_factor is for a box"),
        ({"box": 150}, "give either randoms"),
    ],
)
def test_impossible_settings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(*small(), **SETTINGS | change)


def test_randoms_that_cannot_give_the_density_are_named():
    data, randoms = small()
    with pytest.raises(InputError, match="are the data themselves"):
        reconstruct(data, data, **SETTINGS)
    with pytest.raises(InputError, match="the footprints differ"):
        reconstruct(data, randoms * [-1, 1, 1, 1], **SETTINGS)
    with pytest.warns(PairspecWarning, match="holds only about"):
        reconstruct(data, randoms, **SETTINGS, smoothing=4)
    with pytest.warns(PairspecWarning) as caught:
        reconstruct(data, randoms[randoms[:, 0] < 170], **SETTINGS)
    assert any("hardly reconstructed" in str(x.message) for x in caught)


def test_a_stray_galaxy_does_not_change_the_mesh_or_the_flows():
    data, randoms = small()
    usual = reconstruct(data, randoms, **SETTINGS).data.positions
    found = reconstruct(np.vstack([data, [1e7, 0, 0, 1e-6]]), randoms, **SETTINGS).data.positions
    np.testing.assert_allclose(found[:-1], usual, atol=1e-3)


def written_table(path):
    """Reads a file without pairspec."""
    if path.endswith(".h5"):
        with h5py.File(path) as file:
            return Table({name: x[()] for name, x in file.items()})
    if path.endswith(".npy"):
        return Table(np.load(path))
    return Table.read(path, format="ascii" if path.endswith(".txt") else "fits")


def sky_table(rows):
    """A survey's file, with columns of every kind, and rows of weight zero."""
    ra, dec, distance = spherical(rows[:, :3])
    size, weights = len(rows), rows[:, 3] * (np.arange(len(rows)) % 20 != 0)
    columns = {"TARGETID": 2**60 + np.arange(size), "RA": ra, "DEC": dec}
    columns |= {"Z": COSMOLOGY.redshift(distance), "WEIGHT": weights}
    columns |= {"WEIGHT_FKP": np.full(size, 0.5, "f4"), "KIND": ["L R", "ELG"] * (size // 2)}
    return Table(columns | {"FLUX": np.arange(2.0 * size).reshape(-1, 2)})


@pytest.mark.parametrize("suffix", ["fits", "h5", "txt", "npy"])
def test_files_keep_their_rows_and_columns_and_are_read_with_the_same_options(suffix, command):
    tables = list(map(sky_table, small()))
    for table, name in zip(tables, ("d.fits", "r.fits"), strict=True):
        table.write(name)
    low, high = np.quantile(tables[0]["Z"], [0.1, 0.9])
    reading = {"omega_m": 0.31, "z_range": f"{low},{high}", "weight": "WEIGHT * WEIGHT_FKP * Z"}
    reading["select"] = "DEC > 62"
    flags = [x for key, value in reading.items() for x in ("--" + key.replace("_", "-"), value)]
    outputs = f"moved.{suffix}", f"shifted.{suffix}"
    line = "d.fits", "--randoms", "r.fits", "-o", outputs[0], "--shifted", outputs[1]
    status, messages = command("reconstruct", *line, *flags, *FLAGS)
    assert status == 0, messages

    before = [read_catalog(name, **reading) for name in ("d.fits", "r.fits")]
    for path, old, expected in zip(outputs, before, reconstruct(*before, **SETTINGS), strict=True):
        found = read_catalog(path, **reading)
        np.testing.assert_allclose(found.positions, expected.positions, atol=1e-6)
        np.testing.assert_array_equal(found.weights, old.weights)
        assert rms(found.positions - old.positions) > 0.1

    original = tables[0][
        (tables[0]["Z"] >= low) & (tables[0]["Z"] < high) & (tables[0]["DEC"] > 62)
    ]
    assert 0 in original["WEIGHT"]
    written = written_table(outputs[0])
    assert suffix == "h5" or written.colnames[:7] == original.colnames[:7]
    if suffix == "txt":
        written["FLUX"] = np.column_stack([written["FLUX.0"], written["FLUX.1"]])
    for name in original.colnames:
        kept = written[name + "_PRERECON" * (name in ("RA", "DEC", "Z"))]
        assert (kept == original[name]).all(), name


def test_a_box_in_text_with_words_units_and_velocities(command):
    rows = clumpy(1000, 100, 0)
    speeds = np.random.default_rng(0).normal(0, 100, len(rows))
    table = Table(
        [*1e3 * rows[:, :3].T, speeds, ["cen", "sat"] * 500], names=["x", "y", "z", "vz", "kind"]
    )
    table.write("d.csv")
    reading = "--box", 100, "--length-unit", "kpc/h"
    rsd = "--rsd", 0.5, "--omega-m", 0.31
    line = "d.csv", *reading, *rsd, *FLAGS, "-o", "m.fits", "--shifted", "s.npy"
    assert command("reconstruct", *line)[0] == 0
    data = read_catalog("d.csv", length_unit="kpc/h", rsd=0.5, omega_m=0.31)
    for path, expected in zip(
        ("m.fits", "s.npy"), reconstruct(data, box=100, **SETTINGS), strict=True
    ):
        np.testing.assert_allclose(
            read_catalog(path, length_unit="kpc/h").positions, expected.positions
        )
    assert (Table.read("m.fits")["kind"] == table["kind"]).all()

    measure = "power", "m.fits", "--shifted", "s.npy", *reading, "--k", "0.1:0.5:0.2", "-o", "p.h5"
    assert command(*measure)[0] == 0
    assert "leave out --rsd" in command(*measure, *rsd)[1]
    again = "m.fits", *reading, *FLAGS, "-o", "a.txt", "--shifted", "b.txt"
    assert "is reconstructed already" in command("reconstruct", *again)[1]


@pytest.mark.parametrize("suffix", ["fits", "h5", "txt", "npy"])
def test_texts_and_masked_ids_of_other_formats_are_kept(suffix, command):
    rows, ids = clumpy(300, 100, 0), 2**60 + np.arange(300)
    names, missing = [f"n{i % 7}" for i in range(300)], ids % 5 == 0
    columns = {"pos": rows[:, :3].tolist(), "w": rows[:, 3], "name": names}
    parquet.write_table(pa.table(columns | {"id": pa.array(ids, mask=missing)}), "d.parquet")
    with h5py.File("d.h5", "w") as file:
        file.update({f"cat/{x}": y for x, y in columns.items()})
    for source in (["d.parquet"], ["d.h5", "--table", "cat"]):
        reading, moved = (*source[1:], "--box", 100, "--weight", "w ** 2"), f"m.{suffix}"
        outputs = "-o", moved, "--shifted", f"s.{suffix}"
        assert command("reconstruct", source[0], *reading, *FLAGS, *outputs)[0] == 0
        status, messages = command("xi", moved, *outputs[2:], *reading, "--r", "5,20", "-o", "x.h5")
        assert (status, "warning" in messages) == (0, False), messages
        table = written_table(moved)
        assert (table["name"] == names).all()
        if "id" in table.colnames:
            np.testing.assert_array_equal(table["id.mask"], missing)
            np.testing.assert_array_equal(table["id"][~missing], ids[~missing])
        assert ("id" in table.colnames) == (len(source) == 1)


def test_displaced_and_original_catalogues_that_are_mixed_up_give_a_warning():
    data, randoms = small(600)
    moved, shifted = reconstruct(data, randoms, **SETTINGS)
    for given, third, message in [
        ((moved, randoms), None, "has no shifted randoms"),
        ((data, randoms), shifted, "give the displaced data"),
        ((moved, shifted), randoms, "must be the original ones"),
    ]:
        with pytest.warns(PairspecWarning) as caught:
            pairspec.correlation_function(*given, shifted=third, r="5,20")
        assert any(message in str(x.message) for x in caught)


def test_unnamed_columns_keep_their_places_and_several_files_are_joined(command):
    data, randoms = small()
    np.savetxt("d.txt", data)
    np.save("r1.npy", randoms[:2000])
    np.savetxt("r2.txt", randoms[2000:])
    line = (
        "d.txt",
        "--randoms",
        "r1.npy",
        "--randoms",
        "r2.txt",
        "-o",
        "m.txt",
        "--shifted",
        "s.txt",
    )
    assert command("reconstruct", *line, *FLAGS)[0] == 0
    each = zip(
        ("m.txt", "s.txt"), (data, randoms), reconstruct(data, randoms, **SETTINGS), strict=True
    )
    for path, old, new in each:
        expected = np.column_stack([new.positions, old[:, 3], old[:, :3]])
        np.testing.assert_allclose(np.loadtxt(path), expected, rtol=1e-12)


def test_positions_that_were_not_moved_are_not_read(command):
    rows = clumpy(500, 100, 0)
    Table([*rows[:, :3].T, *rows[:, :3].T], names=["x", "y", "z", "a", "b", "c"]).write("d.fits")
    command("reconstruct", "d.fits", "--box", 100, *FLAGS, "-o", "m.fits", "--shifted", "s.fits")
    with pytest.raises(InputError, match="is reconstructed in the columns x, y, z"):
        read_catalog("m.fits", columns="x=a,y=b,z=c")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--bias 2 -o a.txt --shifted b.txt", "Missing option '--growth-rate'"),
        ("--growth-rate 1 -o a.txt --shifted b.txt", "Missing option '--bias'"),
        ("--bias 2 --growth-rate 1 -o d.txt --shifted b.txt", "it is one of the inputs"),
        ("--bias 2 --growth-rate 1 -o a.txt --shifted ./r.txt", "it is one of the inputs"),
        ("--bias 2 --growth-rate 1 -o a.txt --shifted ./a.txt", "each needs its own file"),
        ("--bias 2 --growth-rate 1 -o a.txt --shifted b.csv", "must end in .fits"),
    ],
)
def test_the_command_refuses_and_writes_nothing(words, message, command, tmp_path):
    for name, rows in zip(("d.txt", "r.txt"), small(200), strict=True):
        np.savetxt(name, rows)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, messages = command("reconstruct", "d.txt", "--randoms", "r.txt", *words.split())
    assert (status, message in messages) == (2, True), messages
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_thinned_near_pairs_of_shifted_randoms_give_the_same_spectrum(monkeypatch):
    cone = Cone((0, 20), (-10, 10), (0.3, 0.45), (2e-4, 2e-4), COSMOLOGY)
    randoms = cone.randoms(20)
    data, shifted = reconstruct(Haloes().sample(cone, 0), randoms, **SETTINGS)
    for name in ("mesh.join._MANY_GALAXIES", "counting.randoms.FEWEST_THINNED"):
        monkeypatch.setattr(f"pairspec.{name}", 1000)
    monkeypatch.setattr(sys.modules["pairspec.plan.execute"], "_FEWEST_FOR_CHANGE", 3 * len(data))
    request = {"shifted": shifted, "k": "0.02:0.2:0.02", "ells": (0, 2)}
    thinned = pairspec.power_spectrum(data, randoms, **request)
    whole = pairspec.power_spectrum(data, randoms, **request, near_radius=thinned.near_radius)
    assert all(
        4 * thinned.counts.tables[x].pairs < whole.counts.tables[x].pairs for x in ("DS", "SS")
    )
    modes = whole.effective.volume * whole.k**2 * 0.02 / (2 * np.pi**2)
    sigma = (whole.multipoles[0] + 1 / 2e-4) * np.sqrt(np.array([[2], [10]]) / modes)
    assert np.abs((thinned.multipoles - whole.multipoles) / sigma).max() < 0.2
