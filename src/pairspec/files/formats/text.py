"""Reads tables from text files, in the common encodings and with or without gzip."""

import codecs
import gzip
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.files.formats import halo_lists
from pairspec.files.formats.dialect import Dialect, NoRowsError
from pairspec.files.formats.fields import has_data, is_number, split, unmasked
from pairspec.files.formats.header import find_header
from pairspec.files.formats.metadata import astropy_header, with_metadata
from pairspec.files.labels import labelled
from pairspec.files.table import EXACT_BELOW, Table
from pairspec.threads import in_order

QUICK_FROM = 2**22  # bytes; for a smaller file, importing Arrow takes longer than it saves
LONGEST_LINE = 2**20  # bytes
_BLOCK = 2**22  # characters
# As in "# BoxSize = 1000 Mpc/h".
_KEY_AND_NUMBER = re.compile(r"[#%\s]*+([\w ]{1,30}+)[:=] *([\d.eE+]+)(?: Mpc/h)?")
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


def text_table(path: Path, is_name: Callable[[str], bool], threads: int = 1) -> Table:
    """Returns the Table of a text file, which `threads` parse. `is_name` is as in `Dialect.sniff`.

    The number of rows is estimated from the first few megabytes.
    """

    def is_known(word: str) -> bool:
        return is_name(word) or word in ("Xc", "Yc", "Zc")  # AHF's positions

    _check_lines(path)
    try:
        with open_text(path) as file:
            dialect = Dialect.sniff(path, _lines(path, file), is_known)
    except NoRowsError as error:
        if halo_lists.is_part(path):
            empty = Table(str(path), "text", [], lambda columns: iter(()), 0, error.preamble)
            if (table := halo_lists.as_halo_list(path, empty, _has_header)).siblings:
                return table
        raise
    if not dialect.preamble and (first := halo_lists.header_file(path)):
        with open_text(first) as file:
            header = [file.readline(LONGEST_LINE)]
        columns = find_header(first, header, dialect.delimiter, dialect.width, is_known)[0]
        dialect = replace(dialect, columns=columns)

    with open_text(path) as file:
        lines = file.read(_BLOCK).removesuffix("\n").count("\n") + 1 - len(dialect.preamble)
        consumed = os.lseek(file.fileno(), 0, os.SEEK_CUR)  # bytes on disk, so still compressed
    length = max(round(lines * path.stat().st_size / consumed), 1)
    stored = partial(_blocks, path, dialect, threads)
    table = Table(str(path), "text", dialect.columns, stored, length, comment=dialect.comment)
    table = replace(table, verbatim=partial(_verbatim_blocks, path, dialect))
    if dialect.is_ecsv:
        yaml = (line[2:].rstrip("\n") for line in dialect.preamble[1:] if line.startswith("# "))
        units, metadata = astropy_header(path, yaml)
        columns = [replace(x, unit=units.get(x.name, "")) for x in table.columns]
        table = replace(table, format="ECSV", columns=labelled(columns))
        return with_metadata(table, metadata.items())
    remarks = [line.strip() for line in dialect.preamble]
    table = halo_lists.as_halo_list(path, replace(table, remarks=remarks), _has_header)
    pairs = ((x[1], x[2]) for line in remarks if (x := _KEY_AND_NUMBER.fullmatch(line)))
    return replace(with_metadata(table, pairs), remarks=remarks)


def _has_header(path: Path) -> bool:
    with open_text(path) as file:
        return file.read(1) == "#"


def _check_lines(path: Path) -> None:
    """Refuses a line that is too long, anywhere in the file, without reading the whole file.

    It is enough to find one line break in each stretch of the longest length. A gzipped file cannot
    be searched in this way, so `_pieces` checks its lines as they come.
    """
    with open_binary(path) as file:
        start, size = 0, 0 if isinstance(file, gzip.GzipFile) else path.stat().st_size
        while (end := start + LONGEST_LINE + 1) < size:
            for length in (4096, end - start):
                file.seek(end - length)
                if (last := max(map(file.read(length).rfind, (b"\n", b"\r")))) >= 0:
                    break
            else:
                file.seek(0)
                if start > 2**28:  # counting the lines before it would take long
                    raise _too_long(path, f"the line at byte {start:,}")
                before = file.read(start)
                number = max(map(before.count, (b"\n", b"\r"))) + 1
                raise _too_long(path, f"line {number}")
            start = end - length + last + 1


def _too_long(path: Path, where: str) -> InputError:
    return InputError(
        f"{path}, {where}: it is longer than the limit of {LONGEST_LINE:,} bytes, so the file is "
        "damaged or is not a table. Each object needs a line of its own"
    )


def _lines(path: Path, file: IO[str]) -> Iterator[str]:
    """Yields the lines of a file, and refuses one that is too long before it fills the memory."""
    for number, line in enumerate(iter(partial(file.readline, LONGEST_LINE + 2), ""), 1):
        if len(line) > LONGEST_LINE + 1:
            raise _too_long(path, f"line {number}")
        yield line


