"""What the pages share: permissions, links, the admin's frame, its notices and its log."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any
from urllib.parse import urlencode

import django
from django.contrib import messages
from django.contrib.admin import AdminSite
from django.contrib.admin.models import LogEntry
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ImproperlyConfigured
from django.core.paginator import Page, Paginator
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import reverse

from ..conf import get_settings
from ..inspection.description import SWITCHED_OFF
from .health import Health
from .models import Kind, Override
from .targets import Target

APP = "drf_throttles_console"
PER_PAGE = 50


def may_change(request: HttpRequest) -> bool:
    return _may(request.user, "change")


def may_view(request: HttpRequest) -> bool:
    return _may(request.user, "view") or may_change(request)


def _may(user: Any, verb: str) -> bool:
    return bool(user.has_perm(f"{APP}.{verb}_override"))


def client_url(site: AdminSite, target: Target, scope: str) -> str:
    query = {"kind": target.kind, "target": target.text, **({"scope": scope} if target.kind == Kind.IDENTITY else {})}
    return f"{reverse(f'admin:{APP}_client', current_app=site.name)}?{urlencode(query)}"


def render(site: AdminSite, request: HttpRequest, page: str, title: str, **context: Any) -> TemplateResponse:
    request.current_app = site.name
    frame = {**site.each_context(request), "title": title, "page": page, "may_change": may_change(request)}
    frame["lists_breadcrumbs"] = django.VERSION >= (6, 1)
    return TemplateResponse(request, f"{APP}/{page}.html", {**frame, **context})


def page_of(items: Any, request: HttpRequest) -> Page[Any]:
    return Paginator(items, PER_PAGE).get_page(request.GET.get("page"))


def log(request: HttpRequest, flag: int, subject: object, message: str = "") -> None:
    """In the admin's own log, which gives an override's History button and the operator's recent actions."""
    LogEntry.objects.create(
        user_id=request.user.pk,
        content_type=ContentType.objects.get_for_model(Override),
        object_id=getattr(subject, "pk", None),
        object_repr=str(subject)[:200],
        action_flag=flag,
        change_message=message,
    )


def actor(request: HttpRequest) -> str:
    return str(request.user.get_username())


def saved_in_words(new: Override, replaced: list[Override]) -> str:
    return " ".join([new.in_full, *(f"It replaced: {old.in_full}" for old in replaced)])


def warn_of(request: HttpRequest, stores: list[Health]) -> None:
    for store in stores:
        if store.error:
            messages.error(request, f"The store {store.label} is down: {store.error}")


def with_notice(site: AdminSite, view: Callable[..., HttpResponse]) -> Callable[..., HttpResponse]:
    """Say so if the limits are switched off or misconfigured. A message has its place at the top under every theme."""

    @wraps(view)
    def noticed(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        try:
            response = view(request, *args, **kwargs)
        except ImproperlyConfigured as error:
            response = render(site, request, "misconfigured", "A limit is misconfigured", error=error)
        if isinstance(response, TemplateResponse) and not get_settings().ENABLED:  # it has yet to be rendered
            messages.warning(request, SWITCHED_OFF)
        return response

    return noticed
