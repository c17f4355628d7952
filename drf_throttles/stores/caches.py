"""From a Django cache to the backend that is exact on it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from django.core.cache import caches
from django.core.cache.backends.base import BaseCache, default_key_func
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.filebased import FileBasedCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from django.core.cache.backends.redis import RedisCache
from django.core.signals import setting_changed
from django.db import router
from django.utils.connection import ConnectionProxy

from .base import CacheWrapper, NullStore, Store
from .cas import CasStore
from .clearing import forget_on_clear
from .database import DatabaseNode
from .files import FileNode
from .locmem import LocMemStore
from .memcached import PylibmcNode, PymemcacheNode
from .plain import PlainStore
from .redis import adapters
from .remote import Remote

# Per process: Django makes a cache instance per thread, and under ASGI per request.
_stores: dict[Hashable, Store] = {}


def store_for_cache(cache: Any, timeout: float) -> Store:
    if isinstance(cache, CacheWrapper):
        cache = cache.wrapped
    key = cache._alias if isinstance(cache, ConnectionProxy) else _fingerprint(cache)
    backend = _stores.get((key, timeout))
    if backend is None:
        instance = caches[cache._alias] if isinstance(cache, ConnectionProxy) else cache
        same = _fingerprint(instance), timeout
        backend = _stores.get(same) or _stores.setdefault(same, _build(instance, timeout))
        if isinstance(backend, Remote):
            forget_on_clear(backend, instance, _location)
        _stores[key, timeout] = backend
    return backend


def _fingerprint(cache: Any) -> Hashable:
    """Equal for all instances made from one entry of CACHES."""
    fields = vars(cache)
    if "_throttles_fingerprint" not in fields:
        place = [fields[name] for name in ("_server", "_servers", "_table", "_dir") if name in fields]
        if isinstance(cache, LocMemCache):
            place = [id(fields["_expire_info"])]
        # Sentinel's client adds its pool class to the options on first use.
        options = _options(cache)
        options.pop("CONNECTION_POOL_CLASS", None)
        keys = tuple(fields.get(name) for name in ("key_prefix", "version", "key_func"))
        known = place or isinstance(cache, DummyCache)
        fields["_throttles_fingerprint"] = (type(cache), repr((place, options)), keys) if known else _alias_of(cache)
    fingerprint: Hashable = fields["_throttles_fingerprint"]
    return fingerprint


def _location(cache: Any) -> object:
    """Equal for caches that `clear()` empties together."""
    fields = vars(cache)
    return [fields[name] for name in ("_server", "_servers", "_table", "_dir") if name in fields] or _alias_of(cache)


def _options(cache: Any) -> dict[str, Any]:
    return dict(vars(cache).get("_options") or vars(cache).get("_params", {}).get("OPTIONS", {}))


def _alias_of(cache: Any) -> Hashable:
    return next((alias for alias in caches if getattr(caches._connections, alias, None) is cache), id(cache))  # type: ignore[attr-defined]


def _build(cache: Any, timeout: float) -> Store:
    private: Any = cache  # Django has no public way to any of this
    make_key = _key_maker(cache)
    if isinstance(cache, DummyCache):
        return NullStore()
    if isinstance(cache, LocMemCache):
        return LocMemStore(cache, make_key if _has_own_keys(cache) else None)
    if "fakeredis" in repr(_options(cache)):  # it cannot run our script
        return _plain(cache, timeout)
    if isinstance(cache, RedisCache):
        return adapters.for_client(private._cache.get_client(write=True), make_key, timeout)
    if {cls.__module__.partition(".")[0] for cls in type(cache).__mro__} & {"django_redis", "django_valkey"}:
        return adapters.for_django_redis(cache, make_key, timeout)
    if isinstance(cache, (PyMemcacheCache, PyLibMCCache)):
        node = PymemcacheNode if isinstance(cache, PyMemcacheCache) else PylibmcNode
        return CasStore([node(server, private._options, timeout) for server in cache.client_servers], make_key)
    if isinstance(cache, DatabaseCache):
        alias = router.db_for_write(cache.cache_model_class)
        return CasStore([DatabaseNode(alias, private._table, timeout)], make_key)
    if isinstance(cache, FileBasedCache):
        return CasStore([FileNode(private._dir, timeout)], make_key)
    return _plain(cache, timeout)


def _has_own_keys(cache: Any) -> bool:
    return getattr(type(cache), "make_key", None) is not BaseCache.make_key or cache.key_func is not default_key_func


def _key_maker(cache: Any) -> Callable[[str], str]:
    """Nothing is remembered: a key function may name the current tenant, and tests change the prefix."""
    if not _has_own_keys(cache):
        return lambda name: f"{cache.key_prefix}:{cache.version}:{name}"  # Django's own form, in one call, not three
    return lambda name: str(cache.make_key(name))


def _plain(cache: Any, timeout: float) -> Store:
    alias_or_id = _alias_of(cache)
    # Through a proxy where there is one, since an unknown backend may not be thread-safe.
    shared = ConnectionProxy(caches, alias_or_id) if isinstance(alias_or_id, str) else cache
    return PlainStore(shared, f"cache {type(cache).__name__}", timeout)


def _forget(setting: str, **kwargs: Any) -> None:
    if setting in ("CACHES", "DATABASE_ROUTERS", "DRF_THROTTLES"):
        _stores.clear()


setting_changed.connect(_forget)
