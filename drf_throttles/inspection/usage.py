"""The limits of the client who is asking: as this request found them, or looked up without a charge."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from django.conf import settings
from django.http import HttpRequest
from rest_framework.request import Request
from rest_framework.settings import api_settings
from rest_framework.views import APIView

from ..engine.decision import Decision
from ..pipeline.check import check_all
from ..pipeline.records import REFUSED, WAIVED, Claim, Exchange, attach, distinct_limits, exchange_of
from ..plain_views.stand_ins import AnonymousRequest, as_drf_request
from ..throttling.base import SimpleRateThrottle
from ..throttling.classes import ScopedRateThrottle
from ..throttling.combined import CombinedThrottle, wants_before_auth
from . import class_code
from .operations import routed_throttles

__all__ = ["decisions", "usage"]

_ASKED = "drf_throttles_scope"


def decisions(request: HttpRequest | Request) -> list[Decision]:
    """One `Decision` for each limit that has been enforced on this request."""
    return limits_in(enforced_on(request))


def enforced_on(request: HttpRequest | Request) -> list[Claim]:
    # The login guard's figures tell of other people's attempts, so they show only as the reason for a refusal.
    claims = exchange_of(request).claims
    return [claim for claim in claims if claim.verdict is REFUSED or not claim.plan.meter.guards_login]


def usage(
    request: HttpRequest | Request, throttles: Iterable[type] | None = None, scopes: Iterable[str] = ()
) -> list[Decision]:
    """Return one `Decision` for each of a client's limits. It charges nothing.

    Args:
        request: A Django or DRF request from that client.
        throttles: The classes to ask. By default, DEFAULT_THROTTLE_CLASSES.
        scopes: Values of `throttle_scope` whose limits to add.
    """
    return limits_in(look_up(request, throttles, scopes))


def limits_in(claims: Iterable[Claim]) -> list[Decision]:
    enforced = [claim for claim in claims if claim.plan.enforces and claim.verdict is not WAIVED]
    return [Decision(answer, claim.scope) for claim, answer in distinct_limits(enforced)]


def look_up(request: HttpRequest | Request, throttles: Iterable[type] | None, scopes: Iterable[str]) -> list[Claim]:
    if isinstance(scopes, str):
        raise TypeError(f"scopes must be a list of scopes, such as [{scopes!r}].")
    given: Iterable[Any] = api_settings.DEFAULT_THROTTLE_CLASSES if throttles is None else throttles
    classes = [cls for cls in given if _can_be_looked_at(cls)]
    request = as_drf_request(request)
    view = (request.parser_context or {}).get("view") or APIView(request=request, args=(), kwargs={})
    claims = _look([cls() for cls in classes], request, view)
    for scope in scopes:
        if not any(claim.scope == scope for claim in claims):
            claims += _look_in(scope, classes, request, copy.copy(view))
    return claims


def _can_be_looked_at(cls: object) -> bool:
    if isinstance(cls, str) or not callable(cls):
        raise TypeError(f"throttles must be a list of throttle classes, but holds {cls!r}.")
    ours = (SimpleRateThrottle, CombinedThrottle)  # others would charge
    return isinstance(cls, type) and issubclass(cls, ours) and not class_code.charges_by_itself(cls)


class Peek(Exchange):
    """Stands in for a request's own exchange while its limits are looked up."""

    def __init__(self) -> None:
        super().__init__(peeking=True)

    def may_ask(self, cls: type) -> bool:
        return _can_be_looked_at(cls)


def _look(throttles: list[Any], request: Request, view: object) -> list[Claim]:
    claims = [claim for claim in _peek(throttles, request, view) if not claim.plan.options["before_auth"]]
    if guards := list(filter(wants_before_auth, throttles)):  # they count every request as anonymous
        anonymous = AnonymousRequest(request._request)  # noqa: SLF001
        claims += [claim for claim in _peek(guards, anonymous, view) if claim.plan.options["before_auth"]]
    return claims


def _peek(throttles: list[Any], request: Request, view: object) -> list[Claim]:
    real, peeking = exchange_of(request), Peek()
    attach(request, peeking)
    try:
        check_all(throttles, request, view)
    finally:
        attach(request, real)
    return peeking.claims


def _look_in(scope: str, classes: list[type], request: Request, view: object) -> list[Claim]:
    scoped = [cls for cls in classes if issubclass(cls, ScopedRateThrottle) and cls.scope_attr == "throttle_scope"]
    throttles: list[Any] = [object.__new__(cls) for cls in scoped]
    if not any(scope in cls.THROTTLE_RATES for cls in scoped):  # the rate may be on a class, or in a throttle_view
        routed = _routed(scope, getattr(settings, "ROOT_URLCONF", None))
        throttles = list(map(copy.copy, routed)) or throttles or [ScopedRateThrottle()]
    for throttle in throttles:
        throttle.__init__()
        # The view's own attribute is not enough, since @throttle_options would put its scope back.
        vars(view).update({getattr(throttle, "scope_attr", "throttle_scope"): scope, _ASKED: scope})
        throttle.scope_attr = _ASKED
    return _look([each for each in throttles if _can_be_looked_at(type(each))], request, view)


@lru_cache(maxsize=256)
def _routed(scope: str, urlconf: object) -> list[SimpleRateThrottle]:
    """Finding them sets up every view of the project, which is too slow for a request that nothing limits."""
    return routed_throttles(scope)
