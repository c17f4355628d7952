"""Who is next. Only the waiter at the head of a line asks the store."""

from __future__ import annotations

import heapq
import itertools
import math
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress

from .algorithms import ALGORITHMS, BUCKET
from .decision import MICROS, NEVER, Decision, Entry, Rule, uncounted
from .errors import RateLimitExceeded
from .stores.base import wall_clock


class _Line:
    def __init__(self) -> None:
        self.waiters: OrderedDict[int, Waiter] = OrderedDict()
        self.deadlines: list[tuple[float, int]] = []  # a heap
        self.units = 0
        self.wakes_at = 0.0  # when the head will next ask


_lock = threading.Lock()
_lines: dict[Hashable, _Line] = {}
_tickets = itertools.count()

if hasattr(os, "register_at_fork"):  # the parent's waiters never leave the child's lines
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
    os.register_at_fork(after_in_child=_lines.clear)


def _least_time(units: int, rule: Rule) -> float:
    """Seconds that so many units must take, even if nothing is in use now."""
    if rule.algorithm is BUCKET:
        return max(units - rule.burst, 0) * rule.period / rule.limit / MICROS
    windows = (units - 1) // rule.limit
    if rule.algorithm is not ALGORITHMS["sliding_log"]:
        windows -= 1  # the first window may be about to end
    return max(windows, 0) * rule.period / MICROS


class Waiter:
    """A place in line, held for the length of a `with` block."""

    def __init__(self, line: Hashable, entries: Sequence[Entry], timeout: float | None) -> None:
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"timeout must be None or at least 0, not {timeout!r}.")
        self._name = line
        self._entries = entries
        self._cost = entries[0].cost
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._ticket = next(_tickets)
        self.turn: Future[None] = Future()  # done once it is at the head, or cannot make it

    def __enter__(self) -> Waiter:
        for entry in self._entries:
            if entry.need > entry.rule.burst or not entry.rule.limit:
                raise RateLimitExceeded(uncounted(entry, wall_clock(), NEVER))
        with _lock:
            line = self._line = _lines.get(self._name) or _Line()
            if not line.waiters:
                self.turn.set_result(None)
            elif (wait := self._least_wait(line.units + self._cost)) and time.monotonic() + wait > self._deadline:
                raise self._too_late(wait)
            elif self._deadline < math.inf:
                if len(line.deadlines) > 2 * len(line.waiters):
                    line.deadlines = sorted(pair for pair in line.deadlines if pair[1] in line.waiters)
                heapq.heappush(line.deadlines, (self._deadline, self._ticket))
            _lines[self._name] = line
            line.waiters[self._ticket] = self
            line.units += self._cost
        return self

    def __exit__(self, *exception: object) -> None:
        with _lock:
            self._leave()

    def _leave(self) -> None:
        line = self._line
        if self._ticket not in line.waiters:
            return
        was_head = next(iter(line.waiters)) == self._ticket
        del line.waiters[self._ticket]
        line.units -= self._cost
        if not line.waiters:
            _lines.pop(self._name, None)
        elif was_head:
            line.wakes_at = 0.0
            with suppress(InvalidStateError):  # it was cancelled, and will pass the turn on as it leaves
                next(iter(line.waiters.values())).turn.set_result(None)

    def sleep_for(self, refusal: Decision) -> float:
        """How long the head sleeps before it asks again. Those behind who cannot last are told now."""
        wait = refusal.retry_after
        if wait is None or (wakes_at := time.monotonic() + wait) > self._deadline:
            raise RateLimitExceeded(refusal)
        with _lock:
            line = self._line
            line.wakes_at = wakes_at
            while line.deadlines and line.deadlines[0][0] < wakes_at:
                if late := line.waiters.get(heapq.heappop(line.deadlines)[1]):
                    late._leave()
                    with suppress(InvalidStateError):
                        late.turn.set_exception(late._too_late(wait))
        return wait

    def _least_wait(self, units: int) -> float:
        spread = max((_least_time(units, entry.rule) for entry in self._entries if entry.cost), default=0)
        return max(self._line.wakes_at - time.monotonic(), 0) + spread

    def _too_late(self, wait: float) -> RateLimitExceeded:
        return RateLimitExceeded(uncounted(self._entries[0], wall_clock(), math.ceil(wait * MICROS)))
