"""Running throttles ahead of authentication, on a stand-in for the view."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest, RawPostDataException
from rest_framework.exceptions import APIException
from rest_framework.request import Request
from rest_framework.settings import api_settings
from rest_framework.views import APIView

from .routes import make_view
from .throttling.combined import wants_before_auth
from .throttling.exchange import Exchange


class _TooEarly(Exception):
    pass


class _EarlyRequest(Request):
    """Anonymous, and leaves the real request as it found it."""

    choosing = False

    @property  # type: ignore[misc]
    def user(self) -> Any:  # type: ignore[override]
        if self.choosing:
            raise _TooEarly
        anonymous: Any = api_settings.UNAUTHENTICATED_USER
        return anonymous() if anonymous else None

    @property  # type: ignore[misc]
    def auth(self) -> None:
        if self.choosing:
            raise _TooEarly

    def _load_stream(self) -> None:
        with suppress(RawPostDataException):
            _ = self._request.body  # kept in memory, for the view to read again
        super()._load_stream()  # type: ignore[misc]

    @property
    def successful_authenticator(self) -> None:
        return self.auth


def may_apply(callback: Any) -> bool:
    """Quick enough for every request, and runs none of the project's code."""
    cls = getattr(callback, "cls", None)
    if not (isinstance(cls, type) and issubclass(cls, APIView)):
        return False
    if cls.get_throttles is not APIView.get_throttles:
        return True
    classes = getattr(callback, "initkwargs", {}).get("throttle_classes", cls.throttle_classes)
    return not isinstance(classes, (list, tuple)) or bool(_declared(classes))


def _declared(classes: Any) -> list[Any]:
    return [cls for cls in classes if isinstance(cls, type) and wants_before_auth(object.__new__(cls))]


def check(exchange: Exchange, http_request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
    """The view's own error response, if a throttle refuses."""
    view = make_view(callback, http_request.method or "")
    view.args, view.kwargs = args, kwargs
    view.headers = view.default_response_headers
    request = view.request = _EarlyRequest(
        http_request,
        parsers=view.get_parsers(),
        negotiator=view.get_content_negotiator(),
        parser_context=view.get_parser_context(http_request),
    )
    try:
        view.format_kwarg = view.get_format_suffix(**kwargs)
        request.accepted_renderer, request.accepted_media_type = view.perform_content_negotiation(request)
        request.version, request.versioning_scheme = view.determine_version(request, *args, **kwargs)
    except (APIException, Http404):
        return None  # the view will fail in the same way, before it looks at credentials
    throttles = _choose(view, request)
    if not throttles:
        return None
    exchange.before_auth = True
    try:
        view.get_throttles = lambda: throttles
        view.check_throttles(request)
    except (APIException, Http404, PermissionDenied) as refusal:
        return view.finalize_response(request, view.handle_exception(refusal), *args, **kwargs)
    finally:
        exchange.before_auth = False
    return None


def _choose(view: Any, request: _EarlyRequest) -> list[Any]:
    request.choosing = True
    try:
        if type(view).get_throttles is not APIView.get_throttles:
            with suppress(_TooEarly):  # it chooses by user, so only the declared classes can be known
                return list(filter(wants_before_auth, view.get_throttles()))
        with suppress(_TooEarly):
            return [cls() for cls in _declared(view.throttle_classes)]
        return []
    finally:
        request.choosing = False
