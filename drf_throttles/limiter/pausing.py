"""A limiter whose keys can also be paused, for the HTTP clients."""

from __future__ import annotations

import copy
import math
from typing import TypeVar

from ..engine.records import CHARGE, Group
from .limiters import AsyncLimiter, Limiter
from .quota import Quota, pause_entry

L = TypeVar("L", Limiter, AsyncLimiter)


class Pausable:
    """Shares the quota of a limiter of either kind. `acquire` and `aacquire` also wait out a pause."""

    def __init__(self, limiter: Limiter | AsyncLimiter) -> None:
        self._quota: Quota = copy.copy(vars(limiter)["_quota"])
        self._quota.pausable = True
        self.acquire = self._twin(Limiter).acquire
        self.aacquire = self._twin(AsyncLimiter).acquire

    def _twin(self, cls: type[L]) -> L:
        twin = object.__new__(cls)
        vars(twin).update(_quota=self._quota, _plain_hit=None)
        return twin

    def pause(self, key: object, seconds: float) -> None:
        self._quota.store().apply(CHARGE, self._groups(key, seconds), self._quota.now())

    async def apause(self, key: object, seconds: float) -> None:
        await self._quota.store().aapply(CHARGE, self._groups(key, seconds), self._quota.now())

    def _groups(self, key: object, seconds: float) -> list[Group]:
        return self._quota.groups([pause_entry(key, 0, math.ceil(seconds * 1000))])
