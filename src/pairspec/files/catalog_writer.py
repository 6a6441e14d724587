"""Writes a catalogue to a file."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from pairspec.base import check_type, warn
from pairspec.catalog import BitWeights, Catalog, Cosmology
from pairspec.catalog.cosmology import spherical
from pairspec.files.paths import PathLike, atomic, check_output
from pairspec.files.records import creating

CATALOG_SUFFIXES = (".fits", ".h5", ".txt", ".npy")


def write_catalog(catalog: Catalog, path: PathLike, cosmology: Cosmology | None = None) -> None:
    """Writes a catalogue to a file, at full precision.

    The columns are the position, the weight and, if the catalogue has it, nbar. A catalogue with
    bits also has BITWEIGHTS, and each galaxy's own weight from them as iip. Its column weight then
    leaves that out. If reading the bits back needs options, a warning names them.

    Args:
        catalog: The catalogue to write.
        path: The file. Its suffix chooses the format: .fits, .h5, .txt or .npy.
        cosmology: If given, positions are written as RA and Dec in degrees, and redshift. Otherwise
            they are written as x, y and z in Mpc/h.
    """
    check_type(catalog, "the first argument", Catalog)
    check_output(path, CATALOG_SUFFIXES)
    columns: dict[str, Any] = dict(zip("xyz", catalog.positions.T, strict=True))
    if cosmology is not None:
        check_type(cosmology, "cosmology", Cosmology)
        ra, dec, distance = spherical(catalog.positions)
        columns = {"ra": ra, "dec": dec, "z": cosmology.redshift(distance)}
    columns["weight"] = catalog.weights
    if catalog.nbar is not None:
        columns["nbar"] = catalog.nbar
    if catalog.values is not None:
        columns["values"] = catalog.values
    if bits := catalog.bitweights:
        columns |= {"weight": catalog.weights / bits.individual, "iip": bits.individual}
        _check_settings(bits, path)
        columns["BITWEIGHTS"] = bits.words.view(np.int64)
    write_columns(columns, path, catalog.name, cosmology or catalog.cosmology)


def write_columns(
    columns: Mapping[str, Any], path: PathLike, name: str, cosmology: Cosmology | None
) -> None:
    """Writes named arrays as the columns of a catalogue. Only .h5 holds the last two arguments."""
    suffix = check_output(path, CATALOG_SUFFIXES)
    if suffix == ".h5":
        with creating(path, "catalog") as file:
            file.attrs["name"] = name.encode(errors="replace")
            if cosmology:
                file.attrs["cosmology"] = astuple(cosmology)
            file.update({label: _encoded(x) for label, x in columns.items()})
        return
    with atomic(path) as temporary:
        if suffix == ".txt":
            _write_text(columns, temporary)
            return
        arrays = dict(zip(columns, map(_encoded, columns.values()), strict=True))
        kinds = [(label, x.dtype, x.shape[1:]) for label, x in arrays.items()]
        rows = np.rec.fromarrays(list(arrays.values()), kinds)
        if suffix == ".fits":
            from astropy.io import fits  # slow to import

            fits.BinTableHDU(rows, name="CATALOG").writeto(temporary)
        else:
            with temporary.open("wb") as file:
                np.save(file, rows)


def _encoded(values: Any) -> Any:
    return np.char.encode(values) if values.dtype.kind == "U" else values


def _write_text(columns: Mapping[str, Any], path: PathLike) -> None:
    """Writes one line for each row. An array NAME gives the columns NAME.0, NAME.1 and so on."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        label = "_".join(name.split())
        if values.dtype.kind in "SU":  # the quotation marks keep a text with spaces in one column
            words = np.char.decode(_encoded(values), errors="replace")
            values = np.char.mod('"%s"', np.char.replace(words, '"', "'"))
        parts = enumerate(values.reshape(len(values), -1).T)
        flat |= {f"{label}.{i}": x for i, x in parts} if values.ndim > 1 else {label: values}
    formats = [{"f": "%.17g", "U": "%s"}.get(x.dtype.kind, "%d") for x in flat.values()]
    rows = np.rec.fromarrays(list(flat.values()))
    np.savetxt(path, rows, fmt=formats, header=" ".join(flat), encoding="utf-8")


def _check_settings(bits: BitWeights, path: PathLike) -> None:
    """Warns of the settings of the bits that a reader would not take by default."""
    usual = vars(BitWeights(bits.words[:1]).settings) | {"length": bits.settings.length}
    if own := [f"{x} = {y}" for x, y in vars(bits.settings).items() if y != usual[x]]:
        warn(f"{path} cannot hold the settings of its bits, so read it with {', '.join(own)}")
