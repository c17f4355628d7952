"""A client that makes a guard's hook raise, say with a malformed body, is counted by address and not let off."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable
from functools import lru_cache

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

from ..pipeline.feature import Feature
from ..pipeline.identity import counted_address
from ..pipeline.keys import key_of
from ..pipeline.records import Claim, Plan
from ..pipeline.throttle import Throttle

_BAD_BODY = (ParseError, UnsupportedMediaType, RequestDataTooBig, TooManyFieldsSent, TooManyFilesSent)
_DELIBERATE = (APIException, Http404, PermissionDenied, ImproperlyConfigured, NotImplementedError)

logger = logging.getLogger("drf_throttles")


class HookErrors(Feature):
    @classmethod
    def is_used(cls, throttle: Throttle, plan: Plan) -> bool:
        """Not for a class that uses nothing but DRF's interface, which raises as it did there."""
        guards = any(plan.options[name] for name in ("before_auth", "counted_statuses", "ban_for", "key", "unless"))
        return guards or throttle.drf_throttles_overrides("get_identity")

    def __init__(self, throttle: Throttle, plan: Plan) -> None:
        self.before_auth = bool(plan.options["before_auth"])
        self.has_functions = bool(plan.options["key"] or plan.options["unless"])

    def around_key(self, claim: Claim, find_key: Callable[[Claim], object]) -> object:
        try:
            return find_key(claim)
        except Exception as error:
            if not self._client_may_have_caused(error, claim):
                raise
            _log(claim, error)
            # Once DRF has failed to parse a body, it hands the view an empty one. So the error is raised after all.
            if isinstance(error, _BAD_BODY) and not self.before_auth:
                claim.notes[HookErrors] = error
        claim.throttle.key = key = key_of(claim.throttle, counted_address(claim.request.META, claim.plan.settings))
        return key

    def around_cost(self, claim: Claim, find_cost: Callable[[Claim], object]) -> object:
        try:
            return find_cost(claim)
        except Exception as error:
            if not (self.before_auth and self._client_may_have_caused(error, claim)):
                raise
            _log(claim, error)
            return 1

    def around_admit(self, claim: Claim, admit: Callable[[Claim], bool]) -> bool:
        raise_body_error(claim)
        return admit(claim)

    def _client_may_have_caused(self, error: Exception, claim: Claim) -> bool:
        if isinstance(error, _BAD_BODY):
            return True
        has_read_body = getattr(claim.request, "_full_data", Empty) is not Empty
        if self.has_functions:  # one may have parsed `request.body` by itself
            has_read_body = has_read_body or getattr(claim.request, "_read_started", False)
        return (self.before_auth or has_read_body) and not isinstance(error, _DELIBERATE)


def raise_body_error(claim: Claim) -> None:
    """Call this before the request goes on to the view, which would take a body that failed to parse for empty."""
    if HookErrors in claim.notes:
        raise claim.notes[HookErrors]


def _log(claim: Claim, error: Exception) -> None:
    place = traceback.extract_tb(error.__traceback__)[-1]
    _log_once(type(claim.throttle).__name__, type(error).__name__, f"{place.filename}:{place.lineno}")


@lru_cache(maxsize=256)
def _log_once(name: str, kind: str, place: str) -> None:
    # Without the error's message, which may quote a password.
    logger.error("A hook of %s raised %s at %s. Such requests are counted by address.", name, kind, place)
