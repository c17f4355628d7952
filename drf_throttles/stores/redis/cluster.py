"""Redis Cluster. The driver's client keeps the slot map and follows redirections; each primary has its own breaker."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

from ...engine.errors import StoreUnavailable
from ...engine.records import Group, Mode
from ..base import Answers, MakeKey, tagged_name_of
from ..remote import Moved, Node, Place, Remote
from ..runtime.forks import after_fork
from ..runtime.io import BLOCKING, Steps
from .direct import DirectServer
from .driver import ClusterClient, Command, Member
from .faults import Fault, fault_of, redis_outages
from .node import RedisNode
from .project_client import execute
from .server import Message, Server


class MappedStore(Remote):
    """A store that must connect before it knows where a key lives."""

    def __init__(self, label: str, make_key: MakeKey, timeout: float) -> None:
        super().__init__(label, make_key, tagged_name_of)
        self.timeout = timeout
        self.unmapped = Place(_Unmapped(self), None)
        self._members: dict[tuple[str, int], ClusterNode] = {}
        self._outage: StoreUnavailable | None = None
        self._mapped_at = 0.0
        self._forked()
        after_fork(self._forked)

    @abstractmethod
    def follow(self, name: str, command: Command) -> object:
        """Have the driver send a command, and follow the redirections that it meets."""

    @abstractmethod
    def _map(self, name: str, failed: Server | None) -> None: ...

    @abstractmethod
    def _server_at(self, member: Member) -> Server: ...

    def remap(self, name: str, failed: Server | None = None) -> None:
        """Callers who arrive while the map is being read share the outcome."""
        arrived = monotonic()
        with vars(self).setdefault("_lock", threading.Lock()):  # made on first use, after gevent has patched it
            if self._mapped_at <= arrived:
                try:
                    self._map(name, failed)
                    self._outage = None
                except StoreUnavailable as outage:
                    self._outage = outage
                self._mapped_at = monotonic()
            if self._outage:
                raise StoreUnavailable(*self._outage.args) from self._outage

    def _place_in(self, cluster: ClusterClient, name: str) -> Place:
        with suppress(StoreUnavailable), redis_outages():  # no primary has its slot
            member = cluster.get_node_from_key(name)
            address = member.host, member.port
            if address not in self._members:
                self._members.setdefault(address, ClusterNode(self, self._server_at(member)))
            return self._members[address].place(cluster.keyslot(name))
        return self.unmapped

    def _forked(self) -> None:
        vars(self).pop("_lock", None)


class _Unmapped(Node):
    """Stands for a key's node until the map says which that is."""

    def __init__(self, store: MappedStore) -> None:
        super().__init__(store.label)
        self._store = store

    def apply(self, mode: Mode, groups: Sequence[Group], now: int | None) -> Steps[Answers]:
        name = groups[0].entries[0].name
        yield BLOCKING, lambda: self._store.remap(name)
        if self._store.locate(name).node is self:
            raise StoreUnavailable("no server has this key")
        raise Moved


class ClusterNode(RedisNode):
    def __init__(self, store: MappedStore, server: Server) -> None:
        super().__init__(server, store.timeout)
        self._store = store
        self.tried = True  # the slot map tells where each key is

    def prepare(self, name: str) -> Steps[None]:
        if self.breaker.failures:  # a replica may have taken over
            yield BLOCKING, lambda: self._store.remap(name, self.server)
            if self._store.locate(name).node is not self:
                raise Moved

    def send(self, name: str, command: Command) -> Steps[object]:
        reply = yield self.server, Message(name, command)
        fault = fault_of(reply)
        # Several keys cannot follow a slot that is still moving, so those come back one at a time.
        several = command[0] in ("EVAL", "EVALSHA") and command[2] != 1
        if fault is Fault.MOVED or (fault is Fault.MOVING and not several):
            reply = yield BLOCKING, lambda: self._store.follow(name, command)
        return reply


def send_once(cluster: ClusterClient, name: str, command: Command) -> object:
    """Given a node, every version of the driver leaves out its retries."""
    return execute(cluster, command, target_nodes=cluster.get_node_from_key(name))


class ClusterStore(MappedStore):
    _cluster: ClusterClient | None

    def __init__(self, seeds: Sequence[DirectServer], make_key: MakeKey) -> None:
        self._seeds = seeds
        self._addresses = [seed.address for seed in seeds]
        super().__init__(seeds[0].label.replace("redis:", "redis+cluster:"), make_key, seeds[0].timeout)

    def locate(self, name: str) -> Place:
        return self._place_in(self._cluster, name) if self._cluster else self.unmapped

    def follow(self, name: str, command: Command) -> object:
        assert self._cluster
        with redis_outages():
            return send_once(self._cluster, name, command)

    def _map(self, name: str, failed: Server | None) -> None:
        # A new client each time: an old one forgets its seeds, and would wait for the server that has just failed.
        skipped = failed.address if isinstance(failed, DirectServer) else None
        cluster = _connect(self._seeds[0], [at for at in self._addresses if at != skipped] or self._addresses)
        members = [(member.host, member.port) for member in cluster.get_nodes()]
        self._addresses = list(dict.fromkeys([*members, *(seed.address for seed in self._seeds)]))
        self._cluster = cluster

    def _server_at(self, member: Member) -> Server:
        return self._seeds[0].at(member.host, member.port)

    def _forked(self) -> None:
        super()._forked()
        self._cluster = None  # it has locks too


def _connect(template: DirectServer, addresses: Sequence[tuple[str, int]]) -> ClusterClient:
    driver = template.driver
    base = getattr(driver, "ValkeyCluster", None) or driver.RedisCluster
    # It would ask one node for the list of commands, which we do not need, and fail if that node is down.
    cls = type(base.__name__, (base,), {"command": lambda self: {}})
    # Only this parser knows the redirections, in the versions that have it.
    parser = getattr(driver.cluster, "ClusterParser", driver.connection.DefaultParser)
    host, port = addresses[0]
    try:
        with redis_outages():
            cluster: ClusterClient = cls(
                # Only when given a URL does every version take its pools from us.
                url=f"redis://[{host}]:{port}" if ":" in host else f"redis://{host}:{port}",
                startup_nodes=[driver.cluster.ClusterNode(*address) for address in addresses],
                connection_pool_class=lambda host, port, **_: template.pool(host=host, port=port, parser_class=parser),
                require_full_coverage=False,
                protocol=2,
            )
    except IndexError:
        raise StoreUnavailable("no node knows of any slot") from None
    cluster.disconnect_connection_pools()
    return cluster
