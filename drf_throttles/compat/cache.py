"""`throttle.cache`, through which a class written for DRF reads, edits or deletes its history.

class Forgiving(UserRateThrottle):
    def forgive(self, request):
        self.cache.delete(self.get_cache_key(request, None))
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf

from ..engine.algorithms import BLOCK
from ..engine.errors import StoreUnavailable
from ..engine.records import MICROS, STORE
from ..pipeline.claim import claim_for_key, configured_cache
from ..pipeline.keys import identity_in, with_networks
from ..pipeline.plan import plan_of
from ..pipeline.rates import Limits, function_of, limits_of
from ..pipeline.records import Claim, claim_of
from ..pipeline.settle import reset_counters
from ..pipeline.throttle import Throttle
from ..stores.base import CacheWrapper
from ..stores.outages.classify import is_outage
from .built_in import is_project_class
from .history import history_of, is_list_of_times
from .own_methods import has_run_own_check

_DRF_CACHE = drf.SimpleRateThrottle.cache
_INHERITED = object()


class CacheAttribute:
    """On a class it is the Django cache. On an instance it is a `CountersCache` around that."""

    def __init__(self, holder: type | None = None, cache: Any = _INHERITED) -> None:
        self._holder = holder  # None in our own base class
        self.cache = cache

    def __get__(self, throttle: Throttle | None, owner: Any) -> Any:
        if throttle is None and self._holder is None and owner.drf_throttles_parents.cache is _DRF_CACHE:
            return configured_cache  # what nearly every request finds
        cache = self.cache
        if throttle is not None and throttle.drf_throttles_cache is not None:
            cache = throttle.drf_throttles_cache
        elif cache is _INHERITED:
            cache = super(self._holder or Throttle, throttle or owner).cache  # type: ignore[arg-type]
            cache = configured_cache if cache is _DRF_CACHE else cache
        elif hasattr(type(cache), "__get__"):  # a property
            cache = cache.__get__(throttle, owner)
        return cache if throttle is None else CountersCache(throttle, cache)

    def __set__(self, throttle: Throttle, cache: object) -> None:
        if hasattr(type(self.cache), "__set__"):
            self.cache.__set__(throttle, cache)
        else:
            throttle.drf_throttles_cache = cache

    def __delete__(self, throttle: Throttle) -> None:
        throttle.drf_throttles_cache = None


def adopt_cache(cls: type[Throttle]) -> None:
    """Put a subclass's own `cache` inside a `CacheAttribute`."""
    if not isinstance(inspect.getattr_static(cls, "cache"), CacheAttribute):
        cls.cache = CacheAttribute(cls, vars(cls).get("cache", _INHERITED))


def computes_cache(cls: type) -> bool:
    """Whether the class's `cache` is a property, which may need a request or `__init__` to have run."""
    found = [vars(base).get("cache") for base in filter(is_project_class, cls.__mro__)]
    return any(hasattr(type(each.cache if isinstance(each, CacheAttribute) else each), "__get__") for each in found)


def cache_of(throttle: Throttle) -> Any:
    """The Django cache itself."""
    cache = throttle.cache
    if type(cache) is CountersCache:
        return cache.wrapped
    adopt_cache(type(throttle))  # it was assigned after the class was made
    return cache


class CountersCache(CacheWrapper):
    """A cache in which a throttle's key holds DRF's list of times, made from our counters. Other keys pass through."""

    __slots__ = ("_throttle",)

    def __init__(self, throttle: Throttle, cache: Any) -> None:
        self._throttle = throttle
        self.wrapped = cache.wrapped if type(cache) is CountersCache else cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.wrapped, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.wrapped == (other.wrapped if isinstance(other, CountersCache) else other))

    def __hash__(self) -> int:
        return id(self.wrapped)

    def __contains__(self, key: str) -> bool:
        return self.get(key) is not None

    def get(self, key: str, default: Any = None, *args: Any, **kwargs: Any) -> Any:
        claim = self._claim_on(key)
        times = history_of(claim).read() if claim else None
        if claim and claim is claim_of(self._throttle):
            return times or default
        return times or self._pass_on(claim, default, "get", key, default, *args, **kwargs)

    def set(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        claim = self._claim_on(key) if is_list_of_times(value) else None
        if claim and self._is_history(claim, key, value, args[0] if args else kwargs.get("timeout")):
            return history_of(claim).save(value)
        return self._pass_on(claim, None, "set", key, value, *args, **kwargs)

    def delete(self, key: str, *args: Any, **kwargs: Any) -> Any:
        claim = self._claim_on(key)
        had_times = bool(claim and history_of(claim).read())
        if claim:
            with suppress(StoreUnavailable):
                reset_counters(claim)
            history_of(claim).forget()
        return self._pass_on(claim, False, "delete", key, *args, **kwargs) or had_times

    def delete_many(self, keys: Sequence[str], *args: Any, **kwargs: Any) -> None:
        for key in keys:
            self.delete(key, *args, **kwargs)

    def _is_history(self, claim: Claim, key: str, times: list[float], timeout: object) -> bool:
        """Whether saving this list is to change our counters. A list stays where it is, in them or in the cache."""
        if claim is claim_of(self._throttle):
            return True
        history = history_of(claim)
        if not history.is_log:
            return False
        if history.read():
            return True
        # An own `allow_request` that has not reached ours counts by itself, and so keeps its list as it did in DRF.
        if has_run_own_check(self._throttle) and claim_of(self._throttle) is None:
            return False
        as_drf_saves = any(map(history.still_counts, times)) and timeout == claim.entries[0].rule.period / MICROS
        return as_drf_saves and not self._pass_on(claim, None, "get", key)

    def _pass_on(self, claim: Claim | None, fallback: object, method: str, key: object, *args: Any, **kw: Any) -> Any:
        """Call the cache itself. For a key of a class that we count for, an outage gives `fallback`."""
        counts_itself = method == "set" and claim_of(self._throttle) is None and has_run_own_check(self._throttle)
        spares_outage = claim is not None and not counts_itself
        if key is None or (claim and spares_outage and history_of(claim).source is not STORE):
            return fallback  # a request that was not counted has no key
        try:
            return getattr(self.wrapped, method)(key, *args, **kw)
        except Exception as error:  # each driver has its own
            if spares_outage and is_outage(error):
                return fallback
            raise

    def _claim_on(self, key: object) -> Claim | None:
        """A claim on the counters under this key, if it may be one of the throttle's."""
        throttle, own = self._throttle, claim_of(self._throttle)
        if own and own.key == key:
            return own
        if not isinstance(key, str) or not hasattr(self.wrapped, "make_key"):  # we count only in a Django cache
            return None
        if identity_in(key, throttle) == key and not throttle.drf_throttles_overrides("get_cache_key"):
            return None
        try:
            plan, limits = plan_of(throttle), self._limits(own)
        except ImproperlyConfigured:  # our `allow_request` raises this too, for any class that reaches it
            return None
        return claim_for_key(throttle, plan, with_networks(key), limits) if limits and limits.rules else None

    def _limits(self, own: Claim | None) -> Limits | None:
        throttle = self._throttle
        if own:
            return Limits(tuple(entry.rule for entry in own.entries if entry.rule is not BLOCK), False)
        rate = getattr(throttle, "rate", None)
        is_known = rate and hasattr(throttle, "duration") and not function_of(rate, throttle)
        return limits_of(throttle, plan_of(throttle)) if is_known else None
