"""The middleware's part of the login guard: knowing the present request, and answering a refusal that got lost."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponse
from django.utils.cache import patch_vary_headers
from rest_framework.exceptions import APIException

from ..pipeline.records import MIDDLEWARE, MiddlewareExchange, exchange_of
from ..plain_views.refusal_page import refusal_page
from .attempt import attempts_of

# A list that is emptied when the request ends, since a task that the view started keeps a copy of the context.
_current_request: ContextVar[Sequence[HttpRequest]] = ContextVar("drf_throttles_request", default=())

# The headers that describe a response's body, and so are not true of another.
_OF_THE_BODY = re.compile(r"content-(?!security-policy).*|etag|last-modified|transfer-encoding|retry-after", re.I)


def real_request(given: object) -> HttpRequest | None:
    """Many views pass no request, and some libraries pass one of their own making."""
    given = getattr(given, "_request", given)
    for request in (given, *_current_request.get()):
        if isinstance(request, HttpRequest) and isinstance(exchange_of(request), MiddlewareExchange):
            return request
    if isinstance(given, HttpRequest):
        raise ImproperlyConfigured(
            f"LoginGuard needs {MIDDLEWARE!r} in MIDDLEWARE, above any middleware that checks a password."
        )
    return None


def watch(get_response: Callable[[HttpRequest], Any]) -> Callable[[HttpRequest], Any]:
    """The middleware's part, in a project that has the guard."""

    def respond(request: HttpRequest) -> Any:
        with _serving(request):
            response = get_response(request)
        refusal = _lost_refusal(request, response)
        return _replace(response, request, refusal) if refusal else response

    async def arespond(request: HttpRequest) -> Any:
        with _serving(request):
            response = await get_response(request)
        refusal = _lost_refusal(request, response)
        return await sync_to_async(_replace)(response, request, refusal) if refusal else response

    return arespond if iscoroutinefunction(get_response) else respond


@contextmanager
def _serving(request: HttpRequest) -> Iterator[None]:
    holder = [request]
    token = _current_request.set(holder)
    try:
        yield
    finally:
        holder.clear()
        _current_request.reset(token)


def _replace(response: Any, request: HttpRequest, refusal: APIException) -> HttpResponse:
    """The refusal, with the headers and cookies that other middleware has put on the response, as for CORS."""
    page = refusal_page(request, refusal)
    for header, value in response.items():
        if not _OF_THE_BODY.fullmatch(header):
            page[header] = value
    patch_vary_headers(page, ["Accept"])
    page.cookies = response.cookies
    return page


def _lost_refusal(request: HttpRequest, response: Any) -> APIException | None:
    """One that a middleware let escape, or that a view took for some other error."""
    if response.status_code not in (400, 500):
        return None
    return next((attempt.refusal for attempt in attempts_of(exchange_of(request)) if attempt.refusal), None)
