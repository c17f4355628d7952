"""Redis Cluster: a map of slots to primaries, each with its own breaker.

The driver's cluster client re-sends after timeouts and fails as a whole, so it is not used.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module

from ...engine.errors import StoreUnavailable
from ...engine.records import Entry, Group, Mode
from ..base import Answers, tagged_name_of
from ..io import SLEEP, Steps
from ..remote import Moved, Node, Place, Remote
from .node import RedisNode
from .server import Server, error_code

SLOTS = 16384


class ClusterStore(Remote):
    def __init__(self, seeds: list[Server], make_key: Callable[[str], str]) -> None:
        super().__init__(seeds[0].label.replace("redis:", "redis+cluster:"))
        self._make_key = make_key
        self._key_slot = import_module(f"{seeds[0].driver.__name__}.crc").key_slot
        self._informants = seeds
        self._nodes: dict[tuple[str, int], ClusterNode] = {}
        self._unmapped = _Unmapped(self)
        self._owners: list[Node] = [self._unmapped] * SLOTS

    def name(self, entry: Entry) -> str:
        return self._make_key(tagged_name_of(entry))

    def locate(self, name: str) -> Place:
        slot = self._key_slot(name.encode())
        return Place(self._owners[slot], slot)

    def node_at(self, host: str, port: int) -> ClusterNode:
        if (host, port) not in self._nodes:
            self._nodes.setdefault((host, port), ClusterNode(self, self._informants[0].at(host, port)))
        return self._nodes[host, port]

    def demote(self, server: Server) -> None:
        """Ask this server last from now on."""
        self._informants = sorted(self._informants, key=lambda other: other.label == server.label)

    def refresh(self) -> Steps[None]:
        for server in self._informants:
            try:
                ranges = yield server, [(b"CLUSTER", b"SLOTS")]
            except StoreUnavailable:
                self.demote(server)
                continue
            if isinstance(ranges, Exception):
                raise ranges
            owners: list[Node] = [self._unmapped] * SLOTS
            for low, high, *members in ranges:
                nodes = [self.node_at(host.decode() if host else server.host, port) for host, port, *_ in members]
                owners[low : high + 1] = [nodes[0]] * (high + 1 - low)
            self._owners = owners
            known = {informant.label for informant in self._informants}
            new = [node.server for node in list(self._nodes.values()) if node.server.label not in known]
            self._informants = new + self._informants
            return
        raise StoreUnavailable("no cluster node answers")


class _Unmapped(Node):
    """Stands for the owner of a slot until the map says who that is."""

    def __init__(self, cluster: ClusterStore) -> None:
        super().__init__(cluster.label)
        self._cluster = cluster

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        yield from self._cluster.refresh()
        if self._cluster.locate(groups[0].entries[0].name).node is self:
            raise StoreUnavailable("a slot has no primary")
        raise Moved


class ClusterNode(RedisNode):
    def __init__(self, cluster: ClusterStore, server: Server) -> None:
        super().__init__(server)
        self._cluster = cluster

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        cluster = self._cluster
        if self.breaker.failures:  # a replica may have taken over
            cluster.demote(self.server)
            yield from cluster.refresh()
            if cluster.locate(groups[0].entries[0].name).node is not self:
                raise Moved
        reply = yield from self._evaluate(self.server, mode, groups, now)
        if type(reply) is not bytes and error_code(reply) == "ASK":  # the slot is on its way there
            host, _, port = str(reply).split()[-1].rpartition(":")
            target = cluster.node_at(host or self.server.host, int(port)).server
            reply = yield from self._evaluate(target, mode, groups, now, (b"ASKING",))
        if type(reply) is not bytes and error_code(reply) in ("MOVED", "TRYAGAIN"):
            yield from cluster.refresh()
            if cluster.locate(groups[0].entries[0].name).node is self:  # the move is not over, or not yet known to all
                yield SLEEP, 0.02
            raise Moved
        return self._answers(reply, mode, groups)
