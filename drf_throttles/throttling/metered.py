"""Throttles whose cost is known only from the response. They need the middleware."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sized
from functools import partial, update_wrapper
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ImproperlyConfigured

from ..compat.clashing_names import own_cost
from ..engine.rates import MAX_COUNT, Rate
from ..engine.rules import EXEMPTED, resolve
from ..features import request_body
from ..pipeline.rates import function_of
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
        """Return the size of the body of `request`, in bytes. `view` plays no part."""
        return min(request_body.size_of(getattr(request, "_request", request)), MAX_COUNT + 1)

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        """Return the bytes in the body of `request`, plus those that were sent of `response`."""
        return super().get_final_cost(request, response) + require_middleware(exchange_of(request), self).bytes_sent


class RecordRateThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts the records returned: a list's items, a page's `results`, or one for an object."""

    scope = "records"
    drf_throttles_meter = Meter(noun="records")

    def get_cost(self, request: Request, view: APIView) -> int:
        """Return 1 for any `request` and `view`, since only the response tells the number of records."""
        return 1

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        """Return the number of records in the `response` to `request`; 0 for an error."""
        data = getattr(response, "data", {})
        if response.status_code >= 400 or data is None:
            return 0
        records = data.get("results") if isinstance(data, Mapping) else data
        return len(records) if isinstance(records, Sized) and not isinstance(records, (str, Mapping)) else 1


class ConcurrencyThrottle(UserRateThrottle, drf_throttles_built_in=True):
    """Counts requests in flight, per user or address. It needs the middleware.

    Attributes:
        max_in_flight: How many are allowed at once: a count, or a function of `(request, view)` that gives one.
        lease: Seconds after which a slot that was never freed comes back. The default is 60.
    """

    scope = "concurrency"
    algorithm = "sliding_log"
    max_in_flight: int | Callable[..., Any] | None = None
    lease: float = 60

    drf_throttles_meter = Meter("concurrent-requests", holds_slot=True)

    def get_rate(self) -> Any:
        """Return `max_in_flight` per `lease` as a rate; without `max_in_flight`, the scope's rate."""
        if self.max_in_flight is None and self.scope in self.THROTTLE_RATES:
            return super().get_rate()
        try:
            function = function_of(self.max_in_flight, self)
        except ValueError as error:
            raise _bad_slots(self, error) from None
        if function is None:
            return _slots(self, self.max_in_flight)
        return update_wrapper(partial(_slots_by_plan, self, function), function, updated=())

    def get_cost(self, request: Request, view: APIView) -> int:
        """Return the slots that `request` holds: the class's `cost`, whatever the cost of `view`."""
        return own_cost(self)

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        """Return 0, since `request` frees its slots when its `response` ends."""
        return 0


def _slots_by_plan(throttle: ConcurrencyThrottle, function: object, request: Request, view: APIView) -> Rate | None:
    count = resolve(function, request, view)
    return None if count is None or count is EXEMPTED else _slots(throttle, count)


def _slots(throttle: ConcurrencyThrottle, count: Any) -> Rate:
    try:
        return Rate(count, seconds=throttle.lease)
    except ValueError as error:
        raise _bad_slots(throttle, error) from None


def _bad_slots(throttle: ConcurrencyThrottle, error: ValueError) -> ImproperlyConfigured:
    return ImproperlyConfigured(
        f"{type(throttle).__name__} needs max_in_flight (a count, or a function of (request, view) that gives one) "
        f"and lease (seconds): {error}."
    )
