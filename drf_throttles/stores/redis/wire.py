"""One connection of our own. The driver opens it and logs in; commands then go straight to its socket.

The driver's own sending and reading cost as much as the round trip to a nearby server. On loopback, one call takes
17 µs of processor time here, 47 µs through a connection of redis-py 8.2 with hiredis, and 83 µs through its client.
"""

from __future__ import annotations

import math
import select
import socket
import ssl
import time
from collections.abc import Callable

from ...engine.errors import StoreUnavailable
from ..outages.classify import kinds_of
from .driver import Command, Connection, driver_of

CHUNK = 16384  # a whole TLS record, so that none of one waits where `poll` cannot see it
SHORT = 2048  # a request that the buffer of an idle socket takes at once
RECONNECTS = 3
SMALL_CHUNK = 448  # holds the answers for ten keys, and takes no call to the system's allocator

# How a reply of each length begins, if it is one string.
_HEADS = {len(head) + size + 2: head for size in range(SMALL_CHUNK) for head in [b"$%d\r\n" % size]}


def pack(command: Command) -> bytes:
    return b"*%d\r\n" % len(command) + pack_words(command)


def pack_words(words: Command) -> bytes:
    packed = b""
    for word in words:
        data = word if isinstance(word, bytes) else str(word).encode()
        packed += b"$%d\r\n%b\r\n" % (len(data), data)
    return packed


class Wire:
    def __init__(self, connection: Connection, timeout: float, generation: int) -> None:
        self.generation = generation
        self.idle_since = 0.0  # kept only where it is needed
        self.close = connection.disconnect
        self._connection = connection
        self._timeout = timeout
        self._connect()
        self._socket: socket.socket = connection._sock  # type: ignore[attr-defined]  # noqa: SLF001 - no public way
        self._socket.settimeout(0)  # with a timeout, Python would poll before each send too
        self._first_chunk = CHUNK if isinstance(self._socket, ssl.SSLSocket) else SMALL_CHUNK
        self._milliseconds = math.ceil(timeout * 1000)
        self.has_news: Callable[[int], object] = self._select  # waits for up to so many milliseconds
        if hasattr(select, "poll"):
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

    def _select(self, milliseconds: int) -> object:
        return select.select([self._socket], [], [], milliseconds / 1000)[0]

    def exchange(self, request: bytes) -> object:
        sent = self._socket.send(request) if len(request) <= SHORT else 0
        if sent < len(request):
            self._socket.settimeout(self._timeout)
            self._socket.sendall(request[sent:])
            self._socket.settimeout(0)
        data = self._receive(self._first_chunk)
        head = _HEADS.get(len(data))
        if head and data.startswith(head):  # a whole string, as the script gives
            return data[len(head) : -2]
        return self._parse(bytearray(data))

    def _receive(self, size: int = CHUNK) -> bytes:
        while True:
            in_time = self.has_news(self._milliseconds)
            try:  # even if late: the reply may have come while another thread kept the GIL
                if data := self._socket.recv(size):
                    return data
                raise StoreUnavailable("Connection closed by server.")
            except (BlockingIOError, ssl.SSLWantReadError):
                if not in_time:
                    raise StoreUnavailable(f"no answer in {self._timeout} s") from None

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
            raise StoreUnavailable("The reply is not in Redis's protocol.")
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
