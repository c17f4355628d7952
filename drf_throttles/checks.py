"""System checks. docs/reference.md lists them by number."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.utils.module_loading import import_string
from rest_framework import throttling as drf
from rest_framework.settings import api_settings

from . import conf, identity, routes
from .decision import Rule
from .errors import StoreUnavailable
from .middleware import ThrottleMiddleware
from .rules import rates_of
from .stores.base import Backend
from .stores.cas import CasBackend
from .stores.database import DatabaseNode
from .stores.memcached import MemcachedNode
from .stores.plain import PlainNode
from .stores.redis.node import RedisBackend, RedisNode
from .throttling import BaseThrottle, SimpleRateThrottle
from .throttling.exchange import MIDDLEWARE
from .throttling.options import ATTRIBUTES, options_of
from .throttling.rates import function_of, misread

Messages = Iterator[CheckMessage]

ROOMY = 100_000  # MAX_ENTRIES at which culling is no longer a near certainty
_NEEDED = (*ATTRIBUTES, "cache")
_DRF_STATE = {"history", "key", "get_cache_key"}
_SWITCH_HINT = "Import it, or its base class, from drf_throttles."
_PROXY_HINT = "Set REST_FRAMEWORK['NUM_PROXIES'] (0 with no proxy) or DRF_THROTTLES['TRUSTED_PROXIES']."


def _say(code: str, message: str, hint: str) -> CheckMessage:
    return (Error if code[0] == "E" else Warning)(message, hint=hint, id=f"drf_throttles.{code}")


def check_configuration(app_configs: Any = None, **kwargs: Any) -> list[CheckMessage]:
    messages = list(_settings())
    if not messages:
        throttles, messages = _throttles()
        messages += [*_rates_setting(), *_shared_counters(throttles)]
        for backend, cache in _backends(throttles).items():
            messages += _store(backend, cache)
    return list({(message.id, message.msg): message for message in messages}.values())


def check_deployment(app_configs: Any = None, **kwargs: Any) -> list[CheckMessage]:
    if any(_settings()) or not conf.get_settings().ENABLED:
        return []
    messages = []
    for backend in _backends(_throttles()[0]):
        if backend.per_process:
            message = "Limits are counted in LocMemCache, so each worker process admits the full limit."
            messages.append(_say("W009", message, "Use a shared cache such as Redis, or DRF_THROTTLES['STORE']."))
        elif (policy := _eviction_policy(backend)) != "noeviction":
            message = f"{backend.label} evicts live counters when it is full (maxmemory-policy {policy})."
            messages.append(_say("W007", message, "Leave it room, or give the limits a Redis with noeviction."))
    if not identity.proxies_configured(conf.get_settings()):
        message = "The forwarded header is trusted as sent, so a client can dodge its limit by changing it."
        messages.append(_say("W010", message, _PROXY_HINT))
    with suppress(ImproperlyConfigured):  # E004 reports it
        found = [throttle for route in routes.routes() for throttle in routes.declared_throttles(route.view)]
        for name in sorted({type(throttle).__name__ for throttle in filter(routes.is_left_on_drf, found)}):
            message = f"{name} is DRF's: it can admit more than its limit, and ignores the attributes that ours add."
            messages.append(_say("W011", message, _SWITCH_HINT))
    return messages


def _settings() -> Messages:
    problems = conf.read_settings()[1]
    try:
        identity.num_proxies()
    except ImproperlyConfigured as error:
        problems.append(str(error))
    if not isinstance(api_settings.DEFAULT_THROTTLE_RATES, Mapping):
        problems.append("REST_FRAMEWORK['DEFAULT_THROTTLE_RATES'] must be a dict of scopes and rates.")
    for problem in problems:
        yield _say("E001", problem, "Correct the setting, or remove it to use the default.")


def _rates_setting() -> Messages:
    # A class with its own parse_rate may know spellings that we do not.
    parsers = [cls for cls in routes.subclasses(drf.SimpleRateThrottle) if routes.is_custom(cls, "parse_rate")]
    for scope, rate in api_settings.DEFAULT_THROTTLE_RATES.items():
        if not any(cls.scope == scope or issubclass(cls, drf.ScopedRateThrottle) for cls in parsers):
            yield from _rate(f"DEFAULT_THROTTLE_RATES[{scope!r}]", rate)


def _rate(where: str, rate: Any, throttle: object = None) -> Messages:
    try:
        if function_of(rate, throttle):
            return
        rates_of(rate)
    except ValueError as error:
        yield _say("E002", f"{where}: {error}", "Correct the rate.")
    else:
        if isinstance(rate, str) and (warning := misread(rate)):
            yield _say("W001", f"{where}: {warning}", "Change the spelling.")


def _throttles() -> tuple[list[SimpleRateThrottle], list[CheckMessage]]:
    """Our throttles on the project's routes whose attributes are sound, and what is wrong with any."""
    sound: list[SimpleRateThrottle] = []
    messages: list[CheckMessage] = []
    for route in routes.routes():
        try:
            throttles = routes.declared_throttles(route.view)
            messages += _unread_scope(route, throttles)
            for throttle in throttles:
                messages += _left_on_drf(route, throttle)
                if isinstance(throttle, SimpleRateThrottle) and not routes.is_computed(type(throttle), *_NEEDED):
                    messages += _throttle(route, throttle)
                    sound.append(throttle)
        except ImproperlyConfigured as error:
            messages.append(_say("E004", str(error), "Correct the class."))
    return sound, messages


