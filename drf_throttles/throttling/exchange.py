"""What the throttles and the middleware know about one request."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from django.core.exceptions import ImproperlyConfigured
from rest_framework.exceptions import APIException

from .claim import Claim
from .parents import Throttle

MIDDLEWARE = "drf_throttles.middleware.ThrottleMiddleware"


class Exchange:
    __slots__ = ("claims", "followed", "followers", "peeking", "waiting")
    followers: Mapping[object, Any]  # while any are waiting: the class that comes after each

    def __init__(self) -> None:
        self.claims: list[Claim] = []  # that have been decided
        self.waiting: list[Claim] | None = None  # for the last of the classes side by side to hand to the store
        self.followed: object = None  # the throttle that `check_all` lets wait for the next
        self.peeking = False  # look, and neither charge nor refuse

    def add(self, claims: list[Claim]) -> None:
        """Only the latest per counter is kept, since a test may send one request object many times."""
        counters = {(claim.plan, claim.entries[0].key, claim.entries[0].rule.tag) for claim in claims}
        kept = [old for old in self.claims if (old.plan, old.entries[0].key, old.entries[0].rule.tag) not in counters]
        self.claims = kept + claims

    def of_view(self, view: object) -> list[Claim]:
        return [claim for claim in self.claims if claim.view is view]

    def has_refused(self, view: object) -> bool:
        return any(claim.refused and not claim.waived for claim in self.of_view(view))


class Login(Protocol):
    """A password that the login guard has seen."""

    refusal: APIException | None

    @property
    def succeeded(self) -> bool: ...

    def finish(self) -> None:
        """Settle it. A second call does nothing."""


class WatchedExchange(Exchange):
    """Of a request that goes through the middleware."""

    early = False  # authentication has not run yet
    routed: object = None  # the class of the view that the URLconf chose
    bytes_sent = 0
    guessed: Sequence[Throttle] = ()  # ran before authentication, and the view has not asked for them since
    logins: Sequence[Login] = ()

    def __init__(self) -> None:
        super().__init__()
        self.to_settle: list[Claim] = []
        self.checked: dict[type, Throttle] = {}  # the throttles that ran before authentication


def exchange_of(request: object) -> Exchange:
    request = getattr(request, "_request", request)
    exchange = getattr(request, "drf_throttles", None)
    return exchange if isinstance(exchange, Exchange) else attach(request, Exchange())


def attach(request: object, exchange: Exchange) -> Exchange:
    try:  # noqa: SIM105 - suppress() costs more than the rest of this
        getattr(request, "_request", request).drf_throttles = exchange  # type: ignore[attr-defined]
    except AttributeError:
        pass  # a test's stand-in for a request
    return exchange


def watched(exchange: Exchange, throttle: object) -> WatchedExchange:
    if not isinstance(exchange, WatchedExchange):
        raise ImproperlyConfigured(f"{type(throttle).__name__} needs {MIDDLEWARE!r} in MIDDLEWARE.")
    return exchange
