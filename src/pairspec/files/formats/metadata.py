"""Reads what a file states outside its columns: astropy's header, and pairs of keys and values."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.files.table import Table
from pairspec.units import MPC_IN_CM, unit_of

_BOX_KEYS = {"boxsize", "lbox", "boxlength"}


def astropy_header(name: object, lines: Iterable[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """Reads the YAML that astropy writes into ECSV, FITS, HDF5 and Parquet files.

    Returns the unit of each column by name, and the table's metadata with the columns'
    descriptions. astropy's reader would make objects of the units, and fails on "Mpc / littleh", so
    everything is read as text here.
    """
    import yaml  # slow to import

    try:
        header = yaml.load("\n".join(lines), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        units = {x["name"]: str(x["unit"]) for x in header["datatype"] if x.get("unit")}
        meta = header.get("meta") or {}
        if isinstance(meta, list):  # YAML's ordered mapping
            meta = {key: value for entry in meta for key, value in entry.items()}
        described = {x["name"]: x["description"] for x in header["datatype"] if "description" in x}
        return units, {**meta, **described}
    except (yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError, RecursionError):
        raise InputError(
            f"cannot read {name}: its astropy (ECSV) header is damaged, so its units are not known"
        ) from None


def with_metadata(table: Table, metadata: Iterable[tuple[Any, Any]]) -> Table:
    """Adds to a table the box that some keys and values state, and their texts as remarks."""
    remarks, box = list(table.remarks), table.box
    for key, value in metadata:
        word = re.sub(r"[\W_]", "", str(key).lower())
        if word in _BOX_KEYS:
            box = box or as_sides(value)
        elif word == "unitlengthincm" and (size := as_sides(value)):  # as in Gadget's header
            if not math.isclose(size[0], MPC_IN_CM, rel_tol=1e-3):
                remarks.append(f"{key} gives lengths in {size[0] / MPC_IN_CM * 1000:.4g} kpc/h")
        elif isinstance(value, Mapping) and "unit" in str(key).lower():
            remarks += [f"{key}, {x}: {text_of(y)}" for x, y in value.items() if text_of(y)]
        elif isinstance(value, list) and key in ("comments", "COMMENT"):
            remarks += map(text_of, value)
        elif text := text_of(value):
            remarks.append(f"{key}: {text}")
    return replace(table, remarks=remarks, box=box)


def as_sides(value: Any) -> tuple[float, ...] | None:
    """Returns the three sides of a box from one or three plain, positive numbers, or else None."""
    try:
        sides = np.broadcast_to(np.asarray(value, np.float64), 3)
    except (TypeError, ValueError):
        return None
    is_valid = np.isfinite(sides).all() and sides.min() > 0 and not unit_of(value)
    return tuple(sides.tolist()) if is_valid else None


def text_of(value: Any) -> str:
    """Returns a value that holds some texts or a unit as a str, and any other value as ""."""
    if isinstance(value, np.ndarray) and value.size < 10:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        texts = (text_of(x) for x in value if isinstance(x, str | bytes))
        return ", ".join(dict.fromkeys(filter(None, texts)))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value) if isinstance(value, str) or hasattr(value, "is_equivalent") else ""
