"""`ThrottleMiddleware`, for limits that act before authentication, inside a view or after the response."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.http import HttpRequest, HttpResponse
from rest_framework.exceptions import Throttled

from .conf import get_settings
from .engine.errors import RateLimitExceeded
from .inspection import before_auth, routes
from .login import current_request
from .login.attempt import attempts_of
from .pipeline import headers, streams
from .pipeline.records import WHOLE_REQUEST, MiddlewareExchange, attach, exchange_of, require_middleware
from .pipeline.refusals import REFUSALS
from .pipeline.settle import give_back_refused, give_back_unasked, settle_all
from .plain_views.refusal_page import refusal_page

__all__ = ["ThrottleMiddleware"]


class ThrottleMiddleware:
    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = current_request.watch(get_response) if routes.login_route() else get_response
        self._async = iscoroutinefunction(get_response)
        if self._async:
            markcoroutinefunction(self)
            # Spares every other view a trip to a thread.
            vars(self)["process_view"] = self._aprocess_view

    def __call__(self, request: HttpRequest) -> Any:
        exchange = MiddlewareExchange()
        attach(request, exchange)
        if self._async:
            return self._acall(exchange, request)
        response = None
        try:
            response = self._get_response(request)
        finally:
            if _has_work(exchange, response):
                _finish(exchange, request, response)
        return response

    async def _acall(self, exchange: MiddlewareExchange, request: HttpRequest) -> Any:
        response = None
        try:
            response = await self._get_response(request)
        finally:
            # When the client hangs up, the view's thread may still be at work. This queues behind it.
            if response is None or _has_work(exchange, response):
                stream = await asyncio.shield(sync_to_async(_finish)(exchange, request, response))
                if stream:
                    stream.close_if_task_fails()
        return response

    def process_view(self, request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
        exchange = require_middleware(exchange_of(request), self)
        exchange.routed = getattr(callback, "cls", None)
        if get_settings().ENABLED and before_auth.may_apply(callback):
            return before_auth.check(exchange, request, callback, args, kwargs)
        return None

    async def _aprocess_view(self, request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
        require_middleware(exchange_of(request), self).routed = getattr(callback, "cls", None)
        if before_auth.may_apply(callback):
            return await sync_to_async(type(self).process_view)(self, request, callback, args, kwargs)
        return None

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        """A refusal from inside the view: a `Limiter`'s, or the login guard's."""
        if isinstance(error, RateLimitExceeded):
            error = Throttled(error.decision.retry_after)
        if not isinstance(error, REFUSALS):
            return None
        return refusal_page(
            request, error, json_by_default=require_middleware(exchange_of(request), self).routed is not None
        )


def _has_work(exchange: MiddlewareExchange, response: Any) -> bool:
    if exchange.to_settle or exchange.waiting:
        return True
    return _is_refusal(response) and any(claim.all_or_none is WHOLE_REQUEST for claim in exchange.claims)


def _is_refusal(response: Any) -> bool:
    """Whether DRF made it of a `Throttled`, which any throttle may raise by itself."""
    return response is not None and response.status_code == 429 and getattr(response, "exception", False)


def _finish(exchange: MiddlewareExchange, request: HttpRequest, response: Any) -> streams.CountedBody | None:
    """Settle the request's claims, or else return the body that will."""
    for attempt in attempts_of(exchange):
        attempt.finish()
    while exchange.waiting:
        give_back_unasked(exchange, exchange.waiting[0].view)
    if response is None:
        settle_all(exchange, None)
        return None
    before_auth.refund_guesses(exchange, response.status_code)
    stream = None
    views = {id(claim.view): claim.view for claim in exchange.claims}.values()
    for view in views if _is_refusal(response) else ():
        give_back_refused(exchange, view)
    if not response.streaming:
        exchange.bytes_sent = 0 if str(request.method).upper() == "HEAD" else len(response.content)
        settle_all(exchange, response)
    elif any(claim.unsettled and claim.plan.settles for claim in exchange.to_settle):
        stream = streams.settle_later(exchange, request, response)
    # Settling changed the quota, and a 401 comes from a view that never reached its throttles.
    for view in views:
        headers.write(response, headers.quota_headers(exchange.claims, view))
    return stream
