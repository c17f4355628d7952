"""The ledger as a store: quotas count in the database, and all else goes on to the class's cache."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Sequence
from functools import partial

from ..engine.errors import StoreUnavailable
from ..engine.records import (
    CHARGE,
    MICROS,
    PEEK,
    POLICY,
    REFUND,
    RESET,
    STORE,
    Answer,
    Entry,
    Group,
    Mode,
    Policy,
    admitted,
    refunds,
    uncounted,
)
from ..stores.base import Answers, NullStore, Store, wall_clock
from ..stores.outages.breaker import COOLDOWN
from ..stores.runtime import tenants
from .bookings import Booking, Line
from .connection import Database
from .rules import quota_of

logger = logging.getLogger("drf_throttles")

UNRECORDED = -1  # the stamp of a charge that went to the log, since the database was down


class LedgerStore(Store):
    is_costly = True

    def __init__(self, database: Database, cache: Store, is_waived: bool) -> None:
        self.label = database.breaker.label
        self.per_process = cache.per_process
        self._database = database
        self._cache = cache
        self._pace = NullStore() if is_waived else cache

    def name(self, entry: Entry) -> Hashable:
        return self._cache.name(entry)

    def pin(self, entry: Entry) -> Entry:
        return self._cache.pin(entry)

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        """The cache is asked first, so that a request which the pace refuses only reads the database."""
        paces = self._ask_pace(mode, groups, now)
        # The groups that yield fall together with their request, so one refusal among them holds all back.
        is_refused = any(group.yields and not admitted(pace) for group, pace in zip(groups, paces, strict=True))
        answers: Answers = []
        for group, pace in zip(groups, paces, strict=True):
            lines = [(entry, quota) for entry in group.entries if (quota := quota_of(entry))]
            asks_for_room = mode is CHARGE and any(entry.need for entry, _ in lines)  # a debt does not
            is_held_back = asks_for_room and (is_refused or not admitted(pace))
            quotas = self._book(PEEK if is_held_back else mode, lines, now) if lines else []
            if mode is CHARGE and not admitted(quotas):
                is_refused = is_refused or group.yields
                self._give_back(pace, group.policy, now)
            from_cache, from_ledger = iter(pace), iter(quotas)
            answers.append([next(from_ledger if quota_of(entry) else from_cache) for entry in group.entries])
        return answers

    def _ask_pace(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Answers:
        parts = [
            Group([entry for entry in group.entries if not quota_of(entry)], _pace_policy(mode, group), group.yields)
            for group in groups
        ]
        asked = [part for part in parts if part.entries]
        answers = iter(self._pace.apply(mode, asked, now) if asked else ())
        return [next(answers) if part.entries else [] for part in parts]

    def _give_back(self, pace: Sequence[Answer], policy: Policy, now: int | None) -> None:
        if entries := refunds(pace):
            (later,) = self._pace.apply(REFUND, [Group(entries, policy)], now)
            for answer, after in zip((each for each in pace if each.refunded), later, strict=True):
                answer.follow(after)

    def _book(self, mode: Mode, lines: Sequence[Line], now: int | None) -> list[Answer]:
        alias = self._database.tables.alias
        present = tenants.schema_of(alias)
        for entry, quota in lines:
            if not entry.pinned:
                entry.schema, entry.name = present, f"{present.name if present else ''}:{quota.row_key}"
        booking, time = Booking(self._database, mode, lines), wall_clock() if now is None else now
        try:
            # To refund a charge that may never have been made would give away other use.
            if not any(entry.stamp == UNRECORDED for entry, _ in lines):
                # A refund or a debt goes to the tenant that was charged, though a middleware may have cleared it.
                tenants.enter(alias, lines[0][0].schema)
                return booking.make(partial(self._count_in_cache, mode, now), time)
        except StoreUnavailable:
            if any(quota.on_error == "raise" for _, quota in lines):
                raise
        finally:
            tenants.enter(alias, present)
        # A debt or a refund is for a request that was served, so there is nothing to refuse.
        refusing = [quota for entry, quota in lines if entry.need and quota.on_error == "deny"]
        if booking.writes and not refusing:
            _log_unrecorded(mode, lines)
            return [Answer(entry, 0, 0, 0, time, UNRECORDED if mode is CHARGE else None, POLICY) for entry, _ in lines]
        wait = int(COOLDOWN * MICROS)
        return [uncounted(entry, time, wait if quota in refusing else 0, POLICY) for entry, quota in lines]

    def _count_in_cache(self, mode: Mode, now: int | None, entry: Entry) -> int | None:
        """What the class counted in this period before it became a QuotaThrottle. A reset forgets that instead."""
        # A new entry, since a follow-up would keep the row's name, which the cache does not know.
        group = Group([Entry(entry.key, entry.owner, entry.rule, 0, 0)], Policy("local"))
        ((answer,),) = self._cache.apply(RESET if mode is RESET else PEEK, [group], now)
        if answer.source is not STORE:
            return None
        return 0 if mode is RESET else answer.used


def _pace_policy(mode: Mode, group: Group) -> Policy:
    """An error from the cache must not keep a refund or a debt from reaching the ledger."""
    if group.policy.on_error != "raise" or mode not in (CHARGE, REFUND):
        return group.policy
    is_settling = any(quota_of(entry) and entry.cost and not entry.need for entry in group.entries)
    return Policy("allow") if is_settling else group.policy


def _log_unrecorded(mode: Mode, lines: Sequence[Line]) -> None:
    """A write that timed out may yet go through, and is not sent again."""
    for entry, quota in lines:
        what = "a reset" if mode is RESET else f"a {mode.name.lower()} of {entry.cost}"
        waived = ", waived," if quota.terms.is_waived else ""
        logger.error("The ledger is down, and may not have recorded %s%s for %s.", what, waived, quota.in_words)
