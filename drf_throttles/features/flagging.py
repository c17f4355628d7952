"""`block=False`: a request with no room is served anyway, and `request.limited` tells the view."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .. import conf
from ..engine.records import POLICY, closest_of
from ..pipeline.feature import Feature
from ..pipeline.records import REFUSED, Claim, Plan
from ..pipeline.report import announce
from ..pipeline.throttle import Throttle
from .hook_errors import raise_body_error


class Flagging(Feature):
    options = {"block": conf.flag}

    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return plan.options["block"] is False

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        plan.enforces = False

    def describe(self) -> str:
        return "only sets request.limited"

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        """The view reads the flag even where this limit does not count the request."""
        request = _django_request(claim)
        was_refused = any(earlier.verdict is REFUSED for earlier in claim.exchange.claims)
        request.limited = was_refused or getattr(request, "limited", False)
        return find_key(claim)

    def around_refuse(self, claim: Claim, refuse: Callable[[Claim], bool]) -> bool:
        if closest_of(claim.answers).source is POLICY:  # the store is down, and the 503 is not ours to waive
            return refuse(claim)
        announce(claim, "refused")
        _django_request(claim).limited = True
        raise_body_error(claim)
        return True


def _django_request(claim: Claim) -> Any:
    """DRF's request passes on the attributes of Django's, so the flag shows on both."""
    return getattr(claim.request, "_request", claim.request)
