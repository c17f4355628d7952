"""The store operation on the quotas of one group: all are changed or none."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from django.db import Error

from ..engine.rates import MAX_COUNT
from ..engine.records import CHARGE, NEVER, REFUND, RESET, Answer, Billed, Entry, Mode
from ..stores.outages.classify import is_contention, is_outage
from . import spending
from .connection import Database
from .rules import Quota
from .spending import Receipt, Standing

Line = tuple[Entry, Quota]
CountInCache = Callable[[Entry], int | None]  # None while the cache is down

logger = logging.getLogger("drf_throttles")


class Outcome(NamedTuple):
    standing: Standing
    receipt: Receipt | None = None  # of a charge that was made


class Booking:
    def __init__(self, database: Database, mode: Mode, lines: Sequence[Line]) -> None:
        self._database = database
        self._tables = database.tables
        self._mode = mode
        self._lines = lines
        self._asks_for_room = mode is CHARGE and any(entry.need for entry, _ in lines)
        # With an estimate of 0 a request's only charge is a debt, and the row must still learn of a new plan.
        self._sets_limit = mode is CHARGE and not any(quota.receipts for _, quota in lines)
        self.writes = mode is RESET or (mode in (CHARGE, REFUND) and any(entry.cost for entry, _ in lines))

    def make(self, count_in_cache: CountInCache, now: int) -> list[Answer]:
        """`count_in_cache` says where a period starts that has no row yet."""
        outcomes = self._run(self._in_one_statement) if self.writes and len(self._lines) == 1 else None
        outcomes = outcomes or self._in_steps(count_in_cache)
        return [_answer(*line, outcome, now) for line, outcome in zip(self._lines, outcomes, strict=True)]

    def _in_one_statement(self) -> list[Outcome]:
        """Empty unless the plan alone covers it."""
        ((entry, quota),) = self._lines
        need = max(entry.need, entry.cost) if self._sets_limit else 0  # only a charge with a need sets the limit
        if self._mode is CHARGE and (after := self._tables.charge_in_plan(quota, need, entry.cost)):
            column = "waived" if quota.terms.is_waived else "from_plan"
            before = after._replace(used=after.used - entry.cost, **{column: getattr(after, column) - entry.cost})
            return [Outcome(after, Receipt(before, after))]
        if self._mode is REFUND and not quota.terms.is_waived:
            resets = quota.receipts[entry.stamp].after.resets
            if after := self._tables.refund_in_plan(quota, entry.cost, resets):
                return [Outcome(after)]
        return []

    def _in_steps(self, count_in_cache: CountInCache) -> list[Outcome]:
        """Read first, so that a client whose quota is spent causes no write and takes no lock."""
        standings, unopened = [], []
        found = self._database.run(self._read, self._is_settling)
        for (entry, quota), (standing, has_row) in zip(self._lines, found, strict=True):
            if not has_row or standing.awaits_cache:
                counted = count_in_cache(entry)
                standing = spending.moved_in(standing, counted or 0)
                if not has_row or counted is not None:
                    unopened.append((quota, counted))
            standings.append(standing)
        all_fit = all(_fits(*line, each) for line, each in zip(self._lines, standings, strict=True))
        if not self.writes or (self._mode is CHARGE and not all_fit):
            return list(map(Outcome, standings))
        # A reset may come without a request, and then cannot tell whether the identity is fit to be a label.
        return self._run(partial(self._in_transaction, [] if self._mode is RESET else unopened))

    def _read(self) -> list[tuple[Standing, bool]]:
        found = []
        for _, quota in self._lines:
            if standing := self._tables.read(quota):
                found.append((standing, True))
            else:
                credits = self._tables.credits(quota.account.key) if quota.terms.is_longest else 0
                found.append((Standing(credits=credits), False))
        return found

    def _in_transaction(self, unopened: Sequence[tuple[Quota, int | None]]) -> list[Outcome]:
        for quota, counted in unopened:
            self._tables.open(quota, counted)
        changes = self._tables.change([quota for _, quota in self._lines], self._step, sets_limit=self._sets_limit)
        made = [(before, after) for before, after in changes if after is not None]
        if len(made) < len(changes):
            return [Outcome(before) for before, _ in changes]
        return [Outcome(after, Receipt(before, after) if self._mode is CHARGE else None) for before, after in made]

    def _step(self, place: int, standing: Standing) -> Standing | None:
        entry, quota = self._lines[place]
        if self._mode is RESET:
            return spending.reset(standing)
        if self._mode is REFUND:
            return spending.refunded(standing, quota.terms, quota.receipts[entry.stamp], entry.cost, entry.held)
        return spending.charged(standing, quota.terms, entry.cost) if _fits(entry, quota, standing) else None

    def _run(self, job: Callable[[], list[Outcome]]) -> list[Outcome]:
        if self._asks_for_room and any(quota.on_error != "allow" for _, quota in self._lines):
            return self._database.run(partial(self._logging_doubt, job), if_late=self._undo)
        return self._database.run(job, self._is_settling)

    def _logging_doubt(self, job: Callable[[], list[Outcome]]) -> list[Outcome]:
        """If the connection breaks during a charge, its request gets the 503 though the charge may stand."""
        try:
            return job()
        except Error as error:
            for entry, quota in self._lines if is_outage(error) and not is_contention(error) else ():
                logger.error("The ledger may have kept a refused charge of %s for %s.", entry.cost, quota.in_words)
            raise

    @property
    def _is_settling(self) -> bool:
        """A refund or a debt has no second chance, so it is sent even to a database that has been failing."""
        return self.writes and not self._asks_for_room

    def _undo(self, outcomes: list[Outcome]) -> None:
        """The charge went through after its request had got the 503, which must cost nothing."""
        receipts = [receipt for _, receipt in outcomes if receipt]

        def give_back(place: int, standing: Standing) -> Standing:
            entry, quota = self._lines[place]
            return spending.refunded(standing, quota.terms, receipts[place], entry.cost, entry.cost)

        if receipts:
            self._tables.change([quota for _, quota in self._lines], give_back, sets_limit=False)


def _fits(entry: Entry, quota: Quota, standing: Standing) -> bool:
    return not entry.need or quota.terms.is_waived or entry.need <= spending.room(standing, quota.terms)


def _answer(entry: Entry, quota: Quota, outcome: Outcome, now: int) -> Billed:
    standing, receipt = outcome
    now = min(now, quota.end - 1)  # a debt or a refund may come after its period
    retry, stamp = 0, None
    if receipt:
        quota.receipts.append(receipt)
        stamp = len(quota.receipts) - 1
    elif not _fits(entry, quota, standing):
        fits_next_period = _fits(entry, quota, Standing(credits=standing.credits))
        retry = quota.end - now if fits_next_period else NEVER
    used = standing.from_plan + standing.from_credits + standing.overage
    answer = Billed(entry, used, quota.end - now, retry, now, stamp)
    answer.credits, answer.overage = standing.credits, standing.overage
    answer.left = min(spending.plan_left(standing, quota.terms) + standing.credits, MAX_COUNT)
    return answer
