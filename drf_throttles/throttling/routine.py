"""The claim step for a class that leaves everything to us. All but the client is then worked out only once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from ..engine.algorithms import Rule
from ..engine.rates import Rate
from ..engine.records import Entry
from ..engine.rules import EXEMPTED
from . import claiming, compat
from .claim import DRF_FORMAT, Claim, clock_of, counted_identity
from .conf import Settings, get_settings
from .exchange import Exchange
from .marks import apply_marks
from .parents import Throttle
from .plan import PLANNED, Plan, frozen, plan_of
from .rates import limits_of

MAX_ROUTINES = 256  # per class: one for each scope

_HOOKS = ("get_cache_key.__func__", "get_cost.__func__")
_ATTRIBUTES = ("rate", "num_requests", "duration", "cost", "cache_format", "drf_throttles_cache")
_read: Callable[[Throttle], tuple[object, ...]] = attrgetter(*PLANNED, *_ATTRIBUTES, *_HOOKS)


@dataclass(frozen=True, slots=True)
class Routine:
    settings: Settings
    plan: Plan
    made_from: tuple[object, ...]  # what `_read` gave
    cache: object
    store: Any
    rules: tuple[Rule, ...]  # none if the class needs the full step
    key_prefix: str
    stored_prefix: str


def claim(throttle: Throttle, request: Any, view: Any, exchange: Exchange, claims: list[Claim]) -> bool:
    """What `claiming.claim` would do, which takes over wherever there is more to it."""
    try:
        routine: Routine | None = throttle.drf_throttles_routines.get(throttle.scope)
        if (
            routine is None
            or routine.settings is not get_settings()
            or (routine.rules and (_read(throttle) != routine.made_from or type(throttle).cache is not routine.cache))
        ):
            routine = _learn(throttle)
    except (AttributeError, TypeError):  # a test's stand-in for a hook, or an attribute that is not there yet
        return claiming.claim(throttle, request, view, exchange, claims)
    if not claims:
        apply_marks(view, request)
    if not routine.rules or exchange.peeking or getattr(view, "throttle_cost", None) is not None:
        return claiming.claim(throttle, request, view, exchange, claims)

    identity = throttle.get_identity(request, view)
    if identity is EXEMPTED:
        throttle.key = throttle.drf_throttles_claim = None
        return True
    if identity is None or throttle.drf_throttles_address:
        identity = counted_identity(throttle, identity, request)
    owner = str(identity)
    throttle.key = key = routine.key_prefix + owner
    entries = []
    for rule in routine.rules:
        entries.append(Entry(routine.stored_prefix + owner, owner, rule, 1, 1))
    made = Claim(throttle, routine.plan, routine.store, key, entries, clock_of(throttle), request, view)
    throttle.drf_throttles_claim = made
    claims.append(made)
    return True


def claim_scoped(throttle: Any, request: Any, view: Any, exchange: Exchange, claims: list[Claim]) -> bool:
    """`claim`, in the scope that the view names."""
    if not claims:
        apply_marks(view, request)
    throttle.scope = scope = getattr(view, throttle.scope_attr, None)
    if not scope:
        return exchange.peeking or claiming.unless_blocked(throttle, plan_of(throttle), request)
    throttle.rate = rate = throttle.get_rate()
    throttle.num_requests, throttle.duration = throttle.parse_rate(rate)
    return claim(throttle, request, view, exchange, claims)


def _learn(throttle: Throttle) -> Routine:
    plan, cache, prefix = plan_of(throttle), type(throttle).cache, f"throttle_{throttle.scope!s}_"
    made_from: tuple[object, ...] = ()
    rules: tuple[Rule, ...] = ()
    store = None
    if _leaves_it_to_us(throttle, plan) and cache is compat.cache_of(throttle):
        limits = limits_of(throttle, plan.algorithm, plan.settings.ALGORITHM, None, None)
        if not limits.has_calendar:
            made_from, store, rules = frozen(_read(throttle)), plan.store(cache), limits.rules
    routines = throttle.drf_throttles_routines
    if len(routines) >= MAX_ROUTINES:
        routines.clear()
    routine = Routine(plan.settings, plan, made_from, cache, store, rules, prefix, f"{plan.salt}D{prefix}")
    routines[throttle.scope] = routine
    return routine


def _leaves_it_to_us(throttle: Throttle, plan: Plan) -> bool:
    return (
        not (plan.screens or plan.ban_ms or plan.theirs or plan.keeps_own_list or plan.has_own_identity)
        and all(hook.__module__.startswith("drf_throttles.") for hook in attrgetter(*_HOOKS)(throttle))
        and (type(throttle.cost), throttle.cost, throttle.cache_format) == (int, 1, DRF_FORMAT)
        and (type(throttle.rate) is Rate or (type(throttle.rate) is str and "/" in throttle.rate))
    )
