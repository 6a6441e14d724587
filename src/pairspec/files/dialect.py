"""Works out how a text table is written, from its first lines: delimiter, header and numbers."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pairspec.base import InputError

_FIRST_ROWS = 200  # rows that are examined to find the delimiter and the number format
_LONGEST_LINE = 2**17
_BLANK = ' \t\r\n,;"\x1a\x00\xa0'  # a line of only these is an empty row, as spreadsheets save it
_UNITS = re.compile(r"\[.*?\]|\(.*?\)")
_LABEL = re.compile(r"^\s*\w+\s*:\s")  # as in "# columns: x y z"
_ERROR_VALUE = re.compile(r"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)")


@dataclass(frozen=True)
class Dialect:
    """How one text table is written.

    Attributes:
        first_line: The number of lines before the first row.
        delimiter: The character between fields, or None for any white space.
        width: The number of columns.
        names: The names of the columns, or None if there is no header.
        units: The units that the header states, by the index of the column.
        comment: A line that is not a usable header, but suggests that the columns are not x y z w.
        spelling: A mapping for `str.translate`. It turns decimal commas, Fortran exponents and
            Unicode minus signs into the forms that Python reads.
    """

    first_line: int
    delimiter: str | None
    width: int
    names: list[str] | None
    units: dict[int, str]
    comment: str | None
    spelling: dict[int, int]

    @classmethod
    def sniff(cls, path: Path, lines: Iterable[str], is_name: Callable[[str], bool]) -> "Dialect":
        """Works out the dialect from the first `lines` of the file `path`.

        `is_name` says whether a word is a likely column name. Such words show that a comment line
        is the header.
        """
        preamble: list[str] = []
        for line in (lines := iter(lines)):
            if "\0" in line.rstrip("\0") or len(line) > _LONGEST_LINE or len(preamble) > 100_000:
                raise InputError(f"{path} is not a table in text, FITS, HDF5, Parquet or .npy")
            if _is_row(unmasked(line)):
                rows = [line, *itertools.islice(filter(has_data, lines), _FIRST_ROWS)]
                break
            preamble.append(line)
        else:
            raise InputError(
                f"{path} is empty: no line has numbers separated by spaces, commas or semicolons"
            )
        rows = [unmasked(row).partition("#")[0] for row in rows]
        delimiter = _delimiter(rows)
        width = len(first := split(rows[0], delimiter))
        if width > 2 and first == [str(i) for i in range(width)] and not preamble:
            raise InputError(f"{path}, line 1: is this a row, or pandas' header? Name the columns")
        names, comment = _header(path, preamble, delimiter, width, is_name)
        units = _units(preamble, names, delimiter) if names else {}
        spelling = _spelling(path, rows, delimiter)
        return cls(len(preamble), delimiter, width, names, units, comment, spelling)


def has_data(line: str) -> bool:
    """Says whether a line is neither blank nor a comment."""
    line = line.lstrip(_BLANK)
    return line[:1] not in ("", "#") or bool(_ERROR_VALUE.match(line))


def unmasked(line: str) -> str:
    """Removes the # from a spreadsheet's error values, such as #N/A.

    They would otherwise look like comments, and their rows would be dropped without a message.
    """
    return _ERROR_VALUE.sub(r"\1", line) if "#" in line else line


def is_number(field: str) -> bool:
    """Says whether a field is a number in ASCII. Python's 1_000 does not count as one."""
    try:
        float(field)
    except ValueError:
        return False
    return field.isascii() and "_" not in field


def _is_row(line: str) -> bool:
    """Says whether a line is a row of numbers, and not a title or a header.

    It is a row if its first word, or at least half of its words, are numbers. So a row with one bad
    value is reported later, and is not skipped as a title.
    """
    if not has_data(line):
        return False
    words = re.findall(r'[^\s,;"]+', _UNITS.sub("", line.partition("#")[0]))
    numeric = [is_number(re.sub("[dD−]", lambda m: "-" if m[0] == "−" else "e", w)) for w in words]
    return bool(numeric) and (numeric[0] or 2 * sum(numeric) >= len(numeric))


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