def _unread_scope(route: routes.Route, throttles: list[Any]) -> Messages:
    if not routes.chooses_throttles(route.view) and (scope := getattr(route.view, "throttle_scope", None)):
        if "throttle_scope" in getattr(route.view, "_throttle_options", ()):  # only our classes look there
            throttles = [throttle for throttle in throttles if isinstance(throttle, BaseThrottle)]
        for throttle in throttles:
            if getattr(throttle, "scope_attr", "") == "throttle_scope" or "throttle_scope" in _words(type(throttle)):
                return
        message = f"{route.name} has throttle_scope {scope!r}, but none of its throttle classes reads it."
        yield _say("W002", message, "Add drf_throttles.ScopedRateThrottle to its throttle classes.")


def _throttle(route: routes.Route, throttle: SimpleRateThrottle) -> Messages:
    cls, options = type(throttle), options_of(throttle)
    name = cls.__name__
    throttle._checked_cost(throttle.cost)
    if options.needs_middleware and not _has_middleware():
        message = f"{name} acts before authentication or after the response, which needs the middleware."
        yield _say("E005", message, f"Add {MIDDLEWARE!r} to MIDDLEWARE.")
    if (options.ban_ms or options.before_auth) and not identity.proxies_configured(options.settings):
        message = f"{name} ignores forwarded headers, so behind a proxy all clients share its counter."
        yield _say("W005", message, _PROXY_HINT)
    words = _words(cls)
    writes = "throttle_success" in words or ("cache" in words and words & {"set", "delete"} and words & _DRF_STATE)
    if throttle._records_itself() or writes:
        message = f"{name} records requests itself, so it is not atomic, and it fails when the cache is down."
        yield _say("W004", message, "Use get_cost, counted_statuses, reset() or the `decided` signal instead.")
    if routes.computes_rate(throttle):
        return
    try:
        rate = routes.declared_rate(throttle)
    except ImproperlyConfigured as error:
        if routes.chooses_throttles(route.view) or routes.is_custom(type(route.view), "initial"):
            return  # the view may change the scope, or leave the class out
        message = f"{name} on {route.name} has no rate: {error}"
        yield _say("E003", message, "Add the scope to REST_FRAMEWORK['DEFAULT_THROTTLE_RATES'], or set `rate`.")
        return
    problems = list(_rate(f"{name}.rate", rate, throttle))
    if getattr(throttle, "rate", None) or throttle.THROTTLE_RATES is not api_settings.DEFAULT_THROTTLE_RATES:
        yield from problems  # a rate from the settings is reported there
    if not problems and not function_of(rate, throttle):
        throttle._use_rate(rate)
        if (rules := throttle._rules(rate, options)) and throttle._records_itself():
            throttle._require_drfs_features(options, rules, throttle.cost)


