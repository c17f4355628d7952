"""SITE_THROTTLES: the middleware asks these classes about every request, before routing and authentication."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponse
from django.utils.module_loading import import_string
from rest_framework.exceptions import APIException

from ..conf import get_settings
from ..features.key import read_key
from ..features.site import CountedBySite
from ..pipeline.check import check_all
from ..pipeline.records import exchange_of
from ..throttling.base import SimpleRateThrottle
from ..throttling.combined import CombinedThrottle, members_of
from .refusal_page import refusal_page
from .stand_ins import AnonymousRequest, WholeRequest

_SETTING = "DRF_THROTTLES['SITE_THROTTLES']"


class SiteView(WholeRequest):
    def __init__(self, classes: list[type]) -> None:
        super().__init__("SITE_THROTTLES")
        self.throttle_classes = classes

    def new_throttle(self, cls: type) -> Any:
        throttle = super().new_throttle(cls)
        throttle.before_auth = True  # so it trusts no forwarded header that nobody vouches for
        return throttle


def site_classes() -> list[type]:
    """The classes that the setting names, checked."""
    return list(dict.fromkeys(map(_checked, get_settings().SITE_THROTTLES)))


def _checked(entry: object) -> type:
    try:
        cls = import_string(entry) if isinstance(entry, str) else entry
    except ImportError as error:
        raise ImproperlyConfigured(f"{_SETTING}: {entry!r} cannot be imported: {error}.") from error
    if not (isinstance(cls, type) and issubclass(cls, (SimpleRateThrottle, CombinedThrottle))):
        raise ImproperlyConfigured(f"{_SETTING}: {entry!r} is not a rate throttle of drf_throttles.")
    throttle = SiteView([]).new_throttle(cls)
    for member in members_of(throttle) if isinstance(throttle, CombinedThrottle) else [throttle]:
        for part in read_key("key", member.drf_throttles_options.get("key", "user")):
            if part.source in ("post", "url"):
                raise ImproperlyConfigured(
                    f"{_SETTING}: {entry!r} counts by '{part}', but it runs before the URL is routed or the body "
                    "is read. Put it on the view."
                )
    return cls


def guard(get_response: Callable[[HttpRequest], Any]) -> Callable[[HttpRequest], Any]:
    """The middleware's part. With no site throttles, it is `get_response` itself."""
    classes = site_classes()
    if not classes:
        return get_response

    def respond(request: HttpRequest) -> Any:
        return _refusal(request, classes) or get_response(request)

    async def arespond(request: HttpRequest) -> Any:
        return await sync_to_async(_refusal)(request, classes) or await get_response(request)

    return arespond if iscoroutinefunction(get_response) else respond


def _refusal(request: HttpRequest, classes: list[type]) -> HttpResponse | None:
    view, exchange = SiteView(classes), exchange_of(request)
    view.request = AnonymousRequest(request)
    throttles = [view.new_throttle(cls) for cls in classes]
    for throttle in throttles:
        throttle.__init__()
    try:
        if waits := check_all(throttles, view.request, view):
            view.throttled(view.request, max((wait for wait in waits if wait is not None), default=None))
    except APIException as refusal:
        return refusal_page(request, refusal)
    finally:
        exchange.notes[CountedBySite] = list(exchange.claims)
        view.leave_headers_to_middleware(exchange)
    return None
