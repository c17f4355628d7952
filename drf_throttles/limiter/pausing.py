"""Limiters whose keys can also be paused, for the HTTP clients. Each shares the quota of the limiter it is given."""

from __future__ import annotations

import math

from ..engine.algorithms import BLOCK
from ..engine.decision import Decision
from ..engine.records import CHARGE, Entry
from .limiters import AsyncLimiter, BaseLimiter, Limiter, quota_of
from .sandbox import sandbox


class PausableLimiter(Limiter):
    def __init__(self, limiter: BaseLimiter) -> None:
        self._quota = quota_of(limiter)

    def pause(self, key: object, seconds: float) -> None:
        """Make `acquire` wait so long. A longer pause that is under way stays."""
        self._apply(CHARGE, [_pause(key, 0, seconds)])

    def renew(self, decision: Decision, key: object, *, timeout: float | None, context: object) -> Decision:
        """Trade a charge that was not used in time for a new one, ahead of those who wait."""
        self.refund(decision)
        return self._acquire(key, 1, timeout, context, first=True)

    def _ask(self, key: object, cost: int, context: object) -> list[Entry]:
        return [*super()._ask(key, cost, context), _pause(key, 1, 0)]


class AsyncPausableLimiter(AsyncLimiter):
    def __init__(self, limiter: BaseLimiter) -> None:
        self._quota = quota_of(limiter)

    async def pause(self, key: object, seconds: float) -> None:
        await self._apply(CHARGE, [_pause(key, 0, seconds)])

    async def renew(self, decision: Decision, key: object, *, timeout: float | None, context: object) -> Decision:
        await self.refund(decision)
        return await self._acquire(key, 1, timeout, context, first=True)

    async def _ask(self, key: object, cost: int, context: object) -> list[Entry]:
        return [*await super()._ask(key, cost, context), _pause(key, 1, 0)]


def _pause(key: object, need: int, seconds: float) -> Entry:
    text = f"{sandbox.salt}P{key}"  # without the limiter's name: a server's pause is for all its callers
    return Entry(text, text, BLOCK, need, math.ceil(seconds * 1000))
