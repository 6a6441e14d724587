"""Reads the columns of bits for PIP weights. No float may round them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import InputError
from pairspec.catalog import BitWeights
from pairspec.catalog.bits import bytes_of
from pairspec.files.columns import find_column
from pairspec.files.table import EXACT_BELOW, Table

_COMPONENT = r"\.(\d+|[xyz])"  # an array gives the columns NAME.0, NAME.1, ... or NAME.x, ...


def standard_bit_columns(table: Table) -> list[int]:
    """Returns the indices of any columns that have DESI's name for the bits."""
    return table.matching(f"(.*/)?bitweights({_COMPONENT})?")


class BitColumns:
    """The columns of one table that the option `bitweights` names.

    Attributes:
        places: The indices of the columns.
        length: The number of bits in a row. It is known once a block has been read.
        is_untyped: Whether the file does not say how many bits its integers have, as text does not.
            Each is then read with 64 bits.
    """

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self._table, self.length, self.is_untyped = table, 0, True
        self.places: list[int] = []
        for name in names:
            try:
                self.places.append(find_column(table, int(name) if name.isdecimal() else name))
            except InputError as error:
                if not (parts := table.matching(f"(.*/)?{re.escape(name)}{_COMPONENT}")):
                    raise InputError(f"bitweights: {error}") from None
                self.places += parts
        if len(set(self.places)) < len(self.places):
            raise InputError("bitweights: a column is given twice")

    def as_bytes(self, stored: Sequence[Any]) -> NDArray[np.uint8]:
        """Turns one block of the columns, as the file holds them, into rows of bytes."""
        parts, length = [], 0
        if all(np.asarray(x).dtype == bool for x in stored):  # each holds one bit, and not a byte
            stored = [np.ma.column_stack(stored)]
        for place, values in zip(self.places, stored, strict=False):
            where = f"{self._table.name}, column {self._table.columns[place].name or place + 1}"
            if np.asarray(values).dtype.kind in "fO" and not np.ma.is_masked(values):
                values = _whole_numbers(np.asarray(values), where)
            elif np.asarray(values).dtype.kind in "US":
                raise InputError(f"{where}: expected integers, and no rows of unequal length")
            else:
                self.is_untyped = False
            packed, bits = bytes_of(values, where)
            parts.append(packed)
            length += bits if len(stored) == 1 else 8 * packed.shape[1]
        if len(parts[0]) and self.length not in (0, length):
            raise InputError(f"{self._table.name}: the rows have bits of unequal length")
        self.length = length if len(parts[0]) else self.length
        return np.hstack(parts)


def _whole_numbers(values: Any, where: str) -> NDArray[np.uint64]:
    """Returns exact floats, or Python's integers, as 64 bits each."""
    if values.dtype == object:
        if not all(type(x) is int and -(2**63) <= x < 2**64 for x in values.flat):
            raise InputError(f"{where}: expected integers of at most 64 bits, as many in each row")
        return np.asarray(values % 2**64, np.uint64)
    exact_below = EXACT_BELOW if values.itemsize >= 8 else 2**24
    if not np.all((np.abs(values) < exact_below) & (values == np.round(values))):
        raise InputError(f"{where}: bitweights must be stored as integers, since floats lose bits")
    return np.asarray(values, np.int64).view(np.uint64)


def bit_weights(
    rows: NDArray[np.uint8], columns: Sequence[BitColumns], settings: dict[str, Any], name: str
) -> BitWeights:
    """Returns the `BitWeights` of a catalogue called `name`, from its `rows` of bytes.

    `columns` belong to its files, and `settings` are keywords of `BitWeights`.
    """
    given, length = settings.get("nrealizations"), max(x.length for x in columns)
    if all(x.is_untyped for x in columns):
        words = rows.view(np.int64)
        if words.min() >= -(2**31) and words.max() < 2**32:  # these may be integers of 32 bits
            if given is None:
                raise InputError(
                    f"{name} does not state how many bits its bitweights have: give nrealizations, "
                    "which is usually the number of bits plus 1"
                )
            if given - settings.get("noffset", 1) <= length // 2:
                rows, length = words.astype(np.uint32).view(np.uint8), length // 2
    bits: Any = rows
    if length != 8 * rows.shape[1]:  # the last byte is not full, so each bit becomes a boolean
        bits = np.unpackbits(rows, axis=1, count=length, bitorder="little").astype(bool)
    try:
        return BitWeights(bits, **settings)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
