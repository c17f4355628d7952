"""Running throttles ahead of authentication, on a stand-in for the view."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from django.core.exceptions import PermissionDenied
from django.db import connections
from django.http import Http404, HttpRequest, RawPostDataException
from rest_framework.exceptions import APIException
from rest_framework.renderers import JSONRenderer
from rest_framework.request import Request
from rest_framework.settings import api_settings
from rest_framework.views import APIView

from ..throttling.base import BaseThrottle, early_classes
from ..throttling.combined import wants_before_auth
from ..throttling.exchange import WatchedExchange
from ..throttling.pipeline import check_all
from .routes import make_view


class _EarlyRequest(Request):
    """Anonymous, and leaves the real request as it found it."""

    def _not_authenticated(self) -> None:
        anonymous: Any = api_settings.UNAUTHENTICATED_USER
        vars(self).update(_authenticator=None, _user=anonymous() if anonymous else None, _auth=None)

    def _load_stream(self) -> None:
        with suppress(RawPostDataException):
            _ = self._request.body  # kept in memory, for the view to read again
        super()._load_stream()  # type: ignore[misc]


def may_apply(callback: Any) -> bool:
    """Quick enough for every request, and runs none of the project's code."""
    cls = getattr(callback, "cls", None)
    if not (isinstance(cls, type) and issubclass(cls, APIView)):
        return False
    classes = getattr(callback, "initkwargs", {}).get("throttle_classes", cls.throttle_classes)
    if cls.get_throttles is not APIView.get_throttles or not isinstance(classes, (list, tuple)):
        return bool(early_classes or _declared(classes))
    return bool(_declared(classes))


def _declared(classes: Any) -> list[Any]:
    if not isinstance(classes, (list, tuple)):
        return []
    ours = (cls for cls in classes if isinstance(cls, type) and issubclass(cls, BaseThrottle))
    return [cls for cls in ours if wants_before_auth(object.__new__(cls))]


def check(exchange: WatchedExchange, http_request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
    """The view's own error response, if a throttle refuses."""
    view = make_view(callback, http_request.method or "")
    request = _EarlyRequest(http_request)
    view.request, view.args, view.kwargs, view.format_kwarg, view.headers = request, args, kwargs, None, {}
    # The view's code may count on a user, or on what its initial() sets. Its declared guards run regardless.
    with suppress(Exception):
        _set_up(view, request, http_request, args, kwargs)
    try:
        throttles = list(filter(wants_before_auth, view.get_throttles()))
    except Exception:
        classes = vars(view).get("throttle_classes", type(view).throttle_classes)
        throttles = [cls() for cls in _declared(classes)]
    if not throttles:
        return None
    exchange.early = True
    try:
        if waits := check_all(throttles, request, view):
            view.throttled(request, max((wait for wait in waits if wait is not None), default=None))
    except (APIException, Http404, PermissionDenied) as refusal:
        return _answer(view, request, refusal)
    finally:
        exchange.early = False
    return None


def _set_up(view: Any, request: Any, http_request: HttpRequest, args: Any, kwargs: Any) -> None:
    """What dispatch() and initial() do before they authenticate."""
    try:
        view.setup(http_request, *args, **kwargs)
        request.parsers, request.negotiator = view.get_parsers(), view.get_content_negotiator()
    finally:
        view.request = request
    request.parser_context.update(view.get_parser_context(http_request), request=request)
    view.headers = view.default_response_headers
    view.format_kwarg = view.get_format_suffix(**kwargs)
    request.accepted_renderer, request.accepted_media_type = view.perform_content_negotiation(request, force=True)
    request.version = request.versioning_scheme = None
    request.version, request.versioning_scheme = view.determine_version(request, *args, **kwargs)


def _answer(view: Any, request: Request, refusal: Exception) -> Any:
    def answer(view: Any) -> Any:
        # DRF's handler marks the view's transaction for rollback, but that has not begun yet.
        marks = [(db, db.needs_rollback) for db in connections.all(initialized_only=True)]
        try:
            response = view.handle_exception(refusal)
        finally:
            for db, mark in marks:
                db.needs_rollback = mark
        response = view.finalize_response(request, response, *view.args, **view.kwargs)
        return response.render() if hasattr(response, "render") else response

    try:
        return answer(view)
    except AttributeError:  # its hooks need what its initial() sets
        vars(request).update(accepted_renderer=JSONRenderer(), accepted_media_type="application/json")
        return answer(APIView(request=request, args=(), kwargs={}, headers=view.headers))
