"""What is particular to a class that runs before authentication, or reads the request's body."""

from __future__ import annotations

import logging
import traceback
from functools import lru_cache
from typing import Any

from django.core.exceptions import (
    ImproperlyConfigured,
    PermissionDenied,
    RequestDataTooBig,
    TooManyFieldsSent,
    TooManyFilesSent,
)
from django.http import Http404
from rest_framework.exceptions import APIException, ParseError, UnsupportedMediaType
from rest_framework.request import Empty

from . import reading
from .claim import claim_of
from .exchange import WatchedExchange
from .headers import publish
from .parents import Throttle
from .plan import Plan

BAD_BODY = (ParseError, UnsupportedMediaType, RequestDataTooBig, TooManyFieldsSent, TooManyFilesSent)

logger = logging.getLogger("drf_throttles")


def ran_early(throttle: Throttle, exchange: WatchedExchange, view: object) -> bool:
    """Whether the middleware has already counted this request for the throttle, which then takes that on."""
    cls = type(throttle)
    if exchange.early:
        exchange.checked[cls] = throttle
        return False
    earlier = exchange.checked.get(cls)
    if earlier is None and exchange.routed is type(view):
        raise ImproperlyConfigured(
            f"{cls.__name__} has before_auth, but the middleware could not find it before "
            "authentication. List it in the throttle_classes of a view that the URLconf routes to."
        )
    if earlier is None or earlier.scope != throttle.scope:  # as when one view calls another
        return False
    if exchange.guessed:
        exchange.guessed = [guard for guard in exchange.guessed if guard is not earlier]
    if claim := claim_of(earlier):
        throttle.drf_throttles_claim, throttle.key, throttle.now = claim, earlier.key, earlier.now
        claim.view = view
        publish(exchange.claims, view)
    return True


def forgives(throttle: Throttle, plan: Plan, request: Any, error: Exception) -> bool:
    """Whether a client may have caused this error in a hook, so that the request must be counted regardless."""
    deliberate = (APIException, Http404, PermissionDenied, ImproperlyConfigured, NotImplementedError)
    if isinstance(error, deliberate) and not isinstance(error, BAD_BODY):
        return False
    read_body = isinstance(error, BAD_BODY) or getattr(request, "_full_data", Empty) is not Empty
    is_guard = plan.counted_statuses or plan.ban_ms or reading.is_custom(type(throttle), "get_identity")
    if not (plan.before_auth or (read_body and is_guard)):  # a class written for DRF raises as it did there
        return False
    place = traceback.extract_tb(error.__traceback__)[-1]
    _log_once(type(throttle).__name__, type(error).__name__, f"{place.filename}:{place.lineno}")
    return True


@lru_cache(maxsize=256)
def _log_once(name: str, kind: str, place: str) -> None:
    # Without the error's message, which may quote a password.
    logger.error("A hook of %s raised %s at %s. Such requests are counted by address.", name, kind, place)
