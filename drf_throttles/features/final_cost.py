"""`counted_statuses` and `get_final_cost`: correcting the charge once the response is known."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .. import conf
from ..engine.records import check_cost
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan, claim_of
from ..pipeline.settle import change_cost, note_response_of
from ..pipeline.throttle import Throttle

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.request import Request


def get_final_cost(self: Throttle, request: Request, response: HttpResponseBase) -> int:
    """Return what `request` turned out to cost, given its `response`. The difference is charged or refunded.

    By default it is what was charged. Overriding this needs the middleware.
    """
    claim = claim_of(self)
    return claim.entries[0].cost if claim else self.cost if isinstance(self.cost, int) else 1


def has_final_cost(throttle: Throttle) -> bool:
    return getattr(throttle.drf_throttles_hook("get_final_cost"), "__func__", None) is not get_final_cost


def settle_after_response(plan: Plan) -> None:
    plan.settles = plan.needs_middleware = True
    # Another process's refund can end a refusal at any time, so none may be repeated from memory.
    plan.policy = plan.policy._replace(deny_cache=0)


def need_room(claim: Claim) -> None:
    """A request that is free for now must still find room, or a client in debt would never be refused."""
    for entry in claim.entries:
        entry.need = entry.need or 1


def _in_ranges(statuses: frozenset[int]) -> str:
    """Such as "200-299, 404"."""
    firsts = sorted(status for status in statuses if status - 1 not in statuses)
    lasts = sorted(status for status in statuses if status + 1 not in statuses)
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))


class FinalCost(Feature):
    options = {"counted_statuses": conf.at_least_one(conf.whole(100, 599))}
    watched_methods = ("get_final_cost",)

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return not plan.meter.holds_slot and (super().is_used(throttle, plan) or has_final_cost(throttle))

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.statuses: frozenset[int] | None = plan.options["counted_statuses"]
        self.asks_class = has_final_cost(throttle)
        # Bytes, records and failed logins are named by the limit's other words.
        self.is_explained = bool(plan.meter.noun) or plan.meter.guards_login
        settle_after_response(plan)

    def describe(self) -> str:
        words = [f"counts only status {_in_ranges(self.statuses)}"] if self.statuses else []
        if self.asks_class and not self.is_explained:
            words.append("cost set by the response")
        return "; ".join(words)

    def on_claim(self, claim: Claim) -> None:
        if self.asks_class:
            need_room(claim)

    def on_answers(self, claim: Claim) -> None:
        if not claim.exchange.peeking:
            note_response_of(claim.exchange, claim.view)

    def needs_body(self, claim: Claim, response: Any) -> bool:
        return self.asks_class and (not self.statuses or response.status_code in self.statuses)

    def on_settle(self, claim: Claim, response: Any) -> None:
        if response is None:  # the estimate stands
            return
        if self.statuses and response.status_code not in self.statuses:
            change_cost(claim, 0)
        elif self.asks_class:
            change_cost(claim, check_cost(claim.throttle.drf_throttles_hook("get_final_cost")(claim.request, response)))
