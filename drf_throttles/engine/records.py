"""What is asked of a store, and what it answers. Times are whole microseconds."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Sequence
from contextvars import Context
from typing import Any, NamedTuple

from .algorithms import Rule
from .rates import MAX_COUNT

MICROS = 1_000_000
NEVER = -1  # the wait of a cost that cannot fit
AHEAD = -2  # in place of a wait: the counter is far ahead of the clock. No store passes this on


class Mode(enum.IntEnum):
    """`step.lua` has the same numbers."""

    CHARGE = 0
    REFUND = 1
    RESET = 2
    HISTORY = 3  # a peek at one entry that also lists its log
    PEEK = 4


CHARGE, REFUND, RESET, HISTORY, PEEK = Mode


class Source(enum.Enum):
    """Who answered."""

    STORE = enum.auto()
    LOCAL = enum.auto()  # this process, during an outage
    POLICY = enum.auto()  # "allow" or "deny", during an outage
    BUSY = enum.auto()  # nobody: too many writers at once


STORE, LOCAL, POLICY, BUSY = Source


class Entry:
    """Charge `cost` to `key` if `need` units are free under `rule`.

    A hit has need == cost, a mere check has no cost, and a charge into debt has no need.
    Entries with one `owner` are kept on one shard.
    """

    __slots__ = ("context", "cost", "key", "name", "need", "owner", "rule", "schema")
    name: str  # the store's name for it, set by that store on each call unless it is `pinned`
    context: Context  # in which it was named, where the cache makes its keys by itself
    schema: Any  # in which it was named, where a tenant picks the database's schema
    stamp = held = 0
    local = pinned = False

    def __init__(self, key: str, owner: str, rule: Rule, need: int, cost: int) -> None:
        self.key = key
        self.owner = owner
        self.rule = rule
        self.need = need
        self.cost = cost

    def asking(self, need: int, cost: int) -> Entry:
        return FollowUp(self, need, cost)


class FollowUp(Entry):
    """A later call about an entry's counter. It keeps the name, which may tell of a tenant that is no longer set."""

    __slots__ = ("pinned",)

    def __init__(self, entry: Entry, need: int, cost: int) -> None:
        super().__init__(entry.key, entry.owner, entry.rule, need, cost)
        self.pinned = hasattr(entry, "name")
        if self.pinned:
            self.name = entry.name
        if hasattr(entry, "context"):
            self.context = entry.context
        if hasattr(entry, "schema"):
            self.schema = entry.schema


class Policy(NamedTuple):
    """What to do when the store is down, and for how many seconds a refusal may be repeated from memory."""

    on_error: str
    deny_cache: float = 0


class Group:
    """Entries that are charged all or none. One that `yields` is not charged if an earlier group is refused."""

    __slots__ = ("entries", "policy", "yields")

    def __init__(self, entries: Sequence[Entry], policy: Policy, yields: bool = False) -> None:
        self.entries = entries
        self.policy = policy
        self.yields = yields


class Answer:
    """The state of one entry's counter after a call. `retry` is 0 if the entry fits, and `used` includes debt."""

    __slots__ = ("entry", "history", "now", "refunded", "reset", "retry", "source", "stamp", "used")
    history: Sequence[int]  # set in the HISTORY mode only

    def __init__(
        self, entry: Entry, used: int, reset: int, retry: int, now: int, stamp: int | None, source: Source = STORE
    ) -> None:
        self.entry = entry
        self.used = used
        self.reset = reset
        self.retry = retry
        self.now = now
        self.stamp = stamp  # None if nothing was charged
        self.source = source
        self.refunded = 0

    @property
    def remaining(self) -> int:
        left = self.entry.rule.burst - self.used
        return left if left > 0 else 0

    @property
    def reset_at(self) -> int:
        """When `remaining` next grows, in whole seconds since the epoch."""
        return -((-self.now - self.reset) // MICROS)

    def follow(self, later: Answer) -> None:
        """Take on the quota that a later refund or charge of the same counter left."""
        if later.source is self.source:
            self.used, self.reset, self.now = later.used, later.reset, later.now


class Barred(Answer):
    """A limit's answer under a ban: nothing remains, whatever was used."""

    __slots__ = ()

    @property
    def remaining(self) -> int:
        return 0


class Billed(Answer):
    """The answer of a limit that has credits and overage. `left` is what can be used without overage."""

    __slots__ = ("credits", "left", "overage")
    credits: int
    left: int
    overage: int

    @property
    def remaining(self) -> int:
        return self.left

    def follow(self, later: Answer) -> None:
        super().follow(later)
        if isinstance(later, Billed):
            self.credits, self.left, self.overage = later.credits, later.left, later.overage


class Refund(FollowUp):
    """Give back `cost` of the charge that made `answer`, in the store that took it."""

    __slots__ = ("held", "local", "stamp")

    def __init__(self, answer: Answer, cost: int) -> None:
        entry = answer.entry
        super().__init__(entry, 0, cost)
        self.stamp = answer.stamp or 0
        self.held = entry.cost - answer.refunded
        self.local = answer.source is LOCAL


def uncounted(entry: Entry, now: int, wait: int = 0, source: Source = STORE) -> Answer:
    """An answer made without any state: a pass, or with `wait` a refusal."""
    return (Barred if wait else Answer)(entry, 0, max(wait, 0), wait, now, None, source)


def admitted(answers: Iterable[Answer]) -> bool:
    for answer in answers:  # noqa: SIM110 - all() is several times slower
        if answer.retry:
            return False
    return True


def urgency(answer: Answer) -> tuple[float, int, int]:
    """Sorts first the longest refusal, then the limit with room for the fewest such requests."""
    retry = float("inf") if answer.retry == NEVER else answer.retry
    return -retry, answer.remaining // (answer.entry.need or 1), -answer.reset


def closest_of(answers: Sequence[Answer]) -> Answer:
    return answers[0] if len(answers) == 1 else min(answers, key=urgency)


def refunds(answers: Iterable[Answer], cost: int = MAX_COUNT) -> list[Entry]:
    """Entries that give back up to `cost` of each charge. No unit is handed out twice."""
    entries: list[Entry] = []
    for answer in answers:
        owed = min(cost, answer.entry.cost - answer.refunded)
        if owed and answer.stamp is not None:
            entries.append(Refund(answer, owed))
            answer.refunded += owed
    return entries


def renewals(answers: Iterable[Answer]) -> list[Entry]:
    """Refunds that have a need: each gives back its charge and makes it anew, so that it lasts from now."""
    entries: list[Entry] = [Refund(answer, answer.entry.cost) for answer in answers if answer.stamp is not None]
    for entry in entries:
        entry.need = entry.cost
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
