"""The refusals that are not DRF's 429."""

from __future__ import annotations

import math

from rest_framework.exceptions import APIException, Throttled

from .translation import gettext_lazy


class ServiceUnavailable(APIException):
    """The store is down, and the policy is "deny"."""

    status_code = 503
    default_detail = gettext_lazy("Service temporarily unavailable, try again later.")
    default_code = "service_unavailable"

    def __init__(self, wait: float) -> None:
        super().__init__()
        self.wait = math.ceil(wait)  # DRF turns this into Retry-After


class BlockedForNow(Throttled):
    """An operator's block that ends."""


class Blocked(APIException):
    """An operator's block that has no end."""

    status_code = 403
    default_detail = gettext_lazy("You have been blocked from this service.")
    default_code = "blocked"


REFUSALS = (Throttled, Blocked, ServiceUnavailable)
