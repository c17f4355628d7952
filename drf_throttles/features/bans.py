"""`ban_for`: a refusal that begins when a limit is exceeded, and lasts for a time of its own.

What is stored about bans goes to the store with the claim's own entries, so checking it costs no call. Where charges
are refunded after the response, a limit may be full of requests in flight that will turn out to be free, and that must
ban nobody. Such a class also keeps *failure counters*: twins of its counters that hold only the charges that were kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .. import conf, signals
from ..engine.algorithms import BLOCK
from ..engine.decision import decision_of
from ..engine.grammar import write_period
from ..engine.records import CHARGE, LOCAL, NEVER, POLICY, RESET, STORE, Answer, Barred, Entry, check_cost
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.report import event_of
from ..pipeline.settle import outside_transaction
from ..pipeline.throttle import Throttle

REMEMBERED_MS = 86_400_000  # a ban makes the next one longer for this long after its end


@dataclass(slots=True)
class Record:
    """A client's bans, as the claim's store call found them. Each answer is about a marker that is in use or not."""

    ban: Answer
    served: Answer  # in use while the limit that caused the last ban is still full
    strikes: Sequence[Answer]  # one is in use for each recent ban
    failures: Sequence[Entry] = ()  # the failure counters, and last a marker for a recent refusal


class Bans(Feature):
    options = {"ban_for": conf.ban_lengths}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        given = self.seconds(plan)
        lengths = given if isinstance(given, tuple) else (given,)
        self.milliseconds = [check_cost(math.ceil(seconds * 1000)) for seconds in lengths]
        self.counts_failures = plan.settles and not plan.meter.holds_slot

    @staticmethod
    def seconds(plan: Plan) -> Any:
        """The length of a ban, or a tuple of lengths."""
        return plan.options["ban_for"]

    def describe(self) -> str:
        return "ban for " + ", then ".join(map(write_period, self.milliseconds))

    def on_claim(self, claim: Claim) -> None:
        key, owner = claim.entries[0].key, claim.entries[0].owner
        # The sizes are in the key, since a client who gets a larger limit has room again.
        sizes = ",".join(str(entry.rule.burst) for entry in claim.entries)
        markers = [f"H{sizes}:{key}", *(f"S{count}:{key}" for count in range(1, len(self.milliseconds)))]
        ban = Entry(key, owner, BLOCK, 1, 0)
        claim.entries = [*claim.entries, *(Entry(marker, owner, BLOCK, 0, 0) for marker in markers), ban]

    def on_answers(self, claim: Claim) -> None:
        first_added = -len(self.milliseconds) - 1
        limits, (served, *strikes, ban) = claim.answers[:first_added], claim.answers[first_added:]
        claim.answers = limits
        record = claim.notes[Record] = Record(ban, served, strikes)
        if self.counts_failures:  # named now, while the request's tenant is set
            record.failures = [claim.store.pin(_twin(answer.entry)) for answer in (*limits, ban)]
        # A cost that can never fit, or a store that is too busy to answer, is no sign of abuse.
        wait = max((answer.retry for answer in limits if answer.source in (STORE, LOCAL)), default=0)
        if wait > 0 and not ban.retry and not served.used and not claim.exchange.peeking:
            self.on_exceeded(claim, record, wait)
        # A marker refuses only if the store was too busy to read it. Nothing was charged then.
        claim.answers = barred_by(next((each for each in (served, *strikes) if each.retry), record.ban), limits)

    def on_exceeded(self, claim: Claim, record: Record, wait: int) -> None:
        """Start a ban, unless the limit is full only because of requests in flight."""
        if self.counts_failures:
            *counters, refusal = record.failures
            *failures, _ = claim.ask(CHARGE, [*counters, refusal.asking(0, _whole_milliseconds(wait))])
            if all(answer.remaining >= claim.entries[0].need for answer in failures):
                return
        self.start(claim, record, wait)

    def on_settle(self, claim: Claim, response: Any) -> None:
        """Count a charge that was kept."""
        if claim.cost and self.counts_failures:
            record: Record = claim.notes[Record]
            *counters, refusal = record.failures
            *failures, refused = claim.ask(CHARGE, [*(each.asking(0, claim.cost) for each in counters), refusal])
            # Not `remaining`, which is also 0 where the store was too busy to count.
            if waits := [answer.reset for answer in failures if answer.used >= answer.entry.rule.burst]:
                self.on_filled(claim, record, max(waits), was_refused=bool(refused.used))

    def on_filled(self, claim: Claim, record: Record, wait: int, was_refused: bool) -> None:
        """A kept charge has filled a limit. If that refused someone while the charge was in flight, ban now."""
        if was_refused:
            self.start(claim, record, wait)

    def on_reset(self, claim: Claim) -> None:
        if self.counts_failures:
            limits = claim.entries[: -len(self.milliseconds) - 1]
            claim.ask(RESET, list(map(_twin, [*limits, claim.entries[-1]])))

    def start(self, claim: Claim, record: Record, wait: int) -> None:
        """Begin the next ban, and allow no other for `wait` microseconds. Of racing workers, only one finds room."""
        count = sum(strike.used for strike in record.strikes)
        length, full_for = self.milliseconds[count], _whole_milliseconds(wait)
        entries = [
            record.served.entry.asking(1, full_for if full_for > length else 0),
            record.ban.entry.asking(1, length),
            *(strike.entry.asking(0, length + REMEMBERED_MS) for strike in record.strikes[: count + 1]),
        ]
        record.ban = claim.ask(CHARGE, entries)[1]
        # In an outage each process bans by itself, so the signal would not come only once.
        if record.ban.stamp is not None and record.ban.source is STORE and not claim.plan.options["shadow"]:
            event = event_of(claim, "banned", decision_of(barred_by(record.ban, claim.answers), claim.scope))
            self.announce(claim, replace(event, seconds=length / 1000))

    def announce(self, claim: Claim, event: signals.Event) -> None:
        outside_transaction(claim, lambda: signals.banned.send_robust(type(claim.throttle), event=event))


def _twin(entry: Entry) -> Entry:
    return Entry(f"F{entry.key}", entry.owner, entry.rule, 0, 0)


def _whole_milliseconds(microseconds: int) -> int:
    return -(-microseconds // 1000)


def barred_by(ban: Answer, limits: Sequence[Answer]) -> list[Answer]:
    """The limits' answers, each made to refuse for as long as the ban lasts."""
    if ban.remaining:
        return list(limits)
    barred: list[Answer] = []
    for limit in limits:
        reset = max(ban.reset, 0 if limit.remaining else limit.reset)
        retry = NEVER if NEVER in (limit.retry, ban.retry) else max(limit.retry, ban.reset)
        source = POLICY if ban.source is POLICY and not limit.retry else limit.source
        barred.append(Barred(limit.entry, limit.used, reset, retry, limit.now, None, source))
    return barred
