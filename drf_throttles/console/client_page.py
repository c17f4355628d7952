"""The page of one client, and its buttons."""

from __future__ import annotations

import math
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

from django.apps import apps
from django.contrib import messages
from django.contrib.admin import AdminSite
from django.contrib.admin.models import ADDITION, CHANGE, DELETION
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.timesince import timeuntil

from ..engine.decision import Decision, answer_of
from ..engine.records import RESET, Barred
from ..features.overrides import Action
from . import overrides
from .forms import SPANS, ActionForm, blocks_operator
from .live import console
from .models import Kind, Override, now
from .scopes import known_scopes, scope_named
from .site import APP, client_url, in_full, log, may_change, render
from .standing import Standing, overrides_on, standings
from .targets import Target, identity_target, network_target, user_named, user_target, users_by_key


class Gauge(NamedTuple):
    limit: Decision
    share: str  # used, in percent
    state: str
    wait: str  # until there is more


def page(site: AdminSite, request: HttpRequest) -> HttpResponse:
    try:
        target, scope = _client(request)
    except ValueError as error:
        messages.error(request, str(error))
        return HttpResponseRedirect(reverse(f"admin:{APP}_figures_changelist", current_app=site.name))
    url = client_url(site, target, scope or "")
    if request.method == "POST":
        if not may_change(request):
            raise PermissionDenied
        form = ActionForm(request.POST)
        try:
            if not form.is_valid():
                raise ValueError("That is not something that this page can do.")
            if unconfirmed := _act(request, target, scope, form.cleaned_data):
                return render(site, request, "confirm", "Block yourself?", override=unconfirmed, url=url)
            return HttpResponseRedirect(url)
        except ValueError as error:
            messages.error(request, str(error))
    console.catch_up()
    in_force = overrides_on(target, scope)
    blocked = {override.scope for override in in_force if override.action == Action.BLOCK.value}
    usage = [(each, [_gauge(limit, each, blocked) for limit in each.limits]) for each in standings(target, scope)]
    usage.sort(key=lambda row: (not any(limit.used for limit in row[0].limits), bool(row[0].problem)))
    rates = {name: each.rate for name, each in known_scopes().items()}
    rates |= {each.scope: "; ".join(str(limit.rate) for limit in each.limits) for each, gauges in usage if gauges}
    return render(
        site,
        request,
        "client",
        f"User {target}" if target.kind == Kind.USER else f"{target} in {scope}" if scope else str(target),
        url=url,
        usage=usage,
        sections=_sections(request, target, scope),
        overrides=[(override, _is_own(override, target)) for override in in_force],
        scopes=[(name, f"{name}: {rate}") for name, rate in rates.items() if scope in (None, name)],
        chosen=request.POST.get("scope") or (usage[0][0].scope if usage else None),
    )


def _sections(request: HttpRequest, target: Target, scope: str | None) -> list[str]:
    """What other apps add to the page, from `throttles_client_section(request, kind, text, scope)` on their AppConfig.

    `kind` is "user" (`text` is the primary key), "network", or "identity" (which alone has a scope). The result is
    safe HTML, as from `render_to_string`, or "" for no section.
    """
    hooks = [getattr(app, "throttles_client_section", None) for app in apps.get_app_configs()]
    return [hook(request, target.kind, target.text, scope) for hook in hooks if hook]


def _client(request: HttpRequest) -> tuple[Target, str | None]:
    """The client that the address names, and its scope if it is an identity."""
    kind, text = request.GET.get("kind"), request.GET.get("target", "")
    if "\0" in text:
        raise ValueError("No client has such a name.")
    if kind == Kind.IDENTITY:
        scope = scope_named(request.GET.get("scope"))
        return identity_target(text, scope), scope.name
    text = text.strip()
    if kind != Kind.USER:
        with suppress(ValueError):
            return network_target(text), None
        with suppress(ValueError):
            return user_target(user_named(text)), None
    for user in users_by_key([text]).values():
        return user_target(user), None
    raise ValueError(f"“{text[:100]}” is not an address, a network, or a user's name or primary key.")


def _act(request: HttpRequest, target: Target, scope: str | None, given: dict[str, Any]) -> Override | None:
    """Returns a block that the operator must first confirm."""
    if given["reset"]:
        _reset(request, target, scope or (None if given["reset"] == "*" else given["reset"]))
    elif given["lift"] is not None:
        for old in (each for each in overrides_on(target, scope) if each.pk == given["lift"] and _is_own(each, target)):
            log(request, DELETION, old, f"Lifted: {old}.")
            old.delete()
            messages.success(request, f"Lifted: {old}.")
    elif given["block"]:
        new = overrides.draft(Action.BLOCK, target, scope, SPANS[given["block"]], given["reason"])
        if blocks_operator(new, request) and not given["confirm"]:
            return new
        _put(request, new)
    else:
        where = scope or given["scope"]
        who = users_by_key([target.text]).get(target.text) if target.kind == Kind.USER else target
        _put(
            request, overrides.draft(Action.RATE, who, where, SPANS.get(given["span"]), given["reason"], given["rate"])
        )
    return None


def _is_own(override: Override, target: Target) -> bool:
    """Rather than a wider network's or everyone's, which are not to be lifted in passing."""
    return override.kind in (Kind.USER, Kind.IDENTITY) or override.target == target.text


def _put(request: HttpRequest, new: Override) -> None:
    overrides.put(new)
    log(request, ADDITION, new, in_full(new))
    messages.success(request, f"Saved: {in_full(new)}")


def _reset(request: HttpRequest, target: Target, scope: str | None) -> None:
    found = standings(target, scope, RESET)
    for failed in (each for each in found if each.problem):
        messages.warning(request, f"Scope {failed.scope} was not reset. {failed.problem}")
    if done := [each.scope for each in found if not each.problem]:
        text = f"Reset {target} in {', '.join(done)}."
        log(request, CHANGE, text, text)
        messages.success(request, text)


def _gauge(limit: Decision, standing: Standing, blocked: set[str]) -> Gauge:
    state = "" if limit.allowed else "At its limit"
    if isinstance(answer_of(limit), Barred):
        state = "Blocked" if blocked & {"", standing.scope} else "Banned"
    wait = limit.reset_after if limit.allowed else limit.retry_after
    share = min(limit.used / limit.limit, 1) if limit.limit else 1
    words = _in_words(wait) if wait and (limit.used or state) else ""
    return Gauge(limit, f"{max(share * 100, 1) if share else 0:.1f}", state, words)


def _in_words(seconds: float) -> str:
    if seconds <= 120:
        return f"{math.ceil(seconds)} s"
    start = now()
    return timeuntil(start + timedelta(minutes=round(seconds / 60)), start)
