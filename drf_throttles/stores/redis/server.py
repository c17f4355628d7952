"""Our own connections to one server, sync and async, on the driver's public connection API.

The driver's client and pool cost a third of a call, and may send a command again after a timeout.
"""

from __future__ import annotations

import asyncio
import re
from contextlib import suppress
from functools import cached_property, partial
from importlib import import_module
from typing import Any

from ...engine.errors import StoreUnavailable
from ..io import Channel, PerLoop
from ..pool import Idle

_pack: Any
try:  # the driver would call this too, but under several layers of its own
    _pack = import_module("hiredis").pack_command
except (ImportError, AttributeError):
    _pack = None

Command = tuple[Any, ...]

TICKS = 25

# Settings of the application's pool that would re-send, stretch the timeout, or tie us to that pool.
_NOT_COPIED = ("retry", "health_check", "maint", "orig_", "oss_", "himport", "connection_pool", "decode_responses")
_SYNC_ONLY = ("parser_class", "command_packer")
_CODES = {
    "AskError": "ASK",
    "ClusterDownError": "CLUSTERDOWN",
    "MasterDownError": "MASTERDOWN",
    "MovedError": "MOVED",
    "NoScriptError": "NOSCRIPT",
    "OutOfMemoryError": "OOM",
    "ReadOnlyError": "READONLY",
    "TryAgainError": "TRYAGAIN",
}


def error_code(error: Exception) -> str:
    """The first word of an error reply, which some driver versions trade for a class."""
    return _CODES.get(type(error).__name__) or str(error).partition(" ")[0]


class Server(Channel):
    """Sends a list of commands and answers with the last reply. An error reply is returned, not raised."""

    def __init__(self, connection_class: type, settings: dict[str, Any], timeout: float) -> None:
        packages = {cls.__module__.partition(".")[0] for cls in connection_class.__mro__}
        self.driver: Any = import_module("valkey" if "valkey" in packages else "redis")
        self._class = connection_class
        self._timeout = timeout
        self._settings = settings = {key: value for key, value in settings.items() if not key.startswith(_NOT_COPIED)}
        settings.update(socket_timeout=timeout, socket_connect_timeout=timeout, protocol=2)
        self.host = settings.get("host", "localhost")
        self._resolves_host = "path" not in settings and bool(re.fullmatch(r"[^:]*[a-zA-Z][^:]*", self.host))
        place = settings.get("path") or f"{self.host}:{settings.get('port', 6379)}"
        self.label = f"redis://{place}/{settings.get('db') or 0}"
        errors = self.driver.exceptions
        self._lost = (errors.ConnectionError, errors.TimeoutError, errors.InvalidResponse, OSError)
        self._refused = errors.ResponseError
        self._denied = (errors.AuthenticationError, errors.AuthorizationError)
        self._idle = Idle(lambda: connection_class(**settings), lambda connection: connection.disconnect())
        self._idle_async: PerLoop[list[Any]] = PerLoop(list, partial(_disconnect_all, self._lost))

    def at(self, host: str, port: int) -> Server:
        """Another server with the same credentials."""
        return Server(self._class, {**self._settings, "host": host, "port": port}, self._timeout)

    def call(self, argument: list[Command]) -> Any:
        connection, reused = self._idle.take()
        try:
            # Looking first is the only way to tell "closed while idle" from "ran, then closed".
            try:
                stale = reused and connection.can_read()
            except self._lost:
                stale = True
            if stale:
                connection.disconnect()
            for command in argument:
                packed = [_pack(command)] if _pack else connection.pack_command(*command)
                connection.send_packed_command(packed, False)
                reply = connection.read_response()
        except self._refused as error:
            reply = error.with_traceback(None)
        except self._lost as error:
            connection.disconnect()
            raise self._outage(error) from error
        self._idle.give(connection)
        return reply

    async def acall(self, argument: list[Command]) -> Any:
        if not self._has_async_twin:
            return await super().acall(argument)
        exchange = asyncio.ensure_future(self._exchange(argument))
        try:
            if not await self._in_time(exchange) and self._resolves_host:
                # Its host name may have been queued for the loop's executor, which is no fault of the server.
                queued = asyncio.get_running_loop().run_in_executor(None, int)
                if not (await asyncio.wait([queued], timeout=self._timeout / TICKS))[0]:
                    await queued
                    await self._in_time(exchange)
            if not exchange.done():
                raise StoreUnavailable(f"no answer in {self._timeout} s")
            return exchange.result()
        finally:
            exchange.cancel()

    async def _in_time(self, exchange: asyncio.Future[Any]) -> bool:
        # In slices, so that time for which the loop itself was blocked counts only once.
        for _ in range(TICKS):
            if (await asyncio.wait([exchange], timeout=self._timeout / TICKS))[0]:
                return True
        return False

    @cached_property
    def _has_async_twin(self) -> bool:
        """Not so for the user's own connection class, or for an option that only the sync driver takes."""
        with suppress(TypeError):
            return self._class.__module__ == f"{self.driver.__name__}.connection" and bool(self._async_connection())
        return False

    async def _exchange(self, commands: list[Command]) -> Any:
        idle = await self._idle_async.get()
        connection = idle.pop() if idle else self._async_connection()
        reply = None
        try:
            if connection.is_connected:
                await asyncio.sleep(0)  # lets the loop see a close that has already arrived
                can_read = getattr(connection, "can_read", None) or connection.can_read_destructive
                stale = True
                with suppress(*self._lost):
                    stale = await can_read() not in (False, None)  # some versions say b"" at the end
                if stale:
                    await connection.disconnect(nowait=True)
            for command in commands:
                await connection.send_command(*command)
                answer = await connection.read_response()
            reply = [answer]
        except self._refused as error:
            reply = [error.with_traceback(None)]
        except self._lost as error:
            raise self._outage(error) from error
        finally:
            if reply is None:
                await connection.disconnect(nowait=True)
        idle.append(connection)
        return reply[0]

    def _async_connection(self) -> Any:
        settings = {key: value for key, value in self._settings.items() if key not in _SYNC_ONLY}
        settings.update(socket_timeout=None, socket_connect_timeout=None)
        return getattr(import_module(f"{self.driver.__name__}.asyncio.connection"), self._class.__name__)(**settings)

    def _outage(self, error: Exception) -> StoreUnavailable:
        # The drivers file these under ConnectionError, but no wait will mend them.
        if isinstance(error, self._denied) or "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise error
        return StoreUnavailable(f"{type(error).__name__}: {error}")


async def _disconnect_all(errors: tuple[type[Exception], ...], idle: list[Any]) -> None:
    while idle:
        connection = idle.pop()
        connection.socket_connect_timeout = 1  # bounds the close of a TLS link to a frozen server
        with suppress(*errors):
            await connection.disconnect()
