"""What every algorithm provides, and the rule that it enforces. A Lua twin has the same four as parts."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

from ..grammar import write_period
from ..rates import UNLIMITED, Rate

# Both keep every sum below 2**53, where Lua's numbers stop being exact.
MAX_USED = 2 * 10**15
FOREVER = 100 * 365 * 86_400 * 10**6

UNKNOWN = 2**62  # the units in use of a counter that is far ahead of the clock
MIN_LEAP = 10**6  # a clock reading may be this stale merely for having waited its turn

State: TypeAlias = Any  # each algorithm has its own
Triple = tuple[int, int, int]
_TRIPLE = struct.Struct("<3q")


class Algorithm(ABC):
    """Arithmetic on a state, with no I/O and no clock."""

    twin: tuple[str, ...]  # its Lua files
    letter: str  # in stored keys

    @abstractmethod
    def advance(self, state: State, now: int, rule: Rule) -> tuple[State, int]:
        """The state as of `now`, and the units in use, rounded up, or UNKNOWN. None is a new client."""

    @abstractmethod
    def add(self, state: State, now: int, rule: Rule, cost: int) -> tuple[State, int, int]:
        """The state with `cost` charged, a stamp by which to refund it, and when the state is spent."""

    @abstractmethod
    def refund(self, state: State, rule: Rule, cost: int, stamp: int, held: int) -> State:
        """The stored state, less up to `cost` of what still counts of a charge that holds `held`."""

    @abstractmethod
    def falls_to(self, state: State, rule: Rule, level: int) -> int:
        """When the units in use, now above `level`, will be down to it."""

    def retrace(self, rule: Rule, now: int, used: int, reset: int) -> list[tuple[int, int]]:
        """Charges, as (time, cost), that lead to an answer with `used` and `reset`. In doubt, the latest that do."""
        return [(now, used)]

    def history(self, state: State) -> list[int]:
        """The times of the calls that still count, where the algorithm keeps them."""
        return []

    def dump(self, state: State, rule: Rule) -> bytes:
        return _TRIPLE.pack(*state)

    def load(self, data: bytes) -> State:
        return _TRIPLE.unpack(data)

    def is_bulky(self, state: State) -> bool:
        """Whether `dump` and `load` would cost more than a decision."""
        return False


class Rule:
    """A rate bound to an algorithm. `tag` names its state, and so leaves the limit out."""

    __slots__ = ("algorithm", "burst", "limit", "period", "rate", "start", "tag")

    def __init__(self, algorithm: Algorithm, limit: int, period_ms: int, burst: int, rate: Rate = UNLIMITED) -> None:
        self.algorithm = algorithm
        self.limit = limit
        self.period = period_ms * 1000
        self.burst = burst
        self.rate = rate
        self.start = 0  # of a calendar's period
        self.tag = "" if rate.calendar else f":{algorithm.letter}{write_period(period_ms)}"

    def is_leap(self, lead: int) -> bool:
        """Whether a counter that is this far ahead of the clock should not be waited for."""
        return lead > self.period and lead > MIN_LEAP

    def at(self, now: int) -> Rule:
        """The rule in force at `now`. A calendar's must be asked for before it goes to a store."""
        if self.rate.calendar is None:
            return self
        period = self.rate.calendar.period_at(now // 1_000_000)
        rule = Rule(self.algorithm, self.limit, (period.end - period.start) * 1000, self.burst, self.rate)
        rule.start = period.start * 1_000_000
        rule.tag = f":{self.algorithm.letter}{self.rate.calendar.unit[0]}{period.phase}"
        return rule
