"""Pacing for httpx, as event hooks: a transport would displace the client's proxies and TLS settings."""

from __future__ import annotations

from typing import Any, TypeVar

from ..engine.errors import missing_extra
from ..engine.rules import RateLike
from ..limiter import AsyncLimiter, Limiter
from .pacing import Pacer

try:
    from httpx import AsyncClient, Client, Response
except ImportError:
    raise missing_extra("drf_throttles.clients.httpx", "httpx") from None

__all__ = ["throttle"]

C = TypeVar("C", bound=Client | AsyncClient)


def throttle(client: C, rate: RateLike | Limiter | AsyncLimiter, **options: Any) -> C:
    """Pace `client` and return it. Takes `key`, `max_pause`, `timeout`, and `Limiter`'s keywords."""
    pacer = Pacer(rate, **options)
    is_async = isinstance(client, AsyncClient)

    def after(response: Response) -> Any:
        return (pacer.aafter if is_async else pacer.after)(response.request, response.status_code, response.headers)

    client.event_hooks["request"].append(pacer.abefore if is_async else pacer.before)
    # First, since the user's own hook may raise for the status.
    client.event_hooks["response"].insert(0, after)
    return client
