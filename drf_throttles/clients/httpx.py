"""Pacing for httpx, as event hooks: a transport would displace the client's proxies and TLS settings."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, TypeVar

from ..engine.errors import missing_extra
from ..engine.rules import RateLike
from ..limiter import AsyncLimiter, Limiter
from .pacing import Pacer, Permit

try:
    from httpcore import ConnectionNotAvailable
    from httpx import AsyncClient, Client, Request, Response
except ImportError:
    raise missing_extra("drf_throttles.clients.httpx", "httpx") from None

__all__ = ["throttle"]

C = TypeVar("C", bound="Client | AsyncClient")

# Not HTTP/2's event: there the stream's number is chosen but not yet taken, so a wait would hand it out twice.
SENDING = "http11.send_request_headers.started"
MAX_IDLE = 1.0  # seconds; a server may close a connection that has been silent for longer


def throttle(client: C, rate: RateLike | Limiter | AsyncLimiter, **options: Any) -> C:
    """Pace a client's calls, and pause when the server refuses.

    Args:
        client: An httpx `Client` or `AsyncClient`.
        rate: Any rate that `Limiter` takes, or a ready limiter. With None, only the server's answers cause waits.
        **options: `Limiter`'s keywords, unless `rate` is a limiter, and those below.

    Keyword Args:
        key: Which calls count together: a value, or a function of the `Request`. By default, the host and port.
        timeout: The most seconds that a call may wait before it raises `RateLimitExceeded`. By default there is no end.
        follow_quota: Whether to pause when any response's headers say that nothing is left. The default is False.
        max_pause: The longest pause that the server can cause, in seconds. The default is 60.

    Returns:
        The same client.
    """
    pacer = Pacer(rate, **options)

    def before(request: Request) -> None:
        _Trace.attach(request, pacer, pacer.before(request))

    async def abefore(request: Request) -> None:
        _AsyncTrace.attach(request, pacer, await pacer.abefore(request))

    def after(response: Response) -> None:
        _detach(response.request)
        pacer.after(response.request, response.status_code, response.headers.multi_items())

    async def aafter(response: Response) -> None:
        _detach(response.request)
        await pacer.aafter(response.request, response.status_code, response.headers.multi_items())

    is_async = isinstance(client, AsyncClient)
    client.event_hooks["request"].append(abefore if is_async else before)
    # First, since the user's own hook may raise for the status.
    client.event_hooks["response"].insert(0, aafter if is_async else after)
    return client


@dataclass
class _BaseTrace:
    """httpx's `trace` extension, which tells when a request has a connection and is about to be sent."""

    users_trace: Any
    permits: dict[Pacer, Permit]

    @classmethod
    def attach(cls, request: Request, pacer: Pacer, permit: Permit) -> None:
        earlier = request.extensions.get("trace")
        if isinstance(earlier, _BaseTrace):  # the client has two paces, or this request failed before
            trace = cls(earlier.users_trace, {**earlier.permits, pacer: permit})
        else:
            trace = cls(earlier, {pacer: permit})
        request.extensions = {**request.extensions, "trace": trace}


class _Trace(_BaseTrace):
    def __call__(self, event: str, info: dict[str, Any]) -> None:
        if event == SENDING:
            start = time.monotonic()
            for pacer, permit in self.permits.items():
                pacer.sending(permit)
            _check_idle(start)
        if self.users_trace:
            self.users_trace(event, info)


class _AsyncTrace(_BaseTrace):
    async def __call__(self, event: str, info: dict[str, Any]) -> None:
        if event == SENDING:
            start = time.monotonic()
            for pacer, permit in self.permits.items():
                await pacer.asending(permit)
            _check_idle(start)
        if self.users_trace:
            await self.users_trace(event, info)


def _check_idle(since: float) -> None:
    if time.monotonic() - since > MAX_IDLE:
        raise ConnectionNotAvailable  # nothing was sent; the pool closes this connection and takes another


def _detach(request: Request) -> None:
    if isinstance(trace := request.extensions.get("trace"), _BaseTrace):
        others = {name: value for name, value in request.extensions.items() if name != "trace"}
        request.extensions = {**others, "trace": trace.users_trace} if trace.users_trace else others
