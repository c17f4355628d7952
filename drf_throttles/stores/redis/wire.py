"""One connection of our own. The driver opens it and logs in; commands then go straight to its socket.

The driver's own sending and reading cost more than the round trip to a nearby server.
"""

from __future__ import annotations

import select
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from inspect import isbuiltin

from .driver import Command, Connection, driver_of
from .faults import kinds_of

CHUNK = 16384
RECONNECTS = 3


def _pack(command: Command) -> bytes:
    parts = [b"*%d\r\n" % len(command)]
    for word in command:
        data = word if isinstance(word, bytes) else str(word).encode()
        parts.append(b"$%d\r\n%b\r\n" % (len(data), data))
    return b"".join(parts)


pack: Callable[[Command], bytes] = _pack
with suppress(ImportError, AttributeError):
    pack = import_module("hiredis").pack_command


class Wire:
    def __init__(self, connection: Connection, timeout: float, generation: int) -> None:
        self.generation = generation
        self.close = connection.disconnect
        self._connection = connection
        self._timeout = timeout
        self._connect()
        self._socket: socket.socket = connection._sock  # type: ignore[attr-defined]  # noqa: SLF001 - no public way
        self.has_news: Callable[[int], object] = self._ask_driver  # takes 0, the time to wait
        if isbuiltin(getattr(select, "poll", None)):  # not on Windows, nor under gevent
            poll = select.poll()
            poll.register(self._socket, select.POLLIN)
            self.has_news = poll.poll

    def _connect(self) -> None:
        for _ in range(RECONNECTS):
            started = time.monotonic()
            try:
                return self._connection.connect()
            except Exception as error:
                # TLS gives up by the clock, without looking. If it did so late, it was waiting for the GIL.
                in_tls = "operation timed out" in str(error.__context__)
                if not in_tls or time.monotonic() - started < 1.2 * self._timeout:
                    raise
        return self._connection.connect()

    def _ask_driver(self, timeout: int) -> bool:
        try:
            return self._connection.can_read(timeout)
        except (driver_of(type(self._connection)).RedisError, OSError):
            return True

    def exchange(self, request: bytes) -> object:
        self._socket.sendall(request)
        data = self._receive()
        head, _, rest = data.partition(b"\r\n")
        if head == b"$%d" % (len(rest) - 2):  # a whole string, as the script gives
            return rest[:-2]
        return self._parse(bytearray(data))

    def _receive(self) -> bytes:
        try:
            data = self._socket.recv(CHUNK)
        except TimeoutError as late:
            # The reply may have come while another thread kept the GIL.
            self._socket.settimeout(0)
            try:
                data = self._socket.recv(CHUNK)
            except (BlockingIOError, ssl.SSLWantReadError):
                raise late from None
            self._socket.settimeout(self._timeout)
        if not data:
            raise ConnectionError("Connection closed by server.")
        return data

    def _parse(self, data: bytearray) -> object:
        """Take one RESP2 value off the front of `data`, reading more as needed."""
        while (end := data.find(b"\r\n")) < 0:
            data += self._receive()
        kind, line = bytes(data[:1]), bytes(data[1:end])
        del data[: end + 2]
        if kind == b"+":
            return line
        if kind == b"-":
            parser = driver_of(type(self._connection)).connection.DefaultParser
            error = parser.parse_error(line.decode(errors="replace"))
            if "ResponseError" not in kinds_of(error):  # it concerns the connection
                raise error
            return error
        if kind not in (b":", b"$", b"*") or not line.lstrip(b"-").isdigit():
            raise ConnectionError("The reply is not in Redis's protocol.")
        number = int(line)
        if kind == b":":
            return number
        if number < 0:
            return None
        if kind == b"*":
            return [self._parse(data) for _ in range(number)]
        while len(data) < number + 2:
            data += self._receive()
        value = bytes(data[:number])
        del data[: number + 2]
        return value