def _pieces(path: Path, dialect: Dialect) -> Iterator[tuple[str, int]]:
    """Yields one block of lines after another, with the number of its first line."""
    with open_text(path) as file:
        for _ in dialect.preamble:
            file.readline()
        line = len(dialect.preamble) + 1
        while text := file.read(_BLOCK) + file.readline(LONGEST_LINE + 2):
            lines = text.count("\n")
            if len(text) - text.rfind("\n") > LONGEST_LINE + 1:
                raise _too_long(path, f"line {line + lines}")
            yield text, line
            line += lines


def _blocks(
    path: Path, dialect: Dialect, threads: int, columns: Sequence[int]
) -> Iterator[list[Any]]:
    """Yields the columns with these indices, for one block of lines after another."""
    quick, rows = path.stat().st_size > QUICK_FROM, 0

    def parsed(piece: tuple[str, int]) -> list[Any]:
        text, line = piece
        parse = partial(_parse_any, text, dialect, columns, str(path), line)
        block = (_parse_regular(text, dialect, columns) if quick else None) or parse()
        large = [i for i, x in zip(columns, block, strict=True) if _may_be_rounded(x)]
        return parse(exact=large) if large else block

    for block in in_order(parsed, _pieces(path, dialect), threads if quick else 1):
        yield block
        rows += len(block[0])
    if dialect.count not in (None, rows):
        raise InputError(
            f"{path} has {rows:,} rows, but a line before them holds the lone number "
            f"{dialect.count}. Is the file cut short? If that is not the count, put # before it"
        )


def _verbatim_blocks(path: Path, dialect: Dialect, columns: Sequence[int]) -> Iterator[list[Any]]:
    """Does what `_blocks` does, but gives a column as integers or words if it holds those."""
    for text, line in _pieces(path, dialect):
        yield _parse_any(text, dialect, columns, str(path), line, columns, _as_written)


def _as_written(fields: Any) -> Any:
    for kind in (np.int64, np.uint64, np.float64):
        with suppress(ValueError, OverflowError):
            return fields.astype(kind)
    return np.char.strip(fields.astype(str))


def _may_be_rounded(values: Floats) -> bool:
    """Says whether some values are in the range of 64-bit integers that float64 cannot hold."""
    sizes = np.abs(values)
    return bool(np.any(sizes[sizes >= EXACT_BELOW] <= 2.0**64))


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
        text = np.compress(~repeated, text[1:])
    if (trailing := (text[:-1] == ord(" ")) & (text[1:] == ord("\n"))).any():
        text = text[:-1][~trailing]
    return text


def _parse_any(
    text: str,
    dialect: Dialect,
    columns: Sequence[int],
    name: str,
    first_line: int,
    exact: Sequence[int] = (),
    convert: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """Parses a block of lines with NumPy, allowing for comments, quotation marks and flags.

    Error messages give the file's `name`, and line numbers that start at `first_line`. In the
    columns `exact`, whole numbers become Python's exact integers, unless `convert` is given to
    take their text.
    """
    tail = " \t\r\n\x1a\0" + (dialect.delimiter or "")
    if "True" in text or "False" in text:  # as Python and ECSV write flags
        text = re.sub(r"\b(True|False)\b", lambda word: str(int(word[0] == "True")), text)
    if dialect.is_ecsv:  # it writes a masked value as an empty field
        text = re.sub(r'(?<![^\s,])""(?![^\s,])|(?<=,)(?=,|$)|^(?=,)', "nan", text, flags=re.M)
    lines = enumerate(text.split("\n"), first_line)
    rows = {number: unmasked(line).rstrip(tail) for number, line in lines if has_data(line)}
    if dialect.spelling:
        rows = {number: row.translate(dialect.spelling) for number, row in rows.items()}
    if not rows:
        return [np.empty(0, np.int8 if convert else float) for _ in columns]
    # Naming every column makes the parser refuse a short or long row, which would otherwise shift
    # its neighbours into the wrong columns.
    kinds = dict.fromkeys(columns, "f8") | dict.fromkeys(exact, "O")
    dtype = [(str(i), kinds.get(i, "U1")) for i in range(dialect.width)]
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
    convert = convert or _exactly
    return [convert(table[str(i)]) if i in exact else table[str(i)] for i in columns]


def _exactly(fields: Any) -> Any:
    numbers = (int(x) if re.fullmatch(r"\s*[-+]?\d{1,20}\s*", x) else float(x) for x in fields)
    return np.fromiter(numbers, object, len(fields))


def _check_row(row: str, dialect: Dialect, columns: Sequence[int], where: str) -> None:
    """Raises an error if a row has the wrong width, or if a wanted field is not a number."""
    fields = split(row.partition("#")[0], dialect.delimiter)
    if len(fields) != dialect.width:
        hint = ". If its last fields are empty, fill them in" * (
            len(fields) < dialect.width and bool(dialect.delimiter)
        )
        raise InputError(
            f"{where}: {len(fields)} columns, where the first row has {dialect.width}{hint}"
        )
    for i in columns:
        if not is_number(fields[i]):
            column = dialect.columns[i].name or i + 1
            raise InputError(f"{where}, column {column}: {fields[i][:40]!r} is not a number")
