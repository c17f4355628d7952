"""What keeps a subclass that was written for DRF working. A request reaches this only through such a subclass."""

from __future__ import annotations

import inspect
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf
from rest_framework.settings import DEFAULTS, api_settings

from ..engine.algorithms import LOG
from ..engine.errors import StoreUnavailable
from ..engine.records import CHARGE, HISTORY, MICROS, REFUND, RESET, STORE, Answer, Group, Refund, micros
from ..limiter.sandbox import sandbox
from ..stores.base import CacheWrapper, Store, wall_clock
from ..stores.memory import MemoryStore
from ..stores.plain import is_outage
from . import bans, reading
from .addresses import counted_as, parse_address
from .claim import Claim, claim_of, clock_of, identity_in, make_claim
from .conf import get_settings
from .parents import Throttle
from .plan import Plan, configured_cache, plan_of
from .rates import Limits, function_of, limits_of

MAX_MADE_UP_HISTORY = 100_000

_DRF_CACHE, _DRF_RATES = drf.SimpleRateThrottle.cache, drf.SimpleRateThrottle.THROTTLE_RATES
_NO_RATES = DEFAULTS["DEFAULT_THROTTLE_RATES"]
_INHERITED = object()
_IPV6 = re.compile(r"(?<![0-9A-Za-z])[0-9a-f]{0,4}(?::[0-9a-f]{0,4}){2,7}(?![0-9A-Za-z/])")


def parents_of(cls: type[Throttle]) -> object:
    """What `super(Throttle, cls)` is, as a class where one will do, since a lookup in a class is far quicker."""
    rest = cls.__mro__[cls.__mro__.index(Throttle) + 1 :]
    return rest[0] if rest[0].__mro__ == rest else super(Throttle, cls)


class RatesAttribute:
    """DRF binds THROTTLE_RATES at import. Ours follow the settings, unless someone has patched DRF's."""

    def __get__(self, throttle: object, owner: type[Throttle]) -> Any:
        inherited = owner.drf_throttles_parents.THROTTLE_RATES
        if inherited is not _DRF_RATES:
            return inherited
        rates = api_settings.DEFAULT_THROTTLE_RATES
        return rates_in_settings() if rates is _NO_RATES else rates


def rates_in_settings() -> Any:
    rates = api_settings.DEFAULT_THROTTLE_RATES
    if rates is _NO_RATES:
        # An override_settings that leaves the rates out does not remove them from DRF's classes.
        layer = getattr(settings, "_wrapped", None)
        while (layer := getattr(layer, "default_settings", None)) is not None:
            if (earlier := getattr(layer, "REST_FRAMEWORK", {}).get("DEFAULT_THROTTLE_RATES")) is not None:
                return earlier
    return rates


class CacheAttribute:
    """A class's `cache`. Through an instance, it also reaches the counters under DRF's keys."""

    def __init__(self, holder: type | None = None, cache: Any = _INHERITED) -> None:
        self._holder = holder  # None in our own base class
        self.cache = cache

    def __get__(self, throttle: Throttle | None, owner: type[Throttle]) -> Any:
        if throttle is None and self._holder is None and owner.drf_throttles_parents.cache is _DRF_CACHE:
            return configured_cache  # what nearly every request finds
        cache = self.cache
        if throttle is not None and throttle.drf_throttles_cache is not None:
            cache = throttle.drf_throttles_cache
        elif cache is _INHERITED:
            cache = super(self._holder or Throttle, throttle or owner).cache  # type: ignore[arg-type]
            cache = configured_cache if cache is _DRF_CACHE else cache
        elif hasattr(type(cache), "__get__"):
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
    if not isinstance(inspect.getattr_static(cls, "cache"), CacheAttribute):
        cls.cache = CacheAttribute(cls, vars(cls).get("cache", _INHERITED))


def computes_cache(cls: type) -> bool:
    """Whether the class's `cache` is a property, which may need a request or `__init__` to have run."""
    found = [vars(base).get("cache") for base in reading.custom_bases(cls)]
    return any(hasattr(type(each.cache if isinstance(each, CacheAttribute) else each), "__get__") for each in found)


