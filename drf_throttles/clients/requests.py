"""Pacing for requests, around whichever adapter the session picks."""

from __future__ import annotations

from typing import Any, TypeVar

from ..engine.errors import missing_extra
from ..engine.rules import RateLike
from ..limiter import AsyncLimiter, Limiter
from .pacing import Pacer

try:
    from requests import PreparedRequest, Response, Session
except ImportError:
    raise missing_extra("drf_throttles.clients.requests", "requests") from None

__all__ = ["throttle"]

S = TypeVar("S", bound=Session)


def throttle(session: S, rate: RateLike | Limiter | AsyncLimiter, **options: Any) -> S:
    """Pace `session` and return it. Takes `key`, `max_pause`, `timeout`, and `Limiter`'s keywords."""
    pacer = Pacer(rate, **options)
    get_adapter = session.get_adapter
    # Asked once per redirect hop, and so also covers adapters that are mounted later.
    vars(session)["get_adapter"] = lambda url: _Paced(get_adapter(url), pacer)
    return session


class _Paced:
    def __init__(self, adapter: Any, pacer: Pacer) -> None:
        vars(self).update(_adapter=adapter, _pacer=pacer)

    def send(self, request: PreparedRequest, *args: Any, **kwargs: Any) -> Response:
        self._pacer.before(request)
        response: Response = self._adapter.send(request, *args, **kwargs)
        self._pacer.after(request, response.status_code, response.headers)
        # Digest authentication answers a challenge through this.
        response.connection = self  # type: ignore[assignment]
        return response

    def __getattr__(self, name: str) -> Any:
        return getattr(self._adapter, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._adapter, name, value)
