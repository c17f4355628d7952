"""`ConcurrencyThrottle`'s slots. A slot is an entry in a log, which is refunded however the request ends."""

from __future__ import annotations

from typing import Any

from ..engine.records import REFUND, refunds
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle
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

    def on_settle(self, claim: Claim, response: Any) -> None:
        # The claim's answers are left as they were, so that this response's headers still count its own slot.
        if entries := refunds(claim.answers):
            claim.ask(REFUND, entries)
