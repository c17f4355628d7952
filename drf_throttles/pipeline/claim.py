"""The claim step: whom a throttle counts for this request, under which limits, at what cost and in which store."""

from __future__ import annotations

from typing import Any

from django.core.cache import caches
from django.utils.connection import ConnectionProxy

from ..conf import get_settings
from ..engine.rates import MAX_COUNT
from ..engine.records import Entry, check_cost
from ..engine.rules import EXEMPTED, rules_at
from ..stores.base import Store, wall_clock
from ..stores.caches import store_for_cache
from ..stores.redis.urls import store_for_url
from .clock import clock_of
from .keys import key_by_network
from .rates import BadValue, Limits, limits_of
from .records import WHOLE_REQUEST, Claim, Exchange, Plan, require_middleware
from .throttle import Throttle


def make_claim(throttle: Throttle, plan: Plan, request: Any, view: Any, exchange: Exchange) -> Claim | None:
    """None if the throttle does not count this request."""
    throttle.drf_throttles_claim = None
    claim = Claim(throttle, plan, request, view, exchange)
    key = plan.find_key(claim)
    if key is None:
        return None
    limits = limits_of(throttle, plan, request, view)
    if not limits.rules:
        return None
    if exchange.peeking:
        cost = 0
    else:
        cost = checked_cost(throttle, plan.find_cost(claim))
        if plan.needs_middleware:
            require_middleware(exchange, throttle)
    fill_claim(claim, store_of(throttle, plan), key, limits, cost)
    throttle.drf_throttles_claim = claim
    return claim


def find_key(claim: Claim) -> object:
    """As in DRF, a rate or a key of None means that the request is not limited."""
    throttle = claim.throttle
    return None if throttle.rate is None else ask_for_key(throttle, claim.request, claim.view)


def ask_for_key(throttle: Throttle, request: Any, view: Any) -> object:
    """Call `get_cache_key`, and leave the result in `throttle.key`, as DRF does."""
    address_given_earlier, throttle.drf_throttles_address = throttle.drf_throttles_address, None
    key: object = throttle.get_cache_key(request, view)
    if throttle.drf_throttles_address or address_given_earlier:
        key = key_by_network(throttle, key, address_given_earlier, request, view)
    throttle.key = key = None if key is EXEMPTED else key
    return key


def find_cost(claim: Claim) -> object:
    return claim.throttle.get_cost(claim.request, claim.view)


def checked_cost(throttle: Throttle, cost: object) -> int:
    if type(cost) is int and 0 <= cost <= MAX_COUNT:
        return cost
    try:
        return check_cost(cost)
    except (TypeError, ValueError) as error:
        raise BadValue(f"{type(throttle).__name__}.cost, throttle_cost or get_cost(): {error}") from None


def fill_claim(claim: Claim, store: Store, key: object, limits: Limits, cost: int) -> None:
    """Give the claim one entry for each limit, and let the features add to it."""
    throttle, plan = claim.throttle, claim.plan
    claim.key, claim.scope, claim.cost = key, throttle.scope, cost
    claim.store, claim.policy = store, plan.policy
    claim.yields = False  # as a group by itself, it is charged whatever the other groups' answers
    claim.now = now = clock_of(throttle)
    # A calendar quota is usually paid for, so a refused request never costs any.
    claim.all_or_none = WHOLE_REQUEST if limits.has_calendar or plan.settings.ALL_OR_NOTHING else None
    rules = rules_at(limits.rules, wall_clock() if now is None else now) if limits.has_calendar else limits.rules
    stored_key = f"{plan.salt}D{key}"  # the letter keeps these apart from a Limiter's keys
    owner = f"{key}".removeprefix(f"throttle_{throttle.scope}_")  # keeps one client's counters on one shard
    need = 1 if claim.exchange.peeking else cost  # the room that must be free. A peek asks about one more request
    claim.entries = entries = []
    for rule in rules:
        entries.append(Entry(stored_key, owner, rule, need, cost))
    for on_claim in plan.on_claim:
        on_claim(claim)


def claim_for_key(throttle: Throttle, plan: Plan, key: object, limits: Limits) -> Claim:
    """A claim that no request has made and that costs nothing, for looking at a client's counters or changing them."""
    claim = Claim(throttle, plan, None, None, Exchange(peeking=True))
    fill_claim(claim, store_of(throttle, plan), key, limits, 0)
    return claim


class _ConfiguredCache(ConnectionProxy):  # type: ignore[type-arg]
    def __init__(self) -> None:
        vars(self)["_connections"] = caches

    @property
    def _alias(self) -> str:
        return get_settings().CACHE


# The `cache` of a class that has none of its own. It works as the cache that the CACHE setting names.
configured_cache = _ConfiguredCache()


def store_of(throttle: Throttle, plan: Plan) -> Store:
    for cache, store in plan.last_store:
        if cache is (type(throttle).cache if throttle.drf_throttles_cache is None else throttle.drf_throttles_cache):
            return store
    cache, settings = throttle.drf_throttles_find_cache(), plan.settings
    if cache is configured_cache and settings.STORE:
        store = store_for_url(settings.STORE, settings.STORE_TIMEOUT)
    else:
        store = store_for_cache(cache, settings.STORE_TIMEOUT)
    plan.last_store[:] = [(cache, store)]
    return store
