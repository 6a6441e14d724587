"""Writes a catalogue to a file."""

from dataclasses import astuple
from functools import partial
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
    suffix = check_output(path, CATALOG_SUFFIXES)
    columns: dict[str, Any] = dict(zip("xyz", catalog.positions.T, strict=True))
    if cosmology is not None:
        check_type(cosmology, "cosmology", Cosmology)
        ra, dec, distance = spherical(catalog.positions)
        columns = {"ra": ra, "dec": dec, "z": cosmology.redshift(distance)}
    columns["weight"] = catalog.weights
    if catalog.nbar is not None:
        columns["nbar"] = catalog.nbar
    if bits := catalog.bitweights:
        columns |= {"weight": catalog.weights / bits.individual, "iip": bits.individual}
        _check_settings(bits, path)
        words = bits.words.view(np.int64)
        if suffix == ".txt":
            columns |= {f"BITWEIGHTS.{i}": x for i, x in enumerate(words.T)}
        else:
            columns["BITWEIGHTS"] = words
    kinds = [(name, x.dtype, x.shape[1:]) for name, x in columns.items()]
    rows = partial(np.rec.fromarrays, list(columns.values()), kinds)

    if suffix == ".h5":
        with creating(path, "catalog") as file:
            file.attrs["name"] = catalog.name.encode(errors="replace")
            if origin := cosmology or catalog.cosmology:
                file.attrs["cosmology"] = astuple(origin)
            file.update(columns)
        return
    with atomic(path) as temporary:
        if suffix == ".fits":
            from astropy.io import fits  # slow to import

            fits.BinTableHDU(rows(), name="CATALOG").writeto(temporary)
        elif suffix == ".npy":
            with temporary.open("wb") as file:
                np.save(file, rows())
        else:
            formats = ["%d" if x.dtype.kind == "i" else "%.17g" for x in columns.values()]
            np.savetxt(temporary, rows(), fmt=formats, header=" ".join(columns))


def _check_settings(bits: BitWeights, path: PathLike) -> None:
    """Warns of the settings of the bits that a reader would not take by default."""
    usual = vars(BitWeights(bits.words[:1]).settings) | {"length": bits.settings.length}
    if own := [f"{x} = {y}" for x, y in vars(bits.settings).items() if y != usual[x]]:
        warn(f"{path} cannot hold the settings of its bits, so read it with {', '.join(own)}")
