"""`counted_statuses` and `get_final_cost`: correcting the charge once the response is known."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .. import conf
from ..engine.records import check_cost
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Plan, claim_of
from ..pipeline.settle import change_cost
from ..pipeline.throttle import Throttle

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.request import Request


def get_final_cost(self: Throttle, request: Request, response: HttpResponseBase) -> int:
    """What the request turned out to cost; by default, what it was charged. Overriding this needs the middleware."""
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


class FinalCost(Feature):
    options = {"counted_statuses": conf.at_least_one(conf.whole(100, 599))}
    watched_methods = ("get_final_cost",)

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return not plan.meter.holds_slot and (super().is_used(throttle, plan) or has_final_cost(throttle))

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.statuses: frozenset[int] | None = plan.options["counted_statuses"]
        self.asks_class = has_final_cost(throttle)
        settle_after_response(plan)

    def on_claim(self, claim: Claim) -> None:
        if self.asks_class:
            need_room(claim)

    def on_settle(self, claim: Claim, response: Any) -> None:
        if response is None:  # the estimate stands
            return
        if self.statuses and response.status_code not in self.statuses:
            change_cost(claim, 0)
        elif self.asks_class:
            change_cost(claim, check_cost(claim.throttle.drf_throttles_hook("get_final_cost")(claim.request, response)))
