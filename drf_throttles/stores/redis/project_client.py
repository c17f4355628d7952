"""A server reached through the project's own client."""

from __future__ import annotations

import contextvars
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from time import monotonic, sleep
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


class ClientThreads:
    """Runs the project's code in other threads, since it connects under its own timeouts or none."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.workers = Workers(nullcontext)

    def run(self, job: Callable[[], T]) -> T:
        context = contextvars.copy_context()

        def in_thread() -> T:
            with redis_outages():
                result = context.run(job)
            self.workers.progressed()
            return result

        return self.workers.run(in_thread, self.timeout)


class ProjectClientServer(Server):
    """Borrows a connection from the client's pool, since the client itself may send a command twice."""

    def __init__(self, label: str, client_for: Callable[[str], Client], timeout: float) -> None:
        self.label = label
        self._client_for = client_for
        self._threads = ClientThreads(timeout)
        self._last_used: weakref.WeakKeyDictionary[Connection, float] = weakref.WeakKeyDictionary()
        self._has_failed = False  # if so, a connection that is not in `_last_used` is opened anew

    def retire_connections(self) -> None:
        self._last_used, self._has_failed = weakref.WeakKeyDictionary(), True

    def call(self, argument: Message) -> object:
        with redis_outages():
            client = self._client_for(argument.name)  # in the caller's thread, which knows the tenant
        try:
            if lends(client):
                return self._threads.run(lambda: self._send_on_pool(client.connection_pool, argument.command))
            return self._threads.run(lambda: execute(client, argument.command))
        except StoreUnavailable:
            self.retire_connections()
            raise

    def _send_on_pool(self, pool: Pool, command: Command) -> object:
        connection, last_used = self._borrow(pool), self._last_used
        max_idle = getattr(connection, "health_check_interval", 0) or 0
        try:
            since = last_used.get(connection)
            if (self._has_failed or max_idle) if since is None else 0 < max_idle < monotonic() - since:
                connection.disconnect()
                connection.connect()
            last_used[connection] = monotonic()
            connection.send_command(*command, check_health=False)
            # The second look is for a reply that came while another thread kept the GIL.
            if not connection.can_read(self._threads.timeout) and not connection.can_read():
                raise StoreUnavailable(f"no answer in {self._threads.timeout} s")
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
        deadline = monotonic() + 10 * self._threads.timeout
        while True:
            try:
                return pool.get_connection(*_command_name(type(pool)))
            except driver_of(type(pool)).ConnectionError as error:
                if "Too many connections" not in str(error) or monotonic() > deadline:
                    raise
            self._threads.workers.progressed()
            sleep(POOL_PAUSE)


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
