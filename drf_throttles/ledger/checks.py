"""The ledger's system checks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from django.core.checks import CheckMessage
from django.core.exceptions import ImproperlyConfigured
from django.db import connections

from ..features.skipping import counts_method
from ..inspection import routes
from ..inspection.description import describe
from ..inspection.messages import say
from ..pipeline.plan import plan_of
from .models import database
from .naming import is_quota, routed_quotas


def check_quotas(app_configs: object = None, **kwargs: object) -> list[CheckMessage]:
    messages: dict[str, CheckMessage] = {}
    with suppress(ImproperlyConfigured):  # E001 or E004 reports it
        for throttle in routed_quotas():
            found = describe(throttle)
            if found.rates is not None and not any(rate.calendar for rate in found.rates):
                message = f"{found.name} has no calendar limit in its rate ({found.rate}), so nothing is recorded."
                messages[message] = say("E030", message, "Add one, such as '1000/calendar month'.")
            connection = connections[database()]
            if connection.vendor == "sqlite" and connection.settings_dict["ATOMIC_REQUESTS"]:
                message = "With SQLite and ATOMIC_REQUESTS, a view's rollback also undoes its charge in the ledger."
                hint = "Route the app label 'drf_throttles_ledger' to a second database file without ATOMIC_REQUESTS."
                messages[message] = say("W030", message, hint)
        for message in _charged_twice():
            messages[message] = say("W031", message, "Give each a scope of its own, or put the limits in one rate.")
    return list(messages.values())


def _charged_twice() -> Iterator[str]:
    for route in routes.routes():
        scopes = Counter(
            throttle.scope
            for throttle in routes.declared_throttles(route.view)
            if is_quota(throttle) and counts_method(plan_of(throttle), route.method)
        )
        for scope in (scope for scope, count in scopes.items() if count > 1):
            yield f"{route.name} has several quotas in the scope {scope!r}, so one client may be billed for each."
