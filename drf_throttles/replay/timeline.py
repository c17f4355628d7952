"""Requests in order of time, however the log had them, in memory that does not grow with their number.

Each run of requests is sorted and written to a temporary file in blocks. Reading merges the blocks, and holds only
those that overlap in time: in a log that is nearly in order, two or three.
"""

from __future__ import annotations

import tempfile
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

RUN = 1 << 17
BLOCK = 1 << 11


class Stretch(NamedTuple):
    """Some requests: when each came, and a number that says what it was."""

    times: Sequence[int]
    tags: Sequence[int]


class _Block(NamedTuple):
    first: int
    offset: int
    size: int


class Timeline:
    """Add everything, then read it as often as needed."""

    def __init__(self) -> None:
        self.size = 0
        self.first = self.last = 0
        self._file = tempfile.SpooledTemporaryFile(16 * RUN)  # noqa: SIM115
        self._blocks: list[_Block] = []
        self._times: list[int] = []
        self._tags: list[int] = []

    def close(self) -> None:
        self._file.close()

    def add(self, times: Iterable[int], tags: Iterable[int]) -> None:
        self._times += times
        self._tags += tags
        if len(self._times) >= RUN:
            self.flush()

    def flush(self) -> None:
        """Write out what has been added. `size`, `first` and `last` describe only what is written."""
        if not self._times:
            return
        times, tags = _sorted(self._times, self._tags)
        self._times, self._tags = [], []
        self.first = min(self.first, times[0]) if self.size else times[0]
        self.last = max(self.last, times[-1])
        self.size += len(times)
        self._file.seek(0, 2)
        for start in range(0, len(times), BLOCK):
            numbers = array("q", times[start : start + BLOCK] + tags[start : start + BLOCK])
            self._blocks.append(_Block(times[start], self._file.tell(), len(numbers) // 2))
            self._file.write(numbers.tobytes())

    def __iter__(self) -> Iterator[Stretch]:
        self.flush()
        blocks = sorted(self._blocks)
        times: list[int] = []
        tags: list[int] = []
        held, in_order = 0, True
        for index, block in enumerate(blocks, 1):
            self._file.seek(block.offset)
            numbers = array("q", self._file.read(16 * block.size))
            in_order = in_order and (not times or times[-1] <= block.first)
            times += numbers[: block.size]
            tags += numbers[block.size :]
            # Sorting only when the pile has doubled keeps a thoroughly shuffled log from taking quadratic time.
            if len(times) >= 2 * held or index == len(blocks):
                if not in_order:
                    times, tags = _sorted(times, tags)
                ready = bisect_right(times, blocks[index].first) if index < len(blocks) else len(times)
                yield Stretch(times[:ready], tags[:ready])
                times, tags = times[ready:], tags[ready:]
                held, in_order = len(times), True


def _sorted(times: list[int], tags: list[int]) -> tuple[list[int], list[int]]:
    order = sorted(range(len(times)), key=times.__getitem__)
    return [times[index] for index in order], [tags[index] for index in order]
