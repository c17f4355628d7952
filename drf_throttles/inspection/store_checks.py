"""System checks of the stores that the project's throttles use."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.core.checks import CheckMessage
from django.db import connections

from ..compat.cache import cache_of
from ..engine.grammar import DAY
from ..stores.base import Store
from ..stores.cache_api import CacheApiNode
from ..stores.cas import CasStore
from ..stores.database import DatabaseNode
from ..stores.memcached import MemcachedNode
from ..stores.redis.client import ClientStore
from ..stores.redis.diagnosis import Findings, diagnose
from ..stores.redis.faults import Fault, fault_of
from ..throttling.base import SimpleRateThrottle
from .class_checks import calendar_function, fixed_limits
from .messages import Messages, say
from .routes import store_of

ROOMY = 100_000  # MAX_ENTRIES at which culling is no longer a near certainty


def exactness(throttles: list[SimpleRateThrottle]) -> Messages:
    for store, users in _stores(throttles).items():
        if isinstance(store, CasStore):
            yield from _cas_store(store, cache_of(users[0]))


def in_production(throttles: list[SimpleRateThrottle]) -> Messages:
    for store, users in _stores(throttles).items():
        servers: list[Findings] = []
        try:
            servers = diagnose(store)
        except Exception as error:  # whatever it is, a request would meet it too
            yield _refusal(store, error)
        for server in servers:
            yield from _redis_server(server)
        if isinstance(store, ClientStore) and store.uses_cache_api:
            store = store.cache_api
            yield from _cas_store(store, cache_of(users[0]))
        if store.per_process:
            message = "Limits are counted in LocMemCache, so each worker process admits the full limit."
            yield say("W009", message, "Use a shared cache such as Redis, or DRF_THROTTLES['STORE'].")
        long = {name for user in users for name in _long_limits(user)}
        if long and (cause := _why_it_forgets(store, cache_of(users[0]), servers)):
            message = f"What clients have used of {', '.join(sorted(long))} can be lost: {store.label} {cause}."
            yield say("W015", message, "Keep long quotas in a Redis with persistence and noeviction, or the database.")


def _long_limits(throttle: SimpleRateThrottle) -> list[str]:
    """Those of a day or more that it counts in its cache."""
    rates = [rule.rate for rule in fixed_limits(throttle).rules if rule.rate.expire >= DAY]
    if throttle.drf_throttles_meter.is_durable:
        return [str(rate) for rate in rates if not rate.calendar]
    function = calendar_function(throttle)
    return [*map(str, rates), *([f"the quota from {function}()"] if function else [])]


def _stores(throttles: list[SimpleRateThrottle]) -> dict[Store, list[SimpleRateThrottle]]:
    """The stores in use, and who uses each; the default one if no route shows any."""
    stores: dict[Store, list[SimpleRateThrottle]] = {}
    for throttle in throttles or [object.__new__(SimpleRateThrottle)]:
        stores.setdefault(store_of(throttle), []).append(throttle)
    return stores


def _cas_store(store: CasStore, cache: Any) -> Messages:
    node = store.nodes[0]
    if isinstance(node, CacheApiNode):
        message = (
            f"Limits in {store.label} are exact only if its add() is atomic. "
            "It may evict live counters, and STORE_TIMEOUT cannot cut its calls short."
        )
        yield say(
            "W006",
            message,
            "Use Redis, or Django's own backend for memcached, the database or files, for exact limits.",
        )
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


def _why_it_forgets(store: Store, cache: Any, servers: list[Findings]) -> str | None:
    if store.per_process:
        return "is emptied by a restart"
    if isinstance(store, CasStore):
        evicts = isinstance(store.nodes[0], (CacheApiNode, MemcachedNode)) or _culls(cache)
        return "evicts counters when it is full" if evicts else None
    if any(server.evicts for server in servers):
        return "evicts counters when it is full"
    if any(server.forgets for server in servers):
        return "has no persistence, so a restart empties it"
    return None


def _refusal(store: Store, error: Exception) -> CheckMessage:
    if fault_of(error) is Fault.NO_KEYS:
        return say("E020", str(error), "Add that pattern to the user with ACL SETUSER.")
    # The class only: the project's own code may have put a password in the message.
    message = f"{store.label} raised {type(error).__name__} when it was tried, as it would for a request."
    return say("W023", message, "See that cache.get() works here, or check the store's URL.")


def _redis_server(server: Findings) -> Messages:
    if server.evicts:
        message = f"{server.label} evicts live counters when it is full (maxmemory-policy {server.evicts})."
        yield say("W007", message, "Leave it room, or give the limits a Redis with noeviction.")
    if not server.runs_scripts:
        message = f"{server.label} does not run our script, so each limit takes five round trips."
        yield say("W020", message, "Allow EVAL, EVALSHA and the commands on strings, lists and keys, then restart.")
    elif not server.tells_time:
        message = f"{server.label} does not let our script read its clock, so each machine uses its own."
        yield say("W021", message, "Allow TIME, then restart, or keep the machines' clocks in step.")
    if server.may_resend:
        message = f"The cache's client for {server.label} sends commands its own way. If it retries, it charges twice."
        yield say(
            "W022", message, "Switch its retries off and give it a socket_timeout, or set DRF_THROTTLES['STORE']."
        )
    if server.connects_each_time:
        message = f"The cache connects to {server.label} anew for each call, which STORE_TIMEOUT cannot cut short."
        yield say("W022", message, "Have get_client() keep the client that it makes.")


def way_to(store: Store) -> str:
    """The store's label, and whichever slower ways its servers turn out to need."""
    servers: list[Findings] = []
    with suppress(Exception):  # the deploy checks report it
        servers = diagnose(store)
    ways = {
        "without scripts": any(not server.runs_scripts for server in servers),
        "one key at a time": any(server.runs_scripts and server.keys_apart for server in servers),
        "by each machine's clock": any(not server.tells_time for server in servers),
    }
    return ", ".join([store.label, *(way for way, taken in ways.items() if taken)])
