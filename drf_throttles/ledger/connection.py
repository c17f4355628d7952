"""Running the ledger's statements outside the request's transaction, each at most once."""

from __future__ import annotations

import logging
import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from django.db import DatabaseError, InterfaceError, connections

from ..engine.errors import StoreUnavailable
from ..stores.outages.breaker import FAILURES_TO_OPEN, Breaker
from ..stores.outages.classify import is_contention, is_outage
from ..stores.runtime.database_connections import OwnConnections
from .tables import Conflict, Tables

T = TypeVar("T")

MAX_PAUSE = 0.005  # seconds between two tries

logger = logging.getLogger("drf_throttles")


class Database:
    """One database that holds a ledger."""

    def __init__(self, alias: str, timeout: float) -> None:
        self.tables = Tables(alias)
        self.breaker = Breaker(f"ledger in database {alias}")
        self._alias = alias
        self._timeout = timeout
        self._connections = OwnConnections(alias, timeout, sqlite_timeout=timeout)

    def run(self, job: Callable[[], T], insist: bool = False, if_late: Callable[[T], object] | None = None) -> T:
        """The job's result, or StoreUnavailable.

        A database that keeps failing is tried only now and then, unless the caller insists. `if_late` gets the result
        of a job that succeeds after its caller has given up.
        """
        breaker = self.breaker
        failures, recoveries = breaker.failures, breaker.recoveries
        is_probe = failures >= FAILURES_TO_OPEN and not insist
        if is_probe and not breaker.start_probe():
            raise StoreUnavailable(f"{breaker.label} is down")
        try:
            result = self._wait_for(job, if_late)
        except StoreUnavailable as outage:
            breaker.failed(outage, recoveries)
            raise
        finally:
            if is_probe:
                breaker.end_probe()
        if failures:
            breaker.recovered()
        return result

    def probe(self) -> None:
        """Raises unless the ledger's tables can be read now."""
        self.run(lambda: self.tables.credits(""), insist=True)

    def _wait_for(self, job: Callable[[], T], if_late: Callable[[T], object] | None) -> T:
        results: list[T] = []
        first = threading.Lock()  # taken by the job when it is done, or by the caller when it gives up

        def work() -> None:
            results.append(self._attempt(job))
            if not first.acquire(blocking=False) and if_late:
                try:
                    self._attempt(lambda: if_late(results[0]))
                except StoreUnavailable:
                    logger.exception("The ledger kept a charge that came too late for its request.")

        try:
            self._connections.run(work)
        except StoreUnavailable:
            if first.acquire(blocking=False):
                raise
        return results[0]

    def _attempt(self, job: Callable[[], T]) -> T:
        """Only a write that the database says it has rolled back is tried again. After any other error it may stand."""
        connection, deadline = connections[self._alias], time.monotonic() + self._timeout
        while True:
            try:
                if connection.connection is None:
                    self._connections.connect()
                result = job()
            except (Conflict, DatabaseError, InterfaceError) as error:
                if isinstance(error, Conflict) or is_contention(error):
                    if time.monotonic() < deadline:
                        time.sleep(random.uniform(0, MAX_PAUSE))
                        continue
                elif not is_outage(error):
                    raise
                elif not connection.in_atomic_block:
                    connection.close()
                raise StoreUnavailable(type(error).__name__) from error
            self._connections.progressed()
            return result
