"""What goes around a project's own `allow_request` and `wait`, which may have the last word on a request."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from rest_framework.exceptions import APIException

from . import pipeline
from .claim import claim_of
from .exchange import exchange_of
from .headers import publish
from .marks import apply_marks

Method = Callable[..., Any]


def wrap_own_methods(cls: type) -> None:
    for name, around in (("allow_request", _around_check), ("wait", _around_wait)):
        method = inspect.getattr_static(cls, name)
        own = inspect.isfunction(method) and not method.__module__.startswith(("drf_throttles.", "rest_framework."))
        if own and not hasattr(method, "drf_throttles_wrapped") and not inspect.iscoroutinefunction(method):
            if name == "wait" and not any(step.opname == "RAISE_VARARGS" for step in dis.get_instructions(method)):
                continue  # a copy on the class would come before a later parent's
            wrapper = wraps(method)(around(method))
            vars(wrapper)["drf_throttles_wrapped"] = True
            setattr(cls, name, wrapper)


def _around_check(allow_request: Method) -> Method:
    """It may read the view's scope before it calls ours, overrule ours afterwards, or raise its own refusal."""

    def check(self: object, *args: object, **kwargs: object) -> Any:
        request, view = args[0] if args else kwargs.get("request"), args[1] if args[1:] else kwargs.get("view")
        apply_marks(view, request)
        exchange = exchange_of(request)
        earlier = exchange.claims
        try:
            allowed = allow_request(self, *args, **kwargs)
        except APIException:
            pipeline.spare(exchange, view)
            raise
        if allowed and (overruled := [claim for claim in exchange.claims if claim.refused and claim not in earlier]):
            for claim in overruled:
                claim.waived = True
            publish(exchange.claims, view)
        return allowed

    return check


def _around_wait(wait: Method) -> Method:
    """It may raise a refusal with a body of its own, so that the view's `throttled` is never reached."""

    def asked(self: object, *args: object, **kwargs: object) -> Any:
        try:
            return wait(self, *args, **kwargs)
        except APIException:
            if claim := claim_of(self):
                pipeline.spare(exchange_of(claim.request), claim.view)
            raise

    return asked
