"""Finds the names and the units of a text table's columns in the lines before its first row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from pairspec.base import InputError
from pairspec.files.formats.fields import has_data, is_number, split
from pairspec.files.labels import BRACKETS, labelled, unit_in_label
from pairspec.files.table import Column

_LABEL = re.compile(r"^\s*\w+\s*:\s")  # as in "# columns: x y z"
_NUMBERING = re.compile(r"(?<!\S)\d+:(?=[A-Za-z])")  # as in CLASS's "1:k"
_MOST_NAMES = 100  # that are searched for in a second line with units
_HIDDEN = "\ue000"  # a character for private use, which stands for one pair of brackets
_UNIT_WORD = re.compile(
    r"\S{0,20}[kmg]pc\S*|pc\S*|rad(ians?)?|arc(min|sec)|hour(s|angle)?|[ck]?m/s", re.IGNORECASE
)
_PROSE = re.compile(r"\b(in|of|and|the|is|are)\b|[:=]")  # a sentence, and not a row of units
_LISTED = re.compile(
    r"[#%]\s*(?:col\w*\.?\s*)?\(?(\d{1,4})[\s:.=)-]+([A-Za-z_]\w*)(.*)", re.IGNORECASE
)


def find_header(
    path: Path,
    preamble: Sequence[str],
    delimiter: str | None,
    width: int,
    is_name: Callable[[str], bool],
) -> tuple[list[Column], str | None]:
    """Looks for the header in `preamble`, the lines before the first row.

    Returns the `width` columns, which have no names if there is no header. The second value is the
    line nearest to the rows that may have been meant as a header but cannot be used, or None.
    `is_name` says whether a word is a likely column name. Such words show that a comment line is
    the header.
    """
    columns, doubtful = _listed(preamble, width, is_name), None
    if columns is None:
        labels, doubtful = _labels(path, preamble, delimiter, width, is_name)
        columns = labelled([Column(label) for label in labels or [""] * width], is_text=True)
    units = _units(preamble, [column.name for column in columns], delimiter)
    return [replace(x, unit=x.unit or units.get(i, "")) for i, x in enumerate(columns)], doubtful


def _labels(
    path: Path,
    preamble: Sequence[str],
    delimiter: str | None,
    width: int,
    is_name: Callable[[str], bool],
) -> tuple[list[str] | None, str | None]:
    """Returns the header's words with their brackets, and the doubtful line of `find_header`."""
    unknown, doubtful = None, None
    for number, line in reversed(list(enumerate(preamble, 1))):
        labels = _words(line, delimiter, width)
        words = [BRACKETS.sub("", label).strip() for label in labels]
        known = [word.lower() for word in words if is_name(word)]
        if len(words) == width and len(known) >= min(2, width):
            return labels, None
        if len(words) == width and has_data(line) and not any(map(is_number, words)):
            unknown = unknown or labels  # keep looking: this may be the units, under the header
            continue
        is_header = has_data(line) and len(known) >= (2 if delimiter and delimiter in line else 3)
        if len(known) == len(words) >= 2 or is_header:
            raise InputError(f"{path}, line {number}: {len(words)} names for {width} columns")
        expected = known[:3] == ["x", "y", "z"] and (width == 3 or len(known) > 3)
        if (len(known) >= 3 and not expected) or len(words) == width == 4:
            doubtful = doubtful or line.strip()
    return unknown, doubtful


def _words(line: str, delimiter: str | None, width: int) -> list[str]:
    """Splits a possible header into words. Brackets stay with the word before them."""
    text = line.lstrip(" \t#%").replace(_HIDDEN, "")
    brackets = iter([found[0] for found in BRACKETS.finditer(text)])
    if not BRACKETS.sub("", text).strip(" \t\r\n,;"):
        return []
    text = BRACKETS.sub(_HIDDEN, text)
    text = _LABEL.sub("", text)
    text = _NUMBERING.sub("", text).strip().removesuffix(":")
    words = max(split(text, delimiter), split(text.replace(",", " "), None), key=len)
    if len(by_delimiter := split(text, "\t" if "\t" in text else delimiter)) == width:
        words = by_delimiter
    elif line.startswith("\t") and len(by_delimiter) == width - 1:  # pandas' unnamed index
        words = ["", *by_delimiter]
    if line.startswith('"') and line.count('"') == 2 * len(words) == 2 * width - 2:
        words = ["", *words]  # R's write.table gives its column of row names no name
    labels: list[str] = []
    for word in words:
        label = re.sub(_HIDDEN, lambda _: next(brackets), word.lstrip("# "))
        if word and not word.strip(_HIDDEN) and len(words) != width:  # brackets on their own
            labels[-1:] = [labels[-1] + label] if labels else []
        else:
            labels.append(label)
    return labels


def _listed(
    preamble: Sequence[str], width: int, is_name: Callable[[str], bool]
) -> list[Column] | None:
    """Returns the columns from a header with one line for each, such as "# 1 RA [deg]", or None."""
    found = [x for line in preamble if (x := _LISTED.match(line))]
    numbered = [int(x[1]) for x in found] in (list(range(width)), list(range(1, width + 1)))
    if not numbered or sum(is_name(x[2]) for x in found) < 2:
        return None

    def unit(description: str) -> str:
        """Round brackets may hold any remark, so they count only with a word that is a unit."""
        if square := re.findall(r"\[([^\]]*)\]", description):
            return str(square[-1])
        if _UNIT_WORD.search(stated := unit_in_label(description)):
            return stated
        words = (word.strip(".,;") for word in description.split())
        is_unit = any(map(_UNIT_WORD.fullmatch, words))
        return re.split(r"\bin\b|[,;:]", description)[-1].strip(" .\r\n") if is_unit else ""

    return [Column(x[2], unit(x[3])) for x in found]


def _units(preamble: Sequence[str], names: list[str], delimiter: str | None) -> dict[int, str]:
    """Returns the units that lines other than the header state, by the index of the column.

    Such a line repeats the names with their units in brackets, or is a row of units.
    """
    units: dict[int, str] = {}
    for line in preamble:
        if any(names) and all(name in line for name in names):
            for i, name in enumerate(names[:_MOST_NAMES] if BRACKETS.search(line) else ()):
                if found := re.search(rf"(?<![\w/]){re.escape(name)}(?:{BRACKETS.pattern})+", line):
                    units[i] = unit_in_label(found[0])
            continue
        text = line.lstrip("# ")
        words = [x[0].strip() for x in BRACKETS.finditer(text)]
        if len(words) == len(names) and not BRACKETS.sub("", text).strip(" \t\r\n,;"):
            units |= {i: unit_in_label(word) for i, word in enumerate(words)}
        elif len(words := split(text, delimiter)) == len(names) and not _PROSE.search(text):
            # A name such as x_Mpc is no unit, since it is often written for Mpc/h.
            stated = (unit_in_label(x) or x * (not re.match(r"\w+_|[xyz]/", x)) for x in words)
            units |= {i: word for i, word in enumerate(stated) if _UNIT_WORD.fullmatch(word)}
            units |= {i: word for i, word in enumerate(words) if word == "h" and "deg" in words}
    return units
