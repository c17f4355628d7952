"""What DRF's `check_throttles` does, for a plain view."""

from __future__ import annotations

from django.http import HttpRequest

from ..features.before_auth import before_authentication
from ..pipeline.check import check_all
from ..pipeline.records import MiddlewareExchange, exchange_of
from ..throttling.combined import wants_before_auth
from .stand_ins import AnonymousRequest, PlainRequest, PlainView


def check_throttles(request: HttpRequest, view: PlainView) -> None:
    waits = _check_before_auth(request, view)
    view.request = PlainRequest(request)
    if waits := waits or check_all([cls() for cls in view.throttle_classes], view.request, view):
        view.throttled(view.request, max((wait for wait in waits if wait is not None), default=None))


def _check_before_auth(request: HttpRequest, view: PlainView) -> list[float | None]:
    """A class with `before_auth` sees no user here either, so that a session is no way around it."""
    exchange = exchange_of(request)
    guards = [cls() for cls in view.throttle_classes if wants_before_auth(object.__new__(cls))]
    if not guards or not isinstance(exchange, MiddlewareExchange):
        return []
    view.request = AnonymousRequest(request)
    with before_authentication(exchange):
        return check_all(guards, view.request, view)
