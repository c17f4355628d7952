"""Backends that reach the same servers, with the same credentials, as a cache's own client."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

from ..base import Store
from .cluster import ClusterStore
from .node import RedisNode, RedisStore, SentinelNode, ShardedStore
from .server import Server


def for_client(client: Any, make_key: Callable[[str], str], timeout: float) -> Store:
    return RedisStore(_node(client.connection_pool, timeout), make_key)


def for_django_redis(cache: Any, make_key: Callable[[str], str], timeout: float) -> Store:
    """django-redis, or django-valkey, which has the same shape."""
    kinds = {cls.__name__ for cls in type(cache).__mro__}
    client = cache.client
    if "ClusterValkeyCache" in kinds:
        # Its own client would connect here and now, with no timeout.
        pools = map(import_module("valkey").ConnectionPool.from_url, client._server)
        options = client.connection_factory.base_client_cls_kwargs
        login = {key: options[key] for key in ("username", "password") if key in options}
        servers = [Server(pool.connection_class, {**pool.connection_kwargs, **login}, timeout) for pool in pools]
        return ClusterStore(servers, make_key)
    # Straight from the factory: its cache of pools mixes up aliases that share a URL.
    factory = client.connection_factory
    sharded = hasattr(client, "get_server_name")
    urls = list(client._server) if sharded else list(client._server)[:1]
    nodes = {url: _node(factory.get_connection_pool(factory.make_connection_params(url)), timeout) for url in urls}
    if sharded:
        return ShardedStore(nodes, client.get_server_name, make_key)
    return RedisStore(nodes[urls[0]], make_key)


def _node(pool: Any, timeout: float) -> RedisNode:
    if not hasattr(pool, "sentinel_manager"):
        return RedisNode(_server(pool, timeout))
    sentinels = [_server(sentinel.connection_pool, timeout) for sentinel in pool.sentinel_manager.sentinels]
    return SentinelNode(_server(pool, timeout), sentinels, pool.service_name)


def _server(pool: Any, timeout: float) -> Server:
    cls, settings = pool.connection_class, dict(pool.connection_kwargs)
    package, _, module = cls.__module__.partition(".")
    if package in ("redis", "valkey") and module != "connection":
        # Sentinel's and asyncio's classes: we find the primary ourselves, and start from the sync class.
        bases = {base.__name__ for base in cls.__mro__}
        name = next(name for name in ("SSLConnection", "UnixDomainSocketConnection", "Connection") if name in bases)
        cls = getattr(import_module(f"{package}.connection"), name)
        if module.startswith("asyncio"):
            settings.pop("parser_class", None)
    return Server(cls, settings, timeout)
