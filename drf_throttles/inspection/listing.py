"""Each route's classes, scopes and rates, in words."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import NamedTuple

from ..stores.base import Store
from ..throttling.base import SimpleRateThrottle
from . import routes
from .description import Description, describe


class Limit(NamedTuple):
    description: Description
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
    for route in (*routes.routes(), *routes.unrouted_classes()):
        throttles = [
            Limit(description, _store_name(each, name_store))
            for each in routes.declared_throttles(route.view)
            if (description := describe(each, route.view)).counts(route.method)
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


def _store_name(throttle: object, name_store: Callable[[Store], str]) -> str:
    if isinstance(throttle, SimpleRateThrottle):
        return name_store(routes.store_of(throttle))
    return "DRF's own, not exact" if routes.is_left_on_drf(throttle) else "its own"
