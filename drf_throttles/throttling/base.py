"""`BaseThrottle` and `SimpleRateThrottle`: DRF's interface, as a face on the pipeline."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from rest_framework import throttling as drf
from rest_framework.request import Request

from ..engine.decision import Decision
from ..engine.records import CHARGE, MICROS, NEVER, closest_of
from ..engine.rules import EXEMPTED
from . import around, compat, lineup, pipeline, reading, routine
from .claim import claim_of, counted_identity, key_of
from .conf import get_settings
from .identity import client_ident
from .parents import Throttle
from .rates import Pair, bad_rate, pair_of, pair_of_text

if TYPE_CHECKING:
    from django.http.response import HttpResponseBase
    from rest_framework.views import APIView

# With none of these, the middleware need not ask any view's get_throttles() ahead of time.
early_classes: WeakSet[type] = WeakSet()


class BaseThrottle(drf.BaseThrottle):
    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if getattr(cls, "before_auth", False):
            early_classes.add(cls)
        around.wrap_own_methods(cls)

    def get_ident(self, request: Request) -> Any:
        """The client's address as text; None if there is none."""
        return client_ident(request.META, get_settings(), trust_any_header=True)


class _Decision:
    """`throttle.decision`. Unlike a property, it gives way to a subclass that assigns this name."""

    def __get__(self, throttle: Throttle | None, owner: type) -> Decision | None:
        claim = claim_of(throttle)
        return claim.decision if claim and claim.answers else None


class _History:
    """`throttle.history`: the times of the calls that count, newest first. The first read costs a store call."""

    def __get__(self, throttle: Throttle | None, owner: type) -> Any:
        if throttle is None:
            return self
        claim, (holder, times) = claim_of(throttle), vars(throttle).get("history", (None, None))
        if claim is not None and (holder is not claim or times is None):
            self.__set__(throttle, times := compat.history_of(claim) or compat.lapsed(claim))
        if times is None:
            raise AttributeError("history")
        return times

    def __set__(self, throttle: Throttle, times: list[float]) -> None:
        vars(throttle)["history"] = claim_of(throttle), times


class SimpleRateThrottle(BaseThrottle, Throttle):
    """Set `scope` or `rate`, and override `get_identity` or `get_cache_key`."""

    THROTTLE_RATES: Any = compat.RatesAttribute()
    decision: Decision | None = _Decision()  # type: ignore[assignment]
    history: list[float] = _History()  # type: ignore[assignment]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for name, member in reading.hidden_by_ours(cls):
            setattr(cls, name, member)
        super().__init_subclass__(**kwargs)
        cls.drf_throttles_plans, cls.drf_throttles_routines = [], {}
        cls.drf_throttles_hooks = reading.displaced_hooks(cls)
        cls.drf_throttles_parents = compat.parents_of(cls)
        compat.adopt_cache(cls)

    @lineup.takes_over
    def allow_request(self, request: Request, view: APIView) -> bool:
        return pipeline.check(self, request, view, routine.claim)

    def get_ident(self, request: Request) -> Any:
        if self.drf_throttles_stand_in:
            return self.drf_throttles_stand_in
        # A forged header could dodge a login guard, or get someone else banned.
        guarded = (self.ban_for or self.before_auth) and _is_guard(self)
        # DRF's request hands out META only after a failed lookup of its own, which costs more than all the rest.
        source = request._request if type(request) is Request and "META" not in request.__dict__ else request  # noqa: SLF001
        ident = client_ident(source.META, get_settings(), not guarded)
        if ident and ":" in ident:
            self.drf_throttles_address = ident
        return ident

    def get_identity(self, request: Request, view: APIView) -> Any:
        """Whom to count this request against, or EXEMPTED. None counts it by address."""
        raise NotImplementedError(".get_identity() or .get_cache_key() must be overridden")

    def get_cache_key(self, request: Request, view: APIView) -> str | None:
        return cache_key(SimpleRateThrottle, self, request, view)

    def get_cost(self, request: Request, view: APIView) -> int:
        cost = getattr(view, "throttle_cost", None)
        if cost is not None and not reading.is_theirs("throttle_cost", cost):
            return cost  # type: ignore[no-any-return]
        return self.cost if type(self.cost) is int else own_cost(self)

    def get_final_cost(self, request: Request, response: HttpResponseBase) -> int:
        """What the request turned out to cost. Overriding this needs the middleware."""
        claim = claim_of(self)
        return claim.entries[0].cost if claim else own_cost(self)

    vars(get_final_cost)["is_default"] = True

    def parse_rate(self, rate: Any) -> Pair:
        try:
            return pair_of_text(rate) if type(rate) is str else pair_of(rate)
        except ValueError as error:
            raise bad_rate(self, error) from error

    def throttle_success(self) -> bool:
        claim = claim_of(self)
        if claim is None or not claim.answers:  # a subclass that keeps its own history
            return super().throttle_success()
        if claim.recording:
            claim.recording = False
        else:  # as in DRF, each further call records the request again
            claim.ask(CHARGE, [answer.entry.asking(0, answer.entry.cost) for answer in claim.answers])
        vars(self).pop("history", None)
        return True

    def wait(self) -> float | None:
        claim = claim_of(self)
        if claim is None or not claim.answers:  # a subclass that keeps its own history
            return super().wait() if hasattr(self, "history") else None
        answer = closest_of(claim.answers)
        rule = answer.entry.rule
        if not answer.retry:  # as in DRF: the pace at which the rest would last
            return (answer.reset or rule.period) / MICROS / (answer.remaining + 1)
        if not rule.burst:
            return answer.reset / MICROS
        return None if answer.retry == NEVER else answer.retry / MICROS


SimpleRateThrottle.cache = compat.CacheAttribute()


def cache_key(cls: type[SimpleRateThrottle], self: SimpleRateThrottle, request: Request, view: APIView) -> str | None:
    """The key of `cls`, also for an unrelated class that has borrowed its `get_cache_key`."""
    if not isinstance(self, cls):
        return _borrowed_key(cls, self, request, view)
    hook = self.drf_throttles_hooks and self.drf_throttles_hooks.get("get_identity")
    identity = hook(self, request, view) if hook else self.get_identity(request, view)
    return None if identity is EXEMPTED else key_of(self, counted_identity(self, identity, request))


def _borrowed_key(cls: type[SimpleRateThrottle], self: Any, request: Request, view: APIView) -> str | None:
    identity = cls.get_identity(self, request, view)
    return None if identity is EXEMPTED else key_of(self, identity)


def own_cost(throttle: Throttle) -> int:
    cost = throttle.cost
    return 1 if type(cost) is not int and reading.is_theirs("cost", cost) else cost


def _is_guard(throttle: Throttle) -> bool:
    return any(value and not reading.is_theirs("", value) for value in (throttle.ban_for, throttle.before_auth))
