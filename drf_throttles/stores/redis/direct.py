"""A server reached on our own connections, made with the settings of a driver's pool."""

from __future__ import annotations

import asyncio
import queue
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from time import monotonic
from typing import NamedTuple

from ...engine.errors import StoreUnavailable
from ...engine.signatures import signature_of
from ..outages.classify import is_outage, to_raise
from ..runtime.forks import after_fork
from ..runtime.io import PerLoop
from ..runtime.pool import Idle
from .connector import Connector
from .driver import AsyncConnection, Command, Pool, Settings, driver_of, label_of
from .faults import redis_outages
from .server import Message, Server
from .wire import Wire, pack

TICKS = 25
ROOMY = 100  # the driver's own default for max_connections
UNCAPPED = 1000

# Settings of the application's pool that would re-send, stretch the timeout, or tie us to that pool.
_NOT_COPIED = ("retry", "maint", "orig_", "oss_", "himport", "connection_pool", "decode_responses")
_SYNC_ONLY = ("parser_class", "command_packer", "credential_provider")


class _Rested(NamedTuple):
    connection: AsyncConnection
    generation: int
    since: float


class DirectServer(Server):
    def __init__(self, connection_class: type, settings: Settings, max_connections: int, timeout: float) -> None:
        self.driver = driver_of(connection_class)
        self.timeout = timeout
        self.label = label_of(settings)
        self.address: tuple[str, int] = settings.get("host", "localhost"), settings.get("port", 6379)
        self._class = connection_class
        self._settings = {key: value for key, value in settings.items() if not key.startswith(_NOT_COPIED)}
        # Leaves out CLIENT SETINFO, on which some proxies hang up.
        is_recent = "driver_info" in signature_of(self.driver.Redis).parameters
        self._settings.update(dict.fromkeys(["driver_info"] if is_recent else ["lib_name", "lib_version"]), protocol=2)
        self._settings.update(socket_timeout=timeout, socket_connect_timeout=timeout)
        # In place of the driver's PING, which would wait out the timeout if a firewall has dropped the connection.
        self._max_idle: float = self._settings.pop("health_check_interval", 0) or 0
        self._connector = Connector(connection_class, settings, timeout)
        self._max_connections = min(max_connections, UNCAPPED)
        self._generation = 0  # a connection from an earlier one is not used again
        self._failures = 0
        self._idle = Idle(self._open, lambda wire: wire.close())
        self._idle_async: PerLoop[list[_Rested]] = PerLoop(list, _disconnect_all)
        after_fork(self._forget_turns)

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
        settings = {**self._settings, "host": host, "port": port, "health_check_interval": self._max_idle}
        return DirectServer(self._class, settings, self._max_connections, self.timeout)

    def pool(self, **changes: object) -> Pool:
        """A pool for one of the driver's clients, with our timeout and no retries."""
        settings = {**self._settings, **self._connector.sync_settings, **changes}
        pool: Pool = self.driver.ConnectionPool(self._connector.sync_class, UNCAPPED, **settings)
        return pool

    def retire_connections(self) -> None:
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
            if reused and (
                wire.generation != self._generation
                or wire.has_news(0)
                or (self._max_idle and monotonic() - wire.idle_since > self._max_idle)
            ):
                wire.close()
                wire = self._open()
            reply = wire.exchange(request)
            if self._max_idle:
                wire.idle_since = monotonic()
            self._idle.give(wire)
        except BaseException as error:  # a signal's too: the reply must not reach the next caller
            if wire:
                wire.close()
            # Any other class is not the server's doing: a signal handler may raise what it likes.
            if not isinstance(error, (OSError, StoreUnavailable, self.driver.RedisError)) or not is_outage(error):
                raise
            self._failures += 1
            self.retire_connections()
            raise to_raise(error, redis_words=True)  # noqa: B904 - it has its cause already
        finally:
            turns.put(None)
        return reply

    def _open(self) -> Wire:
        connection = self._connector.sync_class(**self._settings | self._connector.sync_settings)
        with redis_outages():
            return Wire(connection, self.timeout, self._generation)

    @cached_property
    def _turns(self) -> queue.SimpleQueue[None]:
        """A semaphore, at a tenth of the cost of threading's. Made on first use, after gevent has patched it."""
        turns: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(self._max_connections):
            turns.put(None)
        first: queue.SimpleQueue[None] = vars(self).setdefault("_turns", turns)  # two threads may come at once
        return first

    def _forget_turns(self) -> None:
        vars(self).pop("_turns", None)

    async def acall(self, argument: Message) -> object:
        if not self._has_async_twin:
            return await super().acall(argument)
        exchange = asyncio.ensure_future(self._exchange(argument.command))
        try:
            for _ in range(TICKS):  # in slices, so that time for which the loop itself was blocked counts only once
                if (await asyncio.wait([exchange], timeout=self.timeout / TICKS))[0]:
                    return exchange.result()
            raise StoreUnavailable(f"no answer in {self.timeout} s")
        except StoreUnavailable:
            self.retire_connections()
            raise
        finally:
            exchange.cancel()

    @cached_property
    def _has_async_twin(self) -> bool:
        """Not so under a tight cap, which all callers must share, or with an option made for the sync driver."""
        hooks = [self._settings.get(f"{package}_connect_func") for package in ("redis", "valkey")]
        with suppress(TypeError):
            return self._max_connections >= ROOMY and not any(hooks) and bool(self._async_connection())
        return False

    async def _exchange(self, command: Command) -> object:
        idle = await self._idle_async.get()
        connection, generation, since = idle.pop() if idle else (self._async_connection(), 0, 0.0)
        present, answered = self._generation, False
        stale = generation != present or 0 < self._max_idle < monotonic() - since
        try:
            with redis_outages():
                if connection.is_connected and (stale or await _has_news(connection)):
                    await connection.disconnect(nowait=True)
                    connection = self._async_connection()
                if not connection.is_connected:
                    await self._connector.prepare(connection)
                await connection.send_command(*command)
                try:
                    reply = await connection.read_response()
                except self.driver.ResponseError as error:
                    reply = error.with_traceback(None)
            answered = True
        finally:
            if not answered:
                await connection.disconnect(nowait=True)
        if connection.is_connected:
            idle.append(_Rested(connection, present, monotonic()))
        return reply

    def _async_connection(self) -> AsyncConnection:
        settings = {key: value for key, value in self._settings.items() if key not in _SYNC_ONLY}
        settings.update(socket_timeout=None, socket_connect_timeout=None)
        twin = getattr(import_module(f"{self.driver.__name__}.asyncio.connection"), self._class.__name__)
        connection: AsyncConnection = twin(**settings)
        return connection


async def _has_news(connection: AsyncConnection) -> bool:
    await asyncio.sleep(0)  # lets the loop see a close that has already arrived
    can_read = getattr(connection, "can_read", None) or connection.can_read_destructive  # type: ignore[attr-defined]
    with suppress(StoreUnavailable), redis_outages():
        return await can_read() not in (False, None)  # some versions say b"" at the end
    return True


async def _disconnect_all(idle: list[_Rested]) -> None:
    while idle:
        connection = idle.pop().connection
        connection.socket_connect_timeout = 1  # bounds the close of a TLS link to a frozen server
        with suppress(StoreUnavailable), redis_outages():
            await connection.disconnect()
