"""DatabaseCache's table, changed by single statements that compare and swap."""

from __future__ import annotations

import asyncio
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import Any

from django.db import IntegrityError, InterfaceError, InternalError, OperationalError, connections, transaction
from django.utils import timezone

from ..engine.errors import StoreUnavailable
from ..engine.records import Answer
from .cas import PATIENCE, Call, CasNode, Contended, from_hex
from .workers import Workers

SWEEP_SECONDS = 60
SWEEP_ROWS = 200

# Django gives all of these one exception class.
_CONTENTION = re.compile(r"is locked|deadlock|could not serialize|lock wait", re.IGNORECASE)
_MISCONFIGURED = re.compile(r"no such table|authentication failed|no password|access denied|does not exist", re.I)


class DatabaseNode(CasNode):
    def __init__(self, alias: str, table: str, timeout: float) -> None:
        super().__init__(f"database {alias}, table {table}", timeout)
        self.alias = alias
        self._table = table
        self._sweep_at = 0.0
        # Their connections are outside the request's transaction, so a rollback undoes no charge.
        self._workers = Workers(self._own_connection)

    @contextmanager
    def _own_connection(self) -> Iterator[None]:
        connection = connections[self.alias]
        # Outside any pool, which the very requests that wait for this thread may have emptied.
        options = {key: value for key, value in connection.settings_dict["OPTIONS"].items() if key != "pool"}
        if connection.vendor == "postgresql":  # so that a silent server does not keep this thread for long
            options = {"connect_timeout": 3, "tcp_user_timeout": 3000, **options}
        connection.settings_dict = {**connection.settings_dict, "OPTIONS": options}
        try:
            yield
        finally:
            connection.close()

    def call(self, argument: Call) -> Answer:
        connection = connections[self.alias]
        # A second connection would wait for the locks of the first: on SQLite, and in a TestCase.
        if connection.vendor == "sqlite" or any(getattr(b, "_from_testcase", 0) for b in connection.atomic_blocks):
            return super().call(argument)
        return self._in_worker(argument)

    async def acall(self, argument: Call) -> Answer:
        return await asyncio.to_thread(self._in_worker, argument)

    def _in_worker(self, argument: Call) -> Answer:
        # SQLite has no server to hang; a long wait there is contention.
        timeout = 10 * max(PATIENCE, self._timeout) if connections[self.alias].vendor == "sqlite" else self._timeout
        return self._workers.run(lambda: CasNode.call(self, argument), timeout)

    def read(self, name: str) -> tuple[bytes | None, Any]:
        rows, _ = self._execute("SELECT {value} FROM {table} WHERE {key} = %s", [name], repeatable=True)
        return (from_hex(rows[0][0]), rows[0][0]) if rows else (None, None)

    def write(self, name: str, data: bytes, token: Any, seconds: int) -> bool:
        if time.monotonic() > self._sweep_at:
            self._sweep()
        values = [data.hex(), self._time(seconds), name]
        if token is None:
            self._execute("INSERT INTO {table} ({value}, {expires}, {key}) VALUES (%s, %s, %s)", values)
            return True
        update = "UPDATE {table} SET {value} = %s, {expires} = %s WHERE {key} = %s AND {value} = %s"
        return self._execute(update, [*values, token])[1] == 1

    def delete(self, name: str) -> None:
        self._execute("DELETE FROM {table} WHERE {key} = %s", [name], repeatable=True)

    def _sweep(self) -> None:
        """Django removes expired rows only when the application itself writes to the cache."""
        now = self._time(0)
        rows, _ = self._execute(f"SELECT {{key}} FROM {{table}} WHERE {{expires}} < %s LIMIT {SWEEP_ROWS}", [now])
        self._sweep_at = time.monotonic() + (SWEEP_SECONDS if len(rows) < SWEEP_ROWS else 0)
        if rows:
            marks = ", ".join(["%s"] * len(rows))
            delete = f"DELETE FROM {{table}} WHERE {{expires}} < %s AND {{key}} IN ({marks})"
            self._execute(delete, [now, *(key for (key,) in rows)])

    def _time(self, seconds: int) -> Any:
        moment = timezone.now().replace(microsecond=0) + timedelta(seconds=seconds)
        return connections[self.alias].ops.adapt_datetimefield_value(moment)

    def _execute(self, sql: str, params: list[Any], repeatable: bool = False) -> tuple[Sequence[Any], int]:
        connection = connections[self.alias]
        quote = connection.ops.quote_name
        names = {"table": self._table, "key": "cache_key", "value": "value", "expires": "expires"}
        statement = sql.format_map({field: quote(name) for field, name in names.items()})
        was_open = connection.connection is not None
        try:
            savepoint = transaction.atomic(self.alias) if connection.in_atomic_block else nullcontext()
            with savepoint, connection.cursor() as cursor:
                cursor.execute(statement, params)
                self._workers.progressed()
                return cursor.fetchall() if cursor.description else (), cursor.rowcount
        except IntegrityError:
            raise Contended from None
        except (OperationalError, InterfaceError, InternalError) as error:
            if _CONTENTION.search(str(error)):
                raise Contended from None
            # Of the internal errors, only that of a demoted primary will pass.
            if _MISCONFIGURED.search(str(error)) or (type(error) is InternalError and "read-only" not in str(error)):
                raise
            if not connection.in_atomic_block:
                connection.close()
                if repeatable and was_open:  # it may have been closed while idle
                    return self._execute(sql, params)
            raise StoreUnavailable(f"{type(error).__name__}: {str(error).partition(chr(10))[0]}") from error
