"""The settle step: give a charge back after a refusal, or correct it once the response is known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from ..engine.records import CHARGE, REFUND, RESET, Answer, refunds
from .headers import publish
from .records import WHOLE_REQUEST, Claim, Exchange, MiddlewareExchange


def settle_all(claims: Sequence[Claim], response: Any) -> None:
    """The middleware calls this. `response` is None if there will be none."""
    with ExitStack() as stack:  # one claim's error must not leave the others unsettled
        for claim in claims:
            stack.callback(settle, claim, response)


def settle(claim: Claim, response: Any) -> None:
    if claim.unsettled:
        claim.unsettled = False
        for on_settle in claim.plan.on_settle:
            on_settle(claim, response)
        declare_final(claim)


def change_cost(claim: Claim, cost: int) -> None:
    """Refund the difference, or charge it as debt, which needs no room."""
    extra, claim.cost = cost - claim.cost, cost
    if extra > 0:
        follow([claim], claim, claim.ask(CHARGE, [answer.entry.asking(0, extra) for answer in claim.answers]))
    elif entries := refunds(claim.answers, -extra):
        follow([claim], claim, claim.ask(REFUND, entries))


def give_back(*claims: Claim) -> None:
    """Refund all that these claims were charged. Doing so again changes nothing."""
    for claim in claims:
        claim.unsettled = False
        if entries := refunds(claim.answers):
            follow(claims, claim, claim.ask(REFUND, entries))
        declare_final(claim)


def follow(claims: Sequence[Claim], asker: Claim, later_answers: Sequence[Answer]) -> None:
    """Bring the claims' answers up to date with a later call by `asker`, so that the headers tell what is left."""
    by_counter = {asker.counter(answer.entry): answer for answer in later_answers}
    for claim in claims:
        for answer in claim.answers:
            if later := by_counter.get(claim.counter(answer.entry)):
                answer.follow(later)


def declare_final(claim: Claim) -> None:
    for on_final in claim.plan.on_final:
        on_final(claim)


def give_back_unasked(exchange: Exchange, view: object) -> None:
    """DRF's loop has ended early, so refund the classes that were charged ahead of their turn."""
    unasked = [claim for turn in exchange.waiting if turn.view is view for claim in turn.claims]
    exchange.waiting = [turn for turn in exchange.waiting if turn.view is not view]
    give_back(*unasked)


def give_back_refused(exchange: Exchange, view: object) -> None:
    """The view has refused the request, so refund the claims that fall with the whole request."""
    if claims := [claim for claim in exchange.claims if claim.view is view and claim.all_or_none is WHOLE_REQUEST]:
        give_back(*claims)
        publish(exchange.claims, view)


def give_back_if_view_refuses(exchange: Exchange, view: Any) -> None:
    """DRF tells a throttle nothing of the other classes' answers, but it calls the view's `throttled`. So wrap that."""
    throttled = getattr(view, "throttled", None)
    if throttled is not None and getattr(throttled, "func", None) is not _throttled:
        view.throttled = partial(_throttled, exchange, view, throttled)


def _throttled(exchange: Exchange, view: object, throttled: Callable[..., None], *args: object, **kw: object) -> None:
    try:
        throttled(*args, **kw)
    except Exception:  # a view whose throttled() returns serves the request after all
        give_back_refused(exchange, view)
        raise


def outside_transaction(claim: Claim, work: Callable[[], object]) -> None:
    """With the middleware, put this off until the view is done and its transaction has ended.

    A refusal rolls that transaction back, and with it whatever the receiver of a signal has done.
    """
    exchange = claim.exchange
    if isinstance(exchange, MiddlewareExchange) and exchange.after_view is not None:
        exchange.after_view.append(work)
    else:
        work()


def note_response(exchange: Exchange, response: Any) -> Any:
    """Keep the view's response, so that the request can be settled even if the client has hung up."""
    if isinstance(exchange, MiddlewareExchange):
        exchange.view_response = response
    return response


def note_response_of(exchange: Exchange, view: Any) -> None:
    """Have a DRF view call `note_response`, by wrapping this instance's `finalize_response`."""
    finalize = getattr(view, "finalize_response", None)
    if finalize is not None and getattr(finalize, "func", None) is not _finalize:
        view.finalize_response = partial(_finalize, exchange, finalize)


def _finalize(exchange: Exchange, finalize: Callable[..., Any], /, *args: object, **kwargs: object) -> Any:
    return note_response(exchange, finalize(*args, **kwargs))


def reset_counters(claim: Claim) -> None:
    """Forget all that is stored about the claim's client."""
    claim.ask(RESET, claim.entries)
    for on_reset in claim.plan.on_reset:
        on_reset(claim)
