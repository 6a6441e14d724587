"""The Table: one view of a file's rows and columns, which is the same for every format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pairspec.base import Floats

BLOCK_ROWS = 2**17  # few enough to stay in cache, and to let Ctrl-C through


@dataclass(frozen=True)
class Table:
    """Columns of numbers in a file, with or without names. They are read only when needed.

    Attributes:
        format: The name of the file format.
        width: The number of columns.
        names: The names of the columns, or None. If a file holds several tables, a name has the
            form "table/column".
        blocks: Takes the indices of some columns, and yields those columns for one block of rows
            after another.
        length: The number of rows. For a text file it is an estimate.
        units: The units that the file states, by the index of the column.
        comment: A line of a text file that may have been meant as its header.
    """

    format: str
    width: int
    names: list[str] | None
    blocks: Callable[[Sequence[int]], Iterator[list[Floats]]]
    length: int
    units: dict[int, str] = field(default_factory=dict)
    comment: str | None = None

    def read(self, columns: Sequence[int]) -> list[Floats]:
        """Reads the whole of the columns with these indices, and returns one array for each."""
        blocks = [[np.empty(0)] * len(columns), *self.blocks(columns)]
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
