"""Holds the timeout over two steps of connecting that the driver's does not cover: name lookup, and credentials."""

from __future__ import annotations

import asyncio
import re
import socket
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from functools import partial
from time import monotonic
from types import SimpleNamespace
from typing import Any, TypeVar

from ...engine.errors import StoreUnavailable
from ..runtime.pool import Idle
from ..runtime.workers import Workers
from .driver import Settings, driver_of

T = TypeVar("T")

MAX_THREADS = 64
LATE_SECONDS = 10.0  # for which a result that came too late is kept

_HOST_NAME = re.compile(r"[^:]*[a-zA-Z][^:]*")


class Connector:
    """Runs each step in a thread. A result that comes too late serves the next try, so that the outage ends.

    The driver has no public place for the lookup, so we override the method that opens its socket.
    """

    def __init__(self, connection_class: type, settings: Settings, timeout: float) -> None:
        self._driver = driver_of(connection_class)
        self._provider = settings.get("credential_provider")
        self._timeout = timeout
        self._workers = Workers(nullcontext, MAX_THREADS)
        self._late: dict[Hashable, Idle[tuple[object, float]]] = {}

        def connect(connection: Any) -> object:
            open_socket = partial(plain._connect, connection)  # noqa: SLF001
            if not _HOST_NAME.fullmatch(connection.host or ""):
                return open_socket()
            # Made anew here, since gevent ties a socket to the thread that made it.
            opened = socket.socket(fileno=self._run((connection.host, connection.port), open_socket).detach())
            opened.settimeout(timeout)
            return opened

        # A sync connection is made of this class, with these settings over its own. TLS comes before our method in
        # the order of bases, so the time that it takes to load certificates is not held against the server.
        plain = self._driver.Connection
        timed = type("Connection", (plain,), {"_connect": connect})
        self.sync_class = timed if connection_class is plain else connection_class
        if plain in connection_class.__mro__[1:]:
            self.sync_class = type(connection_class.__name__, (connection_class, timed), {})
        provider = SimpleNamespace(get_credentials=partial(self._run, "login", self._credentials))
        self.sync_settings = {"credential_provider": provider} if self._provider else {}

    async def prepare(self, connection: Any) -> None:
        """Take both steps for an async connection that is about to connect."""
        if self._provider:
            with self._step("login", self._credentials) as future:
                connection.username, connection.password = (None, *await asyncio.wrap_future(future))[-2:]
        if _HOST_NAME.fullmatch(host := getattr(connection, "host", None) or ""):
            try:
                arguments = connection._connection_arguments()  # noqa: SLF001
            except OSError:
                return  # a bad TLS file, which the driver will meet again and report
            tls = {"ssl": arguments["ssl"], "server_hostname": host} if "ssl" in arguments else {}
            with self._step("tcp", partial(socket.create_connection, (host, connection.port), self._timeout)) as future:
                opened = await asyncio.wrap_future(future)
            connection._connection_arguments = lambda: {"sock": opened, **tls}  # noqa: SLF001

    def _credentials(self) -> tuple[str, ...]:
        assert self._provider
        try:
            return tuple(self._provider.get_credentials())
        except Exception as error:  # its class only, since its words may hold a token
            raise self._driver.ConnectionError(f"the credential_provider raised {type(error).__name__}") from error

    def _run(self, key: Hashable, step: Callable[[], T]) -> T:
        try:
            with self._step(key, step) as future:
                return self._workers.wait(future, self._timeout)
        except StoreUnavailable:  # as the driver's own error, so that it tries the next sentinel or seed
            raise self._driver.TimeoutError(f"connecting took more than {self._timeout} s") from None

    @contextmanager
    def _step(self, key: Hashable, step: Callable[[], T]) -> Iterator[Future[T]]:
        late = self._late.get(key) or self._late.setdefault(key, Idle(lambda: (None, 0.0), _close))

        def job() -> Any:
            kept, was_kept = late.take()
            if was_kept and monotonic() - kept[1] < LATE_SECONDS:
                return kept[0]
            _close(kept)
            late.drop_all()
            return step()

        def keep(future: Future[T]) -> None:
            if not future.cancelled() and not future.exception():
                late.give((future.result(), monotonic()))

        future = self._workers.submit(job)
        try:
            yield future
        except BaseException:
            future.add_done_callback(keep)
            raise


def _close(kept: tuple[object, float]) -> None:
    if hasattr(kept[0], "close"):  # a socket
        kept[0].close()
