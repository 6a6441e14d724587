"""What a file or an array states about itself is followed or refused, and never ignored."""

import gzip
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology.units import littleh
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.utils.masked import Masked
from pyarrow import parquet
from samples import clumpy

import pairspec
from pairspec import (
    Catalog,
    Cosmology,
    InputError,
    MatterPower,
    PairspecWarning,
    correlation_function,
    read_catalog,
    read_matter_power,
    units,
)
from pairspec.files import read_curve, resolve_bins
from pairspec.files.curves import read_multipoles
from pairspec.files.formats import text as text_module

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

FLAT = Cosmology(0.3)
XYZ = clumpy(300, 100, 1)[:, :3]
XI = {"box": 100, "r": [1, 5, 10], "ells": [0, 2]}
KPC_H = u.kpc / littleh


def saved(content):
    Path("table.txt").write_text(content)
    return "table.txt"


def sky(size, seed=0, far=1300):
    """Points that are even on the sphere, as rows of RA, Dec and distance."""
    ra, sine, distance = (
        np.random.default_rng(seed).uniform([120, 0, 1200], [240, 0.85, far], (size, 3)).T
    )
    return np.column_stack([ra, np.degrees(np.arcsin(sine)), distance])


def cartesian(ra, dec, distance):
    return SkyCoord(ra * u.deg, dec * u.deg, distance).cartesian.xyz.value.T


@pytest.mark.parametrize(
    ("stated", "wanted", "expected"),
    [
        *[(x, units.LENGTH, 1) for x in ("h^-1 Mpc", "Mpch^-1", "$h^{-1}\\mathrm{Mpc}$", "cMpc/h")],
        *[(x, units.LENGTH, 1) for x in ("Mpc / h (comoving)", "Mpc.h-1", "h⁻¹Mpc", "-", "None")],
        ("10**3 kpc/h", units.LENGTH, 1),
        ("ckpc/h", units.LENGTH, 1e-3),
        ("Mpc", units.LENGTH, 0.5),
        ("pkpc", units.LENGTH, 2e-3),
        ("physical Mpc/h", units.LENGTH, 4),
        ("lyr", units.LENGTH, 0.5 * u.lyr.to(u.Mpc)),
        *[(x, units.WAVENUMBER, 1) for x in ("h/Mpc", "hMpc^-1", "littleh / Mpc")],
        ("1/Mpc", units.WAVENUMBER, 2),
        *[(x, units.POWER, 1) for x in ("(Mpc/h)^3", "Mpc^3/h^3", "h-3 Mpc3", "(h^-1 Mpc)**3")],
        ("Mpc³", units.POWER, 0.125),
        ("1 / (kpc3 h-3)", units.DENSITY, 1e9),
        *[(x, units.VELOCITY, 1) for x in ("km s-1", "kms^-1", "km / s (physical, peculiar)")],
        ("cm/s", units.VELOCITY, 1e-5),
        ("km/s a^0.5", units.VELOCITY, 0.5),
        *[(x, units.ANGLE, 1) for x in ("DEG", "degrees", "deg, J2000", "°")],
        ("h", units.ANGLE, 15),
        ("mas", units.ANGLE, 1 / 3.6e6),
    ],
)
def test_units(stated, wanted, expected):
    assert units.factor(stated, wanted, hubble=0.5, redshift=3) == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize(
    "stated", ["code units", "Msun", "deg", "Mpc/h)", "(Mpc/h", "0 Mpc/h", "Mpc/h^999^9", "Mpc/"]
)
def test_what_is_no_length_is_refused(stated):
    with pytest.raises(InputError, match="its unit is"):
        read_catalog(with_unit(stated))


def with_unit(stated):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("pos", data=XYZ).attrs["unit"] = stated
    return "a.h5"


