"""Putting a `throttle_view` around a function, a class or a whole URLconf."""

from __future__ import annotations

import copy
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.urls import URLPattern, URLResolver
from django.utils.decorators import method_decorator
from django.views import View
from rest_framework.exceptions import APIException
from rest_framework.request import Request

from ..pipeline import headers
from ..pipeline.records import exchange_of
from ..pipeline.settle import note_response
from .check import check_throttles
from .refusal_page import refusal_page
from .stand_ins import VIEW_ATTRIBUTE, PlainView
from .targets import Target, instance_behind, method_target, target_of
from .view_limit import ON_DRF_VIEW, Mark, ViewLimit


def wrap(limit: ViewLimit, target: Any) -> Any:
    """A copy of the target, or the same class, with the limit around every view in it."""
    if isinstance(target, tuple) and len(target) == 3 and not isinstance(target[0], (URLPattern, URLResolver)):
        urlconf, app_name, namespace = target  # from include() or admin.site.urls
        return wrap(limit, _patterns_in(urlconf)), app_name, namespace
    if isinstance(target, (list, tuple)):
        return [wrap(limit, pattern) for pattern in target]
    if isinstance(target, URLResolver):
        patterns = wrap(limit, list(target.url_patterns))
        return URLResolver(target.pattern, patterns, target.default_kwargs, target.app_name, target.namespace)
    if isinstance(target, URLPattern):
        pattern = copy.copy(target)  # the same URLconf may be included elsewhere, without the limit
        pattern.callback = _wrap_function(limit, target.callback)
        return pattern
    if isinstance(target, type) and issubclass(target, View):
        _refuse_drf(method_target(target, "dispatch"))
        return method_decorator(partial(_wrap_function, limit), name="dispatch")(target)
    if callable(target):
        return _wrap_function(limit, target)
    raise TypeError(f"throttle_view(...) takes a view, URL patterns or an include(), not a {type(target).__name__}.")


def _patterns_in(urlconf: Any) -> list[object]:
    return list(getattr(urlconf, "urlpatterns", urlconf))


def _refuse_drf(target: Target) -> None:
    if isinstance(target.owner, type) and hasattr(target.owner, "check_throttles"):
        raise ImproperlyConfigured(ON_DRF_VIEW.format(f"{target.owner.__module__}.{target.owner.__name__}"))


def _wrap_function(limit: ViewLimit, function: Callable[..., Any]) -> Callable[..., Any]:
    """`method_decorator` calls this on every request, and once before that, on a dummy."""
    if hasattr(function, limit.mark):
        return function
    target = target_of(function)
    _refuse_drf(method_target(function.cls, "dispatch") if hasattr(function, "cls") else target)

    def view(request: HttpRequest, /, *args: Any, **kwargs: Any) -> Any:
        with _stand_in(request, target) as stand_in:
            refusal = _check(limit, target, stand_in, request, args, kwargs)
            return _with_quota(function(request, *args, **kwargs) if refusal is None else refusal, stand_in)

    async def async_view(request: HttpRequest, /, *args: Any, **kwargs: Any) -> Any:
        with _stand_in(request, target) as stand_in:
            refusal = await sync_to_async(_check)(limit, target, stand_in, request, args, kwargs)
            response = function(request, *args, **kwargs) if refusal is None else refusal
            return _with_quota(await response if isinstance(response, Awaitable) else response, stand_in)

    # The dispatch() of an async class is a plain method, though it runs on the event loop.
    dispatches = getattr(function, "__name__", "") == "dispatch"
    on_loop = iscoroutinefunction(function) or (dispatches and getattr(instance_behind(function), "view_is_async", 0))
    wrapper = wraps(function)(async_view if on_loop else view)
    is_dummy = getattr(function, "__module__", None) == method_decorator.__module__
    vars(wrapper)[limit.mark] = Mark(limit, None if is_dummy else target)
    if not is_dummy:
        limit.set_up(PlainView(target.name), target)  # its classes now exist, for a reset to find
    return wrapper


@contextmanager
def _stand_in(request: object, target: Target) -> Iterator[PlainView]:
    if isinstance(request, Request) or hasattr(request, "check_throttles"):
        raise ImproperlyConfigured(ON_DRF_VIEW.format(target.name))
    if not isinstance(request, HttpRequest):
        raise TypeError(f"{target.name} must take the request first. On a method, use Django's method_decorator.")
    if outer := vars(request).get(VIEW_ATTRIBUTE):
        around = outer.classes_so_far
        try:
            yield outer
        finally:
            outer.classes_so_far = around  # its view may go on to call another
        return
    vars(request)[VIEW_ATTRIBUTE] = view = PlainView(target.name)
    try:
        yield view
    finally:
        vars(request).pop(VIEW_ATTRIBUTE, None)


def _check(
    limit: ViewLimit,
    target: Target,
    view: PlainView,
    request: HttpRequest,
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> HttpResponse | None:
    view.args, view.kwargs = args, kwargs
    try:
        check_throttles(request, limit.set_up(view, target, view.classes_so_far))
    except APIException as refusal:
        return refusal_page(request, refusal)
    return None


def _with_quota(response: object, view: PlainView) -> object:
    note_response(exchange_of(view.request), response)
    if view.headers and isinstance(response, HttpResponseBase):
        headers.write(response, view.headers)
    return response
