"""Database connections of our own: outside the request's transaction, so that a rollback undoes no charge."""

from __future__ import annotations

import asyncio
import contextvars
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from django.db import connections

from . import tenants
from .workers import Workers

T = TypeVar("T")

KEEP_SECONDS = 3600.0  # an idle connection that was slow to open

# So that a silent server does not keep a thread for long. The project's own options win.
_TIMEOUTS = {
    "postgresql": {"connect_timeout": 10, "tcp_user_timeout": 3000},
    "mysql": {"connect_timeout": 10, "read_timeout": 10, "write_timeout": 10},
}


def leave_the_pool(alias: str) -> None:
    """Make this thread connect by itself. The very requests that wait for it may have emptied the project's pool."""
    connection = connections[alias]
    options = {key: value for key, value in connection.settings_dict["OPTIONS"].items() if key != "pool"}
    options = {**_TIMEOUTS.get(connection.vendor, {}), **options}
    connection.settings_dict = {**connection.settings_dict, "OPTIONS": options}


class OwnConnections:
    """Runs jobs that use `connections[alias]` in a few threads, each with its own connection."""

    def __init__(self, alias: str, timeout: float, sqlite_timeout: float) -> None:
        self._alias = alias
        self._timeout = timeout
        self._sqlite_timeout = sqlite_timeout  # SQLite has no server to hang; a long wait there is contention
        self._workers = Workers(self._thread_connection)
        self.progressed = self._workers.progressed

    def run(self, job: Callable[[], T], schema: tenants.Schema | None = None) -> T:
        """In `schema`, or else in this thread's. Raises StoreUnavailable if the database is silent for the timeout."""
        connection = connections[self._alias]
        # A second connection would wait for the locks of the first: on SQLite, and in a TestCase.
        if connection.vendor == "sqlite" or any(getattr(b, "_from_testcase", 0) for b in connection.atomic_blocks):
            return job()
        return self._in_worker(job, schema or tenants.schema_of(self._alias))

    async def arun(self, job: Callable[[], T], schema: tenants.Schema | None) -> T:
        return await asyncio.to_thread(self._in_worker, job, schema)

    def connect(self) -> None:
        connection, started = connections[self._alias], time.monotonic()
        connection.ensure_connection()
        self.progressed()
        # Otherwise the next call would time out while connecting, and the next. But a test database is to be dropped.
        name, test = connection.settings_dict["NAME"], connection.settings_dict["TEST"]
        if time.monotonic() - started > self._timeout / 2 and not str(name).startswith(test["NAME"] or "test_"):
            self._workers.idle_seconds = KEEP_SECONDS

    def _in_worker(self, job: Callable[[], T], schema: tenants.Schema | None) -> T:
        def in_schema() -> T:
            tenants.enter(self._alias, schema)
            return job()

        timeout = self._sqlite_timeout if connections[self._alias].vendor == "sqlite" else self._timeout
        context = contextvars.copy_context()  # where other libraries keep their tenant
        return self._workers.run(lambda: context.run(in_schema), timeout)

    @contextmanager
    def _thread_connection(self) -> Iterator[None]:
        leave_the_pool(self._alias)
        # Before the thread takes a job, which one that is connected could do sooner.
        with suppress(Exception):  # the first job meets it again, and reports it
            self.connect()
        try:
            yield
        finally:
            connections[self._alias].close()
