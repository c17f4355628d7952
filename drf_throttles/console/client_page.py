"""The page of one client."""

from __future__ import annotations

from typing import Any, NamedTuple

from django.apps import apps
from django.contrib import messages
from django.contrib.admin import AdminSite
from django.core.exceptions import ImproperlyConfigured, PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse

from ..conf import get_settings
from ..engine.addresses import parse_address
from ..features.overrides import Action
from ..inspection.description import rates_in_words, shared_notes
from . import health, refusals, search
from .buttons import Client, Unconfirmed, is_own, press
from .gauges import Gauge, gauge_of
from .live import console
from .models import Kind, Override
from .overrides import BadInput
from .questions import why_unmatched
from .scopes import Scope, known_scopes, scope_named
from .site import APP, client_url, may_change, page_of, render, warn_of
from .standing import Standing, overrides_on_counters, present_rates, sharers, standings
from .targets import Target, identity_target, user_target, users_by_key


class Usage(NamedTuple):
    """One scope's row."""

    standing: Standing
    gauges: list[Gauge]
    notes: list[str]
    shared_by: str


class RateField(NamedTuple):
    """One scope's form for a new rate."""

    scope: str
    present: str  # in words
    value: str
    error: str


def page(site: AdminSite, request: HttpRequest) -> HttpResponse:
    try:
        client = _client(request)
    except ValueError as error:
        messages.error(request, str(error))
        return HttpResponseRedirect(reverse(f"admin:{APP}_figures_changelist", current_app=site.name))
    target, scope, typed = client
    # It keeps a network as it was typed, so that the buttons can ask about the difference.
    url = client_url(site, target._replace(text=typed) if target.kind == Kind.NETWORK else target, scope or "")
    rate_error = ""
    if request.method == "POST":
        if not may_change(request):
            raise PermissionDenied
        try:
            press(request, client)
            return HttpResponseRedirect(url)
        except Unconfirmed as asked:
            return render(site, request, "confirm", "Are you sure?", asked=asked, url=url)
        except ValueError as error:
            rate_error = str(error) if isinstance(error, BadInput) and error.field == "rate" else ""
            messages.error(request, "The rate was not set. Please correct it below." if rate_error else str(error))
    title = f"User {target}" if target.kind == Kind.USER else f"{target} in {scope}" if scope else str(target)
    return render(site, request, "client", title, url=url, **_contents(request, client, rate_error))


def _contents(request: HttpRequest, client: Client, rate_error: str) -> dict[str, Any]:
    target, scope, typed = client
    console.catch_up()
    scopes = {name: each for name, each in known_scopes().items() if scope in (None, name)}
    stores = health.of_stores(scopes.values())
    warn_of(request, stores)
    in_force = search.overrides_for(typed, target, scope)
    counted = standings(target, scope)
    on_counters = overrides_on_counters(counted)
    usage = [_usage(client, each, scopes[each.scope], on_counters + in_force) for each in counted]
    usage.sort(key=lambda row: (not any(limit.used for limit in row.standing.limits), bool(row.standing.problem)))
    found = {row.standing.scope: row.standing for row in usage}
    record = refusals.record_of(target, scope) if get_settings().TOP_CLIENTS else None
    return {
        "overrides": [(each, False) for each in on_counters] + [(each, is_own(each, target)) for each in in_force],
        "usage": usage,
        "is_per_process": any(store.per_process for store in stores),
        "rate_fields": [
            _rate_field(request, scopes[name], found.get(name), in_force, rate_error)
            for name in {**found, **scopes}
            if not scopes[name].error
            and (scopes[name].spelling or not why_unmatched(target, Action.RATE, scopes[name]))
        ],
        "record": record,
        "refusals": page_of(record.lines if record else [], request),
        "sections": _sections(request, target, scope),
    }


def _usage(client: Client, standing: Standing, scope: Scope, in_force: list[Override]) -> Usage:
    described = scope.described if standing.limits or not scope.error else []
    blocks = [each for each in in_force if each.action == Action.BLOCK.value and each.scope in ("", scope.name)]
    is_blocked = any(block.kind != Kind.USER or not scope.guards_login for block in blocks)
    gauges = [gauge_of(limit, described, is_blocked) for limit in standing.limits]
    return Usage(standing, gauges, shared_notes(described), sharers(client.target, scope, standing.counted_as))


def _rate_field(
    request: HttpRequest, scope: Scope, standing: Standing | None, in_force: list[Override], error: str
) -> RateField:
    rates = present_rates(scope, standing.limits if standing else [], in_force)
    present = scope.rate if rates is None else rates_in_words(rates, scope.throttles[0].drf_throttles_meter)
    if error and request.POST.get("scope") == scope.name:
        return RateField(scope.name, present, request.POST.get("rate", ""), error)
    return RateField(scope.name, present, "; ".join(map(str, rates or ())), "")


def _sections(request: HttpRequest, target: Target, scope: str | None) -> list[str]:
    """What other apps add to the page, from `throttles_client_section(request, kind, text, scope)` on their AppConfig.

    `kind` is "user" (`text` is the primary key), "network", or "identity" (which alone has a scope). The result is
    safe HTML, as from `render_to_string`, or "" for no section.
    """
    hooks = [getattr(app, "throttles_client_section", None) for app in apps.get_app_configs()]
    sections = []
    for hook in filter(None, hooks):
        try:
            sections.append(hook(request, target.kind, target.text, scope))
        except ImproperlyConfigured as error:
            messages.error(request, f"A part of this page is left out, since a limit is misconfigured: {error}")
    return sections


def _client(request: HttpRequest) -> Client:
    """The client that the address names."""
    kind, text = request.GET.get("kind"), request.GET.get("target", "")
    if "\0" in text:
        raise ValueError("No client has such a name.")
    if kind == Kind.IDENTITY and parse_address(text) != text:
        scope = scope_named(request.GET.get("scope"))
        return Client(identity_target(text, scope), scope.name, text)
    text = text.strip()
    if kind != Kind.USER:
        return Client(search.client_for(text), None, text)
    for user in users_by_key([text]).values():
        return Client(user_target(user), None, text)
    raise ValueError(f"No user has the primary key “{text[:100]}”.")
