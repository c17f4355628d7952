"""The ledger's part of a client's page in the console."""

from __future__ import annotations

import uuid
from contextlib import suppress
from typing import Any, NamedTuple

from django.db import DatabaseError
from django.http import HttpRequest
from django.template.loader import render_to_string
from django.urls import NoReverseMatch, reverse

from ..engine.errors import StoreUnavailable
from .credits import credits_of
from .features import current_database
from .models import Usage, database
from .naming import account_shown_as, counts_users, routed_quotas

APP = "drf_throttles_ledger"
LISTED = 24  # periods in each scope


class Books(NamedTuple):
    scope: str
    balance: int
    periods: list[Usage]
    token: str  # the form's reference where none is typed, so that a double click grants once


def section(request: HttpRequest, text: str, scope: str | None) -> str:
    user: Any = request.user
    try:
        url = reverse(f"admin:{APP}_grant_credits", current_app=getattr(request.resolver_match, "namespace", None))
    except NoReverseMatch:  # an admin site without the ledger
        return ""
    if not user.has_perm(f"{APP}.view_usage"):
        return ""
    try:
        current_database().probe()  # which gives up in time, where the queries below would hang
    except (StoreUnavailable, DatabaseError):  # the console says so at the top of the page
        return ""
    scopes = [scope] if scope else sorted({each.scope for each in routed_quotas() if each.scope})
    found = []
    for name in scopes:
        with suppress(ValueError):  # not a scope of the ledger
            # Where a class counts teams, say, the same number is someone else's.
            if scope or counts_users(name):
                account = account_shown_as(text, name)
                periods = Usage.objects.using(database()).filter(account=account.key).order_by("-ends", "starts")
                found.append(Books(name, credits_of(account), list(periods[:LISTED]), uuid.uuid4().hex))
    context = {"books": found, "identity": text, "url": url, "may_grant": user.has_perm(f"{APP}.add_grant")}
    return render_to_string(f"{APP}/client.html", context, request)
