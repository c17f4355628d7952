"""`LoginGuard`, an authentication backend that limits wrong passwords."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.contrib.auth import get_user_model
from django.core.exceptions import BadRequest, ImproperlyConfigured
from django.http import HttpRequest, HttpResponse
from django.views.decorators.debug import sensitive_variables
from rest_framework.exceptions import APIException, Throttled

from .stores.base import digest
from .throttling import claiming, logins, pipeline
from .throttling.base import SimpleRateThrottle
from .throttling.claim import Claim
from .throttling.conf import get_settings
from .throttling.exchange import MIDDLEWARE, WatchedExchange, exchange_of, watched
from .throttling.identity import client
from .throttling.pages import refusal_page
from .throttling.plain import AnonymousRequest, PlainView

__all__ = ["LoginGuard"]

# A list that is emptied when the request ends, since a task that the view started keeps a copy of the context.
_current_request: ContextVar[Sequence[HttpRequest]] = ContextVar("drf_throttles_request", default=())


class LoginGuard:
    """Goes first in AUTHENTICATION_BACKENDS. It logs nobody in: it counts the attempt, and may refuse it."""

    name_keywords: Sequence[str] = ("username", "email", "phone", "login")  # and the user model's USERNAME_FIELD

    drf_throttles_classes = (logins.LoginAddressThrottle, logins.LoginAccountThrottle)

    @sensitive_variables()
    def authenticate(self, request: object, **credentials: object) -> None:
        if attempt := self._attempt(request, credentials):
            attempt.check()

    async def aauthenticate(self, request: object, **credentials: object) -> None:
        if attempt := self._attempt(request, credentials):
            await sync_to_async(attempt.check)()

    @sensitive_variables()
    def _attempt(self, given: object, credentials: Mapping[str, object]) -> _Attempt | None:
        if credentials.get("password") is None or not get_settings().ENABLED:
            return None
        request = _real_request(given)
        if request is None:
            return None
        values = [credentials.get(str(keyword)) for keyword in (get_user_model().USERNAME_FIELD, *self.name_keywords)]
        return _Attempt(request, {str(value) for value in values if value not in (None, "")})


class LoginRefused(Throttled, BadRequest):
    """Raised in a middleware, where no handler is asked, a BadRequest is at least no server error."""


class _Attempt(PlainView):
    """One call of `authenticate()`. To its throttles, it is the view."""

    refusal: APIException | None = None

    def __init__(self, request: HttpRequest, names: set[str]) -> None:
        super().__init__("login")
        self.request = AnonymousRequest(request)  # DRF's would authenticate again when asked for its user
        self._call = _authenticate_call()
        self._accounts = sorted(set(map(logins.account_of, names)))
        self._claims: list[Claim] = []
        self._acquaintance = None
        address, vouched = client(request.META, get_settings())
        # Of several names, a backend may accept the caller's own. That must not make them known for the other.
        if address and vouched and len(names) == 1:
            pair = digest(f"{logins.LoginAddressThrottle().get_ident(request)} {min(names)}")
            self._acquaintance = logins.Acquaintance(self._accounts[0], pair)

    @property
    def succeeded(self) -> bool:
        """Django announces no success, and no failure where a backend raises. So this reads what the call returned."""
        user = self._call and self._call.f_locals.get("user")
        return bool(getattr(user, "is_authenticated", False))

    def check(self) -> None:
        exchange = watched(exchange_of(self.request), self)
        for earlier in exchange.logins:
            if earlier.succeeded:
                earlier.finish()
        exchange.logins = [*exchange.logins, self]
        try:
            for throttle in self._throttles():
                claiming.claim(throttle, self.request, self, exchange, self._claims)
            for claim in self._claims:  # all or none; and a failure stays one, whatever else refuses the request
                claim.party, claim.spared = self, False
            if refused := pipeline.conclude(self._claims, exchange):
                waits = [claim.throttle.wait() for claim in refused]
                raise LoginRefused(None if None in waits else max(wait or 0 for wait in waits))
        except APIException as refusal:
            self.refusal = refusal
            raise

    def _throttles(self) -> list[SimpleRateThrottle]:
        known = self._acquaintance.throttles_if_known() if self._acquaintance else []
        address = logins.LoginAddressThrottle()
        address.is_known = bool(known)
        return [address, *(known or map(logins.LoginAccountThrottle, self._accounts))]

    def finish(self) -> None:
        succeeded, self._call = self.succeeded, None
        for claim in self._claims:  # in order, so that a failure is charged before its slot is freed
            if succeeded and isinstance(claim.throttle, logins.LoginThrottle):
                claim.throttle.succeeded = True
            pipeline.settle(claim, HttpResponse())  # the outcome is known, even if there will be no response
        if succeeded and self._acquaintance:
            self._acquaintance.remember()


def _authenticate_call() -> FrameType | None:
    """The frame of the `authenticate()` that is asking. It keeps its variables for as long as it is held."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "django.contrib.auth":
        frame = frame.f_back
    return frame


def _real_request(given: object) -> HttpRequest | None:
    """Many views pass no request, and some libraries pass one of their own making."""
    given = getattr(given, "_request", given)
    for request in (given, *_current_request.get()):
        if isinstance(request, HttpRequest) and isinstance(exchange_of(request), WatchedExchange):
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
        return refusal_page(request, refusal) if refusal else response

    async def arespond(request: HttpRequest) -> Any:
        with _serving(request):
            response = await get_response(request)
        refusal = _lost_refusal(request, response)
        return await sync_to_async(refusal_page)(request, refusal) if refusal else response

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


def _lost_refusal(request: HttpRequest, response: Any) -> APIException | None:
    """One that a middleware let escape, or that a view took for some other error."""
    exchange = exchange_of(request)
    if response.status_code not in (400, 500) or not isinstance(exchange, WatchedExchange):
        return None
    return next((attempt.refusal for attempt in exchange.logins if attempt.refusal), None)
