"""System checks of the throttle classes on the project's routes."""

from __future__ import annotations

import inspect
import re
from contextlib import suppress
from typing import Any

from django.core.checks import CheckMessage
from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf
from rest_framework.settings import api_settings

from ..compat.cache import computes_cache
from ..compat.clashing_names import is_clash, own_cost
from ..engine.algorithms import Rule
from ..engine.rules import has_calendar
from ..features.registry import ATTRIBUTES
from ..features.view_options import OPTIONS_MARK, functions_of
from ..pipeline import identity
from ..pipeline.claim import checked_cost
from ..pipeline.plan import plan_of
from ..pipeline.rates import Limits, function_of, limits_of, use_rate
from ..plain_views.stand_ins import PlainView
from ..plain_views.view_limit import ON_DRF_VIEW, marks_on
from ..throttling.base import BaseThrottle, SimpleRateThrottle
from . import class_code, routes
from .description import describe
from .login_checks import check_login_guard
from .messages import MIDDLEWARE_HINT, PROXY_HINT, SWITCH_HINT, Messages, check_rate, has_middleware, say

_CALENDAR = re.compile(r"per_calendar|calendar (day|week|month|year)", re.IGNORECASE)


def check_routes() -> tuple[list[SimpleRateThrottle], list[CheckMessage]]:
    """Our throttles on the project's routes whose attributes are sound, and what is wrong with any."""
    sound: list[SimpleRateThrottle] = []
    messages: list[CheckMessage] = []
    for route in (*routes.routes(), *routes.unrouted_classes()):
        try:
            declared, mentioned = routes.declared_throttles(route.view), routes.mentioned_throttles(route.view)
            if not isinstance(route.view, PlainView):
                messages += [*_unread_scope(route, declared), *_idle_scope(route), *_misplaced_decorator(route)]
            for throttle in (*declared, *mentioned):
                messages += [*_left_on_drf(route, throttle), *_own_counting(type(throttle))]
                if _can_be_planned(throttle):
                    messages += [*_attributes(throttle), *_own_rate(route, throttle, throttle in mentioned)]
                    sound.append(throttle)
            messages += _refusers_after_quota(route, declared)
        except ImproperlyConfigured as error:
            messages.append(say("E004", str(error), "Correct the class."))
    if login := routes.login_route():
        messages += check_login_guard(login.name)
    return sound, messages


def _can_be_planned(throttle: object) -> bool:
    cls = type(throttle)
    return issubclass(cls, SimpleRateThrottle) and not (
        routes.is_computed(cls, *ATTRIBUTES, "cost") or computes_cache(cls)
    )


def fixed_limits(throttle: object) -> Limits:
    """The limits of a throttle that `check_routes` has seen; none where only a request can tell."""
    rules: tuple[Rule, ...] = ()
    if _can_be_planned(throttle):
        description = describe(throttle)
        rules = description.rules_for(description.rates)
    return Limits(rules, has_calendar(rules))


def calendar_function(throttle: object) -> str | None:
    """The name of the throttle's rate function, if its code, or a table that it names, has a calendar rate."""
    if not isinstance(throttle, SimpleRateThrottle) or routes.computes_rate(throttle):
        return None
    with suppress(
        ImproperlyConfigured, ValueError, AttributeError, OSError, TypeError
    ):  # no rate, or no source to read
        if function := function_of(routes.declared_rate(throttle), throttle):
            own = inspect.getsource(function)
            tables = [value for name, value in inspect.unwrap(function).__globals__.items() if name in own]
            texts = [own, *(repr(table) for table in tables if type(table) in (dict, list, tuple, str))]
            return function.__name__ if any(_CALENDAR.search(text) for text in texts) else None
    return None


