"""Every way of saving one catalogue reads back as that catalogue, or is refused with its cause."""

import gzip
from functools import partial

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from pairspec import Catalog, Cosmology, InputError, PairspecWarning, read_catalog, write_catalog
from pairspec.files import read_curve, resolve_bins
from pairspec.files.curves import read_multipoles
from pairspec.files.formats import text as text_module

ROWS = np.array([[101.5, -20.25, 0.5, 1.25], [3.0, 42.125, 0.625, 0.5], [-7.75, 8.5, 0.25, 2.0]])
XYZW = np.array([[101.5, -20.25, 300.5, 1.25], [3.0, 42.125, 0.625, 0.5], [-7.75, 8.5, 60, 2.0]])
FLAT = Cosmology(0.3)
CARTESIAN = Catalog(XYZW[:, :3], XYZW[:, 3])
SKY = Catalog.from_sky(*ROWS.T[:3], FLAT, ROWS[:, 3])


def text(rows=XYZW, separator=" ", form="{}"):
    return "".join(separator.join(map(form.format, row)) + "\n" for row in rows)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="catalog.dat"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(params=["small file", "large file"])
def parser(request, monkeypatch):
    """Large files go through another parser, and in blocks."""
    if request.param == "large file":
        monkeypatch.setattr(text_module, "QUICK_FROM", 0)
        monkeypatch.setattr(text_module, "_BLOCK", 20)


def assert_reads(path, expected, **options):
    catalog = read_catalog(path, expected.cosmology, **options)
    np.testing.assert_array_equal(catalog.positions, expected.positions)
    np.testing.assert_array_equal(catalog.weights, expected.weights)