@pytest.mark.parametrize(
    "header",
    [
        "# x [kpc/h] y [kpc/h] z [kpc/h]",
        "x(kpc/h),y(kpc/h),z(kpc/h)",
        "# 1:x (h^-1 kpc) 2:y (h^-1 kpc) 3:z (h^-1 kpc)",
        "# x y z\n# [kpc/h] [kpc/h] [kpc/h]",
        "x y z\nkpc/h kpc/h kpc/h",
        "# kpc/h kpc/h kpc/h",
        "# px[kpc/h] py[kpc/h] pz[kpc/h]",
        "# 1 x position [kpc/h]\n# 2 y position (kpc/h)\n# 3 z position, in kpc/h",
    ],
)
def test_units_in_a_text_header(header):
    row = "1000,2000,3000" if header.startswith("x(") else "1000 2000 3000"
    assert read_catalog(saved(f"{header}\n{row}\n")).positions.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (
            "# All positions are in kpc/h\n# x y z",
            "says 'All positions are in kpc/h'.*--length-unit",
        ),
        ("# positions of the z=0.5 haloes in kpc/h\n# x y z", "says 'positions of"),
        ("# length_unit = 1 kpc/h\n# x y z", "says 'length_unit"),
        ("# coordinates in physical Mpc/h\n# x y z", "says 'coordinates"),
        ("# x y z\n# [kpc/h]", r"says '\[kpc/h"),
        ("# RA in hours\n# ra dec z", "says 'RA in hours"),
        ("# x y z\n# pc pc pc", "its unit is 'pc'"),
        ("# ra dec zspec", "z=NAME or distance=NAME"),
        ("# Position of haloes at snapshot 99 (ckpc/h)\n# x y z", "says 'Position"),
        ("# all in kpc/h", "says 'all in kpc/h'"),
        ("# units: Mpc\n# x y z", "says 'units: Mpc'"),
        ("# RA and Dec in radians\n# ra dec z", "says 'RA and Dec in radians'"),
        ("# z[kpc/h] y x", "for only some of x, y and z"),
        ("# ra[furlong] dec z", "its unit is 'furlong'"),
        ("# ra dec z[km/s]", "z must be a redshift"),
        ("# ra dec z[Mpc/h]", "--columns distance=NAME"),
    ],
)
def test_statements_that_cannot_be_followed(header, message):
    with pytest.raises(InputError, match=message):
        read_catalog(saved(f"{header}\n1 2 3\n"), FLAT)


@pytest.mark.parametrize(
    "comment",
    [
        "positions in Mpc/h, radii in kpc/h",
        "comoving coordinates (h^-1 Mpc)",
        "softening length (kpc/h): 5",
        "box length 142.9 Mpc, H0 = 70 km/s/Mpc",
        "units of H0 are km/s/Mpc",
        "radii in kpc/h",
        "x_Mpch y_Mpch z_Mpch",
        "Units: Radii in kpc/h",
        "R is in kpc, out to 3 Mpc",
        *(f"positions in {x}" for x in ("h⁻¹ Mpc", "Mpc*h^-1", "Mpc per h", "Mpc_h", "Mpch^-1")),
        " " * 100_000 + "[" * 20_000,
    ],
)
def test_comments_that_agree_or_speak_of_other_things(comment):
    assert read_catalog(saved(f"# {comment}\n# x y z\n1 2 3\n")).positions.tolist() == [[1, 2, 3]]


def test_units_in_metadata():
    table = Table(XYZ, names=list("xyz"), meta={"LUNIT": "kpc/h"})
    table.write("a.fits")
    table.write("a.ecsv")
    np.savez("a.npz", pos=XYZ, length_unit="kpc/h")
    with h5py.File("a.h5", "w") as file:
        file["pos"], file.attrs["units"] = XYZ, "kpc/h"
    for source in (table, "a.fits", "a.ecsv", "a.npz", "a.h5"):
        with pytest.raises(InputError, match=r"kpc/h.*has no unit of its own"):
            read_catalog(source)
        np.testing.assert_allclose(read_catalog(source, length_unit="kpc/h").positions, XYZ / 1000)


