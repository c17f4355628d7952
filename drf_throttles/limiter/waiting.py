"""Who is next. Only the waiter at the head of a line asks the store."""

from __future__ import annotations

import heapq
import itertools
import math
import os
import threading
import time
from asyncio import AbstractEventLoop
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from concurrent.futures import Future

from ..engine.algorithms import BUCKET, LOG, Rule
from ..engine.decision import Decision
from ..engine.errors import RateLimitExceeded
from ..engine.records import MICROS, NEVER, Entry, uncounted
from ..stores.base import wall_clock

EXTRA_PATIENCE = 1.0


class _Line:
    def __init__(self) -> None:
        self.waiters: OrderedDict[int, Waiter] = OrderedDict()
        self.deadlines: list[tuple[float, int]] = []  # a heap
        self.units = 0
        self.wakes_at = 0.0  # when the head will next ask

    def move_up(self) -> None:
        """Give the turn to the first waiter whose event loop is still there."""
        while self.waiters:
            head = next(iter(self.waiters.values()))
            if not head.abandoned():
                if not head.turn.done():
                    self.wakes_at = 0.0
                    head.turn.set_result(0)
                return
            head.leave()


_lock = threading.RLock()  # the garbage collector may end an abandoned waiter at any moment
_lines: dict[Hashable, _Line] = {}
_tickets = itertools.count()

if hasattr(os, "register_at_fork"):  # the parent's waiters never leave the child's lines
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.RLock(), _lines={}))


def _least_time(units: int, rule: Rule) -> float:
    """Seconds that so many units must take, even if nothing is in use now."""
    if rule.algorithm is BUCKET:
        return max(units - rule.burst, 0) * rule.period / rule.limit / MICROS
    windows = (units - 1) // rule.limit
    if rule.algorithm is not LOG:
        windows -= 1  # the first window may be about to end
    return max(windows, 0) * rule.period / MICROS


class Waiter:
    """A place in line, held for the length of a `with` block."""

    def __init__(
        self, line: Hashable, entries: Sequence[Entry], timeout: float | None, loop: AbstractEventLoop | None
    ) -> None:
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"timeout must be None or at least 0, not {timeout!r}.")
        self._name = line
        self._loop = loop
        self._entries = entries
        self._cost = entries[0].cost
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._ticket = next(_tickets)
        self.turn: Future[float] = Future()  # 0 once it is at the head, or the wait that it cannot last

    def __enter__(self) -> Waiter:
        for entry in self._entries:
            if entry.need > entry.rule.burst or not entry.rule.limit:
                raise RateLimitExceeded(Decision(uncounted(entry, wall_clock(), NEVER)))
        with _lock:
            line = self._line = _lines.get(self._name) or _Line()
            line.move_up()
            if not line.waiters:
                line.wakes_at = 0.0
                self.turn.set_result(0)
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
        if self._ticket in self._line.waiters:
            with _lock:
                self.leave()
                self._line.move_up()

    def leave(self) -> None:
        line = self._line
        if line.waiters.pop(self._ticket, None):
            line.units -= self._cost
            if not line.waiters:
                _lines.pop(self._name, None)

    def abandoned(self) -> bool:
        return self._loop is not None and self._loop.is_closed()

    def patience(self) -> float | None:
        """How long to wait for `turn`. The extra lets a short timeout outlast the store calls of those ahead."""
        return None if self._deadline == math.inf else max(self._deadline - time.monotonic(), 0) + EXTRA_PATIENCE

    def take_turn(self) -> None:
        wait = self.turn.result() if self.turn.done() else max(self._least_wait(self._cost), EXTRA_PATIENCE)
        if wait:
            raise self._too_late(wait)

    def sleep_for(self, refusal: Decision) -> float:
        """How long the head sleeps before it asks again. Those behind who cannot last are told now."""
        wait = refusal.retry_after
        if wait is None or (wakes_at := time.monotonic() + wait) > self._deadline:
            raise RateLimitExceeded(refusal)
        with _lock:
            line = self._line
            line.wakes_at = wakes_at
            while line.deadlines and line.deadlines[0][0] < wakes_at:
                late = line.waiters.get(heapq.heappop(line.deadlines)[1])
                if late and late is not self:
                    late.leave()
                    if not late.abandoned():
                        late.turn.set_result(wait)
        return wait

    def _least_wait(self, units: int) -> float:
        spread = max((_least_time(units, entry.rule) for entry in self._entries if entry.cost), default=0)
        return max(self._line.wakes_at - time.monotonic(), 0) + spread

    def _too_late(self, wait: float) -> RateLimitExceeded:
        return RateLimitExceeded(Decision(uncounted(self._entries[0], wall_clock(), math.ceil(wait * MICROS))))
