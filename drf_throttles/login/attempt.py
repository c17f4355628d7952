"""One call of Django's `authenticate()`: it is charged first, and refunded if the password turns out right."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from itertools import starmap
from types import FrameType
from typing import Any

from django.core.exceptions import BadRequest
from django.http import HttpRequest, HttpResponse
from django.views.decorators.debug import sensitive_variables
from rest_framework.exceptions import APIException, Throttled

from ..conf import get_settings
from ..pipeline.check import check
from ..pipeline.identity import client
from ..pipeline.records import REFUSED, Claim, Exchange, claim_of, exchange_of, require_middleware
from ..pipeline.settle import settle
from ..pipeline.throttle import Checked, Throttle
from ..pipeline.translation import gettext_lazy
from ..plain_views.stand_ins import AnonymousRequest, PlainView
from ..stores.base import digest
from .classes import (
    LoginAccountThrottle,
    LoginAddressThrottle,
    LoginPairThrottle,
    LoginsInFlightThrottle,
    LoginThrottle,
    OlderAccountThrottle,
)
from .known_addresses import NameAtAddress, pair_throttle
from .names import Name, name_of


class LoginRefused(Throttled, BadRequest):
    """Also a BadRequest, so that it is no server error when a middleware raises it, where no handler is asked."""

    drf_throttles_reason = gettext_lazy("There have been too many wrong passwords.")  # for the built-in page


class Call:
    """The arguments of one `authenticate()`, and its result. It holds the password, so it must have no `repr`."""

    def __init__(self, names: dict[str, str], others: dict[str, object]) -> None:
        self.names = names  # by keyword
        self.others = others
        self._frame = _authenticate_call()

    @property
    def succeeded(self) -> bool:
        """Django announces no success, and no failure where a backend raises. So this reads what the call returned."""
        user = self._frame and self._frame.f_locals.get("user")
        return bool(getattr(user, "is_authenticated", False))

    def repeats(self, other: Call) -> bool:
        """Whether the two differ only in which keyword carries the name."""
        names = set(self.names.values())
        same_name = len(names) == 1 and names == set(other.names.values())
        return same_name and self.names.keys().isdisjoint(other.names) and self.others == other.others


class Attempt(PlainView, Checked):
    """To its throttles, it is the view. To the pipeline, it is a combination of them."""

    refusal: APIException | None = None

    def __init__(self, request: HttpRequest, call: Call) -> None:
        super().__init__("login")
        self.request = AnonymousRequest(request)  # DRF's would authenticate again when asked for its user
        self._calls = [call]  # emptied when the attempt is settled
        self._is_admitted = False
        self._typed = {name_of(text): text for text in call.names.values()}
        self._throttles: list[Throttle] = []
        self._name_at_address = None
        address, vouched = client(request.META, get_settings())
        # Of several names, a backend may accept the caller's own. That must not make them known for the other.
        if address and vouched and len(set(call.names.values())) == 1:
            ((name, text),) = self._typed.items()
            self._name_at_address = NameAtAddress(name, digest(f"{LoginAddressThrottle().get_ident(request)} {text}"))

    @property
    def succeeded(self) -> bool:
        return any(call.succeeded for call in self._calls)

    def as_typed(self, name: Name | None) -> str | None:
        """That name's text, or else the text of the attempt's first name."""
        return self._typed[name] if name else next(iter(self._typed.values()), None)

    @sensitive_variables()
    def check(self) -> None:
        """Charge the attempt, or raise its refusal."""
        exchange = require_middleware(exchange_of(self.request), self)
        earlier = attempts_of(exchange)
        if earlier and earlier[-1].takes_over(self._calls[0]):
            return
        for attempt in earlier:
            if attempt.succeeded:
                attempt.finish()
        exchange.notes[Attempt] = [*earlier, self]
        try:
            if not check(self, self.request, self):
                waits = [claim.throttle.wait() for claim in self._claims() if claim.verdict is REFUSED]
                raise LoginRefused(None if None in waits else max(wait or 0 for wait in waits))
        except APIException as refusal:
            self.refusal = refusal
            raise
        self._is_admitted = True

    def takes_over(self, call: Call) -> bool:
        """A view may try one name as `email=` and then as `username=`. That is one attempt, and is charged once."""
        is_repeat = self._is_admitted and bool(self._calls) and all(map(call.repeats, self._calls))
        if is_repeat:
            self._calls.append(call)
        return is_repeat

    def drf_throttles_members(self, request: Any, view: Any) -> Sequence[Throttle]:
        address = LoginAddressThrottle()
        accounts = [(name, account) for name in self._typed for account in name.accounts]
        pairs: list[LoginThrottle] = []
        if LoginPairThrottle.is_on():
            pairs = [pair_throttle(name, account, address.get_ident(request)) for name, account in accounts]
        if self._name_at_address and (known := self._name_at_address.throttle_if_known()):
            address.spared_by = [known, *pairs]
            # A client may send its right password many times at once, so only a failure is charged.
            for throttle in known, *pairs, address:
                throttle.cost = 0
            self._throttles = [known, *pairs, address, LoginsInFlightThrottle(self._name_at_address.pair)]
        else:
            older = [OlderAccountThrottle(name, name.spelling) for name in self._typed if name.is_folded]
            self._throttles = [address, *pairs, *starmap(LoginAccountThrottle, accounts), *older]
        return self._throttles

    def _claims(self) -> list[Claim]:
        return list(filter(None, map(claim_of, self._throttles)))

    def finish(self) -> None:
        """Settle it. A second call does nothing."""
        succeeded, self._calls = self.succeeded, []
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
