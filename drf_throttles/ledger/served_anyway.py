"""Recording a request that a limit refused, and that was served all the same."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rest_framework.status import is_success
from rest_framework.views import APIView

from ..engine.records import CHARGE
from ..pipeline.feature import Feature
from ..pipeline.records import REFUSED, WAIVED, Claim, Plan
from ..pipeline.throttle import Throttle
from .rules import quota_of


class ServedAnyway(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        return True

    def on_answers(self, claim: Claim) -> None:
        if isinstance(claim.view, APIView) and not claim.exchange.peeking:
            _record_if_view_succeeds(claim)

    def around_refuse(self, claim: Claim, refuse: Callable[[Claim], bool]) -> bool:
        """The class itself lets the request through: by `shadow`, `block=False` or its own `throttle_failure`."""
        allowed = refuse(claim)
        others = (each for each in claim.exchange.claims if each is not claim and each.view is claim.view)
        if allowed and not any(each.verdict is REFUSED for each in others):
            _record(claim)
        return allowed


def _record_if_view_succeeds(claim: Claim) -> None:
    """A class's own `allow_request`, or a `throttled` that returns, overrules a refusal. Only the response shows it."""
    view = claim.view
    finalize, handle_exception, has_failed = view.finalize_response, view.handle_exception, False

    def note_failure(*args: object, **kwargs: object) -> Any:
        nonlocal has_failed
        has_failed = True  # a project's handler may answer even a refusal with a 200
        return handle_exception(*args, **kwargs)

    def finalize_and_record(*args: object, **kwargs: object) -> Any:
        response = finalize(*args, **kwargs)
        if not has_failed and is_success(response.status_code) and (_is_listed(claim) or claim.verdict is WAIVED):
            _record(claim)
        return response

    view.finalize_response, view.handle_exception = finalize_and_record, note_failure


def _is_listed(claim: Claim) -> bool:
    """A view that asks a class by hand may do anything with a refusal, even answer it with a 200."""
    return type(getattr(claim.throttle, "drf_throttles_combination", claim.throttle)) in claim.view.throttle_classes


def _record(claim: Claim) -> None:
    """Charge as debt each quota that holds no charge. From then on it is refunded and settled as any other."""
    quotas = (answer for answer in claim.answers if quota_of(answer.entry))
    if unpaid := [answer for answer in quotas if answer.stamp is None or answer.refunded]:
        debts = [answer.entry.asking(0, claim.cost) for answer in unpaid]
        for answer, later in zip(unpaid, claim.ask(CHARGE, debts) if claim.cost else (), strict=False):
            answer.stamp, answer.refunded = later.stamp, 0
            answer.follow(later)
        claim.unsettled = claim.plan.needs_middleware