def _unread_scope(route: routes.Route, throttles: list[Any]) -> Messages:
    if not routes.chooses_throttles(route.view) and (scope := getattr(route.view, "throttle_scope", None)):
        if "throttle_scope" in getattr(route.view, OPTIONS_MARK, ()):  # only our classes look there
            throttles = [throttle for throttle in throttles if isinstance(throttle, BaseThrottle)]
        for throttle in throttles:
            if getattr(throttle, "scope_attr", "") == "throttle_scope" or "throttle_scope" in class_code.words_of(
                type(throttle)
            ):
                return
        message = f"{route.name} has throttle_scope {scope!r}, but none of its throttle classes reads it."
        yield say("W002", message, "Add drf_throttles.ScopedRateThrottle to its throttle classes.")


def _misplaced_decorator(route: routes.Route) -> Messages:
    inner = [getattr(route.view, "dispatch", None), *functions_of(route.view, route.method.lower())]
    if any(map(marks_on, inner)):
        yield say("E010", ON_DRF_VIEW.format(route.name), "Remove throttle_view from it.")


def _idle_scope(route: routes.Route) -> Messages:
    view = route.view
    for cls in (
        () if routes.chooses_throttles(view) or class_code.is_custom(type(view), "initial") else view.throttle_classes
    ):
        if not (isinstance(cls, type) and issubclass(cls, drf.ScopedRateThrottle) and cls.scope):
            continue
        if not getattr(view, cls.scope_attr, None) and not class_code.is_custom(cls, "allow_request"):
            message = f"{cls.__name__} limits nothing on {route.name}, which has no {cls.scope_attr}."
            yield say("W012", message, f"Set {cls.scope_attr} on the view, or extend UserRateThrottle instead.")


def _own_counting(cls: type) -> Messages:
    hint = "Use get_cost, counted_statuses, reset() or the `decided` signal instead."
    changes = issubclass(cls, SimpleRateThrottle) and class_code.changes_what_counts(cls)
    if class_code.counts_in_cache(cls) or (changes and not class_code.calls_parent(cls, "allow_request")):
        message = f"{cls.__name__} records requests itself, so it is not atomic, and it fails when the cache is down."
        yield say("W004", message, hint)
    elif changes:
        message = (
            f"{cls.__name__} edits or skips its history. Each request is charged first and corrected afterwards, "
            "which takes more store calls, and concurrent requests see the charge before it is corrected."
        )
        yield say("W004", message, hint)


def _attributes(throttle: SimpleRateThrottle) -> Messages:
    name, plan = type(throttle).__name__, plan_of(throttle)
    checked_cost(throttle, own_cost(throttle))
    if plan.needs_middleware and not plan.meter.guards_login and not has_middleware():
        message = f"{name} acts before authentication or after the response, which needs the middleware."
        yield say("E005", message, MIDDLEWARE_HINT)
    by_ip = any(part.source == "ip" for part in plan.options["key"] or ())
    if (by_ip or plan.options["ban_for"] or plan.options["before_auth"]) and not identity.proxies_configured(
        plan.settings
    ):
        message = f"{name} ignores forwarded headers, so behind a proxy all clients share its counter."
        yield say("W005", message, PROXY_HINT)
    clashes = [attribute for attribute in (*ATTRIBUTES, "cost") if is_clash(throttle, attribute)]
    for taken in sorted([*clashes, *throttle.drf_throttles_displaced]):
        message = f"{name}.{taken} is not what drf-throttles means by that name, so the limit ignores it."
        yield say("W013", message, "If it is meant for the limit, correct it. If not, rename it or silence this check.")