def test_units_in_descriptions_and_in_open_files():
    table = Table(XYZ, names=list("xyz"), descriptions=["position in kpc/h"] * 3)
    table.write("a.fits")
    table.write("a.ecsv")
    hdu = fits.table_to_hdu(Table(XYZ, names=list("xyz")))
    hdu.header.comments["TTYPE1"] = "position (kpc/h)"
    hdu.writeto("b.fits")
    np.savez("a.npz", pos=XYZ, units=["kpc/h"] * 3)
    with h5py.File("b.h5", "w") as file:
        file["pos"] = XYZ
        file.create_group("Units").attrs["length"] = "kpc/h"
    for source in (table, "a.fits", "a.ecsv", "b.fits", "a.npz", "b.h5"):
        with pytest.raises(InputError, match=r"kpc/h.*has no unit of its own"):
            read_catalog(source)
    with h5py.File(with_unit("kpc/h")) as file:
        for catalog in (read_catalog(file), read_catalog(file["pos"]), Catalog(file["pos"])):
            np.testing.assert_allclose(catalog.positions, XYZ / 1000)
    named = {f"{axis}_kpch": values for axis, values in zip("xyz", XYZ.T, strict=True)}
    np.testing.assert_allclose(read_catalog(named, columns="x,y,z").positions, XYZ / 1000)


def test_ordinary_headers_state_nothing():
    ra, dec, z = [10.0, 11], [5.0, 6], [0.1, 0.2]
    expected = Catalog.from_sky(ra, dec, z, FLAT)
    hdu = fits.table_to_hdu(Table({"RA": ra, "DEC": dec, "Z": z, "z(phot)": ra, "w(theta)": dec}))
    hdu.header["RVIRUNIT"] = "kpc/h"
    for comment in ("Columns: RA DEC Z PETRO_RAD", "position angle in radians"):
        hdu.header.add_comment(comment)
    hdu.header["NOTE"] = "fine"
    hdu.writeto("a.fits")
    Path("a.fits").write_bytes(Path("a.fits").read_bytes().replace(b"'fine    '", b"'fine     "))
    text = "# RA, Dec in degrees, not radians\n# RA(J2000) DEC(J2000) z(h)\n10 5 0.1\n11 6 0.2\n"
    for source in ("a.fits", saved(text)):
        catalog = read_catalog(source, FLAT)
        assert catalog.summary.fingerprint == expected.summary.fingerprint


@pytest.mark.parametrize("kind", [fits.TableHDU, fits.BinTableHDU])
def test_nulls_of_fits(kind):
    is_text = kind is fits.TableHDU
    columns = [fits.Column(x, "E15.7" if is_text else "D", array=[1.0, 2.0]) for x in "xyz"]
    weights = fits.Column(
        "w", "I4" if is_text else "J", null="-99" if is_text else -99, array=[1, -99]
    )
    kind.from_columns([*columns, weights]).writeto("a.fits")
    with fits.open("a.fits") as file:
        for source in ("a.fits", file[1], file[1].data):
            with pytest.raises(InputError, match="row 2, column w: nan"):
                read_catalog(source)


def test_a_box_that_the_points_do_not_fill_is_in_another_unit():
    table = Table(XYZ, names=list("xyz"), meta={"BoxSize": 1e5})
    assert correlation_function(table, **XI).counts.layout.box == (100, 100, 100)
    with pytest.raises(InputError, match="states no box"):
        correlation_function(table, **XI | {"box": "auto"})


def test_a_box_in_metadata():
    table = Table(XYZ, names=list("xyz"), meta={"BoxSize": 100.0})
    table.write("a.fits")
    table.write("a.parquet")
    np.savez("a.npz", pos=XYZ, BoxSize=100)
    np.savetxt("a.txt", XYZ, header="Lbox = 100")
    expected = correlation_function(XYZ, **XI).multipoles
    for source in (table, "a.fits", "a.parquet", "a.npz", "a.txt", {"pos": XYZ, "boxsize": 100}):
        found = correlation_function(source, **XI | {"box": "auto"})
        np.testing.assert_array_equal(found.multipoles, expected)
        with pytest.raises(InputError, match="states a box of 100 Mpc/h"):
            correlation_function(source, **XI | {"box": 130})