def _left_on_drf(route: routes.Route, throttle: Any) -> Messages:
    if routes.is_left_on_drf(throttle) and not routes.computes_rate(throttle):
        try:
            throttle.parse_rate(routes.declared_rate(throttle))
        except ImproperlyConfigured:
            pass  # a scope with no rate, which is as it was under DRF
        except (AttributeError, LookupError, ValueError):
            message = f"{type(throttle).__name__} on {route.name} is DRF's, which cannot read its rate."
            yield _say("E002", message, _SWITCH_HINT)


def _has_middleware() -> bool:
    found = (import_string(path) for path in settings.MIDDLEWARE or ())
    return any(isinstance(cls, type) and issubclass(cls, ThrottleMiddleware) for cls in found)


def _words(cls: type) -> set[str]:
    """The names and strings in the code of the project's own methods."""
    words: set[str] = set()
    for base in routes.custom_bases(cls):
        for member in vars(base).values():
            if inspect.isfunction(member) and (code := getattr(inspect.unwrap(member), "__code__", None)):
                words.update(code.co_names, (value for value in code.co_consts if isinstance(value, str)))
    return words


def _shared_counters(throttles: list[SimpleRateThrottle]) -> Messages:
    seen: dict[Any, tuple[str, Rule]] = {}
    for throttle in throttles:
        if vars(throttle).get("num_requests") is None:  # set above, for the fixed rates only
            continue
        cls, options = type(throttle), options_of(throttle)
        custom = routes.is_custom(cls, "get_cache_key", "get_identity")
        keys = (throttle.scope, throttle.cache_format, (cls.get_cache_key, cls.get_identity) if custom else None)
        for rule in throttle._rules(throttle.rate, options):
            other, first = seen.setdefault((options.backend(throttle.cache), keys, rule.tag), (cls.__name__, rule))
            if (first.limit, first.burst) != (rule.limit, rule.burst):
                message = (
                    f"{other} and {cls.__name__} share the counter of scope {throttle.scope!r}, at different limits."
                )
                yield _say("W003", message, "Give each class its own scope.")


def _backends(throttles: list[SimpleRateThrottle]) -> dict[Backend, Any]:
    """The stores in use, and the cache behind each; the default one if no route shows any."""
    return {options_of(t).backend(t.cache): t.cache for t in throttles or [object.__new__(SimpleRateThrottle)]}


def _store(backend: Backend, cache: Any) -> Messages:
    if not isinstance(backend, CasBackend):
        return
    node = backend.nodes[0]
    if isinstance(node, PlainNode):
        message = f"Limits in {backend.label} are exact only if its add() is atomic, and it may evict live counters."
        yield _say("W006", message, "Use Redis, memcached, the database or files for exact limits.")
    elif isinstance(node, MemcachedNode):
        message = f"{backend.label} evicts live counters when it is full, which resets those clients' limits."
        yield _say("W007", message, "Give it room, or name another cache in DRF_THROTTLES['CACHE'].")
    elif cache._max_entries < ROOMY:
        message = f"Other writes to the cache in {backend.label} evict live counters past MAX_ENTRIES."
        yield _say("W007", message, f"Set MAX_ENTRIES to {ROOMY} or more, best on a cache that only the limits use.")
    if isinstance(node, DatabaseNode):
        connection = connections[node.alias]
        if connection.vendor == "sqlite" and connection.settings_dict["ATOMIC_REQUESTS"]:
            message = (
                "With SQLite and ATOMIC_REQUESTS, a request that fails is not counted, "
                "and the database stays locked while the view runs."
            )
            hint = "Route the app label 'django_cache' to a second database file without ATOMIC_REQUESTS."
            yield _say("W008", message, hint)


def _eviction_policy(backend: Backend) -> str:
    """What a lone Redis with a memory cap does at that cap, as far as it will say."""
    if type(backend) is RedisBackend and type(backend.only_node) is RedisNode:
        with suppress(StoreUnavailable):
            reply = backend.only_node.server.call([(b"INFO", b"memory")])
            if isinstance(reply, bytes) and b"\nmaxmemory:0\r" not in reply:
                return reply.partition(b"maxmemory_policy:")[2].partition(b"\r")[0].decode() or "noeviction"
    return "noeviction"
