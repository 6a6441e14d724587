"""Reads a table of mocks, which has an id and some paths in each row. Every field is text."""

import csv
import re
from pathlib import Path

from pairspec.base import InputError, warn
from pairspec.files.formats.text import open_text
from pairspec.files.paths import PathLike, reading

COLUMNS: tuple[str, ...] = ("id", "path", "randoms", "path2", "randoms2")
COLUMNS += ("shifted", "shifted2", "angular_weights", "parent", "parent2")
_DELIMITERS = "\t;,| "
_LINE_BREAK = re.compile(r"\r\n|[\r\n]")


def read_suite(path: PathLike) -> dict[str, dict[str, str]]:
    """Returns the paths of each mock, by its id and then by the name of the column.

    A table without a header has two columns: id and path.
    """
    with reading(path), open_text(Path(path)) as file:
        text = file.read(2**28).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a table of mocks; a pattern of files needs {{id}}")
    lines = list(enumerate(_LINE_BREAK.split(text), 1))
    header, delimiter, start = _header(lines)
    rows = [(n, _fields(line, delimiter)) for n, line in lines[start:] if not _is_comment(line)]
    for number, line in lines[: max(start - 1, 0)]:
        fields = _fields(line, delimiter)
        if not _is_comment(line) and len(fields) == len(header) and "." in fields[-1][:-1]:
            raise InputError(
                f"{path}, line {number}: this seems to be a row, but the header follows it"
            )
    if ignored := [name for name in header if name and name not in COLUMNS]:
        warn(f"{path}: pairspec does not use the column {', '.join(ignored)}")
    if repeated := [name for name in COLUMNS if header.count(name) > 1]:
        raise InputError(f"{path}: two columns are named {repeated[0]}")

    suite: dict[str, dict[str, str]] = {}
    for number, fields in rows:
        where = f"{path}, line {number}"
        if len(fields) > len(header) or (fields and not start and len(fields) != 2):
            expected = "a header that names id and path, or two" if not start else len(header)
            raise InputError(
                f"{where}: expected {expected} columns, not {len(fields)}. A path with spaces "
                "needs quotes, and a pattern of files needs {id}"
            )
        if not fields:
            continue
        row = dict(zip(header, fields + [""] * (len(header) - len(fields)), strict=True))
        row = {name: row[name] for name in COLUMNS if name in row}
        for name, field in row.items():
            if not field or "\ufffd" in field:
                fault = "is not UTF-8; save the table as UTF-8" if field else "is empty"
                raise InputError(f"{where}: column {name} {fault}")
        if (id_ := row.pop("id")) in suite:
            raise InputError(f"{where}: the id {id_} is given twice")
        suite[id_] = row
    if not suite:
        raise InputError(f"{path} lists no mocks")
    return suite


def _header(lines: list[tuple[int, str]]) -> tuple[list[str], str, int]:
    """Finds the header among the numbered `lines`.

    Returns the column names, the delimiter, and the number of lines before the rows. That number is
    0 if there is no header.
    """
    for number, line in lines:
        for delimiter in _DELIMITERS:
            names = [name.lower() for name in _fields(line.lstrip("# "), delimiter)]
            if {"id", "path"} <= set(names) and (names[0] in COLUMNS or not _is_comment(line)):
                return names, delimiter, number
    rows = [line for _, line in lines if line.strip() and not _is_comment(line)]
    fits = (x for x in _DELIMITERS if rows and len(_fields(rows[0], x)) == 2)
    return ["id", "path"], next(fits, " "), 0


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _fields(line: str, delimiter: str) -> list[str]:
    """Splits a line into its fields, and drops the empty fields at its end."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        (row,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return [line]
    fields = [field.strip() for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return fields
