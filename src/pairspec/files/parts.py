"""Opens the files of one catalogue, and makes sure that no part of it is left out.

Simulation codes write one snapshot or halo list as many files. If the user names one of them, all
of them are read.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from os.path import realpath
from pathlib import Path
from typing import Any, TypeAlias

from pairspec.base import InputError
from pairspec.files.formats import open_table
from pairspec.files.table import Table

Opener: TypeAlias = Callable[[Any], AbstractContextManager[Table]]

_MOST_OPEN = 64  # files; a process may open only about a thousand at once
_NUMBERED = re.compile(r"\.\d+\.(hdf5|h5|ascii(\.gz)?)$|\.\d{4}\.z.*AHF_halos|\d{3}[.\w]*\.asdf$")


@contextmanager
def open_whole(sources: Sequence[Any], opener: Opener) -> Iterator[list[Table]]:
    """Yields the Table of each source, and those of the other parts of its catalogue.

    All are opened before any row is read, so that a fault in the last is found at once.
    """
    with ExitStack() as stack:
        opened = 0

        def table_of(source: Any) -> Table:
            nonlocal opened
            opened += 1
            if opened <= _MOST_OPEN:
                return stack.enter_context(opener(source))
            with opener(source) as table:
                return replace(table, stored=lambda columns: _reopened(opener, source, columns))

        given = {realpath(x) for x in sources if isinstance(x, Path)}
        tables: list[Table] = []
        added: set[str] = set()
        for source in sources:
            if isinstance(source, Path) and realpath(source) in added:
                continue
            table = table_of(source)
            if given.issuperset(siblings := {realpath(x): x for x in _existing(table)}):
                tables.append(table)
            else:
                own = realpath(source)
                tables += [table if key == own else table_of(x) for key, x in siblings.items()]
                added |= siblings.keys()
        yield tables


def check_whole(tables: Sequence[Table], folder: str) -> str | None:
    """Refuses files that hold only some of the table `folder`.

    Returns a sentence on what the files state about their parts, if they state anything.
    """
    shares = [(x, x.shares[folder]) for x in tables if folder in x.shares]
    note = None
    for whole, of in dict.fromkeys((share.whole, share.of) for _, share in shares):
        parts = [table for table, share in shares if (share.whole, share.of) == (whole, of)]
        held = sum(table.shares[folder].holds for table in parts)
        joined = {x.name for x in parts if x.shares[folder].holds == whole}
        for part in (x for x in parts if x.name not in joined):  # as SWIFT's virtual file does
            if (name := re.sub(r"\.\d+(\.\w+)$", r"\1", part.name)) in joined:
                raise InputError(f"{name} holds all the rows of {part.name}: give only one of them")
        # Several whole catalogues may be joined. Only a volume is not counted exactly.
        rest = abs(held - whole * max(round(held / whole), 1))
        if rest > (1e-4 * whole if isinstance(whole, float) else 0):
            missing = [x for table in parts for x in table.siblings if not x.exists()]
            remedy = (
                f"{missing[0]} is missing"
                if missing
                else "give all of its files, or correct the header if it was cut on purpose"
            )
            raise InputError(
                f"{parts[0].name} is not a whole catalogue: it states {whole:,.15g} {of}, and the "
                f"files that were found hold {held:,.15g}; {remedy}"
            )
        where = f", in {len(parts)} files" * (len(parts) > 1 and of != "files")
        note = f"all {whole:,.15g} {of} were found{where}"
    return note


def other_parts(paths: Iterable[str]) -> dict[str, list[str]]:
    """For each path that is one part of a catalogue, returns the parts that are not in `paths`.

    A suite may have thousands of files, so only those that are named like a part are opened. A
    file that cannot be read is left for its own job to report.
    """
    numbered = list(filter(_NUMBERED.search, paths))
    known, others = set(map(realpath, numbered)), {}
    for path in numbered:
        with suppress(InputError), open_table(Path(path), lambda word: False) as table:
            if found := [str(x) for x in _existing(table) if realpath(x) not in known]:
                others[path] = found
    return others


def _existing(table: Table) -> list[Path]:
    return [path for path in table.siblings if path.exists()]


def _reopened(opener: Opener, source: Any, columns: Sequence[int]) -> Iterator[list[Any]]:
    with opener(source) as table:
        yield from table.stored(columns)
