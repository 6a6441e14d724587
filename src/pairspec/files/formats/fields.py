"""Looks at one line of a text table: whether it holds data, and what its fields are."""

import re

from pairspec.files.labels import BRACKETS

_BLANK = ' \t\r\n,;"\x1a\x00\xa0'  # a line of only these is an empty row, as spreadsheets save it
_ERROR_VALUE = re.compile(r"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)")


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


def is_row(line: str) -> bool:
    """Says whether a line is a row of numbers, and not a title or a header.

    It is a row if its first word, or at least half of its words, are numbers. So a row with one bad
    value is reported later, and is not skipped as a title.
    """
    if not has_data(line):
        return False
    words = re.findall(r'[^\s,;"]+', BRACKETS.sub("", line.partition("#")[0]))
    numeric = [is_number(re.sub("[dD−]", lambda m: "-" if m[0] == "−" else "e", w)) for w in words]
    return bool(numeric) and (numeric[0] or 2 * sum(numeric) >= len(numeric))


def split(line: str, delimiter: str | None) -> list[str]:
    """Splits a line into its fields, and removes the quotation marks around them."""
    if delimiter is None:
        return [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', line)]
    line = line.rstrip(" \t\r\n\x1a" + delimiter)
    fields = re.findall(rf'(?:^|{delimiter})(\s*"[^"]*"|[^{delimiter}]*)', line)
    return [field.strip().strip('"') for field in fields]
