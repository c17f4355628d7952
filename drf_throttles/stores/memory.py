"""Counters in this process, under one lock."""

from __future__ import annotations

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from ..algorithms.step import step
from ..decision import CHARGE, PEEK, RESET, Decision, Entry, Mode, Rule
from .base import GRACE_MS, Backend, Store, digest, wall_clock

MAX_COUNTERS = 1_000_000
MAX_KEY = 100  # characters; a longer key is kept as its digest
SWEEP_BATCH = 16
SWEEP_PAUSE = 50_000  # microseconds, after a batch that found nothing to free

_EPOCH = (time.time_ns() - time.monotonic_ns()) // 1000


def steady_clock() -> int:
    """Monotonic, but counted from the epoch so that fixed windows turn on the hour."""
    return time.monotonic_ns() // 1000 + _EPOCH


class _Counter:
    __slots__ = ("expires", "name", "state")
    expires: int
    name: Hashable
    state: Any


class MemoryStore(Store, Backend):
    label = "memory"
    per_process = True
    main_rule: Rule | None = None  # its counters go by the bare key, which saves building a name

    def __init__(self, clock: Callable[[], int] = wall_clock, capacity: int = MAX_COUNTERS) -> None:
        self._clock = clock
        self._capacity = capacity
        self._lock = threading.Lock()
        self._counters: OrderedDict[Hashable, _Counter] = OrderedDict()  # least recently seen first
        self._rounds: deque[_Counter] = deque()  # the order in which the sweeper visits
        self._sweep_at = 0

    def __len__(self) -> int:
        return len(self._counters)

    def store(self, on_error: str, deny_cache: float = 0) -> Store:
        return self

    def charge(self, key: str, entry: Entry) -> Decision:
        """The commonest call: one entry of the main rule, here under `key`, by the store's own clock."""
        name = key if len(key) < MAX_KEY else digest(key)
        counters, read_clock = self._counters, self._clock
        with self._lock:
            clock, counter = read_clock(), counters.get(name)
            if counter is None or clock >= self._sweep_at:
                return self._step(name, CHARGE, entry, None, clock)
            counters.move_to_end(name)
            state, expires, decision = step(counter.state, clock, entry, CHARGE)
            if expires is not None:
                counter.state, counter.expires = state, expires
            return decision

    def apply(self, mode: Mode, entries: Sequence[Entry], now: int | None) -> list[Decision]:
        return self.apply_to(list(map(self._name, entries)), mode, entries, now)

    def _name(self, entry: Entry) -> Hashable:
        key = entry.key if len(entry.key) < MAX_KEY else digest(entry.key)
        return key if entry.rule is self.main_rule else (key, entry.rule.tag)

    def apply_to(
        self, names: Sequence[Hashable], mode: Mode, entries: Sequence[Entry], now: int | None
    ) -> list[Decision]:
        with self._lock:
            clock = self._clock()
            if len(names) == 1:
                return [self._step(names[0], mode, entries[0], now, clock)]
            pairs = list(zip(names, entries, strict=True))
            if mode is CHARGE:
                trial = [self._step(name, PEEK, entry, now, clock) for name, entry in pairs]
                if not all(trial):
                    return trial
            return [self._step(name, mode, entry, now, clock) for name, entry in pairs]

    def _step(self, name: Hashable, mode: Mode, entry: Entry, now: int | None, clock: int) -> Decision:
        if clock >= self._sweep_at:
            self._sweep_at = 0 if self._sweep(clock, SWEEP_BATCH) else clock + SWEEP_PAUSE
        counters = self._counters
        if mode is RESET:
            counters.pop(name, None)
        counter = counters.get(name)
        state, expires, decision = step(counter and counter.state, clock if now is None else now, entry, mode)
        if counter:
            counters.move_to_end(name)
        if expires is not None:
            counter = counter or self._insert(name, clock)
            counter.state = state
            counter.expires = expires if now is None else clock + expires - now + GRACE_MS * 1000
        return decision

    def _insert(self, name: Hashable, clock: int) -> _Counter:
        self._sweep(clock, 2)  # more than one per newcomer, so the sweeper cannot fall behind
        if len(self._counters) >= self._capacity:
            self._counters.popitem(last=False)
        counter = self._counters[name] = _Counter()
        counter.name = name
        self._rounds.append(counter)
        return counter

    def _sweep(self, clock: int, count: int) -> bool:
        """Free what has expired among the next few counters, so that no call pays for them all."""
        counters, rounds = self._counters, self._rounds
        before = len(rounds)
        for _ in range(min(count, before)):
            counter = rounds.popleft()
            if counters.get(counter.name) is counter:
                if counter.expires > clock:
                    rounds.append(counter)
                else:
                    del counters[counter.name]
        return len(rounds) < before
