"""Each route's classes, scopes and rates, in words."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import NamedTuple

from django.core.exceptions import ImproperlyConfigured

from ..engine.rules import rates_of
from ..features.skipping import counts_method
from ..pipeline.plan import plan_of
from ..pipeline.rates import function_of
from ..stores.base import Store
from ..throttling.base import SimpleRateThrottle
from . import routes
from .class_code import is_custom


class Limit(NamedTuple):
    name: str  # of the class
    scope: str | None
    rate: str
    store: str


class Limits(NamedTuple):
    throttles: tuple[Limit, ...] = ()
    chosen_per_request: bool = False


class Listed(NamedTuple):
    path: str
    view: str
    methods: list[str]  # none, for a view that is not DRF's and has no throttles
    limits: Limits


def listed_routes(name_store: Callable[[Store], str] = attrgetter("label")) -> list[Listed]:
    """One for each route, or several where its methods differ in their limits."""
    methods: dict[tuple[str, str, Limits], list[str]] = {}
    for route in routes.routes():
        throttles = [
            _describe(each, name_store) for each in routes.declared_throttles(route.view) if _counts(each, route.method)
        ]
        limits = Limits(tuple(throttles), routes.chooses_throttles(route.view))
        methods.setdefault((route.path, route.name, limits), []).append(route.method)
    found = [Listed(path, view, names, limits) for (path, view, limits), names in methods.items()]
    limited = {route.path for route in found}
    for path, callback in routes.callbacks():
        if path not in limited:
            view = f"{callback.__module__}.{getattr(callback, '__name__', type(callback).__name__)}"
            found.append(Listed(path, view, [], Limits()))
    return found


def by_limits(listed: Iterable[Listed]) -> dict[Limits, list[Listed]]:
    """Routes that share their limits, with the unthrottled ones last."""
    groups: dict[Limits, list[Listed]] = {}
    for route in sorted(listed, key=lambda route: route.limits == Limits()):
        groups.setdefault(route.limits, []).append(route)
    return groups


def plain_folders(listed: Iterable[Listed]) -> list[str]:
    """The paths of plain views with no limit. Many under one folder, as in the admin, get a single line."""
    folders: dict[str, list[str]] = {}
    for route in listed:
        if not route.methods:
            folders.setdefault(route.path.split("/")[1], []).append(route.path)
    lines = []
    for folder, paths in folders.items():
        lines += [f"/{folder}/... ({len(paths)} routes)"] if len(paths) > 3 else paths
    return lines


def _counts(throttle: object, method: str) -> bool:
    return not isinstance(throttle, SimpleRateThrottle) or counts_method(plan_of(throttle), method)


def _describe(throttle: object, name_store: Callable[[Store], str]) -> Limit:
    other = "DRF's own, not exact" if routes.is_left_on_drf(throttle) else "its own"
    store = name_store(routes.store_of(throttle)) if isinstance(throttle, SimpleRateThrottle) else other
    return Limit(type(throttle).__name__, getattr(throttle, "scope", None), rate_in_words(throttle), store)


def rate_in_words(throttle: object) -> str:
    if routes.computes_rate(throttle):
        return "set by the class"
    try:
        rate = routes.declared_rate(throttle)
        if function := function_of(rate, throttle):
            return f"function {getattr(function, '__name__', type(function).__name__)}"
        text = "; ".join(map(str, rates_of(rate))) or "unlimited"
        return f"{text}, unless the class changes it" if is_custom(type(throttle), "allow_request") else text
    except (ValueError, ImproperlyConfigured) as error:
        return f"error: {error}"
