"""A plain Django request and view, in the form that throttle classes expect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, QueryDict, RawPostDataException
from django.utils.datastructures import MultiValueDict
from rest_framework.exceptions import ParseError, Throttled, UnsupportedMediaType
from rest_framework.request import Request, is_form_media_type
from rest_framework.settings import api_settings

from ..pipeline.records import Exchange, MiddlewareExchange

VIEW_ATTRIBUTE = "drf_throttles_view"  # of Django's request, while it is inside a `throttle_view`

_UNREADABLE = (ParseError, UnsupportedMediaType, RawPostDataException, RequestDataTooBig, RecursionError, ValueError)


class PlainRequest(Request):
    """Its user is the one that Django's middleware found. It leaves the real request as it was."""

    def _authenticate(self) -> None:
        user = getattr(self._request, "user", None)
        user = anonymous_user() if user is None else user
        vars(self).update(_authenticator=None, _user=user, _auth=getattr(self._request, "auth", None))

    def _parse(self) -> tuple[object, object]:
        """A body that cannot be read is empty here, since it is for the view to reject."""
        if is_form_media_type(self.content_type):
            return self._request.POST, self._request.FILES
        parsers: Any = api_settings.DEFAULT_PARSER_CLASSES
        self.parsers = [cls() for cls in parsers]
        try:
            _ = self._request.body  # kept in memory, for the view to read again
            return super()._parse()  # type: ignore[misc, no-any-return]
        except _UNREADABLE:
            return QueryDict(), MultiValueDict()
        finally:
            self.parsers = ()  # so that a `post:` key reads the body in one way, whatever a hook has read before


class AnonymousRequest(PlainRequest):
    """As it was before anyone had been authenticated."""

    def _authenticate(self) -> None:
        vars(self).update(_authenticator=None, _user=anonymous_user(), _auth=None)


def anonymous_user() -> object:
    anonymous: Any = api_settings.UNAUTHENTICATED_USER
    return anonymous() if anonymous else None


def as_drf_request(request: HttpRequest | Request) -> Request:
    return request if isinstance(request, Request) else PlainRequest(request)


class PlainView:
    """Stands for the view. Nested `throttle_view`s share one, so that they share headers and refusals."""

    request: Request
    args: Sequence[object] = ()
    kwargs: Mapping[str, object] = {}
    throttle_classes: Sequence[type] = ()
    classes_so_far: tuple[type, ...] = ()  # those, after the classes of the `throttle_view`s around this one
    throttle_scope: str | None = None
    throttle_cost: int | None = None

    def __init__(self, name: str) -> None:
        self.name = name
        self.headers: dict[str, str] = {}
        self.inner: PlainView | None = None  # the next `throttle_view`, where a route is only looked at

    def new_throttle(self, cls: type) -> Any:
        """An instance of one of its classes, whose `__init__` has not run."""
        return object.__new__(cls)

    def throttled(self, request: Request, wait: float | None) -> None:
        """As on a DRF view, where features wrap it."""
        raise Throttled(wait)


class WholeRequest(PlainView):
    """Stands for the view of a limit that belongs to none, so that its quota shows in any view's headers."""

    drf_throttles_whole_request = True

    def leave_headers_to_middleware(self, exchange: Exchange) -> None:
        """The middleware writes the headers of a response only where it has claims to settle."""
        if isinstance(exchange, MiddlewareExchange):
            own = [claim for claim in exchange.claims if claim.view is self and claim.plan.headers]
            exchange.to_settle += [claim for claim in own if claim not in exchange.to_settle]
