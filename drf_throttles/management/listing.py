"""`throttles list`."""

from __future__ import annotations

from functools import cache

from ..conf import get_settings
from ..inspection.description import SWITCHED_OFF
from ..inspection.listing import Limits, Listed, by_limits, listed_routes, plain_folders
from ..inspection.routes import unrouted_scopes
from ..inspection.store_checks import way_to
from .text import Report, columns


def report(action: str, words: list[str], options: object) -> Report:
    listed = listed_routes(cache(way_to))
    stores = {limit.store for route in listed for limit in route.limits.throttles}
    blocks = [_group(limits, routes, len(stores) > 1) for limits, routes in by_limits(listed).items()]
    if plain := plain_folders(listed):
        blocks.append(["Not throttled, and not DRF views", *(f"    {path}" for path in plain)])
    if len(stores) == 1:
        blocks.append([f"Store: {stores.pop()}"])
    if not get_settings().ENABLED:
        blocks.insert(0, [SWITCHED_OFF])
    lines = [line for block in blocks if block for line in ("", *block)][1:]
    unrouted = ", ".join(map(str, unrouted_scopes()))
    remarks = [f"In DEFAULT_THROTTLE_RATES but on no route, as for charge(): {unrouted}."] if unrouted else []
    return Report(list(map(_as_json, listed)), lines, remarks)


def _group(limits: Limits, routes: list[Listed], name_stores: bool) -> list[str]:
    rows = [(route.path, " ".join(route.methods), route.view) for route in routes if route.methods]
    lines = columns(
        [
            (limit.name, f"scope={limit.scope}", f"rate={limit}", f"store={store}" if name_stores else "")
            for limit, store in limits.throttles
        ]
    )
    if limits.chosen_per_request:
        lines.append("(the view chooses its throttles per request)")
    return [*(lines or ["Not throttled"]), *columns(rows, "    ")] if rows else []


def _as_json(route: Listed) -> dict[str, object]:
    throttles = [
        {
            "class": limit.name,
            "scope": limit.scope,
            "rate": limit.rate,
            "store": store,
            "limit": limit.limit,
            "notes": limit.notes,
        }
        for limit, store in route.limits.throttles
    ]
    return {
        "route": route.path,
        "view": route.view,
        "throttles": throttles,
        "chosen_per_request": route.limits.chosen_per_request,
        "methods": route.methods,
    }
