"""The store operation as one script call, on a lone server or behind Sentinel."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

from ...engine.errors import StoreUnavailable
from ...engine.records import CHARGE, Entry, Group, Mode
from ..base import Answers, name_of, tagged_name_of
from ..io import Steps
from ..remote import Node, Place, Remote
from .script import command, unpack
from .server import Command, Server, error_code

# Error replies that mean "not now". Any other is a bug or a fault of set-up, and is raised.
_OUTAGES = {"BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY"}

ASK_SECONDS = 1.0
SILENT_SECONDS = 10.0  # before asking again, after no sentinel answered


class RedisNode(Node):
    def __init__(self, server: Server, label: str | None = None) -> None:
        super().__init__(label or server.label)
        self.server = server
        self._shebang = True

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        reply = yield from self._evaluate(self.server, mode, groups, now)
        return self._answers(reply, mode, groups)

    def charge(self, groups: Sequence[Group], now: int | None) -> Answers | None:
        reply = self.server.call([command(CHARGE, groups, now, self._shebang)])
        if type(reply) is bytes:
            return unpack(reply, CHARGE, groups)
        return None if error_code(reply) == "NOSCRIPT" else self._answers(reply, CHARGE, groups)

    def _evaluate(
        self,
        server: Server,
        mode: Mode,
        groups: Sequence[Group],
        now: int | None,
        *first: Command,
    ) -> Steps[Any]:
        """Send the script. It is sent again only after a reply that says it did not run."""
        reply = yield server, [*first, command(mode, groups, now, self._shebang)]
        if type(reply) is not bytes and error_code(reply) == "NOSCRIPT":
            reply = yield server, [*first, command(mode, groups, now, self._shebang, by_hash=False)]
            if type(reply) is not bytes and "unexpected symbol near '#'" in str(reply):  # before Redis 7
                self._shebang = False
                reply = yield server, [*first, command(mode, groups, now, False, by_hash=False)]
        return reply

    def _answers(self, reply: Any, mode: Mode, groups: Sequence[Group]) -> Answers:
        if type(reply) is bytes:
            return unpack(reply, mode, groups)
        # Before Redis 7 the code is inside a script error: "... -OOM command not allowed".
        if error_code(reply) in _OUTAGES or any(f" -{code} " in str(reply) for code in _OUTAGES):
            raise StoreUnavailable(f"{type(reply).__name__}: {reply}") from reply
        raise reply


class SentinelNode(RedisNode):
    """Asks the sentinels for the primary every second, and after every failure.

    A primary that has been replaced goes on taking writes until it is told, so errors alone are not enough.
    """

    def __init__(self, template: Server, sentinels: list[Server], service: str) -> None:
        super().__init__(template, f"redis+sentinel://{service}")
        self._sentinels = sentinels
        self._service = service
        self._address: tuple[str, int] | None = None
        self._ask_at = 0.0

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        try:
            for _ in range(2):
                if time.monotonic() >= self._ask_at:
                    yield from self._discover()
                reply = yield from self._evaluate(self.server, mode, groups, now)
                if type(reply) is bytes or error_code(reply) != "READONLY":
                    break
                self._ask_at = 0.0
            return self._answers(reply, mode, groups)
        except StoreUnavailable:
            self._ask_at = 0.0
            raise

    def charge(self, groups: Sequence[Group], now: int | None) -> None:
        return None  # any call may have to ask a sentinel first

    def _discover(self) -> Steps[None]:
        if self._ask_at:  # a routine check, which one request can make for all
            self._ask_at = time.monotonic() + SILENT_SECONDS
        answered = False
        for sentinel in self._sentinels:
            try:
                reply = yield sentinel, [(b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", self._service)]
            except StoreUnavailable:
                self._sentinels = sorted(self._sentinels, key=lambda other: other is sentinel)
                continue
            if isinstance(reply, Exception):
                raise reply
            answered = True
            if reply:
                address = reply[0].decode(), int(reply[1])
                if address != self._address:
                    self.server, self._address = self.server.at(*address), address
                self._ask_at = time.monotonic() + ASK_SECONDS
                return
        if self._address:  # the last known primary may well be fine
            self._ask_at = time.monotonic() + SILENT_SECONDS
        elif answered:
            raise LookupError(f"No sentinel knows a service named {self._service!r}.")
        else:
            raise StoreUnavailable("no sentinel answers")


class RedisStore(Remote):
    only_node: RedisNode

    def __init__(self, node: RedisNode, make_key: Callable[[str], str]) -> None:
        super().__init__(node.breaker.label)
        self.only_node = node
        self._place = Place(node, None)
        self._make_key = make_key

    def name(self, entry: Entry) -> str:
        return self._make_key(name_of(entry))

    def locate(self, name: str) -> Place:
        return self._place


class ShardedStore(Remote):
    """Independent servers, chosen by the cache's own hash ring."""

    def __init__(self, nodes: dict[str, RedisNode], pick: Callable[[str], str], make_key: Callable[[str], str]) -> None:
        super().__init__(", ".join(node.breaker.label for node in nodes.values()))
        self._nodes = nodes
        self._pick = pick
        self._make_key = make_key

    def name(self, entry: Entry) -> str:
        return self._make_key(tagged_name_of(entry))

    def locate(self, name: str) -> Place:
        return Place(self._nodes[self._pick(name)], None)
