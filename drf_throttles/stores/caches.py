"""From a Django cache to the store that is exact on it."""

from __future__ import annotations

from collections.abc import Hashable
from functools import lru_cache
from inspect import getattr_static
from typing import Any

from django.core.cache import caches
from django.core.cache.backends.base import BaseCache, default_key_func
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.filebased import FileBasedCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.backends.memcached import BaseMemcachedCache, PyLibMCCache, PyMemcacheCache
from django.core.cache.backends.redis import RedisCache
from django.core.signals import setting_changed
from django.db import router
from django.utils.connection import ConnectionProxy

from .base import CacheWrapper, MakeKey, NullStore, Store
from .cache_api import CacheApiMemcachedNode, CacheApiNode, CacheApiStore, CacheApiTableNode
from .cache_clear import forget_on_clear
from .cas import CasStore
from .database import DatabaseNode, DatabaseStore
from .files import CacheApiFileNode, FileNode
from .locmem import LocMemStore
from .memcached import PylibmcNode, PymemcacheNode
from .older_counters import OlderCounters
from .redis import adapters
from .redis.driver import packages_of
from .remote import Remote
from .runtime.tenants import follow_into_async

# Per process: Django makes a cache instance per thread, and under ASGI per request.
_stores: dict[Hashable, Store] = {}

# A subclass that overrides one of these may keep its values anywhere, so only its own methods can be trusted.
# `get` is not among them: by itself it can only count or log, since it must find what `set` stored.
_PLACING = ("set", "add", "_base_set", "_table", "_dir", "_key_to_file", "_cache", "_expire_info", "_set")
_CONNECTING = ("client_servers", "_servers", "_options", "_class")


def store_for_cache(cache: Any, timeout: float) -> Store:
    if isinstance(cache, CacheWrapper):
        cache = cache.wrapped
    key = cache._alias if isinstance(cache, ConnectionProxy) else _fingerprint(cache)
    store = _stores.get((key, timeout))
    if store is None:
        instance = caches[cache._alias] if isinstance(cache, ConnectionProxy) else cache
        same = _fingerprint(instance), timeout
        if (store := _stores.get(same)) is None:
            store = _build(instance, timeout)
            follow_into_async(store)
            if isinstance(store, Remote):
                forget_on_clear(store, instance, _location)
            store = _stores.setdefault(same, store)
        _stores[key, timeout] = store
    return store


def _fingerprint(cache: Any) -> Hashable:
    """Equal for all instances made from one entry of CACHES."""
    fields = vars(cache)
    if "_throttles_fingerprint" not in fields:
        place: list[object] = [id(fields["_expire_info"])] if "_expire_info" in fields else _place(cache)
        # A project's own class may read anything in its entry.
        if place and not type(cache).__module__.startswith(("django.", "django_redis.", "django_valkey.")):
            place.append(alias if isinstance(alias := _alias_of(cache), str) else None)
        # Sentinel's client adds its pool class to the options on first use.
        options = dict(fields.get("_options") or fields.get("_params", {}).get("OPTIONS", {}))
        options.pop("CONNECTION_POOL_CLASS", None)
        keys = tuple(fields.get(name) for name in ("key_prefix", "version", "key_func"))
        known = place or isinstance(cache, DummyCache)
        fields["_throttles_fingerprint"] = (type(cache), repr((place, options)), keys) if known else _alias_of(cache)
    fingerprint: Hashable = fields["_throttles_fingerprint"]
    return fingerprint


def _location(cache: Any) -> object:
    """Equal for caches that `clear()` empties together."""
    return _place(cache) or _alias_of(cache)


def _place(cache: Any) -> list[object]:
    return [vars(cache)[name] for name in ("_server", "_servers", "_table", "_dir") if name in vars(cache)]


def _alias_of(cache: Any) -> Hashable:
    return next((alias for alias in caches if getattr(caches._connections, alias, None) is cache), id(cache))  # type: ignore[attr-defined]


