"""`ConcurrencyThrottle`'s slots. A slot is an entry in a log, which is refunded however the request ends."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ..engine.errors import StoreUnavailable
from ..engine.records import REFUND, refunds, renewals
from ..pipeline.clock import clock_of
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle
from ..stores.memory import steady_clock
from .final_cost import need_room, settle_after_response


class Slots(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return plan.meter.holds_slot

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        if plan.options["algorithm"] != "sliding_log":  # any other would free slots that are still held
            raise ValueError(f"{type(throttle).__name__}.algorithm must stay 'sliding_log'")
        settle_after_response(plan)

    def on_claim(self, claim: Claim) -> None:
        need_room(claim)

    def on_answers(self, claim: Claim) -> None:
        claim.notes[Slots] = _now(claim)  # when the lease began

    def needs_body(self, claim: Claim, response: Any) -> bool:
        return True

    def due_in_stream(self, claim: Claim) -> Callable[[], None] | None:
        """A stream that is still sending renews its lease, once half of that has passed."""
        half_lease = min(answer.entry.rule.period for answer in claim.answers) // 2
        return partial(_renew, claim) if _now(claim) - claim.notes[Slots] >= half_lease else None

    def on_settle(self, claim: Claim, response: Any) -> None:
        # The claim's answers are left as they were, so that this response's headers still count its own slot.
        if entries := refunds(claim.answers):
            claim.ask(REFUND, entries)


def _now(claim: Claim) -> int:
    now = clock_of(claim.throttle)
    return steady_clock() if now is None else now


def _renew(claim: Claim) -> None:
    claim.notes[Slots] = _now(claim)
    if entries := renewals(claim.answers):
        with suppress(StoreUnavailable):  # the response has begun, so an outage must not break it off
            renewed = claim.ask(REFUND, entries)
            if all(answer.stamp is not None for answer in renewed):
                claim.answers = renewed
