"""What the pages share: permissions, links, the admin's frame and its history."""

from __future__ import annotations

from typing import Any
from urllib.parse import urlencode

from django.contrib.admin import AdminSite
from django.contrib.admin.models import LogEntry
from django.contrib.contenttypes.models import ContentType
from django.db.models import QuerySet
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.urls import reverse

from .models import Kind, Override
from .targets import Target

APP = "drf_throttles_console"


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
    return TemplateResponse(request, f"{APP}/{page}.html", {**frame, **context})


def history() -> QuerySet[LogEntry]:
    entries = LogEntry.objects.filter(content_type=ContentType.objects.get_for_model(Override))
    return entries.select_related("user").order_by("-action_time", "-pk")


def log(request: HttpRequest, flag: int, subject: object, message: str = "") -> None:
    LogEntry.objects.create(
        user_id=request.user.pk,
        content_type=ContentType.objects.get_for_model(Override),
        object_id=getattr(subject, "pk", None),
        object_repr=str(subject)[:200],
        action_flag=flag,
        change_message=message,
    )


def in_full(override: Override) -> str:
    """For the history, which would otherwise name only the fields that changed."""
    text = f"{override}, {override.end}."
    return f"{text} Reason: {override.reason}" if override.reason else text