TEXTS = {
    "no header": text(),
    "commented header": "# my mock\n# x y z w\n# in Mpc/h\n" + text(),
    "bare header, other order": "Weight Z Y X\n" + text(XYZW[:, ::-1]),
    "label and units": "# columns: z [Mpc/h] y [Mpc/h] x [Mpc/h] w\n" + text(XYZW[:, [2, 1, 0, 3]]),
    "commas": "x, y, z, w\n" + text(separator=", "),
    "quotes": '"x","y","z","w"\n' + text(separator=",", form='"{}"'),
    "tabs and a text column": "#ID\tx\ty\tz\tw\n" + text([["gal", *row] for row in XYZW], "\t"),
    "semicolons and decimal commas": "x;y;z;w\n" + text(separator=";").replace(".", ","),
    "spaces and decimal commas": text().replace(".", ","),
    "title, blank rows, CRLF": (
        "Mock 7 of the suite\n\nx,y,z,w\n,,,\n" + text(separator=",") + ",,,\n"
    ).replace("\n", "\r\n"),
    "a row of units": "x,y,z,w\nMpc/h,Mpc/h,Mpc/h,-\n" + text(separator=","),
    "tabs around empty cells": "a\tx\tb\ty\tz\tw\n7\t101.5\t\t-20.25\t300.5\t1.25\n"
    "\t3\t7\t42.125\t0.625\t0.5\n7\t-7.75\t\t8.5\t60\t2\n",
    "pandas' index": "\tx\ty\tz\tw\n" + text([[i, *row] for i, row in enumerate(XYZW)], "\t"),
    "a setting as the title": "The box = 100\n% x y z w\n" + text(),
    "trailing commas": text(separator=",").replace("\n", ",\n"),
    "comments between rows": text().replace("\n", " # seen, twice\n# and\n"),
    "Fortran exponents": text(form="{:.6E}").replace("E", "D"),
    "byte-order mark": ("x y z w\n" + text()).encode("utf-8-sig"),
    "UTF-16": ("x y z w\n" + text()).encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-le"),
    "legacy code page": ("# 25° patch\n" + text()).encode("cp1252"),
    "padded columns": text(form="{:12}").replace("\n", "  \t\n"),
    "a line for each column": "# 1 weight\n# 2 z\n# 3 y\n# 4 x\n" + text(XYZW[:, ::-1]),
    "R's write.table": '"x" "y" "z" "w"\n' + text([[f'"{i}"', *row] for i, row in enumerate(XYZW)]),
    "gzip": gzip.compress(text().encode(), mtime=0),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text(name, saved, parser):
    assert_reads(saved(TEXTS[name]), CARTESIAN)


def test_sky_columns_by_name_or_by_place(saved):
    assert_reads(saved("# RA DEC Redshift weight\n" + text(ROWS)), SKY)
    assert_reads(saved(text(ROWS)), SKY, columns="ra,dec,z,w")
    assert_reads(saved(text(ROWS[:, [3, 0, 0, 1, 2]])), SKY, columns="w,_,ra,dec,z")
    assert_reads(
        saved("a d z z_rsd f\n" + text(ROWS[:, [0, 1, 3, 2, 3]])),
        SKY,
        columns="ra=a,dec=D,z=z_rsd,w=5",
    )
    unweighted = Catalog.from_sky(*ROWS.T[:3], FLAT)
    assert_reads(saved("ra dec z w\n" + text(ROWS)), unweighted, columns=["ra", "dec", "z", "_"])
    assert_reads(saved(text(ROWS)), unweighted, columns="ra,dec,z")
    assert_reads(saved("ra dec z w\n" + text(ROWS)), unweighted, columns={"w": None})


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.ecsv", "a.hdf5"])
def test_tables_written_by_astropy(name, tmp_path):
    table = Table(ROWS.astype(np.float32), names=["RA", "DEC", "Z", "WEIGHT"])
    if "ecsv" not in name:
        table["FLUX"], table["NAME"] = np.ones((3, 5)), [b"a", b"b", b"c"]
    table.write(tmp_path / name, **({"path": "LSS"} if "hdf5" in name else {}))
    assert_reads(tmp_path / name, SKY)


@pytest.mark.parametrize(
    "datasets",
    [
        {f"galaxies/{name}": column for name, column in zip("xyzw", XYZW.T, strict=True)},
        {"Position": XYZW[:, :3], "Weight": XYZW[:, 3], "Velocity": XYZW[:, :3] * 2, "L": 5.0},
        {"pos": XYZW[:, :3], "weight": XYZW[:, 3:]},
        {
            "xyz": XYZW[:, :3],
            "a/b": XYZW[:, 3],
            "w": h5py.SoftLink("a/b"),
            "a/up": h5py.SoftLink("/"),
        },
        {"points": XYZW.astype(">f4")},
    ],
)
def test_hdf5_layouts(datasets, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(datasets)
    assert_reads(tmp_path / "a.h5", CARTESIAN)


def test_two_tables_in_one_file_need_a_choice(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, column in zip("xyzw", XYZW.T, strict=True):
            file[f"data/{name}"], file[f"randoms/{name}"] = column, 2 * column
    with pytest.raises(InputError, match="x could be data/x or randoms/x"):
        read_catalog(tmp_path / "a.h5")
    assert_reads(tmp_path / "a.h5", CARTESIAN, columns="x=data/x")


def test_arrays_that_would_be_misread(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((3, 50)))
    with pytest.raises(InputError, match="transpose it"):
        read_catalog(tmp_path / "a.npy", columns="x,y,z")
    table = Table(XYZW[:, :3], names=list("xyz"))
    table["w"] = np.ma.array([1, 2, 3], mask=[0, 1, 0])
    table.write(tmp_path / "a.fits")
    with pytest.raises(InputError, match="row 2, column w: nan"):
        read_catalog(tmp_path / "a.fits")


def test_a_vector_column_of_any_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"Subhalo/Centre": XYZW[:, :3], "Subhalo/Mass": XYZW[:, 3]})
    assert_reads(tmp_path / "a.h5", CARTESIAN, columns="x=Centre.x,y=Centre.y,z=Centre.z,w=Mass")


def test_npy_and_several_files(tmp_path):
    np.save(tmp_path / "a.npy", XYZW[:2].astype(">f4"))
    np.save(tmp_path / "b.npy", XYZW[2:])
    assert_reads([tmp_path / "a.npy", tmp_path / "b.npy"], CARTESIAN)
    with pytest.raises(InputError, match="holds the same points as"):
        read_catalog([tmp_path / "a.npy"] * 2)


@pytest.mark.parametrize("suffix", [".fits", ".h5", ".txt", ".npy"])
def test_written_catalogues_read_back(suffix, tmp_path):
    catalog, path = Catalog(SKY.positions, SKY.weights, [1e-4, 2e-4, 3e-4]), tmp_path / f"a{suffix}"
    write_catalog(catalog, path)
    assert_reads(path, catalog)
    write_catalog(catalog, path, FLAT)
    back = read_catalog(path, FLAT)
    np.testing.assert_allclose(back.positions, catalog.positions, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(back.nbar, catalog.nbar)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# x y z\n", "is empty"),
        ("x y z\n1 2 3\n4 oops 6\n", "line 3, column y: 'oops' is not a number"),
        ("1 oops 300\n4 5 6\n", "line 1, column 2: 'oops'"),
        ("oops 2 300\n4 5 6\n", "line 1, column 1: 'oops'"),
        ("x,y,z\n#DIV/0!,2,3\n4,5,6\n", "line 2, column x: 'DIV/0!' is not a number"),
        ("1 2 300\n#N/A 5 6\n", "line 2, column 1: 'N/A' is not a number"),
        ("x,y,z\n1,,3\n", "line 2, column y: '' is not a number"),
        ("x y z w id\n1 2 3 1 7\n\n4 6 1 8\n", "line 4: 4 columns, where the first row has 5"),
        ("x y z\n1 2 3\n4 5 nan\n", "row 2, column z: nan is not finite"),
        ("x y z\n1 2 3 4\n", "3 names for 4 columns"),
        ("x y z weight mass\n1 2 3 4\n", "5 names for 4 columns"),
        ("x y height\n1 2 3\n", "no column z, only x, y, height"),
        ("1 2 3 4 5\n", "5 unnamed columns"),
        (text(ROWS), "look like RA, Dec and redshift"),
        ("ra dec z\n1 2 0.3\n", "set --omega-m"),
        ("ra dec z x y\n1 2 3 4 5\n", "both sky and Cartesian"),
        ("x y z WEIGHT WEIGHT_FKP\n1 2 3 4 5\n", "weight columns WEIGHT, WEIGHT_FKP"),
        ("x y z wtot\n1 2 3 4\n", "weight columns wtot"),
        ("0,1,2\n1.5,2.5,300\n", "pandas' header"),
        ("x y z w_fkp\n1 2 3 4\n", "weight columns w_fkp"),
        ("1,234;2,345;3,456\n", "decimals or thousands"),
        (b"\x01\x02\x00\x04\x00\xff" * 9, "not a table in text"),
        (b"\x89HDF\r\n\x1a\n" + b"\0" * 99, "cannot read"),
        (b"PK\x03\x04 and so on", "a spreadsheet"),
        (b"PAR1 and so on", "cannot read"),
        (b"\x93NUMPY\x01\x00junk", "cannot read"),
        (gzip.compress(text().encode(), mtime=0)[:-12], "cannot read"),
    ],
)
def test_refusals_name_the_file_and_the_cause(content, message, saved, parser):
    with pytest.raises(InputError, match=message) as error:
        read_catalog(saved(content))
    assert "catalog.dat" in str(error.value)


