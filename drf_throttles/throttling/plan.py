"""A throttle class and the settings, checked once and frozen."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from django.core.cache import caches
from django.core.exceptions import ImproperlyConfigured
from django.utils.connection import ConnectionProxy

from ..engine.algorithms import ALGORITHMS
from ..engine.records import Policy, check_cost
from ..engine.rules import check_choice
from ..limiter.sandbox import sandbox
from ..stores.base import POLICIES, Store
from ..stores.caches import store_for_cache
from ..stores.redis.urls import store_for_url
from . import conf, reading
from .overrides import Console, installed_console
from .parents import Meter, Throttle

MAX_PLANS = 8  # per class; its instances may differ, as members of several combinations do

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY")


class _ConfiguredCache(ConnectionProxy):  # type: ignore[type-arg]
    def __init__(self) -> None:
        vars(self)["_connections"] = caches

    @property
    def _alias(self) -> str:
        return conf.get_settings().CACHE


# Stands for "no cache of its own", and works as the cache that the CACHE setting names.
configured_cache = _ConfiguredCache()


@dataclass(frozen=True, eq=False, slots=True)
class Plan:
    settings: conf.Settings
    read: Callable[[Throttle], tuple[object, ...]]
    made_from: tuple[object, ...]  # what `read` gave; the plan holds for as long as it still does

    algorithm: str | None
    methods: frozenset[str] | None
    headers: tuple[str, ...]
    shadow: bool
    ban_ms: int
    counted_statuses: frozenset[int] | None
    before_auth: bool
    alert_at: tuple[float, ...]
    policy: Policy
    meter: Meter

    has_final_cost: bool
    settles: bool  # its charge may change once the response is known
    needs_middleware: bool
    screens: bool  # some requests are not for it to count
    guards_cost: bool  # its `get_cost` cannot simply be called
    quiet: bool  # an admission calls for nothing but the headers
    keeps_own_list: bool
    has_success_hook: bool
    has_own_identity: bool
    theirs: frozenset[str]  # our names that the class uses for something else

    salt: str
    test_rates: Mapping[str, object]
    console: Console | None
    last_store: list[tuple[object, Store]] = field(default_factory=list)

    def store(self, cache: object) -> Store:
        if cache is configured_cache and self.settings.STORE:
            store = store_for_url(self.settings.STORE, self.settings.STORE_TIMEOUT)
        else:
            store = store_for_cache(cache, self.settings.STORE_TIMEOUT)
        self.last_store[:] = [(cache, store)]
        return store


def plan_of(throttle: Throttle) -> Plan:
    settings = conf.get_settings()
    plans: list[Plan] = throttle.drf_throttles_plans
    for plan in plans:
        if plan.settings is settings and plan.read(throttle) == plan.made_from:
            return plan
    try:
        plan = _make_plan(throttle, settings)
    except ValueError as error:
        raise ImproperlyConfigured(f"{error}. If you mean something else by this name, rename it.") from None
    plans[:] = [plan, *(other for other in plans[: MAX_PLANS - 1] if other.settings is settings)]
    return plan


def _make_plan(throttle: Throttle, settings: conf.Settings) -> Plan:
    cls, meter = type(throttle), throttle.drf_throttles_meter
    theirs = frozenset(name for name in READERS if _is_theirs(throttle, name))
    given: dict[str, Any] = dict.fromkeys(READERS)
    for name in READERS.keys() - theirs:
        if (value := getattr(throttle, name)) is not None:
            given[name] = READERS[name](f"{cls.__name__}.{name}", value)
    for name, arguments in reading.HOOKS.items():
        if name not in cls.drf_throttles_hooks and inspect.iscoroutinefunction(getattr(cls, name)):
            raise ValueError(f"{cls.__name__}.{name} must be a plain method that takes ({arguments})")
    if meter.holds_slot and given["algorithm"] != "sliding_log":  # any other would free slots that are still held
        raise ValueError(f"{cls.__name__}.algorithm must stay 'sliding_log'")

    read = attrgetter(*(f"__class__.{name}" if name in theirs else name for name in PLANNED))
    methods, shadow = given["methods"], bool(given["shadow"])
    has_final_cost = not hasattr(cls.drf_throttles_hooks.get("get_final_cost", cls.get_final_cost), "is_default")
    settles = has_final_cost or bool(given["counted_statuses"])
    needs_middleware = settles or bool(given["before_auth"])
    on_error = given["on_store_error"] or settings.ON_STORE_ERROR
    has_success_hook = not getattr(cls.throttle_success, "__module__", "").startswith("drf_throttles.")
    console = installed_console() if settings.ENABLED else None
    return Plan(
        settings=settings,
        read=read,
        made_from=frozen(read(throttle)),
        algorithm=given["algorithm"],
        # HEAD runs the GET handler, so leaving it out would be a way around the limit.
        methods=methods | {"HEAD"} if methods and "GET" in methods else methods,
        headers=() if shadow else settings.HEADERS if given["headers"] is None else given["headers"],
        shadow=shadow,
        ban_ms=check_cost(math.ceil((given["ban_for"] or 0) * 1000)),
        counted_statuses=given["counted_statuses"],
        before_auth=bool(given["before_auth"]),
        alert_at=given["alert_at"] or (),
        policy=Policy(
            on_error="allow" if shadow and on_error != "local" else on_error,
            deny_cache=0 if settles else settings.DENY_CACHE,  # another process's refund can end a refusal at any time
        ),
        meter=meter,
        has_final_cost=has_final_cost,
        settles=settles,
        needs_middleware=needs_middleware,
        screens=bool(
            needs_middleware or methods or settings.EXEMPT_NETWORKS or not settings.ENABLED or sandbox.rates or console
        ),
        guards_cost=bool(given["before_auth"] or cls.drf_throttles_hooks),
        quiet=not (needs_middleware or given["alert_at"] or given["ban_for"] or console or has_success_hook),
        keeps_own_list=reading.keeps_own_list(cls),
        has_success_hook=has_success_hook,
        has_own_identity=reading.is_custom(cls, "get_identity", "get_cache_key", "get_ident"),
        theirs=theirs | set(cls.drf_throttles_hooks),
        salt=sandbox.salt,
        test_rates=sandbox.rates,
        console=console,
    )


def frozen(values: tuple[object, ...]) -> tuple[object, ...]:
    """Copies, so that a list that is changed in place no longer matches."""
    return tuple(value.copy() if isinstance(value, (list, set)) else value for value in values)


def _is_theirs(throttle: Throttle, name: str) -> bool:
    try:
        return reading.is_theirs(name, getattr(throttle, name))
    except (AttributeError, TypeError):  # a property that needs what the check leaves behind
        return True


def _method(name: str, value: object) -> str:
    check_choice(name, value.upper() if isinstance(value, str) else value, _METHODS)
    return str(value).upper()


def _some(reader: conf.Reader) -> conf.Reader:
    def read(name: str, value: object) -> frozenset[object]:
        if not (items := frozenset(conf.each(reader)(name, value))):
            raise ValueError(f"{name} is empty, so nothing would be counted; use None to count everything")
        return items

    return read


def _headers(name: str, value: object) -> object:
    if isinstance(value, bool):
        return None if value else ()
    return conf.each(conf.choice(conf.STYLES))(name, value)


def _share(name: str, value: object) -> float:
    if not isinstance(value, (int, float)) or isinstance(value, bool) or not 0 < value <= 1:
        raise ValueError(f"{name} must be a share of the limit, above 0 and at most 1, not {value!r}")
    return float(value)


READERS: dict[str, conf.Reader] = {
    "algorithm": conf.choice(ALGORITHMS),
    "methods": _some(_method),
    "headers": _headers,
    "shadow": conf.flag,
    "ban_for": conf.seconds(0),
    "on_store_error": conf.choice(POLICIES),
    "counted_statuses": _some(conf.whole(100, 599)),
    "before_auth": conf.flag,
    "alert_at": lambda name, value: tuple(sorted(set(conf.each(_share)(name, value)))),
}
PLANNED = (*READERS, "__class__.get_final_cost", "__class__.throttle_success")  # all that a plan is made from
