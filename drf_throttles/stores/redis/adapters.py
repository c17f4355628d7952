"""From a Django cache on Redis to its store.

Our own connections serve only where every part of the cache is a stock one, so that its settings tell the whole story.
Django and these backends have no public way to any of this, so a cache is `Any` here.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...engine.errors import StoreUnavailable
from ..base import MakeKey, Store
from ..cache_api import CacheApiStore
from .client import ClientStore
from .cluster import ClusterStore
from .direct import DirectServer
from .driver import Client, Pool, driver_of, packages_of
from .faults import redis_outages
from .node import RedisNode
from .sentinel import SentinelNode
from .store import LoneStore, ShardedStore

_STOCK = {"django", "django_redis", "django_valkey", "redis", "valkey"}
_LOGIN = {"username", "password"}


def for_django(cache: Any, make_key: MakeKey, cache_api: CacheApiStore, timeout: float) -> Store:
    """Django's own RedisCache."""
    parts = [type(cache), getattr(cache, "_class", object)]
    if _stock(parts):
        parts += [cache._cache._pool_class, *filter(None, [cache._options.get("connection_class")])]
    if _faked(parts):
        return cache_api
    if _stock(parts):
        return LoneStore(_node(cache._cache.get_client(write=True).connection_pool, timeout), make_key)
    return ClientStore(lambda name: cache._cache.get_client(name, write=True), make_key, False, cache_api, timeout)


def for_django_redis(cache: Any, make_key: MakeKey, cache_api: CacheApiStore, timeout: float) -> Store:
    """django-redis, or django-valkey, which has the same shape."""
    client_class = getattr(cache, "_client_cls", object)
    sharded = hasattr(client_class, "get_server_name")
    parts = [type(cache), client_class]
    with suppress(StoreUnavailable), redis_outages():  # a factory of the project's may connect at once
        parts += _parts_of(getattr(getattr(cache, "client", None), "connection_factory", None))
    if _faked(parts):
        return cache_api
    # An async backend's client is of no use to a sync caller.
    if inspect.iscoroutinefunction(cache.get) or (len(parts) > 2 and _stock(parts) and _is_usual(cache.client)):
        return _from_settings(cache.client, make_key, sharded, timeout)
    if not _stock([next((cls for cls in client_class.__mro__ if "make_key" in vars(cls)), type(cache))]):
        make_key = lambda name: str(cache.client.make_key(name))  # noqa: E731
    return ClientStore(_client_getter(cache, sharded), make_key, sharded, cache_api, timeout)


def _parts_of(factory: Any) -> list[type]:
    named = [getattr(factory, name, None) for name in ("pool_cls", "redis_client_cls", "base_client_cls")]
    named.append(getattr(factory, "pool_cls_kwargs", {}).get("connection_class"))
    return [type(factory), *filter(None, named)]


def _stock(parts: list[type]) -> bool:
    return all(isinstance(part, type) and part.__module__.partition(".")[0] in _STOCK for part in parts)


def _faked(parts: list[type]) -> bool:
    """fakeredis cannot run our script."""
    return any("fakeredis" in packages_of(part) for part in parts)


def _is_usual(client: Any) -> bool:
    """Whether its stock parts are put together in the way that `_from_settings` expects."""
    factory = client.connection_factory
    if _makes_clusters(factory):
        return set(factory.base_client_cls_kwargs) <= _LOGIN
    cls = getattr(factory, "redis_client_cls", None) or factory.base_client_cls
    return cls is driver_of(cls).Redis


def _makes_clusters(factory: object) -> bool:
    return type(factory).__name__ == "ClusterConnectionFactory"


def _from_settings(client: Any, make_key: MakeKey, sharded: bool, timeout: float) -> Store:
    factory, urls = client.connection_factory, list(client._server)
    if _makes_clusters(factory):
        login = factory.base_client_cls_kwargs
        seeds = [DirectServer.like(factory.pool_cls.from_url(url), timeout, **login) for url in urls]
        return ClusterStore(seeds, make_key)

    def node(url: str) -> RedisNode:
        # Straight from the factory: its cache of pools mixes up aliases that share a URL.
        return _node(factory.get_connection_pool(factory.make_connection_params(url)), timeout)

    if sharded:
        return ShardedStore({url: node(url) for url in urls}, client.get_server_name, make_key)
    return LoneStore(node(urls[0]), make_key)


def _node(pool: Pool, timeout: float) -> RedisNode:
    server = DirectServer.like(pool, timeout)
    if not (manager := getattr(pool, "sentinel_manager", None)):
        return RedisNode(server, timeout)
    sentinels = [DirectServer.like(sentinel.connection_pool, timeout) for sentinel in manager.sentinels]
    return SentinelNode(server, sentinels, vars(pool)["service_name"])


def _client_getter(cache: Any, sharded: bool) -> Callable[[str], Client]:
    if not sharded:
        return lambda name: cache.client.get_client(write=True)
    if hasattr(cache._client_cls, "get_server"):
        return lambda name: cache.client.get_server(name)
    return lambda name: cache.client.get_client(key=name)
