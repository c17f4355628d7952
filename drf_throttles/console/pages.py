"""The Overview, Limits and History pages."""

from __future__ import annotations

from typing import NamedTuple

from django.contrib.admin import AdminSite
from django.http import HttpRequest, HttpResponse

from ..conf import get_settings
from ..features.overrides import Action
from ..inspection.listing import by_limits, listed_routes, plain_folders
from . import figures, health, history
from .chart import chart_of
from .models import Kind, Override, database
from .scopes import known_scopes
from .site import client_url, page_of, render, warn_of
from .targets import Target, targets_of

LISTED, LISTED_IN_SCOPE = 10, 50  # clients in a table


class Row(NamedTuple):
    target: Target
    scopes: list[str]
    requests: int
    refused: int
    url: str
    is_blocked: bool


def overview(site: AdminSite, request: HttpRequest) -> HttpResponse:
    is_day = request.GET.get("period") == "day"
    span, step = (figures.DAY, 30 * figures.MINUTE) if is_day else (figures.HOUR, figures.MINUTE)
    bars = figures.history(span, step)
    scope = request.GET.get("scope") if request.GET.get("scope") in bars else None
    count = LISTED if scope is None else LISTED_IN_SCOPE
    rows = _rows(site, figures.top_in_all_scopes(span, 10 * LISTED, scope))
    heaviest = sorted(rows, key=lambda row: -row.requests)[:count]
    most_refused = sorted((row for row in rows if row.refused), key=lambda row: -row.refused)[:count]
    stores = health.of_stores(known_scopes().values())
    warn_of(request, stores)
    charts = [chart_of(name, series) for name, series in bars.items() if scope in (None, name)]
    return render(
        site,
        request,
        "overview",
        "Overview",
        period="day" if is_day else "hour",
        scope=scope,
        charts=sorted((chart for chart in charts if chart.peak), key=lambda chart: -chart.allowed - chart.refused),
        tables={"Heaviest clients": heaviest, "Most refused": most_refused},
        keeps_clients=get_settings().TOP_CLIENTS,
        stores=stores,
        deeds=history.newest_first()[:LISTED],
    )


def _rows(site: AdminSite, clients: list[figures.Heavy]) -> list[Row]:
    """Each client once, with its scopes added up. The same identity in another scope is another client."""
    grouped: dict[tuple[Target, str], list[figures.Heavy]] = {}
    for client, target in zip(clients, targets_of(clients), strict=True):
        grouped.setdefault((target, client.scope if target.kind == Kind.IDENTITY else ""), []).append(client)
    blocks = Override.objects.using(database()).in_force().filter(action=Action.BLOCK.value)
    blocked = set(blocks.candidates_for([each.text for each, _ in grouped]).values_list("kind", "target", "scope"))
    rows = []
    for (target, own_scope), parts in grouped.items():
        scopes = sorted({part.scope for part in parts})
        # With no scope to look in, an identity has no page.
        url = client_url(site, target, own_scope) if own_scope or target.kind != Kind.IDENTITY else ""
        is_blocked = any((target.kind, target.text, scope) in blocked for scope in ("", *scopes))
        requests, refused = sum(part.requests for part in parts), sum(part.refused for part in parts)
        rows.append(Row(target, scopes, requests, refused, url, is_blocked))
    return rows


def changes(site: AdminSite, request: HttpRequest) -> HttpResponse:
    return render(site, request, "history", "History", deeds=page_of(history.newest_first(), request))


def limits(site: AdminSite, request: HttpRequest) -> HttpResponse:
    listed = listed_routes()
    groups = by_limits(route for route in listed if route.methods)
    for_all = Override.objects.using(database()).in_force().filter(kind=Kind.EVERYONE, target="")
    return render(
        site, request, "limits", "Limits", groups=groups.items(), plain=plain_folders(listed), for_all=for_all
    )
