"""One call of Django's `authenticate()`: it is charged first, and refunded if the password turns out right."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from types import FrameType
from typing import Any

from django.core.exceptions import BadRequest
from django.http import HttpRequest, HttpResponse
from rest_framework.exceptions import APIException, Throttled

from ..conf import get_settings
from ..pipeline.check import check
from ..pipeline.identity import client
from ..pipeline.records import REFUSED, Claim, Exchange, claim_of, exchange_of, require_middleware
from ..pipeline.settle import settle
from ..pipeline.throttle import Checked, Throttle
from ..plain_views.stand_ins import AnonymousRequest, PlainView
from ..stores.base import digest
from .classes import LoginAccountThrottle, LoginAddressThrottle, LoginThrottle, account_of
from .known_addresses import NameAtAddress


class LoginRefused(Throttled, BadRequest):
    """Also a BadRequest, so that it is no server error when a middleware raises it, where no handler is asked."""


class Attempt(PlainView, Checked):
    """To its throttles, it is the view. To the pipeline, it is a combination of them."""

    refusal: APIException | None = None

    def __init__(self, request: HttpRequest, names: set[str]) -> None:
        super().__init__("login")
        self.request = AnonymousRequest(request)  # DRF's would authenticate again when asked for its user
        self._call = _authenticate_call()
        self._accounts = sorted(set(map(account_of, names)))
        self._throttles: list[Throttle] = []
        self._name_at_address = None
        address, vouched = client(request.META, get_settings())
        # Of several names, a backend may accept the caller's own. That must not make them known for the other.
        if address and vouched and len(names) == 1:
            pair = digest(f"{LoginAddressThrottle().get_ident(request)} {min(names)}")
            self._name_at_address = NameAtAddress(self._accounts[0], pair)

    @property
    def succeeded(self) -> bool:
        """Django announces no success, and no failure where a backend raises. So this reads what the call returned."""
        user = self._call and self._call.f_locals.get("user")
        return bool(getattr(user, "is_authenticated", False))

    def check(self) -> None:
        """Charge the attempt, or raise its refusal."""
        exchange = require_middleware(exchange_of(self.request), self)
        for earlier in attempts_of(exchange):
            if earlier.succeeded:
                earlier.finish()
        exchange.notes[Attempt] = [*attempts_of(exchange), self]
        try:
            if not check(self, self.request, self):
                waits = [claim.throttle.wait() for claim in self._claims() if claim.verdict is REFUSED]
                raise LoginRefused(None if None in waits else max(wait or 0 for wait in waits))
        except APIException as refusal:
            self.refusal = refusal
            raise

    def drf_throttles_members(self, request: Any, view: Any) -> Sequence[Throttle]:
        known = self._name_at_address.throttles_if_known() if self._name_at_address else []
        address = LoginAddressThrottle()
        address.is_known = bool(known)
        self._throttles = [address, *(known or map(LoginAccountThrottle, self._accounts))]
        return self._throttles

    def _claims(self) -> list[Claim]:
        return list(filter(None, map(claim_of, self._throttles)))

    def finish(self) -> None:
        """Settle it. A second call does nothing."""
        succeeded, self._call = self.succeeded, None
        for claim in self._claims():  # in order, so that a failure is charged before its slot is freed
            if succeeded and isinstance(claim.throttle, LoginThrottle):
                claim.throttle.succeeded = True
            settle(claim, HttpResponse())  # the outcome is known, even if there will be no response
        if succeeded and self._name_at_address:
            self._name_at_address.remember()


def attempts_of(exchange: Exchange) -> Sequence[Attempt]:
    attempts: Sequence[Attempt] = exchange.notes.get(Attempt, ())
    return attempts


def _authenticate_call() -> FrameType | None:
    """The frame of the `authenticate()` that is asking. It keeps its variables for as long as it is held."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != "django.contrib.auth":
        frame = frame.f_back
    return frame
