"""Recording a request that a limit refused, and that was served all the same."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..pipeline.feature import Feature
from ..pipeline.held_back import charge_unpaid, if_view_succeeds
from ..pipeline.records import REFUSED, WAIVED, Claim, Plan
from ..pipeline.throttle import Throttle
from .rules import quota_of


class ServedAnyway(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return True

    def on_answers(self, claim: Claim) -> None:
        if not claim.exchange.peeking:
            if_view_succeeds(claim.view, partial(_record_if_overruled, claim))

    def around_refuse(self, claim: Claim, refuse: Callable[[Claim], bool]) -> bool:
        """The class itself lets the request through: by `shadow`, `block=False` or its own `throttle_failure`."""
        allowed = refuse(claim)
        others = (each for each in claim.exchange.claims if each is not claim and each.view is claim.view)
        if allowed and not any(each.verdict is REFUSED for each in others):
            _record(claim)
        return allowed


def _record_if_overruled(claim: Claim) -> None:
    """A class's own `allow_request`, or a `throttled` that returns, overrules a refusal. Only the response shows it."""
    asked = getattr(claim.throttle, "drf_throttles_combination", claim.throttle)
    # A view that asks a class by hand may do anything with a refusal, even answer it with a 200.
    if claim.verdict is WAIVED or type(asked) in getattr(claim.view, "throttle_classes", ()):
        _record(claim)


def _record(claim: Claim) -> None:
    charge_unpaid(claim, (answer for answer in claim.answers if quota_of(answer.entry)))
