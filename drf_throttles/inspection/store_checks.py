"""System checks of the stores that the project's throttles use."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.db import connections

from ..engine.errors import StoreUnavailable
from ..engine.grammar import DAY
from ..stores.base import Store
from ..stores.cas import CasStore
from ..stores.database import DatabaseNode
from ..stores.memcached import MemcachedNode
from ..stores.plain import PlainNode
from ..stores.redis.node import RedisNode, RedisStore
from ..throttling.base import SimpleRateThrottle
from ..throttling.compat import cache_of
from .class_checks import fixed_limits
from .messages import Messages, say
from .routes import store_of

ROOMY = 100_000  # MAX_ENTRIES at which culling is no longer a near certainty


def exactness(throttles: list[SimpleRateThrottle]) -> Messages:
    for store, users in _stores(throttles).items():
        if isinstance(store, CasStore):
            yield from _cas_store(store, cache_of(users[0]))


def in_production(throttles: list[SimpleRateThrottle]) -> Messages:
    for store, users in _stores(throttles).items():
        if store.per_process:
            message = "Limits are counted in LocMemCache, so each worker process admits the full limit."
            yield say("W009", message, "Use a shared cache such as Redis, or DRF_THROTTLES['STORE'].")
        elif policy := _eviction_policy(store):
            message = f"{store.label} evicts live counters when it is full (maxmemory-policy {policy})."
            yield say("W007", message, "Leave it room, or give the limits a Redis with noeviction.")
        long = {str(rule.rate) for user in users for rule in fixed_limits(user).rules if rule.rate.expire >= DAY}
        if long and (cause := _why_it_forgets(store, cache_of(users[0]))):
            message = f"What clients have used of {', '.join(sorted(long))} can be lost: {store.label} {cause}."
            yield say("W015", message, "Keep long quotas in a Redis with persistence and noeviction, or the database.")


def _stores(throttles: list[SimpleRateThrottle]) -> dict[Store, list[SimpleRateThrottle]]:
    """The stores in use, and who uses each; the default one if no route shows any."""
    stores: dict[Store, list[SimpleRateThrottle]] = {}
    for throttle in throttles or [object.__new__(SimpleRateThrottle)]:
        stores.setdefault(store_of(throttle), []).append(throttle)
    return stores


def _cas_store(store: CasStore, cache: Any) -> Messages:
    node = store.nodes[0]
    if isinstance(node, PlainNode):
        message = f"Limits in {store.label} are exact only if its add() is atomic, and it may evict live counters."
        yield say("W006", message, "Use Redis, memcached, the database or files for exact limits.")
    elif isinstance(node, MemcachedNode):
        message = f"{store.label} evicts live counters when it is full, which resets those clients' limits."
        yield say("W007", message, "Give it room, or name another cache in DRF_THROTTLES['CACHE'].")
    elif _culls(cache):
        message = f"Other writes to the cache in {store.label} evict live counters past MAX_ENTRIES."
        yield say("W007", message, f"Set MAX_ENTRIES to {ROOMY} or more, best on a cache that only the limits use.")
    if isinstance(node, DatabaseNode):
        connection = connections[node.alias]
        if connection.vendor == "sqlite" and connection.settings_dict["ATOMIC_REQUESTS"]:
            message = (
                "With SQLite and ATOMIC_REQUESTS, a request that fails is not counted, "
                "and the database stays locked while the view runs."
            )
            hint = "Route the app label 'django_cache' to a second database file without ATOMIC_REQUESTS."
            yield say("W008", message, hint)


def _culls(cache: Any) -> bool:
    return bool(cache._max_entries < ROOMY)  # noqa: SLF001


def _why_it_forgets(store: Store, cache: Any) -> str | None:
    if store.per_process:
        return "is emptied by a restart"
    if isinstance(store, CasStore):
        evicts = isinstance(store.nodes[0], (PlainNode, MemcachedNode)) or _culls(cache)
        return "evicts counters when it is full" if evicts else None
    if _eviction_policy(store):
        return "evicts counters when it is full"
    if b"aof_enabled:0" in (_ask(store, b"INFO", b"persistence") or b"") and _saves_nothing(store):
        return "has no persistence, so a restart empties it"
    return None


def _saves_nothing(store: Store) -> bool:
    reply = _ask(store, b"CONFIG", b"GET", b"save")
    return bool(reply in ([b"save", b""], {b"save": b""}))


def _eviction_policy(store: Store) -> str | None:
    """What a Redis with a memory cap evicts at that cap."""
    reply = _ask(store, b"INFO", b"memory")
    if not isinstance(reply, bytes) or b"\nmaxmemory:0\r" in reply:
        return None
    policy = reply.partition(b"maxmemory_policy:")[2].partition(b"\r")[0].decode()
    return None if policy in ("", "noeviction") else policy


def _ask(store: Store, *command: bytes) -> Any:
    """A lone Redis's reply, as far as it will say."""
    if type(store) is RedisStore and type(store.only_node) is RedisNode:
        with suppress(StoreUnavailable):
            reply = store.only_node.server.call([command])
            return None if isinstance(reply, Exception) else reply
    return None
