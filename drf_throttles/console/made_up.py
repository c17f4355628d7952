"""A made-up request that has only a user or an address, so that the classes' own hooks and rate functions answer."""

from __future__ import annotations

from collections import UserDict
from collections.abc import Collection, Mapping
from typing import Any

from django.http import HttpRequest
from rest_framework.views import APIView

from ..conf import get_settings
from ..engine.addresses import counted_as
from ..engine.rules import resolve
from ..features.key import Key
from ..inspection.usage import Peek
from ..pipeline.check import check_all
from ..pipeline.claim import ask_for_key
from ..pipeline.keys import identity_in
from ..pipeline.plan import plan_of
from ..pipeline.rates import function_of
from ..pipeline.records import Claim, attach
from ..plain_views.stand_ins import as_drf_request
from ..throttling.base import SimpleRateThrottle
from .scopes import Scope

_SOME_ADDRESS = "192.0.2.1"


class NeedsRealRequest(Exception):
    """A class looked for more than a user or an address, so it may count the client's real requests elsewhere."""


def claims_of(scope: Scope, user: Any, address: str | None) -> list[Claim]:
    """The client's counters in the scope, looked at without a charge."""
    plain, exchange = HttpRequest(), Peek()
    is_early = any(plan_of(throttle).options["before_auth"] for throttle in scope.throttles)
    plain.method, plain.META, plain.user = "GET", {"REMOTE_ADDR": address}, None if is_early else user  # type: ignore[assignment]
    attach(plain, exchange)
    request = as_drf_request(plain)
    view = APIView(request=request, args=(), kwargs={})
    for throttle in scope.throttles:
        throttle.__init__()  # type: ignore[misc]
        vars(view)[getattr(throttle, "scope_attr", "throttle_scope")] = scope.name
    check_all(scope.throttles, request, view)
    if any(_wants_more(throttle, request, view, address) for throttle in scope.throttles if throttle.rate is not None):
        raise NeedsRealRequest
    return list(exchange.claims)


def _wants_more(throttle: SimpleRateThrottle, request: Any, view: object, address: str | None) -> bool:
    """Run the class's hooks again, and watch what they read."""
    settings = get_settings()
    missed: list[str] = []
    watched_view = _Watched(view, [getattr(throttle, "scope_attr", "throttle_scope")], missed)
    watched = _Watched(request, ["user"], missed)
    meta = {"REMOTE_ADDR": address or _SOME_ADDRESS}
    vars(watched)["META"] = _WatchedMeta(meta, ["REMOTE_ADDR", settings.CLIENT_IP_HEADER], missed)
    key = _key(throttle, request, view)
    if _key(throttle, watched, watched_view) != key:  # it has a user's address, or the name of the view's class
        return True
    if address and identity_in(key, throttle) == counted_as(address, settings.IPV6_PREFIX):
        missed.clear()  # whatever else it looked for, this counter is the address's own
    if key is not None:
        resolve(function_of(throttle.rate, throttle), watched, watched_view)
    return bool(missed)


def _key(throttle: SimpleRateThrottle, request: Any, view: object) -> object:
    plan = plan_of(throttle)
    keyed = plan.feature(Key)
    return keyed.ask(Claim(throttle, plan, request, view, Peek())) if keyed else ask_for_key(throttle, request, view)


class _Watched:
    """Stands for a request or a view, and notes each attribute that is read but not `known`."""

    def __init__(self, real: object, known: Collection[str], missed: list[str]) -> None:
        self._real, self._known, self._missed = real, known, missed

    def __getattr__(self, name: str) -> Any:
        if name not in self._known:
            self._missed.append(name)
        return getattr(self._real, name)


class _WatchedMeta(UserDict[str, object]):
    """The same for `request.META`. `get` comes through one of these two, depending on the version of Python."""

    def __init__(self, real: Mapping[str, object], known: Collection[str], missed: list[str]) -> None:
        super().__init__(real)
        self._known, self._missed = known, missed

    def __contains__(self, name: object) -> bool:
        if name not in self._known:
            self._missed.append(str(name))
        return name in self.data

    def __getitem__(self, name: str) -> object:
        if name not in self:
            raise KeyError(name)
        return self.data[name]
