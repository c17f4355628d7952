"""Running throttles ahead of authentication, on a stand-in for the view."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from django.core.exceptions import PermissionDenied
from django.db import connections
from django.http import Http404, HttpRequest
from rest_framework.exceptions import APIException
from rest_framework.renderers import JSONRenderer
from rest_framework.request import Request
from rest_framework.views import APIView

from ..features import request_body
from ..features.before_auth import EarlyCheck, before_authentication, early_check_of
from ..pipeline.check import check_all
from ..pipeline.records import MiddlewareExchange
from ..pipeline.settle import give_back
from ..plain_views.stand_ins import anonymous_user
from ..throttling.base import BaseThrottle, early_classes
from ..throttling.combined import wants_before_auth
from .routes import flatten, make_view, mentioned_throttles

logger = logging.getLogger("drf_throttles")


class _EarlyRequest(Request):
    """Anonymous, and leaves the real request as it found it."""

    _rewind: Callable[[], None] | None = None

    def _not_authenticated(self) -> None:
        vars(self).update(_authenticator=None, _user=anonymous_user(), _auth=None)

    def _load_stream(self) -> None:
        self._rewind = request_body.keep(self._request)
        super()._load_stream()  # type: ignore[misc]

    def put_back(self) -> None:
        """The view will parse a large body again, so the temporary files that were made of it can go."""
        if self._rewind:
            self._rewind()
            files = vars(self).get("_files")
            for listed in dict.values(files) if isinstance(files, dict) else ():
                for file in listed if isinstance(listed, list) else [listed]:
                    file.close()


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


def check(exchange: MiddlewareExchange, http_request: HttpRequest, callback: Any, args: Any, kwargs: Any) -> Any:
    """The view's own error response, if a throttle refuses."""
    view = make_view(callback, http_request.method or "")
    request = _EarlyRequest(http_request)
    view.request, view.args, view.kwargs, view.format_kwarg, view.headers = request, args, kwargs, None, {}
    # The view's code may count on a user, or on what its initial() sets. Its declared guards run regardless.
    with suppress(Exception):
        _set_up(view, request, http_request, args, kwargs)
    try:
        throttles = list(filter(wants_before_auth, view.get_throttles()))
    except Exception as error:
        throttles = _all_guards(exchange, view, error)
    try:
        with before_authentication(exchange):
            waits = check_all(throttles, request, view)
        if waits:
            view.throttled(request, max((wait for wait in waits if wait is not None), default=None))
    except (APIException, Http404, PermissionDenied) as refusal:
        return _answer(view, request, refusal)
    finally:
        request.put_back()
    return None


def _all_guards(exchange: MiddlewareExchange, view: Any, error: Exception) -> list[Any]:
    """Any that `get_throttles` might have returned. A client may have made it raise, so none can be left out."""
    guards = [cls() for cls in _declared(vars(view).get("throttle_classes", type(view).throttle_classes))]
    declared = set(map(type, flatten(guards, view)))
    named = {type(each): each for each in mentioned_throttles(view) if wants_before_auth(each)}
    guessed = [guard for cls, guard in named.items() if cls not in declared]
    early_check_of(exchange).guessed = set(map(type, guessed))
    for guard in guessed:
        guard.__init__()
    if guessed or not guards:
        _warn_once(f"{type(view).__module__}.{type(view).__name__}", type(error).__name__)
    return guards + guessed


def refund_guesses(exchange: MiddlewareExchange, status: int) -> None:
    """The view did not want these guards, unless the request failed before it could say."""
    if EarlyCheck in exchange.notes and status not in (400, 401, 403):
        guessed = early_check_of(exchange).guessed
        give_back(*(claim for claim in exchange.claims if type(claim.throttle) in guessed))


@lru_cache(maxsize=256)
def _warn_once(view: str, kind: str) -> None:
    logger.warning(
        "%s.get_throttles raised %s before authentication. Only the before_auth classes that its code names, "
        "or that are in throttle_classes, can count such requests.",
        view,
        kind,
    )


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