def split(line: str, delimiter: str | None) -> list[str]:
    """Splits a line into its fields, and removes the quotation marks around them."""
    if delimiter is None:
        return [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', line)]
    line = line.rstrip(" \t\r\n\x1a" + delimiter)
    fields = re.findall(rf'(?:^|{delimiter})(\s*"[^"]*"|[^{delimiter}]*)', line)
    return [field.strip().strip('"') for field in fields]


def _header(
    path: Path,
    preamble: Sequence[str],
    delimiter: str | None,
    width: int,
    is_name: Callable[[str], bool],
) -> tuple[list[str] | None, str | None]:
    """Looks for the header in `preamble`, the lines before the first row.

    Returns the column names, and the line nearest to the rows that may have been meant as a header
    but cannot be used. Either may be None.
    """
    if listed := _listed_names(preamble, width, is_name):
        return listed, None
    unknown, doubtful = None, None
    for number, line in reversed(list(enumerate(preamble, 1))):
        bare = _LABEL.sub("", _UNITS.sub("", line.lstrip(" \t#%"))).strip()
        words = max(split(bare, delimiter), split(bare.replace(",", " "), None), key=len)
        if len(by_delimiter := split(bare, "\t" if "\t" in bare else delimiter)) == width:
            words = by_delimiter
        elif line.startswith("\t") and len(by_delimiter) == width - 1:  # pandas' unnamed index
            words = ["", *by_delimiter]
        words = [word.lstrip("# ") for word in words]
        if line.startswith('"') and line.count('"') == 2 * len(words) == 2 * width - 2:
            words = ["", *words]  # R's write.table gives its column of row names no name
        known = [word.lower() for word in words if is_name(word)]
        if len(words) == width and len(known) >= min(2, width):
            return words, None
        if len(words) == width and has_data(line) and not any(map(is_number, words)):
            unknown = unknown or words  # keep looking: this may be the units, under the header
            continue
        if len(known) == len(words) >= 2 or (len(known) >= 3 and has_data(line)):
            raise InputError(f"{path}, line {number}: {len(words)} names for {width} columns")
        expected = known[:3] == ["x", "y", "z"] and (width == 3 or len(known) > 3)
        if (len(known) >= 3 and not expected) or len(words) == width == 4:
            doubtful = doubtful or line.strip()
    return unknown, doubtful


def _listed_names(
    preamble: Sequence[str], width: int, is_name: Callable[[str], bool]
) -> list[str] | None:
    """Returns the names from a header with one line per column, such as "# 1 RA", or else None."""
    pattern = r"[#%]\s*(?:col\w*\.?\s*)?\(?(\d{1,4})[\s:.=)-]+([A-Za-z_]\w*)"
    found = [x for line in preamble if (x := re.match(pattern, line, re.IGNORECASE))]
    numbered = [int(x[1]) for x in found] in (list(range(width)), list(range(1, width + 1)))
    names = [x[2] for x in found]
    return names if numbered and sum(map(is_name, names)) >= 2 else None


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


def _units(preamble: Sequence[str], names: list[str], delimiter: str | None) -> dict[int, str]:
    """Returns the stated units, by the index of the column.

    They come from an ECSV header, from brackets after the names, or from a row of units.
    """
    if preamble[0].startswith("# %ECSV"):
        from astropy.table import meta  # slow to import

        try:
            lines = (line[2:].rstrip("\n") for line in preamble[1:] if line.startswith("# "))
            columns = meta.get_header_from_yaml(lines)["datatype"]
            return {names.index(x["name"]): str(x["unit"]) for x in columns if x.get("unit")}
        except (meta.YamlParseError, LookupError, TypeError, AttributeError) as error:
            raise ValueError("its ECSV header is damaged") from error
    units: dict[int, str] = {}
    for line in preamble:
        if all(name in line for name in names):
            for i, name in enumerate(names):
                if found := re.search(rf"(?<!\w){re.escape(name)}\s*[\[(](.*?)[\])]", line):
                    units[i] = found[1]
        elif len(words := split(line.lstrip("# "), delimiter)) == len(names):
            for i, word in enumerate(words):
                if re.fullmatch(r"[\[(]?(\S*[kmg]pc\S*?|rad|radians?)[\])]?", word, re.IGNORECASE):
                    units[i] = word.strip("[]()")
    return units
