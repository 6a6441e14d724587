"""Reads tables from text files, in the common encodings and with or without gzip."""

import codecs
import gzip
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.dialect import Dialect, has_data, is_number, split, unmasked
from pairspec.files.table import Table

QUICK_FROM = 2**22  # bytes; for a smaller file, importing Arrow takes longer than it saves
_BLOCK = 2**22  # characters
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_binary(path: Path) -> IO[bytes] | gzip.GzipFile:
    """Opens a file to read its bytes, and unzips them if the file is compressed with gzip."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if zipped else path.open("rb")


def open_text(path: Path) -> IO[str]:
    """Opens a file as text. Its first bytes tell whether it is UTF-8, UTF-16 or UTF-32."""
    with open_binary(path) as file:
        start = file.read(4)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start.count(0) == 2:  # UTF-16 without a byte order mark
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    # Older encodings also write numbers in ASCII, so replacing unknown bytes changes no number.
    return io.TextIOWrapper(open_binary(path), encoding, errors="replace")


def text_table(path: Path, is_name: Callable[[str], bool]) -> Table:
    """Returns the Table of a text file. `is_name` is as in `Dialect.sniff`.

    The number of rows is estimated from the first few megabytes.
    """
    with open_text(path) as file:
        dialect = Dialect.sniff(path, iter(partial(file.readline, 2**20), ""), is_name)
    with open_text(path) as file:
        lines = len(file.readlines(2**22)) - dialect.first_line
        consumed = os.lseek(file.fileno(), 0, os.SEEK_CUR)  # bytes on disk, so still compressed
    length = round(lines * path.stat().st_size / consumed)
    blocks = partial(_blocks, path, dialect)
    return Table(
        "text", dialect.width, dialect.names, blocks, length, dialect.units, dialect.comment
    )


def _blocks(path: Path, dialect: Dialect, columns: Sequence[int]) -> Iterator[list[Floats]]:
    """Yields the columns with these indices, for one block of lines after another."""
    quick = path.stat().st_size > QUICK_FROM
    with open_text(path) as file:
        for _ in range(dialect.first_line):
            file.readline()
        line = dialect.first_line + 1
        while text := file.read(_BLOCK) + file.readline():
            block = _parse_regular(text, dialect, columns) if quick else None
            yield block or _parse_any(text, dialect, columns, str(path), line)
            line += text.count("\n")


def _parse_regular(text: str, dialect: Dialect, columns: Sequence[int]) -> list[Floats] | None:
    """Parses a block of lines with Arrow, which is several times quicker than NumPy.

    Returns None if the block has comments, quotation marks or anything else that is irregular.
    `_parse_any` must then parse it.
    """
    import pyarrow as pa  # slow to import
    from pyarrow import csv

    if "#" in text or '"' in text or not text.isascii():
        return None
    content = (text.translate(dialect.spelling) if dialect.spelling else text).encode()
    names = [str(i) for i in range(dialect.width)]
    wanted = [names[i] for i in columns]
    try:
        table = csv.read_csv(
            pa.py_buffer(content if dialect.delimiter else _squeezed(content)),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * len(content) + 1),
            csv.ParseOptions(delimiter=dialect.delimiter or " ", quote_char=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.float64()),
                include_columns=wanted,
                null_values=[],
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [table[name].to_numpy() for name in wanted]


def _squeezed(content: bytes) -> Any:
    """Returns the bytes with one space between fields, and none at the ends of a line."""
    text = np.frombuffer(b"\n" + content.replace(b"\t", b" ") + b"\n", np.uint8)
    space, blank = text == ord(" "), text <= ord(" ")
    if (repeated := space[1:] & blank[:-1]).any():
        text = text[1:][~repeated]
    if (trailing := (text[:-1] == ord(" ")) & (text[1:] == ord("\n"))).any():
        text = text[:-1][~trailing]
    return text


def _parse_any(
    text: str, dialect: Dialect, columns: Sequence[int], name: str, first_line: int
) -> list[Floats]:
    """Parses a block of lines with NumPy, allowing for comments, quotation marks and flags.

    Error messages give the file's `name`, and line numbers that start at `first_line`.
    """
    tail = " \t\r\n\x1a\0" + (dialect.delimiter or "")
    if "True" in text or "False" in text:  # as Python and ECSV write flags
        text = re.sub(r"\b(True|False)\b", lambda word: str(int(word[0] == "True")), text)
    lines = enumerate(text.split("\n"), first_line)
    rows = {number: unmasked(line).rstrip(tail) for number, line in lines if has_data(line)}
    if dialect.spelling:
        rows = {number: row.translate(dialect.spelling) for number, row in rows.items()}
    if not rows:
        return [np.empty(0) for _ in columns]
    # Naming every column makes the parser refuse a short or long row, which would otherwise shift
    # its neighbours into the wrong columns.
    dtype = [(str(i), "f8" if i in columns else "U1") for i in range(dialect.width)]
    try:
        table = np.loadtxt(
            rows.values(), dtype, delimiter=dialect.delimiter, quotechar='"', ndmin=1
        )
        if len(table) != len(rows):
            raise ValueError("a quotation mark is left open")
    except ValueError:
        for number, row in rows.items():
            _check_row(row, dialect, columns, f"{name}, line {number}")
        raise
    return [table[str(i)] for i in columns]


def _check_row(row: str, dialect: Dialect, columns: Sequence[int], where: str) -> None:
    """Raises an error if a row has the wrong width, or if a wanted field is not a number."""
    fields = split(row.partition("#")[0], dialect.delimiter)
    if len(fields) != dialect.width:
        raise InputError(f"{where}: {len(fields)} columns, where the first row has {dialect.width}")
    for i in columns:
        if not is_number(fields[i]):
            column = dialect.names[i] if dialect.names else i + 1
            raise InputError(f"{where}, column {column}: {fields[i][:40]!r} is not a number")
