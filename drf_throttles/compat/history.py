"""`throttle.history`: DRF's list of the times of recent requests, newest first, made from our counters.

Saving an edited list changes the counters by the difference: an added time is debt, and a removed one is refunded.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ..engine.algorithms import BLOCK, LOG
from ..engine.errors import StoreUnavailable
from ..engine.records import CHARGE, HISTORY, MICROS, REFUND, STORE, Answer, Entry, Group, Refund, Source, micros
from ..pipeline.clock import clock_of
from ..pipeline.records import REFUSED, Claim, claim_of
from ..pipeline.settle import follow
from ..pipeline.throttle import Throttle

MAX_MADE_UP = 100_000  # times, for an algorithm that keeps none
MAX_GROUPS = 100  # in one store call


def is_list_of_times(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(when, (int, float)) for when in value)


class History:
    """The list for one claim. The store is asked only when the list is read."""

    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._counted: list[float] | None = None  # the list as it was last read or saved, to compare an edit with
        self._now = 0.0
        self.shown: list[float] | None = None  # what `throttle.history` is, once it has been read or assigned
        self.source: Source = claim.answers[0].source if claim.answers else STORE
        # True while `throttle_success` runs, until it adds a time. We have charged the request, and DRF has not yet.
        self.prepaid = False
        self.debts: list[Answer] = []  # the charges for added times

    @property
    def is_log(self) -> bool:
        return self._claim.entries[0].rule.algorithm is LOG

    def read(self) -> list[float]:
        """The times that count now."""
        self._counted = times = []
        with suppress(StoreUnavailable):
            (answer,) = self._claim.ask(HISTORY, [self._claim.entries[0].asking(0, 0)])
            self._now, self.source = answer.now / MICROS, answer.source
            times += self._times_in(answer)
        return times.copy()

    def _times_in(self, answer: Answer) -> list[float]:
        own = self._claim.answers[0] if self.prepaid and self._claim.answers[0].stamp is not None else None
        if not self.is_log:
            used = answer.used - (own.entry.cost if own else 0)
            return [self._now] * min(used, answer.entry.rule.burst, MAX_MADE_UP)
        stamps = list(reversed(getattr(answer, "history", ())))
        if own and own.stamp in stamps:
            stamps.remove(own.stamp)
        return [stamp / MICROS for stamp in stamps]

    def show(self) -> list[float]:
        if self.shown is None:
            self.shown = self.read() or self._lapsed()
        return self.shown

    def _lapsed(self) -> list[float]:
        """The oldest time, if it refused this request but has left the log since. An own `wait` may index the list."""
        answer = self._claim.answers[0] if self._claim.verdict is REFUSED else None
        return [(answer.now + answer.reset - answer.entry.rule.period) / MICROS] if answer and answer.retry else []

    @property
    def has_unsaved_edits(self) -> bool:
        return self.shown is not None and self.shown != self._counted

    def record(self) -> None:
        """What DRF's `throttle_success` does: put this request first in the list, and save the list."""
        if self.shown is None:
            self._counted = None
            self._add(1)
        else:
            self.shown.insert(0, self._claim.throttle.now)
            self.save(self.shown)

    def save(self, times: Sequence[float]) -> None:
        before, after = Counter(self.read() if self._counted is None else self._counted), Counter(times)
        self._counted = list(times)
        # Debt goes first, so that no other request finds room in between.
        self._add(sum(count for when, count in (after - before).items() if self.still_counts(when)))
        for when, count in (before - after).items():
            self._remove(when, count)

    def still_counts(self, when: float) -> bool:
        return when > self._now - self._claim.entries[0].rule.period / MICROS

    def forget(self) -> None:
        """The counters have been reset."""
        self._counted, self.shown, self.prepaid = None, None, False

    def _limits(self) -> list[Entry]:
        return [entry for entry in self._claim.entries if entry.rule is not BLOCK]

    def _add(self, count: int) -> None:
        if count and self.prepaid:
            count, self.prepaid = count - 1, False
        claim = self._claim
        cost = 1 if claim.exchange.peeking else claim.cost  # a claim that no request has made has no cost
        with suppress(StoreUnavailable):
            for done in range(0, count, MAX_GROUPS):
                # A group for each, so that the log gets as many times as the list has.
                debts = [
                    Group([entry.asking(0, cost) for entry in self._limits()], claim.policy)
                    for _ in range(min(count - done, MAX_GROUPS))
                ]
                for answers in claim.store.apply(CHARGE, debts, clock_of(claim.throttle)):
                    follow([claim], claim, answers)
                    self.debts += answers

    def _remove(self, when: float, count: int) -> None:
        claim, refunds = self._claim, list[Entry]()
        units = count * (claim.cost or 1) if self.is_log else count  # a made-up list has a time for each unit
        own_stamps = {answer.entry: answer.stamp for answer in claim.answers}
        for entry in self._limits():
            # A log knows a charge by its time. Any other counter can give back only in this request's own window.
            stamp = micros(when) if entry.rule.algorithm is LOG else own_stamps.get(entry)
            if stamp is not None:
                refunds.append(Refund(Answer(entry.asking(0, units), 0, 0, 0, 0, stamp, self.source), units))
        if refunds:
            with suppress(StoreUnavailable):
                follow([claim], claim, claim.ask(REFUND, refunds))


def history_of(claim: Claim) -> History:
    if History not in claim.notes:
        claim.notes[History] = History(claim)
    history: History = claim.notes[History]
    return history


class HistoryAttribute:
    """Without a claim it is an ordinary attribute, as it is for a class that never reaches our `allow_request`."""

    def __get__(self, throttle: Throttle | None, owner: type) -> Any:
        if throttle is None:
            return self
        if claim := claim_of(throttle):
            return history_of(claim).show()
        if "history" not in vars(throttle):
            raise AttributeError("history")
        return vars(throttle)["history"]

    def __set__(self, throttle: Throttle, times: list[float]) -> None:
        if claim := claim_of(throttle):
            history_of(claim).shown = times
        else:
            vars(throttle)["history"] = times
