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
from .pipeline.records import WHOLE_REQUEST, Claim, MiddlewareExchange, attach, exchange_of, require_middleware
from .pipeline.refusals import REFUSALS
from .pipeline.settle import give_back_refused, give_back_unasked, settle_all
from .plain_views import site
from .plain_views.refusal_page import refusal_page

__all__ = ["ThrottleMiddleware"]


class ThrottleMiddleware:
    """List it in MIDDLEWARE for limits that act before authentication, or are settled after the response.

    It also applies SITE_THROTTLES, and answers a refusal that a view raises. Django passes it `get_response`.
    """

    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = site.guard(current_request.watch(get_response) if routes.login_route() else get_response)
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
            exchange.after_view = None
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
            exchange.after_view = None
        return response

    def process_view(self, request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
        """Ask the `before_auth` classes of the view `callback` about `request`. Return a refusal, or None."""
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
        """Return the response to `request` if `error` is a refusal, such as a `Limiter`'s; otherwise None."""
        if isinstance(error, RateLimitExceeded):
            error = Throttled(error.decision.retry_after)
        if not isinstance(error, REFUSALS):
            return None
        return refusal_page(
            request, error, json_by_default=require_middleware(exchange_of(request), self).routed is not None
        )


def _has_work(exchange: MiddlewareExchange, response: Any) -> bool:
    if exchange.to_settle or exchange.waiting or exchange.after_view:
        return True
    return _is_refusal(response) and any(claim.all_or_none is WHOLE_REQUEST for claim in exchange.claims)


def _is_refusal(response: Any) -> bool:
    """Whether DRF made it of a `Throttled`, which any throttle may raise by itself."""
    return response is not None and response.status_code == 429 and getattr(response, "exception", False)


def _finish(exchange: MiddlewareExchange, request: HttpRequest, response: Any) -> streams.CountedBody | None:
    """Settle the request's claims. If some must wait for a stream's end, return the body that will settle them."""
    try:
        return _settle(exchange, request, response)
    finally:
        waiting, exchange.after_view = exchange.after_view or [], None
        for work in waiting:
            work()


def _settle(exchange: MiddlewareExchange, request: HttpRequest, response: Any) -> streams.CountedBody | None:
    for attempt in attempts_of(exchange):
        attempt.finish()
    while exchange.waiting:
        give_back_unasked(exchange, exchange.waiting[0].view)
    is_sent = response is not None
    response = response if is_sent else _unsent_response(exchange)
    if response is None:
        settle_all(exchange.to_settle, None)
        return None
    before_auth.refund_guesses(exchange, response.status_code)
    views = {id(claim.view): claim.view for claim in exchange.claims}.values()
    for view in views if _is_refusal(response) else ():
        give_back_refused(exchange, view)
    at_end: list[Claim] = []
    if is_sent and response.streaming:
        at_end = [claim for claim in exchange.to_settle if claim.unsettled and _needs_body(claim, response)]
    elif is_sent and str(request.method).upper() != "HEAD":
        exchange.bytes_sent = len(response.content)
    stream = streams.settle_later(exchange, request, response) if at_end else None
    settle_all([claim for claim in exchange.to_settle if claim not in at_end], response)
    # Settling changed the quota, and a 401 comes from a view that never reached its throttles.
    for view in sorted(views, key=headers.is_whole_request, reverse=True):  # a real view's headers say the most
        headers.write(response, headers.quota_headers(exchange.claims, view))
    return stream


def _needs_body(claim: Claim, response: Any) -> bool:
    return any(needs_body(claim, response) for needs_body in claim.plan.needs_body)


def _unsent_response(exchange: MiddlewareExchange) -> Any:
    """What the view made for a client that had hung up, rendered as it would have been. None if it made nothing."""
    response = exchange.view_response
    try:
        return response.render() if hasattr(response, "render") else response
    except Exception:  # the client would have got a 500, so there is no response to price
        return None
