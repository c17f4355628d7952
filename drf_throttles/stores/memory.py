"""Counters in this process, under one lock.

The first few thousand counters are kept as objects, which is quickest. The rest are kept as bytes, in many small
dicts: a million objects would stall the garbage collector, and one dict would stall whoever makes it grow.
"""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence

from ..engine.algorithms import Rule
from ..engine.algorithms.base import State
from ..engine.records import CHARGE, PEEK, RESET, Answer, Entry, Group, Mode, admitted
from ..engine.step import fits, step
from .base import GRACE_MS, Answers, Store, digest, wall_clock
from .forks import fork_safe_lock

MAX_COUNTERS = 1_000_000
MAX_OBJECTS = 4096  # besides those that are too bulky to pack
MAX_KEY = 100  # characters; a longer key is kept as its digest
SHARDS = 64
SWEEP_BATCH = 64
SWEEP_PAUSE = 50_000  # microseconds, after a batch that found nothing to free

_EPOCH = (time.time_ns() - time.monotonic_ns()) // 1000
_POSITIVE = 2**62  # added to a packed expiry, so that bytes compare as times do


def steady_clock() -> int:
    """Monotonic, but counted from the epoch so that fixed windows turn on the hour."""
    return time.monotonic_ns() // 1000 + _EPOCH


def short_name(entry: Entry) -> str:
    key = entry.key
    return (key if len(key) < MAX_KEY else digest(key)) + entry.rule.tag


class _Counter:
    __slots__ = ("expires", "state")

    def __init__(self, state: State, expires: int) -> None:
        self.state = state
        self.expires = expires


class MemoryStore(Store):
    label = "memory"
    per_process = True

    def __init__(
        self,
        clock: Callable[[], int] = wall_clock,
        capacity: int = MAX_COUNTERS,
        name_of: Callable[[Entry], Hashable] = short_name,
    ) -> None:
        self.clock = clock
        self._capacity = capacity
        self._name_of = name_of
        self._lock = fork_safe_lock()
        # In each, the least recently seen comes first.
        self._objects: OrderedDict[Hashable, _Counter] = OrderedDict()
        self._shards: list[dict[Hashable, bytes]] = [{} for _ in range(SHARDS)]
        self._size = 0
        self._newcomers = 0  # since the last sweep
        self._unswept: list[Hashable] = []
        self._sweeps = 0
        self._sweep_at = 0

    def __len__(self) -> int:
        return self._size

    def apply(
        self, mode: Mode, groups: Sequence[Group], now: int | None, name_of: Callable[[Entry], Hashable] | None = None
    ) -> Answers:
        name_of = name_of or self._name_of
        answers: Answers = []
        with self._lock:
            clock = self.clock()
            for group in groups:
                entries = group.entries
                how = PEEK if group.yields and mode is CHARGE and not all(map(admitted, answers)) else mode
                if len(entries) == 1:
                    answers.append([self._step(name_of(entries[0]), how, entries[0], now, clock)])
                else:
                    answers.append(self._step_all(list(map(name_of, entries)), how, entries, now, clock))
        return answers

    def charge(self, name: Hashable, entry: Entry) -> Answer:
        """`apply` for one named entry and the store's own clock, without the lists."""
        with self._lock:
            return self._step(name, CHARGE, entry, None, self.clock())

    def _step_all(
        self, names: list[Hashable], mode: Mode, entries: Sequence[Entry], now: int | None, clock: int
    ) -> list[Answer]:
        """The first entry's own step tells whether it fits, so only the others are tried beforehand."""
        if mode is CHARGE:
            for name, entry in zip(names[1:], entries[1:], strict=True):
                if not fits(self._read(name, entry.rule), clock if now is None else now, entry):
                    mode = PEEK
        answers = []
        for name, entry in zip(names, entries, strict=True):
            answers.append(self._step(name, mode, entry, now, clock))
            if mode is CHARGE and answers[0].retry:
                mode = PEEK
        return answers

    def _read(self, name: Hashable, rule: Rule) -> State:
        if counter := self._objects.get(name):
            return counter.state
        data = self._shards[hash(name) % SHARDS].get(name)
        return data and rule.algorithm.load(data[8:])

    def _step(self, name: Hashable, mode: Mode, entry: Entry, now: int | None, clock: int) -> Answer:
        if clock >= self._sweep_at:
            self._sweep(clock)
        if mode is RESET:
            self._drop(name)
        counter = self._objects.get(name)
        if counter is not None:
            self._objects.move_to_end(name)
            state = counter.state
        else:
            shard = self._shards[hash(name) % SHARDS]
            state = data = shard.pop(name, None)
            if data is not None:
                shard[name] = data
                state = entry.rule.algorithm.load(data[8:])
        state, expires, answer = step(state, clock if now is None else now, entry, mode)
        if expires is None:
            return answer
        if now is not None:
            expires += clock - now + GRACE_MS * 1000
        if counter is not None:
            counter.state, counter.expires = state, expires
            return answer
        if data is None:
            self._make_room(shard)
        rule = entry.rule
        if len(self._objects) < MAX_OBJECTS or rule.algorithm.is_bulky(state):
            shard.pop(name, None)
            self._objects[name] = _Counter(state, expires)
        else:
            shard[name] = (expires + _POSITIVE).to_bytes(8, "big") + rule.algorithm.dump(state, rule)
        return answer

    def _make_room(self, shard: dict[Hashable, bytes]) -> None:
        if self._size >= self._capacity:
            self._drop(next(iter(shard or self._objects or max(self._shards, key=len))))
        self._size += 1
        self._newcomers += 1
        if self._newcomers * 2 >= SWEEP_BATCH:  # two looks per newcomer, so the sweeper cannot fall behind
            self._sweep_at = -_POSITIVE

    def _drop(self, name: Hashable) -> None:
        if self._objects.pop(name, None) or self._shards[hash(name) % SHARDS].pop(name, None):
            self._size -= 1

    def _sweep(self, clock: int) -> None:
        """Free what has expired among the next few counters, so that no call pays for them all."""
        tables: list[OrderedDict[Hashable, _Counter] | dict[Hashable, bytes]] = [*self._shards, self._objects]
        for _ in tables:
            if self._unswept:
                break
            self._sweeps = (self._sweeps + 1) % len(tables)
            self._unswept = list(tables[self._sweeps])
        batch = self._unswept[-SWEEP_BATCH:]
        del self._unswept[-SWEEP_BATCH:]
        if self._sweeps == SHARDS:
            spent = [name for name in batch if (counter := self._objects.get(name)) and counter.expires <= clock]
        else:
            shard, later = self._shards[self._sweeps], (clock + 1 + _POSITIVE).to_bytes(8, "big")
            spent = [name for name in batch if shard.get(name, later) < later]
        for name in spent:
            self._drop(name)
        self._newcomers = 0
        self._sweep_at = clock if spent else clock + SWEEP_PAUSE
