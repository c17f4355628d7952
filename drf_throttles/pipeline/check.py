"""`check`, which is what our `allow_request` does: plan, claim, decide, report. Settling comes with the response."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from rest_framework.exceptions import APIException

from ..engine.records import CHARGE, PEEK
from .claim import make_claim
from .decide import decide
from .followers import take_over_turn, twins_of_listed, with_followers
from .headers import publish
from .held_back import charge_if_served
from .plan import plan_of
from .records import WHOLE_REQUEST, Claim, Exchange, Turn, exchange_of
from .refusals import REFUSALS
from .report import report
from .settle import declare_final, give_back, give_back_refused, give_back_unasked, outside_transaction
from .throttle import Checked


def check(throttle: Checked, request: Any, view: Any) -> bool:
    """Whether this throttle lets the request go on. The first of several classes also decides for those after it."""
    exchange = exchange_of(request)
    turn = take_over_turn(throttle, view, exchange) if exchange.waiting else None
    if turn is None:
        turns = claim_and_decide(with_followers(throttle, request, view), request, view, exchange)
        turn = turns.pop(0)
        exchange.waiting += turns
    allowed = True
    try:
        if turn.error:
            raise turn.error
        for claim in turn.claims:
            if not report(claim):
                allowed = False
    except Exception as error:
        _give_back_members(turn)
        # A subclass's own `allow_request` may catch any other error, and serve the request after all.
        break_off(exchange, view, refused=isinstance(error, REFUSALS))
        raise
    if not allowed:
        _give_back_members(turn)
    elif turn.claims and turn.claims[0].all_or_none is WHOLE_REQUEST:
        charge_if_served(turn.claims)
    if turn.is_last:
        _finish(exchange, view)
    return allowed


def claim_and_decide(throttles: Sequence[Checked], request: Any, view: Any, exchange: Exchange) -> list[Turn]:
    """A decided turn for each throttle, up to the first whose hook raises: DRF would not ask those after it."""
    turns: list[Turn] = []
    claims: list[Claim] = []
    for throttle in throttles:
        turns.append(turn := Turn(throttle, view))
        try:
            for member in throttle.drf_throttles_members(request, view):
                if claim := make_claim(member, plan_of(member), request, view, exchange):
                    turn.claims.append(claim)
        except Exception as error:  # raised in this throttle's turn, so that the classes before it still count
            turn.claims, turn.error = [], error
            break
        if len(turn.claims) > 1:
            charge_together(turn.claims, throttle)
        claims += turn.claims
    turn.is_last = True
    decide(claims, PEEK if exchange.peeking else CHARGE)
    return turns


def charge_together(claims: Sequence[Claim], combination: object) -> None:
    """Make them all or none. If one of them falls with the whole request, so do the others."""
    all_or_none = WHOLE_REQUEST if any(claim.all_or_none is WHOLE_REQUEST for claim in claims) else combination
    for claim in claims:
        claim.all_or_none = all_or_none


def _give_back_members(turn: Turn) -> None:
    """A combination that refuses charges none of its members."""
    if len(turn.claims) > 1:
        give_back(*turn.claims)


def break_off(exchange: Exchange, view: Any, refused: bool) -> None:
    """A throttle has raised, so DRF will ask no more classes, and will not call the view's `throttled`."""
    give_back_unasked(exchange, view)
    if refused or exchange.has_refused(view):
        give_back_refused(exchange, view)
    _finish(exchange, view)


def _finish(exchange: Exchange, view: Any) -> None:
    """Every class of a store call has been reported: tell the features which charges stand, and write the headers."""
    if exchange.peeking:
        return
    has_headers = False
    for claim in exchange.claims:
        if claim.plan.on_final and not _may_still_change(claim):
            # A class that is asked later may still refuse. The middleware, if there is one, waits for that.
            outside_transaction(claim, partial(declare_final, claim))
        if claim.plan.headers:
            has_headers = True
    if has_headers:
        publish(exchange.claims, view)


def _may_still_change(claim: Claim) -> bool:
    return claim.plan.settles or (claim.all_or_none is WHOLE_REQUEST and claim.exchange.has_refused(claim.view))


def check_all(throttles: Sequence[Any], request: Any, view: Any) -> list[float | None]:
    """DRF's loop over the throttles, for where DRF does not run it. Returns the waits of those that refuse."""
    exchange, waits = exchange_of(request), []
    decided_up_to = 0
    try:
        for place, throttle in enumerate(throttles):
            if place >= decided_up_to and (twins := twins_of_listed(throttles[place:], request, view)):
                exchange.waiting += claim_and_decide(twins, request, view, exchange)
                decided_up_to = place + len(twins)
            if not throttle.allow_request(request, view):
                waits.append(throttle.wait())
    except Exception as error:
        break_off(exchange, view, refused=isinstance(error, APIException))
        raise
    if waits:
        give_back_refused(exchange, view)
    return waits


def look(claim: Claim) -> None:
    """Give a claim from `claim_for_key` its answers, for `peek` by name. No request comes here."""
    decide([claim], PEEK)
    report(claim)
