"""`before_auth`: the middleware asks the class ahead of authentication, and the view must not charge it again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from django.core.exceptions import ImproperlyConfigured

from .. import conf
from ..pipeline.feature import Feature
from ..pipeline.records import Claim, Exchange, MiddlewareExchange, Plan, claim_of
from ..pipeline.settle import note_response_of
from ..pipeline.throttle import Throttle
from .skipping import Skipping


@dataclass
class EarlyCheck:
    """What happened to one request before authentication."""

    is_running: bool = False
    asked: dict[type, Throttle] = field(default_factory=dict)
    # Asked only because `get_throttles` raised and might have returned them. The view has not asked for them since.
    guessed: set[type] = field(default_factory=set)


def early_check_of(exchange: Exchange) -> EarlyCheck:
    early: EarlyCheck = exchange.notes.setdefault(EarlyCheck, EarlyCheck())
    return early


def is_early(exchange: Exchange) -> bool:
    return EarlyCheck in exchange.notes and early_check_of(exchange).is_running


@contextmanager
def before_authentication(exchange: Exchange) -> Iterator[None]:
    early = early_check_of(exchange)
    early.is_running = True
    try:
        yield
    finally:
        early.is_running = False


class BeforeAuth(Feature):
    options = {"before_auth": conf.flag}

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        plan.needs_middleware = True
        plan.keeps_secrets = True  # such a class usually counts by a token or a typed name

    def describe(self) -> str:
        return "before authentication"

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        if isinstance(claim.exchange, MiddlewareExchange) and _was_counted_early(claim, claim.exchange):
            claim.notes[Skipping] = BeforeAuth
            return None
        return find_key(claim)


def _was_counted_early(claim: Claim, exchange: MiddlewareExchange) -> bool:
    """If it was, the view's instance of the class takes over the claim that was made then."""
    throttle, early = claim.throttle, early_check_of(exchange)
    if early.is_running:
        early.asked[type(throttle)] = throttle
        return False
    earlier = early.asked.get(type(throttle))
    if earlier is None and exchange.routed is type(claim.view) and throttle.rate is not None:
        raise ImproperlyConfigured(
            f"{type(throttle).__name__} has before_auth, but the middleware could not find it before "
            "authentication. List it in the throttle_classes of a view that the URLconf routes to."
        )
    if earlier is None or earlier.scope != throttle.scope:  # as when one view calls another
        return False
    early.guessed.discard(type(throttle))
    if counted := claim_of(earlier):
        throttle.drf_throttles_claim, throttle.key, throttle.now = counted, earlier.key, earlier.now
        counted.view = claim.view
        note_response_of(exchange, claim.view)
    return True
