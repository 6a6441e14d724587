"""The Table: one description of rows and columns, which every format fills in.

A format only reports what its file states. The rules on masks and exact integers are applied here,
those on units in `statements.py`, and those on files with several parts in `parts.py`.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.paths import reading
from pairspec.units import mask_of

BLOCK_ROWS = 2**17  # few enough to stay in cache, and to let Ctrl-C through
EXACT_BELOW = 2**53  # float64 holds every whole number below this
BEFORE = "_PRERECON"  # ends the name of a column that holds values from before reconstruction


class Scaling(NamedTuple):
    """The unit of a simulation's array: the physical value is stored × cgs × a^of_a × h^of_h."""

    cgs: float
    of_a: float
    of_h: float


class Share(NamedTuple):
    """How much of a table one file `holds`, out of the `whole`. `of` says what is counted."""

    holds: float
    whole: float
    of: str


class Rows(NamedTuple):
    """Some rows that have been read. `columns()` decodes them, and any thread may call it."""

    rows: int
    columns: Callable[[], list[Any]]


@dataclass(frozen=True)
class Column:
    """What a file states about one column.

    Attributes:
        name: Its name, or "". If a file holds several tables, it has the form "table/column".
        unit: Its unit, or "" if none is stated.
        aliases: Other names that find it, such as x for Xc in a halo list.
        rows: Its number of rows, if the columns of a file may differ in that.
        is_link: Whether it repeats another column of the file under a second name.
    """

    name: str = ""
    unit: str | Scaling = ""
    aliases: tuple[str, ...] = ()
    rows: int | None = None
    is_link: bool = False


@dataclass(frozen=True)
class Table:
    """Columns of numbers in a file or in memory. They are read only when needed.

    Attributes:
        name: The path of the file, or what messages call a table in memory.
        format: The name of the format.
        columns: What is stated about each column.
        stored: Takes the indices of some columns, and yields those columns for one block of rows
            after another. They are arrays of any type, and may be masked.
        length: The number of rows. For a text file it is an estimate.
        remarks: Comments and metadata, which may state a unit in words.
        comment: A line of a text file that may have been meant as its header.
        box: The stated sides of the periodic box, in the unit of the positions.
        is_simulation: Whether a simulation code wrote the file. Its lengths are then in the code's
            own unit, which is often not Mpc/h.
        hubble: The h of a simulation.
        redshift: The redshift of a snapshot.
        omega_m: The matter density of a simulation.
        siblings: All the files, if this is one part of a catalogue in several files.
        shares: For each table of the file, how much of it this part holds.
        instead: If a table was asked for that is not there, the names of those that are.
        verbatim: If `stored` gives only numbers, a function like it that gives words too.
    """

    name: str
    format: str
    columns: Sequence[Column]
    stored: Callable[[Sequence[int]], Iterator[list[Any]]]
    length: int
    remarks: Sequence[str] = ()
    comment: str | None = None
    box: tuple[float, ...] | None = None
    is_simulation: bool = False
    hubble: float | None = None
    redshift: float | None = None
    omega_m: float | None = None
    siblings: Sequence[Path] = ()
    shares: Mapping[str, Share] = field(default_factory=dict)
    instead: Sequence[str] | None = None
    verbatim: Callable[[Sequence[int]], Iterator[list[Any]]] | None = None

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def names(self) -> list[str] | None:
        """The names of the columns, or None if they have none."""
        names = [column.name for column in self.columns]
        return names if any(names) else None

    @cached_property
    def masks(self) -> dict[int, int]:
        """For each column with a mask, the index of that mask.

        astropy stores the mask of the column NAME as the column NAME.mask.
        """
        places = {column.name: i for i, column in enumerate(self.columns)}
        return {
            i: places[mask]
            for i, column in enumerate(self.columns)
            for name in (column.name, *column.aliases)
            for mask in (f"{name}.mask", re.sub(r"\.([xyz])$", r".mask.\1", name))
            if mask != name and mask in places
        }

    @cached_property
    def before(self) -> dict[int, int]:
        """For each column that `pairspec reconstruct` has changed, the index of its old values."""
        places = {column.name.upper(): i for i, column in enumerate(self.columns)}
        return {i: places[name + BEFORE] for name, i in places.items() if name + BEFORE in places}

    @property
    def value_columns(self) -> list[int]:
        """The indices of the columns that hold values, and not the mask of another column."""
        return [i for i in range(self.width) if i not in self.masks.values()]

    def matching(self, pattern: str) -> list[int]:
        """Returns the indices of the columns whose whole name matches a pattern, in any case."""
        return [i for i, x in enumerate(self.columns) if re.fullmatch(pattern, x.name, re.I)]

    def blocks(self, columns: Sequence[int], raw: Sequence[int] = ()) -> Iterator[Rows]:
        """Yields the columns with these indices, for one block of rows after another.

        They are float64, with NaN for a masked value. Only whole numbers that float64 would round,
        such as long ids, come as arrays of Python's exact integers. The `raw` columns follow them,
        just as they are stored.
        """
        masks = [self.masks[i] for i in columns if i in self.masks]
        wanted = list(dict.fromkeys([*columns, *raw, *masks]))

        def decoded(values: dict[int, Any]) -> list[Any]:
            with reading(self.name):
                return [self._numbers(i, values) for i in columns] + [values[i] for i in raw]

        with reading(self.name):
            for block in self.stored(wanted):
                yield Rows(len(block[0]), partial(decoded, dict(zip(wanted, block, strict=True))))

    def read(self, columns: Sequence[int], most: int) -> list[Floats]:
        """Reads the whole of some columns as float64. More than `most` rows are refused."""
        error = InputError(f"{self.name} has more rows than the limit of {most:,}")
        if any((self.columns[i].rows or 0) > most for i in columns):
            raise error
        blocks, rows = [[np.empty(0)] * len(columns)], 0
        for block in self.blocks(columns):
            if (rows := rows + block.rows) > most:
                raise error
            blocks.append(block.columns())
        return [np.concatenate(parts).astype(np.float64) for parts in zip(*blocks, strict=True)]

    def _numbers(self, index: int, block: Mapping[int, Any]) -> Any:
        """Turns one column into numbers. `block` holds the stored columns by their indices."""
        values = np.asarray(block[index])
        is_exact = values.dtype == object and set(map(type, values.flat)) <= {int, float}
        if values.size != len(values) or not (values.dtype.kind in "fiub" or is_exact):
            column = self.columns[index].name or index + 1
            raise InputError(f"{self.name}, column {column}: expected one number in each row")
        values = values.reshape(-1)
        if values.dtype.kind in "iu" and values.itemsize == 8 and values.size:
            is_exact = max(int(values.max()), -int(values.min())) >= EXACT_BELOW
        with np.errstate(all="ignore"):  # values that are not finite are reported later, by row
            values = values.astype(object if is_exact else np.float64, copy=False)
        missing = mask_of(block[index]).reshape(-1)
        if index in self.masks:
            missing = missing | (np.asarray(block[self.masks[index]]).reshape(-1) != 0)
        return np.where(missing, np.nan, values) if missing.any() else values
