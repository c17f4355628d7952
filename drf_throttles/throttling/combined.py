"""Several throttles as one: all are charged or none."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from django.core.exceptions import ImproperlyConfigured
from rest_framework import throttling as drf

from ..engine.decision import Decision, summarise
from . import headers, lineup, pipeline, reading, routine
from .base import BaseThrottle, SimpleRateThrottle
from .claim import Claim, claim_of
from .classes import BurstRateThrottle, ScopedRateThrottle, SustainedRateThrottle
from .exchange import Exchange
from .marks import apply_marks
from .plan import READERS, plan_of

if TYPE_CHECKING:
    from rest_framework.request import Request
    from rest_framework.views import APIView

_OPTIONS = (*READERS, "cost")
_HANDED_DOWN = (*_OPTIONS, "cache", "timer", "THROTTLE_RATES")
_handed_down = attrgetter(*_HANDED_DOWN)
_CLAIMERS: dict[object, pipeline.Claimer] = {
    SimpleRateThrottle.allow_request: routine.claim,
    ScopedRateThrottle.allow_request: routine.claim_scoped,
}


class CombinedThrottle(BaseThrottle):
    """Set `throttles`. Any other attribute set here, such as `methods`, holds for every member."""

    throttles: Sequence[type[drf.BaseThrottle]] = ()

    algorithm: Any = None
    cost: Any = None
    methods: Any = None
    headers: Any = None
    shadow: Any = None
    ban_for: Any = None
    on_store_error: Any = None
    counted_statuses: Any = None
    before_auth: Any = None
    alert_at: Any = None
    cache: Any = None
    timer: Any = None
    THROTTLE_RATES: Any = None

    _ours: Sequence[SimpleRateThrottle] = ()
    _refusers: Sequence[drf.BaseThrottle] = ()  # of those that are asked by themselves

    @lineup.takes_over
    def allow_request(self, request: Request, view: APIView) -> bool:
        return pipeline.check(self, request, view, CombinedThrottle._claim)

    def _claim(self, request: Any, view: Any, exchange: Exchange, claims: list[Claim]) -> bool:
        apply_marks(view, request)
        members = members_of(self)
        if getattr(exchange, "early", False):
            members = list(filter(wants_before_auth, members))
        own: list[Claim] = []
        ours, loners, shadows = [], [], []
        for member in members:
            member.__init__()
            foreign = not isinstance(member, SimpleRateThrottle)
            if exchange.peeking and (foreign or reading.charges_by_itself(type(member))):
                continue
            if foreign:
                loners.append(member)
            elif (plan := plan_of(member)).shadow:
                shadows.append(member)
            else:
                ours.append(member)
                if (claimer := _CLAIMERS.get(type(member).allow_request)) and not plan.keeps_own_list:
                    claimer(member, request, view, exchange, own)
                else:
                    loners.insert(0, member)  # before the foreign ones, which cannot be refunded
        self._ours, self._refusers = ours, []
        spared = any(claim.spared for claim in own)
        for claim in own:
            claim.party, claim.spared = self, spared
        if loners or shadows:
            return self._ask_in_turn(own, loners, shadows, request, view, exchange)
        claims += own
        return True

    def _ask_in_turn(
        self, own: list[Claim], loners: list[Any], shadows: list[Any], request: Any, view: Any, exchange: Exchange
    ) -> bool:
        admitted = False
        refusers = self._refusers = list[drf.BaseThrottle]()
        try:
            refused = bool(pipeline.conclude(own, exchange))
            for member in loners:
                # After a refusal, ask only those whose charge can be taken back, to learn their wait.
                refundable = member in self._ours and not plan_of(member).keeps_own_list
                if (refundable or not (refused or refusers)) and not member.allow_request(request, view):
                    refusers.append(member)
            admitted = not (refused or refusers)
        finally:
            if not admitted:
                pipeline.give_back(*filter(None, map(claim_of, self._ours)))
                headers.publish(exchange.claims, view)
        for member in shadows if admitted else ():
            member.allow_request(request, view)
        return admitted

    @property
    def decision(self) -> Decision | None:
        claims = [claim for claim in map(claim_of, self._ours) if claim and claim.answers]
        return summarise([limit for claim in claims for limit in claim.decision.limits]) if claims else None

    def wait(self) -> float | None:
        """Until all would pass; None if one of ours never can."""
        claims = filter(None, map(claim_of, self._ours))
        refusers = [claim.throttle for claim in claims if claim.party is self and claim.refused and not claim.waived]
        waits = [(member.wait(), claim_of(member)) for member in [*refusers, *self._refusers]]
        if any(wait is None and claim for wait, claim in waits):
            return None
        return max((wait for wait, _ in waits if wait is not None), default=None)


class BurstSustainedRateThrottle(CombinedThrottle):
    throttles = (BurstRateThrottle, SustainedRateThrottle)


def members_of(combined: CombinedThrottle) -> list[Any]:
    """Instances with the handed-down attributes set. Their `__init__` has not run."""
    classes, values, name = combined.throttles, _handed_down(combined), type(combined).__name__
    if not classes or not isinstance(classes, (list, tuple)) or not all(isinstance(cls, type) for cls in classes):
        raise ImproperlyConfigured(f"{name}.throttles must be a list of throttle classes.")
    shared = {}
    if values.count(None) < len(values):
        pairs = [(key, value) for key, value in zip(_HANDED_DOWN, values, strict=True) if value is not None]
        shared = {key: value for key, value in pairs if key not in _OPTIONS or not reading.is_theirs(key, value)}
    members = []
    for cls in classes:
        member: Any = object.__new__(cls)
        if shared and isinstance(member, (SimpleRateThrottle, CombinedThrottle)):
            for key, value in shared.items():
                with suppress(AttributeError):  # a member's own property wins
                    setattr(member, key, value)
        elif shared and (lost := [key for key in ("methods", "shadow", "before_auth") if shared.get(key)]):
            raise ImproperlyConfigured(f"{name}.{lost[0]} cannot apply to {cls.__name__}.")
        if type(member).allow_request is CombinedThrottle.allow_request:
            member.__init__()
            members += members_of(member)
        else:
            members.append(member)
    return members


def wants_before_auth(throttle: object) -> bool:
    if isinstance(throttle, CombinedThrottle):
        return any(map(wants_before_auth, members_of(throttle)))
    value = isinstance(throttle, SimpleRateThrottle) and throttle.before_auth
    return bool(value) and not reading.is_theirs("before_auth", value)
