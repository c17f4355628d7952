"""A server reached on our own connections, made with the settings of a driver's pool."""

from __future__ import annotations

import asyncio
import queue
import re
from contextlib import suppress
from functools import cached_property
from importlib import import_module

from ...engine.errors import StoreUnavailable
from ...engine.signatures import signature_of
from ..outages.classify import is_outage, to_raise
from ..runtime.forks import after_fork
from ..runtime.io import PerLoop
from ..runtime.pool import Idle
from .driver import AsyncConnection, Command, Pool, Settings, driver_of, label_of
from .faults import redis_outages
from .server import Message, Server
from .wire import Wire, pack

TICKS = 25
ROOMY = 100  # the driver's own default for max_connections
UNCAPPED = 1000

# Settings of the application's pool that would re-send, stretch the timeout, or tie us to that pool.
_NOT_COPIED = ("retry", "health_check", "maint", "orig_", "oss_", "himport", "connection_pool", "decode_responses")
_SYNC_ONLY = ("parser_class", "command_packer")
_HOST_NAME = re.compile(r"[^:]*[a-zA-Z][^:]*")


class DirectServer(Server):
    def __init__(self, connection_class: type, settings: Settings, max_connections: int, timeout: float) -> None:
        self.driver = driver_of(connection_class)
        self.timeout = timeout
        self.label = label_of(settings)
        self.address: tuple[str, int] = settings.get("host", "localhost"), settings.get("port", 6379)
        self._class = connection_class
        self._settings = {key: value for key, value in settings.items() if not key.startswith(_NOT_COPIED)}
        self._settings.update(_no_greeting(self.driver.Redis), protocol=2)
        self._settings.update(socket_timeout=timeout, socket_connect_timeout=timeout)
        self._max_connections = min(max_connections, UNCAPPED)
        self._generation = 0  # a connection from an earlier one is not used again
        self._failures = 0
        self._idle = Idle(self._open, lambda wire: wire.close())
        self._idle_async: PerLoop[list[tuple[AsyncConnection, int]]] = PerLoop(list, _disconnect_all)
        self._deal_turns()
        after_fork(self._deal_turns)

    @classmethod
    def like(cls, pool: Pool, timeout: float, **more: object) -> DirectServer:
        """For a pool of one of the driver's own connection classes."""
        # Sentinel's and asyncio's classes are traded for the plain sync one that they stand for.
        bases = {base.__name__ for base in pool.connection_class.__mro__}
        name = next(name for name in ("SSLConnection", "UnixDomainSocketConnection", "Connection") if name in bases)
        settings = {**pool.connection_kwargs, **more}
        if ".asyncio" in pool.connection_class.__module__:
            settings.pop("parser_class", None)
        return cls(getattr(driver_of(pool.connection_class).connection, name), settings, pool.max_connections, timeout)

    def at(self, host: str, port: int) -> DirectServer:
        """Another server with the same credentials."""
        settings = {**self._settings, "host": host, "port": port}
        return DirectServer(self._class, settings, self._max_connections, self.timeout)

    def pool(self, **changes: object) -> Pool:
        """A pool for one of the driver's clients, with our timeout and no retries."""
        settings = {**self._settings, **changes}
        pool: Pool = self.driver.ConnectionPool(connection_class=self._class, max_connections=UNCAPPED, **settings)
        return pool

    def distrust(self) -> None:
        self._generation += 1

    def call(self, argument: Message) -> object:
        return self.execute(pack(argument.command))

    def execute(self, request: bytes) -> object:
        failures, turns, wire = self._failures, self._turns, None
        turns.get()
        if failures != self._failures:
            turns.put(None)
            raise StoreUnavailable("it failed while this call waited for a connection")
        try:
            wire, reused = self._idle.take()
            # Looking first is the only way to tell "closed while idle" from "ran, then closed".
            if reused and (wire.generation != self._generation or wire.has_news(0)):
                wire.close()
                wire = self._open()
            reply = wire.exchange(request)
            self._idle.give(wire)
        except BaseException as error:  # a signal's too: the reply must not reach the next caller
            if wire:
                wire.close()
            # Any other class is not the server's doing: a signal handler may raise what it likes.
            if not isinstance(error, (OSError, StoreUnavailable, self.driver.RedisError)) or not is_outage(error):
                raise
            self._failures += 1
            self.distrust()
            raise to_raise(error, redis_words=True)  # noqa: B904 - it has its cause already
        finally:
            turns.put(None)
        return reply

    def _open(self) -> Wire:
        connection = self._class(**self._settings)
        with redis_outages():
            return Wire(connection, self.timeout, self._generation)

    def _deal_turns(self) -> None:
        """A semaphore, at a tenth of the cost of threading's."""
        self._turns: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(self._max_connections):
            self._turns.put(None)

    async def acall(self, argument: Message) -> object:
        if not self._has_async_twin:
            return await super().acall(argument)
        exchange = asyncio.ensure_future(self._exchange(argument.command))
        try:
            if not await self._in_time(exchange) and _HOST_NAME.fullmatch(self._settings.get("host", "")):
                # Its host name may have been queued for the loop's executor, which is no fault of the server.
                queued = asyncio.get_running_loop().run_in_executor(None, int)
                if not (await asyncio.wait([queued], timeout=self.timeout / TICKS))[0]:
                    await queued
                    await self._in_time(exchange)
            if not exchange.done():
                raise StoreUnavailable(f"no answer in {self.timeout} s")
            return exchange.result()
        except StoreUnavailable:
            self.distrust()
            raise
        finally:
            exchange.cancel()

    async def _in_time(self, exchange: asyncio.Future[object]) -> bool:
        # In slices, so that time for which the loop itself was blocked counts only once.
        for _ in range(TICKS):
            if (await asyncio.wait([exchange], timeout=self.timeout / TICKS))[0]:
                return True
        return False

    @cached_property
    def _has_async_twin(self) -> bool:
        """Not so under a tight cap, which all callers must share, or with an option made for the sync driver."""
        hooks = [self._settings.get(f"{package}_connect_func") for package in ("redis", "valkey")]
        with suppress(TypeError):
            return self._max_connections >= ROOMY and not any(hooks) and bool(self._async_connection())
        return False

    async def _exchange(self, command: Command) -> object:
        idle = await self._idle_async.get()
        connection, generation = idle.pop() if idle else (self._async_connection(), 0)
        present, answered = self._generation, False
        try:
            with redis_outages():
                if connection.is_connected and (generation != present or await _has_news(connection)):
                    await connection.disconnect(nowait=True)
                await connection.send_command(*command)
                try:
                    reply = await connection.read_response()
                except self.driver.ResponseError as error:
                    reply = error.with_traceback(None)
            answered = True
        finally:
            if not answered:
                await connection.disconnect(nowait=True)
        idle.append((connection, present))
        return reply

    def _async_connection(self) -> AsyncConnection:
        settings = {key: value for key, value in self._settings.items() if key not in _SYNC_ONLY}
        settings.update(socket_timeout=None, socket_connect_timeout=None)
        twin = getattr(import_module(f"{self.driver.__name__}.asyncio.connection"), self._class.__name__)
        connection: AsyncConnection = twin(**settings)
        return connection


def _no_greeting(client_class: type) -> Settings:
    """Leaves out CLIENT SETINFO, on which some proxies hang up."""
    if "driver_info" in signature_of(client_class).parameters:
        return {"driver_info": None}
    return {"lib_name": None, "lib_version": None}


async def _has_news(connection: AsyncConnection) -> bool:
    await asyncio.sleep(0)  # lets the loop see a close that has already arrived
    can_read = getattr(connection, "can_read", None) or connection.can_read_destructive  # type: ignore[attr-defined]
    with suppress(StoreUnavailable), redis_outages():
        return await can_read() not in (False, None)  # some versions say b"" at the end
    return True


async def _disconnect_all(idle: list[tuple[AsyncConnection, int]]) -> None:
    while idle:
        connection, _ = idle.pop()
        connection.socket_connect_timeout = 1  # bounds the close of a TLS link to a frozen server
        with suppress(StoreUnavailable), redis_outages():
            await connection.disconnect()
