"""Snapshots, group catalogues and halo lists: their units, their boxes and their parts."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import simulations as sims
from simulations import BOX, POSITIONS, VELOCITIES, write_hdf5, write_snapshot
from suites import FINE, assert_same, work

from pairspec import InputError, PairspecWarning, correlation_function, power_spectrum, read_catalog
from pairspec.files import parts
from pairspec.files.formats import snapshots

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:there is no precision", "ignore:some mocks are"),
]

RSD = {"rsd": sims.REDSHIFT, "omega_m": 0.3}
# s = x + v (1 + z) / H(z), where H(1) = 100 √(0.3 × 8 + 0.7) in km/s per Mpc/h.
SHIFTED = POSITIONS + VELOCITIES * [0, 0, 2 / (100 * np.sqrt(3.1))]
FLAGS = "--r0 25 --k 0.2:1:0.4 --ells 0,2 -o p.h5"


def assert_points(catalog, expected):
    np.testing.assert_allclose(catalog.positions, expected, rtol=0, atol=1e-10)


def expected_power(points=POSITIONS):
    return power_spectrum(points, box=BOX, **FINE)


@pytest.mark.parametrize("cuts", [(0, 600), (0, 0, 250, 600)])
@pytest.mark.parametrize(
    "code", ["gadget2", "gadget4", "gadget4 without h", "gizmo", "arepo", "eagle", "swift"]
)
def test_any_file_of_a_snapshot_gives_the_whole_in_redshift_space(code, cuts):
    options = RSD | ({"length_unit": "kpc/h"} if code == "gadget2" else {})
    paths = write_snapshot(".", code, cuts)
    for given in (paths[0], paths[-1], paths, paths[1:] or paths):
        catalog = read_catalog(given, **options)
        assert_points(catalog, SHIFTED)
    result = correlation_function(catalog, box="auto", r=[1, 5])
    assert result.counts.layout.box == (BOX, BOX, BOX)


def test_a_formula_gets_the_velocities_as_stored():
    (path,) = write_snapshot(".", "gadget4")
    assert_points(read_catalog(path, **RSD, velocity="vz * sqrt(0.5)"), SHIFTED)
    assert_points(read_catalog(path, **RSD, velocity="vz"), SHIFTED)
    with pytest.warns(PairspecWarning, match=r"states the redshift 1, but rsd is 0.5"):
        read_catalog(path, rsd=0.5, omega_m=0.3)


def test_physical_lengths_are_made_comoving():
    content = sims.snapshot("swift")
    values, attributes = content["PartType1/Coordinates"]
    content["PartType1/Coordinates"] = values * 0.5, attributes | {"Value stored as physical": [1]}
    catalog = read_catalog(write_hdf5("a.hdf5", content))
    assert_points(catalog, POSITIONS)
    assert catalog.stated_box.sides == (BOX, BOX, BOX)


def test_parts_keep_the_sequence_in_which_all_are_given(monkeypatch):
    monkeypatch.setattr(parts, "_MOST_OPEN", 1)
    first, second = write_snapshot(".", "arepo", (0, 200, 600))
    assert_points(read_catalog([second, first]), np.roll(POSITIONS, -200, axis=0))
    renamed = first.rename("one.hdf5"), second.rename("other.hdf5")
    assert_points(read_catalog(renamed), POSITIONS)
    with pytest.raises(InputError, match=r"states 600 rows of PartType1.*hold 200; give all"):
        read_catalog(renamed[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"NumPart_Total": [0, 601, 0, 0, 0, 0]}, {}, "states 601 rows of PartType1.* hold 600"),
        ({"NumPart_Total_HighWord": [0, 1, 0, 0, 0, 0]}, {}, "states 4,294,967,896 rows"),
        ({"NumFilesPerSnapshot": 2, "NumPart_Total": [0] * 6}, {}, "states 2 files, and .* hold 1"),
        ({"NumFilesPerSnapshot": "two"}, {}, "should be one number"),
        ({}, {"table": "PartType0"}, "has no table PartType0, only PartType1"),
        ({}, {"hubble": 0.6, "length_unit": "kpc"}, "states h = 0.7, not 0.6"),
    ],
)
def test_headers_that_do_not_fit(change, options, message):
    content = sims.snapshot("arepo")
    content["Header"] |= change
    with pytest.raises(InputError, match=message):
        read_catalog(write_hdf5("snap.hdf5", content), **options)


def test_a_missing_part_is_named():
    paths = write_snapshot(".", "swift", (0, 100, 300, 600))
    paths[1].unlink()
    with pytest.raises(InputError, match=r"hold 400; snap.1.hdf5 is missing"):
        read_catalog(paths[0])


def test_the_type_of_particle_is_chosen_if_there_are_several():
    content = sims.snapshot("swift")
    content["PartType0/Coordinates"] = POSITIONS[:50] / sims.H, content["PartType1/Coordinates"][1]
    content["Header"]["NumPart_Total"][0] = 50
    path = write_hdf5("snap.hdf5", content)
    with h5py.File(path, "a") as file:
        file["DMParticles"] = h5py.SoftLink("/PartType1")
    with pytest.raises(InputError, match="holds PartType0, PartType1: choose with --table"):
        read_catalog(path)
    assert_points(read_catalog(path, table="PartType0"), POSITIONS[:50])
    for name in ("PartType1", "DMParticles"):
        assert_points(read_catalog(path, table=name), POSITIONS)
        assert_points(read_catalog(path, columns=f"x={name}/x"), POSITIONS)

    with h5py.File(path, "a") as file:
        del file["PartType0"]
    assert_points(read_catalog(path), POSITIONS)
    with h5py.File(path, "a") as file:
        file["Header"].attrs["NumPart_Total"] = [0, 700, 0, 0, 0, 0]
    for options in ({"table": "DMParticles"}, {"columns": "x=DMParticles/x"}):
        with pytest.raises(InputError, match="states 700 rows"):
            read_catalog(path, **options)


def test_a_virtual_snapshot_needs_its_parts():
    paths = write_snapshot(".", "gadget4", (0, 200, 600))
    content = sims.snapshot("gadget4")
    layout = h5py.VirtualLayout((600, 3), "f8")
    layout[:200] = h5py.VirtualSource(paths[0].name, "PartType1/Coordinates", (200, 3))
    layout[200:] = h5py.VirtualSource(paths[1].name, "PartType1/Coordinates", (400, 3))
    with h5py.File(write_hdf5("snap.hdf5", {"Header": content["Header"]}), "a") as file:
        dataset = file.create_virtual_dataset("PartType1/Coordinates", layout)
        dataset.attrs.update(content["PartType1/Coordinates"][1])
    assert_points(read_catalog("snap.hdf5"), POSITIONS)
    with pytest.raises(InputError, match="holds all the rows of"):
        read_catalog(["snap.hdf5", *paths])
    paths[1].unlink()
    with pytest.raises(InputError, match=r"takes rows from snap.1.hdf5, which is missing"):
        read_catalog("snap.hdf5")


def test_group_catalogues():
    paths = sims.write_groups(".")
    with pytest.raises(InputError, match="holds Group, Subhalo: choose with --table"):
        read_catalog(paths[0])
    assert_points(read_catalog(paths[2], table="Subhalo", **RSD), SHIFTED)
    assert_points(
        read_catalog(paths[0], table="Group", select="GroupLen >= 70", **RSD), SHIFTED[70:100]
    )
    options = {"columns": {x: f"SubhaloCM.{x}" for x in "xyz"}, "select": "SubhaloLenType[4] < 60"}
    assert_points(read_catalog(paths[0], table="Subhalo", **options), POSITIONS[:10])
    columns = {axis: f"GroupPos.{axis}" for axis in "xyz"}
    assert_points(read_catalog(paths[0], columns=columns), POSITIONS[:100])


def test_groups_without_a_total_are_counted_by_their_files():
    """EAGLE's header has the totals of the snapshot's particles, and not those of its groups."""
    stated = sims.snapshot("eagle")["PartType1/Coordinates"][1]
    for i, rows in enumerate((slice(250), slice(250, 600))):
        header = sims.header(10**5, 10**6, files=2)
        write_hdf5(
            f"tab.{i}.hdf5",
            {"Header": header, "Subhalo/CentreOfPotential": (POSITIONS[rows], stated)},
        )
    assert_points(read_catalog("tab.1.hdf5"), POSITIONS)


def test_soap_has_other_centres_that_are_not_the_positions():
    content = sims.snapshot("swift")
    centres = content["PartType1/Coordinates"]
    content = {x: y for x, y in content.items() if "PartType" not in x}
    content["Header"] |= {"NumSubhalos_Total": [600], "NumPart_Total": [0] * 7}
    content |= {"InputHalos/HaloCentre": centres, "InputHalos/FOF/Centres": (0 * POSITIONS, {})}
    assert_points(read_catalog(write_hdf5("soap.hdf5", content)), POSITIONS)


def test_galaxies_under_a_copy_of_a_snapshots_header_follow_no_convention():
    galaxies = {"Galaxies/pos": (POSITIONS, {}), "Galaxies/Velocities": (VELOCITIES, {})}
    path = write_hdf5("galaxies.hdf5", {"Header": sims.header(10**5, 10**6, files=8), **galaxies})
    catalog = read_catalog(path, **RSD)
    assert_points(catalog, SHIFTED)
    assert catalog.stated_box is None


def test_numbered_lists_with_their_own_headers_are_not_parts():
    for i in range(2):
        sims.write_ahf(f"mock.{i:04}.z1.000.AHF_halos", slice(300 * i, 300 * i + 300))
    assert_points(read_catalog("mock.0000.z1.000.AHF_halos"), POSITIONS[:300])


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("hlist_0.50000.list", {"rsd": 0}, "states the redshift 1, but"),
        ("hlist_0.50000.list", {"omega_m": 0.9}, "states omega_m = 0.3, but"),
        ("run.z1.000.AHF_halos", {"rsd": 0}, "states the redshift 1, but"),
    ],
)
def test_another_redshift_or_cosmology_than_the_files(path, options, message):
    (sims.write_hlist if "hlist" in path else sims.write_ahf)(path)
    with pytest.warns(PairspecWarning, match=message):
        read_catalog(path, **RSD | options)


@pytest.mark.parametrize("write", [sims.write_rockstar, sims.write_hlist, sims.write_ahf])
def test_halo_lists(write):
    path = write("halos")
    assert_points(read_catalog(path, **RSD), SHIFTED)
    if write is sims.write_ahf:
        with pytest.raises(InputError, match="states no box"):
            power_spectrum(path, box="auto", **FINE)
    else:
        assert_points(read_catalog(path, select='col("b_to_a(500c)") == 0'), POSITIONS[::3])
        assert power_spectrum(path, box="auto", **FINE).counts.layout.box == (BOX, BOX, BOX)


def test_names_that_differ_only_in_brackets_are_kept_apart():
    assert_points(read_catalog(sims.write_rockstar("out_0.list"), select="b_to_a"), POSITIONS[1::2])


def test_merger_trees_are_refused():
    with pytest.raises(InputError, match="haloes of all redshifts"):
        read_catalog(sims.write_hlist("tree_0_0_0.dat", ["2", "#tree 17"]))


def test_halo_lists_in_parts():
    order = np.argsort(POSITIONS[:, 0])
    regions = {(0, 40): order[:200], (40, 41): order[:0], (41, 100): order[200:]}
    for i, (bounds, rows) in enumerate(regions.items()):
        sims.write_rockstar(f"halos_0.{i}.ascii", rows, bounds)
        sims.write_ahf(f"run.{i:04}.z1.000.AHF_halos", rows, with_header=not i)
    for i in range(3):
        assert_points(read_catalog(f"halos_0.{i}.ascii"), POSITIONS[order])
        assert_points(read_catalog(f"run.{i:04}.z1.000.AHF_halos"), POSITIONS[order])
    Path("halos_0.2.ascii").unlink()
    with pytest.raises(InputError, match=r"states 100 percent of the box.* hold 41"):
        read_catalog("halos_0.0.ascii")
    Path("run.0001.z1.000.AHF_halos").unlink()
    with pytest.raises(InputError, match=r"run.0001.z1.000.AHF_halos is missing"):
        read_catalog("run.0000.z1.000.AHF_halos")


def write_asdf(path, **data):
    import asdf

    head = {"BoxSize": BOX, "hMpc": 1, "H0": 70.0, "Redshift": 1.0, "VelZSpace_to_kms": 9000.0}
    head |= {"SimName": "test", "OutputType": "GroupOutput", "ppd": 64.0, "CPD": 15}
    head |= {"Omega_M": 0.3}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    asdf.AsdfFile({"header": head, "data": data}).write_to(path)


def test_abacus_haloes():
    """The files hold positions as fractions of the box, and velocities in VelZSpace_to_kms."""
    for i, rows in enumerate((slice(250), slice(250, 600))):
        write_asdf(
            f"sim/halos/z1.000/halo_info/halo_info_{i:03}.asdf",
            N=np.arange(1, 601, dtype=np.uint32)[rows],
            x_L2com=(POSITIONS[rows] / BOX - 0.5).astype("f4"),
            v_L2com=(VELOCITIES[rows] / 9000).astype("f4"),
        )
    path = "sim/halos/z1.000/halo_info/halo_info_001.asdf"
    with pytest.raises(InputError, match=r"'cleaning'.*--table uncleaned"):
        read_catalog(path)
    catalog = read_catalog(path, table="uncleaned", select="N > 100", **RSD)
    np.testing.assert_allclose(catalog.positions, SHIFTED[100:] - BOX / 2, atol=1e-4)
    assert catalog.stated_box.sides == (BOX, BOX, BOX)
    with pytest.warns(PairspecWarning, match="states omega_m = 0.3, but rsd uses 0.25"):
        read_catalog(path, table="uncleaned", **RSD | {"omega_m": 0.25})


def test_abacus_particles_in_haloes_and_in_the_field():
    """RVint has the position, in millionths of the box, above 12 bits of velocity."""
    packed = np.round((POSITIONS / BOX - 0.5) * 1e6).astype(np.int32) << 12 | 2048
    write_asdf("z/field_rv_A/field_rv_A_000.asdf", rvint=packed[:400])
    with pytest.raises(InputError, match=r"halo_rv_A_000.asdf is missing"):
        read_catalog("z/field_rv_A/field_rv_A_000.asdf")
    write_asdf("z/halo_rv_A/halo_rv_A_000.asdf", rvint=packed[400:])
    catalog = read_catalog("z/halo_rv_A/halo_rv_A_000.asdf")
    np.testing.assert_allclose(catalog.positions, POSITIONS - BOX / 2, atol=1e-4)


def test_the_box_on_the_command_line(command):
    write_snapshot(".", "swift", (0, 250, 600))
    for given in ("snap.1.hdf5 --box auto", "--box 100 snap.0.hdf5 snap.1.hdf5"):
        assert command("power", *given.split(), *FLAGS.split())[0] == 0
        assert_same("p.h5", expected_power())
    status, message = command("power", "snap.0.hdf5", "--box", 142.857, *FLAGS.split())
    assert status == 2
    assert "box of 100 Mpc/h, but the box is given as 142.857 Mpc/h: give --box auto" in message
    with pytest.raises(InputError, match="states a box of 100 Mpc/h, but"):
        power_spectrum(read_catalog("snap.0.hdf5"), box=120, **FINE)

    write_snapshot(".", "gadget2", name="old")
    for box in ("auto", 100):
        status, message = command("power", "old.0.hdf5", "--box", box, *FLAGS.split())
        assert (status, "say which with --length-unit" in message) == (2, True)


def test_files_of_different_boxes_are_not_joined():
    content = sims.snapshot("gadget4")
    content["Header"]["BoxSize"] = 200.0
    with pytest.raises(InputError, match="one of 200 Mpc/h, so they cannot be joined"):
        read_catalog([*write_snapshot(".", "arepo"), write_hdf5("other.hdf5", content)])


def test_several_data_files_and_a_pattern_of_randoms(command):
    np.save("a.npy", POSITIONS[:250])
    np.savetxt("b.txt", POSITIONS[250:])
    assert command("power", "a.npy", "b.txt", "--box", BOX, *FLAGS.split())[0] == 0
    assert_same("p.h5", expected_power())
    for words in ("a.npy --randoms r.npy b.txt", "--randoms r.npy b.txt a.npy", "--randoms=r b c"):
        status, message = command("power", *words.split(), *FLAGS.split())
        assert (status, "would both be read as data" in message) == (2, True)


def test_a_subsample_depends_on_the_seed_and_not_on_the_files(monkeypatch):
    whole = write_snapshot(".", "gadget4", name="whole")
    split = write_snapshot(".", "swift", (0, 1, 333, 600))
    kept = np.random.default_rng([7, 0, *b"subsample"]).random(600) < 0.25
    monkeypatch.setattr("pairspec.files.formats.arrays.BLOCK_ROWS", 64)
    for given in (whole, split[0]):
        assert_points(read_catalog(given, subsample=0.25, seed=7), POSITIONS[kept])
    assert len(read_catalog(whole, subsample=0.25, seed=8)) != kept.sum()
    with pytest.raises(InputError, match="subsample is a fraction"):
        read_catalog(whole, subsample=100)


@pytest.mark.parametrize("stream", [0, 1])
def test_a_subsample_does_not_follow_the_numbers_that_made_the_catalogue(stream):
    positions = 100 * np.random.default_rng([0, stream]).random((3, 4000)).T
    table = dict(zip("xyz", positions.T, strict=True))
    kept = read_catalog(table, subsample=0.25, randoms=bool(stream)).positions
    assert np.all(np.abs(kept.mean(axis=0) - 50) < 4 * 100 / np.sqrt(12 * len(kept)))


def test_a_subsample_has_a_lower_density_but_the_same_weights():
    table = {"pos": POSITIONS, "nbar": np.full(600, 1e-4)}
    catalog = read_catalog(table, subsample=0.5, fkp_power=1e4)
    np.testing.assert_allclose(
        [catalog.nbar, catalog.weights], [[5e-5], [0.5]] * np.ones(len(catalog))
    )


def test_two_tracers_are_thinned_independently(command):
    np.save("a.npy", POSITIONS)
    words = f"power a.npy --data2 a.npy --box 100 --subsample 0.5 --seed 3 {FLAGS}"
    assert command(*words.split())[0] == 0
    first, second = (read_catalog("a.npy", subsample=0.5, seed=seed) for seed in (3, 4))
    expected = power_spectrum(first, data2=second, box=BOX, **FINE)
    assert_same("p.h5", expected)
    catalogs = {"data": "a.npy", "data2": "a.npy", "box": BOX, "subsample": 0.5}
    work({"catalogs": catalogs, "seed": 3, "spectra": {"fine": FINE}})
    assert_same("results/power/fine/data.h5", expected)


def test_inspect_says_what_it_followed(capsys):
    from pairspec.cli import main

    write_snapshot(".", "swift", (0, 250, 600))
    with pytest.raises(SystemExit):
        main(["inspect", "snap.0.hdf5", "--box", "auto", "--rsd", "1", "--omega-m", "0.3"])
    text = capsys.readouterr().out
    for statement in (
        "HDF5 of SWIFT, 600 rows",
        "PartType1/x is in Mpc, times 0.7 to give Mpc/h with h = 0.7",
        "PartType1/vz is in km/s",
        "the box is 100 Mpc/h",
        "all 600 rows of PartType1 were found, in 2 files",
    ):
        assert statement in text


def test_a_suite_of_snapshots_follows_every_part():
    for name in "ab":
        paths = write_snapshot(".", "swift", (0, 250, 600), name)
    config = {"catalogs": {"mocks": "{id}.0.hdf5", "box": "auto"}, "spectra": {"fine": FINE}}
    assert work(config) == ["DD/a/0", "DD/b/0"]
    assert_same("results/power/fine/b.h5", expected_power())
    assert work(config) == []
    with pytest.raises(InputError, match="are parts of one catalogue"):
        work(config | {"catalogs": {"mocks": "{id}.hdf5", "box": BOX}})

    with h5py.File(paths[1], "a") as file:
        file["PartType1/Coordinates"][0] = 0
    os.utime(paths[1], ns=(1, 1))
    assert work(config) == ["DD/b/0"]
    moved = POSITIONS * (np.arange(600) != 250)[:, None]
    assert_same("results/power/fine/b.h5", expected_power(moved))


def test_a_suite_joins_a_list_of_files():
    for name in ("1", "2", "seen"):
        np.save(f"mock_{name}.npy", POSITIONS[:250] * (1 if name != "2" else 0.999))
        np.save(f"mock_{name}_satellites.npy", POSITIONS[250:])
    catalogs = {
        "data": ["mock_seen.npy", "mock_seen_satellites.npy"],
        "mocks": ["mock_{id}.npy", "mock_{id}_satellites.npy"],
        "box": BOX,
    }
    counted = work({"catalogs": catalogs, "spectra": {"fine": FINE}})
    assert sorted(counted) == ["DD/1/0", "DD/2/0", "DD/data/0"]
    for id_ in ("1", "data"):
        assert_same(f"results/power/fine/{id_}.h5", expected_power())


def test_counts_that_ignored_a_statement_are_redone(monkeypatch):
    write_snapshot(".", "gadget4")
    catalogs = {"data": "snap.0.hdf5", "box": BOX}
    config = {"catalogs": catalogs | RSD, "spectra": {"fine": FINE}}
    with monkeypatch.context() as earlier:  # as a release that did not know the factor √a
        earlier.setitem(snapshots._VELOCITIES, "Velocities", 0)
        earlier.setattr("pairspec.files.formats.hdf5.scaling_of", lambda *_: None)
        assert work(config) == ["DD/data/0"]
    assert work(config) == ["DD/data/0"]
    assert_same("results/power/fine/data.h5", expected_power(SHIFTED))
    assert work(config) == []
