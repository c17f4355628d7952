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
        self.checked: dict[type, Any] = {}  # the throttles that ran before authentication
        self.bytes_sent = 0


def require_exchange(request: Any, throttle: object) -> Exchange:
    exchange: Exchange | None = getattr(request, "_throttle_exchange", None)
    if exchange is None:
        raise ImproperlyConfigured(f"{type(throttle).__name__} needs {MIDDLEWARE!r} in MIDDLEWARE.")
    return exchange
