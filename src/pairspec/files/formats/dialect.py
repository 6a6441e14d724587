"""Works out how a text table is written, from its first lines: delimiter, header and numbers."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pairspec.base import InputError
from pairspec.files.formats.fields import has_data, is_row, split, unmasked
from pairspec.files.formats.header import find_header
from pairspec.files.table import Column

_FIRST_ROWS = 200  # rows that are examined to find the delimiter and the number format
_LONGEST_FIRST_LINE = 2**17  # characters
_MOST_COMMENTS = 100_000  # lines before the first row
_COUNT = re.compile(r'\s*"?(\d{1,18})"?[\s,;]*(#.*)?', re.DOTALL)


class NoRowsError(InputError):
    """A text file has no rows. `preamble` holds its other lines."""

    def __init__(self, path: Path, preamble: list[str]) -> None:
        super().__init__(
            f"{path} is empty: no line has numbers separated by spaces, commas or semicolons"
        )
        self.preamble = preamble


@dataclass(frozen=True)
class Dialect:
    """How one text table is written.

    Attributes:
        preamble: The lines before the first row.
        delimiter: The character between fields, or None for any white space.
        columns: The names and units that the header gives.
        comment: A line that is not a usable header, but suggests that the columns are not x y z w.
        spelling: A mapping for `str.translate`. It turns decimal commas, Fortran exponents and
            Unicode minus signs into the forms that Python reads.
        count: The number of rows, if a line before them states it.
    """

    preamble: list[str]
    delimiter: str | None
    columns: list[Column]
    comment: str | None
    spelling: dict[int, int]
    count: int | None

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def is_ecsv(self) -> bool:
        return bool(self.preamble) and self.preamble[0].startswith("# %ECSV")

    @classmethod
    def sniff(cls, path: Path, lines: Iterable[str], is_name: Callable[[str], bool]) -> "Dialect":
        """Works out the dialect from the first `lines` of the file `path`.

        `is_name` is as in `find_header`.
        """
        preamble, first = _up_to_a_row(path, lines := iter(lines))
        if first is None:
            raise NoRowsError(path, preamble)
        rows, count = [first], None
        if lone := _COUNT.fullmatch(first):  # the number of rows, if wider rows follow
            between, second = _up_to_a_row(path, lines)
            if second and len(split(row := second.partition("#")[0], _delimiter([row]))) > 1:
                preamble, rows, count = [*preamble, first, *between], [second], int(lone[1])
            elif second:
                rows.append(second)
        rows += itertools.islice(filter(has_data, lines), _FIRST_ROWS)
        rows = [unmasked(row).partition("#")[0] for row in rows]
        delimiter = _delimiter(rows)
        width = len(fields := split(rows[0], delimiter))
        if width > 2 and fields == [str(i) for i in range(width)] and not preamble:
            raise InputError(f"{path}, line 1: is this a row, or pandas' header? Name the columns")
        columns, comment = find_header(path, preamble, delimiter, width, is_name)
        return cls(preamble, delimiter, columns, comment, _spelling(path, rows, delimiter), count)


def _up_to_a_row(path: Path, lines: Iterator[str]) -> tuple[list[str], str | None]:
    """Returns the lines before the next row, and that row. It is None at the end of the file."""
    before: list[str] = []
    for line in lines:
        is_long = len(line) > _LONGEST_FIRST_LINE or len(before) > _MOST_COMMENTS
        if is_long or "\0" in line.rstrip("\0"):
            raise InputError(f"{path} is not a table in text, FITS, HDF5, Parquet or .npy")
        if is_row(unmasked(line)):
            return before, line
        before.append(line)
    return before, None


def _delimiter(rows: Sequence[str]) -> str | None:
    """Returns the delimiter of these rows, or None if it is white space."""
    text = "".join(rows)
    if ";" in text:
        return ";"
    # Tabs are the delimiter only if some rows have an empty field. Otherwise they are white space.
    gaps = {tuple(not field for field in row.strip("\r\n").split("\t")) for row in rows}
    if len(gaps) > 1 and len(set(map(len, gaps))) == 1:
        return "\t"
    if "," not in text:
        return None
    # If spaces separate the fields, and no field has two commas, the commas are decimal commas.
    spaced = all(len(row.split()) > 1 and not re.search(r',[\s"]|[\s"],', row) for row in rows)
    return None if spaced and all(word.count(",") < 2 for word in text.split()) else ","


def _spelling(path: Path, rows: Sequence[str], delimiter: str | None) -> dict[int, int]:
    """Returns the characters to replace in the numbers of these rows (see `Dialect.spelling`)."""
    fields = [field for row in rows for field in split(row, delimiter)]
    spelling: dict[int, int] = {}
    if any(re.fullmatch(r"[-+]?[\d.,]+[dD][-+]?\d+", field) for field in fields):
        spelling |= str.maketrans("dD", "ee")
    if any("−" in field for field in fields):
        spelling |= str.maketrans("−", "-")
    commas = [field for field in fields if re.fullmatch(r"[-+−]?[\d.]*,[\d.,]+([eEdD]\S+)?", field)]
    if commas and delimiter != ",":
        grouped = all(re.fullmatch(r"[-+−]?[1-9]\d{0,2},\d{3}", field) for field in commas)
        if grouped or any(re.search(r"\d\.\d", field) for field in fields):
            raise InputError(
                f"{path}: the comma in {commas[0]!r} could mark decimals or thousands; "
                "save the file with decimal points and without digit grouping"
            )
        spelling |= str.maketrans(",", ".")
    return spelling
