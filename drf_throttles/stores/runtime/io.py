"""One body of logic for sync and async callers.

The logic is a generator that yields (channel, argument) and is sent the channel's answer.
`run` and `arun` are the only places where the two kinds of caller differ.
"""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from typing import Any, Generic, TypeAlias, TypeVar

from ...engine.errors import StoreUnavailable

T = TypeVar("T")


class Channel(ABC):
    @abstractmethod
    def call(self, argument: Any) -> Any:
        """Do the I/O. Raise StoreUnavailable, and nothing else, for an outage."""

    async def acall(self, argument: Any) -> Any:
        return await asyncio.to_thread(self.call, argument)


class _Blocking(Channel):
    """For I/O that has no async form."""

    def call(self, argument: Callable[[], object]) -> object:
        return argument()


BLOCKING = _Blocking()

Steps: TypeAlias = Generator[tuple[Channel, Any], Any, T]


def run(steps: Steps[T]) -> T:
    try:
        channel, argument = next(steps)
        while True:
            try:
                answer = channel.call(argument)
            except StoreUnavailable as outage:
                channel, argument = steps.throw(outage)
            else:
                channel, argument = steps.send(answer)
    except StopIteration as stop:
        result: T = stop.value
        return result
    finally:
        steps.close()


async def arun(steps: Steps[T]) -> T:
    try:
        channel, argument = next(steps)
        while True:
            try:
                answer = await channel.acall(argument)
            except StoreUnavailable as outage:
                channel, argument = steps.throw(outage)
            else:
                channel, argument = steps.send(answer)
    except StopIteration as stop:
        result: T = stop.value
        return result
    finally:
        steps.close()


class PerLoop(Generic[T]):
    """One value for each event loop, closed when that loop shuts down."""

    def __init__(self, make: Callable[[], T], close: Callable[[T], Awaitable[None]] | None = None) -> None:
        self._make = make
        self._close = close
        self._values: dict[asyncio.AbstractEventLoop, tuple[T, AsyncGenerator[None, None]]] = {}

    async def get(self) -> T:
        loop = asyncio.get_running_loop()
        if loop not in self._values:
            for old in list(self._values):
                if old.is_closed():
                    self._values.pop(old, None)
            value = self._make()
            keeper = self._keep(loop, value)
            self._values[loop] = value, keeper
            await anext(keeper)
        return self._values[loop][0]

    async def _keep(self, loop: asyncio.AbstractEventLoop, value: T) -> AsyncGenerator[None, None]:
        # Closing its async generators is the only shutdown hook that a loop has.
        try:
            yield
        finally:
            self._values.pop(loop, None)
            if self._close:
                await self._close(value)
