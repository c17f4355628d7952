"""What the middleware and the throttles share about one request."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.core.exceptions import ImproperlyConfigured

if TYPE_CHECKING:
    from .claim import Claim

MIDDLEWARE = "drf_throttles.middleware.ThrottleMiddleware"


class Exchange:
    def __init__(self) -> None:
        self.claims: list[Claim] = []  # to settle once the response is known
        self.before_auth = False  # True while the middleware runs the throttles that come first
        self.checked: dict[type, Any] = {}  # those throttles, so that they are not charged again
        self.bytes_sent = 0


def exchange_of(request: Any) -> Exchange | None:
    return getattr(request, "_throttle_exchange", None)


def require_exchange(request: Any, throttle: object) -> Exchange:
    exchange = exchange_of(request)
    if exchange is None:
        raise ImproperlyConfigured(f"{type(throttle).__name__} needs {MIDDLEWARE!r} in MIDDLEWARE.")
    return exchange