def test_the_api_follows_names_and_units():
    expected = correlation_function(XYZ, **XI).multipoles
    frame = pd.DataFrame({"mass": XYZ[:, 0], "z": XYZ[:, 2], "y": XYZ[:, 1], "x": XYZ[:, 0]})
    np.save("a.npy", XYZ)
    for data in (
        frame,
        frame[["z", "y", "x"]],
        Catalog(frame[["z", "y", "x"]]),
        pd.DataFrame(XYZ),
        pl.from_pandas(frame),
        pl.from_pandas(frame).lazy(),
        frame.to_records(),
        frame.to_dict("list"),
        [frame[:100], frame[100:]],
        QTable({"pos": XYZ * 1000 * KPC_H}),
        XYZ * 1000 * KPC_H,
        list(XYZ * 1000 * KPC_H),
        Catalog(XYZ * 1000 * KPC_H),
        "a.npy",
        Path("a.npy"),
    ):
        np.testing.assert_allclose(correlation_function(data, **XI).multipoles, expected, 1e-9)
    stated = XI | {"box": 1e5 * KPC_H, "r": [1e3, 5e3, 1e4] * KPC_H}
    np.testing.assert_allclose(correlation_function(XYZ, **stated).multipoles, expected, 1e-9)
    with pytest.warns(PairspecWarning, match="only px, py, pz.*read in sequence"):
        correlation_function(pd.DataFrame(XYZ, columns=["px", "py", "pz"]), **XI)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (XYZ * u.Mpc, {}, "its unit is 'Mpc'"),
        (XYZ, {"box": 100 * u.Mpc}, "box: its unit is 'Mpc'"),
        (XYZ, {"r": [1, 5] * u.Mpc}, "r: its unit is 'Mpc'"),
        (XYZ, {"r": np.ma.masked_equal([1, 5, 7], 5)}, "masked"),
        (Masked(XYZ, XYZ > 99), {}, "masked"),
        (list(np.ma.masked_greater(XYZ, 99)), {}, "masked"),
        (pd.DataFrame(XYZ, columns=["ra", "dec", "z"]), {}, "keywords of read_catalog"),
        (pd.DataFrame(XYZ, columns=["x", "y", "y"]), {}, "two columns named y"),
        ({"x": [1, 2], "y": [1, 2], "z": [1]}, {}, "differ in length"),
        ({"x": ["a"], "y": [1], "z": [1]}, {}, "column x: expected one number"),
    ],
)
def test_refusals_in_the_api(data, options, message):
    with pytest.raises(InputError, match=message):
        correlation_function(data, **XI | options)


def test_sky_coordinates_in_memory():
    ra, dec, _ = sky(20).T
    z = np.linspace(0.1, 0.2, 20)
    expected = Catalog.from_sky(ra, dec, z, FLAT).positions
    table = QTable({"place": SkyCoord(ra * u.deg, dec * u.deg), "z": z})
    table.write("a.ecsv")
    QTable({"ra": np.radians(ra) * u.rad, "dec": np.radians(dec) * u.rad, "z": z}).write("a.fits")
    for source in (table, "a.ecsv", fits.getdata("a.fits")):
        np.testing.assert_allclose(read_catalog(source, FLAT).positions, expected, 1e-12)
    with pytest.raises(InputError, match="redshift: its unit is 'km / s'"):
        Catalog.from_sky(ra, dec, z * u.km / u.s, FLAT)
    with pytest.raises(InputError, match="ra: its unit is 'm'"):
        Catalog.from_sky(ra * u.m, dec, z, FLAT)


def test_vectors_with_masks_and_in_parquet():
    masked = np.ma.masked_array(XYZ, np.arange(900).reshape(300, 3) == 7)
    Table({"pos": masked}).write("a.h5", path="t", serialize_meta=True)
    parquet.write_table(pa.table({"pos": masked.tolist()}), "a.parquet")
    for source in ({"pos": masked}, "a.h5", "a.parquet", pl.DataFrame({"pos": masked.tolist()})):
        with pytest.raises(InputError, match=r"row 3, column .*y.?: nan"):
            read_catalog(source)
        kept = read_catalog(source, select="isfinite(y)").positions
        np.testing.assert_array_equal(kept, np.delete(XYZ, 2, axis=0))


