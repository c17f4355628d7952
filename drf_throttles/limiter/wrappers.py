"""What `limiter.limit()` returns: `acquire` as a context manager or a decorator."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Coroutine
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ..engine.decision import Decision

P = ParamSpec("P")
T = TypeVar("T")


class Limit:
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


class AsyncLimit:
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
