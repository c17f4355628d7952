"""The Overview and Limits pages."""

from __future__ import annotations

from typing import NamedTuple

from django.contrib.admin import AdminSite
from django.http import HttpRequest, HttpResponse

from ..conf import get_settings
from ..features.overrides import Action
from ..inspection.listing import by_limits, listed_routes, plain_folders
from . import figures, health
from .chart import chart_of
from .models import Kind, Override, database
from .site import client_url, history, render
from .targets import Target, targets_of

LISTED, LISTED_IN_SCOPE = 10, 50  # clients in a table


class Row(NamedTuple):
    client: figures.Heavy
    target: Target
    url: str
    is_blocked: bool


def overview(site: AdminSite, request: HttpRequest) -> HttpResponse:
    is_day = request.GET.get("period") == "day"
    span, step = (figures.DAY, 30 * figures.MINUTE) if is_day else (figures.HOUR, figures.MINUTE)
    bars = figures.history(span, step)
    scope = request.GET.get("scope") if request.GET.get("scope") in bars else None
    count = LISTED if scope is None else LISTED_IN_SCOPE
    heaviest, most_refused = (_rows(site, clients)[:count] for clients in figures.top(span, 10 * LISTED, scope))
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
        stores=health.of_stores(),
        history=history()[:LISTED],
    )


def _rows(site: AdminSite, clients: list[figures.Heavy]) -> list[Row]:
    """Each client once, in the scope where it ranks highest."""
    first: dict[Target, figures.Heavy] = {}
    for client, target in zip(clients, targets_of(clients), strict=True):
        first.setdefault(target, client)
    blocks = Override.objects.using(database()).in_force().filter(action=Action.BLOCK.value)
    blocked = set(blocks.filter(target__in=[each.text for each in first]).values_list("kind", "target", "scope"))
    return [
        Row(
            client,
            target,
            # With no scope to look in, an identity has no page.
            client_url(site, target, client.scope) if client.scope or target.kind != Kind.IDENTITY else "",
            any((target.kind, target.text, scope) in blocked for scope in ("", client.scope)),
        )
        for target, client in first.items()
    ]


def limits(site: AdminSite, request: HttpRequest) -> HttpResponse:
    listed = listed_routes()
    groups = by_limits(route for route in listed if route.methods)
    for_all = Override.objects.using(database()).in_force().filter(kind=Kind.EVERYONE, target="")
    return render(
        site, request, "limits", "Limits", groups=groups.items(), plain=plain_folders(listed), for_all=for_all
    )
