"""The report step: turn a claim's answers into a yes or a no, and announce it."""

from __future__ import annotations

from .. import signals
from ..engine.decision import Decision
from ..engine.records import MICROS, POLICY, admitted, closest_of
from .keys import shown_identity
from .records import ADMITTED, REFUSED, WAIVED, WHOLE_REQUEST, Claim, require_middleware
from .refusals import ServiceUnavailable
from .settle import give_back_if_view_refuses


def report(claim: Claim) -> bool:
    """Whether the request may go on. A peek stops once the answers are complete, and never refuses."""
    plan, exchange = claim.plan, claim.exchange
    claim.throttle.now = (claim.answers[0].now if claim.now is None else claim.now) / MICROS
    for on_answers in plan.on_answers:
        on_answers(claim)
    exchange.add(claim)
    if exchange.peeking:
        return True
    has_room = admitted(claim.answers)
    if plan.needs_middleware:
        claim.unsettled = has_room
        require_middleware(exchange, claim.throttle).to_settle.append(claim)
    if claim.all_or_none is WHOLE_REQUEST:
        give_back_if_view_refuses(exchange, claim.view)
    if has_room:
        announce(claim, "allowed")
        allowed = plan.admit(claim)
        claim.verdict = ADMITTED if allowed else REFUSED
    else:
        allowed = plan.refuse(claim)
        claim.verdict = WAIVED if allowed else REFUSED
    return allowed


def admit(claim: Claim) -> bool:
    """Every limit had room, and the store has already charged it."""
    return True


def refuse(claim: Claim) -> bool:
    """A limit had no room, so none was charged. As in DRF, the class has the last word."""
    closest = closest_of(claim.answers)
    if closest.source is POLICY:  # the store is down, and ON_STORE_ERROR is "deny"
        announce(claim, "unavailable")
        raise ServiceUnavailable(closest.reset / MICROS)
    announce(claim, "refused")
    claim.verdict = REFUSED  # already now, since `throttle_failure` may raise a refusal of its own
    return claim.throttle.throttle_failure()


def announce(claim: Claim, outcome: str) -> None:
    for on_outcome in claim.plan.on_outcome:
        on_outcome(claim, outcome)
    if signals.decided.receivers:
        signals.decided.send_robust(type(claim.throttle), event=event_of(claim, outcome, claim.decision))


def event_of(claim: Claim, outcome: str, decision: Decision, threshold: float | None = None) -> signals.Event:
    return signals.Event(
        outcome=outcome,
        store=claim.store.label,
        scope=claim.scope,
        decision=decision,
        throttle=claim.throttle,
        request=claim.request,
        view=claim.view,
        identity=shown_identity(claim),
        threshold=threshold,
    )
