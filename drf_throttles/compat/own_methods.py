"""Wrappers around a project's own `allow_request` and `wait`, which may have the last word on a request.

class Lenient(UserRateThrottle):
    def allow_request(self, request, view):
        return super().allow_request(request, view) or request.user.is_staff
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any
from weakref import WeakSet

from rest_framework.exceptions import APIException

from ..features.view_options import apply_view_options
from ..pipeline.check import break_off
from ..pipeline.headers import publish
from ..pipeline.records import REFUSED, WAIVED, claim_of, exchange_of
from .built_in import first_with, is_built_in, is_project_class

Method = Callable[..., Any]

_OWN_CHECK = "drf_throttles_in_own_check"
_wrappers: WeakSet[Method] = WeakSet()


def wrap_own_methods(cls: type, our_base: type) -> None:
    """Each is wrapped in the class that defines it. A copy of a mixin's method would hide a later parent's."""
    for name, around in (("allow_request", _around_allow_request), ("wait", _around_wait)):
        holder = first_with(cls, name)
        method = vars(holder)[name]
        is_own = is_project_class(holder) and inspect.isfunction(method) and not is_built_in(method)
        if is_own and method not in _wrappers and not inspect.iscoroutinefunction(method):
            _wrappers.add(wrapper := _wrapper(method, around, our_base))
            setattr(holder, name, wrapper)


def _wrapper(method: Method, around: Method, our_base: type) -> Method:
    @wraps(method)
    def wrapper(self: object, /, *args: object, **kwargs: object) -> Any:
        if isinstance(self, our_base):
            return around(method, self, *args, **kwargs)
        return method(self, *args, **kwargs)  # a class that is still DRF's shares the mixin

    return wrapper


def has_run_own_check(throttle: object) -> bool:
    return hasattr(throttle, _OWN_CHECK)


def _around_allow_request(allow_request: Method, self: object, /, *args: object, **kwargs: object) -> Any:
    """It may read the view's scope before it calls ours, overrule ours afterwards, or raise its own refusal."""
    request, view = args[0] if args else kwargs.get("request"), args[1] if args[1:] else kwargs.get("view")
    apply_view_options(view, request)
    setattr(self, _OWN_CHECK, True)
    exchange = exchange_of(request)
    earlier = exchange.claims.copy()
    try:
        allowed = allow_request(self, *args, **kwargs)
    except Exception as error:
        break_off(exchange, view, refused=isinstance(error, APIException))
        raise
    overruled = [claim for claim in exchange.claims if claim.verdict is REFUSED and claim not in earlier]
    if allowed and overruled:
        for claim in overruled:
            claim.verdict = WAIVED
        publish(exchange.claims, view)
    return allowed


def _around_wait(wait: Method, self: object, /, *args: object, **kwargs: object) -> Any:
    """It may raise a refusal with a body of its own."""
    try:
        return wait(self, *args, **kwargs)
    except Exception as error:
        if claim := claim_of(self):
            break_off(claim.exchange, claim.view, refused=isinstance(error, APIException))
        raise
