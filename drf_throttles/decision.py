"""What is asked of a store, and its answer. Times are whole microseconds."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .grammar import write_period
from .rates import MAX_COUNT

if TYPE_CHECKING:
    from .algorithms import Algorithm

MICROS = 1_000_000
NEVER = -1  # the wait of a cost that cannot fit


class Mode(enum.IntEnum):
    """`step.lua` has the same numbers."""

    CHARGE = 0
    REFUND = 1
    RESET = 2
    HISTORY = 3  # a peek at one entry that also lists its log
    PEEK = 4


CHARGE, REFUND, RESET, HISTORY, PEEK = Mode


class Rule:
    """A rate bound to an algorithm. `tag` names its state, and so leaves the limit out."""

    __slots__ = ("algorithm", "burst", "limit", "period", "tag")

    def __init__(self, algorithm: Algorithm, limit: int, period_ms: int, burst: int) -> None:
        self.algorithm = algorithm
        self.limit = limit
        self.period = period_ms * 1000
        self.burst = burst
        self.tag = f":{algorithm.letter}{write_period(period_ms)}"


class Entry:
    """Charge `cost` to `key` if `need` units are free under `rule`.

    A hit has need == cost, a mere check has no cost, and a charge into debt has no need.
    Entries with one `owner` are kept on one shard.
    """

    __slots__ = ("cost", "key", "name", "need", "owner", "rule")
    stamp = held = 0
    local = False

    def __init__(self, key: str, owner: str, rule: Rule, need: int, cost: int) -> None:
        self.key = key
        self.owner = owner
        self.rule = rule
        self.need = need
        self.cost = cost
        self.name = ""  # in a store; `name_of` fills it in

    def asking(self, need: int, cost: int) -> Entry:
        return Entry(self.key, self.owner, self.rule, need, cost)


class Refund(Entry):
    """Give back `cost` of the charge that made `decision`, in the store that took it."""

    __slots__ = ("held", "local", "stamp")

    def __init__(self, decision: Decision, cost: int) -> None:
        entry = decision._entry
        super().__init__(decision._key or entry.key, entry.owner, entry.rule, 0, cost)
        self.stamp = decision._stamp or 0
        self.held = entry.cost - decision._refunded
        self.local = decision._source is LOCAL


class Source(enum.Enum):
    """Who answered."""

    STORE = enum.auto()
    LOCAL = enum.auto()  # this process, during an outage
    POLICY = enum.auto()  # "allow" or "deny", during an outage
    BUSY = enum.auto()  # nobody: too many writers at once


STORE, LOCAL, POLICY, BUSY = Source


class Decision:
    """The answer to one request. It is true when the request is allowed."""

    __slots__ = (
        *("allowed", "remaining", "_entry", "_reset", "_retry", "_now", "_stamp"),
        *("_source", "_parts", "_history", "_refunded", "_issuer", "_key"),
    )

    def __init__(
        self, entry: Entry, allowed: bool, remaining: int, reset: int, retry: int, now: int, stamp: int | None
    ) -> None:
        self._entry = entry
        self.allowed = allowed
        self.remaining = remaining
        self._reset = reset
        self._retry = retry
        self._now = now
        self._stamp = stamp  # None if nothing was charged
        self._source = STORE
        self._parts: Sequence[Decision] = ()  # one per limit, where this sums up several
        self._history: Sequence[int] = ()
        self._refunded = 0
        self._issuer: Any = None
        self._key = ""  # where the entry has none of its own

    @property
    def limit(self) -> int:
        """The most that `remaining` can be: the limit, or a bucket's burst."""
        return self._entry.rule.burst

    @property
    def reset_after(self) -> float:
        """Seconds until `remaining` next grows."""
        return self._reset / MICROS

    @property
    def retry_after(self) -> float | None:
        """Seconds until the same request would pass; None if it never can."""
        return None if self._retry == NEVER else self._retry / MICROS

    def _follow(self, later: Decision) -> None:
        """Take on the quota that a later refund or charge of the same counter left."""
        if later._source is self._source:
            self.remaining, self._reset, self._now = later.remaining, later._reset, later._now

    def __bool__(self) -> bool:
        return self.allowed

    def __repr__(self) -> str:
        return (
            f"Decision(allowed={self.allowed}, limit={self.limit}, remaining={self.remaining}, "
            f"reset_after={self.reset_after}, retry_after={self.retry_after})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy holds no key and no stamp, so a charge cannot be refunded twice.
        entry = Entry("", "", self._entry.rule, 0, 0)
        return Decision, (entry, self.allowed, self.remaining, self._reset, self._retry, self._now, None)


def uncounted(entry: Entry, now: int, wait: int = 0, source: Source = STORE) -> Decision:
    """An answer made without any state: a pass, or with `wait` a refusal."""
    remaining = 0 if wait else entry.rule.burst
    decision = Decision(entry, not wait, remaining, max(wait, 0), wait, now, None)
    decision._source = source
    return decision


def urgency(decision: Decision) -> tuple[float, float, int]:
    """Sorts first the longest refusal, then the limit with room for the fewest such requests."""
    retry = float("inf") if decision._retry == NEVER else decision._retry
    return -retry, decision.remaining // (decision._entry.need or 1), -decision._reset


def summarise(decisions: Sequence[Decision]) -> Decision:
    """One decision that speaks for several limits."""
    if len(decisions) == 1:
        return decisions[0]
    first = min(decisions, key=urgency)
    summary = Decision(first._entry, first.allowed, first.remaining, first._reset, first._retry, first._now, None)
    summary._source = first._source
    summary._parts = decisions
    return summary


def refunds(decisions: Sequence[Decision], cost: int = MAX_COUNT) -> list[Entry]:
    """Entries that give back up to `cost` of each charge. No unit is handed out twice."""
    entries: list[Entry] = []
    for decision in decisions:
        owed = min(cost, decision._entry.cost - decision._refunded)
        if owed and decision._stamp is not None:
            entries.append(Refund(decision, owed))
            decision._refunded += owed
    return entries


def check_cost(cost: object) -> int:
    if not isinstance(cost, int) or isinstance(cost, bool):
        raise TypeError(f"A cost must be a whole number, not {cost!r}.")
    if cost < 0:
        raise ValueError(f"A cost cannot be negative, but got {cost}.")
    return min(int(cost), MAX_COUNT + 1)  # beyond every limit, and still exact in Lua


def micros(seconds: float) -> int:
    """A user's clock reading in store time."""
    if not -3e9 < seconds < 5e9:
        raise ValueError(f"A clock or timer must return seconds, but returned {seconds!r}.")
    return round(seconds * MICROS)