def _build(cache: Any, timeout: float) -> Store:
    private: Any = cache  # Django has no public way to any of this
    make_key = _key_maker(cache)
    if isinstance(cache, DummyCache):
        return NullStore()
    if _is_stock(cache, LocMemCache):
        return LocMemStore(cache, make_key if _has_own_keys(cache) else None)
    if isinstance(cache, RedisCache):
        return adapters.for_django(cache, make_key, _by_cache_api(cache, timeout), timeout)
    if packages_of(type(cache)) & {"django_redis", "django_valkey"}:
        return adapters.for_django_redis(cache, make_key, _by_cache_api(cache, timeout), timeout)
    if (_is_stock(cache, PyMemcacheCache) or _is_stock(cache, PyLibMCCache)) and _has_stock_client(cache):
        node = PymemcacheNode if isinstance(cache, PyMemcacheCache) else PylibmcNode
        return CasStore([node(server, private._options, timeout) for server in cache.client_servers], make_key)
    if _is_stock(cache, DatabaseCache):
        return DatabaseStore(lambda: router.db_for_write(cache.cache_model_class), private._table, make_key, timeout)
    if _is_stock(cache, FileBasedCache):
        return CasStore([FileNode(private._dir, timeout)], make_key)
    return _by_cache_api(cache, timeout)


def _is_stock(cache: object, backend: type) -> bool:
    """Whether it is that backend of Django's, or a subclass that keeps its values in the same place."""
    # Statically, since a method that a tracer has wrapped is a new object at each look.
    return isinstance(cache, backend) and all(
        getattr_static(type(cache), name, None) is getattr_static(backend, name, None)
        for name in _PLACING + _CONNECTING
    )


def _has_stock_client(cache: Any) -> bool:
    """A subclass may choose another client in `__init__`, or make one there."""
    if type(cache).__init__ in (PyMemcacheCache.__init__, PyLibMCCache.__init__):
        return True
    client = type(vars(cache)["_cache"]) if "_cache" in vars(cache) else cache._class
    return getattr(client, "__module__", None) in ("pylibmc.client", "pymemcache.client.hash")


def _validates_own_keys(cache: Any) -> bool:
    return isinstance(cache, BaseCache) and type(cache).make_and_validate_key is not BaseCache.make_and_validate_key


def _has_own_keys(cache: Any) -> bool:
    makes_own = getattr(type(cache), "make_key", None) is not BaseCache.make_key
    return makes_own or _validates_own_keys(cache) or cache.key_func is not default_key_func


def _key_maker(cache: Any) -> MakeKey:
    """Nothing is remembered: a key function may name the current tenant, and tests change the prefix."""
    if not _has_own_keys(cache):
        return lambda name: f"{cache.key_prefix}:{cache.version}:{name}"  # Django's own form, in one call, not three
    if _validates_own_keys(cache):
        return lambda name: str(cache.make_and_validate_key(name))
    return lambda name: str(cache.make_key(name))


def _by_cache_api(cache: Any, timeout: float) -> CacheApiStore:
    alias_or_id = _alias_of(cache)
    # Through a proxy where there is one, since an unknown backend may not be thread-safe.
    shared: Any = ConnectionProxy(caches, alias_or_id) if isinstance(alias_or_id, str) else cache
    label = f"cache {type(cache).__name__}"
    node: CacheApiNode
    if isinstance(cache, FileBasedCache):
        node = CacheApiFileNode(shared, label, timeout)
        node.older_counters = OlderCounters(lambda: FileNode(shared._dir, timeout), lambda name: shared.make_key(name))
    elif isinstance(cache, DatabaseCache):
        node = CacheApiTableNode(shared, label, timeout)
        table = lru_cache(DatabaseNode)
        node.older_counters = OlderCounters(
            lambda: table(router.db_for_write(shared.cache_model_class), shared._table, timeout),
            lambda name: shared.make_key(name),
        )
    else:
        kind = CacheApiMemcachedNode if isinstance(cache, BaseMemcachedCache) else CacheApiNode
        node = kind(shared, label, timeout)
    maker = "make_and_validate_key" if _validates_own_keys(cache) else "make_key"
    store = CacheApiStore([node], lambda name: getattr(shared, maker)(name))
    store.per_process = isinstance(cache, LocMemCache)
    return store


def _forget(setting: str, **kwargs: Any) -> None:
    if setting in ("CACHES", "DATABASE_ROUTERS", "DRF_THROTTLES"):
        _stores.clear()


setting_changed.connect(_forget)
