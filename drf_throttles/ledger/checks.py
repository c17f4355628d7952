"""The ledger's system checks."""

from __future__ import annotations

from contextlib import suppress

from django.core.checks import CheckMessage
from django.core.exceptions import ImproperlyConfigured
from django.db import connections

from ..inspection.description import describe
from ..inspection.messages import say
from .models import database
from .naming import routed_quotas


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
    return list(messages.values())
