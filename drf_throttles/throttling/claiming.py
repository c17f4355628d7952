"""The claim step: whom a throttle counts for this request, under which limits and at what cost."""

from __future__ import annotations

from typing import Any

from ..engine.algorithms import BLOCK
from ..engine.records import MICROS, NEVER, Entry, check_cost, uncounted
from ..engine.rules import EXEMPTED
from ..limiter.sandbox import sandbox
from ..stores.base import wall_clock
from . import compat, guards
from .addresses import counted_as
from .claim import Claim, key_of, make_claim, shown_identity
from .exchange import Exchange, watched
from .identity import client, is_exempt
from .marks import apply_marks
from .overrides import Action, Override, override_clock, replace_rate, restore_rate
from .parents import Throttle
from .plan import Plan, plan_of
from .rates import BadValue, limits_of, use_rate
from .refusals import Blocked, BlockedForNow


def claim(throttle: Throttle, request: Any, view: Any, exchange: Exchange, claims: list[Claim]) -> bool:
    """Add the throttle's claim to `claims`, if it has one. False if it has refused by its own means."""
    throttle.drf_throttles_claim = None
    plan = plan_of(throttle)
    counts = asks = True
    if plan.screens:
        if plan.test_rates and throttle.scope and throttle.scope in plan.test_rates:
            sandbox.scopes_seen.add(throttle.scope)
            use_rate(throttle, plan.test_rates[throttle.scope])
        if throttle.rate is None and plan.console is None:
            return True
        if plan.needs_middleware and plan.settings.ENABLED and not exchange.peeking:
            exchange = watched(exchange, throttle)
            if plan.before_auth and guards.ran_early(throttle, exchange, view):
                return unless_blocked(throttle, plan, request)
        asks = not plan.methods or exchange.peeking or str(request.method).upper() in plan.methods  # as DRF dispatches
        counts = asks and _is_counted(plan, request)
        if not counts and plan.console is None:
            return _uncounted(throttle)
    elif throttle.rate is None:
        return True
    if not claims:
        apply_marks(view, request)

    error, earlier = None, throttle.drf_throttles_address
    if earlier:
        throttle.drf_throttles_address = None
    try:
        key: object = throttle.get_cache_key(request, view) if asks else None
    except Exception as raised:  # raised again, unless the client may have caused it
        if throttle.rate is None or not counts:  # only the console wanted the key
            key = None
        elif guards.forgives(throttle, plan, request, raised):
            key, error = key_of(throttle, _address(plan, request)), raised
        else:
            raise
    if earlier or throttle.drf_throttles_address:
        key = compat.counted_key(throttle, key, earlier, request, view)
    throttle.key = key = None if key is EXEMPTED else key

    override = None
    if plan.console:
        override = override_for(throttle, plan, request, key)
        if override and override.action is Action.BLOCK and not exchange.peeking:
            raise _refusal(throttle, plan, request, key, override)
        if not counts or (override and override.action is Action.EXEMPT):
            return _uncounted(throttle)
    if key is None:
        return True

    limits = limits_of(throttle, plan.algorithm, plan.settings.ALGORITHM, request, view)
    if not limits.rules:
        return True
    if exchange.peeking:
        made = make_claim(throttle, plan, compat.store_of(throttle, plan), key, limits, 1, 0, request, view)
        prepare_peek(made, override)
    else:
        cost = _guarded_cost(throttle, plan, request, view) if plan.guards_cost else throttle.get_cost(request, view)
        if type(cost) is not int or cost != 1:
            cost = checked_cost(throttle, cost)
        if plan.keeps_own_list:
            return compat.as_drf_would(throttle, plan, limits, cost, request, view)
        need = cost or int(plan.has_final_cost)  # what is still to be priced needs room, so that debt is refused
        made = make_claim(throttle, plan, compat.store_of(throttle, plan), key, limits, need, cost, request, view)
        if error and isinstance(error, guards.BAD_BODY) and not plan.before_auth:
            made.error = error  # DRF would hand the view an empty body
    throttle.drf_throttles_claim = made
    claims.append(made)
    return True


def _is_counted(plan: Plan, request: Any) -> bool:
    settings = plan.settings
    return settings.ENABLED and not (settings.EXEMPT_NETWORKS and is_exempt(request.META, settings))


def _uncounted(throttle: Throttle) -> bool:
    """Allow it, and leave what a subclass written for DRF expects to read afterwards."""
    throttle.key, throttle.now, throttle.history = None, throttle.timer(), []
    return True


def _address(plan: Plan, request: Any) -> str | None:
    address = client(request.META, plan.settings)[0]
    return address and counted_as(address, plan.settings.IPV6_PREFIX)


def _guarded_cost(throttle: Throttle, plan: Plan, request: Any, view: Any) -> Any:
    hook = throttle.drf_throttles_hooks.get("get_cost")
    try:
        return hook(throttle, request, view) if hook else throttle.get_cost(request, view)
    except Exception as error:  # raised again, unless the client may have caused it
        if not (plan.before_auth and guards.forgives(throttle, plan, request, error)):
            raise
        return 1


def checked_cost(throttle: Throttle, cost: object) -> int:
    try:
        return check_cost(cost)
    except (TypeError, ValueError) as error:
        raise BadValue(f"{type(throttle).__name__}.cost, throttle_cost or get_cost(): {error}") from None


def override_for(throttle: Throttle, plan: Plan, request: object, key: object) -> Override | None:
    """What an operator has set for this client. A rate is put on the throttle."""
    if plan.console is None:
        return None
    restore_rate(throttle)
    override = plan.console.override_for(throttle, request, key)
    if override and override.rate:
        replace_rate(throttle, override.rate)
    return override


def unless_blocked(throttle: Throttle, plan: Plan, request: object) -> bool:
    """A block holds even where the throttle has nothing to count."""
    override = plan.console and plan.console.override_for(throttle, request, None)
    if override and override.action is Action.BLOCK:
        raise _refusal(throttle, plan, request, None, override)
    return True


def _refusal(throttle: Throttle, plan: Plan, request: object, key: object, block: Override) -> Exception:
    if plan.console is not None:
        identity = shown_identity(throttle, plan, key, request) if key else block.user or _address(plan, request)
        plan.console.record(throttle.scope, str(identity), "refused")
    if block.until is None:
        return Blocked()
    return BlockedForNow(max(block.until - override_clock(), 1) / MICROS)


def prepare_peek(made: Claim, override: Override | None) -> None:
    if made.plan.keeps_own_list:
        made.store = compat.own_list_as_store(made)
    if override and override.action is Action.BLOCK:
        now = made.now or wall_clock()
        wait = NEVER if override.until is None else max(override.until - override_clock(), 1)
        made.block = uncounted(Entry("", "", BLOCK, 1, 0), now, wait)
