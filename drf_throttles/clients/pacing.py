"""What the HTTP clients share: whom a call counts against, and when a server asks for a pause."""

from __future__ import annotations

import math
import random
import time
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol
from urllib.parse import urlsplit

from ..engine.decision import Decision
from ..engine.errors import StoreUnavailable
from ..engine.rules import RateLike
from ..limiter import AsyncLimiter, Limiter
from ..limiter.pausing import AsyncPausableLimiter, PausableLimiter
from .headers import Headers

FIRST_BACKOFF = 1.0
MAX_BACKOFFS = 1000  # hosts remembered
LATE = 0.05  # seconds from its charge after which a call that is still unsent is paced again

_jitter = random.SystemRandom()


class Request(Protocol):
    @property
    def url(self) -> object: ...


@dataclass
class Permit:
    """Leave to send one request."""

    request: Request
    key: object
    decision: Decision
    asked_at: float
    given_at: float


class Pacer:
    def __init__(
        self,
        rate: RateLike | Limiter | AsyncLimiter,
        *,
        key: object = None,
        max_pause: float = 60,
        timeout: float | None = None,
        follow_quota: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(max_pause, (int, float)) or not 0 <= max_pause < math.inf:
            raise ValueError(f"max_pause must be a number of seconds, not {max_pause!r}")
        if not isinstance(follow_quota, bool):
            raise ValueError(f"follow_quota must be True or False, not {follow_quota!r}")
        if not isinstance(rate, (Limiter, AsyncLimiter)):
            rate = Limiter(rate, **options)
        elif options:
            raise TypeError(f"A ready limiter cannot be given {', '.join(options)} as well.")
        self._sync = PausableLimiter(rate)
        self._async = AsyncPausableLimiter(rate)
        self._key = key
        self._max_pause = max_pause
        self._timeout = timeout
        self._follow_quota = follow_quota
        self._backoffs = Backoffs(max_pause)

    def __deepcopy__(self, memo: object) -> Pacer:
        return self  # a copy of a client keeps to the same pace

    def before(self, request: Request) -> Permit:
        """Wait until `request` may be sent."""
        key, asked_at = self._key_of(request), time.monotonic()
        decision = self._sync.acquire(key, timeout=self._timeout, context=request)
        return Permit(request, key, decision, asked_at, time.monotonic())

    async def abefore(self, request: Request) -> Permit:
        key, asked_at = self._key_of(request), time.monotonic()
        decision = await self._async.acquire(key, timeout=self._timeout, context=request)
        return Permit(request, key, decision, asked_at, time.monotonic())

    def sending(self, permit: Permit) -> None:
        """Wait again if the call was held up since `before`, or it would arrive together with later ones."""
        if time.monotonic() - permit.given_at > LATE:
            timeout = self._time_left(permit)
            permit.decision = self._sync.renew(permit.decision, permit.key, timeout=timeout, context=permit.request)
            permit.given_at = time.monotonic()

    async def asending(self, permit: Permit) -> None:
        if time.monotonic() - permit.given_at > LATE:
            renewal = self._async.renew(
                permit.decision, permit.key, timeout=self._time_left(permit), context=permit.request
            )
            permit.decision = await renewal
            permit.given_at = time.monotonic()

    def after(self, request: Request, status: int, headers: Iterable[tuple[str, str]]) -> None:
        """Pause the request's key if the response calls for it."""
        key = self._key_of(request)
        if seconds := self._pause(key, status, headers):
            with suppress(StoreUnavailable):  # the caller still gets the response
                self._sync.pause(key, seconds)

    async def aafter(self, request: Request, status: int, headers: Iterable[tuple[str, str]]) -> None:
        key = self._key_of(request)
        if seconds := self._pause(key, status, headers):
            with suppress(StoreUnavailable):
                await self._async.pause(key, seconds)

    def _key_of(self, request: Request) -> object:
        if self._key is not None:
            return self._key(request) if callable(self._key) else self._key
        url = urlsplit(str(request.url))
        return f"{url.hostname}:{url.port or (443 if url.scheme in ('https', 'wss') else 80)}"

    def _time_left(self, permit: Permit) -> float | None:
        return None if self._timeout is None else max(permit.asked_at + self._timeout - time.monotonic(), 0)

    def _pause(self, key: object, status: int, lines: Iterable[tuple[str, str]]) -> float:
        may_refuse = status in (403, 429, 503)
        headers = Headers(lines if may_refuse or self._follow_quota else ())
        seconds = headers.retry_after() if may_refuse else 0
        refused = status == 429 or (status == 503 and "retry-after" in headers)
        if not seconds and (refused or status == 403 or self._follow_quota):
            seconds = headers.exhausted_for()
        if not refused:
            self._backoffs.forgive(str(key))
        elif not seconds:
            seconds = self._backoffs.strike(str(key))
        return min(seconds, self._max_pause)


class _Backoff(NamedTuple):
    length: float
    end: float


class Backoffs:
    """Pauses for a server that does not say how long. No lock: threads that race work out the same length."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._by_key: OrderedDict[str, _Backoff] = OrderedDict()

    def __reduce__(self) -> tuple[object, ...]:
        return Backoffs, (self._longest,)  # its times mean nothing on another machine

    def strike(self, key: str) -> float:
        """The seconds to pause: about twice as many as last time."""
        now = time.monotonic()
        length, end = self._by_key.get(key, (FIRST_BACKOFF / 2, now))
        if end <= now:  # calls that were in flight together are one strike
            length = min(length * 2, self._longest)
            end = now + length * _jitter.uniform(0.5, 1)
            self._by_key[key] = _Backoff(length, end)
            if len(self._by_key) > MAX_BACKOFFS:
                self._by_key.popitem(last=False)
        return end - now

    def forgive(self, key: str) -> None:
        backoff = self._by_key.get(key)
        # An answer during a pause is to a call sent before it, and shows nothing.
        if backoff and backoff.end <= time.monotonic():
            self._by_key.pop(key, None)
