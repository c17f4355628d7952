"""Paying for a request that was expected to be refused, and that its view served all the same."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from rest_framework.status import is_success

from ..engine.records import CHARGE, POLICY, Answer, admitted
from .records import Claim


def charge_if_served(claims: Iterable[Claim]) -> None:
    """A store holds back a charge that falls with the whole request, if another class of the same call has no room.

    But a view may never ask that class, may change its rate first, or may have a `throttled` that returns.
    """
    for claim in claims:
        if claim.cost and claim.answers[0].stamp is None and admitted(claim.answers):
            counted = [answer for answer in claim.answers if answer.source is not POLICY]
            if_view_succeeds(claim.view, partial(charge_unpaid, claim, counted))


def if_view_succeeds(view: Any, work: Callable[[], None]) -> None:
    """Do this if the DRF view answers 2xx without an exception, by wrapping two methods of this instance."""
    if not hasattr(view, "finalize_response") or not hasattr(view, "handle_exception"):
        return
    finalize, handle_exception, has_failed = view.finalize_response, view.handle_exception, False

    def note_failure(*args: object, **kwargs: object) -> Any:
        nonlocal has_failed
        has_failed = True  # a project's handler may answer even a refusal with a 200
        return handle_exception(*args, **kwargs)

    def finalize_and_work(*args: object, **kwargs: object) -> Any:
        response = finalize(*args, **kwargs)
        if not has_failed and is_success(response.status_code):
            work()
        return response

    view.finalize_response, view.handle_exception = finalize_and_work, note_failure


def charge_unpaid(claim: Claim, answers: Iterable[Answer]) -> None:
    """Charge as debt each of these limits that holds no charge. It is then refunded and settled as any other."""
    if unpaid := [answer for answer in answers if answer.stamp is None or answer.refunded]:
        debts = [answer.entry.asking(0, claim.cost) for answer in unpaid]
        for answer, later in zip(unpaid, claim.ask(CHARGE, debts) if claim.cost else (), strict=False):
            answer.stamp, answer.refunded = later.stamp, 0
            answer.follow(later)
        claim.unsettled = claim.plan.needs_middleware
