"""Counting in this process while a store is down, from what the store last said of each client."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import TypeAlias

from ...engine.algorithms import BLOCK
from ...engine.records import CHARGE, LOCAL, PEEK, REFUND, RESET, STORE, Answer, Entry, Group, Mode, Policy, refunds
from ..base import Answers, wall_clock
from ..memory import MemoryStore
from ..runtime.forks import fork_safe_lock

MAX_KNOWN = 10_000  # counters with room, and as many without

# An answer's `used`, `reset` and `now`, and when it came by the caller's clock. A named tuple takes ten times as long.
_Known: TypeAlias = tuple[int, int, int, int]

_POLICY = Policy("local")
_name_in_store = attrgetter("name")


class Fallback:
    def __init__(self) -> None:
        self._lock = fork_safe_lock()
        self._counters: MemoryStore | None = None
        # Halves that take turns, since dropping one whole costs less than keeping an order.
        self._recent: dict[str, _Known] = {}
        self._older: dict[str, _Known] = {}
        self._spent: dict[str, _Known] = {}  # apart, so that passing clients do not push out a ban
        self._carried: dict[str, list[Answer]] = {}  # the charges here that stand for the store's

    def note(self, answers: Answers, now: int | None) -> None:
        """Keep what the store said. Every healthy call comes here, so it takes no lock: a lost note does no harm."""
        if now is None:
            now = wall_clock()
        recent = self._recent
        for group in answers:
            for answer in group:
                entry, used = answer.entry, answer.used
                if answer.source is not STORE:
                    continue
                if used >= entry.rule.burst:
                    self._note_spent(answer, now)
                    continue
                if self._spent:
                    self._spent.pop(entry.name, None)
                if used or entry.name in recent or entry.name in self._older:
                    recent[entry.name] = used, answer.reset, answer.now, now
        if len(recent) * 2 >= MAX_KNOWN:
            self._older, self._recent = recent, {}
        if self._counters is not None:
            self._sweep(self._counters)

    def _note_spent(self, answer: Answer, now: int) -> None:
        name, spent = answer.entry.name, self._spent
        if answer.stamp is None and name in spent:
            used, reset, then, _ = spent.get(name, (0, 0, 0, 0))
            if used == answer.used and then + reset == answer.now + answer.reset:
                return  # nothing was charged since, and the earlier note dates the charges better
        spent.pop(name, None)
        spent[name] = answer.used, answer.reset, answer.now, now
        if len(spent) > MAX_KNOWN:
            _trim(spent)

    def _sweep(self, counters: MemoryStore) -> None:
        """They are kept until they expire, or a store that comes and goes would give a new allowance each time."""
        counters.sweep()
        if not counters:
            with self._lock:
                if not self._counters:
                    self._counters = None
                    self._carried = {}

    def apply(self, mode: Mode, group: Group, now: int | None) -> list[Answer]:
        with self._lock:
            for entry in group.entries:
                self._carry_on(entry)
            (answers,) = self._memory().apply(mode, [group], now, _name_in_store)
        for answer in answers:
            answer.source = LOCAL
        return answers

    def refund(self, entry: Entry, now: int | None) -> None:
        """Give back a charge that the store took. That frees only what was carried over, not what was counted here."""
        with self._lock:
            self._carry_on(entry)
            owed = entry.cost
            for charge in reversed(self._carried.get(entry.name, ())):
                for refund in refunds([charge], owed):
                    owed -= self._ask(REFUND, refund, now).entry.cost

    def reset(self, groups: Sequence[Group], now: int | None) -> None:
        with self._lock:
            for group in groups:
                for entry in group.entries:
                    self._take(entry.name)
            if self._counters is not None:
                self._counters.apply(RESET, groups, now, _name_in_store)

    def clear(self) -> None:
        with self._lock:
            self._counters = None
            self._recent, self._older, self._spent, self._carried = {}, {}, {}, {}

    def _take(self, name: str) -> _Known | None:
        found = [table.pop(name, None) for table in (self._spent, self._recent, self._older)]
        return next(filter(None, found), None)

    def _carry_on(self, entry: Entry) -> None:
        """Bring the counter here up to what the store last said, once."""
        known, rule = self._take(entry.name), entry.rule
        if known is None:
            return
        used, reset, then, noted_at = known
        if rule.start and then + reset <= rule.start:
            return  # of an earlier calendar period
        if rule is not BLOCK:  # charging a block twice keeps the later end
            used -= self._ask(PEEK, _debt(entry, 0), noted_at).used
        if used > 0 and rule.burst:
            charges = rule.algorithm.retrace(rule, noted_at, used, reset)
            self._carried[entry.name] = [self._ask(CHARGE, _debt(entry, cost), when) for when, cost in charges]
            if len(self._carried) > MAX_KNOWN:
                _trim(self._carried)

    def _ask(self, mode: Mode, entry: Entry, now: int | None) -> Answer:
        return self._memory().apply(mode, [Group([entry], _POLICY)], now, _name_in_store)[0][0]

    def _memory(self) -> MemoryStore:
        if self._counters is None:
            self._counters = MemoryStore()
        return self._counters


def _debt(entry: Entry, cost: int) -> Entry:
    debt = Entry("", "", entry.rule, 0, cost)
    debt.name = entry.name
    return debt


def _trim(table: dict[str, _Known] | dict[str, list[Answer]]) -> None:
    """Drop the oldest tenth."""
    for name in list(table)[: MAX_KNOWN // 10]:
        table.pop(name, None)
