"""Looking at one client's limit, and lifting it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from rest_framework import throttling as drf

from .conf import get_settings
from .decision import CHARGE, PEEK, RESET, Decision, Entry, Mode, micros, summarise
from .identity import parse_address, spell
from .routes import declared_throttles, routes, subclasses
from .rules import RateLike, unlimited
from .sandbox import sandbox
from .stores.base import Store
from .stores.memory import MemoryStore
from .throttling import GlobalRateThrottle, SimpleRateThrottle, UserRateThrottle
from .throttling.claim import entries_for, fold_ban
from .throttling.options import options_of
from .throttling.rates import function_of

__all__ = ["peek", "reset"]


def peek(scope: str, identity: object, *, rate: RateLike = None) -> Decision:
    """What a user (or its pk) or an address has left in `scope`. Give `rate` where that is a function."""
    decisions = apply(PEEK, throttles_for(scope, rate), identity)
    return summarise(decisions) if decisions else unlimited()


def reset(scope: str, identity: object, *, rate: RateLike = None) -> None:
    """Forget what they have used in `scope`, and lift any ban."""
    apply(RESET, throttles_for(scope, rate), identity)


def throttles_for(scope: str, rate: Any) -> list[SimpleRateThrottle]:
    """One of each class that counts in this scope, since the class knows the store and the algorithm."""
    found = {}
    for route in routes():
        for throttle in declared_throttles(route.view):
            if isinstance(throttle, SimpleRateThrottle) and throttle.scope == scope:
                found[type(throttle), repr(vars(throttle))] = throttle
    throttles = list(found.values()) or _unrouted(scope)
    for throttle in throttles:
        if rate is not None:
            throttle.rate = rate
        throttle.__init__()  # type: ignore[misc]
        if rate is not None or isinstance(throttle, drf.ScopedRateThrottle):
            throttle._use_rate(throttle.get_rate() if rate is None else rate)
        if function_of(throttle.rate, throttle):
            raise ValueError(
                f"The rate of scope {scope!r} is a function. Give this client's rate with rate= or --rate."
            )
    return throttles


def _unrouted(scope: str) -> list[SimpleRateThrottle]:
    """For a scope that views reach only through `get_throttles`."""
    classes = [
        cls
        for cls in dict.fromkeys(subclasses(SimpleRateThrottle))
        if cls.scope == scope and (getattr(cls, "rate", None) or scope in cls.THROTTLE_RATES)
    ]
    if not classes and scope not in SimpleRateThrottle.THROTTLE_RATES:
        raise ValueError(f"No throttle has the scope {scope!r}.")
    throttles = [object.__new__(cls) for cls in classes or [UserRateThrottle]]
    for throttle in throttles:
        throttle.scope = scope
    return throttles


def apply(mode: Mode, throttles: list[SimpleRateThrottle], identity: object) -> list[Decision]:
    address = parse_address(identity)
    ident = spell(address, get_settings().IPV6_PREFIX) if address else getattr(identity, "pk", identity)
    decisions: dict[Hashable, Decision] = {}  # classes may share a counter
    for throttle in throttles:
        options = options_of(throttle)
        if rules := throttle._rules(throttle.rate, options):
            who = "all" if type(throttle).get_identity is GlobalRateThrottle.get_identity else ident
            key = throttle.cache_format % {"scope": throttle.scope, "ident": who}
            entries = entries_for(key, throttle.scope, rules, options.ban_ms, 1, 0)
            backend = options.backend(throttle.cache)
            if throttle._records_itself():
                if mode is RESET:
                    throttle.cache.delete(sandbox.salt + key)
                store = _replayed(throttle.cache.get(sandbox.salt + key, []), entries[0])
            else:
                store = backend.store(options.on_store_error)
            for decision in fold_ban(store.apply(mode, entries, throttle._clock())):
                rule = decision._entry.rule
                decisions[backend, throttle._records_itself(), key, rule.tag, rule.limit, rule.burst] = decision
    return list(decisions.values())


def _replayed(history: list[float], entry: Entry) -> Store:
    """DRF's list of times, as a store that can be asked."""
    store = MemoryStore()
    for when in sorted(history):
        store.apply(CHARGE, [entry.asking(0, 1)], micros(when))
    return store
