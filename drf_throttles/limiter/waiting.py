"""Who is next. Only the waiter at the head of a line asks the store.

A signal handler may raise between any two steps, even inside a `finally`. So nothing here relies on a waiter's
tidying up: those behind it notice that it is gone. For the same reason the only locks are the interpreter's own,
since a `Condition` or a `Future` can be left locked.
"""

from __future__ import annotations

import asyncio
import heapq
import itertools
import math
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from contextlib import suppress

from ..engine.algorithms import BUCKET, LOG, Rule
from ..engine.decision import Decision, answer_of
from ..engine.errors import RateLimitExceeded
from ..engine.records import MICROS, NEVER, POLICY, Entry, uncounted
from ..stores.base import wall_clock
from .sandbox import sandbox

EXTRA_PATIENCE = 1.0  # lets a short timeout outlast the store calls of those ahead
LOOK_EVERY = 0.25  # seconds between a waiter's looks at whether the head is still there
MAX_LOOKS_PER_SECOND = 100  # by a whole line


class _Line:
    def __init__(self, name: Hashable) -> None:
        self.name = name
        self.waiters: OrderedDict[int, Waiter] = OrderedDict()
        self.deadlines: list[tuple[float, int]] = []  # a heap
        self.units = 0

    def head(self) -> Waiter | None:
        """The first waiter that is still there."""
        while (head := self._first()) and head.is_gone():
            self.remove(head)
        return head

    def add(self, waiter: Waiter, first: bool) -> None:
        _lines[self.name] = self
        self.waiters[waiter.ticket] = waiter
        self.units += waiter.cost
        self.waiters.move_to_end(waiter.ticket, last=not first)
        if waiter.deadline < math.inf:
            if len(self.deadlines) > 2 * len(self.waiters):
                self.deadlines = sorted(pair for pair in self.deadlines if pair[1] in self.waiters)
            heapq.heappush(self.deadlines, (waiter.deadline, waiter.ticket))

    def remove(self, waiter: Waiter) -> None:
        was_head = self._first() is waiter
        if waiter.ticket not in self.waiters:
            return
        self.units -= waiter.cost
        del self.waiters[waiter.ticket]
        if (head := self._first()) is None:
            if _lines.get(self.name) is self:
                del _lines[self.name]
        elif was_head:
            head.wake()

    def send_away(self, asks_at: float, wait: float) -> None:
        """Tell those whose timeouts end before the head next asks."""
        # Keep this loop out of a `with` block: Python 3.12 and 3.13 skip the exit if a signal raises at its jump back.
        while self.deadlines and self.deadlines[0][0] < asks_at:
            if late := self.waiters.get(heapq.heappop(self.deadlines)[1]):
                late.cannot_last = wait
                self.remove(late)
                late.wake()

    def _first(self) -> Waiter | None:
        return next(iter(self.waiters.values()), None)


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
    """A place in line. It counts only while its owner holds `present`."""

    def __init__(self, line: Hashable, entries: Sequence[Entry], timeout: float | None) -> None:
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"timeout must be None or at least 0, not {timeout!r}.")
        self.present = threading.Lock()
        self.ticket = next(_tickets)
        self.cost = entries[0].cost
        self.deadline = math.inf if timeout is None else time.monotonic() + timeout
        self.asks_at = 0.0  # when it will next ask the store
        self.cannot_last = 0.0  # the wait for which it was sent away
        self._entries = entries
        self._line = _Line(line)

    def join(self, first: bool) -> None:
        for entry in self._entries:
            if entry.need > entry.rule.burst or not entry.rule.limit:
                raise RateLimitExceeded(Decision(uncounted(entry, wall_clock(), NEVER)))
        with _lock:
            line = self._line = _lines.get(self._line.name, self._line)
            if line.head() and not first:
                wait = self._least_wait(line.units + self.cost)
                if wait and time.monotonic() + wait > self.deadline:
                    raise self._too_late(wait)
            line.add(self, first)

    def leave(self) -> None:
        with _lock:
            self._line.remove(self)

    def is_gone(self) -> bool:
        return not self.present.locked()

    def wake(self) -> None:
        """Have it look at the line again. Any thread may call this."""
        raise NotImplementedError

    def sleep_for(self, refusal: Decision, has_own_clock: bool) -> float:
        """How long the head sleeps before it asks again. Those behind who cannot last are told now."""
        wait = refusal.retry_after
        if wait is None or (asks_at := time.monotonic() + wait) > self.deadline:
            raise RateLimitExceeded(refusal)
        with _lock:
            self.asks_at = asks_at
            self._line.send_away(asks_at, wait)
            # No sleep would move a test's frozen clock, so move that in its place. An outage ends only in real time.
            answer = answer_of(refusal)
            if sandbox.now is not None and not has_own_clock and answer.source is not POLICY:
                sandbox.now = max(sandbox.now, answer.now + answer.retry)
                self.asks_at, self.deadline, wait = asks_at - wait, self.deadline - wait, 0
        return wait

    def _patience(self) -> float:
        """How long to wait before the next look at the line: 0 at its head."""
        with _lock:
            if self.cannot_last:
                raise self._too_late(self.cannot_last)
            if self._line.head() is self:
                return 0
            left = self.deadline + EXTRA_PATIENCE - time.monotonic()
            if left <= 0:
                raise self._too_late(max(self._least_wait(self.cost), EXTRA_PATIENCE))
            return min(left, max(LOOK_EVERY, len(self._line.waiters) / MAX_LOOKS_PER_SECOND))

    def _least_wait(self, units: int) -> float:
        spread = max((_least_time(units, entry.rule) for entry in self._entries if entry.cost), default=0)
        head = self._line.head()
        return max(head.asks_at - time.monotonic() if head else 0, 0) + spread

    def _too_late(self, wait: float) -> RateLimitExceeded:
        return RateLimitExceeded(Decision(uncounted(self._entries[0], wall_clock(), math.ceil(wait * MICROS))))


class ThreadWaiter(Waiter):
    def __init__(self, line: Hashable, entries: Sequence[Entry], timeout: float | None) -> None:
        self._bell = threading.Lock()  # rung by releasing it
        self._bell.acquire()
        super().__init__((line, "threads"), entries, timeout)

    def wake(self) -> None:
        with suppress(RuntimeError):  # rung already
            self._bell.release()

    def wait_for_turn(self) -> bool:
        """Return at the head of the line, with whether that took a wait."""
        waited = False
        while patience := self._patience():
            self._bell.acquire(timeout=patience)
            waited = True
        return waited


class TaskWaiter(Waiter):
    """Tasks stand apart from threads: a loop that `Limiter` blocks could never move its own waiters along."""

    def __init__(self, line: Hashable, entries: Sequence[Entry], timeout: float | None) -> None:
        self._loop = asyncio.get_running_loop()
        self._bell = asyncio.Event()
        super().__init__((line, "tasks"), entries, timeout)

    def is_gone(self) -> bool:
        return super().is_gone() or self._loop.is_closed()

    def wake(self) -> None:
        with suppress(RuntimeError):  # its loop is closed
            self._loop.call_soon_threadsafe(self._bell.set)

    async def wait_for_turn(self) -> bool:
        waited = False
        while patience := self._patience():
            timer = self._loop.call_later(patience, self._bell.set)
            try:
                await self._bell.wait()
            finally:
                timer.cancel()
            self._bell.clear()
            waited = True
        return waited