def test_densities_and_velocities_are_converted():
    table = QTable({"pos": XYZ, "vz": np.full(300, 1e5) * u.m / u.s})
    table["nbar"] = np.full(300, 1e-13) * KPC_H**-3
    catalog = read_catalog(table, FLAT, rsd=0, fkp_power=1e4)
    np.testing.assert_allclose(catalog.positions, np.add(XYZ, [0, 0, 1]))
    np.testing.assert_allclose(catalog.weights, 0.5)
    table["nbar"] = np.ones(300) / u.Mpc**3
    assert read_catalog(table).nbar is None
    with pytest.raises(InputError, match="column nbar: its unit is"):
        read_catalog(table, fkp_power=1e4)


@pytest.mark.parametrize("quick", [0, 2**30])
@pytest.mark.parametrize(
    ("select", "rows"),
    [
        ("id == 9007199254740993", [1]),
        ("id == 2**53 + 2", [2]),
        ("id > 9007199254740992 and id <= 18446744073709551614", [1, 2, 3]),
        ("id == 2**53 + 1", [1]),
        ("-id == -9007199254740993", [1]),
        ("id - (2**53 + 1) < 1", [0, 1]),
        ("id % 2", [1, 4]),
        ("max(id - 2**53, 0) * 0.5 == 1", [2]),
        ("bit(id, 63) and not bit(id, 0)", [3]),
        ("log10(id) > 19", [3, 4]),
    ],
)
def test_long_ids_are_exact(select, rows, quick, monkeypatch):
    monkeypatch.setattr(text_module, "QUICK_FROM", quick)
    ids = np.array([2**53, 2**53 + 1, 2**53 + 2, 2**64 - 2, 2**64 - 1], np.uint64)
    table = Table({"x": np.arange(5.0), "y": np.ones(5), "z": np.ones(5), "id": ids})
    table.write("a.fits")
    table.write("a.csv")
    for source in (table, "a.fits", "a.csv"):
        assert read_catalog(source, select=select).positions[:, 0].tolist() == rows


def test_an_id_that_is_made_of_two_columns():
    table = {"pos": XYZ[:3], "high": [2**28] * 3, "low": [0, 1, 2]}
    found = read_catalog(table, select=f"high * 2**32 + low == {2**60 + 1}")
    assert found.positions.tolist() == XYZ[1:2].tolist()


def test_a_table_that_is_not_there(command):
    hdu = fits.table_to_hdu(Table(XYZ, names=list("xyz")))
    hdu.name = "GAS"
    hdu.writeto("a.fits")
    np.savez("a.npz", gas=XYZ)
    np.savetxt("a.txt", XYZ)
    for path in ("a.fits", "a.npz", "a.txt"):
        status, message = command(
            "xi", path, "--table", "DM", "--box", 100, "--r", "1,5", "-o", "o.txt"
        )
        assert (status, "has no table DM" in message) == (2, True)
    with pytest.warns(PairspecWarning, match="--random-table"):
        read_catalog("a.fits", table="DM", randoms=True)
    assert len(read_catalog("a.fits", table="DM", random_table="gas", randoms=True)) == 300


def test_ra_dec_and_distance():
    rows = sky(2000)
    expected = cartesian(*rows.T)
    np.savetxt("bare.txt", rows)
    with pytest.raises(InputError, match=r"look like RA, Dec and distance.*ra,dec,distance"):
        read_catalog("bare.txt")
    named = dict(zip(["RA", "Dec", "chi"], rows.T, strict=True))
    with_redshift = named | {"z": np.linspace(0, 1, 2000)}
    for catalog in (
        read_catalog("bare.txt", columns="ra,dec,distance"),
        read_catalog(named),
        read_catalog(named | {"chi": rows[:, 2] / 0.7}, length_unit="Mpc", hubble=0.7),
        read_catalog(with_redshift, columns="distance=chi"),
    ):
        np.testing.assert_allclose(catalog.positions, expected, atol=1e-9)
    cut = read_catalog(with_redshift, columns="distance=chi,z=z", z_range=(0, 0.5))
    np.testing.assert_allclose(cut.positions, expected[:1000], atol=1e-9)
    with pytest.raises(InputError, match="z=NAME or distance=NAME"):
        read_catalog(named | {"ZSPEC": rows[:, 0]}, FLAT)
    with pytest.raises(InputError, match="row 1, column chi: -1 lies outside 0"):
        read_catalog(named | {"chi": -np.ones(2000)})
    with pytest.warns(PairspecWarning, match="look like RA, Dec and distance"):
        correlation_function(rows, sky(8000, 1), r=[1, 3], ells=[0])


