"""DatabaseCache's table, changed by single statements that compare and swap."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from typing import NamedTuple

from django.db import Error, IntegrityError, connections, transaction
from django.utils import timezone

from ..engine.records import Answer, Entry
from .base import MakeKey
from .cas import PATIENCE, Call, CasNode, CasStore, Contended, from_hex
from .outages.classify import is_contention, is_outage, to_raise
from .remote import Place
from .runtime import tenants
from .runtime.database_connections import OwnConnections

SWEEP_SECONDS = 60
SWEEP_ROWS = 200


class _Result(NamedTuple):
    rows: Sequence[Sequence[str]]
    changed: int


class DatabaseStore(CasStore):
    """A router may choose the database for each call, and django-tenants the schema. A name tells all three."""

    def __init__(self, choose: Callable[[], str], table: str, make_key: MakeKey, timeout: float) -> None:
        node = DatabaseNode(choose(), table, timeout)
        super().__init__([node], make_key)
        self._choose = choose
        self._table = table
        self._timeout = timeout
        self._by_alias = {node.alias: node}

    def name(self, entry: Entry) -> str:
        entry.schema = schema = tenants.schema_of(alias := self._choose())
        return f"{alias}\0{schema.name if schema else ''}\0{super().name(entry)}"

    def locate(self, name: str) -> Place:
        alias = name.partition("\0")[0]
        if alias not in self._by_alias:
            self._by_alias.setdefault(alias, DatabaseNode(alias, self._table, self._timeout))
        return self._by_alias[alias].place()


def _parts(name: str) -> tuple[str, str]:
    """Which table, and which key in it."""
    table, _, key = name.rpartition("\0")
    return table, key


class DatabaseNode(CasNode):
    def __init__(self, alias: str, table: str, timeout: float) -> None:
        super().__init__(f"database {alias}, table {table}", timeout)
        self.alias = alias
        self._table = table
        self._sweep_at: dict[str, float] = {}
        self._connections = OwnConnections(alias, timeout, sqlite_timeout=10 * max(PATIENCE, timeout))

    def call(self, argument: Call) -> Answer:
        return self._connections.run(partial(super().call, argument), argument.entry.schema)

    async def acall(self, argument: Call) -> Answer:
        return await self._connections.arun(partial(super().call, argument), argument.entry.schema)

    def read(self, name: str) -> tuple[bytes | None, object]:
        rows = self._execute("SELECT {value} FROM {table} WHERE {key} = %s", [_parts(name)[1]], repeatable=True).rows
        return (from_hex(rows[0][0]), rows[0][0]) if rows else (None, None)

    def write(self, name: str, data: bytes, token: object, seconds: int) -> bool:
        table, key = _parts(name)
        if time.monotonic() > self._sweep_at.get(table, 0):
            self._sweep(table)
        values = [data.hex(), self._time(seconds), key]
        if token is None:
            self._execute("INSERT INTO {table} ({value}, {expires}, {key}) VALUES (%s, %s, %s)", values)
            return True
        update = "UPDATE {table} SET {value} = %s, {expires} = %s WHERE {key} = %s AND {value} = %s"
        return self._execute(update, [*values, str(token)]).changed == 1

    def delete(self, name: str) -> None:
        self._execute("DELETE FROM {table} WHERE {key} = %s", [_parts(name)[1]], repeatable=True)

    def _sweep(self, table: str) -> None:
        """Django removes expired rows only when the application itself writes to the cache."""
        now = self._time(0)
        rows, _ = self._execute(f"SELECT {{key}} FROM {{table}} WHERE {{expires}} < %s LIMIT {SWEEP_ROWS}", [now])
        self._sweep_at[table] = time.monotonic() + (SWEEP_SECONDS if len(rows) < SWEEP_ROWS else 0)
        if rows:
            marks = ", ".join(["%s"] * len(rows))
            delete = f"DELETE FROM {{table}} WHERE {{expires}} < %s AND {{key}} IN ({marks})"
            self._execute(delete, [now, *(key for (key,) in rows)])

    def _time(self, seconds: int) -> str | None:
        moment = timezone.now().replace(microsecond=0) + timedelta(seconds=seconds)
        return connections[self.alias].ops.adapt_datetimefield_value(moment)

    def _execute(self, sql: str, params: Sequence[str | None], repeatable: bool = False) -> _Result:
        connection = connections[self.alias]
        quote = connection.ops.quote_name
        names = {"table": self._table, "key": "cache_key", "value": "value", "expires": "expires"}
        statement = sql.format_map({field: quote(name) for field, name in names.items()})
        was_open = connection.connection is not None
        try:
            if not was_open:
                self._connections.connect()
            savepoint = transaction.atomic(self.alias) if connection.in_atomic_block else nullcontext()
            # Some versions of django-tenants set the search path on the bare driver, and let its errors through.
            with connection.wrap_database_errors, savepoint, connection.cursor() as cursor:
                cursor.execute(statement, params)
                self._connections.progressed()
                return _Result(cursor.fetchall() if cursor.description else (), cursor.rowcount)
        except Error as error:
            if isinstance(error, IntegrityError) or is_contention(error):
                raise Contended from None
            if not is_outage(error):
                raise
            if not connection.in_atomic_block:
                connection.close()
                if repeatable and was_open:  # it may have been closed while idle
                    return self._execute(sql, params)
            raise to_raise(error) from error
