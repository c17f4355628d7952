"""`ban_for`: a refusal that outlasts the limit's own.

The ban is one more entry of the claim, so checking it costs no store call. Where charges are refunded after the
response, a limit may be full of requests in flight that will turn out to be free, and that must ban nobody. Such a
class also keeps *failure counters*: twins of its counters that hold only the charges that were kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .. import conf
from ..engine.algorithms import BLOCK
from ..engine.records import CHARGE, LOCAL, NEVER, POLICY, RESET, STORE, Answer, Barred, Entry, check_cost
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle


class Bans(Feature):
    options = {"ban_for": conf.seconds(0)}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.milliseconds = check_cost(math.ceil(plan.options["ban_for"] * 1000))

    def on_claim(self, claim: Claim) -> None:
        first = claim.entries[0]
        claim.entries = [*claim.entries, Entry(first.key, first.owner, BLOCK, 1, 0)]

    def on_answers(self, claim: Claim) -> None:
        *limits, ban = claim.answers
        # A cost that can never fit, or a store that is too busy to answer, is no sign of abuse.
        wait = max((answer.retry for answer in limits if answer.source in (STORE, LOCAL)), default=0)
        if wait > 0 and not ban.retry and not claim.exchange.peeking and _earns_ban(claim, wait):
            ban = self._start(claim, wait)
        claim.answers = barred_by(ban, limits)

    def on_settle(self, claim: Claim, response: Any) -> None:
        """Count a charge that was kept. If it fills a limit that refused someone while it was in flight, ban now."""
        if claim.cost and _counts_failures(claim):
            *failures, refusal = claim.ask(CHARGE, [*_failures(claim, claim.cost), _recent_refusal(claim, 0)])
            if refusal.used and (waits := [answer.reset for answer in failures if not answer.remaining]):
                self._start(claim, max(waits))

    def on_reset(self, claim: Claim) -> None:
        if _counts_failures(claim):
            claim.ask(RESET, [*_failures(claim, 0), _recent_refusal(claim, 0)])

    def _start(self, claim: Claim, wait: int) -> Answer:
        # A ban that ended before the limit had room again would start anew at the client's next retry.
        length = max(self.milliseconds, _whole_milliseconds(wait))
        return claim.ask(CHARGE, [claim.entries[-1].asking(1, length)])[0]


def _earns_ban(claim: Claim, wait: int) -> bool:
    """Whether this refusal would also have come about without the requests in flight."""
    if not _counts_failures(claim):
        return True
    *failures, _ = claim.ask(CHARGE, [*_failures(claim, 0), _recent_refusal(claim, _whole_milliseconds(wait))])
    return any(answer.remaining < claim.entries[0].need for answer in failures)


def _counts_failures(claim: Claim) -> bool:
    return claim.plan.settles and not claim.plan.meter.holds_slot


def _failures(claim: Claim, cost: int) -> list[Entry]:
    return [Entry(f"F{entry.key}", entry.owner, entry.rule, 0, cost) for entry in claim.entries[:-1]]


def _recent_refusal(claim: Claim, milliseconds: int) -> Entry:
    """A marker that is in use for this long after the client was refused."""
    ban = claim.entries[-1]
    return Entry(f"F{ban.key}", ban.owner, BLOCK, 0, milliseconds)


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
