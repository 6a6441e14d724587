"""Presets, formulas, cuts and units, against weights and positions worked out here."""

import shlex
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pyarrow as pa
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from conftest import spawn
from pyarrow import parquet
from suites import assert_same, work

from pairspec import (
    Catalog,
    Cosmology,
    InputError,
    PairspecWarning,
    cli,
    power_spectrum,
    read_catalog,
)
from pairspec.files.formats import arrays
from pairspec.units import parse_length

FLAT = Cosmology(0.3)


def draw(size, seed, *names):
    """Columns in float32, so that every format holds them exactly."""
    rng = np.random.default_rng(seed)
    sky = {"RA": (10, 20), "DEC": (0, 10), "Z": (0.1, 0.14)}
    ranges = sky | dict.fromkeys(names, (0.6, 1.6))
    return {x: rng.uniform(*span, size).astype("f4").astype(float) for x, span in ranges.items()}


def assert_is(catalog, columns, weights, kept=slice(None)):
    sky = (columns[x][kept] for x in ("RA", "DEC", "Z"))
    expected = Catalog.from_sky(*sky, FLAT, weights[kept])
    np.testing.assert_array_equal(catalog.positions, expected.positions)
    np.testing.assert_allclose(catalog.weights, expected.weights, rtol=1e-14)


SDSS = ("WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ", "WEIGHT_FKP", "WEIGHT_STAR", "NZ")


def write_sdss(path, columns):
    table = Table({name: x.astype("f4") for name, x in columns.items()})
    table["MODELFLUX"], table["ID"] = np.ones((len(table), 5)), b"name"
    table.write(path)


def test_boss(tmp_path):
    c, r = draw(50, 1, *SDSS), draw(80, 2, "WEIGHT_FKP", "NZ")
    write_sdss(tmp_path / "galaxy.fits.gz", c)
    for i, rows in enumerate((slice(40), slice(40, 80))):
        write_sdss(tmp_path / f"random{i}.fits", {name: x[rows] for name, x in r.items()})
    options = {"preset": "boss", "z_range": (0.11, 0.13)}
    weights = [
        s * (cp + noz - 1) * fkp for s, cp, noz, fkp in zip(*map(c.get, SDSS[:4]), strict=True)
    ]
    data = read_catalog(tmp_path / "galaxy.fits.gz", FLAT, **options)
    assert_is(data, c, np.array(weights), np.abs(c["Z"] - 0.12) < 0.01)
    randoms = read_catalog(sorted(tmp_path.glob("random*")), FLAT, **options, randoms=True)
    assert_is(randoms, r, r["WEIGHT_FKP"], np.abs(r["Z"] - 0.12) < 0.01)
    with pytest.warns(PairspecWarning, match="not cut in redshift"):
        read_catalog(tmp_path / "galaxy.fits.gz", FLAT, preset="boss")
    with pytest.raises(InputError, match=r"weight columns WEIGHT_SYSTOT, WEIGHT_CP.*--preset"):
        read_catalog(tmp_path / "galaxy.fits.gz", FLAT)


@pytest.mark.parametrize("randoms", [False, True])
def test_eboss_with_the_weight_of_a_combined_sample(tmp_path, randoms):
    c = draw(50, 1, *SDSS, "WEIGHT_ALL_NOFKP")
    write_sdss(tmp_path / "a.fits", c)
    found = read_catalog(tmp_path / "a.fits", FLAT, preset="eboss", randoms=randoms)
    assert_is(found, c, c["WEIGHT_ALL_NOFKP"] * c["WEIGHT_FKP"])


@pytest.mark.parametrize("randoms", [False, True])
def test_eboss(tmp_path, randoms):
    c = draw(50, 1, *SDSS)
    write_sdss(tmp_path / "a.fits", c)
    weights = np.prod([c[name] for name in SDSS[:4]], axis=0)
    assert_is(read_catalog(tmp_path / "a.fits", FLAT, preset="eboss", randoms=randoms), c, weights)