@pytest.mark.parametrize("seed", range(5))
def test_what_looks_like_the_sky_and_what_does_not(seed):
    for size, far in ((100, 3000), (5000, 1300)):
        with pytest.raises(InputError, match="RA, Dec and distance"):
            read_catalog(sky(size, seed, far))
    ball = np.abs(np.random.default_rng(seed).uniform(0, 80, (8000, 3)))
    cone = cartesian(*(sky(3000, seed) - [120, 0, 1000]).T * [[0.1], [0.3], [1]])
    for points in (ball[np.linalg.norm(ball, axis=1) < 80], cone):
        assert len(read_catalog(points)) == len(points)
    for sides, corner in ((60, 0), ((40, 60, 200), 0), ((50, 100, 100), [100, -50, 400])):
        assert len(read_catalog(clumpy(500, sides, seed, corner))) == 500


def test_a_line_with_the_number_of_rows():
    assert len(read_catalog(saved("2\n1 2 300\n4 5 600\n"))) == 2
    assert len(read_catalog(saved("# haloes\n2\nx,y,z\n1,2,3\n4,5,6\n"))) == 2
    with pytest.raises(InputError, match=r"has 2 rows, but .* lone number 3"):
        read_catalog(saved("3\n1 2 300\n4 5 600\n"))


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n"])
def test_a_long_line_is_named(zipped, end):
    content = ("x y z" + end + f"1 2 3{end}" * 300 + "4 " * 3_000_000 + end + "1 2 3").encode()
    Path("late").write_bytes(gzip.compress(content, 1) if zipped else content)
    with pytest.raises(InputError, match="line 302: it is longer than the limit"):
        read_catalog("late")


@pytest.mark.parametrize(
    "content",
    [
        "1 5 10\n",
        "1\n5\n10\n",
        "r_max,r_min\n5,1\n10,5\n",
        "r_min,r_mid,r_max,remark\n1,3,5,near\n5,7,10,far\n",
        "# r_lo [kpc/h] r_hi [Gpc/h]\n1000 0.005\n5000 0.01\n",
        "# r [kpc/h]\n1000\n5000\n10000\n",
    ],
)
def test_forms_of_bins(content):
    np.testing.assert_allclose(resolve_bins(saved(content), "r"), [[1, 5], [5, 10]])


def test_bins_follow_the_same_rules():
    table = QTable({"k_max": [0.002, 0.003] / KPC_H, "k_min": [0.001, 0.002] / KPC_H})
    np.testing.assert_allclose(resolve_bins(table, "k"), [[1, 2], [2, 3]])
    for content in ("# k_min [1/Mpc] k_max [1/Mpc]\n1 2\n", "# edges in 1/Mpc\n1\n2\n"):
        with pytest.raises(InputError, match="1/Mpc"):
            resolve_bins(saved(content), "k")
    with pytest.raises(InputError, match="more rows than the limit of 10,001"):
        resolve_bins(saved("1\n" * 10_002), "k")


