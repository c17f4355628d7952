"""A server reached through the project's own client."""

from __future__ import annotations

import contextvars
import time
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import TypeVar

from ...engine.errors import StoreUnavailable
from ...engine.signatures import signature_of
from ..outages.classify import kinds_of
from ..runtime.workers import Workers
from .driver import Client, Command, Connection, Pool, driver_of
from .faults import redis_outages
from .server import Message, Server

T = TypeVar("T")

POOL_PAUSE = 0.002


class Errands:
    """Runs the project's code in other threads, since it connects under its own timeouts or none."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.workers = Workers(nullcontext)

    def run(self, job: Callable[[], T]) -> T:
        context = contextvars.copy_context()

        def errand() -> T:
            with redis_outages():
                result = context.run(job)
            self.workers.progressed()
            return result

        return self.workers.run(errand, self.timeout)


class BorrowedServer(Server):
    """Borrows a connection from the client's pool, since the client itself may send a command twice."""

    def __init__(self, label: str, client_for: Callable[[str], Client], timeout: float) -> None:
        self.label = label
        self._client_for = client_for
        self._errands = Errands(timeout)
        self._trusted: weakref.WeakSet[Connection] | None = None  # None: all of them

    def distrust(self) -> None:
        self._trusted = weakref.WeakSet()

    def call(self, argument: Message) -> object:
        with redis_outages():
            client = self._client_for(argument.name)  # in the caller's thread, which knows the tenant
        try:
            if lends(client):
                return self._errands.run(lambda: self._on_a_loan(client.connection_pool, argument.command))
            return self._errands.run(lambda: execute(client, argument.command))
        except StoreUnavailable:
            self.distrust()
            raise

    def _on_a_loan(self, pool: Pool, command: Command) -> object:
        connection, trusted = self._borrow(pool), self._trusted
        try:
            if trusted is not None and connection not in trusted:
                connection.disconnect()
                connection.connect()
                trusted.add(connection)
            connection.send_command(*command, check_health=False)
            # The second look is for a reply that came while another thread kept the GIL.
            if not connection.can_read(self._errands.timeout) and not connection.can_read():
                raise StoreUnavailable(f"no answer in {self._errands.timeout} s")
            return connection.read_response(disable_decoding=True)
        except BaseException as error:
            if "ResponseError" in kinds_of(error):
                return error.with_traceback(None)
            connection.disconnect()
            raise
        finally:
            pool.release(connection)

    def _borrow(self, pool: Pool) -> Connection:
        """Waiting for a full pool is no outage, unless it stays full for many timeouts."""
        deadline = time.monotonic() + 10 * self._errands.timeout
        while True:
            try:
                return pool.get_connection(*_command_name(type(pool)))
            except driver_of(type(pool)).ConnectionError as error:
                if "Too many connections" not in str(error) or time.monotonic() > deadline:
                    raise
            self._errands.workers.progressed()
            time.sleep(POOL_PAUSE)


def lends(client: Client) -> bool:
    """Whether a connection from its pool does all that the client would. Not so if it sends in a way of its own."""
    method = getattr(client.execute_command, "__func__", None)
    return method is driver_of(type(client)).Redis.execute_command


def execute(client: Client, command: Command, **options: object) -> object:
    try:
        return client.execute_command(*command, NEVER_DECODE=True, **options)
    except Exception as error:
        if not kinds_of(error) & {"ResponseError", "ClusterError", "NotImplementedError"}:
            raise
        return error.with_traceback(None)


@cache
def _command_name(pool_class: type[Pool]) -> tuple[str, ...]:
    """Older drivers require one, and newer ones warn of it."""
    for cls in pool_class.__mro__:
        if method := vars(cls).get("get_connection"):
            parameter = signature_of(method).parameters.get("command_name")
            if parameter:
                return ("EVALSHA",) if parameter.default is parameter.empty else ()
    return ()
