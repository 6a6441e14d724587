"""Reads bins in any form that a user may give: text, an array, or the path of a file."""

import os
import re
from pathlib import Path

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.bins import BinSpec, as_bins
from pairspec.files.curves import check_units
from pairspec.files.formats import open_table

_EDGE_NAME = re.compile(r"^[krs]_?(lo|hi|min|max|cent|mid|mean|eff)", re.IGNORECASE)


def resolve_bins(spec: BinSpec, name: str) -> Floats:
    """Returns the bins that `spec` describes, as `as_bins` does, but also reads them from a file.

    Each row of a file has one edge, or the low and high edges of one bin. `name` is what error
    messages call the bins.
    """
    if isinstance(spec, str) and (
        re.fullmatch(r"log:.*|[-+\d\s.,:eE]*", spec) or not _exists(spec)
    ):
        return as_bins(spec, name)
    if not isinstance(spec, str | os.PathLike):
        return as_bins(spec, name)
    with open_table(Path(spec), is_name=lambda word: bool(_EDGE_NAME.search(word))) as table:
        check_units(spec, table)
        if any(re.search("cent|mid|mean|eff", name.lower()) for name in table.names or ()):
            raise InputError(f"{spec}: a bin file holds the bins' edges, and not their centres")
        if table.width > 2:
            raise InputError(f"{spec}: a bin file has one or two columns, not {table.width}")
        columns = table.read(range(table.width))
    return as_bins(np.column_stack(columns) if len(columns) == 2 else columns[0], str(spec))


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110 (Path.exists raises on text too long for a name)
