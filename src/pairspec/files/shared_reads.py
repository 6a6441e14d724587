"""Lets several readings of one file share its columns, so that the file is read and parsed once."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pairspec.base import log
from pairspec.files.table import Table


@dataclass
class KeptColumns:
    """The columns that have been read, as blocks of rows.

    Attributes:
        wanted: The files whose columns are kept when they are read.
        blocks: For each file, and each layout of its table, the blocks of each column by index.
    """

    wanted: set[Path] = field(default_factory=set)
    blocks: dict[Path, dict[Any, dict[int, list[Any]]]] = field(default_factory=dict)

    def expect(self, now: Collection[str], later: Collection[str]) -> None:
        """Keeps the files that are read `later`, and frees those that are not even read `now`."""
        self.wanted = set(map(Path, later))
        needed = self.wanted.union(map(Path, now))
        self.blocks = {path: x for path, x in self.blocks.items() if path in needed}


_kept: ContextVar[KeptColumns | None] = ContextVar("kept", default=None)


@contextmanager
def sharing_reads() -> Iterator[KeptColumns]:
    """Within this block, a file that `KeptColumns.expect` has named is read only once."""
    token = _kept.set(kept := KeptColumns())
    try:
        yield kept
    finally:
        _kept.reset(token)


@contextmanager
def keeping_nothing() -> Iterator[None]:
    """Within this block no reading is shared, because a file's rows may not fit in memory."""
    token = _kept.set(None)
    try:
        yield
    finally:
        _kept.reset(token)


def shared(table: Table, part: str | int | None) -> Table:
    """Returns a table that takes its columns from an earlier reading, if that has them all."""
    kept, path = _kept.get(), Path(table.name)
    if kept is None or not (path in kept.wanted or path in kept.blocks):
        return table

    def stored(indices: Sequence[int]) -> Iterator[list[Any]]:
        known = kept.blocks.setdefault(path, {}).get(layout := (part, tuple(table.columns)), {})
        if known.keys() >= {*indices}:
            log.info("%s: its rows are shared with another sample", path)
            yield from map(list, zip(*(known[i] for i in indices), strict=True))
            return
        columns: dict[int, list[Any]] = {i: [] for i in indices}
        for block in table.stored(indices):
            for index, values in zip(indices, block, strict=True) if path in kept.wanted else ():
                columns[index].append(values.copy())  # a view would hold the unused columns too
            yield block
        if path in kept.wanted:
            kept.blocks[path][layout] = columns

    return replace(table, stored=stored)
