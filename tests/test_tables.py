"""One table gives one catalogue, or one refusal, in every format and every type in memory."""

import tempfile
import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.cosmology.units import littleh
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from hypothesis import event, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from pairspec import InputError, read_catalog

ROWS, HUBBLE = 24, 0.7
FIRST_ID = 2**60 + 1  # float64 would give all the ids one value
# How many of each unit make one Mpc/h, or one degree. None marks a unit that must be refused.
LENGTHS = {
    None: 1,
    u.Mpc / littleh: 1,
    u.kpc / littleh: 1000,
    u.Gpc / littleh: 0.001,
    u.Mpc: 1 / HUBBLE,
    u.pc: 1e6 / HUBBLE,
    u.km / u.s: None,
}
ANGLES = {None: 1, u.deg: 1, u.rad: np.pi / 180, u.arcmin: 60, u.mas: 3.6e6, u.Jy: None}


@dataclass
class Field:
    """One column: its values, its unit or None, and which values are masked."""

    values: np.ndarray
    unit: u.UnitBase | None
    mask: np.ndarray

    def __getitem__(self, rows):
        return Field(self.values[rows], self.unit, self.mask[rows])

    @property
    def masked(self):
        return np.ma.masked_array(self.values, self.mask)

    @property
    def arrow(self):
        return pa.array(self.values, mask=self.mask)


def labelled(fields):
    """Puts the units into the names, for the formats that have no other place for them."""
    return {name if x.unit is None else f"{name} [{x.unit}]": x for name, x in fields.items()}


def astropy_table(fields):
    return Table({name: MaskedColumn(x.masked, unit=x.unit) for name, x in fields.items()})


def quantities(fields):
    def column(x):
        if x.unit is None:
            return x.masked
        return Masked(x.values * x.unit, x.mask) if x.mask.any() else x.values * x.unit

    return {name: column(x) for name, x in fields.items()}


def arrow_table(fields):
    schema = [
        pa.field(name, x.arrow.type, metadata=x.unit and {"unit": str(x.unit)})
        for name, x in fields.items()
    ]
    return pa.table([x.arrow for x in fields.values()], pa.schema(schema))


def records(fields):
    fields = labelled(fields)
    values = np.rec.fromarrays([x.values for x in fields.values()], names=list(fields))
    return np.ma.masked_array(values, np.rec.fromarrays([x.mask for x in fields.values()]))


def with_mask_columns(fields):
    masks = {f"{name}.mask": x.mask for name, x in fields.items()}
    return {name: x.values for name, x in labelled(fields).items()} | masks


def frame(fields):
    return pd.DataFrame(
        {name: pd.arrays.ArrowExtensionArray(x.arrow) for name, x in fields.items()}
    )


def write_datasets(fields, path):
    with h5py.File(path, "w") as file:
        for name, x in fields.items():
            dataset = file.create_dataset(f"galaxies/{name}", data=x.masked.filled(-99))
            dataset.attrs.update({"_FillValue": -99} | ({"units": str(x.unit)} if x.unit else {}))


def write_npy(fields, path):
    columns = with_mask_columns(fields)
    with path.open("wb") as file:
        np.save(file, np.rec.fromarrays(list(columns.values()), names=list(columns)))


def write_npz(fields, path):
    with path.open("wb") as file:
        np.savez_compressed(file, **with_mask_columns(fields))


def write_text(fields, path):
    rows = zip(*(x.arrow.to_pylist() for x in fields.values()), strict=True)
    lines = (" ".join(map(str, row)).replace("None", "nan") for row in rows)
    path.write_text("\n".join(["# " + " ".join(labelled(fields)), *lines]))


NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.float64(): pd.Float64Dtype()}
IN_MEMORY = {
    "astropy Table": astropy_table,
    "astropy QTable": lambda fields: QTable(quantities(fields)),
    "dict of quantities": quantities,
    "dict of lists": lambda fields: {x: y.tolist() for x, y in with_mask_columns(fields).items()},
    "masked records": records,
    "Arrow": arrow_table,
    "pandas": lambda fields: arrow_table(labelled(fields)).to_pandas(types_mapper=NULLABLE.get),
    "pandas with Arrow": lambda fields: frame(labelled(fields)),
    "polars": lambda fields: pl.DataFrame({x: y.arrow for x, y in labelled(fields).items()}),
}
FILES = {
    "FITS": lambda fields, path: QTable(quantities(fields)).write(path, format="fits"),
    "ECSV": lambda fields, path: astropy_table(fields).write(path, format="ascii.ecsv"),
    "ECSV with commas and masks": lambda fields, path: QTable(quantities(fields)).write(
        path, format="ascii.ecsv", delimiter=",", serialize_method="data_mask"
    ),
    "astropy's HDF5": lambda fields, path: astropy_table(fields).write(
        path, format="hdf5", path="t", serialize_meta=True
    ),
    "astropy's Parquet": lambda fields, path: astropy_table(fields).write(path, format="parquet"),
    "Parquet": lambda fields, path: parquet.write_table(arrow_table(fields), path),
    "HDF5 datasets": write_datasets,
    "npy": write_npy,
    "npz": write_npz,
    "text": write_text,
    "CSV": lambda fields, path: frame(labelled(fields)).to_csv(path, index=False, na_rep="nan"),
}


def all_forms(parts):
    """Yields the name of each form, and the parts of a table in that form."""
    with tempfile.TemporaryDirectory() as folder:
        for name, make in IN_MEMORY.items():
            yield name, [make(part) for part in parts]
        for name, write in FILES.items():
            paths = [Path(folder, f"{name} {i}") for i in range(len(parts))]
            with warnings.catch_warnings(action="ignore"):  # FITS has no littleh of its own
                for part, path in zip(parts, paths, strict=True):
                    write(part, path)
            yield name, paths


@settings(max_examples=40)
@given(st.data())
@pytest.mark.slow
def test_every_form_gives_one_result(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    length = data.draw(st.sampled_from(list(LENGTHS)), "length")
    if data.draw(st.booleans(), "on the sky"):
        angle = data.draw(st.sampled_from(list(ANGLES)), "angle")
        ra, dec, distance = rng.uniform([0, -80, 100], [360, 80, 900], (ROWS, 3)).T
        true = {"ra": ra, "dec": dec, "distance": distance}
        units = {"ra": angle, "dec": angle, "distance": length}
        a, d = np.radians([ra, dec])
        expected = (distance * [np.cos(d) * np.cos(a), np.cos(d) * np.sin(a), np.sin(d)]).T
    else:
        expected = rng.uniform(0, 500, (ROWS, 3))
        true, units = dict(zip("xyz", expected.T, strict=True)), dict.fromkeys("xyz", length)
    scales = {name: (LENGTHS | ANGLES)[unit] for name, unit in units.items()}
    weights = rng.uniform(1, 2, ROWS)
    values = {name: true[name] * (scales[name] or 1) for name in true}
    values |= {"weight": weights, "id": FIRST_ID + np.arange(ROWS), "mass": weights + 1}

    masks = {name: np.zeros(ROWS, bool) for name in values}
    masked = data.draw(st.sampled_from([None, *values]), "masked column")
    row, dropped = data.draw(st.permutations(range(ROWS)))[:2]
    kept = np.arange(ROWS) != dropped
    options = {"select": f"id != {FIRST_ID + dropped}"}
    is_refused = None in scales.values()
    if masked:
        masks[masked][row] = True
        if data.draw(st.booleans(), "drop the masked row"):
            options["select"] += f" and isfinite({masked})"
            kept[row] = False
        else:
            is_refused |= masked != "mass"
    if length in (u.Mpc, u.pc):
        if data.draw(st.booleans(), "give h"):
            options["hubble"] = HUBBLE
        else:
            is_refused = True

    names = data.draw(st.permutations(list(values)), "sequence")
    cuts = sorted(data.draw(st.sets(st.integers(1, ROWS // 3 - 1), max_size=2), "cuts"))
    parts = [
        {x: Field(values[x], units.get(x), masks[x])[3 * start : 3 * stop] for x in names}
        for start, stop in pairwise([0, *cuts, ROWS])
    ]
    event("refused" if is_refused else "read")
    for form, sources in all_forms(parts):
        if is_refused:
            with pytest.raises(InputError, match=r"its unit is|it may be masked"):
                read_catalog(sources, **options)
        else:
            catalog = read_catalog(sources, **options)
            np.testing.assert_allclose(catalog.positions, expected[kept], 0, 1e-9, err_msg=form)
            np.testing.assert_array_equal(catalog.weights, weights[kept], err_msg=form)