def _own_rate(route: routes.Route, throttle: SimpleRateThrottle, named_in_code: bool) -> Messages:
    if routes.computes_rate(throttle):
        return
    name = type(throttle).__name__
    try:
        rate = routes.declared_rate(throttle)
    except ImproperlyConfigured as error:
        # Otherwise the view may change the scope, or leave the class out.
        certain = not routes.chooses_throttles(route.view) and not class_code.is_custom(type(route.view), "initial")
        made = named_in_code and not _tests_classes(route.view) and not isinstance(throttle, drf.ScopedRateThrottle)
        if certain or (made and throttle.scope):
            message = f"{name} on {route.name} has no rate: {error}"
            yield say("E003", message, "Add the scope to REST_FRAMEWORK['DEFAULT_THROTTLE_RATES'], or set `rate`.")
        return
    problems = list(check_rate(f"{name}.rate", rate, throttle))
    if getattr(throttle, "rate", None) or throttle.THROTTLE_RATES is not api_settings.DEFAULT_THROTTLE_RATES:
        yield from problems  # a rate from the settings is reported there
    if not problems and not function_of(rate, throttle):
        use_rate(throttle, rate)
        limits_of(throttle, plan_of(throttle))  # raises if the algorithm cannot enforce the rate


def _tests_classes(view: object) -> bool:
    """Whether its `get_throttles` may name a class only in order to leave it out."""
    codes = list(class_code.methods_of(type(view), "get_throttles"))
    codes += [inner for code in codes for inner in code.co_consts if inspect.iscode(inner)]
    return any({"isinstance", "issubclass", "type", "__class__", "remove"} & set(code.co_names) for code in codes)


def _refusers_after_quota(route: routes.Route, throttles: list[Any]) -> Messages:
    """Without the middleware, a refusal is seen only if a class of ours raises it, or the view's `throttled`."""
    loops = class_code.methods_of(type(route.view), "check_throttles")
    unseen = any(not {"throttled", "check_throttles"} & set(code.co_names) for code in loops)
    quota = None
    for throttle in throttles:
        if quota and (unseen or not isinstance(throttle, BaseThrottle)) and not has_middleware():
            message = (
                f"A request that {type(throttle).__name__} refuses may still cost the calendar quota of "
                f"{type(quota).__name__}, which comes before it."
            )
            yield say("W014", message, MIDDLEWARE_HINT)
        if fixed_limits(throttle).has_calendar or calendar_function(throttle):
            quota = throttle


def _left_on_drf(route: routes.Route, throttle: Any) -> Messages:
    if routes.is_left_on_drf(throttle) and not routes.computes_rate(throttle):
        try:
            throttle.parse_rate(routes.declared_rate(throttle))
        except ImproperlyConfigured:
            pass  # a scope with no rate, which is as it was under DRF
        except (AttributeError, LookupError, ValueError):
            message = f"{type(throttle).__name__} on {route.name} is DRF's, which cannot read its rate."
            yield say("E002", message, SWITCH_HINT)


def _namesake_keys(throttles: list[SimpleRateThrottle]) -> Messages:
    """A key function's counter goes by its dotted name, since nothing else about it is the same in every process."""
    seen: dict[object, object] = {}
    for throttle in throttles:
        parts = plan_of(throttle).options["key"] or ()
        names = ", ".join(part.name for part in parts if part.function)
        if names and seen.setdefault((throttle.scope, throttle.cache_format), parts) != parts:
            message = f"Different key functions named {names} share the counter of scope {throttle.scope!r}."
            yield say("W003", message, "Give each its own name or scope, or use one function for both.")


def shared_counters(throttles: list[SimpleRateThrottle]) -> Messages:
    yield from _namesake_keys(throttles)
    seen: dict[object, tuple[str, Rule]] = {}
    for throttle in throttles:
        cls = type(throttle)
        custom = class_code.is_custom(cls, "get_cache_key", "get_identity")
        keys = (throttle.scope, throttle.cache_format, (cls.get_cache_key, cls.get_identity) if custom else None)
        for rule in fixed_limits(throttle).rules:
            counter = routes.store_of(throttle), keys, rule.rate.calendar or rule.tag
            other, first = seen.setdefault(counter, (cls.__name__, rule))
            if (first.limit, first.burst) != (rule.limit, rule.burst):
                message = (
                    f"{other} and {cls.__name__} share the counter of scope {throttle.scope!r}, at different limits."
                )
                yield say("W003", message, "Give each class its own scope.")
