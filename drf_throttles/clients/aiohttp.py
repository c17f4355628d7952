"""Pacing for aiohttp, as a client middleware."""

from __future__ import annotations

from typing import Any

from ..engine.errors import missing_extra
from ..engine.rules import RateLike
from ..limiter import AsyncLimiter, Limiter
from .pacing import Pacer

try:
    from aiohttp import ClientHandlerType, ClientRequest, ClientResponse
except ImportError:
    raise missing_extra("drf_throttles.clients.aiohttp", "aiohttp") from None

__all__ = ["ThrottleMiddleware"]


class ThrottleMiddleware:
    """Paces the calls of a `ClientSession` that lists it in `middlewares`, and pauses when the server refuses.

    Args:
        rate: Any rate that `Limiter` takes, or a ready limiter. With None, only the server's answers cause waits.
        **options: `Limiter`'s keywords, unless `rate` is a limiter, and those below.

    Keyword Args:
        key: Which calls count together: a value, or a function of the `ClientRequest`. By default, the host and port.
        timeout: The most seconds that a call may wait before it raises `RateLimitExceeded`. By default there is no end.
        follow_quota: Whether to pause when any response's headers say that nothing is left. The default is False.
        max_pause: The longest pause that the server can cause, in seconds. The default is 60.
    """

    def __init__(self, rate: RateLike | Limiter | AsyncLimiter, **options: Any) -> None:
        self._pacer = Pacer(rate, **options)

    async def __call__(self, request: ClientRequest, handler: ClientHandlerType) -> ClientResponse:
        await self._pacer.abefore(request)
        response = await handler(request)
        await self._pacer.aafter(request, response.status, response.headers.items())
        return response
