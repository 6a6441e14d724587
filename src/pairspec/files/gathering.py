"""Gathers the converted blocks of a catalogue's files into whole arrays."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.catalog.density import sample_rows
from pairspec.catalog.points import Sink
from pairspec.counting import Progress
from pairspec.files.conversion import Conversion

SAMPLED_ROWS = 2**14
MOST_POINTS = 2**31 - 1
_POINT_BYTES = 32  # a position and a weight
_SPARE = 1.2  # room for more rows than expected, since the length of a text file is an estimate


def check_points_fit(points: int, name: str, memory: float) -> None:
    remedy = "keep fewer with --subsample or --select"
    if points > MOST_POINTS:
        raise InputError(
            f"{name}: {points:,} points are more than the limit of {MOST_POINTS:,}; {remedy}"
        )
    if points * _POINT_BYTES > memory:
        raise InputError(
            f"{name}: {points:,} points need {points * _POINT_BYTES / 1e9:.3g} GB, and only "
            f"{memory / 1e9:.3g} GB are free; {remedy}"
        )


class Gathered:
    """The positions, weights, nbar, bits and values that have been read so far.

    Each array starts with room for `expected` points, which takes no memory until it is filled.
    `memory` is the number of bytes that the points may take. A `sink` gets every block in their
    place, and then only a random sample of the rows is gathered.
    """

    def __init__(self, expected: float, memory: float, sink: Sink | None = None) -> None:
        self._sink, self._share = sink, SAMPLED_ROWS / max(expected, SAMPLED_ROWS) if sink else 1
        self._expected = int(min(_SPARE * self._share * expected, memory / _POINT_BYTES))
        self._memory = memory
        self._arrays: list[Any] = [np.empty((0, 3)), np.empty(0), np.empty(0), None, None]
        self._sizes = [0] * len(self._arrays)
        self._copies: deque[Future[None]] = deque()

    def read(
        self, conversion: Conversion, draws: Any, threads: int, report: Progress | None
    ) -> int:
        """Appends the points of one file, and returns the index of the first of them."""
        start = self._sizes[0]
        with ThreadPoolExecutor(threads) as pool:  # the first write to new memory is slow
            for block in conversion.blocks(draws, threads):
                if self._sink and len(block[0]):
                    self._sink(block[0], block[1], block[4])
                    rows = sample_rows(len(block[0]), math.ceil(self._share * len(block[0])))
                    block = [None if x is None else x[rows] for x in block]
                check_points_fit(self._sizes[0] + len(block[0]), conversion.name, self._memory)
                for index, values in enumerate(block):
                    if values is not None and len(values):
                        place = self._room(index, values, conversion.name)
                        if threads == 1:
                            np.copyto(place, values)
                        else:
                            self._copies.append(pool.submit(np.copyto, place, values))
                self._await_copies(len(block) * (threads - 1))
                if report:
                    done = min(conversion.rows / max(conversion.length, 1), 1)
                    report(f"reading {Path(conversion.name).name}", done)
            self._await_copies()
        return start

    def arrays(self) -> list[Any]:
        """Returns the five arrays, without their unused room. The last two may be None."""
        for array, size in zip(self._arrays, self._sizes, strict=True):
            if size:
                array.resize((size, *array.shape[1:]), refcheck=False)
        return self._arrays

    def _await_copies(self, left: int = 0) -> None:
        while len(self._copies) > left:
            self._copies.popleft().result()

    def _room(self, index: int, values: Any, name: str) -> Any:
        """Returns the part of an array that will hold its next values."""
        start, row = self._sizes[index], values.shape[1:]
        if not start:
            self._arrays[index] = np.empty_like(values[:0], order="C")
            with suppress(MemoryError):  # a limit on the address space also counts unused room
                self._arrays[index] = np.empty((self._expected, *row), values.dtype)
        if (array := self._arrays[index]).shape[1:] != row:
            lengths = f"{8 * array.shape[1]} and {8 * row[0]}"
            raise InputError(
                f"{name} and the file before it have bits of unequal length, {lengths}"
            )
        self._sizes[index] = end = start + len(values)
        if end > len(array):
            self._await_copies()  # the array may move
            array.resize((end, *row), refcheck=False)
        return array[start:end]