def cache_of(throttle: Throttle) -> Any:
    """The Django cache itself."""
    cache = throttle.cache
    if type(cache) is CountersCache:
        return cache.wrapped
    adopt_cache(type(throttle))  # it was assigned after the class was made
    return cache


def store_of(throttle: Throttle, plan: Plan) -> Store:
    for cache, store in plan.last_store:
        if cache is (type(throttle).cache if throttle.drf_throttles_cache is None else throttle.drf_throttles_cache):
            return store
    return plan.store(cache_of(throttle))


class CountersCache(CacheWrapper):
    """A cache in which a throttle's key holds DRF's list of times, made from our counters."""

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
        claim = self._claim(key)
        return (claim and history_of(claim)) or self._plainly(claim, default, "get", key, default, *args, **kwargs)

    def set(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        claim = self._claim(key) if isinstance(value, list) else None
        if claim and claim.recording:  # DRF's own throttle_success, called by its class's name
            claim.recording = False
        elif not (claim and _rewrite(claim, value, args[0] if args else kwargs.get("timeout"))):
            return self._plainly(claim, None, "set", key, value, *args, **kwargs)
        return None

    def delete(self, key: str, *args: Any, **kwargs: Any) -> Any:
        claim = self._claim(key)
        counted = bool(claim and history_of(claim))
        if claim:
            with suppress(StoreUnavailable):
                claim.ask(RESET, bans.all_entries(claim))
        return self._plainly(claim, False, "delete", key, *args, **kwargs) or counted

    def delete_many(self, keys: Sequence[str], *args: Any, **kwargs: Any) -> None:
        for key in keys:
            self.delete(key, *args, **kwargs)

    def _plainly(self, claim: Claim | None, fallback: object, method: str, *args: Any, **kwargs: Any) -> Any:
        # A request that was not counted has no key.
        if args[0] is None or (claim and claim.answers and claim.answers[0].source is not STORE):
            return fallback
        try:
            return getattr(self.wrapped, method)(*args, **kwargs)
        except Exception as error:  # each driver has its own
            if claim and is_outage(error):
                return fallback
            raise

    def _claim(self, key: object) -> Claim | None:
        """A claim on the counters under this key, if it may be one of the throttle's."""
        throttle, cls = self._throttle, type(self._throttle)
        if (claim := claim_of(throttle)) and claim.key == key:
            return claim
        if not isinstance(key, str) or not reading.calls_parent(cls, "allow_request") or reading.keeps_own_list(cls):
            return None
        if identity_in(key, throttle) == key and not reading.is_custom(cls, "get_cache_key"):
            return None
        plan, rate = plan_of(throttle), getattr(throttle, "rate", None)
        if claim:
            limits = Limits(tuple(answer.entry.rule for answer in claim.answers), False)
        elif rate and hasattr(throttle, "duration") and not function_of(rate, throttle):
            limits = limits_of(throttle, plan.algorithm, plan.settings.ALGORITHM, None, None)
        else:
            return None
        if not limits.rules:
            return None
        return make_claim(throttle, plan, plan.store(self.wrapped), counted_text(key), limits, 0, 0)


def history_of(claim: Claim) -> list[float]:
    """The times of the calls that count, newest first."""
    try:
        (answer,) = claim.ask(HISTORY, [claim.entries[0].asking(0, 0)])
    except StoreUnavailable:
        return []
    claim.answers = claim.answers or [answer]
    if answer.entry.rule.algorithm is LOG:
        times = [when / MICROS for when in reversed(getattr(answer, "history", ()))]
    else:
        times = [answer.now / MICROS] * min(answer.used, answer.entry.rule.burst, MAX_MADE_UP_HISTORY)
    return times[1:] if claim.recording else times  # DRF adds this call only in throttle_success


def lapsed(claim: Claim) -> list[float]:
    """The oldest call, which refused this request but has left the log since. A `wait` may count on finding it."""
    answer = claim.answers[0] if claim.refused else None
    return [(answer.now + answer.reset - answer.entry.rule.period) / MICROS] if answer and answer.used else []


def _rewrite(claim: Claim, times: list[float], timeout: object) -> bool:
    """Make the log say what an edited list says. False if the list is something else."""
    entry = claim.entries[0]
    if entry.rule.algorithm is not LOG or not all(isinstance(when, (int, float)) for when in times):
        return False
    old, period = history_of(claim), entry.rule.period / MICROS
    since = (clock_of(claim.throttle) or wall_clock()) / MICROS - period
    times = [when for when in times if when > since or when in old]
    if not old and not (times and timeout == period):  # a first entry is known by DRF's way of writing it
        return False
    with suppress(StoreUnavailable):
        for when, count in (Counter(old) - Counter(times)).items():
            charge = Answer(entry.asking(0, count), 0, 0, 0, 0, micros(when), claim.answers[0].source)
            claim.ask(REFUND, [Refund(charge, count)])
        for _ in range((Counter(times) - Counter(old)).total()):
            claim.ask(CHARGE, [entry.asking(0, 1)])
    return True


def counted_key(throttle: Throttle, key: object, earlier: str | None, request: Any, view: Any) -> object:
    """The key that an own `get_cache_key` would have made of an IPv6 client's network."""
    asked, address = throttle.drf_throttles_address, throttle.drf_throttles_address or earlier
    if address is None or not isinstance(key, str):
        return key
    network = counted_as(address, get_settings().IPV6_PREFIX)
    if address in key:  # the network's first address is also the start of the network's own text
        return network.join(part.replace(address, network) for part in key.split(network))
    # It may have hashed the address. If it also parses it, the network's first address has to do.
    for stand_in in (network, network.partition("/")[0]) if asked and network != address else ():
        throttle.drf_throttles_stand_in = stand_in
        try:
            with suppress(Exception):  # it has answered for the real address, and each parser has its own errors
                return throttle.get_cache_key(request, view) or key
        finally:
            throttle.drf_throttles_stand_in = None
    return key


def counted_text(key: str) -> str:
    """A key that `get_cache_key` returned at some other time, with any IPv6 address as it is counted."""
    prefix = get_settings().IPV6_PREFIX
    return _IPV6.sub(
        lambda match: counted_as(match[0], prefix) if parse_address(match[0]) == match[0] else match[0], key
    )


def as_drf_would(throttle: Throttle, plan: Plan, limits: Limits, cost: int, request: Any, view: Any) -> bool:
    """Check a class that edits DRF's list, which only DRF's own check can read."""
    require_drfs_features(throttle, plan, limits, cost)
    if (now := sandbox.now) is not None and clock_of(throttle) == now:
        throttle.timer = lambda: now / MICROS
    key = f"{plan.salt}{throttle.key}" if plan.salt else throttle.key
    vars(throttle)["get_cache_key"] = lambda request, view: key  # the hook has already run
    try:
        return drf.SimpleRateThrottle.allow_request(throttle, request, view)
    finally:
        del vars(throttle)["get_cache_key"]


def require_drfs_features(throttle: Throttle, plan: Plan, limits: Limits, cost: object) -> None:
    rule = limits.rules[0]
    plain = len(limits.rules) == 1 and rule.burst == rule.limit and plan.algorithm in (None, "sliding_log")
    if not plain or limits.has_calendar or plan.shadow or plan.ban_ms or plan.settles or plan.alert_at or cost != 1:
        raise ImproperlyConfigured(
            f"{type(throttle).__name__} keeps its own history in throttle_success, so it can have only one plain "
            "rate, and no cost, algorithm, shadow, ban_for, alert_at, counted_statuses or get_final_cost. "
            "Use the `decided` signal instead."
        )


def own_list_as_store(claim: Claim) -> Store:
    """DRF's list of times, as a store that can be asked."""
    store = MemoryStore()
    for when in sorted(cache_of(claim.throttle).get(f"{claim.plan.salt}{claim.key}", [])):
        store.apply(CHARGE, [Group([claim.entries[0].asking(0, 1)], claim.policy)], micros(when))
    return store
