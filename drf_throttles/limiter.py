"""The same limits outside DRF."""

from __future__ import annotations

import asyncio
import inspect
import math
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Sequence
from concurrent import futures
from contextlib import suppress
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

from .algorithms import ALGORITHMS, BLOCK
from .decision import (
    CHARGE,
    PEEK,
    REFUND,
    RESET,
    Decision,
    Entry,
    Mode,
    Rule,
    check_cost,
    micros,
    refunds,
    summarise,
)
from .errors import StoreUnavailable
from .rates import MAX_COUNT
from .rules import RateLike, aresolve, check_choice, rates_of, resolve, rules_of, unlimited
from .sandbox import sandbox
from .stores.base import POLICIES, Backend, NullStore, Store
from .stores.memory import MemoryStore, steady_clock
from .stores.redis.urls import backend_for_url
from .waiting import Waiter

P = ParamSpec("P")
T = TypeVar("T")

_refund_lock = threading.Lock()


class _BaseLimiter:
    """Everything but the I/O."""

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
        if algorithm is not None:
            check_choice("algorithm", algorithm, ALGORITHMS)
        check_choice("on_store_error", on_store_error, POLICIES)
        if not isinstance(store_timeout, (int, float)) or not 0 < store_timeout < math.inf:
            raise ValueError(f"store_timeout must be a positive number of seconds, not {store_timeout!r}")
        if clock is not None and not callable(clock):
            raise ValueError(f"clock must be a function that returns seconds, not {clock!r}")
        if store is not None and not ("://" in store if isinstance(store, str) else _is_cache(store)):
            raise ValueError("store must be a URL like 'redis://host/0', or a Django cache like caches['default']")
        self._algorithm = algorithm
        self._function = rate if callable(rate) else None
        self._rules = () if self._function else self._rules_of(rate)
        if name is None:
            if self._function and store is not None:
                raise ValueError("name is required for a rate function on a shared store")
            name = "" if self._function else "; ".join(map(str, rates_of(rate)))
        self._prefix = "" if store is None else f"L{len(name)}:{name}:"  # its own memory holds nobody else's keys
        self._now = _time_source(store, clock)
        self._on_error = on_store_error
        self._pausable = False
        self._find_backend = _backend_finder(store, store_timeout, clock)
        self._backend: Backend | None = None
        self._store: Store
        self._fixed = store is None or isinstance(store, str)
        # In memory the layers, and an entry per call, would cost more than the decision.
        self._quick: tuple[MemoryStore, Entry] | None = None
        if self._fixed and isinstance(memory := self._connect(), MemoryStore) and len(self._rules) == 1:
            memory.main_rule = self._rules[0]
            self._quick = memory, Entry("", "", self._rules[0], 1, 1)

    def _connect(self) -> Store:
        # A Django cache is looked up on each call: settings may not exist yet, or may be overridden.
        backend = self._find_backend()
        if backend is not self._backend:
            self._store, self._backend = backend.store(self._on_error), backend
        return self._store

    def _rules_of(self, rate: object) -> tuple[Rule, ...]:
        return rules_of(rates_of(rate), self._algorithm)

    def _key(self, key: object) -> str:
        text = self._prefix if key is None else f"{self._prefix}{key}"
        return sandbox.salt + text if sandbox.active else text

    def _entries(self, rules: Sequence[Rule], key: object, cost: int) -> list[Entry]:
        if type(cost) is not int or not 0 <= cost <= MAX_COUNT:
            cost = check_cost(cost)
        text = self._key(key)
        entries = [Entry(text, text, rule, cost, cost) for rule in rules]
        if self._pausable:
            entries.append(_pause_entry(key, 1, 0))
        return entries

    def _pause(self, key: object, seconds: float) -> list[Entry]:
        return [_pause_entry(key, 0, math.ceil(seconds * 1000))]

    def _conclude(self, decisions: Sequence[Decision]) -> Decision:
        decision = summarise(decisions) if decisions else unlimited()
        decision._issuer = self._backend
        return decision

    def _refunds(self, decision: Decision, cost: int | None) -> list[Entry]:
        with _refund_lock:
            parts = decision._parts or [decision]
            if decision._issuer is not self._find_backend() and any(part._stamp is not None for part in parts):
                raise ValueError("This decision was made on another store; refund it through its own limiter.")
            return refunds(parts, MAX_COUNT if cost is None else check_cost(cost))

    def _waiter(
        self, entries: Sequence[Entry], timeout: float | None, loop: asyncio.AbstractEventLoop | None = None
    ) -> Waiter:
        # Sync and async stand apart: a blocked loop could never move its own waiters along.
        line: Hashable = (self._find_backend(), loop is None, entries[0].key)
        return Waiter(line, entries, timeout, loop)


