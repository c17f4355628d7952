"""One entry per admitted call. State: (times, extras, start).

`extras` is a running total of (cost - 1), so the units between two entries are their distance
plus the difference of their extras, and no question needs a scan. It is None until a call
costs more than one. Entries before `start` have expired; the last of them is the baseline.

A copy per call would cost O(n), so `add` and `refund` change the arrays in place.
"""

from __future__ import annotations

import struct
import sys
from array import array
from bisect import bisect_left, bisect_right
from typing import TypeAlias

from .base import FOREVER, UNKNOWN, Algorithm, Rule

WRAP = 2**52  # running totals wrap here, to stay exact in Lua
MAX_DUMPED = 8192  # entries in a log that travels whole on every call
BULKY = 64  # entries

_TIMES = [struct.Struct(f"<{count}q") for count in range(BULKY + 1)]
_EMPTY = b"\0" + _TIMES[1].pack(-FOREVER)

Log: TypeAlias = "tuple[array[int], array[int] | None, int]"


def _units_after(log: Log, index: int) -> int:
    times, extras, _ = log
    return len(times) - 1 - index + ((extras[-1] - extras[index]) % WRAP if extras else 0)


class SlidingLog(Algorithm):
    twin = ("sliding_log",)
    letter = "l"

    def advance(self, state: Log | None, now: int, rule: Rule) -> tuple[Log, int]:
        if state is None:
            return (array("q", (-FOREVER,)), None, 1), 0
        times, extras, start = state
        if now < times[-1] and rule.is_leap(times[-1] - now):
            return state, UNKNOWN
        size = len(times)
        if start < size and times[start] <= now - rule.period:
            start = bisect_right(times, now - rule.period, start)
            state = times, extras, start
        return state, _units_after(state, start - 1) if extras else size - start

    def add(self, state: Log, now: int, rule: Rule, cost: int) -> tuple[Log, int, int]:
        times, extras, start = state
        if cost != 1 and not extras:
            extras = array("q", bytes(8 * len(times)))
        # Dropping the expired in batches keeps the cost per call constant.
        if start > 1 and start * 4 > len(times):
            del times[: start - 1]
            if extras:
                del extras[: start - 1]
            start = 1
        last = times[-1]
        if now < last:
            now = last
        times.append(now)
        if extras:
            extras.append((extras[-1] + cost - 1) % WRAP)
        return (times, extras, start), now, now + rule.period

    def refund(self, state: Log, rule: Rule, cost: int, stamp: int, held: int) -> Log:
        times, extras, start = state
        index = bisect_right(times, stamp, start) - 1
        while cost and index >= start and times[index] == stamp:
            units = _units_after(state, index - 1) - _units_after(state, index)
            taken = min(cost, units)
            shift = taken - (taken == units)
            if extras and shift:
                extras[index:] = array("q", [(extra - shift) % WRAP for extra in extras[index:]])
            if taken == units:
                del times[index]
                if extras:
                    del extras[index]
            cost -= taken
            index -= 1
        return state

    def falls_to(self, state: Log, rule: Rule, level: int) -> int:
        times, extras, start = state
        if extras is None:
            return times[-1 - level] + rule.period
        index = start
        if _units_after(state, start) > level:
            index = bisect_left(range(len(times)), -level, start, key=lambda i: -_units_after(state, i))
        return times[index] + rule.period

    def retrace(self, rule: Rule, now: int, used: int, reset: int) -> list[tuple[int, int]]:
        rest = min(used, rule.burst) - 1
        return [(now - max(rule.period - reset, 0), used - rest), (now, rest)]

    def history(self, state: Log) -> list[int]:
        times, _, start = state
        return times[start:].tolist()

    def dump(self, state: Log, rule: Rule) -> bytes:
        times, extras, start = _merged(state, rule) if len(state[0]) - state[2] > MAX_DUMPED else state
        numbers = times[start - 1 :]
        if extras:
            numbers += extras[start - 1 :]
        return bytes([bool(extras)]) + _little_endian(numbers).tobytes()

    def load(self, data: bytes) -> Log:
        numbers = _little_endian(array("q", data[1:]))
        half = len(numbers) // 2
        return (numbers[:half], numbers[half:], 1) if data[0] else (numbers, None, 1)

    def is_bulky(self, state: Log) -> bool:
        return len(state[0]) > BULKY


def hit_dumped(data: bytes, now: int, rule: Rule) -> tuple[bytes, int, int] | None:
    """Charge one unit to a short log without loading it: the new log, the units in use, and the time to the reset.

    This is nearly every request, at a third of the cost of `step`. None where it takes `step`.
    """
    if not data:
        return (_EMPTY + _TIMES[1].pack(now), 1, rule.period) if rule.burst else None
    size = len(data) // 8
    if data[0] or size >= BULKY:
        return None
    times = _TIMES[size].unpack_from(data, 1)
    start = bisect_right(times, now - rule.period, 1)
    if size - start >= rule.burst or now < times[-1]:
        return None
    reset = rule.period if start == size else times[start] + rule.period - now
    return b"\0" + data[start * 8 - 7 :] + _TIMES[1].pack(now), size - start + 1, reset


def _merged(log: Log, rule: Rule) -> Log:
    """Fold each slice of the period into its latest entry, so that units only ever expire later."""
    times, _, start = log
    width = rule.period // (MAX_DUMPED // 2) + 1
    last = len(times) - 1
    kept = [start - 1, *(i for i in range(start, last) if times[i] // width != times[i + 1] // width), last]
    extras = [(-_units_after(log, i) - position) % WRAP for position, i in enumerate(kept)]
    return array("q", [times[i] for i in kept]), array("q", extras), 1


def _little_endian(numbers: array[int]) -> array[int]:
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
