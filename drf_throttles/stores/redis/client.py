"""A store for a cache with parts of the project's own, whose client is asked for the server of every key."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeGuard

from ...engine.errors import StoreUnavailable
from ...engine.records import Entry
from ..base import MakeKey, name_of, tagged_name_of
from ..cache_api import CacheApiStore
from ..remote import Place
from .cluster import MappedStore, send_once
from .driver import Client, ClusterClient, Command, Member, label_of
from .faults import redis_outages
from .node import RedisNode
from .project_client import ClientThreads, ProjectClientServer, lends
from .server import Server


class ClientStore(MappedStore):
    """`cache_api` is the same cache by its API, for when the client turns out to be none that we can use."""

    def __init__(
        self,
        client_for: Callable[[str], Client],
        make_key: MakeKey,
        sharded: bool,
        cache_api: CacheApiStore,
        timeout: float,
    ) -> None:
        super().__init__(f"{cache_api.label}, through its own client", make_key, timeout)
        self.cache_api = cache_api
        self.uses_cache_api = False
        self._client_for = client_for
        self._name_of = tagged_name_of if sharded else name_of
        self._connected = False
        self._threads = ClientThreads(timeout)
        self._nodes: dict[str, RedisNode] = {}

    def name(self, entry: Entry) -> str:
        return self.cache_api.name(entry) if self.uses_cache_api else super().name(entry)

    def locate(self, name: str) -> Place:
        if self.uses_cache_api:
            return self.cache_api.locate(name)
        if self._connected:
            with suppress(StoreUnavailable), redis_outages():
                client = self._client_for(name)
                return self._place_in(client, name) if _is_cluster(client) else self._node_of(client).place()
            self._connected = False
        return self.unmapped

    def follow(self, name: str, command: Command) -> object:
        cluster = self._cluster_for(name)
        return self._threads.run(lambda: send_once(cluster, name, command))

    def may_resend(self, name: str) -> bool:
        """Whether commands go through code of the project's, which may retry them."""
        client = self._client_for(name)
        return not lends(_member_client(client, name) if _is_cluster(client) else client)

    def connects_each_time(self, name: str) -> bool:
        """Whether the caller's own thread connects, outside our timeout."""
        client = self._client_for(name)
        return _is_cluster(client) and client is not self._client_for(name)

    def _map(self, name: str, failed: Server | None) -> None:
        if self._connected:
            if not self.uses_cache_api and _is_cluster(client := self._client_for(name)):
                self._threads.run(client.nodes_manager.initialize)
            return
        # Its first client may connect as it is made. Any other error is raised below, if this thread meets it too.
        try:
            self._threads.run(lambda: self._client_for(name))
        except StoreUnavailable:
            raise
        except Exception:
            pass
        found = None
        with suppress(AttributeError, NotImplementedError, TypeError), redis_outages():
            found = self._client_for(name)
        if not hasattr(found, "execute_command"):
            self.uses_cache_api, self.label = True, self.cache_api.label
        if _is_cluster(found):
            self._name_of = tagged_name_of
        self._connected = True

    def _node_of(self, client: Client) -> RedisNode:
        pool = getattr(client, "connection_pool", None)
        if service := getattr(pool, "service_name", None):
            label = f"redis+sentinel://{service}"
        else:
            label = label_of(pool.connection_kwargs) if pool and hasattr(pool, "connection_kwargs") else self.label
        if label not in self._nodes:
            server = ProjectClientServer(label, self._client_for, self.timeout)
            self._nodes.setdefault(label, RedisNode(server, self.timeout))
        return self._nodes[label]

    def _server_at(self, member: Member) -> Server:
        label = label_of({"host": member.host, "port": member.port})
        return ProjectClientServer(label, lambda name: _member_client(self._cluster_for(name), name), self.timeout)

    def _cluster_for(self, name: str) -> ClusterClient:
        with redis_outages():
            client = self._client_for(name)
        assert _is_cluster(client)
        return client


def _is_cluster(client: object) -> TypeGuard[ClusterClient]:
    return hasattr(client, "nodes_manager")


def _member_client(cluster: ClusterClient, name: str) -> Client:
    get = getattr(cluster, "get_valkey_connection", None) or cluster.get_redis_connection  # type: ignore[attr-defined]
    client: Client = get(cluster.get_node_from_key(name))
    return client
