"""`Limiter` and `AsyncLimiter`, which differ only in how they wait."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ..engine.decision import Decision, decision_of
from ..engine.errors import StoreUnavailable
from ..engine.records import CHARGE, PEEK, REFUND, RESET, Entry, Mode
from ..engine.rules import RateLike, aresolve, resolve
from ..stores.base import NullStore
from ..stores.memory import MAX_KEY
from .quota import Options, Quota
from .sandbox import sandbox
from .waiting import TaskWaiter, ThreadWaiter
from .wrappers import AsyncLimit, Limit


class BaseLimiter:
    def __init__(
        self,
        rate: RateLike,
        store: Any = None,
        *,
        name: str | None = None,
        algorithm: str | None = None,
        clock: Callable[[], float] | None = None,
        on_store_error: str = "local",
        store_timeout: float = 0.5,
    ) -> None:
        self._quota = Quota(Options(rate, store, name, algorithm, clock, on_store_error, store_timeout))


def quota_of(limiter: BaseLimiter) -> Quota:
    """A function rather than an attribute, which users would take for part of the interface."""
    return limiter._quota  # noqa: SLF001


class Limiter(BaseLimiter):
    """A rate limit for any code, with or without Django's settings. Safe to share between threads.

    Args:
        rate: Text such as "60/min; 1000/day", a `Rate`, a list of them, or None for no limit. Or a function of
            `(key, context)` that returns one of these, or `EXEMPTED`.
        store: Where to count: a URL such as "redis://host/0", or a Django cache. By default, this limiter's own
            memory, which other processes do not share.
        name: Limiters with one store and name share a quota. By default it is the rate's text, so a rate function
            on a shared store needs one.
        algorithm: "sliding_log", "sliding_window", "fixed_window" or "token_bucket". By default the sliding log,
            or the bucket for a rate with a burst.
        clock: A function that returns seconds, to use in place of the store's clock.
        on_store_error: While the store is down: count in this process ("local"), "allow", "deny", or "raise"
            `StoreUnavailable`.
        store_timeout: The most seconds to wait for the store.
    """

    def hit(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        """Charge `cost` if it fits, and answer at once.

        Args:
            key: Whom to count, used as text. Calls without one count together.
            cost: How many units the call takes.
            context: Passed to a rate function, after `key`.

        Returns:
            A `Decision`, which is true if the call fitted. A refused call is charged nothing.
        """
        memory, entry = self._quota.memory, self._quota.plain_hit
        if memory is not None and entry is not None and type(cost) is int and cost == 1 and sandbox.now is None:
            text = f"{sandbox.salt}{'' if key is None else key}"
            if len(text) < MAX_KEY:
                return Decision(memory.charge(text + entry.rule.tag, entry), None, (), (memory, text))
        return self._apply(CHARGE, self._ask(key, cost, context))

    def peek(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        """Ask as `hit` does, with the same `key`, `cost` and `context`, but charge nothing.

        Returns:
            A `Decision` on whether `cost` would fit now, and what is left.
        """
        return self._apply(PEEK, self._ask(key, cost, context))

    def refund(self, decision: Decision, cost: int | None = None) -> None:
        """Give back what a call was charged. However often you ask, no more comes back than that.

        Args:
            decision: What `hit` or `acquire` returned.
            cost: How many units to give back. By default, all.

        Raises:
            ValueError: The decision was made on another store.
        """
        self._apply(REFUND, self._quota.refunds(decision, cost))

    def reset(self, key: object = None, *, context: Any = None) -> None:
        """Forget what `key` has used. `context` is passed to a rate function, as in `hit`."""
        self._apply(RESET, self._ask(key, 0, context))

    def acquire(
        self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None
    ) -> Decision:
        """Wait until `cost` fits, and charge it. Threads that wait for one key are served in order.

        Args:
            key: Whom to count, used as text. Calls without one count together.
            cost: How many units the call takes.
            timeout: The most seconds to wait. None waits as long as it takes.
            context: Passed to a rate function, after `key`.

        Returns:
            The `Decision` that allowed the call.

        Raises:
            RateLimitExceeded: The wait would outlast `timeout`, or the cost can never fit.
        """
        return self._acquire(key, cost, timeout, context)

    def limit(self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None) -> Limit:
        """Call `acquire`, with this `key`, `cost`, `timeout` and `context`, before a block or a function runs.

        Returns:
            A context manager that is also a decorator. As a decorator, its `key` may be a function of the decorated
            function's arguments.
        """
        return Limit(partial(self.acquire, cost=cost, timeout=timeout, context=context), key)

    def _acquire(self, key: object, cost: int, timeout: float | None, context: Any, first: bool = False) -> Decision:
        entries = self._ask(key, cost, context)
        if not entries or isinstance(self._quota.store(), NullStore):
            return decision_of(())
        waiter = ThreadWaiter(self._quota.line(entries[0].key), entries, timeout)
        try:
            with waiter.present:
                waiter.join(first)
                while True:
                    if waiter.wait_for_turn():
                        entries = self._ask(key, cost, context)  # the rate, or a calendar's period, may have changed
                    if decision := self._apply(CHARGE, entries):
                        return decision
                    time.sleep(waiter.sleep_for(decision, self._quota.clock is not None))
                    entries = self._ask(key, cost, context)
        finally:
            waiter.leave()

    def _ask(self, key: object, cost: int, context: Any) -> list[Entry]:
        function = self._quota.function
        return self._quota.entries(function and resolve(function, key, context), key, cost)

    def _apply(self, mode: Mode, entries: Sequence[Entry]) -> Decision:
        quota = self._quota
        store = quota.store()
        return decision_of(store.apply(mode, quota.groups(entries), quota.now())[0] if entries else (), None, store)


class AsyncLimiter(BaseLimiter):
    """`Limiter`, awaited. Safe to share between event loops.

    `rate`, `store`, `name`, `algorithm`, `clock`, `on_store_error` and `store_timeout` are as for `Limiter`, and the
    two share a quota where they share a store and a name. A rate function may be async.
    """

    async def hit(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        """Charge `key` with `cost` if it fits, and return the `Decision`. `context` goes to a rate function."""
        return await self._apply(CHARGE, await self._ask(key, cost, context))

    async def peek(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        """Return the `Decision` on whether `cost` would fit `key`, uncharged. `context` goes to a rate function."""
        return await self._apply(PEEK, await self._ask(key, cost, context))

    async def refund(self, decision: Decision, cost: int | None = None) -> None:
        """Give back `cost` units, by default all, of what `decision` charged."""
        await self._apply(REFUND, self._quota.refunds(decision, cost))

    async def reset(self, key: object = None, *, context: Any = None) -> None:
        """Forget what `key` has used. `context` goes to a rate function."""
        await self._apply(RESET, await self._ask(key, 0, context))

    async def acquire(
        self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None
    ) -> Decision:
        """Wait until `cost` fits `key`, charge it, and return the `Decision`. `context` goes to a rate function.

        A task that is cancelled while it waits uses no quota.

        Raises:
            RateLimitExceeded: The wait would outlast `timeout` seconds, or the cost can never fit.
        """
        return await self._acquire(key, cost, timeout, context)

    def limit(
        self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None
    ) -> AsyncLimit:
        """Await `acquire`, with this `key`, `cost`, `timeout` and `context`, before a block or a function runs.

        Returns:
            An async context manager that is also a decorator. As a decorator, its `key` may be a function of the
            decorated function's arguments.
        """
        return AsyncLimit(partial(self.acquire, cost=cost, timeout=timeout, context=context), key)

    async def _acquire(
        self, key: object, cost: int, timeout: float | None, context: Any, first: bool = False
    ) -> Decision:
        entries = await self._ask(key, cost, context)
        if not entries or isinstance(self._quota.store(), NullStore):
            return decision_of(())
        waiter = TaskWaiter(self._quota.line(entries[0].key), entries, timeout)
        try:
            with waiter.present:
                waiter.join(first)
                while True:
                    if await waiter.wait_for_turn():
                        entries = await self._ask(key, cost, context)
                    if decision := await self._charge_unless_cancelled(entries):
                        return decision
                    await asyncio.sleep(waiter.sleep_for(decision, self._quota.clock is not None))
                    entries = await self._ask(key, cost, context)
        finally:
            waiter.leave()

    async def _ask(self, key: object, cost: int, context: Any) -> list[Entry]:
        function = self._quota.function
        return self._quota.entries(function and await aresolve(function, key, context), key, cost)

    async def _apply(self, mode: Mode, entries: Sequence[Entry]) -> Decision:
        quota = self._quota
        store = quota.store()
        answers = (await store.aapply(mode, quota.groups(entries), quota.now()))[0] if entries else ()
        return decision_of(answers, None, store)

    async def _charge_unless_cancelled(self, entries: Sequence[Entry]) -> Decision:
        if self._quota.store().per_process:  # no I/O, so no moment at which to be cancelled
            return await self._apply(CHARGE, entries)
        charge = asyncio.ensure_future(self._apply(CHARGE, entries))
        try:
            return await asyncio.shield(charge)
        except asyncio.CancelledError:
            await asyncio.shield(self._undo(charge))  # shielded, since anyio cancels every await
            raise

    async def _undo(self, charge: Awaitable[Decision]) -> None:
        with suppress(StoreUnavailable):
            await self.refund(await charge)
