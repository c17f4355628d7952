"""What the HTTP clients share: whom a call counts against, and when a server asks for a pause."""

from __future__ import annotations

import math
import random
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import urlsplit

from ..engine.errors import StoreUnavailable
from ..limiter import AsyncLimiter, Limiter
from ..limiter.pausing import Pausable

FIRST_BACKOFF = 1.0
MAX_BACKOFFS = 1000  # hosts remembered

_jitter = random.SystemRandom()


class Pacer:
    def __init__(
        self, rate: Any, *, key: Any = None, max_pause: float = 60, timeout: float | None = None, **options: Any
    ) -> None:
        if not isinstance(max_pause, (int, float)) or not 0 <= max_pause < math.inf:
            raise ValueError(f"max_pause must be a number of seconds, not {max_pause!r}")
        if not isinstance(rate, (Limiter, AsyncLimiter)):
            rate = Limiter(rate, **options)
        elif options:
            raise TypeError(f"A ready limiter cannot be given {', '.join(options)} as well.")
        self._limiter = Pausable(rate)
        self._key = key
        self._max_pause = max_pause
        self._timeout = timeout
        self._lock = threading.Lock()
        self._backoffs: OrderedDict[object, tuple[float, float]] = OrderedDict()  # (length, end)

    def before(self, request: Any) -> None:
        self._limiter.acquire(self._key_of(request), timeout=self._timeout, context=request)

    async def abefore(self, request: Any) -> None:
        await self._limiter.aacquire(self._key_of(request), timeout=self._timeout, context=request)

    def after(self, request: Any, status: int, headers: Mapping[str, str]) -> None:
        with suppress(StoreUnavailable):  # the caller still gets the response
            if seconds := self._pause(request, status, headers):
                self._limiter.pause(self._key_of(request), seconds)

    async def aafter(self, request: Any, status: int, headers: Mapping[str, str]) -> None:
        with suppress(StoreUnavailable):
            if seconds := self._pause(request, status, headers):
                await self._limiter.apause(self._key_of(request), seconds)

    def _key_of(self, request: Any) -> object:
        if self._key is not None:
            return self._key(request) if callable(self._key) else self._key
        url = urlsplit(str(request.url))
        return f"{url.hostname}:{url.port or (443 if url.scheme in ('https', 'wss') else 80)}"

    def _pause(self, request: Any, status: int, headers: Mapping[str, str]) -> float:
        if status == 429 or (status == 503 and "Retry-After" in headers):
            key = self._key_of(request)
            seconds = retry_after(headers)
            return min(self._back_off(key) if seconds is None else seconds, self._max_pause)
        if self._backoffs:
            key = self._key_of(request)
            with self._lock:
                # An answer during a pause is to a call sent before it, and shows nothing.
                if key in self._backoffs and self._backoffs[key][1] <= time.monotonic():
                    del self._backoffs[key]
        return 0

    def _back_off(self, key: object) -> float:
        now = time.monotonic()
        with self._lock:
            length, end = self._backoffs.pop(key, (FIRST_BACKOFF / 2, now))
            if end <= now:  # calls that were in flight together are one strike
                length = min(length * 2, self._max_pause)
                end = now + length * _jitter.uniform(0.5, 1)
            self._backoffs[key] = length, end
            if len(self._backoffs) > MAX_BACKOFFS:
                self._backoffs.popitem(last=False)
        return end - now


def retry_after(headers: Mapping[str, str]) -> float | None:
    """Retry-After in seconds; None if it is missing or junk."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return float(text)
    if (moment := _date(text)) is None:
        return None
    # Against the server's own clock where it gives one, since ours may differ.
    now = _date(headers.get("Date", "")) or datetime.now(timezone.utc)
    return max((moment - now).total_seconds(), 0)


def _date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)
