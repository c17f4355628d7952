"""The primary that the driver's Sentinel client names."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

from ...engine.errors import StoreUnavailable
from ...engine.records import Group
from ..base import Answers
from ..runtime.io import BLOCKING, Steps
from .direct import DirectServer
from .driver import Command
from .faults import Fault, fault_of, redis_outages
from .node import RedisNode
from .server import Message

ASK_SECONDS = 1.0
SILENT_SECONDS = 10.0  # before asking again, after the sentinels kept a request waiting in vain


class SentinelNode(RedisNode):
    """Asks for the primary every second, and after every failure.

    The driver's pool asks only when it connects, but a replaced primary goes on taking writes until it is told.
    """

    server: DirectServer

    def __init__(self, template: DirectServer, sentinels: Sequence[DirectServer], service: str) -> None:
        super().__init__(template, template.timeout, f"redis+sentinel://{service}")
        self._sentinel = template.driver.Sentinel([])
        self._sentinel.sentinels = [template.driver.Redis(connection_pool=server.pool()) for server in sentinels]
        self._service = service
        self._found = False
        self._ask_at = 0.0

    def charge(self, groups: Sequence[Group], now: int | None) -> Answers | None:
        return super().charge(groups, now) if monotonic() < self._ask_at else None

    def send(self, name: str, command: Command) -> Steps[object]:
        if self.breaker.failures or monotonic() >= self._ask_at:
            yield BLOCKING, self._discover
        reply = yield self.server, Message(name, command)
        if fault_of(reply) is Fault.READ_ONLY:
            yield BLOCKING, self._discover
            reply = yield self.server, Message(name, command)
        return reply

    def _discover(self) -> None:
        started = monotonic()
        if self._found:  # one request can ask for all
            self._ask_at = started + SILENT_SECONDS
        try:
            address = self._primary()
        except StoreUnavailable:
            if not self._found:
                raise self._why_not_found() from None
            if monotonic() - started >= self.server.timeout:
                return  # the last known primary may well be fine
        else:
            if not self._found or address != self.server.address:
                self.server, self._found = self.server.at(*address), True
        self._ask_at = monotonic() + ASK_SECONDS

    def _primary(self) -> tuple[str, int]:
        # The driver puts first a sentinel that sees a healthy primary, but goes by a list that names
        # the old one until a failover is over.
        with redis_outages():
            self._sentinel.discover_master(self._service)
            first = self._sentinel.sentinels[0]
            host, port = first.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service)
        return host.decode(), int(port)

    def _why_not_found(self) -> Exception:
        """The driver has one error for an outage, a wrong password and a wrong name."""
        known = []
        for sentinel in self._sentinel.sentinels:
            with suppress(StoreUnavailable), redis_outages():
                known.append(self._service in sentinel.sentinel_masters())
        if known and not any(known):
            return LookupError(f"No sentinel knows a service named {self._service!r}.")
        return StoreUnavailable("no sentinel names a primary")