def _pause_entry(key: object, need: int, ms: int) -> Entry:
    text = f"{sandbox.salt}P{key}"  # without the limiter's name: a server's pause is for all its callers
    return Entry(text, text, BLOCK, need, ms)


def _is_cache(store: Any) -> bool:
    return type(store).__name__.endswith("Proxy") or hasattr(store, "make_key")


def _time_source(store: Any, clock: Callable[[], float] | None) -> Callable[[], int | None]:
    """What to tell the store about the time. A limiter's own memory reads `clock` itself."""
    if clock is None:
        return lambda: sandbox.now
    return lambda: None if store is None else micros(clock())


def _backend_finder(store: Any, timeout: float, clock: Callable[[], float] | None) -> Callable[[], Backend]:
    if store is None:
        memory = MemoryStore((lambda: micros(clock())) if clock else steady_clock)
        return lambda: memory
    if isinstance(store, str):
        return partial(backend_for_url, store, timeout)
    from .stores.caches import backend_for_cache

    return partial(backend_for_cache, store, timeout)


class Limiter(_BaseLimiter):
    """A rate limit for any code. Safe to share between threads."""

    def hit(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        """Charge `cost` if it fits, and answer at once."""
        if self._quick is not None and type(cost) is int and cost == 1 and not sandbox.active:
            memory, entry = self._quick
            text = key if type(key) is str else self._key(key)
            decision = memory.charge(text, entry)
            decision._issuer, decision._key = memory, text
            return decision
        return self._apply(CHARGE, self._ask(key, cost, context))

    def peek(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        """Whether `cost` would fit now, and what is left. Charges nothing."""
        return self._apply(PEEK, self._ask(key, cost, context))

    def refund(self, decision: Decision, cost: int | None = None) -> None:
        """Give back `cost`, by default all, of what `decision` charged."""
        self._apply(REFUND, self._refunds(decision, cost))

    def reset(self, key: object = None, *, context: Any = None) -> None:
        """Forget what `key` has used."""
        self._apply(RESET, self._ask(key, 0, context))

    def acquire(
        self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None
    ) -> Decision:
        """Wait until `cost` fits, and charge it. Raise RateLimitExceeded if that would outlast `timeout`."""
        entries = self._ask(key, cost, context)
        if not entries or isinstance(self._find_backend(), NullStore):
            return self._conclude(())
        with self._waiter(entries, timeout) as waiter:
            futures.wait([waiter.turn], waiter.patience())
            waiter.take_turn()
            while not (decision := self._apply(CHARGE, entries)):
                time.sleep(waiter.sleep_for(decision))
                entries = self._ask(key, cost, context)
            return decision

    def limit(self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None) -> _Limit:
        """`acquire` as a context manager or decorator. A decorator's `key` may be a function of the arguments."""
        return _Limit(partial(self.acquire, cost=cost, timeout=timeout, context=context), key)

    def _ask(self, key: object, cost: int, context: Any) -> list[Entry]:
        rules = self._rules_of(resolve(self._function, key, context)) if self._function else self._rules
        return self._entries(rules, key, cost)

    def _apply(self, mode: Mode, entries: Sequence[Entry]) -> Decision:
        store = self._store if self._fixed else self._connect()
        return self._conclude(store.apply(mode, entries, self._now()) if entries else ())


class AsyncLimiter(_BaseLimiter):
    """`Limiter`, awaited. Safe to share between event loops."""

    async def hit(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        return await self._apply(CHARGE, await self._ask(key, cost, context))

    async def peek(self, key: object = None, cost: int = 1, *, context: Any = None) -> Decision:
        return await self._apply(PEEK, await self._ask(key, cost, context))

    async def refund(self, decision: Decision, cost: int | None = None) -> None:
        await self._apply(REFUND, self._refunds(decision, cost))

    async def reset(self, key: object = None, *, context: Any = None) -> None:
        await self._apply(RESET, await self._ask(key, 0, context))

    async def acquire(
        self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None
    ) -> Decision:
        entries = await self._ask(key, cost, context)
        if not entries or isinstance(self._find_backend(), NullStore):
            return self._conclude(())
        with self._waiter(entries, timeout, asyncio.get_running_loop()) as waiter:
            if not waiter.turn.done():
                await asyncio.wait([asyncio.wrap_future(waiter.turn)], timeout=waiter.patience())
            waiter.take_turn()
            while not (decision := await self._charge_unless_cancelled(entries)):
                await asyncio.sleep(waiter.sleep_for(decision))
                entries = await self._ask(key, cost, context)
            return decision

    def limit(
        self, key: object = None, cost: int = 1, *, timeout: float | None = None, context: Any = None
    ) -> _AsyncLimit:
        return _AsyncLimit(partial(self.acquire, cost=cost, timeout=timeout, context=context), key)

    async def _ask(self, key: object, cost: int, context: Any) -> list[Entry]:
        rules = self._rules_of(await aresolve(self._function, key, context)) if self._function else self._rules
        return self._entries(rules, key, cost)

    async def _apply(self, mode: Mode, entries: Sequence[Entry]) -> Decision:
        store = self._store if self._fixed else self._connect()
        return self._conclude(await store.aapply(mode, entries, self._now()) if entries else ())

    async def _charge_unless_cancelled(self, entries: Sequence[Entry]) -> Decision:
        if self._find_backend().per_process:  # no I/O, so no moment at which to be cancelled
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


class _Limit:
    def __init__(self, acquire: Callable[[object], Decision], key: object) -> None:
        self._acquire = acquire
        self._key = key

    def __enter__(self) -> Decision:
        return self._acquire(_plain(self._key))

    def __exit__(self, *exception: object) -> None:
        pass

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        _check_decorated(function)
        if inspect.iscoroutinefunction(function):
            raise TypeError("Limiter would block the event loop. Decorate async functions with AsyncLimiter.")

        @wraps(function)
        def limited(*args: P.args, **kwargs: P.kwargs) -> T:
            self._acquire(self._key(*args, **kwargs) if callable(self._key) else self._key)
            return function(*args, **kwargs)

        return limited


class _AsyncLimit:
    def __init__(self, acquire: Callable[[object], Awaitable[Decision]], key: object) -> None:
        self._acquire = acquire
        self._key = key

    async def __aenter__(self) -> Decision:
        return await self._acquire(_plain(self._key))

    async def __aexit__(self, *exception: object) -> None:
        pass

    def __call__(self, function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
        _check_decorated(function)
        if inspect.isfunction(function) and not inspect.iscoroutinefunction(function):
            raise TypeError("AsyncLimiter decorates async functions. Use Limiter for this one.")

        @wraps(function)
        async def limited(*args: P.args, **kwargs: P.kwargs) -> T:
            await self._acquire(self._key(*args, **kwargs) if callable(self._key) else self._key)
            return await function(*args, **kwargs)

        return limited


def _check_decorated(function: object) -> None:
    # Without them the function is taken for the key, and its first call's argument arrives here.
    if not callable(function):
        raise TypeError("As a decorator, limit needs parentheses: @limiter.limit().")


def _plain(key: object) -> object:
    if callable(key):
        raise TypeError("A key may be a function only where limit() is a decorator.")
    return key
