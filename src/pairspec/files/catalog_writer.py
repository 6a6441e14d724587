"""Writes a catalogue to a file."""

from dataclasses import astuple
from functools import partial

import numpy as np

from pairspec.base import check_type
from pairspec.catalog import Catalog, Cosmology
from pairspec.catalog.cosmology import spherical
from pairspec.files.paths import PathLike, atomic, check_output
from pairspec.files.records import creating

CATALOG_SUFFIXES = (".fits", ".h5", ".txt", ".npy")


def write_catalog(catalog: Catalog, path: PathLike, cosmology: Cosmology | None = None) -> None:
    """Writes a catalogue to a file, at full precision.

    The columns are the position, the weight and, if the catalogue has it, nbar.

    Args:
        catalog: The catalogue to write.
        path: The file. Its suffix chooses the format: .fits, .h5, .txt or .npy.
        cosmology: If given, positions are written as RA and Dec in degrees, and redshift. Otherwise
            they are written as x, y and z in Mpc/h.
    """
    check_type(catalog, "the first argument", Catalog)
    suffix = check_output(path, CATALOG_SUFFIXES)
    columns = dict(zip("xyz", catalog.positions.T, strict=True))
    if cosmology is not None:
        check_type(cosmology, "cosmology", Cosmology)
        ra, dec, distance = spherical(catalog.positions)
        columns = {"ra": ra, "dec": dec, "z": cosmology.redshift(distance)}
    columns["weight"] = catalog.weights
    if catalog.nbar is not None:
        columns["nbar"] = catalog.nbar
    rows = partial(np.rec.fromarrays, list(columns.values()), names=list(columns))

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
            np.savetxt(temporary, rows(), fmt="%.17g", header=" ".join(columns))