def test_a_fits_file_that_is_cut_short_or_has_no_table(tmp_path, saved):
    Table(np.ones((900, 3)), names=list("xyz")).write(tmp_path / "a.fits")
    with pytest.raises(InputError, match="cut short"):
        read_catalog(saved((tmp_path / "a.fits").read_bytes()[:-9000]))
    fits.PrimaryHDU().writeto(tmp_path / "b.fits")
    with pytest.raises(InputError, match="holds no table"):
        read_catalog(tmp_path / "b.fits")


def test_a_comment_that_casts_doubt_on_unnamed_columns_is_quoted(saved):
    with pytest.warns(PairspecWarning, match="read as x y z w; if '# px py pz mass'"):
        read_catalog(saved("# px py pz mass\n" + text()))
    with pytest.warns(PairspecWarning, match="read as x y z w; if"):
        read_catalog(saved("# x y z halo mass\n" + text()))
    with pytest.warns(PairspecWarning, match="read as x y z; if"):
        read_catalog(saved("# z y x in comoving units\n" + text(XYZW[:, :3])))


@pytest.mark.parametrize("content", ["0.1\n0.2\n0.5\n", "k_low\tk_high\n0.1\t0.2\n0.2\t0.5\n"])
def test_bin_files(content, saved):
    assert resolve_bins(str(saved(content)), "k").tolist() == [[0.1, 0.2], [0.2, 0.5]]


@pytest.mark.parametrize(
    "content", ["0.1 2\n0.2 3\n", "# z n\n0.1 2\n0.2 3\n", "n,Z\n2,0.1\n3,0.2\n"]
)
def test_curves(content, saved):
    assert np.array(read_curve(saved(content), "z")).tolist() == [[0.1, 0.2], [2, 3]]
    with pytest.raises(InputError, match="row 2: z must rise"):
        read_curve(saved("0.2 2\n0.1 3\n"), "z")


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (partial(read_multipoles, symbol="xi"), "r[kpc] xi0\n1 2\n2 1\n", "its unit is 'kpc'"),
        (
            partial(read_multipoles, symbol="xi"),
            "# s monopole sigma\n1 2 3\n2 1 3\n",
            "must have the columns r xi0",
        ),
        (lambda path: read_curve(path, "k"), "k[1/Mpc] P\n1 2\n2 1\n", "its unit is '1/Mpc'"),
        (lambda path: resolve_bins(path, "k"), "# k_center\n0.1\n0.2\n", "not their centres"),
        (lambda path: resolve_bins(path, "k"), "k_low,k_high\n0.1,\n0.2,\n", "2 names for 1"),
        (
            lambda path: read_catalog(path, FLAT, rsd=0),
            "x y z vz[Mpc/h]\n1 2 3 4\n",
            "rsd needs km/s",
        ),
    ],
)
def test_headers_that_say_the_numbers_are_something_else(read, content, message, saved):
    with pytest.raises(InputError, match=message):
        read(saved(content))