@pytest.mark.parametrize("randoms", [False, True])
def test_desi(tmp_path, randoms):
    c, other = (draw(5000, seed, "WEIGHT", "WEIGHT_FKP", "WEIGHT_SYS", "NX") for seed in (1, 2))
    hdus = [fits.BinTableHDU(Table(x), name=name) for name, x in (("META", other), ("LSS", c))]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in c:
            file.create_dataset(f"LSS/{name}", data=c[name], **hdf5plugin.Blosc())
            file[f"other/{name}"] = other[name]
    for name in ("a.fits", "a.h5"):
        catalog = read_catalog(tmp_path / name, FLAT, preset="desi", randoms=randoms)
        assert_is(catalog, c, c["WEIGHT"] * c["WEIGHT_FKP"])
    assert_is(read_catalog(tmp_path / "a.fits", FLAT, table=1, weight="1"), other, np.ones(5000))


def test_blosc_in_a_process_that_has_not_loaded_the_filter(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        rows = np.indices((20, 20, 20)).reshape(3, -1).T * 10.0
        file.create_dataset("pos", data=rows, **hdf5plugin.Blosc())
    assert "8,000" in spawn("inspect", "a.h5", cwd=tmp_path).stdout


def test_qpm(tmp_path):
    c = draw(50, 1, "fkp", "veto")
    c["veto"] = np.arange(50.0) % 2
    np.savetxt(tmp_path / "a.rdzw", np.column_stack(list(c.values())))
    np.savetxt(tmp_path / "r.rdzw", np.column_stack(list(c.values())[:4]))
    assert_is(read_catalog(tmp_path / "a.rdzw", FLAT, preset="qpm"), c, c["fkp"], slice(1, None, 2))
    assert_is(read_catalog(tmp_path / "r.rdzw", FLAT, preset="qpm", randoms=True), c, c["fkp"])
    with pytest.raises(InputError, match="has 4 columns, but qpm data have 5"):
        read_catalog(tmp_path / "r.rdzw", FLAT, preset="qpm")


@pytest.mark.parametrize("randoms", [False, True])
def test_patchy(tmp_path, randoms):
    c = draw(50, 1, *["mass"] * (not randoms), "n", "bias", "veto", "fibre")
    c |= {"n": c["n"] * 3e-4, "veto": np.arange(50.0) % 2, "fibre": np.arange(50.0) % 3}
    np.savetxt(tmp_path / "a.dat", np.column_stack(list(c.values())))
    catalog = read_catalog(tmp_path / "a.dat", FLAT, preset="patchy", randoms=randoms)
    kept = [i for i in range(50) if i % 2 and i % 3]
    assert_is(catalog, c, c["fibre"] / (1 + 10_000 * c["n"]), kept)
    np.testing.assert_array_equal(catalog.nbar, c["n"][kept])


def test_cuts_formulas_and_fkp_weights_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_ROWS", 7)
    c = draw(60, 1, "A", "B", "NZ")
    c["Z"][3], c["A"][3] = -1, 0.5  # a failed redshift, in a row that is cut
    Table(c).write(tmp_path / "a.fits")
    options = {"select": "a > 0.8", "z_range": "0.11,0.2", "weight": "2 * B", "fkp_power": 3}
    kept = (c["A"] > 0.8) & (c["Z"] >= 0.11)
    assert_is(
        read_catalog(tmp_path / "a.fits", FLAT, **options), c, 2 * c["B"] / (1 + 3 * c["NZ"]), kept
    )

    c["B"][row := np.flatnonzero(kept)[-1]] = np.nan
    Table(c).write(tmp_path / "a.fits", overwrite=True)
    for bad in (options, {"select": "B > 1 and A > 0.8"}):  # the row is that of the file
        with pytest.raises(InputError, match=f"row {row + 1}, column B: nan is not finite"):
            read_catalog(tmp_path / "a.fits", FLAT, **bad)
    guarded = read_catalog(tmp_path / "a.fits", FLAT, select="isfinite(B) and Z > 0", weight="B")
    assert len(guarded) == 58


def test_flags_and_scaled_integers_in_fits(tmp_path):
    columns = [fits.Column(x, "D", array=np.arange(4.0) * 100) for x in "xyz"]
    columns.append(fits.Column("good", "L", array=[True, False, True, True]))
    columns.append(fits.Column("mask", "K", bzero=2**63, array=np.uint64([5, 4, 4, 2])))
    columns.append(fits.Column("n", "I", bzero=32768, array=np.uint16([60_000, 1, 2, 3])))
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    catalog = read_catalog(tmp_path / "a.fits", select="good and bit(mask, 2)", weight="n")
    assert catalog.weights.tolist() == [60_000, 2]


def test_parquet(tmp_path):
    c = draw(50, 1, "weight")
    table = pa.table(c | {"name": ["a"] * 50, "good": np.arange(50) < 40, "n": [None, *range(49)]})
    parquet.write_table(table, tmp_path / "a.pq", row_group_size=16)
    assert_is(read_catalog(tmp_path / "a.pq", FLAT, select="good"), c, c["weight"], slice(40))
    for weight, message in (("n", "row 1, column n: nan"), ("name", "column name: expected one")):
        with pytest.raises(InputError, match=message):
            read_catalog(tmp_path / "a.pq", FLAT, weight=weight)


XYZ = np.array([[1000.0, 2000, 3000], [4000, 5000, 6500]])


@pytest.mark.parametrize(
    ("header", "options", "scale"),
    [
        ("x y z", {"length_unit": "kpc/h"}, 1e-3),
        ("x y z", {"length_unit": "Mpc", "hubble": 0.7}, 0.7),
        ("# x [kpc/h] y [kpc/h] z [kpc/h]", {}, 1e-3),
        ("x y z\nGpc/h Gpc/h Gpc/h", {}, 1e3),
        ("# x (Mpc) y (Mpc) z (Mpc)", {"length_unit": "Mpc/h"}, 1),
    ],
)
def test_length_units(tmp_path, header, options, scale):
    np.savetxt(tmp_path / "a", XYZ, header=header, comments="")
    np.testing.assert_allclose(read_catalog(tmp_path / "a", **options).positions, XYZ * scale)


def test_spellings_of_units():
    for text in (
        "Mpc/h",
        "h^-1 Mpc",
        "Mpc h-1",
        "cMpc/h",
        "Mpc / littleh",
        "h**-1*mpc",
        "Mpc h^{-1}",
    ):
        assert parse_length(text) == "Mpc/h"
    assert [parse_length(x) for x in ("KPC", "pc", "Mpc h", "km/s")] == ["kpc", None, None, None]


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv"])
def test_units_that_files_state(tmp_path, name):
    c = draw(5, 1)
    Table(c | {x: np.radians(c[x]) * units.rad for x in ("RA", "DEC")}).write(tmp_path / name)
    expected = Catalog.from_sky(*c.values(), FLAT).positions
    np.testing.assert_allclose(read_catalog(tmp_path / name, FLAT).positions, expected, rtol=1e-12)
    Table(XYZ * units.Mpc, names=list("xyz")).write(tmp_path / name, overwrite=True)
    with pytest.raises(InputError, match=r"column x: its unit is 'Mpc'.*--length-unit"):
        read_catalog(tmp_path / name)


def test_abacus_hod(reference):
    table = Table.read(reference / "abacus_hod_lrg.dat", format="ascii.ecsv")
    catalog = read_catalog(reference / "abacus_hod_lrg.dat", select="mass > 1e13")
    expected = np.column_stack([table[x] for x in "xyz"])[table["mass"] > 1e13]
    np.testing.assert_array_equal(catalog.positions, expected)


def test_a_box_in_redshift_space_through_the_command_and_the_workflow(command):
    rng = np.random.default_rng(0)
    positions, velocities = rng.uniform(-40, 40, (600, 3)), rng.normal(0, 300, (600, 3))
    with h5py.File("box_a.h5", "w") as file:
        file.update(pos=positions * 1000, vel=velocities)
    comoving_rate = FlatLambdaCDM(100, 0.3).H(0.8).value / 1.8
    positions[:, 1] += velocities[:, 1] / comoving_rate
    expected = power_spectrum(positions, box=80, los="y", r0=20, k="0:1:0.5")

    line = "power box_a.h5 --box 80 --los y --r0 20 --k 0:1:0.5 -o p.h5"
    assert command(*line.split(), "--length-unit", "kpc/h", "--rsd", 0.8, "--omega-m", 0.3)[0] == 0
    catalogs = {"mocks": "box_{id}.h5", "box": 80, "length_unit": "kpc/h", "rsd": 0.8}
    spectra = {"p": {"r0": 20, "k": "0:1:0.5"}}
    work({"catalogs": catalogs, "spectra": spectra, "los": "y", "cosmology": {"omega_m": 0.3}})
    for path in ("p.h5", "results/power/p/a.h5"):
        assert_same(path, expected, tolerance=1e-5)  # the positions differ by rounding


def test_one_reading_path_for_the_command_the_workflow_and_python(command):
    c, r = draw(500, 1, *SDSS), draw(1500, 2, "WEIGHT_FKP")
    write_sdss("data.fits", c)
    write_sdss("randoms.fits", r)
    np.savetxt("mock_1.rdzw", np.column_stack(list(draw(500, 3, "a", "b").values())))
    np.savetxt("randoms.rdzw", np.column_stack(list(draw(1500, 4, "a").values())))
    options = {"preset": "boss", "z_range": [0.105, 0.135]}
    data = read_catalog("data.fits", FLAT, **options, select="NZ > 0.7")
    randoms = read_catalog("randoms.fits", FLAT, **options, randoms=True)
    expected = power_spectrum(data, randoms, r0=15, k="0,1", subsets=3)

    line = (
        "power data.fits --randoms randoms.fits --omega-m 0.3 --r0 15 --k 0,1 --subsets 3 -o p.h5"
    )
    line += " --preset boss --z-range 0.105,0.135 --select 'NZ > 0.7'"
    assert "randoms can have their own, --random-select" in command(*shlex.split(line))[1]
    assert command(*shlex.split(line), "--random-select", "none")[0] == 0
    own = {
        "preset": "boss",
        "randoms": "randoms.fits",
        "select": "NZ > 0.7",
        "random_select": "none",
    }
    catalogs = {"mocks": "mock_{id}.rdzw", "randoms": "randoms.rdzw", "preset": "qpm"}
    catalogs |= {"z_range": [0.105, 0.135], "data": "data.fits", "for_data": own}
    config = {"catalogs": catalogs, "spectra": {"p": {"r0": 15, "k": "0,1"}}, "subsets": 3}
    work(config | {"cosmology": {"omega_m": 0.3}})
    assert_same("p.h5", expected)
    assert_same("results/power/p/data.h5", expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "sdss"}, "preset must be one of boss, eboss"),
        ({"preset": "desi"}, "the weight of preset desi.*has no column 'WEIGHT'"),
        ({"preset": "eboss", "fkp_power": 1e4}, "has its FKP weight already"),
        ({"weight": "w_fkp", "fkp_power": 1e4}, "would apply an FKP weight again"),
        ({"weight": "1", "fkp_power": 1e4}, r"has no n\(z\) for fkp_power"),
        ({"weight": "A", "columns": "w=A"}, "not both"),
        ({"weight": "1 / (A - A)"}, r"row 1, weight '1 / \(A - A\)': inf is not finite"),
        ({"select": "A"}, "select 'A': a condition is needed"),
        ({"select": "A > 9"}, "is empty once its rows are cut: 5 cut by the selection"),
        ({"z_range": "0.7,0.4"}, "z_range must be two rising"),
        ({"length_unit": "Mpc", "columns": "x=RA,y=DEC,z=Z"}, "need --hubble"),
        ({"length_unit": "Mpc", "hubble": 70}, "hubble is h"),
        ({"length_unit": "kpc/h"}, "holds sky coordinates, but"),
        ({"velocity": "A"}, "velocity needs rsd"),
    ],
)
def test_recipes_that_cannot_be_right(tmp_path, options, message):
    Table(draw(5, 1, "A")).write(tmp_path / "a.fits")
    with pytest.raises(InputError, match=message):
        read_catalog(tmp_path / "a.fits", FLAT, **options)


def test_inspect(command, capsys):
    c, r = draw(4000, 1, *SDSS), draw(40_000, 2, "WEIGHT_FKP")
    c["DEC"][:200] += 15
    write_sdss("$a$.fits", c)
    write_sdss("r.fits", r)
    with pytest.raises(SystemExit):
        cli.main(
            [
                "inspect",
                "$a$.fits",
                "--randoms",
                "r.fits",
                "--preset",
                "boss",
                "--z-range",
                "0.1,0.13",
            ]
        )
    text, warnings = capsys.readouterr()
    assert f"rows cut    {np.sum(c['Z'] >= 0.13):,} by the redshift range" in text
    assert "weight      WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1) * WEIGHT_FKP" in text
    assert (
        f"{np.sum(c['Z'][:200] < 0.13) / np.sum(c['Z'] < 0.13):.2%} of the data on the sky" in text
    )
    assert "lies outside the footprint" in warnings
    area = float(text.partition("about ")[2].split()[0])
    assert area == pytest.approx(10 * np.degrees(np.sin(np.radians(10))), rel=0.03)
    assert Path(text.splitlines()[-1]).read_bytes().startswith(b"\x89PNG")
