"""`charge`: one more check, made by the project's own code in the middle of a request."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from django.http import HttpRequest
from rest_framework.request import Request

from ..engine.algorithms import BLOCK
from ..engine.decision import Decision, summarise
from ..engine.records import NEVER, Entry, check_cost, micros, uncounted
from ..features.key import is_request_function, name_of
from ..features.overrides import override_clock
from ..pipeline.check import check_all
from ..pipeline.headers import publish
from ..pipeline.rates import BadValue
from ..pipeline.records import WAIVED, Claim, Exchange, exchange_of
from ..pipeline.refusals import REFUSALS
from ..pipeline.settle import note_response_of
from .limit_classes import Arguments
from .stand_ins import VIEW_ATTRIBUTE, WholeRequest, as_drf_request

_NOT_FOR_CHARGE = {
    "message": "it refuses nothing itself",
    "block": "it refuses nothing itself",
    "before_auth": "it counts whoever the request's user is when it is called",
}


class _ChargingView(WholeRequest):
    """A view of the charge's own, so that its refusal refunds nothing of the real view's. Hooks see through it."""

    def __init__(self, request: Request, functions: Sequence[Callable[[Any, Any], object]]) -> None:
        super().__init__("charge")
        self.request, self.drf_throttles_functions = request, functions
        self.real = (request.parser_context or {}).get("view") or getattr(request, VIEW_ATTRIBUTE, None)
        routed = self.real or request.resolver_match
        self.args, self.kwargs = getattr(routed, "args", ()), getattr(routed, "kwargs", {})
        self.throttle_scope = getattr(self.real, "throttle_scope", None)

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "drf_throttles")) or name == "real":
            raise AttributeError(name)
        return getattr(self.real, name)


@dataclass(frozen=True)
class _GivenFunction:
    """Stands in the class for a function among the arguments, since a lambda is a new object in every call."""

    place: int
    drf_throttles_name: str

    def __call__(self, request: Request, view: _ChargingView) -> object:
        return view.drf_throttles_functions[self.place](request, view)


def charge(
    request: object, limits: Sequence[object], scope: str | None, cost: int | None, options: Mapping[str, object]
) -> Decision:
    if not isinstance(request, (HttpRequest, Request)):
        raise TypeError(f"charge takes a Django or a DRF request first, not a {type(request).__name__}.")
    functions: list[Callable[[Any, Any], object]] = []
    cls = _class_for(_frozen(limits, functions), scope, _frozen(list(options.items()), functions))
    view, exchange = _ChargingView(as_drf_request(request), functions), exchange_of(request)
    try:
        view.throttle_cost = None if cost is None else check_cost(cost)  # here, so that one class serves every cost
    except (TypeError, ValueError) as error:
        raise BadValue(f"charge(cost=...): {error}") from None
    try:
        waits = check_all([cls()], view.request, view)
    except REFUSALS as refusal:
        waits = [getattr(refusal, "wait", None)]
    _keep_if_made_in_view(view, exchange)
    publish(exchange.claims, view.real)
    view.leave_headers_to_middleware(exchange)
    claims = [claim for claim in exchange.claims if claim.view is view and _has_a_say(claim)]
    if any(claim.unsettled for claim in exchange.claims):
        note_response_of(exchange, view.real)
    decision = summarise([limit for claim in claims for limit in claim.decision.limits])
    if waits and decision:  # refused by no counter of ours: by an operator's block, or by one of DRF's classes
        wait = NEVER if waits[0] is None else max(micros(waits[0]), 1)
        answer = uncounted(Entry("", "", BLOCK, 1, 0), override_clock(), wait)
        return Decision(answer, getattr(cls, "scope", None))
    return decision


def _keep_if_made_in_view(view: _ChargingView, exchange: Exchange) -> None:
    """A view does the work that it has charged for. If a later 429 refunded that, a client could repeat it for ever."""
    if view.request.resolver_match:
        for claim in exchange.claims:
            if claim.view is view:
                claim.all_or_none = None


def _has_a_say(claim: Claim) -> bool:
    """Not a shadow, nor a class whose own code has let the request through."""
    return not claim.plan.options["shadow"] and (claim.verdict is not WAIVED or not claim.plan.enforces)


def _frozen(value: Any, functions: list[Callable[[Any, Any], object]]) -> Any:
    """The value in a form that is equal from call to call. Its functions are moved to `functions`."""
    if type(value) in (list, tuple):
        return tuple(_frozen(item, functions) for item in value)
    if is_request_function(value) and not isinstance(value, type):
        functions.append(value)
        return _GivenFunction(len(functions) - 1, name_of(value))
    return frozenset(value) if isinstance(value, set) else value


def _class_for(*arguments: Any) -> type:
    """Making a class and its plan takes far longer than a decision, so each is made once."""
    try:
        hash(arguments)
    except TypeError:
        return _make_class.__wrapped__(*arguments)
    return _make_class(*arguments)


@lru_cache(maxsize=1024)
def _make_class(limits: Sequence[object], scope: str | None, options: Sequence[tuple[str, object]]) -> type:
    for name, _ in options:
        if name in _NOT_FOR_CHARGE:
            raise TypeError(f"charge has no option {name!r}, since {_NOT_FOR_CHARGE[name]}.")
    return Arguments("charge", limits, scope, dict(options)).as_one_class()
