"""Throttles whose cost is known only from the response. They need the middleware."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ImproperlyConfigured

from ..compat.clashing_names import own_cost
from ..engine.rates import MAX_COUNT, Rate
from ..features import request_body
from ..pipeline.records import exchange_of, require_middleware
from ..pipeline.throttle import Meter
from .classes import UserRateThrottle

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.request import Request
    from rest_framework.views import APIView


class BandwidthRateThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts the bytes of request and response bodies, at a rate such as "50MB/hour"."""

    scope = "bandwidth"
    drf_throttles_meter = Meter("content-bytes", noun="bytes")

    def get_cost(self, request: Request, view: APIView) -> int:
        return min(request_body.size_of(getattr(request, "_request", request)), MAX_COUNT + 1)

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        return super().get_final_cost(request, response) + require_middleware(exchange_of(request), self).bytes_sent


class RecordRateThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts the records returned: a list's items, a page's `results`, or one for an object."""

    scope = "records"
    drf_throttles_meter = Meter(noun="records")

    def get_cost(self, request: Request, view: APIView) -> int:
        return 1

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        data = getattr(response, "data", {})
        if response.status_code >= 400 or data is None:
            return 0
        records = data.get("results") if isinstance(data, Mapping) else data
        return len(records) if isinstance(records, Sized) and not isinstance(records, (str, Mapping)) else 1


class ConcurrencyThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Allows `max_in_flight` requests at once. A slot that is never freed comes back after `lease` seconds."""

    scope = "concurrency"
    algorithm = "sliding_log"
    max_in_flight: int | None = None
    lease: float = 60

    drf_throttles_meter = Meter("concurrent-requests", holds_slot=True)

    def get_rate(self) -> Any:
        if self.max_in_flight is None and self.scope in self.THROTTLE_RATES:
            return super().get_rate()
        try:
            return Rate(self.max_in_flight, seconds=self.lease)
        except ValueError as error:
            raise ImproperlyConfigured(
                f"{type(self).__name__} needs max_in_flight (a count) and lease (seconds): {error}."
            ) from None

    def get_cost(self, request: Request, view: APIView) -> int:
        return own_cost(self)

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        return 0
