"""Damaged files give a clear error or the right answer, and never a crash."""

import gzip
import io
import warnings

import h5py
import numpy as np
import pyarrow as pa
import pytest
import yaml
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from suites import SURVEY

from pairspec import InputError, read_catalog
from pairspec.files import read_curve, resolve_bins
from pairspec.files.formats import text as text_module
from pairspec.files.suites import read_suite
from pairspec.workflow.config import read_config

ROWS = np.round(np.random.default_rng(0).uniform(100, 900, (12, 4)), 3)
COLUMNS = dict(zip("xyzw", ROWS.T, strict=True))


def text(separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in [list("xyzw"), *ROWS])


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def hdf5(buffer):
    with h5py.File(buffer, "w") as file:
        file.update(COLUMNS)


Table(COLUMNS).write(ecsv := io.StringIO(), format="ascii.ecsv")
CATALOGS = {
    "text": text().encode(),
    "csv": text(",").encode(),
    "utf-16": text(";").encode("utf-16"),
    "gzip": gzip.compress(text().encode(), mtime=0),
    "ecsv": ecsv.getvalue().encode(),
    "fits": written(lambda buffer: Table(COLUMNS).write(buffer, format="fits")),
    "npy": written(lambda buffer: np.save(buffer, ROWS)),
    "hdf5": written(hdf5),
    "parquet": written(lambda buffer: parquet.write_table(pa.table(COLUMNS), buffer)),
}
OTHERS = {
    "bins": (b"# low high\n0.1 0.2\n0.2 0.5\n", lambda path: resolve_bins(path, "k")),
    "curve": (b"k,P\n0.1,200\n0.2,100\n", lambda path: read_curve(path, "k")),
    "suite": (b"id,path,randoms\n1,a.txt,r.txt\n2,b.txt,r.txt\n", read_suite),
    "config": (yaml.safe_dump(SURVEY, default_flow_style=None).encode(), read_config),
}

junk = st.binary(max_size=3) | st.text('0.e-,;\t "#\n[:{&*!', max_size=3).map(str.encode)
edits = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, None, 10**6]), junk), min_size=1, max_size=3
)


def damaged(content, edits):
    for where, dropped, added in edits:
        place = int(where * len(content))
        content = (
            content[:place]
            + added
            + content[place + (len(added) if dropped is None else dropped) :]
        )
    return content


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "input.dat"


def attempt(read, path):
    """The result, or None after an error that names the file in one line."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(path)
    except InputError as error:
        if path.name not in str(error) or "\n" in str(error):
            raise AssertionError(f"unclear: {error}") from error
        return None


@pytest.mark.parametrize("kind", CATALOGS)
@settings(max_examples=150)
@given(edits=edits)
def test_catalogues(kind, path, edits):
    path.write_bytes(damaged(CATALOGS[kind], edits))
    if catalog := attempt(read_catalog, path):
        assert np.isfinite(catalog.positions).all()
        if kind == "gzip":  # which has a checksum
            np.testing.assert_array_equal(catalog.positions, ROWS[:, :3])


@pytest.mark.parametrize("kind", OTHERS)
@settings(max_examples=150)
@given(edits=edits)
def test_small_tables_and_the_config(kind, path, edits):
    content, read = OTHERS[kind]
    path.write_bytes(damaged(content, edits))
    result = attempt(read, path)
    assert result is None or kind in ("suite", "config") or np.isfinite(result).all()


@pytest.mark.slow
@pytest.mark.parametrize("separator", [" ", ","])
@settings(max_examples=300)
@given(row=st.integers(1, 12), edits=edits)
def test_damage_to_one_row_never_reaches_the_others(separator, path, row, edits):
    """Both parsers must also agree on what they make of it."""
    lines = text(separator).encode().splitlines()
    lines[row] = damaged(lines[row], edits)
    path.write_bytes(b"\n".join(lines))
    results = [attempt(read_catalog, path)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_module, "QUICK_FROM", 0)
        results.append(attempt(read_catalog, path))
    rows = [x and np.column_stack([x.positions, x.weights]).tolist() for x in results]
    assert rows[0] == rows[1]
    assert rows[0] is None or all(x in rows[0] for x in np.delete(ROWS, row - 1, axis=0).tolist())
