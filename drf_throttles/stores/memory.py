"""Counters in this process, under one lock.

They are kept as bytes, in many small dicts: a million objects would stall the garbage collector, and one dict would
stall whoever makes it grow. Objects are quicker, so a few thousand are kept that way, as are logs too bulky to pack.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Sequence

from ..engine.algorithms import LOG, Rule
from ..engine.algorithms.base import State
from ..engine.algorithms.sliding_log import hit_dumped
from ..engine.records import AHEAD, CHARGE, PEEK, RESET, Answer, Entry, Group, Mode, admitted
from ..engine.step import fits, step
from .base import GRACE_MS, Answers, Store, digest, wall_clock
from .clock_skew import EntryBehind, give_up
from .runtime.forks import fork_safe_lock

MAX_COUNTERS = 1_000_000
MAX_OBJECTS = 4096
MAX_KEY = 100  # characters; a longer key is kept as its digest
SHARD_SIZE = 16_384
MAX_SHARDS = 64
SWEEP_BATCH = 64
SWEEP_PAUSE = 50_000  # microseconds, after two batches that found nothing to free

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

    def __init__(self, clock: Callable[[], int] = wall_clock, capacity: int = MAX_COUNTERS) -> None:
        self.clock = clock
        self._capacity = capacity
        self._lock = fork_safe_lock()
        # In each, the least recently seen comes first.
        self._shards: list[dict[Hashable, bytes]] = [{} for _ in range(min(capacity // SHARD_SIZE + 1, MAX_SHARDS))]
        self._objects: dict[Hashable, _Counter] = {}
        self._size = 0
        self._looks_owed = 0.0
        self._unswept: list[Hashable] = []
        self._sweeps = 0
        self._sweep_at = 0
        self._freed_last = False

    def __len__(self) -> int:
        return self._size

    def apply(
        self, mode: Mode, groups: Sequence[Group], now: int | None, name_of: Callable[[Entry], Hashable] = short_name
    ) -> Answers:
        answers: Answers = []
        with self._lock:
            clock = self.clock()
            if clock >= self._sweep_at:
                self._sweep(clock)
            for group in groups:
                entries = group.entries
                if len(entries) == 1 and not group.yields:
                    name = name_of(entry := entries[0])
                    hit = mode is CHARGE and self._hit(name, entry, now, clock)
                    answers.append([hit or self._step(name, mode, entry, now, clock)])
                else:
                    how = PEEK if group.yields and mode is CHARGE and not all(map(admitted, answers)) else mode
                    answers.append(self._step_all(list(map(name_of, entries)), how, entries, now, clock))
        return answers

    def charge(self, name: Hashable, entry: Entry) -> Answer:
        """`apply` for one named entry and the store's own clock, without the lists."""
        with self._lock:
            clock = self.clock()
            if clock >= self._sweep_at:
                self._sweep(clock)
            return self._hit(name, entry, None, clock) or self._step(name, CHARGE, entry, None, clock)

    def sweep(self) -> None:
        """Free a few expired counters, as every call does: for a store that no longer gets any."""
        if (clock := self.clock()) >= self._sweep_at:
            with self._lock:
                self._sweep(clock)

    def _step_all(
        self, names: list[Hashable], mode: Mode, entries: Sequence[Entry], now: int | None, clock: int
    ) -> list[Answer]:
        """The first entry's own step tells whether it fits, so only the others are tried beforehand."""
        if mode is CHARGE:
            for name, entry in zip(names[1:], entries[1:], strict=True):
                fitting = fits(self._read(name, entry.rule), clock if now is None else now, entry)
                if not fitting and self._step(name, PEEK, entry, now, clock).retry:  # the counter may be ahead
                    mode = PEEK
        answers = []
        for name, entry in zip(names, entries, strict=True):
            hit = mode is CHARGE and self._hit(name, entry, now, clock)
            answers.append(hit or self._step(name, mode, entry, now, clock))
            if mode is CHARGE and answers[0].retry:
                mode = PEEK
        return answers

    def _shard(self, name: Hashable) -> dict[Hashable, bytes]:
        return self._shards[hash(name) % len(self._shards)]

    def _read(self, name: Hashable, rule: Rule) -> State:
        if counter := self._objects.get(name):
            return counter.state
        data = self._shard(name).get(name)
        return data and rule.algorithm.load(data[8:])

    def _hit(self, name: Hashable, entry: Entry, now: int | None, clock: int) -> Answer | None:
        """Charge one unit to a short log that has room, which is nearly every call. None where it takes `_step`."""
        rule = entry.rule
        if rule.algorithm is not LOG or entry.cost != 1 or entry.need != 1 or name in self._objects:
            return None
        shard = self._shards[hash(name) % len(self._shards)]
        data = shard.get(name, b"")
        expires = clock + rule.period + _POSITIVE
        if now is None:
            now = clock
        else:
            expires += GRACE_MS * 1000
        hit = hit_dumped(data[8:], now, rule)
        if hit is None:
            return None
        if data:
            del shard[name]
        else:
            self._make_room(shard)
        log, used, reset = hit
        shard[name] = expires.to_bytes(8, "big") + log
        return Answer(entry, used, reset, 0, now, now)

    def _step(self, name: Hashable, mode: Mode, entry: Entry, now: int | None, clock: int) -> Answer:
        if mode is RESET:
            self._drop(name)
        moment, ahead = (clock, 0) if now is None else (now, clock - now + GRACE_MS * 1000)
        if name in self._objects:
            counter = self._objects[name]
            state, expires, answer = step(counter.state, moment, entry, mode)
            if expires is not None:
                counter.state, counter.expires = state, expires + ahead
            elif answer.retry == AHEAD:
                return self._step_beside(name, mode, answer, now, clock)
            return answer
        rule, shard = entry.rule, self._shards[hash(name) % len(self._shards)]
        data = shard.pop(name, b"")
        if data:
            shard[name] = data
        state, expires, answer = step(rule.algorithm.load(data[8:]) if data else None, moment, entry, mode)
        if expires is None:
            return self._step_beside(name, mode, answer, now, clock) if answer.retry == AHEAD else answer
        if not data:
            self._make_room(shard)
        if rule.algorithm.is_bulky(state) or (rule.algorithm is not LOG and len(self._objects) < MAX_OBJECTS):
            shard.pop(name, None)
            self._objects[name] = _Counter(state, expires + ahead)
        else:
            shard[name] = (expires + ahead + _POSITIVE).to_bytes(8, "big") + rule.algorithm.dump(state, rule)
        return answer

    def _step_beside(self, name: Hashable, mode: Mode, ahead: Answer, now: int | None, clock: int) -> Answer:
        answer = ahead if give_up([ahead]) else self._step((name,), mode, EntryBehind(ahead.entry), now, clock)
        answer.entry = ahead.entry
        return answer

    def _make_room(self, shard: dict[Hashable, bytes]) -> None:
        if self._size >= self._capacity:
            self._drop(next(iter(shard or max(self._shards, key=len) or self._objects)))
        self._size += 1
        # The fuller the store, the more counters the sweeper looks at for each new one, so it cannot fall behind.
        self._looks_owed += 8 * self._size / self._capacity
        if self._looks_owed >= SWEEP_BATCH:
            self._sweep_at = -_POSITIVE

    def _drop(self, name: Hashable) -> None:
        if self._objects.pop(name, None) or self._shard(name).pop(name, None):
            self._size -= 1

    def _sweep(self, clock: int) -> None:
        """Free what has expired among the next few counters, so that no call pays for them all."""
        shards = self._shards
        for _ in range(0 if self._unswept else len(shards) + 1):
            self._sweeps = (self._sweeps + 1) % (len(shards) + 1)
            self._unswept = list(shards[self._sweeps] if self._sweeps < len(shards) else self._objects)
            if self._unswept:
                break
        batch = self._unswept[-SWEEP_BATCH:]
        del self._unswept[-SWEEP_BATCH:]
        if self._sweeps == len(shards):
            spent = [name for name in batch if (counter := self._objects.get(name)) and counter.expires <= clock]
        else:
            find, later = shards[self._sweeps].get, (clock + 1 + _POSITIVE).to_bytes(8, "big")
            spent = [name for name in batch if find(name, later) < later]
        for name in spent:
            self._drop(name)
        self._looks_owed = 0
        self._sweep_at = clock if spent or self._freed_last else clock + SWEEP_PAUSE
        self._freed_last = bool(spent)