ROWS = "0.1 40\n0.2 30\n0.3 20\n0.4 10\n"
THREE = "0.1 1 40\n0.2 1 30\n0.3 1 20\n0.4 1 10\n"


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("# for k=0.1 to 0.4 h/Mpc,\n#  1:k (h/Mpc)   2:P (Mpc/h)^3\n" + ROWS, None),  # CLASS
        ("# Number of wavenumbers k:\n4\n# k (h/Mpc)  P (Mpc/h)^3:\n" + ROWS, None),
        ("#  k/h   P\n" + ROWS, None),  # CAMB
        ("# k [h/Mpc] P(k) [h^-3 Mpc^3]\n" + ROWS, None),
        ("k [h/Gpc] P_lin [(kpc/h)^3]\n100 40e9\n200 30e9\n300 20e9\n400 10e9\n", None),
        ("# P in Mpc^3 h^-3, k in Mpc^-1 h\n# k P (halofit)\n" + ROWS, None),
        ("k modes Pk\n" + THREE, None),
        ("# k Plin Pnl\n" + THREE, "pnl"),
        (THREE, "3"),
    ],
)
def test_forms_of_the_matter_power(content, column):
    found = read_matter_power(saved(content), column)
    np.testing.assert_allclose([found.k, found.power], [[0.1, 0.2, 0.3, 0.4], [40, 30, 20, 10]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# k [1/Mpc]  P_lin [Mpc^3]\n" + ROWS, "its unit is '1/Mpc'"),
        ("# 1:k (1/Mpc) 2:P (Mpc^3)\n" + ROWS, "its unit is '1/Mpc'"),
        ("# k [h/Mpc] P(k) [Mpc^3]\n" + ROWS, r"its unit is 'Mpc\^3'"),
        ("# wavenumber [1/Mpc] spectrum [Mpc^3]\n" + ROWS, "1/Mpc"),
        ("# k in Mpc^-1, and the power\n" + ROWS, "says 'k in Mpc"),
        ("# P(k) at z=0 in Mpc^3\n" + ROWS, "says 'P"),
        ("# k linear_power P_nonlin\n" + THREE, "choose P with --pk-column"),
        ("# k monopole P_err\n" + THREE, "choose P with --pk-column"),
        ("k,modes,P\n" + ROWS.replace(" ", ","), "3 names for 2 columns"),
        ("# k Plin Pnl\n" + THREE, r"\(k Plin Pnl\); choose P with --pk-column"),
    ],
)
def test_matter_powers_that_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_matter_power(saved(content))


def test_the_column_of_the_matter_power_is_a_flag(command):
    k = np.geomspace(1e-3, 100, 50)
    np.savetxt("three.txt", np.column_stack([k, 1 / k, 2 / k]), header="k Plin Pnl")
    words = "forecast --pk three.txt --pk-column Pnl --r0 50 --k 0.5,1 --ells 0 -o f.h5"
    assert command(*words.split())[0] == 0
    expected = pairspec.forecast(MatterPower(k, 2 / k), r0=50, k=[0.5, 1], ells=[0])
    np.testing.assert_allclose(pairspec.load("f.h5").multipoles, expected.multipoles, 1e-9)


def test_curves_in_memory_and_with_units():
    k, power = np.geomspace(0.01, 10, 30), np.geomspace(1000, 1, 30)
    stated = k * 1e-3 / KPC_H, power * 1e9 * KPC_H**3
    for found in (MatterPower(*stated), read_matter_power(QTable(stated, names=["k", "P"]))):
        np.testing.assert_allclose(found(k), power)
    expected = pairspec.power_to_xi(k, power, [1, 2])
    np.testing.assert_allclose(pairspec.power_to_xi(*stated, [1e3, 2e3] * KPC_H), expected)
    with pytest.raises(InputError, match="its unit is '1 / Mpc'"):
        MatterPower(k / u.Mpc, power)
    radii, xi = read_multipoles(saved("xi(r) r [kpc/h]\n3 1000\n2 2000\n"), "xi")
    assert (radii.tolist(), xi.tolist()) == ([1, 2], [[3], [2]])
    with pytest.raises(InputError, match="says 'r in kpc/h'"):
        read_multipoles(saved("# r in kpc/h\n1000 3\n2000 2\n"), "xi")
    with pytest.raises(InputError, match="its unit is '1/Mpc"):
        read_curve(saved("z n(z) [1/Mpc^3]\n0.1 1\n0.2 1\n"), "z")
