"""Reads what a file states outside its columns: astropy's header, and pairs of keys and values."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.files.table import Table
from pairspec.units import unit_of

_BOX_KEYS = {"boxsize", "lbox", "boxlength"}


def astropy_header(name: object, lines: Iterable[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """Reads the YAML that astropy writes into ECSV, FITS, HDF5 and Parquet files.

    Returns the unit of each column by name, and the table's own metadata. astropy's reader would
    make objects of the units, and fails on "Mpc / littleh", so everything is read as text here.
    """
    import yaml  # slow to import

    try:
        header = yaml.load("\n".join(lines), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        units = {x["name"]: str(x["unit"]) for x in header["datatype"] if x.get("unit")}
        meta = header.get("meta") or {}
        if isinstance(meta, list):  # YAML's ordered mapping
            meta = {key: value for entry in meta for key, value in entry.items()}
        return units, dict(meta)
    except (yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError, RecursionError):
        raise InputError(
            f"cannot read {name}: its astropy (ECSV) header is damaged, so its units are not known"
        ) from None


def with_metadata(table: Table, metadata: Iterable[tuple[Any, Any]]) -> Table:
    """Adds to a table the box that some keys and values state, and their texts as remarks."""
    remarks, box = list(table.remarks), table.box
    for key, value in metadata:
        if re.sub(r"[\W_]", "", str(key).lower()) in _BOX_KEYS:
            box = box or as_sides(value)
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
    """Returns an attribute that holds one text as a str, and any other attribute as ""."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""
