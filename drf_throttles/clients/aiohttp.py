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
    """Takes `key`, `follow_quota`, `max_pause`, `timeout`, and `Limiter`'s keywords."""

    def __init__(self, rate: RateLike | Limiter | AsyncLimiter, **options: Any) -> None:
        self._pacer = Pacer(rate, **options)

    async def __call__(self, request: ClientRequest, handler: ClientHandlerType) -> ClientResponse:
        await self._pacer.abefore(request)
        response = await handler(request)
        await self._pacer.aafter(request, response.status, response.headers.items())
        return response
